"""Keep the module names that earlier releases wrote into pickles."""

from __future__ import annotations

import sys

from .. import provenance
from ..verdict import findings

_FORMER_NAMES = {"calibration.calibrate": provenance, "calibration.verdict": findings}


def register_former_modules() -> None:
    for name, module in _FORMER_NAMES.items():
        sys.modules.setdefault(f"qiskit_spam_pairs.{name}", module)
