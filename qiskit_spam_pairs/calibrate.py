"""A calibration from end to end, for the experiment and the primitives: its plan, and its fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from qiskit.primitives import PrimitiveJob
from qiskit.providers import BackendV2
from qiskit_experiments.framework import ExperimentData

from .arguments import neighborhood_spec, one_of
from .backends.conditions import TWIRLING, Conditions
from .backends.devices import describe_device
from .bits import Bits, to_strings
from .calibration.designs import (
    circuits_for_budget,
    design_states,
    refresh_states,
    with_varied_predecessors,
)
from .calibration.from_moments import ESTIMATORS, calibrate
from .calibration.neighborhoods import Neighborhoods, resolve_neighborhoods
from .calibration.record import Calibration
from .errors import SpamPairsError, listing, warn
from .inputs.calibration_jobs import require_raw_counts, runs_of
from .inputs.calibration_run import CalibrationRun
from .provenance import Provenance
from .storage.saved_format import from_packed_text, to_packed_text


def choose_states(
    qubits: tuple[int, ...],
    prior: Calibration | None,
    shot_budget: int | None,
    design: str = "packed",
    neighborhoods: Neighborhoods | None = None,
    count: int | None = None,
    seed: int = 0,
    *,
    separates: bool = False,
) -> Bits:
    """The states to prepare, in their running order. The arguments are the experiment's."""
    # Under a budget, more circuits cost no more shots.
    is_free = count is None and design == "packed" and bool(shot_budget)
    if prior is not None:
        model = prior.model.restrict([prior.model.index_of[qubit] for qubit in qubits])
        states = refresh_states(qubits, model.flip_rates, count, seed)
    else:
        if shot_budget and is_free and not neighborhoods:
            count = circuits_for_budget(len(qubits), shot_budget)
        states = design_states(design, qubits, neighborhoods, count, seed)
    return with_varied_predecessors(states) if separates and is_free else states


def describe_run(
    states: Bits,
    qubits: Sequence[int],
    backend: BackendV2 | None,
    prior: Calibration | None,
    *,
    accepts_preparation: bool,
    neighborhoods: str | Mapping[str, list[int]] = "auto",
    estimator: str = "sparse",
) -> dict[str, Any]:
    """Everything that the fit needs beside the counts, as plain JSON values."""
    return {
        "planned_states": to_strings(states),
        "neighborhoods": neighborhoods,
        "estimator": estimator,
        "device": describe_device(backend, qubits),
        "prior": prior and to_packed_text(prior),
        "accepts_preparation": accepts_preparation,
    }


def obstacle_to_refreshing(
    prior: Calibration, qubits: Sequence[int], conditions: Conditions
) -> str | None:
    """Why an earlier calibration cannot be the prior of this run, if it cannot."""
    origin = prior.provenance
    earlier = replace(Conditions.of(origin), twirled=bool(origin.twirled))
    differences = conditions.differences(earlier)
    if unknown := sorted(set(qubits) - set(prior.model.qubits)):
        return f"The prior does not hold qubit(s) {listing(unknown)}, which could be left out"
    if "backend" in differences:
        return f"The prior is of the backend {origin.backend!r}, not of {conditions.backend!r}"
    if TWIRLING in differences:
        return (
            f"Measurement twirling is {'on' if conditions.twirled else 'off'} for this run, unlike "
            "for the prior, and it changes the crosstalk"
        )
    if prior.estimator == "filtered":
        return (
            "The filtered estimator keeps every effect, significant or not, so its result cannot "
            "be refreshed from a few circuits"
        )
    return None


def check_prior(prior: Calibration | None, qubits: Sequence[int], conditions: Conditions) -> None:
    if prior is not None and (obstacle := obstacle_to_refreshing(prior, qubits, conditions)):
        raise SpamPairsError(f"{obstacle}. Calibrate without `prior`.")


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
        check_prior(prior, run.qubits, Conditions.of(origin))
        if estimator != "sparse":
            raise SpamPairsError(
                'Only estimator="sparse" can use a `prior`. Leave one of them out.'
            )
        origin = _with_device_of(prior, origin, run.qubits)
        if prior.provenance.accepts_preparation:
            origin = replace(origin, accepts_preparation=True)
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
    listed = old.init_errors and tuple(old.init_errors[prior.model.index_of[q]] for q in qubits)
    device = replace(old, coordinates=points, init_errors=listed)
    coupling = origin.coupling or old.coupling
    return replace(device, time=origin.time, job_ids=origin.job_ids, coupling=coupling)


def completed_from_parent(calibration: Calibration, parent: ExperimentData) -> Calibration:
    """Add what only a composite's jobs know, which the framework hides from its components."""
    require_raw_counts(parent)
    origin = calibration.provenance
    runs = runs_of(parent, origin.job_ids) if "component_metadata" in parent.metadata else []
    if not runs:
        return calibration
    dead = calibration.verdict.dead_qubits
    if dead and any(isinstance(job, PrimitiveJob) for job in parent.jobs()):
        warn(
            f"Qubit(s) {listing(dead)} look dead. So do good ones if `BackendSamplerV2` reads a "
            "provider's bit strings as hex. On IQM, IonQ or AQT, run with `backend_run=True`."
        )
    origin, settings = runs[0].conditions.written_into(origin), runs[0].settings
    if settings and settings.twirls and origin.randomizations is None:
        count, _ = settings.twirling_sizes(parent.data(0).get("shots") or 1)
        origin = replace(origin, randomizations=count)
    is_same = origin == calibration.provenance
    return calibration if is_same else replace(calibration, provenance=origin)
