"""Runs through IBM's real classes, against the stand-in for its server."""

import json
import threading
from contextlib import nullcontext
from datetime import datetime, timedelta

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit_experiments.framework import (
    BatchExperiment,
    ExperimentData,
    ExperimentDecoder,
    ExperimentEncoder,
    ParallelExperiment,
)
from qiskit_ibm_runtime import Batch, SamplerV2

from qiskit_spam_pairs import PairCorrelatedMitigator, SpamPairsError, SpamPairsWarning
from qiskit_spam_pairs.backends import jobs as job_tools
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend

from ..support.devices import experiment, found
from ..support.ibm_stand_in import CHIPS, HERON, NIGHTHAWK, Server, needs_executor

pytestmark = needs_executor
from_data = PairCorrelatedMitigator.from_experiment_data
from_jobs = PairCorrelatedMitigator.from_jobs
TWIRL = {"twirling": {"enable_measure": True}}


def server_of(chip):
    device = CorrelatedReadoutBackend([(0.01, 0.05)] * 8, spectator_effects=[(0, 2, 0.06)])
    return Server(chip, device)


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr(job_tools, "_RETRY_SECONDS", (0, 0, 0))


@pytest.fixture(params=[(chip, mode) for chip in CHIPS for mode in ("alone", "batch")], ids=str)
def ibm(request):
    """A server and its backend, inside a Batch or not."""
    chip, mode = request.param
    server = server_of(chip)
    backend = server.backend()
    with Batch(backend) if mode == "batch" else nullcontext():
        yield server, backend
    sessions = {job.arguments["session_id"] for job in server.submissions.values()}
    assert sessions <= {"batch-0" if mode == "batch" else None}


@pytest.fixture
def lagos():
    server = Server("lagos", CorrelatedReadoutBackend([(0.01, 0.05)] * 7))
    return server, server.backend()


def payload(backend, qubits):
    circuit = QuantumCircuit(len(qubits))
    circuit.x(0)
    circuit.measure_all()
    return transpile(circuit, backend, initial_layout=qubits, optimization_level=0)


def test_refusals_come_before_any_submission(ibm):
    server, backend = ibm
    sizes = {"enable_measure": True, "num_randomizations": 300, "shots_per_randomization": 1000}
    huge = {"enable_measure": True, "num_randomizations": 4000, "shots_per_randomization": 4000}
    for options, run_options, phrase in [
        (None, {"rep_delay": 0.5}, "rep_delay=0.5 is outside the range"),
        ({"execution": {"rep_delay": 0.5}}, {}, "rep_delay=0.5 is outside the range"),
        ({"execution": {"meas_type": "kerneled"}}, {}, "meas_type='kerneled'"),
        (None, {"meas_level": 1}, "meas_level=1"),
        ({"twirling": sizes}, {}, "num_randomizations"),
        ({"twirling": sizes}, {"shots": 1_000_000}, "num_randomizations"),
        ({"twirling": huge}, {"shots": 16_000_000}, "exceed the limit"),
        (None, {"max_execution_time": 30, "dry_run": True}, "dry run"),
        (None, {"max_execution_time": 1, "shots": 100_000}, "max_execution_time=1 would cancel"),
        (None, {"job_tags": 5}, "refuses `job_tags=5`"),
        (None, {"backend_run": True}, "backend_run"),
    ]:
        sampler = options and SamplerV2(backend, options=options)
        for start in (experiment([0, 1]).run, experiment([0, 1]).submit):
            with pytest.raises(SpamPairsError, match=phrase):
                start(backend, sampler, **run_options)
    with pytest.raises(SpamPairsError, match="outside the range"):
        ParallelExperiment([experiment([0])]).run(backend, rep_delay=0.5)
    assert not server.attempts


def test_faulty_qubits_and_gates(ibm):
    server, backend = ibm
    server.break_qubit(3)
    server.break_gate("x", 5)
    server.break_gate("sx", 6)
    backend.refresh()
    assert {3, 5, 6}.isdisjoint(experiment(backend=backend).physical_qubits)
    for qubit, options, phrase in [
        (3, None, "qubit 3 is marked as faulty"),
        (5, None, "qubit 5 has a faulty `x`"),
        (6, TWIRL, "qubit 6 has a faulty `sx`"),
    ]:
        with pytest.raises(SpamPairsError, match=phrase):
            experiment([0, qubit]).run(sampler=SamplerV2(backend, options=options))
    with pytest.raises(SpamPairsError, match="qubit 3 is marked"):
        BatchExperiment([experiment([3])]).run(backend)
    assert not server.attempts


