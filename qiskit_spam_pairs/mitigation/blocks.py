"""Cut a wide model into blocks that are small enough to invert.

A block's matrix may depend on prepared bits outside it, its context. For a prepared string x and a
reading y,

    T^-1(x, y) = prod over blocks B of  T_B^-1(x_B, y_B | context of B set to x).

That is exact unless blocks affect each other in a cycle. Pairs that straddle two blocks enter as
corrections. A block of k qubits with a context of c holds arrays of shape (2^c, 2^k, 2^k). See
"Blocks" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from ..bits import Floats, Ints
from ..model.dense import columns
from ..model.factor import Factor
from ..model.readout_model import ReadoutModel
from .contraction import states_of
from .links import (
    amplification,
    invert,
    joints_within,
    linked_groups,
    matrix_terms,
    packed_together,
    spectator_strength,
)

_MAX_BLOCK_QUBITS = 8  # a matrix of 256 x 256 is inverted in a few milliseconds
_MAX_TABLE_BITS = 14  # 2k + c; the tables of a whole chip then stay in the processor's cache
_MAX_CLUSTER_TABLE_BITS = 16  # keeping a cluster whole is worth a larger table
_PAIR_WEIGHT = 8  # a cut pair harms about as much as a cut spectator of this many times its size
_CLUSTER_WEIGHT = 20  # a cut cluster is lost whole, while a cut pair errs only at second order
_NOT_QUITE_ZERO = 1e-20
_LARGE_CORRECTION = 0.5  # halfway to the -1 at which a product of corrections breaks down


class Block:
    """Some qubits with their matrix and its inverse, for each state of their context."""

    def __init__(self, model: ReadoutModel, qubits: Sequence[int]) -> None:
        self.qubits = tuple(qubits)
        self.joints = joints_within(model, qubits)
        self.factors = [model.flips[qubit] for qubit in qubits] + self.joints
        self.context = tuple(sorted({q for f in self.factors for q in f.scope} - set(qubits)))
        self.states = states_of(model, self.qubits + self.context)
        size = 1 << len(qubits)
        stacked = columns(model, qubits, matrix_terms(model, qubits), self.states).reshape(
            size, -1, size
        )
        self.forward = np.ascontiguousarray(stacked.swapaxes(0, 1))
        """Indexed [context, measured, prepared]."""
        self.inverse = invert(self.forward, model, qubits)
        """Indexed [context, prepared, measured]."""

    def bit(self, qubit: int) -> Ints:
        """The value of one of the block's qubits in each of its states."""
        return np.arange(1 << len(self.qubits)) >> self.qubits.index(qubit) & 1

    def slope(self, qubits: Iterable[int]) -> Floats:
        """The derivative of ``forward`` by one qubit's flip rate, or by a pair's covariance."""
        matrix = self.forward
        for qubit in qubits:
            partner = np.arange(matrix.shape[1]) ^ 1 << self.qubits.index(qubit)
            signs = 1 - 2 * self.bit(qubit)
            matrix = (matrix + matrix[:, partner]) * -np.outer(signs, signs)
        return matrix


