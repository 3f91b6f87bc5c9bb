import copy
import pickle
import time
from datetime import timedelta

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.primitives import BasePrimitiveJob, BaseSamplerV2, StatevectorSampler
from qiskit.providers import JobStatus
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import Batch, SamplerV2

from qiskit_spam_pairs import PairCorrelatedSampler, SpamPairsError, SpamPairsWarning
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend, reference_backend

from ..support.devices import ThirdPartyBackend, found, run, small_device
from ..support.ibm_stand_in import CHIPS, Server, needs_executor


def ones(backend, qubits):
    circuit = QuantumCircuit(len(qubits))
    circuit.x(range(len(qubits)))
    circuit.measure_all()
    return transpile(circuit, backend, initial_layout=qubits, optimization_level=0)


def noisy_aer():
    noise = NoiseModel()
    noise.add_all_qubit_readout_error(ReadoutError([[0.98, 0.02], [0.08, 0.92]]))
    return AerSimulator(noise_model=noise, seed_simulator=1)


class Unnamed(BaseSamplerV2):
    def run(self, pubs, *, shots=None):
        return AerSampler.from_backend(small_device()).run(pubs, shots=shots)


def crosstalk_server(chip="lagos"):
    return Server(
        chip, CorrelatedReadoutBackend([(0.01, 0.05)] * 7, spectator_effects=[(0, 2, 0.06)])
    )


@pytest.mark.parametrize(
    "make",
    [
        small_device,
        noisy_aer,
        ThirdPartyBackend,
        Unnamed,
        lambda: AerSampler.from_backend(noisy_aer()),
        lambda: SamplerV2(small_device()),
    ],
)
def test_any_sampler_or_backend(make):
    sampler = PairCorrelatedSampler(make())
    job = sampler.run([ones(small_device(), [3, 0])], shots=4000)
    assert isinstance(job, BasePrimitiveJob)
    (result,) = job.result()
    assert (job.status(), result.metadata["shots"], result.data.meas.num_shots) == (
        JobStatus.DONE,
        4000,
        4000,
    )
    assert result.data.meas.get_counts()["11"] < 0.9 * 4000
    assert result.quasi_probabilities()[0b11] == pytest.approx(1, abs=0.03)
    assert result.probabilities()[0b11] > 0.97
    mean, error = result.expectation_value("ZZ")
    assert abs(mean - 1) < 4 * error
    assert sampler.mitigator.qubits == (0, 3)
    assert 16_000 <= sampler.mitigator.provenance.shots <= 20_000


def test_an_ideal_sampler():
    circuit = QuantumCircuit(3, 1)
    circuit.x(2)
    circuit.measure(2, 0)
    (result,) = PairCorrelatedSampler(StatevectorSampler(), shot_budget=200).run([circuit]).result()
    assert result.quasi_probabilities() == {1: 1}


def test_it_calibrates_again_only_when_old_or_for_new_qubits(monkeypatch):
    backend = ThirdPartyBackend()
    sampler = PairCorrelatedSampler(backend, max_age=100)

    def calibrates(qubits):
        before = sampler.mitigator
        sampler.run([ones(backend, qubits)]).result()
        return sampler.mitigator is not before

    assert [calibrates(q) for q in ([0, 1], [1, 0], [1], [2], [0, 2])] == [
        True,
        False,
        False,
        True,
        False,
    ]
    now = time.time()
    monkeypatch.setattr(time, "time", lambda: now + 101)
    assert [calibrates([2]), calibrates([2])] == [True, False]
    assert sampler.mitigator.qubits == (2,)


def test_a_given_mitigator_is_used_and_then_refreshed():
    backend = small_device()
    given, circuit = run(backend), ones(backend, range(5))
    for options in ({"shot_budget": 0, "max_age": 0}, {}):
        assert (
            PairCorrelatedSampler(backend, given, **options).run([circuit]).result()[0].mitigator
            is given
        )
    refreshed = (
        PairCorrelatedSampler(backend, given, max_age=0).run([circuit]).result()[0].mitigator
    )
    assert (found(refreshed), refreshed.provenance.shots) == (found(given), 20_000)
    for call, phrase in [
        (lambda: PairCorrelatedSampler(reference_backend(5), given), "not of 'reference_device'"),
        (lambda: PairCorrelatedSampler(backend, shot_budget=0), "pass a `mitigator`"),
        (lambda: PairCorrelatedSampler(backend, max_age=-1), "seconds"),
        (lambda: PairCorrelatedSampler("ibm_fez"), "SamplerV2 or a BackendV2"),
        (
            lambda: PairCorrelatedSampler(backend, run(backend, [0]), shot_budget=0).run([circuit]),
            "not calibrated",
        ),
    ]:
        with pytest.raises(SpamPairsError, match=phrase):
            call()


