"""Turn an Estimator's pub into circuits that measure its observables, one per basis."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import SessionEquivalenceLibrary
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.quantum_info import PauliList
from qiskit.transpiler import PassManager, Target
from qiskit.transpiler.passes import BasisTranslator, Optimize1qGatesDecomposition

from ..inputs.measurement_map import MeasurementMap
from ..mitigation.observables import OPERATOR_LETTERS, ProductSum

REGISTER = "pair_correlated"
# Each letter of an observable is read in the basis of a Pauli, where it is diagonal.
_PAULI_OF = str.maketrans("01+-rl", "ZZXXYY")
_DIAGONAL_OF = str.maketrans("XY+-rl", "ZZ0101")

Index = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Basis:
    """One circuit, and the terms that it measures.

    Attributes:
        qubits: The qubit behind each bit of the circuit's register.
        points: The indices of the parameter values that need this basis.
    """

    circuit: QuantumCircuit
    qubits: list[int]
    labels: frozenset[str]
    points: list[Index]

    def sampler_pub(self, pub: EstimatorPub, shots: int) -> SamplerPub:
        values = pub.parameter_values.as_array(pub.circuit.parameters)
        return SamplerPub.coerce(
            (self.circuit, np.array([values[point] for point in self.points])), shots
        )

    def observable(self, terms: Mapping[str, float]) -> ProductSum | None:
        """An observable's terms in this basis, on the register's bits."""
        own = {label: value for label, value in terms.items() if label in self.labels}
        letters = [label[::-1].translate(_DIAGONAL_OF) for label in own]
        operators = [
            [OPERATOR_LETTERS.index(each[qubit]) for qubit in self.qubits] for each in letters
        ]
        return (
            ProductSum(np.array(operators, np.uint8), np.array(list(own.values()), float))
            if own
            else None
        )


def broadcast(pub: EstimatorPub) -> list[tuple[Index, Mapping[str, float]]]:
    """For each entry of the pub's shape, in order: its parameter values' index, and its terms."""
    points = np.empty(pub.parameter_values.shape, dtype=object)
    for index in np.ndindex(points.shape):
        points[index] = index
    observables = np.empty(pub.observables.shape, dtype=object)
    for index in np.ndindex(observables.shape):
        observables[index] = pub.observables[index]
    return list(np.broadcast(points, observables))


def is_identity(label: str) -> bool:
    return not label.strip("I")


def bases_of(
    pub: EstimatorPub, target: Target | None, calibrated: Iterable[int] | None
) -> list[Basis]:
    """Qubits that the circuit acts on are measured too, since they may be spectators.

    If ``calibrated`` is given, only those of them that are in it.
    """
    entries = broadcast(pub)
    labels = sorted({label for _, terms in entries for label in terms if not is_identity(label)})
    paulis = {label: label.translate(_PAULI_OF) for label in labels}
    if not paulis:
        return []
    spectators = MeasurementMap(pub.circuit).active
    support = {q for label in labels for q, letter in enumerate(label[::-1]) if letter != "I"}
    qubits = sorted(
        support | (spectators if calibrated is None else spectators.intersection(calibrated))
    )
    bases = []
    for group in PauliList(sorted(set(paulis.values()))).group_qubit_wise_commuting():
        members = set(group.to_labels())
        own = frozenset(label for label in labels if paulis[label] in members)
        circuit = pub.circuit.compose(_rotations(group, target), inplace=False)
        circuit.add_register(register := ClassicalRegister(len(qubits), REGISTER))
        circuit.barrier(qubits)
        circuit.measure(qubits, register)
        points = sorted({point for point, terms in entries if not own.isdisjoint(terms)})
        bases.append(Basis(circuit, qubits, own, points))
    return bases


def _rotations(group: PauliList, target: Target | None) -> QuantumCircuit:
    """In the target's own gates, so that a circuit that could run there still can."""
    circuit = QuantumCircuit(group.num_qubits)
    for qubit in np.flatnonzero(group.x.any(axis=0)).tolist():
        if group.z[:, qubit].any():
            circuit.sdg(qubit)
        circuit.h(qubit)
    if target is None or set(circuit.count_ops()) <= set(target.operation_names):
        return circuit
    passes = [
        BasisTranslator(SessionEquivalenceLibrary, None, target),
        Optimize1qGatesDecomposition(target=target),
    ]
    return PassManager(passes).run(circuit)
