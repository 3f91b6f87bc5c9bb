"""The plumbing that turns a source of shots into a backend."""

from __future__ import annotations

import copy
import uuid
import zlib
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Delay, IfElseOp, Measure, Parameter, Reset
from qiskit.circuit.library import CZGate, IGate, RZGate, SXGate, XGate
from qiskit.providers import JobStatus, JobV1
from qiskit.result import Result
from qiskit.transpiler import CouplingMap, Target
from qiskit_aer import AerSimulator

from .. import upstream
from ..arguments import coupling_edges, whole_number
from ..bits import Bits, Flags, Floats, to_integers


@dataclass
class JobState:
    """What one circuit of a job passes on to the next.

    Attributes:
        exact_shots: Whether the caller needs every shot that it asked for.
        left_in_one: Each qubit's chance of having been left in 1.
    """

    exact_shots: bool = False
    left_in_one: Floats | float = 0.0


class ShotBackend(AerSimulator):
    """A ``BackendV2`` whose subclasses draw the shots.

    It derives from ``AerSimulator`` because the runtime Sampler calls ``run`` on nothing else:
    any other local backend is silently replaced by a simulation without these readout errors.
    """

    # The runtime Sampler copies the backend for each job, and then runs one circuit at a time.
    _job: JobState | None = None

    def __init__(
        self,
        name: str,
        qubits: Sequence[int],
        coupling_map: Iterable[Iterable[int]] | None,
        seed: int | None,
    ) -> None:
        super().__init__()
        self.name = name
        self._edges = coupling_edges(coupling_map)
        self._device = _build_target(qubits, self._edges)
        self._rng = np.random.default_rng(seed)
        couplings = (
            None if self._edges is None else [list(ends) for ends in self.coupling_map or ()]
        )
        upstream.set_configuration(
            self,
            backend_name=name,
            n_qubits=self.num_qubits,
            coupling_map=couplings,
            basis_gates=["cz", "id", "rz", "sx", "x"],
        )

    @property
    def target(self) -> Target:
        return self._device

    @property
    def coupling_map(self) -> CouplingMap | None:
        return None if self._edges is None else self._device.build_coupling_map()

    @property
    def init_errors(self) -> tuple[float, ...] | None:
        """Each qubit's chance of a wrong start after a 1, as IBM lists it, or None if unknown."""
        return None

    def run(self, circuits: Any, parameter_binds: Any = None, **options: Any) -> JobV1:
        """Run circuits at once. Reads the options ``shots``, ``memory`` and ``seed_simulator``."""
        circuits = [circuits] if isinstance(circuits, QuantumCircuit) else list(circuits)
        shots, memory, seed = (
            self.options.get(key) if options.get(key) is None else options[key]
            for key in ("shots", "memory", "seed_simulator")
        )
        shots = whole_number(shots, "shots", 1)
        results, circuits = [], list(_bound(circuits, parameter_binds))
        job = self._job or JobState()
        job.exact_shots = memory
        if self._has_memory and circuits and (self._job is None or len(circuits) > 1):
            # The first circuit of a job follows the last.
            self._sample(circuits[-1], shots, np.random.default_rng(0), job)
        for index, circuit in enumerate(circuits):
            # The runtime Sampler sends one circuit at a time, each with the same seed.
            rng = (
                self._rng
                if seed is None
                else np.random.default_rng([seed, index, _digest(circuit)])
            )
            readings = [hex(shot) for shot in to_integers(self._sample(circuit, shots, rng, job))]
            data = {"counts": dict(Counter(readings))} | ({"memory": readings} if memory else {})
            header = {
                "name": circuit.name,
                "metadata": circuit.metadata,
                "memory_slots": circuit.num_clbits,
                "creg_sizes": [[register.name, register.size] for register in circuit.cregs],
            }
            results.append(
                {
                    "shots": len(readings),
                    "success": True,
                    "status": "DONE",
                    "data": data,
                    "header": header,
                }
            )
        fields = {
            "backend_name": self.name,
            "backend_version": "1",
            "success": True,
            "metadata": {},
        }
        result = Result.from_dict(fields | {"job_id": str(uuid.uuid4()), "results": results})
        return _FinishedJob(self, result, circuits)

    @property
    def _has_memory(self) -> bool:
        return False

    def _sample(
        self, circuit: QuantumCircuit, shots: int, rng: np.random.Generator, job: JobState
    ) -> Bits:
        """The clbits of each shot."""
        raise NotImplementedError

    def __deepcopy__(self, memo: dict[int, Any]) -> ShotBackend:
        """The runtime Sampler copies the backend for each job, which must not repeat its noise."""
        twin = copy.copy(self)
        upstream.unshare_options(twin)
        twin._rng, twin._job = self._rng.spawn(1)[0], JobState()
        return twin

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r}: {self.num_qubits} qubits>"


