"""Read from a circuit which qubit each clbit holds, and whether a calibration describes it."""

from __future__ import annotations

from collections.abc import Sequence

from qiskit import QuantumCircuit
from qiskit.circuit import Clbit, ControlFlowOp, Operation
from qiskit.circuit.classical import expr
from qiskit.circuit.controlflow import condition_resources, node_resources

_PASSIVE = ("delay", "id")


class MeasurementMap:
    """The last write to each clbit.

    Attributes:
        qubit_of: For each clbit that a measurement wrote last, the qubit that it read.
        place_of: For each of those, the measurement's place among the circuit's instructions.
        obstacles: For each clbit that is not the plain result of a final measurement, why not.
        active: The qubits that some gate acts on.
    """

    def __init__(self, circuit: QuantumCircuit) -> None:
        self.qubit_of: dict[int, int] = {}
        self.place_of: dict[int, int] = {}
        self.obstacles: dict[int, str] = {}
        self.active: set[int] = set()
        # Per qubit, the (clbit, write) results that whatever comes next on it must follow.
        self._follows: dict[int, frozenset[tuple[int, int]]] = {}
        self._writes: dict[int, int] = {}
        self._walk(circuit, range(circuit.num_qubits), range(circuit.num_clbits))

    def _walk(self, circuit: QuantumCircuit, qubits: Sequence[int], clbits: Sequence[int]) -> None:
        qubit_index = dict(zip(circuit.qubits, qubits, strict=True))
        clbit_index = dict(zip(circuit.clbits, clbits, strict=True))
        for place, instruction in enumerate(circuit.data):
            name = instruction.name
            on = [qubit_index[qubit] for qubit in instruction.qubits]
            into = [clbit_index[clbit] for clbit in instruction.clbits]
            if name == "box":
                self._walk(instruction.operation.blocks[0], on, into)
            elif name == "barrier":
                earlier = frozenset().union(*(self._follows.get(qubit, ()) for qubit in on))
                self._follows.update(dict.fromkeys(on, earlier))
            elif name.startswith("measure") and len(on) == len(into) == 1:
                self._measure(name, on[0], into[0])
                self.place_of[into[0]] = place
            elif name not in _PASSIVE:
                self._gate(on)
                if into or name == "store" or instruction.is_control_flow():
                    into += [clbit_index[bit] for bit in _classical_inputs(instruction.operation)]
                    for clbit in into:
                        self.obstacles.setdefault(clbit, f"is written or used by `{name}`")

    def _measure(self, name: str, qubit: int, clbit: int) -> None:
        for other, source in self.qubit_of.items():
            if source == qubit and other != clbit:
                reason = f"holds the first reading of qubit {qubit}, which is read twice"
                self.obstacles.setdefault(other, reason)
        self.qubit_of[clbit] = qubit
        self.obstacles.pop(clbit, None)
        if name != "measure":
            self.obstacles[clbit] = f"holds a mid-circuit measurement (`{name}`) of qubit {qubit}"
        self._writes[clbit] = self._writes.get(clbit, 0) + 1
        self._follows[qubit] = self._follows.get(qubit, frozenset()) | {
            (clbit, self._writes[clbit])
        }

    def _gate(self, qubits: Sequence[int]) -> None:
        self.active.update(qubits)
        for qubit in qubits:
            for clbit, write in self._follows.pop(qubit, ()):
                if self._writes[clbit] == write:
                    reason = f"holds a mid-circuit measurement of qubit {self.qubit_of[clbit]}"
                    self.obstacles.setdefault(clbit, reason)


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
