"""Post-selection and tomography, simulated. Run: python -m test.benchmarks.inputs"""

import numpy as np
from qiskit.quantum_info import Statevector, state_fidelity
from qiskit_experiments.library.tomography import StateTomography
from qiskit_experiments.library.tomography.basis import PauliMeasurementBasis

from qiskit_spam_pairs.testing import CorrelatedReadoutBackend, reference_backend

from ..support.devices import calibrate, to_counts
from ..test_tomography import bell, results
from .common import parity, report, run_parts


def post_selection(size=6, devices=100):
    """Random mixtures of eight states, selected on one clbit or on an even number of ones."""
    covered = []
    for seed in range(devices):
        backend, rng = reference_backend(size, seed=seed), np.random.default_rng(seed)
        mitigator = calibrate(backend, 300)
        for _ in range(3):
            strings = rng.integers(0, 2, (8, size))
            strings[:2] = 1
            counts = to_counts(backend.read_out(strings[rng.integers(0, 8, 10_000)], seed=rng))
            row = []
            for post_select, kept in [
                ({0: 1}, strings[:, 0] == 1),
                (lambda key: key.count("1") % 2 == 0, strings.sum(axis=1) % 2 == 0),
            ]:
                mean, error = mitigator.expectation_values(
                    counts, None, "ZZIIZI", post_select, qubits=range(size)
                )
                row.append(abs(mean - parity(strings[kept], [1, 4, 5]).mean()) < 1.96 * error)
            covered.append(row)
    shares = np.mean(covered, axis=0)
    label = "Post-selected coverage: on a clbit, on a function"
    report(label, shares.round(3), "0.90 to 0.99", ((shares >= 0.9) & (shares <= 0.99)).all())


def tomography(seeds=10, shots=20_000):
    target, rows = Statevector(bell(0)), []
    truth = state_fidelity(Statevector(bell(0.57)), target)
    for seed in range(seeds):
        backend = CorrelatedReadoutBackend(
            [(0.01, 0.03)] * 2, joint_flips=[((0, 1), 0.05)], seed=seed
        )
        mitigator, row = calibrate(backend, shots), []
        for basis in (
            mitigator.to_measurement_basis(),
            PauliMeasurementBasis(mitigator=mitigator.to_local()),
        ):
            experiment = StateTomography(bell(0.57), measurement_basis=basis, target=target)
            # By default the state is made positive, which hides an overcorrected pure state.
            for is_rescaled in (False, True):
                found = results(experiment, backend, shots, rescale_positive=is_rescaled)
                row.append((target.data.conj() @ found["state"].data @ target.data).real)
        rows.append(row)
    worst = abs(np.array(rows)[:, :2] - truth).max()
    figure = f"true {truth:.3f}; {np.mean(rows, axis=0).round(3)}; our largest miss {worst:.4f}"
    label = "Fidelity, as inverted and made positive: to_measurement_basis, to_local"
    report(label, figure, 0.01, worst < 0.01)


def main(tiny=False):
    run_parts(tiny, {post_selection: {"devices": 1}, tomography: {"seeds": 1, "shots": 100}})


if __name__ == "__main__":
    main()
