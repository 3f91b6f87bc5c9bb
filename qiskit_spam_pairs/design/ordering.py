"""The order in which a design's states run."""

from __future__ import annotations

import math

import numpy as np

from ..bits import Bits, Ints
from .packing import may_be_saturated

_SHUFFLES = 32  # the best of these has no strong likeness left
_ANY_ORDER_WILL_DO = 64  # among more states, chance likenesses are too weak to mislead
# Two balanced columns of 32 entries agree on a qubit's 16 circuits less than once in 10,000.
_FEWEST_IN_COMPOSITE = 32


def in_running_order(states: Bits, rng: np.random.Generator) -> Bits:
    """Shuffle the states, so that drift cannot pose as the effect of a slowly changing bit.

    The all-0 state comes last, which leaves the device as the next circuit expects it. Of a few
    shuffles, the one is taken in which reset memory looks least like a spectator effect.
    """
    shuffles = []
    for _ in range(_SHUFFLES if len(states) <= _ANY_ORDER_WILL_DO else 1):
        shuffled = states[rng.permutation(len(states))]
        shuffles.append(shuffled[np.argsort(~shuffled.any(axis=1), kind="stable")])
    return min(shuffles, key=_likeness_of_memory) if len(shuffles) > 1 else shuffles[0]


def repeats_in_composite(states: Bits) -> int:
    """How often a composite experiment runs each state of a design, (S, n).

    Components of a ``ParallelExperiment`` are each other's unseen spectators. Among a handful of
    circuits, a foreign qubit's states can match an own qubit's, and its effect passes unnoticed.
    With repeats in another order it shows as scatter, and enters the error bars. A small design
    with every state needs repeats too, since its measured columns could hold any effect at all.
    """
    count, size = states.shape
    return max(math.ceil(_FEWEST_IN_COMPOSITE / count), 2 if may_be_saturated(size, count) else 1)


def repeated(count: int, times: int, rng: np.random.Generator) -> Ints:
    """Each row of a design so many times, shuffled but for the last."""
    rows = np.tile(np.arange(count), times)
    return rows if len(rows) == count else np.append(rng.permutation(rows[:-1]), rows[-1])


def _likeness_of_memory(states: Bits) -> float:
    """Sum the fourth powers of the overlaps of each qubit's previous bit with any present one."""
    signs = 1 - 2 * states.astype(np.int64)
    previous = np.roll(signs, 1, axis=0)
    # Times the qubit's own sign, for an effect on only one of its states.
    overlaps = [previous.T @ signs, (previous * signs).T @ signs]
    return float(sum((each**4).sum() for each in overlaps))
