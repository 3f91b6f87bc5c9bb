"""Single entries of the assignment matrix or its inverse, between given strings."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence

import numpy as np

from ..bits import Bits, Floats, Ints, encode
from .blocks import Block, Corrections, Partition, safe_to_divide_by


class Elements:
    """Tables, indexed [context, prepared, measured], whose product over blocks is an entry.

    Prepared strings hold only the asked qubits. The inverse is summed over the others, and where
    one of those is context, its reading stands in for it.
    """

    def __init__(self, partition: Partition, asked: Collection[int], *, inverse: bool) -> None:
        self.asked = frozenset(asked)
        self.blocks = [b for b in partition.blocks if not self.asked.isdisjoint(b.qubits)]
        self._block_of = partition.block_of
        self._inverse = inverse
        self._tables = {
            block: safe_to_divide_by(
                self._arranged(block, block.inverse if inverse else block.forward)
            )
            for block in self.blocks
        }
        self._pairs = [
            pair
            for pair in partition.cut_pairs
            if all(self._block_of[qubit] in self._tables for qubit in pair.targets)
        ]
        self._slopes = {
            qubit: [self._relative_slope(qubit, value) for value in (0, 1)]
            for qubit in {qubit for pair in self._pairs for qubit in pair.targets}
        }
        scopes = [block.qubits + block.context for block in self.blocks]
        self.used = sorted({q for scope in scopes + [p.scope for p in self._pairs] for q in scope})
        """The qubits whose readings matter."""

    def between(self, prepared: Bits, measured: Bits) -> Callable[[Ints, Ints], Floats]:
        """A function from rows of ``prepared`` and of ``measured`` to the entries between them."""
        prepared, measured = np.asfortranarray(prepared), np.asfortranarray(measured)

        def context(qubits: Sequence[int]) -> tuple[Ints, Ints]:
            unasked = sum(1 << bit for bit, qubit in enumerate(qubits) if qubit not in self.asked)
            return encode(prepared, qubits), encode(measured, qubits) & unasked

        offsets = {}
        for block in self.blocks:
            size = len(block.qubits)
            known, read = context(block.context)
            offsets[block] = (
                ((known << size | encode(prepared, block.qubits)) << size).astype(np.int32),
                (read << 2 * size | encode(measured, block.qubits)).astype(np.int32),
            )
        spectators = {pair: context(pair.spectators) for pair in self._pairs if pair.spectators}

        def entries(rows: Ints, columns: Ints) -> Floats:
            values = np.ones(len(rows))
            cells = {}
            for block, (by_row, by_column) in offsets.items():
                cell = by_row.take(rows) + by_column.take(columns)
                values *= self._tables[block].take(cell)
                if self._pairs:
                    cells[block] = cell
            corrections = Corrections()
            for pair in self._pairs:
                first, second = (
                    [slope.take(cells[self._block_of[qubit]]) for slope in self._slopes[qubit]]
                    for qubit in pair.targets
                )
                table = pair.table.reshape(-1, 4).T * (-1 if self._inverse else 1)
                if pair in spectators:
                    by_row, by_column = spectators[pair]
                    table = table.take(by_row.take(rows) + by_column.take(columns), axis=1)
                corrections.add(
                    (table[0] * first[0] + table[1] * first[1]) * second[0]
                    + (table[2] * first[0] + table[3] * first[1]) * second[1]
                )
            return values * corrections.factor

        return entries

    def moves(self) -> list[tuple[Sequence[int], Floats]]:
        """Per block: its qubits and, for each set of them, how much flipping it can matter.

        That is the largest such entry, relative to the diagonal entry for the same reading.
        """
        moves: list[tuple[Sequence[int], Floats]] = []
        for block, table in self._tables.items():
            states = np.arange(table.shape[1])
            mask = self._asked_mask(block)
            sizes = np.abs(table[:, (states & mask) ^ states[:, None], states])
            moves.append((block.qubits, (sizes / sizes[:, :1]).max(axis=(0, 2))))
        return moves

    def joint_moves(self) -> list[tuple[Sequence[int], float]]:
        """The same for the pairs that straddle two blocks."""
        return [
            ([qubit for qubit in pair.targets if qubit in self.asked], np.abs(pair.table).max())
            for pair in self._pairs
        ]

    def _asked_mask(self, block: Block) -> int:
        return sum(1 << bit for bit, qubit in enumerate(block.qubits) if qubit in self.asked)

    def _arranged(self, block: Block, matrices: Floats) -> Floats:
        if not self._inverse:
            return np.ascontiguousarray(matrices.swapaxes(1, 2))
        if self.asked.issuperset(block.qubits):
            return matrices
        states = np.arange(matrices.shape[1])
        return (states[:, None] == states & self._asked_mask(block)) @ matrices

    def _relative_slope(self, qubit: int, value: int) -> Floats:
        block = self._block_of[qubit]
        slope = block.slope([qubit]) * (block.bit(qubit) == value)
        if self._inverse:
            slope = block.inverse @ slope @ block.inverse
        return self._arranged(block, slope) / self._tables[block]
