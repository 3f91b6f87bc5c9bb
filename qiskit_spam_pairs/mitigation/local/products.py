"""The corrected value of a product of operators in each shot, looked up block by block.

A product O = prod_B O_B over blocks gives the reading y the value

    g(y) = prod_B [g_B(y) + sum_j m_j(y) (X_j - 1) g_B(y)],      g_B = T_B^-T O_B,

times the factor from ``extra_flips``. Each g_B is a table over the block's k qubits and its context
of c, (2^(k + c),). A bit j of the context is taken as read, and m_j is the share of its own block's
value that comes from its having been misread. Under a projector, it is the projector's bit.
See "Blocks" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from ...bits import Bits, Floats, Ints, encode
from ...model.readout_model import ReadoutModel
from ...model.uncertainty import Gradients, GradientSums
from ..observables import PROJECTOR_ON_ZERO
from .blocks import Block, Partition
from .extra_flips import ExtraFlips, Fields, contradictions, nonzero, shifts_at

_ROUNDING = 1e-10  # a table that changes by a smaller share with a bit does not depend on it


class Chunk:
    """A chunk of r readings.

    Attributes:
        bits: (n, r).
        weights: Each one's share of all shots and, if slopes are uncertain, that times its number
            of ones, (w, r).
        shifts: The weak shifts d of ``extra_flips``, (n, r), or 0.
    """

    def __init__(
        self, model: ReadoutModel, bits: Bits, weights: Floats, outside: Floats | None
    ) -> None:
        self.bits = bits = np.ascontiguousarray(bits)  # or each `take` would copy them all
        self.weights = weights[: 1 + model.uncertainty.has_slopes]
        self.shifts = shifts_at(model.weak, bits, np.arange(model.size), outside, inverse=True)
        self._cells: dict[Block, Ints] = {}

    def cells(self, block: Block) -> Ints:
        if block not in self._cells:
            self._cells[block] = block.cells_of(self.bits)
        return self._cells[block]


class Table:
    """g_B for one observable of one block.

    Attributes:
        operators: Those on the block's qubits, or zeros if the observable is a sum.
        bits: The bits of a cell that hold the block's own qubits, as far as g_B depends on them.
        qubits: Those qubits.
        context: For each qubit of the context that g_B depends on, its bit.
    """

    def __init__(
        self, model: ReadoutModel, block: Block, operators: Bits, diagonal: Floats
    ) -> None:
        self._model, self.block, self.operators, self.diagonal = model, block, operators, diagonal
        self.values = values = (diagonal @ block.inverse).ravel()
        scope, size = block.qubits + block.context, len(block.qubits)
        flipped = values[np.arange(len(values)) ^ (1 << np.arange(len(scope))[:, None])]
        matters = np.abs(flipped - values).max(axis=1) > _ROUNDING * np.abs(values).max()
        self.bits = matters[:size].nonzero()[0]
        self.qubits = [scope[bit] for bit in self.bits.tolist()]
        self.context = {scope[bit]: bit for bit in range(size, len(scope)) if matters[bit]}

    def misread_part(self, qubit: int) -> Floats:
        """The part of the values that comes from states in which a qubit is not as it was read."""
        bit = np.arange(len(self.diagonal)) >> self.block.qubits.index(qubit) & 1
        return (self.diagonal @ (self.block.inverse * (bit[:, None] != bit))).ravel()

    def add_gradients(self, owners: Ints | int, by_value: Floats, gradients: GradientSums) -> None:
        """``by_value`` is the derivative of each of m means by each value, (cells, m).

        Its imaginary part is weighted by each reading's number of ones. By the model's entry k, g
        moves by -g^T (dT/dk) T^-1.
        """
        inverse, count, plain = self.block.inverse, by_value.shape[1], by_value.real.copy()
        prepared = inverse @ plain.reshape(len(inverse), -1, count)
        entries, derivatives = self._derivatives
        gradients.add(owners, entries[:, None], derivatives @ prepared.reshape(-1, count))
        if self._weak_derivatives is not None:
            entries, derivatives = self._weak_derivatives
            both = np.concatenate([plain, by_value.imag])[: derivatives.shape[1]]
            gradients.add(owners, entries[:, None], derivatives @ both)

    @cached_property
    def _derivatives(self) -> tuple[Ints, Gradients]:
        return self.block.derivatives(self.values, self.qubits)

    @cached_property
    def _weak_derivatives(self) -> tuple[Ints, Floats] | None:
        known = self._model.uncertainty
        if not known.has_slopes and known.pair_variances is None:
            return None
        places, cells = self.block.places[self.bits], np.arange(len(self.values))
        entries, derivatives = known.weak_derivatives(places, self.bits, self.values, cells)
        return (entries, derivatives.reshape(len(entries), -1)) if len(entries) else None


class Product:
    """The formula at the top of this module, for m tables.

    Their values stand in one array. With the largest first, each table starts at a multiple of its
    size, so a place in that array is the table's start plus its cell, and XOR flips a bit of it.
    """

    def __init__(
        self,
        partition: Partition,
        tables: Sequence[Table],
        table_of: Callable[[Block, bytes], Table],
    ) -> None:
        """``table_of`` gives a block's table for some operators."""
        self.tables = tables = sorted(tables, key=lambda table: -len(table.values))
        self._model, self._blocks = partition.model, [table.block for table in tables]
        self._values = nonzero(np.concatenate([table.values for table in tables]))
        self.starts = np.cumsum([0] + [len(table.values) for table in tables])
        operators = np.zeros(self._model.size, np.uint8)
        for table in tables:
            operators[list(table.block.qubits)] = table.operators
        projects, on_one = operators >= PROJECTOR_ON_ZERO, operators > PROJECTOR_ON_ZERO
        flags = np.array([projects, on_one], np.uint8)

        # For each block, (m, 1): the bits of its cells that are under a projector, the values
        # that the projectors want there, and the bits that hold its context.
        masks = np.array([encode(flags, b.qubits + b.context) for b in self._blocks])
        self._projected, self._pattern = masks.T[:, :, None]
        context = ~np.array([[(1 << len(block.qubits)) - 1] for block in self._blocks])
        self._kept_as_read = ~(self._projected & context)
        self._start_and_pattern = self.starts[:-1, None] + (self._pattern & context)

        self._qubits = np.array([q for table in tables for q in table.qubits], np.intp)
        self._block_of = np.repeat(range(len(tables)), [len(table.qubits) for table in tables])
        self._bit_of = 1 << np.concatenate([table.bits for table in tables])
        self._projectors = np.flatnonzero(projects[self._qubits])
        self._wanted = on_one[self._qubits[self._projectors], None]
        self._extra = ExtraFlips(partition, self._qubits, inverse=True)

        # For each bit j of a context: its table's row, its mask, its own block, and m_j there.
        self._context: list[tuple[int, int, Block, Floats]] = []
        for row, table in enumerate(tables):
            for qubit, bit in table.context.items():
                if not projects[qubit]:
                    block = partition.block_of[qubit]
                    home = table_of(block, operators[list(block.qubits)].tobytes())
                    projected, pattern = encode(flags, block.qubits)
                    agreeing = _with_bits(np.arange(len(home.values)), projected, pattern)
                    shares = home.misread_part(qubit)[agreeing] / nonzero(home.values[agreeing])
                    self._context.append((row, 1 << bit, block, shares))

    def values(self, shots: Chunk) -> Floats:
        """g, (r,)."""
        return self._evaluate(shots)[0]

    def with_derivatives(
        self, shots: Chunk, owner: int, coefficient: float, gradients: GradientSums
    ) -> tuple[Floats, Floats]:
        """g, (r,), and the derivatives of the term's mean by the tables' values, as in ``Table``.

        Those by the links between blocks are added to ``gradients``.
        """
        corrected, smooth, cells, factors, fields = self._evaluate(shots)
        weights = coefficient * shots.weights * smooth
        if fields is not None:
            self._add_link_gradient(fields, weights[0], owner, gradients)
        sums = [np.bincount(cells.ravel(), (w / factors).ravel(), self.starts[-1]) for w in weights]
        return corrected, sums[0] + 1j * sums[-1]

    def _evaluate(self, shots: Chunk) -> tuple[Floats, Floats, Ints, Floats, Fields | None]:
        """g; g without the set D's part; each table's places and values, (m, r); the fields."""
        cells = np.array([shots.cells(block) for block in self._blocks])
        cells = cells & self._kept_as_read | self._start_and_pattern
        values = as_read = self._values.take(cells)
        if self._context:
            values = as_read.copy()
            for row, bit, block, shares in self._context:
                change = self._values.take(cells[row] ^ bit) - as_read[row]
                values[row] += shares.take(shots.cells(block)) * change
            values = nonzero(values)
        product = values.prod(axis=0)
        if self._extra.is_idle:
            return product, product, cells, values, None
        agreeing = _with_bits(cells, self._projected, self._pattern)
        flipped = self._values.take(agreeing[self._block_of] ^ self._bit_of[:, None])
        changes = flipped / self._values.take(agreeing)[self._block_of] - 1
        shifts = shots.shifts[self._qubits] if isinstance(shots.shifts, np.ndarray) else 0.0
        fields = self._extra.at(shots.bits, changes, shifts)
        corrected = product * self._factors(shots.bits, cells, values, fields)
        return corrected, product * fields.scales, cells, values, fields

    def _factors(self, bits: Bits, cells: Ints, values: Floats, fields: Fields) -> Floats:
        """The factor from the extra flips. It leaves r + h in place of r in ``fields``."""
        if not len(self._projectors):
            return fields.scales
        shot, which = contradictions((bits[self._qubits[self._projectors]] != self._wanted).T)
        qubit, shots = self._projectors[which], np.arange(bits.shape[1])
        slot = self._block_of[qubit] * len(shots) + shot
        ratios = self._values.take(cells.take(slot) ^ self._bit_of[qubit]) / values.take(slot)
        factors = self._extra.factors(fields, shots, shot, qubit, slot, ratios)
        fields.changes[qubit, shot] = ratios - 1
        return factors

    def _add_link_gradient(
        self, fields: Fields, weighted: Floats, owner: int, gradients: GradientSums
    ) -> None:
        """By a link's w_ij, the derivative is -sum over shots of weight g r_i r_j."""
        extra, changes, known = self._extra, fields.changes, self._model.uncertainty
        if extra.pairs:
            first, second = changes.take(extra.ends, axis=0)
            by_reading = np.bincount(
                fields.cells[:-1].ravel(), (first * second * -weighted).ravel(), 4 * len(extra.maps)
            )
            by_cell = (by_reading.reshape(-1, 1, 4) @ extra.maps).ravel()
            cells, entries, scales = self._pair_links
            gradients.add(owner, entries, by_cell[cells] * scales)
        if known.pair_variances is not None:
            places, apart = (
                self._model.places[self._qubits],
                self._block_of[:, None] != self._block_of,
            )
            entries = known.entries.weak_pairs[places[:, None], places]
            gradients.add(owner, entries, (changes * -weighted) @ changes.T * apart)

    @cached_property
    def _pair_links(self) -> tuple[Ints, Ints, Floats]:
        """For each term of a cut pair and each cell that it applies in: cell, entry and scale."""
        links, start = [], 0
        for pair in self._extra.pairs:
            terms, cells = pair.matches
            links.append((start + cells, pair.parameters[terms], pair.scales[terms]))
            start += len(pair.table)
        cells, entries, scales = map(np.concatenate, zip(*links, strict=True))
        return cells, entries, scales


def _with_bits(cells: Ints, mask: Ints, pattern: Ints) -> Ints:
    """The cells, with the bits of the mask set as in the pattern."""
    return cells & ~mask | pattern
