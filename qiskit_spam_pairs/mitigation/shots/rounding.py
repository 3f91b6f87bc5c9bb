"""Whole numbers of shots, from expected ones."""

from __future__ import annotations

import numpy as np

from ...bits import Floats, Ints


def round_at_random(values: Floats, rng: np.random.Generator) -> Ints:
    """Round each value up or down without bias, such that every running sum is off by under 1."""
    sums = np.floor(np.cumsum(values, dtype=float) + rng.random())
    return np.diff(sums, prepend=0).astype(np.intp)


def share_out(weights: Floats, total: int, rng: np.random.Generator) -> Ints:
    """Whole numbers in proportion to the weights, which add up to ``total``."""
    counts = round_at_random(weights * (total / weights.sum()), rng)
    counts[counts.argmax()] += total - counts.sum()  # rounding error can cost the last one
    return counts
