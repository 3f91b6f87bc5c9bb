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
from .common import report

SEEDS = range(20)


def recovery(name, make, allowed, goal):
    successes, missed, invented, no_memory = 0, 0, 0, 0
    for seed in SEEDS:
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
    figure = f"{successes} of {len(SEEDS)} seeds; in all, {missed} missed and {invented} invented"
    report(name, figure, goal, successes >= goal)
    report("  no reset memory reported", f"{no_memory} of {len(SEEDS)} seeds", 19, no_memory >= 19)


def plain(seed, **effects):
    return CorrelatedReadoutBackend(reference_backend(seed=seed).flip_rates, seed=seed, **effects)


def far_spectator():
    backend = melbourne(12, offset=4)
    mitigator, truth = run(backend), true_matrix(backend)
    held_out = np.setdiff1d(np.arange(4096), [int(label, 2) for label in default_labels(12)])
    noise = np.sqrt((truth * (1 - truth))[:, held_out].sum(axis=0).mean() / 4096)
    measured = np.random.default_rng(0).multinomial(4096, truth.T).T / 4096
    errors = [
        scaled_frobenius_norm((mitigator.assignment_matrix() - each)[:, held_out]) / noise
        for each in (measured, truth)
    ]
    figure = f"found {found(mitigator)}; {errors[0]:.2f} times shot noise from measured columns"
    figure += f", {errors[1]:.2f} from the truth"
    report(
        "The paper's qubits in a 12-qubit chain",
        figure,
        1.5,
        errors[0] < 1.5 and found(mitigator) == planted(backend),
    )


def drift(size):
    clean = 0
    for seed in SEEDS:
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
        f"no crosstalk reported in {clean} of {len(SEEDS)} seeds",
    )


if __name__ == "__main__":
    recovery("Reference device", lambda seed: reference_backend(seed=seed), 2, 19)
    recovery("Independent noise", plain, 0, 18)
    recovery("No noise", lambda seed: CorrelatedReadoutBackend([(0, 0)] * 156), 0, 18)
    recovery(
        "Two spectators together",
        lambda seed: plain(seed, spectator_effects=[(seed, (50 + seed, 150 - seed), 0.02)]),
        2,
        19,
    )
    far_spectator()
    drift(8)
    drift(40)
