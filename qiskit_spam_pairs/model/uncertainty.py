"""What a model is unsure of, source by source, and what that does to a corrected value.

A value has a gradient: its derivatives by the K coefficients, by each of the N qubits' two flip
rates, by their weak slopes, and by each weak pair. With g for each of those parts, the calibration
gives the value the variance

    g^T (covariance + drift) g + sum g^2 variance + (sum g deviation)^2,

with the last two terms once for each other source. A variance belongs to one entry alone, and a
deviation moves all entries together. See "Error bars" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..bits import Floats, Ints


def tidy(matrix: sparse.sparray) -> sparse.csr_array:
    """The symmetric matrix with this upper triangle, in the form that a saved one comes back in."""
    matrix = sparse.csr_array(sparse.triu(matrix) + sparse.triu(matrix, 1).T)
    matrix.sum_duplicates()
    matrix = matrix - sparse.diags_array(matrix.diagonal().clip(max=0))  # rounding can leave -1e-42
    matrix.eliminate_zeros()
    return matrix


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
        (scatter, *of_slopes), matrix = np.zeros((4, size, 2)), tidy(covariance)
        of_starts = np.zeros((size, 2, 2)), np.zeros(size)
        return cls(matrix, sparse.csr_array(matrix.shape), scatter, *of_starts, *of_slopes)

    @cached_property
    def of_terms(self) -> sparse.csr_array:
        return self.covariance + self.drift

    @cached_property
    def _pair_errors(self) -> Floats:
        return np.sqrt(0.0 if self.pair_variances is None else self.pair_variances)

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
        pairs = 0 if self.pair_variances is None else self.pair_variances.size
        return np.zeros(self.drift.shape[0] + 2 * self.scatter.size + pairs)

    def parts_of(self, gradient: Floats) -> GradientParts:
        count, size = self.drift.shape[0], len(self.scatter)
        rates, slopes = gradient[count : count + 4 * size].reshape(2, size, 2)
        side = 0 if self.pair_variances is None else size
        pairs = gradient[count + 4 * size :].reshape(side, side)
        return GradientParts(gradient[:count], rates, slopes, pairs)

    def variance_from(self, gradient: Floats) -> float:
        """The formula at the top of this module."""
        coefficients, rates, slopes, pairs = self.parts_of(gradient)
        of_starts = np.einsum("qa,qab,qb", rates, self.start_covariances, rates)
        variance = max(0.0, coefficients @ (self.of_terms @ coefficients) + of_starts)
        variance += (rates**2 * self.scatter + slopes**2 * self.slope_variances).sum()
        variance += ((slopes * self.slope_deviations).sum(axis=0) ** 2).sum()
        variance += (rates.sum(axis=1) @ self.start_deviations) ** 2
        if self.pair_variances is not None:
            shifts = pairs * self._pair_errors
            variance += (shifts**2).sum() + (self.pair_deviation * shifts.sum()) ** 2
        return float(variance)

    def variance_per_mask(self, gradient: Floats) -> float:
        """The variance between randomizations. A mask moves a qubit's two rates oppositely."""
        if self.mask_variance is None:
            return 0.0
        return float(np.diff(self.parts_of(gradient).rates)[:, 0] ** 2 @ self.mask_variance)
