"""Corrected shots. Run: python -m test.benchmarks.shots [part]"""

import time
from collections import defaultdict
from functools import cache, partial

import numpy as np
from qiskit.quantum_info import SparsePauliOp
from qiskit_experiments.data_processing import LocalReadoutMitigator

from qiskit_spam_pairs import PairCorrelatedMitigator
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend, crowded_backend, reference_backend

from ..support import shot_states as states
from ..support.devices import calibrate, default_labels, to_bits, to_counts
from ..support.hardware import TORONTO, find, recording
from ..support.qaoa_run import FILE, qaoa_run
from ..support.shot_states import corrected, to_bit_array
from .common import m3_for, peak_megabytes, report, run_parts

SEEDS = range(3)
# Each state, and the most that may be left of each measure's error on the reference device.
GOALS = {
    states.spin_glass: {"mean": 0.2, "CVaR": 0.2},
    states.noisy_ghz: {"population": 0.2, "ZZ": 0.2},
    states.fixed_weight: {"right weight": 0.5, "occupancies": 0.5},
    states.random_strings: {"share on them": 0.1},
    states.noisy_spin_glass: {},
    states.peaks_on_a_spin_glass: {},
}


@cache
def calibrated(device, size, seed):
    backend = device(size, seed=seed)
    return backend, calibrate(backend, 1024, seed=seed)


def by_m3(mitigator, read):
    """M3's strings and their quasi-probabilities."""
    quasi = m3_for(mitigator).apply_correction(to_counts(read), list(range(read.shape[1])))
    return np.array([to_bits(key) for key in quasi]), np.array(list(quasi.values()), float)


def compare(name, trials, goals, with_m3=1):
    """Trials are (mitigator, state, read). M3, which is slow, runs on the first ``with_m3``."""
    raw, ours, m3 = defaultdict(list), defaultdict(list), defaultdict(list)
    for seed, (mitigator, state, read) in enumerate(trials):
        found = [(raw, state.errors(read)), (ours, state.errors(corrected(mitigator, read, seed)))]
        if seed < with_m3:
            found.append((m3, state.errors(*by_m3(mitigator, read))))
        for sizes, errors in found:
            for measure, error in errors.items():
                sizes[measure].append(np.linalg.norm(error))
    for measure, sizes in raw.items():
        if not sum(sizes):
            report(f"{name}, {measure}", "no raw error")
            continue
        share, goal = sum(ours[measure]) / sum(sizes), goals.get(measure)
        theirs = sum(m3[measure]) / (sum(sizes[:with_m3]) or np.nan)
        figure = f"raw error {np.mean(sizes):.3f}; share left: M3 {theirs:.2f}, ours {share:.2f}"
        report(f"{name}, {measure}", figure, goal, goal and share <= goal)


def simulated(device, size, shots, seeds=SEEDS, makers=GOALS):
    for make in makers:
        trials = []
        for seed in seeds:
            backend, mitigator = calibrated(device, size, seed)
            state = make(size, shots, np.random.default_rng([seed, 1]))
            trials.append((mitigator, state, backend.read_out(state.shots, seed=100 + seed)))
        goals = GOALS.get(make, {}) if device is reference_backend and size >= 50 else {}
        name = f"{device.__name__}, {size} qubits, {make.__name__}"
        compare(name, trials, goals, 1 if size > 20 else len(seeds))


def reference():
    for size in (50, 100):
        simulated(reference_backend, size, 10_000)


def crowded():
    simulated(crowded_backend, 53, 10_000)


def small():
    simulated(reference_backend, 12, 2000, range(10))


def parities():
    """What gets worse: parities that no pair of bits shows."""
    for weight in (3, 4, 8, 16, 48):
        values = []
        for seed in SEEDS:
            backend, mitigator = calibrated(reference_backend, 48, seed)
            state = states.parities(48, 10_000, np.random.default_rng(seed), weight)
            read = backend.read_out(state.shots, seed=100 + seed)
            labels = [("I" * start + "Z" * weight).ljust(48, "I") for start in range(0, 48, weight)]
            mean = mitigator.expectation_value(to_bit_array(read), dict.fromkeys(labels, 1))[0]
            both = (read, corrected(mitigator, read, seed))
            values.append([*(1 + state.errors(b)["parity"] for b in both), mean / len(labels)])
        report(
            f"Parity of {weight} of 48 qubits, which is 1: raw, shots, expectation_value",
            np.mean(values, axis=0).round(3),
        )


