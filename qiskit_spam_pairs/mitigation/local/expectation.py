"""Means on wide registers: a corrected value for each shot, looked up block by block.

A product O = prod_B O_B over blocks gives the reading y the value

    g(y) = prod_B [g_B(y) + sum_j m_j(y) (X_j - 1) g_B(y)],      g_B = T_B^-T O_B,

times the factor from ``extra_flips``. Each g_B is a table over the block's k qubits and its context
of c, (2^(k + c),). A bit j of the context is taken as read, and m_j is the share of its own block's
value that comes from its having been misread. Under a projector, it is the projector's bit. Each
product is evaluated alone, so a sum is the sum of its terms. See "Blocks" in docs/method.md.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache, cached_property, lru_cache, partial

import numpy as np

from ...bits import Bits, Floats, Ints, encode
from ...model.weak_gradient import add_weak_gradient
from ..request.observables import PROJECTOR_ON_ZERO, ProductSum, product_diagonal
from .blocks import Block, Partition
from .extra_flips import ExtraFlips, Fields, contradictions, nonzero, shifts_at

_CHUNK = 1 << 13  # shots at once, so that a term's arrays stay in the processor's cache
_CACHED_TERMS = 512  # a sweep asks for the same terms again; each takes up to 100 kB
_ROUNDING = 1e-10  # a table that changes less with a bit does not depend on it


class _Table:
    """g_B for one observable of one block."""

    def __init__(self, block: Block, diagonal: Floats) -> None:
        self.block, self.diagonal = block, diagonal
        self.values = (diagonal @ block.inverse).ravel()

    @cached_property
    def qubits(self) -> list[int]:
        """The block's qubits whose readings matter."""
        masks = 1 << np.arange(len(self.block.qubits))[:, None]
        changes = self.values[np.arange(len(self.values)) ^ masks] - self.values
        return np.array(self.block.qubits)[np.abs(changes).max(axis=1) > _ROUNDING].tolist()

    @cached_property
    def by_factor(self) -> Floats:
        return self.block.derivatives(self.values)

    def misread_part(self, qubit: int) -> Floats:
        """The part of the values that comes from states in which a qubit is not as it was read."""
        bit = np.arange(len(self.diagonal)) >> self.block.qubits.index(qubit) & 1
        return (self.diagonal @ (self.block.inverse * (bit[:, None] != bit))).ravel()


class _Term:
    """A product of m tables, in one array. A cell is a place in that array."""

    def __init__(self, local: LocalExpectation, tables: Sequence[_Table], operators: Bits) -> None:
        self.tables = sorted(tables, key=lambda table: -len(table.values))
        self._blocks = blocks = [table.block for table in self.tables]
        self._values = nonzero(np.concatenate([table.values for table in self.tables]))
        # With the largest first, each table starts at a multiple of its size.
        self.starts = np.cumsum([0] + [len(table.values) for table in self.tables])
        projects, on_one = operators >= PROJECTOR_ON_ZERO, operators > PROJECTOR_ON_ZERO
        projected, pattern, own = np.array(
            [
                [*encode(np.array([projects, on_one]), b.qubits + b.context), 1 << len(b.qubits)]
                for b in blocks
            ]
        ).T[:, :, None]
        self._projected, self._pattern = projected, pattern
        self._as_read, self._fixed = ~(projected & -own), pattern & -own | self.starts[:-1, None]

        self.qubits = np.array([q for table in self.tables for q in table.qubits], np.intp)
        self._block_of = np.repeat(range(len(blocks)), [len(t.qubits) for t in self.tables])
        self._bit_of = np.array(
            [1 << t.block.qubits.index(q) for t in self.tables for q in t.qubits], np.intp
        )
        self._projectors = np.flatnonzero(projects[self.qubits])
        self._wanted = on_one[self.qubits[self._projectors], None]
        self._model, self._extra = (
            local.partition.model,
            ExtraFlips(local.partition, self.qubits, inverse=True),
        )
        self._add_by_cut_pair = self._model.chain_rule(self._extra.pairs)

        self._context: list[tuple[int, int, Block, Floats]] = []
        for row, block in enumerate(blocks):
            for bit, qubit in enumerate(block.context, start=len(block.qubits)):
                if not projects[qubit]:
                    home = local.partition.block_of[qubit]
                    table = local.table(home, operators[list(home.qubits)].tobytes())
                    mask, bits = encode(np.array([projects, on_one]), home.qubits)
                    agreeing = np.arange(len(table.values)) & ~mask | bits
                    shares = table.misread_part(qubit)[agreeing] / nonzero(table.values[agreeing])
                    self._context.append((row, 1 << bit, home, shares))

    def evaluate(
        self,
        bits: Bits,
        codes: Callable[[Block], Ints],
        shifts: Floats | float,
        weights: Floats,
        gradient: Floats,
    ) -> tuple[Floats, Floats]:
        """g for R shots, (R,), and the derivative of ``weights`` @ g by each cell, (2, cells).

        ``bits`` and ``shifts`` are (n, R), and ``weights`` is (2, R). The derivatives by the links
        between blocks are added to ``gradient``.
        """
        cells = np.array([codes(block) for block in self._blocks]) & self._as_read | self._fixed
        as_read = self._values.take(cells)
        values = as_read.copy()
        for row, bit, home, shares in self._context:
            change = self._values.take(cells[row] ^ bit) - as_read[row]
            values[row] += shares.take(codes(home)) * change
        values = nonzero(values) if self._context else values
        corrected = smooth = values.prod(axis=0)
        if not self._extra.is_idle:
            agreeing = cells & ~self._projected | self._pattern
            flipped = self._values.take(agreeing[self._block_of] ^ self._bit_of[:, None])
            changes = flipped / self._values.take(agreeing)[self._block_of] - 1
            shifts = shifts[self.qubits] if isinstance(shifts, np.ndarray) else shifts
            fields = self._extra.at(bits, changes, shifts)
            smooth = smooth * fields.scales
            corrected = corrected * self._factors(bits, cells, values, fields)
            self._add_link_gradient(fields, smooth * weights[0], gradient)
        by_value = smooth / values
        sums = [
            np.bincount(cells.ravel(), (by_value * w).ravel(), self.starts[-1]) for w in weights
        ]
        return corrected, np.array(sums)

    def _factors(self, bits: Bits, cells: Ints, values: Floats, fields: Fields) -> Floats:
        """The factor from the extra flips. It leaves r + h in place of r in ``fields``."""
        if not len(self._projectors):
            return fields.scales
        shot, which = contradictions((bits[self.qubits[self._projectors]] != self._wanted).T)
        qubit, shots = self._projectors[which], np.arange(bits.shape[1])
        slot = self._block_of[qubit] * len(shots) + shot
        ratios = self._values.take(cells.take(slot) ^ self._bit_of[qubit]) / values.take(slot)
        factors = self._extra.factors(fields, shots, shot, qubit, slot, ratios)
        fields.changes[qubit, shot] = ratios - 1
        return factors

    def _add_link_gradient(self, fields: Fields, weighted: Floats, gradient: Floats) -> None:
        """By a link's w_ij, the derivative is -sum over shots of weight g r_i r_j."""
        extra, changes = self._extra, fields.changes
        first, second = changes.take(extra.ends, axis=0)
        by_reading = np.bincount(
            fields.cells[:-1].ravel(), (first * second * -weighted).ravel(), 4 * len(extra.maps)
        )
        self._add_by_cut_pair((by_reading.reshape(-1, 1, 4) @ extra.maps).ravel(), gradient)
        weak_pairs = self._model.uncertainty.parts_of(gradient).weak_pairs
        if weak_pairs.size:
            places, apart = (
                self._model.places[self.qubits],
                self._block_of[:, None] != self._block_of,
            )
            weak_pairs[places[:, None], places] -= (changes * weighted) @ changes.T * apart


