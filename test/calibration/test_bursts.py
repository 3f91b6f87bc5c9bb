import numpy as np
import pytest

from qiskit_spam_pairs import PairCorrelatedMitigator
from qiskit_spam_pairs.calibration.bursts import find_bursts
from qiskit_spam_pairs.inputs.calibration_counts import read_calibration_counts
from qiskit_spam_pairs.testing import crowded_backend, reference_backend

from ..support.devices import calibration_counts, default_labels, found, planted, to_bits, to_counts
from ..support.hardware import SYCAMORE_SIZES, needs_recordings, sycamore


def bursts_in(counts):
    return find_bursts(read_calibration_counts(counts, None, None, None)[1])


@pytest.mark.parametrize("size", [16, 40])
def test_a_burst_is_named_and_poses_as_no_pair(size, rng):
    backend, counts = reference_backend(size), {}
    for time, label in enumerate(default_labels(size)):
        states = np.tile(to_bits(label), (2000, 1))
        if 30 <= time < 45:
            states[:40] &= rng.random((40, size)) > 0.35
        counts[label] = to_counts(backend.read_out(states, seed=rng))
    mitigator = PairCorrelatedMitigator.from_counts(counts)
    assert found(mitigator) == planted(backend)
    assert mitigator.verdict.quality == "good"
    assert "Bursts of errors" in mitigator.verdict.notes[0]
    assert bursts_in(counts).shots.sum() == pytest.approx(600, rel=0.25)


@pytest.mark.parametrize("seed", range(4))
def test_dense_crosstalk_is_no_burst(seed):
    assert bursts_in(calibration_counts(crowded_backend(12 + 8 * seed, seed=seed), 2000)) is None


@needs_recordings
@pytest.mark.parametrize("size", SYCAMORE_SIZES)
def test_recorded_bursts(size):
    assert (bursts_in(sycamore(size)[0]) is not None) == (size == 24)
