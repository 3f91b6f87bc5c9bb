"""Measure each qubit's chance of a wrong start, from three readings in a row.

Write r_abc for the share of a prepared 0's shots that read a, b, c, first reading first. A wrong
start reads 111, a misreading 100, and an excitation by the measurement 011. An excitation early in
the first reading gives 111 too, and there are at most as many of those as of 011. So the chance e
lies between r_111 - r_011 and r_111, each divided by the chance that a true 1 reads that way. See
"Preparation errors" in docs/method.md.
"""

from __future__ import annotations

import numpy as np

from ...bits import Floats
from .moments import Moments

_READS_111, _READS_011, _READS_010 = 0b111, 0b110, 0b010  # bit r is reading r
# A qubit that keeps a 1 less often than this, or reads 111 from a 0 more often, tells us nothing.
_LEAST_SURVIVAL, _MOST_WRONG_STARTS = 0.3, 0.25


def wrong_starts(moments: Moments, has_memory: Floats) -> tuple[Floats, Floats, Floats]:
    """Per qubit: the middle of the range of e, its variance, and the range as a deviation, (n,).

    A qubit with reset memory is judged on the circuits that followed a 0, as T is.
    """
    assert moments.rereads is not None
    usable = np.ones(moments.states.shape, dtype=bool)
    if moments.previous is not None:
        usable = (moments.previous == 0) | ~has_memory
    zero, one = (
        np.einsum("sq,sqo->qo", usable & (moments.states == own), moments.rereads) for own in (0, 1)
    )
    shots = np.maximum(zero.sum(axis=1), 1)
    zero, one = zero / shots[:, None], one / np.maximum(one.sum(axis=1, keepdims=True), 1)

    # Misreadings at the rate a also give 011, at a^2, and turn any 011 into 111.
    upper = zero[:, _READS_111] / np.maximum(zero[:, _READS_111] + one[:, _READS_111], 1e-9)
    true_zero = zero - upper[:, None] * one
    misreading = true_zero[:, _READS_010].clip(min=0)
    excited = (true_zero[:, _READS_011] - misreading**2).clip(min=0)
    by_chance = misreading * (excited + misreading**2)
    survival = np.maximum(one[:, _READS_111] + zero[:, _READS_111], 1e-9)
    upper = (upper - by_chance / survival).clip(min=0)
    width = np.minimum(excited / survival, upper)
    variances = np.maximum(zero[:, _READS_111], 1 / shots) / shots / survival**2

    is_measured = (survival > _LEAST_SURVIVAL) & (upper < _MOST_WRONG_STARTS)
    # A value anywhere in a range of width w has the standard deviation w / sqrt(12).
    errors, deviations = upper - width / 2, width / 12**0.5
    return errors * is_measured, variances * is_measured, deviations * is_measured
