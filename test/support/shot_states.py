"""States to read, each with the measures by which its corrected shots are judged."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from qiskit.primitives import BitArray
from scipy.special import expit


@dataclass(frozen=True)
class State:
    """True shots, (N, n). A measure gives a number or a vector for shots and their weights."""

    shots: np.ndarray
    measures: dict[str, Callable]

    def errors(self, bits, weights=None):
        def value(measure, bits, weights):
            return measure(bits, np.full(len(bits), 1 / len(bits)) if weights is None else weights)

        return {
            name: value(measure, bits, weights) - value(measure, self.shots, None)
            for name, measure in self.measures.items()
        }

    def shares_left(self, read, corrected, weights=None):
        """For each measure, the error of the corrected shots over that of the raw ones."""
        raw, left = self.errors(read), self.errors(corrected, weights)
        return {name: np.linalg.norm(left[name]) / np.linalg.norm(raw[name]) for name in raw}


def to_bit_array(bits):
    return BitArray.from_bool_array(np.asarray(bits, bool), order="little")


def to_rows(bit_array):
    rows = np.unpackbits(bit_array.array[..., ::-1], axis=-1, bitorder="little")
    return rows[..., : bit_array.num_bits]


def corrected(mitigator, read, seed=0, qubits=None):
    qubits = mitigator.qubits if qubits is None else qubits
    return to_rows(mitigator.correct_shots(to_bit_array(read), qubits=qubits, seed=seed))


def mean_of(function):
    return lambda bits, weights: weights @ function(bits)


def share_on(strings):
    keys = {row.tobytes() for row in np.asarray(strings, np.uint8)}
    return mean_of(lambda bits: np.array([row.tobytes() in keys for row in bits]))


def cvar_of(score, level=0.1):
    def measure(bits, weights):
        scores = score(bits)
        order = np.argsort(-scores)
        before = np.cumsum(weights[order]) - weights[order]
        return np.minimum(weights[order], (level - before).clip(min=0)) @ scores[order] / level

    return measure


def spin_glass(size, shots, rng, degree=3, coupling=0.6, sweeps=20):
    """Gibbs samples of couplings of random sign on a random graph, like the output of QAOA."""
    couplings = np.zeros((size, size), np.float32)
    ends = np.transpose(np.triu_indices(size, 1))
    for i, j in rng.permutation(ends)[: degree * size // 2]:
        couplings[i, j] = couplings[j, i] = rng.choice([-1, 1])
    spins = rng.choice(np.float32([-1, 1]), (size, shots))
    for site in np.tile(np.arange(size), sweeps):
        is_up = rng.random(shots) < expit(2 * coupling * couplings[site] @ spins)
        spins[site] = 2.0 * is_up - 1

    def score(bits):
        signs = 2.0 * bits - 1
        return (signs @ couplings * signs).sum(axis=1) / 2

    bits = np.ascontiguousarray(spins.T > 0, np.uint8)
    return State(bits, {"mean": mean_of(score), "CVaR": cvar_of(score)})


def noisy_spin_glass(size, shots, rng):
    """As after gate errors: 3% of the bits are flipped, and a third of the shots are random."""
    state = spin_glass(size, shots, rng, coupling=1)
    chances = np.where(rng.random((shots, 1)) < 1 / 3, 0.5, 0.03)
    return State(state.shots ^ (rng.random((shots, size)) < chances), state.measures)


def noisy_ghz(size, shots, rng, flips=0.008):
    bits = rng.integers(0, 2, (shots, 1), np.uint8) ^ (rng.random((shots, size)) < flips)
    neighbours = mean_of(lambda bits: 1 - 2 * (bits[:, 1:] != bits[:, :-1]).mean(axis=1))
    return State(bits, {"population": share_on([[0] * size, [1] * size]), "ZZ": neighbours})


def fixed_weight(size, shots, rng):
    """A quarter of the qubits are in 1, some more often than others, as electrons in orbitals."""
    keys = rng.gumbel(size=(shots, size)) + rng.normal(size=size)
    bits = (keys.argsort(axis=1).argsort(axis=1) >= size - size // 4).astype(np.uint8)
    right = mean_of(lambda bits: bits.sum(axis=1) == size // 4)
    return State(bits, {"right weight": right, "occupancies": mean_of(lambda bits: bits)})


def random_strings(size, shots, rng, count=40):
    strings = rng.integers(0, 2, (count, size), np.uint8)
    return State(strings[rng.integers(count, size=shots)], {"share on them": share_on(strings)})


def peaks_on_a_spin_glass(size, shots, rng):
    peaks, rest = random_strings(size, shots // 3, rng, 10), spin_glass(size, shots, rng)
    bits = rng.permutation(np.vstack([peaks.shots, rest.shots[shots // 3 :]]))
    return State(bits, peaks.measures | rest.measures)


def parities(size, shots, rng, weight=4):
    """Uniform bits, but for the even parity of each run of ``weight``. No pair shows it."""
    runs = size // weight
    bits = rng.integers(0, 2, (shots, size), np.uint8)

    def odd(bits):
        return bits[:, : runs * weight].reshape(len(bits), runs, weight).sum(axis=2) % 2

    bits[:, : runs * weight : weight] ^= odd(bits).astype(np.uint8)
    return State(bits, {"parity": mean_of(lambda bits: 1 - 2 * odd(bits).mean(axis=1))})
