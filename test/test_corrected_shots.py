"""``correct_shots`` on each form of data, and readings that only other readings follow."""

import sys
from functools import cache

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Parameter
from qiskit.primitives import BackendSamplerV2, BitArray

from qiskit_spam_pairs import SpamPairsError, SpamPairsWarning, progress_bar
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend

from .support import shot_states as states
from .support.devices import (
    calibrate,
    calibrated_reference,
    ghz_circuit,
    linked_chain,
    small_device,
    to_counts,
)
from .support.shot_states import to_bit_array, to_rows

# Shots of the narrow one are matched, and those of the wide one are flipped.
both_methods = pytest.mark.parametrize("size", [5, 20])


@cache
def calibrated_chain(size):
    backend = linked_chain(size, 0.01)
    return backend, calibrate(backend, seed=0)


def sample(backend, pubs, shots=3000):
    options = {"seed_simulator": 1}
    return BackendSamplerV2(backend=backend, options=options).run(pubs, shots=shots).result()


def share_of_ghz(bit_array):
    rows = to_rows(bit_array)
    return (rows == rows[..., :1]).all(axis=-1).mean(axis=-1)


@both_methods
def test_forms_seeds_and_order(size):
    (backend, mitigator), circuit = calibrated_chain(size), ghz_circuit(size)
    result = sample(backend, [circuit])
    raw = result[0].data.meas
    (bits,) = mitigator.correct_shots(result, [circuit], seed=3)
    assert (bits.shape, bits.num_shots, bits.num_bits) == ((), 3000, size)
    assert share_of_ghz(bits) > 0.95 > 0.93 > share_of_ghz(raw)
    assert (to_rows(bits) == to_rows(raw)).mean() > 0.95
    for data in (result[0], result[0].data, raw, raw.get_bitstrings()):
        assert mitigator.correct_shots(data, circuit, seed=3) == bits
    assert mitigator.correct_shots(raw, circuit, seed=4) != bits

    counts = raw.get_counts()
    shares = {key: count / 3000 for key, count in counts.items()}
    for bits in (
        mitigator.correct_shots(counts, qubits=range(size), seed=0),
        mitigator.correct_shots(shares, circuit, shots=3000, seed=0),
    ):
        assert bits.num_shots == 3000 and share_of_ghz(bits) > 0.95
        assert to_rows(bits)[:500].mean() == pytest.approx(0.5, abs=0.1)


@both_methods
def test_each_point_of_a_sweep_is_corrected_alone(size):
    backend, mitigator = calibrated_reference(size)
    circuit = QuantumCircuit(size)
    circuit.rx(Parameter("angle"), range(3))
    circuit.measure_all()
    (result,) = sample(backend, [(circuit, np.reshape([0, np.pi, np.pi, 0], (2, 2, 1)))], 1500)
    bits = mitigator.correct_shots(result, circuit, seed=0)
    assert (bits.shape, bits.num_shots) == ((2, 2), 1500)
    for index, key in [((0, 0), 0), ((0, 1), 7), ((1, 0), 7), ((1, 1), 0)]:
        assert bits.get_int_counts(index)[key] > 0.96 * 1500


@both_methods
def test_twirled_bits_with_their_masks(size, rng):
    backend = CorrelatedReadoutBackend([(0.005, 0.08)] * size, spectator_effects=[(0, 1, 0.08)])
    true = states.noisy_ghz(size, 8000, rng, flips=0.1 / size)
    masks = rng.integers(0, 2, (8, 1, size), np.uint8)
    read = backend.read_out((true.shots.reshape(8, -1, size) ^ masks).reshape(-1, size), seed=1)
    item = {"meas": read.reshape(8, -1, size) > 0, "measurement_flips.meas": masks > 0}
    bits = to_rows(calibrate(backend, seed=0).correct_shots(item, ghz_circuit(size), seed=0))
    unmasked = (item["meas"] ^ masks).reshape(-1, size)
    assert max(true.shares_left(unmasked, bits).values()) < 0.15
    assert (bits == unmasked).mean() > 0.93


@both_methods
def test_mid_circuit_clbits_stay_and_keep_their_correlations(size, rng):
    backend, mitigator = calibrated_reference(size)
    circuit = QuantumCircuit(size, size + 1)
    circuit.measure(0, 0)
    circuit.sx(0)
    circuit.measure(range(size), range(1, size + 1))
    true = rng.integers(0, 2, (6000, size), np.uint8)
    read = np.column_stack([true[:, 2], backend.read_out(true, seed=1)])
    with pytest.warns(SpamPairsWarning, match=r"Clbit\(s\) 0 hold mid-circuit") as caught:
        bits = to_rows(mitigator.correct_shots(to_bit_array(read), circuit, seed=0))
    assert len(caught) == 1 and (bits[:, 0] == read[:, 0]).all()
    assert (bits[:, 3] != bits[:, 0]).sum() < (read[:, 3] != read[:, 0]).sum() / 3


def read_twice(size):
    circuit = ghz_circuit(size)
    circuit.add_register(again := ClassicalRegister(size, "again"))
    circuit.barrier()
    circuit.measure(range(size), again)
    return circuit


