import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit_ibm_runtime import SamplerV2

from qiskit_spam_pairs import SpamPairsError
from qiskit_spam_pairs.testing import (
    CorrelatedReadoutBackend,
    ReplayBackend,
    crowded_backend,
    imperfect_reset_backend,
    reference_backend,
)

from ..support.devices import ghz_circuit, small_device, to_vector, true_matrix

RECORDING = {"00": {"00": 90, "01": 10}, "01": {"01": 70, "11": 30}}


def preparing(size, ones, measured):
    circuit = QuantumCircuit(size, len(measured))
    for qubit in ones:
        circuit.x(qubit)
    circuit.measure(measured, range(len(measured)))
    return circuit


def test_a_leaked_start_reads_1_with_or_without_gates():
    backend = CorrelatedReadoutBackend([(0, 0)], reset_errors=0.1, leaked_starts=0.2, seed=1)
    direct, on_aer = QuantumCircuit(1, 2), QuantumCircuit(1, 1)
    direct.measure(0, 0)
    direct.x(0)
    direct.measure(0, 1)
    on_aer.sx([0, 0])
    on_aer.measure(0, 0)
    counts = backend.run([direct, on_aer], shots=10_000).result().get_counts()
    assert counts[0] == pytest.approx({"10": 7000, "01": 1000, "11": 2000}, abs=150)
    assert counts[1] == pytest.approx({"0": 800, "1": 9200}, abs=250)
    assert backend.init_errors == pytest.approx((0.3,))
    with pytest.raises(SpamPairsError, match="add up to more than 1"):
        CorrelatedReadoutBackend([(0, 0)], reset_errors=(0.6, 0), leaked_starts=(0.6, 0))


def test_shots_follow_the_stated_distribution():
    backend, shots = small_device(), 100_000
    truth = true_matrix(backend)
    for circuit, expected in [
        (preparing(5, [1, 3, 4], range(5)), truth[:, 0b11010]),
        (ghz_circuit(5), (truth[:, 0] + truth[:, 31]) / 2),
    ]:
        counts = to_vector(backend.run(circuit, shots=shots).result().get_counts(), 5)
        assert (abs(counts - shots * expected) < 4 * np.sqrt(shots * expected) + 2).all()


@pytest.mark.parametrize("gate", ["x", "y"])
def test_unmeasured_spectator_acts(gate):
    backend = CorrelatedReadoutBackend([(0, 0)] * 2, spectator_effects=[(0, 1, 1.0)])
    circuit = QuantumCircuit(2, 1)
    getattr(circuit, gate)(1)
    circuit.measure(0, 0)
    assert backend.run(circuit, shots=9).result().get_counts() == {"1": 9}


def test_noise_is_seeded_but_independent_between_circuits_and_jobs():
    circuit = preparing(5, range(5), range(5))

    def shots(backend, **options):
        result = backend.run([circuit] * 2, shots=200, memory=True, **options).result()
        return result.get_memory(0), result.get_memory(1)

    backend = small_device()
    first = shots(backend)
    assert first == shots(small_device()) != shots(backend)
    assert first[0] != first[1]
    assert shots(backend, seed_simulator=1) == shots(backend, seed_simulator=1)
    sampler = SamplerV2(backend)
    one, two = (sampler.run([circuit], shots=200).result()[0].data.c for _ in range(2))
    assert one != two


def test_wide_entangled_circuit():
    backend = CorrelatedReadoutBackend([(0, 0)] * 100)
    counts = backend.run(transpile(ghz_circuit(100), backend), shots=50).result().get_counts()
    assert set(counts) == {"0" * 100, "1" * 100}


def test_reference_device():
    backend = reference_backend()
    edges = set(backend.coupling_map.get_edges())
    assert (backend.num_qubits, len(backend.spectator_effects), len(backend.joint_flips)) == (
        156,
        20,
        8,
    )
    assert sum((i, j) in edges for i, (j,), _ in backend.spectator_effects) == 10
    assert all(reference_backend(size).coupling_map.is_connected() for size in (2, 17, 20, 42, 100))


@pytest.mark.parametrize(
    "options",
    [
        {"flip_rates": [0.1]},
        {"flip_rates": [(0, 2)]},
        {"joint_flips": [((0, 5), 0.1)]},
        {"spectator_effects": [(0, 1)]},
    ],
)
def test_bad_devices(options):
    with pytest.raises(SpamPairsError):
        CorrelatedReadoutBackend(**({"flip_rates": [(0, 0)] * 2} | options))


