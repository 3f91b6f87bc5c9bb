from contextlib import nullcontext

import numpy as np
import pytest

from qiskit_spam_pairs import PairCorrelatedMitigator, SpamPairsError
from qiskit_spam_pairs.diagnostics import effects_table, scaled_frobenius_norm
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend, reference_backend

from ..support.devices import (
    bad_quality,
    calibrate,
    calibrated_reference,
    calibration_counts,
    default_labels,
    found,
    matrix_counts,
    melbourne,
    planted,
    run,
    small_device,
    to_bits,
    to_counts,
    true_matrix,
)
from ..support.hardware import HANOI_10K, HANOI_100K, TORONTO, needs_recordings, recording

RATES = [(0.01, 0.03)] * 12
NOTHING = (set(), set())


def test_whole_chip():
    backend, mitigator = calibrated_reference(156)
    assert found(mitigator) == planted(backend)
    effects = effects_table(mitigator).set_index(["kind", "qubit", "other"])
    for qubit, (spectator,), (shift, _) in backend.spectator_effects:
        row = effects.loc["spectator", qubit, spectator]
        assert row["effect"] == pytest.approx(shift, abs=0.1 * shift + 4 * row["std_error"])


def test_small_device_is_learned(mitigator):
    assert found(mitigator) == planted(small_device())
    assert abs(mitigator.assignment_matrix() - true_matrix(small_device())).max() < 0.005


@pytest.mark.parametrize(
    ("rates", "shots"), [((0.01, 0.03), 4096), ((1e-4, 3e-4), 1000), ((0.3, 0.4), 50)]
)
def test_independent_noise_gives_the_product_model(rates, shots):
    backend = CorrelatedReadoutBackend([rates] * 12, seed=1)
    with bad_quality("mean error above") if rates[0] > 0.15 else nullcontext():
        assert sum(found(calibrate(backend, shots)) != NOTHING for _ in range(10)) <= 1


def test_no_noise_gives_the_identity():
    mitigator = calibrate(CorrelatedReadoutBackend([(0, 0)] * 7), 100)
    assert found(mitigator) == NOTHING
    assert (mitigator.assignment_matrix() == np.eye(128)).all()


@pytest.mark.parametrize(
    "effects",
    [[(2, (5, 9), 0.03)], [(2, 5, 0.03), (2, 9, 0.03), (2, (5, 9), -0.06)]],
    ids=["both", "exactly one"],
)
def test_effect_of_two_spectators_together(effects):
    backend = CorrelatedReadoutBackend([(0.01, 0.03)] * 40, spectator_effects=effects, seed=2)
    assert found(calibrate(backend)) == ({(2, 5), (2, 9)}, set())


def test_many_spectators_of_one_qubit_do_not_hide_each_other():
    backend = CorrelatedReadoutBackend(
        RATES * 3, spectator_effects=[(20, j, 0.02) for j in (5, 9, 13, 25, 30)], seed=3
    )
    assert found(calibrate(backend)) == planted(backend)


@pytest.mark.parametrize(("size", "count"), [(5, 4), (8, 7), (14, 10)])
def test_crowd_of_equal_spectators(size, count):
    effects = [(0, spectator, 0.01) for spectator in range(1, count + 1)]
    backend = CorrelatedReadoutBackend([(0.01, 0.03)] * size, spectator_effects=effects, seed=1)
    assert found(calibrate(backend)) == planted(backend)


@pytest.mark.parametrize("spectators", [(0,), (11,), (0, 1), (10, 11), (0, 1, 2), (8, 9, 10, 11)])
def test_effects_of_the_end_bits_are_not_taken_for_drift(spectators):
    backend = CorrelatedReadoutBackend(RATES, spectator_effects=[(5, spectators, 0.05)], seed=4)
    assert found(calibrate(backend)) == planted(backend)


def test_two_qubits():
    backend = CorrelatedReadoutBackend(
        RATES[:2], spectator_effects=[(0, 1, 0.03)], joint_flips=[((0, 1), 0.02)], seed=5
    )
    assert found(calibrate(backend)) == planted(backend)


def test_pair_with_an_inverted_qubit():
    backend = CorrelatedReadoutBackend(
        [(0.9, 0.95), (0.01, 0.03), (0.7, 0.02)],
        joint_flips=[((0, 1), 0.03), ((1, 2), 0.03)],
        seed=6,
    )
    with bad_quality("more often than not"):
        mitigator = calibrate(backend, 50_000)
    assert found(mitigator) == planted(backend)
    assert abs(mitigator.assignment_matrix() - true_matrix(backend)).max() < 0.006


