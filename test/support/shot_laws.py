"""A seeded trial of the laws of corrected shots, on readouts drawn shot by shot.

A **cell** is a state, a width, a number of shots and two flip rates. It is run several times, and
the mean error of each measure over those runs is its bias.
"""

import warnings
from dataclasses import dataclass
from functools import cache

import numpy as np
from qiskit.circuit.library import quantum_volume
from qiskit.quantum_info import Statevector
from qiskit_experiments.data_processing import LocalReadoutMitigator

from qiskit_spam_pairs import PairCorrelatedMitigator, SpamPairsWarning

from .devices import accepting_preparation
from .shot_states import corrected

MOST_LEFT = 1.05  # of the raw bias
LEAST_KEPT = 0.7  # of the shots that truly lie far from a peak
BY_CHANCE = 4  # standard errors; the whole trial makes thousands of comparisons


def product_mitigator(rates):
    matrices = [np.array([[1 - up, down], [up, 1 - down]]) for up, down in rates]
    local = LocalReadoutMitigator(matrices)
    return accepting_preparation(PairCorrelatedMitigator.from_local(local, shots=100_000))


@cache
def uniform_mitigator(size, rates):
    return product_mitigator([rates] * size)


def misread(true, rates, rng):
    return true ^ (rng.random(true.shape) < np.where(true, rates[1], rates[0]))


# Each state gives true shots (N, n), and its own measures, which give a number for each shot.


def weak_chain(size, shots, rng, walls=0.4):
    chances = np.r_[0.5, [walls] * (size - 1)]
    return np.cumsum(rng.random((shots, size)) < chances, axis=1) % 2, {}


def strong_chain(size, shots, rng):
    return weak_chain(size, shots, rng, walls=0.03)


