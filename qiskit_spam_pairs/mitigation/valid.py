"""Corrections whose result is a probability distribution."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from ..bits import Floats
from ..errors import warn
from .elements import Elements
from .exact import ExactSolver
from .local_distribution import LocalDistribution
from .near_pairs import all_pairs, near_pairs

_MAX_ITERATIONS = 20_000
_UNFOLDING_TOLERANCE = 1e-6
_LEAST_SQUARES_TOLERANCE = 1e-11
_FULL_COLUMN_ENTRIES = 1_000_000

LinearMap = Callable[[Floats], Floats]


def project(values: Floats) -> Floats:
    """The probability distribution nearest to ``values`` in Euclidean distance."""
    descending = np.sort(values)[::-1]
    thresholds = (np.cumsum(descending) - 1) / np.arange(1, len(values) + 1)
    return np.maximum(values - thresholds[np.count_nonzero(descending > thresholds) - 1], 0)


def least_squares(solver: ExactSolver, measured: Floats) -> Floats:
    """Minimise ||T p - measured|| over distributions, by accelerated projected gradients."""
    # The rows of T sum to at most this and its columns to 1, which bounds ||T||^2.
    curvature = 1.05 * float(solver.forward(np.ones(len(measured))).max())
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


def unfold_exactly(solver: ExactSolver, measured: Floats, iterations: int | None) -> Floats:
    def backward(vector: Floats) -> Floats:
        return solver.forward(vector, transposed=True)

    uniform = np.full(len(measured), 1 / len(measured))
    return _unfold(solver.forward, backward, measured, uniform, iterations)


def unfold_locally(
    elements: Elements, inverted: LocalDistribution, iterations: int | None
) -> Floats:
    """Unfold onto the strings that the projected inverse keeps.

    With every observed string as a candidate, one with several errors would be likelier as a
    true string of its own than as a misreading, and could never be corrected.
    """
    strings, counts = inverted.strings, inverted.counts
    prior = project(inverted.values)
    candidates = np.argsort(-prior, kind="stable")[: np.count_nonzero(prior)]
    # The leading candidates meet every string, so that each reading has some explanation.
    leading, others = np.split(candidates, [max(1, _FULL_COLUMN_ENTRIES // len(strings))])
    batches = [
        (candidates, candidates),
        *all_pairs(leading, len(strings)),
        *near_pairs(strings, np.maximum(counts, prior * counts.sum()), elements, others),
    ]
    entries = elements.between(strings, strings)
    values = np.concatenate([entries(*batch) for batch in batches]).clip(min=0)
    prepared, measured = map(np.concatenate, zip(*batches, strict=True))
    joint = values * prior[prepared]
    kept = joint > 1e-6 * np.bincount(measured, joint)[measured]
    shape = len(strings), len(strings)
    matrix = sparse.csr_array((values[kept], (measured[kept], prepared[kept])), shape=shape)
    return _unfold(matrix.dot, matrix.T.dot, counts / counts.sum(), prior, iterations)


def _unfold(
    forward: LinearMap, backward: LinearMap, measured: Floats, prior: Floats, iterations: int | None
) -> Floats:
    """Iterative Bayesian unfolding: a set number of steps, or until they change nothing."""
    for _ in range(iterations or _MAX_ITERATIONS):
        # The pair expansion can leave slightly negative entries in T.
        predicted = forward(prior)
        ratios = np.divide(measured, predicted, np.zeros(len(measured)), where=predicted > 1e-290)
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
