"""Recorded hardware calibrations, read from the files in which they were published.

The IBM sets are by E. Peters, A. C. Y. Li and G. N. Perdue (arXiv:2105.08161). The Sycamore sets
are by F. Arute et al. (Nature 574, 505). They are not part of this repository, and
test/benchmarks/README.md says how to get them.
"""

import gzip
import json
import lzma
import os
import pickle
from collections import Counter
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from qiskit_spam_pairs import PairCorrelatedMitigator
from qiskit_spam_pairs.bits import Tally
from qiskit_spam_pairs.calibration.moments import Circuit, Moments
from qiskit_spam_pairs.calibration.wrong_starts import wrong_starts
from qiskit_spam_pairs.mitigator import calibration_of
from qiskit_spam_pairs.testing import ReplayBackend

from .devices import chain, matrix_counts

DATA = Path(os.environ.get("SPAM_PAIRS_DATA", Path(__file__).parents[3] / "shared" / "data"))
TORONTO, HANOI_10K, HANOI_100K = "ibmq_toronto_12q", "ibm_hanoi_10q_10k", "ibm_hanoi_10q_100k"
_HANOI_QUBITS = [3, 5, 8, 11, 14, 16, 19, 22, 25, 26]
# The file, its physical qubits, and the circuits in each job.
PUBLISHED = {
    TORONTO: (
        "ibmq_toronto_confusion_matrix_12q_10000s.lz",
        [1, 2, 3, 5, 8, 11, 14, 16, 19, 22, 25, 26],
        900,
    ),
    HANOI_10K: ("ibm_hanoi_confusion_matrix.lz", _HANOI_QUBITS, 300),
    HANOI_100K: ("ibm_hanoi_100000_confusion_matrix.lz", _HANOI_QUBITS, 200),
}
SPIN_FILE = "diraq_spin_20_readings.npz"  # by the Ares group and Diraq (MIT)
SYCAMORE_SIZES = (12, 20, 24, 26)
SYCAMORE_CIRCUITS_PER_JOB = 10  # inferred from the data; the files do not say


def find(name):
    """The file of this name anywhere below the data folder, or None."""
    return min(DATA.rglob(name), default=None) if DATA.is_dir() else None


needs_recordings = pytest.mark.skipif(
    not (find(PUBLISHED[TORONTO][0]) or find(f"{TORONTO}.json.gz")),
    reason="the recorded hardware data is absent; set SPAM_PAIRS_DATA",
)


class _PlainCounts(dict):
    def __setstate__(self, state):
        pass


class _CountsOnly(pickle.Unpickler):
    """Reads Qiskit's Counts as dicts, and builds nothing that the file names."""

    def find_class(self, module, name):
        if (module, name) != ("qiskit.result.counts", "Counts"):
            raise pickle.UnpicklingError(f"the file names {module}.{name}, not only counts")
        return _PlainCounts


def read_published_ibm(path, circuits_per_job):
    """A list of lists of counts. The states count up, with qubit 0 changing slowest."""
    with lzma.open(path) as file:
        columns = [dict(counts) for part in _CountsOnly(file).load() for counts in part]
    width = len(columns).bit_length() - 1
    by_state = {f"{number:0{width}b}"[::-1]: counts for number, counts in enumerate(columns)}
    return in_jobs(by_state, circuits_per_job)


def read_published_sycamore(path, size):
    """A header, and then a line per shot with the prepared and the measured state in decimal."""
    counts = {}
    lines = Path(path).read_text(encoding="utf-8-sig").splitlines()[1:]
    for prepared, measured in (map(int, line.split()) for line in lines if line.strip()):
        counts.setdefault(f"{prepared:0{size}b}", Counter())[f"{measured:0{size}b}"] += 1
    return in_jobs(counts, SYCAMORE_CIRCUITS_PER_JOB)


def read_converted(name):
    """The same data as gzip JSON, with the keys ``counts`` and ``circuits_per_job``."""
    if not (path := find(f"{name}.json.gz")):
        raise SystemExit(f"{name} is not below {DATA}. See test/benchmarks/README.md.")
    document = json.loads(gzip.decompress(path.read_bytes()))
    return in_jobs(document["counts"], document["circuits_per_job"])


def in_jobs(counts, size):
    items = list(counts.items())
    return [dict(items[start : start + size]) for start in range(0, len(items), size)]


def predecessors(jobs):
    """Each job's first circuit follows its last."""
    orders = map(list, jobs)
    return {state: order[place - 1] for order in orders for place, state in enumerate(order)}


