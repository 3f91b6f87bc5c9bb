from contextlib import nullcontext

import pytest
from qiskit_experiments.framework import ParallelExperiment
from qiskit_ibm_runtime import SamplerV2

from qiskit_spam_pairs import PairCorrelatedMitigator, SpamPairsWarning
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend

from .support.devices import experiment, to_counts
from .support.ibm_stand_in import needs_executor

from_data = PairCorrelatedMitigator.from_experiment_data


@pytest.mark.parametrize(
    "sizes", [(1, 1), (2, 2), (2, 1), (1, 5), (3, 3), (4, 4), (5, 2), (6, 6), (7, 7)], ids=str
)
def test_a_spectator_in_another_component_shows_in_the_error_bar(sizes):
    own, total = sizes[0], sum(sizes)
    backend = CorrelatedReadoutBackend(
        [(0.01, 0.02)] * total, spectator_effects=[(0, own, 0.05)], seed=3
    )
    parent = ParallelExperiment([experiment(range(own)), experiment(range(own, total))])
    data = parent.run(backend, backend_run=True, shots=2000)
    # One flawed qubit makes a calibration bad only if it is most of the register.
    with pytest.warns(SpamPairsWarning, match="quality is bad") if own == 1 else nullcontext():
        mitigator = from_data(data, [0])
    assert mitigator.neighborhoods[0] == ()
    counts = to_counts(backend.read_out([[1] + [0] * (total - 1)] * 50_000)[:, :own])
    with pytest.warns(SpamPairsWarning, match="errors that the calibration's model misses"):
        mean, error = mitigator.expectation_value(counts, "Z", [0])
    assert abs(mean + 1) < 2.5 * error < 0.2


@needs_executor
def test_a_local_composite_knows_that_it_was_twirled():
    backend = CorrelatedReadoutBackend([(0.01, 0.05)], seed=1)
    sampler = SamplerV2(backend, options={"twirling": {"enable_measure": True}})
    data = ParallelExperiment([experiment([0])]).run(sampler=sampler, shots=128)
    assert from_data(data).provenance.twirled is True
