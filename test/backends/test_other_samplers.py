"""Other vendors' backends and Samplers, and seeded simulators."""

import pickle
import threading

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives import (
    BackendSamplerV2,
    BaseSamplerV2,
    PrimitiveResult,
    PubResult,
    StatevectorSampler,
)
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.providers import JobStatus
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import SamplerV2

from qiskit_spam_pairs import (
    PairCorrelatedEstimator,
    PairCorrelatedMitigator,
    PairCorrelatedSampler,
    SpamPairsError,
    SpamPairsWarning,
)

from ..primitives.common import is_right, parity_in, rotated, run_parity
from ..support.devices import Job, ThirdPartyBackend, experiment, small_device
from ..support.ibm_stand_in import needs_executor


class BitStrings(ThirdPartyBackend):
    def run(self, circuits, shots, **_):
        job = self.device.run(circuits, shots=shots, memory=True)
        for each, circuit in zip(job.result().results, circuits, strict=True):
            each.data.memory = [f"{int(x, 16):0{circuit.num_clbits}b}" for x in each.data.memory]
        return job


class Capped(ThirdPartyBackend):
    def run(self, circuits, shots, **_):
        if shots > 1000:
            raise ValueError("too many shots")
        return super().run(circuits, shots)


class StatedCap(Capped):
    MAX_SHOTS = 1000


class Plain(BaseSamplerV2):
    """It wants equal shots, and its results have no metadata."""

    def __init__(self, convert=lambda data: data):
        self.backend, self.convert = small_device(), convert

    def run(self, pubs, *, shots=None):
        pubs = [SamplerPub.coerce(pub, shots) for pub in pubs]
        assert len({pub.shots for pub in pubs}) == 1
        results = BackendSamplerV2(backend=self.backend).run(pubs).result()
        plain = [PubResult(self.convert(each.data)) for each in results]
        return Job(self.backend, PrimitiveResult(plain))


class VendorSampler(BackendSamplerV2):
    def run(self, pubs, *, shots=None):
        return super().run(list(pubs), shots=shots)


@pytest.mark.parametrize("wrap", [lambda backend: backend, BackendSamplerV2, VendorSampler])
def test_shots_that_are_spelt_as_bit_strings(wrap):
    inner = wrap(backend=BitStrings())
    result = run_parity(PairCorrelatedSampler(inner), qubits=(2, 4, 1)).result()
    counts = result[0].data.meas.get_counts()
    assert max(counts, key=counts.get) == "001"
    assert is_right(result)


def test_plain_pub_results_and_equal_shots():
    inner = Plain()
    circuit = rotated(inner.backend, qubits=(2, 4))
    result = PairCorrelatedSampler(inner).run([(circuit, None, 900), (circuit, None, 50)]).result()
    assert [each.metadata["shots"] for each in result] == [900, 50]
    assert result[0].metadata["circuit_metadata"] == {"owner": "user"}
    assert is_right(result)
    assert is_right(run_parity(PairCorrelatedEstimator(inner), qubits=(2, 4)).result())
    jobs = experiment([2, 4]).submit(sampler=inner, shots=500)
    assert PairCorrelatedMitigator.from_jobs(jobs).qubits == (2, 4)


def test_a_sweep_that_a_vendors_sampler_may_not_split_is_named_before_it_is_paid_for():
    inner = Plain()
    inner.backend = ThirdPartyBackend()
    inner.backend.max_circuits = 4
    circuit, sampler = rotated(inner.backend, Parameter("angle")), PairCorrelatedSampler(inner)
    with pytest.raises(SpamPairsWarning, match="5 parameter sets"):
        sampler.run([(circuit, np.ones((5, 1)))])
    assert not inner.backend.batches
    inner.backend.memory = True
    assert sampler.run([(circuit, np.ones((4, 1)))]).result()[0].data.shape == (4,)
    assert max(inner.backend.batches) == 4


@pytest.mark.parametrize("make", [Capped, StatedCap])
def test_the_calibration_keeps_within_a_cap_on_shots(make):
    result = run_parity(PairCorrelatedSampler(make()), qubits=(2, 4), shots=700).result()
    assert is_right(result)
    assert 19_500 < result[0].mitigator.provenance.shots <= 20_000


def test_a_stated_cap_splits_the_estimators_shots_and_refuses_the_users():
    result = run_parity(PairCorrelatedEstimator(StatedCap()), 1.5, (2, 4), precision=0.02).result()
    assert is_right(result, 1.5)
    assert parity_in(result)[1] < 0.02
    with pytest.raises(SpamPairsError, match="at most 1000"):
        run_parity(PairCorrelatedSampler(backend := StatedCap()), shots=1001)
    assert not backend.batches
    run_parity(PairCorrelatedSampler(backend), shots=1000).result()
    assert backend.batches


