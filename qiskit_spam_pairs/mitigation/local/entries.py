"""Single entries of the assignment matrix or its inverse, between given strings.

The entry between a prepared string x and a reading y is prod_B M_B[context, x_B, y_B], times the
factor that ``extra_flips`` gives for the links between the blocks B. M_B is a block's matrix or its
inverse, (2^c, 2^k, 2^k). See "Distributions" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence

import numpy as np

from ...bits import Bits, Floats, Ints, encode_many
from .blocks import Block, Partition
from .extra_flips import ExtraFlips, Fields, contradictions, nonzero, shifts_at
from .near_pairs import NearPairs

_FEW_STRINGS = 1200  # of more, each call needs only some, and the links of all would fill memory
_ENTRIES_AT_ONCE = 1 << 13  # so that the arrays of one batch stay in the processor's cache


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
