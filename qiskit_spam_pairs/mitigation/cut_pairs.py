"""What the pairs between blocks, and the weak effects, do to an entry of T or of its inverse.

Both act as further flips of the readings, exp(sG), with s = 1 for T and -1 for its inverse:

    G = sum_i d_i (X_i - 1) + sum_{i<j} w_ij (X_i - 1)(X_j - 1).

Flipping bit i of the reading multiplies an entry by 1 + r_i. Where the two strings agree, r_i is a
number a_i near -1. On the set D where they differ it is large, a_i + h_i. The entry gains the
factor

    exp(s t + u) prod_{i in D} m_i (sum over sets of disjoint pairs in D of prod rho_ij),

with t = d.a + a.w.a / 2, m_i = 1 + s (d + w.a)_i h_i, and rho_ij = s w_ij h_i h_j / (m_i m_j). The
sum stops at two pairs, and u = (|w.a|^2 + sum w_ij^2) / 2 is the second order. See
"Distributions" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..bits import Bits, Floats, Ints
from ..model.factor import Factor
from ..model.readout_model import MIN_CONTRAST, ReadoutModel
from ..model.weak_effects import WeakEffects

_ENDS_OF_TWO_PAIRS = 4  # each in a block of its own
_WIDEST_GAP = 12  # strings that differ in more bits than this pass each other next to nothing
_SMALLEST_FACTOR = 1e-4  # keeps rho finite; m_i and rho_ij enter as a product, so it barely matters


class CutPairs:
    """The P pairs of asked qubits that straddle two blocks, as one set of arrays."""

    def __init__(
        self, model: ReadoutModel, pairs: Sequence[Factor], steady: Floats, sign: int
    ) -> None:
        """``steady`` holds a_i for a bit 0 and a bit 1, (n, 2). It is 0 if i is not asked for."""
        self.pairs = [pair for pair in pairs if steady[list(pair.targets)].all()]
        self.scopes = [pair.scope for pair in self.pairs]
        self.sign, self._steady, rates = sign, steady, model.average_flip_rates()

        count = len(self.pairs)
        self._weights = np.zeros((count, model.size), dtype=np.float32)
        self._ends = np.zeros((model.size, 2 * count), dtype=np.float32)
        self.numbers = np.full((model.size, model.size), count, dtype=np.intp)
        tables = [np.zeros((3, 0))]
        for number, pair in enumerate(self.pairs):
            first, second = pair.targets
            self._weights[number, list(pair.scope)] = 1 << np.arange(len(pair.scope))
            self._ends[first, number] = self._ends[second, count + number] = 1
            self.numbers[first, second] = self.numbers[second, first] = number
            cells = np.arange(len(pair.table))
            low, high = cells & 1, cells >> 1 & 1
            contrast = (1 - 2 * rates[first, low]) * (1 - 2 * rates[second, high])
            # The strength w at which exp(G) gives an isolated pair exactly its covariance.
            ratio = 4 * pair.table / np.maximum(contrast, MIN_CONTRAST)
            joint = np.log1p(ratio.clip(min=MIN_CONTRAST - 1)) / 4
            tables.append(
                np.array([joint, joint * steady[second, high] / 2, joint * steady[first, low] / 2])
            )
        # One more pair, of strength 0, stands for any two qubits that are not a cut pair.
        self._starts = np.cumsum([table.shape[1] for table in tables], dtype=np.int32)[:, None]
        self._tables = np.hstack([*tables, np.zeros((3, 1))]).astype(np.float32)
        self._linear_map = lru_cache(maxsize=1)(self._build_linear_map)

    def at(self, strings: Bits, weak: WeakEffects | None) -> Links:
        """The quantities that depend on one of the two strings only, for S strings."""
        count, size = strings.shape
        matrix, offsets = self._linear_map(weak)
        linear = matrix @ strings.T.astype(np.float32) + offsets
        steady, half_pulls, shifts = linear[: 3 * size].reshape(3, size, count)
        by_pair = self._tables.take(linear[3 * size :].astype(np.intp), axis=1)
        half_pulls += self._ends @ by_pair[1:, :-1].reshape(-1, count)
        shifts += half_pulls
        exponent = self.sign * np.einsum("qs,qs->s", shifts, steady)
        # A link that acts twice flips its qubits back.
        exponent += np.einsum("qs,qs->s", half_pulls, half_pulls) * 2
        exponent += np.einsum("ps,ps->s", by_pair[0], by_pair[0]) / 2
        pulls = self.sign * (shifts + half_pulls)
        weak_joint = weak.joint if weak else None
        return Links(self, weak_joint, np.exp(exponent), steady + 1, pulls, self.sign * by_pair[0])

    def _build_linear_map(self, weak: WeakEffects | None) -> tuple[Floats, Floats]:
        """From a string's bits to its a, its weak w.a / 2, its d, and the cell of each pair."""
        size = len(self._steady)
        steady = np.column_stack([np.diag(np.diff(self._steady)[:, 0]), self._steady[:, 0]])
        rows = [steady, np.zeros((2 * size, size + 1))]
        if weak is not None:
            rows[1] = np.vstack(
                [weak.joint @ steady / 2, np.column_stack([weak.shifts, weak.offsets])]
            )
        rows.append(np.hstack([np.vstack([self._weights, np.zeros(size)]), self._starts]))
        whole = np.vstack(rows).astype(np.float32)
        return np.ascontiguousarray(whole[:, :-1]), whole[:, -1:].copy()


