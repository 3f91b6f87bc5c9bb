"""Readings in mid-circuit, the check for leaked qubits, and dead spectators, with noise."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import Instruction

from qiskit_spam_pairs import PairCorrelatedMitigator, SpamPairsError, SpamPairsWarning
from qiskit_spam_pairs.inputs.measurement_map import MeasurementMap
from qiskit_spam_pairs.mitigator import calibration_of
from qiskit_spam_pairs.model.weak_effects import WeakEffects
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend

from ..support.devices import calibrate, calibrated_reference, small_device
from ..support.shot_states import to_bit_array, to_rows


def in_rounds(size, rounds, qubits=None):
    """Some qubits are read together, reset and used again."""
    qubits = range(size) if qubits is None else qubits
    circuit = QuantumCircuit(size, rounds * len(qubits))
    for k in range(rounds):
        circuit.sx(qubits)
        circuit.measure(qubits, range(k * len(qubits), (k + 1) * len(qubits)))
        circuit.reset(qubits)
    return circuit


def read_each(backend, rounds, rng):
    return np.hstack([backend.read_out(states, seed=rng) for states in rounds])


@pytest.mark.parametrize("method", ["exact", "local"])
def test_each_round_has_its_crosstalk(mitigator, method, rng):
    branch = rng.random((60_000, 1)) < 0.3
    first, second = branch * np.uint8([1, 1, 0, 1, 1]), np.uint8([0, 1, 1, 1, 0]) ^ branch
    bits, circuit = to_bit_array(read_each(small_device(), [first, second], rng)), in_rounds(5, 2)
    quasi = mitigator.mitigate(bits, circuit, method=method)
    peaks = [quasi[0b10001_11011], quasi[0b01110_00000]]
    assert peaks == pytest.approx([branch.mean(), 1 - branch.mean()], abs=0.012)
    for label, truth in [("IIIIZIIIIZ", 1), ("ZIIZIZIIZI", -1), ("IZIIIIIIIZ", -1)]:
        mean, error = mitigator.expectation_values(bits, circuit, label, method=method)
        assert abs(mean - truth) < 4 * error < 0.04


def test_the_calibrations_error_adds_up_over_the_rounds(rng):
    backend, circuit = CorrelatedReadoutBackend([(0.02, 0.05)]), in_rounds(1, 6)
    values = []
    for seed in range(60):
        bits = to_bit_array(read_each(backend, np.ones((6, 3000, 1)), rng))
        mitigator = calibrate(backend, 3000, ["0", "1"], seed)
        values.append(mitigator.expectation_values(bits, circuit, "Z" * 6))
    means, errors = np.transpose(values)
    assert 0.8 < np.sqrt(np.mean((means - 1) ** 2)) / errors.mean() < 1.25


@pytest.mark.parametrize("method", ["exact", "local"])
def test_weak_effects_stay_within_their_round(mitigator, counts, method, rng):
    calibration, pairs = calibration_of(mitigator), np.triu(rng.uniform(0, 1e-3, (5, 5)), 1)
    weak = WeakEffects(pairs + pairs.T, np.zeros((5, 5)), *rng.uniform(0, 2e-3, (2, 5, 2)))
    model = replace(calibration.model, weak=weak).with_uncertainty(
        pair_variances=10 * pairs**2, slope_variances=np.full((5, 2), 1e-6)
    )
    mitigator = PairCorrelatedMitigator(replace(calibration, model=model))
    qubits, options = [3, 0, 4, 2, 1], {"method": method}
    once = {key: 1e9 * count for key, count in counts.items()}
    twice = {a + b: 1e9 * counts[a] * counts[b] for a in counts for b in counts}
    mean, error = mitigator.expectation_values(once, in_rounds(5, 1, qubits), "ZZIZZ", **options)
    # Two rounds that meet the same states, independently, give the square.
    square = mitigator.expectation_values(twice, in_rounds(5, 2, qubits), "ZZIZZ" * 2, **options)
    assert square[0] == pytest.approx(mean**2, rel=1e-3)
    assert square[1] == pytest.approx(2 * abs(mean) * error, rel=0.03)


def test_a_final_reading_shows_a_spectator_that_has_not_changed(mitigator, rng):
    """Qubit 3 disturbs the reading of qubit 0."""
    circuit = QuantumCircuit(5, 2)
    circuit.sx(3)
    circuit.measure(0, 0)
    circuit.barrier()
    circuit.sx(1)
    circuit.barrier()
    unchanged, changed = circuit.copy(), circuit
    changed.sx(3)
    states = np.tile(np.uint8([0, 0, 0, 1, 0]), (2, 40_000, 1))
    bits = to_bit_array(read_each(small_device(), states, rng)[:, [0, 8]])
    for each in (unchanged, changed):
        each.measure(3, 1)
    mean, error = mitigator.expectation_values(bits, unchanged, "Z", clbits=[0])
    assert abs(mean - 1) < 4 * error < 0.02
    with pytest.warns(SpamPairsWarning, match=r"Qubit\(s\) 3 affect"):
        assert mitigator.expectation_values(bits, changed, "Z", clbits=[0])[0] < 0.9


def test_an_ancilla_that_is_reset_before_the_last_readings(mitigator, rng):
    """Qubit 3 would disturb qubit 0 if it were still in 1, and 1 would flip together with 4."""
    circuit = QuantumCircuit(5, 5)
    circuit.sx(range(5))
    circuit.measure([3, 1], [3, 1])
    circuit.reset([3, 1])
    circuit.barrier()
    circuit.measure([0, 2, 4], [0, 2, 4])
    states = np.uint8([[0, 1, 0, 1, 1], [0, 0, 0, 0, 1]])[:, None].repeat(30_000, axis=1)
    bits = to_bit_array(read_each(small_device(), states, rng)[:, [5, 1, 7, 3, 9]])
    for mean, error in mitigator.expectation_values(bits, circuit, ["IIIIZ", "ZIIZI", "IZIZI"]):
        assert abs(mean - 1) < 4 * error < 0.04
    assert mitigator.correct_shots(bits, circuit, seed=0).get_counts()["11010"] > 29_500


@pytest.mark.parametrize("post_select", [{0: 1}, lambda key: key[-1] == "1"])
def test_only_the_selected_clbit_is_taken_as_read(mitigator, post_select, rng):
    states = np.zeros((3, 30_000, 5), np.uint8)
    states[:, :, 2] = 1
    read = read_each(small_device(), states, rng)[:, 2::5]
    value = mitigator.expectation_values(
        to_bit_array(read), in_rounds(5, 3, [2]), "ZZI", post_select
    )
    assert abs(value[0] - 1) < 4 * value[1] < 0.02
    assert value.kept_fraction == pytest.approx(read[:, 0].mean())


@pytest.mark.parametrize("is_mid_circuit", [False, True])
def test_a_reading_that_steers_still_shows_a_spectator(mitigator, is_mid_circuit, rng):
    """Qubit 3 disturbs the reading of qubit 0."""
    circuit = QuantumCircuit(5, 3)
    circuit.sx([0, 3])
    circuit.measure([0, 3], [0, 1])
    if is_mid_circuit:
        circuit.barrier()
    with circuit.if_test((1, 1)):
        circuit.x(2)
    circuit.measure(2, 2)
    assert MeasurementMap(circuit).correctable_qubits == {0, 2, 3}
    first = small_device().read_out(np.tile([1, 0, 0, 1, 0], (40_000, 1)), seed=rng)
    last = small_device().read_out(first[:, [3]] * [0, 0, 1, 0, 0], seed=rng)
    bits = to_bit_array(np.column_stack([first[:, [0, 3]], last[:, 2]]))
    for post_select in (None, {1: 1}):
        mean, error = mitigator.expectation_values(bits, circuit, "Z", post_select, clbits=[0])
        assert abs(mean + 1) < 4 * error < 0.03
    if not is_mid_circuit:
        with pytest.warns(SpamPairsWarning, match="stay as they were read"):
            shots = to_rows(mitigator.correct_shots(bits, circuit, seed=0))
        assert shots[:, 0].mean() > 0.99 and (shots[:, 1] == first[:, 3]).all()


def test_a_refusal_gives_the_true_reason(mitigator):
    circuit = QuantumCircuit(5, 1)
    circuit.append(Instruction("measure_2", 1, 1, []), [0], [0])
    for call in (mitigator.mitigate, mitigator.correct_shots):
        with pytest.raises(SpamPairsError, match="by `measure_2`, and only `measure` is calib"):
            call({"0": 100}, circuit)


def with_check(size):
    circuit = QuantumCircuit(size)
    circuit.sx(range(size))
    circuit.measure_all()
    circuit.add_register(check := ClassicalRegister(size, "check"))
    circuit.barrier()
    circuit.x(range(size))
    circuit.measure(range(size), check)
    return circuit


@cache
def calibrated_product(size):
    backend = CorrelatedReadoutBackend([(0.01, 0.09)] * size)
    return backend, calibrate(backend, 8000, seed=0)


@pytest.mark.parametrize("size", [3, 16])
@pytest.mark.parametrize("is_spread_out", [False, True])
def test_shots_keep_the_verdict_of_a_check(size, is_spread_out, rng):
    backend, mitigator = calibrated_product(size)
    true = np.broadcast_to(rng.random((8000, size if is_spread_out else 1)) < 0.5, (8000, size))
    has_leaked = rng.random(true.shape) < 0.003
    true = true | has_leaked
    raw = read_each(backend, [true, ~true | has_leaked], rng)
    shots = to_rows(mitigator.correct_shots(to_bit_array(raw), with_check(size), seed=0))
    (first, check), (raw_first, raw_check) = np.hsplit(shots, 2), np.hsplit(raw, 2)
    assert (first ^ check == raw_first ^ raw_check).all()
    assert abs(first.mean() - true.mean()) < 0.2 * abs(raw_first.mean() - true.mean())
    # Bits that pass were almost all read right, so they must not be corrected as the others are.
    passes = first != check
    assert abs(first[passes].mean() - true[passes].mean()) < 0.008


def test_means_of_the_reading_before_a_check(rng):
    backend, mitigator = calibrated_reference(5)
    true = np.repeat(rng.random((30_000, 1)) < 0.5, 5, axis=1)
    bits = to_bit_array(read_each(backend, [true, ~true], rng))
    for options in ({"diagonal": "IZZZZ", "clbits": "meas"}, {"diagonal": "IIIZZIIIZZ"}):
        mean, error = mitigator.expectation_values(bits, with_check(5), **options)
        assert abs(mean - 1) < 4 * error < 0.03


@pytest.mark.parametrize("state", [0, 1])
def test_a_dead_spectators_state_is_in_the_error_bar(state, rng):
    effects = [(0, 1, 0.06)]
    backend = CorrelatedReadoutBackend([(0.01, 0.03), (0.5, 0.5)], spectator_effects=effects)
    mitigator = calibrate(backend, 50_000, seed=0)
    read = backend.read_out(np.tile([0, state], (50_000, 1)), seed=rng)
    unread = QuantumCircuit(2, 1)
    unread.sx(1)
    unread.measure(0, 0)
    with pytest.warns(SpamPairsWarning, match=r"Dead qubit\(s\) 1"):
        values = [
            mitigator.expectation_value(to_bit_array(read), "Z", [0]),
            mitigator.expectation_values(to_bit_array(read[:, :1]), unread, "Z"),
        ]
    for mean, error in values:
        assert 0.8 < abs(mean - 1) / error < 1.2
    # One that is not in the data, and that no gate is known to touch, is taken to be in 0.
    assert mitigator.expectation_value(to_bit_array(read[:, :1]), "Z", [0])[1] < 0.01
