"""Late calls, changed options and a service that lacks a feature: right, or it says why not."""

import math
import pickle
from datetime import timedelta

import numpy as np
import pytest
from qiskit_ibm_runtime import Batch, SamplerV2
from qiskit_ibm_runtime.api.exceptions import RequestsApiError

from qiskit_spam_pairs import (
    PairCorrelatedEstimator,
    PairCorrelatedMitigator,
    PairCorrelatedSampler,
    SpamPairsError,
    SpamPairsWarning,
)
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend

from ..support.devices import ThirdPartyBackend, experiment, run, small_device
from ..support.ibm_stand_in import Server, needs_executor
from .common import (
    KINDS,
    is_right,
    parity_in,
    retrieved,
    run_parity,
    short_of_shots,
    small_server,
    with_warnings,
)

pytestmark = needs_executor
FORBIDDEN = [RequestsApiError("forbidden", 403)] * 20


def test_a_sampler_that_corrects_its_shots_is_calibrated_on_the_raw_ones():
    backend = CorrelatedReadoutBackend([(0.02, 0.06)] * 5, seed=1)
    sampler = PairCorrelatedSampler(backend, corrected=True)
    data = experiment([0, 1]).run(sampler=sampler)
    for mitigator in (
        PairCorrelatedMitigator.from_experiment_data(data),
        PairCorrelatedMitigator.from_jobs(experiment([0, 1]).submit(sampler=sampler)),
    ):
        assert mitigator.assignment_matrix([0])[0, 1] == pytest.approx(0.06, abs=0.01)
    for kind in KINDS:
        assert is_right(run_parity(kind(sampler)).result())


def test_further_shots_are_found_by_their_own_tag_if_the_first_jobs_are_fixed():
    server, job = short_of_shots()
    server.faults["update_tags"] = list(FORBIDDEN)
    assert parity_in(job.result())[1] < 0.03
    assert parity_in(retrieved(server, job).result()) == parity_in(job.result())
    server.faults["jobs_get"] = list(FORBIDDEN)
    _, said = with_warnings(retrieved(server, job).result)
    assert "holds only the first shots" in said[0]


def test_tags_that_the_user_adds_after_run_stay():
    server, job = short_of_shots()
    server.service.job(job.job_id()).update_tags(["thesis"])
    job.result()
    # IBM's client sends the tags in any order.
    assert sorted(server.submissions[job.job_id()].tags) == ["spam-pairs:shots:job-2", "thesis"]


def test_a_replacement_that_cannot_be_found_again_is_named(server):
    server.failing = {0}
    server.faults = {"update_tags": list(FORBIDDEN), "jobs_get": list(FORBIDDEN)}
    with pytest.warns(SpamPairsWarning, match=r"replaced by job\(s\) job-2"):
        estimator = PairCorrelatedEstimator(server.backend(), separate_preparation=False)
        assert is_right(run_parity(estimator).result())


def test_a_stand_in_serves_a_calibration_that_fails_later_and_says_how_new_it_is(server):
    server.is_queued, server.failing = True, {0}
    job = run_parity(PairCorrelatedSampler(server.backend()))
    server.run(job.job_id())
    other = small_server()
    other.drift(hours=20, factor=1)
    again = retrieved(server, job, run(other.backend(), [0, 1]))
    server.is_queued = False
    with pytest.warns(SpamPairsWarning, match="20 hours newer"):
        assert is_right(again.result())


def test_a_late_result_buys_no_shots_that_the_calibration_cannot_correct():
    server = small_server((0.08, 0.12))
    server.now -= timedelta(hours=9)
    job = run_parity(PairCorrelatedEstimator(server.backend()), np.pi / 2, precision=0.03)
    with pytest.warns(SpamPairsWarning, match="too old by the time"):
        assert is_right(job.result(), np.pi / 2)
    assert server.attempts == 2


def test_pickling_submits_nothing_and_the_job_can_still_order_more():
    server, job = short_of_shots()
    with pytest.warns(SpamPairsWarning, match="pickled before `result`"):
        stored = pickle.loads(pickle.dumps(job))
    assert server.attempts == 2
    assert parity_in(job.result(timeout=math.inf))[1] < 0.03 < parity_in(stored.result())[1]


def test_a_max_age_of_zero_calibrates_although_the_servers_clock_is_ahead(server):
    server.now += timedelta(minutes=2)
    sampler = PairCorrelatedSampler(server.backend(), shot_budget=2000, max_age=0)
    run_parity(sampler).result()
    assert len(run_parity(sampler).jobs) == 2


def test_a_job_whose_time_cannot_be_fetched_says_so(server):
    sampler = PairCorrelatedSampler(server.backend())
    run_parity(sampler).result()
    server.loops = lambda _: []  # so that the result holds no times
    job = run_parity(sampler)
    server.faults["job_metadata"] = list(FORBIDDEN)
    with pytest.warns(SpamPairsWarning, match="could not be asked when job job-2 ran"):
        job.result()


def test_a_batch_of_another_device_is_refused(server):
    sampler = PairCorrelatedSampler(server.backend())
    with Batch(Server("manila").backend()), pytest.raises(SpamPairsError, match="'ibm_manila'"):
        run_parity(sampler)
    assert not server.attempts


@pytest.mark.parametrize("is_given", [False, True])
def test_an_unknown_option_makes_a_calibration_due(is_given, server):
    given = run(server.backend(), [0, 1]) if is_given else None
    sampler = PairCorrelatedSampler(SamplerV2(server.backend()), given, shot_budget=2000)
    run_parity(sampler)
    sampler.options.experimental = {"execution": {"fast": True}}
    assert [len(run_parity(sampler).jobs) for _ in range(2)] == [2, 1]


def test_preparation_errors_that_a_fresh_calibration_drops_are_named():
    backend = small_device()
    given = run(backend, [2]).with_preparation_errors({2: 0.001})
    job = run_parity(PairCorrelatedSampler(backend, given), qubits=(2, 4))
    with pytest.warns(SpamPairsWarning, match=r"preparation errors for qubit\(s\) 2"):
        job.result()


def test_a_failed_download_from_another_provider_is_not_paid_for_twice():
    class Flaky(ThirdPartyBackend):
        def run(self, circuits, shots, **options):
            job = super().run(circuits, shots, **options)
            fetch = job.result

            def result():
                if faults:
                    raise faults.pop()
                return fetch()

            job.result = result
            return job

    faults = [ValueError("bad JSON")] * 2
    job = run_parity(PairCorrelatedEstimator(backend := Flaky()), qubits=(2, 4))
    while faults:
        with pytest.raises(SpamPairsError, match="could not be downloaded"):
            job.result()
    assert is_right(job.result())
    assert len(backend.batches) == 2
