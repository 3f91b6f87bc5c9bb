"""Group an Estimator pub's terms into bases, and build the circuit that measures each."""

from __future__ import annotations

import copy
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import SessionEquivalenceLibrary
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.transpiler import PassManager, Target
from qiskit.transpiler.passes import BasisTranslator, Optimize1qGatesDecomposition

from ..bits import Ints
from ..errors import SpamPairsError
from ..inputs.measurement_map import MeasurementMap
from ..mitigation.observables import ProductSum

REGISTER = "pair_correlated"
_LARGEST_COEFFICIENT = 1e100  # variances hold its square, times large factors
# Each letter of an observable is read in the basis of a Pauli, where it is diagonal.
_PAULI_OF = str.maketrans("01+-rl", "ZZXXYY")
_DIAGONAL_OF = str.maketrans("XY+-rl", "ZZ0101")


@dataclass(frozen=True, eq=False)
class Terms:
    """A pub's observables as plain values. Letter i of a label is on ``qubits[i]``.

    An entry is one place in the pub's shape: one observable at one point of the parameters.

    Attributes:
        qubits: Those that are measured, in the order of the register's bits.
        unmeasured: Other qubits that the circuit acts on.
        observables: The coefficient of each label, but for the identity's, in ``constants``.
        basis_of: The basis that measures each label.
        precision: The one that was asked for, if any.
        is_relative: Whether it counts per unit of the sum of the coefficients' sizes.
    """

    parameter_shape: Sequence[int]
    observable_shape: Sequence[int]
    qubits: Sequence[int]
    unmeasured: Sequence[int]
    observables: Sequence[Mapping[str, float]]
    constants: Sequence[float]
    basis_of: Mapping[str, int]
    precision: float | None
    is_relative: bool
    metadata: Mapping[str, Any]

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(tuple(self.parameter_shape), tuple(self.observable_shape))

    @cached_property
    def num_bases(self) -> int:
        return len(set(self.basis_of.values()))

    @cached_property
    def entries(self) -> Ints:
        """The flat index of each entry's point and of its observable, (E, 2)."""
        shapes = self.parameter_shape, self.observable_shape
        indices = [np.arange(math.prod(shape)).reshape(shape) for shape in shapes]
        return np.stack([each.ravel() for each in np.broadcast_arrays(*indices)], axis=1)

    @cached_property
    def diagonals(self) -> list[dict[int, ProductSum]]:
        """For each observable, its terms in each of the bases that it needs, once rotated."""
        diagonals = []
        for observable in self.observables:
            by_basis: dict[int, list[tuple[str, float]]] = {}
            for label, value in observable.items():
                term = label.translate(_DIAGONAL_OF), value
                by_basis.setdefault(self.basis_of[label], []).append(term)
            diagonals.append(
                {
                    basis: ProductSum.of_labels(*zip(*own, strict=True))
                    for basis, own in by_basis.items()
                }
            )
        return diagonals

    @cached_property
    def points(self) -> list[list[int]]:
        """For each basis, the points that need it."""
        needed: list[set[int]] = [set() for _ in range(self.num_bases)]
        for point, observable in self.entries.tolist():
            for basis in self.diagonals[observable]:
                needed[basis].add(point)
        return [sorted(points) for points in needed]

    @cached_property
    def outline(self) -> QuantumCircuit:
        """A circuit that says what the correction needs to know of every basis's own."""
        circuit = QuantumCircuit(max([*self.qubits, *self.unmeasured]) + 1)
        for qubit in self.unmeasured:
            circuit.h(qubit)
        return _measured(circuit, self.qubits)


def without_final_measurements(pub: EstimatorPub) -> QuantumCircuit:
    """A copy without the measurements that close the circuit, as IBM's Estimator runs it.

    They would collapse the state before a basis is read. One that steers anything stays.
    """
    circuit = _without(pub.circuit, MeasurementMap(pub.circuit).closing)
    is_classical = any(step.clbits or step.is_control_flow() for step in circuit.data)
    has_names = circuit.num_vars or circuit.num_stretches
    if is_classical or has_names or not circuit.clbits or "store" in circuit.count_ops():
        return circuit
    # Idle clbits would come back with every shot. This is Qiskit's only way to remove them that
    # keeps the layout.
    bare = circuit.copy_empty_like()
    for clbit in bare.clbits:
        bare.measure(0, clbit)
    bare.remove_final_measurements()
    bare.data = circuit.data
    return bare


def _without(circuit: QuantumCircuit, paths: Collection[tuple[int, ...]]) -> QuantumCircuit:
    """A copy without some instructions, which may stand in boxes."""
    if not paths:
        return circuit.copy()
    rest, places = circuit.copy_empty_like(), {path[0] for path in paths}
    for place, step in enumerate(circuit.copy().data):
        if (place,) in paths:
            continue
        if place in places:
            body = _without(step.operation.body, {path[1:] for path in paths if path[0] == place})
            step = step.replace(operation=step.operation.replace_blocks([body]))
        rest.append(step, copy=False)
    return rest


