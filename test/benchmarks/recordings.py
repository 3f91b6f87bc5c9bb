"""Accuracy on recorded IBM hardware data. Run: python -m test.benchmarks.recordings"""

import numpy as np
from qiskit_experiments.data_processing import LocalReadoutMitigator

from qiskit_spam_pairs.diagnostics import compare_calibrations, scaled_frobenius_norm

from ..support.devices import design_labels, to_vector, vector_counts
from ..support.hardware import HANOI_10K, HANOI_100K, TORONTO, recording
from .common import m3_from, report, run_parts


def design(qubits, seed=0, **options):
    return [int(label, 2) for label in design_labels(qubits, seed=seed, **options)]


def designs(qubits, count):
    """Half differ in their seed, and half in the labels of the qubits, which seed them too."""
    labels = [range(8 * k, 8 * k + len(qubits)) for k in range(count // 2)]
    return [design(each) for each in labels] + [
        design(qubits, s) for s in range(count - len(labels))
    ]


def block_errors(name, states, knows_order):
    """Per block, the error of T: of the product model without and with the order, and ours."""
    held_out, rows = np.setdiff1d(np.arange(256), states), []
    for block in recording(name).blocks():
        models = [block.columns_of(block.product_model(states, known)) for known in (False, True)]
        models.append(block.predicted_by(block.fit(states, knows_order=knows_order)))
        noise = block.matrix * (1 - block.matrix) / block.counts[:, 0].sum()
        errors = [scaled_frobenius_norm((model - block.matrix)[:, held_out]) for model in models]
        rows.append([*errors, np.sqrt(noise.sum(axis=0).mean())])
    return np.array(rows)


def blocks(counts=((TORONTO, 20), (HANOI_10K, 4), (HANOI_100K, 4))):
    for name, count in counts:
        chosen = designs(recording(name).qubits[-8:], count)
        errors = np.array([block_errors(name, states, True) for states in chosen])
        means = errors.mean(axis=1)
        gains = means[:, 1] / means[:, 2]
        label = "product model, product model with memory, ours, shot noise"
        report(f"{name}, error of T: {label}", means.mean(axis=0).round(4))
        figure = f"{gains.min():.2f} to {gains.max():.2f}, mean {gains.mean():.2f}"
        figure += f"; worst block {(errors[..., 1] / errors[..., 2]).min():.2f}"
        goal = 6.5 if name == TORONTO else None
        report(f"  gain, memory given to both, {count} designs", figure, goal, gains.min() >= 6.5)


def unknown_order(count=20):
    chosen = designs(recording(TORONTO).qubits[-8:], count)
    means = np.mean([block_errors(TORONTO, states, False) for states in chosen], axis=1)
    gains = means[:, 0] / means[:, 2]
    report(f"{TORONTO}, gain with the order withheld", gains.round(2), 6.5, gains.min() >= 6.5)


def memory(names=(TORONTO, HANOI_10K, HANOI_100K)):
    for name in names:
        data = recording(name)
        mitigator = data.fit(range(len(data.counts)))
        chances = {q: round(e, 4) for q, (_, e) in mitigator.preparation_errors.items() if e}
        report(f"{name}, all states, wrong starts after a 1", chances)
        matrices = mitigator.to_local([22]).assignment_matrix(22), mitigator.assignment_matrix([22])
        rates = [round(float(matrix[1, 0]), 4) for matrix in matrices]
        report("  P(1|0) of qubit 22 in T: averaged over the others, and with them idle", rates)


def across_runs(seeds=4):
    for source, target in [(HANOI_10K, HANOI_100K), (HANOI_100K, HANOI_10K)]:
        fitted, judged, rows = recording(source), recording(target), []
        for states in (design(fitted.qubits, seed) for seed in range(seeds)):
            models = [judged.columns_of(fitted.product_model(states, k)) for k in (False, True)]
            models.append(judged.predicted_by(fitted.fit(states)))
            rows.append([scaled_frobenius_norm(model - judged.matrix) for model in models])
        figure = f"{np.mean(rows, axis=0).round(4)}; ours over the second by design"
        figure += f" {(np.array(rows)[:, 2] / np.array(rows)[:, 1]).round(2)}"
        report(f"{source} to {target}, 128 circuits: product, with memory, ours", figure)
    runs = (recording(name) for name in (HANOI_10K, HANOI_100K))
    table = compare_calibrations(*(run.fit(design(run.qubits)) for run in runs))
    report("Changes between the Hanoi runs", len(table))


def starts(block, states):
    """For each label, the states that its circuit really left, from the memory in some circuits."""
    matrix, labels = np.eye(256), np.arange(256)
    for qubit, (_, chance) in enumerate(block.fit(states).preparation_errors.values()):
        matrix += chance * (block.previous >> qubit & 1) * (matrix[labels ^ 1 << qubit] - matrix)
    return matrix


def mixture_errors(block, knows_order, rng):
    """Mix held-out columns into known states, and correct them with each mitigator.

    With the order known, all keep reset memory out of T, and the truth includes the wrong starts.
    """
    # The default design holds all-0 and all-1, and the GHZ columns must be unseen.
    states = [state for state in design(block.qubits) if state not in (0, 255)]
    held_out = np.setdiff1d(np.arange(256), states)
    ours = block.fit(states, knows_order=knows_order)
    reads_one = block.product_model(states, knows_order)[:, :, 0]
    matrices = np.stack([1 - reads_one, reads_one], axis=1)
    local, m3 = LocalReadoutMitigator(list(matrices)), m3_from(matrices)
    true_states = starts(block, held_out) if knows_order else np.eye(256)
    cases = [([0, 255], [0.5, 0.5])]
    cases += [
        (rng.choice(held_out, 6, replace=False), rng.dirichlet(np.ones(6))) for _ in range(10)
    ]
    rows = []
    for support, weights in cases:
        labels = np.bincount(support, weights, 256)
        mixed = block.matrix @ labels
        counts = vector_counts(np.rint(mixed * 100_000).astype(int))
        quasis = [
            local.quasi_probabilities(counts),
            m3.apply_correction(counts, range(8), distance=8),
            ours.quasi_probabilities(counts),
        ]
        results = [mixed, *(to_vector(each, 8) for each in quasis)]
        results += [to_vector(each.nearest_probability_distribution(), 8) for each in quasis]
        rows.append([abs(result - true_states @ labels).sum() / 2 for result in results])
    return rows[0], np.mean(rows[1:], axis=0)


def mixtures():
    for order, knows_order in [("known", True), ("withheld", False)]:
        rng = np.random.default_rng(0)
        errors = [mixture_errors(each, knows_order, rng) for each in recording(TORONTO).blocks()]
        for kind, means in zip(["GHZ", "sparse"], np.mean(errors, axis=0).round(4), strict=True):
            label = "distance: raw; local, M3, ours; the same projected"
            report(f"Toronto mixtures, order {order}, {kind}, {label}", means)


def local_against_dense():
    data, rng = recording(TORONTO), np.random.default_rng(0)
    worst = worst_local_error(data.fit(design(data.qubits)), data.matrix, rng)
    report("Toronto, 12 qubits, local against dense: probability, expectation value", worst)


def worst_local_error(mitigator, truth, rng):
    size, inverse = len(mitigator.qubits), mitigator.mitigation_matrix()
    bits = np.arange(2**size)[:, None] >> np.arange(size) & 1
    worst = np.zeros(2)
    for support in ([0, -1], rng.choice(2**size, 8), rng.choice(2**size, 100), range(2**size)):
        counts = rng.multinomial(20_000, truth[:, support].mean(axis=1))
        dense = inverse @ counts / 20_000
        local = to_vector(
            mitigator.quasi_probabilities(vector_counts(counts), method="local"), size
        )
        for mask in [np.ones(size, dtype=int), *rng.integers(0, 2, (20, size))]:
            diagonal = "".join("IZ"[bit] for bit in mask[::-1])
            mean = mitigator.expectation_value(vector_counts(counts), diagonal, method="local")[0]
            worst = np.maximum(
                worst, [abs(local - dense).max(), abs(mean - dense @ (-1.0) ** (bits @ mask))]
            )
    return [float(f"{value:.1e}") for value in worst]


def main(tiny=False):
    parts = {
        blocks: {"counts": [(TORONTO, 1)]},
        unknown_order: {"count": 1},
        memory: {"names": [TORONTO]},
        across_runs: {"seeds": 1},
        mixtures: {},
        local_against_dense: {},
    }
    run_parts(tiny, parts)


if __name__ == "__main__":
    main()
