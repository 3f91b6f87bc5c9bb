"""Means on wide registers: a corrected value for each shot, looked up block by block.

A product O = prod_B O_B over blocks gives the reading y the value

    g(y) = prod_B [g_B(y) + sum_j m_j(y) (X_j - 1) g_B(y)],      g_B = T_B^-T O_B,

times the factor from ``extra_flips``. Each g_B is a table over the block's k qubits and its context
of c, (2^(k + c),). A bit j of the context is taken as read, and m_j is the share of its own block's
value that comes from its having been misread. Under a projector, it is the projector's bit.

Where no named link joins the two tables of a product, each half has the value that it has alone.
Many products then share a few halves, and their sums over shots are products of matrices. A term's
value never depends on which others are evaluated with it. See "Blocks" in docs/method.md.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cache, cached_property, lru_cache
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import daxpy

from ...bits import Bits, Floats, Ints, encode
from ...model.readout_model import ReadoutModel
from ...model.uncertainty import Gradients, GradientSums
from ..request.observables import PROJECTOR_ON_ZERO, Sums, product_diagonal
from .blocks import Block, Partition
from .extra_flips import ExtraFlips, Fields, contradictions, nonzero, shifts_at

_CHUNK = 1 << 13  # shots at once, so that a term's arrays stay in the processor's cache
_MOST_HALF_VALUES = 1 << 22  # 32 MB; with more halves than fit, the chunks get shorter
_CACHED_TERMS = 512  # a sweep asks for the same terms again; each takes up to 100 kB
_CACHED_PLANS = 32  # and for the same observables, in each of a Hamiltonian's bases
_ROUNDING = 1e-10  # a table that changes by a smaller share with a bit does not depend on it
_MOST_JOINT_CELLS = 1 << 12  # of two blocks together; their histogram then takes 64 kB
_MATRIX_GAIN = 16  # an inner product is about so many times quicker as part of a matrix product


class LocalMeans(NamedTuple):
    """Of V observables on R readings.

    Attributes:
        spreads: The variance of the corrected value between shots, (V,).
        values: The corrected value of each reading, (V, R), if they were asked for.
    """

    means: Floats
    spreads: Floats
    values: Floats | None
    gradients: Gradients


class _Shots:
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
        self.bits, self.weights = bits, weights[: 1 + model.uncertainty.has_slopes]
        self.shifts = shifts_at(model.weak, bits, np.arange(model.size), outside, inverse=True)
        self._cells: dict[Block, Ints] = {}

    def cells(self, block: Block) -> Ints:
        if block not in self._cells:
            self._cells[block] = block.cells_of(self.bits)
        return self._cells[block]


class _Histograms:
    """The weights of ``_Shots``, summed by the cells of single blocks and of pairs of blocks.

    A mean's derivative by a table's value is the weight of that cell times the term's other factor.
    Here the factor is a table as read, which is close enough for an error bar. The two weights are
    the parts of one complex number, so that a single pass over the shots sums both.
    """

    def __init__(self, alone: Iterable[Block], products: Iterable[tuple[_Table, _Table]]) -> None:
        self._sums: dict[tuple[Block, Block | _Table | None], Floats] = {}
        for first, second in products:
            if first.block.size * second.block.size > _MOST_JOINT_CELLS:
                self._sums[first.block, second] = np.zeros(first.block.size, complex)
                self._sums[second.block, first] = np.zeros(second.block.size, complex)
            elif (second.block, first.block) not in self._sums:
                shape = first.block.size, second.block.size
                self._sums[first.block, second.block] = np.zeros(shape, complex)
        self._holders = {key[0]: key for key in self._sums if isinstance(key[1], Block)}
        for block in set(alone).difference(self._holders):
            self._sums[block, None] = np.zeros(block.size, complex)

    def add(self, shots: _Shots) -> None:
        weights = shots.weights[0] + 1j * shots.weights[-1]
        for (block, other), sums in self._sums.items():
            cells, own = shots.cells(block), weights
            if isinstance(other, Block):
                cells = cells * other.size + shots.cells(other)
            elif other is not None:
                own = weights * other.values.take(shots.cells(other.block))
            np.add.at(sums.ravel(), cells, own)

    def of(self, block: Block, factor: _Table | None = None) -> Floats:
        """The sums in each of a block's cells, times another block's table, (cells,)."""
        if (sums := self._sums.get((block, factor))) is None:
            if factor is None:
                sums = self._sums[self._holders[block]].sum(axis=1)
            elif (block, factor.block) in self._sums:
                sums = self._sums[block, factor.block] @ factor.values
            else:
                sums = factor.values @ self._sums[factor.block, block]
            self._sums[block, factor] = sums
        return sums


class _Table:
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


class _Product:
    """The formula at the top of this module, for m tables.

    Their values stand in one array. With the largest first, each table starts at a multiple of its
    size, so a place in that array is the table's start plus its cell, and XOR flips a bit of it.
    """

    def __init__(self, local: LocalExpectation, tables: Sequence[_Table]) -> None:
        self.tables = tables = sorted(tables, key=lambda table: -len(table.values))
        self._model, self._blocks = local.partition.model, [table.block for table in tables]
        self._values = nonzero(np.concatenate([table.values for table in tables]))
        self.starts = np.cumsum([0] + [len(table.values) for table in tables])
        operators = np.zeros(self._model.size, np.uint8)
        for table in tables:
            operators[list(table.block.qubits)] = table.operators
        projects, on_one = operators >= PROJECTOR_ON_ZERO, operators > PROJECTOR_ON_ZERO
        flags = np.array([projects, on_one])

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
        self._extra = ExtraFlips(local.partition, self._qubits, inverse=True)

        # For each bit j of a context: its table's row, its mask, its own block, and m_j there.
        self._context: list[tuple[int, int, Block, Floats]] = []
        for row, table in enumerate(tables):
            for qubit, bit in table.context.items():
                if not projects[qubit]:
                    block = local.partition.block_of[qubit]
                    home = local.table(block, operators[list(block.qubits)].tobytes())
                    projected, pattern = encode(flags, block.qubits)
                    agreeing = _with_bits(np.arange(len(home.values)), projected, pattern)
                    shares = home.misread_part(qubit)[agreeing] / nonzero(home.values[agreeing])
                    self._context.append((row, 1 << bit, block, shares))

    def values(self, shots: _Shots) -> Floats:
        """g, (r,)."""
        return self._evaluate(shots)[0]

    def with_derivatives(
        self, shots: _Shots, owner: int, coefficient: float, gradients: GradientSums
    ) -> tuple[Floats, Floats]:
        """g, (r,), and the derivatives of the term's mean by the tables' values, as in ``_Table``.

        Those by the links between blocks are added to ``gradients``.
        """
        corrected, smooth, cells, factors, fields = self._evaluate(shots)
        weights = coefficient * shots.weights * smooth
        if fields is not None:
            self._add_link_gradient(fields, weights[0], owner, gradients)
        sums = [np.bincount(cells.ravel(), (w / factors).ravel(), self.starts[-1]) for w in weights]
        return corrected, sums[0] + 1j * sums[-1]

    def _evaluate(self, shots: _Shots) -> tuple[Floats, Floats, Ints, Floats, Fields | None]:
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


class _Pairs:
    """T terms c g_A g_B of two tables that no named link joins, with U distinct halves.

    A weak pair w_ij between the halves adds (e^(-4 w_ij) - 1) / 4 (X_i - 1) g_A (X_j - 1) g_B. That
    is too small to change the scatter, so every shot gets its mean.

    Attributes:
        owners, coefficients: Each term's observable and its c, (T,).
        ends: The places of its halves in ``halves``, (2, T).
        meetings: Two halves for each way in which ``_Histograms`` must sum the weights.
    """

    def __init__(self, partition: Partition, terms: Sequence[tuple[int, float, _Table, _Table]]):
        owners, coefficients, *sides = zip(*terms, strict=True)
        self.owners, self.coefficients = np.array(owners), np.array(coefficients)
        self.halves: list[_Table] = list(dict.fromkeys(sides[0] + sides[1]))
        place = {table: index for index, table in enumerate(self.halves)}
        self.ends = np.array([[place[table] for table in side] for side in sides])
        # For each half, where it stands in `ends.ravel()`.
        own = self.ends.ravel()
        self._uses = np.split(np.argsort(own, kind="stable"), np.bincount(own).cumsum()[:-1])
        self.meetings = list(
            {
                (a.block, b.block)
                if a.block.size * b.block.size <= _MOST_JOINT_CELLS
                else (a, b): (a, b)
                for a, b in zip(*sides, strict=True)
            }.values()
        )

        model, known = partition.model, partition.model.uncertainty
        self._is_weak = known.pair_variances is not None or partition.weak_between_blocks.any()
        if self._is_weak:
            # A link is a term, and a qubit of each of its halves, counted through all halves.
            sizes = np.array([len(table.qubits) for table in self.halves])
            first_size, second_size = sizes[self.ends]
            counts = first_size * second_size
            self._term_of = term = np.arange(len(counts)).repeat(counts)
            within = np.arange(len(term)) - (counts.cumsum() - counts)[term]
            starts = (sizes.cumsum() - sizes)[self.ends[:, term]]
            self._links = starts + np.divmod(within, second_size[term])
            qubits = np.array([q for table in self.halves for q in table.qubits], int)[self._links]
            self._strengths = np.expm1(-4 * partition.weak_between_blocks[tuple(qubits)]) / 4
            places = model.places[qubits]
            # Only one of the two orders of a pair has a variance, if any has.
            has_variances = known.pair_variances is not None
            self._entries = (
                known.entries.weak_pairs[places, places[::-1]] if has_variances else None
            )

    def weak_part(self, shots: _Shots, gradients: GradientSums) -> Floats | float:
        """What the weak pairs add to the mean of each term, (T,), in these shots."""
        if not self._is_weak:
            return 0.0
        changes = []
        for table in self.halves:
            cells = shots.cells(table.block)
            changes.append(table.values.take(cells ^ 1 << table.bits[:, None]))
            changes[-1] -= table.values.take(cells)
        sums = _inner_products(np.concatenate(changes), shots.weights[0], self._links)
        sums *= self.coefficients[self._term_of]
        if self._entries is not None:
            gradients.add(self.owners[self._term_of], self._entries, -np.array([sums, sums]))
        return np.bincount(self._term_of, sums * self._strengths, len(self.owners))

    def add_gradients(self, histograms: _Histograms, gradients: GradientSums) -> None:
        others = self.ends[::-1].ravel()
        for table, uses in zip(self.halves, self._uses, strict=True):
            terms = uses % len(self.owners)
            sums = [histograms.of(table.block, self.halves[each]) for each in others[uses].tolist()]
            by_value = np.array(sums).T * self.coefficients[terms]
            table.add_gradients(self.owners[terms], by_value, gradients)


class _Plan:
    """The terms of some observables, sorted by how many tables they have and what links those."""

    def __init__(self, local: LocalExpectation, sums: Sums) -> None:
        self._model, self._count = local.partition.model, sums.count
        self._singles: dict[int, list[tuple[float, _Table]]] = defaultdict(list)
        self._products: dict[int, list[tuple[float, _Product]]] = defaultdict(list)
        pairs: list[tuple[int, float, _Table, _Table]] = []
        for owner, coefficient, tables in local.tables_of(sums):
            if len(tables) == 1:
                self._singles[owner].append((coefficient, tables[0]))
            elif len(tables) == 2 and not local.are_linked(*tables):
                pairs.append((owner, coefficient, tables[0], tables[1]))
            else:
                self._products[owner].append((coefficient, local.product(*tables)))
        self._pairs = _Pairs(local.partition, pairs) if pairs else None
        self._pairs_of: dict[int, list[tuple[float, int, int]]] = defaultdict(list)
        ends = self._pairs.ends.T.tolist() if self._pairs else []
        for (owner, coefficient, _, _), (first, second) in zip(pairs, ends, strict=True):
            self._pairs_of[owner].append((coefficient, first, second))
        self._sums = {*self._singles, *self._products}
        self._sums.update(owner for owner, terms in self._pairs_of.items() if len(terms) > 1)
        # The terms that are an observable by themselves, and so need no values of single shots.
        self._lone = np.array([t for t, (owner, *_) in enumerate(pairs) if owner not in self._sums])

        alone = [table for each in self._singles.values() for _, table in each]
        self._single_blocks = {table.block for table in alone}
        alone += self._pairs.halves if self._pairs else []
        self._alone = {t: local.product(t) for t in alone if t.context or local.has_shifts}

    def evaluate(
        self, bits: Bits, weights: Floats, outside: Floats | None, keeps_values: bool
    ) -> LocalMeans:
        count, pairs, size = self._count, self._pairs, bits.shape[1]
        gradients = GradientSums(count, self._model.uncertainty.num_entries)
        values = np.zeros((count, size)) if keeps_values else None
        means, squares, of_weak_pairs = np.zeros((3, count))
        by_value: dict[tuple[int, _Table], Floats] = defaultdict(float)  # type: ignore[arg-type]
        histograms = _Histograms(self._single_blocks, pairs.meetings if pairs else ())
        summed = self._sums.union(self._pairs_of) if keeps_values else self._sums
        step = min(_CHUNK, _MOST_HALF_VALUES // len(pairs.halves)) if pairs else _CHUNK
        for rows in (slice(start, start + step) for start in range(0, size, step)):
            added = None if outside is None else outside[..., rows]
            shots = _Shots(self._model, bits[:, rows], weights[:, rows], added)
            shares = shots.weights[0]
            histograms.add(shots)
            halves = np.empty((len(pairs.halves) if pairs else 0, len(shares)))
            if pairs:
                for row, table in zip(halves, pairs.halves, strict=True):
                    self._values_of(table, shots, row)
                np.add.at(of_weak_pairs, pairs.owners, pairs.weak_part(shots, gradients))
            if pairs and len(self._lone) and not keeps_values:
                owners, ends = pairs.owners[self._lone], pairs.ends[:, self._lone]
                scales = pairs.coefficients[self._lone]
                means[owners] += scales * _inner_products(halves, shares, ends)
                squares[owners] += scales**2 * _inner_products(halves**2, shares, ends)
            for owner in summed:
                total = np.zeros(len(shares)) if values is None else values[owner, rows]
                self._add_terms(owner, total, shots, halves, by_value, gradients)
                means[owner] += total @ shares
                squares[owner] += (total * shares) @ total
        if pairs:
            pairs.add_gradients(histograms, gradients)
        for owner, singles in self._singles.items():
            for coefficient, table in singles:
                by_value[owner, table] += coefficient * histograms.of(table.block)
        for (owner, table), sums in by_value.items():
            table.add_gradients(owner, sums[:, None], gradients)
        if values is not None and of_weak_pairs.any():
            values += of_weak_pairs[:, None]
        spreads = np.maximum(squares - means**2, 0)
        return LocalMeans(means + of_weak_pairs, spreads, values, gradients.total())

    def _add_terms(
        self,
        owner: int,
        total: Floats,
        shots: _Shots,
        halves: Floats,
        by_value: dict[tuple[int, _Table], Floats],
        gradients: GradientSums,
    ) -> None:
        """Add one observable's values to ``total``, and its products' derivatives to the rest."""
        scratch = np.empty(len(total))
        for coefficient, first, second in self._pairs_of.get(owner, ()):
            daxpy(np.multiply(halves[first], halves[second], out=scratch), total, a=coefficient)
        for coefficient, table in self._singles.get(owner, ()):
            daxpy(self._values_of(table, shots, scratch), total, a=coefficient)
        for coefficient, product in self._products.get(owner, ()):
            corrected, sums = product.with_derivatives(shots, owner, coefficient, gradients)
            total += coefficient * corrected
            for table, first, last in zip(
                product.tables, product.starts, product.starts[1:], strict=False
            ):
                by_value[owner, table] += sums[first:last]

    def _values_of(self, table: _Table, shots: _Shots, out: Floats) -> Floats:
        if table in self._alone:
            out[:] = self._alone[table].values(shots)
            return out
        return table.values.take(shots.cells(table.block), out=out, mode="wrap")  # skips a copy


class LocalExpectation:
    """A partition, with the tables, products and plans last used with it."""

    def __init__(self, partition: Partition) -> None:
        self.partition, weak = partition, partition.model.weak
        self.has_shifts = weak is not None and weak.has_shifts
        self.table = lru_cache(_CACHED_TERMS)(self._table)
        self.product = lru_cache(_CACHED_TERMS)(lambda *tables: _Product(self, tables))
        self._plan = lru_cache(_CACHED_PLANS)(self._new_plan)
        self._cut_partners: dict[int, set[int]] = defaultdict(set)
        for first, second in (pair.targets for pair in partition.cut_pairs):
            self._cut_partners[first].add(second)
            self._cut_partners[second].add(first)

    def evaluate(
        self, sums: Sums, bits: Bits, weights: Floats, outside: Floats | None, keeps_values: bool
    ) -> LocalMeans:
        """The observables must have no constant terms.

        Args:
            bits: The readings, (n, R).
            weights: As ``Readings.weights`` gives them, (2, R).
            outside: As in ``Task``.
        """
        arrays = sums.operators, sums.coefficients.astype(float), sums.owners
        plan = self._plan(*(array.tobytes() for array in arrays), sums.count)
        return plan.evaluate(bits, weights, outside, keeps_values)

    def tables_of(self, sums: Sums) -> Iterator[tuple[int, float, list[_Table]]]:
        """Each term's observable, coefficient and tables.

        An observable's terms within one block share a table, unless weak slopes act on each in
        its own way.
        """
        model, blocks = self.partition.model, self.partition.blocks
        # With the qubits in the order of the blocks, a table's key is a slice of a term's row.
        ordered = sums.operators[:, [qubit for block in blocks for qubit in block.qubits]]
        starts = np.cumsum([0] + [len(block.qubits) for block in blocks]).tolist()
        is_touched = np.maximum.reduceat(ordered, starts[:-1], axis=1) > 0
        text, touched = ordered.tobytes(), iter(is_touched.nonzero()[1].tolist())

        is_sum = (np.bincount(sums.owners) > 1).tolist()
        shared: dict[tuple[int, Block], Floats] = defaultdict(float)  # type: ignore[arg-type]
        table = cache(self.table)  # more tables than `self.table` keeps must still be made once
        terms = sums.owners.tolist(), sums.coefficients.tolist(), is_touched.sum(axis=1).tolist()
        for term, (owner, value, count) in enumerate(zip(*terms, strict=True)):
            row = text[term * model.size : (term + 1) * model.size]
            keys = [(blocks[b], row[starts[b] : starts[b + 1]]) for b in islice(touched, count)]
            if count == 1 and is_sum[owner] and not self.has_shifts:
                shared[owner, keys[0][0]] += value * _diagonal(keys[0][1])
            else:
                yield owner, value, [table(*key) for key in keys]
        for (owner, block), diagonal in shared.items():
            nothing = np.zeros(len(block.qubits), np.uint8)
            yield owner, 1.0, [_Table(model, block, nothing, diagonal)]

    def are_linked(self, first: _Table, second: _Table) -> bool:
        """Whether one depends on a qubit of the other, or a named pair has a qubit in each."""
        for one, other in ((first, second), (second, first)):
            for qubit in one.qubits:
                if qubit in other.context:
                    return True
                if not self._cut_partners.get(qubit, _NO_QUBITS).isdisjoint(other.qubits):
                    return True
        return False

    def _table(self, block: Block, operators: bytes) -> _Table:
        own = np.frombuffer(operators, np.uint8)
        return _Table(self.partition.model, block, own, _diagonal(operators))

    def _new_plan(self, operators: bytes, coefficients: bytes, owners: bytes, count: int) -> _Plan:
        rows = np.frombuffer(operators, np.uint8).reshape(-1, self.partition.model.size)
        terms = Sums(rows, np.frombuffer(coefficients), np.frombuffer(owners, np.intp), count)
        return _Plan(self, terms)


_NO_QUBITS = frozenset[int]()


@lru_cache(_CACHED_TERMS)
def _diagonal(operators: bytes) -> Floats:
    return product_diagonal(np.frombuffer(operators, np.uint8))


def _with_bits(cells: Ints, mask: Ints, pattern: Ints) -> Ints:
    """The cells, with the bits of the mask set as in the pattern."""
    return cells & ~mask | pattern


def _inner_products(rows: Floats, weights: Floats, ends: Ints) -> Floats:
    """sum_y weights(y) a(y) b(y) for the T pairs (a, b) of ``rows`` that ``ends`` names, (2, T)."""
    weighted = rows * weights
    if len(rows) ** 2 <= _MATRIX_GAIN * ends.shape[1]:
        return (weighted @ rows.T)[tuple(ends)]
    return np.array([weighted[first] @ rows[second] for first, second in ends.T.tolist()])
