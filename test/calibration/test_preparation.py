from functools import reduce

import numpy as np
import pytest
from qiskit_ibm_runtime import SamplerV2

from qiskit_spam_pairs import PairCorrelatedMitigator, SpamPairsError, SpamPairsWarning
from qiskit_spam_pairs.mitigator import calibration_of
from qiskit_spam_pairs.testing import (
    CorrelatedReadoutBackend,
    ReplayBackend,
    imperfect_reset_backend,
)

from ..support.devices import calibrate, experiment, ghz_states, run, to_counts
from ..support.ibm_stand_in import Server, needs_executor


def test_repeated_readings_remove_the_bias(rng):
    backend = imperfect_reset_backend(12)
    separated, default = run(backend, separate_preparation=True), calibrate(backend, seed=1)
    measured = np.array(list(separated.preparation_errors.values()))
    assert measured[:, 0] == pytest.approx(backend.reset_errors[:, 0], abs=0.0012)
    assert measured[:, 1] == pytest.approx(backend.reset_errors[:, 1], abs=0.005)
    counts = to_counts(backend.read_out(ghz_states(12, 200_000, rng), seed=rng))
    mean, error = separated.expectation_value(counts)
    assert abs(mean - 1) < 3 * error < 0.03
    with pytest.warns(SpamPairsWarning, match="far outside .* `separate_preparation`"):
        assert default.expectation_value(counts)[0] > 1.08
    loaded = PairCorrelatedMitigator(**separated.settings)
    assert loaded.expectation_value(counts) == (mean, error)
    assert loaded.preparation_errors == separated.preparation_errors


def test_leaked_starts_are_taken_out_of_one_rate_only(rng):
    flipped, leaked = np.array([0.02, 0, 0.01, 0]), np.array([0, 0.02, 0.01, 0])
    backend = CorrelatedReadoutBackend(
        [(0.01, 0.02)] * 4,
        reset_errors=flipped[:, None],
        leaked_starts=leaked[:, None],
        transitions=(0, 0.018),
        seed=1,
    )
    mitigator = run(backend, separate_preparation=True, shots=10_000)
    calibration = calibration_of(mitigator)
    assert pytest.approx(np.array([flipped, leaked]), abs=0.002) == calibration.preparation.starts.T
    # Half of the decays come early enough to be read.
    rates = np.tile([0.01, 0.02 + 0.009 * 0.97], (4, 1))
    assert calibration.model.average_flip_rates() == pytest.approx(rates, abs=0.0025)
    assert [each[0] for each in mitigator.preparation_errors.values()] == pytest.approx(
        flipped + leaked, abs=0.002
    )
    assert not any("disagree" in note for note in mitigator.verdict.notes)


def test_a_refresh_separates_if_its_prior_did():
    backend = CorrelatedReadoutBackend([(0.01, 0.02)] * 2, leaked_starts=0.02, seed=1)
    separated, plain = (run(backend, separate_preparation=s, shots=4000) for s in (True, False))
    chain = [separated, run(backend, prior=separated)]
    chain.append(run(backend, prior=chain[-1], separate_preparation=True))
    for each in map(calibration_of, chain):
        assert each.separates_preparation
        assert each.model.average_flip_rates() == pytest.approx(backend.flip_rates, abs=0.006)
    given = run(backend, prior=separated.with_preparation_errors({0: 0}), separate_preparation=True)
    assert [each[0] for each in given.preparation_errors.values()] == [
        0,
        pytest.approx(0.02, rel=0.3),
    ]
    for each in (plain, plain.with_preparation_errors({0: 0.001})):
        assert not calibration_of(each).separates_preparation


@pytest.mark.parametrize("size", [1, 2])
def test_reset_memory_is_seen_on_a_qubit_or_two(size):
    backend = CorrelatedReadoutBackend([(0.01, 0.02)] * size, reset_errors=(0.003, 0.04), seed=1)
    planned = experiment(separate_preparation=True, shot_budget=20_000)
    mitigator = PairCorrelatedMitigator.from_jobs(planned.submit(backend))
    assert mitigator.provenance.shots == 20_000
    rates = calibration_of(mitigator).model.average_flip_rates()
    assert rates == pytest.approx(backend.flip_rates, abs=0.006)
    assert list(mitigator.preparation_errors.values()) == pytest.approx(
        backend.reset_errors, abs=0.01
    )


class CopyingBackend(CorrelatedReadoutBackend):
    """Takes one reading of each qubit, and writes it to all of that qubit's clbits."""

    copied = 0

    def _sample(self, circuit, shots, rng, job):
        readings = np.hsplit(super()._sample(circuit, shots, rng, job), 3)
        return np.hstack([readings[self.copied]] * 3)