def test_replay_returns_the_recording_and_invents_nothing():
    backend = ReplayBackend(RECORDING, [3, 1], seed=1)
    assert backend.run(preparing(4, [3], [3, 1])).result().get_counts() == RECORDING["01"]
    assert backend.run(preparing(4, [3], [1]), shots=500).result().get_counts() == {
        "0": 70,
        "1": 30,
    }
    fewer = backend.run(preparing(4, [], [3, 1]), shots=95).result().get_counts()
    assert sum(fewer.values()) == 95
    assert fewer["01"] <= 10
    for circuit, options, phrase in [
        (preparing(4, [1], [1]), {}, "prepares 10"),
        (preparing(4, [], [0]), {}, "does not hold"),
        (ghz_circuit(4), {}, "only X gates"),
        (preparing(4, [], [1]), {"shots": 101, "memory": True}, "Only 100 shots"),
    ]:
        with pytest.raises(SpamPairsError, match=phrase):
            backend.run(circuit, **options)


def test_reset_errors_follow_the_circuits_of_a_job():
    backend = CorrelatedReadoutBackend([(0, 0)], reset_errors=[(0.1, 0.4)], seed=1)
    circuits = [QuantumCircuit(1, 1) for _ in range(3)]
    circuits[2].x(0)
    circuits[1].z(0)
    for circuit in circuits:
        circuit.measure(0, 0)
    result = backend.run(circuits, shots=20_000).result()
    first = 0.1 + 0.3 * 0.9
    second = 0.1 + 0.3 * first
    expected = [first, second, 1 - (0.1 + 0.3 * second)]
    assert [each["1"] / 20_000 for each in result.get_counts()] == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize("between", [["barrier"], ["h", "h"]])
def test_each_reading_can_decay_and_be_misread(between):
    backend = CorrelatedReadoutBackend([(0, 0.1)], transitions=[(0, 0.2)], seed=1)
    circuit = QuantumCircuit(1, 2)
    circuit.x(0)
    circuit.measure(0, 0)
    for name in between:
        getattr(circuit, name)(0)
    circuit.measure(0, 1)
    counts = backend.run(circuit, shots=20_000).result().get_counts()
    ones = [sum(n for key, n in counts.items() if key[bit] == "1") / 20_000 for bit in (1, 0)]
    assert ones == pytest.approx([0.9 * 0.9, 0.9**3 * 0.9], abs=0.012)


def test_joint_flips_in_one_state():
    backend = CorrelatedReadoutBackend([(0, 0)] * 3, joint_flips=[((2, 0), 1, "01")])
    assert backend.read_out([[0, 0, 1], [1, 0, 0]]).tolist() == [[1, 0, 0], [1, 0, 0]]


def test_the_crowded_and_the_imperfect_reset_device():
    crowded = crowded_backend(100)
    assert (len(crowded.spectator_effects), len(crowded.joint_flips)) == (115, 130)
    assert np.median([shift for _, _, shift in crowded.spectator_effects]) == pytest.approx(
        0.013, rel=0.3
    )
    assert max(crowded.coupling_map.distance(*pair) for pair, _ in crowded.joint_flips) == 2
    imperfect = imperfect_reset_backend(30)
    assert imperfect.spectator_effects == reference_backend(30).spectator_effects
    assert np.count_nonzero(np.diff(imperfect.reset_errors)) == 10


def test_configuration_describes_the_device():
    backend = reference_backend(5)
    configuration = backend.configuration()
    assert (configuration.backend_name, configuration.num_qubits) == (backend.name, 5)
    assert sorted(map(tuple, configuration.coupling_map)) == sorted(backend.coupling_map)


def test_m3_calibrates_on_a_testing_backend():
    mthree = pytest.importorskip("mthree", reason="mthree comes with the benchmark extra")
    peer = mthree.M3Mitigation(CorrelatedReadoutBackend([(0.02, 0.1)] * 3, seed=1))
    peer.cals_from_system([0, 2], async_cal=False)
    assert peer.single_qubit_cals[2] == pytest.approx(
        np.array([[0.98, 0.1], [0.02, 0.9]]), abs=0.015
    )


def test_each_cz_depolarises_its_qubits():
    circuit = QuantumCircuit(2)
    circuit.cz(0, 1)
    circuit.cz(0, 1)
    circuit.measure_all()
    backend = CorrelatedReadoutBackend([(0, 0)] * 2, cz_error=0.2, seed=0)
    counts = backend.run(circuit, shots=20_000).result().get_counts()
    assert counts["00"] / 20_000 == pytest.approx(0.64 + 0.36 / 4, abs=0.01)
    with pytest.raises(SpamPairsError, match="`cz_error` must be a probability"):
        CorrelatedReadoutBackend([(0, 0)], cz_error=2)
