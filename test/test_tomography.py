import json

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator, Statevector, state_fidelity
from qiskit_experiments.framework import ExperimentDecoder, ExperimentEncoder
from qiskit_experiments.library.tomography import ProcessTomography, StateTomography
from qiskit_experiments.library.tomography.basis import PauliMeasurementBasis

from qiskit_spam_pairs import SpamPairsError
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend

from .support.devices import run

QUBITS = [2, 0]


@pytest.fixture(scope="module")
def calibrated():
    backend = CorrelatedReadoutBackend(
        [(0.01, 0.06), (0.01, 0.01), (0.03, 0.02)],
        spectator_effects=[(0, 2, 0.03)],
        joint_flips=[((0, 2), 0.05)],
        seed=1,
    )
    return backend, run(backend, shots=50_000)


def bell(tilt):
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.cx(0, 1)
    circuit.ry(tilt, 1)
    circuit.t(0)
    return circuit


def results(tomography, backend, shots, **options):
    tomography.analysis.set_options(**options)
    data = tomography.run(backend, backend_run=True, shots=shots)
    assert not data.block_for_results().errors()
    return data.analysis_results(dataframe=True).set_index("name")["value"]


def test_state_tomography(calibrated):
    backend, mitigator = calibrated
    target = Statevector(bell(0))
    truth = state_fidelity(Statevector(bell(0.57)), target)

    def fidelity(basis):
        tomography = StateTomography(
            bell(0.57), physical_qubits=QUBITS, measurement_basis=basis, target=target
        )
        found = results(tomography, backend, 30_000, rescale_positive=False)
        assert found["state"].dims() == (2, 2)
        return (target.data.conj() @ found["state"].data @ target.data).real

    basis = json.loads(
        json.dumps(mitigator.to_measurement_basis(QUBITS), cls=ExperimentEncoder),
        cls=ExperimentDecoder,
    )
    assert fidelity(basis) == pytest.approx(truth, abs=0.01)
    assert fidelity(PauliMeasurementBasis(mitigator=mitigator.to_local())) > truth + 0.05


def test_other_fitters_see_the_joint_effects(calibrated):
    mitigator = calibrated[1]
    basis, ideal = mitigator.to_measurement_basis(QUBITS), PauliMeasurementBasis()
    for index in [(0, 0), (2, 1)]:
        effects = np.array([ideal.matrix(index, outcome) for outcome in range(4)])
        expected = np.tensordot(mitigator.assignment_matrix(QUBITS), effects, 1)
        assert np.array([basis.matrix(index, y, QUBITS) for y in range(4)]) == pytest.approx(
            expected
        )


def test_process_tomography(calibrated):
    backend, mitigator = calibrated
    basis = mitigator.to_measurement_basis(QUBITS)
    tomography = ProcessTomography(
        bell(0), physical_qubits=QUBITS, measurement_basis=basis, target=Operator(bell(0))
    )
    assert results(tomography, backend, 3000)["process_fidelity"] > 0.97


def test_other_qubits_are_refused(calibrated):
    basis = calibrated[1].to_measurement_basis(QUBITS)
    for circuit, qubits in [(bell(0), [0, 2]), (QuantumCircuit(1), [2]), (QuantumCircuit(1), [1])]:
        with pytest.raises(SpamPairsError, match="in that order"):
            StateTomography(circuit, physical_qubits=qubits, measurement_basis=basis).circuits()
