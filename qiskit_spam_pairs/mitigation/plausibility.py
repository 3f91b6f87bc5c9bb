"""Warn of results that no state can have, and of distributions that were left as measured."""

from __future__ import annotations

import numpy as np

from ..bits import Floats
from ..errors import warn
from .subproblem import Subproblem

# A result is far outside its range if it passes it by this many errors, and by this share of it.
_FAR_IN_ERRORS = 6
_FAR_IN_RANGE = 0.02
_STANDS_OUT = 5  # standard errors above zero
_MOSTLY = 0.5  # the share of the mass that must be uncorrected for a warning
_CAUSES = (
    "Likely causes: the counts were selected or corrected beforehand (pass all of them, with "
    "`post_select`); the bits are not from the qubits named; twirling differs; the calibration is "
    "stale; or it holds preparation errors (use `separate_preparation`)."
)


def check_means(means: Floats, errors: Floats, lows: Floats, highs: Floats) -> None:
    """An end that is not known is infinite."""
    allowed = np.maximum(_FAR_IN_ERRORS * errors, _FAR_IN_RANGE * (highs - lows) / 2) + 1e-9
    for row in (np.maximum(means - highs, lows - means) > allowed).nonzero()[0][:1]:
        warn(
            f"The corrected mean {means[row]:.4g} +- {errors[row]:.2g} is far outside its possible "
            f"range, {lows[row]:.4g} to {highs[row]:.4g}. {_CAUSES}"
        )


def check_distribution(
    values: Floats, shots: float | None, subproblem: Subproblem, bias: float
) -> None:
    """The values that stand out from shot noise cannot add up to much more than 1.

    With N shots and a gain G on a string's own count, a value v has the variance G v / N.
    """
    if not shots:
        return
    per_value = subproblem.system.amplification**0.5 / shots
    excess = float(values @ (values > _STANDS_OUT**2 * per_value)) - 1
    if excess > _FAR_IN_RANGE + bias:
        # The counts add up to N, so only the shots that were misread can be too few.
        variance = (1 + excess) * (per_value - 1 / shots) + subproblem.variance_of_gain
        if excess > _FAR_IN_RANGE + bias + _FAR_IN_ERRORS * variance**0.5:
            warn(
                f"The corrected distribution has a negative mass of {excess:.2g}, far beyond its "
                f"noise. {_CAUSES}"
            )


def check_corrected_share(uncorrected: float) -> None:
    if uncorrected > _MOSTLY:
        warn(
            f"{min(uncorrected, 1):.0%} of this distribution lies on strings that were seen once, "
            "and is left uncorrected. A mean or a CVaR taken from it is the raw one. Use "
            "`correct_shots` (in the Sampler, `corrected=True`), or `expectation_value` for means."
        )
