"""Keep a seeded simulator from giving the circuits that we add the same random numbers."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np
from qiskit.primitives import StatevectorSampler
from qiskit_aer.primitives import SamplerV2 as AerSampler

from .. import upstream
from ..providers.settings import look_up
from .route import Route, is_runtime_sampler, with_own_options


def derived_seed(seed: int, *stream: int) -> int:
    return int(np.random.default_rng([seed, *stream]).integers(1, 1 << 30))


def reseeded(sampler: Any, *stream: int) -> Any:
    """A Sampler for one job, whose shots repeat with the seed but differ from stream to stream."""
    seed = _seed_of(sampler)
    if seed is None:
        return sampler
    seed = derived_seed(seed, *stream)
    if isinstance(sampler, StatevectorSampler):
        # It starts anew from an integer for each circuit, but goes on drawing from a generator.
        return upstream.with_seed(sampler, np.random.default_rng(seed))
    if isinstance(sampler, AerSampler):
        return upstream.with_seed(sampler, seed)
    if (group := _group_with_seed(sampler)) is None or not _holds_its_options(sampler):
        return sampler
    twin = with_own_options(sampler)
    look_up(twin.options, *group).seed_simulator = seed
    return twin


def shared_seed(route: Route) -> int | None:
    """The Sampler's seed, if ``reseeded`` cannot give each circuit of a job numbers of its own."""
    sampler = route.sampler
    if route.is_on_ibm or isinstance(sampler, StatevectorSampler | AerSampler):
        return None
    if is_runtime_sampler(sampler):  # the Executor's local mode starts anew for each circuit
        is_executor = any("runtime.executor" in kind.__module__ for kind in type(sampler).__mro__)
        return _seed_of(sampler) if is_executor else None
    # Like `BackendSamplerV2`, whose backend gives each circuit numbers of its own.
    is_plain = _group_with_seed(sampler) == () and _holds_its_options(sampler)
    return None if is_plain else _seed_of(sampler)


def _holds_its_options(sampler: Any) -> bool:
    """A wrapper only shows those of another Sampler, which a copy of it would share."""
    return any(value is sampler.options for value in vars(sampler).values())


def _group_with_seed(sampler: Any) -> tuple[str, ...] | None:
    """Where among its options a Sampler holds a ``seed_simulator`` that is set."""
    for group in [("simulator",), ()]:
        owner = look_up(sampler, "options", *group)
        if isinstance(getattr(owner, "seed_simulator", None), Integral):
            return group
    return None


def _seed_of(sampler: Any) -> int | None:
    group = _group_with_seed(sampler)
    seeds = [
        getattr(sampler, "seed", None),
        None if group is None else look_up(sampler.options, *group).seed_simulator,
        look_up(sampler, "options", "run_options", "seed_simulator"),
    ]
    return next((int(seed) for seed in seeds if isinstance(seed, Integral)), None)
