from functools import reduce
from itertools import permutations

import numpy as np
import pytest

from qiskit_spam_pairs import PairCorrelatedMitigator, SpamPairsError, diagnostics
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend

from ..support import reference
from ..support.devices import (
    bad_quality,
    calibrate,
    chain,
    matrix_counts,
    small_device,
    true_matrix,
)

CORRELATORS = [
    (diagnostics.correlator_a, reference.correlator_a, 2),
    (diagnostics.correlator_b, reference.correlator_b, 3),
    (diagnostics.correlator_c, lambda matrix, i, j: reference.correlator_c(matrix, i, j, 0), 2),
    (
        lambda m: diagnostics.correlator_c(m, "00010"),
        lambda matrix, i, j: reference.correlator_c(matrix, i, j, 2),
        2,
    ),
]


def paper_calibration(seed):
    counts = np.random.default_rng(seed).multinomial(8000, true_matrix(small_device()).T).T
    options = {"neighborhoods": 1, "estimator": "filtered", "coupling_map": chain(5)}
    with bad_quality("miss the model"):  # one hop is too few for this device
        return PairCorrelatedMitigator.from_counts(matrix_counts(counts), **options), counts / 8000


@pytest.mark.parametrize(("ours", "literal", "rank"), CORRELATORS)
def test_correlators_are_the_papers_with_honest_errors(ours, literal, rank):
    truth, entries = true_matrix(small_device()), list(permutations(range(5), rank))
    expected = np.array([literal(truth, *entry) for entry in entries])
    scores = []
    for seed in range(20):
        mitigator, measured = paper_calibration(seed)
        correlator, places = ours(mitigator), tuple(np.transpose(entries))
        assert correlator.values[places] == pytest.approx(
            [literal(measured, *entry) for entry in entries], abs=1e-14
        )
        scores.append((correlator.values[places] - expected) / correlator.errors[places])
    assert np.sqrt(np.mean(np.square(scores))) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize(("ours", "literal", "rank"), CORRELATORS[:3])
def test_pooled_correlators_match_the_truth(ours, literal, rank):
    backend = CorrelatedReadoutBackend(
        [(0.02, 0.04)] * 8,
        spectator_effects=[(1, 6, (0.04, 0.01)), (2, (0, 5), 0.05)],
        joint_flips=[((3, 7), 0.02)],
        seed=1,
    )
    correlator, truth = ours(calibrate(backend)), true_matrix(backend)
    entries = list(permutations(range(8), rank))
    expected, places = (
        np.array([literal(truth, *entry) for entry in entries]),
        tuple(np.transpose(entries)),
    )
    assert correlator.source == "pooled"
    scores = (correlator.values[places] - expected) / correlator.errors[places]
    assert np.sqrt(np.mean(scores**2)) == pytest.approx(1, abs=0.35)
    assert (correlator.significant[places] == (abs(expected) > 1e-3)).all()


def test_mean_fields_and_single_qubit_families():
    mitigator, measured = paper_calibration(0)

    def matrix(qubit, backgrounds):
        return np.mean(
            [
                [
                    [
                        reference.expectation(
                            measured, {qubit: x}, state & ~(1 << qubit) | own << qubit
                        )
                        for own in (0, 1)
                    ]
                    for x in (0, 1)
                ]
                for state in backgrounds
            ],
            axis=0,
        )

    matrices = diagnostics.single_qubit_matrices
    assert matrices(mitigator, "uniform-0")[3] == pytest.approx(matrix(3, [0]))
    assert matrices(mitigator, "uniform-1")[3] == pytest.approx(matrix(3, [0b10100]))
    assert matrices(mitigator, "uniform-1", measured=True)[3] == pytest.approx(matrix(3, [31]))
    assert matrices(mitigator)[3] == pytest.approx(matrix(3, [0, 4, 16, 20]))
    assert matrices(mitigator, neighborhoods="all", measured=True)[0] == pytest.approx(
        matrix(0, range(32))
    )
    assert diagnostics.mean_fields(mitigator, "01001")[0] == pytest.approx(matrix(0, [0])[:, 1])
    assert diagnostics.mean_fields(mitigator, 9, measured=True)[0] == pytest.approx(
        matrix(0, [8])[:, 1]
    )

    product = reduce(np.kron, [matrix(qubit, [0]) for qubit in reversed(range(5))])
    assert diagnostics.transition_matrix(mitigator, "prod", family="uniform-0") == pytest.approx(
        product
    )
    assert diagnostics.single_qubit_spam_errors(mitigator)[2] == pytest.approx(
        1 - matrix(2, [0]).trace() / 2
    )
    assert diagnostics.total_spam_error(mitigator, "meas") == pytest.approx(
        reference.scaled_frobenius(measured - np.eye(32))
    )
    assert diagnostics.total_spam_error(mitigator, "meas", norm="max") == pytest.approx(
        1 - measured.diagonal().min()
    )


def test_what_was_not_measured_is_not_made_up(mitigator):
    with pytest.raises(SpamPairsError, match=r"00001.* were not measured"):
        diagnostics.transition_matrix(calibrate(small_device(), labels=["00000", "11111"]), "meas")
    with pytest.raises(SpamPairsError, match="holds no measurements"):
        diagnostics.correlator_a(PairCorrelatedMitigator.from_local(mitigator.to_local(), shots=10))
    assert np.isnan(
        diagnostics.correlator_a(calibrate(small_device(), labels=["00000", "11111"])).values[0, 3]
    )