@pytest.mark.parametrize("copied", [0, 2], ids=["the first", "one at the end"])
@pytest.mark.parametrize("rates", [(0.01, 0.05), (0.0005, 0.002)])
def test_copied_readings_give_the_plain_model(copied, rates):
    backend = CopyingBackend([rates] * 3, seed=1)
    backend.copied = copied
    mitigator = run(backend, separate_preparation=True, shots=5000)
    found = calibration_of(mitigator).model.average_flip_rates()
    assert found == pytest.approx(backend.flip_rates, abs=4 * (rates[1] / 20_000) ** 0.5)
    assert not np.any(list(mitigator.preparation_errors.values()))
    assert any("0, 1, 2, because the backend does not" in each for each in mitigator.verdict.notes)


@pytest.mark.parametrize("kept", [[0, 0, 1], [0, 0, 0]], ids=["the last", "none"])
def test_readings_without_the_prepared_state_are_refused(kept):
    class Backend(CorrelatedReadoutBackend):
        def _sample(self, *arguments):
            return super()._sample(*arguments) | 1 - np.repeat(np.uint8(kept), 2)

    jobs = experiment(separate_preparation=True).submit(Backend([(0.01, 0.02)] * 2), shots=200)
    with pytest.raises(SpamPairsError, match="separate_preparation=False"):
        PairCorrelatedMitigator.from_jobs(jobs)


def test_what_cannot_be_identified_is_in_the_error_bar():
    """Excitation by the first reading looks like a wrong start, up to its own rate."""
    errors = []
    for excitation in (0, 0.01):
        backend = CorrelatedReadoutBackend(
            [(0.01, 0.02)], reset_errors=[(0.02, 0.02)], transitions=[(excitation, 0.02)], seed=1
        )
        mitigator = run(backend, separate_preparation=True, shots=400_000)
        assert mitigator.preparation_errors[0][0] == pytest.approx(0.02, abs=0.001)
        errors.append(mitigator.expectation_value({"0": 9_800_000, "1": 200_000})[1])
    assert errors[0] < 0.001
    assert errors[1] == pytest.approx(2 * 0.01 / 12**0.5, rel=0.15)


@pytest.mark.parametrize("is_as_measured", [False, True])
def test_a_value_that_is_given_counts_as_exact(is_as_measured):
    backend = CorrelatedReadoutBackend(
        [(0.01, 0.02)], reset_errors=[(0.02, 0.02)], transitions=[(0.01, 0.02)], seed=1
    )
    measured, plain = (run(backend, separate_preparation=s, shots=200_000) for s in (True, False))
    known = {0: measured.preparation_errors[0][0] if is_as_measured else 0.02}
    unsure, given, expected = (
        each.expectation_value({"0": 9_800_000, "1": 200_000})[1]
        for each in (measured, *(m.with_preparation_errors(known) for m in (measured, plain)))
    )
    assert given == pytest.approx(expected, rel=0.05)
    assert unsure > 5 * given


def test_known_errors_divide_out_of_the_matrix(mitigator, counts):
    known = {0: 0.004, 3: 0.02}
    flips = [np.array([[1 - e, e], [e, 1 - e]]) for e in (known.get(q, 0) for q in range(5))]
    adjusted = mitigator.with_preparation_errors(known)
    restored = adjusted.assignment_matrix() @ reduce(np.kron, flips[::-1])
    # A wrong start also changes what the qubit does as a spectator, which is left in T.
    assert restored == pytest.approx(mitigator.assignment_matrix(), abs=1.3e-3)
    assert adjusted.expectation_value(counts, "IZIII")[0] == pytest.approx(
        mitigator.expectation_value(counts, "IZIII")[0] * (1 - 2 * 0.02), rel=2e-3
    )
    assert (adjusted.preparation_errors[3], mitigator.preparation_errors[3]) == (
        (0.02, 0.02),
        (0, 0),
    )
    undone = adjusted.with_preparation_errors({"0": 0, "3": (0, 0)})
    assert undone.assignment_matrix() == pytest.approx(mitigator.assignment_matrix(), abs=1e-12)


@pytest.mark.parametrize(
    ("errors", "phrase"),
    [
        ({9: 0.01}, "not calibrated"),
        ({0: -1}, "chance from 0"),
        ({0: "x"}, "chance from 0"),
        ({0: 0.4}, "no percentage"),
        ([0.1], "mapping"),
    ],
)
def test_bad_known_errors(mitigator, errors, phrase):
    with pytest.raises(SpamPairsError, match=phrase):
        mitigator.with_preparation_errors(errors)


def test_a_recording_cannot_be_read_twice():
    with pytest.raises(SpamPairsError, match="cannot read a qubit twice"):
        run(ReplayBackend({"0": {"0": 5}, "1": {"1": 5}}), separate_preparation=True)


@needs_executor
def test_on_ibm():
    calibration = experiment([0, 1], separate_preparation=True)
    falcon = Server("lagos")
    twirled = SamplerV2(falcon.backend(), options={"twirling": {"enable_measure": True}})
    with pytest.raises(SpamPairsError, match="twirling hides"):
        calibration.submit(sampler=twirled)
    assert falcon.attempts == 0
    assert PairCorrelatedMitigator.from_jobs(calibration.submit(falcon.backend())).qubits == (0, 1)
