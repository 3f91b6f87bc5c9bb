"""Tell drift from crosstalk in data that was recorded in counting order.

This package shuffles its own circuits, but recordings made elsewhere usually count through the
states. A jump between two jobs then looks like a spectator effect of the slowest bits. It gives
itself away by falling where no pattern of bits changes.

A jump at time t adds the regressor [s < t] - mean, (S,), for the S states s in counting order. It
costs half as much as a spectator. See "Drift" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...bits import Floats, Ints, distinct_rows, encode
from ..uncertainty.regression import Fit, fit_patterns
from .selection import PatternSearch

_MIN_STATES = 64  # fewer run in one job, which interleaves them
_MIN_STRETCH = 4  # states on either side of a jump; fewer would be outliers, not drift
_MAX_JUMPS = 24  # more than the jobs of a complete calibration of 12 qubits
_SLOW_BITS = 4  # a faster bit changes so often that no jump resembles it
_STATES_PER_JUMP = 16  # more jumps than this would follow the noise


def refit_if_drifting(fit: Fit, search: PatternSearch) -> Fit:
    """Explain a rate by jumps in time instead, if that is both simpler and beyond doubt."""
    states = fit.response.states
    if not fit.patterns or len(states) < _MIN_STATES:
        return fit
    spectators = search.spectators(fit.patterns)
    for slowest_first in (range(states.shape[1]), range(states.shape[1])[::-1]):
        slow = slowest_first[:_SLOW_BITS]
        if spectators.isdisjoint(slow):
            continue
        order = np.argsort(distinct_rows(states[:, slowest_first[::-1]])[1])
        fast = tuple(each for each in fit.patterns if search.spectators([each]).isdisjoint(slow))
        other = _fit_with_jumps(fit_patterns(fit.response, fast), search, order)
        jump_cost = len(other.response.jumps) * search.threshold / 2
        if (
            search.score(other) + jump_cost < search.score(fit)
            and _evidence_between_patterns(other, slow) > search.threshold / 2
        ):
            return other
    return fit


def _fit_with_jumps(fit: Fit, search: PatternSearch, order: Ints) -> Fit:
    """Take turns between placing the jumps and choosing the patterns."""
    cost = search.threshold / 2
    for _ in range(2):
        while len(fit.response.jumps) < min(_MAX_JUMPS, len(order) // _STATES_PER_JUMP):
            jumped = _with_best_jump(fit, order)
            if fit.misfit - jumped.misfit < cost:
                break
            fit = jumped
        # The first jumps were placed before the others were known, so place each again.
        for _ in fit.response.jumps:
            response = replace(fit.response, jumps=fit.response.jumps[1:])
            without = fit_patterns(response, fit.patterns)
            jumped = _with_best_jump(without, order)
            fit = jumped if without.misfit - jumped.misfit >= cost else without
        placed_with, fit = fit.patterns, search.for_response(fit.response).run()
        if set(fit.patterns) == set(placed_with):
            break
    return fit


def _evidence_between_patterns(fit: Fit, slow: Sequence[int]) -> float:
    """What the jumps explain that no function of the slow bits can, the best state left out."""
    response, root = fit.response, np.sqrt(fit.weights)
    cells = encode(response.states, [*slow, *response.targets])
    design = np.column_stack([fit.design, cells[:, None] == np.unique(cells)]) * root[:, None]
    rates = response.rates * root
    with_jumps, without = (
        (rates - part @ np.linalg.lstsq(part, rates)[0]) ** 2
        for part in (design, design[:, len(response.jumps) :])
    )
    gains = without - with_jumps
    # One outlier also drags the other states of its cell, which can double what it adds.
    return float(gains.sum() - 2 * gains.max())


def _with_best_jump(fit: Fit, order: Ints) -> Fit:
    response = fit.response
    best: tuple[float, Floats | None] = 0.0, None
    groups = [response.groups == group for group in range(len(response.cells))]
    # Reset memory can jump too.
    for members in groups + [column == 1 for column in response.memory.values()]:
        rows = order[members[order]]
        sums = fit.score_columns[rows].cumsum(axis=0)[_MIN_STRETCH - 1 : -_MIN_STRETCH].T
        gains, _ = fit.gains(sums)
        if gains.size and gains.max() > best[0]:
            jump = np.zeros(len(order))
            jump[rows[: gains.argmax() + _MIN_STRETCH]] = 1
            # Centred, so that leaving it out of the model leaves the mean over the run.
            jump[rows] -= np.average(jump[rows], weights=response.trials[rows])
            best = gains.max(), jump
    if best[1] is None:
        return fit
    return fit_patterns(replace(response, jumps=(*response.jumps, best[1])), fit.patterns)
