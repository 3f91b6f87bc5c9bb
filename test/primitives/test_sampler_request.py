"""The Sampler with ``corrected=True``."""

import json
import pickle

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit import Parameter
from qiskit.primitives import BackendSamplerV2, SamplerPubResult
from qiskit_ibm_runtime import RuntimeDecoder, RuntimeEncoder

from qiskit_spam_pairs import PairCorrelatedSampler, SpamPairsError, SpamPairsWarning, retrieve_job
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend, reference_backend

from ..support.devices import ghz_circuit, run, small_device
from ..support.ibm_stand_in import Server, needs_executor
from ..support.libraries import SIZE, TASKS
from ..support.shot_states import to_rows
from .common import with_warnings
from .test_sampler import ones


def plain(backend, shots=10_000):
    return BackendSamplerV2(backend=backend, options={"default_shots": shots, "seed_simulator": 1})


def ghz():
    return transpile(ghz_circuit(5), small_device(), initial_layout=range(5))


@pytest.mark.parametrize("task", TASKS)
def test_libraries_lose_three_quarters_of_their_readout_error(task):
    ideal = task(plain(CorrelatedReadoutBackend([(0, 0)] * SIZE), 20_000))
    raw = task(plain(reference_backend(SIZE), 20_000))
    ours = task(PairCorrelatedSampler(plain(reference_backend(SIZE), 20_000), corrected=True))
    assert abs(ours - ideal) < abs(raw - ideal) / 4


def test_registers_are_corrected_together_at_each_point_of_a_sweep():
    low, high = ClassicalRegister(2, "low"), ClassicalRegister(3, "high")
    circuit = QuantumCircuit(QuantumRegister(5), low, ClassicalRegister(0, "none"), high)
    circuit.ry(Parameter("angle"), 0)
    circuit.cx(range(4), range(1, 5))
    circuit.x(4)
    circuit.measure(range(5), range(5))
    pub = circuit, [[np.pi / 2], [np.pi]]
    result, again = (
        PairCorrelatedSampler(plain(small_device()), corrected=True).run([pub]).result()[0]
        for _ in range(2)
    )
    assert list(result.data) == list(result.raw) and result.data.shape == (2,)
    assert result.data.high == again.data.high
    for data, least, most in [(result.data, 0.97, 1), (result.raw, 0.6, 0.9)]:
        bits = np.concatenate([to_rows(data.low), to_rows(data.high) ^ [0, 0, 1]], axis=-1)
        agree = (bits == bits[..., :1]).all(axis=-1).mean(axis=1)
        assert least < agree.min() and agree.max() <= most
    assert to_rows(result.data.low).mean(axis=(1, 2)) == pytest.approx([0.5, 1], abs=0.02)


def test_nothing_is_corrected_twice():
    circuit = ghz()
    sampler = PairCorrelatedSampler(plain(small_device()), corrected=True)
    job = sampler.run([circuit])
    (result,), mitigator = job.result(), sampler.mitigator
    expected = mitigator.quasi_probabilities(result.raw.meas)
    assert result.quasi_probabilities() == mitigator.mitigate(job)[0] == expected
    assert mitigator.correct_shots(result, seed=0) == mitigator.correct_shots(
        result.raw, circuit, seed=0
    )
    bits = result.data.meas
    for misuse in (
        lambda: mitigator.expectation_value(bits, "IIIIZ"),
        lambda: mitigator.expectation_values([result.data], [circuit], "IIIIZ"),
        lambda: mitigator.expectation_values(result.join_data(), circuit, "IIIIZ"),
        lambda: mitigator.expectation_values(SamplerPubResult(result.data), circuit, "IIIIZ"),
        lambda: mitigator.expectation_values(dict(result.data.items()), circuit, "IIIIZ"),
        lambda: mitigator.mitigate(
            json.loads(json.dumps(job.result(), cls=RuntimeEncoder)), [circuit]
        ),
        lambda: mitigator.expectation_value(bits.slice_shots(range(5000)), "IIIIZ"),
        lambda: mitigator.expectation_value(bits.slice_bits([0]), "Z", qubits=[0]),
        lambda: mitigator.expectation_value(bits.postselect([4], [1]), "IIIIZ"),
        lambda: mitigator.expectation_value(bits.reshape(1, 10_000).transpose()[0], "IIIIZ"),
        lambda: mitigator.expectation_value(pickle.loads(pickle.dumps(bits)), "IIIIZ"),
    ):
        assert "corrected twice" in with_warnings(misuse)[1][0]
    assert b"spam_pairs" not in pickle.dumps(bits)
    (nested,) = PairCorrelatedSampler(sampler).run([circuit]).result()
    assert nested.raw is nested.data and len(nested.data.meas.get_counts()) > 15


