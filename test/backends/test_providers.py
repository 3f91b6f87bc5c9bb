"""Every provider's habits, against the experiment, the Sampler and the Estimator alike."""

import pickle
import time
from datetime import datetime, timedelta, timezone
from functools import partial

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.primitives import BackendSamplerV2
from qiskit.providers import BackendV2
from qiskit_experiments.framework import BatchExperiment, ParallelExperiment
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.exceptions import IBMRuntimeError

from qiskit_spam_pairs import (
    PairCorrelatedEstimator,
    PairCorrelatedMitigator,
    PairCorrelatedReadoutExperiment,
    PairCorrelatedSampler,
    SpamPairsError,
    SpamPairsWarning,
    retrieve_job,
)
from qiskit_spam_pairs.backends import jobs

from ..primitives.common import (
    KINDS,
    is_right,
    parity_in,
    retrieved,
    rotated,
    run_parity,
    small_server,
    with_warnings,
)
from ..support.ibm_stand_in import Service, needs_executor, server_side_sampler
from ..support.providers import AQT, IQM, RATES, Braket, IonQ, client_side_sampler, ibm

QUBITS, PRIVATE = (1, 3), {"environment": {"private": True}}
PROVIDERS = {
    "IBM": lambda: ibm(client_side_sampler),
    "IBM, server-side": lambda: ibm(server_side_sampler),
    "IBM, private": lambda: ibm(client_side_sampler, **PRIVATE),
    "IBM, server-side and private": lambda: ibm(server_side_sampler, **PRIVATE),
    "IQM": IQM,
    "IQM, through BackendSamplerV2": lambda: BackendSamplerV2(backend=IQM()),
    "IonQ": IonQ,
    "AQT": AQT,
    "Braket": lambda: BackendSamplerV2(
        backend=Braket(), options={"run_options": {"verbatim": True}}
    ),
}


def calibrated(target, **run_options):
    how = {"backend" if isinstance(target, BackendV2) else "sampler": target}
    submitted = PairCorrelatedReadoutExperiment(QUBITS).submit(**how, **run_options)
    return PairCorrelatedMitigator.from_jobs(submitted)


@pytest.fixture
def far_from_utc(monkeypatch):
    """Where it is 3 pm, or else 6 hours later, so that local time is never UTC."""
    offset = datetime.now(timezone.utc).hour - 15
    monkeypatch.setenv("TZ", f"LOC{offset if abs(offset) > 1 else -6:+d}")
    time.tzset()
    yield
    monkeypatch.undo()
    time.tzset()


def assert_describes_the_device(mitigator):
    for qubit in QUBITS:
        matrix = mitigator.assignment_matrix([qubit])
        assert (matrix[1, 0], matrix[0, 1]) == pytest.approx(RATES, abs=0.012)
    age = datetime.now(timezone.utc) - datetime.fromisoformat(mitigator.provenance.time)
    assert timedelta(0) <= age < timedelta(minutes=5)


@pytest.mark.usefixtures("far_from_utc")
@pytest.mark.parametrize("provider", PROVIDERS)
class TestEveryProvider:
    def test_the_experiment(self, provider):
        mitigator = calibrated(PROVIDERS[provider](), shots=5000)
        assert_describes_the_device(mitigator)
        assert 19_900 < mitigator.provenance.shots <= 20_000

    @pytest.mark.parametrize("kind", KINDS)
    def test_a_primitive(self, provider, kind):
        primitive = kind(PROVIDERS[provider]())
        size = {"shots": 2000} if kind is PairCorrelatedSampler else {"precision": 0.02}
        assert is_right(run_parity(primitive, 1.0, QUBITS, **size).result(), 1.0)
        assert_describes_the_device(first := primitive.mitigator)
        assert is_right(run_parity(primitive, 2.5, QUBITS, **size).result(), 2.5)
        assert primitive.mitigator is first


WAYS = {
    "experiment": lambda target: calibrated(target, shots=500),
    "Sampler": lambda target: run_parity(PairCorrelatedSampler(target), shots=500).result(),
    "Estimator": lambda target: run_parity(PairCorrelatedEstimator(target)).result(),
}
each_way = pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)


@each_way
def test_qubits_that_the_provider_places_are_named_before_anything_is_paid(way):
    backend = Braket()
    with pytest.raises(SpamPairsWarning, match="verbatim"):
        way(backend)
    assert not backend.batches
    assert any("verbatim" in each for each in with_warnings(lambda: way(backend))[1])
    assert backend.batches


