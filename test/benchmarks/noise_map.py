"""Our Pauli-Lindblad map in TREX, simulated. Run: python -m test.benchmarks.noise_map"""

from collections import defaultdict

import numpy as np
from qiskit_mitigation import TREX

from qiskit_spam_pairs.testing import crowded_backend

from ..support.devices import calibrate, default_labels, ghz_states
from .common import parity, report, run_parts, trex, twirled_shots

SIZE, WEIGHTS, DEVICES, SUPPORTS = 24, (2, 10, 20), 10, 10
SHOTS, SHOTS_FOR_THE_TRUTH = 20_000, 2_000_000


def trials():
    """A crowded device, our maps from a long and a short calibration, and random supports."""
    for seed in range(DEVICES):
        backend, rng = crowded_backend(SIZE, seed=seed), np.random.default_rng(seed)
        shots = {"default calibration": 4096, "20,000 shots": SHOTS // len(default_labels(SIZE))}
        maps = {
            name: calibrate(backend, each, seed=seed).to_pauli_lindblad_map()
            for name, each in shots.items()
        }
        supports = [rng.permutation(SIZE)[:w].tolist() for w in WEIGHTS for _ in range(SUPPORTS)]
        yield backend, maps, supports, rng


def factor(noise, support):
    return TREX.calculate_trex_factor(noise, "".join("IZ"[q in support] for q in range(SIZE))[::-1])


def fidelities():
    errors = defaultdict(list)
    for backend, maps, supports, rng in trials():
        zeros = np.zeros((SHOTS_FOR_THE_TRUTH, SIZE), np.uint8)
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


def in_trex():
    """Parities of GHZ states, which are 1. The peers calibrate with 20,000 shots too."""
    errors = defaultdict(list)
    for backend, maps, supports, rng in trials():
        data, calibration = (
            twirled_shots(backend, states, SHOTS, rng)
            for states in (ghz_states(SIZE, SHOTS, rng), np.zeros((SHOTS, SIZE), np.uint8))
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


if __name__ == "__main__":
    run_parts(fidelities, in_trex)
