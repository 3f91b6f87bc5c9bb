"""Data whose bits have been matched to qubits."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from ..bits import Tally


@dataclass(frozen=True, eq=False)
class Readings:
    """What the numerical code needs to know about one set of counts.

    Attributes:
        tally: The measured strings.
        column_of: For each measured physical qubit, its column in the strings.
        outputs: For each bit of the result, its physical qubit, or None for a constant 0.
        shots: The number of shots, if known.
        maybe_active: Unmeasured physical qubits for which there is reason to doubt "idle".
        blocks: The number of twirling blocks, each of which shares its random gates, or 0.
        in_order: Whether the tally has a row per shot, in the order in which they were taken.
    """

    tally: Tally
    column_of: dict[int, int]
    outputs: Sequence[int | None]
    shots: float | None
    maybe_active: Collection[int] = ()
    blocks: int = 0
    in_order: bool = False
