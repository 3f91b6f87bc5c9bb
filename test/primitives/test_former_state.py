"""What the primitives of releases 0.2 and 0.3 stored and submitted. Each wrote its fixtures."""

import gzip
import json
import pickle
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest
import qiskit
from qiskit import QuantumCircuit
from qiskit_experiments.framework import ExperimentDecoder

from qiskit_spam_pairs import PairCorrelatedMitigator, SpamPairsError, retrieve_job

from ..support.ibm_stand_in import Server, Submission, needs_executor
from .common import is_right, parity_in, small_server, with_warnings

FOLDER = Path(__file__).parents[1] / "fixtures" / "release_2_primitives"
RELEASE_3 = FOLDER.with_name("release_3_primitives")
needs_its_qiskit = pytest.mark.skipif(
    not qiskit.__version__.startswith("2.6."), reason="Qiskit's own pickles need their release"
)


def run_late(primitive, pub):
    """The stored calibrations grow older by the day, and may say so."""
    job, first = with_warnings(lambda: primitive.run([pub]))
    _, second = with_warnings(job.result)
    assert all("hours older than this data" in each for each in first + second)
    return job


@needs_its_qiskit
def test_pickled_results_samplers_and_estimators():
    stored = pickle.loads(gzip.decompress((FOLDER / "objects.pickle.gz").read_bytes()))
    assert stored["result"][0].raw is stored["result"][0].data
    mean, error = stored["result"][0].expectation_value("IZ")
    assert mean == pytest.approx(stored["mean"][0])
    # These 500 shots hold 20 misreadings, fewer than the model's rate gives. That release took the
    # data's variance from the 20, and we take it from the rate. The rest must be as stored.
    (_, rate), (false_ones, _) = stored["result"][0].mitigator.assignment_matrix([0])
    per_flip, share_in_one = 4 / (1 - rate - false_ones) ** 2 / 499, (1 - mean) / 2
    added = per_flip * (share_in_one**2 * rate * (1 - rate) - 20 / 500 * 480 / 500)
    assert error == pytest.approx(np.sqrt(stored["mean"][1] ** 2 + added), rel=0.01)
    assert is_right(stored["estimator_result"])
    circuit = QuantumCircuit(2)
    circuit.x(0)
    circuit.measure_all()
    for name, shots, jobs in [("sampler", 500, 1), ("fixed", 4096, 1), ("unused", 1024, 2)]:
        job = run_late(pickle.loads(pickle.dumps(stored[name])), circuit)
        assert (job.result()[0].metadata["shots"], len(job.jobs)) == (shots, jobs)
        assert job.result()[0].expectation_value()[0] == pytest.approx(-1, abs=0.12)
    estimator = stored["estimator"]
    estimator.options.default_precision = 0.05
    job = run_late(estimator, (circuit, "IZ"))
    assert (len(job.jobs), is_right(job.result())) == (1, True)


@needs_executor
def test_a_job_that_held_both_circuits_and_calibration():
    stored = json.loads(gzip.decompress((FOLDER / "job.json.gz").read_bytes()))
    server = Server("lagos")
    server.submissions["old"] = Submission(
        stored["request"],
        {"session_id": None},
        server.now,
        None,
        0,
        "Completed",
        "",
        stored["answer"],
    )
    mitigator = PairCorrelatedMitigator.from_jobs([server.service.job("old")])
    assert mitigator.qubits == (1, 3)
    assert mitigator.assignment_matrix() == pytest.approx(np.array(stored["matrix"]), abs=0.005)
    with pytest.raises(SpamPairsError, match=r"release 0\.2\.0.*from_jobs"):
        retrieve_job(server.service, "old")


@needs_its_qiskit
def test_pickles_of_release_3():
    stored = pickle.loads(gzip.decompress((RELEASE_3 / "objects.pickle.gz").read_bytes()))
    for result in (stored["result"], stored["job"].result()):
        assert result[0].data.meas.get_counts() == stored["counts"]
        assert result[0].data.meas != result[0].raw.meas
        assert result[0].expectation_value("IZ") == pytest.approx(stored["mean"], rel=0.02)
    assert parity_in(stored["estimator_job"].result()) == parity_in(stored["estimator_result"])
    circuit = QuantumCircuit(2)
    circuit.x(0)
    circuit.measure_all()
    cases = [("sampler", 500, 1), ("fixed", 1024, 1), ("given", 4096, 1), ("unused", 1024, 2)]
    for name, shots, jobs in cases:
        job = run_late(pickle.loads(pickle.dumps(stored[name])), circuit)
        assert (job.result()[0].metadata["shots"], len(job.jobs)) == (shots, jobs)
        assert job.result()[0].expectation_value()[0] == pytest.approx(-1, abs=0.12)
    assert (stored["sampler"].corrected, stored["local"].backend().name) == (True, "aer_simulator")
    job = run_late(stored["estimator"], (circuit, "IZ"))
    assert (len(job.jobs), is_right(job.result())) == (1, True)
    for data in (stored["data"], json.loads(stored["encoded"], cls=ExperimentDecoder)):
        mitigator = PairCorrelatedMitigator.from_experiment_data(data)
        assert mitigator.preparation_errors == stored["preparation"]
    assert stored["provenance"].job_ids == mitigator.provenance.job_ids
    assert stored["verdict"].quality == "good"
    refitted = PairCorrelatedMitigator.from_jobs(stored["jobs"]).preparation_errors
    for qubit, errors in stored["preparation"].items():
        assert refitted[qubit] == pytest.approx(errors, abs=0.005)
    assert len(stored["experiment"].circuits()) == stored["experiment"].num_circuits


@needs_executor
def test_jobs_of_release_3():
    stored = json.loads(gzip.decompress((RELEASE_3 / "jobs.json.gz").read_bytes()))
    server = small_server()
    for job_id, job in stored["jobs"].items():
        server.submissions[job_id] = Submission(
            job["request"],
            {"session_id": job["session_id"], "private": job["private"]},
            datetime.fromisoformat(job["time"]),
            status="Completed",
            answer=job["answer"],
            tags=tuple(job["tags"]),
        )
    service = server.service
    given = PairCorrelatedMitigator.from_jobs([service.job(stored["runs"]["two jobs"]["jobs"][-1])])
    with pytest.raises(SpamPairsError, match=r"release 0\.3, pass `job = service.job"):
        retrieve_job(service, stored["runs"]["private"]["id"])
    for name, run in stored["runs"].items():
        asked = service.job(run["id"]) if name == "private" else run["id"]
        job = retrieve_job(service, asked, given if name == "given" else None)
        mean, error = parity_in(job.result())
        assert [each.job_id() for each in job.jobs] == run["jobs"]
        assert mean == pytest.approx(run["parity"][0], abs=0.1 * error), name
        assert error == pytest.approx(run["parity"][1], rel=0.15), name
    mitigator = PairCorrelatedMitigator.from_jobs(map(service.job, stored["calibration"]["jobs"]))
    expected = np.array(stored["calibration"]["matrix"])
    assert mitigator.assignment_matrix() == pytest.approx(expected, abs=0.005)
