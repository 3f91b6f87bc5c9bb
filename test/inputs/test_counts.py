import numpy as np
import pytest
from qiskit.primitives import BitArray
from qiskit.result import Counts, ProbDistribution

from qiskit_spam_pairs import PairCorrelatedMitigator, SpamPairsError, SpamPairsWarning

from ..support.devices import calibration_counts, small_device


def rekeyed(function):
    return lambda counts: {function(key): value for key, value in counts.items()}


SPELLINGS = {
    "spaces": rekeyed(lambda key: f"{key[:2]} {key[2:]}"),
    "uneven spaces": rekeyed(lambda key: key.replace("10", "1 0", 1)),
    "hex": rekeyed(lambda key: hex(int(key, 2))),
    "upper-case hex": rekeyed(lambda key: hex(int(key, 2)).upper()),
    "0b": rekeyed(lambda key: bin(int(key, 2))),
    "padded 0b": rekeyed(lambda key: "0b" + key),
    "integers": rekeyed(lambda key: int(key, 2)),
    "numpy": lambda counts: {np.int64(int(k, 2)): np.uint16(v) for k, v in counts.items()},
    "Counts": Counts,
    "hex Counts": lambda counts: Counts(SPELLINGS["hex"](counts)),
    "integer Counts": lambda counts: Counts(SPELLINGS["integers"](counts)),
    "Counts of registers": lambda counts: Counts(
        SPELLINGS["hex"](counts), creg_sizes=[["a", 2], ["b", 3]], memory_slots=5
    ),
    "zero counts": lambda counts: {"01010": 0} | counts,
    "BitArray": lambda counts: BitArray.from_counts(counts, num_bits=5),
    "distribution": lambda counts: ProbDistribution(
        {k: v / sum(counts.values()) for k, v in counts.items()}, sum(counts.values())
    ),
}


@pytest.mark.parametrize("method", ["exact", "local"])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_give_the_same_result(mitigator, counts, spelling, method):
    other = SPELLINGS[spelling](counts)
    for qubits in (None, [3, 0]):
        quasi = mitigator.quasi_probabilities(other, qubits, method=method)
        assert quasi == pytest.approx(mitigator.quasi_probabilities(counts, qubits, method=method))
        assert quasi.shots == 1000
        assert mitigator.expectation_value(other, None, qubits, method=method) == pytest.approx(
            mitigator.expectation_value(counts, None, qubits)
        )


@pytest.mark.parametrize("spelling", ["spaces", "hex", "integers", "BitArray"])
def test_spellings_in_a_calibration(spelling):
    clean = calibration_counts(small_device(), 500)
    other = {int(state, 2): SPELLINGS[spelling](counts) for state, counts in clean.items()}
    expected = PairCorrelatedMitigator.from_counts(clean).assignment_matrix()
    assert (
        PairCorrelatedMitigator.from_counts(other, range(5)).assignment_matrix() == expected
    ).all()


def test_distribution_keeps_the_width_of_its_strings(mitigator):
    probabilities = {"00010": 0.98, "00000": 0.02}
    expected = mitigator.quasi_probabilities(probabilities, [1, 0])
    assert mitigator.quasi_probabilities(ProbDistribution(probabilities), [1, 0]) == expected


def test_probabilities(mitigator, counts):
    probabilities = {key: value / 1000 for key, value in counts.items()}
    expected = mitigator.expectation_value(counts)
    assert mitigator.expectation_value(probabilities, shots=1000) == pytest.approx(expected)
    assert mitigator.quasi_probabilities(probabilities).shots is None
    with pytest.warns(SpamPairsWarning, match="Pass `shots=`"):
        mean, error = mitigator.expectation_value(probabilities)
    assert mean == pytest.approx(expected[0])
    assert np.isnan(error)
    with pytest.warns(SpamPairsWarning, match="add up to 1000, but shots=50"):
        mitigator.expectation_value(counts, shots=50)


@pytest.mark.parametrize("method", ["exact", "local"])
def test_single_string(mitigator, method):
    quasi = mitigator.quasi_probabilities({"00001": 7}, method=method)
    assert sum(quasi.values()) == pytest.approx(1)
    assert quasi.binary_probabilities()["00001"] >= 1 - 1e-12


@pytest.mark.parametrize(
    ("data", "phrase"),
    [
        ({}, "empty"),
        ({"00000": 0}, "empty"),
        ({"00000": 5, "00001": -1}, "'00001' is -1"),
        ({"00000": float("nan")}, "NaN"),
        ({"00000": None}, "NaN|real numbers"),
        ({"00000": 1j}, "real numbers"),
        ({"00200": 1}, "'00200' is not a bit string"),
        ({"0000é": 1}, "not a bit string"),
        ({"": 1}, "not a bit string"),
        ({-1: 1}, "not a bit string"),
        ({1.0: 1}, "not a bit string"),
        ({"0x1 0x0": 1}, "not a bit string"),
        ({"00000": 1, "0x1": 1}, "mix"),
        ({"00000": 1, "0000": 1, "000000": 1}, "4 bits .* has 6"),
        ({"000000": 1}, "6 bits wide, but 5"),
        ({"000": 1}, "3 bits wide, but 5"),
        ({32: 1}, "6 bits wide, but 5"),
        ({1 << 10**6: 1}, "the limit is"),
        (np.zeros((10, 5), dtype=complex), "level-1"),
        (np.zeros((10, 5, 2)), "level-1"),
        (5, "Expected counts"),
        (BitArray(np.zeros((2, 4, 1), np.uint8), 5), "must not be pooled"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_counts(mitigator, data, phrase):
    with pytest.raises(SpamPairsError, match=phrase):
        mitigator.quasi_probabilities(data)


@pytest.mark.parametrize(
    ("counts", "options", "phrase"),
    [
        ({}, {}, "empty"),
        ({"0": {"0": 5}, "1": {}}, {}, "prepared state 1: The counts are empty"),
        ({"0": {"00": 5}}, {}, "2 bits wide, but 1"),
        ({"0": {"0": 0.9, "1": 0.1}}, {}, "not probabilities"),
        ({0: {0: 5}, 1: {1: 5}}, {}, "Pass `qubits`"),
        ({"0": {"0": 5}}, {"qubits": [1, 2]}, "1 bits wide, but 2"),
        ({"0": {"0": 5}}, {"estimator": "dense"}, "must be one of"),
        ({"0" * 2001: {"0" * 2001: 5}}, {}, "2000"),
        (7, {}, "Expected a mapping"),
    ],
)
def test_bad_calibration_counts(counts, options, phrase):
    with pytest.raises(SpamPairsError, match=phrase):
        PairCorrelatedMitigator.from_counts(counts, **options)
