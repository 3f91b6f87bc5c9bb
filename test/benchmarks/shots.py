"""Corrected shots. Run: python -m test.benchmarks.shots [part]"""

import time
from collections import Counter, defaultdict
from functools import cache, partial
from itertools import product

import numpy as np
from qiskit.quantum_info import SparsePauliOp
from qiskit_experiments.data_processing import LocalReadoutMitigator

from qiskit_spam_pairs import PairCorrelatedMitigator
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend, crowded_backend, reference_backend

from ..support import shot_laws
from ..support import shot_states as states
from ..support.devices import calibrate, default_labels, to_bits, to_counts
from ..support.hardware import DATA, TORONTO, find, recording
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
LAW_RATES = [(0, 0), (1e-5, 1e-4), (0.02, 0.02), (0.005, 0.05)]
# The runs of each width and number of shots. A wide register averages over its bits, so needs few.
LAW_RUNS = {
    (2, 30): 50,
    (6, 30): 20,
    (6, 10_000): 4,
    (12, 100): 12,
    (12, 1000): 6,
    (32, 300): 6,
    (100, 30): 2,
    (100, 10_000): 1,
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


def reference(sizes=(50, 100), shots=10_000, seeds=SEEDS):
    for size in sizes:
        simulated(reference_backend, size, shots, seeds)


def crowded(size=53, shots=10_000, seeds=SEEDS, makers=GOALS):
    simulated(crowded_backend, size, shots, seeds, makers)


def small(size=12, shots=2000, seeds=range(10), makers=GOALS):
    simulated(reference_backend, size, shots, seeds, makers)


def laws(grid=LAW_RUNS, makers=shot_laws.STATES, seed=11):
    """No harm without a warning, and no warning without harm."""
    tally, changed = Counter(), defaultdict(list)
    for state, ((size, shots), runs), rates in product(makers, grid.items(), LAW_RATES):
        cell = shot_laws.run_cell(state, size, shots, rates, runs if rates[1] > 0.001 else 1, seed)
        name = f"{state.__name__}, {size} qubits, {shots} shots, rates {rates}"
        changed[rates].append(cell.changed / (size * max(rates[1], 1e-12)))
        tally.update(cells=1, harmed=bool(cell.harms()), lost=cell.has_lost())
        if cell.harms():
            report(f"{name}: more bias than raw, in standard errors", cell.harms())
        is_lost = "far" in cell.values and cell.share_kept() < shot_laws.LEAST_KEPT
        if cell.has_lost(unwarned=False) or cell.is_warned.any():
            kept = f", far shots kept {cell.share_kept():.2f}" if "far" in cell.values else ""
            report(name, f"{cell.is_warned.sum()} of {len(cell.is_warned)} runs warned{kept}")
        if not is_lost and not cell.harms(unwarned=False):
            tally.update(right=len(cell.is_warned), alarms=int(cell.is_warned.sum()))
    perfect, nearly = max(changed[LAW_RATES[0]]), np.mean(changed[LAW_RATES[1]])
    report("Shots changed under a perfect readout", perfect, 0, perfect == 0)
    report("Under a nearly perfect one, over the most that it can misread", f"{nearly:.2f}")
    harmed, alarms = tally["harmed"], tally["alarms"] / max(tally["right"], 1)
    report(f"Of {tally['cells']} cells, those with unwarned harm", harmed, 0, not harmed)
    report("Those that lost far shots unwarned", tally["lost"])
    report(f"Warnings on {tally['right']} right runs", f"{alarms:.2%}", "under 1%", alarms < 0.01)


def parities(size=48, shots=10_000, weights=(3, 4, 8, 16, 48)):
    """What gains nothing: parities that no pair of bits shows."""
    for weight in weights:
        values = []
        for seed in SEEDS:
            backend, mitigator = calibrated(reference_backend, size, seed)
            state = states.parities(size, shots, np.random.default_rng(seed), weight)
            read = backend.read_out(state.shots, seed=100 + seed)
            labels = [
                ("I" * start + "Z" * weight).ljust(size, "I") for start in range(0, size, weight)
            ]
            mean = mitigator.expectation_value(to_bit_array(read), dict.fromkeys(labels, 1))[0]
            both = (read, corrected(mitigator, read, seed))
            values.append([*(1 + state.errors(b)["parity"] for b in both), mean / len(labels)])
        report(
            f"Parity of {weight} of {size} qubits, which is 1: raw, shots, expectation_value",
            np.mean(values, axis=0).round(3),
        )


def toronto(designs=5, sizes=(2000, 20_000)):
    """Spread-out states through the measured matrix, whose shots the calibration has not seen."""
    measured, rng = recording(TORONTO), np.random.default_rng(0)
    trials, size = defaultdict(list), len(measured.counts).bit_length() - 1
    for _ in range(designs):
        first = rng.binomial(measured.counts, 0.5)
        mask = rng.integers(2**size)
        mitigator = measured.fit([int(label, 2) ^ mask for label in default_labels(size)], first)
        sums = np.cumsum(measured.counts - first, axis=0).T
        for shots in sizes:
            state = states.spin_glass(size, shots, rng)
            columns = state.shots @ (1 << np.arange(size))
            codes = [sums[x].searchsorted(rng.integers(sums[x, -1]), "right") for x in columns]
            read = (np.array(codes)[:, None] >> np.arange(size) & 1).astype(np.uint8)
            energy = states.State(state.shots, {"energy": state.measures["mean"]})
            trials[shots].append((mitigator, energy, read))
    for shots, each in trials.items():
        compare(f"Toronto's matrix, spin glass, {shots} shots", each, {"energy": 0.3}, len(each))


def boston(depths=None, seeds=SEEDS, shots=None):
    """The run has no calibration, so the rates are FakeBoston's, which are of another day."""
    from qiskit_ibm_runtime.fake_provider import FakeBoston

    if not find(FILE):
        raise SystemExit(f"{FILE} is not below {DATA}. See test/benchmarks/README.md.")
    rates = CorrelatedReadoutBackend.from_backend(FakeBoston()).flip_rates
    matrices = [np.array([[1 - up, down], [up, 1 - down]]) for up, down in rates]
    mitigator = PairCorrelatedMitigator.from_local(LocalReadoutMitigator(matrices))
    edges, by_depth = qaoa_run()
    terms = [("ZZ", edge, -0.5 / len(edges)) for edge in edges.tolist()] + [("", [], 0.5)]
    observable = SparsePauliOp.from_sparse_list(terms, 156)

    def cut(bits):
        return (bits[:, edges[:, 0]] != bits[:, edges[:, 1]]).mean(axis=1)

    for depth, read in list(by_depth.items())[:depths]:
        read = read[:shots]
        raw, mean = cut(read).mean(), mitigator.expectation_value(to_bit_array(read), observable)[0]
        ours = np.array([cut(corrected(mitigator, read, seed)).mean() for seed in seeds])
        strings, weights = by_m3(mitigator, read)
        gap = np.abs(ours - mean).max() / abs(mean - raw)
        report(
            f"Depth {depth}, share of edges cut",
            f"raw {raw:.4f}, M3 {weights @ cut(strings):.4f}, shots {ours.mean():.4f}, "
            f"expectation_value {mean:.4f}; worst gap over the correction {gap:.2f}",
            0.25,
            gap <= 0.25,
        )


def timed(function):
    start = time.process_time()
    function()
    return time.process_time() - start


def speed(size=100, sizes=(10_000, 100_000, 1_000_000)):
    backend, mitigator = calibrated(reference_backend, size, 0)
    true = states.spin_glass(size, max(sizes), np.random.default_rng(0), sweeps=5).shots
    for shots in sizes:
        read = backend.read_out(true[:shots], seed=1)
        ours = partial(mitigator.correct_shots, to_bit_array(read), qubits=range(size), seed=0)
        seconds = timed(ours)
        report(f"{shots} shots of {size} qubits", f"{seconds:.1f} s, {peak_megabytes(ours):.0f} MB")
        if shots == sizes[0]:
            m3 = partial(m3_for(mitigator).apply_correction, to_counts(read), list(range(size)))
            ratio = min(timed(m3), timed(m3)) / seconds
            report("M3's time over ours", f"{ratio:.1f}", "above 1", ratio > 1)


def width(sizes=(100, 1000), shots=10_000):
    """The time for ten times the qubits. The first call also prepares the model."""
    rates, rng = (0.01, 0.03), np.random.default_rng(0)
    for make in (partial(states.spin_glass, sweeps=3), states.noisy_ghz, states.fixed_weight):
        times = []
        for size in sizes:
            read = shot_laws.misread(make(size, shots, rng).shots, rates, rng)
            ours = partial(corrected, shot_laws.uniform_mitigator(size, rates), read)
            times.append(min(timed(ours) for _ in range(3 if size == sizes[0] else 1)))
        name, ratio = getattr(make, "func", make).__name__, times[1] / times[0]
        figure = f"{times[0]:.2f} s and {times[1]:.1f} s, {ratio:.1f} times"
        report(f"{name}, {sizes} qubits", figure, 15, ratio <= 15)


def main(tiny: bool = False):
    one = {"seeds": [0], "makers": [states.noisy_ghz]}
    parts = {
        laws: {"grid": {(6, 100): 2}, "makers": [shot_laws.rare_sector]},
        reference: {"sizes": [6], "shots": 300, "seeds": [0]},
        crowded: {"size": 6, "shots": 300, **one},
        small: {"size": 6, "shots": 300, **one},
        parities: {"size": 6, "shots": 300, "weights": [3]},
        toronto: {"designs": 1, "sizes": [200]},
        boston: {"depths": 1, "shots": 50, "seeds": [0]},
        speed: {"size": 6, "sizes": [300]},
        width: {"sizes": (6, 13), "shots": 100},
    }
    run_parts(tiny, parts)


if __name__ == "__main__":
    main()
