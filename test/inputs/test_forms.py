"""Every form of the same shots gives the same answer."""

import json
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, qasm2, transpile
from qiskit.primitives import (
    BackendSamplerV2,
    DataBin,
    PrimitiveResult,
    SamplerPubResult,
)
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.quantum_info import PauliList, SparseObservable, SparsePauliOp
from qiskit.result import Result
from qiskit_ibm_runtime import RuntimeDecoder, RuntimeEncoder, SamplerV2

from qiskit_spam_pairs import PairCorrelatedMitigator, SpamPairsError, SpamPairsWarning
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend

from ..support.devices import experiment, ghz_circuit, run, small_device, to_counts
from ..support.ibm_stand_in import Server, needs_executor
from ..support.shot_states import to_bit_array


@pytest.fixture(scope="module")
def calibrated():
    return run(small_device(), shots=20_000)


def through_json(value):
    return json.loads(json.dumps(value, cls=RuntimeEncoder), cls=RuntimeDecoder)


def only(result):
    return result[0] if isinstance(result, list) else result


@pytest.mark.parametrize("seed", range(8))
def test_all_forms_of_the_same_shots_agree(calibrated, seed):
    rng = np.random.default_rng(seed)
    qubits = rng.permutation(5)[: rng.integers(2, 6)].tolist()
    width, cut = len(qubits), int(rng.integers(1, len(qubits)))
    circuit = QuantumCircuit(
        QuantumRegister(5), ClassicalRegister(cut, "a"), ClassicalRegister(width - cut, "b")
    )
    circuit.sx(qubits)
    circuit.measure(qubits, range(width))
    states = np.zeros((300, 5), dtype=np.uint8)
    states[:, qubits] = rng.integers(0, 2, (300, width))
    bits = small_device().read_out(states, seed=rng)[:, qubits].astype(bool)

    counts, whole = to_counts(bits), to_bit_array(bits)
    arrays = {"b": bits[:, cut:], "a": bits[:, :cut]}
    pub = SamplerPubResult(DataBin(**{k: to_bit_array(v) for k, v in arrays.items()}))
    header = {"memory_slots": width, "creg_sizes": [["a", cut], ["b", width - cut]]}
    experiment = {
        "shots": 300,
        "success": True,
        "header": header,
        "data": {"counts": {hex(int(k, 2)): n for k, n in counts.items()}},
    }
    backend_result = Result.from_dict(
        {
            "backend_name": "",
            "backend_version": "",
            "job_id": "",
            "success": True,
            "results": [experiment],
        }
    )
    forms = [
        counts,
        pd.Series(counts),
        whole,
        whole.get_bitstrings(),
        [counts],
        [whole.get_bitstrings()],
        backend_result,
        backend_result.get_counts(),
        pub,
        pub.data,
        [pub],
        PrimitiveResult([pub]),
        through_json(PrimitiveResult([pub])),
        json.loads(json.dumps(PrimitiveResult([pub]), cls=RuntimeEncoder)),
    ]
    circuits = [
        circuit,
        [circuit],
        (circuit,),
        (circuit, None, 300),
        [circuit, [], 300],
        SamplerPub(circuit),
        through_json([SamplerPub.coerce(circuit)]),
        {"params": {"pubs": [[circuit]]}},
        qasm2.loads(qasm2.dumps(circuit), custom_instructions=qasm2.LEGACY_CUSTOM_INSTRUCTIONS),
    ]
    label = "Z" + "".join(rng.choice(list("IZ01"), width - 1))
    quasi, value = (
        calibrated.quasi_probabilities(counts, qubits, range(width)),
        calibrated.expectation_value(counts, label, qubits, range(width)),
    )
    mapping = dict(reversed(list(enumerate(qubits))))
    assert calibrated.quasi_probabilities(counts, mapping) == quasi
    with pytest.warns(SpamPairsWarning, match="bit i in column i") if width > 2 else nullcontext():
        assert calibrated.mitigate(arrays, circuit) == pytest.approx(quasi)
    calls = [(data, {"circuit": circuit}) for data in forms] + [
        (pub, {"circuit": each}) for each in circuits
    ]
    for data, where in [*calls, (counts, {"qubits": qubits}), (whole, {"qubits": mapping})]:
        assert only(calibrated.mitigate(data, **where)) == pytest.approx(quasi)
        assert only(calibrated.expectation_values(data, diagonal=label, **where)) == pytest.approx(
            value
        )


def test_one_registers_bits(calibrated):
    circuit = QuantumCircuit(
        QuantumRegister(5),
        ClassicalRegister(1, "a"),
        ClassicalRegister(1, "b"),
        ClassicalRegister(2, "c"),
    )
    circuit.x([1, 4])
    circuit.measure([0, 1, 4, 2], range(4))
    data = BackendSamplerV2(backend=small_device()).run([circuit], shots=20_000).result()[0].data
    with pytest.warns(SpamPairsWarning, match=r"Qubit\(s\) 1 affect"):
        assert calibrated.mitigate(data.c, circuit)[0b01] == pytest.approx(1, abs=0.07)
    assert calibrated.mitigate(data.b, circuit, clbits="b")[1] == pytest.approx(1, abs=0.01)
    with pytest.raises(SpamPairsError, match="Name the one"):
        calibrated.mitigate(data.b, circuit)
    with pytest.raises(SpamPairsError, match="keys have registers of 2, 2 bits"):
        calibrated.mitigate({"01 10": 5}, circuit)


