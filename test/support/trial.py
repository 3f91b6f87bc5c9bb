"""A seeded trial of corrected means: random devices, calibrations, states and observables.

It uses the public API alone, and a simulator of its own, so it also runs against older releases.
Each case gives rows for a table, and ``failures`` says which of the table's targets were missed.
"""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from qiskit_spam_pairs import (
    PairCorrelatedMitigator,
    PairCorrelatedReadoutExperiment,
    SpamPairsWarning,
)
from qiskit_spam_pairs.testing import crowded_backend, reference_backend

from .devices import to_counts
from .shot_states import to_bit_array

DEVICES = ("sparse", "crowded", "faint")
STATES = ("product", "GHZ", "W", "domains", "mixture")
BUDGETS = (20_000, 100_000, 400_000)
SHOTS = (2000, 10_000, 40_000, 200_000)  # the most only on few qubits, for the time it takes
COVERAGE = 0.92, 0.99
MOST_COMPARED = 14  # qubits, up to which the exact method is run beside the local one
_STRINGS = 500  # a state is a distribution over this many, so that its means are known exactly
_VALUES = {"I": (1, 1), "Z": (1, -1), "0": (1, 0), "1": (0, 1)}


@dataclass
class Device:
    """``effects[v, i, j]`` is what a 1 on j adds to the flip rate of i in v."""

    rates: np.ndarray
    effects: np.ndarray
    joint: np.ndarray
    coupling: list

    def read(self, states, rng):
        ones = states.astype(np.float32)
        up, down = ones @ self.effects.swapaxes(1, 2).astype(np.float32) + self.rates.T[:, None]
        readings = states ^ (rng.random(states.shape, np.float32) < np.where(states, down, up))
        ends = np.argwhere(self.joint)
        ends = ends.repeat(rng.poisson(self.joint[self.joint > 0] * len(states)), axis=0)
        rows = rng.integers(len(states), size=len(ends))
        for columns in ends.T:
            np.bitwise_xor.at(readings, (rows, columns), 1)
        return readings


def random_device(kind, size, rng):
    backend = (crowded_backend if kind == "crowded" else reference_backend)(
        size, seed=int(rng.integers(1 << 30))
    )
    effects, joint = np.zeros((2, size, size)), np.zeros((size, size))
    for qubit, (spectator,), shifts in backend.spectator_effects:
        effects[:, qubit, spectator] = shifts
    for qubits, chance in backend.joint_flips:
        joint[qubits] = chance
    if kind == "faint":
        # Together they move a flip rate by up to 2%, and none can be named on its own.
        is_near = backend.coupling_map.distance_matrix <= 2
        shapes = [
            np.ones((size, size)),
            rng.exponential(size=(size, size)),
            rng.exponential(size=(size, 1)),
            rng.exponential(size=(2, 1, 1)),
            rng.normal(0.5, 0.7, (size, size)) * is_near * size / is_near.sum(axis=1).mean() / 2,
        ]
        faint = shapes[rng.integers(len(shapes))] * rng.uniform(0.002, 0.02) / max(size, 10)
        effects += faint * (1 - np.eye(size))
        pairs = is_near / 5 if rng.random() < 0.5 else np.ones((size, size)) / max(size, 10)
        joint += np.triu(pairs * rng.exponential(rng.uniform(0, 0.003), (size, size)), 1)
    return Device(backend.flip_rates, effects, joint, list(backend.coupling_map))


def random_state(kind, size, rng):
    """Strings, each as likely as the others."""
    if kind == "product":
        ones = [rng.integers(0, 2, size), rng.random(size), np.full(size, 0.5)][rng.integers(3)]
        strings = rng.random((_STRINGS, size)) < ones
    elif kind == "GHZ":
        strings = np.array([[0], [1]]) ^ rng.integers(0, 2, size) * (rng.random() < 0.3)
    elif kind == "W":
        strings = np.eye(size)
    elif kind == "domains":
        walls = rng.random((_STRINGS, size)) < [0.5] + [rng.uniform(0.01, 0.2)] * (size - 1)
        strings = walls.cumsum(axis=1) % 2
    else:
        parts = [random_state(each, size, rng) for each in rng.choice(STATES[:-1], 3)]
        strings = np.vstack([rng.choice(part, rng.integers(20, 200)) for part in parts])
    return strings.astype(np.uint8)


def random_observables(strings, rng):
    """Sums of products by name. In a label, the first qubit is rightmost."""
    size = strings.shape[1]

    def label(qubits, letters="Z"):
        row = np.full(size, "I")
        row[qubits] = list(letters)
        return "".join(row[::-1])

    def some(most):
        return rng.choice(size, min(size, rng.integers(1, most + 1)), replace=False)

    run, peak = rng.integers(size) + np.arange(min(size, rng.choice([4, 10, 20]))), some(20)
    mixed = [label(each, rng.choice(list("ZZ01"), len(each))) for each in map(some, [4] * 6)]
    return {
        "Z": {label(some(1)): 1.0},
        "ZZ": {label(run[:2] % size): 1.0},
        "parity": {label(run % size): 1.0},
        "projector": {label(peak, rng.choice(strings)[peak].astype(str)): 1.0},
        "sum of Z": {label([qubit]): 1 / size for qubit in range(size)},
        "sum of ZZ": {label([qubit, qubit + 1]): 1.0 for qubit in range(size - 1)},
        "mixed sum": dict(zip(mixed, rng.normal(size=6), strict=True)),
    }


