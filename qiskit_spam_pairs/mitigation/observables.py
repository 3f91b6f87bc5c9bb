"""Diagonal observables as sums of products of one-qubit operators."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..bits import Bits, Floats

OPERATOR_LETTERS = "IZ01"
_DIAGONALS = np.array([[1.0, 1.0], [1.0, -1.0], [1.0, 0.0], [0.0, 1.0]])
PROJECTOR_ON_ZERO = OPERATOR_LETTERS.index("0")

DiagonalFunction = Callable[[Bits], Floats]
"""Any other diagonal observable: from strings to its value on each."""


@dataclass(frozen=True, eq=False)
class ProductSum:
    """``operators[t, b]`` is the place in ``OPERATOR_LETTERS`` of what term t applies to bit b."""

    operators: Bits
    coefficients: Floats

    @classmethod
    def of_projectors(cls, strings: Bits, values: Floats, bits: list[int]) -> ProductSum:
        """One term per string, which projects on its values in ``bits``."""
        operators = np.zeros_like(strings)
        operators[:, bits] = strings[:, bits] + PROJECTOR_ON_ZERO
        return cls(operators, values)

    def with_bits_at_zero(self, bits: list[int]) -> ProductSum:
        """The same observable, given that some bits are known to be 0."""
        operators = self.operators.copy()
        coefficients = self.coefficients * _DIAGONALS[operators[:, bits], 0].prod(axis=1)
        operators[:, bits] = 0
        return ProductSum(operators[coefficients != 0], coefficients[coefficients != 0])

    def bounds(self) -> tuple[float, float]:
        """Values that the observable cannot go below and above."""
        has_z = (self.operators == OPERATOR_LETTERS.index("Z")).any(axis=1)
        least = np.where(has_z, -1, ~self.operators.any(axis=1))
        ends = np.sort([self.coefficients, least * self.coefficients], axis=0).sum(axis=1)
        return float(ends[0]), float(ends[1])

    def diagonal(self) -> Floats:
        width = self.operators.shape[1]
        total = np.zeros(1 << width)
        is_string = (self.operators >= PROJECTOR_ON_ZERO).all(axis=1)
        codes = (self.operators[is_string] - PROJECTOR_ON_ZERO) @ (1 << np.arange(width))
        np.add.at(total, codes, self.coefficients[is_string])
        for row, value in zip(
            self.operators[~is_string], self.coefficients[~is_string], strict=True
        ):
            total += value * product_diagonal(row)
        return total


def product_diagonal(operators: Bits) -> Floats:
    diagonal = np.ones(1)
    for operator in operators:
        diagonal = (_DIAGONALS[operator, :, None] * diagonal).ravel()
    return diagonal
