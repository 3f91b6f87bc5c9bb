"""Corrected shots do no harm, or say that they did. The benchmark ``shots`` has the whole trial."""

import numpy as np
import pytest
from qiskit import QuantumCircuit

from qiskit_spam_pairs import SpamPairsError, SpamPairsWarning
from qiskit_spam_pairs import corrected_shots as entry
from qiskit_spam_pairs.mitigation.shots.flipping import Corrected
from qiskit_spam_pairs.mitigation.shots.parities import hidden_parities

from ...support import shot_laws as laws
from ...support.shot_laws import misread, run_cell, uniform_mitigator
from ...support.shot_states import corrected, to_bit_array, to_rows

UNEVEN = (0.005, 0.05)


@pytest.mark.parametrize("state", laws.STATES)
def test_a_perfect_readout_changes_nothing_and_a_good_one_little(state):
    for size, shots in [(2, 30), (8, 1000), (20, 100)]:
        assert run_cell(state, size, shots, (0, 0), runs=1).changed == 0
    for size, shots in [(8, 1000), (20, 200)]:
        assert run_cell(state, size, shots, (1e-5, 1e-4), runs=1).changed <= 0.01


@pytest.mark.parametrize("state", laws.STATES)
def test_no_measure_gains_bias(state):
    for size, shots, runs in [(2, 30, 10), (6, 300, 4), (16, 1000, 2)]:
        assert not run_cell(state, size, shots, UNEVEN, runs).harms(unwarned=False)


@pytest.mark.parametrize(
    "state", [laws.stabilizer_of_three, laws.stabilizer, laws.stabilizer_of_six]
)
def test_parities_are_found_and_mended_at_no_cost_to_their_parts(state):
    cell = run_cell(state, 36, 5000, UNEVEN, runs=1)
    true, _, ours = cell.values["parts of those"].mean(axis=(1, 2))
    assert cell.share_left("hidden parities") < 0.1 and cell.share_left("ones") < 0.25
    assert ours == pytest.approx(true, abs=0.006) and not cell.is_warned.any()


def test_the_search_finds_scattered_parities_odd_or_even_and_no_others(rng):
    bits, sets = (
        rng.integers(0, 2, (40, 1000), np.uint8),
        np.split(rng.permutation(40)[:14], [3, 8]),
    )
    is_open = np.ones(40, bool)
    assert hidden_parities(bits, is_open, rng) == []
    for place, members in enumerate(sets):
        bits[members[0]] = (bits[members[1:]].sum(axis=0) + place) % 2
    found = hidden_parities(misread(bits, (0.02, 0.02), rng), is_open, rng)
    assert sorted(map(set, found[:3]), key=len) == list(map(set, sets))


def test_a_parity_too_wide_to_find_keeps_its_error_while_the_marginals_lose_theirs(rng):
    true, measures = laws.stabilizer(40, 10_000, rng, weight=20)
    raw = misread(true, UNEVEN, rng)
    ours, odd = corrected(uniform_mitigator(40, UNEVEN), raw), measures["hidden parities"]
    assert odd(ours).mean() < 1.05 * odd(raw).mean()
    assert abs(ours.mean() - true.mean()) < 0.25 * abs(raw.mean() - true.mean())


@pytest.mark.parametrize(("rates", "shots"), [((0.02, 0.02), 1000), ((1e-4, 1e-3), 5000)])
def test_the_parity_of_all_bits_is_not_mended_at_the_cost_of_its_parts(rates, shots):
    assert (
        run_cell(laws.stabilizer_of_six, 30, shots, rates, runs=2).share_left("hidden parities") < 1
    )


