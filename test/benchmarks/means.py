"""Many means, their covariance, and functions of many bits. Run: python -m test.benchmarks.means"""

import time
import warnings
from collections import defaultdict
from itertools import combinations

import numpy as np
from qiskit.quantum_info import SparsePauliOp

from qiskit_spam_pairs import PairCorrelatedMitigator, SpamPairsWarning, covariance
from qiskit_spam_pairs.mitigator import calibration_of
from qiskit_spam_pairs.testing import crowded_backend, reference_backend

from ..support.devices import calibrate, calibrated_reference, ghz_states, to_counts
from . import common
from .common import m3_for, report, run_parts


def cpu_seconds(function):
    return common.seconds(function, clock=time.process_time)


def cold(mitigator):
    """A copy that has cached nothing, so that its setup is timed too."""
    return PairCorrelatedMitigator(calibration_of(mitigator))


def parities(supports, size):
    return [SparsePauliOp.from_sparse_list([("Z" * len(s), s, 1)], size) for s in supports]


def m3_on_marginals(peer, counts, supports):
    """M3's quickest way, with the marginals taken in NumPy. It gives no error bars."""
    text = np.frombuffer("".join(counts).encode(), np.uint8)
    bits = np.asfortranarray(text.reshape(len(counts), -1)[:, ::-1] - ord("0"))
    weights, means = np.fromiter(counts.values(), float), []
    for support in supports:
        sums = np.bincount(sum(bits[:, q] << place for place, q in enumerate(support)), weights)
        marginal = {format(key, f"0{len(support)}b"): value for key, value in enumerate(sums)}
        means.append(peer.apply_correction(marginal, list(support)).expval())
    return means


def against_m3(name, mitigator, counts, observable, supports):
    peer = m3_for(mitigator)
    ours = cpu_seconds(lambda: cold(mitigator).expectation_value(counts, observable))
    theirs = cpu_seconds(lambda: m3_on_marginals(peer, counts, supports))
    figure = f"{ours:.2f} s with the setup; M3 takes {theirs / ours:.2f} times that"
    report(name, figure, 1.5, theirs >= 1.5 * ours)


def correlators(size=100, all_shots=(4000, 10_000, 100_000)):
    supports, rng = list(combinations(range(size), 2)), np.random.default_rng(0)
    operators, dense = parities(supports, size), crowded_backend(size)
    cases = [(*calibrated_reference(size), shots) for shots in all_shots]
    for backend, mitigator, shots in [*cases, (dense, calibrate(dense), all_shots[0])]:
        counts = to_counts(backend.read_out(domains(size, shots, rng), seed=rng))
        name = f"{backend.name}, {shots} shots"
        against_m3(f"{len(supports)} ZZ, {name}", mitigator, counts, operators, supports)
        values = mitigator.expectation_value(counts, some := operators[:1000])
        means = cpu_seconds(lambda m=mitigator, c=counts, o=some: cold(m).expectation_value(c, o))
        report_covariance(f"{len(some)} of them", values, means)
    backend, mitigator, shots = cases[0]
    sweep = [to_counts(backend.read_out(domains(size, shots, rng), seed=rng)) for _ in range(10)]
    listed = [parities([[qubit] for qubit in range(size)], size)] * len(sweep)
    means = cpu_seconds(lambda: cold(mitigator).expectation_value(sweep, listed))
    report_covariance("every Z in 10 jobs", mitigator.expectation_value(sweep, listed), means)


def report_covariance(name, values, seconds_of_means):
    ratio = cpu_seconds(lambda: covariance(values)) / seconds_of_means
    report(f"  the covariance of {name}", f"{ratio:.1f} times their means", 3, ratio <= 3)


