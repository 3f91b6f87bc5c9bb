import json
from functools import cache

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp

from qiskit_spam_pairs import PairCorrelatedMitigator, SpamPairsError, SpamPairsWarning
from qiskit_spam_pairs.mitigation import planner
from qiskit_spam_pairs.mitigation.local import blocks, near_pairs
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend, crowded_backend, reference_backend

from ...support.devices import (
    calibrate,
    calibrated_reference,
    fidelity,
    ghz_states,
    linked_chain,
    run,
    to_counts,
    to_vector,
    vector_counts,
    warnings_among,
)

GHZ_100 = {0: 0.5, 2**100 - 1: 0.5}


@cache
def chain_calibration(size, strength):
    backend = linked_chain(size, strength)
    return backend, calibrate(backend, 20_000)


def few_strings(backend, rng, number=8, shots=20_000):
    strings = rng.integers(0, 2, (number, backend.num_qubits))
    return to_counts(backend.read_out(strings[rng.integers(0, number, shots)], seed=rng))


@pytest.mark.parametrize("block_size", [1, 3, 8])
@pytest.mark.parametrize("strength", [0.01, 0.05])
def test_cut_links_stay_within_the_reported_error(strength, block_size, monkeypatch, rng):
    monkeypatch.setattr(blocks, "_MAX_BLOCK_QUBITS", block_size)
    backend, mitigator = chain_calibration(11, strength)
    mitigator = PairCorrelatedMitigator(**mitigator.settings)
    monkeypatch.setattr(planner, "_WORST_OVER_USUAL", np.inf)  # its warning has its own test
    for counts in (
        few_strings(backend, rng),
        to_counts(backend.read_out(ghz_states(11, 20_000, rng), seed=rng)),
    ):
        for diagonal in [
            "Z" * 11,
            "1" * 11,
            *("".join(rng.choice(list("IZZ01"), 11)) for _ in range(5)),
        ]:
            exact, local = (
                mitigator.expectation_value(counts, diagonal, method=m) for m in ("exact", "local")
            )
            assert abs(local[0] - exact[0]) <= local.cut_error < 160 * strength**2
            assert local[1] == pytest.approx(exact[1], rel=0.1, abs=2e-5)
        exact, local = (mitigator.quasi_probabilities(counts, method=m) for m in ("exact", "local"))
        assert abs(to_vector(local, 11) - to_vector(exact, 11)).max() < 1e-3 + local.cut_error


def test_without_cuts_expectation_values_are_exact(rng):
    backend, mitigator = calibrated_reference(12)
    counts = few_strings(backend, rng)
    operator = SparsePauliOp(
        ["".join(rng.choice(list("IIZ"), 12)) for _ in range(60)], rng.normal(size=60)
    )
    named_only = json.dumps(json.loads(mitigator.settings["calibration"]) | {"weak": None})
    exact, local = (
        PairCorrelatedMitigator(named_only).expectation_value(counts, operator, method=m)
        for m in ("exact", "local")
    )
    assert local == pytest.approx(exact, rel=1e-9)
    assert (exact.method, local.method, local.cut_error) == ("exact", "local", 0)


def test_projectors_on_perfect_qubits_are_not_singular(monkeypatch):
    monkeypatch.setattr(blocks, "_MAX_BLOCK_QUBITS", 1)
    backend = CorrelatedReadoutBackend(
        [(0, 0)] * 4, spectator_effects=[(1, 2, 0.02)], joint_flips=[((0, 3), 0.002)], seed=1
    )
    mitigator = calibrate(backend, 50_000)
    counts = {"0000": 500, "1111": 480, "1101": 9, "0110": 1, "1001": 2}
    for diagonal in ("1111", "0000", "1I01", "0II1"):
        exact, local = (
            mitigator.expectation_value(counts, diagonal, method=m) for m in ("exact", "local")
        )
        assert local == pytest.approx(exact, abs=3e-4)


