"""A job in IBM's queue: waiting, cancelling, interruptions, and getting it back."""

import pickle

import numpy as np
import pytest
from qiskit.circuit import Parameter
from qiskit.providers import JobStatus, JobTimeoutError
from qiskit_ibm_runtime import Batch, SamplerV2, runtime_job_v2
from qiskit_ibm_runtime.api.exceptions import RequestsApiError

from qiskit_spam_pairs import (
    PairCorrelatedEstimator,
    PairCorrelatedMitigator,
    PairCorrelatedSampler,
    SpamPairsError,
    SpamPairsWarning,
    retrieve_job,
)

from ..support.devices import run
from ..support.ibm_stand_in import needs_executor
from .common import (
    KINDS,
    is_right,
    parity_in,
    parity_on,
    retrieved,
    rotated,
    run_parity,
    short_of_shots,
    small_server,
)

pytestmark = needs_executor
DROPPED = RequestsApiError("connection reset", 502)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"twirling": {"enable_measure": True}},
        {"twirling": {"enable_gates": True}, "dynamical_decoupling": {"enable": True}},
    ],
    ids=str,
)
def test_a_retrieved_or_pickled_job_gives_the_same_result(options, server):
    backend = server.backend()
    sampler = PairCorrelatedSampler(SamplerV2(backend, options=options), shot_budget=2000)
    swept, angles = rotated(backend, Parameter("angle"), (3, 1)), [[0.5], [2.0]]
    observables = [[parity_on([3, 1])], [{"IYIII": 2.0, "IIIZI": 0.01, "IIIII": 3.0}]]
    sampled = sampler.run([(swept, angles, 256), (rotated(backend, qubits=[1]), None, 128)])
    estimated = PairCorrelatedEstimator(sampler).run(
        [(swept, observables, angles), (swept, "IIIII", [1.0])], precision=0.2
    )
    for job in (sampled, estimated):
        job.result()
        stored, again = pickle.loads(pickle.dumps(job)), retrieved(server, job)
        copies = stored.result(), again.result()
        assert [each.job_id() for each in again.jobs] == [each.job_id() for each in job.jobs]
        for copy in copies:
            for own, other in zip(job.result(), copy, strict=True):
                assert (own.metadata, own.data.shape) == (other.metadata, other.data.shape)
                assert all(np.all(own.data[name] == other.data[name]) for name in own.data)
                if job is sampled:
                    assert own.circuit == other.circuit
                    assert np.array_equal(own.expectation_value(), other.expectation_value())
    assert server.attempts == len(sampled.jobs) + len(estimated.jobs)


@pytest.mark.parametrize("kind", KINDS)
def test_a_given_mitigator_travels_with_the_job_unless_the_budget_is_zero(kind, server):
    given, other = (run(server.backend(), [0, 1]) for _ in range(2))
    job = run_parity(kind(server.backend(), given))
    assert parity_in(retrieved(server, job).result()) == parity_in(job.result())
    job = run_parity(kind(server.backend(), given, shot_budget=0))
    loaded = PairCorrelatedMitigator(**given.settings)
    assert parity_in(retrieved(server, job, loaded).result()) == parity_in(job.result())
    with pytest.raises(SpamPairsError, match="Pass the `mitigator`"):
        retrieved(server, job).result()
    with pytest.warns(SpamPairsWarning, match="not the one that the job was given"):
        retrieved(server, job, other).result()


def test_other_ids_are_refused_with_the_remedy(server):
    circuit = rotated(server.backend())
    job = PairCorrelatedSampler(server.backend()).run([(circuit, None, 10), (circuit, None, 20)])
    plain = SamplerV2(server.backend()).run([circuit])
    for other, phrase in zip(
        [*job.jobs[1:], plain], ["a part", "from_jobs", "mitigate"], strict=True
    ):
        with pytest.raises(SpamPairsError, match=phrase):
            retrieved(server, other)
    with pytest.raises(SpamPairsError, match="Pass a QiskitRuntimeService"):
        retrieve_job(job.job_id(), server.service)


@pytest.mark.parametrize("kind", KINDS)
def test_a_waiting_job_times_out_and_is_not_pickled(kind, server):
    server.is_queued = True
    job = run_parity(kind(server.backend()))
    server.run(job.job_id())
    for each in (job, retrieved(server, job)):
        assert each.status() == JobStatus.QUEUED
        with pytest.raises(JobTimeoutError, match="job-0") as caught:
            each.result(timeout=0.01)
        assert isinstance(caught.value, TimeoutError)
    with pytest.raises(SpamPairsError, match="retrieve_job"):
        pickle.dumps(job)
    server.is_queued = False
    assert is_right(job.result(timeout=0))


