"""Accuracy and error bars on simulated counts. Run: python -m test.benchmarks.accuracy"""

import warnings

import numpy as np

from qiskit_spam_pairs import PairCorrelatedMitigator, SpamPairsWarning
from qiskit_spam_pairs.testing import crowded_backend, reference_backend

from ..support.devices import (
    calibrate,
    calibrated_reference,
    default_labels,
    fidelity,
    ghz_states,
    linked_chain,
    to_counts,
    true_matrix,
    vector_counts,
)
from ..support.shot_states import to_bit_array
from .common import integer_keys, m3_for, report, run_parts
from .recordings import worst_local_error


def peaked_states(size=100, seeds=10, shots=10_000):
    results = {"GHZ": [], "64 random strings": []}
    for seed in range(seeds):
        backend, mitigator = calibrated_reference(size, seed)
        rng, peer = np.random.default_rng(seed), m3_for(mitigator)
        for name, strings in zip(
            results,
            [np.repeat([[0], [1]], size, axis=1), rng.integers(0, 2, (64, size))],
            strict=True,
        ):
            ideal = dict.fromkeys(integer_keys(to_counts(strings)), 1 / len(strings))
            counts = to_counts(
                backend.read_out(strings[rng.integers(0, len(strings), shots)], seed=rng)
            )
            raw = {key: count / shots for key, count in integer_keys(counts).items()}
            m3 = max(
                fidelity(
                    integer_keys(
                        peer.apply_correction(
                            counts, range(size), distance=distance
                        ).nearest_probability_distribution()
                    ),
                    ideal,
                )
                for distance in (3, 6)
            )
            ours = [
                fidelity(mitigator.probabilities(counts, correction=c), ideal)
                for c in ("projection", "bayesian")
            ]
            results[name].append([fidelity(raw, ideal), m3, *ours])
    for name, rows in results.items():
        worst = np.min(rows, axis=0)[2]
        figure = f"{np.mean(rows, axis=0).round(3)}; worst projection {worst:.3f}"
        report(
            f"{size} qubits, {name}, fidelity: raw, M3, projection, Bayesian",
            figure,
            0.9 if name == "GHZ" else None,
            worst > 0.9,
        )


def spread_out(size, shots):
    """Each qubit is 1 with probability 0.3. The error is that of the qubits' mean values."""
    backend, mitigator = calibrated_reference(size)
    rng = np.random.default_rng(0)
    counts = to_counts(backend.read_out(rng.random((shots, size)) < 0.3, seed=rng))
    raw = {key: count / shots for key, count in integer_keys(counts).items()}
    m3 = integer_keys(m3_for(mitigator).apply_correction(counts, range(size)))
    errors = [
        np.sqrt(
            np.mean(
                [
                    (sum(p for key, p in each.items() if key >> q & 1) - 0.3) ** 2
                    for q in range(size)
                ]
            )
        )
        for each in (raw, m3, mitigator.quasi_probabilities(counts))
    ]
    report(
        f"{size} qubits, spread out, error of the marginals: raw, M3, ours",
        np.round(errors, 4),
        "no harm",
        errors[2] < errors[0] * 1.001,
    )


def parities(size=100, seeds=20, weights=(1, 2, 10, 40), shots=20_000):
    """On a GHZ state and on random basis states, with the support on qubits that have crosstalk."""
    errors = {(state, weight): [] for state in ("GHZ", "basis") for weight in weights}
    for seed in range(seeds):
        backend, mitigator = calibrated_reference(size, seed)
        rng, peer = np.random.default_rng(seed), m3_for(mitigator)
        product = PairCorrelatedMitigator.from_local(mitigator.to_local(), shots=64 * 4096)
        affected = [
            *backend.joint_flips[0][0],
            *(qubit for qubit, _, _ in backend.spectator_effects),
        ]
        order = list(dict.fromkeys([*affected, *rng.permutation(size).tolist()]))
        for state, states in [
            ("GHZ", ghz_states(size, shots, rng)),
            ("basis", np.tile(rng.integers(0, 2, size), (shots, 1))),
        ]:
            bits = backend.read_out(states, seed=rng)
            counts = to_counts(bits)
            for weight in weights:
                support = order[2:3] if weight == 1 else order[:weight]
                ideal = np.mean((-1.0) ** states[:, support].sum(axis=1))
                values = [
                    each.expectation_value(counts, qubits=support)[0]
                    for each in (mitigator, product)
                ]
                values.append(peer.apply_correction(to_counts(bits[:, support]), support).expval())
                errors[state, weight].append(
                    (np.array(values) - ideal) * (ideal if abs(ideal) == 1 else 1)
                )
    for (state, weight), rows in errors.items():
        bias, error = np.mean(rows, axis=0), np.std(rows, axis=0, ddof=1) / np.sqrt(len(rows))
        rms = np.sqrt(np.mean(np.square(rows), axis=0)).round(4)
        figure = (
            ", ".join(f"{b:+.4f} +- {e:.4f}" for b, e in zip(bias, error, strict=True))
            + f"; rms {rms}"
        )
        report(
            f"{state}, weight {weight}, bias: ours, product, M3",
            figure,
            "3 errors",
            abs(bias[0]) < 3 * error[0],
        )


