"""Find the pairs of qubits whose flips are correlated, and fit their covariance.

If two qubits flip independently, the N shots of a circuit hold N p_i p_j joint flips on average.
Summed over circuits, that gives an expected count E beside the seen count K, both (n, n). The
screen's evidence for a pair is Poisson's deviance, 2 (K log(K / E) - K + E), scaled to the variance
of K.

A pair that passes gets a covariance C(x), as a function of the prepared state x. The regression is
on the rate of joint flips, p_i p_j + C, which is binomial. See "The sparse fit" in
docs/method.md.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.special import chdtri, kl_div

from ..bits import Bits, Flags, Floats, Ints, encode
from .estimates import Estimate, to_terms
from .moments import Moments, away_from_certainty, variance_of_covariance
from .pattern_search import FALSE_DISCOVERY_CHANCE, PatternSearch
from .regression import Fit, Response, own_pattern

_TESTS_PER_PAIR = 5  # one for each prepared state of the pair, and one for all four together

# A pair that passed the screen stays if, allowing for its scatter, it has this share of the
# screen's threshold. Any less would undo the screen; any more would lose pairs that just passed.
_SHARE_OF_SCREEN = 0.8
_MOST_TRIALS_PER_SHOT = 16  # a bound for rates near 1/2, where the estimate of it is unstable


@dataclass(frozen=True, eq=False)
class PairScreen:
    """The outcome of the tests.

    Attributes:
        pairs: The pairs whose flips are correlated beyond shot noise.
        joint_flips: Per state and listed pair, the shots in which both were misread.
        threshold: The deviance that a pair had to exceed.
        covariance: For every two qubits, the covariance of their flips over all states.
        expected: For every two qubits, the joint flips that independence predicts in all shots.
        variances: The variance of that count, given how often each of the two flipped.
    """

    pairs: Ints
    joint_flips: Floats
    threshold: float
    covariance: Floats
    expected: Floats
    variances: Floats


def screen_pairs(moments: Moments) -> PairScreen:
    size = moments.size
    mostly_flipped = _flips_are_the_rule(moments)
    rare = np.where(
        mostly_flipped, moments.shots[:, None] - moments.flip_counts, moments.flip_counts
    )
    shots = moments.shots[:, None]
    spread = rare * (shots - rare) / shots
    prepared = [1.0 - moments.states, 1.0 * moments.states]

    excess, covariance = _excess_joint_events(moments, mostly_flipped)
    cells = []
    for first, second in product((0, 1), repeat=2):
        expected = (prepared[first] * rare / shots).T @ (prepared[second] * rare)
        variance = (prepared[first] * spread / np.maximum(shots - 1, 1)).T @ (
            prepared[second] * spread
        )
        cells.append((excess[first][second], expected, variance))
    pooled, expected, variances = (np.sum(parts, axis=0) for parts in zip(*cells, strict=True))
    evidence = poisson_deviance(pooled, expected, variances)
    for cell in cells:
        np.maximum(evidence, poisson_deviance(*cell), out=evidence)

    if moments.randomizations is not None:
        # Two qubits' masks sometimes agree by chance, which adds to the noise of a covariance.
        noise = moments.mask_noise.mean(axis=0)
        inflation = 1 + np.outer(noise, noise) * moments.randomizations.sum() / moments.shots.sum()
        evidence, variances = evidence / inflation, variances * inflation

    tests = _TESTS_PER_PAIR * max(1, size * (size - 1) // 2)
    threshold = float(chdtri(1, FALSE_DISCOVERY_CHANCE / tests))
    pairs = np.argwhere(np.triu(evidence > threshold, 1))
    joint = np.array([moments.joint_flips(row, pairs) for row in range(len(moments.states))])
    return PairScreen(pairs, joint, threshold, covariance, expected, variances)


def _flips_are_the_rule(moments: Moments) -> Flags:
    """Per state and qubit, whether the rare event is a correct reading, as on an inverted qubit."""
    ones = moments.states.astype(bool)
    surplus = 2 * moments.flip_counts - moments.shots[:, None]
    return np.where(ones, (surplus * ones).sum(axis=0) > 0, (surplus * ~ones).sum(axis=0) > 0)


def _excess_joint_events(
    moments: Moments, mostly_flipped: Flags
) -> tuple[list[list[Floats]], Floats]:
    """Joint rare events beyond chance, by prepared state of the pair; and the pooled covariance."""
    pooled, any_state, first_one, both_one = np.zeros((4, moments.size, moments.size))
    for row, state in enumerate(moments.states):
        excess = moments.all_joint_flips(row) - np.outer(
            moments.flip_counts[row], moments.rates[row]
        )
        pooled += excess
        excess[mostly_flipped[row]] *= -1
        excess[:, mostly_flipped[row]] *= -1
        any_state += excess
        excess *= state[:, None]
        first_one += excess
        excess *= state
        both_one += excess
    one_zero = first_one - both_one
    zero_zero = any_state - first_one - one_zero.T
    return [[zero_zero, one_zero.T], [one_zero, both_one]], pooled / moments.shots.sum()


def poisson_deviance(excess: Floats, expected: Floats, variance: Floats) -> Floats:
    """A squared z-score that stays honest when only a few joint events are expected."""
    usable = variance > 0
    expected, variance = np.where(usable, expected, 1), np.where(usable, variance, 1)
    poisson = 2 * kl_div(np.maximum(expected + excess, 0), expected)
    return np.where(usable, poisson * expected / variance, 0)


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
    mostly_flipped = _flips_are_the_rule(moments)[rows]
    estimates = []
    for (first, second), joint in zip(screen.pairs.tolist(), screen.joint_flips.T, strict=True):
        pair = [first, second]
        covariances = _sample_covariances(joint[rows], shots, rates[:, pair])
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


def _sample_covariances(joint_flips: Floats, shots: Floats, rates: Floats) -> Floats:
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
