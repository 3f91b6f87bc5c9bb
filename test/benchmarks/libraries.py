"""Libraries with corrected=True, simulated. Run: python -m test.benchmarks.libraries [part]"""

import numpy as np
from qiskit.primitives import BackendSamplerV2
from scipy.optimize import curve_fit

from qiskit_spam_pairs import PairCorrelatedSampler
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend, reference_backend

from ..support.devices import calibrate, to_counts
from ..support.libraries import SIZE, TASKS, ansatz
from ..support.shot_laws import misread, uniform_mitigator
from ..support.shot_states import corrected, to_bit_array
from .common import report, run_parts

SEEDS, SHOTS = range(5), 10_000
RATES = (0.01, 0.04)


def plain(backend, seed, shots):
    return BackendSamplerV2(
        backend=backend, options={"default_shots": shots, "seed_simulator": seed}
    )


def compare(name, task, ideal, seeds, shots, goal=None):
    """The mean size of the error through a plain Sampler, and through ours around it."""
    errors = []
    for seed in seeds:
        sampler = plain(reference_backend(SIZE, seed=seed), seed, shots)
        both = sampler, PairCorrelatedSampler(sampler, corrected=True)
        errors.append([np.abs(task(each) - ideal).mean() for each in both])
    raw, ours = np.mean(errors, axis=0)
    figure = f"raw error {raw:.3f}, ours {ours:.3f}, share left {ours / raw:.2f}"
    report(name, figure, goal, goal and ours / raw <= goal)


def algorithms(tasks=TASKS, seeds=SEEDS, shots=SHOTS):
    perfect = CorrelatedReadoutBackend([(0, 0)] * SIZE)
    for task in tasks:
        ideal = np.mean([task(plain(perfect, 10 + seed, shots)) for seed in range(2 * len(seeds))])
        compare(task.__name__, task, ideal, seeds, shots, 0.25)


def kernel(count=8, seeds=SEEDS, shots=SHOTS):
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
    compare("Entries of a quantum kernel", task, ideal, seeds, shots)


def sqd(orbitals=12, shots=2000, seeds=range(3)):
    """The energy of N2 from qiskit-addon-sqd. The true shots are of its exact ground state."""
    from pyscf import ao2mo, fci, gto, mcscf
    from qiskit_addon_sqd.fermion import diagonalize_fermionic_hamiltonian

    molecule = gto.M(atom="N 0 0 0; N 0 0 1.1", basis="6-31g", symmetry=True, verbose=0)
    exact = mcscf.CASCI(molecule.RHF().run(), orbitals, (5, 5)).run()
    (one_body, core), two_body = exact.get_h1eff(), ao2mo.restore(1, exact.get_h2eff(), orbitals)
    halves = fci.cistring.make_strings(range(orbitals), 5)[:, None] >> np.arange(orbitals) & 1

    def error(bits, seed):
        found = diagonalize_fermionic_hamiltonian(
            one_body,
            two_body,
            to_bit_array(bits),
            samples_per_batch=100,
            norb=orbitals,
            nelec=(5, 5),
            max_iterations=3,
            symmetrize_spin=True,
            seed=seed,
        )
        return 1000 * (found.energy + core - exact.e_tot)

    errors = []
    for seed in seeds:
        backend = reference_backend(2 * orbitals, seed=seed)
        drawn = np.random.default_rng([seed, 1]).choice(
            exact.ci.size, shots, p=exact.ci.ravel() ** 2
        )
        true = np.hstack([halves[each] for each in np.divmod(drawn, len(halves))])
        read = backend.read_out(true, seed=seed)
        ours = corrected(calibrate(backend, 1024, seed=seed), read, seed)
        errors.append([error(bits, seed) for bits in (read, ours, true)])
    name = "SQD's error in mHa: raw shots, corrected shots, no readout errors"
    report(name, np.mean(errors, axis=0).round(1))


def decay_fit(runs=100):
    """A T1 of 1, fitted as Qiskit Experiments does: with an offset, and binomial errors."""
    rng, times, shots = np.random.default_rng(0), np.linspace(0, 8, 25), 500
    mitigator, scores = uniform_mitigator(1, RATES), []

    def in_errors(bits):
        ones = (bits.sum(axis=(1, 2)) + 0.5) / (shots + 1)
        sigma = np.sqrt(ones * (1 - ones) / (shots + 2))
        fit, covariance = curve_fit(
            lambda t, a, tau, b: a * np.exp(-t / tau) + b, times, ones, [1, 1, 0], sigma, True
        )
        return (fit[1] - 1) / covariance[1, 1] ** 0.5

    for _ in range(runs):
        read = misread(
            rng.random((len(times), shots, 1)) < np.exp(-times)[:, None, None], RATES, rng
        )
        scores.append([in_errors(read), in_errors(corrected(mitigator, read, rng))])
    name = "T1's real error over the fit's error bar: raw shots, corrected shots"
    report(name, np.sqrt(np.mean(np.square(scores), axis=0)).round(2))


def purity(size=8, circuits=300, shots=100):
    """Of the maximally mixed state in random bases: (D + 1) sum p^2 - 1, for D strings."""
    rng, mitigator = np.random.default_rng(0), uniform_mitigator(size, RATES)

    def from_pairs(bits):
        counts = np.bincount(bits @ (1 << np.arange(size)), minlength=2**size)
        return counts @ (counts - 1) / (shots * (shots - 1))

    def from_halves(bits):
        halves = [mitigator.quasi_probabilities(to_counts(half)) for half in np.split(bits, 2)]
        first, second = (np.array([q.get(key, 0) for key in range(2**size)]) for q in halves)
        return first @ second

    values = [
        [from_pairs(read), from_pairs(corrected(mitigator, read, rng)), from_halves(read)]
        for read in misread(rng.integers(0, 2, (circuits, shots, size), np.uint8), RATES, rng)
    ]
    values = (2**size + 1) * np.array(values) - 1
    means, errors = np.mean(values, axis=0), np.std(values, axis=0) / circuits**0.5
    name = f"A purity of {0.5**size:.3f}: raw shots, corrected shots, corrected halves"
    report(name, f"{means.round(3)} +- {errors.round(3)}")


def shadows(circuits=1000, shots=5):
    """ZZ of a GHZ state, from the circuits of a classical shadow that read both qubits in Z."""
    rng, mitigator = np.random.default_rng(0), uniform_mitigator(6, RATES)
    true = rng.integers(0, 2, (circuits, shots, 6), np.uint8)  # the others are read in X or Y
    true[..., 1] = true[..., 0]
    read = misread(true, RATES, rng)
    values = [1 - 2 * (x[..., 0] != x[..., 1]).mean() for x in (read, corrected(mitigator, read))]
    values.append(mitigator.expectation_value(to_bit_array(read.reshape(-1, 6)), "IIIIZZ")[0])
    report("A shadow's ZZ of 1: raw shots, corrected shots, expectation_value", np.round(values, 3))


def main(tiny: bool = False):
    parts = {
        algorithms: {"tasks": TASKS[:1], "seeds": [0], "shots": 100},
        kernel: {"count": 2, "seeds": [0], "shots": 100},
        sqd: {"orbitals": 7, "shots": 100, "seeds": [0]},
        decay_fit: {"runs": 1},
        purity: {"size": 3, "circuits": 2},
        shadows: {"circuits": 2},
    }
    run_parts(tiny, parts)


if __name__ == "__main__":
    main()
