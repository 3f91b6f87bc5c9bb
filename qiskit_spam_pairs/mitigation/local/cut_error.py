"""About the most that the local method can miss the exact one by, in any state.

The local method is exact at first order in what its blocks do not hold. It leaves out the products
of such a link with another one at the same qubit, and the clusters that were cut. For a product of
operators, let s_i be 1 under a Z, 1/2 under a projector and 0 elsewhere. A change p of qubit i's
flip rate then moves it by 2 s_i p, and a pair w by 4 s_i s_j w. See "Blocks" in docs/method.md.
"""

from __future__ import annotations

import numpy as np
from numpy.linalg import matrix_power

from ...bits import Flags, Floats
from ...model.links import spectator_strength
from .blocks import Partition

# On simulated and recorded devices, these two keep the worst state's miss below the estimate.
_MARGIN, _THIRD_ORDER = 2.5, 1e-4
_PEAK_OVER_PARITY = 1 / 4  # a joint flip moves a parity by four times its rate, a peak by its rate


class CutError:
    """The sizes of a partition's links, each over the contrasts, as matrices (n, n)."""

    def __init__(self, partition: Partition) -> None:
        model, is_cut = partition.model, partition.is_cut
        contrasts = np.abs([model.contrast(qubit) for qubit in range(model.size)])
        spectators, pairs, varying = np.zeros((3, model.size, model.size))
        for factor in model.flip_factors + model.pairs:
            ends, contrast = list(factor.targets), contrasts[list(factor.targets)].prod()
            strengths = np.divide(
                [spectator_strength(factor, j) for j in factor.spectators], contrast
            )
            if len(ends) == 1:
                spectators[ends[0], list(factor.spectators)] = strengths
            else:
                pairs[ends, ends[::-1]] = np.abs(factor.table).max() / contrast
                is_inexact = is_cut[ends[0], list(factor.spectators)] | is_cut[factor.targets]
                varying[ends, ends[::-1]] = strengths @ is_inexact
        self._rates = np.array([factor.table.max() for factor in model.flip_factors]) / contrasts
        self._cut_spectators, self._loads = spectators * is_cut, spectators.sum(axis=1)
        self._chains = spectators  # of 1 to 8 steps, once this loop is done
        for steps in (1, 2, 4):
            self._chains = self._chains + self._chains @ matrix_power(spectators, steps)
        self._cut_clusters = [(c.targets, np.abs(c.table).max()) for c in partition.cut_clusters]
        self._pairs, self._is_first_order = pairs, model.first_order
        self._cut_pairs = pairs * is_cut + np.abs(partition.weak_between_blocks)
        # The local method lets overlapping pairs flip independently, and the model does so only
        # as far as its overlap says, and only for their mean over the states.
        self._overlap = 16 * (1 - 0.75 * model.overlap)
        self._named_cut, self._varying = (
            pairs * is_cut,
            varying * (self._rates + self._loads).mean(),
        )
        is_exact = model.weak is None and not (
            self._cut_pairs.any() or any(b.context for b in partition.blocks)
        )
        self._floor = 0.0 if is_exact else _THIRD_ORDER

        cut = self._cut_spectators
        cycles = (cut * self._chains.T + (self._chains - cut) * cut.T).sum(axis=1)
        self._by_rate = (
            cycles + cut @ (self._rates * self._loads) + self._loads * (cut @ self._rates)
        )
        self._shifts = np.zeros(model.size)
        if model.weak is not None:
            effects = model.weak.effects
            ends = np.array([effects.clip(max=0), effects.clip(min=0)]).sum(axis=3)
            self._shifts = np.abs(ends + model.weak.offsets.T).max(axis=(0, 1))
            moved = self._shifts + np.abs(model.weak.joint).sum(axis=1)
            self._by_rate += np.abs(effects).max(axis=0) @ moved + self._shifts * moved

    def of(self, sizes: Floats) -> Floats:
        """For each of T products with the s given, (T, n), the error at a coefficient of 1."""
        as_spectator = 2 * sizes @ self._chains
        reach = sizes + as_spectator
        pairs, cut_pairs = reach @ self._pairs, reach @ self._named_cut
        errors = (4 * reach @ self._cut_pairs + self._shifts) * (sizes * self._loads + as_spectator)
        errors += reach * (2 * self._by_rate + 4 * reach @ self._varying)
        own = reach**2 @ self._named_cut**2
        overlaps = reach * (self._overlap * (cut_pairs * pairs - own) + 16 * self._rates * own)
        # The signs of the first kind differ from qubit to qubit, and those of the second agree.
        total = _MARGIN * np.sqrt((errors**2).sum(axis=1)) + overlaps.sum(axis=1) + self._floor
        for targets, size in self._cut_clusters:
            total += size * (2 * reach[:, targets]).prod(axis=1)
        if self._is_first_order:
            # The paper's matrix lacks the products of pairs, which the blocks bring in.
            total += (2 * pairs * reach).sum(axis=1) ** 2
        return np.asarray(total)

    def of_distribution(self, is_asked: Flags) -> float:
        """As a share of the largest value. A spectator that was not asked for is taken as read."""
        unasked = is_asked @ self._cut_spectators @ (self._rates * ~is_asked)
        return float(self.of(1.0 * is_asked[None])[0] * _PEAK_OVER_PARITY + unasked)
