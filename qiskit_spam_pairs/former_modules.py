"""Stand in for the modules that earlier releases named in pickles.

This module holds each class that has moved, and is registered under every former name.
"""

from __future__ import annotations

import sys

from .backends.backend_sampler import BackendSampler, LabelledJob, _InTurn
from .backends.devices import UnnamedBackend
from .backends.jobs import DownloadError, RefusedJob, _KeptResult, _LabelledPubsJob
from .calibration.verdict import Verdict
from .diagnostics.paper import Correlator
from .primitives.estimator import EstimatorOptions
from .primitives.estimator_shots import PrecisionError
from .primitives.former_state import CalibrationKeeper, LiveCalibration, Route, _WithMemory
from .primitives.run import JobTimeout
from .provenance import Provenance

__all__ = [
    "BackendSampler",
    "CalibrationKeeper",
    "Correlator",
    "DownloadError",
    "EstimatorOptions",
    "JobTimeout",
    "LabelledJob",
    "LiveCalibration",
    "PrecisionError",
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
    "diagnostics.correlators",
    "execution.devices",
    "execution.jobs",
    "execution.route",
    "primitives.calibrating.keeper",
    "primitives.calibrating.live_calibration",
    "primitives.calibration_job",
    "primitives.estimating.options",
    "primitives.estimating.precision",
    "primitives.inner_sampler",
    "primitives.progress",
    "primitives.routing.backend_sampler",
    "providers.devices",
    "providers.jobs",
    "verdict.findings",
)


def register_former_modules() -> None:
    for former in _FORMER_NAMES:
        name = f"{__package__}.{former}"
        while name not in sys.modules:  # its package may be gone too
            sys.modules[name] = sys.modules[__name__]
            name = name.rpartition(".")[0]