def toronto():
    """Spread-out states through the measured matrix, whose shots the calibration has not seen."""
    measured, rng = recording(TORONTO), np.random.default_rng(0)
    trials = defaultdict(list)
    for _ in range(5):
        first = rng.binomial(measured.counts, 0.5)
        mask = rng.integers(4096)
        mitigator = measured.fit([int(label, 2) ^ mask for label in default_labels(12)], first)
        sums = np.cumsum(measured.counts - first, axis=0).T
        for shots in (2000, 20_000):
            state = states.spin_glass(12, shots, rng)
            columns = state.shots @ (1 << np.arange(12))
            codes = [sums[x].searchsorted(rng.integers(sums[x, -1]), "right") for x in columns]
            read = (np.array(codes)[:, None] >> np.arange(12) & 1).astype(np.uint8)
            energy = states.State(state.shots, {"energy": state.measures["mean"]})
            trials[shots].append((mitigator, energy, read))
    for shots, each in trials.items():
        compare(f"Toronto's matrix, spin glass, {shots} shots", each, {"energy": 0.3}, len(each))


def boston():
    """The run has no calibration, so the rates are FakeBoston's, which are of another day."""
    from qiskit_ibm_runtime.fake_provider import FakeBoston

    if not find(FILE):
        raise SystemExit(f"{FILE} is absent. See docs/benchmarks.md.")
    rates = CorrelatedReadoutBackend.from_backend(FakeBoston()).flip_rates
    matrices = [np.array([[1 - up, down], [up, 1 - down]]) for up, down in rates]
    mitigator = PairCorrelatedMitigator.from_local(LocalReadoutMitigator(matrices))
    edges, by_depth = qaoa_run()
    terms = [("ZZ", edge, -0.5 / len(edges)) for edge in edges.tolist()] + [("", [], 0.5)]
    observable = SparsePauliOp.from_sparse_list(terms, 156)

    def cut(bits):
        return (bits[:, edges[:, 0]] != bits[:, edges[:, 1]]).mean(axis=1)

    for depth, read in by_depth.items():
        raw, mean = cut(read).mean(), mitigator.expectation_value(to_bit_array(read), observable)[0]
        ours = np.array([cut(corrected(mitigator, read, seed)).mean() for seed in SEEDS])
        strings, weights = by_m3(mitigator, read)
        gap = np.abs(ours - mean).max() / abs(mean - raw)
        report(
            f"Depth {depth}, share of edges cut",
            f"raw {raw:.4f}, M3 {weights @ cut(strings):.4f}, shots {ours.mean():.4f}, "
            f"expectation_value {mean:.4f}; worst gap over the correction {gap:.2f}",
            0.25,
            gap <= 0.25,
        )


def speed():
    def timed(function):
        start = time.process_time()
        function()
        return time.process_time() - start

    backend, mitigator = calibrated(reference_backend, 100, 0)
    true = states.spin_glass(100, 1_000_000, np.random.default_rng(0), sweeps=5).shots
    for shots in (10_000, 100_000, 1_000_000):
        read = backend.read_out(true[:shots], seed=1)
        ours = partial(mitigator.correct_shots, to_bit_array(read), qubits=range(100), seed=0)
        seconds = timed(ours)
        report(f"{shots} shots of 100 qubits", f"{seconds:.1f} s, {peak_megabytes(ours):.0f} MB")
        if shots == 10_000:
            m3 = partial(m3_for(mitigator).apply_correction, to_counts(read), list(range(100)))
            ratio = min(timed(m3), timed(m3)) / seconds
            report("M3's time over ours", f"{ratio:.1f}", "above 1", ratio > 1)


if __name__ == "__main__":
    run_parts(reference, crowded, small, parities, toronto, boston, speed)
