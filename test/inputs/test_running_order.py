"""Reset memory, when IBM runs a job in another order than it was given."""

import json

import numpy as np
import pytest
from qiskit_experiments.framework import ExperimentDecoder, ExperimentEncoder
from qiskit_ibm_runtime import SamplerV2

from qiskit_spam_pairs import PairCorrelatedMitigator, SpamPairsWarning
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend

from ..support.devices import experiment
from ..support.ibm_stand_in import Server, needs_executor

pytestmark = needs_executor
RATES, MEMORY = (0.01, 0.03), 0.04
LOOPS = {
    "backwards": lambda count: [range(count)[::-1]],
    "even and odd": lambda count: [range(0, count, 2), range(1, count, 2)],
}


def server_with(loops):
    server = Server("jakarta", CorrelatedReadoutBackend([RATES] * 7))
    server.carry_over, server.loops = MEMORY, LOOPS[loops]
    return server


@pytest.mark.parametrize("loops", LOOPS)
def test_memory_follows_the_order_that_the_result_reports(loops):
    server = server_with(loops)
    data = experiment(range(5), server.backend()).run(shots=1024).block_for_results()
    decoded = json.loads(json.dumps(data, cls=ExperimentEncoder), cls=ExperimentDecoder)
    decoded.experiment.analysis.run(decoded, replace_results=True)
    for mitigator in (
        PairCorrelatedMitigator.from_experiment_data(data),
        PairCorrelatedMitigator.from_experiment_data(decoded),
        PairCorrelatedMitigator.from_jobs([server.service.job("job-0")]),
    ):
        matrix = np.mean([mitigator.assignment_matrix([qubit]) for qubit in range(5)], axis=0)
        assert (matrix[1, 0], matrix[0, 1]) == pytest.approx(RATES, abs=0.003)
        after_one = [errors[1] for errors in mitigator.preparation_errors.values()]
        assert np.mean(after_one) == pytest.approx(MEMORY, abs=0.005)


def test_an_order_that_does_not_fit_is_named_and_drift_is_not_blamed():
    server = server_with("backwards")
    server.reports_loops = False
    jobs = experiment(range(7), server.backend()).submit(shots=4096)
    with pytest.warns(SpamPairsWarning, match="ran in another order") as said:
        PairCorrelatedMitigator.from_jobs(jobs)
    assert "drift" not in str(said[0].message)

    # On fewer qubits the measured columns fit any data, so only a note can tell.
    jobs = experiment(range(5), server.backend()).submit(shots=4096)
    notes = " ".join(PairCorrelatedMitigator.from_jobs(jobs).verdict.notes)
    assert "ran in another order" in notes and "drift" not in notes


def test_under_gate_twirling_the_verdict_says_that_the_order_is_unknown():
    server = server_with("backwards")
    sampler = SamplerV2(server.backend(), options={"twirling": {"enable_gates": True}})
    jobs = experiment(range(3)).submit(sampler=sampler, shots=2048)
    verdict = PairCorrelatedMitigator.from_jobs(jobs).verdict
    assert any("order in which the circuits ran is unknown" in note for note in verdict.notes)
    assert "drift" not in " ".join(verdict.notes + verdict.problems)


def test_a_saved_calibration_remembers_that_the_qubits_were_not_reset():
    backend = Server("jakarta").backend()
    jobs = experiment([0], backend).submit(shots=100, init_qubits=False)
    settings = PairCorrelatedMitigator.from_jobs(jobs).settings
    assert PairCorrelatedMitigator(**settings).provenance.init_qubits is False
