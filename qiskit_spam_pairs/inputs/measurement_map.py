"""Read from a circuit which qubit each clbit holds, and whether a calibration describes it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Real

from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Clbit, ControlFlowOp, Operation
from qiskit.circuit.classical import expr
from qiskit.circuit.controlflow import condition_resources, node_resources

_IN_A_ROW = 1e-6  # seconds; more than scheduling pads, and about as long as a reading takes
_ID_SECONDS = 4e-8
# A circuit does not know its dt. This is the longest on IBM's devices, so no wait is underrated.
_SECONDS = {"dt": 4e-9, "ps": 1e-12, "ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0}
_DIAGONAL = {"z", "rz", "p", "u1", "s", "sdg", "t", "tdg", "cz", "cp", "rzz"}

Reading = tuple[int, int]
"""A clbit, and how many times it had been written then."""


class MeasurementMap:
    """The last write to each clbit.

    A reading is final unless the circuit goes on after it: some gate comes after it, on its qubit,
    across a barrier or through a condition, and that gate leads to another measurement. So a qubit
    that is read twice in a row has two final readings, unless it can decay between them.

    Attributes:
        qubit_of: For each clbit that a measurement wrote last, the qubit that it read.
        place_of: For each of those, the measurement's place among the circuit's instructions.
        obstacles: For each clbit that is not the plain result of a final measurement, why not.
        touched: The qubits that some gate acts on.
        is_twirled: Whether a measurement stands in a box that asks for twirling.
    """

    def __init__(self, circuit: QuantumCircuit) -> None:
        self.qubit_of: dict[int, int] = {}
        self.place_of: dict[int, int] = {}
        self.obstacles: dict[int, str] = {}
        self.touched: set[int] = set()
        self.is_twirled = False
        self._writes: dict[int, int] = {}
        self._in_order: dict[int, None] = {}
        # Per qubit, the readings that lie before it, and those that a gate on it has come after.
        self._follows: dict[int, frozenset[Reading]] = {}
        self._went_on: dict[int, dict[Reading, str]] = {}
        self._waited: dict[int, float] = {}  # per qubit, the seconds since it was read
        self._in_one: set[int] = set()
        self._unknown: set[int] = set()
        self._walk(circuit, range(circuit.num_qubits), range(circuit.num_clbits), False)

    @property
    def active(self) -> set[int]:
        """The qubits that may not be in 0. Decoupling pulses on an idle qubit cancel."""
        return self._in_one | self._unknown

    @property
    def final_readings(self) -> dict[int, list[int]]:
        """For each qubit that has any, the clbits of its final readings, the earliest first."""
        readings: dict[int, list[int]] = {}
        for clbit in self._in_order:
            if clbit not in self.obstacles:
                readings.setdefault(self.qubit_of[clbit], []).append(clbit)
        return readings

    def _walk(
        self, circuit: QuantumCircuit, qubits: Sequence[int], clbits: Sequence[int], twirled: bool
    ) -> None:
        qubit_index = dict(zip(circuit.qubits, qubits, strict=True))
        clbit_index = dict(zip(circuit.clbits, clbits, strict=True))
        for place, instruction in enumerate(circuit.data):
            name = instruction.name
            on = [qubit_index[qubit] for qubit in instruction.qubits]
            into = [clbit_index[clbit] for clbit in instruction.clbits]
            if name == "box":
                marks = getattr(instruction.operation, "annotations", ())
                is_twirled = twirled or any(type(mark).__name__ == "Twirl" for mark in marks)
                self._walk(instruction.operation.blocks[0], on, into, is_twirled)
            elif name == "barrier":
                earlier = frozenset().union(*(self._follows.get(qubit, ()) for qubit in on))
                self._follows.update(dict.fromkeys(on, earlier))
            elif name.startswith("measure") and len(on) == len(into) == 1:
                self._measure(name, on[0], into[0])
                self.place_of[into[0]] = place
                self.is_twirled |= twirled
            elif name in ("delay", "id"):
                if on[0] in self._waited:
                    self._waited[on[0]] += _seconds(instruction.operation)
            elif name != "global_phase":
                if name == "store" or instruction.is_control_flow():
                    into += [clbit_index[bit] for bit in _classical_inputs(instruction.operation)]
                self._track_state(name, on)
                self._gate(name, on, into)
                if _writes_clbits(instruction):
                    self._end_finality(on)
                    for clbit in into:
                        self.obstacles.setdefault(clbit, f"is written or used by `{name}`")

    def _measure(self, name: str, qubit: int, clbit: int) -> None:
        self._end_finality([qubit])
        if self._waited.get(qubit, 0) > _IN_A_ROW:
            for earlier in self.final_readings.get(qubit, ()):
                self.obstacles[earlier] = f"holds a mid-circuit measurement of qubit {qubit}"
        self._waited[qubit] = 0
        self._in_order.pop(clbit, None)
        self._in_order[clbit] = None
        self.qubit_of[clbit] = qubit
        self.obstacles.pop(clbit, None)
        if name != "measure":
            self.obstacles[clbit] = f"holds a mid-circuit measurement (`{name}`) of qubit {qubit}"
        self._writes[clbit] = self._writes.get(clbit, 0) + 1
        reading = clbit, self._writes[clbit]
        self._follows[qubit] = self._follows.get(qubit, frozenset()) | {reading}

    def _gate(self, name: str, qubits: Sequence[int], conditions: Sequence[int]) -> None:
        self.touched.update(qubits)
        if not self._writes:
            return
        reason = f"is written or used by `{name}`"
        passed = {(c, self._writes[c]): reason for c in conditions if c in self._writes}
        for qubit in qubits:
            for reading in self._follows.get(qubit, ()):
                source = self.qubit_of[reading[0]]
                passed.setdefault(reading, f"holds a mid-circuit measurement of qubit {source}")
            passed |= self._went_on.get(qubit, {})
        if passed:
            self._went_on.update(dict.fromkeys(qubits, passed))
            self._follows.update(dict.fromkeys(qubits, frozenset(passed)))

    def _end_finality(self, measured: Sequence[int]) -> None:
        for qubit in measured:
            for (clbit, write), reason in self._went_on.get(qubit, {}).items():
                if self._writes[clbit] == write:
                    self.obstacles.setdefault(clbit, reason)

    def _track_state(self, name: str, qubits: Sequence[int]) -> None:
        if name in ("x", "y"):
            self._in_one ^= set(qubits)
        elif name == "reset" and not self._follows.get(qubits[0]):
            self._in_one -= set(qubits)
            self._unknown -= set(qubits)
        elif name not in _DIAGONAL and name != "reset":
            self._unknown.update(qubits)


def _seconds(wait: Operation) -> float:
    """A parameter or a stretch may stand for any time."""
    if wait.name == "id":
        return _ID_SECONDS
    (duration,) = wait.params
    return float(duration) * _SECONDS[wait.unit] if isinstance(duration, Real) else math.inf


def _writes_clbits(instruction: CircuitInstruction) -> bool:
    if instruction.is_control_flow():
        return any(_writes_clbits(step) for block in instruction.operation.blocks for step in block)
    return bool(instruction.clbits) or instruction.name == "store"


def _classical_inputs(operation: Operation) -> list[Clbit]:
    if operation.name == "store":
        resources = [node_resources(operation.lvalue)]
    elif isinstance(operation, ControlFlowOp) and getattr(operation, "condition", None) is not None:
        resources = [condition_resources(operation.condition)]
    elif operation.name == "switch_case":
        resources = [node_resources(expr.lift(operation.target))]
    else:
        resources = []
    return [bit for each in resources for group in (each.clbits, *each.cregs) for bit in group]
