"""The Estimator's shots and error bars. Run: python -m test.benchmarks.estimator_cost"""

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import efficient_su2
from qiskit.primitives import BaseSamplerV2, BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.primitives.primitive_job import PrimitiveJob
from qiskit.quantum_info import SparsePauliOp, Statevector

from qiskit_spam_pairs import PairCorrelatedEstimator
from qiskit_spam_pairs.primitives.estimator_bases import sorted_insertion
from qiskit_spam_pairs.testing import crowded_backend, reference_backend

from ..support.devices import calibrate
from .common import peak_megabytes, report, run_parts

PRECISION, BUDGET = 0.02, 20_000


def molecule(rng, size, small_terms):
    """A large Z on each qubit, and small terms of X and Y on four qubits each."""
    terms = [("Z", [qubit], rng.uniform(0.3, 0.8)) for qubit in range(size)]
    small = {}
    while len(small) < small_terms:
        qubits = tuple(sorted(rng.choice(size, 4, replace=False).tolist()))
        small["".join(rng.choice(list("XY"), 4)), qubits] = rng.normal(0, 0.01)
    terms += [(letters, qubits, value) for (letters, qubits), value in small.items()]
    return SparsePauliOp.from_sparse_list(terms, size)


def deviations(state, groups):
    """Of one shot of each group, on a perfect device."""
    applied = [group.to_matrix(sparse=True) @ state.data for group in groups]
    return np.sqrt([np.vdot(x, x).real - np.vdot(state.data, x).real ** 2 for x in applied])


def largest_first(operator):
    basis_of = sorted_insertion([dict(operator.to_list())])
    owner = np.array([basis_of[label] for label in operator.paulis.to_labels()])
    return [operator[np.flatnonzero(owner == basis)] for basis in range(owner.max() + 1)]


def trial(seed, size, small_terms, repeats):
    rng = np.random.default_rng(seed)
    operator, ansatz = molecule(rng, size, small_terms), efficient_su2(size, reps=1)
    ansatz = ansatz.assign_parameters(rng.uniform(0, 2 * np.pi, ansatz.num_parameters))
    state, backend = Statevector(ansatz), reference_backend(size, seed=seed)
    circuit = transpile(ansatz, backend, initial_layout=range(size), seed_transpiler=0)
    pub, exact = (circuit, operator.apply_layout(circuit.layout)), state.expectation_value(operator)
    runs = []
    for _ in range(repeats):
        job = PairCorrelatedEstimator(backend, shot_budget=BUDGET).run([pub], precision=PRECISION)
        (result,) = job.result()
        miss = abs(result.data.evs - exact.real) / result.data.stds
        runs.append((result.metadata["total_shots"], result.data.stds, miss, len(job.jobs)))
    shots, errors, misses, jobs = np.array(runs, float).T
    groups = operator.group_commuting(qubit_wise=True)
    variance = np.mean(errors**2)
    return misses, {
        "shots": shots.mean(),
        "error": variance**0.5,
        "largest error": errors.max(),
        "jobs": jobs.max(),
        "equal": len(groups) * (deviations(state, groups) ** 2).sum() / variance,
        "best": deviations(state, largest_first(operator)).sum() ** 2 / variance,
    }


def spread(values, digits=2):
    return f"{np.mean(values):.{digits}f} ({min(values):.{digits}f} to {max(values):.{digits}f})"


def molecules(count=6, size=8, small_terms=200, repeats=3):
    trials = [trial(seed, size, small_terms, repeats) for seed in range(count)]
    misses, rows = zip(*trials, strict=True)
    found = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    shots, total = found["shots"], found["shots"] + BUDGET
    report("Our shots, without the calibration's", spread(shots, 0))
    report(
        "Standard error", f"{spread(found['error'], 4)}, at most {max(found['largest error']):.4f}"
    )
    report("Jobs, with the calibration's", f"at most {max(found['jobs']):.0f}")
    for name, key, goal in [
        ("An equal split over Qiskit's groups, perfect device, same error", "equal", 0.2),
        ("The best split, perfect device, same error", "best", None),
    ]:
        ratios = shots / found[key]
        figure = f"{spread(found[key], 0)} shots; ours take {spread(ratios)} of them"
        verdict = (f"at most {goal}", ratios.max() <= goal) if goal else ()
        report(name, f"{figure}, or {spread(total / found[key])} with the calibration", *verdict)
    report("95% intervals that cover", f"{np.mean(np.concatenate(misses) < 1.96):.1%}")


