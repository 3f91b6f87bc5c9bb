"""From a run, wherever its data is held, to a calibration."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from qiskit_experiments.framework import ExperimentData

from .calibration import ESTIMATORS, Calibration, calibrate
from .design.neighborhoods import resolve_neighborhoods
from .execution.calibration_run import CalibrationRun
from .execution.collection import runs_of
from .inputs.arguments import neighborhood_spec, one_of


def fit_run(run: CalibrationRun, neighborhoods: Any = None, estimator: Any = None) -> Calibration:
    """Fit as the run's experiment planned, unless other choices are given."""
    planned = run.description
    spec = planned.get("neighborhoods", "auto") if neighborhoods is None else neighborhoods
    return calibrate(
        run.moments,
        run.qubits,
        resolve_neighborhoods(neighborhood_spec(spec), run.qubits, run.provenance.coupling),
        one_of(estimator or planned.get("estimator", "sparse"), "estimator", ESTIMATORS),
        run.provenance,
        run.missing,
    )


def completed_from_parent(calibration: Calibration, parent: ExperimentData) -> Calibration:
    """Add what only a composite's jobs know, which the framework hides from its components."""
    origin = calibration.provenance
    runs = runs_of(parent, origin.job_ids) if origin.twirled is None else []
    if not runs or runs[0].settings is None:
        return calibration
    settings = runs[0].settings
    shots = parent.data(0).get("shots") or 1
    is_randomized = settings.twirls_gates or settings.twirls_measurements
    delay = origin.default_rep_delay if settings.rep_delay is None else settings.rep_delay
    origin = replace(
        origin,
        twirled=settings.twirls_measurements,
        randomizations=settings.blocks(shots)[0] if is_randomized else None,
        rep_delay=delay,
    )
    return replace(calibration, provenance=origin)
