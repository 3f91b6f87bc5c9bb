"""Crosstalk that is too weak to name, but that adds up.

It is a channel K that acts on the readings after the named errors, so that T = K T_named. With X_i
the flip of bit i, and y the reading,

    K = exp(sum_{i<j} w_ij (X_i - 1)(X_j - 1)) prod_i (1 + d_i(y) (X_i - 1)),
    d_i(y) = offset_i + sum_j a_ij y_j.

So w_ij adds to the covariance of two flips without changing their rates, and a_ij is the effect of
spectator j on qubit i. See "Weak effects" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy.linalg import hadamard

from ..bits import Bits, Floats

_BITS_PER_TRANSFORM = 6  # a 64 x 64 product is quicker than six passes over the vector


@dataclass(frozen=True, eq=False)
class WeakEffects:
    """The channel K on n qubits of a register of N.

    Attributes:
        joint: The symmetric matrix w, (n, n).
        shifts: The matrix a, (n, n).
        offsets: The shift of each rate when all qubits read 0, (n,).
        variances: The variance of each w_ij with i < j, on the whole register, (N, N).
    """

    joint: Floats
    shifts: Floats
    offsets: Floats
    variances: Floats

    def restrict(self, kept: Sequence[int], ones: Floats) -> WeakEffects:
        """On some qubits. ``ones`` gives each of the others' chance of being 1, (n,)."""
        others = np.array(ones, dtype=float)
        others[list(kept)] = 0
        square = np.ix_(kept, kept)
        offsets = (self.offsets + self.shifts @ others)[list(kept)]
        return replace(self, joint=self.joint[square], shifts=self.shifts[square], offsets=offsets)

    def rate_shifts(self, strings: Bits) -> Floats:
        """d_i(y) for each of S strings, (S, n)."""
        return strings.astype(np.float32) @ self.shifts.T.astype(np.float32) + self.offsets

    def apply(self, vectors: Floats, *, inverse: bool = False, transposed: bool = False) -> Floats:
        """K, its inverse or their transposes, times an array of shape (2^n,) or (2^n, m)."""
        size = len(self.offsets)
        # Every step is symmetric, so transposing only reverses their order.
        steps = [*np.flatnonzero(self.shifts.any(axis=1) | (self.offsets != 0)).tolist(), None]
        result = np.array(vectors, dtype=float).reshape(1 << size, -1)
        for qubit in steps[:: -1 if inverse != transposed else 1]:
            if qubit is not None:
                self._shift(result, qubit, inverse)
            elif self.joint.any():
                eigenvalues = 1 / self._eigenvalues if inverse else self._eigenvalues
                result = _walsh(_walsh(result, size) * (eigenvalues / len(result))[:, None], size)
        return result.reshape(np.shape(vectors))

    def _shift(self, vectors: Floats, qubit: int, inverse: bool) -> None:
        rates = _subset_sums(np.delete(self.shifts[qubit], qubit)) + self.offsets[qubit]
        rates = -rates / (1 - 2 * rates) if inverse else rates
        halves = vectors.reshape(-1, 2, 1 << qubit, vectors.shape[1])
        flow = (halves[:, 1] - halves[:, 0]) * rates.reshape(-1, 1 << qubit, 1)
        halves[:, 0] += flow
        halves[:, 1] -= flow

    @cached_property
    def _eigenvalues(self) -> Floats:
        """The pairs multiply the parity of a set S by exp(4 sum_{i<j in S} w_ij)."""
        sums = np.zeros(1)
        for qubit, row in enumerate(self.joint):
            sums = np.concatenate([sums, sums + _subset_sums(row[:qubit])])
        return np.exp(4 * sums)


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
