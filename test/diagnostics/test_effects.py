import numpy as np
import pytest

from qiskit_spam_pairs import PairCorrelatedMitigator, SpamPairsError
from qiskit_spam_pairs.diagnostics import compare_calibrations, correlation_volume, effects_table
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend

from ..support.devices import (
    calibrate,
    calibration_counts,
    default_labels,
    melbourne,
    run,
    small_device,
)
from ..support.hardware import HANOI_10K, HANOI_100K, needs_recordings, recording


def test_effects_table(mitigator):
    table = effects_table(mitigator)
    assert table[["kind", "qubit", "other", "distance", "when"]].to_numpy().tolist() == [
        ["spectator", 0, 3, 3, "always"],
        ["spectator", 2, 1, 1, "q4=1"],
        ["spectator", 2, 4, 2, "q1=1"],
        ["spectator", 3, 0, 3, "q3=0"],
        ["pair", 1, 4, 3, "q1=0, q4=0"],
    ]
    expected = [0.06, 0.05, 0.05, 0.04, 0.03 * 0.97 * 0.96 * 0.97]
    assert (abs(table["effect"] - expected) < 4 * table["std_error"]).all()
    assert table["std_error"].max() < 0.002
    assert "5 qubits, 4 spectator effects, 1 pair, mean error" in repr(mitigator)


def test_the_papers_estimator_lists_only_what_is_significant():
    table = effects_table(run(melbourne(), neighborhoods="all", design="filtered"))
    assert table[["qubit", "other", "when"]].to_numpy().tolist() == [[3, 0, "always"]]


def test_correlation_volume():
    volume = correlation_volume(run(melbourne(12, offset=4)))
    assert (volume.radius, volume.qubits) == (3, 6)
    without_map = PairCorrelatedMitigator.from_counts(calibration_counts(small_device()))
    assert effects_table(without_map)["distance"].isna().all()
    with pytest.raises(SpamPairsError, match="no coupling map"):
        correlation_volume(without_map)


def test_unchanged_device_shows_no_drift():
    backend = small_device()
    assert (
        sum(
            len(compare_calibrations(calibrate(backend), calibrate(backend))) > 0 for _ in range(10)
        )
        <= 1
    )


def test_changes_are_listed():
    rates = np.tile([0.01, 0.03], (10, 1))
    before = run(
        CorrelatedReadoutBackend(
            rates, spectator_effects=[(1, 2, 0.02)], joint_flips=[((4, 5), 0.02)], seed=1
        )
    )
    rates[7, 1] += 0.05
    changed = CorrelatedReadoutBackend(
        rates, spectator_effects=[(1, 2, 0.02), (3, 8, (0.03, 0))], seed=2
    )
    table = compare_calibrations(before, run(changed, range(9, 0, -1))).fillna(-1)
    changes = table.set_index(["quantity", "qubit", "other"])["change"].to_dict()
    expected = {
        ("P(0|1)", 7, -1): 0.05,
        ("spectator on P(1|0)", 3, 8): 0.03,
        ("pair", 4, 5): -0.018,
        ("P(1|0)", 3, -1): 0.015,
    }
    expected |= {(rate, qubit, -1): -0.019 for rate in ("P(1|0)", "P(0|1)") for qubit in (4, 5)}
    assert changes == pytest.approx(expected, abs=0.003)


def test_a_shift_smaller_than_the_scatter_between_circuits_is_listed():
    def scattered(mean, seed):
        rng, counts = np.random.default_rng(seed), {}
        for label in default_labels(10):
            rates = np.tile([0.01, 0.03], (10, 1))
            rates[4, 1] = mean + rng.uniform(-0.008, 0.008)
            counts |= calibration_counts(CorrelatedReadoutBackend(rates), 20_000, [label], rng)
        return PairCorrelatedMitigator.from_counts(counts)

    before = scattered(0.03, 1)
    assert compare_calibrations(before, scattered(0.03, 2)).empty
    table = compare_calibrations(before, scattered(0.037, 3))
    assert table[["quantity", "qubit"]].to_numpy().tolist() == [["P(0|1)", 4]]


@needs_recordings
def test_the_two_hanoi_runs_differ():
    first, second = (
        run(recording(name).replay(), shots=10_000) for name in (HANOI_10K, HANOI_100K)
    )
    table = compare_calibrations(first, second)
    assert ["P(0|1)", 11] in table[["quantity", "qubit"]].to_numpy().tolist()
    assert table["change"].abs().max() < 0.03
    assert compare_calibrations(first, first).empty
