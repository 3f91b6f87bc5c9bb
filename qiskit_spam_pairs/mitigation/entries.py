"""Single entries of the assignment matrix or its inverse, between given strings.

The entry between a prepared string x and a reading y is prod_B M_B[context, x_B, y_B], times the
factor that ``cut_pairs`` gives for the links between the blocks B. M_B is a block's matrix or its
inverse, (2^c, 2^k, 2^k). See "Distributions" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence

import numpy as np

from ..bits import Bits, Floats, Ints, encode_many
from ..model.weak_effects import WeakEffects
from .blocks import Block, Partition, safe_to_divide_by
from .cut_pairs import CutPairs, Links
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
        self._is_asked = np.isin(range(model.size), list(asked)).astype(np.uint8)
        # The largest first, so that each table starts at a multiple of its size.
        blocks = [block for block in partition.blocks if not self.asked.isdisjoint(block.qubits)]
        self.blocks = sorted(blocks, key=lambda block: -block.forward.size)
        self._inverse = inverse
        tables = [safe_to_divide_by(self._arranged(block)) for block in self.blocks]
        self._table = np.concatenate([table.ravel() for table in tables])
        self._starts = np.cumsum([0] + [table.size for table in tables[:-1]], dtype=np.int32)
        self.cut_pairs = CutPairs(
            model, partition.cut_pairs, self._steady(tables), -1 if inverse else 1
        )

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
        scopes = [block.qubits + block.context for block in self.blocks] + self.cut_pairs.scopes
        self.used = sorted({qubit for scope in scopes for qubit in scope})
        """The qubits whose readings matter."""

    def between(
        self, prepared: Bits, measured: Bits, weak: WeakEffects | None
    ) -> Callable[[Ints, Ints], Floats]:
        """A function from rows of ``prepared`` and of ``measured`` to the entries between them."""
        by_row = encode_many(prepared, self._by_prepared) + self._starts[:, None]
        by_column = encode_many(measured, self._by_measured)
        has_links = bool(self.cut_pairs.pairs) or weak is not None
        linked = measured if self._inverse else prepared
        compared = measured if len(self.asked) == len(self._is_asked) else measured & self._is_asked

        def batch(rows: Ints, columns: Ints, links: Links | None, string_of: Ints) -> Floats:
            cells = by_row.take(rows, axis=1) + by_column.take(columns, axis=1)
            factors = self._table.take(cells)
            values = factors.prod(axis=0)
            if links is None:
                return values
            differing = prepared.take(rows, axis=0) != compared.take(columns, axis=0)
            entry, qubit = np.divmod(differing.ravel().nonzero()[0], differing.shape[1])
            place = self._block_of.take(qubit) * len(rows) + entry
            unflipped = cells.take(place) ^ self._bit_of.take(qubit)
            ratios = self._table.take(unflipped) / factors.take(place)
            return values * links.factors(string_of, entry, qubit, ratios, place, len(cells))

        def entries(rows: Ints, columns: Ints) -> Floats:
            strings, string_of = linked, columns if self._inverse else rows
            if has_links and len(strings) > _FEW_STRINGS:
                needed, string_of = np.unique(string_of, return_inverse=True)
                strings = strings.take(needed, axis=0)
            links = self.cut_pairs.at(strings, weak) if has_links and len(rows) else None
            if len(rows) <= _ENTRIES_AT_ONCE:
                return batch(rows, columns, links, string_of)
            starts = range(0, len(rows), _ENTRIES_AT_ONCE)
            cuts = (slice(start, start + _ENTRIES_AT_ONCE) for start in starts)
            return np.concatenate([batch(rows[c], columns[c], links, string_of[c]) for c in cuts])

        return entries

    def _steady(self, tables: Sequence[Floats]) -> Floats:
        """The mean relative change of a diagonal entry if a 0 or a 1 is read flipped, (n, 2)."""
        changes = np.zeros((len(self._is_asked), 2))
        for block, table in zip(self.blocks, tables, strict=True):
            read = np.arange(table.shape[1])
            prepared = read & self._asked_mask(block)
            diagonal = table[:, prepared, read].mean(axis=0)
            for bit, qubit in enumerate(block.qubits):
                ratios = table[:, prepared, read ^ 1 << bit].mean(axis=0) / diagonal
                changes[qubit] = np.bincount(read >> bit & 1, ratios - 1) * 2 / len(read)
        return changes * self._is_asked[:, None]

    def _asked_mask(self, block: Block) -> int:
        return sum(1 << bit for bit, qubit in enumerate(block.qubits) if qubit in self.asked)

    def _arranged(self, block: Block) -> Floats:
        if not self._inverse:
            return block.forward.swapaxes(1, 2)
        if self.asked.issuperset(block.qubits):
            return block.inverse
        states = np.arange(block.inverse.shape[1])
        return (states[:, None] == states & self._asked_mask(block)) @ block.inverse
