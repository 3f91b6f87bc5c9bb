"""From a run, wherever its data is held, to a calibration."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from qiskit_experiments.framework import ExperimentData

from ..arguments import neighborhood_spec, one_of
from ..calibration.from_moments import ESTIMATORS, calibrate
from ..calibration.record import Calibration
from ..design.neighborhoods import resolve_neighborhoods
from ..errors import SpamPairsError
from ..inputs.priors import require_applicable
from ..provenance import Provenance
from ..storage.saved_format import from_packed_text
from .calibration_run import CalibrationRun
from .collection import require_raw_counts, runs_of


def fit_run(
    run: CalibrationRun,
    neighborhoods: Any = None,
    estimator: Any = None,
    prior: Calibration | None = None,
) -> Calibration:
    """Fit as the run's experiment planned, unless other choices are given."""
    planned, origin = run.description, run.provenance
    spec = planned.get("neighborhoods", "auto") if neighborhoods is None else neighborhoods
    estimator = one_of(estimator or planned.get("estimator", "sparse"), "estimator", ESTIMATORS)
    if prior is None and planned.get("prior"):
        prior = from_packed_text(planned["prior"])
    if prior is not None:
        require_applicable(prior, run.qubits, origin.backend, origin.twirled)
        if estimator != "sparse":
            raise SpamPairsError(
                'Only estimator="sparse" can use a `prior`. Leave one of them out.'
            )
        origin = _with_device_of(prior, origin, run.qubits)
    resolved = resolve_neighborhoods(neighborhood_spec(spec), run.qubits, origin.coupling)
    return calibrate(
        run.moments, run.qubits, resolved, estimator, origin, run.missing, prior, run.order
    )


def _with_device_of(prior: Calibration, origin: Provenance, qubits: Sequence[int]) -> Provenance:
    """Bare counts do not say where they were taken, but a refresh is of the prior's device."""
    if origin.backend is not None:
        return origin
    old = prior.provenance
    points = old.coordinates and tuple(old.coordinates[prior.model.index_of[q]] for q in qubits)
    coupling = origin.coupling or old.coupling
    return replace(
        old, time=origin.time, job_ids=origin.job_ids, coupling=coupling, coordinates=points
    )


def completed_from_parent(calibration: Calibration, parent: ExperimentData) -> Calibration:
    """Add what only a composite's jobs know, which the framework hides from its components."""
    require_raw_counts(parent)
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
        randomizations=settings.twirling_sizes(shots)[0] if is_randomized else None,
        rep_delay=delay,
    )
    return replace(calibration, provenance=origin)
