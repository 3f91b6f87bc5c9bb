"""Correct one set of shots, by the method that suits how far its strings repeat."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...bits import Bits, Floats, distinct_rows
from ..distributions import Distribution, correct_distribution
from .flipping import undo_steps
from .matching import match
from .noise import chance_surplus
from .readout import ShotReadout

_MOST_SEEN_ONCE_IF_PEAKED = 0.04  # the share of the shots up to which matching is the less biased
_MATCHED_STRINGS = 4096  # mid-circuit clbits add strings, and each outcome costs a correction
_MATCHED_BITS = 12  # wider peaks lie far apart, and matching their noise would change many bits


def corrected_shots(
    readout: ShotReadout, rng: np.random.Generator, advance: Callable[[float], object] = float
) -> Bits:
    """Shots like ``readout.raw``, but corrected. ``advance`` is told of the progress."""
    shots, readings = readout.raw.copy(), readout.readings
    if len(readout.asked) > _MATCHED_BITS or not _mostly_repeat(outputs := readout.outputs(shots)):
        return undo_steps(readout, rng, advance)
    # Each outcome of the mid-circuit clbits keeps its own shots.
    branches = distinct_rows(readout.as_read)[1]
    for branch in range(branches.max() + 1):
        rows = np.flatnonzero(branches == branch)
        row_masks = None if readings.masks is None else readings.masks[rows]
        part = replace(readings.only(rows), masks=row_masks)
        found = correct_distribution(readout.planner, part, readout.options)
        outputs[rows] = match(outputs[rows], found.strings, _valid(found, outputs[rows]), rng)
    shots[:, readout.asked] = outputs[:, [qubit is not None for qubit in readings.outputs]]
    advance(1)
    return shots


def _valid(found: Distribution, shots: Bits) -> Floats:
    """Weights without negative ones. A projection would take those out of every small peak."""
    strings, owner = distinct_rows(np.vstack([shots, found.strings]))
    seen = np.bincount(owner[: len(shots)], minlength=len(strings))[owner[len(shots) :]]
    counts = found.values * len(shots)
    surplus, lack = counts.clip(min=0), (-counts).clip(min=0)
    kept = surplus - chance_surplus(surplus, lack, abs(seen - counts), found.amplification**0.5)
    return kept.clip(min=0)


def _mostly_repeat(shots: Bits) -> bool:
    counts = np.bincount(distinct_rows(shots)[1])
    seen_once = int(np.count_nonzero(counts == 1))
    return len(counts) <= _MATCHED_STRINGS and seen_once <= _MOST_SEEN_ONCE_IF_PEAKED * len(shots)
