"""Accuracy on recorded hardware data. Run: python -m test.benchmarks.recordings"""

import numpy as np
from qiskit_experiments.data_processing import LocalReadoutMitigator

from qiskit_spam_pairs import PairCorrelatedMitigator
from qiskit_spam_pairs.diagnostics import compare_calibrations, scaled_frobenius_norm

from ..devices import design_labels, matrix_counts, run, to_vector, vector_counts
from ..hardware import DATA, HANOI_10K, HANOI_100K, TORONTO, product_matrix, recording
from .common import m3_from, report

SEEDS = range(10)


def design(qubits, seed=0):
    return [int(label, 2) for label in design_labels(qubits, seed=seed)]


def fit(data, states):
    return PairCorrelatedMitigator.from_counts(matrix_counts(data.counts, states), data.qubits)


def blocks(name, goal):
    by_seed = []
    for seed in SEEDS:
        rows = []
        for block in recording(name).blocks():
            states = design(block.qubits, seed)
            held_out = np.setdiff1d(np.arange(256), states)
            measured, ideal = block.matrix[:, held_out], np.eye(256)[:, held_out]
            ours = (fit(block, states) if seed else run(block.replay())).assignment_matrix()
            models = product_matrix(block.matrix, states), ours
            errors = [scaled_frobenius_norm(model[:, held_out] - measured) for model in models]
            corrected = [measured, *(np.linalg.solve(model, measured) for model in models)]
            distances = [abs(each - ideal).sum(axis=0).mean() / 2 for each in corrected]
            noise = np.sqrt(
                (measured * (1 - measured)).sum(axis=0).mean() / block.counts[:, 0].sum()
            )
            rows.append([*errors, noise, *distances])
        by_seed.append(np.array(rows))
    gains = np.array([rows[:, 0] / rows[:, 1] for rows in by_seed])
    means = by_seed[0].mean(axis=0)
    figure = f"{gains[0].mean():.2f} times lower, worst block {gains[0].min():.2f}"
    report(
        f"{name} blocks, error of T",
        figure,
        f"{goal}, none below 0.98",
        gains[0].mean() > goal and gains[0].min() > 0.98,
    )
    report("  product, ours, shot noise", means[:3].round(4))
    report("  total variation distance: raw, product, ours", means[3:].round(4))
    spread = f"{gains.mean(axis=1).min():.2f} to {gains.mean(axis=1).max():.2f}"
    spread += f", worst block {gains.min():.2f}"
    report(f"  over {len(SEEDS)} design seeds", spread)


def across_runs(source, target):
    fitted, judged = recording(source), recording(target).matrix
    complete = scaled_frobenius_norm(fitted.matrix - judged)
    for name, designs in [
        ("1024", [range(1024)]),
        ("128", [design(fitted.qubits, seed) for seed in SEEDS]),
    ]:
        ours = np.array(
            [
                scaled_frobenius_norm(fit(fitted, each).assignment_matrix() - judged)
                for each in designs
            ]
        )
        product = np.array(
            [
                scaled_frobenius_norm(product_matrix(fitted.matrix, each) - judged)
                for each in designs
            ]
        )
        figure = f"ours {ours[0]:.4f}, product {product[0]:.4f}, complete matrix {complete:.4f}"
        report(
            f"{source} to {target}, {name} circuits",
            figure,
            "within 3%, below complete",
            ours[0] < min(1.03 * product[0], complete),
        )
        if len(designs) > 1:
            report("  ours over product, by design seed", (ours / product).round(3))


def drift():
    table = compare_calibrations(
        *(run(recording(name).replay()) for name in (HANOI_10K, HANOI_100K))
    )
    report("Changes between the Hanoi runs", len(table))
    print(table.head(5).round(4).to_string())


def mixtures():
    """Mix held-out columns into known states, and correct them with each mitigator."""
    rng, errors = np.random.default_rng(0), {"GHZ": [], "sparse": []}
    for block in recording(TORONTO).blocks():
        # The default design holds all-0 and all-1, and the GHZ columns must be unseen.
        states = [state for state in design(block.qubits) if state not in (0, 255)]
        held_out = np.setdiff1d(np.arange(256), states)
        ours = PairCorrelatedMitigator.from_counts(matrix_counts(block.counts, states))
        product = product_matrix(block.matrix, states).reshape((2,) * 16)
        matrices = [np.einsum(product, range(16), [7 - q, 15 - q]) / 128 for q in range(8)]
        local, m3 = LocalReadoutMitigator(matrices), m3_from(matrices)
        cases = [("GHZ", [0, 255], [0.5, 0.5])]
        cases += [
            ("sparse", rng.choice(held_out, 6, replace=False), rng.dirichlet(np.ones(6)))
            for _ in range(10)
        ]
        for kind, support, weights in cases:
            ideal = np.bincount(support, weights, 256)
            mixed = block.matrix @ ideal
            counts, options = vector_counts(np.rint(mixed * 100_000).astype(int)), {"distance": 8}
            quasis = (
                local.quasi_probabilities(counts),
                m3.apply_correction(counts, range(8), **options),
                ours.quasi_probabilities(counts),
            )
            results = [mixed, *(to_vector(each, 8) for each in quasis)]
            results += [to_vector(each.nearest_probability_distribution(), 8) for each in quasis]
            errors[kind].append([abs(result - ideal).sum() / 2 for result in results])
    errors["all"] = errors["GHZ"] + errors["sparse"]
    for kind, rows in errors.items():
        means = np.mean(rows, axis=0)
        for name, (*others, ours) in [("quasi", means[:4]), ("projected", means[[0, 4, 5, 6]])]:
            figure = (
                f"raw, local, M3 {np.round(others, 4)}, ours {ours:.4f} ({ours / min(others):.2f})"
            )
            report(
                f"Toronto mixtures, {kind}, {name}, distance",
                figure,
                "half the best",
                ours <= min(others) / 2,
            )


def local_against_dense():
    data, rng = recording(TORONTO), np.random.default_rng(0)
    mitigator = run(data.replay())
    worst = worst_local_error(mitigator, data.matrix, rng)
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


if __name__ == "__main__":
    if not DATA.is_dir():
        raise SystemExit("The recorded hardware data is absent; set SPAM_PAIRS_DATA.")
    blocks(TORONTO, 3)
    blocks(HANOI_10K, 1.3)
    blocks(HANOI_100K, 1.3)
    across_runs(HANOI_10K, HANOI_100K)
    across_runs(HANOI_100K, HANOI_10K)
    drift()
    mixtures()
    local_against_dense()
