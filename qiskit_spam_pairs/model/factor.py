"""One quantity of the model, as a function of a few prepared bits.

Those k bits, read as a number, are a cell. The value is sum_t c_t [cell & mask_t == pattern_t], and
is kept as a table, (2^k,). See "The model" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..bits import Bits, Floats, Ints, encode, freeze

MAX_SCOPE = 16  # qubits; a table then takes half a megabyte
MAX_CLUSTER = 8  # qubits; a cluster must fit into one block of the local method
_POSSIBLE_VALUES = {1: (0, 1), 2: (-0.25, 0.25)}


@dataclass(frozen=True, eq=False)
class Factor:
    """The flip rate of one qubit, the covariance of two flips, or the cumulant of more.

    The value is a sum of terms, each of which applies to the prepared states that match one
    pattern. The terms tie the table to the model's parameters, and so to their covariance.

    Attributes:
        targets: The qubit, the pair or the cluster, as indices into the model's register.
        scope: The targets, then their spectators. Bit b of a cell is the state of ``scope[b]``.
        table: The value in each cell.
        masks: Per term, the bits of a cell that it looks at.
        patterns: Per term, the value that those bits must have.
        parameters: Per term, the index of its coefficient in the model.
        scales: Per term, the multiple of that coefficient that it adds.
    """

    targets: tuple[int, ...]
    scope: tuple[int, ...]
    table: Floats
    masks: Ints
    patterns: Ints
    parameters: Ints
    scales: Floats

    def __post_init__(self) -> None:
        freeze(self.table, self.masks, self.patterns, self.parameters, self.scales)

    @property
    def spectators(self) -> tuple[int, ...]:
        return self.scope[len(self.targets) :]

    def basis(self, states: Bits) -> Floats:
        """The derivative of the value in each of S states by each of the terms, (S, terms)."""
        return (encode(states, self.scope)[:, None] & self.masks == self.patterns) * self.scales

    def at(self, states: Bits) -> Floats:
        """The value for each prepared state of the register."""
        return self.table[encode(states, self.scope)]

    @cached_property
    def matches(self) -> tuple[Ints, Ints]:
        """Every term and cell in which it applies, as two arrays of one length."""
        cells, found = np.arange(len(self.table)), []
        for mask in set(self.masks.tolist()):
            terms, free = np.flatnonzero(self.masks == mask), cells[cells & mask == 0]
            found.append([terms.repeat(len(free)), (self.patterns[terms, None] | free).ravel()])
        terms, cells = np.hstack(found)
        return terms, cells

    def restrict(self, new_index: Mapping[int, int], averaged: Collection[int]) -> Factor:
        """Renumber the qubits. A spectator left out is held at 0, or averaged over."""
        table, masks, patterns, scales = self.table, self.masks, self.patterns, self.scales
        for bit in reversed(range(len(self.scope))):
            if self.scope[bit] in new_index:
                continue
            chance_of_one = 0.5 if self.scope[bit] in averaged else 0.0
            halves = table.reshape(-1, 2, 1 << bit)
            table = ((1 - chance_of_one) * halves[:, 0] + chance_of_one * halves[:, 1]).ravel()
            chance_of_match = np.where(patterns >> bit & 1, chance_of_one, 1 - chance_of_one)
            scales = scales * np.where(masks >> bit & 1, chance_of_match, 1.0)
            masks, patterns = _drop_bit(masks, bit), _drop_bit(patterns, bit)
        scope = tuple(new_index[qubit] for qubit in self.scope if qubit in new_index)
        return Factor(
            scope[: len(self.targets)], scope, table, masks, patterns, self.parameters, scales
        )

    def subtracted_from(self, constant: float) -> Factor:
        return replace(self, table=constant - self.table, scales=-self.scales)


@dataclass(frozen=True, eq=False)
class Terms:
    """A factor as an estimator or a file gives it, before it takes its place in a model."""

    targets: tuple[int, ...]
    spectators: tuple[int, ...]
    masks: Ints
    patterns: Ints
    coefficients: Floats

    @classmethod
    def from_table(cls, targets: Sequence[int], spectators: Sequence[int], table: Floats) -> Terms:
        """One term per cell."""
        cells = np.arange(len(table))
        return cls(tuple(targets), tuple(spectators), np.full_like(cells, cells[-1]), cells, table)

    def to_factor(self, first_parameter: int) -> Factor:
        scope = self.targets + self.spectators
        cells = np.arange(1 << len(scope))
        table = np.zeros(len(cells))
        for mask in sorted(set(self.masks.tolist())):
            terms = self.masks == mask
            by_pattern = np.bincount(self.patterns[terms], self.coefficients[terms], len(cells))
            table += by_pattern[cells & mask]
        # Terms can add up to an impossible value in a pattern that was never prepared.
        table = table.clip(*_POSSIBLE_VALUES.get(len(self.targets), (-np.inf, np.inf)))
        count = len(self.masks)
        parameters = first_parameter + np.arange(count)
        return Factor(
            self.targets, scope, table, self.masks, self.patterns, parameters, np.ones(count)
        )


def _drop_bit(numbers: Ints, bit: int) -> Ints:
    return (numbers >> (bit + 1) << bit) | (numbers & ((1 << bit) - 1))
