"""Corrections whose result is a probability distribution q, for measured frequencies p.

Projection takes the q nearest to T^-1 p. Least squares minimises ||T q - p||. Bayesian unfolding
repeats q <- q T^T (p / T q). See "Valid distributions" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from ..bits import Bits, Flags, Floats
from ..errors import warn
from .exact import ExactChannel
from .local.distribution import LocalDistribution, MatrixEntries
from .local.near_pairs import all_pairs

_MAX_ITERATIONS = 20_000  # unfolding nears a zero slowly, and can need thousands
_UNFOLDING_TOLERANCE = 1e-6  # the mass moved by one step; far below any shot noise
_LEAST_SQUARES_TOLERANCE = 1e-11  # a few digits short of double precision
_FULL_COLUMN_ENTRIES = 1_000_000  # bounds the time of unfolding
_LEFT_OVER_IN_ERRORS = 2  # a smaller lack in the sum of the peaks is put down to noise
_MOSTLY_LEFT_OVER = 0.25  # such a state is not made of peaks, and noise is the least of its errors
_NEGLIGIBLE_SHARE = 1e-6  # of a reading; dropping such entries keeps the matrix sparse
_STEP_MARGIN = 1.05  # T can have slightly negative entries, which the bound on its norm ignores
_TINY = 1e-290

LinearMap = Callable[[Floats], Floats]


def project(values: Floats, total: float = 1.0) -> Floats:
    """The nearest values in Euclidean distance that are not negative and have this sum.

    They are max(v - t, 0), for the one threshold t that gives the sum.
    """
    descending = np.sort(values)[::-1]
    thresholds = (np.cumsum(descending) - total) / np.arange(1, len(values) + 1)
    return np.maximum(values - thresholds[np.count_nonzero(descending > thresholds) - 1], 0)


def project_peaks_first(values: Floats, stands_out: Flags, noise: float) -> Floats:
    """Project, but give the strings that may be mere misreadings only what the peaks leave over.

    A plain projection keeps the highest of their noise, at the peaks' expense. What the peaks
    leave over counts only as far as it exceeds their ``noise``, the standard error of their sum.
    """
    left_over = 1 - values[stands_out].sum() - _LEFT_OVER_IN_ERRORS * noise
    if stands_out.all() or not stands_out.any() or left_over > _MOSTLY_LEFT_OVER:
        return project(values)
    projected = np.zeros(len(values))
    projected[stands_out] = project(values[stands_out], 1 - max(left_over, 0))
    if left_over > 0:
        projected[~stands_out] = project(values[~stands_out], left_over)
    return projected


def least_squares(solver: ExactChannel, measured: Floats) -> Floats:
    """Minimise ||T p - measured|| over distributions, by accelerated projected gradients."""
    # The rows of T sum to at most this and its columns to 1, which bounds ||T||^2.
    curvature = _STEP_MARGIN * float(solver.forward(np.ones(len(measured))).max())
    current = ahead = project(solver.solve(measured))
    streak = 0
    for _ in range(_MAX_ITERATIONS):
        gradient = solver.forward(solver.forward(ahead) - measured, transposed=True)
        following = project(ahead - gradient / curvature)
        if np.abs(following - ahead).max() < _LEAST_SQUARES_TOLERANCE:
            return following
        streak = 0 if (ahead - following) @ (following - current) > 0 else streak + 1
        ahead = following + streak / (streak + 3) * (following - current)
        current = following
    _warn_unconverged("Least squares")
    return current


def unfold_exactly(solver: ExactChannel, measured: Floats, iterations: int | None) -> Floats:
    def backward(vector: Floats) -> Floats:
        return solver.forward(vector, transposed=True)

    uniform = np.full(len(measured), 1 / len(measured))
    return _unfold(solver.forward, backward, measured, uniform, iterations)


def unfold_locally(
    forward: MatrixEntries,
    inverted: LocalDistribution,
    iterations: int | None,
) -> Floats:
    """Unfold onto the repeated strings that the projected inverse keeps, and a background.

    As a candidate of its own, a string seen once is always likelier than any misreading with
    several errors, and would never be corrected. So such strings share one smooth component, and
    what that explains in the end stays where it was measured.
    """
    strings, counts, size = inverted.strings, inverted.counts, len(inverted.counts)
    projected, measured = project(inverted.values), counts / counts.sum()
    peaks = np.where(inverted.seen_once, 0, projected)
    candidates = np.argsort(-peaks, kind="stable")[: np.count_nonzero(peaks)]
    # The leading candidates meet every string, however many errors lie between them.
    leading, others = np.split(candidates, [max(1, _FULL_COLUMN_ENTRIES // size)])
    batches = [
        *all_pairs(leading, size),
        *forward.near_pairs.find(strings, np.maximum(counts, peaks * counts.sum()), others),
    ]
    entries = forward.between(strings, strings, inverted.outside)
    background = _independent_bits(strings, measured * inverted.seen_once + 1e-12)
    values = np.concatenate([*(entries(*batch).clip(min=0) for batch in batches), background])
    batches.append((np.full(size, size), np.arange(size)))
    columns, rows = map(np.concatenate, zip(*batches, strict=True))

    prior = np.append(peaks, max(1 - peaks.sum(), 1e-12))
    joint = values * prior[columns]
    kept = joint > _NEGLIGIBLE_SHARE * np.bincount(rows, joint)[rows]
    matrix = sparse.csr_array((values[kept], (rows[kept], columns[kept])), shape=(size, size + 1))
    posterior = _unfold(matrix.dot, matrix.T.dot, measured, prior, iterations)
    unclaimed = measured * background / (matrix @ posterior).clip(min=_TINY)
    return posterior[:-1] + posterior[-1] * unclaimed / unclaimed.sum()


def _independent_bits(strings: Bits, weights: Floats) -> Floats:
    """The chance of each string if its bits were independent, with these weighted frequencies."""
    ones = (np.einsum("s,sq->q", weights, strings) / weights.sum()).clip(1e-6, 1 - 1e-6)
    logs = np.einsum("sq,q->s", strings, np.log(ones / (1 - ones))) + np.log(1 - ones).sum()
    return np.exp(logs.clip(min=-600))


def _unfold(
    forward: LinearMap, backward: LinearMap, measured: Floats, prior: Floats, iterations: int | None
) -> Floats:
    """Iterative Bayesian unfolding: a set number of steps, or until they change nothing."""
    for _ in range(iterations or _MAX_ITERATIONS):
        # The pair expansion can leave slightly negative entries in T.
        predicted = forward(prior)
        ratios = np.divide(measured, predicted, np.zeros(len(measured)), where=predicted > _TINY)
        posterior = prior * backward(ratios).clip(min=0)
        posterior /= posterior.sum()
        if not iterations and np.abs(posterior - prior).sum() < _UNFOLDING_TOLERANCE:
            return posterior
        prior = posterior
    if not iterations:
        _warn_unconverged("Bayesian unfolding")
    return prior


def _warn_unconverged(name: str) -> None:
    warn(
        f"{name} had not converged after {_MAX_ITERATIONS} iterations. The result is a valid "
        'distribution but not the best fit. Leave out very noisy qubits, or use "projection".'
    )
