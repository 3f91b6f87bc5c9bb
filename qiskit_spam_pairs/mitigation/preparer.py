"""Fit a request to the model: find its subproblem, cut its readings, and say what is assumed."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..bits import Bits, Tally
from ..errors import SpamPairsError, listing, warn
from ..model.readout_model import ReadoutModel
from ..model.weak_effects import WeakEffects
from .exact import ExactChannel
from .links import strongest_link
from .readings import Readings
from .subproblem import Subproblem

METHODS = ("auto", "exact", "local")
# The numbers of qubits up to which "auto" takes the exact method.
ALWAYS_EXACT = 9  # it is then as quick as the local one
EXACT_IF_QUICK = 12  # for a mean, or if no large linked group needs iterating
EXACT_IF_USEFUL = 20  # if the local method would give less, or be slower
_MOST_ASSUMED_SHOTS_PER_STRING = 100.0  # one tiny probability must not stand for endless shots
# Smaller registers are corrected exactly, and larger ones are seldom measured whole.
_WARMED_SIZES = range(ALWAYS_EXACT + 1, 161)
_CACHED_SUBPROBLEMS = 64  # a Hamiltonian's bases and terms each have their own


@dataclass(frozen=True)
class Options:
    """``absent`` is what to assume of neighbours that are not in the data."""

    method: str = "auto"
    absent: str | None = None


@dataclass(frozen=True, eq=False)
class Task:
    """A request, cut down to the qubits that matter for it.

    Attributes:
        tally: The readings of the subproblem's qubits, with those of inverted ones negated.
        outputs: For each bit of the result, its physical qubit, or None for a constant 0.
    """

    subproblem: Subproblem
    weak: WeakEffects | None
    tally: Tally
    outputs: Sequence[int | None]
    shots: float | None

    @property
    def channel(self) -> ExactChannel:
        return ExactChannel(self.subproblem.exact, self.weak)

    @property
    def in_shots(self) -> Tally:
        """The tally, in shots. If those are unknown, the rarest string counts as seen once."""
        tally = self.tally
        total = self.shots or min(
            tally.total / tally.counts.min(), _MOST_ASSUMED_SHOTS_PER_STRING * len(tally.counts)
        )
        return (
            tally
            if total == tally.total
            else Tally(tally.bits, tally.counts * (total / tally.total))
        )

    @property
    def keeps_order(self) -> bool:
        return tuple(self.outputs) == self.subproblem.model.qubits

    def to_outputs(self, strings: Bits) -> Bits:
        """From strings on the subproblem's qubits to the bits of the result."""
        if self.keeps_order:
            return strings
        index_of = self.subproblem.model.index_of
        places = [-1 if qubit is None else index_of.get(qubit, -1) for qubit in self.outputs]
        return strings.take(places, axis=1) & (np.array(places) >= 0)


class Preparer:
    """A model, with a cache of the subproblems last solved with it."""

    def __init__(
        self, model: ReadoutModel, flaws_of: Callable[[Sequence[int]], str | None]
    ) -> None:
        """``flaws_of`` says what someone who corrects certain physical qubits must be told."""
        self.model, self._flaws_of = model, lru_cache(_CACHED_SUBPROBLEMS)(flaws_of)
        self.subproblem = lru_cache(_CACHED_SUBPROBLEMS)(self._subproblem)

    def amplification(self, qubits: Collection[int]) -> float:
        """The 1-norm of the inverse for these physical qubits, with the others idle."""
        return self.subproblem(frozenset(qubits), frozenset(qubits), False).amplification

    def warm_up(self) -> None:
        """Do the setup for a distribution of the whole register, so that a first call is quick."""
        register = frozenset(self.model.qubits)
        if len(register) in _WARMED_SIZES and not self.model.first_order:
            # A dead qubit or a singular model is reported when someone asks for it.
            with contextlib.suppress(SpamPairsError):
                self.subproblem(register, register, False).prepare_distribution()

    def task(self, readings: Readings, asked: Sequence[int | None], options: Options) -> Task:
        qubits = tuple(qubit for qubit in asked if qubit is not None)
        measured, absent = frozenset(readings.column_of), options.absent
        subproblem = self.subproblem(measured, frozenset(qubits), absent == "unknown")
        if flaws := self._flaws_of(qubits):
            warn(flaws)
        maybe_active = [qubit for qubit in subproblem.absent if qubit in readings.maybe_active]
        if maybe_active and absent is None:
            warn(
                f"Qubit(s) {listing(maybe_active)} affect the readout of the qubits asked for, and "
                "are taken as idle in 0 although they may not be. Measure them and name them too, "
                'or pass absent_neighbors="unknown" to average over them, or "idle" to confirm.'
            )
        if subproblem.dead_neighbors:
            warn(
                f"Dead qubit(s) {listing(subproblem.dead_neighbors)} affect the readout of the "
                "qubits asked for. Their state cannot be read, so their effect is averaged."
            )
        tally = readings.tally.select([readings.column_of[q] for q in subproblem.model.qubits])
        if subproblem.inverted is not None:
            tally = Tally(tally.bits ^ subproblem.inverted, tally.counts)
        weak = self._weak_effects(subproblem, readings, absent)
        return Task(subproblem, weak, tally, readings.outputs, readings.shots)

    def _subproblem(
        self, measured: frozenset[int], asked: frozenset[int], unknown: bool
    ) -> Subproblem:
        measured, asked = (
            frozenset(map(self.model.index_of.__getitem__, each)) for each in (measured, asked)
        )
        return Subproblem(self.model, measured, asked, unknown)

    def _weak_effects(
        self, subproblem: Subproblem, readings: Readings, absent: str | None
    ) -> WeakEffects | None:
        """Weak spectators outside the subproblem act through their mean reading."""
        full = self.model
        if full.weak is None or subproblem.model.size == full.size:
            return full.weak
        unknown = full.qubits if absent == "unknown" else () if absent else readings.maybe_active
        ones = np.array([0.5 * (qubit in unknown) for qubit in full.qubits])
        measured = [full.index_of[qubit] for qubit in readings.column_of]
        ones[measured] = readings.tally.means[list(readings.column_of.values())]
        return full.weak.restrict(subproblem.model.places.tolist(), ones)


def check_cuts(subproblem: Subproblem | None, cut_error: float, tolerated: float) -> None:
    if subproblem and cut_error > tolerated:
        strongest = strongest_link(subproblem.model, subproblem.asked)
        can_be_exact = subproblem.exact.is_feasible
        warn(
            "The qubits are too strongly linked for the local method: the result may be off by "
            f"about {cut_error:.2g}, which is more than its noise. The strongest link is "
            f"between qubits {strongest}. "
            + ('Use method="exact".' if can_be_exact else "Ask for fewer qubits.")
        )
