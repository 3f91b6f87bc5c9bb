"""What each of a circuit's readings means. Everything that needs to know asks here.

A reading **steers** if its value decides an operation that leads to another measurement. It is
**mid-circuit** if some gate after it, on its qubit or across a barrier, leads to one. Otherwise it
is **final**. So a trailing reset does no harm, and a qubit has several final readings if it is read
again at once, or after a flip, as in IBM's check for leaked qubits.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property

from qiskit import QuantumCircuit

from .circuit_walk import Moment, Reading, ReadingSet, Walk


class MeasurementMap:
    """What each clbit holds when the circuit ends. One that is never written is in none of these.

    Attributes:
        readings: For each clbit that holds the same measurement in every shot, that measurement.
        refusals: For each clbit that no calibration can correct, why not.
        mid_circuit: The other clbits whose reading is not final.
        end: The qubits' states when the circuit ends.
        touched: The qubits that some gate acts on.
        is_twirled: Whether a measurement stands in a box that asks for twirling.
        closing: The paths of the measurements after which nothing happens that depends on them.
    """

    def __init__(self, circuit: QuantumCircuit) -> None:
        self._walk = walk = Walk(circuit)
        held = [(clbit, by) for clbit, by in walk.writer_of.items() if isinstance(by, Reading)]
        self.readings = dict(sorted(held, key=lambda item: item[1].number))
        self.refusals = {clbit: why for clbit in walk.writer_of if (why := walk.refusal(clbit))}
        self.mid_circuit = {
            clbit
            for clbit, reading in held
            if reading.is_in(walk.mid_circuit) and clbit not in self.refusals
        }
        self.end, self.touched, self.is_twirled = walk.moment(), walk.touched, walk.is_twirled
        self.closing = {
            reading.path for reading in walk.readings if not reading.is_in(walk.needed_later)
        }

    @property
    def active(self) -> frozenset[int]:
        """The qubits that may not be in 0 at the end."""
        return self.end.active

    @property
    def qubit_of(self) -> dict[int, int]:
        return {clbit: reading.qubit for clbit, reading in self.readings.items()}

    @property
    def place_of(self) -> dict[int, int]:
        """For each reading's clbit, the place among the circuit's own instructions."""
        return {clbit: reading.path[0] for clbit, reading in self.readings.items()}

    @property
    def not_final(self) -> set[int]:
        """The clbits that are written, but do not hold a final ``measure``."""
        return self.mid_circuit | self.refusals.keys()

    @property
    def correctable_qubits(self) -> frozenset[int]:
        """The qubits to calibrate, if any reading can be corrected.

        Those whose readings steer are among them, since they may disturb the others.
        """
        if self.readings.keys() <= self.refusals.keys():
            return frozenset()
        return frozenset(r.qubit for r in self.readings.values() if r.instruction == "measure")

    @cached_property
    def final(self) -> dict[int, list[int]]:
        """For each qubit that has any, the clbits of its final readings, the earliest first."""
        final, others = defaultdict(list), self.not_final
        for clbit, reading in self.readings.items():
            if clbit not in others:
                final[reading.qubit].append(clbit)
        return dict(final)

    @property
    def final_readings(self) -> dict[int, list[int]]:
        """Those of ``final`` that show the qubit's last state: no flip comes after them."""
        return {
            qubit: [c for c in each if self.readings[c].flips == self.readings[each[-1]].flips]
            for qubit, each in self.final.items()
        }

    @cached_property
    def round_of(self) -> dict[int, int]:
        """For each clbit in ``readings``, a number that simultaneous readings share.

        Each qubit's first final reading is in round 0, its second in round 1, and so on. The early
        ones count back from -1, each as late as it can be, as IBM schedules them. Those are the
        mid-circuit ones, and any whose qubit is reset before another reading can begin.
        """
        early = self._walk.mid_circuit | self._walk.erased_early
        earlier: list[ReadingSet] = [0]  # entry k: what must come before round -k
        depths = {}
        for reading in reversed(self._walk.readings):
            depth = 0
            if reading.is_in(early):
                depth = 1 + max((k for k, e in enumerate(earlier) if reading.is_in(e)), default=0)
            earlier += [0] * (depth + 1 - len(earlier))
            earlier[depth] |= reading.after
            depths[reading] = depth
        rounds = {clbit: k for each in self.final.values() for k, clbit in enumerate(each)}
        for clbit, reading in self.readings.items():
            # A last reading by another instruction counts after those by `measure`.
            rounds.setdefault(clbit, len(self.final.get(reading.qubit, ())))
        return {clbit: -depths[each] or rounds[clbit] for clbit, each in self.readings.items()}

    def is_written(self, clbit: int) -> bool:
        return clbit in self.readings or clbit in self.refusals

    def moment_of(self, qubit: int, round_: int) -> Moment:
        """One at which the qubit was as it is in that round."""
        if round_ < 0:
            return self._first_in_round[round_].moment
        clbits = [c for c in self.final.get(qubit, ()) if 0 <= self.round_of[c] <= round_]
        return self.readings[clbits[-1]].moment if clbits else self.end

    @cached_property
    def _first_in_round(self) -> dict[int, Reading]:
        return {self.round_of[c]: reading for c, reading in reversed(self.readings.items())}

    def independent(self, clbits: Iterable[int], others: Iterable[int]) -> set[int]:
        """Those of the clbits that no chain of gates or conditions joins to one of the others."""
        group_of = {clbit: self._walk.linked[each.life] for clbit, each in self.readings.items()}
        taken = {group_of.get(clbit) for clbit in others} | {None}
        return {clbit for clbit in clbits if group_of.get(clbit) not in taken}

    def why_nothing_is_corrected(self) -> str:
        """For a circuit without ``correctable_qubits``."""
        if not self.refusals:
            return "nothing was measured"
        clbit = min(self.refusals)
        return f"no reading can be corrected: clbit {clbit} {self.refusals[clbit]}"
