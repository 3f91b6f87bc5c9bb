"""What reaches IBM's server, and when a calibration is due."""

import time

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit_ibm_runtime import Batch, SamplerV2, Session
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.exceptions import IBMRuntimeError

from qiskit_spam_pairs import (
    PairCorrelatedEstimator,
    PairCorrelatedSampler,
    SpamPairsError,
    SpamPairsWarning,
)

from ..support.devices import run
from ..support.ibm_stand_in import needs_executor
from .common import (
    KINDS,
    is_right,
    parity_in,
    parity_on,
    rotated,
    run_parity,
    small_server,
    with_warnings,
)

pytestmark = needs_executor


def test_the_users_pubs_keep_their_options_and_the_calibration_takes_only_the_readouts(server):
    options = {
        "twirling": {"enable_gates": True, "num_randomizations": 8, "shots_per_randomization": 100},
        "dynamical_decoupling": {"enable": True},
        "execution": {"rep_delay": 3e-4, "init_qubits": False},
        "environment": {"job_tags": ["mine"]},
        "max_execution_time": 2,
    }
    backend = server.backend()
    inner, circuit = SamplerV2(backend, options=options), rotated(backend)
    before = inner.options.model_dump()
    result = PairCorrelatedSampler(inner).run([circuit], shots=800).result()
    calibration, own = server.submissions.values()
    assert (own.executions, own.arguments["max_execution_time"]) == (800, 2)
    assert (calibration.executions, calibration.arguments["max_execution_time"]) == (20_000, None)
    assert "samplex" in own.request
    assert "samplex" not in calibration.request
    for job in (own, calibration):
        execution = job.options.execution
        assert (execution.rep_delay, execution.init_qubits, job.tags) == (3e-4, False, ("mine",))
    assert (inner.options.model_dump(), inner.mode) == (before, None)
    assert result[0].metadata["circuit_metadata"] == circuit.metadata == {"owner": "user"}
    assert is_right(result)


@pytest.mark.parametrize("kind", KINDS)
def test_several_jobs_get_a_batch_and_one_does_not(kind, server):
    primitive = kind(server.backend())
    run_parity(primitive), run_parity(primitive)
    sessions = [job.arguments["session_id"] for job in server.submissions.values()]
    assert (sessions, server.sessions) == (["batch-0", "batch-0", None], {"batch-0": "closed"})


@pytest.mark.parametrize("mode", [Batch, Session])
def test_a_block_that_opens_after_the_sampler_was_made_is_used_and_left_open(mode, server):
    sampler = PairCorrelatedSampler(backend := server.backend())
    with mode(backend):
        run_parity(sampler)
        assert server.sessions == {"batch-0": "open"}
    assert {job.arguments["session_id"] for job in server.submissions.values()} == {"batch-0"}


def test_without_a_batch_the_jobs_still_run(server):
    server.faults["create_session"] = [RequestsApiError("not in this plan", 403)]
    assert is_right(run_parity(PairCorrelatedSampler(server.backend())).result())


@pytest.mark.parametrize("fault", [RequestsApiError("refused", 409), KeyboardInterrupt()])
@pytest.mark.parametrize("is_queued", [True, False])
def test_if_the_users_job_is_not_submitted_the_calibration_is_cancelled_or_kept(
    fault, is_queued, server
):
    sampler, server.is_queued = PairCorrelatedSampler(server.backend()), is_queued
    server.faults["program_run"] = [None, fault]
    with pytest.raises((IBMRuntimeError, KeyboardInterrupt)):
        run_parity(sampler)
    assert (server.waiting(), server.sessions) == ([], {"batch-0": "closed"})
    server.is_queued = False
    assert is_right(run_parity(sampler).result())
    assert [job.status for job in server.submissions.values()].count("Completed") == 2


def test_a_refused_job_leaves_the_others_within_reach(server):
    sampler, circuit = PairCorrelatedSampler(server.backend()), rotated(server.backend())
    server.refused = {2}
    with pytest.warns(SpamPairsWarning, match="1 of 2 jobs could not be submitted.*job-1"):
        job = sampler.run([(circuit, None, 100), (circuit, None, 200)])
    server.refused = {3}
    with pytest.raises(SpamPairsError, match=r"raw results of the others are in `job.jobs`"):
        job.result()
    assert job.jobs[1].result()[0].data.meas.num_shots == 200
    assert [each.data.meas.num_shots for each in job.result()] == [100, 200]
    assert len(server.submissions) == 3


