"""What 20,000 calibration shots give. Run: python -m test.benchmarks.budget"""

import numpy as np

from qiskit_spam_pairs.diagnostics import scaled_frobenius_norm
from qiskit_spam_pairs.mitigator import calibration_of
from qiskit_spam_pairs.testing import crowded_backend, reference_backend

from ..support.devices import calibrate, experiment, found, ghz_states, planted, vector_counts
from ..support.hardware import HANOI_10K, HANOI_100K, TORONTO, recording
from ..support.shot_states import to_bit_array
from .common import parity, report, run_parts, trex, twirled_shots
from .recordings import design

BUDGET = 20_000
# From which recording to which, and with how many seeds.
REFRESHES = [
    (TORONTO, TORONTO, 2),
    (HANOI_10K, HANOI_10K, 4),
    (HANOI_100K, HANOI_100K, 4),
    (HANOI_10K, HANOI_100K, 4),
    (HANOI_100K, HANOI_10K, 4),
]


def subsample(block, states, rng):
    """The budget, shared between some states, drawn from their recorded shots."""
    counts = np.zeros_like(block.counts)
    for state in states:
        counts[:, state] = rng.multivariate_hypergeometric(
            block.counts[:, state], BUDGET // len(states)
        )
    return counts


def refresh_one(old, new, seed, rng):
    prior = old.fit(design(old.qubits, seed))
    refresher = experiment(prior=prior)
    refresher.set_experiment_options(seed=seed)
    states = [int(circuit.metadata["state_label"], 2) for circuit in refresher.circuits()]
    counts = subsample(new, states, rng)
    refreshed = new.fit(states, counts, prior=prior)
    many = design(new.qubits, seed)
    spread = subsample(new, many, rng)
    products = [
        new.product_model(s, known, c)
        for s, c in [(states, counts), (many, spread)]
        for known in (False, True)
    ]
    models = [
        *map(new.columns_of, products),
        *map(new.predicted_by, (prior, refreshed, new.fit(many, spread))),
    ]
    held_out = np.setdiff1d(np.arange(256), states + many)
    errors = [scaled_frobenius_norm((model - new.matrix)[:, held_out]) for model in models]

    # The truth is the state that the circuit left, so it includes the reset memory of that time.
    covered, memory = [], calibration_of(new.fit(design(new.qubits, seed + 100))).preparation.memory
    for state in rng.choice(held_out, 30, replace=False):
        support = rng.choice(8, rng.choice([1, 2, 4, 8]), replace=False).tolist()
        counts = vector_counts(rng.multivariate_hypergeometric(new.counts[:, state], 10_000))
        own, before = (each >> np.array(support) & 1 for each in (state, new.previous[state]))
        truth = np.prod((1 - 2 * own) * (1 - 2 * before * memory[support, own]))
        qubits = [new.qubits[bit] for bit in support]
        values = [
            each.expectation_value(counts, None, qubits, support) for each in (prior, refreshed)
        ]
        covered.append([abs(mean - truth) < 1.96 * error for mean, error in values])
    return errors, np.mean(covered, axis=0)


