"""Recorded IBM calibrations by E. Peters, A. C. Y. Li and G. N. Perdue (arXiv:2105.08161).

They are not part of this repository. docs/benchmarks.md says where they are looked for.
"""

import gzip
import json
import os
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from qiskit_spam_pairs.testing import ReplayBackend

from .devices import chain, matrix_counts

DATA = Path(os.environ.get("SPAM_PAIRS_DATA", Path(__file__).parents[2] / "shared" / "data"))
TORONTO, HANOI_10K, HANOI_100K = "ibmq_toronto_12q", "ibm_hanoi_10q_10k", "ibm_hanoi_10q_100k"

needs_recordings = pytest.mark.skipif(
    not DATA.is_dir(), reason="the recorded hardware data is absent; set SPAM_PAIRS_DATA"
)


@dataclass(frozen=True)
class Recording:
    """A complete calibration of a chain of qubits, with counts indexed [measured, prepared]."""

    qubits: list
    counts: np.ndarray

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
                self.qubits[-8:], self.counts[:, low::count].reshape(256, count, 256).sum(axis=1)
            )
            for low in range(count)
        ]

    def replay(self):
        return ReplayBackend(matrix_counts(self.counts), self.qubits, coupling_map=self.coupling)


@cache
def recording(name):
    with gzip.open(DATA / f"{name}.json.gz") as file:
        document = json.load(file)
    size = 2 ** len(document["physical_qubits"])
    counts = np.zeros((size, size), dtype=int)
    for prepared, column in document["counts"].items():
        counts[[int(key, 2) for key in column], int(prepared, 2)] = list(column.values())
    return Recording(document["physical_qubits"], counts)


def product_matrix(matrix, states):
    """The averaged product model, fitted to some columns of a measured matrix."""
    states, result = np.array(states), np.ones((1, 1))
    for qubit in range(len(matrix).bit_length() - 1):
        reads_one = matrix[np.arange(len(matrix)) >> qubit & 1 == 1][:, states].sum(axis=0)
        by_state = [reads_one[states >> qubit & 1 == value].mean() for value in (0, 1)]
        result = np.kron([1 - np.array(by_state), by_state], result)
    return result
