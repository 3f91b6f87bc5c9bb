"""Test every pair of qubits for correlated flips.

If two qubits flip independently, the N shots of a circuit hold N p_i p_j joint flips on average.
Summed over circuits, that gives an expected count E beside the seen count K, both (n, n). The
evidence for a pair is Poisson's deviance, 2 (K log(K / E) - K + E), scaled to the variance of K.
See "The sparse estimator" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.special import chdtri, kl_div

from ...bits import Flags, Floats, Ints
from ..measurements.moments import Moments
from .selection import FALSE_DISCOVERY_CHANCE

_TESTS_PER_PAIR = 5  # one for each prepared state of the pair, and one for all four together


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
    mostly_flipped = flips_are_the_rule(moments)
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


def flips_are_the_rule(moments: Moments) -> Flags:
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
