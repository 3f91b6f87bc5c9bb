"""Each part of the correction of shots, against a plain twin."""

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.special import expit

from qiskit_spam_pairs.bits import Tally, all_states, encode
from qiskit_spam_pairs.mitigation.planner import Options, Planner
from qiskit_spam_pairs.mitigation.readings import Readings
from qiskit_spam_pairs.mitigation.shots.conditional import Features, NoisyBit, Shots, chance_of_one
from qiskit_spam_pairs.mitigation.shots.matching import match, resample, round_at_random, share_out
from qiskit_spam_pairs.mitigation.shots.readout import ShotReadout, steps_to_undo
from qiskit_spam_pairs.mitigator import calibration_of
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend

from ...support import shot_states as states
from ...support.devices import calibrate, small_device, true_matrix


@pytest.mark.parametrize(
    "backend",
    [
        small_device(),
        CorrelatedReadoutBackend(
            [(0.01, 0.04)] * 4, joint_flips=[((0, 1, 3), 0.05), ((1, 2), 0.03)]
        ),
    ],
)
def test_the_steps_multiply_to_the_devices_matrix(backend, rng):
    model = calibration_of(calibrate(backend, 50_000, seed=0)).model
    codes = np.arange(2**model.size)
    matrix = np.eye(len(codes))
    for step in reversed(steps_to_undo(model, rng)):
        moved = matrix * step.chances(all_states(model.size))[0].reshape(-1, 1)
        matrix = matrix - moved + moved[codes ^ sum(1 << qubit for qubit in step.targets)]
    assert np.abs(matrix - true_matrix(backend)).max() < 0.008


def test_misreading_follows_the_devices_matrix(rng):
    backend = small_device()
    planner = Planner(calibration_of(calibrate(backend, 50_000, seed=0)).model, lambda _: None)
    true, qubits = all_states(5).repeat(10_000, axis=0), list(range(5))
    tally = Tally(true, np.ones(len(true)))
    readings = Readings(tally, dict(enumerate(qubits)), qubits, len(true))
    read = ShotReadout(planner, readings, Options(), rng).misread(true, rng)
    counts = np.bincount(32 * encode(read, qubits) + encode(true, qubits), minlength=32**2)
    assert np.abs(counts.reshape(32, 32) / 10_000 - true_matrix(backend)).max() < 0.015


def test_fit_finds_the_features_behind_the_noise(rng):
    features = np.vstack([rng.choice([-1, 1], (30, 40_000)), np.ones(40_000)]).astype(np.float32)
    chances = expit(1.5 * features[3] - 0.7 * features[8] + 0.4)
    was_one = rng.random(40_000) < chances
    read = rng.random(40_000) < np.where(was_one, 0.8, 0.1)
    bit = NoisyBit(*np.float32(np.broadcast_arrays(read, 0.1, 0.7, 1, 0)))
    found = chance_of_one(bit, Features(features, 30, 31, features[20]))[0]
    assert np.abs(found - chances).max() < 0.02


def test_what_the_other_bits_say_does_not_depend_on_the_targets(rng):
    bits = states.peaks_on_a_spin_glass(24, 600, rng).shots
    noisy = NoisyBit(*np.float32(np.broadcast_arrays(bits[:, 3], 0.01, 0.96, 1, 0)))

    def seen(shots):
        for rows, features in shots.features((3, 7), noisy):
            yield from (features.rows, features.oddness, rows)

    shots = Shots(bits, np.full((24, 2), 0.02), rng)
    shots.look_ahead(iter([(3, 7)]))
    before = list(seen(shots))
    shots.flip((3, 7), np.arange(0, 600, 5))
    for old, new in zip(before, seen(shots), strict=True):
        assert new == pytest.approx(old, abs=1e-3)


def test_matching_changes_nearly_as_few_bits_as_the_best_assignment(rng):
    shots = rng.integers(0, 2, (600, 6), np.uint8)
    moved = match(shots, all_states(6), rng.dirichlet(np.full(64, 5)), rng)
    distances = cdist(shots, moved, "cityblock")
    assert 0 < (moved != shots).sum() <= 1.2 * distances[linear_sum_assignment(distances)].sum()


def test_rounding_is_unbiased_and_keeps_the_total(rng):
    values = np.array([0.2, 1.5, 0, 0.05, 3])
    draws = np.array([round_at_random(values, rng) for _ in range(2000)])
    assert draws.mean(axis=0) == pytest.approx(values, abs=0.04)
    assert (np.abs(draws - values) < 1).all()
    assert {share_out(rng.random(9), 100, rng).sum() for _ in range(50)} == {100}


def test_resampling_is_unbiased_and_copies_within_groups(rng):
    weights, groups = rng.uniform(0.3, 1.7, 12), np.arange(12) % 3
    draws = np.array([resample(weights, groups, rng) for _ in range(2000)])
    shares = 4 * weights / np.bincount(groups, weights)[groups]
    assert np.bincount(draws.ravel()) / 2000 == pytest.approx(shares, abs=0.04)
    assert (groups[draws] == groups).all()
    assert (draws == np.arange(12)).mean(axis=0) == pytest.approx(shares.clip(max=1), abs=0.04)