def test_the_papers_far_spectator_in_a_chain():
    assert found(run(melbourne(12, offset=4))) == ({(7, 4)}, set())


@pytest.mark.parametrize("state", [0, 1, slice(None)])
def test_slow_drift_is_not_crosstalk(state):
    counts = {}
    for time, label in enumerate(default_labels(12)):
        rates = np.array(RATES)
        rates[3, state] += 0.04 * time / 128
        backend = CorrelatedReadoutBackend(rates, seed=time)
        counts[label] = to_counts(backend.read_out(np.tile(to_bits(label), (4096, 1))))
    mitigator = PairCorrelatedMitigator.from_counts(counts)
    assert found(mitigator) == NOTHING
    assert mitigator.verdict.unexplained_error > 0.002


@pytest.mark.parametrize("direction", [1, -1])
def test_jump_in_a_recording_in_counting_order_is_not_crosstalk(direction):
    counts = {}
    for time in range(256):
        rates = np.array(RATES[:8])
        rates[3] += 0.02 * (75 <= time < 150)
        backend = CorrelatedReadoutBackend(rates, spectator_effects=[(3, 4, 0.02)], seed=time)
        label = format(time, "08b")[::direction]
        counts |= calibration_counts(backend, labels=[label])
    mitigator = PairCorrelatedMitigator.from_counts(counts)
    assert found(mitigator) == ({(3, 4)}, set())
    assert "qubit(s) 3 jumped" in mitigator.verdict.notes[0]


def test_all_zero_and_all_one_give_a_product_model_plus_pairs():
    backend = reference_backend(42)
    mitigator = calibrate(backend, labels=["0" * 42, "1" * 42])
    assert found(mitigator) == (set(), planted(backend)[1])
    assert "Spectator effects cannot be seen" in mitigator.verdict.notes[0]
    assert mitigator.verdict.cross_validated_error is None
    assert mitigator.assignment_matrix(mitigator.pairs[0]).min() > -1e-3


def test_qubits_prepared_alike_are_named():
    labels = [label + label[-1] for label in default_labels(4)]
    assert "(0, 1)" in calibrate(small_device(), labels=labels).verdict.notes[0]


@pytest.mark.parametrize("seed", range(20))
def test_few_states_never_give_wild_numbers(seed):
    rng = np.random.default_rng(seed)
    labels = ["00000", "11111", *rng.choice(default_labels(5), rng.integers(1, 12))]
    matrix = calibrate(small_device(seed), labels=labels).assignment_matrix()
    assert abs(matrix - true_matrix(small_device())).max() < 0.2
    assert matrix.sum(axis=0) == pytest.approx(1)


def test_repeated_states_and_unequal_shots_are_pooled(rng):
    truth = true_matrix(small_device()).T
    first, second = (rng.multinomial(rng.integers(50, 9000, 32), truth).T for _ in range(2))
    pooled = PairCorrelatedMitigator.from_counts(matrix_counts(first + second))
    entries = [*matrix_counts(second).items(), *matrix_counts(first).items()][::-1]
    as_lists = {
        label: [counts, matrix_counts(second)[label]]
        for label, counts in matrix_counts(first).items()
    }
    for repeated in (entries, as_lists):
        assert (
            PairCorrelatedMitigator.from_counts(repeated).assignment_matrix()
            == pooled.assignment_matrix()
        ).all()
    assert found(pooled) == planted(small_device())


def test_qubit_that_was_never_excited_is_named():
    with pytest.raises(SpamPairsError, match=r"Qubit\(s\) 8 were prepared in only one"):
        PairCorrelatedMitigator.from_counts({"00": {"00": 9}, "01": {"01": 9}}, [3, 8])


@needs_recordings
@pytest.mark.parametrize(
    ("name", "knows_order", "gain"),
    [(TORONTO, True, 6.5), (TORONTO, False, 6), (HANOI_10K, False, 1.3), (HANOI_100K, False, 1.3)],
)
def test_beats_the_product_model_on_held_out_hardware_states(name, knows_order, gain):
    states = [int(label, 2) for label in default_labels(8)]
    held_out = np.setdiff1d(np.arange(256), states)
    errors = []
    for block in recording(name).blocks()[:4]:
        product = block.columns_of(block.product_model(states, knows_order))
        ours = block.predicted_by(block.fit(states, knows_order=knows_order))
        errors.append(
            [scaled_frobenius_norm((m - block.matrix)[:, held_out]) for m in (product, ours)]
        )
    product, ours = np.transpose(errors)
    assert product.mean() >= gain * ours.mean()
    assert (product > 0.98 * ours).all()