@each_way
def test_a_failed_part_of_a_calibration_is_reported(way):
    backend = IQM()
    backend.max_circuits, backend.failing = 1, {2}
    said = with_warnings(lambda: way(backend))[1]
    assert any("1 calibration job(s) failed" in each for each in said)


@each_way
def test_a_rate_limit_is_waited_out_within_a_bound(way, monkeypatch):
    pauses, server = [], small_server()
    monkeypatch.setattr(jobs.time, "sleep", pauses.append)
    server.faults["program_run"] = [RequestsApiError("slow down", 429)] * 3
    (said,) = with_warnings(lambda: way(server.backend()))[1]
    assert "too many submissions" in said
    assert [each for each in pauses if each >= 1] == [2, 5, 10]
    server.faults["program_run"] = [RequestsApiError("slow down", 429)] * 100
    with pytest.warns(SpamPairsWarning, match="too many sub"), pytest.raises(IBMRuntimeError):
        way(server.backend())
    assert sum(pauses) < 400


@pytest.mark.parametrize("kind", KINDS)
class TestOurOwnBatch:
    @pytest.mark.parametrize("is_known", [True, False])
    def test_one_that_may_be_short_is_not_used(self, kind, is_known):
        server = small_server()
        if is_known:
            server.batch_seconds = 600
        else:
            server.faults["session_details"] = [RequestsApiError("bad gateway", 502)]
        assert is_right(run_parity(kind(server.backend())).result())
        assert {job.arguments["session_id"] for job in server.submissions.values()} == {None}

    @pytest.mark.parametrize("survivor", ["job-0", "job-1"])
    def test_what_it_loses_is_submitted_again_and_found_by_the_first_id(self, kind, survivor):
        server = small_server()
        server.is_queued, server.batch_seconds = True, None
        first_id = (job := run_parity(kind(server.backend()))).job_id()
        server.run(survivor)
        server.end_batches()
        server.is_queued = False
        assert is_right(job.result())
        assert (server.attempts, server.submissions["job-2"].arguments["session_id"]) == (3, None)
        again = retrieve_job(Service(server), first_id)
        assert parity_in(again.result()) == parity_in(job.result())


@pytest.mark.parametrize("make", [client_side_sampler, server_side_sampler])
class TestPrivateJobs:
    @pytest.mark.parametrize("kind", KINDS)
    def test_each_run_can_be_collected_by_another_process(self, make, kind):
        server = small_server()
        primitive = kind(make(server.backend(), **PRIVATE))
        waiting = [run_parity(primitive) for _ in range(2)]
        assert (retrieved(server, waiting[0]).done(), primitive.mitigator) == (True, None)
        assert not server.downloads
        assert all(is_right(retrieved(server, job).result()) for job in waiting)
        run_parity(primitive).result()
        shares = run_parity(primitive)
        fixed = run_parity(
            kind(make(server.backend(), **PRIVATE), primitive.mitigator, shot_budget=0)
        )
        for job in (shares, fixed):
            assert len(job.jobs) == 1
            assert is_right(retrieved(server, job).result())

    def test_a_call_that_cannot_succeed_spends_no_download(self, make):
        server = small_server()
        mitigator, circuit = calibrated(server.backend()), rotated(server.backend(), qubits=QUBITS)
        job, before = make(server.backend(), **PRIVATE).run([circuit]), server.downloads
        with pytest.raises(SpamPairsError, match="does not hold its circuits"):
            mitigator.mitigate(job)
        with pytest.raises(SpamPairsError, match="not calibrated"):
            mitigator.mitigate(job, [rotated(server.backend(), qubits=(0, 2))])
        with pytest.raises(SpamPairsError, match="has been left alone"):
            retrieve_job(server.service, job.job_id())
        assert server.downloads == before
        with pytest.raises(SpamPairsError, match="2 circuit"):
            mitigator.mitigate(job, [circuit, circuit])
        for each in (job, server.service.job(job.job_id())):
            assert mitigator.mitigate(each, [circuit])[0][1] == pytest.approx(1, abs=0.03)
        assert server.downloads == before + 1


def test_another_tuning_or_a_much_later_calibration_is_named():
    server = small_server()
    circuit = rotated(server.backend(), qubits=QUBITS)
    tuned = server.backend(calibration_id="retuned")
    job = server.service.job(server_side_sampler(tuned).run([circuit]).job_id())
    calibrated(tuned).mitigate(job)
    with pytest.warns(SpamPairsWarning, match="calibration_id=retuned"):
        calibrated(server.backend()).mitigate(job)
    server.drift(hours=30, factor=1)
    with pytest.warns(SpamPairsWarning, match="30 hours newer"):
        calibrated(tuned).mitigate(job)


