"""Means of many observables on wide registers, from the tables and products of ``products``.

Where no named link joins the two tables of a product, each half has the value that it has alone.
Many products then share a few halves, and their sums over shots are products of matrices. A term's
value never depends on which others are evaluated with it. See "Blocks" in docs/method.md.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cache, lru_cache
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import daxpy

from ...bits import Bits, Floats, Ints
from ...model.uncertainty import Gradients, GradientSums
from ..observables import Sums, product_diagonal
from .blocks import Block, Partition
from .products import Chunk, Product, Table

_CHUNK = 1 << 13  # shots at once, so that a term's arrays stay in the processor's cache
_MOST_HALF_VALUES = 1 << 22  # 32 MB; with more halves than fit, the chunks get shorter
_CACHED_TERMS = 512  # a sweep asks for the same terms again; each takes up to 100 kB
_CACHED_PLANS = 32  # and for the same observables, in each of a Hamiltonian's bases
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


class _Histograms:
    """The weights of ``Chunk``, summed by the cells of single blocks and of pairs of blocks.

    A mean's derivative by a table's value is the weight of that cell times the term's other factor.
    Here the factor is a table as read, times the mean gain from its context and its weak shifts.
    That is close enough for an error bar. The two weights are the parts of one complex number, so
    that a single pass over the shots sums both.
    """

    def __init__(self, alone: Iterable[Block], products: Iterable[tuple[Table, Table]]) -> None:
        self._sums: dict[tuple[Block, Block | Table | None], Floats] = {}
        for first, second in products:
            if first.block.size * second.block.size > _MOST_JOINT_CELLS:
                self._sums[first.block, second] = np.zeros(first.block.size, complex)
                self._sums[second.block, first] = np.zeros(second.block.size, complex)
            elif (second.block, first.block) not in self._sums:
                shape = first.block.size, second.block.size
                self._sums[first.block, second.block] = np.zeros(shape, complex)
        self._fits: dict[Table, Floats] = defaultdict(lambda: np.zeros(2))
        self._holders = {key[0]: key for key in self._sums if isinstance(key[1], Block)}
        for block in set(alone).difference(self._holders):
            self._sums[block, None] = np.zeros(block.size, complex)

    def add(self, shots: Chunk) -> None:
        weights = shots.weights[0] + 1j * shots.weights[-1]
        for (block, other), sums in self._sums.items():
            cells, own = shots.cells(block), weights
            if isinstance(other, Block):
                cells = cells * other.size + shots.cells(other)
            elif other is not None:
                own = weights * other.values.take(shots.cells(other.block))
            np.add.at(sums.ravel(), cells, own)

    def compare(self, table: Table, as_read: Floats, values: Floats, shots: Chunk) -> None:
        """Add these shots to the fit of a table's gain."""
        weighted = as_read * shots.weights[0]
        self._fits[table] += weighted @ values, weighted @ as_read

    def gain(self, table: Table) -> float:
        both, alone = self._fits.get(table, (1, 1))
        return both / alone if alone else 1

    def of(self, block: Block, factor: Table | None = None) -> Floats:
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


class _Pairs:
    """T terms c g_A g_B of two tables that no named link joins, with U distinct halves.

    A weak pair w_ij between the halves adds (e^(-4 w_ij) - 1) / 4 (X_i - 1) g_A (X_j - 1) g_B. That
    is too small to change the scatter, so every shot gets its mean.

    Attributes:
        owners, coefficients: Each term's observable and its c, (T,).
        ends: The places of its halves in ``halves``, (2, T).
        meetings: Two halves for each way in which ``_Histograms`` must sum the weights.
    """

    def __init__(self, partition: Partition, terms: Sequence[tuple[int, float, Table, Table]]):
        owners, coefficients, *sides = zip(*terms, strict=True)
        self.owners, self.coefficients = np.array(owners), np.array(coefficients)
        self.halves: list[Table] = list(dict.fromkeys(sides[0] + sides[1]))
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

    def weak_part(self, shots: Chunk, gradients: GradientSums) -> Floats | float:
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
        gains = np.array(list(map(histograms.gain, self.halves)))
        scales = self.coefficients * gains[self.ends].prod(axis=0)
        for table, uses in zip(self.halves, self._uses, strict=True):
            terms = uses % len(self.owners)
            sums = [histograms.of(table.block, self.halves[each]) for each in others[uses].tolist()]
            by_value = np.array(sums).T * scales[terms]
            table.add_gradients(self.owners[terms], by_value, gradients)