def refresh(refreshes=REFRESHES):
    shares = []
    for source, target, seeds in refreshes:
        olds, news = recording(source).blocks(), recording(target).blocks()
        pairs = list(zip(np.roll(olds, len(olds) // 2), news, strict=True))
        rng = np.random.default_rng(0)
        rows = [refresh_one(old, new, seed, rng) for seed in range(seeds) for old, new in pairs]
        errors, covered = (np.mean(each, axis=0) for each in zip(*rows, strict=True))
        figures = [errors[[0, 2]].min(), errors[[1, 3]].min(), *errors[4:]]
        goal, gain = 3.8 if source == TORONTO else 1, figures[0] / figures[3]
        label = "product, product with memory, old, refreshed, fresh"
        report(f"{source} to {target}, error of T: {label}", np.round(figures, 4))
        figure = f"{gain:.2f}; {figures[1] / figures[3]:.2f} if that is given memory terms too"
        report("  gain over the fresh product model", figure, goal, gain >= goal)
        report("  coverage: old, refreshed", covered.round(3))
        shares += [row[1][1] for row in rows]
    pooled = np.mean(shares)
    figure = f"{pooled:.1%} +- {np.std(shares) / len(shares) ** 0.5:.1%}"
    report(f"Coverage over all {len(shares)} refreshes", figure, "93%", pooled >= 0.93)


def whole_chip(size=156, seeds=10):
    hits, invented, covered = [], 0, []
    for seed in range(seeds):
        backend, rng = reference_backend(size, seed=seed), np.random.default_rng(seed)
        mitigator = calibrate(backend, BUDGET // 128)
        kinds = list(zip(planted(backend), found(mitigator), strict=True))
        hits.append(sum(len(true & ours) for true, ours in kinds))
        invented += sum(len(ours - true) for true, ours in kinds)
        for effect, pair in zip(backend.spectator_effects, backend.joint_flips * 3, strict=False):
            states = np.tile(rng.integers(0, 2, size, dtype=np.uint8), (10_000, 1))
            data = to_bit_array(backend.read_out(states))
            row = []
            for support in (
                [effect[0]],
                list(pair[0]),
                rng.choice(size, 2, False),
                rng.choice(size, 10, False),
            ):
                mean, error = mitigator.expectation_value(data, qubits=support, clbits=support)
                row.append(abs(mean - parity(states[:1], support)[0]) < 1.96 * error)
            covered.append(row)
    figure = f"{np.mean(hits)} of 28 (fewest {min(hits)}), {invented} invented in all"
    report(f"{size} qubits, effects found", figure, 26, np.mean(hits) >= 26)
    shares = np.mean(covered, axis=0)
    label = "  coverage: Z with a spectator, ZZ of a pair, any ZZ, weight 10"
    report(label, shares.round(3), "0.90 to 0.99", ((shares >= 0.9) & (shares <= 0.99)).all())


def beside_trex(size=24, devices=60, weights=(2, 10, 20)):
    """Each error is relative to the true parity, on GHZ states and on random basis states."""
    errors, covered = {weight: [] for weight in weights}, {weight: [] for weight in weights}
    zeros = np.zeros((BUDGET, size), dtype=np.uint8)
    for seed in range(devices):
        backend, rng = crowded_backend(size, seed=seed), np.random.default_rng(seed)
        mitigator = calibrate(backend, BUDGET // 128)
        for repeat in range(4):
            states = (
                zeros ^ rng.integers(0, 2, size, np.uint8)
                if repeat % 2
                else ghz_states(size, BUDGET, rng)
            )
            data = to_bit_array(backend.read_out(states))
            twirled = [
                [twirled_shots(backend, x, masks, rng) for x in (states, zeros)]
                for masks in (32, BUDGET)
            ]
            for weight in weights:
                start = rng.integers(size - weight + 1)
                support = list(range(start, start + weight))
                truth = parity(states[:1], support)[0]
                mean, error = mitigator.expectation_value(data, qubits=support)
                values = [mean, *(value for each in twirled for value in trex(*each, support))]
                errors[weight].append(np.array(values) * truth - 1)
                covered[weight].append(abs(mean - truth) < 1.96 * error)
    for weight, rows in errors.items():
        bias, rms = np.mean(rows, axis=0), np.sqrt(np.mean(np.square(rows), axis=0))
        spread = np.reshape(rows, (devices, -1, 5))[..., 0].mean(axis=1).std() / devices**0.5
        label = (
            "ours; TREX with 32 masks, stock and parities; with a mask a shot, stock and parities"
        )
        report(
            f"Weight {weight}, bias: {label}",
            f"{bias.round(4)}, ours +- {spread:.4f}",
            "1%",
            abs(bias[0]) < 0.01,
        )
        is_met = rms[0] < rms[1:3].min() and rms[0] <= 1.4 * rms[1:].min()
        figure = f"{rms.round(4)}, {rms[0] / rms[1:].min():.2f} times the best"
        report("  rms", figure, "below 32 masks, 1.4 times the best", is_met)
        by_state = [np.sqrt(np.mean(np.square(rows[start::2]), axis=0)) for start in (0, 1)]
        report(
            "  ours over the best, GHZ and basis states",
            [round(float(x[0] / x[1:].min()), 2) for x in by_state],
        )
        report("  our coverage", round(np.mean(covered[weight]), 3))


def main(tiny=False):
    parts = {
        refresh: {"refreshes": [(HANOI_10K, HANOI_10K, 1)]},
        whole_chip: {"size": 10, "seeds": 1},
        beside_trex: {"size": 4, "devices": 1, "weights": [2]},
    }
    run_parts(tiny, parts)


if __name__ == "__main__":
    main()