@pytest.mark.parametrize("with_sampler", [False, True])
def test_options_reach_the_server(ibm, with_sampler):
    server, backend = ibm
    sampler = SamplerV2(backend) if with_sampler else None
    delay = backend.rep_delay_range[1]
    with pytest.warns(SpamPairsWarning, match=r"\['colour', 'seed_simulator'\] are ignored"):
        jobs = experiment([0, 2]).submit(
            backend,
            sampler,
            max_execution_time=300,
            job_tags=["a"],
            rep_delay=delay,
            init_qubits=False,
            colour=1,
            seed_simulator=1,
        )
    (job,) = server.submissions.values()
    assert (job.arguments["max_execution_time"], job.arguments["job_tags"]) == (300, ["a"])
    assert (job.options.execution.rep_delay, job.options.execution.init_qubits) == (delay, False)
    assert from_jobs(jobs).provenance.rep_delay == delay
    assert sampler is None or sampler.options.max_execution_time is None


def test_cost_is_known_and_the_default_stays_under_three_minutes(ibm):
    server, backend = ibm
    chip = experiment(backend=backend)
    delay = backend.default_rep_delay
    assert chip.estimated_seconds == pytest.approx(chip.total_shots * delay, rel=0.05)
    assert 120 < chip.estimated_seconds <= 180
    assert (chip.total_shots == 128 * 4096) == (NIGHTHAWK not in backend.name)
    chip.set_run_options(shots=4096, rep_delay=backend.rep_delay_range[1])
    assert chip.estimated_seconds == pytest.approx(524_288 * backend.rep_delay_range[1], rel=0.02)
    assert experiment([0]).estimated_seconds is None

    small = experiment(range(7), backend)
    small.submit()
    assert sum(job.executions for job in server.submissions.values()) == small.total_shots


def test_submit_now_and_collect_on_another_day(ibm):
    server, backend = ibm
    server.now -= timedelta(days=3)
    server.is_queued, threads = True, threading.active_count()
    calibration = experiment([2, 0, 1])
    calibration.set_experiment_options(max_circuits=3)
    ids = [job.job_id() for job in calibration.submit(backend)]
    assert (len(ids), server.downloads) == (3, 0)
    assert threading.active_count() <= threads

    server.is_queued = False
    server.break_qubit(1)
    mitigator = from_jobs([server.service.job(job_id) for job_id in ids[::-1]])
    origin = mitigator.provenance
    assert (mitigator.qubits, found(mitigator)) == ((2, 0, 1), ({(0, 2)}, set()))
    assert (origin.backend, origin.twirled, origin.job_ids) == (backend.name, False, tuple(ids))
    assert abs(datetime.fromisoformat(origin.time) - server.now) < timedelta(seconds=2)


def test_every_way_of_collecting_knows_how_the_data_was_taken(ibm):
    server, backend = ibm
    server.now -= timedelta(days=3)
    sampler, calibration = SamplerV2(backend, options=TWIRL), experiment([0, 1], backend)
    direct = calibration.run(sampler=sampler, shots=640).block_for_results()
    later = ExperimentData(calibration)
    later.add_jobs([server.service.job(job_id) for job_id in direct.job_ids])
    decoded = json.loads(json.dumps(direct, cls=ExperimentEncoder), cls=ExperimentDecoder)
    composite = ParallelExperiment([experiment([0]), experiment([1])], flatten_results=False)
    parent = composite.run(sampler=sampler, shots=640).block_for_results()
    for mitigator in (
        from_data(direct),
        from_jobs(direct.jobs()),
        from_data(calibration.analysis.run(later)),
        from_data(calibration.analysis.run(decoded)),
        from_data(parent.child_data(0)),
        from_jobs(parent.jobs(), [1]),
    ):
        origin = mitigator.provenance
        assert (origin.twirled, origin.randomizations) == (True, 10)
        assert abs(datetime.fromisoformat(origin.time) - server.now) < timedelta(seconds=2)


def test_released_recipe_after_a_qubit_became_faulty(lagos):
    server, backend = lagos
    ids = experiment(backend=backend).run(analysis=None, shots=100).job_ids
    server.break_qubit(4)
    today = experiment(backend=server.backend())
    data = ExperimentData(today)
    data.add_jobs([server.service.job(job_id) for job_id in ids])
    mitigator = from_data(today.analysis.run(data))
    assert (mitigator.qubits, mitigator.verdict.missing_states) == (tuple(range(7)), ())


