"""From a calibration's moments to a model with its evidence: fit, validate and judge."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..errors import listing
from ..model.preparation import Preparation, Source
from ..model.readout_model import ReadoutModel
from ..provenance import Provenance, RunningOrder
from .bursts import find_bursts
from .filtered_fit import fit_filtered
from .moments import Moments
from .neighborhoods import Neighborhoods, distances_between
from .pairs import screen_pairs
from .record import Calibration
from .refresh import refresh
from .sparse_fit import SparseEstimator
from .validation import cross_validate, note_on_what_is_left_out, validate_filtered
from .verdict import judge, measure_misfit, notes_on, notes_on_starts
from .weak_effects import deviation_before_any_data, mean_by_own_bit, ones_among_others
from .wrong_starts import as_read, wrong_starts

ESTIMATORS = ("sparse", "filtered")
_FEWEST_FOR_SLOPES = 8  # qubits; among fewer, the named terms can hold every spectator
_NEVER_MEASURED = (
    "The first prior was imported, and a refresh finds only strong crosstalk. The error bars "
    "leave out single effects that it missed. A calibration without `prior` measures them."
)
_WITHOUT_SLOPES = (
    "The prior does not say how much weak spectator effects may add up to, so the error bars "
    "leave that out. A calibration without `prior` measures it."
)


def calibrate(
    moments: Moments,
    qubits: Sequence[int],
    neighborhoods: Neighborhoods | None,
    estimator: str,
    provenance: Provenance,
    missing: Sequence[str] = (),
    prior: Calibration | None = None,
    order: RunningOrder = RunningOrder.UNSTATED,
) -> Calibration:
    moments = as_read(moments)
    provenance = replace(provenance, shots=round(float(moments.shots.sum())))
    bursts = find_bursts(moments) if estimator == "sparse" else None
    cleaned = moments if bursts is None else bursts.moments
    screen = screen_pairs(cleaned)
    notes: Sequence[str] = ()
    unmodelled: Sequence[int] = ()
    if estimator == "sparse":
        search = SparseEstimator(cleaned, screen, qubits, neighborhoods)
        if prior is None:
            fit = search.fit(distances_between(qubits, provenance.coupling, provenance.coordinates))
            errors = cross_validate(cleaned, screen, partial(search.fit_fold, start=fit.model.weak))
        else:
            fit, errors = refresh(search, *_as_measured(prior, qubits)), None
        model, preparation = fit.model, fit.preparation
        notes = notes_on(fit, cleaned, bursts) + (note_on_what_is_left_out(fit) if errors else [])
        unmodelled = fit.too_large
    else:
        cleaned = moments.by_state()
        if neighborhoods is None:
            learned = SparseEstimator(moments, screen, qubits, None).fit_fold(
                np.arange(len(moments.shots))
            )
            neighborhoods = [factor.spectators for factor in learned.model.flip_factors]
        model, preparation = (
            fit_filtered(cleaned, qubits, neighborhoods),
            Preparation.none(len(qubits)),
        )
        errors = validate_filtered(cleaned, model)

    predicted = model.flip_rates(cleaned.states)
    predicted += preparation.added_rates(model, cleaned.states, cleaned.previous)
    misfit = measure_misfit(predicted, cleaned)
    verdict = judge(
        model,
        cleaned,
        misfit,
        errors,
        missing=missing,
        notes=notes,
        unmodelled=unmodelled,
        order=order,
    )
    ones = ones_among_others(cleaned.states, cleaned.rates) + cleaned.states
    centres = mean_by_own_bit(ones, cleaned.states, cleaned.shots)
    upper = np.triu(screen.covariance, 1)
    calibration = Calibration(
        model.with_uncertainty(mask_variance=moments.mask_variance, centres=centres),
        preparation,
        estimator,
        verdict,
        provenance,
        _to_keep(moments, preparation),
        upper + upper.T,
        is_refresh=prior is not None,
    )
    if moments.rereads is not None:
        calibration = _with_measured_starts(calibration, moments)
    if prior is None:
        return calibration
    return _with_starts_of_prior(_with_what_was_not_measured_again(calibration, prior), prior)


def _with_measured_starts(calibration: Calibration, moments: Moments) -> Calibration:
    found = wrong_starts(moments, calibration.preparation.has_memory)
    # A rate that rests on more shots than the wrong starts do shares less of their noise.
    variances = calibration.model.rate_errors[:, 0] ** 2
    shared = variances / np.maximum(found.first_variances, variances).clip(min=1e-300)
    measured = replace(
        found.preparation, rate_covariances=found.preparation.rate_covariances * shared[:, None]
    )
    verdict = calibration.verdict
    notes = notes_on_starts(found, calibration.model.qubits, verdict.dead_qubits)
    calibration = replace(calibration, verdict=replace(verdict, notes=(*verdict.notes, *notes)))
    return calibration.with_starts_of(measured, np.full(moments.size, True))


def _with_starts_of_prior(calibration: Calibration, prior: Calibration) -> Calibration:
    """What the prior kept out of T stays out, unless it was measured again."""
    qubits, verdict = np.array(calibration.model.qubits), calibration.verdict
    known = prior.preparation.restrict([prior.model.index_of[qubit] for qubit in qubits])
    is_kept = known.is_known & ~calibration.preparation.is_known
    if prior.separates_preparation:  # then given values were meant to replace measured ones
        is_kept |= known.sources == Source.GIVEN
    if not is_kept.any():
        return calibration
    note = f"The preparation errors of qubit(s) {listing(qubits[is_kept])} are the prior's."
    if (calibration.preparation.sources == Source.NOT_MEASURED).all():
        note = "The preparation errors are the prior's. `separate_preparation` measures them again."
    calibration = replace(calibration, verdict=replace(verdict, notes=(*verdict.notes, note)))
    # They were counted in other shots than the new rates.
    known = replace(known, rate_covariances=np.zeros_like(known.rate_covariances))
    return calibration.with_starts_of(known, is_kept)


def _as_measured(prior: Calibration, qubits: Sequence[int]) -> tuple[ReadoutModel, Preparation]:
    """The prior as new circuits would measure it: on their qubits, and with its wrong starts."""
    if prior.preparation.is_known.any():
        prior = prior.with_wrong_starts(np.zeros(prior.model.size))
    kept = [prior.model.index_of[qubit] for qubit in qubits]
    return prior.model.restrict(kept), prior.preparation.restrict(kept)


def _with_what_was_not_measured_again(calibration: Calibration, prior: Calibration) -> Calibration:
    """A few circuits cannot clear a qubit that the prior found unreliable."""
    qubits, verdict = calibration.model.qubits, calibration.verdict
    unreliable = {
        *verdict.unreliable_qubits,
        *set(prior.verdict.unreliable_qubits).intersection(qubits),
    }
    verdict = replace(verdict, unreliable_qubits=tuple(sorted(unreliable)))
    if prior.estimator == "imported":
        deviations = np.full((len(qubits), 2), deviation_before_any_data(len(qubits)))
        model = calibration.model.with_uncertainty(slope_deviations=deviations)
        calibration = replace(calibration, model=model)
    if prior.estimator == "imported" or _NEVER_MEASURED in prior.verdict.notes:
        verdict = replace(verdict, notes=(*verdict.notes, _NEVER_MEASURED))
    elif len(qubits) >= _FEWEST_FOR_SLOPES and not prior.model.uncertainty.slope_deviations.any():
        verdict = replace(verdict, notes=(*verdict.notes, _WITHOUT_SLOPES))
    return replace(calibration, verdict=verdict)


def _to_keep(moments: Moments, preparation: Preparation) -> Moments:
    """What the diagnostics read, and a saved file holds."""
    kept, has_memory = moments.by_state().thinned(), preparation.has_memory
    previous = (
        kept.previous * has_memory if kept.previous is not None and has_memory.any() else None
    )
    return replace(kept, previous=previous, randomizations=None, mask_variance=None)
