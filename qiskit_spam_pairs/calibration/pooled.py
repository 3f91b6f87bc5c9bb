"""Estimates from all circuits, whether or not the model kept an effect between two qubits.

An effect of j on i that the model lacks is mean(r_i | x_j = 1) - mean(r_i | x_j = 0), for the
residuals r (S, n) of the flip rates. See "The sparse fit" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc, chdtri

from ..bits import Floats, encode
from ..errors import SpamPairsError
from .moments import Moments, away_from_certainty
from .pattern_search import FALSE_DISCOVERY_CHANCE
from .record import Calibration

_FALSE_SUM_CHANCE = 1e-3  # for a whole chip; low, as rare flips have longer tails than chi-squared


def significance_threshold(tests: int) -> float:
    """The z-score that noise alone exceeds in one calibration in a hundred."""
    return float(np.sqrt(chdtri(1, FALSE_DISCOVERY_CHANCE / max(tests, 1))))


def moments_of(calibration: Calibration) -> Moments:
    if calibration.moments is None:
        raise SpamPairsError(
            "This calibration was imported from single-qubit matrices and holds no measurements. "
            "Run a PairCorrelatedReadoutExperiment to measure crosstalk."
        )
    return calibration.moments


def mean_flip_rates(calibration: Calibration, own_state: int) -> tuple[Floats, Floats]:
    """Each qubit's flip rate, averaged over its spectators and over the run, and the error."""
    model = calibration.model
    values, errors = np.array([model.average(factor, own_state) for factor in model.flip_factors]).T
    if calibration.estimator != "sparse" or calibration.moments is None:
        return values, errors
    # That model's own errors allow for what it misses in any one state, which a mean averages out.
    moments = calibration.moments
    precisions = moments.shots[:, None] / _residuals(calibration)[1]
    for qubit, factor in enumerate(model.flip_factors):
        basis = 1.0 * (np.arange(len(factor.table))[:, None] & factor.masks == factor.patterns)
        design, mean = basis[encode(moments.states, factor.scope)], basis[own_state::2].mean(axis=0)
        information = (design.T * precisions[:, qubit]) @ design
        errors[qubit] = np.sqrt(mean @ np.linalg.pinv(information, hermitian=True) @ mean)
    return values, errors


def spectator_effects(
    calibration: Calibration, own_state: int, *, others_idle: bool
) -> tuple[Floats, Floats]:
    """[i, j]: how much preparing j in 1 adds to the flip rate of i, and the standard error.

    An effect in the model is taken with i's other spectators idle, or averaged. Any other comes
    from the residuals of all circuits, and is NaN if they cannot show it.
    """
    model, moments = calibration.model, moments_of(calibration)
    shots = moments.shots[:, None] * (moments.states == own_state)
    residuals, per_shot = _residuals(calibration)
    values, variances = np.zeros((2, model.size, model.size))
    with np.errstate(divide="ignore", invalid="ignore"):
        for sign, chosen in [(1, 1.0 * moments.states), (-1, 1.0 - moments.states)]:
            total = shots.T @ chosen
            values += sign * (shots * residuals).T @ chosen / total
            variances += (shots * per_shot).T @ chosen / total**2

    for qubit, factor in enumerate(model.flip_factors):
        cells = np.arange(len(factor.table))
        for bit, spectator in enumerate(factor.spectators, start=1):
            used = cells & (~(1 << bit) if others_idle else 1) == own_state
            weights = used * (2.0 * (cells >> bit & 1) - 1) * 2 / used.sum()
            variance = model.variance([(factor, weights)])
            # It is 0 if the spectator acts only in other states than this one.
            if variance:
                values[qubit, spectator] = weights @ factor.table
                variances[qubit, spectator] = variance
    np.fill_diagonal(values, 0)
    np.fill_diagonal(variances, 0)
    return values, np.sqrt(variances)


def flip_covariances(calibration: Calibration) -> tuple[Floats, Floats]:
    """The covariance of the flips of every two qubits over all circuits, and its error."""
    moments = moments_of(calibration)
    total = moments.shots.sum()
    values = np.array(calibration.pooled_covariance)
    rates = away_from_certainty(moments.rates, total)
    spread = rates * (1 - rates)
    independent = (spread.T * moments.shots) @ spread / total
    errors = np.sqrt((independent + values.clip(min=0)) / total)
    np.fill_diagonal(errors, 0)
    return values, errors


def summed_effects(calibration: Calibration, own_state: int) -> Floats:
    """How far unnamed spectators together move each flip rate, (n,). It is 0 within noise.

    Of one sign, they give the residuals r a slope b on the number of ones, and add up to
    b (n - 1) / 2. Of mixed signs, they give r an excess variance s^2, and add up to s sqrt(n - 1).
    """
    moments, size = moments_of(calibration), calibration.model.size
    named = replace(calibration, model=replace(calibration.model, weak=None))
    predicted = away_from_certainty(named.predicted_rates(moments), moments.shots.sum())
    chosen, chance = moments.states == own_state, _FALSE_SUM_CHANCE / (4 * size)
    weights, freedom = chosen * moments.trials / (predicted * (1 - predicted)), chosen.sum(0) - 1
    with np.errstate(divide="ignore", invalid="ignore"):
        residuals, ones = (
            each - (weights * each).sum(axis=0) / weights.sum(axis=0)
            for each in (moments.rates - predicted, moments.states.sum(axis=1, keepdims=True))
        )
        score, information = (weights * ones * residuals).sum(0), (weights * ones**2).sum(0)
        has_slope = chdtrc(1, score**2 / information) < chance
        # Counts with a small mean m widen and skew each term, by about 1 + 1 / m.
        misfit = (weights * residuals**2).sum(axis=0)
        widening = 1 + (chosen / (moments.trials * predicted)).sum(axis=0) / freedom
        has_scatter = chdtrc(freedom / widening, misfit / widening) < chance
        by_slope = np.where(has_slope, np.abs(score) / information * (size - 1) / 2, 0)
        variances = np.where(has_scatter, (misfit - freedom) / weights.sum(axis=0), 0)
    return np.maximum(by_slope, np.sqrt(variances * (size - 1)))


def _residuals(calibration: Calibration) -> tuple[Floats, Floats]:
    """Per state and qubit: what the model misses, and the variance per shot with that scatter."""
    moments = moments_of(calibration)
    predicted = calibration.predicted_rates(moments)
    residuals, per_shot = moments.rates - predicted, np.zeros(predicted.shape)
    for own_state in (0, 1):
        chosen = moments.states == own_state
        shots = moments.shots[:, None] * chosen
        rates = away_from_certainty(predicted, shots.sum(axis=0))
        misfit = (shots * residuals**2 / (rates * (1 - rates))).sum(axis=0)
        scatter = np.maximum(1, misfit / np.maximum(chosen.sum(axis=0) - 1, 1))
        per_shot += chosen * rates * (1 - rates) * scatter
    return residuals, per_shot
