"""Distributions on wide registers: the inverse of the whole matrix, at the observed strings.

q(x) = sum_y T^-1(x, y) c(y) / N, for S observed strings x and y with the counts c, (S,). See
"Distributions" in docs/method.md.

The entry between a prepared string x and a reading y is prod_B M_B[context, x_B, y_B], times the
factor that ``extra_flips`` gives for the links between the blocks B. M_B is a block's matrix or its
inverse, (2^c, 2^k, 2^k).
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import kl_div

from ...bits import Bits, Flags, Floats, Ints, Tally, distinct_rows, encode_many
from .blocks import Block, Partition
from .extra_flips import ExtraFlips, Fields, contradictions, nonzero, shifts_at
from .near_pairs import NearPairs

_BATCH = 1 << 15  # pairs of strings at once; it bounds the memory
_SEEN_ONCE = 1.5  # counts that were scaled from probabilities need not be whole
_FEW_SEEN_ONCE = 0.25  # so small a share of the shots is not worth a closer look
_RARITY = 4  # the power that sends nearly all of the missing mass to the strings seen once
_STANDS_OUT = 4  # standard errors, which few of a few hundred misread strings reach by chance
_LEAST_EXPECTED = 0.05  # one count of a neighbouring string moves the expectation this much
_SCATTER = 0.15  # the share by which a real device's flip rates vary from one state to the next
_FEW_STRINGS = 1200  # of more, each call needs only some, and the links of all would fill memory
_ENTRIES_AT_ONCE = 1 << 13  # so that the arrays of one batch stay in the processor's cache


@dataclass(frozen=True, eq=False)
class LocalDistribution:
    """Quasi-probabilities of the observed strings.

    Attributes:
        strings: The observed strings, with 0 for the qubits that were not asked for.
        counts: How often each was seen.
        values: Their quasi-probabilities.
        gains: How much one more count of a string would add to its own value.
        seen_once: Which strings were seen only once.
        outside: As in ``Task``, for each distinct reading.
    """

    strings: Bits
    counts: Floats
    values: Floats
    gains: Floats
    seen_once: Flags
    outside: Floats | None

    @cached_property
    def stands_out(self) -> Flags:
        """The strings whose counts are too high to be misreadings of the others.

        Most of them expect under one count, so the measure is Poisson's deviance, not a z-score.
        """
        surplus = np.divide(
            self.values, self.gains, np.zeros(len(self.values)), where=self.gains > 0
        )
        expected = (self.counts - surplus).clip(min=_LEAST_EXPECTED)
        deviance = 2 * kl_div(self.counts, expected) / (1 + _SCATTER**2 * expected)
        return ~self.seen_once & (surplus > 0) & (deviance > _STANDS_OUT**2)

    def uncorrected_share(self) -> float:
        """The shots on strings seen once, as far as misreadings of peaks cannot explain them."""
        share = float(self.counts @ self.seen_once / self.counts.sum())
        if share < _FEW_SEEN_ONCE:
            return share
        return min(share, 1 - float(self.values @ self.stands_out))


def local_distribution(
    matrix: MatrixEntries, outside: Floats | None, tally: Tally
) -> LocalDistribution:
    """The counts must be in shots, since the strings seen only once are treated apart."""
    tally = tally.with_zeros_outside(matrix.used)
    readings = tally.merged()
    strings, counts, string_of = readings.bits, readings.counts, None
    if outside is not None:
        # Shots that read the same here share their entries, and so the mean of their shifts.
        places = distinct_rows(tally.bits)[1], np.arange(len(tally.counts))
        shares = sparse.csr_array((tally.counts / counts[places[0]], places))
        outside = np.array([by_own_bit @ shares.T for by_own_bit in outside])
    if len(matrix.used) > len(matrix.asked):
        strings, string_of = distinct_rows(readings.with_zeros_outside(sorted(matrix.asked)).bits)
        order = np.argsort(string_of, kind="stable")
        readings, string_of = Tally(readings.bits[order], readings.counts[order]), string_of[order]
        counts = np.bincount(string_of, readings.counts)
        outside = None if outside is None else outside[..., order]
    entries = matrix.between(strings, readings.bits, outside)

    # The first half is what each string gets from the others, and the second its own term.
    sums, size = np.zeros(2 * len(strings)), len(strings)
    for origin, target in matrix.near_pairs.find(strings, counts):
        for source, rows in (
            [(origin, slice(None))] if string_of is None else _by_reading(origin, string_of)
        ):
            places = (target + size * (origin == target))[rows]
            np.add.at(sums, places, entries(target[rows], source) * readings.counts.take(source))
    passed_on, own = sums[:size], sums[size:]

    # Keeping only observed strings favours the lucky ones: a string seen once stands for many
    # that were missed, whose values would have cancelled its own. Dropping its own term removes
    # that bias on average (Good and Turing). The mass then lacking belongs to unseen strings,
    # so it goes to the rarest. Peaks stay unbiased, and unrepeated data is left as it is.
    seen_once = counts < _SEEN_ONCE
    values = passed_on + np.where(seen_once, 0, own)
    shares = np.maximum(counts, 1) ** -_RARITY
    shares /= shares.sum()
    values += (tally.total - values.sum()) * shares
    gains = np.where(seen_once, values, own) / counts
    return LocalDistribution(
        strings, counts, values / tally.total, gains / tally.total, seen_once, outside
    )


def _by_reading(origins: Ints, string_of: Ints) -> Iterator[tuple[Ints, Ints]]:
    """Batches of the readings that share each origin's string, and of that origin's place."""
    firsts, ends = (np.searchsorted(string_of, origins, side) for side in ("left", "right"))
    totals = np.cumsum(ends - firsts)
    total = int(totals[-1]) if len(totals) else 0
    for start in range(0, total, _BATCH):
        places = np.arange(start, min(start + _BATCH, total))
        owner = np.searchsorted(totals, places, side="right")
        yield firsts[owner] + totals[owner] - 1 - places, owner


class MatrixEntries:
    """Tables, indexed [context, prepared, measured], whose product over blocks is an entry.

    Prepared strings hold only the asked qubits. The inverse is summed over the others, and where
    one of those is context, its reading stands in for it.
    """

    def __init__(self, partition: Partition, asked: Collection[int], *, inverse: bool) -> None:
        model = partition.model
        self.asked = frozenset(asked)
        self._qubits, self._weak = np.array(sorted(asked)), model.weak
        # The largest first, so that each table starts at a multiple of its size.
        blocks = [block for block in partition.blocks if not self.asked.isdisjoint(block.qubits)]
        self.blocks = sorted(blocks, key=lambda block: -block.forward.size)
        self._inverse = inverse
        tables = [nonzero(self._arranged(block)) for block in self.blocks]
        self._table = np.concatenate([table.ravel() for table in tables])
        self._starts = np.cumsum([0] + [table.size for table in tables[:-1]], dtype=np.int32)
        self._extra = ExtraFlips(partition, self._qubits, inverse=inverse)
        self._changes = self._mean_changes(tables, model.size)[self._qubits]
        self.near_pairs = NearPairs(model, self.asked)

        # A cell of a block's table is a sum of powers of two, some from x and some from y.
        self._by_prepared, self._by_measured = np.zeros(
            (2, len(self.blocks), model.size), np.float32
        )
        self._block_of, self._bit_of = np.zeros(model.size, np.intp), np.zeros(model.size, np.int32)
        for place, block in enumerate(self.blocks):
            size = len(block.qubits)
            for bit, qubit in enumerate(block.qubits):
                self._by_measured[place, qubit] = self._bit_of[qubit] = 1 << bit
                self._by_prepared[place, qubit] = 1 << size + bit
                self._block_of[qubit] = place
            for bit, qubit in enumerate(block.context, start=2 * size):
                weights = self._by_prepared if qubit in self.asked else self._by_measured
                weights[place, qubit] = 1 << bit
        scopes = [block.qubits + block.context for block in self.blocks] + [self._extra.columns]
        self.used = sorted({qubit for scope in scopes for qubit in scope})
        """The qubits whose readings matter."""
        if model.weak and model.weak.has_shifts:
            self.used = list(range(model.size))

    def between(
        self, prepared: Bits, measured: Bits, outside: Floats | None
    ) -> Callable[[Ints, Ints], Floats]:
        """A function from rows of ``prepared`` and of ``measured`` to the entries between them.

        ``outside`` is as in ``Task``, for the measured strings of the inverse or T's prepared ones.
        """
        by_row = encode_many(prepared, self._by_prepared) + self._starts[:, None]
        by_column = encode_many(measured, self._by_measured)
        linked, asked, extra = measured if self._inverse else prepared, self._qubits, self._extra
        if len(asked) < prepared.shape[1]:
            prepared, measured = prepared.take(asked, axis=1), measured.take(asked, axis=1)
        block_of, bit_of = self._block_of[asked], self._bit_of[asked]

        def fields_at(rows: Ints | slice) -> Fields:
            bits = np.ascontiguousarray(linked[rows].T)
            added = None if outside is None else outside[..., rows]
            shifts = shifts_at(self._weak, bits, asked, added, inverse=self._inverse)
            return extra.at(bits, self._changes[:, :1] + self._changes[:, 1:] * bits[asked], shifts)

        def batch(rows: Ints, columns: Ints, fields: Fields | None, string_of: Ints) -> Floats:
            cells = by_row.take(rows, axis=1) + by_column.take(columns, axis=1)
            factors = self._table.take(cells)
            values = factors.prod(axis=0)
            if fields is None:
                return values
            entry, qubit = contradictions(prepared.take(rows, 0) != measured.take(columns, 0))
            slot = block_of.take(qubit) * len(rows) + entry
            ratios = self._table.take(cells.take(slot) ^ bit_of.take(qubit)) / factors.take(slot)
            return values * extra.factors(fields, string_of, entry, qubit, slot, ratios)

        def entries(rows: Ints, columns: Ints) -> Floats:
            needed: Ints | slice = slice(None)
            string_of = columns if self._inverse else rows
            if not extra.is_idle and len(linked) > _FEW_STRINGS:
                needed, string_of = np.unique(string_of, return_inverse=True)
            fields = None if extra.is_idle or not len(rows) else fields_at(needed)
            if len(rows) <= _ENTRIES_AT_ONCE:
                return batch(rows, columns, fields, string_of)
            starts = range(0, len(rows), _ENTRIES_AT_ONCE)
            cuts = (slice(start, start + _ENTRIES_AT_ONCE) for start in starts)
            return np.concatenate([batch(rows[c], columns[c], fields, string_of[c]) for c in cuts])

        return entries

    def _mean_changes(self, tables: Sequence[Floats], size: int) -> Floats:
        """The mean r_i of a diagonal entry where bit i is 0, and what a 1 adds to it, (n, 2)."""
        changes = np.zeros((size, 2))
        for block, table in zip(self.blocks, tables, strict=True):
            read = np.arange(table.shape[1])
            prepared = read & self._asked_mask(block)
            diagonal = table[:, prepared, read].mean(axis=0)
            for bit, qubit in enumerate(block.qubits):
                ratios = table[:, prepared, read ^ 1 << bit].mean(axis=0) / diagonal
                changes[qubit] = np.bincount(read >> bit & 1, ratios - 1) * 2 / len(read)
        return np.diff(changes, prepend=0)

    def _asked_mask(self, block: Block) -> int:
        return sum(1 << bit for bit, qubit in enumerate(block.qubits) if qubit in self.asked)

    def _arranged(self, block: Block) -> Floats:
        if not self._inverse:
            return block.forward.swapaxes(1, 2)
        if self.asked.issuperset(block.qubits):
            return block.inverse
        states = np.arange(block.inverse.shape[1])
        return (states[:, None] == states & self._asked_mask(block)) @ block.inverse
