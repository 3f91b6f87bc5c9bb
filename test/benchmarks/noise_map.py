"""Our Pauli-Lindblad map in TREX, simulated. Run: python -m test.benchmarks.noise_map"""

from collections import defaultdict

import numpy as np

from qiskit_spam_pairs.testing import crowded_backend

from ..support.devices import calibrate, default_labels, ghz_states
from .common import parity, report, run_parts, trex, twirled_shots

SHOTS = 20_000


def trials(size=24, weights=(2, 10, 20), devices=10, repeats=10):
    """A crowded device, our maps from a long and a short calibration, and random supports."""
    for seed in range(devices):
        backend, rng = crowded_backend(size, seed=seed), np.random.default_rng(seed)
        shots = {"default calibration": 4096, "20,000 shots": SHOTS // len(default_labels(size))}
        maps = {
            name: calibrate(backend, each, seed=seed).to_pauli_lindblad_map()
            for name, each in shots.items()
        }
        supports = [rng.permutation(size)[:w].tolist() for w in weights for _ in range(repeats)]
        yield backend, maps, supports, rng


def factor(noise, support):
    from qiskit_mitigation import TREX

    label = "".join("IZ"[qubit in support] for qubit in reversed(range(noise.num_qubits)))
    return TREX.calculate_trex_factor(noise, label)


def fidelities(shots_for_the_truth=2_000_000, **sizes):
    errors = defaultdict(list)
    for backend, maps, supports, rng in trials(**sizes):
        zeros = np.zeros((shots_for_the_truth, backend.num_qubits), np.uint8)
        flips = twirled_shots(backend, zeros, len(zeros), rng)
        for support in supports:
            truth = parity(flips, support).mean()
            for name, noise in maps.items():
                errors[name, len(support)].append(1 / factor(noise, support) / truth - 1)
    for (name, weight), each in sorted(errors.items()):
        worst, goal = np.abs(each).max(), "2%" if name == "default calibration" else None
        figure = f"bias {np.mean(each):+.2%}, rms {np.mean(np.square(each)) ** 0.5:.2%}"
        report(
            f"Map from {name}, weight {weight}", f"{figure}, worst {worst:.2%}", goal, worst < 0.02
        )


def in_trex(**sizes):
    """Parities of GHZ states, which are 1. The peers calibrate with 20,000 shots too."""
    errors = defaultdict(list)
    for backend, maps, supports, rng in trials(**sizes):
        size = backend.num_qubits
        data, calibration = (
            twirled_shots(backend, states, SHOTS, rng)
            for states in (ghz_states(size, SHOTS, rng), np.zeros((SHOTS, size), np.uint8))
        )
        for support in supports:
            raw, (stock, measured) = parity(data, support).mean(), trex(data, calibration, support)
            values = {f"our map from {name}": raw * factor(maps[name], support) for name in maps}
            for name, value in (
                values | {"stock model": stock, "measured parities": measured}
            ).items():
                errors[name, len(support)].append(value - 1)
    for (name, weight), each in sorted(errors.items()):
        figure = f"rms {np.mean(np.square(each)) ** 0.5:.1%}, bias {np.mean(each):+.1%}"
        report(f"TREX with {name}, weight {weight}", figure)


def main(tiny=False):
    sizes = {"size": 4, "weights": [2], "devices": 1, "repeats": 1}
    run_parts(tiny, {fidelities: sizes | {"shots_for_the_truth": 1000}, in_trex: sizes})


if __name__ == "__main__":
    main()
