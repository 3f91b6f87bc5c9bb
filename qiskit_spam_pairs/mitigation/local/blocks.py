"""Cut a wide model into blocks that are small enough to invert.

A block's matrix may depend on prepared bits outside it, its context. For a prepared string x and a
reading y,

    T^-1(x, y) = prod over blocks B of  T_B^-1(x_B, y_B | context of B set to x).

That is exact unless blocks affect each other in a cycle. Pairs that straddle two blocks enter as
extra flips. A block of k qubits with a context of c holds arrays of shape (2^c, 2^k, 2^k). See
"Blocks" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...bits import Bits, Floats, Ints, encode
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
from ...model.weak_effects import WeakEffects
from ..exact.contraction import states_of

_MAX_BLOCK_QUBITS = 8  # a matrix of 256 x 256 is inverted in a few milliseconds
_MAX_TABLE_BITS = 14  # 2k + c; the tables of a whole chip then stay in the processor's cache
_MAX_CLUSTER_TABLE_BITS = 16  # keeping a cluster whole is worth a larger table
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
        self._scope = np.array(self.qubits + self.context)
        self._powers = (1 << np.arange(len(self._scope))).astype(np.float32)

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
        return (self._powers @ bits.take(self._scope, axis=0)).astype(np.intp)

    def derivatives(self, values: Floats) -> Floats:
        """g^T dT/dk for a table g and each of F factors k, by prepared cell, (F, cells).

        It is the difference of g in each of the factor's qubits, 1 minus 0, times T, with the sign
        (-1)^(those qubits prepared in 1).
        """
        cells = np.arange(len(values))
        differences, signs = (
            np.tile(values, (len(self.factors), 1)),
            np.ones((len(self.factors), 1)),
        )
        for bit, qubit in enumerate(self.qubits):
            has_it = np.array([[qubit in factor.targets] for factor in self.factors])
            change = differences[:, cells | 1 << bit] - differences[:, cells & ~(1 << bit)]
            differences = np.where(has_it, change, differences)
            signs = signs * (1 - 2 * (has_it & cells >> bit))
        by_context = differences.reshape(len(signs), len(self.forward), -1).swapaxes(0, 1)
        return (by_context @ self.forward).swapaxes(0, 1).reshape(signs.shape) * signs

    def add_gradient(self, derivatives: Floats, weights: Floats, gradient: Floats) -> None:
        """Add -g^T (dT/dk) T^-1 p, for the ``weights`` p of the table's cells."""
        cells, count, add = self._chain_rule
        prepared = (self.inverse @ weights.reshape(len(self.inverse), -1, 1)).ravel()
        add(np.bincount(cells, (derivatives * -prepared).ravel(), count), gradient)

    @cached_property
    def _chain_rule(self) -> tuple[Ints, int, Callable[[Floats, Floats], None]]:
        states = states_of(self._model, self.qubits + self.context)
        *starts, count = np.cumsum([0] + [len(factor.table) for factor in self.factors]).tolist()
        cells = [
            start + encode(states, f.scope) for start, f in zip(starts, self.factors, strict=True)
        ]
        return np.concatenate(cells), count, self._model.chain_rule(self.factors)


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
