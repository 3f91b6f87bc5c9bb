"""Correct one set of shots, by the method that suits how far its strings repeat."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...bits import Bits, Floats, Tally, distinct_rows
from ...errors import SpamPairsError
from ..distributions import Distribution, correct_distribution
from ..planning.planner import Options, Planner
from ..request.readings import Readings
from .flipping import undo_steps
from .matching import match
from .noise import chance_surplus
from .rounding import share_out
from .steps import steps_to_undo

MAX_BITS = 1 << 32  # shots times bits; counts can stand for more than any memory holds
_MOST_SEEN_ONCE_IF_PEAKED = 0.04  # the share of the shots up to which matching is the less biased
_MATCHED_STRINGS = 4096  # mid-circuit clbits add strings, and each outcome costs a correction
_MATCHED_BITS = 12  # wider peaks lie far apart, and matching their noise would change many bits


def correct_shots(
    planner: Planner,
    readings: Readings,
    options: Options,
    rng: np.random.Generator,
    advance: Callable[[float], object],
) -> Bits:
    """The corrected outputs of each shot, (N, outputs). ``advance`` is told of the progress."""
    readings = _shot_by_shot(readings, rng)
    outputs = np.zeros((len(readings.tally.bits), len(readings.outputs)), np.uint8)
    final = [place for place, qubit in enumerate(readings.outputs) if qubit is not None]
    columns = [readings.column_of[qubit] for qubit in readings.outputs if qubit is not None]
    outputs[:, final] = readings.tally.bits[:, columns]
    if readings.masks is not None:
        outputs ^= readings.masks
    as_read = np.delete(outputs, final, axis=1)
    as_read = as_read[:, as_read.any(axis=0)]

    if len(final) > _MATCHED_BITS or not _mostly_repeat(outputs):
        outputs[:, final] = _by_flipping(planner, readings, options, as_read, rng, advance)
        return outputs
    # Each outcome of the mid-circuit clbits keeps its own shots.
    branches = distinct_rows(as_read)[1]
    for branch in range(branches.max() + 1):
        rows = np.flatnonzero(branches == branch)
        row_masks = None if readings.masks is None else readings.masks[rows]
        part = replace(readings.only(rows), masks=row_masks)
        found = correct_distribution(planner, part, options)
        outputs[rows] = match(outputs[rows], found.strings, _valid(found, outputs[rows]), rng)
    advance(1)
    return outputs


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


def _by_flipping(
    planner: Planner,
    readings: Readings,
    options: Options,
    as_read: Bits,
    rng: np.random.Generator,
    advance: Callable[[float], object],
) -> Bits:
    """The corrected outputs that hold a qubit. Their measured neighbours are corrected too."""
    task = planner.task(readings, readings.outputs, options)
    model, bits = task.subproblem.model, task.tally.bits
    final = [place for place, qubit in enumerate(readings.outputs) if qubit is not None]
    asked = [model.index_of[qubit] for qubit in readings.outputs if qubit is not None]
    masks = None
    if readings.masks is not None and readings.masks[:, final].any():
        masks = np.zeros_like(bits)
        masks[:, asked] = readings.masks[:, final]
        bits = bits ^ masks
    steps = steps_to_undo(model, rng)
    shots = np.hstack([bits, as_read])
    return undo_steps(shots, masks, task.outside, steps, rng, advance)[:, asked]


def _shot_by_shot(readings: Readings, rng: np.random.Generator) -> Readings:
    """With a row for each shot. Counts have no order, so theirs is random."""
    tally = readings.tally
    if readings.shots is None:
        raise SpamPairsError(
            "These are probabilities, which do not say how many shots there were. Pass `shots=`, "
            "or the counts."
        )
    shots = round(readings.shots)
    if shots == len(tally.counts) and (tally.counts == 1).all():
        return readings
    if shots * tally.bits.shape[1] > MAX_BITS:
        raise SpamPairsError(
            f"{shots:,} shots of {tally.bits.shape[1]} bits are more than the limit of "
            f"{MAX_BITS:,} bits. Correct them in parts, or use `mitigate`."
        )
    counts = share_out(tally.counts, shots, rng)
    rows = rng.permutation(np.repeat(np.arange(len(counts)), counts))
    row_masks = None if readings.masks is None else readings.masks[rows]
    return replace(readings, tally=Tally(tally.bits[rows], np.ones(shots)), masks=row_masks)
