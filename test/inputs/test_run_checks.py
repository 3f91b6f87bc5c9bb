"""Data that does not match its calibration is caught, and data that does passes in silence."""

import json

import pytest
from qiskit import QuantumCircuit, qasm2, transpile
from qiskit.circuit import Qubit
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime import SamplerV2

from qiskit_spam_pairs import PairCorrelatedMitigator, SpamPairsError, SpamPairsWarning

from ..support.devices import ghz_circuit, run, small_device
from ..support.ibm_stand_in import Server, needs_executor


@pytest.fixture(scope="module")
def calibrated():
    return run(small_device(), shots=20_000)


def counts_of(circuit, shots=10_000):
    return small_device().run(circuit, shots=shots).result().get_counts()


def first_in_one(width, layout):
    circuit = QuantumCircuit(width)
    circuit.x(0)
    circuit.measure_all()
    return transpile(circuit, small_device(), initial_layout=layout)


def test_a_circuit_that_cannot_have_run(calibrated):
    uncoupled = QuantumCircuit(5)
    uncoupled.cz(0, 3)
    uncoupled.measure_all()
    for circuit, phrase in [(uncoupled, "does not couple"), (ghz_circuit(5), "has no `cx` gate")]:
        with pytest.warns(SpamPairsWarning, match=phrase):
            calibrated.mitigate(counts_of(circuit), circuit)
        calibrated.mitigate(small_device().run(circuit), circuit)


def test_reloaded_circuits_are_no_false_alarm(calibrated):
    routed = transpile(ghz_circuit(2), small_device(), initial_layout=[2, 0], seed_transpiler=1)
    counts = counts_of(routed)
    # OpenQASM 3 gives a transpiled circuit back with bare qubits, up to the last one in use.
    bare = QuantumCircuit([Qubit() for _ in range(3)], *routed.cregs)
    for step in routed.data:
        bare.append(step.operation, [routed.find_bit(q).index for q in step.qubits], step.clbits)
    for circuit in (
        bare,
        qasm2.loads(qasm2.dumps(routed), custom_instructions=qasm2.LEGACY_CUSTOM_INSTRUCTIONS),
    ):
        assert calibrated.mitigate(counts, circuit) == calibrated.mitigate(counts, routed)


@pytest.mark.parametrize("ending", ["reset", "decoupling", "conditional"])
def test_what_trails_a_reading_is_no_obstacle(calibrated, ending):
    circuit = first_in_one(2, [0, 1])
    counts = counts_of(circuit)
    expected = calibrated.mitigate(counts, circuit)
    circuit.barrier()
    if ending == "reset":
        circuit.reset([0, 1])
    elif ending == "decoupling":
        circuit.x([0, 3, 0, 3])
    else:
        with circuit.if_test((circuit.clbits[0], 1)):
            circuit.x(0)
    assert calibrated.mitigate(counts, circuit) == expected


def test_a_laid_out_observable(calibrated):
    narrow, full = first_in_one(2, [3, 1]), first_in_one(5, [4, 3, 2, 1, 0])
    counts = counts_of(narrow)
    assert calibrated.expectation_values(
        counts, narrow, SparsePauliOp("IZ").apply_layout(narrow.layout)
    ) == calibrated.expectation_values(counts, narrow, "IZ")
    with pytest.raises(SpamPairsError, match=r"acts on qubit\(s\) 0"):
        calibrated.expectation_values(counts, narrow, SparsePauliOp("IIIIZ"))
    counts, observable = counts_of(full), SparsePauliOp("IIIIZ")
    with pytest.warns(SpamPairsWarning, match="may have been laid out"):
        calibrated.expectation_values(counts, full, observable.apply_layout(full.layout))
    assert calibrated.expectation_values(counts, full, observable, clbits=range(5))[0] < -0.97
    calibrated.expectation_values(counts, full, SparsePauliOp("ZZZZZ"))


def test_registers_that_contradict_the_guessed_layout(calibrated):
    circuit = QuantumCircuit(2, 3)
    circuit.x(0)
    circuit.measure_all()
    counts = counts_of(transpile(circuit, small_device(), initial_layout=[0, 1]))
    with pytest.warns(SpamPairsWarning) as said:
        calibrated.expectation_value(counts, "ZZ", [0, 1])
    assert "as if never written" in str(said[0].message)
    mean, error = calibrated.expectation_value(
        counts, "ZZ", [0, 1], [3, 4], absent_neighbors="idle"
    )
    assert abs(mean + 1) < 4 * error


@needs_executor
def test_an_imported_calibration_is_guarded_too(tmp_path):
    (tmp_path / "m3.json").write_text(
        json.dumps({"shots": 10**5, "cals": [[[0.99, 0.03], [0.01, 0.97]]] * 7})
    )
    mitigator, backend = (
        PairCorrelatedMitigator.from_m3_file(tmp_path / "m3.json"),
        Server("lagos").backend(),
    )
    logical = QuantumCircuit(2)
    logical.measure_all()
    circuit = transpile(logical, backend, initial_layout=[3, 1])
    plain, twirled = (
        SamplerV2(backend, options={"twirling": {"enable_measure": on}}).run([circuit]).result()
        for on in (False, True)
    )
    mitigator.mitigate(plain, circuit)
    with pytest.warns(SpamPairsWarning, match="was not transpiled"):
        mitigator.mitigate(plain, logical)
    with pytest.warns(SpamPairsWarning, match="Twirling was on"):
        mitigator.mitigate(twirled, circuit)


@needs_executor
def test_one_pubs_shots_tell_gate_twirling_from_masks_and_another_delay_warns():
    backend = Server("lagos").backend()
    mitigator, circuit = run(backend, [0, 1]), QuantumCircuit(7, 2)
    circuit.measure([0, 1], [0, 1])

    def result(**options):
        return SamplerV2(backend, options=options).run([circuit], shots=20_000).result()

    mitigator.mitigate(result(twirling={"enable_gates": True})[0], circuit)
    with pytest.warns(SpamPairsWarning, match="Twirling was on"):
        mitigator.mitigate(result(twirling={"enable_measure": True})[0], circuit)
    mitigator.mitigate(result(execution={"rep_delay": backend.default_rep_delay}), circuit)
    with pytest.warns(SpamPairsWarning, match="rep_delay=1e-05"):
        mitigator.mitigate(result(execution={"rep_delay": 1e-5}), circuit)


@needs_executor
def test_masks_are_told_from_gate_twirling_where_a_qubit_is_read_twice():
    backend = Server("lagos").backend()
    mitigator, circuit = run(backend, [0, 1]), QuantumCircuit(7, 3)
    circuit.measure([0, 1], [0, 1])
    circuit.barrier()
    circuit.measure(0, 2)

    def pub_result(**twirling):
        sampler = SamplerV2(backend, options={"twirling": twirling})
        return sampler.run([circuit], shots=20_000).result()[0]

    assert mitigator.mitigate(pub_result(enable_gates=True), circuit).num_bits == 3
    with pytest.warns(SpamPairsWarning, match="Twirling was on"):
        mitigator.mitigate(pub_result(enable_measure=True), circuit)
