"""Crosstalk that is too weak to name, but that adds up.

It is a channel K that acts on the readings after the named errors, so that T = K T_named. With X_i
the flip of bit i, and y the reading,

    K = exp(sum_{i<j} w_ij (X_i - 1)(X_j - 1)) prod_i (1 + (X_i - 1) d_i(y)),
    d_i(y) = offset_iv + sum_{j != i} (slope_iv + a_ij) y_j,      where v = y_i.

So w_ij adds to the covariance of two flips without changing their rates. A slope is what each other
qubit in 1 adds to a flip rate, and qubits without a slope of their own are not counted. The a_ij
say how single spectators differ from that. See "Weak effects" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.linalg import hadamard

from ..bits import Bits, Floats, Ints

_BITS_PER_TRANSFORM = 6  # a 64 x 64 product is quicker than six passes over the vector


@dataclass(frozen=True, eq=False)
class WeakEffects:
    """The channel K on n qubits.

    Attributes:
        joint: The symmetric matrix w, (n, n).
        spectators: The matrix a, (n, n).
        slopes: Indexed [qubit, own bit], (n, 2).
        offsets: Likewise.
        round_of: If the qubits are read in several rounds, that of each. A slope counts its own.
    """

    joint: Floats
    spectators: Floats
    slopes: Floats
    offsets: Floats
    round_of: Ints | None = None

    @classmethod
    def none(cls, size: int) -> WeakEffects:
        return cls(*np.zeros((2, size, size)), *np.zeros((2, size, 2)))

    @cached_property
    def effects(self) -> Floats:
        """What a 1 on qubit j adds to d_i, indexed [own bit, i, j], (2, n, n)."""
        counted = self.slopes.any(axis=1) & ~np.eye(len(self.joint), dtype=bool)
        if self.round_of is not None:
            counted &= self.round_of[:, None] == self.round_of
        return self.spectators + self.slopes.T[:, :, None] * counted

    @cached_property
    def has_shifts(self) -> bool:
        return bool(self.effects.any() or self.offsets.any())

    def restrict(self, kept: Sequence[int], ones: Floats) -> WeakEffects:
        """On some qubits. ``ones`` gives each of the others' chance of being 1, (n,)."""
        others, rows, square = np.array(ones, dtype=float), list(kept), np.ix_(kept, kept)
        others[rows] = 0
        offsets = self.offsets[rows] + (self.effects[:, rows] @ others).T
        round_of = None if self.round_of is None else self.round_of[rows]
        return WeakEffects(
            self.joint[square], self.spectators[square], self.slopes[rows], offsets, round_of
        )

    def shifts(self, ones: Floats, qubits: Ints | slice = slice(None)) -> Floats:
        """d_i of k qubits for both own bits, (2, k, S), given the bits of S strings, (n, S)."""
        return self.effects[:, qubits] @ ones + self.offsets[qubits].T[:, :, None]

    def added_rates(self, states: Bits, rates: Floats) -> Floats:
        """What K adds to the named flip rates of S prepared states, (S, n)."""
        up, down = self.shifts(np.abs(states - rates).T).swapaxes(1, 2)
        return np.where(states, down, up) - (up + down) * rates

    def apply(self, vectors: Floats, *, inverse: bool = False, transposed: bool = False) -> Floats:
        """K, its inverse or their transposes, times an array of shape (2^n,) or (2^n, m)."""
        size = len(self.offsets)
        steps = [*range(size if self.has_shifts else 0), None]
        result = np.array(vectors, dtype=float).reshape(1 << size, -1)
        for qubit in steps[:: -1 if inverse != transposed else 1]:
            if qubit is not None:
                self._shift(result, qubit, inverse, transposed)
            elif self.joint.any():
                eigenvalues = 1 / self._eigenvalues if inverse else self._eigenvalues
                result = _walsh(_walsh(result, size) * (eigenvalues / len(result))[:, None], size)
        return result.reshape(np.shape(vectors))

    def _shift(self, vectors: Floats, qubit: int, inverse: bool, transposed: bool) -> None:
        rates = np.array([_subset_sums(np.delete(row, qubit)) for row in self.effects[:, qubit]])
        rates += self.offsets[qubit, :, None]
        up, down = (inverse_shifts(rates) if inverse else rates).reshape(2, -1, 1 << qubit, 1)
        zero, one = vectors.reshape(-1, 2, 1 << qubit, vectors.shape[1]).swapaxes(0, 1)
        flow = one - zero if transposed else down * one - up * zero
        zero += flow * up if transposed else flow
        one -= flow * down if transposed else flow

    @cached_property
    def _eigenvalues(self) -> Floats:
        """The pairs multiply the parity of a set S by exp(4 sum_{i<j in S} w_ij)."""
        sums = np.zeros(1)
        for qubit, row in enumerate(self.joint):
            sums = np.concatenate([sums, sums + _subset_sums(row[:qubit])])
        return np.exp(4 * sums)


def inverse_shifts(shifts: Floats) -> Floats:
    """The flips that undo those with the chances (u, v) from 0 and 1: -(u, v) / (1 - u - v)."""
    return shifts / (shifts.sum(axis=0) - 1)


def _subset_sums(values: Floats) -> Floats:
    """For each number below 2^k, the sum of the values at its set bits."""
    if len(values) <= _BITS_PER_TRANSFORM:
        return _bit_table(len(values)) @ values
    low, high = values[:_BITS_PER_TRANSFORM], values[_BITS_PER_TRANSFORM:]
    return np.add.outer(_subset_sums(high), _subset_sums(low)).ravel()


def _walsh(vectors: Floats, size: int) -> Floats:
    """The Walsh-Hadamard transform of each column, not normalised."""
    shape = vectors.shape
    for done in range(0, size, _BITS_PER_TRANSFORM):
        matrix = _hadamard(min(_BITS_PER_TRANSFORM, size - done))
        vectors = matrix @ vectors.reshape(1 << done, len(matrix), -1)
    return vectors.reshape(shape)


@cache
def _bit_table(size: int) -> Floats:
    return 1.0 * (np.arange(1 << size)[:, None] >> np.arange(size) & 1)


@cache
def _hadamard(size: int) -> Floats:
    return hadamard(1 << size, float)
