"""The model as a Pauli-Lindblad map and as a Target, against the devices' own definitions."""

import numpy as np
import pytest
from qiskit import transpile
from qiskit.circuit import Measure
from qiskit.transpiler import Target
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2
from scipy.linalg import hadamard

from qiskit_spam_pairs import PairCorrelatedMitigator, SpamPairsError, SpamPairsWarning
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend, crowded_backend

from ..support.devices import calibrate, ghz_circuit, run, small_device, true_matrix


def fidelity(noise, qubits):
    """From the generators, since ``pauli_fidelity`` came later than the class."""
    terms = noise.to_sparse_list()
    return np.exp(-2 * sum(rate for _, on, rate in terms if len(set(on) & set(qubits)) % 2))


def all_fidelities(noise):
    size = noise.num_qubits
    return [fidelity(noise, [q for q in range(size) if mask >> q & 1]) for mask in range(2**size)]


def twirled_parities(matrix):
    walsh = hadamard(len(matrix))
    return np.diag(walsh @ matrix @ walsh) / len(matrix)


@pytest.mark.parametrize(
    "backend",
    [
        small_device(),
        CorrelatedReadoutBackend(
            [(0.01, 0.04)] * 5, joint_flips=[((0, 1, 3), 0.06), ((1, 2), 0.03)]
        ),
        CorrelatedReadoutBackend([(0.01, 0.1)] * 3, spectator_effects=[(0, 1, 0.12), (2, 1, 0.12)]),
    ],
)
def test_every_fidelity_is_the_twirled_parity(backend):
    mitigator = calibrate(backend, 50_000, seed=0)
    found = all_fidelities(mitigator.to_pauli_lindblad_map())
    assert found == pytest.approx(twirled_parities(true_matrix(backend)), rel=0.008)
    assert found == pytest.approx(twirled_parities(mitigator.assignment_matrix()), rel=0.002)


def test_wide_parities_on_the_crowded_device(rng):
    backend = crowded_backend(24)
    noise = calibrate(backend, seed=0).to_pauli_lindblad_map()
    states = rng.integers(0, 2, (300_000, 24), np.uint8)
    flips = backend.read_out(states, seed=1) ^ states
    for weight in (2, 10, 20):
        qubits = rng.permutation(24)[:weight].tolist()
        parity = 1 - 2 * (flips[:, qubits].sum(axis=1) % 2).mean()
        assert fidelity(noise, qubits) == pytest.approx(parity, rel=0.02)


def test_map_is_on_physical_qubits_and_as_wide_as_the_device():
    backend = CorrelatedReadoutBackend([(0.01 * q, 0.01 * q) for q in range(7)], seed=0)
    mitigator = run(backend, [5, 2])
    noise = mitigator.to_pauli_lindblad_map()
    assert (noise.num_qubits, mitigator.to_pauli_lindblad_map(20).num_qubits) == (7, 20)
    found = [fidelity(noise, [qubit]) for qubit in range(7)]
    assert found == pytest.approx([1, 1, 0.96, 1, 1, 0.9, 1], abs=0.005)
    for width, phrase in [(5, "physical qubit 5"), (2.5, "whole number"), (10**12, "limited")]:
        with pytest.raises(SpamPairsError, match=phrase):
            mitigator.to_pauli_lindblad_map(width)


def test_map_leaves_out_known_preparation_errors(mitigator):
    with_them = fidelity(mitigator.to_pauli_lindblad_map(), [3])
    without = fidelity(mitigator.with_preparation_errors({3: 0.01}).to_pauli_lindblad_map(), [3])
    assert with_them / without == pytest.approx(0.98)


def test_dead_and_inverted_qubits_spoil_only_their_own_fidelities():
    with pytest.warns(SpamPairsWarning, match="quality is bad"):
        mitigator = calibrate(CorrelatedReadoutBackend([(1, 0), (0.02, 0.04), (0.9, 0.9)]), seed=0)
    with pytest.warns(SpamPairsWarning, match=r"Qubit\(s\) 0, 2 are dead"):
        noise = mitigator.to_pauli_lindblad_map()
    assert [fidelity(noise, [q]) for q in range(3)] == pytest.approx([0, 0.94, 0], abs=0.005)


def errors_in(target):
    return {
        (name, on): (each.error, each.duration)
        for name in target
        for on, each in target[name].items()
        if each is not None
    }


def test_target_is_a_copy_in_which_only_the_measured_errors_differ():
    fake = FakeGuadalupeV2()
    counts = {"00": {"00": 450, "01": 450, "10": 50, "11": 50}}
    counts["11"] = {"00": 150, "01": 150, "10": 350, "11": 350}
    with pytest.warns(SpamPairsWarning, match="quality is bad"):
        mitigator = PairCorrelatedMitigator.from_counts(counts, [9, 4])
    before = errors_in(fake.target)
    after = errors_in(mitigator.to_target(fake.target))
    assert errors_in(fake.target) == before and errors_in(mitigator.to_target(fake)) == after
    for qubit, error in [(9, 1.0), (4, 0.2)]:
        duration = before.pop(("measure", (qubit,)))[1]
        assert after.pop(("measure", (qubit,))) == pytest.approx((error, duration), abs=0.002)
    assert after == before


@pytest.mark.parametrize("level", [2, 3])
def test_transpiler_leaves_the_qubits_that_turn_out_bad(level):
    fake = FakeGuadalupeV2()

    def place(target):
        circuit = transpile(
            ghz_circuit(4), target=target, optimization_level=level, seed_transpiler=1
        )
        return circuit.layout.final_index_layout()

    dead, noisy = place(fake.target)[:2]
    rates = CorrelatedReadoutBackend.from_backend(fake).flip_rates.copy()
    rates[dead], rates[noisy] = (0.5, 0.5), (0.1, 0.15)
    mitigator = calibrate(CorrelatedReadoutBackend(rates), 500, seed=0)
    assert {dead, noisy}.isdisjoint(place(mitigator.to_target(fake.target)))


def test_targets_that_cannot_hold_the_errors(mitigator):
    narrow = CorrelatedReadoutBackend([(0, 0)] * 3).target
    anywhere = Target(num_qubits=5)
    anywhere.add_instruction(Measure())
    for target, phrase in [
        (narrow, r"lacks the calibrated qubit\(s\) 3, 4"),
        (anywhere, "no `measure` on single qubits"),
        ("ibm_fez", "Expected a Target"),
    ]:
        with pytest.raises(SpamPairsError, match=phrase):
            mitigator.to_target(target)


def test_the_target_of_another_device_warns():
    def device(edges, size=4, **options):
        return CorrelatedReadoutBackend([(0.01, 0.02)] * size, coupling_map=edges, **options)

    line = [(0, 1), (1, 2), (2, 3)]
    mitigator = run(device(line, seed=0), [0, 1])
    for same in (device(line), device(line[:2]).target, device(None).target):
        mitigator.to_target(same)
    for other, phrase in [
        (FakeGuadalupeV2().target, "has 16 qubits, and that had 4"),
        (device([(0, 1), (1, 2), (1, 3)]).target, "other couplings"),
        (device(line, name="twin"), "is of 'twin'"),
    ]:
        with pytest.warns(SpamPairsWarning, match=phrase):
            mitigator.to_target(other)
