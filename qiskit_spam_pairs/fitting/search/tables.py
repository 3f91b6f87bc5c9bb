"""Find spectators whose joint state matters in a way that no few patterns describe.

A search that adds one pattern at a time can stall on such a rate, since each pattern explains
little while the others still look like scatter. Here a set of spectators is judged by the scatter
that is left when every joint state of them has a rate of its own. That scatter is sum N_s (u_s -
mean of u in its cell)^2 over its degrees of freedom, where u = 2 arcsin(sqrt(rate)), (S,), for N_s
shots. See "The sparse estimator" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from ...bits import Floats, Ints, encode
from ..uncertainty.regression import Fit, Pattern, Response

_STATES_PER_CELL = 3  # with fewer, too little is left to measure the scatter with
_MOST_SPECTATORS = 4  # a default design has too few states for a larger table
_WORTHWHILE = 0.6  # a table must leave at most this share of the scatter, to be fitted in full


def promising_tables(fit: Fit, allowed: Ints) -> Iterator[tuple[Pattern, ...]]:
    """For growing sets of spectators that beat this fit, patterns that span their whole table."""
    response, chosen = fit.response, list[int]()
    # The arcsine gives every rate the same variance, of 1 / (4 N).
    adjusted = response.rates - response.offsets + response.offsets.mean()
    adjusted -= fit.design[:, : len(response.left_out)] @ fit.coefficients[: len(response.left_out)]
    values = 2 * np.arcsin(np.sqrt(adjusted.clip(0, 1)))
    least, cells = fit.scatter, len(response.cells)
    while len(chosen) < min(_MOST_SPECTATORS, len(allowed)):
        if (cells := 2 * cells) * _STATES_PER_CELL > len(values):
            return
        chosen.append(_best_addition(response, values, chosen, allowed)[0])
        # An early choice may have stood in for a better one, so make each again.
        for _ in range(len(chosen)):
            best, scatter = _best_addition(response, values, chosen[1:], allowed)
            chosen = [*chosen[1:], best]
        if (scatter < _WORTHWHILE * least).any():
            least = np.minimum(least, scatter)
            yield _spanning_patterns(response, sorted(chosen))


def _best_addition(
    response: Response, values: Floats, chosen: Sequence[int], allowed: Ints
) -> tuple[int, Floats]:
    """The spectator that leaves the least scatter beside those chosen, and that by group."""
    others = allowed[~np.isin(allowed, chosen)]
    cells = encode(response.states, [*response.targets, *chosen])
    members = 1.0 * (cells == np.unique(cells)[:, None])
    ones = response.states[:, others].astype(float)
    sums = [members, members * response.trials, members * response.trials * values]
    explained, used = np.zeros((2, len(members), len(others)))
    for side in (ones, 1 - ones):
        count, weight, total = (each @ side for each in sums)
        explained += total**2 / np.maximum(weight, 1e-9)
        used += count > 0
    in_group = response.groups[members.argmax(axis=1)] == np.arange(len(response.cells))[:, None]
    squares = (
        np.bincount(response.groups, response.trials * values**2)[:, None] - in_group @ explained
    )
    freedom = response.freedom[:, None] + 1 - in_group @ used
    scatter = np.maximum(1, squares / np.maximum(freedom, 1))
    best = int((response.freedom @ np.log(scatter)).round(6).argmin())
    return int(others[best]), scatter[:, best]


def _spanning_patterns(response: Response, spectators: Sequence[int]) -> tuple[Pattern, ...]:
    """Each own state times each product of spectators in 1, where the states tell them apart."""
    columns = [*response.left_out, *map(response.indicator, response.base_patterns)]
    patterns = []
    for size in range(1, len(spectators) + 1):
        for product in combinations(spectators, size):
            for own in response.base_patterns:
                pattern = tuple(sorted([*own, *((qubit, 1) for qubit in product)]))
                if np.linalg.matrix_rank([*columns, response.indicator(pattern)]) > len(columns):
                    columns.append(response.indicator(pattern))
                    patterns.append(pattern)
    return tuple(patterns)
