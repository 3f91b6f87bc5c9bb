"""Speed against M3 on recorded and simulated counts. Run: python -m test.benchmarks.speed"""

from functools import cache, partial

import numpy as np

from qiskit_spam_pairs import PairCorrelatedMitigator
from qiskit_spam_pairs.mitigator import calibration_of
from qiskit_spam_pairs.testing import crowded_backend

from ..support.devices import calibrate, calibrated_reference, ghz_states, linked_chain, to_counts
from ..support.hardware import SYCAMORE_SIZES, sycamore
from .common import m3_for, peak_megabytes, report, run_parts, seconds

RNG = np.random.default_rng(0)


def sample(backend, state, shots):
    size = backend.num_qubits
    states = (
        ghz_states(size, shots, RNG)
        if state == "GHZ"
        else RNG.integers(0, 2, (shots, size), dtype=np.uint8)
    )
    return to_counts(backend.read_out(states, seed=RNG))


def cold(mitigator):
    """A copy that has cached nothing, so that its setup is timed too."""
    return PairCorrelatedMitigator(calibration_of(mitigator))


def times(mitigator, counts, repeats=7):
    """M3's times by default and at distance 1, and ours: later, first, and first with the setup.

    The calls take turns, so that a busy moment of the machine falls on all of them alike. M3's
    time and our later one are both the best of a few calls in a row, with the caches warm.
    """
    peer, qubits, rows = m3_for(mitigator), list(mitigator.qubits), []
    # M3 gets the faster of its solvers. The direct one wins at 10,000 strings, not at 20,000.
    solvers = ["iterative", "direct"] if len(counts) < 15_000 else ["iterative"]
    for _ in range(repeats if len(counts) < 4000 else 1):
        apply = partial(peer.apply_correction, counts, qubits)
        m3 = [
            min(seconds(partial(apply, distance=distance, method=s)) for s in solvers)
            for distance in (None, 1)
        ]
        made = []
        setup = seconds(lambda made=made: made.append(cold(mitigator)), 1)
        correct = partial(made[0].quasi_probabilities, counts)
        first = seconds(correct, 1)
        rows.append([*m3, seconds(correct), first, first + setup])
    return np.min(rows, axis=0)


def compare(name, timings, later_goal, first_goal):
    m3, nearest, later, first, whole = timings
    figure = f"{m3 / later:.2f} later ({later * 1e3:.2f} ms), {m3 / first:.2f} first"
    figure += f", {m3 / whole:.2f} with setup; {nearest / later:.2f} later against distance=1"
    is_met = m3 >= later_goal * later and m3 >= first_goal * first
    report(f"{name}, M3's time over ours", figure, f"{later_goal} and {first_goal}", is_met)


@cache
def fitted_sycamore(size):
    counts, previous = sycamore(size)
    return counts, PairCorrelatedMitigator.from_counts(counts, previous=previous)


