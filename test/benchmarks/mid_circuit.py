"""Readings in mid-circuit: what stays uncorrected. Run: python -m test.benchmarks.mid_circuit"""

import numpy as np
from qiskit import QuantumCircuit

from qiskit_spam_pairs import PairCorrelatedMitigator
from qiskit_spam_pairs.testing import reference_backend

from ..support.devices import default_labels, to_bits, to_counts
from ..support.hardware import DATA
from .common import m3_for, report, run_parts

SIZE, ROUNDS = 4, 3


def circuit_of(size, rounds, resets):
    circuit = QuantumCircuit(size, size * rounds)
    for k in range(rounds):
        circuit.sx(range(size))
        circuit.measure(range(size), range(k * size, (k + 1) * size))
        if resets:
            circuit.reset(range(size))
    return circuit


def disturbance(seeds=10, shots=100_000):
    """Each reading decays a 1 with some chance, half of it early enough to be read."""
    for decay, resets in [(0.01, True), (0.01, False)]:
        rows = np.array([_means(seed, shots, decay, resets) for seed in range(seeds)])
        for name, values in zip(["Parity", "All agree"], rows.swapaxes(0, 1), strict=True):
            figure = f"{values.mean(axis=0).round(3)} +- {values.std(axis=0).round(3)}"
            report(f"{name}, decay {decay}, resets {resets}: raw, M3, ours", figure)


def _means(seed, shots, decay, resets):
    """Of a GHZ state that is read in several rounds. Both are ideally 1."""
    backend, rng = reference_backend(SIZE, seed=seed), np.random.default_rng(seed)

    def read(states):
        early, late = rng.random((2, *states.shape)) > decay / 2
        return backend.read_out(states & early, seed=rng), states & early & late

    calibration = {
        label: to_counts(read(np.tile(to_bits(label), (shots // 2, 1)))[0])
        for label in default_labels(SIZE)
    }
    mitigator = PairCorrelatedMitigator.from_counts(calibration)
    true = states = np.repeat(rng.integers(0, 2, (shots, 1), np.uint8), SIZE, axis=1)
    rounds = []
    for _ in range(ROUNDS):
        bits, states = read(true if resets else states)
        rounds.append(bits)
    bits = np.hstack(rounds)
    counts = to_counts(bits)
    peer = m3_for(mitigator).apply_correction(counts, list(range(SIZE)) * ROUNDS, distance=-1)
    peaks = dict.fromkeys(["0" * bits.shape[1], "1" * bits.shape[1]], 1)
    ours = mitigator.expectation_values(counts, circuit_of(SIZE, ROUNDS, resets), [None, peaks])
    return [
        [1 - 2 * (bits.sum(axis=1) % 2).mean(), peer.expval(), ours[0][0]],
        [(bits == bits[:, :1]).all(axis=1).mean(), sum(map(peer.get, peaks)), ours[1][0]],
    ]


def recorded_spin():
    """One spin qubit, read 20 times without a reset. Its first readings are the calibration."""
    if not (path := DATA / "diraq_spin_20_readings.npz").exists():
        raise SystemExit(f"This part needs {path}.")
    recording = np.load(path)
    runs = {"0": recording["prepared_0"], "1": recording["prepared_1"]}
    mitigator = PairCorrelatedMitigator.from_counts(
        {state: to_counts(bits[:, :1]) for state, bits in runs.items()}
    )
    circuit = circuit_of(1, 20, resets=False)
    for state, bits in runs.items():
        ones = [
            mitigator.expectation_values(to_counts(bits), circuit, "1", clbits=[clbit])[0]
            for clbit in (1, 4, 19)
        ]
        report(f"Prepared {state}: corrected P(1) at readings 2, 5 and 20", np.round(ones, 3))


def main(tiny=False):
    run_parts(tiny, {disturbance: {"seeds": 1, "shots": 200}, recorded_spin: {}})


if __name__ == "__main__":
    main()
