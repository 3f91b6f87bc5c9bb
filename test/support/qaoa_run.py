"""Recorded QAOA for MaxCut on all 156 qubits of ibm_boston, read from the published file.

It is by J. A. Montañez-Barrera et al. (arXiv:2502.06471, MIT), and is not part of this repository.
"""

import pickle

import numpy as np

from .hardware import find

FILE = "156_HEw1.npy"


class _Inert:
    """Stands in for every class and function that the file names, and keeps only its state."""

    def __init__(self, *_):
        pass

    def __setstate__(self, state):
        self.state = state


class _NoClasses(pickle.Unpickler):
    def find_class(self, module, name):
        return _Inert


def qaoa_run():
    """The graph's edges, (E, 2), and for each depth the shots, (N, 156)."""
    with find(FILE).open("rb") as file:
        np.lib.format.read_magic(file)
        np.lib.format.read_array_header_1_0(file)
        (run,) = _NoClasses(file).load().state[-1]
    neighbours = run["G"].state["_adj"]
    edges = np.array([(i, j) for i in neighbours for j in neighbours[i] if i < j])
    # Qubit 0 is leftmost in this file.
    shots = {
        depth: np.repeat(np.uint8([list(map(int, key)) for key in counts]), [*counts.values()], 0)
        for depth, counts in run["samples"][0.75].items()
    }
    return edges, shots
