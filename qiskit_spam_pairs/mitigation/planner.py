"""Fit a request to the model: find its subproblem, cut its readings, and say what is assumed."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np

from ..bits import Bits, Floats, Tally
from ..calibration.folded_starts import FoldedStarts
from ..errors import SpamPairsError, listing, warn
from ..model.links import strongest_link
from ..model.readout_model import ReadoutModel, physical
from ..model.rounds import unrolled
from .outside_shifts import frequencies_without
from .readings import Readings
from .subproblem import Layout, Subproblem, Subsystem, neighborhood, require_alive

METHODS = ("auto", "exact", "local")
# The numbers of qubits up to which "auto" takes the exact method.
ALWAYS_EXACT = 9  # it is then as quick as the local one
EXACT_IF_QUICK = 12  # if the cuts would matter, or no large linked group needs iterating
EXACT_IF_USEFUL = 20  # if the local method would give less, or be slower
_MOST_ASSUMED_SHOTS_PER_STRING = 100.0  # one tiny probability must not stand for endless shots
# Smaller registers are corrected exactly, and larger ones are seldom measured whole.
_WARMED_SIZES = range(ALWAYS_EXACT + 1, 161)
_WORST_OVER_USUAL = 3  # `cut_error` is for the worst state, and most are missed by under a third
_CACHED_SUBSYSTEMS = 64  # a Hamiltonian's bases each have their own
_CACHED_REQUESTS = 1024  # and so do its terms, but these hold only a few sets of qubits
_CACHED_CIRCUITS = 8  # with several rounds of readings; each has a model and caches of its own


@dataclass(frozen=True)
class Options:
    """``absent`` is what to assume of neighbours that are not in the data."""

    method: str = "auto"
    absent: str | None = None


@dataclass(frozen=True, eq=False)
class Task:
    """A request, cut down to the qubits that matter for it."""

    subproblem: Subproblem
    readings: Readings

    @property
    def columns(self) -> list[int]:
        return [self.readings.column_of[qubit] for qubit in self.subproblem.model.qubits]

    @cached_property
    def tally(self) -> Tally:
        """The readings of the subproblem's qubits, with those of inverted ones negated."""
        tally, inverted = self.readings.tally.select(self.columns), self.subproblem.system.inverted
        return tally if inverted is None else Tally(tally.bits ^ inverted, tally.counts)

    @property
    def by_qubit(self) -> Bits:
        """The same bits, (n, R)."""
        bits, inverted = (
            self.readings.tally.by_column[self.columns],
            self.subproblem.system.inverted,
        )
        return bits if inverted is None else bits ^ inverted[:, None]

    @cached_property
    def outside(self) -> Floats | None:
        """What the other measured bits add to the weak shifts in each row, (2, n, R)."""
        system, readings = self.subproblem.system, self.readings
        if not system.outsiders:
            return None
        bits = readings.tally.by_column[[readings.column_of[qubit] for qubit in system.outsiders]]
        return system.outside_effects @ (bits - np.float32(0.5))

    def frequencies(self) -> Floats:
        """The measured distribution as the subproblem's model would give it, (2^n,)."""
        if self.outside is None:
            return self.tally.frequencies()
        return frequencies_without(self.outside, self.tally)

    @property
    def in_shots(self) -> Tally:
        """The tally, in shots. If those are unknown, the rarest string counts as seen once."""
        tally = self.tally
        total = self.readings.shots or min(
            tally.total / tally.counts.min(), _MOST_ASSUMED_SHOTS_PER_STRING * len(tally.counts)
        )
        return (
            tally
            if total == tally.total
            else Tally(tally.bits, tally.counts * (total / tally.total))
        )

    @property
    def keeps_order(self) -> bool:
        return tuple(self.readings.outputs) == self.subproblem.model.qubits

    def to_outputs(self, strings: Bits) -> Bits:
        """From strings on the subproblem's qubits to the bits of the result."""
        if self.keeps_order:
            return strings
        index_of = self.subproblem.model.index_of
        places = [-1 if q is None else index_of.get(q, -1) for q in self.readings.outputs]
        return strings.take(places, axis=1) & (np.array(places) >= 0)


