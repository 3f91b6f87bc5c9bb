"""Libraries with corrected=True, simulated. Run: python -m test.benchmarks.libraries [part]"""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BackendSamplerV2

from qiskit_spam_pairs import PairCorrelatedSampler
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend, reference_backend

from ..support.libraries import SIZE, TASKS, ansatz
from ..support.shot_states import to_rows
from .common import report, run_parts


def plain(backend, seed, shots):
    return BackendSamplerV2(
        backend=backend, options={"default_shots": shots, "seed_simulator": seed}
    )


def compare(name, task, size, ideal, goal=None, seeds=5, shots=10_000):
    """The mean size of the error through a plain Sampler, and through ours around it."""
    errors = []
    for seed in range(seeds):
        sampler = plain(reference_backend(size, seed=seed), seed, shots)
        both = sampler, PairCorrelatedSampler(sampler, corrected=True)
        errors.append([np.abs(task(each) - ideal).mean() for each in both])
    raw, ours = np.mean(errors, axis=0)
    figure = f"raw error {raw:.3f}, ours {ours:.3f}, share left {ours / raw:.2f}"
    report(name, figure, goal, goal and ours / raw <= goal)


def algorithms(seeds=5, shots=10_000):
    perfect = CorrelatedReadoutBackend([(0, 0)] * SIZE)
    for task in TASKS:
        ideal = np.mean([task(plain(perfect, 10 + seed, shots)) for seed in range(2 * seeds)])
        compare(task.__name__, task, SIZE, ideal, 0.25, seeds, shots)


def kernel(count=8, **sizes):
    """It needs qiskit-machine-learning."""
    from qiskit_machine_learning.kernels import FidelityQuantumKernel, FidelityStatevectorKernel
    from qiskit_machine_learning.state_fidelities import ComputeUncompute

    points = np.random.default_rng(0).normal(1, 0.4, (count, SIZE))

    def entries(kernel):
        return kernel.evaluate(points)[np.triu_indices(len(points), 1)]

    def task(sampler):
        fidelity = ComputeUncompute(sampler)
        return entries(FidelityQuantumKernel(feature_map=ansatz(), fidelity=fidelity))

    ideal = entries(FidelityStatevectorKernel(feature_map=ansatz()))
    compare("Entries of a quantum kernel", task, SIZE, ideal, **sizes)


def sqd(orbitals=16, electrons=5, **sizes):
    """SQD keeps the shots with the right number of electrons of each spin."""
    rng = np.random.default_rng(0)
    circuit = QuantumCircuit(2 * orbitals)
    for start in (0, orbitals):
        circuit.x(start + np.arange(electrons) * 3 + 1)
        for layer in range(4):
            for qubit in range(start + layer % 2, start + orbitals - 1, 2):
                angle = rng.uniform(0.4, 1.2)
                circuit.rxx(angle, qubit, qubit + 1)
                circuit.ryy(angle, qubit, qubit + 1)
    circuit.measure_all()

    def valid_share(sampler):
        bits = to_rows(sampler.run([circuit]).result()[0].data.meas)
        return (bits.reshape(-1, 2, orbitals).sum(axis=2) == electrons).all(axis=1).mean()

    compare("SQD's share of valid shots, which is 1", valid_share, 2 * orbitals, 1, **sizes)


def main(tiny=False):
    sizes = {"seeds": 1, "shots": 100}
    few_orbitals = sizes | {"orbitals": 3, "electrons": 1}
    run_parts(tiny, {algorithms: sizes, kernel: sizes | {"count": 2}, sqd: few_orbitals})


if __name__ == "__main__":
    main()