class Round(NamedTuple):
    """X gates on some qubits, (n,), and then readings, as the qubit of each clbit."""

    flips: Flags
    qubit_of: dict[int, int]


def classical_rounds(circuit: QuantumCircuit) -> list[Round] | None:
    """For a circuit of X gates and readings alone. Round r holds each qubit's reading r."""
    rounds = [Round(np.zeros(circuit.num_qubits, dtype=bool), {})]
    readings: Counter[int] = Counter()
    index = {
        bit: place for bits in (circuit.qubits, circuit.clbits) for place, bit in enumerate(bits)
    }
    for instruction in circuit.data:
        name = instruction.name
        if name in ("barrier", "delay", "id"):
            continue
        if name not in ("x", "measure"):
            return None
        qubit = index[instruction.qubits[0]]
        if readings[qubit] == len(rounds):
            rounds.append(Round(np.zeros(circuit.num_qubits, dtype=bool), {}))
        if name == "x":
            rounds[readings[qubit]].flips[qubit] ^= True
            continue
        clbit = index[instruction.clbits[0]]
        for earlier in rounds:
            earlier.qubit_of.pop(clbit, None)
        rounds[readings[qubit]].qubit_of[clbit] = qubit
        readings[qubit] += 1
    return rounds


class _FinishedJob(JobV1):
    def __init__(
        self, backend: ShotBackend, result: Result, circuits: list[QuantumCircuit]
    ) -> None:
        super().__init__(backend, result.job_id)
        self._result, self._circuits = result, circuits

    def circuits(self) -> list[QuantumCircuit]:
        return self._circuits

    def result(self, timeout: float | None = None) -> Result:
        return self._result

    def status(self) -> JobStatus:
        return JobStatus.DONE

    def submit(self) -> None:
        """It ran when it was made."""


def _build_target(qubits: Sequence[int], edges: Sequence[tuple[int, int]] | None) -> Target:
    target = Target(num_qubits=max(qubits) + 1)
    angle, duration = Parameter("angle"), Parameter("duration")
    gates = IGate(), XGate(), SXGate(), RZGate(angle)
    for operation in (*gates, Measure(), Reset(), Delay(duration)):
        target.add_instruction(operation, {(qubit,): None for qubit in qubits})
    if edges is None:
        target.add_instruction(CZGate())
    elif edges:
        target.add_instruction(
            CZGate(), {ends: None for edge in edges for ends in (edge, edge[::-1])}
        )
    target.add_instruction(IfElseOp, name="if_else")
    return target


def _bound(circuits: list[QuantumCircuit], binds: Any) -> Iterable[QuantumCircuit]:
    """Expand Aer's ``parameter_binds``, through which its Sampler sends sweeps."""
    for circuit, values in zip(circuits, binds or [None] * len(circuits), strict=True):
        if not values:
            yield circuit
            continue
        for point in zip(*values.values(), strict=True):
            yield circuit.assign_parameters(dict(zip(values, point, strict=True)))


def _digest(circuit: QuantumCircuit) -> int:
    steps = [(step.name, [circuit.find_bit(q).index for q in step.qubits]) for step in circuit.data]
    angles = [value for step in circuit.data for value in step.params if isinstance(value, float)]
    return zlib.crc32(repr((steps, angles)).encode())
