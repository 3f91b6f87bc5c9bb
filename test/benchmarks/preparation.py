"""Imperfect reset and joint flips. Run: python -m test.benchmarks.preparation"""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli
from qiskit_experiments.data_processing import CorrelatedReadoutMitigator

from qiskit_spam_pairs import (
    PairCorrelatedEstimator,
    PairCorrelatedMitigator,
    PairCorrelatedSampler,
)
from qiskit_spam_pairs.testing import (
    CorrelatedReadoutBackend,
    imperfect_reset_backend,
    reference_backend,
)

from ..support.devices import (
    calibrate,
    ghz_states,
    matrix_counts,
    random_channel,
    run,
    to_counts,
    true_matrix,
)
from ..support.hardware import DATA, SPIN_FILE, find, spin_wrong_starts
from ..support.shot_states import to_bit_array
from .common import m3_from, report, run_parts, trex, twirled_shots

STARTS = {"none": (0, 0), "flipped": (0.005, 0), "leaked": (0, 0.005), "mixed": (0.005, 0.005)}
NAMES = "separated, default, M3, stock TREX, TREX with measured parities"


class EvenParityDevice(CorrelatedReadoutBackend):
    """Whatever starts wrong, a user's circuit leaves a perfect GHZ state just before the reading.

    One `sx` gate asks for it in the Z basis, and more for the X basis. Both have the parity 1.
    """

    def _sample(self, circuit, shots, rng, job):
        if not (gates := circuit.count_ops().get("sx")):
            return super()._sample(circuit, shots, rng, job)
        states = ghz_states(self.num_qubits, shots, rng)
        if gates > 1:
            states = rng.integers(0, 2, states.shape, dtype=np.uint8)
            states[:, 0] ^= np.bitwise_xor.reduce(states, axis=1)
        job.left_in_one = states.mean(axis=0)
        return self.read_out(states, seed=rng)[:, : circuit.num_clbits]


def device_with(starts, size, seed):
    """Every qubit has these wrong starts. After a 1, a third have up to three times that."""
    reference, rng = reference_backend(size, seed=seed), np.random.default_rng(seed)
    after_one = 1 + rng.uniform(0, 2, size) * (rng.permutation(size) < size / 3)
    flipped, leaked = np.multiply.outer(starts, np.column_stack([np.ones(size), after_one]))
    return EvenParityDevice(
        reference.flip_rates,
        spectator_effects=reference.spectator_effects,
        joint_flips=reference.joint_flips,
        reset_errors=flipped,
        leaked_starts=leaked,
        transitions=(0.0005, 0.018),
        coupling_map=reference.coupling_map,
        seed=seed,
    )


def both_bases(size):
    circuits = [QuantumCircuit(size) for _ in "ZX"]
    for gates, circuit in enumerate(circuits, 1):
        circuit.sx(range(gates))
    return circuits


def by_sampler(device, shots, **options):
    """The parity and its error bar in both bases."""
    sampler = PairCorrelatedSampler(device, **options)
    circuits = [each.measure_all(inplace=False) for each in both_bases(device.num_qubits)]
    results = sampler.run(circuits, shots=shots).result()
    return [sampler.mitigator.expectation_value(each.data.meas) for each in results]


def by_estimator(device, shots):
    pubs = [(each, Pauli("Z" * device.num_qubits)) for each in both_bases(device.num_qubits)]
    results = PairCorrelatedEstimator(device).run(pubs, precision=7 / shots**0.5).result()
    return [(each.data.evs, each.data.stds) for each in results]


def primitives(kinds=tuple(STARTS), size=30, devices=25, shots=20_000):
    """The defaults of both primitives, each run on a device and a calibration of its own."""
    for place, kind in enumerate(kinds):
        runs = [
            primitive(device_with(STARTS[kind], size, 1000 * place + 2 * seed + which), shots)
            for seed in range(devices)
            for which, primitive in enumerate([by_sampler, by_estimator])
        ]
        # By device, primitive and basis.
        misses, errors = np.moveaxis(np.reshape(runs, (devices, 2, 2, 2)) - [1, 0], 3, 0)
        bias, spread = misses.mean(), misses.mean(axis=2).std() / (2 * devices) ** 0.5
        figure = f"{bias:+.3f} +- {spread:.3f}; Sampler, Estimator {misses.mean((0, 2)).round(3)}"
        report(f"Wrong starts {kind}, bias", figure, "2%", abs(bias) < 0.02)
        covers = abs(misses) < 1.96 * errors
        figure = f"{covers.mean():.3f}; Z, X basis {covers.mean(axis=(0, 1))}"
        report("  coverage", figure, "0.92 to 0.99", 0.92 <= covers.mean() <= 0.99)
        sizes = [np.sqrt((each**2).mean(axis=(0, 1))).round(3) for each in (misses, errors)]
        report("  Z, X basis", f"rms miss {sizes[0]}, rms error bar {sizes[1]}")


