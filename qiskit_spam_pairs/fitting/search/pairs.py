"""Fit the covariance C(x) of two qubits' flips, as a function of the prepared state x.

The regression is on the rate of joint flips, p_i p_j + C, which is binomial. See "The sparse
estimator" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ...bits import Bits, Floats, Ints, encode
from ..measurements.moments import Moments, away_from_certainty, variance_of_covariance
from ..uncertainty.estimates import Estimate, to_terms
from ..uncertainty.regression import Fit, Response, own_pattern
from .pair_screen import PairScreen, flips_are_the_rule
from .selection import PatternSearch

# A pair that passed the screen stays if, allowing for its scatter, it has this share of the
# screen's threshold. Any less would undo the screen; any more would lose pairs that just passed.
_SHARE_OF_SCREEN = 0.8
_MOST_TRIALS_PER_SHOT = 16  # a bound for rates near 1/2, where the estimate of it is unstable


def fit_pairs(
    moments: Moments,
    rows: Ints,
    screen: PairScreen,
    flip_estimates: Sequence[Estimate],
    candidates: Callable[[int, int], Sequence[int]],
    threshold: float,
) -> list[Estimate]:
    """The screened pairs that hold up on the circuits in ``rows``."""
    states, shots, rates = moments.states[rows], moments.shots[rows], moments.rates[rows]
    mostly_flipped = flips_are_the_rule(moments)[rows]
    estimates = []
    for (first, second), joint in zip(screen.pairs.tolist(), screen.joint_flips.T, strict=True):
        pair = [first, second]
        covariances = sample_covariances(joint[rows], shots, rates[:, pair])
        signs = 1 - 2.0 * (mostly_flipped[:, first] ^ mostly_flipped[:, second])
        rare_rates = np.abs(mostly_flipped[:, pair] - rates[:, pair])
        response = _joint_response(states, shots, (first, second), rare_rates, covariances * signs)
        fit = PatternSearch(response, candidates(first, second), threshold).run()
        gain = (response.deviances(response.offsets) - fit.deviances) / fit.scatter
        if gain.sum() > _SHARE_OF_SCREEN * screen.threshold:
            estimates.append(
                _pair_estimate(fit, signs, shots, flip_estimates[first], flip_estimates[second])
            )
    return estimates


def sample_covariances(joint_flips: Floats, shots: Floats, rates: Floats) -> Floats:
    """(k / N - p_i p_j) N / (N - 1), for k joint flips in N shots. ``rates`` is (S, 2)."""
    return (joint_flips / shots - rates.prod(axis=1)) * shots / np.maximum(shots - 1, 1)


def _joint_response(
    states: Bits, shots: Floats, pair: tuple[int, int], rates: Floats, covariances: Floats
) -> Response:
    """The rate of joint events, with what independence predicts as its offset.

    The offset comes from the same shots and cancels some of their noise, which makes each shot
    count as more than one binomial trial.
    """
    cells = encode(states, pair)
    cell_shots = np.bincount(cells, shots)[cells]

    def pooled(values: Floats) -> Floats:
        return np.bincount(cells, values * shots)[cells] / cell_shots

    chance = rates.prod(axis=1)
    joint = (chance + covariances).clip(0, 1)
    first, second, both = (away_from_certainty(pooled(v), cell_shots) for v in (*rates.T, joint))
    variance = variance_of_covariance(first, second, both - first * second)
    trials_per_shot = (both * (1 - both) / variance).clip(1, _MOST_TRIALS_PER_SHOT)
    return Response(states, pair, joint, shots * trials_per_shot, chance)


def _pair_estimate(
    fit: Fit, signs: Floats, shots: Floats, first: Estimate, second: Estimate
) -> Estimate:
    response = fit.response
    patterns = list(response.base_patterns)
    # The fit is of rare events. Per state of the pair, that is the flips up to a sign.
    group_signs = np.sign(np.bincount(response.groups, signs))
    unit = np.eye(len(fit.coefficients))
    mixing = list(unit[: len(patterns)] * group_signs[:, None])
    # A state of the pair that was never prepared gets the mean of those that were.
    mean_of_seen = np.mean(mixing, axis=0)
    for cell in sorted(set(range(4)) - set(response.cells.tolist())):
        patterns.append(own_pattern(response.targets, cell))
        mixing.append(mean_of_seen)
    for pattern, row in zip(fit.patterns, unit[len(group_signs) :], strict=True):
        if (group_signs == group_signs[0]).all():
            patterns.append(pattern)
            mixing.append(row * group_signs[0])
            continue
        for base, sign in zip(response.base_patterns, group_signs, strict=True):
            joined = tuple(sorted({*pattern, *base}))
            if len(dict(joined)) == len(joined):
                patterns.append(joined)
                mixing.append(row * sign)
    matrix = np.array(mixing)
    terms = to_terms(response.targets, patterns, matrix @ fit.coefficients)
    values = (fit.predicted - response.offsets) * signs
    variances = variance_of_covariance(first.values, second.values, values) / shots
    return Estimate(
        terms, matrix @ fit.solver * signs, values, variances * fit.scatter[response.groups]
    )