@pytest.mark.parametrize(
    "change",
    [
        {"execution": {"rep_delay": 4e-4}},
        {"execution": {"init_qubits": False}},
        {"twirling": {"enable_measure": True}},
        {"twirling": {"enable_gates": True}},
        {"execution": {"rep_delay": 2.5e-4}},
    ],
    ids=str,
)
@pytest.mark.parametrize("is_given", [False, True])
def test_only_a_setting_of_the_readout_makes_a_calibration_due(change, is_given, server):
    backend = server.backend()
    given = run(backend, [0, 1]) if is_given else None
    sampler = PairCorrelatedSampler(backend, given, shot_budget=2000)
    run_parity(sampler, shots=128)
    sampler.options.update(**change)
    job = run_parity(sampler, shots=128)
    is_harmless = change in [
        {"twirling": {"enable_gates": True}},
        {"execution": {"rep_delay": 2.5e-4}},
    ]
    assert len(job.jobs) == (1 if is_harmless else 2)
    assert is_right(job.result())


def test_a_fixed_mitigator_of_other_settings_is_named_in_the_result(server):
    sampler = PairCorrelatedSampler(server.backend(), run(server.backend(), [0, 1]), shot_budget=0)
    sampler.options.execution.init_qubits = False
    with pytest.warns(SpamPairsWarning, match="init_qubits=False"):
        job = run_parity(sampler)
    sampler.options.execution.init_qubits = True
    with pytest.warns(SpamPairsWarning, match="init_qubits=False"):
        job.result()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("first", ["job-0", "job-1"])
def test_jobs_that_ran_far_apart_say_so(kind, first, server):
    primitive, server.is_queued = kind(server.backend()), True
    job = run_parity(primitive)
    server.run(first)
    server.drift(hours=6, factor=2)
    server.is_queued = False
    word = "older" if first == "job-0" else "newer"
    result, (first_warning, *others) = with_warnings(job.result)
    assert f"6 hours {word} than this data" in first_warning
    assert result[0].metadata["calibration_warnings"] == [first_warning]
    assert all("outside its possible range" in each for each in others)
    again = run_parity(primitive)
    assert len(again.jobs) == (2 if word == "older" else 1)
    assert is_right(again.result())


def test_a_calibration_ages_from_when_it_ran(server, monkeypatch):
    sampler, server.is_queued = PairCorrelatedSampler(server.backend()), True
    run_parity(sampler)
    server.drift(hours=6, factor=1)
    monkeypatch.setattr(time, "time", server.now.timestamp)
    assert len(run_parity(sampler).jobs) == 1
    server.is_queued = False
    assert (len(run_parity(sampler).jobs), server.downloads) == (1, 0)
    monkeypatch.setattr(time, "time", lambda: server.now.timestamp() + 601)
    assert len(run_parity(sampler).jobs) == 2


@pytest.mark.parametrize("kind", KINDS)
def test_nothing_that_changes_after_run_changes_the_result(kind):
    server = small_server((0.08, 0.12))
    circuit, angles = rotated(server.backend(), Parameter("angle")), np.array([1.0])
    primitive, observable = kind(server.backend()), parity_on([0, 1])
    if kind is PairCorrelatedSampler:
        job = primitive.run([(circuit, angles)])
    else:
        job = primitive.run([(circuit, observable, angles)], precision=0.02)
    angles[0], circuit.metadata["owner"] = 3, "changed"
    observable.coeffs *= 5
    circuit.clear()
    circuit.compose(QuantumCircuit(1), inplace=True)
    primitive.options.twirling.enable_measure = True
    assert is_right(job.result(), 1.0)
    assert job.result()[0].metadata["circuit_metadata"] == {"owner": "user"}
    assert len(job.jobs) == (2 if kind is PairCorrelatedSampler else 3)


def test_an_estimator_repeats_circuits_whose_twirling_sizes_are_fixed(server):
    estimator = PairCorrelatedEstimator(server.backend())
    estimator.options.update(
        twirling={"enable_gates": True, "num_randomizations": 4, "shots_per_randomization": 100}
    )
    job = run_parity(estimator, np.pi / 2, precision=0.03)
    assert parity_in(job.result())[1] < 0.03
    assert job.result()[0].metadata["shots"] % 400 == 0
    assert len(job.jobs) == 2


def test_repeats_with_few_randomizations_each_share_one_error_bar():
    """Apart, each repeat would have Student's factor for one degree of freedom, which is 6.5."""
    estimator = PairCorrelatedEstimator(small_server().backend())
    estimator.options.update(
        twirling={"enable_gates": True, "num_randomizations": 2, "shots_per_randomization": 64}
    )
    result = run_parity(estimator, np.pi / 2, precision=0.03).result()
    per_shot = parity_in(result)[1] * result[0].metadata["shots"] ** 0.5
    assert 0.9 < per_shot * 0.95**2 < 1.35  # each of two qubits has a contrast of 0.95
