import numpy as np
import pytest
from qiskit_experiments.data_processing import CorrelatedReadoutMitigator, LocalReadoutMitigator
from scipy.optimize import minimize

from qiskit_spam_pairs import PairCorrelatedMitigator, SpamPairsError, SpamPairsWarning
from qiskit_spam_pairs.mitigation import exact, valid
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend

from ..support.devices import (
    calibrate,
    calibrated_reference,
    ghz_states,
    linked_chain,
    matrix_counts,
    run,
    small_device,
    to_counts,
    to_vector,
    true_matrix,
    vector_counts,
    warnings_among,
)


def assert_matches_dense_inverse(mitigator, rng):
    size = len(mitigator.qubits)
    counts = rng.integers(0, 50, 2**size)
    expected = np.linalg.solve(mitigator.assignment_matrix(), counts / counts.sum())
    quasi = mitigator.quasi_probabilities(vector_counts(counts))
    assert quasi.method == "exact"
    assert to_vector(quasi, size) == pytest.approx(expected, abs=1e-11)
    diagonal = rng.normal(size=2**size)
    assert mitigator.expectation_value(vector_counts(counts), diagonal)[0] == pytest.approx(
        diagonal @ expected, abs=1e-10
    )


def test_small_groups(mitigator, rng):
    assert_matches_dense_inverse(mitigator, rng)


def test_one_large_group_is_solved_without_its_matrix(rng):
    assert_matches_dense_inverse(calibrate(linked_chain(11, 0.05)), rng)


@pytest.mark.parametrize("dense_limit", [14, 0], ids=["dense", "pair by pair"])
def test_the_papers_first_order_model(dense_limit, monkeypatch, rng):
    monkeypatch.setattr(exact, "MAX_DENSE_QUBITS", dense_limit)
    monkeypatch.setattr(exact, "_ALWAYS_DENSE", 2)
    with warnings_among("quality is bad", "model misses"):
        assert_matches_dense_inverse(run(small_device(), neighborhoods=1, design="filtered"), rng)


def test_twenty_qubits_on_request(rng):
    backend, mitigator = calibrated_reference(20)
    counts = to_counts(backend.read_out(ghz_states(20, 20_000, rng), seed=rng))
    quasi = mitigator.quasi_probabilities(counts, method="exact")
    assert (quasi.method, len(quasi)) == ("exact", 2**20)
    assert quasi[0] + quasi[2**20 - 1] == pytest.approx(1, abs=0.02)


def test_exact_method_is_refused_beyond_its_limit():
    _, mitigator = calibrated_reference(42)
    for call in (mitigator.quasi_probabilities, mitigator.expectation_value):
        with pytest.raises(SpamPairsError, match="limited to 24 qubits"):
            call({"0" * 42: 1}, method="exact")


def test_agrees_with_the_stock_mitigators_in_ascending_order(mitigator, counts):
    stock = CorrelatedReadoutMitigator(
        mitigator.assignment_matrix().clip(min=0)
        / mitigator.assignment_matrix().clip(min=0).sum(axis=0)
    )
    assert mitigator.expectation_value(counts, "Z1IZ0")[0] == pytest.approx(
        stock.expectation_value(counts, "Z1IZ0")[0], abs=1e-3
    )
    assert mitigator.stddev_upper_bound(1000) == pytest.approx(
        stock.stddev_upper_bound(1000), rel=1e-3
    )

    local = mitigator.to_local()
    assert isinstance(local, LocalReadoutMitigator)
    ours = PairCorrelatedMitigator.from_local(local, shots=1000)
    for qubits in (None, [1, 3, 4]):
        quasi = ours.quasi_probabilities(counts, qubits)
        assert quasi == pytest.approx(local.quasi_probabilities(counts, qubits))
        assert quasi.stddev_upper_bound == pytest.approx(local.stddev_upper_bound(1000, qubits))
        assert ours.sampling_overhead(qubits) == pytest.approx(
            local.stddev_upper_bound(1, qubits) ** 2
        )


def test_least_squares_finds_the_constrained_minimum(mitigator, counts):
    matrix, measured = mitigator.assignment_matrix(), to_vector(counts, 5) / 1000
    best = minimize(
        lambda p: ((matrix @ p - measured) ** 2).sum(),
        measured,
        bounds=[(0, 1)] * 32,
        constraints={"type": "eq", "fun": lambda p: p.sum() - 1},
        method="SLSQP",
        tol=1e-15,
    )
    ours = to_vector(mitigator.probabilities(counts, correction="least_squares"), 5)
    assert ours == pytest.approx(best.x, abs=1e-5)
    assert abs(ours - to_vector(mitigator.probabilities(counts), 5)).max() > 1e-4


def test_bayesian_unfolding_is_the_textbook_iteration(mitigator, counts):
    matrix, measured = mitigator.assignment_matrix(), to_vector(counts, 5) / 1000
    prior = np.full(32, 1 / 32)
    for _ in range(7):
        joint = matrix * prior
        prior = measured @ (joint / joint.sum(axis=1, keepdims=True))
    ours = mitigator.probabilities(counts, correction="bayesian", iterations=7)
    assert to_vector(ours, 5) == pytest.approx(prior, abs=1e-6)


