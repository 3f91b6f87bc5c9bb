"""Data whose bits have been matched to qubits."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..bits import Bits, Floats, Ints, Tally, distinct_rows
from ..errors import SpamPairsError
from ..model.rounds import Round
from .observables import Observable

_FEWEST_ERRORS_KEPT = 2  # below this, a ratio to the kept fraction has no meaningful error bar


@dataclass(frozen=True, eq=False)
class Selection:
    """Post-selection.

    Attributes:
        keeps: 1 on the strings of outputs that are kept, and 0 on the others.
        width: How many of the outputs the result shows. The rest serve only to select.
    """

    keeps: Observable
    width: int


@dataclass(frozen=True, eq=False)
class Readings:
    """What the numerical code needs to know about one set of counts.

    Attributes:
        tally: The measured strings, in R rows.
        column_of: For each measured physical qubit, its column in the strings.
        outputs: For each bit of the result, its physical qubit, or None for a constant 0.
        shots: The number of shots, if known.
        maybe_active: Unmeasured physical qubits for which there is reason to doubt "idle".
        randomizations: The number of groups of shots that share their twirling gates, or 0.
        in_order: Whether the tally has a row per shot, in the order in which they were taken.
        masks: For each row, the outputs to flip after the correction, (R, outputs). That undoes a
            twirling mask, and sets a clbit that is not corrected to what it read.
        rounds: If the readings were not all simultaneous, their rounds. The labels of the readings
            then stand in place of the physical qubits above.
        unlinked: The outputs that are not corrected, and that the circuit shows to be independent
            of those that are.
    """

    tally: Tally
    column_of: dict[int, int]
    outputs: Sequence[int | None]
    shots: float | None
    maybe_active: Collection[int] = ()
    randomizations: int = 0
    in_order: bool = False
    masks: Bits | None = None
    selection: Selection | None = None
    rounds: tuple[Round, ...] = ()
    unlinked: Collection[int] = ()

    @cached_property
    def weights(self) -> Floats:
        """Each row's share of the shots, and that times its ones in an average round, (2, R)."""
        shares = self.tally.counts / self.tally.total
        ones = self.tally.by_column[list(self.column_of.values())].sum(axis=0, dtype=np.uint16)
        return np.array([shares, shares * ones / max(len(self.rounds), 1)])

    def only(self, rows: Ints) -> Readings:
        """Some of the rows, without their masks."""
        tally = Tally(self.tally.bits[rows], self.tally.counts[rows])
        shots = self.shots and self.shots * tally.total / self.tally.total
        return replace(self, tally=tally, shots=shots, masks=None, in_order=False)

    def by_mask(self) -> Iterator[tuple[Readings, Bits | None, float]]:
        """The rows that have the same mask, that mask, and their share of the shots."""
        if self.masks is None:
            yield self, None, 1.0
            return
        patterns, owner = distinct_rows(self.masks)
        groups = np.split(np.argsort(owner, kind="stable"), np.cumsum(np.bincount(owner))[:-1])
        for mask, rows in zip(patterns, groups, strict=True):
            part = self.only(rows)
            yield part, mask, part.tally.total / self.tally.total


def require_kept(fraction: float, error: float) -> None:
    if not fraction > _FEWEST_ERRORS_KEPT * np.nan_to_num(error) + 1e-12:
        raise SpamPairsError(
            f"`post_select` keeps a corrected share of {fraction:.2g} +- {error:.1g} of the shots, "
            "which is next to nothing. Check the selection, with clbit 0 rightmost, or take more "
            "shots."
        )
