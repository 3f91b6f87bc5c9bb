"""Cut a wide model into blocks that are small enough to invert.

A block's matrix may depend on prepared bits outside it, its context. Row x of the inverse of the
whole matrix is then the product of the blocks' inverses with the context set to x. That is exact
unless blocks affect each other in a cycle. Pairs that straddle two blocks enter at first order.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from ..bits import Floats, Ints
from ..model.dense import columns
from ..model.readout_model import ReadoutModel
from .contraction import states_of
from .links import (
    amplification,
    invert,
    linked_groups,
    packed_together,
    pairs_within,
    spectator_strength,
)

_MAX_BLOCK_QUBITS = 8
_MAX_TABLE_BITS = 14
_NOT_QUITE_ZERO = 1e-20


class Block:
    """Some qubits with their matrix and its inverse, for each state of their context."""

    def __init__(self, model: ReadoutModel, qubits: Sequence[int]) -> None:
        self.qubits = tuple(qubits)
        self.pairs = pairs_within(model, qubits)
        self.factors = [model.flips[qubit] for qubit in qubits] + self.pairs
        self.context = tuple(sorted({q for f in self.factors for q in f.scope} - set(qubits)))
        self.states = states_of(model, self.qubits + self.context)
        size = 1 << len(qubits)
        stacked = columns(model, qubits, self.pairs, self.states).reshape(size, -1, size)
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
        large = np.abs(relative) > 0.5
        if large.any():
            self._large = self._large + np.where(large, relative, 0)
            relative = np.where(large, 0, relative)
        self.small = self.small * (1 + relative)

    @property
    def factor(self) -> Floats | float:
        return self.small * self._large


def safe_to_divide_by(table: Floats) -> Floats:
    return np.where(np.abs(table) < _NOT_QUITE_ZERO, _NOT_QUITE_ZERO, table)


def _split(model: ReadoutModel, group: Sequence[int]) -> list[list[int]]:
    """Join qubits along the strongest links first, for as long as the tables stay small."""
    pairs = pairs_within(model, group)
    links = [(8 * float(np.abs(pair.table).max()), pair.scope[0], pair.scope[1]) for pair in pairs]
    for factor in [*(model.flips[qubit] for qubit in group), *pairs]:
        links += [(spectator_strength(factor, j), factor.targets[0], j) for j in factor.spectators]
    part_of = {qubit: frozenset([qubit]) for qubit in group}
    refused = set()
    for _, first, second in sorted(links, reverse=True):
        joined = part_of[first] | part_of[second]
        if (
            part_of[first] is part_of[second]
            or len(joined) > _MAX_BLOCK_QUBITS
            or joined in refused
        ):
            continue
        factors = [model.flips[qubit] for qubit in joined] + pairs_within(model, joined)
        if len(joined) + len({q for factor in factors for q in factor.scope}) <= _MAX_TABLE_BITS:
            part_of.update(dict.fromkeys(joined, joined))
        else:
            refused.add(joined)
    return sorted(map(sorted, set(part_of.values())))