@pytest.mark.parametrize("correction", ["projection", "least_squares", "bayesian"])
def test_valid_corrections_recover_a_state(mitigator, correction, rng):
    counts = to_counts(small_device().read_out(ghz_states(5, 50_000, rng)))
    distribution = mitigator.probabilities(counts, correction=correction)
    assert min(distribution.values()) > 0
    assert sum(distribution.values()) == pytest.approx(1)
    assert distribution[0] + distribution[31] > 0.985


def test_projection_is_qiskits_but_keeps_width_and_shots(mitigator):
    quasi = mitigator.quasi_probabilities({"00000": 90, "00001": 10})
    nearest, distance = quasi.nearest_probability_distribution(return_distance=True)
    stock, stock_distance = super(type(quasi), quasi).nearest_probability_distribution(True)
    assert (nearest, distance) == (pytest.approx(stock), pytest.approx(stock_distance))
    assert nearest.shots == 100
    assert {len(key) for key in nearest.binary_probabilities()} == {5}


@pytest.mark.parametrize("correction", ["least_squares", "bayesian"])
def test_unconverged_correction_warns(mitigator, counts, correction, monkeypatch):
    monkeypatch.setattr(valid, "_MAX_ITERATIONS", 2)
    with pytest.warns(SpamPairsWarning, match="not converged"):
        mitigator.probabilities(counts, correction=correction)


def test_unconverged_solver_raises(monkeypatch):
    monkeypatch.setattr(exact, "_TOLERANCE", 1e-30)
    with pytest.raises(SpamPairsError, match="did not converge"):
        calibrate(linked_chain(10, 0.05)).quasi_probabilities(
            {"0" * 10: 5, "1" * 10: 3}, method="exact"
        )


def test_dead_qubit_is_named_and_blocks_nothing_else():
    backend = CorrelatedReadoutBackend([(0.01, 0.03), (1, 0), (0.02, 0.04)])
    mitigator = PairCorrelatedMitigator.from_counts(
        matrix_counts(np.rint(true_matrix(backend) * 1e6)), [5, 7, 9]
    )
    counts = vector_counts(true_matrix(backend)[:, 0b101] * 1e6)
    for call in (lambda: mitigator.quasi_probabilities(counts), mitigator.mitigation_matrix):
        with pytest.raises(SpamPairsError, match=r"Qubit\(s\) 7 cannot be corrected"):
            call()
    assert mitigator.quasi_probabilities(counts, [5, 9])[0b11] == pytest.approx(1)
    assert mitigator.expectation_value(counts, "ZIZ")[0] == pytest.approx(1)


def test_dead_neighbor_is_averaged_with_a_warning():
    backend = CorrelatedReadoutBackend(
        [(0.01, 0.03), (1, 0)], spectator_effects=[(0, 1, 0.1)], seed=1
    )
    mitigator = calibrate(backend)
    with pytest.warns(SpamPairsWarning, match=r"Dead qubit\(s\) 1"):
        quasi = mitigator.quasi_probabilities({"10": 80, "11": 20}, [0])
    assert quasi == pytest.approx(
        mitigator.quasi_probabilities({"0": 80, "1": 20}, [0], absent_neighbors="unknown")
    )


def test_singular_crosstalk_names_its_qubits():
    half_swapped = np.array([[2, 0, 0, 0], [0, 1, 1, 0], [0, 1, 1, 0], [0, 0, 0, 2]]) * 5000
    counts = matrix_counts(np.kron(np.eye(2, dtype=int), half_swapped))
    with pytest.warns(SpamPairsWarning, match="quality is bad"):
        mitigator = PairCorrelatedMitigator.from_counts(
            counts, [4, 6, 8], neighborhoods="all", estimator="filtered"
        )
    with (
        warnings_among("mean error above"),
        pytest.raises(SpamPairsError, match="between qubits 4, 6 makes the readout model singular"),
    ):
        mitigator.quasi_probabilities({"000": 1})


@pytest.mark.parametrize("method", ["exact", "local"])
def test_inverted_qubits_are_corrected(method, rng):
    backend = CorrelatedReadoutBackend(
        [(0.95, 0.9), (0.01, 0.03), (0.02, 0.04)],
        spectator_effects=[(1, 0, 0.05)],
        joint_flips=[((0, 2), 0.03)],
        seed=2,
    )
    mitigator = calibrate(backend, 50_000)
    counts = to_counts(backend.read_out(ghz_states(3, 50_000, rng)))
    expected = mitigator.mitigation_matrix() @ to_vector(counts, 3) / 50_000
    with pytest.warns(SpamPairsWarning, match="more often than not"):
        quasi = mitigator.quasi_probabilities(counts, method=method)
    assert to_vector(quasi, 3) == pytest.approx(expected)
    assert expected[0] + expected[7] == pytest.approx(1, abs=0.02)
