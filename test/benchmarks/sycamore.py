"""Held-out states of Google's Sycamore, recorded. Run: python -m test.benchmarks.sycamore"""

from collections import Counter

import numpy as np
from qiskit_experiments.data_processing import LocalReadoutMitigator

from qiskit_spam_pairs import PairCorrelatedMitigator

from ..support.devices import to_bits
from ..support.hardware import SYCAMORE_SIZES, sycamore
from .common import averaged_matrices, integer_keys, m3_from, report, run_parts

FOLDS = 6
RMS_GOALS, DISTANCE_GOALS = {12: 0.025, 26: 0.039}, {12: 0.010, 20: 0.011, 26: 0.016}


def product_matrices(counts):
    states = np.array([to_bits(state) for state in counts])
    ones = np.array(
        [np.average([to_bits(key) for key in c], 0, list(c.values())) for c in counts.values()]
    )
    return averaged_matrices(states, ones)


def distance(distribution, states):
    ideal = {int(state, 2): 1 / len(states) for state in states}
    return sum(abs(distribution.get(k, 0) - ideal.get(k, 0)) for k in {*distribution, *ideal}) / 2


def folds(size, seed, most_folds=None):
    """For each fold, our mitigator, the counts that it was fitted to, and those held out."""
    counts, previous = sycamore(size)
    parts = np.array_split(np.random.default_rng(seed).permutation(list(counts)), FOLDS)
    for part in parts[:most_folds]:
        held_out = {state: counts[state] for state in map(str, part)}
        known = {state: counts[state] for state in counts if state not in held_out}
        yield PairCorrelatedMitigator.from_counts(known, previous=previous), known, held_out


def mixture(held_out):
    return dict(sum(map(Counter, held_out.values()), Counter()))


def one_split(size, seed, most_folds=None):
    """The rms errors of the states' probabilities, ours in error bars, and the distances."""
    errors, scores, distances = [], [], []
    for ours, known, held_out in folds(size, seed, most_folds):
        matrices = product_matrices(known)
        product = PairCorrelatedMitigator.from_local(LocalReadoutMitigator(matrices), shots=10**5)
        m3 = m3_from(matrices)
        for state, counts in held_out.items():
            mean, error = ours.expectation_value(counts, state)
            others = [
                product.expectation_value(counts, state)[0],
                m3.apply_correction(dict(counts), range(size))[state],
            ]
            errors.append(np.array([mean, *others]) - 1)
            scores.append((mean - 1) / error)
        mixed = mixture(held_out)
        projected = [
            ours.probabilities(mixed),
            product.probabilities(mixed),
            integer_keys(
                m3.apply_correction(mixed, range(size)).nearest_probability_distribution()
            ),
        ]
        distances.append([distance(each, held_out) for each in projected])
    return np.sqrt(np.mean(np.square(errors), axis=0)), scores, np.mean(distances, axis=0)


def report_coverage(name, scores, goal=None):
    share, rms = np.mean(np.abs(scores) < 1.96), np.sqrt(np.mean(np.square(scores)))
    report(name, f"{share:.1%}; the rms miss is {rms:.2f} error bars", goal, share >= (goal or 0))


def measure(size, seeds=3, most_folds=None):
    splits = [one_split(size, seed, most_folds) for seed in range(seeds)]
    rms, scores, distances = map(np.array, zip(*splits, strict=True))
    for name, values, goal in [
        ("rms error of the prepared state's probability", rms, RMS_GOALS.get(size)),
        ("distance of the projected mixture", distances, DISTANCE_GOALS.get(size)),
    ]:
        figure = f"{values.mean(axis=0).round(4)}; ours by split {values[:, 0].round(4)}"
        met = values[:, 0].mean() <= (goal or 0)
        report(f"{size} qubits, {name}: ours, product, M3", figure, goal, met)
    report_coverage("  coverage", scores)
    return scores.ravel()


def pooled(sizes=SYCAMORE_SIZES, **options):
    scores = np.concatenate([measure(size, **options) for size in sizes])
    report_coverage("Coverage over all sizes", scores, 0.93)


def verdicts(sizes=SYCAMORE_SIZES, most_states=None):
    for size in sizes:
        counts, previous = sycamore(size)
        known = dict(list(counts.items())[:most_states])
        verdict = PairCorrelatedMitigator.from_counts(known, previous=previous).verdict
        bursts = [note for note in verdict.notes if "urst" in note]
        report(f"{size} qubits, verdict", [verdict.quality, *bursts])


def main(tiny=False):
    parts = {
        pooled: {"sizes": [4], "seeds": 1, "most_folds": 1},
        verdicts: {"sizes": [4], "most_states": 10},
    }
    run_parts(tiny, parts)


if __name__ == "__main__":
    main()
