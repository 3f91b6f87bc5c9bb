import io
import sys
from unittest.mock import Mock

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit import Instruction, Parameter
from qiskit.primitives import BackendSamplerV2, BitArray, DataBin, SamplerPubResult
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import SamplerV2

from qiskit_spam_pairs import (
    PairCorrelatedMitigator,
    PairCorrelatedReadoutExperiment,
    SpamPairsError,
    SpamPairsWarning,
    progress_bar,
)
from qiskit_spam_pairs.mitigation import planner
from qiskit_spam_pairs.testing import reference_backend

from ..support.devices import ghz_circuit, run, small_device

SAMPLERS = {
    "runtime": SamplerV2,
    "aer": AerSampler.from_backend,
    "backend": lambda backend: BackendSamplerV2(backend=backend),
}


def sample(pubs, shots=20_000):
    return BackendSamplerV2(backend=small_device()).run(pubs, shots=shots).result()


def sweep():
    circuit = QuantumCircuit(5, 1)
    circuit.ry(Parameter("angle"), 3)
    circuit.measure(3, 0)
    return circuit, np.linspace(0, np.pi, 6).reshape(2, 3, 1)


@pytest.mark.parametrize("name", SAMPLERS)
def test_routed_circuit_with_several_registers(mitigator, name):
    low, high = ClassicalRegister(1, "low"), ClassicalRegister(4, "high")
    circuit = QuantumCircuit(QuantumRegister(5), low, high)
    circuit.h(0)
    circuit.cx(0, [1, 2])
    circuit.x(4)
    circuit.measure([4, 2, 3, 0, 1], range(5))
    backend = small_device()
    routed = transpile(circuit, backend, initial_layout=[4, 0, 2, 1, 3], seed_transpiler=1)
    assert routed.layout.final_index_layout() != [4, 0, 2, 1, 3]
    result = SAMPLERS[name](backend).run([routed], shots=20_000).result()

    raw = result[0].join_data().get_int_counts()
    assert raw[0b00001] + raw[0b11011] < 0.87 * 20_000
    quasi = mitigator.mitigate(result[0], routed)
    assert [quasi[0b00001], quasi[0b11011]] == pytest.approx([0.5, 0.5], abs=0.02)
    assert mitigator.mitigate(result, [routed]) == [quasi]
    assert mitigator.mitigate(result[0], routed, clbits="low")[1] == pytest.approx(1, abs=0.01)
    mean, error = mitigator.expectation_values(result[0], routed, "ZIIZZ")
    assert abs(mean + 1) < 4 * error < 0.05


@pytest.mark.parametrize("name", SAMPLERS)
def test_sweep_keeps_its_shape(mitigator, name):
    circuit, angles = sweep()
    circuit = transpile(circuit, small_device(), initial_layout=range(5))
    result = SAMPLERS[name](small_device()).run([(circuit, angles)], shots=10_000).result()
    distributions = mitigator.mitigate(result[0], circuit, correction="projection")
    assert distributions.shape == (2, 3)
    assert distributions[1, 0][1] == pytest.approx(np.sin(0.3 * np.pi) ** 2, abs=0.02)
    ((means, errors),) = mitigator.expectation_values(result, [(circuit, angles)])
    assert (abs(means - np.cos(angles[..., 0])) < 4 * errors).all()


def test_sweep_points_share_their_setup(mitigator, monkeypatch):
    build = Mock(wraps=planner.Subproblem)
    monkeypatch.setattr(planner, "Subproblem", build)
    circuit, angles = sweep()
    PairCorrelatedMitigator(**mitigator.settings).mitigate(sample([(circuit, angles)], 10), circuit)
    assert build.call_count == 1


@pytest.mark.parametrize(
    ("terminal", "wanted", "shown"),
    [(True, True, True), (True, False, False), (False, True, False)],
)
def test_progress(mitigator, monkeypatch, terminal, wanted, shown):
    circuit, angles = sweep()
    result = sample([(circuit, angles)], 10)
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress_bar, "_DELAY_SECONDS", 0)
    mitigator.mitigate(result, circuit, progress=wanted)
    assert ("Mitigating" in stream.getvalue()) == shown


def test_unwritten_clbits_stay_zero(mitigator):
    circuit = QuantumCircuit(5, 4)
    circuit.x(1)
    circuit.measure([1, 4], [2, 0])
    (result,) = sample([circuit])
    quasi = mitigator.mitigate(result, circuit).binary_probabilities()
    assert set(quasi) == {"0000", "0001", "0100", "0101"}
    assert quasi["0100"] == pytest.approx(1, abs=0.01)
    for diagonal, expected in [
        ("ZZZZ", -1),
        ("1III", 0),
        ("ZIZI", 1),
        (lambda key: int(key, 2), 4),
    ]:
        assert mitigator.expectation_values(result, circuit, diagonal)[0] == pytest.approx(
            expected, abs=0.03
        )


