"""Estimate the effects that are too weak to name, but that add up.

There are three kinds: the slope of a flip rate on the number of other qubits that read 1, single
spectators, and pairs. Each is drawn towards what the others of its kind show. See "Weak effects" in
docs/method.md.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax, xlogy

from ..bits import Bits, Flags, Floats, Ints
from ..model.readout_model import ReadoutModel
from ..model.weak_effects import WeakEffects
from .pairs import PairScreen
from .regression import MIN_FREEDOM, Fit

_EVIDENCE = 4.0  # the log likelihood ratio that noise reaches about once in a hundred
_NOISIEST = 0.2  # K is an expansion in small flip rates, so noisier qubits stay out of it
# The grid, as the shift of a flip rate from a half-filled state to all-1: nothing, or any order of
# size up to that of a flip rate itself.
_SPREADS = np.append(0, 2.0 ** np.arange(-11, -5))
# The prior chance of more than nothing. A few qubits cannot hold many effects, so it grows with n.
_CHANCE_PER_QUBIT, _MOST_CHANCE = 1 / 15, 2 / 3

_LARGEST = 8  # standard errors; a larger effect would have been named

_SIZES = 2.0 ** np.arange(-2, 7, 0.5)  # the grid, in units of the typical standard error
_DIGITS = 7  # far below any noise, and it keeps saved files small
_FARTHEST_CLASS = 3  # candidates this many hops apart, or more, share one distribution
_FEWEST_CANDIDATES = 15  # fewer say too little about a distribution
_EM_STEPS = 200  # the weights still creep after these, but the posterior means do not
# Most candidates are null, and the iteration is slow to learn that from an even start.
_FIRST_SHARE_NOT_NULL = 0.1
_MOST_FITTED = 20_000  # candidates at once; of more, an even sample fixes the distribution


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


def _quiet_qubits(rates: Floats) -> Flags:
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
    return float(np.sqrt(_prior_of_spreads(size) @ _SPREADS**2)) / (size / 2)


def fit_slopes(
    fits: Sequence[Fit], shots: Floats, *, are_known: bool = False, may_apply: bool = True
) -> Slopes:
    """``fits`` holds each qubit's regression. If slopes ``are_known``, they were its offsets.

    Weak spectators add up where most qubits are in the same state. So each flip rate gets one more
    regressor, the number of other qubits that read 1, whose slope is measured beside the named
    terms. Slopes that are not applied still have their share in the error bars.
    """
    states = fits[0].response.states
    measured = np.column_stack([fit.response.rates for fit in fits])
    rates = mean_by_own_bit(measured, states, shots)
    scores, precisions = _slope_scores(fits, measured, rates)
    is_seen = precisions > 0

    means, variances, deviations = np.zeros((3, *rates.shape))
    evidence = 0.0
    half = len(fits) / 2  # the posterior is of the shift that this many more 1s give
    for own, seen in enumerate(is_seen.T):
        noise = 1 / precisions[seen, own]
        shifts = _slope_posterior(scores[seen, own] * noise, noise)
        means[seen, own] = shifts.means / half
        variances[seen, own] = shifts.variances / half**2
        deviations[seen, own] = shifts.deviations / half
        evidence += shifts.log_odds
    deviations += _unseen_deviations(states, rates, is_seen, means**2 + deviations**2)

    if not (are_known or (may_apply and evidence >= _EVIDENCE)):
        # A single qubit's unseen spectators are in its scatter already.
        return Slopes(None, 0.0, np.hypot(deviations, means.mean(axis=0) * is_seen))
    centres = mean_by_own_bit(ones_among_others(states, measured, means.any(axis=1)), states, shots)
    weak = replace(WeakEffects.none(len(fits)), slopes=means, offsets=-means * centres)
    return Slopes(weak, variances, deviations)


def _slope_scores(fits: Sequence[Fit], measured: Floats, rates: Floats) -> Floats:
    """The scores sum(w r x) and the precisions sum(w x^2), (2, n, 2), by qubit and own bit.

    The residuals r (S,) have the weights w. The regressor x is the number of other 1s over n / 2,
    times the contrast, less what the named terms explain of it. ``measured`` holds each circuit's
    flip rates, (S, n), and ``rates`` their means, (n, 2).
    """
    states, is_quiet = fits[0].response.states, _quiet_qubits(rates)
    others = ones_among_others(states, measured, is_quiet)
    found = np.zeros((2, *rates.shape))
    for qubit in np.flatnonzero(is_quiet).tolist():
        fit = fits[qubit]
        counts = (states[:, qubit, None] == [0, 1]) * others[:, qubit, None]
        counts -= fit.design @ (fit.solver @ counts)
        # Where the prepared number does not vary, only the noise of the readings is left of it.
        varies = np.abs(counts).max(axis=0) > 1 / 4
        regressors = counts * varies * (1 - rates[qubit].sum()) / (len(fits) / 2)
        residuals = fit.response.rates - fit.predicted + fit.response.offsets
        found[:, qubit] = fit.weights * residuals @ regressors, fit.weights @ regressors**2
    return found


def _unseen_deviations(states: Bits, rates: Floats, is_seen: Flags, squares: Floats) -> Floats:
    """A slope that the states cannot show may be like the others, or else anything in the prior.

    ``squares`` holds the mean squares of the slopes that were seen. Like the result, it is (n, 2).
    """
    typical = np.sqrt(squares.sum(axis=0) / is_seen.sum(axis=0).clip(min=1))
    typical[~is_seen.any(axis=0)] = deviation_before_any_data(len(rates))
    is_blind = ~is_seen & (_is_count_fixed(states) | ~_quiet_qubits(rates)[:, None])
    contrasts = np.abs(1 - rates.sum(axis=1)).clip(min=_NOISIEST)
    return is_blind * typical / contrasts[:, None]


def _is_count_fixed(states: Bits) -> Flags:
    """For each qubit and own bit, whether all circuits prepare equally many other 1s, (n, 2)."""
    ones = states.sum(axis=1)
    return np.array([[len(set(ones[bits == own])) < 2 for own in (0, 1)] for bits in states.T])


def _prior_of_spreads(size: int) -> Floats:
    chance = min(_CHANCE_PER_QUBIT * max(size, 1), _MOST_CHANCE)
    return np.where(_SPREADS, chance / (len(_SPREADS) - 1), 1 - chance)


class _SlopePosterior(NamedTuple):
    """Of n slopes, (n,), with errors as in ``Uncertainty``, and the log odds against all 0."""

    means: Floats
    variances: Floats
    deviations: Floats
    log_odds: float


def _slope_posterior(slopes: Floats, noise: Floats) -> _SlopePosterior:
    """The n ``slopes`` b_i were measured with the variances ``noise``, v_i.

    The true ones are taken as normal around a common slope with the spread t, and that as normal
    around 0 with the spread m. With V_i = v_i + t^2, the common slope has the variance
    c = m^2 / (1 + m^2 sum 1 / V_i) and the mean u = c sum b_i / V_i. Slope i keeps the share
    t^2 / V_i of its distance from that. The result is averaged over a grid of m and t, which gives
    the rows of the arrays here.
    """
    m_squared, t_squared = (grid.reshape(-1, 1) for grid in np.meshgrid(_SPREADS**2, _SPREADS**2))
    totals = noise + t_squared
    score = (slopes / totals).sum(axis=1, keepdims=True)
    widening = 1 + m_squared * (1 / totals).sum(axis=1, keepdims=True)
    common_variance = m_squared / widening
    common = common_variance * score
    kept = t_squared / totals
    means = common + kept * (slopes - common)
    variances = kept * noise + (1 - kept) ** 2 * common_variance

    misfits = (slopes**2 / totals + np.log(totals)).sum(axis=1, keepdims=True)
    misfits += np.log(widening) - common * score
    prior = _prior_of_spreads(len(slopes))
    log_priors = np.log(np.outer(prior, prior)).ravel()
    logs = log_priors - misfits[:, 0] / 2
    chances = softmax(logs)

    def variance_over_grid(values: Floats, variances: Floats) -> Floats:
        return chances @ (variances + (values - chances @ values) ** 2)

    deviations = chances @ (1 - kept) * np.sqrt(variance_over_grid(common, common_variance))
    own_variances = (variance_over_grid(means, variances) - deviations**2).clip(min=0)
    log_odds = float(logsumexp(logs) - logs[0] + log_priors[0])
    return _SlopePosterior(chances @ means, own_variances, deviations, log_odds)


def with_weak_spectators(
    model: ReadoutModel, fits: Sequence[Fit], shots: Floats, distances: Floats | None
) -> ReadoutModel:
    """Unchanged if they look like noise. ``fits`` holds each qubit's regression.

    With the residuals r (S,) of qubit i's flip rate, their weights w, and the bit x_j of another
    qubit less what i's own terms explain of it, the effect a_ij has the log likelihood
    a sum(w r x_j) - a^2 sum(w x_j^2) / 2. The slope on the number of 1s has been taken out of r,
    and holds the error of the sum. The posterior variances go into the scatter.
    """
    states = fits[0].response.states
    rates = model.average_flip_rates()
    is_quiet = _quiet_qubits(rates)
    scores, precisions = np.zeros((2, model.size, model.size))
    for qubit, fit in enumerate(fits):
        sums = fit.score_columns.T @ states
        scores[qubit], precisions[qubit] = np.array([sums[1], Fit.gains(sums)[1]]) / _noise(fit)
        precisions[qubit, list(model.flip_factors[qubit].scope)] = np.inf
    candidates = is_quiet[:, None] & is_quiet & np.isfinite(precisions)
    effects, variances = np.zeros((2, model.size, model.size))
    for chosen in _by_distance(candidates, distances):
        effects[chosen], variances[chosen] = _spectator_posterior(
            scores[chosen], precisions[chosen]
        )
    if not effects.any():
        return model
    for row, fit in zip(effects, fits, strict=True):
        # Spectators that were prepared alike would each claim the same residuals.
        added = states @ row
        added -= fit.design @ (fit.solver @ added)
        claimed, found = fit.weights @ added**2, fit.score_columns[:, 1] @ added
        row *= np.clip(found / claimed, 0, 1) if claimed else 0

    # K flips the readings, which changes a rate less by the contrast.
    effects = (effects / np.where(is_quiet, 1 - rates.sum(axis=1), 1)[:, None]).round(_DIGITS)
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


def _spectator_posterior(scores: Floats, precisions: Floats) -> Floats:
    sizes = _SIZES[_SIZES <= _LARGEST] / np.sqrt(np.median(precisions))
    sizes = np.concatenate([[0], sizes, -sizes])

    def logs_of(rows: Ints) -> Floats:
        return scores[rows, None] * sizes - precisions[rows, None] * sizes**2 / 2

    return _empirical_bayes(logs_of, sizes, np.zeros(len(scores), bool))


def with_weak_pairs(
    model: ReadoutModel, screen: PairScreen, shots: float, distances: Floats | None
) -> ReadoutModel:
    """Unchanged if the unnamed pairs look like noise. ``distances`` is in hops, (n, n)."""
    size, rates = model.size, model.average_flip_rates()
    is_quiet = _quiet_qubits(rates)
    is_named = np.zeros((size, size), dtype=bool)
    for pair in model.pairs:
        is_named[min(pair.targets), max(pair.targets)] = True
    candidates = np.triu(is_quiet[:, None] & is_quiet, 1) & (screen.variances > 0)
    means, variances = np.zeros((2, size, size))
    for chosen in _by_distance(candidates, distances):
        chance, noise = screen.expected[chosen], screen.variances[chosen]
        seen = (chance + screen.covariance[chosen] * shots).clip(min=0)
        means[chosen], variances[chosen] = _pair_posterior(seen, chance, noise, is_named[chosen])

    # K flips the readings, which changes a covariance less by both contrasts.
    contrasts = np.where(is_quiet, 1 - rates.sum(axis=1), 1)
    scale = np.outer(contrasts, contrasts) * shots
    joint = (means / scale).round(_DIGITS)
    if not joint.any():
        return model
    errors = (np.sqrt(variances) / scale).round(_DIGITS).clip(min=10.0**-_DIGITS) * (joint != 0)
    # The distribution is fitted too, so the sum of the pairs is as noisy as that of the counts.
    shared = ((screen.variances + means) / scale**2)[joint != 0].sum() - (errors**2).sum()
    weak = replace(model.weak or WeakEffects.none(size), joint=joint + joint.T)
    return replace(model, weak=weak).with_uncertainty(
        pair_variances=errors**2, pair_deviation=float(max(shared, 0) ** 0.5 / errors.sum())
    )


def _pair_posterior(seen: Floats, chance: Floats, noise: Floats, is_named: Flags) -> Floats:
    """The mean and variance of each of K candidates, in joint flips, (2, K).

    The likelihood is Poisson's, for the ``seen`` joint flips beside those expected by ``chance``,
    scaled to their variance ``noise``.
    """
    sizes = np.append(0, _SIZES * np.sqrt(np.median(noise) + 1))

    def logs_of(rows: Ints) -> Floats:
        logs = xlogy(seen[rows, None], 1 + sizes / chance[rows, None]) - sizes
        return logs * (chance / noise)[rows, None]

    return _empirical_bayes(logs_of, sizes, is_named)


def _by_distance(candidates: Flags, distances: Floats | None) -> list[Flags]:
    """One mask for each number of hops, (n, n). A class that is too small joins the next."""
    hops = np.zeros(candidates.shape) if distances is None else distances.clip(max=_FARTHEST_CLASS)
    masks, pending = [], np.zeros_like(candidates)
    for distance in np.unique(hops[candidates]):
        pending = pending | (candidates & (hops == distance))
        if pending.sum() >= _FEWEST_CANDIDATES:
            masks.append(pending)
            pending = np.zeros_like(candidates)
    return masks


def _empirical_bayes(logs_of: Callable[[Ints], Floats], sizes: Floats, is_named: Flags) -> Floats:
    """The mean and variance of each of K candidates, (2, K).

    All are taken to draw their true size from one distribution pi, (G,), on the grid of ``sizes``
    s, (G,). With their likelihoods L, (K, G), pi maximises sum_k log(sum_g L_kg pi_g). Each unnamed
    candidate then gets its posterior mean, sum_g s_g L_kg pi_g / sum_g L_kg pi_g. That is near 0
    for most, yet the sum comes out right.

    ``logs_of`` gives some candidates' log likelihoods over that of the first size, which is 0. It
    is asked in parts, since K grows as n^2. Named candidates get 0, and so do all if the others
    look like noise.
    """
    unnamed = np.flatnonzero(~is_named)
    found = np.zeros((2, len(is_named)))
    if not len(unnamed):
        return found
    count = -(-len(is_named) // _MOST_FITTED)
    parts = np.array_split(unnamed, count)
    prior = _prior_of_sizes(logs_of(unnamed[::count]))
    if sum(logsumexp(logs_of(part) + np.log(prior), axis=1).sum() for part in parts) < _EVIDENCE:
        return found
    if is_named.any():
        prior = _prior_of_sizes(logs_of(np.arange(0, len(is_named), count)))
    for part in parts:
        chances = softmax(logs_of(part) + np.log(prior), axis=1)
        means = chances @ sizes
        found[:, part] = means, (chances @ sizes**2 - means**2).clip(min=0)
    return found


def _prior_of_sizes(logs: Floats) -> Floats:
    """The weights of the sizes that make the candidates likeliest, by expectation-maximisation."""
    likelihoods = np.exp((logs - logs.max(axis=1, keepdims=True)).clip(min=-300))
    weights = np.append(1, np.full(logs.shape[1] - 1, _FIRST_SHARE_NOT_NULL / logs.shape[1]))
    for _ in range(_EM_STEPS):
        weights = (weights * ((1 / (likelihoods @ weights)) @ likelihoods) / len(logs)).clip(1e-12)
    return weights
