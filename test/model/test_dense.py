import warnings
from functools import reduce

import numpy as np
import pytest

from qiskit_spam_pairs import PairCorrelatedMitigator, SpamPairsError, SpamPairsWarning
from qiskit_spam_pairs.diagnostics import max_norm, scaled_frobenius_norm, transition_matrix
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend

from ..support import reference
from ..support.devices import calibrated_reference, matrix_counts, true_matrix


@pytest.mark.parametrize("size", range(1, 8))
@pytest.mark.parametrize("seed", range(2))
def test_t_est_is_the_papers_formula(size, seed):
    rng = np.random.default_rng([size, seed])
    counts = rng.integers(0, 20, (2**size, 2**size)) + 30 * 2**size * np.eye(2**size, dtype=int)
    neighborhoods = {
        i: [j for j in range(size) if j != i and rng.random() < 0.4] for i in range(size)
    }
    labels = rng.permutation(40)[:size].tolist()
    # Random counts follow no neighbourhoods, so the verdict may be bad.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SpamPairsWarning)
        mitigator = PairCorrelatedMitigator.from_counts(
            matrix_counts(counts, reference.filtered_states(size, neighborhoods)),
            labels,
            neighborhoods={labels[i]: [labels[j] for j in js] for i, js in neighborhoods.items()},
            estimator="filtered",
        )
    assert len(caught) == (mitigator.verdict.quality == "bad")
    mean, pair = reference.t_mean_and_t_pair(counts / counts.sum(axis=0), neighborhoods)
    assert abs(mitigator.assignment_matrix() - (mean + pair)).max() < 1e-12
    assert abs(transition_matrix(mitigator, "mean") - mean).max() < 1e-12
    assert abs(transition_matrix(mitigator, "pair") - pair).max() < 1e-12


def test_sparse_model_holds_products_of_disjoint_pairs():
    device = CorrelatedReadoutBackend(
        [(0.01, 0.03)] * 4, joint_flips=[((0, 2), 0.05), ((1, 3), 0.05)]
    )
    truth = true_matrix(device)
    counts = matrix_counts(np.rint(truth * 1e9))
    sparse = PairCorrelatedMitigator.from_counts(counts)
    paper = PairCorrelatedMitigator.from_counts(counts, neighborhoods="all", estimator="filtered")
    assert abs(sparse.assignment_matrix() - truth).max() < 1e-7
    assert abs(paper.assignment_matrix() - truth).max() > 1e-3


@pytest.mark.parametrize("size", [2, 5, 8])
def test_appendix_limit(size):
    error = 1e-7
    matrix = reduce(np.kron, [np.array([[1 - error, error], [error, 1 - error]])] * size)
    norm = scaled_frobenius_norm(matrix - np.eye(2**size))
    assert norm == pytest.approx(np.sqrt(size * (size + 1)) * error, rel=1e-5)


def test_max_norm():
    assert max_norm([[0.1, -0.7], [0.3, 0.2]]) == 0.7
    with pytest.raises(SpamPairsError, match="Expected a matrix"):
        max_norm([1, 2])


def test_subset_takes_the_others_as_idle_or_averaged(mitigator):
    full = mitigator.assignment_matrix().reshape((2,) * 10)
    marginal = full.sum(axis=(0, 1, 3))  # reads qubits 2 and 0; then prepared qubits 4 to 0
    idle = marginal[:, :, 0, 0, :, 0, :].reshape(4, 4)
    averaged = marginal.mean(axis=(2, 3, 5)).reshape(4, 4)
    assert mitigator.assignment_matrix([0, 2]) == pytest.approx(idle)
    assert mitigator.assignment_matrix([0, 2], absent_neighbors="unknown") == pytest.approx(
        averaged
    )
    swapped = np.ix_([0, 2, 1, 3], [0, 2, 1, 3])
    assert mitigator.assignment_matrix([2, 0]) == pytest.approx(idle[swapped])


def test_mitigation_matrix_is_the_inverse(mitigator):
    product = mitigator.mitigation_matrix([4, 1, 2]) @ mitigator.assignment_matrix([4, 1, 2])
    assert product == pytest.approx(np.eye(8), abs=1e-12)


def test_large_matrix_is_refused():
    _, mitigator = calibrated_reference(42)
    for build in (mitigator.assignment_matrix, mitigator.mitigation_matrix):
        with pytest.raises(SpamPairsError, match="limit is 14 qubits"):
            build(range(15))
