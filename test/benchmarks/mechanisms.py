"""The fit with and without each of its smaller parts. Run: python -m test.benchmarks.mechanisms"""

from unittest.mock import patch

import numpy as np

from qiskit_spam_pairs.diagnostics import scaled_frobenius_norm
from qiskit_spam_pairs.testing import crowded_backend

from ..support.devices import calibrate, ghz_states
from ..support.hardware import HANOI_10K, HANOI_100K, TORONTO, recording
from ..support.shot_states import to_bit_array
from .common import report, run_parts
from .recordings import block_errors, designs
from .sycamore import distance, folds, mixture


def compare(name, measure, function, stand_in):
    """``measure`` gives a figure for each split or seed, and the same ones are used both times."""
    kept = np.array(measure())
    with patch(f"qiskit_spam_pairs.{function}", stand_in):
        removed = np.array(measure())
    gap = removed - kept
    figure = f"{kept.mean():.4f} with, {removed.mean():.4f} without"
    report(
        name, f"{figure}; they differ by {gap.mean():.4f}, from {gap.min():.4f} to {gap.max():.4f}"
    )


def unchanged(first, *_):
    return first


def drift(states=range(1024)):
    def measure():
        runs = [recording(name) for name in (HANOI_10K, HANOI_100K)]
        return [
            scaled_frobenius_norm(judged.predicted_by(fitted.fit(states)) - judged.matrix)
            for fitted, judged in (runs, runs[::-1])
        ]

    name = "The drift check: error of T from each whole Hanoi run to the other"
    compare(name, measure, "calibration.flip_rates._refit_if_drifting", unchanged)


def tables(count=6):
    def measure():
        chosen = designs(recording(TORONTO).qubits[-8:], count)
        return [block_errors(TORONTO, each, False)[:, 2].mean() for each in chosen]

    name = "Tables of spectators: error of T on Toronto's blocks, with the order withheld"
    compare(name, measure, "calibration.pattern_search._promising_tables", lambda *_: ())


def bursts(size=24, seeds=3, **options):
    def measure():
        return [
            distance(ours.probabilities(mixture(held_out)), held_out)
            for seed in range(seeds)
            for ours, _, held_out in folds(size, seed, **options)
        ]

    name = f"Bursts: distance on {size} qubits of Sycamore"
    compare(name, measure, "calibration.from_moments.find_bursts", lambda _: None)


def weak_spectators(seeds=3, **options):
    def rms_error(seed):
        means = [
            ours.expectation_value(counts, state)[0]
            for ours, _, held_out in folds(12, seed, **options)
            for state, counts in held_out.items()
        ]
        return np.sqrt(np.mean((np.array(means) - 1) ** 2))

    def measure():
        return [rms_error(seed) for seed in range(seeds)]

    name = "Single weak spectators: rms error on 12 qubits of Sycamore"
    compare(name, measure, "calibration.sparse_fit.with_weak_spectators", unchanged)


def parity_biases(calibration_shots, size=24, devices=20, shots=500_000):
    for seed in range(devices):
        backend, rng = crowded_backend(size, seed=seed), np.random.default_rng(seed)
        readings = backend.read_out(ghz_states(size, shots, rng), seed=rng)
        data = to_bit_array(readings)
        mitigator = calibrate(backend, calibration_shots)
        yield mitigator.expectation_value(data, qubits=range(size - 4))[0] - 1


def weak_pairs(**sizes):
    name = "Weak pairs: bias of a parity of weight 20 on the crowded device, 20,000 shots"
    function = "calibration.sparse_fit.with_weak_pairs"
    compare(name, lambda: list(parity_biases(20_000 // 128, **sizes)), function, unchanged)


def overlap(**sizes):
    name = "The overlap: bias of a parity of weight 20 on the crowded device, default shots"
    function = "calibration.clusters._overlap"
    compare(name, lambda: list(parity_biases(4096, **sizes)), function, lambda *_: 0.0)


def main(tiny=False):
    simulated = {"size": 6, "devices": 1, "shots": 200}
    parts = {
        drift: {"states": range(0, 256, 9)},
        tables: {"count": 1},
        bursts: {"size": 4, "seeds": 1, "most_folds": 1},
        weak_spectators: {"seeds": 1, "most_folds": 1},
        weak_pairs: simulated,
        overlap: simulated,
    }
    run_parts(tiny, parts)


if __name__ == "__main__":
    main()