def terms_of(
    pub: EstimatorPub, circuit: QuantumCircuit, calibrated: Iterable[int] | None, is_relative: bool
) -> Terms:
    """Qubits that the circuit acts on are measured too, since they may be spectators.

    If ``calibrated`` is given, only those of them that are in it.
    """
    given = [pub.observables[index] for index in np.ndindex(pub.observables.shape)]
    labels = {label for terms in given for label, value in terms.items() if value}
    support = {q for label in labels for q, letter in enumerate(label[::-1]) if letter != "I"}
    active = MeasurementMap(circuit).active
    qubits = sorted(support | (active if calibrated is None else active.intersection(calibrated)))
    short = {
        label: "".join(label[-1 - qubit] for qubit in qubits)
        for label in labels
        if label.strip("I")
    }
    observables = [{short[k]: float(v) for k, v in terms.items() if k in short} for terms in given]
    if not all(abs(v) <= _LARGEST_COEFFICIENT for each in observables for v in each.values()):
        raise SpamPairsError(
            f"An observable's coefficients must be finite, and at most {_LARGEST_COEFFICIENT:g} in "
            "size. Scale it down."
        )
    # An empty sweep has nothing to run.
    needed = observables if pub.size else []
    return Terms(
        pub.parameter_values.shape,
        pub.observables.shape,
        qubits,
        sorted(active.difference(qubits)),
        observables,
        [float(terms.get("I" * circuit.num_qubits, 0)) for terms in given],
        sorted_insertion(needed),
        pub.precision,
        is_relative,
        copy.deepcopy(pub.circuit.metadata),
    )


def sorted_insertion(observables: Sequence[Mapping[str, float]]) -> dict[str, int]:
    """The basis of each label: largest first, each joins the first that it agrees with.

    That keeps the large terms together, where they share their shots (Crawford et al., Quantum 5,
    385). Two labels agree if on each qubit they need the same Pauli, or one of them needs none.
    """
    sizes: dict[str, float] = {}
    for observable in observables:
        for label, value in observable.items():
            sizes[label] = max(sizes.get(label, 0.0), abs(value))
    bases: list[tuple[int, int]] = []
    basis_of = {}
    for label in sorted(sizes, key=lambda label: (-sizes[label], label)):
        # One byte for each qubit: its Pauli, and whether it has one.
        letters = np.frombuffer(label.translate(_PAULI_OF).encode(), np.uint8)
        is_used = (letters != ord("I")) * np.uint8(255)
        paulis, used = (int.from_bytes(x.tobytes(), "big") for x in (letters & is_used, is_used))
        agreeing = (k for k, (p, u) in enumerate(bases) if not (p ^ paulis) & u & used)
        if (basis := next(agreeing, None)) is None:
            basis = len(bases)
            bases.append((0, 0))
        bases[basis] = bases[basis][0] | paulis, bases[basis][1] | used
        basis_of[label] = basis
    return basis_of


def basis_pubs(
    terms: Terms, circuit: QuantumCircuit, pub: EstimatorPub, target: Target | None
) -> list[SamplerPub]:
    """For each basis, its circuit at the points that need it, with no shots yet."""
    letters: list[dict[int, str]] = [{} for _ in range(terms.num_bases)]
    for label, basis in terms.basis_of.items():
        paulis = zip(terms.qubits, label.translate(_PAULI_OF), strict=True)
        letters[basis].update((qubit, pauli) for qubit, pauli in paulis if pauli in "XY")
    values = pub.parameter_values.as_array(circuit.parameters)
    values = values.reshape(math.prod(terms.parameter_shape), circuit.num_parameters)
    translate = PassManager(
        [
            BasisTranslator(SessionEquivalenceLibrary, None, target),
            Optimize1qGatesDecomposition(target=target),
        ]
    )
    pubs = []
    for own, points in zip(letters, terms.points, strict=True):
        rotations = _rotations(own, circuit.num_qubits)
        if target is not None and not set(rotations.count_ops()) <= set(target.operation_names):
            rotations = translate.run(rotations)  # a circuit that could run there still can
        measured = _measured(circuit.compose(rotations, inplace=False), terms.qubits)
        pubs.append(SamplerPub.coerce((measured, values[points])))
    return pubs


def _rotations(letters: Mapping[int, str], width: int) -> QuantumCircuit:
    circuit = QuantumCircuit(width)
    for qubit, letter in sorted(letters.items()):
        if letter == "Y":
            circuit.sdg(qubit)
        circuit.h(qubit)
    return circuit


def _measured(circuit: QuantumCircuit, qubits: Sequence[int]) -> QuantumCircuit:
    circuit.add_register(register := ClassicalRegister(len(qubits), REGISTER))
    circuit.barrier(qubits)
    circuit.measure(qubits, register)
    return circuit
