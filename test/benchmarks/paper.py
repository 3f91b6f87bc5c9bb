"""The paper's findings, and the cost of its matrix. Run: python -m test.benchmarks.paper"""

from itertools import combinations

import numpy as np

from qiskit_spam_pairs import PairCorrelatedMitigator
from qiskit_spam_pairs.diagnostics import scaled_frobenius_norm, transition_matrix
from qiskit_spam_pairs.mitigator import calibration_of
from qiskit_spam_pairs.testing import reference_backend

from ..support import reference
from ..support.devices import calibration_counts, chain, melbourne, run
from ..support.hardware import TORONTO, recording
from .common import peak_megabytes, report, run_parts, seconds


def dense_cost(size=10, largest=13):
    mitigator = run(reference_backend(size), neighborhoods=1, design="filtered", shots=500)
    model = calibration_of(mitigator).model
    states = np.arange(2**size)[:, None] >> np.arange(size) & 1
    reads_zero = 1 - abs(states - model.flip_rates(states)).T
    covariances = {
        (i, j): pair.at(states) * (-1.0) ** (states[:, i] + states[:, j])
        for (i, j), pair in zip(combinations(range(size), 2), model.pairs, strict=True)
    }
    difference = abs(
        mitigator.assignment_matrix() - reference.vectorised_t_est(reads_zero, covariances)
    ).max()
    literal = seconds(lambda: reference.vectorised_t_est(reads_zero, covariances))
    ours = seconds(mitigator.assignment_matrix, 10)
    figure = (
        f"{literal / ours:.0f} times faster ({ours * 1e3:.1f} ms), differing by {difference:.0e}"
    )
    report(f"T_est, n = {size}, against the vectorised formula", figure, "20", literal > 20 * ours)

    mitigator = run(reference_backend(largest), neighborhoods=1, design="filtered", shots=100)
    ratio = peak_megabytes(mitigator.assignment_matrix) / (8 * 4**largest / 1e6)
    report(
        f"T_est, n = {largest}, peak memory over the matrix",
        f"{ratio:.2f}",
        "under 1.5",
        ratio < 1.5,
    )


def four_qubits():
    counts = calibration_counts(melbourne(), 32_000)
    for name, hops, kind, low, high in [
        ("product model", 1, "prod", 0.03, 0.06),
        ("k = 2", 1, "est", 0.03, 0.06),
        ("whole register", "all", "est", 0, 2e-3),
    ]:
        mitigator = PairCorrelatedMitigator.from_counts(
            counts, neighborhoods=hops, estimator="filtered", coupling_map=chain(4)
        )
        miss = scaled_frobenius_norm(
            transition_matrix(mitigator, kind) - transition_matrix(mitigator, "meas")
        )
        report(f"Simulated Melbourne, {name}", f"{miss:.2g}", f"{low} to {high}", low < miss < high)


def toronto():
    block = recording(TORONTO).blocks()[0]
    mitigator = run(block.replay(), neighborhoods="all", design="filtered")
    for kind in ("est", "mean"):
        miss = scaled_frobenius_norm(transition_matrix(mitigator, kind) - block.matrix)
        report(f"First Toronto block, whole register, T_{kind}", f"{miss:.2e}")


def main(tiny=False):
    parts = {dense_cost: {"size": 3, "largest": 3}, four_qubits: {}, toronto: {}}
    run_parts(tiny, parts)


if __name__ == "__main__":
    main()