def energy(size=156, shots=100_000):
    (backend, mitigator), rng = calibrated_reference(size), np.random.default_rng(0)
    counts = to_counts(backend.read_out(ghz_states(size, shots, rng), seed=rng))
    supports = [(qubit,) for qubit in range(size)] + list(mitigator.provenance.coupling)
    operator = sum(parities(supports, size))
    against_m3(f"Ising energy of {len(supports)} terms", mitigator, counts, operator, supports)


def domains(size, shots, rng, wall=0.1):
    """A chain in which each bit differs from the one before with this chance."""
    walls = rng.random((shots, size)) < np.append(0.5, np.full(size - 1, wall))
    return np.bitwise_xor.accumulate(walls.astype(np.uint8), axis=1)


def derived(size=12, repeats=300, shots=20_000):
    """Each repeat has a short calibration of its own, whose error is like that of the shots."""
    from uncertainties import correlated_values

    backend, rng = reference_backend(size, seed=0), np.random.default_rng(0)
    pairs, times = list(combinations(range(size), 2)), np.linspace(0, 1, 8)
    operators = parities([[qubit] for qubit in range(size)] + pairs, size)
    # Every bit copies a common one, which is 1 with some chance, and then flips with 5%.
    z, scores = 0.9 * (1 - 2 * 0.1), defaultdict(list)
    exact = {
        "connected correlator": 0.81 - z**2,
        "susceptibility": 1 - z**2 + (size - 1) * (0.81 - z**2),
        "ratio": 0.81 / z,
        "fitted amplitude": 0.9,
        "difference between two jobs": 0.9 * 2 * 0.02,
    }

    def job(chance, shots):
        states = (rng.random((shots, 1)) < chance) ^ (rng.random((shots, size)) < 0.05)
        return to_counts(backend.read_out(states, seed=rng))

    for repeat in range(repeats):
        mitigator = calibrate(backend, 100, seed=repeat)
        values = mitigator.expectation_value(job(0.1, shots), operators)
        values += [mitigator.expectation_value(job(0.12, shots), operators[0])]
        sweep = [job(np.sin(angle / 2) ** 2, shots // 5) for angle in times]
        values += mitigator.expectation_value(sweep, operators[0])
        means, matrix = [mean for mean, _ in values], covariance(values)
        for kind, used in [("with", matrix), ("without", np.diag(matrix.diagonal()))]:
            found = np.array(correlated_values(means, used))
            singles, doubles, (other, *curve) = np.split(found, [size, len(operators)])
            numbers = [
                doubles[0] - singles[0] * singles[1],
                1 + (2 * doubles.sum() - singles.sum() ** 2) / size,
                doubles[0] / singles[0],
                np.cos(times) @ curve / (np.cos(times) ** 2).sum(),
                singles[0] - other,
            ]
            for (name, true), number in zip(exact.items(), numbers, strict=True):
                scores[name, kind].append((number.n - true) / number.s)
    for name in exact:
        covered, naive = (np.mean(np.abs(scores[name, k]) < 1.96) for k in ("with", "without"))
        figure = f"{covered:.1%} covered, rms {np.std(scores[name, 'with']):.2f} error bars; "
        figure += f"taken as independent, {naive:.1%} and {np.std(scores[name, 'without']):.2f}"
        report(name, figure, "92 to 99%", 0.92 <= covered <= 0.99)


def as_function(of_bits, size):
    """Of a bit string. Integers keep it quick."""
    return lambda key: of_bits(int(key, 2), size)


def fourth_moment(bits, size):
    return (1 - 2 * bits.bit_count() / size) ** 4


def energys_tail(bits, size):
    """Whether a chain has so few walls as about one shot of ``domains`` in 20."""
    walls = ((bits ^ bits >> 1) & (1 << size - 1) - 1).bit_count()
    return walls <= 0.3 * size - 1.645 * (0.21 * size) ** 0.5


def hidden_parities(bits, size):
    """The mean parity of each four bits in a row."""
    folded = bits ^ bits >> 1
    return 1 - 8 * ((folded ^ folded >> 2) & (1 << size) // 15).bit_count() / size


def with_parities(size, shots, rng):
    blocks = rng.integers(0, 2, (shots, size // 4, 4), np.uint8)
    blocks[..., 3] = blocks[..., :3].sum(axis=2) % 2
    return blocks.reshape(shots, size)


def two_phases(size, shots, rng):
    return ghz_states(size, shots, rng) ^ (rng.random((shots, size)) < 0.2)


def mean_over(bits, function):
    return sum(function(key) * count for key, count in to_counts(bits).items()) / len(bits)


def functions(sizes=(52, 100), repeats=24, shots=3000, reference_shots=400_000):
    """The bias is against the same shots before the readout, and the coverage against many."""
    rng = np.random.default_rng(0)
    cases = [
        (fourth_moment, two_phases),
        (energys_tail, lambda *arguments: domains(*arguments, wall=0.3)),
        (hidden_parities, with_parities),
    ]
    for size in sizes:
        backend = reference_backend(size, seed=0)
        mitigators = [calibrate(backend, 1000, seed=seed) for seed in range(min(repeats, 4))]
        for of_bits, draw in cases:
            function, rows = as_function(of_bits, size), []
            exact = mean_over(draw(size, reference_shots, rng), function)
            for repeat in range(repeats):
                read = backend.read_out(states := draw(size, shots, rng), seed=rng)
                with warnings.catch_warnings(record=True) as said:
                    warnings.simplefilter("always", SpamPairsWarning)
                    mitigator = mitigators[repeat % len(mitigators)]
                    mean, error = mitigator.expectation_value(to_counts(read), function)
                warned = any("converged" in str(each.message) for each in said)
                true = mean_over(states, function)
                rows.append(
                    [mean - true, mean_over(read, function) - true, (mean - exact) / error, warned]
                )
            misses, raw, scores, warned = np.array(rows).T
            left, covered = misses.mean() / raw.mean(), np.mean(abs(scores) < 1.96)
            figure = (
                f"{left:+.3f} +- {misses.std() / abs(raw.mean()) / repeats**0.5:.3f} of the raw "
                f"error left; {covered:.0%} covered, rms {np.mean(scores**2) ** 0.5:.2f} "
                f"error bars; {warned.mean():.0%} warn"
            )
            report(f"{of_bits.__name__}, {size} qubits", figure, 0.1, abs(left) <= 0.1)


def peaks(size=60, numbers=(2, 30, 300), repeats=4, shots=10_000):
    """The weight of half of a state's peaks, as a function and as a dict of projectors."""
    (backend, mitigator), rng = calibrated_reference(size), np.random.default_rng(0)
    for number in numbers:
        rows = []
        for _ in range(repeats):
            strings = rng.integers(0, 2, (number, size), np.uint8)
            wanted, states = set(to_counts(strings[::2])), rng.choice(strings, shots)
            counts = to_counts(backend.read_out(states, seed=rng))
            values = mitigator.expectation_value(
                counts, [wanted.__contains__, dict.fromkeys(wanted, 1)]
            )
            rows.append(np.subtract(values, [mean_over(states, wanted.__contains__), 0]))
        (miss, error), (best_miss, best_error) = np.mean(np.square(rows), axis=0) ** 0.5
        figure = f"rms miss {miss:.4f}, error bar {error:.4f}; "
        figure += f"as projectors {best_miss:.4f} and {best_error:.4f}"
        report(f"{number} peaks on {size} qubits", figure)


def main(tiny: bool = False):
    parts = {
        derived: {"size": 2, "repeats": 1, "shots": 100},
        functions: {"sizes": [24], "repeats": 1, "shots": 200, "reference_shots": 20},
        peaks: {"size": 4, "numbers": [2], "repeats": 1, "shots": 100},
        correlators: {"size": 4, "all_shots": [50]},
        energy: {"size": 4, "shots": 50},
    }
    run_parts(tiny, parts)


if __name__ == "__main__":
    main()
