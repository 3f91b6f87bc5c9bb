"""Reset memory, when IBM runs a job in another order than it was given."""

import json

import numpy as np
import pytest
from qiskit_experiments.framework import ExperimentDecoder, ExperimentEncoder

from qiskit_spam_pairs import PairCorrelatedMitigator
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend

from ..devices import experiment
from ..ibm_stand_in import Server, needs_executor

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
