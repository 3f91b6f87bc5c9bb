"""Estimate the sum of the spectator effects that are too weak to name.

Such effects add up where most qubits are in the same state. So each flip rate gets one more
regressor, the number of other qubits that read 1, and its slope b_i is measured beside the named
terms with the variance v_i. For each prepared value, the n true slopes are taken as normal around a
common slope with the spread t, and that common slope as normal around 0 with the spread m. The
result is the posterior over a grid of m and t. See "Weak effects" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp, softmax

from ...bits import Bits, Flags, Floats
from ...model.readout_model import ReadoutModel
from ...model.weak_effects import WeakEffects
from ..uncertainty.regression import Fit

EVIDENCE = 4.0  # the log likelihood ratio that noise reaches about once in a hundred
_NOISIEST = 0.2  # K is an expansion in small flip rates, so noisier qubits stay out of it
# The grid, as the shift of a flip rate from a half-filled state to all-1: nothing, or any order of
# size up to that of a flip rate itself.
_SPREADS = np.append(0, 2.0 ** np.arange(-11, -5))
# The prior chance of more than nothing. A few qubits cannot hold many effects, so it grows with n.
_CHANCE_PER_QUBIT, _MOST_CHANCE = 1 / 15, 2 / 3


@dataclass(frozen=True, eq=False)
class Slopes:
    """The slopes, or None if they could be noise, and their errors as in ``Uncertainty``."""

    weak: WeakEffects | None = None
    variances: Floats | float = 0.0
    deviations: Floats | float = 0.0

    def added_to(self, model: ReadoutModel) -> ReadoutModel:
        zeros = np.zeros((model.size, 2))
        return replace(model, weak=self.weak).with_uncertainty(
            slope_variances=zeros + self.variances, slope_deviations=zeros + self.deviations
        )


def quiet_qubits(rates: Floats) -> Flags:
    return np.asarray(rates.max(axis=1) < _NOISIEST)


def mean_by_own_bit(values: Floats, states: Bits, shots: Floats) -> Floats:
    """From a value for each circuit and qubit, (S, n), to (n, 2)."""
    return np.column_stack([shots @ (values * at) / (shots @ at) for at in (1 - states, states)])


def ones_among_others(states: Bits, rates: Floats, counted: Flags | bool = True) -> Floats:
    """For each circuit and qubit, how many other ``counted`` qubits read 1 on average, (S, n)."""
    ones = np.abs(states - rates) * counted
    return np.asarray(ones.sum(axis=1, keepdims=True) - ones)


def deviation_before_any_data(size: int) -> float:
    """The prior's root-mean-square slope on a register of this size."""
    return float(np.sqrt(_prior(size) @ _SPREADS**2)) / (size / 2)


def fit_slopes(
    fits: Sequence[Fit], shots: Floats, *, are_known: bool = False, may_apply: bool = True
) -> Slopes:
    """``fits`` holds each qubit's regression. If slopes ``are_known``, they were its offsets.

    Slopes that are not applied still have their share in the error bars.
    """
    states, measured = fits[0].response.states, np.column_stack([f.response.rates for f in fits])
    rates, half = mean_by_own_bit(measured, states, shots), len(fits) / 2
    is_quiet = quiet_qubits(rates)
    others, (scores, precisions) = (
        ones_among_others(states, measured, is_quiet),
        np.zeros((2, *rates.shape)),
    )
    for qubit in np.flatnonzero(is_quiet).tolist():
        fit, counts = fits[qubit], (states[:, qubit, None] == [0, 1]) * others[:, qubit, None]
        counts -= fit.design @ (fit.solver @ counts)
        # Where the prepared number does not vary, only the noise of the readings is left of it.
        counts *= (np.abs(counts).max(axis=0) > 1 / 4) * (1 - rates[qubit].sum()) / half
        unexplained = fit.response.rates - fit.predicted + fit.response.offsets
        scores[qubit], precisions[qubit] = (
            fit.weights * unexplained @ counts,
            fit.weights @ counts**2,
        )

    (means, variances, deviations), evidence = np.zeros((3, *rates.shape)), 0.0
    for own, is_seen in enumerate(precisions.T > 0):
        noise = 1 / precisions[is_seen, own]
        *found, gain = _posterior(scores[is_seen, own] * noise, noise)
        means[is_seen, own], variances[is_seen, own], deviations[is_seen, own] = found
        evidence += gain
    means, variances, deviations = means / half, variances / half**2, deviations / half
    is_seen = precisions > 0
    # A slope that the states cannot show may be like the others, or else anything in the prior.
    typical = np.sqrt((means**2 + deviations**2).sum(axis=0) / is_seen.sum(axis=0).clip(min=1))
    typical[~is_seen.any(axis=0)] = deviation_before_any_data(len(fits))
    is_blind = ~is_seen & (_is_count_fixed(states) | ~is_quiet[:, None])
    deviations += is_blind * typical / np.abs(1 - rates.sum(axis=1)).clip(min=_NOISIEST)[:, None]
    if not (are_known or (may_apply and evidence >= EVIDENCE)):
        # A single qubit's unseen spectators are in its scatter already.
        return Slopes(None, 0.0, np.hypot(deviations, means.mean(axis=0) * is_seen))
    centres = mean_by_own_bit(ones_among_others(states, measured, means.any(axis=1)), states, shots)
    weak = replace(WeakEffects.none(len(fits)), slopes=means, offsets=-means * centres)
    return Slopes(weak, variances, deviations)


def _is_count_fixed(states: Bits) -> Flags:
    """For each qubit and own bit, whether all circuits prepare equally many other 1s, (n, 2)."""
    ones = states.sum(axis=1)
    return np.array([[len(set(ones[bits == own])) < 2 for own in (0, 1)] for bits in states.T])


def _prior(size: int) -> Floats:
    chance = min(_CHANCE_PER_QUBIT * max(size, 1), _MOST_CHANCE)
    return np.where(_SPREADS, chance / (len(_SPREADS) - 1), 1 - chance)


def _posterior(slopes: Floats, noise: Floats) -> tuple[Floats, Floats, Floats, float]:
    """Their means, own variances and shared deviations, (n,), and the log odds against all 0.

    With V_i = v_i + t^2, the common slope has the variance c = m^2 / (1 + m^2 sum 1 / V_i) and the
    mean u = c sum b_i / V_i. Slope i keeps the share t^2 / V_i of its distance from that.
    """
    common, own = (grid.reshape(-1, 1) for grid in np.meshgrid(_SPREADS**2, _SPREADS**2))
    prior = _prior(len(slopes))
    priors = np.log(np.outer(prior, prior)).reshape(-1, 1)
    total = noise + own
    score, widening = (slopes / total).sum(1)[:, None], 1 + common * (1 / total).sum(1)[:, None]
    mean, kept = common / widening * score, own / total
    misfit = (slopes**2 / total + np.log(total)).sum(1)[:, None] - mean * score + np.log(widening)
    logs = (priors - misfit / 2)[:, 0]
    chances, means = softmax(logs), mean + kept * (slopes - mean)
    spread = chances @ (common / widening + (mean - chances @ mean) ** 2)
    deviations = chances @ (1 - kept) * np.sqrt(spread)
    squares = kept * noise + (1 - kept) ** 2 * common / widening + (means - chances @ means) ** 2
    variances = (chances @ squares - deviations**2).clip(min=0)
    return chances @ means, variances, deviations, float(logsumexp(logs) - logs[0] + priors[0, 0])
