import numpy as np
import pytest

from qiskit_spam_pairs import PairCorrelatedMitigator, SpamPairsError, SpamPairsWarning

from ..support.devices import (
    calibrated_reference,
    calibration_counts,
    small_device,
    to_counts,
    to_vector,
)


def gathered(distribution, bits):
    """Bit i of each new key is bit ``bits[i]`` of the old one."""
    result = {}
    for key, value in distribution.items():
        new = sum((key >> bit & 1) << place for place, bit in enumerate(bits))
        result[new] = result.get(new, 0) + value
    return result


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("size", [7, 42])
def test_permuting_qubits_and_clbits_only_permutes_the_answer(size, seed):
    backend, mitigator = calibrated_reference(size)
    rng = np.random.default_rng(seed)
    bits = backend.read_out(rng.integers(0, 2, (4, size)).repeat(300, axis=0), seed=rng)
    qubits, clbits = rng.permutation(size), rng.permutation(size + 3)[:size]
    moved = rng.integers(0, 2, (len(bits), size + 3))
    moved[:, clbits] = bits[:, qubits]
    plain, shuffled = to_counts(bits), to_counts(moved)

    expected = gathered(mitigator.quasi_probabilities(plain), qubits.tolist())
    assert mitigator.quasi_probabilities(shuffled, qubits, clbits) == pytest.approx(expected)
    assert mitigator.quasi_probabilities(to_counts(bits[:, qubits]), qubits) == pytest.approx(
        expected
    )
    letters = rng.choice(list("IIZZ01"), size)
    value = mitigator.expectation_value(shuffled, "".join(letters[qubits][::-1]), qubits, clbits)
    assert value == pytest.approx(mitigator.expectation_value(plain, "".join(letters[::-1])))


def test_register_order_and_labels_do_not_matter(counts):
    calibration = calibration_counts(small_device())
    straight = PairCorrelatedMitigator.from_counts(calibration, [9, 2, 5, 7, 0])
    mirrored = PairCorrelatedMitigator.from_counts(
        {state[::-1]: {k[::-1]: v for k, v in each.items()} for state, each in calibration.items()},
        [0, 7, 5, 2, 9],
    )
    assert (
        straight.neighborhoods
        == mirrored.neighborhoods
        == {9: (7,), 2: (), 5: (0, 2), 7: (9,), 0: ()}
    )
    assert straight.pairs == mirrored.pairs == ((0, 2),)
    assert mirrored.quasi_probabilities(counts, [9, 2, 5, 7, 0]) == pytest.approx(
        straight.quasi_probabilities(counts)
    )


def test_neighbor_in_the_data_is_used(mitigator, counts):
    expected = gathered(mitigator.quasi_probabilities(counts), [2, 0])
    assert mitigator.quasi_probabilities(counts, [2, 0]) == pytest.approx(expected)
    assert mitigator.quasi_probabilities(counts, [2, 0], [2, 0]) == pytest.approx(expected)
    assert mitigator.quasi_probabilities(counts, clbits=[2, 0]) == pytest.approx(expected)


@pytest.mark.parametrize("absent", [None, "idle", "unknown"])
def test_neighbor_not_in_the_data(mitigator, absent):
    quasi = mitigator.quasi_probabilities({"01": 70, "10": 30}, [2, 0], absent_neighbors=absent)
    expected = mitigator.mitigation_matrix([2, 0], absent_neighbors=absent) @ [0, 0.7, 0.3, 0]
    assert to_vector(quasi, 2) == pytest.approx(expected)


def test_unnamed_bits_that_may_be_neighbors_warn(mitigator, counts):
    with pytest.warns(SpamPairsWarning, match=r"Qubit\(s\) 3 .* idle"):
        guessed = mitigator.quasi_probabilities(counts, [0], [2])
    assert guessed == mitigator.quasi_probabilities(counts, [0], [2], absent_neighbors="idle")


def test_keys_without_width_that_could_be_either_warn(mitigator):
    with pytest.warns(SpamPairsWarning, match="no width"):
        guessed = mitigator.quasi_probabilities({0: 9, 1: 1}, [4])
    assert guessed == mitigator.quasi_probabilities({"0": 9, "1": 1}, [4])


@pytest.mark.parametrize(
    ("arguments", "phrase"),
    [
        ({"qubits": [1, 1]}, "duplicate entries: 1"),
        ({"qubits": [1, 9]}, r"Unknown qubit\(s\) 9"),
        ({"qubits": []}, "between 1 and"),
        ({"qubits": [0.5]}, "must hold integers"),
        ({"qubits": {0, 1}}, "order matters"),
        ({"qubits": [0, 1], "clbits": [0]}, "2 qubits but 1 clbits"),
        ({"qubits": [0, 1], "clbits": [2, 2]}, "duplicate"),
        ({"qubits": [0], "clbits": [5]}, "5 bits wide, but 6"),
        ({"qubits": [0], "clbits": [-1]}, "must hold integers"),
        ({"shots": 0}, "1 or more"),
        ({"method": "fast"}, "must be one of"),
        ({"absent_neighbors": "zero"}, "must be one of"),
    ],
)
def test_bad_arguments(mitigator, counts, arguments, phrase):
    with pytest.raises(SpamPairsError, match=phrase):
        mitigator.quasi_probabilities(counts, **arguments)
