"""Held-out accuracy on three recorded Heron jobs. Run: python -m test.benchmarks.heron

The jobs are by M. Šotek, under the AGPL, and are not part of this repository. See README.md.
"""

import json

import numpy as np

from qiskit_spam_pairs import PairCorrelatedMitigator

from ..support.devices import design_labels, to_bits
from ..support.hardware import DATA, find
from .common import averaged_matrices, m3_from, report, run_parts

FILES = {
    "Fez, first job": "ansatz_ibm_validation_raw_counts_ibm_fez_20260520T195040Z.json",
    "Fez, second job": "ansatz_ibm_validation_raw_counts_ibm_fez_20260520T201721Z.json",
    "Kingston": "phase3_large_system_raw_counts_20260520T201817Z_ibm_kingston_n8.json",
}


def read_job(name):
    """The physical qubits, and the counts of each prepared state in the order of the job."""
    if not (path := find(name)):
        raise SystemExit(f"{name} is not below {DATA}. See test/benchmarks/README.md.")
    job = json.loads(path.read_text(encoding="utf-8"))
    counts = {
        each.get("meta", each)["calibration_state"]: each["counts"] for each in job["circuits"]
    }
    del counts[None]  # the circuits of the experiment itself
    return job.get("physical_qubits") or job["logical_to_physical_layout"], counts


def share_of_ones(counts):
    return np.average([to_bits(key) for key in counts], axis=0, weights=list(counts.values()))


def only(label, bits):
    return "".join(label[::-1][bit] for bit in bits)[::-1]


def corrected_peaks(qubits, counts, seed, most_states):
    """P(prepared) of each held-out state: raw, by M3 and by us. Dead qubits are left out."""
    labels, order = sorted(set(design_labels(qubits, seed=seed))), list(counts)
    previous = {label: order[order.index(label) - 1] for label in labels if label != order[0]}
    ours = PairCorrelatedMitigator.from_counts(
        {label: counts[label] for label in labels}, qubits, previous=previous
    )
    ones = np.array([share_of_ones(counts[label]) for label in labels])
    m3 = m3_from(averaged_matrices(np.array([to_bits(label) for label in labels]), ones))
    alive = [bit for bit, qubit in enumerate(qubits) if qubit not in ours.verdict.dead_qubits]
    rows = []
    for label in [each for each in order if each not in labels][:most_states]:
        kept, peak = {}, only(label, alive)
        for key, count in counts[label].items():
            kept[only(key, alive)] = kept.get(only(key, alive), 0) + count
        by_m3 = m3.apply_correction(kept, alive, distance=len(alive))
        by_us = ours.quasi_probabilities(counts[label], [qubits[bit] for bit in alive], alive)
        rows.append([kept[peak] / sum(kept.values()), by_m3[peak], by_us[int(peak, 2)]])
    return np.array(rows)


def held_out(names=tuple(FILES), seeds=5, most_states=None):
    for name in names:
        qubits, counts = read_job(FILES[name])
        peaks = [corrected_peaks(qubits, counts, seed, most_states) for seed in range(seeds)]
        errors = np.array([np.sqrt(((each - 1) ** 2).mean(axis=0)) for each in peaks])
        gains = errors[:, 1] / errors[:, 2]
        figure = f"{errors.mean(axis=0).round(4)}; gain {gains.min():.2f} to {gains.max():.2f}"
        report(f"{name}, rms error of P(prepared): raw, M3, ours", figure)


def main(tiny=False):
    run_parts(tiny, {held_out: {"names": ["Kingston"], "seeds": 1, "most_states": 2}})


if __name__ == "__main__":
    main()