def true_mean(terms, strings):
    columns = np.arange(strings.shape[1])
    tables = {key: np.array([_VALUES[letter] for letter in key[::-1]]) for key in terms}
    return sum(c * tables[key][columns, strings].prod(axis=1).mean() for key, c in terms.items())


def design(size, prior=None):
    circuits = PairCorrelatedReadoutExperiment(range(size), prior=prior).circuits()
    return np.array([list(c.metadata["state_label"][::-1]) for c in circuits]).astype(np.uint8)


def fit(device, states, budget, rng, prior=None):
    shots = budget // len(states)
    readings = np.split(device.read(states.repeat(shots, axis=0), rng), len(states))
    labels = ["".join(map(str, state[::-1])) for state in states]
    counts = list(zip(labels, map(to_bit_array, readings), strict=True))
    return PairCorrelatedMitigator.from_counts(counts, coupling_map=device.coupling, prior=prior)


def random_calibration(device, budget, rng):
    """From our design or from states that a user might choose, and then perhaps refreshed."""
    size, plan = len(device.rates), rng.choice(["ours", "ours", "random", "with extremes"])
    if plan == "ours":
        states = design(size)
    else:
        states = (rng.random((80, size)) < rng.uniform(0.3, 0.7)).astype(np.uint8)
        states[:2] = [[0], [1]] if plan == "with extremes" else states[:2]
    mitigator, refreshes = fit(device, states, budget, rng), rng.choice([0, 0, 1, 5])
    for _ in range(refreshes):
        mitigator = fit(device, design(size, prior=mitigator), BUDGETS[0], rng, mitigator)
    # These devices prepare perfectly, which counts alone cannot show.
    mitigator = mitigator.with_preparation_errors(dict.fromkeys(range(size), 0.0))
    return mitigator, {"design": str(plan), "budget": budget, "refreshes": refreshes}


def rows_for(mitigator, device, kind, rng):
    """One state on some of the qubits. The others are idle, and are read in half of the cases."""
    size = len(device.rates)
    used = np.arange(size) if rng.random() < 0.6 else rng.permutation(size)[: max(2, size // 3)]
    strings, shots = (
        random_state(kind, len(used), rng),
        rng.choice(SHOTS[: 3 + (size <= MOST_COMPARED)]),
    )
    states = np.zeros((shots, size), np.uint8)
    states[:, used] = rng.choice(strings, shots)
    readings = device.read(states, rng)
    readings = readings if rng.random() < 0.5 and len(used) < size else readings[:, used]
    data = (to_counts if size <= MOST_COMPARED else to_bit_array)(readings)

    def mean(observable, method="auto"):
        return mitigator.expectation_value(data, observable, used.tolist(), method=method)

    for name, terms in random_observables(strings, rng).items():
        value, error = mean(terms)
        row = {
            "shots": shots,
            "observable": name,
            "score": (value - true_mean(terms, strings)) / error,
        }
        if len(terms) > 1:
            apart = np.array(mean(list(terms)))[:, 0] @ list(terms.values())
            row["apart"] = abs(value - apart) / error
        if size <= MOST_COMPARED and name in ("parity", "projector", "mixed sum"):
            local, exact = mean(terms, "local"), mean(terms, "exact")
            row["cut"] = abs(local[0] - exact[0]) / (local.cut_error + 1e-9)
        yield row


def run_case(seed, sizes, budgets=BUDGETS):
    """The rows of one device. Each also counts the warnings that were given up to then."""
    rng, kind = np.random.default_rng([seed, 2026]), DEVICES[seed % len(DEVICES)]
    size, rows = sizes[seed // len(DEVICES) % len(sizes)], []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SpamPairsWarning)
        device = random_device(kind, size, rng)
        mitigator, about = random_calibration(device, int(rng.choice(budgets)), rng)
        about |= {"seed": seed, "device": kind, "qubits": size}
        for state in STATES:
            for row in rows_for(mitigator, device, state, rng):
                given = " ".join(str(each.message) for each in caught)
                rows.append(about | row | {"state": state, "warnings": given})
                caught.clear()
    return rows


def run_trial(seeds, sizes, budgets=BUDGETS):
    table = pd.DataFrame([row for seed in seeds for row in run_case(seed, sizes, budgets)])
    return table.assign(covered=table["score"].abs() < 1.96)


def failures(table):
    groups = [("all", table), *table.groupby("device"), *table.groupby("state")]
    missed = [
        f"coverage of {name}: {share:.3f}"
        for name, rows in groups
        if not COVERAGE[0] <= (share := rows["covered"].mean()) <= COVERAGE[1]
    ]
    if (worst := table["apart"].max()) > 1 / 3:
        missed.append(f"a sum differs from its terms by {worst:.2g} errors")
    if (worst := table["cut"].max()) > 1:
        missed.append(f"the local method misses the exact one by {worst:.2g} times its cut_error")
    return missed