def price(size=30, devices=12, shots=20_000):
    """What separating costs where there is nothing to separate."""
    errors = [
        [
            np.array(by_sampler(device_with(STARTS["none"], size, seed), shots, **options))[:, 1]
            for options in ({}, {"separate_preparation": False})
        ]
        for seed in range(devices)
    ]
    ratios = np.divide(*np.mean(errors, axis=0)).round(2)
    report("Error bar over a plain calibration's: Z, X basis", ratios, 1.15, max(ratios) <= 1.15)


def spin():
    if not find(SPIN_FILE):
        raise SystemExit(f"{SPIN_FILE} is not below {DATA}. See test/benchmarks/preparation.md.")
    for (chance, error), expected in zip(spin_wrong_starts(), (0.006, 0.054), strict=True):
        goal, is_met = f"within two errors of {expected:.1%}", abs(chance - expected) < 2 * error
        report("Wrong starts of a recorded spin", f"{chance:.2%} +- {error:.2%}", goal, is_met)


def m3_calibrated_on(backend, rng, shots=10_000):
    """From all-0 and all-1 in one job, so that each follows the other, as in M3's own circuits."""
    rates = []
    for own in (0, 1):
        starts = rng.random((shots, backend.num_qubits)) < backend.reset_errors[:, 1 - own]
        rates.append(backend.read_out(starts ^ own, seed=rng).mean(axis=0))
    return m3_from([[[1 - a, 1 - b], [a, b]] for a, b in zip(*rates, strict=True)])


def calibrations(backend, rng, shots):
    zeros = np.zeros((25 * shots, backend.num_qubits), dtype=np.uint8)
    twirled = twirled_shots(backend, zeros, len(zeros), rng, starts_wrong=True)
    ours = run(backend, separate_preparation=True, shots=shots), calibrate(backend, shots, seed=rng)
    return ours, m3_calibrated_on(backend, rng), twirled


def parities(size=40, devices=12, repeats=10, shots=20_000, weights=(2, 10, 30), each_state=4096):
    """The state before the measurement is a perfect GHZ state, so each parity is 1."""
    values, covered = {w: [] for w in weights}, {w: [] for w in weights}
    for seed in range(devices):
        backend, rng = imperfect_reset_backend(size, seed=seed), np.random.default_rng(seed)
        ours, m3, calibration = calibrations(backend, rng, each_state)
        for _ in range(repeats):
            states = ghz_states(size, shots, rng)
            bits, twirled = (
                backend.read_out(states, seed=rng),
                twirled_shots(backend, states, shots, rng),
            )
            data = to_bit_array(bits)
            for weight in weights:
                support = rng.choice(size, weight, replace=False).tolist()
                (mean, error), default = (
                    each.expectation_value(data, qubits=support) for each in ours
                )
                peer = m3.apply_correction(to_counts(bits[:5000, support]), support).expval()
                values[weight].append(
                    [mean, default[0], peer, *trex(twirled, calibration, support)]
                )
                covered[weight].append(abs(mean - 1) < 1.96 * error)
    for weight in weights:
        means, share = np.mean(values[weight], axis=0), np.mean(covered[weight])
        error = (
            np.reshape(values[weight], (devices, repeats, -1))[..., 0].mean(axis=1).std()
            / devices**0.5
        )
        figure = f"{means.round(3)}; ours +- {error:.3f}"
        report(f"Weight {weight}: {NAMES}", figure, "1.5%", abs(means[0] - 1) < 0.015)
        report("  coverage", round(share, 3), "0.90 to 0.99", 0.9 <= share <= 0.99)


def peaks(size=100, devices=5, shots=100_000, each_state=4096):
    rows = []
    for seed in range(devices):
        backend, rng = imperfect_reset_backend(size, seed=seed), np.random.default_rng(seed)
        ours, m3, _ = calibrations(backend, rng, each_state)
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


def any_channel(seeds=20, shots=8192, sizes=5):
    for kind in ("sparse", "dense", "one column", "permutation", "faint"):
        ratios = []
        for size, seed in np.ndindex(sizes, seeds):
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
        ratios = np.reshape(ratios, (sizes, seeds))
        figure = f"{ratios.mean(axis=1).round(2)}, worst single case {ratios.max():.2f}"
        report(
            f"{kind} channels on 2 to 6 qubits, our error over CorrelatedReadoutMitigator's", figure
        )


def main(tiny=False):
    small = {"size": 2, "devices": 1, "shots": 500}
    parts = {
        primitives: small | {"kinds": ["mixed"]},
        price: small,
        spin: {},
        three_together: {"seeds": 1, "shots": 200},
        any_channel: {"seeds": 1, "sizes": 1},
        parities: small | {"repeats": 1, "weights": [2], "each_state": 200},
        peaks: small | {"devices": 2, "each_state": 200},
    }
    run_parts(tiny, parts)


if __name__ == "__main__":
    main()
