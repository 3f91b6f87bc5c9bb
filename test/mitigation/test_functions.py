"""Functions of many bits, against their values on the shots before the readout."""

import pickle
from functools import cache

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.primitives import BitArray

from qiskit_spam_pairs import SpamPairsWarning, covariance
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend

from ..support.devices import calibrate, ghz_states, to_counts

SIZE = 24


@cache
def device(shots=4096):
    backend = CorrelatedReadoutBackend(
        [(0.02, 0.05)] * SIZE, spectator_effects=[(3, 7, 0.05)], joint_flips=[((1, 2), 0.02)]
    )
    return backend, calibrate(backend, shots, seed=0)


def magnetization(key):
    return 1 - 2 * key.count("1") / SIZE


def fourth_moment(key):
    return magnetization(key) ** 4


def hidden_parity(key):
    return (-1) ** key[-4:].count("1")


def spread_out(rng, shots):
    states = (ghz_states(SIZE, shots, rng) ^ (rng.random((shots, SIZE)) < 0.2)).astype(np.uint8)
    states[:, 3] = states[:, :3].sum(axis=1) % 2
    return states


def mean_over(bits, function):
    return sum(function(key) * count for key, count in to_counts(bits).items()) / len(bits)


def test_a_spread_out_state_is_corrected(rng):
    backend, mitigator = device()
    read = backend.read_out(states := spread_out(rng, 12_000), seed=rng)
    functions = [fourth_moment, hidden_parity, lambda key: magnetization(key) ** 2]
    values = mitigator.expectation_value(to_counts(read), functions)
    for function, value in zip(functions, values, strict=True):
        true, raw = mean_over(states, function), mean_over(read, function)
        assert abs(value[0] - true) < 3 * value[1] < abs(raw - true)
        assert value.method == "observed"


def test_it_repeats_and_agrees_with_the_same_observable_as_a_sum(rng):
    backend, mitigator = device(60)
    read = backend.read_out(spread_out(rng, 3000) & (rng.random((3000, 1)) < 0.1), seed=rng)
    value = mitigator.expectation_value(to_counts(read), magnetization)
    bits = BitArray.from_bool_array(read.astype(bool), order="little")
    assert mitigator.expectation_value(bits, magnetization) == pytest.approx(value, abs=1e-12)
    terms = {"I" * q + "Z" + "I" * (SIZE - 1 - q): 1 / SIZE for q in range(SIZE)}
    as_sum = mitigator.expectation_value(bits, terms)
    assert abs(value[0] - as_sum[0]) < value[1]
    assert value[1] == pytest.approx(as_sum[1], rel=0.15)
    assert (
        covariance([pickle.loads(pickle.dumps(value)), as_sum])[0, 1] > 0.9 * value[1] * as_sum[1]
    )


def test_the_error_bar_has_the_calibration_in_it(rng):
    backend, mitigator = device(60)
    jobs = [backend.read_out(np.zeros((2000, SIZE), np.uint8), seed=rng) for _ in range(2)]
    shared = [
        covariance(mitigator.expectation_value(list(map(to_counts, jobs)), observable))[0, 1]
        for observable in (hidden_parity, "I" * (SIZE - 4) + "ZZZZ")
    ]
    assert shared[0] == pytest.approx(shared[1], rel=0.3)


def test_peaks_are_as_good_as_their_projectors(rng):
    backend, mitigator = device()
    counts = to_counts(backend.read_out(ghz_states(SIZE, 3000, rng), seed=rng))
    as_function, as_dict = mitigator.expectation_value(
        counts, [lambda key: len(set(key)) == 1, {"0" * SIZE: 1, "1" * SIZE: 1}]
    )
    assert as_function == pytest.approx(as_dict, abs=1e-9)


def test_post_selection_and_twirling_masks(rng):
    backend, mitigator = device()
    states, masks = spread_out(rng, 6400).reshape(32, 200, SIZE), rng.random((32, 1, SIZE)) < 0.5
    read = backend.read_out((states ^ masks).reshape(-1, SIZE), seed=rng).reshape(states.shape)
    circuit, states = QuantumCircuit(SIZE), states.reshape(-1, SIZE)
    circuit.measure_all()
    item = {"meas": read.astype(bool), "measurement_flips.meas": masks}
    mean, error = mitigator.expectation_values(item, circuit, magnetization, {5: 1})
    assert abs(mean - mean_over(states[states[:, 5] == 1], magnetization)) < 3 * error < 0.06


def test_a_function_that_misreadings_scramble_warns(rng):
    backend, mitigator = device()
    states = rng.integers(0, 2, (3000, SIZE), np.uint8)
    states[:, 0] = states[:, 1:].sum(axis=1) % 2
    with pytest.warns(SpamPairsWarning, match="has not converged"):
        mitigator.expectation_value(
            to_counts(backend.read_out(states, seed=rng)), lambda key: (-1) ** key.count("1")
        )


def test_a_mean_that_rests_on_the_corrected_shots_alone_warns(rng):
    """No state near a fixed number of ones can be told from it by a few steps."""
    backend, mitigator = device()
    states = rng.permuted(np.tile(np.arange(SIZE) % 2, (2000, 1)), axis=1)
    with pytest.warns(SpamPairsWarning, match="rests on corrected shots alone"):
        mitigator.expectation_value(
            to_counts(backend.read_out(states, seed=rng)), lambda key: key.count("1") > SIZE // 2
        )