def recorded(sizes=SYCAMORE_SIZES, states=12):
    for size in sizes:
        counts, mitigator = fitted_sycamore(size)
        chosen = [dict(each) for each in counts.values()][:: len(counts) // states]
        timings = np.mean([times(mitigator, each) for each in chosen], axis=0)
        strings = np.mean(list(map(len, chosen)))
        compare(f"Sycamore, {size} qubits, {strings:.0f} strings", timings, 1.5, 0.5)


def means(sizes=SYCAMORE_SIZES, states=12):
    """``expectation_value`` with its error bar, beside M3's ``apply_correction`` and ``expval``."""
    for size in sizes:
        counts, mitigator = fitted_sycamore(size)
        peer, rows = m3_for(mitigator), []

        def m3(data, solver, peer=peer, size=size):
            return peer.apply_correction(data, range(size), method=solver).expval()

        for state in list(counts)[:: len(counts) // states]:
            data, fresh = dict(counts[state]), cold(mitigator)
            first = seconds(partial(fresh.expectation_value, data), 1)
            ours = [seconds(partial(fresh.expectation_value, data, o), 7) for o in (None, state)]
            theirs = min(seconds(partial(m3, data, s), 7) for s in ("iterative", "direct"))
            rows.append([theirs, *ours, first])
        (theirs, *ours), goal = np.mean(rows, axis=0), 10 if size < 20 else 2
        ratios = np.array(ours) / theirs
        figure = f"{ratios.round(2)}; M3 takes {theirs * 1e3:.2f} ms"
        name = f"Sycamore, {size} qubits, our time over M3's: parity, projector, first call"
        report(name, figure, goal, ratios[:2].max() <= goal)


def against_m3(backend, mitigator, state, shots, goal):
    counts = sample(backend, state, shots)
    name = f"{backend.name}, {backend.num_qubits} qubits, {state}, {shots} shots"
    compare(f"{name}, {len(counts)} strings", times(mitigator, counts, 3), goal, goal)


def crowded(cases=((53, [1000, 3000, 10_000, 27_000]), (100, [1000, 3000, 14_000]))):
    for size, all_shots in cases:
        backend = crowded_backend(size)
        mitigator = calibrate(backend)
        for shots in all_shots:
            against_m3(backend, mitigator, "GHZ", shots, 50 if shots > 10_000 else 1)


REFERENCE_CASES = [
    (12, "uniform", 1200),
    (20, "uniform", 20_000),
    (42, "GHZ", 5000),
    (100, "GHZ", 10_000),
    (156, "uniform", 1000),
]


def reference(cases=REFERENCE_CASES):
    for size, state, shots in cases:
        against_m3(*calibrated_reference(size), state, shots, 1)


def all_linked(size=100, all_shots=(1300, 10_000)):
    backend = linked_chain(size, 0.01)
    mitigator = calibrate(backend)
    for shots in all_shots:
        against_m3(backend, mitigator, "GHZ", shots, 1)


def growth(size=100, shots=100_000):
    dense = crowded_backend(size)
    for (backend, mitigator), state in [
        (calibrated_reference(size), "GHZ"),
        (calibrated_reference(size), "uniform"),
        ((dense, calibrate(dense)), "GHZ"),
    ]:
        fewer, counts = (sample(backend, state, each) for each in (shots, 10 * shots))
        # Ten small calls take turns with one large one, so that both meet the same busy moments.
        batches = [[fewer] * 10, [counts]]
        rounds = [
            [
                sum(seconds(partial(mitigator.quasi_probabilities, each), 1) for each in batch)
                / sum(map(len, batch))
                for batch in batches
            ]
            for _ in range(3)
        ]
        costs = np.min(rounds, axis=0) * 1e6
        memory = peak_megabytes(partial(mitigator.quasi_probabilities, counts))
        figure = f"{np.round(costs, 1)} us per string; {len(counts)} strings, {memory:.0f} MB"
        name = f"{backend.name}, {size} qubits, {state}, {shots:,} and {10 * shots:,} shots"
        report(name, figure, "twice", costs[1] <= 2 * costs[0])


def exact(size=20):
    chained = linked_chain(size, 0.02)
    for name, (backend, mitigator) in [
        ("reference", calibrated_reference(size)),
        ("all linked", (chained, calibrate(chained))),
    ]:
        counts = sample(backend, "GHZ", 20_000)
        time = seconds(lambda m=mitigator, c=counts: cold(m).quasi_probabilities(c, method="exact"))
        report(f"Exact method, {size} qubits, {name}", f"{time:.1f} s")


def main(tiny: bool = False):
    parts = {
        recorded: {"sizes": [12], "states": 1},
        means: {"sizes": [12], "states": 1},
        crowded: {"cases": [(4, [50])]},
        reference: {"cases": [(4, "uniform", 50)]},
        all_linked: {"size": 4, "all_shots": [50]},
        growth: {"size": 4, "shots": 10},
        exact: {"size": 4},
    }
    run_parts(tiny, parts)


if __name__ == "__main__":
    main()
