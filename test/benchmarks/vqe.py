"""A VQE loop on a simulated device whose rates drift. Run: python -m test.benchmarks.vqe"""

import time
from unittest.mock import patch

import numpy as np
from qiskit import transpile
from qiskit.circuit.library import real_amplitudes
from qiskit.quantum_info import SparsePauliOp, Statevector

from qiskit_spam_pairs import PairCorrelatedEstimator
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend, crowded_backend

from ..support.devices import chain, run, to_counts
from .common import averaged_matrices, m3_from, parity, quietly, report

SIZE, BUDGET = 6, 20_000
SECONDS_PER_CALL, MAX_AGE = 30, 600
DRIFT_PER_CALL = 0.03  # of the logarithm of each flip rate, as a random walk
TERMS = [("ZZ", edge, -1.0) for edge in chain(SIZE)] + [("X", [q], -0.7) for q in range(SIZE)]
HAMILTONIAN = SparsePauliOp.from_sparse_list(TERMS, SIZE)
NAMES = ["Ours, calibrating afresh", "Ours, refreshing", "Ours, stale", "M3", "No mitigation"]


class DriftingDevice(CorrelatedReadoutBackend):
    """The crowded device, without its coupling map. It counts the shots that it runs."""

    def __init__(self, seed):
        base = crowded_backend(SIZE, seed=seed)
        effects = {"spectator_effects": base.spectator_effects, "joint_flips": base.joint_flips}
        super().__init__(base.flip_rates, seed=seed, **effects)
        self.spent = 0

    def run(self, circuits, **options):
        self.spent += options["shots"] * len(circuits)
        return super().run(circuits, **options)


def by_hand(device, state, m3, shots, rng):
    """The energy with M3 on each term's marginal, and without mitigation, from the same shots."""
    energies = np.zeros(2)
    rotated = state.copy()
    for qubit in range(SIZE):
        rotated = rotated.evolve(np.array([[1, 1], [1, -1]]) / 2**0.5, [qubit])
    for letter, measured in [("Z", state), ("X", rotated)]:
        outcomes = rng.choice(2**SIZE, shots, p=measured.probabilities())
        bits = device.read_out(outcomes[:, None] >> np.arange(SIZE) & 1, seed=rng)
        for _, support, weight in (term for term in TERMS if term[0][0] == letter):
            corrected = m3.apply_correction(to_counts(bits[:, support]), list(support)).expval()
            energies += weight * np.array([corrected, parity(bits, list(support)).mean()])
    return energies


def calibrate_m3(device, rng):
    """Half of the budget for each prepared value of each qubit, with the others balanced."""
    states = rng.integers(0, 2, (BUDGET, SIZE))
    return m3_from(averaged_matrices(states, device.read_out(states, seed=rng)))


def loop(seed, calls, precision=None):
    """SPSA on our Estimator's values. Every method is judged at the points that it visits."""
    device, rng = DriftingDevice(seed), np.random.default_rng(seed)
    ansatz = transpile(real_amplitudes(SIZE, reps=1), device, optimization_level=0)
    first = run(device)
    estimators = [
        PairCorrelatedEstimator(device, shot_budget=BUDGET, max_age=MAX_AGE),
        PairCorrelatedEstimator(device, first, shot_budget=BUDGET, max_age=MAX_AGE),
        PairCorrelatedEstimator(device, first, shot_budget=0),
    ]
    spent, start = np.array([0, device.spent, device.spent, 0, 0]), time.time()
    point, errors, energies = rng.normal(0.3, 0.1, ansatz.num_parameters), [], []
    for call in range(calls):
        device.flip_rates = device.flip_rates * rng.lognormal(0, DRIFT_PER_CALL, (SIZE, 2))
        if call % (MAX_AGE // SECONDS_PER_CALL) == 0:
            m3 = calibrate_m3(device, rng)
            spent[3] += BUDGET
        if call % 2 == 0:
            direction = rng.choice([-0.15, 0.15], len(point))
        values, row = point + direction * (-1) ** call, []
        with patch("time.time", return_value=start + 60 + call * SECONDS_PER_CALL):
            for place, estimator in enumerate(estimators):
                before = device.spent
                (result,) = estimator.run([(ansatz, HAMILTONIAN, values, precision)]).result()
                row.append(float(result.data.evs))
                spent[place] += device.spent - before
        state = Statevector(ansatz.assign_parameters(values))
        shots = result.metadata["total_shots"] // 2  # for each of the two bases
        spent[3:] += 2 * shots
        row += by_hand(device, state, m3, shots, rng).tolist()
        errors.append(np.array(row) - state.expectation_value(HAMILTONIAN).real)
        energies.append(row[0])
        if call % 2:
            point = point - (energies[-2] - energies[-1]) * direction
    return np.array(errors), spent, np.mean(energies[-20:])


def main(tiny=False):
    seeds, calls, precision = (1, 2, 0.5) if tiny else (8, 200, None)
    with quietly():
        loops = [loop(seed, calls, precision) for seed in range(seeds)]
    errors, spent, finals = map(np.array, zip(*loops, strict=True))
    for place, name in enumerate(NAMES):
        late = np.sqrt((errors[:, -calls // 4 :, place] ** 2).mean())
        by_seed = np.sqrt((errors[..., place] ** 2).mean(axis=1))
        figure = f"rms error {np.sqrt((by_seed**2).mean()):.3f} (by seed {by_seed.round(3)})"
        figure += f", {late:.3f} in the last quarter"
        report(name, f"{figure}, {spent[:, place].mean() / 1e6:.2f} million shots")
    report("Mean energy of the last 20 calls", finals.round(2))


if __name__ == "__main__":
    main()