def test_failed_and_refused_jobs_cost_only_their_own_data(ibm):
    server, backend = ibm
    server.failing, server.refused = {0}, {2}
    calibration = experiment(range(5))
    calibration.set_experiment_options(max_circuits=4)
    with pytest.warns(SpamPairsWarning, match="1 of 8 jobs could not be submitted"):
        jobs = calibration.submit(backend, shots=2000)
    with pytest.warns(SpamPairsWarning) as said:
        mitigator = from_jobs(jobs)
    assert "job-0 (ERROR)" in str(said[0].message)
    assert (len(mitigator.verdict.missing_states), found(mitigator)[0]) == (8, {(0, 2)})
    with pytest.raises(SpamPairsError, match=r"No job returned data.*Internal error"):
        from_jobs(jobs[0])


def test_failed_downloads_are_retried(ibm):
    server, backend = ibm
    server.dropped_downloads = 2
    data = experiment([0, 2]).run(backend)
    assert found(from_data(data))[0] == {(0, 2)}
    assert server.downloads == 3

    server.dropped_downloads = 1000
    data = experiment([0, 2]).run(backend)
    for collect in (lambda: from_data(data), lambda: from_jobs(data.jobs())):
        with pytest.raises(SpamPairsError, match="The job has not failed") as error:
            collect()
        assert "again" not in str(error.value)
    server.dropped_downloads = 0
    assert found(from_data(data))[0] == {(0, 2)}
    assert server.attempts == 2


def test_failed_download_in_the_released_recipe_and_in_a_composite(lagos):
    server, backend = lagos
    calibration = experiment([0, 1], backend)
    (job,) = calibration.submit()
    server.dropped_downloads = 1
    data = ExperimentData(calibration)
    data.add_jobs([server.service.job(job.job_id())])
    assert from_data(calibration.analysis.run(data)).qubits == (0, 1)
    server.dropped_downloads = 1
    assert from_data(BatchExperiment([calibration]).run(backend)).qubits == (0, 1)


def test_jobs_that_are_not_one_calibration(lagos):
    _, backend = lagos
    plain, other = (experiment(qubits).submit(backend) for qubits in ([0], [1]))
    twirled = experiment([0]).submit(sampler=SamplerV2(backend, options=TWIRL))
    foreign = SamplerV2(backend).run([payload(backend, [0])])
    for jobs, phrase in [
        (plain + other, "exactly one"),
        (plain + twirled, "differ in their measurement twirling"),
        ([foreign], "no circuit of"),
        (["job-0"], r"service\.job"),
    ]:
        with pytest.raises(SpamPairsError, match=phrase):
            from_jobs(jobs)
    assert from_jobs([*plain, *other, foreign], [1]).qubits == (1,)


def test_gate_twirling_alone_gives_no_warning(ibm):
    _, backend = ibm
    sampler = SamplerV2(backend, options={"twirling": {"enable_gates": True}})
    mitigator, circuit = (
        from_jobs(experiment([0, 1]).submit(sampler=sampler)),
        payload(backend, [0, 1]),
    )
    result = sampler.run([circuit]).result()
    assert mitigator.provenance.twirled is False
    assert mitigator.mitigate(result[0], circuit)[1] == pytest.approx(1, abs=0.02)
    assert mitigator.mitigate(result, circuit)[0][1] == pytest.approx(1, abs=0.02)


def test_twirled_error_bars_and_calibration():
    server = Server(HERON, CorrelatedReadoutBackend([(0.01, 0.04)] * 4))
    backend = server.backend()
    sampler, circuit = SamplerV2(backend, options=TWIRL), payload(backend, [0, 1])
    mitigator = from_jobs(experiment(range(4)).submit(sampler=sampler, shots=65_536))
    verdict = mitigator.verdict
    assert (found(mitigator), verdict.problems, verdict.notes) == ((set(), set()), (), ())
    result = sampler.run([circuit] * 60, shots=32_768).result()
    in_order = mitigator.expectation_values(result, [circuit] * 60, "IZ")
    as_counts = [
        mitigator.expectation_value(pub.data.meas.get_counts(), "IZ", [0, 1]) for pub in result
    ]
    for means, errors in (np.transpose(in_order), np.transpose(as_counts)):
        assert 0.7 < means.std() / errors.mean() < 1.3