@pytest.mark.parametrize("kind", KINDS)
def test_a_shared_calibration_is_cancelled_with_the_last_job_that_needs_it(kind, server):
    primitive, server.is_queued = kind(server.backend()), True
    first, second = run_parity(primitive), run_parity(primitive)
    first.cancel(), first.cancel()
    assert (first.status(), server.waiting()) == (JobStatus.CANCELLED, ["job-0", "job-2"])
    second.cancel()
    assert server.waiting() == []
    server.is_queued = False
    assert is_right(run_parity(primitive).result())


@pytest.mark.parametrize("kind", KINDS)
def test_a_calibration_that_was_cancelled_elsewhere_is_replaced_once(kind, server):
    server.is_queued = True
    with Batch(server.backend()) as batch:
        primitive = kind(SamplerV2(batch))
        first, second, third = (run_parity(primitive) for _ in range(3))
    for job in (third, first):
        retrieved(server, job).cancel()
    assert server.waiting() == ["job-0", "job-2"]
    server.service.job("job-0").cancel()
    server.is_queued = False
    assert is_right(second.result())
    assert [job.job_id() for job in second.jobs] == ["job-2", "job-4"]
    assert parity_in(retrieved(server, second).result()) == parity_in(second.result())


def test_an_estimator_whose_calibrations_fail_says_how_to_save_its_data(server):
    server.failing = {0, 2}
    job = run_parity(PairCorrelatedEstimator(server.backend(), separate_preparation=False))
    for _ in range(2):
        with pytest.raises(SpamPairsError, match=r"Internal error.*`retrieve_job`"):
            job.result()
    assert server.attempts == 3
    assert is_right(retrieved(server, job, run(server.backend(), [0, 1])).result())


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("downloads_before", [0, 1])
def test_a_dropped_connection_costs_nothing(kind, downloads_before, server):
    job = run_parity(primitive := kind(server.backend()))
    server.faults["job_results"] = [None] * downloads_before + [DROPPED] * 4
    with pytest.raises(SpamPairsError, match="when the connection is back"):
        job.result()
    assert len(run_parity(primitive).jobs) == 1
    assert is_right(job.result())
    assert server.attempts == 3


def test_further_shots_are_ordered_once_and_are_found_again(monkeypatch):
    server, job = short_of_shots()
    with pytest.warns(SpamPairsWarning, match="a retrieved job submits nothing"):
        assert is_right(retrieved(server, job).result(), np.pi / 2)
    assert server.attempts == 2

    def interrupt(_):
        raise KeyboardInterrupt

    server.is_queued = True
    monkeypatch.setattr(runtime_job_v2.time, "sleep", interrupt)
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            job.result()
    assert (job.status(), len(job.jobs), server.attempts) == (JobStatus.QUEUED, 3, 3)
    server.is_queued = False
    assert parity_in(job.result())[1] < 0.03
    assert parity_in(retrieved(server, job).result()) == parity_in(job.result())


def test_further_shots_that_do_not_run_leave_the_first_and_the_true_reason():
    def cancel(server, job):
        server.is_queued = True
        with pytest.raises(TimeoutError):
            job.result(timeout=0)
        job.cancel()
        assert not server.waiting()

    for spoil, phrase in [
        (cancel, "job-2 did not finish"),
        (lambda server, _: server.failing.add(2), "Internal error"),
        (lambda server, _: server.refused.add(2), "was refused"),
    ]:
        server, job = short_of_shots()
        spoil(server, job)
        with pytest.warns(SpamPairsWarning, match=phrase):
            own = job.result()
        with pytest.warns(SpamPairsWarning, match="above the precision"):
            assert parity_in(retrieved(server, job).result()) == parity_in(own)
        assert is_right(own, np.pi / 2)


def test_a_closed_batch_is_named_as_the_reason():
    server = small_server((0.08, 0.12))
    with Batch(server.backend()) as batch:
        job = run_parity(PairCorrelatedEstimator(SamplerV2(batch)), np.pi / 2, precision=0.03)
    with pytest.warns(SpamPairsWarning, match="the Batch had closed") as said:
        job.result()
    assert "shot_budget" not in str(said[0].message)
