"""Estimate the single spectators that are too weak to name.

With the residuals r (S,) of qubit i's flip rate, their weights w, and the bit x_j of another qubit
less what i's own terms explain of it, a_ij has the log likelihood a sum(w r x_j) - a^2
sum(w x_j^2) / 2. The slope on the number of 1s has been taken out of r, and holds the error of the
sum. The posterior variances go into the scatter. See "Weak effects" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...bits import Floats, Ints
from ...model.readout_model import ReadoutModel
from ...model.weak_effects import WeakEffects
from ..uncertainty.regression import MIN_FREEDOM, Fit
from .empirical_bayes import DIGITS, SIZES, by_distance, posterior
from .slopes import mean_by_own_bit, quiet_qubits

_LARGEST = 8  # standard errors; a larger effect would have been named


def with_weak_spectators(
    model: ReadoutModel, fits: Sequence[Fit], shots: Floats, distances: Floats | None
) -> ReadoutModel:
    """Unchanged if they look like noise. ``fits`` holds each qubit's regression."""
    states, rates = fits[0].response.states, model.average_flip_rates()
    is_quiet, (scores, precisions) = quiet_qubits(rates), np.zeros((2, model.size, model.size))
    for qubit, fit in enumerate(fits):
        sums = fit.score_columns.T @ states
        scores[qubit], precisions[qubit] = np.array([sums[1], Fit.gains(sums)[1]]) / _noise(fit)
        precisions[qubit, list(model.flip_factors[qubit].scope)] = np.inf
    candidates = is_quiet[:, None] & is_quiet & np.isfinite(precisions)
    effects, variances = np.zeros((2, model.size, model.size))
    for chosen in by_distance(candidates, distances):
        effects[chosen], variances[chosen] = _posterior(scores[chosen], precisions[chosen])
    if not effects.any():
        return model
    for row, fit in zip(effects, fits, strict=True):
        # Spectators that were prepared alike would each claim the same residuals.
        added = states @ row
        added -= fit.design @ (fit.solver @ added)
        claimed, found = fit.weights @ added**2, fit.score_columns[:, 1] @ added
        row *= np.clip(found / claimed, 0, 1) if claimed else 0

    # K flips the readings, which changes a rate less by the contrast.
    effects = (effects / np.where(is_quiet, 1 - rates.sum(axis=1), 1)[:, None]).round(DIGITS)
    ones = np.abs(states - np.column_stack([fit.response.rates for fit in fits]))
    weak = model.weak or WeakEffects.none(model.size)
    offsets = weak.offsets - mean_by_own_bit(ones @ effects.T, states, shots)
    # A bit lies a half from its mean, in any state.
    scatter = np.maximum(model.uncertainty.scatter, variances.sum(axis=1, keepdims=True) / 4)
    weak = replace(weak, spectators=effects, offsets=offsets)
    return replace(model, weak=weak).with_uncertainty(scatter=scatter)


def _noise(fit: Fit) -> float:
    """The share of the fit's variance that no spectator explains. Only that hides them."""
    states, roots = fit.response.states, np.sqrt(fit.weights)
    if fit.scatter.max() == 1 or len(states) <= states.shape[1]:
        return 1.0
    columns = np.hstack([fit.design, states]) * roots[:, None]
    residuals = (fit.response.rates - fit.predicted) * roots
    solution, _, rank, _ = np.linalg.lstsq(columns, residuals)
    left = ((residuals - columns @ solution) ** 2).sum()
    share = (left + MIN_FREEDOM) / (len(states) - rank + MIN_FREEDOM)
    return float(np.clip(share, 1 / fit.scatter.mean(), 1))


def _posterior(scores: Floats, precisions: Floats) -> Floats:
    sizes = SIZES[SIZES <= _LARGEST] / np.sqrt(np.median(precisions))
    sizes = np.concatenate([[0], sizes, -sizes])

    def logs_of(rows: Ints) -> Floats:
        return scores[rows, None] * sizes - precisions[rows, None] * sizes**2 / 2

    return posterior(logs_of, sizes, np.zeros(len(scores), bool))
