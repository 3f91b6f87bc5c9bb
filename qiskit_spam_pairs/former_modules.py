"""Keep the module names that earlier releases wrote into pickles."""

from __future__ import annotations

import sys

from . import provenance
from .diagnostics import paper
from .primitives import release_2
from .providers import devices, jobs
from .verdict import findings

_FORMER_NAMES = {
    "calibration.calibrate": provenance,
    "calibration.verdict": findings,
    "diagnostics.correlators": paper,
    "execution.devices": devices,
    "execution.jobs": jobs,
    "primitives.calibration_job": release_2,
    "primitives.inner_sampler": release_2,
}


def register_former_modules() -> None:
    for name, module in _FORMER_NAMES.items():
        sys.modules.setdefault(f"qiskit_spam_pairs.{name}", module)