@pytest.mark.parametrize(
    "start",
    [
        lambda b, c: b.run(c),
        lambda b, c: SamplerV2(b).run([c]),
        lambda b, c: BackendSamplerV2(backend=b).run([c]),
    ],
)
def test_a_job_holds_its_circuits(calibrated, start):
    backend = small_device()
    job = start(backend, transpile(ghz_circuit(3), backend, initial_layout=[3, 2, 1]))
    (quasi,) = calibrated.mitigate(job)
    assert quasi[0] + quasi[7] == pytest.approx(1, abs=0.05)
    assert calibrated.mitigate(pub_result=job) == [quasi]


@needs_executor
@pytest.mark.parametrize("twirled", [False, True])
def test_an_ibm_job_holds_its_circuits(twirled):
    server = Server("lagos")
    backend, circuit = server.backend(), QuantumCircuit(2)
    circuit.x(0)
    circuit.measure_all()
    sampler = SamplerV2(backend, options={"twirling": {"enable_measure": twirled}})
    mitigator = PairCorrelatedMitigator.from_jobs(experiment([1, 3]).submit(sampler=sampler))
    job = sampler.run([transpile(circuit, backend, initial_layout=[3, 1])])
    assert mitigator.mitigate(server.service.job(job.job_id()))[0][1] == pytest.approx(1, abs=0.025)


@needs_executor
def test_an_executors_masks_need_no_twirled_calibration():
    from qiskit_ibm_runtime import Executor, QuantumProgram
    from samplomatic import build
    from samplomatic.transpiler import generate_boxing_pass_manager

    backend = CorrelatedReadoutBackend([(0.02, 0.15)] * 2, spectator_effects=[(0, 1, 0.08)], seed=1)
    mitigator, circuit = run(backend, shots=50_000), QuantumCircuit(2)
    circuit.x(0)
    circuit.measure_all()
    boxed = generate_boxing_pass_manager(enable_gates=False, enable_measures=True).run(circuit)
    template, samplex = build(boxed)
    program = QuantumProgram(shots=500)
    program.append_samplex_item(template, samplex=samplex, shape=(40,))
    job = Executor(backend).run(program)
    for circuits in (None, program, [boxed]):
        data = job if circuits is None else job.result()
        assert mitigator.mitigate(data, circuits)[0][1] == pytest.approx(1, abs=0.02)
        ((z, projector),) = mitigator.expectation_values(data, circuits, ["ZZ", "01"])
        assert abs(z[0] + 1) < 4 * z[1] < 0.05
        assert abs(projector[0] - 1) < 4 * projector[1]
    with pytest.warns(SpamPairsWarning, match="randomizations or a sweep"):
        assert mitigator.mitigate(job.result(), template) == mitigator.mitigate(job)
    item = job.result()[0]
    undone = (item["meas"] ^ item["measurement_flips.meas"]).reshape(-1, 2)
    with pytest.warns(SpamPairsWarning, match="Twirling was on"):
        mitigator.expectation_values(to_bit_array(undone), boxed, "ZI")


def test_lists(calibrated, counts):
    other = to_counts(small_device().read_out(np.ones((500, 5))))
    one_by_one = [calibrated.quasi_probabilities(each) for each in (counts, other)]
    assert calibrated.quasi_probabilities([counts, other]) == one_by_one
    assert calibrated.probabilities([counts, other], [[0], [4, 1]]) == [
        calibrated.probabilities(counts, [0]),
        calibrated.probabilities(other, [4, 1]),
    ]
    labels = ["ZIIIZ", "IZZII", "ZZZZZ"]
    values = [calibrated.expectation_value(counts, label) for label in labels]
    for observables in (
        labels,
        PauliList(labels),
        list(map(SparsePauliOp, labels)),
        list(map(SparseObservable, labels)),
    ):
        assert calibrated.expectation_value(counts, observables) == values
    per_pub = calibrated.expectation_values(
        [counts, other], None, [labels, "IIIIZ"], qubits=range(5)
    )
    assert per_pub == [values, calibrated.expectation_value(other, "IIIIZ")]
    with pytest.raises(SpamPairsError, match="3 observables for 2 pubs"):
        calibrated.expectation_value([counts, other], labels)
    assert calibrated.expectation_value(
        counts, SparseObservable("1II0Z")
    ) == calibrated.expectation_value(counts, "1II0Z")
    with pytest.raises(SpamPairsError, match="not diagonal"):
        calibrated.expectation_value(counts, SparseObservable("+IIII"))


def test_labels_are_honoured_or_refused(calibrated, counts):
    shuffled = pd.Series({"11": 3.0, "00": 0.0, "10": 2.0, "01": 1.0})
    expected = calibrated.expectation_value(counts, [0, 1, 2, 3], [4, 2])
    assert calibrated.expectation_value(counts, shuffled, [4, 2]) == pytest.approx(expected)
    by_clbit = pd.Series([4, 2], index=[4, 2])
    assert calibrated.quasi_probabilities(counts, by_clbit) == calibrated.quasi_probabilities(
        counts, [2, 4]
    )
    for bad in (pd.DataFrame({"a": shuffled}), pd.Series([1, 2], index=["00", "00"])):
        with pytest.raises(SpamPairsError, match="label"):
            calibrated.expectation_value(counts, bad, [4, 2])
