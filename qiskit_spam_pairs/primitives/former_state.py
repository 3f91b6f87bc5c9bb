"""Read the Samplers that releases 0.2 and 0.3 pickled. They held internal objects."""

from __future__ import annotations

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

from qiskit.primitives import BackendSamplerV2

from ..backends.backend_sampler import BackendSampler
from ..backends.route import route_to

# Of these classes, only the attributes are needed.
Route = CalibrationKeeper = LiveCalibration = _WithMemory = SimpleNamespace
_INTERNAL = "_route", "_keeper", "_given", "_budget", "_max_age", "_current", "_fitted", "_lock"


def current_state(state: Mapping[str, Any]) -> dict[str, Any]:
    """In the form that the Sampler's ``__getstate__`` gives."""
    sampler = state["_route"].sampler
    backend = getattr(sampler, "backend", None)
    if isinstance(backend, _WithMemory):  # it stood between the Sampler and the user's backend
        sampler = BackendSampler(vars(backend)["_wrapped"], sampler.options)
    if isinstance(sampler, BackendSampler):
        sampler = BackendSamplerV2(backend=sampler.backend, options=vars(sampler.options))
    if "_keeper" in state:
        keeper = state["_keeper"]
        given, budget, max_age = keeper.given, keeper.budget, keeper.max_age
        current, earlier = keeper.current, vars(keeper)["_earlier"]
        holds = current is not None and not current.is_outdated
        if holds and current.settings is not None:
            holds = current.settings["others"] == route_to(sampler=sampler).conditions.options
    else:
        given, budget, max_age = state["_given"], state["_budget"], state["_max_age"]
        current, earlier, holds = state["_current"], state["_fitted"], True
    return {name: each for name, each in state.items() if name not in _INTERNAL} | {
        "_stored": {
            "sampler": sampler,
            "arguments": {
                "mitigator": given,
                "shot_budget": budget,
                "max_age": max_age,
                "separate_preparation": "auto",
            },
            "last": current.mitigator if current else earlier,
            "holds": holds,
        }
    }
