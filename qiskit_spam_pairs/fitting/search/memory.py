"""Reset memory: a qubit that the previous circuit left in 1 starts wrong more often.

A flip rate gains the term m_v [own bit is v] [previous bit was 1], for v = 0 and 1. The two terms
compete with the patterns of spectators, and are left out of the assignment matrix. See "Preparation
errors" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from ...bits import Bits, Floats
from ..uncertainty.regression import Fit, fit_patterns
from .selection import FALSE_DISCOVERY_CHANCE, PatternSearch

_PROMISING = 0.4  # the share of its cost that memory must gain at first sight, to get a full search
_BELOW_ZERO = 4  # standard errors; memory cannot lower an error rate


def search_with_memory(search: PatternSearch, previous: Floats | None) -> Fit:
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
    starts = [plain, fit_patterns(response, ())] if plain.patterns else [plain]
    gain = max(fit.gains((columns @ fit.score_columns).T)[0].sum() for fit in starts)
    if gain < _PROMISING * cost and not plain.is_overdispersed:
        return plain
    other = search.for_response(replace(response, memory=memory)).run()
    sizes, variances = other.memory()
    raises_errors = sizes.sum() > 0 and (sizes >= -_BELOW_ZERO * variances**0.5).all()
    return other if raises_errors and search.score(other) + cost < search.score(plain) else plain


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
