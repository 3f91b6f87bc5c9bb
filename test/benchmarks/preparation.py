"""Imperfect reset and joint flips, simulated. Run: python -m test.benchmarks.preparation"""

import numpy as np
from qiskit_experiments.data_processing import CorrelatedReadoutMitigator

from qiskit_spam_pairs import PairCorrelatedMitigator
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend, imperfect_reset_backend

from ..support.devices import (
    calibrate,
    ghz_states,
    matrix_counts,
    random_channel,
    run,
    to_counts,
    true_matrix,
)
from ..support.shot_states import to_bit_array
from .common import m3_from, report, run_parts, trex, twirled_shots

WEIGHTS = (2, 10, 30)
NAMES = "separated, default, M3, stock TREX, TREX with measured parities"


def m3_calibrated_on(backend, rng, shots=10_000):
    """From all-0 and all-1 in one job, so that each follows the other, as in M3's own circuits."""
    rates = []
    for own in (0, 1):
        starts = rng.random((shots, backend.num_qubits)) < backend.reset_errors[:, 1 - own]
        rates.append(backend.read_out(starts ^ own, seed=rng).mean(axis=0))
    return m3_from([[[1 - a, 1 - b], [a, b]] for a, b in zip(*rates, strict=True)])


def calibrations(backend, rng):
    zeros = np.zeros((100_000, backend.num_qubits), dtype=np.uint8)
    twirled = twirled_shots(backend, zeros, len(zeros), rng, starts_wrong=True)
    ours = run(backend, separate_preparation=True), calibrate(backend, seed=rng)
    return ours, m3_calibrated_on(backend, rng), twirled


def parities(size=40, devices=12, repeats=10, shots=20_000):
    """The state before the measurement is a perfect GHZ state, so each parity is 1."""
    values, covered = {w: [] for w in WEIGHTS}, {w: [] for w in WEIGHTS}
    for seed in range(devices):
        backend, rng = imperfect_reset_backend(size, seed=seed), np.random.default_rng(seed)
        ours, m3, calibration = calibrations(backend, rng)
        for _ in range(repeats):
            states = ghz_states(size, shots, rng)
            bits, twirled = (
                backend.read_out(states, seed=rng),
                twirled_shots(backend, states, shots, rng),
            )
            data = to_bit_array(bits)
            for weight in WEIGHTS:
                support = rng.choice(size, weight, replace=False).tolist()
                (mean, error), default = (
                    each.expectation_value(data, qubits=support) for each in ours
                )
                peer = m3.apply_correction(to_counts(bits[:5000, support]), support).expval()
                values[weight].append(
                    [mean, default[0], peer, *trex(twirled, calibration, support)]
                )
                covered[weight].append(abs(mean - 1) < 1.96 * error)
    for weight in WEIGHTS:
        means, share = np.mean(values[weight], axis=0), np.mean(covered[weight])
        error = (
            np.reshape(values[weight], (devices, repeats, -1))[..., 0].mean(axis=1).std()
            / devices**0.5
        )
        figure = f"{means.round(3)}; ours +- {error:.3f}"
        report(f"Weight {weight}: {NAMES}", figure, "1.5%", abs(means[0] - 1) < 0.015)
        report("  coverage", round(share, 3), "0.90 to 0.99", 0.9 <= share <= 0.99)


def peaks(size=100, devices=5, shots=100_000):
    rows = []
    for seed in range(devices):
        backend, rng = imperfect_reset_backend(size, seed=seed), np.random.default_rng(seed)
        ours, m3, _ = calibrations(backend, rng)
        bits = backend.read_out(ghz_states(size, shots, rng), seed=rng)
        counts, ends = to_counts(bits), ["0" * size, "1" * size]
        peer = m3.apply_correction(to_counts(bits[:5000]), range(size))
        quasis = [each.quasi_probabilities(counts) for each in ours]
        rows.append([*(q[0] + q[2**size - 1] for q in quasis), sum(peer.get(k, 0) for k in ends)])
    errors = np.std(rows, axis=0, ddof=1) / devices**0.5
    figure = f"{np.mean(rows, axis=0).round(3)} +- {errors.round(3)}"
    report(f"Both peaks of a {size}-qubit GHZ state: separated, default, M3", figure)


def three_together(seeds=20, shots=20_000):
    scores = []
    for seed in range(seeds):
        backend = CorrelatedReadoutBackend(
            [(0.01, 0.03)] * 8, joint_flips=[((1, 4, 6), 0.06, "101")], seed=seed
        )
        mitigator, rng = calibrate(backend), np.random.default_rng(seed)
        for state in range(8):
            states = np.tile(rng.integers(0, 2, 8), (shots, 1))
            states[:, [1, 4, 6]] = state >> np.arange(3) & 1
            mean, error = mitigator.expectation_value(
                to_counts(backend.read_out(states)), "ZZZ", [1, 4, 6]
            )
            scores.append([mean - (-1) ** state.bit_count(), error])
    misses, errors = np.transpose(scores)
    figure = f"largest miss {abs(misses).max():.3f}, or {abs(misses / errors).max():.1f} errors"
    figure += f"; in 101, mean {misses[5::8].mean():+.4f}"
    figure += f"; coverage {np.mean(abs(misses) < 1.96 * errors):.3f}"
    report("ZZZ of three qubits that flip together in 101", figure)


def any_channel(seeds=20, shots=8192):
    for kind in ("sparse", "dense", "one column", "permutation", "faint"):
        ratios = []
        for size, seed in np.ndindex(5, seeds):
            size, rng = size + 2, np.random.default_rng([size, seed])
            sparse = kind == "sparse"
            truth = (
                true_matrix(imperfect_reset_backend(size, seed=seed))
                if sparse
                else random_channel(size, kind, rng)
            )
            calibration, data = (rng.multinomial(shots, truth.T).T for _ in range(2))
            mitigators = (
                PairCorrelatedMitigator.from_counts(matrix_counts(calibration)),
                CorrelatedReadoutMitigator(calibration / shots, list(range(size))),
            )
            ours, peer = (
                np.linalg.norm(each.mitigation_matrix() @ data / shots - np.eye(2**size))
                for each in mitigators
            )
            ratios.append(ours / peer)
        ratios = np.reshape(ratios, (5, seeds))
        figure = f"{ratios.mean(axis=1).round(2)}, worst single case {ratios.max():.2f}"
        report(
            f"{kind} channels on 2 to 6 qubits, our error over CorrelatedReadoutMitigator's", figure
        )


if __name__ == "__main__":
    run_parts(parities, peaks, three_together, any_channel)
