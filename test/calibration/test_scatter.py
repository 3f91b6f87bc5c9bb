"""Error bars on chips whose rates move from circuit to circuit, too little for any one to show."""

import numpy as np
import pytest

from qiskit_spam_pairs import PairCorrelatedMitigator

from ..support.devices import default_labels, design_labels, to_bits
from ..support.shot_states import to_bit_array

RATES = np.array([0.01, 0.03])


def read(state, shifts, shots, rng):
    chances = RATES[state] + shifts
    return to_bit_array(state ^ (rng.random((shots, len(state))) < chances))


def fit(labels, draw_shifts, shots, rng, prior=None):
    states = map(to_bits, labels)
    counts = [read(state, draw_shifts(state), shots, rng) for state in states]
    return PairCorrelatedMitigator.from_counts(list(zip(labels, counts, strict=True)), prior=prior)


def scores(mitigator, draw_shifts, qubits, rng):
    """The misses of a sum of Z over its error bar, on random states."""
    size = len(mitigator.qubits)
    terms = {"I" * (size - 1 - qubit) + "Z" + "I" * qubit: 1.0 for qubit in qubits}
    for state in rng.integers(0, 2, (12, size), np.uint8):
        data = read(state, draw_shifts(state), 20_000, rng)
        mean, error = mitigator.expectation_value(data, terms)
        yield (mean - (1 - 2.0 * state[qubits]).sum()) / error


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize("deviation", [0, 0.003])
def test_rates_that_move_together(deviation, rng):
    """One circuit measures a rate to 0.005, and the sum of eight to 0.015."""

    def draw_shifts(state):
        return state * rng.normal(0, deviation)

    found = []
    for _ in range(4):
        mitigator = fit(default_labels(16), draw_shifts, 1000, rng)
        found += scores(mitigator, draw_shifts, np.arange(16), rng)
    assert 0.7 < rms(found) < 1.35


@pytest.mark.parametrize("deviation", [0, 0.005])
def test_a_refresh_expects_other_qubits_to_be_restless(deviation, rng):
    """The prior saw qubits 4 to 7 steady. One circuit of a refresh measures a rate to 0.005."""

    def restless(qubits):
        is_restless = np.isin(np.arange(8), qubits)
        return lambda state: state * is_restless * rng.normal(0, deviation, 8)

    prior = fit(default_labels(8), restless(range(4)), 10_000, rng)
    labels, found = design_labels(range(8), num_circuits=16), []
    for _ in range(10):
        today = restless(rng.permutation(8)[:4])
        found += scores(fit(labels, today, 1250, rng, prior), today, np.arange(4, 8), rng)
    assert 0.7 < rms(found) < 1.35


def test_measured_columns_allow_for_the_drift_that_they_hold(rng):
    def draw_shifts(state):
        return state * rng.normal(0, 0.004)

    found = []
    for _ in range(5):
        mitigator = fit(default_labels(5), draw_shifts, 16_000, rng)
        assert any("measured columns are used" in note for note in mitigator.verdict.notes)
        found += scores(mitigator, draw_shifts, np.arange(5), rng)
    assert 0.7 < rms(found) < 1.35
