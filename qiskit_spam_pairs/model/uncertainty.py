"""What a model is unsure of, source by source, and what that does to a corrected value.

A value has a gradient of P entries: its derivatives by the K coefficients, by each of the N qubits'
two flip rates, by their weak slopes, and by each weak pair. The calibration gives two values with
the gradients g and h the covariance

    g^T S h + sum over the columns d of D of (g . d)(h . d).

The sparse S holds the coefficients' covariance and drift, and the variances that belong to one
qubit or pair alone. A deviation d moves many entries together. See "Error bars" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from ..bits import Floats, Ints

Gradients: TypeAlias = Any
"""One gradient in each row, (V, P): an array, or a ``csr_array`` where that would be large."""

_MOST_DENSE_ENTRIES = 1 << 16  # up to here, SciPy's overhead outweighs the zeros
_MOST_PENDING_ENTRIES = 1 << 20  # 24 MB wait to be summed
_DENSE_SHARE = 0.1  # from this share of nonzero entries on, dense products are the quicker
_CELLS_AT_ONCE = 1 << 13  # with 276 pairs of 24 qubits, 18 MB


def tidy(matrix: sparse.sparray) -> sparse.csr_array:
    """The symmetric matrix with this upper triangle, in the form that a saved one comes back in."""
    matrix = sparse.csr_array(sparse.triu(matrix) + sparse.triu(matrix, 1).T)
    matrix.sum_duplicates()
    matrix = matrix - sparse.diags_array(matrix.diagonal().clip(max=0))  # rounding can leave -1e-42
    matrix.eliminate_zeros()
    return matrix


def dense(gradients: Gradients) -> Floats:
    return gradients if isinstance(gradients, np.ndarray) else gradients.toarray()


def nonzero_entries(gradients: Gradients) -> tuple[Ints, Ints, Floats]:
    """The row, the column and the value of each."""
    if isinstance(gradients, np.ndarray):
        rows, entries = gradients.nonzero()
        return rows, entries, gradients[rows, entries]
    listed = gradients.tocoo()
    return listed.row.astype(np.intp), listed.col, listed.data


class GradientSums:
    """Gradients, (V, P), that are added up piece by piece."""

    def __init__(self, count: int, size: int) -> None:
        self._is_dense = count == 1 or count * size <= _MOST_DENSE_ENTRIES
        self._total: Gradients = (np.zeros if self._is_dense else sparse.csr_array)((count, size))
        self._pending: list[tuple[Ints, Floats]] = []
        self._num_pending = 0

    def add(self, rows: Ints | int, entries: Ints, values: Floats) -> None:
        """``rows`` and ``entries`` broadcast to the shape of ``values``, and may repeat."""
        places = (rows * self._total.shape[1] + entries).ravel()
        if self._is_dense:
            np.add.at(self._total.ravel(), places, values.ravel())
            return
        self._pending.append((places, values.ravel()))
        self._num_pending += len(places)
        if self._num_pending > _MOST_PENDING_ENTRIES:
            self.total()

    def total(self) -> Gradients:
        if self._pending:
            places, values = map(np.concatenate, zip(*self._pending, strict=True))
            shape = self._total.shape
            self._total += sparse.csr_array((values, np.divmod(places, shape[1])), shape)
            self._pending, self._num_pending = [], 0
        return self._total


class GradientParts(NamedTuple):
    """Views of one gradient. Their shapes are (K,), (N, 2), (N, 2), and (N, N) or (0, 0)."""

    coefficients: Floats
    rates: Floats
    slopes: Floats
    weak_pairs: Floats


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The sources, for a whole register. A column of (N, 2) is a prepared 0 or a prepared 1.

    Attributes:
        covariance: What shot noise gives the coefficients, (K, K).
        drift: What the last refresh's allowance for drift adds to that. The next one replaces it.
        scatter: The variance of a flip rate from one prepared state to the next, (N, 2).
        scatter_deviations: How far all flip rates stray together, for each prepared value, (N, 2).
        start_covariances: What taking out the wrong starts adds to the covariance of a qubit's two
            flip rates, (N, 2, 2). It can be negative, since their shots no longer count as noise.
        start_deviations: Of both flip rates, from what the wrong starts leave unidentified, (N,).
        slope_variances: Of the weak slopes, (N, 2).
        slope_deviations: Of the weak slopes, together for each prepared value, (N, 2).
        centres: The number of qubits that read 1 at which a flip rate was measured, (N, 2).
        pair_variances: Of the weak pairs, as an upper triangle (N, N). None if there are none.
        pair_deviation: Their deviations, as a multiple of the roots of those.
        mask_variance: The variance of a flip rate from one randomization to the next, (N,).
    """

    covariance: sparse.csr_array
    drift: sparse.csr_array
    scatter: Floats
    scatter_deviations: Floats
    start_covariances: Floats
    start_deviations: Floats
    slope_variances: Floats
    slope_deviations: Floats
    centres: Floats
    pair_variances: Floats | None = None
    pair_deviation: float = 0.0
    mask_variance: Floats | None = None

    @classmethod
    def of_coefficients(cls, covariance: sparse.sparray, size: int) -> Uncertainty:
        matrix, zeros = tidy(covariance), np.zeros((size, 2))
        return cls(
            matrix,
            drift=sparse.csr_array(matrix.shape),
            start_covariances=np.zeros((size, 2, 2)),
            start_deviations=np.zeros(size),
            scatter=zeros,
            scatter_deviations=zeros,
            slope_variances=zeros,
            slope_deviations=zeros,
            centres=zeros,
        )

    @cached_property
    def of_terms(self) -> sparse.csr_array:
        return self.covariance + self.drift

    @cached_property
    def entries(self) -> GradientParts:
        """The place of each entry in a gradient."""
        return self.parts_of(np.arange(self.num_entries))

    @property
    def num_entries(self) -> int:
        pairs = 0 if self.pair_variances is None else self.pair_variances.size
        return self.drift.shape[0] + 2 * self.scatter.size + pairs

    @cached_property
    def has_slopes(self) -> bool:
        return bool(self.slope_variances.any() or self.slope_deviations.any())

    @cached_property
    def _matrix(self) -> sparse.csr_array:
        """S, (P, P)."""
        rates, diagonal = self.entries.rates, self.zero_gradient()
        own = self.parts_of(diagonal)
        own.rates[:], own.slopes[:] = self.scatter, self.slope_variances
        own.weak_pairs[:] = 0 if self.pair_variances is None else self.pair_variances
        places = diagonal.nonzero()[0]
        rows, columns, values = map(
            np.concatenate,
            zip(
                nonzero_entries(self.of_terms),
                (rates.repeat(2), np.tile(rates, 2).ravel(), self.start_covariances.ravel()),
                (places, places, diagonal[places]),
                strict=True,
            ),
        )
        return sparse.csr_array((values, (rows, columns)), (self.num_entries,) * 2)

    @cached_property
    def _deviations(self) -> Floats:
        """D, (P, 6)."""
        rows = np.zeros((6, self.num_entries))
        starts, pairs, *by_value = map(self.parts_of, rows)
        starts.rates[:] = self.start_deviations[:, None]
        for value in (0, 1):
            by_value[value].rates[:, value] = self.scatter_deviations[:, value]
            by_value[2 + value].slopes[:, value] = self.slope_deviations[:, value]
        if self.pair_variances is not None:
            pairs.weak_pairs[:] = self.pair_deviation * np.sqrt(self.pair_variances)
        return np.ascontiguousarray(rows.T)

    def with_weak_effects_of(self, other: Uncertainty, places: Ints) -> Uncertainty:
        """Take over what is known of the weak effects on some places of another register."""
        pairs = other.pair_variances
        return replace(
            self,
            slope_variances=other.slope_variances[places],
            slope_deviations=other.slope_deviations[places],
            pair_variances=None if pairs is None else np.triu((pairs + pairs.T)[places][:, places]),
            pair_deviation=other.pair_deviation,
        )

    def zero_gradient(self) -> Floats:
        return np.zeros(self.num_entries)

    def parts_of(self, gradient: Floats) -> GradientParts:
        count, size = self.drift.shape[0], len(self.scatter)
        rates, slopes = gradient[count : count + 4 * size].reshape(2, size, 2)
        side = 0 if self.pair_variances is None else size
        pairs = gradient[count + 4 * size :].reshape(side, side)
        return GradientParts(gradient[:count], rates, slopes, pairs)

    def of_rates(self, gradients: Gradients) -> Floats:
        """The derivatives by the flip rates, (V, N, 2)."""
        first, size = self.drift.shape[0], len(self.scatter)
        return dense(gradients[:, first : first + 2 * size]).reshape(-1, size, 2)

    def variance_from(self, gradient: Floats) -> float:
        return float(self.variances(gradient[None])[0])

    def variances(self, gradients: Gradients) -> Floats:
        """The formula at the top of this module, for each gradient with itself, (V,)."""
        apart = ((self._matrix @ gradients.T).T * gradients).sum(axis=1)
        return np.maximum(apart, 0) + ((gradients @ self._deviations) ** 2).sum(axis=1)

    def covariances(self, gradients: Gradients) -> Floats:
        """The same for every two of them, (V, V)."""
        together, gradients = gradients @ self._deviations, sparse.csr_array(gradients)
        used = np.unique(gradients.indices)
        gradients, matrix = gradients[:, used], self._matrix[used][:, used]
        if gradients.nnz > _DENSE_SHARE * gradients.shape[0] * len(used):
            gradients = gradients.toarray()
        return dense(gradients @ (matrix @ gradients.T)) + together @ together.T

    def mask_effects(self, gradients: Gradients) -> Floats:
        """How far each qubit's twirling mask moves each value, (V, N), in standard deviations.

        A mask moves a qubit's two rates oppositely.
        """
        variances = 0.0 if self.mask_variance is None else self.mask_variance
        return np.diff(self.of_rates(gradients))[..., 0] * np.sqrt(variances)

    def weak_derivatives(
        self, places: Ints, bits: Ints, values: Floats, cells: Ints
    ) -> tuple[Ints, Floats]:
        """The derivatives of a table of corrected values g by the uncertain weak effects.

        With X_i the flip of bit i, and N(y) the number of qubits that read 1, they are
        -[y_i = v] (N - centre_iv) (X_i - 1) g by the slope of qubit i in v, and
        -(X_i - 1)(X_j - 1) g by a weak pair. See "Weak effects" in docs/method.md.

        Args:
            places: Those of k qubits in the register, (k,).
            bits: The bit of a cell that holds each of them, (k,).
            values: g in every cell.
            cells: The C readings y to take the derivatives at.

        Returns:
            E entries of a gradient, and for each the constant part and, if there are slopes, the
            factor of N: (E, 1 or 2, C).
        """
        masks, here = 1 << bits[:, None], values[cells]
        changes = values[cells ^ masks] - here
        entries = [np.zeros(0, np.intp)]
        derivatives = [np.zeros((0, 1 + self.has_slopes, len(cells)))]
        if self.has_slopes:
            by_slope = np.empty((len(bits), 2, 2, len(cells)))  # qubit, its value, power of N
            by_slope[:, 1, 1] = -changes * (cells & masks > 0)
            by_slope[:, 0, 1] = -changes - by_slope[:, 1, 1]
            by_slope[:, :, 0] = -self.centres[places, :, None] * by_slope[:, :, 1]
            entries.append(self.entries.slopes[places].ravel())
            derivatives.append(by_slope.reshape(-1, 2, len(cells)))
        if self.pair_variances is not None:
            first, second = self.pair_variances[places[:, None], places].nonzero()
            both = values[cells ^ masks[first] ^ masks[second]] - here
            derivatives.append(np.zeros((len(first), *derivatives[0].shape[1:])))
            derivatives[-1][:, 0] = changes[first] + changes[second] - both
            entries.append(self.entries.weak_pairs[places[first], places[second]])
        return np.concatenate(entries), np.concatenate(derivatives)

    def add_weak_gradient(
        self, places: Ints, values: Floats, weights: Floats, gradient: Floats
    ) -> None:
        """For the mean of g, whose cells hold just the qubits at ``places``.

        ``weights`` holds each cell's share of the shots, and that times N, (2, cells).
        """
        if self.has_slopes or self.pair_variances is not None:
            seen, bits = weights[0].nonzero()[0], np.arange(len(places))
            for start in range(0, len(seen), _CELLS_AT_ONCE):
                cells = seen[start : start + _CELLS_AT_ONCE]
                entries, derivatives = self.weak_derivatives(places, bits, values, cells)
                flat = weights[: 1 + self.has_slopes, cells].ravel()
                gradient[entries] += derivatives.reshape(len(entries), len(flat)) @ flat
