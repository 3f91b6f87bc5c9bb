"""All that can change the readout errors, as one value that can be compared and stored."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import is_dataclass
from typing import Any

import numpy as np
from qiskit_aer.noise import NoiseModel, PauliError, QuantumError, ReadoutError

from ... import upstream
from ...execution.route import Route, is_runtime_sampler
from ...providers.devices import configured
from ...providers.settings import look_up

_GROUPS = "experimental", "run_options", "backend_options", "simulator"
# The first two are compared by their effect. The others leave the readout as it is.
_PASSED_OVER = "rep_delay", "init_qubits", "shots", "memory"


def readout_settings(route: Route) -> dict[str, Any]:
    settings, backend = route.settings, route.backend
    delays = [
        settings.rep_delay,
        look_up(backend.options, "rep_delay"),
        configured(backend, "default_rep_delay"),
    ]
    return {
        "twirled": settings.twirls_measurements,
        "rep_delay": next((delay for delay in delays if delay is not None), None),
        "init_qubits": settings.init_qubits
        and look_up(backend.options, "init_qubits") is not False,
        "others": other_options(route),
    }


def other_options(route: Route) -> str:
    """A digest of the options whose effect is unknown, so that any of them might matter."""
    if not is_runtime_sampler(route.sampler):  # which runs a copy of a fake backend
        upstream.settle_options(route.backend)
    groups = [look_up(route.sampler, "options", name) for name in _GROUPS]
    kept = [
        {
            name: value
            for name, value in _fields(group).items()
            if value is not None and name not in _PASSED_OVER and "seed" not in str(name)
        }
        for group in [*groups, route.backend.options]
    ]
    return hashlib.sha256(_spelt(kept).encode()).hexdigest()


def _fields(group: Any) -> Mapping[Any, Any]:
    return dict(group.items()) if isinstance(group, Mapping) else getattr(group, "__dict__", {})


def _spelt(value: Any) -> str:
    """The same for a copy. A noise model's own ``repr`` leaves out its rates."""
    if isinstance(value, QuantumError | PauliError):
        return value.id
    if isinstance(value, Mapping | NoiseModel | ReadoutError) or is_dataclass(value):
        return repr(sorted((str(name), _spelt(each)) for name, each in _fields(value).items()))
    if isinstance(value, set | frozenset):
        return repr(sorted(map(_spelt, value)))
    if isinstance(value, list | tuple):
        return repr(list(map(_spelt, value)))
    if isinstance(value, np.ndarray):
        return repr(value.tolist())
    if " at 0x" in (text := repr(value)):  # an address, which a copy does not share
        plain = {k: v for k, v in _fields(value).items() if isinstance(v, str | int | float)}
        return type(value).__name__ + repr(plain)
    return text
