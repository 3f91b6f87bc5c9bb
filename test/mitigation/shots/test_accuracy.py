"""Corrected shots against the true shots that a simulated or recorded device misread."""

from contextlib import nullcontext

import numpy as np
import pytest

from qiskit_spam_pairs import PairCorrelatedMitigator, SpamPairsWarning
from qiskit_spam_pairs.mitigation.shots import conditional, readout
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend

from ...support import shot_states as states
from ...support.devices import calibrate, calibrated_reference, chain, small_device, to_counts
from ...support.hardware import find
from ...support.qaoa_run import FILE, qaoa_run
from ...support.shot_laws import product_mitigator
from ...support.shot_states import corrected, to_bit_array


@pytest.mark.parametrize(
    ("make", "most"),
    [
        (states.spin_glass, 0.2),
        (states.noisy_spin_glass, 0.25),
        (states.noisy_ghz, 0.2),
        (states.fixed_weight, 0.5),
        (states.random_strings, 0.1),
        (states.peaks_on_a_spin_glass, 0.25),
    ],
)
def test_wide_states(make, most, rng):
    backend, mitigator = calibrated_reference(50)
    state = make(50, 10_000, rng)
    read = backend.read_out(state.shots, seed=1)
    shots = corrected(mitigator, read)
    assert max(state.shares_left(read, shots).values()) < most
    changes = (shots != read).sum(axis=1)
    is_copy = changes > 7
    assert is_copy.mean() < 0.2 and changes @ ~is_copy < 1.05 * (read != state.shots).sum()


def test_narrow_state_with_few_shots(rng):
    backend, mitigator = calibrated_reference(12)
    shares = []
    for seed in range(4):
        state = states.spin_glass(12, 2000, rng)
        read = backend.read_out(state.shots, seed=seed)
        shares.append(state.errors(corrected(mitigator, read))["mean"] / state.errors(read)["mean"])
    assert abs(np.mean(shares)) < 0.2


def test_parity_of_all_qubits_is_restored(rng):
    backend, mitigator = calibrated_reference(12)
    state = states.parities(12, 3000, rng, weight=12)
    read = backend.read_out(state.shots, seed=1)
    assert state.shares_left(read, corrected(mitigator, read))["parity"] < 0.2


def test_repeated_strings_match_probabilities_with_the_fewest_moves(mitigator, rng):
    true = states.random_strings(5, 5000, rng, count=6).shots
    read = small_device().read_out(true, seed=1)
    shots = corrected(mitigator, read)
    before, after = (
        np.bincount(bits @ (1 << np.arange(5)), minlength=32) for bits in (read, shots)
    )
    wanted = mitigator.probabilities(to_counts(read))
    assert after == pytest.approx([5000 * wanted.get(key, 0) for key in range(32)], abs=15)
    assert (shots != read).any(axis=1).sum() == np.abs(after - before).sum() / 2


@pytest.mark.parametrize("size", [12, 13])
@pytest.mark.parametrize(
    ("peak", "calibrated"),
    [(0.02, [0.0125] * 13), (0.02, [0.025] + [0.01] * 12), (0.007, [0.025] + [0.01] * 12)],
)
def test_rates_that_have_fallen_erase_no_small_peak(size, peak, calibrated, rng):
    true = np.zeros((20_000, size), np.uint8)
    true[: round(peak * len(true)), 3] = 1
    read = CorrelatedReadoutBackend([(0.01, 0.03)] * size).read_out(true, seed=1)
    mitigator = product_mitigator([(up, 0.03) for up in calibrated[:size]])
    is_far = size == 13 and min(calibrated) > 0.01
    with pytest.warns(SpamPairsWarning, match="stale") if is_far else nullcontext():
        shots = corrected(mitigator, read)
    assert shots[:, 3].mean() == pytest.approx(peak + 0.01 - calibrated[3], abs=0.002)


@pytest.mark.parametrize("size", [12, 13, 20])
def test_rates_that_have_fallen_far_give_a_warning(size):
    device = CorrelatedReadoutBackend([(0.01, 0.028)] * size)
    read = device.read_out(np.ones((20_000, size), np.uint8), seed=1)
    with pytest.warns(SpamPairsWarning, match="stale"):
        corrected(product_mitigator([(0.015, 0.04)] * size), read)


