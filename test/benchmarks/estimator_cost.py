"""The shots of a molecule-like energy. Run: python -m test.benchmarks.estimator_cost"""

import numpy as np
from qiskit import transpile
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import SparsePauliOp, Statevector

from qiskit_spam_pairs import PairCorrelatedEstimator
from qiskit_spam_pairs.primitives.estimating.bases import sorted_insertion
from qiskit_spam_pairs.testing import reference_backend

from .common import report

SIZE, SMALL_TERMS, PRECISION, BUDGET = 8, 200, 0.02, 20_000
MOLECULES, REPEATS = 10, 8


def molecule(rng):
    """A large Z on each qubit, and small terms of X and Y on four qubits each."""
    terms = [("Z", [qubit], rng.uniform(0.3, 0.8)) for qubit in range(SIZE)]
    small = {}
    while len(small) < SMALL_TERMS:
        qubits = tuple(sorted(rng.choice(SIZE, 4, replace=False).tolist()))
        small["".join(rng.choice(list("XY"), 4)), qubits] = rng.normal(0, 0.01)
    terms += [(letters, qubits, value) for (letters, qubits), value in small.items()]
    return SparsePauliOp.from_sparse_list(terms, SIZE)


def deviations(state, groups):
    """Of one shot of each group, on a perfect device."""
    applied = [group.to_matrix(sparse=True) @ state.data for group in groups]
    return np.sqrt([np.vdot(x, x).real - np.vdot(state.data, x).real ** 2 for x in applied])


def largest_first(operator):
    basis_of = sorted_insertion([dict(operator.to_list())])
    owner = np.array([basis_of[label] for label in operator.paulis.to_labels()])
    return [operator[np.flatnonzero(owner == basis)] for basis in range(owner.max() + 1)]


def shots_of_release_2(operator, groups):
    """Its first round: every basis got the shots of all terms, at a contrast of 0.95."""
    weights = (operator.paulis.x | operator.paulis.z).sum(axis=1)
    return (
        len(groups) * 1.15 * (abs(operator.coeffs) ** 2 @ 0.95 ** (-2.0 * weights)) / PRECISION**2
    )


def trial(seed):
    rng = np.random.default_rng(seed)
    operator, ansatz = molecule(rng), efficient_su2(SIZE, reps=1)
    ansatz = ansatz.assign_parameters(rng.uniform(0, 2 * np.pi, ansatz.num_parameters))
    state, backend = Statevector(ansatz), reference_backend(SIZE, seed=seed)
    circuit = transpile(ansatz, backend, initial_layout=range(SIZE), seed_transpiler=0)
    pub, exact = (circuit, operator.apply_layout(circuit.layout)), state.expectation_value(operator)
    runs = []
    for _ in range(REPEATS):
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
        "release": shots_of_release_2(operator, groups),
        "equal": len(groups) * (deviations(state, groups) ** 2).sum() / variance,
        "best": deviations(state, largest_first(operator)).sum() ** 2 / variance,
    }


def spread(values, digits=2):
    return f"{np.mean(values):.{digits}f} ({min(values):.{digits}f} to {max(values):.{digits}f})"


if __name__ == "__main__":
    misses, rows = zip(*map(trial, range(MOLECULES)), strict=True)
    found = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    shots, total = found["shots"], found["shots"] + BUDGET
    report("Our shots, without the calibration's", spread(shots, 0))
    report(
        "Standard error", f"{spread(found['error'], 4)}, at most {max(found['largest error']):.4f}"
    )
    report("Jobs, with the calibration's", f"at most {max(found['jobs']):.0f}")
    for name, key, goal in [
        ("Release 0.2.0 at the same precision", "release", 0.25),
        ("An equal split over Qiskit's groups, perfect device, same error", "equal", 0.4),
        ("The best split, perfect device, same error", "best", None),
    ]:
        calibrates = BUDGET * (key == "release")
        ratios = total / (found[key] + calibrates)
        figure = f"{spread(found[key], 0)} shots; ours take {spread(shots / found[key])} of them"
        verdict = (f"at most {goal}", ratios.max() <= goal) if goal else ()
        report(name, f"{figure}, or {spread(ratios)} with the calibration", *verdict)
    covered = np.mean(np.concatenate(misses) < 1.96)
    report("95% intervals that cover", f"{covered:.1%}", "90 to 99%", 0.9 <= covered <= 0.99)