def test_a_wrapped_sampler_lends_its_calibration():
    given = run(backend := small_device())
    inner = PairCorrelatedSampler(backend, given, shot_budget=0)
    for options in ({}, {"max_age": 0}):
        job = PairCorrelatedSampler(inner, corrected=True, **options).run([ghz()])
        assert (len(job.jobs), job.result()[0].mitigator) == (1, given)


def test_pickles_keep_both_kinds_of_shots():
    sampler = PairCorrelatedSampler(small_device(), corrected=True)
    job = sampler.run([ghz()])
    (result,), (copy,) = job.result(), pickle.loads(pickle.dumps(job)).result()
    assert copy.data.meas == result.data.meas != result.raw.meas == copy.raw.meas
    assert pickle.loads(pickle.dumps(sampler)).corrected
    decoded = json.loads(json.dumps(result, cls=RuntimeEncoder), cls=RuntimeDecoder)
    with pytest.warns(SpamPairsWarning, match="corrected twice"):
        sampler.mitigator.expectation_values(decoded, ghz(), "IIIIZ")


def test_one_warning_names_the_mid_circuit_clbits():
    circuit = QuantumCircuit(QuantumRegister(2), ClassicalRegister(1, "mid"))
    circuit.h(0)
    circuit.measure(0, 0)
    circuit.reset(0)
    circuit.x([0, 1])
    circuit.measure_all()
    job = PairCorrelatedSampler(plain(small_device()), corrected=True).run([circuit] * 2)
    with pytest.warns(SpamPairsWarning, match=r"Clbit\(s\) 0 hold mid-circuit") as caught:
        results = job.result()
    assert len(caught) == 1
    for result in results:
        assert result.data.mid == result.raw.mid
        assert result.data.meas.get_counts()["11"] > 9850 > result.raw.meas.get_counts()["11"]


def test_a_pub_that_cannot_be_corrected_spoils_no_other():
    backend = CorrelatedReadoutBackend([(0.5, 0.5)] + [(0.01, 0.05)] * 11, seed=0)
    circuits = [ones(backend, range(12)), ones(backend, [1, 2])]
    dead, alive = PairCorrelatedSampler(backend, corrected=True).run(circuits).result()
    with pytest.raises(SpamPairsError, match=r"Qubit\(s\) 0 cannot be corrected.*`result.raw`"):
        dead.join_data()
    assert dead.raw.meas.num_shots == 4096 and alive.data.meas.get_counts()["11"] > 4000


def test_a_result_that_could_not_be_corrected_can_be_given_to_a_mitigator():
    backend = CorrelatedReadoutBackend([(0.5, 0.5)] + [(0.01, 0.05)] * 11, seed=0)
    job = PairCorrelatedSampler(backend, corrected=True).run([ones(backend, range(12))])
    result, _ = with_warnings(job.result)
    with pytest.raises(SpamPairsError, match="could not be corrected"):
        result[0].join_data()
    mitigator = result[0].mitigator
    means = [
        result[0].expectation_value("Z", clbits=[1]),
        *mitigator.expectation_values(result, diagonal="Z", clbits=[1]),
        *mitigator.expectation_values(job, diagonal="Z", clbits=[1]),
    ]
    assert [mean for mean, _ in means] == pytest.approx([-1] * 3, abs=0.03)


def test_the_option_is_checked():
    with pytest.raises(SpamPairsError, match="`corrected` must be True or False"):
        PairCorrelatedSampler(small_device(), corrected="no")


@needs_executor
@pytest.mark.parametrize("twirled", [False, True])
def test_a_retrieved_job_gives_the_very_same_shots(twirled):
    server = Server("lagos", CorrelatedReadoutBackend([(0.01, 0.05)] * 7))
    sampler = PairCorrelatedSampler(server.backend(), corrected=True)
    sampler.options.twirling.enable_measure = twirled
    job = sampler.run([ones(server.backend(), range(4))], shots=4096)
    (result,), (retrieved,) = job.result(), retrieve_job(server.service, job.job_id()).result()
    assert retrieved.data.meas == result.data.meas and retrieved.raw.meas == result.raw.meas
    assert (
        result.data.meas.get_counts()["1111"] > 3950 > 3750 > result.raw.meas.get_counts()["1111"]
    )


@needs_executor
def test_without_a_calibration_raw_shots_do_not_pass_for_corrected_ones():
    server = Server("lagos")
    server.failing = {0, 2}
    sampler = PairCorrelatedSampler(server.backend(), corrected=True, separate_preparation=False)
    job = sampler.run([ones(server.backend(), [0])])
    for each in (job, pickle.loads(pickle.dumps(job)), retrieve_job(server.service, job.job_id())):
        (result,) = each.result()
        with pytest.raises(SpamPairsError, match=r"no calibration.*`result.raw`"):
            result.data  # noqa: B018
        assert result.raw.meas.num_shots == 4096