@pytest.fixture(scope="module")
def strong_crosstalk():
    backend = CorrelatedReadoutBackend(
        [(0.01, 0.03)] * 20,
        spectator_effects=[(0, 1, 0.15), (2, 9, (0.1, 0.0))],
        joint_flips=[((3, 4), 0.08), ((5, 6, 7), 0.06)],
        coupling_map=chain(20),
        seed=0,
    )
    return backend, calibrate(backend, seed=0)


def test_crosstalk_is_used(strong_crosstalk, rng):
    backend, mitigator = strong_crosstalk
    state = states.spin_glass(20, 40_000, rng, degree=5, coupling=0.4)
    read = backend.read_out(state.shots, seed=1)

    def error(bits):
        moments = [signs.T @ signs / len(bits) for signs in (2.0 * bits - 1, 2.0 * state.shots - 1)]
        return np.abs(moments[0] - moments[1]).max()

    without = PairCorrelatedMitigator.from_local(mitigator.to_local(), shots=100_000)
    assert error(corrected(mitigator, read)) < 0.03 < 0.05 < error(corrected(without, read))


def test_subset_uses_the_neighbours_in_the_data(strong_crosstalk, rng):
    backend, mitigator = strong_crosstalk
    true = (rng.random((20_000, 20)) < np.linspace(0.05, 0.9, 20)).astype(np.uint8)
    true[:, 1] = 1
    read = to_bit_array(backend.read_out(true, seed=1))
    for clbits in ([19, 0], [19, 0, *range(2, 18)]):
        shots = states.to_rows(
            mitigator.correct_shots(read, qubits=range(20), clbits=clbits, seed=0)
        )
        assert shots.mean(axis=0) == pytest.approx(true[:, clbits].mean(axis=0), abs=0.017)


def test_inverted_qubit(rng):
    rates = [(0.97, 0.95)] + [(0.01, 0.03)] * 19
    state = states.random_strings(20, 4000, rng, count=5)
    read = CorrelatedReadoutBackend(rates).read_out(state.shots, seed=1)
    with pytest.warns(SpamPairsWarning, match="more often than not"):
        shots = corrected(product_mitigator(rates), read)
    assert (shots == state.shots).all(axis=1).mean() > 0.95


def test_nothing_changes_where_nothing_can_be_learned(rng):
    read = rng.integers(0, 2, (5000, 30), np.uint8)
    assert (corrected(product_mitigator([(0.02, 0.02)] * 30), read) != read).mean() < 0.001
    assert (corrected(product_mitigator([(1e-9, 1e-9)] * 30), read) == read).all()


def test_shots_corrected_in_parts_keep_their_places(monkeypatch, rng):
    monkeypatch.setattr(readout, "_BITS_AT_ONCE", 100_000)
    monkeypatch.setattr(conditional, "_FITTED_SHOTS", 1500)
    backend, mitigator = calibrated_reference(50)
    true = states.random_strings(50, 5000, rng, count=4).shots
    assert (corrected(mitigator, backend.read_out(true, seed=1)) == true).all(axis=1).mean() > 0.85


def test_shots_without_readout_errors_warn(rng):
    with pytest.warns(SpamPairsWarning, match="corrected beforehand"):
        corrected(calibrated_reference(50)[1], states.noisy_ghz(50, 1000, rng, flips=0).shots)


@pytest.mark.skipif(not find(FILE), reason="the recorded QAOA run is absent; set SPAM_PAIRS_DATA")
def test_recorded_qaoa_agrees_with_the_corrected_mean():
    edges, by_depth = qaoa_run()
    read, up, down = by_depth[10], 0.004, 0.012

    def cut(ones):
        first, second = ones[:, edges[:, 0]], ones[:, edges[:, 1]]
        return (first + second - 2.0 * first * second).mean()

    mean = cut((read - up) / (1 - up - down))
    shots = corrected(product_mitigator([(up, down)] * 156), read)
    assert abs(cut(shots) - mean) < (mean - cut(read)) / 4
