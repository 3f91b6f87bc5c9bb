"""Split shots over the bases: the fewest that reach each variance, in a few levels of equal shots.

A mean that sums B bases, with n_b shots of variance v_b each, has the variance sum_b v_b / n_b.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...bits import Floats, Ints

FEWEST_SHOTS = 64  # one randomization, and enough for a basis to give its own error bar
_SHOTS_PER_JOB = 8000  # what the two seconds that IBM charges for a job would buy
_GRID = 2 ** (1 / 8)  # levels are chosen among the powers of this, which are 9% apart


@dataclass(frozen=True, eq=False)
class Need:
    """What R means that share B bases need.

    Attributes:
        variances: Of one shot of each basis, in each mean, (R, B).
        goals: The variance that each mean may have, (R,).
        points: How many times each basis runs, (B,).
        shots: The shots that each basis has already, (B,).
    """

    variances: Floats
    goals: Floats
    points: Ints
    shots: Floats

    def fewest_shots(self) -> Floats:
        """The total for each basis, (B,): the most that any one mean wants of it.

        One mean takes n_b = max(m_b, k sqrt(v_b)), for the least shots m_b. Over the bases F that
        are above their least, k = sum_F sqrt(v_b) / (goal - sum of v_b / m_b over the others).
        """
        deviations = np.sqrt(self.variances)
        least = np.where(self.shots > 0, self.shots, FEWEST_SHOTS)
        is_free = deviations > 0
        while True:
            room = self.goals - (self.variances / least * ~is_free).sum(axis=1)
            total = (deviations * is_free).sum(axis=1)
            wanted = deviations * (total / np.where(total > 0, room, 1))[:, None]
            if not (is_free & (wanted < least)).any():
                return np.maximum(least, (wanted * is_free).max(axis=0, initial=0))
            is_free &= wanted >= least

    def is_met_by(self, more: Floats) -> bool:
        return bool((self.variances @ (1 / (self.shots + more)) <= self.goals).all())


def split_shots(needs: Sequence[Need], most_levels: int) -> list[Ints]:
    """The shots to add to each basis of each need. They take at most ``most_levels`` values."""
    wanted = np.concatenate([need.fewest_shots() - need.shots for need in needs])
    points = np.concatenate([need.points for need in needs])
    ends = np.cumsum([len(need.points) for need in needs])[:-1]
    rounded, runs = np.zeros(len(wanted)), wanted > 0
    if runs.any():
        rounded[runs] = _in_levels(wanted[runs], points[runs], most_levels)

    def scaled(factor: float) -> list[Ints]:
        shots = np.maximum(np.ceil(rounded * factor), FEWEST_SHOTS) * runs
        return np.split(shots.astype(np.int64), ends)

    # Rounding up gave some bases more than they need, so all can do with less.
    factor = 1.0
    while factor * rounded.max(initial=0) > FEWEST_SHOTS and all(
        map(Need.is_met_by, needs, scaled(factor / _GRID**0.25))
    ):
        factor /= _GRID**0.25
    return scaled(factor)


def _in_levels(wanted: Floats, points: Ints, most_levels: int) -> Floats:
    """Round up to the levels that cost the least, if each level is a job."""
    steps = np.ceil(np.log(np.maximum(wanted, FEWEST_SHOTS)) / np.log(_GRID) - 1e-9)
    distinct, owner = np.unique(steps, return_inverse=True)
    values = _GRID**distinct
    below = np.concatenate([[0], np.cumsum(np.bincount(owner, points))])
    # best[j] is the least cost of the j smallest values, and the last value of each of its levels.
    best = [(cost, list[int]()) for cost in [0.0] + [np.inf] * len(values)]
    for _ in range(most_levels):
        best = best[:1] + [
            min(
                (cost + _SHOTS_PER_JOB + (below[j + 1] - below[i]) * value, [*tops, j])
                for i, (cost, tops) in enumerate(best[: j + 1])
            )
            for j, value in enumerate(values)
        ]
    tops = np.array(best[-1][1])
    return values[tops[np.searchsorted(tops, owner)]]
