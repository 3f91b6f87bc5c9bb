"""Held-out states of Google's Sycamore, recorded. Run: python -m test.benchmarks.sycamore"""

import sys
from collections import Counter

import numpy as np
from qiskit_experiments.data_processing import LocalReadoutMitigator

from qiskit_spam_pairs import PairCorrelatedMitigator

from ..support.devices import to_bits
from ..support.hardware import SYCAMORE_SIZES, sycamore
from .common import averaged_matrices, integer_keys, m3_from, quietly, report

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


def one_split(size, seed, most_folds=None):
    """Per held-out state the errors of its probability, and per fold the mixture's distances."""
    counts, previous = sycamore(size)
    states, errors, covered, distances = np.array(list(counts)), [], [], []
    folds = np.array_split(np.random.default_rng(seed).permutation(states), FOLDS)
    for held_out in folds[:most_folds]:
        known = {state: counts[state] for state in counts if state not in held_out}
        ours, matrices = (
            PairCorrelatedMitigator.from_counts(known, previous=previous),
            product_matrices(known),
        )
        product = PairCorrelatedMitigator.from_local(LocalReadoutMitigator(matrices), shots=10**5)
        m3 = m3_from(matrices)
        for state in map(str, held_out):
            mean, error = ours.expectation_value(counts[state], state)
            others = [
                product.expectation_value(counts[state], state)[0],
                m3.apply_correction(dict(counts[state]), range(size))[state],
            ]
            errors.append(np.array([mean, *others]) - 1)
            covered.append(abs(mean - 1) < 1.96 * error)
        mixed = dict(sum((Counter(counts[state]) for state in held_out), Counter()))
        projected = [
            ours.probabilities(mixed),
            product.probabilities(mixed),
            integer_keys(
                m3.apply_correction(mixed, range(size)).nearest_probability_distribution()
            ),
        ]
        distances.append([distance(each, held_out) for each in projected])
    return np.sqrt(np.mean(np.square(errors), axis=0)), np.mean(covered), np.mean(distances, axis=0)


def measure(size, seeds=3, most_folds=None):
    splits = [one_split(size, seed, most_folds) for seed in range(seeds)]
    rms, covered, distances = map(np.array, zip(*splits, strict=True))
    for name, values, goal in [
        ("rms error of the prepared state's probability", rms, RMS_GOALS.get(size)),
        ("distance of the projected mixture", distances, DISTANCE_GOALS.get(size)),
    ]:
        figure = f"{values.mean(axis=0).round(4)}; ours by split {values[:, 0].round(4)}"
        met = values[:, 0].mean() <= (goal or 0)
        report(f"{size} qubits, {name}: ours, product, M3", figure, goal, met)
    report("  coverage by split", covered.round(3), 0.9, covered.mean() >= 0.9)
    counts, previous = sycamore(size)
    verdict = PairCorrelatedMitigator.from_counts(counts, previous=previous).verdict
    report("  verdict", [verdict.quality, *(note for note in verdict.notes if "urst" in note)])


def main(tiny=False):
    with quietly():
        if tiny:
            measure(12, seeds=1, most_folds=1)
            return
        for size in map(int, sys.argv[1:] or SYCAMORE_SIZES):
            measure(size)


if __name__ == "__main__":
    main()