def test_iq_data_is_refused_or_comes_back_raw():
    backend = ThirdPartyBackend()
    inner = BackendSamplerV2(backend=backend, options={"run_options": {"meas_level": 1}})
    with pytest.raises(SpamPairsError, match="IQ"):
        run_parity(PairCorrelatedSampler(inner))
    assert not backend.batches
    run_parity(PairCorrelatedSampler(backend)).result()
    assert backend.batches

    class Unclassified(ThirdPartyBackend):
        def run(self, circuits, shots, **_):
            job = self.device.run(circuits, shots=shots, memory=True)
            for each in job.result().results:
                each.data.memory = [[[0.5, -0.5]] * 2] * shots
            return job

    def as_iq(data):
        return type(data)(**{name: bits.to_bool_array() * 1j for name, bits in data.items()})

    for inner in (Plain(as_iq), Unclassified()):
        job = run_parity(PairCorrelatedSampler(inner), shots=1000)
        with pytest.warns(SpamPairsWarning, match="calibration failed.*IQ"):
            assert job.result()[0].data.meas.shape == (1000, 2)


def test_status_cancel_and_timeout_reach_the_providers_own_jobs():
    class Waiting(Job):
        state = JobStatus.QUEUED

        def status(self):
            return self.state

        def cancel(self):
            self.state = JobStatus.CANCELLED

    class Queueing(ThirdPartyBackend):
        def run(self, circuits, shots, **_):
            held.append(Waiting(self, None))
            submitted.release()
            return held[-1]

    held, submitted = [], threading.Semaphore(0)
    job = run_parity(PairCorrelatedSampler(Queueing()))
    assert submitted.acquire(timeout=60)
    assert submitted.acquire(timeout=60)
    with pytest.raises(TimeoutError):
        job.result(timeout=0.05)
    job.cancel()
    for each in job.jobs:
        with pytest.raises(RuntimeError):
            each.result()
    assert [each.status() for each in (job, *held)] == [JobStatus.CANCELLED] * 3


def test_a_simulators_noise_is_that_of_the_moment_of_run():
    def noise(rate):
        model = NoiseModel()
        model.add_all_qubit_readout_error([[1 - rate, rate], [rate, 1 - rate]])
        return model

    backend = AerSimulator(noise_model=noise(0.01), seed_simulator=0)
    sampler, circuit = PairCorrelatedSampler(backend), QuantumCircuit(2)
    circuit.x(0)
    circuit.measure_all()
    first = sampler.run([circuit])
    backend.set_options(noise_model=noise(0.1))
    second, third = sampler.run([circuit]), sampler.run([circuit])
    assert [len(job.jobs) for job in (first, second, third)] == [2, 2, 1]
    assert all(is_right(job.result(), noise=1.6) for job in (first, second, third))
    assert first.result()[0].data.meas.get_counts()["01"] > 0.95 * 4096


SEEDED = [
    lambda seed: StatevectorSampler(seed=seed),
    lambda seed: AerSampler(seed=seed),
    lambda seed: BackendSamplerV2(backend=AerSimulator(), options={"seed_simulator": seed}),
]


@pytest.mark.parametrize("make", SEEDED)
def test_a_seeded_sampler_gives_the_user_its_own_shots(make):
    circuit = QuantumCircuit(3)
    circuit.h(range(3))
    circuit.measure_all()
    ours, own = (
        sampler.run([circuit], shots=300).result()[0].data.meas
        for sampler in (PairCorrelatedSampler(make(5), shot_budget=200), make(5))
    )
    assert ours == own


@pytest.mark.parametrize("make", SEEDED)
def test_a_seeded_estimator_repeats_but_its_bases_are_independent(make):
    circuit = QuantumCircuit(1)
    circuit.h(0)
    circuit.s(0)
    pubs = [(circuit, SparsePauliOp(["X", "Z"], [1, -1]))] * 20  # shared shots would give 0

    def values():
        data = PairCorrelatedEstimator(make(5)).run(pubs, precision=0.1).result()
        return np.array([[each.data.evs, each.data.stds] for each in data]).T

    means, errors = values()
    assert means.std() == pytest.approx(errors.mean(), rel=0.45)
    assert np.array_equal(means, values()[0])


@needs_executor
def test_a_seed_that_all_circuits_share_is_named():
    inner = SamplerV2(AerSimulator(), options={"simulator": {"seed_simulator": 42}})
    with pytest.warns(SpamPairsWarning, match="the seed 42") as said:
        PairCorrelatedEstimator(inner).run([(QuantumCircuit(1), ["X", "Z"])]).result()
    assert ["Estimator's" in str(each.message) for each in said] == [True, False]


def test_a_simulators_job_pickles_with_its_result_or_its_failure():
    job = run_parity(PairCorrelatedSampler(small_device()), qubits=(2, 4))
    copy = pickle.loads(pickle.dumps(job))
    assert (copy.job_id(), copy.done(), len(copy.jobs)) == (job.job_id(), True, 2)
    assert parity_in(copy.result()) == parity_in(job.result())
    failed = run_parity(PairCorrelatedSampler(ThirdPartyBackend(fail={2})))
    with pytest.raises(SpamPairsError, match="the fridge warmed up"):
        pickle.loads(pickle.dumps(failed)).result()