class Planner:
    """A model, with a cache of the subproblems last solved with it."""

    def __init__(
        self,
        model: ReadoutModel,
        flaws_of: Callable[[Sequence[int]], str | None],
        folded_starts: FoldedStarts | None = None,
    ) -> None:
        """``flaws_of`` says what someone who corrects certain physical qubits must be told."""
        whole = model.unrolled_from or model
        self._dead = frozenset(
            index
            for index, qubit in enumerate(physical(model.qubits))
            if whole.is_dead(whole.index_of[qubit])
        )
        self._unrolled = lru_cache(_CACHED_CIRCUITS)(
            lambda rounds, absent: Planner(unrolled(whole, rounds, absent), flaws_of, folded_starts)
        )
        self.model = model = model.with_unknown_states(self._dead)
        self._flaws_of, self.folded_starts = lru_cache(_CACHED_REQUESTS)(flaws_of), folded_starts
        self._has_shifts = model.weak is not None and model.weak.has_shifts
        self._layout = lru_cache(_CACHED_SUBSYSTEMS)(self._build_layout)
        self._neighborhood = lru_cache(_CACHED_REQUESTS)(partial(neighborhood, model))
        self._subsystem = lru_cache(_CACHED_SUBSYSTEMS)(partial(Subsystem, model))
        self._subproblem = lru_cache(_CACHED_SUBSYSTEMS)(Subproblem)

    def amplification(self, qubits: Collection[int]) -> float:
        """The 1-norm of the inverse for these physical qubits, with the others idle."""
        return self._alone(frozenset(qubits)).system.amplification

    def warm_up(self) -> None:
        """Do the setup for a distribution of the whole register, so that a first call is quick."""
        if self.model.size in _WARMED_SIZES and not self.model.first_order:
            # A dead qubit or a singular model is reported when someone asks for it.
            with contextlib.suppress(SpamPairsError):
                self._alone(frozenset(self.model.qubits)).warm_up_distribution()

    def for_readings(self, readings: Readings, options: Options) -> Planner:
        """The planner whose model has a qubit for each of these readings."""
        if not readings.rounds or self.model.unrolled_from is not None:
            return self
        return self._unrolled(readings.rounds, options.absent)

    def task(
        self,
        readings: Readings,
        asked: Sequence[int | None],
        options: Options,
        *,
        on_all: bool = False,
    ) -> Task:
        """On the qubits that affect those asked for or, ``on_all``, on all that were measured."""
        if (planner := self.for_readings(readings, options)) is not self:
            return planner.task(readings, asked, options, on_all=on_all)
        qubits, absent = frozenset(q for q in asked if q is not None), options.absent
        layout = self._layout_of(readings, absent)
        kept, unread = self._neighborhood(layout.live, self._alive(qubits))
        if flaws := self._flaws_of(tuple(set(physical(qubits)))):
            warn(flaws)
        if maybe_active := self._named(unread & layout.doubtful):
            warn(
                f"Qubit(s) {listing(maybe_active)} affect the readout of the qubits asked for, and "
                "are taken as idle in 0 although they may not be. Measure them and name them too, "
                'or pass absent_neighbors="unknown" to average over them, or "idle" to confirm.'
            )
        if absent != "unknown" and (dead := self._named(unread & layout.averaged & self._dead)):
            warn(
                f"Dead qubit(s) {listing(dead)} affect the readout of the qubits asked for. Their "
                "state cannot be read, so their effect is averaged. A mean's error allows for that."
            )
        # Weak slopes link every qubit to every other, and among a few that is quickly solved.
        on_all |= self._has_shifts and len(layout.live) <= ALWAYS_EXACT
        system = self._subsystem(layout, layout.live if on_all else kept)
        return Task(self._subproblem(system, qubits), readings)

    def needed_for(
        self, readings: Readings, asked: Collection[int], options: Options
    ) -> frozenset[int]:
        """The indices of the measured qubits that affect these, without building their task."""
        live = self._layout_of(readings, options.absent).live
        return self._neighborhood(live, self._alive(frozenset(asked)))[0]

    def _layout_of(self, readings: Readings, absent: str | None) -> Layout:
        doubtful = frozenset(() if absent else readings.maybe_active)
        return self._layout(frozenset(readings.column_of), doubtful, absent == "unknown")

    def _named(self, indices: Collection[int]) -> list[int]:
        return sorted(set(physical(self.model.qubits[index] for index in indices)))

    def _alone(self, qubits: frozenset[int]) -> Subproblem:
        layout = self._layout(qubits, frozenset(), False)
        return self._subproblem(self._subsystem(layout, self._alive(qubits)), qubits)

    def _alive(self, qubits: frozenset[int]) -> frozenset[int]:
        indices = frozenset(map(self.model.index_of.__getitem__, qubits))
        require_alive(self.model, indices & self._dead)
        return indices

    def _build_layout(
        self, measured: frozenset[int], doubtful: frozenset[int], is_unknown: bool
    ) -> Layout:
        index_of = self.model.index_of
        read = frozenset(index_of[qubit] for qubit in measured)
        unread = frozenset(index_of.values()) - read
        maybe_active = unread.intersection(map(index_of.get, doubtful))
        return Layout(
            read - self._dead,
            (read | maybe_active) & self._dead | (unread if is_unknown else frozenset()),
            maybe_active - self._dead,
        )


def check_cuts(subproblem: Subproblem | None, cut_error: float, tolerated: float) -> None:
    if subproblem and cut_error > _WORST_OVER_USUAL * tolerated:
        strongest = strongest_link(subproblem.model, subproblem.asked)
        can_be_exact = subproblem.system.exact.is_feasible
        warn(
            "The qubits are too strongly linked for the local method: the result may be off by "
            f"up to {cut_error:.2g}, which is more than its noise. The strongest link is "
            f"between qubits {strongest}. "
            + ('Use method="exact".' if can_be_exact else "Ask for fewer qubits.")
        )