@needs_executor
@pytest.mark.parametrize(("chip", "shots"), [*zip(CHIPS, [100, 4096, 20_000], strict=True)])
def test_on_ibm_the_calibration_is_a_job_of_its_own_in_the_users_batch(chip, shots):
    server = crosstalk_server(chip)
    backend, server.is_queued = server.backend(), True
    with Batch(backend):
        sampler = PairCorrelatedSampler(backend)
        first, second = (sampler.run([ones(backend, range(6))], shots=shots) for _ in range(2))
    assert (first.status(), server.downloads, sampler.mitigator) == (JobStatus.QUEUED, 0, None)
    assert [job.job_id() for job in (first, *first.jobs)] == ["job-1", "job-1", "job-0"]
    server.is_queued = False
    calibration, *own = (job.executions for job in server.submissions.values())
    assert own == [shots, shots]
    assert 19_000 <= calibration <= 20_000
    assert {job.arguments["session_id"] for job in server.submissions.values()} == {"batch-0"}
    for job in (second, first):
        (result,) = job.result()
        mean, error = result.expectation_value("IIIIIZ")
        assert abs(mean + 1) < 4 * error
        assert result.data.meas.num_shots == shots
    assert found(sampler.mitigator) == ({(0, 2)}, set())


@needs_executor
@pytest.mark.parametrize("twirled", [False, True])
def test_on_ibm_sweeps_and_mixed_shots(twirled):
    server = crosstalk_server()
    backend, circuit = server.backend(), QuantumCircuit(3)
    circuit.rx(Parameter("angle"), 0)
    circuit.measure_all()
    circuit, angles = (
        transpile(circuit, backend, initial_layout=range(3)),
        np.linspace(0, 3, 6).reshape(2, 3, 1),
    )
    sampler = PairCorrelatedSampler(
        SamplerV2(backend, options={"twirling": {"enable_measure": twirled}})
    )
    swept, plain = sampler.run([(circuit, angles, 4096), (ones(backend, [1]), None, 640)]).result()
    assert (server.attempts, swept.data.meas.shape, plain.data.meas.num_shots) == (3, (2, 3), 640)
    assert sampler.mitigator.provenance.twirled == twirled
    means, errors = swept.expectation_value("IIZ")
    assert (abs(means - np.cos(angles[..., 0])) < 4 * errors).all()


@needs_executor
@pytest.mark.parametrize("fault", ["failing", "refused"])
def test_a_failed_calibration_spares_the_raw_data(fault):
    server = crosstalk_server()
    setattr(server, fault, {0})
    sampler = PairCorrelatedSampler(server.backend(), separate_preparation=False)
    circuit = ones(server.backend(), range(6))
    job = sampler.run([circuit], shots=9973)
    with pytest.warns(SpamPairsWarning, match="calibration failed"):
        (result,) = job.result()
    assert (job.done(), result.data.meas.num_shots) == (True, 9973)
    with pytest.raises(SpamPairsError, match="raw bits are intact"):
        result.quasi_probabilities()
    assert sampler.run([circuit]).result()[0].quasi_probabilities()[63] == pytest.approx(
        1, abs=0.05
    )


@needs_executor
def test_on_ibm_refusals_come_first_and_old_calibrations_warn():
    server = crosstalk_server()
    backend = server.backend()
    circuit = ones(backend, [0])
    for options, shots, phrase in [
        ({"execution": {"meas_type": "kerneled"}}, 10, "level-1"),
        ({"execution": {"rep_delay": 1.0}}, 10, "outside the range"),
        ({}, 10_000_001, "limit of a job"),
    ]:
        with pytest.raises(SpamPairsError, match=phrase):
            PairCorrelatedSampler(SamplerV2(backend, options=options)).run([circuit], shots=shots)
    assert not server.attempts
    server.now -= timedelta(hours=9)
    old = run(backend, [0])
    server.now += timedelta(hours=9)
    for call in (
        lambda: old.mitigate(SamplerV2(backend).run([circuit]).result(), circuit),
        lambda: PairCorrelatedSampler(backend, old, shot_budget=0).run([circuit]),
    ):
        with pytest.warns(SpamPairsWarning, match=r"9 hours older.*prior=mitigator"):
            call()


def test_a_pickled_result_still_corrects_itself():
    (result,) = PairCorrelatedSampler(small_device()).run([ones(small_device(), [3, 0])]).result()
    assert pickle.loads(pickle.dumps(result)).expectation_value() == result.expectation_value()


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_keeps_the_calibration(duplicate):
    sampler, circuit = PairCorrelatedSampler(small_device()), ones(small_device(), [3, 0])
    sampler.run([circuit]).result()
    (result,) = duplicate(sampler).run([circuit]).result()
    assert result.mitigator.settings == sampler.mitigator.settings


def test_no_pubs_give_no_results():
    assert len(PairCorrelatedSampler(small_device()).run([]).result()) == 0
