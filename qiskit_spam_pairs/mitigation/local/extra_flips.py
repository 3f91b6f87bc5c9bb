"""What the flips that no block holds do to a product over blocks, g(y) = prod_B g_B(y).

The pairs between blocks and the weak effects act as further flips of the reading y. With X_i the
flip of bit i, they turn g into exp(G) g, where

    G = sum_i d_i (X_i - 1) + sum_{i<j} w_ij (X_i - 1)(X_j - 1),

and d and w are negative for the inverse. Flipping bit i multiplies g by 1 + r_i, with r_i near -2
under a Z and near -1 under a projector. Only on the set D of bits that contradict their projector
is g small, and r_i larger by some h_i. With the field f = d + w r, the factor on g is

    exp(r . (d + f) / 2 - sum_i r_i (2 + r_i) f_i^2 / 2)
        * prod_B m_B * (1 + sum_{i<j in D} w_ij h_i h_j / (m_B(i) m_B(j))),

where m_B = 1 + sum of f_i h_i over the bits of D in block B. No term holds two h of one block, so
each division by a small value is cancelled by that same value in g. See "Blocks" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...bits import Bits, Flags, Floats, Ints
from ...model.readout_model import MIN_CONTRAST
from ...model.weak_effects import WeakEffects, inverse_shifts
from .blocks import Partition

_WIDEST_GAP = 8  # a reading that contradicts more projectors than this is worth next to nothing
_NOT_QUITE_ZERO = 1e-20  # stands in for a zero that is both multiplied and divided by


@dataclass(frozen=True, eq=False)
class Fields:
    """The quantities of the formula that depend on one string only, for S strings.

    Attributes:
        changes: r, (k, S).
        strengths: f, (k, S).
        scales: The exponential, (S,).
        cells: The cell of each of P cut pairs, and then a spare one, (P + 1, S).
        joint: Their w, and then zeros, (P + 1, S).
    """

    changes: Floats
    strengths: Floats
    scales: Floats
    cells: Ints
    joint: Floats


class ExtraFlips:
    """The links among k qubits of a partition's model."""

    def __init__(self, partition: Partition, qubits: Ints, *, inverse: bool) -> None:
        model, sign = partition.model, -1 if inverse else 1
        place = {qubit: index for index, qubit in enumerate(qubits.tolist())}
        self.pairs = [p for p in partition.cut_pairs if all(q in place for q in p.targets)]
        self.ends = np.array([[place[q] for q in p.targets] for p in self.pairs], np.intp)
        self.ends, count = self.ends.reshape(-1, 2).T, len(self.pairs)
        self.columns = sorted({qubit for pair in self.pairs for qubit in pair.scope})
        weak = sign * partition.weak_between_blocks[np.ix_(qubits, qubits)]
        self._weak = weak if weak.any() else None
        self.is_idle = not (self.pairs or weak.any() or (model.weak and model.weak.has_shifts))

        self._numbers = np.full((len(qubits),) * 2, count)
        self._numbers[tuple(self.ends)] = self._numbers[tuple(self.ends[::-1])] = np.arange(count)
        self._at_ends = 1.0 * (np.arange(len(qubits))[:, None] == self.ends.ravel())
        powers = np.zeros((count + 1, model.size), np.float32)
        for row, pair in zip(powers, self.pairs, strict=False):
            row[list(pair.scope)] = 1 << np.arange(len(pair.scope))
        self._powers, sizes = powers[:, self.columns], [len(pair.table) for pair in self.pairs]
        self._starts = np.cumsum([0, *sizes])[:, None]

        first, second = _strength_maps(partition.rates[qubits], inverse)[self.ends]
        by_own_bits = np.einsum("pab,pcd->pacbd", second, first).reshape(-1, 4, 4)
        self.maps = by_own_bits.repeat(np.array(sizes, np.intp) // 4, axis=0)
        """From each four cells of a pair's covariance to its w, at first order."""
        tables = np.concatenate([*(pair.table for pair in self.pairs), []]).reshape(-1, 4, 1)
        # With this logarithm, exp(G) is exact for an isolated pair.
        joint = np.log1p((4 * self.maps @ tables).clip(min=MIN_CONTRAST - 1)) / 4
        self._joint = np.append(sign * joint, 0)

    def at(self, bits: Bits, changes: Floats, shifts: Floats | float) -> Fields:
        """``bits`` holds S strings of the model, (n, S), ``changes`` r and ``shifts`` d, (k, S)."""
        cells = (self._powers @ bits[self.columns]).astype(np.intp) + self._starts
        joint = self._joint.take(cells)
        by_end = changes.take(self.ends[::-1], axis=0) * joint[:-1]
        fields = self._at_ends @ by_end.reshape(-1, changes.shape[1]) + shifts
        if self._weak is not None:
            fields += self._weak @ changes
        exponent = np.einsum("qs,qs->s", changes, shifts + fields - (2 + changes) * fields**2)
        return Fields(changes, fields, np.exp(exponent / 2), cells, joint)

    def factors(
        self, fields: Fields, string_of: Ints, entry: Ints, qubit: Ints, slot: Ints, ratios: Floats
    ) -> Floats:
        """The factor on each of E values, (E,), given the string of ``fields`` that each is at.

        The other arguments describe the bits of D, in the order of ``contradictions``: the value
        that each belongs to, its qubit, its block times E plus that value, and its 1 + r_i + h_i.
        """
        count, string, size = len(string_of), string_of.take(entry), len(fields.changes)
        place = qubit * len(fields.scales) + string
        excess = ratios - 1 - fields.changes.take(place)
        slots = (slot.max(initial=0) // count + 1) * count
        singles = nonzero(1 + np.bincount(slot, fields.strengths.take(place) * excess, slots))
        excess /= singles.take(slot)

        first, second = _pairs_within_entries(entry)
        ends = qubit.take(first) * size + qubit.take(second)
        joint = fields.joint.take(self._numbers.take(ends) * len(fields.scales) + string[first])
        if self._weak is not None:
            joint += self._weak.take(ends)
        doubles = np.bincount(entry[first], joint * excess[first] * excess[second], count)
        return fields.scales[string_of] * singles.reshape(-1, count).prod(axis=0) * (1 + doubles)


def shifts_at(
    weak: WeakEffects | None, bits: Bits, qubits: Ints, outside: Floats | None, *, inverse: bool
) -> Floats | float:
    """d of k qubits, (k, S), in S strings, (n, S). ``outside`` is as in ``Task``."""
    if weak is None or not weak.has_shifts:
        return 0.0
    shifts = weak.shifts(bits, qubits) + (0 if outside is None else outside[:, qubits])
    up, down = inverse_shifts(shifts) if inverse else shifts
    return -np.log1p(-2 * np.where(bits[qubits], down, up)) / 2


def contradictions(differs: Flags) -> tuple[Ints, Ints]:
    """The rows and columns of the set D, from (E, k)."""
    entry, qubit = np.divmod(differs.ravel().nonzero()[0], differs.shape[1])
    is_near = np.bincount(entry).take(entry) <= _WIDEST_GAP
    return entry[is_near], qubit[is_near]


def nonzero(values: Floats) -> Floats:
    return np.where(np.abs(values) < _NOT_QUITE_ZERO, _NOT_QUITE_ZERO, values)


def _strength_maps(rates: Floats, inverse: bool) -> Floats:
    """Per qubit, from a change of its two flip rates to the extra flips that give it, (k, 2, 2).

    For T that is 1 / (1 - 2p) at the prepared bit. The inverse knows only the reading, and takes
    the magnitudes of the qubit's own inverse, [[1 - q, p], [q, 1 - p]] / (1 - p - q).
    """
    up, down = rates.T
    if inverse:
        return (np.array([1 - down, up, down, 1 - up]) / (1 - up - down)).T.reshape(-1, 2, 2)
    return np.eye(2) / (1 - 2 * rates[:, None]).clip(min=MIN_CONTRAST**0.5)


def _pairs_within_entries(entry: Ints) -> tuple[Ints, Ints]:
    """The places (i, j), i < j, in an ascending array that hold the same value."""
    following = np.arange(1, len(entry) + 1)
    later = np.bincount(entry).cumsum().take(entry) - following
    first = np.arange(len(entry)).repeat(later)
    return first, np.arange(len(first)) + (following + later - later.cumsum()).take(first)
