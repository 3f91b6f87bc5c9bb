"""The answer to "does crosstalk matter here?", against the exact matrices of simulated devices."""

from dataclasses import replace
from functools import reduce

import numpy as np
import pytest

from qiskit_spam_pairs import PairCorrelatedMitigator
from qiskit_spam_pairs.calibration.summary import Summary
from qiskit_spam_pairs.mitigator import calibration_of
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend

from ..support.devices import (
    calibrate,
    calibrated_reference,
    default_labels,
    linked_chain,
    matrix_counts,
    random_channel,
    run,
    small_device,
    true_matrix,
)
from ..support.hardware import TORONTO, needs_recordings, recording

RATES = [(0.01, 0.03)] * 6


def answer_of(mitigator):
    return Summary(calibration_of(mitigator)).answer


def product_parities(matrix):
    """What the inverse of the averaged product model makes of [set of qubits, prepared state]."""
    size = len(matrix).bit_length() - 1
    bits = np.arange(len(matrix))[:, None] >> np.arange(size) & 1
    parts = []
    for own in bits.T[::-1]:
        low, high = ((own @ matrix)[own == value].mean() for value in (0, 1))
        parts.append([[1, 1], [1, -1]] @ np.linalg.inv([[1 - low, 1 - high], [low, high]]))
    return reduce(np.kron, parts) @ matrix


def number(qubits):
    return sum(1 << qubit for qubit in qubits)


def fitted(matrix, shots, rng):
    counts = rng.multinomial(shots, matrix.T).T
    return PairCorrelatedMitigator.from_counts(matrix_counts(counts))


@pytest.mark.parametrize(
    "matrix",
    [
        true_matrix(small_device()),
        true_matrix(linked_chain(5, 0.04)),
        true_matrix(CorrelatedReadoutBackend(RATES[:5], joint_flips=[((0, 2, 3), 0.06)])),
        true_matrix(
            CorrelatedReadoutBackend([(0.9, 0.95), *RATES[:3]], joint_flips=[((0, 1), 0.03)])
        ),
        random_channel(3, "dense", np.random.default_rng(1)),
    ],
    ids=["sparse", "chain", "cluster", "inverted", "dense"],
)
def test_stated_misses_are_those_of_the_product_model(matrix, rng):
    answer, truth = answer_of(fitted(matrix, 20_000, rng)), product_parities(matrix)
    assert answer.headline == "Yes."
    for miss in answer.misses:
        real = truth[number(miss.qubits), number(miss.ones)]
        assert miss.value == pytest.approx(real, abs=4 * miss.error)
        assert miss.at_least < abs(real - miss.ideal) < miss.at_least + 0.1
    worst = np.abs(np.abs(truth) - 1).max(axis=1)
    for weight in (1, 2):
        real = max(size for chosen, size in enumerate(worst) if chosen.bit_count() == weight)
        stated = [miss.size for miss in answer.misses if len(miss.qubits) == weight]
        assert max(stated, default=0) == pytest.approx(real, abs=0.012)


def test_error_of_the_opening_miss_is_honest(rng):
    effects = [(0, 1, 0.04), (2, 3, 0.04)]
    matrix = true_matrix(CorrelatedReadoutBackend(RATES[:4], spectator_effects=effects))
    truth, scores = product_parities(matrix), []
    for _ in range(120):  # the root mean square of 30 scores would itself scatter by 13%
        miss = answer_of(fitted(matrix, 2000, rng)).misses[0]
        scores.append((miss.value - truth[number(miss.qubits), number(miss.ones)]) / miss.error)
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.3


def test_parity_of_a_whole_chip(rng):
    backend, mitigator = calibrated_reference(156)
    miss = next(each for each in answer_of(mitigator).misses if len(each.qubits) == 156)
    up, down = np.array(mitigator.to_local().settings["assignment_matrices"])[:, [1, 0], [0, 1]].T
    read = backend.read_out(np.tile(np.isin(range(156), miss.ones), (40_000, 1)), seed=rng)
    values = np.prod((1 - 2.0 * read - (down - up)) / (1 - up - down), axis=1)
    noise = np.hypot(miss.error, values.std() / len(values) ** 0.5)
    assert miss.value == pytest.approx(values.mean(), abs=3 * noise)


@pytest.mark.parametrize("options", [{}, {"estimator": "filtered", "neighborhoods": "all"}])
def test_without_crosstalk_m3_would_do_as_well(options):
    backend = CorrelatedReadoutBackend(RATES[:5])
    for seed in range(4):
        printed = str(calibrate(backend, seed=seed, **options).verdict)
        assert printed.startswith("Does crosstalk matter here? No: M3 would do as well.\n")


def test_a_small_effect_is_named_but_does_not_matter(rng):
    matrix = true_matrix(CorrelatedReadoutBackend(RATES[:4], spectator_effects=[(1, 2, 0.005)]))
    answer = answer_of(fitted(matrix, 100_000, rng))
    assert answer.headline == "No: M3 would do as well."
    assert max(miss.size for miss in answer.misses) == pytest.approx(0.005 / 0.955, abs=0.001)
    assert "The largest miss found" in answer.reasons[0]


def test_an_effect_at_the_edge_of_what_can_be_seen_is_not_cleared():
    backend = CorrelatedReadoutBackend(RATES, joint_flips=[((0, 1), 0.005)])  # ZZ moves by 0.02
    answers = [answer_of(calibrate(backend, 500, seed=seed)).matters for seed in range(6)]
    assert False not in answers and True in answers


