"""The names and the state that release 0.2.0 wrote into pickles of its primitives."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from qiskit.primitives import BackendSamplerV2
from qiskit.providers import BackendV2

from ..execution.route import Route
from ..mitigator import PairCorrelatedMitigator
from .calibrating import live_calibration
from .calibrating.keeper import CalibrationKeeper
from .calibrating.readout_settings import readout_settings
from .routing.backend_sampler import BackendSampler
from .routing.routes import route_to


class LiveCalibration:
    """Only one that had arrived was stored."""

    mitigator: PairCorrelatedMitigator


class _WithMemory:
    """It stood between ``BackendSamplerV2`` and the user's backend."""

    _wrapped: BackendV2


def sampler_state(state: Mapping[str, Any]) -> tuple[Route, CalibrationKeeper]:
    sampler = state["_route"].sampler
    if isinstance(sampler, BackendSamplerV2) and isinstance(sampler.backend, _WithMemory):
        sampler = BackendSampler(sampler.backend._wrapped, sampler.options)
    route = route_to(sampler)
    keeper = CalibrationKeeper(route, state["_given"], state["_budget"], state["_max_age"])
    current, fitted = state["_current"], state["_fitted"]
    mitigator = current.mitigator if current else fitted
    if mitigator is not None and mitigator is not keeper.given:
        settings = readout_settings(route) | {"twirled": bool(mitigator.provenance.twirled)}
        keeper.current = live_calibration.LiveCalibration(mitigator.qubits, settings, (), mitigator)
    return route, keeper