@pytest.mark.parametrize("asked", [[5], [9, 0, 4, 5], [0, 1, 2, 3, 4, 5, 6, 7, 9]])
def test_unasked_neighbors_are_used(asked, rng):
    backend, mitigator = chain_calibration(11, 0.01)
    counts = few_strings(backend, rng)
    exact, local = (
        mitigator.quasi_probabilities(counts, asked, method=m) for m in ("exact", "local")
    )
    assert to_vector(local, len(asked)) == pytest.approx(to_vector(exact, len(asked)), abs=5e-4)


def test_the_papers_model_on_a_wide_register(rng):
    backend = reference_backend(14)
    mitigator = run(backend, neighborhoods=0, design="filtered", shots=20_000)
    counts = few_strings(backend, rng)
    with warnings_among("model misses"):
        exact = mitigator.expectation_value(counts, "Z" * 12, range(12), method="exact")
        assert mitigator.expectation_value(
            counts, "Z" * 12, range(12), method="local"
        ) == pytest.approx(exact, abs=1e-3)
        assert sum(mitigator.quasi_probabilities(counts).values()) == pytest.approx(1)


def test_strong_links_warn(rng):
    with pytest.warns(SpamPairsWarning, match="quality is bad"):
        backend, mitigator = chain_calibration(11, 0.2)
    counts = to_counts(backend.read_out(ghz_states(11, 100_000, rng), seed=rng))
    for call in (mitigator.quasi_probabilities, mitigator.expectation_value):
        with warnings_among("strongly linked", "mean error above", "Likely causes") as said:
            call(counts, method="local")
        assert any("strongly linked" in str(each.message) for each in said)


@pytest.mark.parametrize("size", [42, 100])
def test_near_pairs_give_the_same_peaks_as_all_pairs(size, monkeypatch, rng):
    backend, mitigator = calibrated_reference(size)
    counts = few_strings(backend, rng, number=3, shots=2500)
    results = []
    for limit in (0, 10**6):
        monkeypatch.setattr(near_pairs, "_PRODUCT_BELOW", limit)
        results.append(mitigator.quasi_probabilities(counts))

    def everything(self, strings, counts):
        return near_pairs.all_pairs(np.arange(len(strings)), len(strings))

    monkeypatch.setattr(near_pairs.NearPairs, "find", everything)
    for near in results:
        assert near == pytest.approx(mitigator.quasi_probabilities(counts), abs=5e-4)


@pytest.mark.parametrize("seed", range(3))
def test_dense_crosstalk_against_the_exact_method(seed, rng):
    backend = crowded_backend(13, seed=seed)
    mitigator, counts = calibrate(backend, 1000), few_strings(backend, rng, shots=100_000)
    exact, local = (mitigator.quasi_probabilities(counts, method=m) for m in ("exact", "local"))
    assert abs(to_vector(local, 13) - to_vector(exact, 13)).max() < 1e-3


def test_a_table_entry_near_zero_gives_no_wild_value(monkeypatch):
    """In the inverse, the joint flips of 0 and 1 cancel their flipping together by chance."""
    monkeypatch.setattr(blocks, "_MAX_BLOCK_QUBITS", 2)
    document = json.loads(
        run(CorrelatedReadoutBackend([(0.1, 0.1)] * 4, seed=1)).settings["calibration"]
    )
    for factor in document["flips"]:
        factor["coefficients"] = [0.1, 0.1]
    document["covariance"] = {"rows": [], "columns": [], "values": []}
    for covariance in np.linspace(0.006, 0.007, 201):
        document["pairs"] = [
            {
                "qubits": ends,
                "spectators": [],
                "masks": [0],
                "patterns": [0],
                "coefficients": [value],
            }
            for ends, value in [([0, 1], covariance), ([0, 2], 0.002), ([1, 3], 0.002)]
        ]
        mitigator = PairCorrelatedMitigator(json.dumps(document))
        counts = vector_counts(mitigator.assignment_matrix()[:, 0] * 10**6)
        quasi = mitigator.quasi_probabilities(counts, method="local")
        assert abs(to_vector(quasi, 4)[1:]).max() < 0.003


