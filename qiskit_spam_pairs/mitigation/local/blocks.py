"""Cut a wide model into blocks that are small enough to invert.

A block's matrix may depend on prepared bits outside it, its context. For a prepared string x and a
reading y,

    T^-1(x, y) = prod over blocks B of  T_B^-1(x_B, y_B | context of B set to x).

That is exact unless blocks affect each other in a cycle. Pairs that straddle two blocks enter as
extra flips. A block of k qubits with a context of c holds arrays of shape (2^c, 2^k, 2^k). See
"Blocks" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from ...bits import Bits, Floats, Ints, all_states, encode
from ...model.dense import columns
from ...model.factor import Factor
from ...model.links import (
    amplification,
    invert,
    joints_within,
    linked_groups,
    matrix_terms,
    packed_together,
    spectator_strength,
)
from ...model.readout_model import ReadoutModel
from ...model.uncertainty import Gradients, GradientSums
from ...model.weak_effects import WeakEffects
from ..exact import states_of

_MAX_BLOCK_QUBITS = 8  # a matrix of 256 x 256 is inverted in a few milliseconds
_MAX_TABLE_BITS = 14  # 2k + c; the tables of a whole chip then stay in the processor's cache
_MAX_CLUSTER_TABLE_BITS = 16  # keeping a cluster whole is worth a larger table
_CACHED_SCOPES = 256  # most blocks have the same few
_PAIR_WEIGHT = 8  # a cut pair harms about as much as a cut spectator of this many times its size
_CLUSTER_WEIGHT = 20  # a cut cluster is lost whole, while a cut pair errs only at second order


class Block:
    """Some qubits with their matrix and its inverse, for each state of their context."""

    def __init__(self, model: ReadoutModel, qubits: Sequence[int]) -> None:
        self._model, self.qubits, self.places = model, tuple(qubits), model.places[list(qubits)]
        self.factors = [model.flip_factors[qubit] for qubit in qubits] + joints_within(
            model, qubits
        )
        self.context = tuple(sorted({q for f in self.factors for q in f.scope} - set(qubits)))
        self._scope = self.qubits + self.context
        self.size = 1 << len(self._scope)  # its number of cells
        self._powers = 1 << np.arange(len(self._scope), dtype=np.min_scalar_type(self.size - 1))
        self._links: dict[Factor, tuple[Ints, Ints, Ints, Floats]] = {}

    @cached_property
    def forward(self) -> Floats:
        """Indexed [context, measured, prepared]. It holds the weak pairs within the block."""
        model, size = self._model, 1 << len(self.qubits)
        states = states_of(model, self.qubits + self.context)
        stacked = columns(model, self.qubits, matrix_terms(model, self.qubits), states)
        if model.weak is not None:
            joint = model.weak.joint[np.ix_(self.qubits, self.qubits)]
            stacked = replace(WeakEffects.none(len(joint)), joint=joint).apply(stacked)
        return np.ascontiguousarray(stacked.reshape(size, -1, size).swapaxes(0, 1))

    @cached_property
    def inverse(self) -> Floats:
        """Indexed [context, prepared, measured]."""
        return invert(self.forward, self._model, self.qubits)

    def cells_of(self, bits: Bits) -> Ints:
        """The qubits and then the context of each of S strings, (n, S), read as a number."""
        return np.einsum("b,bs->s", self._powers, bits.take(self._scope, axis=0)).astype(np.intp)

    def derivatives(self, values: Floats, qubits: Collection[int]) -> tuple[Ints, Gradients]:
        """-g^T dT/dk for a table g that depends on these qubits, and for E entries k of a gradient.

        By a factor's value, g^T dT/dk is the difference of g in each of the factor's qubits, 1
        minus 0, times T, with the sign (-1)^(those qubits prepared in 1).

        Returns:
            The entries, and the derivative by each in each prepared cell, (E, cells).
        """
        every = np.arange(len(values))
        factors = [each for each in self.factors if all(q in qubits for q in each.targets)]
        links = [self._links_of(factor) for factor in factors]
        entries = np.concatenate([every[:0], *(each[0] for each in links)])
        derivatives, first_row = GradientSums(len(entries), len(values)), 0
        for factor, (own_entries, rows, cells, scales) in zip(factors, links, strict=True):
            difference = values
            for bit in (1 << self.qubits.index(qubit) for qubit in factor.targets):
                difference = difference[every | bit] - difference[every & ~bit]
            by_cell = difference.reshape(len(self.forward), 1, -1) @ self.forward
            derivatives.add(first_row + rows, cells, -scales * by_cell.take(cells))
            first_row += len(own_entries)
        return entries, derivatives.total()

    def _links_of(self, factor: Factor) -> tuple[Ints, Ints, Ints, Floats]:
        """The entries that a factor depends on, and its signed derivatives: row, cell, value."""
        if factor not in self._links:
            bits = [self._scope.index(qubit) for qubit in factor.scope]
            own_cells = _cells_within(len(self._scope), tuple(bits))
            entries = factor.parameters
            applies = own_cells & factor.masks[:, None] == factor.patterns[:, None]
            scales = factor.scales
            if len(factor.targets) == 1:  # its two flip rates have entries of their own
                rates = self._model.uncertainty.entries.rates[self.places[bits[0]]]
                entries, scales = np.append(entries, rates), np.append(scales, [1, 1])
                applies = np.vstack([applies, own_cells % 2 == 0, own_cells % 2 == 1])
            rows, cells = applies.nonzero()
            is_odd = np.bitwise_count(own_cells[cells] % (1 << len(factor.targets))) % 2
            self._links[factor] = entries, rows, cells, np.where(is_odd, -1, 1) * scales[rows]
        return self._links[factor]


@lru_cache(_CACHED_SCOPES)
def _cells_within(width: int, bits: tuple[int, ...]) -> Ints:
    """For each number of so many bits, the number that some of those bits form."""
    return encode(all_states(width), bits)


class Partition:
    """The blocks of a model, and the links that had to be cut to get them.

    Attributes:
        rates: The model's average flip rates, (n, 2).
        is_cut: Whether two qubits lie in different blocks, (n, n).
    """

    def __init__(self, model: ReadoutModel) -> None:
        self.model, self.rates = model, model.average_flip_rates()
        groups = linked_groups(model)
        parts = packed_together(group for group in groups if len(group) <= _MAX_BLOCK_QUBITS)
        for group in groups:
            if len(group) > _MAX_BLOCK_QUBITS:
                parts += _split(model, group)
        self.blocks = [Block(model, part) for part in parts]
        self.block_of = {qubit: block for block in self.blocks for qubit in block.qubits}
        firsts = np.array([self.block_of[qubit].qubits[0] for qubit in range(model.size)])
        self.is_cut = firsts[:, None] != firsts
        self.cut_pairs = [pair for pair in model.pairs if self.is_cut[pair.targets]]
        self.cut_clusters = [each for each in model.clusters if np.ptp(firsts[list(each.targets)])]
        self.weak_between_blocks = self.is_cut * (model.weak.joint if model.weak else 0.0)

    @cached_property
    def amplification(self) -> float:
        """The 1-norm of the inverse: exact if nothing is cut, and otherwise a little more."""
        gains = [amplification(block.inverse) for block in self.blocks]
        for pair in self.cut_pairs:
            contrast = np.prod([self.model.contrast(qubit) for qubit in pair.targets])
            gains.append(1 + 4 * np.abs(pair.table / contrast).max())
        with np.errstate(over="ignore"):
            return float(np.prod(gains))


def _strength(joint: Factor) -> float:
    size = float(np.abs(joint.table).max()) * _PAIR_WEIGHT
    return (
        size if len(joint.targets) == 2 else size * _CLUSTER_WEIGHT * 2 ** (len(joint.targets) - 3)
    )


def _split(model: ReadoutModel, group: Sequence[int]) -> list[list[int]]:
    """Join qubits along the strongest links first, for as long as the tables stay small."""
    joints = joints_within(model, group)
    links = [(_strength(joint), joint.targets) for joint in joints]
    for factor in [*(model.flip_factors[qubit] for qubit in group), *joints]:
        links += [
            (spectator_strength(factor, j), (factor.targets[0], j)) for j in factor.spectators
        ]
    part_of = {qubit: frozenset([qubit]) for qubit in group}
    refused = set()
    for _, ends in sorted(links, reverse=True):
        joined = frozenset().union(*(part_of[qubit] for qubit in ends))
        if (
            len(joined) == len(part_of[ends[0]])
            or len(joined) > _MAX_BLOCK_QUBITS
            or joined in refused
        ):
            continue
        factors = [model.flip_factors[qubit] for qubit in joined] + joints_within(model, joined)
        bits = len(joined) + len({q for factor in factors for q in factor.scope})
        if bits <= (_MAX_TABLE_BITS if len(ends) == 2 else _MAX_CLUSTER_TABLE_BITS):
            part_of.update(dict.fromkeys(joined, joined))
        else:
            refused.add(joined)
    return sorted(map(sorted, set(part_of.values())))
