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
from .sycamore import one_split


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


def drift():
    def measure():
        runs = [recording(name) for name in (HANOI_10K, HANOI_100K)]
        return [
            scaled_frobenius_norm(judged.predicted_by(fitted.fit(range(1024))) - judged.matrix)
            for fitted, judged in (runs, runs[::-1])
        ]

    name = "The drift check: error of T from each whole Hanoi run to the other"
    compare(name, measure, "fitting.flip_rates._refit_if_drifting", unchanged)


def tables():
    def measure():
        chosen = designs(recording(TORONTO).qubits[-8:], 6)
        return [block_errors(TORONTO, states, False)[:, 2].mean() for states in chosen]

    name = "Tables of spectators: error of T on Toronto's blocks, with the order withheld"
    compare(name, measure, "fitting.pattern_search._promising_tables", lambda *_: ())


def bursts():
    def measure():
        return [one_split(24, seed)[2][0] for seed in range(3)]

    name = "Bursts: distance on 24 qubits of Sycamore"
    compare(name, measure, "calibration.from_moments.find_bursts", lambda _: None)


def weak_spectators():
    def measure():
        return [one_split(12, seed)[0][0] for seed in range(3)]

    name = "Single weak spectators: rms error on 12 qubits of Sycamore"
    compare(name, measure, "fitting.sparse_fit.with_weak_spectators", unchanged)


def parity_biases(shots, devices=20):
    for seed in range(devices):
        backend, rng = crowded_backend(24, seed=seed), np.random.default_rng(seed)
        readings = backend.read_out(ghz_states(24, 500_000, rng), seed=rng)
        data = to_bit_array(readings)
        yield calibrate(backend, shots).expectation_value(data, qubits=range(20))[0] - 1


def weak_pairs():
    name = "Weak pairs: bias of a parity of weight 20 on the crowded device, 20,000 shots"
    function = "fitting.sparse_fit.with_weak_pairs"
    compare(name, lambda: list(parity_biases(20_000 // 128)), function, unchanged)


def overlap():
    name = "The overlap: bias of a parity of weight 20 on the crowded device, default shots"
    function = "fitting.clusters._overlap"
    compare(name, lambda: list(parity_biases(4096)), function, lambda *_: 0.0)


if __name__ == "__main__":
    run_parts(drift, tables, bursts, weak_spectators, weak_pairs, overlap)