@needs_executor
def test_a_composite_records_what_a_plain_run_does():
    backend = small_server().backend(calibration_id="retuned")
    options = {"shots": 200, "rep_delay": 4e-4, "init_qubits": False}
    both = ParallelExperiment([PairCorrelatedReadoutExperiment(each) for each in (QUBITS, [0])])
    for each in both.component_experiment():
        each.analysis.set_options(plot=False)
    data = both.run(backend, **options)
    found = (
        PairCorrelatedMitigator.from_experiment_data(data, QUBITS),
        calibrated(backend, **options),
    )
    for origin in (each.provenance for each in found):
        settings = origin.rep_delay, origin.init_qubits, origin.twirled, origin.calibration_id
        assert settings == (4e-4, False, False, "retuned")


@each_way
@pytest.mark.parametrize("base", [PairCorrelatedSampler, BackendSamplerV2])
def test_a_users_subclass_keeps_being_called(way, base):
    class Counting(base):
        calls = 0

        def run(self, pubs, *, shots=None):
            self.calls += 1
            return super().run(pubs, shots=shots)

    backend = AQT()
    sampler = Counting(backend) if base is PairCorrelatedSampler else Counting(backend=backend)
    way(sampler)
    assert 1 <= sampler.calls <= len(backend.batches) <= 2


@pytest.mark.parametrize("kind", KINDS)
def test_an_argument_that_equals_the_default_is_used(kind):
    inner = PairCorrelatedSampler(AQT(), shot_budget=4000)
    spent = []
    for outer in (kind(inner), kind(inner, shot_budget=20_000)):
        run_parity(outer, **({"shots": 100} if kind is PairCorrelatedSampler else {})).result()
        spent.append(outer.mitigator.provenance.shots)
    assert np.allclose(spent, [4000, 20_000], rtol=0.01)


def test_a_subclass_of_our_sampler_gets_its_usual_job_under_an_estimator():
    class Looking(PairCorrelatedSampler):
        def run(self, pubs, *, shots=None):
            job = super().run(pubs, shots=shots)
            self.seen = job.result(timeout=60)[0].expectation_value()[0]
            return job

    sampler = Looking(AQT())
    result = run_parity(PairCorrelatedEstimator(sampler), precision=0.05).result()
    assert sampler.seen == pytest.approx(parity_in(result)[0])


class Vendors(BackendSamplerV2):
    def run(self, pubs, *, shots=None):
        return super().run(pubs, shots=shots)


def test_jobs_of_a_vendors_sampler_pickle():
    submitted = PairCorrelatedReadoutExperiment(QUBITS).submit(
        sampler=Vendors(backend=AQT()), shots=2000
    )
    assert_describes_the_device(
        PairCorrelatedMitigator.from_jobs(pickle.loads(pickle.dumps(submitted)))
    )


def test_the_default_shots_keep_within_a_cap():
    assert run_parity(PairCorrelatedSampler(AQT())).result()[0].metadata["shots"] == 2000


@pytest.mark.parametrize("provider", ["IBM", "IBM, server-side", "IQM"])
def test_a_circuit_without_a_register_warns_and_costs_no_other_result(provider):
    sampler = PairCorrelatedSampler(PROVIDERS[provider]())
    with pytest.warns(SpamPairsWarning, match="pub 1 has no output classical registers"):
        job = sampler.run([rotated(sampler.backend()), QuantumCircuit(2)])
    copies = [retrieve_job(sampler.backend().service, job.job_id())] if "IBM" in provider else []
    for each in (job, *copies):
        assert is_right(each.result())
        assert len(each.result()[1].data) == 0


def test_a_composite_says_what_it_cannot_know():
    def run(sampler):
        both = BatchExperiment([PairCorrelatedReadoutExperiment(QUBITS)])
        both.component_experiment(0).analysis.set_options(plot=False)
        data = both.run(sampler=sampler, shots=100).block_for_results()
        return PairCorrelatedMitigator.from_experiment_data(data)

    for provider, phrase in [
        ("IBM, private", "other settings are unknown"),
        ("IQM, through BackendSamplerV2", "bit strings as hex"),
    ]:
        assert any(phrase in each for each in with_warnings(partial(run, PROVIDERS[provider]()))[1])
