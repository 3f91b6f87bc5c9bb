"""What the pairs between blocks, and the weak effects, do to an entry of T or of its inverse.

Both act as further flips of the readings, exp(sG), with s = 1 for T and -1 for its inverse:

    G = sum_i d_i (X_i - 1) + sum_{i<j} w_ij (X_i - 1)(X_j - 1).

Flipping bit i of the reading multiplies an entry by 1 + r_i. Where the two strings agree, r_i is a
number a_i near -1. On the set D where they differ it is large, a_i + h_i. The entry gains the factor

    exp(s t) prod_{i in D} m_i (sum over sets of disjoint pairs in D of prod rho_ij),

with t = d.a + a.w.a / 2, m_i = 1 + s (d + w.a)_i h_i, and rho_ij = s w_ij h_i h_j / (m_i m_j). The
sum stops at two pairs. See "Distributions" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from ..bits import Bits, Floats, Ints, encode_many
from ..model.factor import Factor
from ..model.readout_model import ReadoutModel
from ..model.weak_effects import WeakEffects

_STRINGS_AT_ONCE = 1 << 13
_WIDEST_GAP = 12  # strings that differ in more bits than this pass each other next to nothing
_SMALLEST_FACTOR = 1e-4  # keeps rho finite; m_i and rho_ij enter as a product, so it barely matters
_SMALLEST_CONTRAST = 0.05


class CutPairs:
    """The P pairs of asked qubits that straddle two blocks, as one set of arrays."""

    def __init__(
        self, model: ReadoutModel, pairs: Sequence[Factor], asked: Collection[int], *, inverse: bool
    ) -> None:
        self.pairs = [pair for pair in pairs if all(qubit in asked for qubit in pair.targets)]
        self.scopes = [pair.scope for pair in self.pairs]
        self.sign = -1 if inverse else 1
        rates = model.average_flip_rates()
        steady = -1 / (1 - rates[:, ::-1]) if inverse else (2 * rates - 1) / (1 - rates)
        steady[[qubit not in asked for qubit in range(model.size)]] = 0
        self._steady = steady.astype(np.float32)

        count = len(self.pairs)
        self._weights = np.zeros((count, model.size), dtype=np.float32)
        self._ends = np.zeros((2, model.size, count), dtype=np.float32)
        self.numbers = np.full((model.size, model.size), count, dtype=np.int32)
        tables = [np.zeros((3, 0))]
        for number, pair in enumerate(self.pairs):
            first, second = pair.targets
            self._weights[number, list(pair.scope)] = 1 << np.arange(len(pair.scope))
            self._ends[0, first, number] = self._ends[1, second, number] = 1
            self.numbers[first, second] = self.numbers[second, first] = number
            cells = np.arange(len(pair.table))
            low, high = cells & 1, cells >> 1 & 1
            contrast = (1 - 2 * rates[first, low]) * (1 - 2 * rates[second, high])
            # The strength w at which exp(G) gives an isolated pair exactly its covariance.
            ratio = 4 * pair.table / np.maximum(contrast, _SMALLEST_CONTRAST)
            joint = np.log1p(ratio.clip(min=_SMALLEST_CONTRAST - 1)) / 4
            tables.append(
                np.array([joint, joint * steady[second, high], joint * steady[first, low]])
            )
        self._joint, *self._pulls = np.hstack(tables).astype(np.float32)
        self._starts = np.cumsum([table.shape[1] for table in tables[:-1]], dtype=np.int32)[:, None]

    def at(self, strings: Bits, weak: WeakEffects | None) -> Links | None:
        """The quantities that depend on one of the two strings only, for S strings."""
        if not self.pairs and weak is None:
            return None
        count, size = strings.shape
        scales, pulls = np.empty(count), np.empty((size, count), dtype=np.float32)
        joint = np.zeros((len(self.pairs) + 1, count), dtype=np.float32)
        for start in range(0, count, _STRINGS_AT_ONCE):
            chunk = slice(start, start + _STRINGS_AT_ONCE)
            ones = strings[chunk].T.astype(np.float32)
            steady = self._steady[:, :1] + ones * (self._steady[:, 1:] - self._steady[:, :1])
            cells = encode_many(strings[chunk], self._weights) + self._starts
            joint[:-1, chunk] = self._joint.take(cells)
            pull = self._ends[0] @ self._pulls[0].take(cells)
            pull += self._ends[1] @ self._pulls[1].take(cells)
            shifts: Floats | float = 0.0
            if weak is not None:
                pull += weak.joint.astype(np.float32) @ steady
                shifts = weak.shifts.astype(np.float32) @ ones
                shifts += weak.offsets.astype(np.float32)[:, None]
            scales[chunk] = np.exp(self.sign * ((pull / 2 + shifts) * steady).sum(axis=0))
            pulls[:, chunk] = pull + shifts
        return Links(
            self, strings, self._steady, scales, pulls, joint, weak.joint if weak else None
        )


@dataclass(frozen=True, eq=False)
class Links:
    """The links' strengths at each of S strings of n bits.

    Attributes:
        steady: a_i for a bit 0 and a bit 1, (n, 2).
        scales: exp(s t), (S,).
        pulls: d + w.a, (n, S).
        joint: w of each cut pair, and then a row of zeros, (P + 1, S).
    """

    cut_pairs: CutPairs
    strings: Bits
    steady: Floats
    scales: Floats
    pulls: Floats
    joint: Floats
    weak_joint: Floats | None

    def factors(self, string_of: Ints, entry: Ints, qubit: Ints, ratios: Floats) -> Floats:
        """The factor of each of E entries, (E,).

        Args:
            string_of: Each entry's string, (E,).
            entry: For each differing bit, in order, its entry.
            qubit: Its qubit.
            ratios: Its 1 + r_i.
        """
        factors, sign = self.scales.take(string_of), self.cut_pairs.sign
        if not len(entry):
            return factors
        count, size = self.strings.shape
        string = string_of.take(entry)
        bit = self.strings.take(string * size + qubit)
        large = ratios - 1 - self.steady.take(2 * qubit + bit)
        singles = 1 + sign * self.pulls.take(qubit * count + string) * large
        singles[np.abs(singles) < _SMALLEST_FACTOR] = _SMALLEST_FACTOR
        np.multiply.at(factors, entry, singles)

        first, second = _pairs_within_entries(entry)
        if not len(first):
            return factors
        ends = qubit.take(first) * size + qubit.take(second)
        joint = self.joint.take(
            self.cut_pairs.numbers.take(ends) * np.intp(count) + string.take(first)
        )
        if self.weak_joint is not None:
            joint = joint + self.weak_joint.take(ends)
        large /= singles
        rho = sign * joint * large.take(first) * large.take(second)
        by_bit = np.bincount(first, rho, len(entry)) + np.bincount(second, rho, len(entry))
        one_pair = np.bincount(entry, by_bit, len(factors)) / 2
        overlapping = np.bincount(entry, by_bit**2, len(factors))
        overlapping -= np.bincount(entry.take(first), rho**2, len(factors))
        return factors * (1 + one_pair + (one_pair**2 - overlapping) / 2)


def _pairs_within_entries(entry: Ints) -> tuple[Ints, Ints]:
    """The places (i, j), i < j, in an ascending array that hold the same value."""
    firsts, seconds = [entry[:0]], [entry[:0]]
    for gap in range(1, _WIDEST_GAP):
        places = np.flatnonzero(entry[gap:] == entry[:-gap])
        if not len(places):
            break
        firsts.append(places)
        seconds.append(places + gap)
    return np.concatenate(firsts), np.concatenate(seconds)
