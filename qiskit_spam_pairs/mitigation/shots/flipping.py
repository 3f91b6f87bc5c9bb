"""Undo the readout one step at a time, for shots whose strings need not repeat.

A step flips its targets or does nothing, so it acts only on their conditional distribution, given
the rest z of the shot: q(z) = e(z) + c(z) s(z). Here q is the chance that the first target reads
1, and s the chance that it was 1. Turning a 1 into a 0 with chance max(q - s, 0) / q, and a 0 into
a 1 with chance max(s - q, 0) / (1 - q), makes s out of q with the fewest flips. See "Corrected
shots" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...bits import Bits, Floats, Ints
from ...errors import warn
from ...model.generators import Qubits
from .conditional import NoisyBit, chance_of_one
from .features import Shots
from .noise import chance_surplus
from .readout import ShotReadout, Step
from .rounding import round_at_random

_BY_CHANCE = 2  # so many more unlikely readings than expected leave a bit nearly certain
_FAR_IN_ERRORS = 6
_FAR_IN_SHARE = 0.15  # of the expected misreadings; so large a lack begins to erase small peaks
_LEAST_CONTRAST = 0.01  # the tables of a noisy qubit can reach 0 in a rare state


def undo_steps(
    readout: ShotReadout, rng: np.random.Generator, advance: Callable[[float], object]
) -> Bits:
    """The corrected shots, (N, n). ``advance`` is told each share of the work that gets done."""
    corrected, steps = np.empty_like(readout.raw), readout.steps
    parts = readout.parts(rng.permutation(len(corrected)))
    for rows in parts:
        read, masks = readout.raw[rows], None if readout.masks is None else readout.masks[rows]
        shots = Shots(np.hstack([read, readout.as_read[rows]]), rng)
        twirl = None if masks is None else np.array(masks.T, order="C")
        shifts, balances = readout.weak_shifts(read if masks is None else read ^ masks, rows), []
        for place, step in enumerate(steps):
            shots.look_ahead([each.targets for each in steps[place:]])
            bit = _channel(step, shots.bits, twirl, shifts)
            balances.append(_undo(step.targets, bit, shots, rng))
            advance(1 / (len(parts) * len(steps)))
        _settle(balances, shots, rng)
        corrected[rows] = shots.bits[: read.shape[1]].T
    return corrected


@dataclass(frozen=True, eq=False)
class _Balance:
    """One step's unlikely readings, in the shots where its bit is nearly certain.

    Attributes:
        expected: How many of them the model and the fit expect.
        misread: How many of those are misreadings.
        missing: How many of the expected ones were not found.
        left: The shots that kept one.
    """

    targets: Qubits
    expected: float
    misread: float
    missing: float
    left: Ints


def _settle(balances: Sequence[_Balance], shots: Shots, rng: np.random.Generator) -> None:
    """Take the flips that some steps lacked from what the others left."""
    expected, misread, missing, left = np.transpose(
        [(each.expected, each.misread, each.missing, len(each.left)) for each in balances]
    )
    total, lack = expected.sum(), missing.sum()
    if lack - left.sum() > max(_FAR_IN_SHARE * total, _FAR_IN_ERRORS * total**0.5):
        warn(
            f"These shots show about {total - lack:.0f} misreadings where the calibration expects "
            f"{total:.0f}. Likely causes: they were selected or corrected beforehand; the bits are "
            "not from the qubits named; the calibration is stale; or it holds preparation errors "
            "(use `separate_preparation`)."
        )
    counts = round_at_random(chance_surplus(left, missing, misread), rng)
    for each, count in zip(balances, counts, strict=True):
        shots.flip(each.targets, rng.permutation(each.left)[:count])


def _channel(step: Step, bits: Bits, masks: Bits | None, outside: Floats | None) -> NoisyBit:
    """The step's effect on its first target, in each shot as it stands."""
    states = bits if masks is None else bits[: len(masks)] ^ masks
    here, there = (each.astype(np.float32) for each in step.chances(states.T, outside))
    read = bits[step.targets[0]].astype(np.float32)
    return NoisyBit(
        read, here + read * (there - here), (1 - here - there).clip(min=_LEAST_CONTRAST)
    )


def _undo(targets: Qubits, bit: NoisyBit, shots: Shots, rng: np.random.Generator) -> _Balance:
    read, was_one = bit.read, np.empty_like(bit.read)
    for rows, features, oddness in shots.features(targets, bit):
        was_one[rows] = chance_of_one(
            bit.only(rows), features, len(shots.bits), [*targets], oddness
        )

    reads_one = bit.chance_of_reading_one(was_one)
    chances = ((reads_one - was_one) / (read + reads_one - 1)).clip(0, 1)
    is_flipped = np.zeros(len(read), bool)
    for alike in (np.flatnonzero(read), np.flatnonzero(1 - read)):
        is_flipped[alike] = round_at_random(chances[alike], rng) > 0
    shots.flip(targets, np.flatnonzero(is_flipped))

    is_low = was_one < 0.5
    misread = np.where(is_low, bit.rise, 1 - bit.rise - bit.contrast)
    is_certain = np.minimum(was_one, 1 - was_one) < misread + _BY_CHANCE / len(read)
    return _Balance(
        targets,
        expected=float(np.where(is_low, reads_one, 1 - reads_one) @ is_certain),
        misread=float(misread.clip(min=0) @ is_certain),
        missing=float(np.where(is_low, reads_one - read, read - reads_one) @ is_certain),
        left=np.flatnonzero(is_certain & (read == is_low) & ~is_flipped),
    )