@cache
def sycamore(size):
    """The counts by prepared state, and each state's predecessor."""
    path = find(f"{size}q_readout_raw_data.txt")
    jobs = read_published_sycamore(path, size) if path else read_converted(f"sycamore_{size}q")
    return {state: counts for job in jobs for state, counts in job.items()}, predecessors(jobs)


@dataclass(frozen=True)
class Recording:
    """A complete calibration of a chain of qubits, with counts indexed [measured, prepared]."""

    qubits: list
    counts: np.ndarray
    previous: np.ndarray

    @property
    def matrix(self):
        return self.counts / self.counts.sum(axis=0)

    @property
    def coupling(self):
        return [(self.qubits[a], self.qubits[b]) for a, b in chain(len(self.qubits))]

    def blocks(self):
        """The 8-qubit calibrations, of 256 consecutive circuits each, on the highest qubits."""
        count = len(self.counts) // 256
        return [
            Recording(
                self.qubits[-8:],
                self.counts[:, low::count].reshape(256, count, 256).sum(axis=1),
                self.previous[low::count] // count,
            )
            for low in range(count)
        ]

    def replay(self):
        return ReplayBackend(matrix_counts(self.counts), self.qubits, coupling_map=self.coupling)

    def fit(self, states, counts=None, knows_order=True, **options):
        previous = {int(state): int(self.previous[state]) for state in states}
        return PairCorrelatedMitigator.from_counts(
            matrix_counts(self.counts if counts is None else counts, states),
            self.qubits,
            previous=previous if knows_order else None,
            **options,
        )

    def predicted_by(self, mitigator):
        """The columns as they were recorded: T, and each circuit's reset memory."""
        matrix, states = mitigator.assignment_matrix(), np.arange(len(self.counts))
        calibration = calibration_of(mitigator)
        rates = calibration.model.average_flip_rates()
        for qubit, memory in enumerate(calibration.preparation.memory / (1 - 2 * rates)):
            added = memory[states >> qubit & 1] * (self.previous >> qubit & 1)
            matrix += added * (matrix[states ^ 1 << qubit] - matrix)
        return matrix

    def product_model(self, states, knows_order=True, counts=None):
        """Per qubit, P(read 1) by its own and its previous bit, averaged over some states."""
        counts, states = self.counts if counts is None else counts, np.array(states)
        columns, table = counts[:, states] / counts[:, states].sum(axis=0), []
        for qubit in range(len(self.qubits)):
            reads_one = columns[np.arange(len(columns)) >> qubit & 1 == 1].sum(axis=0)
            own, before = states >> qubit & 1, (self.previous[states] >> qubit & 1) * knows_order
            cells = [[(own == a) & (before == b) for b in (0, 1)] for a in (0, 1)]
            table.append(
                [[reads_one[c if c.any() else own == a].mean() for c in cells[a]] for a in (0, 1)]
            )
        return np.array(table)

    def columns_of(self, product_model):
        states, matrix = np.arange(len(self.counts)), np.ones((1, len(self.counts)))
        for qubit, table in enumerate(product_model):
            reads_one = table[states >> qubit & 1, self.previous >> qubit & 1]
            matrix = np.vstack([matrix * (1 - reads_one), matrix * reads_one])
        return matrix


@cache
def recording(name):
    file_name, qubits, per_job = PUBLISHED[name]
    jobs = read_published_ibm(path, per_job) if (path := find(file_name)) else read_converted(name)
    counts = np.zeros((2 ** len(qubits),) * 2, dtype=int)
    for prepared, column in (item for job in jobs for item in job.items()):
        counts[[int(key, 2) for key in column], int(prepared, 2)] = list(column.values())
    previous = [int(before, 2) for _, before in sorted(predecessors(jobs).items())]
    return Recording(qubits, counts, np.array(previous))


def spin_wrong_starts():
    """Of the spin qubit's 0s and 1s, from the first three readings: a chance and its error."""
    with np.load(find(SPIN_FILE)) as file:
        tallies = [Tally(file[f"prepared_{bit}"][:, :3], np.ones(1000)) for bit in (0, 1)]
    moments = Moments.collect(Circuit(np.uint8([bit]), tallies[bit]) for bit in (0, 1))
    found = wrong_starts(moments, np.array([False]))
    known = found.preparation
    return np.array([[known.flipped[0], known.standard_errors[0, 0]], found.of_ones[0]])