def local_against_dense(size=12):
    rng = np.random.default_rng(0)
    devices = {
        "reference": reference_backend(size),
        "all linked at 1%": linked_chain(size, 0.01),
        "all linked at 5%": linked_chain(size, 0.05),
    }
    for name, backend in devices.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SpamPairsWarning)
            worst = worst_local_error(calibrate(backend), true_matrix(backend), rng)
        report(f"{size} qubits, {name}, local against dense: probability, expectation value", worst)


def coverage(size, calibration_shots, shots, repeats):
    """Each repeat has a new device, calibration, state and data."""
    covered = []
    for seed in range(repeats):
        backend, rng = reference_backend(size, seed=seed), np.random.default_rng(seed)
        mitigator = calibrate(backend, calibration_shots, default_labels(size))
        strings = rng.integers(0, 2, (2, size))
        if size <= 10:
            column = true_matrix(backend)[:, strings @ (1 << np.arange(size))].mean(axis=1)
            counts = vector_counts(rng.multinomial(shots, column))
        else:
            states = strings.astype(np.uint8)[rng.integers(0, 2, shots)]
            counts = to_bit_array(backend.read_out(states))
        supports = [
            [backend.spectator_effects[0][0]],
            backend.joint_flips[0][0],
            rng.choice(size, 2, replace=False),
            rng.choice(size, 10, replace=False),
        ]
        row = []
        for support in supports:
            mean, error = mitigator.expectation_value(counts, qubits=support, clbits=support)
            row.append(
                abs(mean - np.mean((-1.0) ** strings[:, support].sum(axis=1))) < 1.96 * error
            )
        covered.append(row)
    shares = np.mean(covered, axis=0)
    name = f"{size} qubits, {calibration_shots} and {shots} shots, coverage"
    name += ": Z with a spectator, ZZ of a pair, any ZZ, weight 10"
    report(name, shares, "0.90 to 0.99", ((shares >= 0.9) & (shares <= 0.99)).all())


def crowded_peaks(sizes=(53, 100), seeds=3, shots=200_000):
    """The two peaks of a GHZ state, from the distribution and from ``expectation_value``."""
    for size in sizes:
        rows, warned = [], 0
        for seed in range(seeds):
            backend, rng = crowded_backend(size, seed=seed), np.random.default_rng(seed)
            mitigator, states = calibrate(backend), ghz_states(size, shots, rng)
            counts = to_counts(backend.read_out(states, seed=rng))
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                quasi = mitigator.quasi_probabilities(counts)
            warned += bool(caught)
            for bit in (0, 1):
                mean, error = mitigator.expectation_value(counts, str(bit) * size)
                peak, truth = quasi[int(str(bit) * size, 2)], np.mean(states[:, 0] == bit)
                rows.append([peak - mean, peak - truth, mean - truth, error, quasi.cut_error])
        label = "distribution less mean, less truth; mean less truth; its error; cut_error"
        report(
            f"Crowded, {size} qubits, rms of: {label}",
            np.sqrt(np.mean(np.square(rows), axis=0)).round(4),
        )
        report("  distributions that gave a warning", warned)


def spread_out_states(sizes=(100, 20), shots=10_000):
    for size in sizes:
        spread_out(size, shots)


def error_bars(sizes=(10, 42), budgets=((4096, 10_000), (100, 1_000_000)), repeats=200):
    for size in sizes:
        for calibration_shots, shots in budgets:
            coverage(size, calibration_shots, shots, repeats)


def main(tiny=False):
    parts = {
        peaked_states: {"size": 8, "seeds": 1, "shots": 200},
        spread_out_states: {"sizes": [8], "shots": 200},
        parities: {"size": 8, "seeds": 2, "weights": [1, 2], "shots": 200},
        local_against_dense: {"size": 3},
        crowded_peaks: {"sizes": [6], "seeds": 1, "shots": 200},
        error_bars: {"sizes": [10, 11], "budgets": [(50, 200)], "repeats": 1},
    }
    run_parts(tiny, parts)


if __name__ == "__main__":
    main()