class LocalExpectation:
    """A partition, with the tables and terms last used with it."""

    def __init__(self, partition: Partition) -> None:
        self.partition = partition
        self.table = lru_cache(_CACHED_TERMS)(self._table)
        self._term = lru_cache(_CACHED_TERMS)(self._product)

    def evaluate(
        self, observable: ProductSum, bits: Bits, weights: Floats, outside: Floats | None
    ) -> tuple[Floats, Floats]:
        """The corrected value of each of R readings, (R,), and the gradient of their mean.

        Args:
            bits: The readings, (n, R).
            weights: As ``Readings.weights`` gives them, (2, R).
            outside: As in ``Task``.
        """
        model, terms = self.partition.model, self._terms(observable)
        values, gradient = np.zeros(bits.shape[1]), model.uncertainty.zero_gradient()
        by_value: dict[_Table, Floats] = defaultdict(partial(np.zeros, ()))
        for start in range(0, len(values), _CHUNK):
            shots = slice(start, start + _CHUNK)
            part = bits[:, shots]
            codes = cache(lambda block, part=part: block.cells_of(part))
            added = None if outside is None else outside[..., shots]
            shifts = shifts_at(model.weak, part, np.arange(model.size), added, inverse=True)
            for coefficient, term in terms:
                weighted = coefficient * weights[:, shots]
                corrected, sums = term.evaluate(part, codes, shifts, weighted, gradient)
                values[shots] += coefficient * corrected
                for table, first, last in zip(
                    term.tables, term.starts, term.starts[1:], strict=False
                ):
                    by_value[table] = by_value[table] + sums[:, first:last]
        for table, sums in by_value.items():
            block = table.block
            block.add_gradient(table.by_factor, sums[0], gradient)
            add_weak_gradient(model.uncertainty, block.places, table.values, sums, gradient)
        return values, gradient

    def _terms(self, observable: ProductSum) -> list[tuple[float, _Term]]:
        """Terms within one block share a table, unless weak slopes act on each in its own way."""
        weak, terms = self.partition.model.weak, []
        may_share = len(observable.coefficients) > 1 and not (weak and weak.has_shifts)
        shared: dict[Block, Floats | float] = defaultdict(float)
        for row, value in zip(observable.operators, observable.coefficients.tolist(), strict=True):
            if may_share and len(blocks := self._blocks_of(row)) == 1:
                shared[blocks[0]] += value * product_diagonal(row[list(blocks[0].qubits)])
            else:
                terms.append((value, self._term(row.tobytes())))
        nothing = np.zeros(self.partition.model.size, np.uint8)
        tables = [_Table(block, np.asarray(diagonal)) for block, diagonal in shared.items()]
        return terms + [(1.0, _Term(self, [table], nothing)) for table in tables]

    def _blocks_of(self, operators: Bits) -> list[Block]:
        return list(
            dict.fromkeys(self.partition.block_of[q] for q in operators.nonzero()[0].tolist())
        )

    def _table(self, block: Block, operators: bytes) -> _Table:
        return _Table(block, product_diagonal(np.frombuffer(operators, np.uint8)))

    def _product(self, operators: bytes) -> _Term:
        row = np.frombuffer(operators, np.uint8)
        tables = [self.table(b, row[list(b.qubits)].tobytes()) for b in self._blocks_of(row)]
        return _Term(self, tables, row)
