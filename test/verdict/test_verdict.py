import re

import numpy as np
import pytest
from qiskit_ibm_runtime.fake_provider import FakeSherbrooke

from qiskit_spam_pairs import SpamPairsError, SpamPairsWarning
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend

from ..devices import calibrate, run, small_device, to_bits, to_counts


def test_good_calibration(mitigator):
    verdict = mitigator.verdict
    assert verdict.quality == "good"
    assert verdict.cross_validated_error == pytest.approx(verdict.shot_noise, rel=0.3)
    assert verdict.product_error > 5 * verdict.cross_validated_error


def test_crosstalk_outside_the_neighborhoods_is_left_unexplained():
    verdict = calibrate(small_device(), neighborhoods=0).verdict
    assert verdict.unexplained_error > 0.01
    assert "beyond shot noise" in verdict.problems[0]


def test_one_qubit_with_too_many_spectators_is_named():
    effects = [(3, spectator, 0.003) for spectator in range(4, 40)]
    backend = CorrelatedReadoutBackend([(0.01, 0.03)] * 40, spectator_effects=effects, seed=1)
    mitigator = calibrate(backend)
    assert "qubit(s) 3 miss the model" in mitigator.verdict.problems[0]
    flawed, sound = (
        mitigator.expectation_value({"1": 97_000, "0": 3000}, "Z", [q])[1] for q in (3, 2)
    )
    assert flawed > 5 * sound


def test_small_healthy_devices_are_good():
    backend = CorrelatedReadoutBackend([(0.01, 0.03)] * 2, spectator_effects=[(0, 1, 0.05)], seed=1)
    assert all(calibrate(backend).verdict.quality == "good" for _ in range(20))


def test_all_zero_data_names_its_likely_cause():
    assert "no `memory`" in calibrate(CorrelatedReadoutBackend([(0, 1)] * 2)).verdict.problems[-1]


def test_flawed_qubits_are_listed():
    rates = [(0.01, 0.02), (0.5, 0.5), (0.9, 0.8), (0.2, 0.25), (1, 0)]
    verdict = calibrate(CorrelatedReadoutBackend(rates, seed=1)).verdict
    assert (verdict.dead_qubits, verdict.inverted_qubits, verdict.noisy_qubits) == (
        (1, 4),
        (2,),
        (3,),
    )
    assert verdict.quality == "bad"


def test_coin_toss_is_dead_even_with_few_shots():
    backend = CorrelatedReadoutBackend([(0.5, 0.5)], seed=2)
    assert all(calibrate(backend, 50).verdict.dead_qubits == (0,) for _ in range(20))


def test_three_qubit_flips_are_reported_but_three_pairs_are_not():
    def problems(groups):
        joint = [(group, 0.02) for group in groups]
        return calibrate(
            CorrelatedReadoutBackend([(0.01, 0.03)] * 5, joint_flips=joint, seed=3)
        ).verdict.problems

    assert "(0, 2, 3) are correlated three or more at a time" in problems([(0, 2, 3)])[0]
    assert not problems([(0, 2), (2, 3)])


def test_pairs_that_share_a_qubit_are_noted_with_the_bias_that_they_leave():
    joint = [((0, 2), 0.025), ((2, 3), 0.025)]
    backend = CorrelatedReadoutBackend([(0.01, 0.03)] * 5, joint_flips=joint, seed=3)
    mitigator = calibrate(backend, 20_000)
    (note,) = mitigator.verdict.notes
    assert "(0, 2, 3)" in note
    counts = to_counts(backend.read_out(np.zeros((1_000_000, 5), dtype=np.uint8)))
    bias = mitigator.expectation_value(counts, "IZZIZ")[0] - 1
    assert float(re.search(r"([\d.]+)%", note)[1]) / 100 == pytest.approx(bias, rel=0.3)
    assert not calibrate(small_device()).verdict.notes


def test_rare_flip_of_many_qubits_is_reported():
    backend = CorrelatedReadoutBackend([(0.01, 0.03)] * 7, joint_flips=[(range(7), 0.001)], seed=3)
    with pytest.warns(SpamPairsWarning, match=r"quality is bad.*three or more"):
        calibrate(backend)


def test_sherbrooke_stays_usable_around_its_dead_qubit():
    backend = CorrelatedReadoutBackend.from_backend(FakeSherbrooke(), seed=4)
    mitigator = run(backend, shots=1000)
    assert 84 in mitigator.verdict.dead_qubits
    assert 92 in mitigator.verdict.inverted_qubits
    assert 6 in mitigator.verdict.noisy_qubits + mitigator.verdict.inverted_qubits
    counts = to_counts(backend.read_out([to_bits("1" * 127)] * 20_000))
    with pytest.raises(SpamPairsError, match=r"Qubit\(s\) .*84.* cannot be corrected"):
        mitigator.quasi_probabilities(counts)
    alive = [qubit for qubit in range(127) if qubit not in mitigator.verdict.dead_qubits]
    assert sum(mitigator.quasi_probabilities(counts, alive).values()) == pytest.approx(1)
    for qubit in (0, 6, 83, 92):
        mean, error = mitigator.expectation_value(counts, ("I" * qubit + "Z").ljust(127, "I")[::-1])
        assert abs(mean + 1) < 4 * error < 0.2
