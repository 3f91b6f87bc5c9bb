"""Timing, reporting, and M3 as the peer."""

import sys
import time
import tracemalloc
import warnings
from contextlib import contextmanager
from importlib.util import find_spec

import numpy as np

from qiskit_spam_pairs import SpamPairsWarning

from ..support.hardware import DATA


def report(name, value, goal=None, met=None):
    verdict = "" if goal is None else f"  [goal: {goal}: {'met' if met else 'MISSED'}]"
    print(f"{name}: {value}{verdict}", flush=True)


@contextmanager
def quietly():
    """Without the warnings about flawed qubits, which every real chip has."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SpamPairsWarning)
        yield


def seconds(function, repeats=3):
    """The best of a few runs. A slow function runs once."""
    times = []
    while len(times) < repeats and sum(times) < 3:
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def peak_megabytes(function):
    """The most that Python and NumPy allocate beyond what they held before."""
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def m3_from(matrices):
    """M3 with the averaged product model, which is the best that it can hold."""
    import mthree

    peer = mthree.M3Mitigation()
    peer.cals_from_matrices([np.array(matrix, dtype=np.float32) for matrix in matrices])
    return peer


def averaged_matrices(states, ones):
    """Each qubit's 2 x 2 matrix, from prepared states and the share of 1s read, both (S, n)."""
    low, high = ((ones * (states == v)).sum(axis=0) / (states == v).sum(axis=0) for v in (0, 1))
    return [[[1 - a, 1 - b], [a, b]] for a, b in zip(low, high, strict=True)]


def m3_for(mitigator):
    return m3_from(mitigator.to_local().settings["assignment_matrices"])


def integer_keys(distribution):
    return {int(key, 2): float(value) for key, value in distribution.items()}


def run_parts(tiny, *parts):
    """Run the parts named on the command line, or all of them.

    ``parts`` maps each function to the arguments that make it tiny. A part that lacks its data or
    its peer does not keep the later ones from running.
    """
    tiny, parts = (False, dict.fromkeys([tiny, *parts])) if callable(tiny) else (tiny, *parts)
    by_name, lacking = {part.__name__: part for part in parts}, None
    for part in parts if tiny else map(by_name.__getitem__, sys.argv[1:] or by_name):
        try:
            with quietly():
                part(**parts[part] if tiny else {})
        except (ModuleNotFoundError, SystemExit) as error:
            if not is_lack(error):
                raise
            lacking = error
    if lacking:
        raise lacking


def is_lack(error):
    """Whether recorded data or a whole peer is absent. A module that has moved is a fault."""
    if isinstance(error, ModuleNotFoundError):
        return bool(error.name) and find_spec(error.name.partition(".")[0]) is None
    return str(DATA) in str(error)


def parity(bits, support):
    return 1 - 2.0 * (bits[:, support].sum(axis=1) % 2)


def twirled_shots(backend, states, masks, rng, *, starts_wrong=False):
    """Read states under this many random masks, and undo the masks, as TREX does."""
    drawn = rng.integers(0, 2, (masks, backend.num_qubits), dtype=np.uint8)
    flips = np.repeat(drawn, -(-len(states) // masks), axis=0)[: len(states)]
    if starts_wrong:
        # The shot before was twirled too, so it left a 1 half of the time.
        states = states ^ (rng.random(states.shape) < backend.reset_errors.mean(axis=1))
    return backend.read_out(states ^ flips, seed=rng) ^ flips


def trex(data, calibration, support):
    """The twirled parity over its factor: from the stock product model, and from the parity itself.

    Both factors come from qiskit-mitigation, which implements the TREX of IBM's Estimator.
    """
    from qiskit.quantum_info import PauliLindbladMap
    from qiskit_mitigation import TREX

    size = data.shape[1]
    label = "".join("IZ"[qubit in support] for qubit in reversed(range(size)))
    rates = [("X", [qubit], rate) for qubit, rate in enumerate(calibration.mean(axis=0))]
    noises = PauliLindbladMap.from_sparse_list(rates, size), calibration.astype(bool)[None]
    return [parity(data, support).mean() * TREX.calculate_trex_factor(n, label) for n in noises]
