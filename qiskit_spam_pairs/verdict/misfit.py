"""How far each qubit's measured flip rates lie from the model's, beyond shot noise.

With the residuals r (S, n) of S circuits and their variances v from shot noise, the typical misfit
is sqrt(mean(r^2 - v)) and the worst is sqrt(max(r^2 - v)). See "The verdict" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from ..bits import Floats
from ..fitting.measurements.moments import Moments, away_from_certainty

_FALSE_MISFIT_CHANCE = 1e-3  # per calibration; low, since a misfit leads to warnings
_OUTLIER = 6.0  # standard errors that no circuit of a large calibration reaches by chance


@dataclass(frozen=True, eq=False)
class Misfit:
    """Per qubit, (n,). Both are 0 where shot noise could explain the residuals.

    Attributes:
        typical: The root-mean-square residual of the flip rate.
        worst: The largest residual in any one prepared state.
    """

    typical: Floats
    worst: Floats


def measure_misfit(predicted: Floats, moments: Moments) -> Misfit:
    """``predicted`` holds the flip rates of the S circuits, (S, n)."""
    # The larger of the two, so that neither a rare event nor its absence looks like a misfit.
    rates = [away_from_certainty(each, moments.trials) for each in (predicted, moments.rates)]
    variances = np.maximum(*(each * (1 - each) / moments.trials for each in rates))
    squares = (moments.rates - predicted) ** 2
    scores = squares / variances
    is_real = chdtrc(len(scores), scores.sum(axis=0)) < _FALSE_MISFIT_CHANCE / moments.size
    is_real |= scores.max(axis=0) > _OUTLIER**2
    excess = np.average(squares - variances, axis=0, weights=moments.shots)
    largest = (squares - variances).max(axis=0)
    return Misfit(*(np.sqrt(each.clip(min=0)) * is_real for each in (excess, largest)))
