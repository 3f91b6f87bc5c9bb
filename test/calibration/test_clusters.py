import numpy as np
import pytest

from qiskit_spam_pairs import PairCorrelatedMitigator, SpamPairsWarning
from qiskit_spam_pairs.calibration.estimates import covariance_of_cumulants, cumulants_of
from qiskit_spam_pairs.diagnostics import effects_table
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend

from ..support.devices import (
    calibrate,
    default_labels,
    found,
    in_one_job,
    linked_chain,
    matrix_counts,
    random_channel,
    to_bits,
    to_counts,
    true_matrix,
)


def test_cumulants_and_their_covariance_against_samples(rng):
    chances, outcomes = rng.dirichlet(np.ones(8)), np.arange(8)
    contains = outcomes[:, None] & outcomes == outcomes
    bits = outcomes[:, None] >> np.arange(3) & 1
    moments = (chances @ contains)[None]
    assert cumulants_of(moments)[0, 7] == pytest.approx(
        chances @ (bits - chances @ bits).prod(axis=1)
    )
    sampled = cumulants_of(rng.multinomial(10_000, chances, 20_000) @ contains / 10_000)
    expected = covariance_of_cumulants(moments)[0, 1:, 1:]
    assert np.cov(sampled[:, 1:].T) * 10_000 == pytest.approx(expected, rel=0.05, abs=0.004)


