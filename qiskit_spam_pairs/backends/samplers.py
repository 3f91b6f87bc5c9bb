"""Copies of a user's Sampler, with options and seeds of their own."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
from qiskit.primitives import StatevectorSampler
from qiskit_aer.primitives import SamplerV2 as AerSampler

from .. import upstream
from .settings import look_up


def is_runtime_sampler(sampler: Any) -> bool:
    return any(kind.__module__.startswith("qiskit_ibm_runtime") for kind in type(sampler).__mro__)


def is_executor_sampler(sampler: Any) -> bool:
    """Whether it is IBM's client-side Sampler."""
    return any("ibm_runtime.executor" in kind.__module__ for kind in type(sampler).__mro__)


def with_own_options(sampler: Any) -> Any:
    """A Sampler in the same session, whose options can change without touching the user's."""
    twin = copy.copy(sampler)
    options = copy.deepcopy(sampler.options)
    vars(twin).update(
        {name: options for name, value in vars(sampler).items() if value is sampler.options}
    )
    return twin


def run_as(original: Any, twin: Any, pubs: Sequence[Any], shots: int) -> Any:
    """Run on a copy. What a subclass's ``run`` keeps in its attributes reaches the user's own."""
    if original is twin or not isinstance(twin, type(original)):
        return twin.run(pubs, shots=shots)
    ours = upstream.COPIED_ATTRIBUTES
    before = {name: each for name, each in vars(original).items() if name not in ours}
    vars(twin).update(before)
    try:
        return twin.run(pubs, shots=shots)
    finally:
        after = {name: each for name, each in vars(twin).items() if name not in ours}
        vars(original).update({k: each for k, each in after.items() if each is not before.get(k)})


def default_shots_of(sampler: object) -> int | None:
    """Unless they are the 4096 with which IBM's Sampler comes."""
    for owner in (sampler, look_up(sampler, "options")):
        shots = look_up(owner, "default_shots")
        chosen = look_up(owner, "model_fields_set")
        if isinstance(shots, int) and (chosen is None or "default_shots" in chosen):
            return shots
    return None


def reseeded(sampler: Any, *stream: int) -> Any:
    """A Sampler for one job, whose shots repeat with the seed but differ from stream to stream."""
    seed = _seed_of(sampler)
    if seed is None:
        return sampler
    seed = int(np.random.default_rng([seed, *stream]).integers(1, 1 << 30))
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


def shared_seed(sampler: Any) -> int | None:
    """The Sampler's seed, if ``reseeded`` cannot give each circuit of a job numbers of its own."""
    if isinstance(sampler, StatevectorSampler | AerSampler):
        return None
    if is_runtime_sampler(sampler):  # the Executor's local mode starts anew for each circuit
        return _seed_of(sampler) if is_executor_sampler(sampler) else None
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
