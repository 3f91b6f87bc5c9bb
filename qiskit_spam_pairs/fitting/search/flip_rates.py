"""Fit one qubit's flip rate: its spectators, its reset memory, and what the fit leaves uncertain.

In a circuit that prepares x, after one that prepared x', the rate of qubit i is

    p_i = b[x_i] + sum_t c_t [x matches pattern t] + m[x_i] x'_i.

The base rates b (2,) and the coefficients c (terms,) go into the model. The memory m (2,) stays out
of it. See "The sparse estimator" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...bits import Floats, Ints
from ..measurements.moments import Moments, away_from_certainty
from ..uncertainty.estimates import Estimate, to_terms
from ..uncertainty.regression import Fit, Response
from .drift import refit_if_drifting
from .memory import search_with_memory
from .selection import FALSE_DISCOVERY_CHANCE, PatternSearch

_UNSEEN_SPECTATORS = 2  # finding none does not show that there are none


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
        found.append(refit_if_drifting(search_with_memory(search, previous), search))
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
    scatter = np.full(2, base_variance + drift.var())
    if fit.chance_of_misfit < FALSE_DISCOVERY_CHANCE:
        # Drift or unmodelled crosstalk shifts the rate of the user's state too, and no number of
        # calibration circuits averages that away.
        excess = variances * (1 - 1 / fit.scatter[response.groups])
        scatter += np.bincount(response.groups, excess) / np.bincount(response.groups)
    return Estimate(terms, fit.solver[left_out:], rates, variances, scatter=scatter)