class Partition:
    """The blocks of a model, and the links that had to be cut to get them."""

    def __init__(self, model: ReadoutModel) -> None:
        self.model = model
        groups = linked_groups(model)
        parts = packed_together(group for group in groups if len(group) <= _MAX_BLOCK_QUBITS)
        for group in groups:
            if len(group) > _MAX_BLOCK_QUBITS:
                parts += _split(model, group)
        self.blocks = [Block(model, part) for part in parts]
        self.block_of = {qubit: block for block in self.blocks for qubit in block.qubits}
        self.cut_pairs = [
            pair
            for pair in model.pairs
            if self.block_of[pair.targets[0]] is not self.block_of[pair.targets[1]]
        ]
        self.cut_clusters = [
            cluster
            for cluster in model.clusters
            if len({self.block_of[qubit] for qubit in cluster.targets}) > 1
        ]

    @cached_property
    def amplification(self) -> float:
        """The 1-norm of the inverse: exact if nothing is cut, and otherwise a little more."""
        gains = [amplification(block.inverse) for block in self.blocks]
        gains += [1 + 4 * self._pair_strength(index) for index in range(len(self.cut_pairs))]
        with np.errstate(over="ignore"):
            return float(np.prod(gains))

    def cut_error(self, blocks: Iterable[Block]) -> float:
        """Roughly the most that the cuts can shift an observable of these blocks, of size 1."""
        chosen = set(blocks)
        error = sum(self._block_errors[block] for block in self.blocks if block in chosen)
        error += sum(
            2 ** len(cluster.targets) * np.abs(cluster.table).max()
            for cluster in self.cut_clusters
            if all(self.block_of[qubit] in chosen for qubit in cluster.targets)
        )
        if self.model.first_order:
            # The paper's matrix lacks the products of pairs, which the blocks bring in.
            sizes = np.array(
                [
                    4 * np.abs(pair.table).max()
                    for pair in self.model.pairs
                    if all(self.block_of[qubit] in chosen for qubit in pair.targets)
                ]
            )
            error += (sizes.sum() ** 2 - sizes @ sizes) / 2
        return float(error)

    def _pair_strength(self, index: int) -> float:
        pair = self.cut_pairs[index]
        contrast = np.prod([self.model.contrast(qubit) for qubit in pair.targets])
        return float(np.abs(pair.table).max() / abs(contrast))

    @cached_property
    def _block_errors(self) -> dict[Block, float]:
        """The leading terms that are left out, each a product of two or three cut links."""
        place = {block: index for index, block in enumerate(self.blocks)}
        effects = np.zeros((len(place), len(place)))
        for block in self.blocks:
            for factor in block.factors:
                for spectator in set(factor.spectators) - set(block.qubits):
                    strength = spectator_strength(factor, spectator) * len(factor.targets)
                    strength /= abs(self.model.contrast(factor.targets[0]))
                    effects[place[block], place[self.block_of[spectator]]] += strength
        pairs, varying = np.zeros((2, len(place)))
        for index, pair in enumerate(self.cut_pairs):
            ends = [place[self.block_of[qubit]] for qubit in pair.targets]
            pairs[ends] += self._pair_strength(index)
            varying[ends] += sum(spectator_strength(pair, other) for other in pair.spectators)
        either_way = effects.sum(axis=0) + effects.sum(axis=1)
        rate = np.array(
            [max(self.model.flips[q].table.max() for q in b.qubits) for b in self.blocks]
        )
        cycles = (effects * effects.T).sum(axis=1) + (effects @ effects * effects.T).sum(axis=1)
        errors = (cycles + rate * either_way**2) / 2 + rate * varying
        errors += pairs * (2 * pairs + either_way)
        return dict(zip(self.blocks, errors.tolist(), strict=True))


class Corrections:
    """Relative first-order corrections from several cut links, put together.

    Small ones multiply, which stays right however many there are. A large one means that the
    uncorrected value is nearly zero, where the ratio is singular, so those add. ``small`` is
    the factor from the small ones alone, and ``factor`` that from all.
    """

    def __init__(self) -> None:
        self.small: Floats | float = 1.0
        self._large: Floats | float = 1.0

    def add(self, relative: Floats) -> None:
        large = np.abs(relative) > _LARGE_CORRECTION
        if large.any():
            self._large = self._large + np.where(large, relative, 0)
            relative = np.where(large, 0, relative)
        self.small = self.small * (1 + relative)

    @property
    def factor(self) -> Floats | float:
        return self.small * self._large


def safe_to_divide_by(table: Floats) -> Floats:
    return np.where(np.abs(table) < _NOT_QUITE_ZERO, _NOT_QUITE_ZERO, table)


def _strength(joint: Factor) -> float:
    size = float(np.abs(joint.table).max()) * _PAIR_WEIGHT
    return (
        size if len(joint.targets) == 2 else size * _CLUSTER_WEIGHT * 2 ** (len(joint.targets) - 3)
    )


def _split(model: ReadoutModel, group: Sequence[int]) -> list[list[int]]:
    """Join qubits along the strongest links first, for as long as the tables stay small."""
    joints = joints_within(model, group)
    links = [(_strength(joint), joint.targets) for joint in joints]
    for factor in [*(model.flips[qubit] for qubit in group), *joints]:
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
        factors = [model.flips[qubit] for qubit in joined] + joints_within(model, joined)
        bits = len(joined) + len({q for factor in factors for q in factor.scope})
        if bits <= (_MAX_TABLE_BITS if len(ends) == 2 else _MAX_CLUSTER_TABLE_BITS):
            part_of.update(dict.fromkeys(joined, joined))
        else:
            refused.add(joined)
    return sorted(map(sorted, set(part_of.values())))
