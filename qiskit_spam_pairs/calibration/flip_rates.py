"""Fit one qubit's flip rate: its spectators, its reset memory, its drift, and what stays uncertain.

In a circuit that prepares x, after one that prepared x', the rate of qubit i is

    p_i = b[x_i] + sum_t c_t [x matches pattern t] + m[x_i] x'_i.

The base rates b (2,) and the coefficients c (terms,) go into the model. The reset memory m (2,)
competes with the patterns, and stays out of the model. See "The sparse fit", "Preparation
errors" and "Drift" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from ..bits import Bits, Floats, Ints, distinct_rows, encode
from .estimates import Estimate, to_terms
from .moments import Moments, away_from_certainty
from .pattern_search import FALSE_DISCOVERY_CHANCE, PatternSearch
from .regression import Fit, Response, fit_patterns

_UNSEEN_SPECTATORS = 2  # finding none does not show that there are none

_PROMISING = 0.4  # the share of its cost that memory must gain at first sight, to get a full search
_BELOW_ZERO = 4  # standard errors; memory cannot lower an error rate

_MIN_STATES = 64  # fewer run in one job, which interleaves them
_MIN_STRETCH = 4  # states on either side of a jump; fewer would be outliers, not drift
_MAX_JUMPS = 24  # more than the jobs of a complete calibration of 12 qubits
_SLOW_BITS = 4  # a faster bit changes so often that no jump resembles it
_STATES_PER_JUMP = 16  # more jumps than this would follow the noise


@dataclass(frozen=True, eq=False)
class FlipFit:
    """One qubit's result.

    Attributes:
        memory: What following a 1 adds to P(1|0) and P(0|1), and the variances of both, (2, 2).
        jumped: Whether the rate was seen to jump during the run.
    """

    estimate: Estimate
    memory: Floats
    jumped: bool = False


def fit_flip_rates(
    moments: Moments,
    rows: Ints,
    candidates: Callable[[int], Sequence[int]],
    threshold: float,
    offsets: Floats,
) -> tuple[list[FlipFit], list[Fit]]:
    """The results and the regressions behind them. ``offsets`` is what weak slopes add, (S, n)."""
    found, states = [], moments.states[rows]
    for qubit in range(moments.size):
        rates, trials = moments.rates[rows, qubit], moments.trials[rows, qubit]
        response = Response(states, (qubit,), rates, trials, offsets[:, qubit])
        search = PatternSearch(response, candidates(qubit), threshold)
        previous = None if moments.previous is None else moments.previous[rows, qubit]
        found.append(_refit_if_drifting(_search_with_memory(search, previous), search))
    # About as many spectators are taken to lie just below the threshold as were found above it.
    named = sum(
        len({q for pattern in fit.patterns for q, _ in pattern} - {*fit.response.targets})
        for fit in found
    )
    prior = min(named + _UNSEEN_SPECTATORS, moments.size) / moments.size**2
    results = []
    for qubit, fit in enumerate(found):
        unnamed = 0.0
        if len(rows) == len(moments.states):  # a fold of the cross-validation needs no error bars
            unnamed = PatternSearch(
                fit.response, candidates(qubit), threshold
            ).variance_from_unnamed(fit, prior)
        results.append(
            FlipFit(_estimate(fit, unnamed), np.array(fit.memory()), bool(fit.response.jumps))
        )
    return results, found


def _estimate(fit: Fit, base_variance: float) -> Estimate:
    response, jumps, left_out = fit.response, len(fit.response.jumps), len(fit.response.left_out)
    drift = fit.design[:, :jumps] @ fit.coefficients[:jumps]
    group_shots = np.bincount(response.groups, response.trials)[response.groups]
    rates = away_from_certainty(fit.predicted - drift, group_shots)
    variances = rates * (1 - rates) / response.trials * fit.scatter[response.groups]
    patterns = response.base_patterns + fit.patterns
    terms = to_terms(response.targets, patterns, fit.coefficients[left_out:])
    # Drift or unmodelled crosstalk shifts the rate of the user's state too, and no number of
    # calibration circuits averages that away.
    scatter = base_variance + drift.var() + fit.excess_variance
    return Estimate(terms, fit.solver[left_out:], rates, variances, scatter=scatter)


def _search_with_memory(search: PatternSearch, previous: Floats | None) -> Fit:
    """The better of the fits with and without memory. ``previous`` is this qubit's, (S,)."""
    plain, response = search.run(), search.response
    if previous is None:
        return plain
    own = response.states[:, response.targets[0]]
    # Where the data cannot tell memory from a spectator, the likelier cause wins. That is the
    # spectator, unless it would have to lower P(1|0) by being in 1, which spectators seldom do.
    mimics = mimics_of_memory(response.states, response.targets[0], previous)
    if not all(_are_opposite(response.states[own == 0, j], previous[own == 0]) for j in mimics):
        return plain
    memory = {v: previous * (own == v) for v in (0, 1) if np.ptp(previous[own == v])}
    if not memory:
        return plain
    cost = float(chdtri(len(memory), FALSE_DISCOVERY_CHANCE / response.states.shape[1]))
    columns = np.array(list(memory.values()))
    gain = plain.gains((columns @ plain.score_columns).T)[0].sum()
    if gain < _PROMISING * cost and not plain.is_overdispersed and not _stands_in(plain, columns):
        return plain
    other = search.for_response(replace(response, memory=memory)).run(plain.patterns)
    sizes, variances = other.memory()
    raises_errors = sizes.sum() > 0 and (sizes >= -_BELOW_ZERO * variances**0.5).all()
    return other if raises_errors and search.score(other) + cost < search.score(plain) else plain


def _stands_in(fit: Fit, columns: Floats) -> bool:
    """Whether the patterns hold most of one of these regressors, (k, S), so that it gains little.

    In counting order, a qubit follows a 1 in just one pattern of the faster bits.
    """
    if not fit.patterns:
        return False
    roots = np.sqrt(fit.weights)[:, None]
    design, wanted = fit.design * roots, columns.T * roots
    with_patterns, without = (
        ((wanted - part @ np.linalg.lstsq(part, wanted)[0]) ** 2).sum(axis=0)
        for part in (design, design[:, : -len(fit.patterns)])
    )
    return bool((with_patterns < without / 2).any())


def _are_opposite(spectator: Bits, previous: Floats) -> bool:
    """Whether the spectator is in 1 in just those circuits that follow a 0, and both occur."""
    return bool(np.ptp(previous) and (spectator != previous).all())


def mimics_of_memory(states: Bits, qubit: int, previous: Floats) -> list[int]:
    """The spectators whose effect these circuits cannot tell from the qubit's memory."""
    alike = np.arange(states.shape[1]) != qubit
    varies = False
    for value in (0, 1):
        rows = states[:, qubit] == value
        if rows.any() and np.ptp(previous[rows]):
            equal = states[rows] == previous[rows, None]
            alike &= equal.all(axis=0) | (~equal).all(axis=0)
            varies = True
    return np.flatnonzero(alike & varies).tolist()


def _refit_if_drifting(fit: Fit, search: PatternSearch) -> Fit:
    """Explain a rate by jumps in time instead, if that is both simpler and beyond doubt.

    This package shuffles its own circuits, but recordings made elsewhere usually count through the
    states. A jump between two jobs then looks like a spectator effect of the slowest bits. It gives
    itself away by falling where no pattern of bits changes.

    A jump at time t adds the regressor [s < t] - mean, (S,), for the S states s in counting order.
    It costs half as much as a spectator.
    """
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
