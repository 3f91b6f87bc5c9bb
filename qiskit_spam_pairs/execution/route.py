"""Choose how circuits reach a backend, and see that every run option gets there too."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from qiskit.primitives import StatevectorSampler
from qiskit.providers import BackendV2
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import IBMBackend, SamplerV2

from .. import upstream
from ..errors import SpamPairsError, warn
from ..providers.devices import UnnamedBackend, is_from_ibm
from ..providers.settings import Settings, look_up

_HANDLED_HERE = ("shots", "meas_level", "meas_return")
_OPTION_GROUPS = ("execution", "environment", "simulator")
_SAMPLER_OPTIONS = ("rep_delay", "init_qubits", "max_execution_time", "job_tags", "twirling")
DRY_RUN = (
    "A dry run returns no real readings, so there would be nothing to calibrate with, and nothing "
    "was submitted. Leave out `dry_run`; `estimated_seconds` gives the cost beforehand."
)


@dataclass(frozen=True, eq=False)
class Route:
    """The way to a backend.

    Attributes:
        sampler: The Sampler, with the run options set on it. None for ``backend.run``.
        options: What goes to ``backend.run``.
        seed: The simulator's seed, from which each job gets one of its own.
    """

    backend: BackendV2
    sampler: Any
    options: Mapping[str, Any]
    seed: int | None

    @property
    def settings(self) -> Settings:
        if self.sampler is None:
            return Settings(rep_delay=self.options.get("rep_delay"))
        return Settings.from_options(getattr(self.sampler, "options", None))

    @property
    def is_on_ibm(self) -> bool:
        """Whether its jobs wait in IBM's queue."""
        return isinstance(self.backend, IBMBackend) and is_runtime_sampler(self.sampler)


def unwrapped(sampler: Any) -> Any:
    """The Sampler under one of ours, which would calibrate too, and might correct the shots."""
    route = getattr(sampler, "_route", None)
    return route.sampler if isinstance(route, Route) else sampler


def resolve_backend(backend: Any, sampler: Any, fallback: BackendV2 | None = None) -> BackendV2:
    """The backend that the circuits must be transpiled for."""
    sampler = unwrapped(sampler)
    own = upstream.backend_of_sampler(sampler)
    is_named = isinstance(backend, IBMBackend) and isinstance(own, BackendV2)
    if is_named and backend.name != own.name:
        warn(f"The sampler runs on {own.name!r}, so the backend {backend.name!r} is not used.")
    chosen = own or backend or fallback
    if chosen is None and isinstance(sampler, StatevectorSampler):
        return UnnamedBackend()
    if not isinstance(chosen, BackendV2):
        raise SpamPairsError(
            "There is no backend to transpile for. Pass a BackendV2 as `backend`, beside any "
            "sampler that has none of its own."
        )
    return chosen


def choose_route(
    backend: BackendV2, sampler: Any, run_options: Mapping[str, Any], *, backend_run: bool = False
) -> Route:
    """Without a sampler, IBM's backends get the runtime's, and any other is run directly."""
    options = {
        name: value
        for name, value in run_options.items()
        if name not in _HANDLED_HERE and value is not None
    }
    if options.pop("dry_run", False):
        raise SpamPairsError(DRY_RUN)
    if backend_run or (sampler is None and not is_from_ibm(backend)):
        return _direct_route(backend, sampler, options)
    seed, sampler = None, unwrapped(sampler)
    if sampler is None:
        sampler = SamplerV2(backend)
        seed = None if isinstance(backend, IBMBackend) else options.pop("seed_simulator", None)
    if options and is_runtime_sampler(sampler):
        sampler = with_own_options(sampler)
        options = {
            name: value
            for name, value in options.items()
            if not _set_option(sampler.options, name, value, isinstance(backend, IBMBackend))
        }
    if options:
        warn(f"The run options {sorted(options)} are ignored: the Sampler has no such settings.")
    return Route(backend, sampler, {}, seed)


def is_runtime_sampler(sampler: Any) -> bool:
    return any(kind.__module__.startswith("qiskit_ibm_runtime") for kind in type(sampler).__mro__)


def with_own_options(sampler: Any) -> Any:
    """A Sampler in the same session, whose options can change without touching the user's."""
    twin = copy.copy(sampler)
    options = copy.deepcopy(sampler.options)
    vars(twin).update(
        {name: options for name, value in vars(sampler).items() if value is sampler.options}
    )
    return twin


def _direct_route(backend: BackendV2, sampler: Any, options: dict[str, Any]) -> Route:
    if isinstance(backend, IBMBackend):
        raise SpamPairsError("IBM's devices have no `run` any more. Leave out `backend_run`.")
    if sampler is not None:
        warn("With backend_run=True the circuits go to the backend, and `sampler` is not used.")
    known = {*backend.options, *inspect.signature(backend.run).parameters}
    # Another vendor's `run` may well take options that it does not list.
    suspects = options if isinstance(backend, AerSimulator) else _SAMPLER_OPTIONS
    unknown = sorted(set(options).intersection(suspects) - known)
    if unknown:
        warn(f"The run options {unknown} are not among those of {backend.name!r}.")
    seed = options.pop("seed_simulator", look_up(backend.options, "seed_simulator"))
    return Route(backend, None, options, seed)


def _set_option(options: Any, name: str, value: Any, is_device: bool) -> bool:
    """Set a run option wherever the Sampler keeps it, and say whether it has a place for it."""
    groups = [group for group in _OPTION_GROUPS if not (is_device and group == "simulator")]
    for owner in (options, *(getattr(options, group) for group in groups)):
        if name in vars(owner):
            try:
                setattr(owner, name, value)
            except (TypeError, ValueError) as error:
                raise SpamPairsError(f"The Sampler refuses `{name}={value!r}`: {error}") from error
            return True
    return False
