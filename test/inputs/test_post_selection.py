import numpy as np
import pytest
from qiskit import QuantumCircuit

from qiskit_spam_pairs import SpamPairsError, SpamPairsWarning

from ..support.devices import calibrated_reference, small_device, to_bits, to_counts

# Qubits 0 and 3 disturb each other. With bit 3 selected in 1, <Z0> is -0.6, and half is kept.
STATES, CHANCES = ["01001", "01000", "00000", "10110"], [0.4, 0.1, 0.3, 0.2]
QUBITS = range(5)


def sample(rng, shots=4000):
    states = np.array([to_bits(state) for state in STATES])[rng.choice(4, shots, p=CHANCES)]
    return to_counts(small_device().read_out(states, seed=rng))


@pytest.mark.parametrize("method", ["exact", "local"])
@pytest.mark.parametrize("post_select", [{3: 1}, {"3": "1"}, lambda key: key[1] == "1"])
def test_selection_comes_after_the_correction(mitigator, post_select, method, rng):
    counts, options = sample(rng, 200_000), {"qubits": QUBITS, "method": method}
    quasi = mitigator.mitigate(counts, None, post_select, **options)
    assert [quasi[0b01001], quasi[0b01000], quasi.kept_fraction] == pytest.approx(
        [0.8, 0.2, 0.5], abs=0.01
    )
    assert sum(quasi.values()) == pytest.approx(1)
    marginal = mitigator.mitigate(
        counts, None, post_select, clbits=[0], correction="projection", **options
    )
    assert (marginal.num_bits, marginal[1]) == (1, pytest.approx(0.8, abs=0.01))
    value = mitigator.expectation_values(counts, None, "IIIIZ", post_select, **options)
    assert abs(value[0] + 0.6) < 4 * value[1] < 0.02
    assert value.kept_fraction == pytest.approx(quasi.kept_fraction, abs=2e-3)


def test_the_error_bar_is_the_scatter(mitigator, rng):
    values = [
        mitigator.expectation_values(sample(rng), None, "IIIIZ", {3: 1}, qubits=QUBITS)
        for _ in range(300)
    ]
    means, errors = np.transpose(values)
    assert 0.9 <= np.mean(abs(means + 0.6) < 1.96 * errors) <= 0.99


def test_a_mid_circuit_clbit_is_selected_as_it_was_read(mitigator):
    circuit = QuantumCircuit(5, 2)
    circuit.ry(2 * np.pi / 3, 2)
    circuit.measure(2, 0)
    circuit.cx(2, 1)
    circuit.reset(2)
    circuit.measure(1, 1)
    counts = small_device().run(circuit, shots=40_000).result().get_counts()
    as_read = sum(count for key, count in counts.items() if key[1] == "1") / 40_000
    for post_select in ({0: 1}, {circuit.clbits[0]: True}, lambda key: key[1] == "1"):
        quasi = mitigator.mitigate(counts, circuit, post_select)
        assert (quasi[0b11], quasi.kept_fraction) == (
            pytest.approx(1, abs=0.01),
            pytest.approx(as_read),
        )
        mean, error = mitigator.expectation_values(counts, circuit, "ZZ", post_select)
        assert abs(mean - 1) < 4 * error < 0.02


def test_on_a_wide_register(rng):
    backend, mitigator = calibrated_reference(42)
    states = np.repeat(rng.random((20_000, 1)) < 0.3, 42, axis=1)
    counts = to_counts(backend.read_out(states, seed=rng))
    value = mitigator.expectation_values(counts, None, "Z" + "I" * 41, {0: 1}, qubits=range(42))
    assert abs(value[0] + 1) < 4 * value[1]
    quasi = mitigator.mitigate(counts, None, {0: 1}, qubits=range(42))
    assert [quasi[2**42 - 1], quasi.kept_fraction] == pytest.approx([1, 0.3], abs=0.06)


def test_counts_that_were_selected_beforehand_warn(mitigator, rng):
    kept = {key: count for key, count in sample(rng, 20_000).items() if key == "01001"}
    for call in (mitigator.expectation_value, mitigator.quasi_probabilities):
        with pytest.warns(SpamPairsWarning, match="selected or corrected beforehand"):
            call(kept)


@pytest.mark.parametrize(
    ("post_select", "phrase"),
    [
        ({7: 1}, "names clbit 7"),
        ({0: 2}, "2 bits wide"),
        ([3], "must map"),
        (lambda key: key, "True or False"),
        (lambda key: False, "next to nothing"),
    ],
)
def test_bad_selections(mitigator, counts, post_select, phrase):
    for call in (mitigator.mitigate, mitigator.expectation_values):
        with pytest.raises(SpamPairsError, match=phrase):
            call(counts, post_select=post_select, qubits=QUBITS)
