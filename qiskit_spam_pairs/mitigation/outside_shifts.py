"""Undo, shot by shot, the weak shifts that measured bits outside a subsystem cause within it.

A shot with the reading y stands for the readings z with the weights prod_i (1 - e_i or e_i), where
e_i applies if z_i differs from y_i and is the inverse of that shot's shift. The product splits into
the low and the high half of the n bits, so sums over shots are matrix products. See "Weak effects"
in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..bits import Floats, Tally
from ..model.weak_effects import inverse_shifts

_ENTRIES_AT_ONCE = 1 << 20  # bounds the memory


def frequencies_without(shifts: Floats, tally: Tally) -> Floats:
    """The distribution of z, (2^n,). ``shifts`` is indexed [own bit, qubit, row], (2, n, R)."""
    shares = tally.counts / tally.total
    parts = ((high * shares[rows]) @ low.T for rows, low, high in _halves(shifts, tally))
    return np.ravel(sum(parts))


def values_without(shifts: Floats, tally: Tally, table: Floats) -> Floats:
    """Each row's mean of a table over z, (R,)."""
    halves = _halves(shifts, tally)
    return np.hstack(
        [(table.reshape(len(high), -1) @ low * high).sum(0) for _, low, high in halves]
    )


def _halves(shifts: Floats, tally: Tally) -> Iterator[tuple[slice, Floats, Floats]]:
    size = shifts.shape[1]
    step = _ENTRIES_AT_ONCE >> (size + 1) // 2
    for rows in (slice(start, start + step) for start in range(0, len(tally.counts), step)):
        up, down = inverse_shifts(shifts[..., rows])
        ones = np.where(tally.by_column[:, rows], 1 - down, up)
        halves = [np.ones((1, ones.shape[1]))] * 2
        for qubit, chance in enumerate(ones):
            side = int(qubit >= size // 2)
            halves[side] = np.vstack([halves[side] * (1 - chance), halves[side] * chance])
        yield rows, halves[0], halves[1]
