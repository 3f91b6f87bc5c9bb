"""Flip rates, pair covariances, and the uncertainty of both."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..bits import Bits, Floats, Ints, freeze
from .factor import Factor, Terms

MIN_CONTRAST = 0.05
_MIN_CONTRAST_IN_ERRORS = 4


@dataclass(frozen=True, eq=False)
class ReadoutModel:
    """The probability of each reading, given each prepared state.

    Attributes:
        qubits: The physical qubit behind each register index.
        flips: Per qubit, the chance that it is misread.
        pairs: Per correlated pair, the covariance of the two misreadings.
        coefficients: The parameters that the factors' terms refer to.
        covariance: The covariance of the estimates of those parameters.
        first_order: Whether the matrix is first order in the pairs, as the paper's T_est is.
            Otherwise it also holds the products of disjoint pairs.
        register: The physical qubits of the whole model, of which this may be a part.
        mask_variance: For a twirled calibration, the variance of each flip rate of the register
            from one twirling block to the next.
    """

    qubits: tuple[int, ...]
    flips: tuple[Factor, ...]
    pairs: tuple[Factor, ...]
    coefficients: Floats
    covariance: sparse.csr_array
    first_order: bool
    register: tuple[int, ...]
    mask_variance: Floats | None = None

    @classmethod
    def from_terms(
        cls,
        qubits: Sequence[int],
        terms: Sequence[Terms],
        covariance: sparse.sparray,
        *,
        first_order: bool = False,
    ) -> ReadoutModel:
        """Build a model from the terms of each qubit in order, followed by those of the pairs."""
        starts = np.cumsum([0] + [len(entry.masks) for entry in terms]).tolist()
        factors = tuple(entry.to_factor(start) for entry, start in zip(terms, starts, strict=False))
        coefficients = np.concatenate([entry.coefficients for entry in terms])
        freeze(coefficients)
        matrix = sparse.csr_array(covariance)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        size = len(qubits)
        register = tuple(qubits)
        return cls(
            register, factors[:size], factors[size:], coefficients, matrix, first_order, register
        )

    @property
    def size(self) -> int:
        return len(self.qubits)

    @property
    def factors(self) -> tuple[Factor, ...]:
        return self.flips + self.pairs

    @cached_property
    def index_of(self) -> dict[int, int]:
        return {qubit: index for index, qubit in enumerate(self.qubits)}

    def flip_rates(self, states: Bits) -> Floats:
        """Indexed [state, qubit]."""
        return np.stack([factor.at(states) for factor in self.flips], axis=1)

    def average_flip_rates(self) -> Floats:
        """P(1|0) and P(0|1) of each qubit, averaged over its spectators."""
        return np.array([factor.table.reshape(-1, 2).mean(axis=0) for factor in self.flips])

    @cached_property
    def places(self) -> Ints:
        """The place of each qubit in ``register``."""
        place = {qubit: index for index, qubit in enumerate(self.register)}
        return np.array([place[qubit] for qubit in self.qubits], dtype=np.intp)

    def gradient(self, by_factor: Iterable[tuple[Factor, Floats]]) -> Floats:
        """Turn a quantity's derivatives by each factor's cells into one vector.

        It holds the derivative by each coefficient, and then by each qubit's (P(1|0) - P(0|1)) / 2.
        The vectors of all parts of one model have the same layout, so they can be added.
        """
        count = len(self.coefficients)
        gradient = np.zeros(count + len(self.register))
        for factor, by_cell in by_factor:
            factor.add_gradient(by_cell, gradient)
            if len(factor.targets) == 1:
                place = count + self.places[factor.targets[0]]
                gradient[place] += by_cell[0::2].sum() - by_cell[1::2].sum()
        return gradient

    def variance_from(self, gradient: Floats) -> float:
        """The calibration's share of a quantity's variance: g^T Cov g."""
        by_coefficient = gradient[: len(self.coefficients)]
        return max(0.0, float(by_coefficient @ (self.covariance @ by_coefficient)))

    def variance_per_mask(self, gradient: Floats) -> float:
        """The variance of a quantity between twirling blocks: sum_i g_i^2 v_i.

        A mask swaps a qubit's two flip rates, so it moves them in opposite directions.
        """
        if self.mask_variance is None:
            return 0.0
        by_asymmetry = gradient[len(self.coefficients) :][: len(self.register)]
        return float(by_asymmetry**2 @ self.mask_variance)

    def variance(self, by_factor: Iterable[tuple[Factor, Floats]]) -> float:
        return self.variance_from(self.gradient(by_factor))

    def average(self, factor: Factor, own_state: int) -> tuple[float, float]:
        """A factor's mean over its spectators for one state of its targets, and its error."""
        weights = np.zeros(len(factor.table))
        stride = 1 << len(factor.targets)
        weights[own_state::stride] = stride / len(weights)
        return float(weights @ factor.table), self.variance([(factor, weights)]) ** 0.5

    def contrast(self, index: int) -> float:
        """1 - P(1|0) - P(0|1), for the spectators' state that brings it closest to zero."""
        table = self.flips[index].table
        contrasts = 1 - table[0::2] - table[1::2]
        return float(contrasts[np.abs(contrasts).argmin()])

    def is_dead(self, index: int) -> bool:
        """Whether the reading says too little about the prepared state to be inverted."""
        contrast = abs(self.contrast(index))
        if not MIN_CONTRAST <= contrast < 0.5:
            return contrast < MIN_CONTRAST
        errors = [self.average(self.flips[index], state)[1] for state in (0, 1)]
        return contrast < _MIN_CONTRAST_IN_ERRORS * math.hypot(*errors)

    def is_inverted(self, index: int) -> bool:
        table = self.flips[index].table
        return bool(2 * table.sum() > len(table))

    def restrict(self, kept: Sequence[int], averaged: Collection[int] = ()) -> ReadoutModel:
        """The model of some qubits, in the order given. Others are idle, or averaged over."""
        new_index = {old: new for new, old in enumerate(kept)}
        pairs = [pair for pair in self.pairs if all(qubit in new_index for qubit in pair.targets)]
        return replace(
            self,
            qubits=tuple(self.qubits[index] for index in kept),
            flips=tuple(self.flips[index].restrict(new_index, averaged) for index in kept),
            pairs=tuple(pair.restrict(new_index, averaged) for pair in pairs),
        )

    def with_readings_inverted(self, inverted: Collection[int]) -> ReadoutModel:
        """The model of the same data after a NOT on some of the measured bits."""
        flips = [
            factor.subtracted_from(1) if index in inverted else factor
            for index, factor in enumerate(self.flips)
        ]
        pairs = [
            pair.subtracted_from(0)
            if sum(qubit in inverted for qubit in pair.targets) == 1
            else pair
            for pair in self.pairs
        ]
        return replace(self, flips=tuple(flips), pairs=tuple(pairs))


def single_qubit_matrices(flip_rates: Floats) -> Floats:
    """Turn rows of (P(1|0), P(0|1)) into 2 x 2 matrices indexed [measured, prepared]."""
    up, down = flip_rates.T
    return np.stack([1 - up, down, up, 1 - down], axis=1).reshape(-1, 2, 2)
