"""Error bars where the calibration, or the data, could not show everything."""

import pickle

import numpy as np
import pytest
from qiskit_experiments.data_processing import LocalReadoutMitigator

from qiskit_spam_pairs import PairCorrelatedMitigator
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend

from ..support import trial
from ..support.devices import calibrate, calibration_counts, to_counts

SIZE = 16
RATES = np.tile([0.01, 0.03], (SIZE, 1))
CHAIN = [(qubit, qubit + 1) for qubit in range(SIZE - 1)]
FAINT = trial.Device(
    RATES, np.tile(0.01 / SIZE * (1 - np.eye(SIZE)), (2, 1, 1)), np.zeros((SIZE, SIZE)), CHAIN
)


def half_filled(rng):
    states = rng.permuted(np.tile(np.arange(SIZE) % 2, (40, 1)), axis=1).astype(np.uint8)
    return trial.fit(FAINT, states, 100_000, rng)


def single_ones(rng):
    return trial.fit(FAINT, np.eye(SIZE + 1, SIZE, dtype=np.uint8), 100_000, rng)


def imported_and_refreshed(rng):
    stock = LocalReadoutMitigator([[[0.99, 0.03], [0.01, 0.97]]] * SIZE, range(SIZE))
    mitigator = PairCorrelatedMitigator.from_local(stock, shots=10_000)
    for _ in range(2):
        mitigator = trial.fit(FAINT, trial.design(SIZE, mitigator), 20_000, rng, mitigator)
    assert any("was imported" in note for note in mitigator.verdict.notes)
    return mitigator


@pytest.mark.parametrize("calibration", [half_filled, single_ones, imported_and_refreshed])
def test_slopes_that_the_states_cannot_show_are_in_the_error_bar(calibration, rng):
    counts = to_counts(FAINT.read(np.ones((20_000, SIZE), np.uint8), rng))
    mean, error = calibration(rng).expectation_value(counts, "I" * 6 + "Z" * 10)
    assert 0.05 < 1 - mean < 2 * error < 0.5


def test_a_few_shots_without_a_misreading_still_have_their_noise(mitigator):
    difference = {"IIIIZ": 1, "IIIZI": -1}
    error = mitigator.expectation_value({"00000": 100}, difference)[1]
    assert error > 2 * np.sqrt((0.01 + 0.02) / 100)  # from the two qubits' own flips
    assert mitigator.expectation_value({"00000": 30}, "10110")[1] >= 1 / 30


def test_a_refresh_finds_a_new_cluster(rng):
    before = CorrelatedReadoutBackend(RATES[:8], seed=1)
    after = CorrelatedReadoutBackend(RATES[:8], joint_flips=[((1, 4, 6), 0.02)], seed=2)
    prior = calibrate(before, 4000)
    labels = ["".join(map(str, state[::-1])) for state in trial.design(8, prior)]
    refreshed = PairCorrelatedMitigator.from_counts(
        calibration_counts(after, 5000, labels), prior=prior
    )
    counts = to_counts(after.read_out(np.zeros((100_000, 8), np.uint8)))
    # Its three pairs alone would be off by 8 x 0.02.
    assert refreshed.expectation_value(counts, "IZIZIIZI")[0] == pytest.approx(1, abs=0.04)


def test_each_step_of_a_chain_with_preparation_errors_can_be_stored(rng):
    device = trial.random_device("crowded", 8, rng)
    mitigator = trial.fit(device, trial.design(8), 200_000, rng)
    mitigator = mitigator.with_preparation_errors(dict.fromkeys(range(8), 0.002))
    for _ in range(6):
        mitigator = trial.fit(device, trial.design(8, mitigator), 20_000, rng, mitigator)
        assert pickle.loads(pickle.dumps(mitigator)).settings == mitigator.settings