@dataclass(frozen=True, eq=False)
class Links:
    """The links' strengths at each of S strings of n bits.

    Attributes:
        scales: exp(s t + u), (S,).
        unflipped: 1 + a_i, (n, S).
        pulls: s (d + w.a), (n, S).
        joint: s w of each cut pair, and then a row of zeros, (P + 1, S).
    """

    cut_pairs: CutPairs
    weak_joint: Floats | None
    scales: Floats
    unflipped: Floats
    pulls: Floats
    joint: Floats

    def factors(
        self, string_of: Ints, entry: Ints, qubit: Ints, ratios: Floats, slot: Ints, blocks: int
    ) -> Floats:
        """The factor of each of E entries, (E,).

        A block's table entry can be nearly 0, which makes its h_i huge. So no term may hold two h
        of one block: its m_i add up, and pairs count as disjoint only if they share no block.

        Args:
            string_of: Each entry's string, (E,).
            entry: For each differing bit, in order, its entry.
            qubit: Its qubit.
            ratios: Its 1 + r_i.
            slot: Its block times E, plus its entry.
        """
        count, size, slots = len(self.scales), len(self.pulls), blocks * len(string_of)
        string = string_of.take(entry)
        place = qubit * count + string
        large = ratios - self.unflipped.take(place)
        singles = 1 + np.bincount(slot, self.pulls.take(place) * large, slots)
        singles[np.abs(singles) < _SMALLEST_FACTOR] = _SMALLEST_FACTOR
        factors = self.scales.take(string_of) * singles.reshape(blocks, -1).prod(axis=0)
        large /= singles.take(slot)

        first, second = _pairs_within_entries(entry)
        ends = qubit.take(first) * size + qubit.take(second)
        one, other, owner = slot.take(first), slot.take(second), entry.take(first)
        joint = self.joint.take(self.cut_pairs.numbers.take(ends) * count + string.take(first))
        if self.weak_joint is not None:
            joint = joint + self.cut_pairs.sign * self.weak_joint.take(ends) * (one != other)
        rho = joint * large.take(first) * large.take(second)
        sums = 1 + np.bincount(owner, rho, len(factors))
        if blocks < _ENDS_OF_TWO_PAIRS:
            return factors * sums
        differs = np.zeros((blocks, len(factors)), dtype=np.uint8)
        differs.put(slot, 1)
        is_wide = differs.sum(axis=0, dtype=np.uint8) >= _ENDS_OF_TWO_PAIRS
        if len(wide := np.flatnonzero(is_wide.take(owner))):
            sums += _two_disjoint_pairs(
                one.take(wide), other.take(wide), rho.take(wide), len(factors), blocks
            )
        return factors * sums


def _two_disjoint_pairs(one: Ints, other: Ints, rho: Floats, entries: int, blocks: int) -> Floats:
    """Per entry, the sum of rho rho' over two pairs that share no block, (E,).

    With R_ab the sum of rho between the blocks a and b, and R_a that of all pairs at a, it is
    ((sum R_ab)^2 - sum R_a^2 + sum R_ab^2) / 2. ``one`` and ``other`` are the slots of each pair.
    """
    slots, owner = entries * blocks, one % entries
    by_block = np.bincount(one, rho, slots) + np.bincount(other, rho, slots)
    ends = np.minimum(one, other) * slots + np.maximum(one, other)
    link = np.unique(ends, return_inverse=True)[1]
    total, between = np.bincount(owner, rho, entries), np.bincount(link, rho).take(link)
    apart = total.take(owner) - by_block.take(one) - by_block.take(other) + between
    return np.bincount(owner, rho * apart, entries) / 2


def _pairs_within_entries(entry: Ints) -> tuple[Ints, Ints]:
    """The places (i, j), i < j, in an ascending array that hold the same value."""
    following = np.arange(1, len(entry) + 1)
    later = np.minimum(np.bincount(entry).cumsum().take(entry) - following, _WIDEST_GAP)
    first = np.arange(len(entry)).repeat(later)
    return first, np.arange(len(first)) + (following + later - later.cumsum()).take(first)