@pytest.mark.parametrize("signs", [[1, 1], [1, -1]], ids=["one sign", "mixed"])
def test_weak_spectators_that_add_up_on_one_qubit_are_not_cleared(signs):
    effects = [(0, other, 0.0015 * signs[other % 2]) for other in range(1, 20)]  # Z0 moves by 0.03
    backend = CorrelatedReadoutBackend([(0.02, 0.03)] * 20, spectator_effects=effects)
    answer = answer_of(calibrate(backend, seed=0))
    assert answer.matters or answer.reasons[0].startswith("Qubit(s) 0 have errors that may matter")


def test_no_parity_of_many_qubits_that_flip_together_is_quoted():
    mitigator = calibrate(CorrelatedReadoutBackend(RATES, joint_flips=[(range(4), 0.02)]), seed=1)
    answer = answer_of(mitigator)
    assert answer.matters and "This mitigator corrects it" in answer.reasons[0]
    assert max(len({*miss.qubits} & {0, 1, 2, 3}) for miss in answer.misses) == 3


def test_unreliable_qubits_are_in_no_wide_parity_and_get_no_promise(mitigator):
    calibration = calibration_of(mitigator)
    verdict = replace(calibration.verdict, unreliable_qubits=mitigator.qubits)
    doubted = Summary(replace(calibration, verdict=verdict)).answer
    widths = [max(len(m.qubits) for m in each.misses) for each in (answer_of(mitigator), doubted)]
    assert widths == [5, 2] and "corrects it" not in doubted.reasons[0]


def test_a_twirled_calibration_clears_only_twirled_data():
    calibration = calibration_of(calibrate(CorrelatedReadoutBackend(RATES), seed=0))
    twirled = replace(calibration, provenance=replace(calibration.provenance, twirled=True))
    assert Summary(twirled).answer.headline == "No: M3 would do as well with measurement twirling."
    assert "Wrong starts were not measured" in Summary(calibration).answer.reasons[0]


def test_a_short_calibration_does_not_clear_a_device_and_says_what_would():
    backend = CorrelatedReadoutBackend(RATES, spectator_effects=[(1, 2, 0.02)])
    answer = answer_of(calibrate(backend, 25, seed=0))
    assert answer.headline == "This calibration is too short to tell."
    needed = int(answer.reasons[0].split("About ")[1].split()[0].replace(",", ""))
    assert answer_of(calibrate(backend, needed // len(default_labels(6)), seed=0)).matters


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (
            lambda b: PairCorrelatedMitigator.from_local(calibrate(b).to_local(), shots=99),
            "imported",
        ),
        (lambda b: calibrate(b, labels=["000000", "111111"]), "cannot show every spectator"),
        (lambda b: calibrate(b, neighborhoods=0), "Qubit(s) 1 have errors that may matter"),
        (lambda b: run(b, [1]), "at least two qubits"),
    ],
    ids=["imported", "two states", "no neighbours allowed", "one qubit"],
)
def test_a_calibration_that_cannot_see_crosstalk_says_so(make, reason):
    answer = answer_of(
        make(CorrelatedReadoutBackend(RATES, spectator_effects=[(1, 2, 0.05)], seed=1))
    )
    assert answer.headline == "This calibration cannot tell."
    assert reason in answer.reasons[0]


def test_wrong_starts_are_not_crosstalk_but_m3_overstates_a_parity_by_them():
    mitigator = calibrate(CorrelatedReadoutBackend(RATES), seed=0)
    answer = answer_of(mitigator.with_preparation_errors(dict.fromkeys(range(6), 0.005)))
    assert answer.headline == "No: M3 would do as well, except for preparation errors."
    assert f"overstate the parity of 6 qubits by a factor of {0.99**-6:.3f}" in answer.reasons[1]


@pytest.mark.parametrize("size", [2, 4])
def test_reset_memory_is_never_plainly_called_crosstalk(size):
    memory = [(0, 0.04)] + [(0, 0)] * (size - 1)
    mitigator = calibrate(CorrelatedReadoutBackend(RATES[:size], reset_errors=memory), seed=0)
    expected = "Yes, unless it is imperfect reset." if size == 2 else "No: M3 would do as well, "
    assert answer_of(mitigator).headline.startswith(expected)


def test_memory_that_may_be_a_spectator_does_not_clear_a_device():
    backend = CorrelatedReadoutBackend(RATES[:2], reset_errors=[(0.004, 0.03), (0, 0)], seed=1)
    answer = answer_of(run(backend, shots=10_000, separate_preparation=True))
    assert answer.headline == "This calibration cannot tell."
    assert answer.reasons[0].startswith("Qubit(s) 0 have errors")


@needs_recordings
def test_torontos_miss_is_that_of_its_recorded_counts():
    block = recording(TORONTO).blocks()[0]
    answer = answer_of(block.fit(range(256)))
    miss = answer.misses[0]
    assert answer.headline == "Yes."
    chosen, ones = (number(map(block.qubits.index, each)) for each in (miss.qubits, miss.ones))
    assert miss.size > 0.15
    assert miss.value == pytest.approx(product_parities(block.matrix)[chosen, ones], abs=0.03)
