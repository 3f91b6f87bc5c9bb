"""Keep a correction unbiased, although no count can fall below 0.

By chance, a reading is seen more or less often than misreadings explain. A surplus passes for real,
but a lack cannot be kept. That would wear down every peak, so the lacks are taken from the
surpluses. Only chance is evened out in this way: a rate that has fallen since the calibration
leaves a larger lack, which says nothing about the other readings.
"""

from __future__ import annotations

import numpy as np

from ...bits import Floats
from ..valid import project

_BY_CHANCE = 2  # standard errors; a surplus of twice as many is real, and loses nothing
_ERROR_OF_RATES = 0.05  # relative; a rate rests on some hundred flips in the calibration


def chance_surplus(surplus: Floats, lack: Floats, misread: Floats, gain: float = 1) -> Floats:
    """How much to take from each surplus: equal amounts, as far as chance can explain them.

    The arrays are in shots. ``misread`` is what misreadings are expected to add to each count, and
    ``gain`` is the factor by which the correction raises their variance.
    """
    noise = _BY_CHANCE * np.sqrt(gain * (misread + 1) + (_ERROR_OF_RATES * misread) ** 2)
    room = np.where(surplus > 2 * noise, 0, np.minimum(surplus, noise))
    spare = room.sum() - max(np.minimum(lack, noise).sum(), 0)
    return room - project(room, spare) if spare > 1e-6 else room