@pytest.mark.parametrize("size", [3, 8, 24])
def test_three_qubits_that_flip_together_in_one_state(size, rng):
    three = [0, size // 2, size - 1]
    # On the widest register, the three lie in one linked group that has to be cut into blocks.
    links = linked_chain(size, 0.01).spectator_effects if size == 24 else ()
    backend = CorrelatedReadoutBackend(
        [(0.01, 0.03)] * size, spectator_effects=links, joint_flips=[(three, 0.06, "101")], seed=3
    )
    mitigator = calibrate(backend, 20_000)
    (row,) = effects_table(mitigator).query("kind == 'cluster'").itertuples()
    assert row.when == f"with q{three[2]}; q0=1, q{three[1]}=0, q{three[2]}=1"
    scores = []
    for state in range(8):
        states = np.tile(rng.integers(0, 2, size), (30_000, 1))
        states[:, three] = state >> np.arange(3) & 1
        counts = to_counts(backend.read_out(states, seed=rng))
        for method in ["local"] if size == 24 else ["exact", "local"]:
            mean, error = mitigator.expectation_value(counts, "ZZZ", three, method=method)
            scores.append((mean - (-1) ** state.bit_count()) / error)
            assert error < 0.01
            peak = mitigator.quasi_probabilities(counts, three, method=method)[state]
            assert peak == pytest.approx(1, abs=0.012)
    assert np.abs(scores).max() < 3.3


@pytest.mark.parametrize(
    "joint", [[((0, 2), 0.025), ((2, 3), 0.025)], [(range(4), 0.02)], [(range(7), 0.002)]]
)
def test_chains_and_larger_sets(joint):
    backend = CorrelatedReadoutBackend([(0.01, 0.03)] * 8, joint_flips=joint, seed=3)
    mitigator = calibrate(backend, 20_000)
    qubits = sorted({qubit for group, _ in joint for qubit in group})
    counts = to_counts(backend.read_out(np.zeros((400_000, 8), dtype=np.uint8)))
    mean, error = mitigator.expectation_value(counts, qubits=qubits)
    assert abs(mean - 1) < 3 * error < 0.012
    assert (
        PairCorrelatedMitigator(**mitigator.settings).expectation_value(counts, qubits=qubits)[0]
        == mean
    )


def test_a_set_too_large_to_hold_is_raised_on_use():
    backend = CorrelatedReadoutBackend(
        [(0.01, 0.03)] * 24, joint_flips=[(range(10), 0.003)], seed=3
    )
    mitigator = calibrate(backend, 1000)
    assert mitigator.verdict.unreliable_qubits == tuple(range(10))
    with pytest.warns(SpamPairsWarning, match="model misses"):
        mitigator.expectation_value({"000": 90, "001": 3}, qubits=[0, 1, 2])


@pytest.mark.parametrize("kind", ["dense", "one column", "permutation", "faint"])
@pytest.mark.parametrize("size", [2, 4, 6])
def test_never_worse_than_the_measured_matrix(size, kind, rng):
    truth = random_channel(size, kind, rng)
    calibration, data = (rng.multinomial(8192, truth.T).T for _ in range(2))
    ours = PairCorrelatedMitigator.from_counts(matrix_counts(calibration)).mitigation_matrix()
    errors = [
        np.linalg.norm(inverse @ data / 8192 - np.eye(2**size))
        for inverse in (ours, np.linalg.inv(calibration / 8192))
    ]
    assert errors[0] < errors[1] * (1 + 1 / 2**size)


def test_a_sparse_device_is_not_saturated():
    backend = linked_chain(4, 0.02)
    mitigator = calibrate(backend, 8192)
    assert mitigator.neighborhoods[0] == (1,)
    assert abs(mitigator.assignment_matrix() - true_matrix(backend)).max() < 0.01


@pytest.mark.parametrize("seed", range(4))
def test_a_pair_on_otherwise_perfect_qubits_stays_sparse(seed):
    backend = CorrelatedReadoutBackend([(0, 0)] * 4, joint_flips=[((0, 3), 0.002)], seed=seed)
    assert found(calibrate(backend, 50_000)) == (set(), {(0, 3)})


@pytest.mark.parametrize("size", [2, 3, 4, 6])
@pytest.mark.parametrize("rate", [0, 2e-5, 3e-4])
def test_a_readout_with_few_errors_or_none_keeps_the_product_model(size, rate):
    mitigator = calibrate(CorrelatedReadoutBackend([(rate, rate)] * size, seed=1), 300)
    assert found(mitigator) == (set(), set())


@pytest.mark.parametrize("size", [2, 3, 4])
def test_an_arbitrary_channel_is_not_taken_for_reset_memory(size, rng):
    truth = random_channel(size, "dense", np.random.default_rng(1))
    counts = matrix_counts(rng.multinomial(20_000, truth.T).T)
    for _ in range(3):
        previous = in_one_job(rng.permutation(list(counts)).tolist())
        mitigator = PairCorrelatedMitigator.from_counts(counts, previous=previous)
        assert abs(mitigator.assignment_matrix() - truth).max() < 0.012


def test_measured_columns_keep_out_memory_that_the_circuits_show():
    errors, crowd = np.zeros((5, 2)), [((0, 1, 2, 3, 4), 0.05), ((0, 1, 3), 0.03, "101")]
    errors[2, 1] = 0.04
    backend = CorrelatedReadoutBackend(
        [(0.01, 0.03)] * 5, joint_flips=crowd, reset_errors=errors, seed=1
    )
    mitigator = calibrate(backend, 10_000)
    assert any("measured columns are used" in note for note in mitigator.verdict.notes)
    assert mitigator.preparation_errors[2][1] == pytest.approx(0.04, abs=0.007)


def test_a_cluster_is_corrected_in_states_that_no_circuit_prepared(rng):
    """Joint flips that are this common differ visibly between the states of the five."""
    backend = CorrelatedReadoutBackend([(0.01, 0.08)] * 8, joint_flips=[(range(5), 0.05)], seed=1)
    labels = [label for label in default_labels(8) if label[-5:] not in ("00110", "10101")]
    mitigator = calibrate(backend, 8000, labels)
    for label in ("00000110", "00010101"):
        counts = to_counts(backend.read_out(np.tile(to_bits(label), (100_000, 1)), seed=rng))
        mean, error = mitigator.expectation_value(counts, "IIIZZZZZ")
        assert abs(mean - (-1) ** label.count("1")) < min(3 * error, 0.25)
