"""Correct one set of shots, by the method that suits how far its strings repeat."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...bits import Bits, Flags, Ints, all_states, distinct_rows, encode
from ...model.readout_model import single_qubit_matrices
from ..distributions import correct_distribution
from .flipping import Corrected, undo_steps
from .matching import match, without_negatives
from .readout import ShotReadout

_MOST_SEEN_ONCE_IF_PEAKED = 0.04  # the share of the shots up to which matching is the less biased
_MATCHED_STRINGS = 4096  # mid-circuit clbits add strings, and each outcome costs a correction
_MATCHED_BITS = 12  # wider peaks lie far apart, and matching their noise would change many bits
_FALSE_RELATIONS = 0.01  # their chance; one only divides the shots further than is needed
_TELLING_PAIRS = 2000  # of equal shots; a relation of strength 0.3 then stands out by 4 errors
_TESTED_SHOTS = 1 << 16  # a relation that so many do not show is too weak to matter


def correct(
    readout: ShotReadout, rng: np.random.Generator, advance: Callable[[float], object] = float
) -> Corrected:
    """The corrected shots, not yet checked. ``advance`` is told each share of the work done."""
    final, as_read = readout.raw[:, readout.asked], readout.as_read
    is_related, is_bound = _relations(
        final[:_TESTED_SHOTS], as_read[:_TESTED_SHOTS], readout.is_linked
    )
    bound = as_read[:, is_bound]
    branches = _numbered(bound)
    if len(readout.asked) > _MATCHED_BITS or not _mostly_repeat(np.hstack([final, bound])):
        return undo_steps(readout, as_read[:, is_related], branches, rng, advance)
    shots = readout.raw.copy()
    for branch in range(branches.max() + 1):
        rows = np.flatnonzero(branches == branch)
        shots[rows[:, None], readout.asked] = _matched(readout, rows, rng)
    advance(1)
    return Corrected(shots, np.arange(len(shots)))


def _matched(readout: ShotReadout, rows: Ints, rng: np.random.Generator) -> Bits:
    """The asked bits of some rows, moved to their corrected distribution."""
    readings, width = readout.readings, len(readout.asked)
    masks = readout.masks_in(rows)[:, readout.asked]
    part = replace(
        readings.only(rows),
        outputs=[qubit for qubit in readings.outputs if qubit is not None],
        masks=masks if masks.any() else None,
    )
    found = correct_distribution(readout.planner, part, readout.options)
    counts = np.bincount(encode(found.strings, range(width)), found.values, 1 << width) * len(rows)
    matrices = single_qubit_matrices(readout.mean_rates(rows)[readout.asked])
    wanted = without_negatives(counts, matrices, found.amplification**0.5)
    return match(readout.raw[rows[:, None], readout.asked], all_states(width), wanted, rng)


def _mostly_repeat(shots: Bits) -> bool:
    counts = np.bincount(_numbered(shots))
    seen_once = int(np.count_nonzero(counts == 1))
    return len(counts) <= _MATCHED_STRINGS and seen_once <= _MOST_SEEN_ONCE_IF_PEAKED * len(shots)


def _numbered(bits: Bits) -> Ints:
    """For each row, a number that it shares with the rows equal to it."""
    return distinct_rows(bits)[1] if bits.shape[1] else np.zeros(len(bits), np.intp)


def _relations(final: Bits, as_read: Bits, is_linked: Flags) -> tuple[Flags, Flags]:
    """Which of the k bits that stay as read are seen to bear on the final ones, and which may.

    One does if it is correlated with a final bit. Other relations, such as a parity of many bits,
    show only if strings repeat. If they do not, only the circuit can rule one out.
    """
    if not as_read.shape[1]:
        return is_linked, is_linked
    first, second = ((x - x.mean(0)) / x.std(0).clip(min=1e-9) for x in (as_read, final))
    scores = abs(first.T @ second) / len(final) ** 0.5
    by_chance = np.sqrt(2 * np.log(scores.size / _FALSE_RELATIONS))
    is_related = scores.max(axis=1) > by_chance
    for is_kept in (np.ones_like(is_linked), is_linked | is_related):
        both = np.hstack([final, as_read[:, is_kept]])
        counts = np.bincount(_numbered(both))
        if counts @ (counts - 1) / 2 >= _TELLING_PAIRS or _mostly_repeat(both):
            strings = _numbered(final)
            for bit in np.flatnonzero(is_kept & ~is_related):
                is_kept[bit] = False
                others = _numbered(as_read[:, is_kept])
                is_kept[bit] = _agreement(as_read[:, bit], others, strings) > by_chance
            return is_kept, is_kept
    return is_related, is_kept


def _agreement(bit: Bits, others: Ints, strings: Ints) -> float:
    """A z-score: among shots with the same ``others``, do those with one string agree on the bit?

    It sums the products of the bit's residuals over all such pairs of shots. Each array is (N,).
    """
    residuals = bit - (np.bincount(others, bit) / np.bincount(others))[others]
    cells = np.unique(others * len(bit) + strings, return_inverse=True)[1]
    sums, squares, fourths = (np.bincount(cells, residuals**power) for power in (1, 2, 4))
    return float((sums**2 - squares).sum() / max(2 * (squares**2 - fourths).sum(), 1e-9) ** 0.5)