@pytest.mark.parametrize("shots", [3, 5, 10])
def test_a_handful_of_shots_gains_no_bias(shots):
    cell = run_cell(laws.stabilizer, 4, shots, UNEVEN, runs=600 // shots)
    assert cell.is_warned.all() and cell.share_left("hidden parities") < 1.15


def test_the_trial_sees_the_harm_of_random_flips(monkeypatch):
    def flipped(mitigator, read, rng):
        return read | (rng.random(read.shape) < 0.043)

    monkeypatch.setattr(laws, "corrected", flipped)
    assert "hidden parities" in run_cell(laws.stabilizer, 16, 1000, UNEVEN, runs=2).harms()


@pytest.mark.parametrize(("size", "shots", "runs"), [(11, 1000, 6), (30, 100, 8)])
@pytest.mark.parametrize("peaks", [1, 2])
def test_a_background_far_from_the_peaks_stays(size, shots, runs, peaks, rng):
    kept = np.zeros(2)
    for _ in range(runs):
        true = rng.integers(0, peaks, (shots, 1), np.uint8).repeat(size, axis=1)
        true[: shots // 100] = rng.integers(0, 2, (shots // 100, size))
        found = corrected(uniform_mitigator(size, (0.01, 0.02)), misread(true, (0.01, 0.02), rng))
        kept += [(abs(bits.mean(axis=1) - 0.5) < 0.2).sum() for bits in (true, found)]
    assert kept[1] == pytest.approx(kept[0], rel=0.25)


def test_the_noise_next_to_a_peak_is_not_taken_from_its_background():
    assert run_cell(laws.peak_with_background, 6, 10_000, UNEVEN, runs=4).share_kept() > 0.9


def test_rare_pairs_of_neighbours_stay():
    assert run_cell(laws.rare_pairs, 30, 1000, (0.002, 0.005), runs=3).share_kept() > 0.8


def test_pairs_of_neighbours_stay_where_misreadings_make_half_as_many():
    assert run_cell(laws.rare_pairs, 32, 300, (0.02, 0.02), runs=6).share_kept() > 0.6


def test_a_single_excitation_gains_no_empty_shots():
    cell = run_cell(laws.one_excitation, 32, 300, (0.02, 0.02), runs=6)
    assert cell.share_left("empty") < 1.05 and cell.share_left("right weight") < 0.15


def test_few_shots_do_not_settle_on_a_wrong_number_of_ones():
    cell = run_cell(laws.fixed_weight, 100, 30, (0.02, 0.02), runs=2, seed=7)
    assert cell.share_left("right weight") < 1 and cell.share_left("ones") < 0.7


def test_a_large_conserved_number_is_mended_on_a_wide_register():
    cell = run_cell(laws.fixed_weight, 200, 2000, (0.01, 0.03), runs=1)
    assert cell.share_left("right weight") < 0.6 and not cell.is_warned.any()


def test_a_single_excitation_survives_among_few_shots():
    assert (
        run_cell(laws.one_excitation, 60, 600, (0.01, 0.03), runs=1).share_left("right weight")
        < 0.4
    )


def test_a_rare_sector_stays_where_misreadings_are_rarer():
    cell = run_cell(laws.rare_sector, 24, 4000, (0.002, 0.005), runs=2)
    assert cell.share_kept() == pytest.approx(1, abs=0.15) and not cell.is_warned.any()


def test_a_rare_sector_among_misreadings_gives_a_warning(rng):
    true = laws.rare_sector(48, 6000, rng)[0]
    with pytest.warns(SpamPairsWarning, match="lost (rare strings|shots that lie).*the raw shots"):
        corrected(uniform_mitigator(48, (0.01, 0.025)), misread(true, (0.01, 0.025), rng))


def test_a_rare_sector_that_only_the_variance_shows_gives_a_warning():
    cell = run_cell(laws.rare_sector, 100, 10_000, UNEVEN, runs=1, seed=9)
    assert "lost rare strings" in cell.warnings[0]


def test_a_noisy_qubit_is_named_once_in_each_call(rng):
    mitigator = laws.product_mitigator([(0.2, 0.2), (0.01, 0.01)])
    read = rng.integers(0, 2, (500, 2), np.uint8)
    for _ in range(2):
        with pytest.warns(SpamPairsWarning, match="15%") as caught:
            corrected(mitigator, read)
        assert len(caught) == 1


@pytest.mark.parametrize(
    ("state", "spoil", "phrase"),
    [
        (laws.peak_with_background, np.ones_like, "or more bits from the commonest string"),
        (laws.weak_chain, lambda bits: bits | (np.arange(8) == 5), r"ones of qubit\(s\) 5"),
        (
            laws.strong_chain,
            lambda bits: np.column_stack([bits[::-1, 0], bits[:, 1:]]),
            r"correlation of the qubits \(0, 1\)",
        ),
        (
            laws.stabilizer,
            lambda bits: np.column_stack([bits[::-1, 0], bits[:, 1:]]),
            "parity of all bits",
        ),
        (laws.one_excitation, lambda bits: bits * bits[::-1, :1], "shots with 0, 1"),
        (laws.strong_chain, lambda bits: bits * bits[:, :1], r"string\(s\) .*1111"),
    ],
)
def test_the_check_names_what_was_lost(state, spoil, phrase, monkeypatch, rng):
    true = state(8, 5000, rng)[0].astype(np.uint8)
    read, mitigator = misread(true, (0.01, 0.02), rng), uniform_mitigator(8, (0.01, 0.02))
    monkeypatch.setattr(entry, "correct", lambda *_: Corrected(true, np.arange(5000)))
    corrected(mitigator, read)
    monkeypatch.setattr(entry, "correct", lambda *_: Corrected(spoil(true), np.arange(5000)))
    with pytest.warns(SpamPairsWarning, match=f"fail their check.*{phrase}.*`expectation_value`"):
        corrected(mitigator, read)


def with_mid_circuit_bits(early, true, rng, is_linked=True, phrase="stay as they were read"):
    """The final bits as read and as corrected. The early ones must come out as they went in."""
    count, size = early.shape[1], true.shape[1]
    circuit = QuantumCircuit(size, count + size)
    for clbit in range(count):
        circuit.h(0)
        circuit.measure(0, clbit)
        circuit.h(0) if is_linked else circuit.reset(0)
    circuit.cx(range(size - 1), range(1, size))
    circuit.measure(range(size), range(count, count + size))
    read = np.hstack([early, misread(true, UNEVEN, rng)])
    with pytest.warns(SpamPairsWarning, match=phrase):
        bits = uniform_mitigator(size, UNEVEN).correct_shots(to_bit_array(read), circuit, seed=0)
    assert (to_rows(bits)[:, :count] == early).all()
    return read[:, count:], to_rows(bits)[:, count:]


@pytest.mark.parametrize("is_linked", [False, True])
@pytest.mark.parametrize(("size", "count"), [(5, 6), (5, 30), (20, 30)])
def test_unrelated_mid_circuit_bits_do_not_weaken_the_correction(size, count, is_linked, rng):
    true = rng.integers(0, 2, (4000, 1), np.uint8).repeat(size, axis=1)
    early = rng.integers(0, 2, (4000, count), np.uint8)
    raw, ours = with_mid_circuit_bits(early, true, rng, is_linked)
    assert np.ptp(ours, axis=1).mean() < 0.08 * np.ptp(raw, axis=1).mean()


def test_mid_circuit_bits_that_the_circuit_sets_apart_do_not_stop_the_copies(rng):
    true, early = rng.integers(0, 2, (2, 4000, 20), np.uint8)
    raw, ours = with_mid_circuit_bits(early, true, rng, is_linked=False)
    assert abs(ours.mean() - true.mean()) < 0.15 * abs(raw.mean() - true.mean())


def test_mid_circuit_bits_that_stop_the_copies_give_a_warning(rng):
    true, early = rng.integers(0, 2, (2, 2000, 16), np.uint8)
    with pytest.warns(SpamPairsWarning, match=r"shares of ones keep about \d+%.*`clbits`"):
        with_mid_circuit_bits(early, true, rng)


@pytest.mark.parametrize(("size", "count"), [(2, 3), (20, 3), (20, 30)])
def test_a_hidden_parity_with_mid_circuit_bits_is_not_harmed(size, count, rng):
    early, true = (rng.integers(0, 2, (10_000, width), np.uint8) for width in (count, size))
    true[:, 0] = early.sum(axis=1) % 2
    raw, ours = with_mid_circuit_bits(early, true, rng, phrase="stay as they|shares of ones")
    assert (ours != true)[:, 0].sum() < 1.1 * (raw != true)[:, 0].sum()


@pytest.mark.parametrize(
    ("data", "shots"), [({"00": 10**9}, None), ({"00": 0.5, "11": 0.5}, 2 * 10**8)]
)
def test_shots_that_memory_cannot_hold_are_refused_before_any_work(data, shots, monkeypatch):
    monkeypatch.setattr(entry, "correct", None)
    with pytest.raises(SpamPairsError, match=r"GB of memory.*Correct them in parts"):
        uniform_mitigator(2, UNEVEN).correct_shots(data, qubits=[0, 1], shots=shots)
