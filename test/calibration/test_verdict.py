import re

import numpy as np
import pytest
from qiskit_ibm_runtime.fake_provider import FakeSherbrooke

from qiskit_spam_pairs import SpamPairsError, SpamPairsWarning
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend

from ..support.devices import calibrate, run, small_device, to_bits, to_counts, warnings_among


def test_good_calibration(mitigator):
    verdict = mitigator.verdict
    assert verdict.quality == "good"
    assert verdict.cross_validated_error == pytest.approx(verdict.shot_noise, rel=0.3)
    assert verdict.product_error > 5 * verdict.cross_validated_error


def test_crosstalk_outside_the_neighborhoods_is_left_unexplained():
    with pytest.warns(SpamPairsWarning, match="quality is bad"):
        verdict = calibrate(small_device(), neighborhoods=0).verdict
    assert verdict.unexplained_error > 0.01
    assert "beyond shot noise" in verdict.problems[0]


def test_one_qubit_with_too_many_spectators_is_named():
    effects = [(3, (spectator, spectator + 1), 0.005) for spectator in range(4, 39)]
    backend = CorrelatedReadoutBackend([(0.01, 0.03)] * 40, spectator_effects=effects, seed=1)
    mitigator = calibrate(backend)
    note = mitigator.verdict.notes[0]
    assert "qubit(s) 3 miss the model" in note
    with warnings_among("model misses", "far outside"):
        flawed, sound = (
            mitigator.expectation_value({"1": 97_000, "0": 3000}, "Z", [q])[1] for q in (3, 2)
        )
        counts = (to_counts(backend.read_out(np.full((50_000, 40), bit))) for bit in (0, 1))
        worst = max(abs(abs(mitigator.expectation_value(c, "Z", [3])[0]) - 1) for c in counts)
    assert float(re.search(r"([\d.]+)%", note)[1]) / 100 == pytest.approx(worst, rel=0.3)
    assert flawed > 5 * sound


def test_small_healthy_devices_are_good():
    backend = CorrelatedReadoutBackend([(0.01, 0.03)] * 2, spectator_effects=[(0, 1, 0.05)], seed=1)
    assert all(calibrate(backend).verdict.quality == "good" for _ in range(20))


def test_all_zero_data_names_its_likely_cause():
    with pytest.warns(SpamPairsWarning, match="quality is bad"):
        assert (
            "no `memory`" in calibrate(CorrelatedReadoutBackend([(0, 1)] * 2)).verdict.problems[-1]
        )


def test_flawed_qubits_are_listed():
    rates = [(0.01, 0.02), (0.5, 0.5), (0.9, 0.8), (0.2, 0.25), (1, 0)]
    with pytest.warns(SpamPairsWarning, match="quality is bad"):
        verdict = calibrate(CorrelatedReadoutBackend(rates, seed=1)).verdict
    assert (verdict.dead_qubits, verdict.inverted_qubits, verdict.noisy_qubits) == (
        (1, 4),
        (2,),
        (3,),
    )
    assert verdict.quality == "bad"


def test_coin_toss_is_dead_even_with_few_shots():
    backend = CorrelatedReadoutBackend([(0.5, 0.5)], seed=2)
    with pytest.warns(SpamPairsWarning, match="quality is bad"):
        assert all(calibrate(backend, 50).verdict.dead_qubits == (0,) for _ in range(20))


def test_one_noisy_qubit_is_raised_only_when_it_is_used():
    backend = CorrelatedReadoutBackend([(0.2, 0.25)] + [(0.01, 0.03)] * 7, seed=1)
    mitigator = calibrate(backend)
    assert (mitigator.verdict.quality, mitigator.verdict.noisy_qubits) == ("good", (0,))
    counts = to_counts(backend.read_out(np.zeros((2000, 8))))
    mitigator.expectation_value(counts, "ZZZZZZZI")
    for call in (mitigator.expectation_value, mitigator.quasi_probabilities):
        with pytest.warns(SpamPairsWarning, match=r"Qubit\(s\) 0 have a mean error above 15%"):
            call(counts)


def test_sherbrooke_stays_usable_around_its_dead_qubit():
    backend = CorrelatedReadoutBackend.from_backend(FakeSherbrooke(), seed=4)
    mitigator = run(backend, shots=1000)
    assert mitigator.verdict.quality == "good"
    assert 84 in mitigator.verdict.dead_qubits
    assert 92 in mitigator.verdict.inverted_qubits
    assert 6 in mitigator.verdict.noisy_qubits + mitigator.verdict.inverted_qubits
    counts = to_counts(backend.read_out([to_bits("1" * 127)] * 20_000))
    with pytest.raises(SpamPairsError, match=r"Qubit\(s\) .*84.* cannot be corrected"):
        mitigator.quasi_probabilities(counts)
    alive = [qubit for qubit in range(127) if qubit not in mitigator.verdict.dead_qubits]
    with warnings_among("corrected as far as possible"):
        assert sum(mitigator.quasi_probabilities(counts, alive).values()) == pytest.approx(1)
        for qubit in (0, 6, 83, 92):
            mean, error = mitigator.expectation_value(
                counts, ("I" * qubit + "Z").ljust(127, "I")[::-1]
            )
            assert abs(mean + 1) < 4 * error < 0.2