def test_projection_serves_the_peaks_first_but_keeps_a_real_background(rng):
    backend, mitigator = calibrated_reference(42)
    peaks = rng.integers(0, 2, (10, 42))
    keys = [int(key, 2) for key in to_counts(peaks)]
    for gate_error in (0, 0.004):
        states = peaks[rng.integers(0, 10, 30_000)] ^ (rng.random((30_000, 42)) < gate_error)
        counts = to_counts(backend.read_out(states, seed=rng))
        ours = mitigator.probabilities(counts)
        plain = mitigator.quasi_probabilities(counts).nearest_probability_distribution()
        misses = [
            abs(sum(each[key] for key in keys) - (1 - gate_error) ** 42) for each in (ours, plain)
        ]
        assert misses[0] < (0.03 if gate_error else misses[1] / 2)
        assert sum(ours.values()) == pytest.approx(1)


def test_ghz_on_100_qubits(rng):
    backend, mitigator = calibrated_reference(100)
    counts = to_counts(backend.read_out(ghz_states(100, 10_000, rng), seed=rng))
    quasi = mitigator.quasi_probabilities(counts)
    assert (quasi.method, quasi.shots, quasi.num_bits) == ("local", 10_000, 100)
    assert sum(quasi.values()) == pytest.approx(1)
    assert quasi == mitigator.quasi_probabilities(dict(reversed(counts.items())))
    assert quasi[0] == pytest.approx(mitigator.expectation_value(counts, "0" * 100)[0], abs=1e-3)
    for correction in ("projection", "bayesian"):
        distribution = mitigator.probabilities(counts, correction=correction)
        assert fidelity(distribution, GHZ_100) > 0.9
        assert sum(distribution.values()) == pytest.approx(1)
    with pytest.raises(SpamPairsError, match="limited to 24"):
        mitigator.probabilities(counts, correction="least_squares")


def test_ghz_on_part_of_a_wider_measurement(rng):
    backend, mitigator = calibrated_reference(100)
    states = rng.integers(0, 2, (20_000, 100))
    states[:, :50] = ghz_states(50, 20_000, rng)
    distribution = mitigator.probabilities(to_counts(backend.read_out(states, seed=rng)), range(50))
    assert fidelity(distribution, {0: 0.5, 2**50 - 1: 0.5}) > 0.97


@pytest.mark.parametrize("correction", ["projection", "bayesian"])
def test_spread_out_state_is_left_alone(correction, rng):
    backend, mitigator = calibrated_reference(100)
    counts = to_counts(backend.read_out(rng.integers(0, 2, (2000, 100)), seed=rng))
    expected = {int(key, 2): 1 / 2000 for key in counts}
    with pytest.warns(SpamPairsWarning, match="100% .* is left uncorrected"):
        assert mitigator.probabilities(counts, correction=correction) == pytest.approx(
            expected, rel=1e-4
        )


@pytest.mark.parametrize("correction", ["projection", "bayesian"])
def test_peak_on_a_spread_out_background(correction, rng):
    backend, mitigator = calibrated_reference(100)
    states = rng.integers(0, 2, (10_000, 100))
    states[:3000] = 1
    with pytest.warns(SpamPairsWarning, match="is left uncorrected"):
        distribution = mitigator.probabilities(
            to_counts(backend.read_out(states, seed=rng)), correction=correction
        )
    assert distribution[2**100 - 1] == pytest.approx(0.3, abs=0.05)


@pytest.mark.parametrize("weight", [1, 2, 10, 40])
def test_parities_on_100_qubits(weight, rng):
    backend, mitigator = calibrated_reference(100)
    affected = [qubit for qubit, _, _ in backend.spectator_effects]
    support = list(dict.fromkeys([*affected, *range(100)]))[:weight]
    counts = to_counts(backend.read_out(np.ones((50_000, 100)), seed=rng))
    mean, error = mitigator.expectation_value(counts, qubits=support)
    assert abs(mean - (-1) ** weight) < 3 * error < 0.3


def test_function_of_a_few_qubits_in_a_large_linked_group(rng):
    backend, mitigator = chain_calibration(24, 0.01)
    counts = few_strings(backend, rng)
    by_function = mitigator.expectation_value(counts, lambda key: (-1) ** key.count("1"), [3, 12])
    assert by_function.method == "local"
    assert by_function == pytest.approx(
        mitigator.expectation_value(counts, "ZZ", [3, 12]), abs=1e-5
    )