def tilted_chain(size, shots, rng):
    """Weak correlations between bits that are 1 in a sixth of the shots, or in five sixths."""
    noise = rng.normal(size=(shots, size + 1))
    return (noise[:, 1:] + 0.4 * noise[:, :-1] > 1) ^ (np.arange(size) >= size // 2), {}


def stabilizer(size, shots, rng, weight=4):
    """Random bits with an even parity in each run of four."""
    weight = min(size, weight)
    bits, used = rng.integers(0, 2, (shots, size)), size - size % weight

    def odd(bits, start=0):
        return bits[:, :used].reshape(len(bits), -1, weight)[..., start:].sum(axis=2) % 2

    bits[:, :used:weight] ^= odd(bits)
    return bits, {
        "hidden parities": lambda bits: odd(bits).mean(axis=1),
        "parts of those": lambda bits: odd(bits, 1).mean(axis=1),
    }


def stabilizer_of_three(size, shots, rng):
    return stabilizer(size, shots, rng, weight=3)


def stabilizer_of_six(size, shots, rng):
    return stabilizer(size, shots, rng, weight=6)


@cache
def _random_circuit(size):
    return Statevector(quantum_volume(size, seed=size)).probabilities()


def random_circuits(size, shots, rng):
    """Side by side, on up to 12 qubits each."""
    blocks = np.array_split(np.arange(size), -(-size // 12))
    tables = [_random_circuit(len(block)) for block in blocks]
    codes = [rng.choice(len(table), shots, p=table) for table in tables]
    bits = [x[:, None] >> np.arange(len(block)) & 1 for x, block in zip(codes, blocks, strict=True)]

    def cross_entropy(bits):
        codes = (bits[:, block] @ (1 << np.arange(len(block))) for block in blocks)
        return np.mean([len(t) * t[x] for t, x in zip(tables, codes, strict=True)], axis=0)

    return np.hstack(bits), {"cross-entropy": cross_entropy}


def rare_excitations(size, shots, rng):
    return rng.random((shots, size)) < 0.002, {"excited": lambda bits: bits.any(axis=1)}


def rare_pairs(size, shots, rng):
    """Neighbours that are excited together."""
    bonds = np.pad(rng.random((shots, size - 1)) < 0.001, [(0, 0), (1, 1)])
    bits = bonds[:, 1:] | bonds[:, :-1]
    return bits, {"far": lambda bits: (bits[:, 1:] & bits[:, :-1]).any(axis=1)}


def peak_with_background(size, shots, rng):
    """All ones, but for 2% of scrambled shots."""
    bits = (rng.random((shots, 1)) > 0.02) | (rng.random((shots, size)) < 0.5)
    return bits, {"far": lambda bits: (bits == 0).sum(axis=1) >= max(4, size // 4)}


def rare_sector(size, shots, rng):
    """One string, but for 2% of shots in which two particles have moved."""
    ground, half = np.arange(size) < size // 2, size // 2
    moved = np.hstack([rng.random((shots, n)).argsort(axis=1) < 2 for n in (half, size - half)])
    bits = ground ^ (moved & (rng.random((shots, 1)) < 0.02))
    return bits, {"far": lambda bits: (bits != ground).sum(axis=1) >= 3}


def one_excitation(size, shots, rng):
    bits, measures = fixed_weight(size, shots, rng, weight=1)
    return bits, measures | {"empty": lambda bits: ~bits.any(axis=1)}


def fixed_weight(size, shots, rng, weight=None):
    weight = weight or max(size // 4, 1)
    keys = rng.gumbel(size=(shots, size)) + np.linspace(-1, 1, size)
    bits = keys.argsort(axis=1).argsort(axis=1) >= size - weight
    return bits, {"right weight": lambda bits: bits.sum(axis=1) == weight}


STATES = [
    weak_chain,
    strong_chain,
    tilted_chain,
    stabilizer,
    random_circuits,
    rare_excitations,
    peak_with_background,
    rare_sector,
    fixed_weight,
    one_excitation,
    rare_pairs,
    stabilizer_of_three,
    stabilizer_of_six,
]
MEASURES = {
    "ones": lambda bits: bits.mean(axis=1),
    "first bit": lambda bits: bits[:, 0],
    "last bit": lambda bits: bits[:, -1],
    "neighbours": lambda bits: (bits[:, 1:] != bits[:, :-1]).mean(axis=1),
    "first pair": lambda bits: bits[:, 0] != bits[:, 1],
    "parity of three": lambda bits: bits[:, :3].sum(axis=1) % 2,
    "parity of all": lambda bits: bits.sum(axis=1) % 2,
}


@dataclass(frozen=True)
class Cell:
    """For each measure, its value on the true, raw and corrected shots, (3, runs, N)."""

    values: dict[str, np.ndarray]
    warnings: list[str]  # of each run, or ""
    changed: float  # the share of the shots

    @property
    def is_warned(self):
        return np.array(self.warnings) != ""

    def share_left(self, name):
        true, raw, ours = self.values[name].mean(axis=(1, 2))
        return abs(ours - true) / abs(raw - true)

    def share_kept(self):
        true, _, ours = self.values["far"].sum(axis=(1, 2))
        return ours / true if true else 1.0

    def harms(self, unwarned=True):
        """The measures with more bias than the raw one, beyond noise, and by how many errors."""
        runs = ~self.is_warned if unwarned else slice(None)
        found = {}
        for name, values in self.values.items():
            true, raw, ours = values[:, runs]
            if true.size and name != "far":  # a count of rare strings, which `has_lost` judges
                before, after = (np.sign((x - true).sum()) * (x - true) for x in (raw, ours))
                found[name] = _in_errors(after - MOST_LEFT * before)
        return {name: round(z, 1) for name, z in found.items() if z > BY_CHANCE}

    def has_lost(self, unwarned=True):
        """Whether shots that truly lie far from the peak are gone, beyond noise."""
        if "far" not in self.values:
            return False
        true, _, ours = self.values["far"][:, ~self.is_warned if unwarned else slice(None)]
        return bool(true.size) and _in_errors(LEAST_KEPT * true - ours) > 2


def _in_errors(excess):
    """The mean of (runs, N) over its standard error, between shots or runs, whichever is more."""
    variance = max(excess.var() / excess.size, excess.mean(axis=1).var() / max(len(excess) - 1, 1))
    return float(excess.mean() / (variance**0.5 + 1e-12))


def run_cell(state, size, shots, rates, runs, seed=0):
    rng = np.random.default_rng([seed, STATES.index(state), size, shots])
    true, own = state(size, runs * shots, rng)
    true = true.astype(np.uint8)
    raw, ours, said = misread(true, rates, rng), [], []
    for read in np.split(raw, runs):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SpamPairsWarning)
            ours.append(corrected(uniform_mitigator(size, rates), read, rng))
        said.append(" ".join(str(each.message) for each in caught))
    all_three = true, raw, np.vstack(ours)
    values = {
        name: np.array([measure(bits) for bits in all_three], float).reshape(3, runs, shots)
        for name, measure in (MEASURES | own).items()
    }
    return Cell(values, said, float((all_three[2] != raw).any(axis=1).mean()))
