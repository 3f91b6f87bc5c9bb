"""Single entries of the assignment matrix or its inverse, between given strings.

The entry between a prepared string x and a reading y is a product of one table entry per block,
times the effect of the links between blocks. See "Distributions" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence

import numpy as np

from ..bits import Bits, Floats, Ints, encode_many
from ..model.weak_effects import WeakEffects
from .blocks import Block, Partition, safe_to_divide_by
from .cut_pairs import CutPairs

_ENTRIES_AT_ONCE = 1 << 13  # so that the arrays of one batch stay in the processor's cache


class Elements:
    """Tables, indexed [context, prepared, measured], whose product over blocks is an entry.

    Prepared strings hold only the asked qubits. The inverse is summed over the others, and where
    one of those is context, its reading stands in for it.
    """

    def __init__(self, partition: Partition, asked: Collection[int], *, inverse: bool) -> None:
        model = partition.model
        self.asked = frozenset(asked)
        self.blocks = [b for b in partition.blocks if not self.asked.isdisjoint(b.qubits)]
        self._inverse = inverse
        self._tables = [safe_to_divide_by(self._arranged(block)) for block in self.blocks]
        self._table = np.concatenate([table.ravel() for table in self._tables])
        self._starts = np.cumsum([0] + [table.size for table in self._tables[:-1]], dtype=np.int32)
        self.cut_pairs = CutPairs(model, partition.cut_pairs, self.asked, inverse=inverse)

        # A cell of a block's table is a sum of powers of two, some from x and some from y.
        self._by_prepared, self._by_measured = np.zeros(
            (2, len(self.blocks), model.size), np.float32
        )
        self._block_of, self._bit_of = np.zeros((2, model.size), dtype=np.int32)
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
        by_row = encode_many(prepared, self._by_prepared)
        by_column = encode_many(measured, self._by_measured)
        links = self.cut_pairs.at(measured if self._inverse else prepared, weak)
        is_asked = np.zeros(prepared.shape[1], dtype=np.uint8)
        is_asked[list(self.asked)] = 1
        compared = measured if len(self.asked) == len(is_asked) else measured & is_asked
        starts = self._starts[:, None]

        def batch(rows: Ints, columns: Ints) -> Floats:
            cells = by_row.take(rows, axis=1) + by_column.take(columns, axis=1)
            factors = self._table.take(cells + starts)
            values = factors.prod(axis=0)
            if links is None:
                return values
            differing = prepared.take(rows, axis=0) != compared.take(columns, axis=0)
            entry, qubit = np.divmod(np.flatnonzero(differing), differing.shape[1])
            block = self._block_of.take(qubit)
            place = block * len(rows) + entry
            unflipped = (cells.take(place) ^ self._bit_of.take(qubit)) + self._starts.take(block)
            ratios = self._table.take(unflipped) / factors.take(place)
            return values * links.factors(columns if self._inverse else rows, entry, qubit, ratios)

        def entries(rows: Ints, columns: Ints) -> Floats:
            if len(rows) <= _ENTRIES_AT_ONCE:
                return batch(rows, columns)
            cuts = [
                slice(at, at + _ENTRIES_AT_ONCE) for at in range(0, len(rows), _ENTRIES_AT_ONCE)
            ]
            return np.concatenate([batch(rows[cut], columns[cut]) for cut in cuts])

        return entries

    def moves(self) -> list[tuple[Sequence[int], Floats]]:
        """Per block: its qubits and, for each set of them, how much flipping it can matter.

        That is the largest such entry, relative to the diagonal entry for the same reading.
        """
        moves: list[tuple[Sequence[int], Floats]] = []
        for block, table in zip(self.blocks, self._tables, strict=True):
            states = np.arange(table.shape[1])
            mask = self._asked_mask(block)
            sizes = np.abs(table[:, (states & mask) ^ states[:, None], states])
            moves.append((block.qubits, (sizes / sizes[:, :1]).max(axis=(0, 2))))
        return moves

    def joint_moves(self) -> list[tuple[Sequence[int], float]]:
        """The same for the pairs that straddle two blocks."""
        return [(pair.targets, np.abs(pair.table).max()) for pair in self.cut_pairs.pairs]

    def _asked_mask(self, block: Block) -> int:
        return sum(1 << bit for bit, qubit in enumerate(block.qubits) if qubit in self.asked)

    def _arranged(self, block: Block) -> Floats:
        if not self._inverse:
            return block.forward.swapaxes(1, 2)
        if self.asked.issuperset(block.qubits):
            return block.inverse
        states = np.arange(block.inverse.shape[1])
        return (states[:, None] == states & self._asked_mask(block)) @ block.inverse