@both_methods
def test_a_reading_that_only_a_reading_follows(size):
    (backend, mitigator), circuit = calibrated_chain(size), read_twice(size)
    (result,) = sample(backend, [circuit])
    assert result.data.meas != result.data.again
    for name in ("meas", "again"):
        assert share_of_ghz(result.data[name]) < 0.93
        quasi = mitigator.mitigate(result, circuit, clbits=name)
        assert quasi == pytest.approx(mitigator.quasi_probabilities(result.data[name]))
        assert share_of_ghz(mitigator.correct_shots(result, circuit, clbits=name, seed=0)) > 0.95
    both = mitigator.correct_shots(result, circuit, seed=0)
    assert both.num_bits == 2 * size and share_of_ghz(both) > 0.95


def read_around(wait):
    circuit = QuantumCircuit(5, 2)
    circuit.x(0)
    circuit.measure(0, 0)
    wait(circuit)
    circuit.measure(0, 1)
    circuit.delay(1, 0, "ms")
    return circuit


DECAYED = {"11": 1000, "01": 1000}


@pytest.mark.parametrize(
    "wait",
    [
        lambda circuit: circuit.delay(150, 0, "us"),
        lambda circuit: circuit.delay(5000, 0),
        lambda circuit: circuit.delay(Parameter("time"), 0),
        lambda circuit: circuit.delay(400, [0] * 10, "ns"),
        lambda circuit: circuit.id([0] * 200),
    ],
)
def test_a_decay_between_two_readings_stays(mitigator, wait):
    with pytest.warns(SpamPairsWarning, match=r"Clbit\(s\) 0 hold mid-circuit"):
        bits = mitigator.correct_shots(DECAYED, read_around(wait), seed=0)
    assert to_rows(bits).mean(axis=0) == pytest.approx([1, 0.5], abs=0.03)


def test_padded_readings_are_in_a_row_and_warn_if_they_disagree(mitigator):
    circuit = read_around(lambda circuit: circuit.delay(16, 0))
    bits = mitigator.correct_shots({"11": 1900, "01": 50, "10": 50}, circuit, seed=0)
    assert bits.get_counts().keys() <= {"00", "11"}
    with pytest.warns(SpamPairsWarning, match=r"qubit\(s\) 0 disagree far more"):
        mitigator.correct_shots(DECAYED, circuit, seed=0)


def test_selecting_on_an_earlier_reading_takes_it_as_read(mitigator):
    circuit = read_twice(5)
    (result,) = sample(small_device(), [circuit])
    quasi = mitigator.mitigate(result, circuit, {0: 1}, clbits="again")
    assert quasi.kept_fraction == pytest.approx(to_rows(result.data.meas)[:, 0].mean())


def test_unwritten_clbits_stay_zero_and_qubits_are_physical():
    backend, mitigator = calibrated_reference(20)
    circuit = QuantumCircuit(QuantumRegister(20), ClassicalRegister(2), ClassicalRegister(9))
    circuit.x(7)
    circuit.measure([12, 7], [1, 10])
    (bits,) = mitigator.correct_shots(backend.run(circuit, shots=4000), seed=0)
    assert bits.num_bits == 11 and bits.get_int_counts()[1 << 10] > 3960


@pytest.mark.parametrize("shots", [1, 2, 3, 10])
def test_few_shots(shots, rng):
    read = rng.integers(0, 2, (shots, 20), np.uint8)
    with pytest.warns(SpamPairsWarning, match="too few to correct"):
        assert (states.corrected(calibrated_reference(20)[1], read) == read).mean() > 0.9


@pytest.mark.parametrize(
    ("data", "options", "phrase"),
    [
        ({"00": 0.5, "11": 0.5}, {}, "Pass `shots=`"),
        ({"00": 10**12}, {}, "more than the limit"),
        ({"00": 5}, {"seed": -1}, "`seed` must be"),
        ({"00": 5}, {"seed": "x"}, "`seed` must be"),
        ({"00": 5}, {"qubits": [0, 9]}, "qubit 9, which is not calibrated"),
        ({"00": 5}, {"qubits": None}, "does not hold its circuits"),
        (BitArray(np.zeros((0, 1), np.uint8), 2), {}, "empty"),
    ],
)
def test_bad_input(mitigator, data, options, phrase):
    with pytest.raises(SpamPairsError, match=phrase):
        mitigator.correct_shots(data, **{"qubits": [0, 1]} | options)


@both_methods
def test_dead_qubit_is_refused(size):
    backend = CorrelatedReadoutBackend([(0.5, 0.5)] + [(0.01, 0.02)] * (size - 1))
    mitigator = calibrate(backend, 500, seed=0)
    with pytest.raises(SpamPairsError, match=r"Qubit\(s\) 0 cannot be corrected"):
        states.corrected(mitigator, backend.read_out(np.zeros((200, size)), seed=0))


def test_one_long_correction_shows_progress(monkeypatch, capsys, rng):
    mitigator, read = calibrated_reference(20)[1], rng.integers(0, 2, (300, 20), np.uint8)
    monkeypatch.setattr(progress_bar, "_DELAY_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    mitigator.correct_shots(to_counts(read), qubits=range(20), progress=False)
    assert not capsys.readouterr().err
    mitigator.correct_shots(to_counts(read), qubits=range(20))
    assert "%" in capsys.readouterr().err


def test_the_warning_about_a_spread_out_distribution_points_here(rng):
    with pytest.warns(SpamPairsWarning, match="`correct_shots`"):
        calibrated_reference(50)[1].probabilities(to_counts(rng.integers(0, 2, (200, 50))))
