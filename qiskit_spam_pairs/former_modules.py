"""Stand in for the modules that earlier releases named in pickles.

This module holds each class that has moved, and is registered under every former name.
"""

from __future__ import annotations

import sys

from .backends.backend_sampler import BackendSampler, LabelledJob, _InTurn
from .backends.devices import UnnamedBackend
from .backends.jobs import RefusedJob, _KeptResult, _LabelledPubsJob
from .diagnostics.paper import Correlator
from .primitives.estimator import EstimatorOptions
from .primitives.former_state import CalibrationKeeper, LiveCalibration, Route, _WithMemory
from .provenance import Provenance
from .verdict.findings import Verdict

__all__ = [
    "BackendSampler",
    "CalibrationKeeper",
    "Correlator",
    "EstimatorOptions",
    "LabelledJob",
    "LiveCalibration",
    "Provenance",
    "RefusedJob",
    "Route",
    "UnnamedBackend",
    "Verdict",
    "_InTurn",
    "_KeptResult",
    "_LabelledPubsJob",
    "_WithMemory",
]

_FORMER_NAMES = (
    "calibration.calibrate",
    "calibration.verdict",
    "diagnostics.correlators",
    "execution.devices",
    "execution.jobs",
    "execution.route",
    "primitives.calibrating.keeper",
    "primitives.calibrating.live_calibration",
    "primitives.calibration_job",
    "primitives.estimating.options",
    "primitives.inner_sampler",
    "primitives.routing.backend_sampler",
    "providers.devices",
    "providers.jobs",
)


def register_former_modules() -> None:
    for former in _FORMER_NAMES:
        name = f"{__package__}.{former}"
        while name not in sys.modules:  # its package may be gone too
            sys.modules[name] = sys.modules[__name__]
            name = name.rpartition(".")[0]
