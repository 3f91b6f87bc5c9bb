import numpy as np
import pytest

from qiskit_spam_pairs import PairCorrelatedMitigator, SpamPairsError
from qiskit_spam_pairs.diagnostics import scaled_frobenius_norm, transition_matrix

from ..support.devices import bad_quality, calibration_counts, chain, melbourne, run, small_device
from ..support.hardware import TORONTO, needs_recordings, recording


def test_the_papers_finding():
    counts = calibration_counts(melbourne(), 32_000)

    def miss(neighborhoods, kind):
        mitigator = PairCorrelatedMitigator.from_counts(
            counts, neighborhoods=neighborhoods, estimator="filtered", coupling_map=chain(4)
        )
        return scaled_frobenius_norm(
            transition_matrix(mitigator, kind) - transition_matrix(mitigator, "meas")
        )

    assert 0.03 < miss(1, "prod") < 0.06
    assert 0.03 < miss(1, "est") < 0.06
    assert miss("all", "est") < 2e-3


@needs_recordings
def test_whole_register_neighborhoods_on_toronto():
    block = recording(TORONTO).blocks()[0]
    mitigator = run(block.replay(), block.qubits, neighborhoods="all", design="filtered")
    assert transition_matrix(mitigator, "meas") == pytest.approx(block.matrix)
    misses = [
        scaled_frobenius_norm(transition_matrix(mitigator, kind) - block.matrix)
        for kind in ("est", "mean")
    ]
    assert misses == pytest.approx([3.4e-3, 6.1e-2], rel=0.015)
    counts = dict(enumerate(block.counts[:, 0b01110001]))
    assert block.matrix[0b01110001, 0b01110001] < 0.8
    assert mitigator.quasi_probabilities(counts)[0b01110001] == pytest.approx(1, abs=0.01)


def test_missing_states_are_named():
    counts = calibration_counts(melbourne(), 100)
    del counts["0110"], counts["1111"]
    with pytest.raises(SpamPairsError, match=r"missing 1 prepared state.*: 0110"):
        PairCorrelatedMitigator.from_counts(counts, neighborhoods=0, estimator="filtered")


def test_learned_neighborhoods_can_be_filtered():
    counts = calibration_counts(melbourne(), 32_000)
    mitigator = PairCorrelatedMitigator.from_counts(counts, estimator="filtered")
    assert mitigator.neighborhoods == {0: (), 1: (), 2: (), 3: (0,)}


def test_verdict_shows_neighborhoods_that_are_too_small():
    with bad_quality("miss the model"):
        verdict = run(small_device(), neighborhoods=0, design="filtered").verdict
    assert verdict.cross_validated_error > 3 * verdict.shot_noise
    assert verdict.quality == "bad"
    assert np.isfinite(verdict.product_error)
