"""Finding simulated crosstalk, and inventing none. Run: python -m test.benchmarks.discovery"""

import numpy as np

from qiskit_spam_pairs import PairCorrelatedMitigator
from qiskit_spam_pairs.diagnostics import scaled_frobenius_norm
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend, reference_backend

from ..support.devices import (
    calibrate,
    calibration_counts,
    default_labels,
    found,
    melbourne,
    planted,
    run,
    true_matrix,
)
from .common import report, run_parts


def recovery(name, make, allowed, goal, seeds):
    successes, missed, invented, no_memory = 0, 0, 0, 0
    for seed in range(seeds):
        backend = make(seed)
        mitigator = calibrate(backend)
        no_memory += not np.any(list(mitigator.preparation_errors.values()))
        kinds = list(zip(planted(backend), found(mitigator), strict=True))
        lost, extra = (
            sum(len(true - ours) for true, ours in kinds),
            sum(len(ours - true) for true, ours in kinds),
        )
        successes += lost == 0 and extra <= allowed
        missed, invented = missed + lost, invented + extra
    figure = f"{successes} of {seeds} seeds; in all, {missed} missed and {invented} invented"
    report(name, figure, goal, successes >= goal)
    report("  no reset memory reported", f"{no_memory} of {seeds} seeds", 19, no_memory >= 19)


def recoveries(size=156, seeds=20):
    def plain(seed, **effects):
        rates = reference_backend(size, seed=seed).flip_rates
        return CorrelatedReadoutBackend(rates, seed=seed, **effects)

    def two_spectators(seed):
        spectators = size * 25 // 78 + seed, size * 25 // 26 - seed
        return plain(seed, spectator_effects=[(seed, spectators, 0.02)])

    recovery("Reference device", lambda seed: reference_backend(size, seed=seed), 2, 19, seeds)
    recovery("Independent noise", plain, 0, 18, seeds)
    recovery("No noise", lambda _: CorrelatedReadoutBackend([(0, 0)] * size), 0, 18, seeds)
    recovery("Two spectators together", two_spectators, 2, 19, seeds)


def far_spectator(size=12):
    backend = melbourne(size, offset=size // 3)
    mitigator, truth = run(backend), true_matrix(backend)
    held_out = np.setdiff1d(np.arange(2**size), [int(label, 2) for label in default_labels(size)])
    noise = np.sqrt((truth * (1 - truth))[:, held_out].sum(axis=0).mean() / 4096)
    measured = np.random.default_rng(0).multinomial(4096, truth.T).T / 4096
    errors = [
        scaled_frobenius_norm((mitigator.assignment_matrix() - each)[:, held_out]) / noise
        for each in (measured, truth)
    ]
    figure = f"found {found(mitigator)}; {errors[0]:.2f} times shot noise from measured columns"
    figure += f", {errors[1]:.2f} from the truth"
    report(
        f"The paper's qubits in a {size}-qubit chain",
        figure,
        1.5,
        errors[0] < 1.5 and found(mitigator) == planted(backend),
    )


def drift(size, seeds):
    clean = 0
    for seed in range(seeds):
        counts, labels = {}, default_labels(size)
        rates = reference_backend(size, seed=seed).flip_rates.copy()
        for time, label in enumerate(labels):
            rates[3, [[0], [1], [0, 1]][seed % 3]] += 0.03 / len(labels)
            counts |= calibration_counts(
                CorrelatedReadoutBackend(rates, seed=1000 * seed + time), labels=[label]
            )
        clean += found(PairCorrelatedMitigator.from_counts(counts)) == (set(), set())
    report(
        f"One of {size} qubits drifts by 3%",
        f"no crosstalk reported in {clean} of {seeds} seeds",
    )


def drifts(sizes=(8, 40), seeds=20):
    for size in sizes:
        drift(size, seeds)


def main(tiny=False):
    parts = {
        recoveries: {"size": 4, "seeds": 1},
        far_spectator: {"size": 8},
        drifts: {"sizes": [4], "seeds": 1},
    }
    run_parts(tiny, parts)


if __name__ == "__main__":
    main()
