"""Diagonal observables: O(x) = sum_t c_t prod_b o_tb(x_b), where each o is I, Z, |0><0| or |1><1|.

Any other diagonal observable is a function from strings (S, bits) to values (S,). See
"Error bars" in docs/method.md for how their means are corrected.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from ..bits import Bits, Flags, Floats, Ints

OPERATOR_LETTERS = "IZ01"
_DIAGONALS = np.array([[1.0, 1.0], [1.0, -1.0], [1.0, 0.0], [0.0, 1.0]])
_HALF_RANGES = np.ptp(_DIAGONALS, axis=1) / 2
_Z = OPERATOR_LETTERS.index("Z")
PROJECTOR_ON_ZERO = OPERATOR_LETTERS.index("0")
_PLACES = bytes.maketrans(OPERATOR_LETTERS.encode(), bytes(range(len(OPERATOR_LETTERS))))

DiagonalFunction = Callable[[Bits], Floats]
"""Any other diagonal observable: from strings to its value on each."""


@dataclass(frozen=True, eq=False)
class ProductSum:
    """``operators[t, b]`` is the place in ``OPERATOR_LETTERS`` of what term t applies to bit b."""

    operators: Bits
    coefficients: Floats

    @classmethod
    def of_labels(cls, labels: Sequence[str], coefficients: Sequence[float] | Floats) -> ProductSum:
        """From strings of I, Z, 0 and 1 whose first letter is bit 0."""
        operators = np.frombuffer("".join(labels).encode().translate(_PLACES), np.uint8)
        return cls(operators.reshape(len(labels), -1), np.array(coefficients, float))

    @classmethod
    def of_projectors(cls, strings: Bits, values: Floats, bits: list[int]) -> ProductSum:
        """One term per string, which projects on its values in ``bits``."""
        operators = np.zeros_like(strings)
        operators[:, bits] = strings[:, bits] + PROJECTOR_ON_ZERO
        return cls(operators, values)

    def sizes(self) -> Floats:
        """Half of the range of each operator: 1 for a Z, and 1/2 for a projector."""
        return _HALF_RANGES.take(self.operators)

    def effects_of(self, masks: Bits) -> Bits:
        """Rows that are equal wherever flips of the bits, (R, bits), give the same observable."""
        is_z = self.operators == _Z
        signs = (masks.astype(np.float32) @ is_z.T.astype(np.float32) % 2).astype(np.uint8)
        return np.hstack([signs, masks[:, (self.operators >= PROJECTOR_ON_ZERO).any(axis=0)]])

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


@dataclass(frozen=True, eq=False)
class Sums(ProductSum):
    """The terms of ``count`` observables, one after another. Term t is of number ``owners[t]``."""

    owners: Ints
    count: int

    @classmethod
    def of(cls, observables: Sequence[ProductSum]) -> Sums:
        sizes = [len(each.coefficients) for each in observables]
        return cls(
            np.concatenate([each.operators for each in observables]),
            np.concatenate([each.coefficients for each in observables]),
            np.arange(len(sizes)).repeat(sizes),
            len(sizes),
        )

    def only(self, terms: Flags | Ints) -> Sums:
        return Sums(self.operators[terms], self.coefficients[terms], self.owners[terms], self.count)

    def alone(self, terms: Ints | list[int] | slice) -> Sums:
        """Some of the terms, as a single observable."""
        coefficients = self.coefficients[terms]
        return Sums(self.operators[terms], coefficients, np.zeros(len(coefficients), np.intp), 1)

    def one_by_one(self) -> list[Sums]:
        if self.count == 1:
            return [self]
        ends = self.owners.searchsorted(np.arange(self.count + 1)).tolist()
        return [self.alone(slice(start, end)) for start, end in pairwise(ends)]

    def totals(self, by_term: Floats) -> Floats:
        """Each observable's sum over its terms, (V,)."""
        return np.bincount(self.owners, by_term, self.count).astype(float, copy=False)

    def with_bits_at_zero(self, bits: list[int]) -> Sums:
        """The same observables, given that some bits are known to be 0."""
        operators = self.operators.copy()
        coefficients = self.coefficients * _DIAGONALS[operators[:, bits], 0].prod(axis=1)
        operators[:, bits] = 0
        return Sums(operators, coefficients, self.owners, self.count)

    def bounds(self) -> tuple[Floats, Floats]:
        """Values that each observable cannot go below and above, (V,)."""
        has_z = (self.operators == _Z).any(axis=1)
        ends = (
            self.coefficients,
            np.where(has_z, -1, ~self.operators.any(axis=1)) * self.coefficients,
        )
        return self.totals(np.minimum(*ends)), self.totals(np.maximum(*ends))

    def largest_coefficients(self) -> Floats:
        """Of each observable's terms that are not constant, (V,)."""
        largest = np.zeros(self.count)
        np.maximum.at(largest, self.owners, np.abs(self.coefficients) * self.operators.any(axis=1))
        return largest


Observable = ProductSum | DiagonalFunction


def values_on(observable: Observable, strings: Bits) -> Floats:
    """The observable's value on each of S strings, (S,)."""
    if not isinstance(observable, ProductSum):
        return observable(strings)
    total = np.zeros(len(strings))
    for row, value in zip(observable.operators, observable.coefficients, strict=True):
        bits = np.flatnonzero(row)
        total += value * _DIAGONALS[row[bits], strings[:, bits]].prod(axis=1)
    return total


def flipped(observable: Observable, mask: Bits) -> Any:
    """O(x XOR mask). That negates a Z, and swaps the two projectors."""
    if not isinstance(observable, ProductSum):
        return lambda strings: observable(strings ^ mask)
    operators = observable.operators
    signs = 1 - 2.0 * (((operators == _Z) & mask).sum(axis=1) % 2)
    operators = operators ^ (mask & (operators >= PROJECTOR_ON_ZERO))
    return replace(observable, operators=operators, coefficients=observable.coefficients * signs)


def product_of(observable: Observable, keeps: Observable, width: int) -> Observable:
    """O P, for an observable of the first ``width`` bits and a projector on all of them."""
    if not (isinstance(observable, ProductSum) and isinstance(keeps, ProductSum)):
        return lambda strings: values_on(observable, strings[:, :width]) * values_on(keeps, strings)
    (projector,) = keeps.operators
    operators = np.pad(observable.operators, [(0, 0), (0, len(projector) - width)])
    bits = np.flatnonzero(projector)
    factors = _DIAGONALS[operators[:, bits], projector[bits] - PROJECTOR_ON_ZERO].prod(axis=1)
    operators[:, bits] = projector[bits]
    return ProductSum(operators, observable.coefficients * factors)


def product_diagonal(operators: Bits) -> Floats:
    diagonal = np.ones(1)
    for operator in operators:
        diagonal = (_DIAGONALS[operator, :, None] * diagonal).ravel()
    return diagonal
