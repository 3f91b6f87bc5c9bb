import numpy as np
import pytest
from qiskit.primitives import BackendSamplerV2
from qiskit_experiments.framework import ExperimentData
from qiskit_ibm_runtime import SamplerV2

from qiskit_spam_pairs import PairCorrelatedMitigator, SpamPairsError
from qiskit_spam_pairs.diagnostics import compare_calibrations, effects_table
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend, reference_backend

from ..support.devices import calibrate, calibration_counts, design_labels, experiment, found, run
from ..support.hardware import HANOI_100K, TORONTO, needs_recordings, recording

from_data = PairCorrelatedMitigator.from_experiment_data


def remembering(size=7, seed=1):
    errors = np.zeros((size, 2))
    errors[2, 1] = 0.04
    return CorrelatedReadoutBackend(
        [(0.01, 0.03)] * size, spectator_effects=[(1, 0, 0.03)], reset_errors=errors, seed=seed
    )


def assert_memory_is_found(mitigator):
    assert found(mitigator) == ({(1, 0)}, set())
    errors = mitigator.preparation_errors
    assert errors.pop(2) == pytest.approx((0, 0.04), abs=0.007)
    assert set(errors.values()) == {(0, 0)}
    assert mitigator.assignment_matrix([2])[1, 0] == pytest.approx(0.01, abs=0.003)


@pytest.mark.parametrize("size", [3, 4, 7, 20])
def test_memory_is_kept_out_of_t(size):
    mitigator = run(remembering(size), shots=10_000)
    assert_memory_is_found(mitigator)
    (note,) = mitigator.verdict.notes
    assert "Qubit(s) 2 are not fully reset" in note
    assert "`rep_delay`" in note
    row = effects_table(mitigator).set_index("kind").loc["memory"]
    assert (row["qubit"], row["when"]) == (2, "after a 1")
    assert abs(row["effect"] - 0.04) < 4 * row["std_error"] < 0.012


def test_job_boundaries_however_the_jobs_are_collected():
    calibration = experiment(range(7))
    calibration.set_experiment_options(max_circuits=3)
    data = calibration.run(remembering())
    expected = from_data(data)
    assert_memory_is_found(expected)
    assert expected.verdict.unexplained_error < 0.001
    bare = ExperimentData()
    bare.add_data([{k: each[k] for k in ("counts", "metadata")} for each in data.data()[::-1]])
    for other in (from_data(bare), PairCorrelatedMitigator.from_jobs(data.jobs()[::-1])):
        assert other.preparation_errors == expected.preparation_errors


@pytest.mark.parametrize("make", [SamplerV2, lambda backend: BackendSamplerV2(backend=backend)])
def test_through_samplers(make):
    assert_memory_is_found(
        from_data(experiment(range(7)).run(sampler=make(remembering()), shots=4096))
    )


def test_previous_tells_memory_from_a_pattern_of_faster_bits():
    labels = [f"{state:07b}" for state in range(128)]
    previous = dict(zip(labels, np.roll(labels, 1).tolist(), strict=True))
    counts = calibration_counts(remembering(), labels=labels, previous=previous)
    assert_memory_is_found(PairCorrelatedMitigator.from_counts(counts, previous=previous))
    assert PairCorrelatedMitigator.from_counts(counts).neighborhoods[2] == (0, 1)
    for bad, phrase in [(labels, "must map"), ({"0": "1"}, "1 bits wide")]:
        with pytest.raises(SpamPairsError, match=phrase):
            PairCorrelatedMitigator.from_counts(counts, previous=bad)


def test_devices_without_memory_report_none():
    mitigators = [calibrate(reference_backend(9, seed=seed), 1000) for seed in range(10)]
    assert sum(np.any(list(each.preparation_errors.values())) for each in mitigators) <= 1


def test_the_filtered_estimator_keeps_the_memory_in_t():
    mitigator = run(remembering(4), design="filtered", neighborhoods="all")
    assert not np.any(list(mitigator.preparation_errors.values()))


def test_another_order_is_no_change_of_the_device():
    other = experiment(range(7))
    other.set_experiment_options(seed=5)
    assert compare_calibrations(run(remembering()), from_data(other.run(remembering(seed=2)))).empty


@needs_recordings
def test_recorded_memory():
    toronto = recording(TORONTO).fit(range(0, 4096, 29))
    assert toronto.preparation_errors[22][1] == pytest.approx(0.035, abs=0.004)
    assert toronto.assignment_matrix([22])[1, 0] == pytest.approx(0.009, abs=0.003)
    hanoi = recording(HANOI_100K).fit(range(0, 1024, 11))
    assert hanoi.preparation_errors[16][1] == pytest.approx(0.02, abs=0.005)


@needs_recordings
def test_recorded_memory_is_found_where_patterns_could_stand_in_for_it():
    """In counting order, a qubit follows a 1 in just one pattern of the faster bits."""
    block = recording(TORONTO).blocks()[12]
    mitigator = block.fit([int(label, 2) for label in design_labels(block.qubits, seed=0)])
    assert mitigator.preparation_errors[22][1] == pytest.approx(0.044, abs=0.006)