class DrawingSampler(BaseSamplerV2):
    """Reads what ``draw(shots, is_rotated)`` gives, so that no wide circuit is simulated."""

    def __init__(self, backend, draw):
        self.device, self.draw = backend, draw

    def run(self, pubs, *, shots=None):
        results = []
        for pub in (SamplerPub.coerce(each, shots) for each in pubs):
            states = self.draw(pub.size * pub.shots, "h" in pub.circuit.count_ops())
            bits = self.device.read_out(states).reshape(*pub.shape, pub.shots, -1).astype(bool)
            array = BitArray.from_bool_array(bits, order="little")
            data = DataBin(**{pub.circuit.cregs[0].name: array}, shape=pub.shape)
            results.append(SamplerPubResult(data, {"circuit_metadata": pub.circuit.metadata}))
        job = PrimitiveJob(lambda: PrimitiveResult(results))
        job._submit()
        return job


def magnetization(size, chance, rng):
    """Of all zeros, with a branch of all ones."""
    observable = SparsePauliOp.from_sparse_list([("Z", [q], 1 / size) for q in range(size)], size)

    def draw(shots, _):
        return (rng.random((shots, 1)) < chance).repeat(size, axis=1)

    return observable, draw, 1 - 2 * chance


def heisenberg(size, chance, rng):
    """A chain's energy for each site, of singlets on every other bond and a branch of all zeros."""
    terms = [(pauli * 2, [q, q + 1], 1 / size) for pauli in "XYZ" for q in range(size - 1)]

    def draw(shots, is_rotated):
        singlets = rng.integers(0, 2, (shots, size // 2)).repeat(2, axis=1) ^ np.arange(size) % 2
        aligned = rng.integers(0, 1 + is_rotated, (shots, size))
        return np.where(rng.random((shots, 1)) < chance, aligned, singlets)

    exact = -1.5 * (1 - chance) + chance * (size - 1) / size
    return SparsePauliOp.from_sparse_list(terms, size), draw, exact


def branches(size=50, chances=(0.005, 0.01, 0.02, 0.05, 0.1), calibrations=5, runs=50):
    backend, rng, precision = reference_backend(size, seed=1), np.random.default_rng(0), 1 / 64
    mitigators = [calibrate(backend, 2000, seed=seed) for seed in range(calibrations)]
    circuit = QuantumCircuit(size)
    circuit.x(range(size))
    for case in (magnetization, heisenberg):
        for chance in chances:
            observable, draw, exact = case(size, chance, rng)
            rows = []
            for mitigator in mitigators:
                sampler = DrawingSampler(backend, draw)
                estimator = PairCorrelatedEstimator(sampler, mitigator, shot_budget=0)
                for _ in range(runs):
                    (found,) = estimator.run([(circuit, observable)], precision=precision).result()
                    rows.append(
                        [found.data.evs - exact, found.data.stds, found.metadata["total_shots"]]
                    )
            misses, errors, shots = np.array(rows, float).T
            bias, covered = misses.mean() / precision, np.mean(abs(misses) < 1.96 * errors)
            figure = (
                f"bias {bias:+.2f} +- {misses.std() / precision / len(rows) ** 0.5:.2f} of the "
                f"precision; {covered:.1%} covered; worst {abs(misses / errors).max():.1f} error "
                f"bars; {shots.mean():.0f} shots"
            )
            is_met = abs(bias) < 0.1 and 0.92 <= covered <= 0.99
            report(f"{case.__name__}, branch of {chance:.1%}", figure, "0.1, 92 to 99%", is_met)


def memory(size=100, points=8):
    """For each further value of a sweep, on a device with weak pairs, whose gradients are large."""
    backend, rng = crowded_backend(size), np.random.default_rng(0)
    sampler = DrawingSampler(backend, lambda shots, _: rng.integers(0, 2, (shots, size)))
    estimator = PairCorrelatedEstimator(sampler, calibrate(backend), shot_budget=0)
    circuit = QuantumCircuit(size)
    circuit.ry(Parameter("angle"), range(size))
    observables = [[SparsePauliOp.from_sparse_list([("Z", [q], 1)], size)] for q in range(size)]
    _, few, many = (
        peak_megabytes(lambda pub=pub: estimator.run([pub], precision=0.05).result())
        for pub in ((circuit, observables, np.ones((count, 1))) for count in (1, 2, 2 + points))
    )
    each = (many - few) * 1e3 / (points * size)
    report("Memory for each value", f"{each:.0f} kB", "30 kB", each <= 30)


def main(tiny: bool = False):
    parts = {
        molecules: {"count": 1, "size": 4, "small_terms": 2, "repeats": 1},
        branches: {"size": 4, "chances": [0.1], "calibrations": 1, "runs": 2},
        memory: {"size": 4, "points": 1},
    }
    run_parts(tiny, parts)


if __name__ == "__main__":
    main()
