"""Is the report's answer true? Run: python -m test.benchmarks.crosstalk_answer"""

from collections import Counter
from itertools import product

import numpy as np

from qiskit_spam_pairs import PairCorrelatedMitigator
from qiskit_spam_pairs.calibration.summary import Summary
from qiskit_spam_pairs.mitigator import calibration_of
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend, crowded_backend, reference_backend

from ..support.devices import calibrate, default_labels, matrix_counts, to_bits, to_counts
from ..support.hardware import TORONTO, Recording, recording
from .common import averaged_matrices, m3_from, report, run_parts
from .heron import FILES, read_job


def answer_of(mitigator):
    return Summary(calibration_of(mitigator)).answer


def with_known_effect(sizes=(2, 8, 30), budgets=(20_000, 130_000), seeds=6):
    """The answers on devices with one planted effect, which moves a Z or a ZZ by a known amount."""
    plants = {
        "none": {},
        "spectator, 0.003": {"spectator_effects": [(1, 0, 0.003)]},
        "spectator, 0.02": {"spectator_effects": [(1, 0, 0.02)]},
        "pair, 0.02": {"joint_flips": [((0, 1), 0.005)]},
        "spectator, 0.05": {"spectator_effects": [(1, 0, 0.05)]},
    }
    for (name, effects), budget in product(plants.items(), budgets):
        answers = Counter()
        for size, seed in product(sizes, range(seeds)):
            rates = reference_backend(size, seed=seed).flip_rates
            shots = budget // len(default_labels(size))
            mitigator = calibrate(CorrelatedReadoutBackend(rates, **effects), shots, seed=seed)
            answers[answer_of(mitigator).headline] += 1
        report(f"{name}, {budget} shots", dict(answers))


def m3_calibrated_on(backend, rng, states=200_000):
    """From one shot each of many random states, which is what a balanced calibration aims at."""
    prepared = rng.integers(0, 2, (states, backend.num_qubits), dtype=np.uint8)
    return m3_from(averaged_matrices(prepared, backend.read_out(prepared, seed=rng)))


def m3_parity(peer, counts, qubits):
    """Every string of the marginal is present, so M3 inverts the whole product model."""
    complete = {f"{number:0{len(qubits)}b}": 1e-9 for number in range(2 ** len(qubits))}
    return float(peer.apply_correction(complete | counts, list(qubits)).expval())


def with_crosstalk(size=20, budgets=(20_000, 130_000), seeds=8, shots=200_000):
    """The opening observable, against M3 itself on fresh shots of the state that it names."""
    for device in (reference_backend, crowded_backend):
        for budget in budgets:
            rows = []
            for seed in range(seeds):
                backend, rng = device(size, seed=seed), np.random.default_rng([seed, 1])
                each = budget // len(default_labels(size))
                answer = answer_of(calibrate(backend, each, seed=seed))
                if not answer.matters:
                    continue
                miss = answer.misses[0]
                states = np.tile(np.isin(range(size), miss.ones), (shots, 1))
                counts = to_counts(backend.read_out(states, seed=rng)[:, list(miss.qubits)])
                real = m3_parity(m3_calibrated_on(backend, rng, shots), counts, miss.qubits)
                rows.append((miss.size, abs(real - miss.ideal), miss.error, miss.at_least))
            stated, real, error, bound = np.array(rows).T
            report(
                f"{device.__name__}, {budget} shots",
                f"yes in {len(rows)} of {seeds}; stated {stated.mean():.3f}, M3 {real.mean():.3f}; "
                f"rms z {np.sqrt(np.mean(((stated - real) / error) ** 2)):.2f}; "
                f"the lower bound held in {(real >= bound).sum()}",
            )


def heron_recording(name):
    qubits, by_state = read_job(FILES[name])
    counts, order = np.zeros((256, 256), int), [int(label, 2) for label in by_state]
    for state, column in zip(order, by_state.values(), strict=True):
        counts[[int(key, 2) for key in column], state] = list(column.values())
    return Recording(qubits, counts, np.roll(order, 1)[np.argsort(order)])


def recorded(herons=tuple(FILES), toronto_blocks=(0, 8)):
    """Fit half of the shots. M3 is calibrated on the other half, and corrects the named state."""
    rng, states = np.random.default_rng(0), range(256)
    bits = np.array([to_bits(f"{state:08b}") for state in states])
    toronto = [("toronto", recording(TORONTO).blocks()[block]) for block in toronto_blocks]
    for name, data in [*((name, heron_recording(name)) for name in herons), *toronto]:
        half = rng.binomial(data.counts, 0.5)
        previous, other = dict(enumerate(data.previous.tolist())), data.counts - half
        answer = answer_of(
            PairCorrelatedMitigator.from_counts(matrix_counts(half), data.qubits, previous=previous)
        )
        text = answer.headline
        if answer.matters:
            miss = answer.misses[0]
            peer = m3_from(averaged_matrices(bits, (other / other.sum(axis=0)).T @ bits))
            places = [data.qubits.index(qubit) for qubit in miss.qubits]
            column = other[:, sum(1 << data.qubits.index(qubit) for qubit in miss.ones)]
            real = m3_parity(peer, to_counts(np.repeat(bits, column, axis=0)[:, places]), places)
            noise = np.sqrt(1 / column.sum())
            text += (
                f" Z on {miss.qubits}: stated {miss.value:.3f} +- {miss.error:.3f}, M3 gives "
                f"{real:.3f} from {column.sum()} shots (noise under {noise:.3f})"
            )
        report(name, text)


def main(tiny=False):
    parts = {
        with_known_effect: {"sizes": [2], "budgets": [20_000], "seeds": 1},
        with_crosstalk: {"size": 8, "budgets": [130_000], "seeds": 1, "shots": 1000},
        recorded: {"herons": ["Fez, first job"], "toronto_blocks": [0]},
    }
    run_parts(tiny, parts)


if __name__ == "__main__":
    main()