def test_overwritten_clbit_holds_its_last_measurement(mitigator):
    circuit = QuantumCircuit(5, 1)
    circuit.measure(1, 0)
    circuit.x([1, 4])
    with circuit.box():
        circuit.measure(4, 0)
    counts = {"1": 92, "0": 8}
    assert mitigator.mitigate(
        BitArray.from_counts(counts), circuit, absent_neighbors="idle"
    ) == pytest.approx(mitigator.quasi_probabilities(counts, [4]))


def conditioned(circuit):
    circuit.measure(1, 0)
    with circuit.if_test((0, 1)):
        circuit.x(4)


@pytest.mark.parametrize(
    ("start", "phrase"),
    [
        (lambda circuit: circuit.append(Instruction("measure_2", 1, 1, []), [1], [0]), "measure_2"),
        (conditioned, "qubit 1 that steers `if_else`"),
    ],
)
def test_readings_that_the_calibration_does_not_describe(mitigator, start, phrase):
    circuit = QuantumCircuit(5, 2)
    start(circuit)
    circuit.measure(4, 1)
    data = BitArray.from_counts({"01": 30, "10": 70})
    with pytest.raises(SpamPairsError, match=phrase):
        mitigator.mitigate(data, circuit)
    assert mitigator.mitigate(data, circuit, clbits=[1]) == pytest.approx(
        mitigator.quasi_probabilities({"0": 30, "1": 70}, [4])
    )


def test_uncalibrated_qubit_is_named():
    mitigator, circuit = run(small_device(), [0, 1, 2, 3]), ghz_circuit(5)
    with pytest.raises(SpamPairsError, match="clbit 4 holds qubit 4, which is not calibrated"):
        mitigator.mitigate(sample([circuit], 10), circuit)


def test_active_but_unmeasured_neighbor_warns(mitigator):
    circuit = QuantumCircuit(5, 1)
    circuit.h(3)
    circuit.measure(0, 0)
    (result,) = sample([circuit])
    with pytest.warns(SpamPairsWarning, match=r"Qubit\(s\) 3"):
        assert mitigator.mitigate(result, circuit)[0] < 0.98
    assert mitigator.mitigate(result, circuit, absent_neighbors="unknown")[0] == pytest.approx(
        1, abs=0.006
    )


def test_mismatched_input(mitigator):
    circuit = ghz_circuit(5)
    result = sample([circuit, circuit], 10)
    partly_measured = circuit.copy_empty_like()
    partly_measured.measure(0, 0)
    iq = SamplerPubResult(DataBin(meas=np.zeros((10, 5), complex)))
    for arguments, phrase in [
        ((result, circuit), "2 pub result.* but 1 circuit"),
        ((result[0], sweep()[0]), "registers"),
        ((result[0], partly_measured), "never writes"),
        ((result[0], None), "Pass the transpiled circuit"),
        ((5, circuit), "Expected counts"),
        ((iq, circuit), "level-1"),
    ]:
        with pytest.raises(SpamPairsError, match=phrase):
            mitigator.mitigate(*arguments)


def test_other_backend_or_untranspiled_circuit_warns():
    mitigator = run(small_device())
    circuit = ghz_circuit(3)
    with pytest.warns(SpamPairsWarning, match="was not transpiled"):
        mitigator.mitigate(sample([circuit], 10), circuit)
    other = reference_backend(5)
    circuit = transpile(ghz_circuit(5), other)
    with pytest.warns(SpamPairsWarning, match="ran on the backend 'reference_device'"):
        mitigator.mitigate(SamplerV2(other).run([circuit], shots=10), [circuit])


def test_twirling_that_differs_warns():
    backend = small_device()
    twirled = SamplerV2(backend, options={"twirling": {"enable_measure": True}})
    if not type(twirled).__module__.startswith("qiskit_ibm_runtime.executor"):
        pytest.skip("this runtime does not twirl in local mode")
    experiment = PairCorrelatedReadoutExperiment([1])
    with_twirling = PairCorrelatedMitigator.from_experiment_data(experiment.run(sampler=twirled))
    assert with_twirling.assignment_matrix() == pytest.approx(
        with_twirling.assignment_matrix().T, abs=0.02
    )
    circuit = QuantumCircuit(5, 1)
    circuit.measure(1, 0)
    on, off = (
        sampler.run([circuit], shots=64).result() for sampler in (twirled, SamplerV2(backend))
    )
    with_twirling.mitigate(on, circuit)
    for mitigator, result in [
        (with_twirling, off),
        (with_twirling, off[0]),
        (run(backend, [1]), on[0]),
    ]:
        with pytest.warns(SpamPairsWarning, match="wirling was"):
            mitigator.mitigate(result, circuit)
