"""About the most that the local method can miss the exact one by, in any state.

The local method is exact at first order in what its blocks do not hold. It leaves out the products
of such a link with another one at the same qubit, and the clusters that were cut. For a product of
operators, let s_i be 1 under a Z, 1/2 under a projector and 0 elsewhere. A change p of qubit i's
flip rate then moves it by 2 s_i p, and a pair w by 4 s_i s_j w. Each term below is one of those two
rules, for a p or a w that is a product of two links. See "Blocks" in docs/method.md.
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
    """The sizes of a partition's links, each over the contrasts of the qubits that it flips.

    Attributes:
        is_zero: Whether the local method is exact.
    """

    def __init__(self, partition: Partition) -> None:
        model, is_cut = partition.model, partition.is_cut
        contrasts = np.abs([model.contrast(qubit) for qubit in range(model.size)])
        spectators, self._pairs, varying = _link_sizes(partition, contrasts)
        self._rates = np.array([factor.table.max() for factor in model.flip_factors]) / contrasts
        self._cut_spectators = spectators * is_cut
        self._loads = spectators.sum(axis=1)  # how far all its spectators can move a qubit's rate
        self._chains = spectators  # through 1 to 8 spectators in a row, once this loop is done
        for steps in (1, 2, 4):
            self._chains = self._chains + self._chains @ matrix_power(spectators, steps)
        self._cut_clusters = [(c.targets, np.abs(c.table).max()) for c in partition.cut_clusters]
        self._named_cut = self._pairs * is_cut
        self._cut_pairs = self._named_cut + np.abs(partition.weak_between_blocks)
        # Such a pair takes its spectator as read, which is wrong as often as a qubit is misread.
        self._varying = varying * (self._rates + self._loads).mean()
        # The local method lets overlapping pairs flip independently, and the model does so only
        # as far as its overlap says, and only for their mean over the states.
        self._overlap = 16 * (1 - 0.75 * model.overlap)
        self._is_first_order = model.first_order
        is_exact = model.weak is None and not (
            self._cut_pairs.any() or any(block.context for block in partition.blocks)
        )
        self._floor = 0.0 if is_exact else _THIRD_ORDER
        self.is_zero = is_exact and not (self._cut_clusters or model.first_order)

        # How far each qubit's flip rate can be off. A cycle of spectators that leaves the block
        # comes back to the qubit itself, whether or not its first step is the cut one.
        cut = self._cut_spectators
        self._by_rate = (cut * self._chains.T + (self._chains - cut) * cut.T).sum(axis=1)
        # A cut spectator's own misreading is undone with its rate as read, and apart from the
        # qubit's other spectators.
        self._by_rate += cut @ (self._rates * self._loads) + self._loads * (cut @ self._rates)
        self._shifts = np.zeros(model.size)  # the largest weak shift of each qubit, in any state
        if model.weak is not None:
            effects = model.weak.effects
            ends = np.array([effects.clip(max=0), effects.clip(min=0)]).sum(axis=3)
            self._shifts = np.abs(ends + model.weak.offsets.T).max(axis=(0, 1))
            # The shifts are taken at the reading, which the weak effects have themselves moved.
            moved = self._shifts + np.abs(model.weak.joint).sum(axis=1)
            self._by_rate += np.abs(effects).max(axis=0) @ moved + self._shifts * moved

    def of(self, sizes: Floats) -> Floats:
        """For each of T products with the s given, (T, n), the error at a coefficient of 1."""
        # A spectator's reading enters through the rates that it moves, and so has an s too.
        as_spectator = 2 * sizes @ self._chains
        reach = sizes + as_spectator
        # The extra flips of a qubit are undone without regard to its spectators, or to those
        # whose spectator it is.
        extra_flips = 4 * reach @ self._cut_pairs + self._shifts
        by_qubit = extra_flips * (sizes * self._loads + as_spectator)
        by_qubit += reach * (2 * self._by_rate + 4 * reach @ self._varying)
        # A cut pair times each other pair at the same qubit, and times itself if that is misread.
        pairs, cut_pairs = reach @ self._pairs, reach @ self._named_cut
        squares = reach**2 @ self._named_cut**2
        overlaps = self._overlap * (cut_pairs * pairs - squares) + 16 * self._rates * squares
        # The signs of the first kind differ from qubit to qubit, and those of the second agree.
        total = _MARGIN * np.sqrt((by_qubit**2).sum(axis=1)) + (reach * overlaps).sum(axis=1)
        for targets, size in self._cut_clusters:
            total += size * (2 * reach[:, targets]).prod(axis=1)
        if self._is_first_order:
            # The paper's matrix lacks the products of pairs, which the blocks bring in.
            total += (2 * pairs * reach).sum(axis=1) ** 2
        return np.asarray(total + self._floor)

    def of_distribution(self, is_asked: Flags) -> float:
        """As a share of the largest value. A spectator that was not asked for is taken as read."""
        unasked = is_asked @ self._cut_spectators @ (self._rates * ~is_asked)
        return float(self.of(1.0 * is_asked[None])[0] * _PEAK_OVER_PARITY + unasked)


def _link_sizes(partition: Partition, contrasts: Floats) -> Floats:
    """Three matrices, (3, n, n).

    The first is how far qubit j moves the flip rate of qubit i, and the second the pair of i and j.
    The third is how far that pair is moved by spectators that no block holds together with it.
    """
    model, is_cut = partition.model, partition.is_cut
    spectators, pairs, varying = sizes = np.zeros((3, model.size, model.size))
    for factor in model.flip_factors + model.pairs:
        ends, others = list(factor.targets), list(factor.spectators)
        contrast = contrasts[ends].prod()
        strengths = np.divide([spectator_strength(factor, j) for j in others], contrast)
        if len(ends) == 1:
            spectators[ends[0], others] = strengths
        else:
            pairs[ends, ends[::-1]] = np.abs(factor.table).max() / contrast
            varying[ends, ends[::-1]] = strengths @ (
                is_cut[ends[0], others] | is_cut[factor.targets]
            )
    return sizes