class _Plan:
    """The terms of some observables, sorted by how many tables they have and what links those."""

    def __init__(self, local: LocalExpectation, sums: Sums) -> None:
        self._model, self._count = local.partition.model, sums.count
        self._singles: dict[int, list[tuple[float, Table]]] = defaultdict(list)
        self._products: dict[int, list[tuple[float, Product]]] = defaultdict(list)
        pairs: list[tuple[int, float, Table, Table]] = []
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
        # The terms that are an observable by themselves, and so need no sums shot by shot.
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
        by_value: dict[tuple[int, Table], Floats] = defaultdict(float)  # type: ignore[arg-type]
        histograms = _Histograms(self._single_blocks, pairs.meetings if pairs else ())
        step = min(_CHUNK, _MOST_HALF_VALUES // len(pairs.halves)) if pairs else _CHUNK
        for rows in (slice(start, start + step) for start in range(0, size, step)):
            added = None if outside is None else outside[..., rows]
            shots = Chunk(self._model, bits[:, rows], weights[:, rows], added)
            shares = shots.weights[0]
            histograms.add(shots)
            halves = np.empty((len(pairs.halves) if pairs else 0, len(shares)))
            if pairs:
                for row, table in zip(halves, pairs.halves, strict=True):
                    self._values_of(table, shots, histograms, row)
                np.add.at(of_weak_pairs, pairs.owners, pairs.weak_part(shots, gradients))
            if pairs and len(self._lone):
                owners, ends = pairs.owners[self._lone], pairs.ends[:, self._lone]
                scales = pairs.coefficients[self._lone]
                means[owners] += scales * _inner_products(halves, shares, ends)
                squares[owners] += scales**2 * _inner_products(halves**2, shares, ends)
                if values is not None:
                    for owner, scale, first, second in zip(owners, scales, *ends, strict=True):
                        np.multiply(scale * halves[first], halves[second], out=values[owner, rows])
            for owner in self._sums:
                total = np.zeros(len(shares)) if values is None else values[owner, rows]
                self._add_terms(owner, total, shots, halves, histograms, by_value, gradients)
                means[owner] += total @ shares
                squares[owner] += (total * shares) @ total
        if pairs:
            pairs.add_gradients(histograms, gradients)
        for owner, singles in self._singles.items():
            for coefficient, table in singles:
                by_value[owner, table] += (
                    coefficient * histograms.gain(table) * histograms.of(table.block)
                )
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
        shots: Chunk,
        halves: Floats,
        histograms: _Histograms,
        by_value: dict[tuple[int, Table], Floats],
        gradients: GradientSums,
    ) -> None:
        """Add one observable's values to ``total``, and its products' derivatives to the rest."""
        scratch = np.empty(len(total))
        for coefficient, first, second in self._pairs_of.get(owner, ()):
            daxpy(np.multiply(halves[first], halves[second], out=scratch), total, a=coefficient)
        for coefficient, table in self._singles.get(owner, ()):
            daxpy(self._values_of(table, shots, histograms, scratch), total, a=coefficient)
        for coefficient, product in self._products.get(owner, ()):
            corrected, sums = product.with_derivatives(shots, owner, coefficient, gradients)
            total += coefficient * corrected
            for table, first, last in zip(
                product.tables, product.starts, product.starts[1:], strict=False
            ):
                by_value[owner, table] += sums[first:last]

    def _values_of(
        self, table: Table, shots: Chunk, histograms: _Histograms, out: Floats
    ) -> Floats:
        table.values.take(shots.cells(table.block), out=out, mode="clip")  # which skips a copy
        if table in self._alone:
            histograms.compare(table, out, values := self._alone[table].values(shots), shots)
            out[:] = values
        return out


class LocalExpectation:
    """A partition, with the tables, products and plans last used with it."""

    def __init__(self, partition: Partition) -> None:
        self.partition, weak = partition, partition.model.weak
        self.has_shifts = weak is not None and weak.has_shifts
        self.table = lru_cache(_CACHED_TERMS)(self._table)
        self.product = lru_cache(_CACHED_TERMS)(
            lambda *tables: Product(partition, tables, self.table)
        )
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

    def tables_of(self, sums: Sums) -> Iterator[tuple[int, float, list[Table]]]:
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
            yield owner, 1.0, [Table(model, block, nothing, diagonal)]

    def are_linked(self, first: Table, second: Table) -> bool:
        """Whether one depends on a qubit of the other, or a named pair has a qubit in each."""
        for one, other in ((first, second), (second, first)):
            for qubit in one.qubits:
                if qubit in other.context:
                    return True
                if not self._cut_partners.get(qubit, _NO_QUBITS).isdisjoint(other.qubits):
                    return True
        return False

    def _table(self, block: Block, operators: bytes) -> Table:
        own = np.frombuffer(operators, np.uint8)
        return Table(self.partition.model, block, own, _diagonal(operators))

    def _new_plan(self, operators: bytes, coefficients: bytes, owners: bytes, count: int) -> _Plan:
        rows = np.frombuffer(operators, np.uint8).reshape(-1, self.partition.model.size)
        terms = Sums(rows, np.frombuffer(coefficients), np.frombuffer(owners, np.intp), count)
        return _Plan(self, terms)


_NO_QUBITS = frozenset[int]()


@lru_cache(_CACHED_TERMS)
def _diagonal(operators: bytes) -> Floats:
    return product_diagonal(np.frombuffer(operators, np.uint8))


def _inner_products(rows: Floats, weights: Floats, ends: Ints) -> Floats:
    """sum_y weights(y) a(y) b(y) for the T pairs (a, b) of ``rows`` that ``ends`` names, (2, T)."""
    weighted = rows * weights
    if len(rows) ** 2 <= _MATRIX_GAIN * ends.shape[1]:
        return (weighted @ rows.T)[tuple(ends)]
    return np.array([weighted[first] @ rows[second] for first, second in ends.T.tolist()])
