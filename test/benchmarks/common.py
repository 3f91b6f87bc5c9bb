"""Timing, reporting, and M3 as the peer."""

import sys
import time
import tracemalloc
import warnings
from contextlib import ExitStack, contextmanager, nullcontext
from functools import cache
from importlib.util import find_spec
from itertools import product
from unittest.mock import patch

import numpy as np

from qiskit_spam_pairs import SpamPairsWarning
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend

from ..support import hardware
from ..support.devices import calibration_counts, in_one_job, true_matrix


def report(name, value, goal=None, met=None):
    verdict = "" if goal is None else f"  [goal: {goal}: {'met' if met else 'MISSED'}]"
    print(f"{name}: {value}{verdict}", flush=True)


@contextmanager
def quietly():
    """Without the warnings about flawed qubits, which every real chip has."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SpamPairsWarning)
        yield


def seconds(function, repeats=3, clock=time.perf_counter):
    """The best of a few runs. A slow function runs once."""
    times = []
    while len(times) < repeats and sum(times) < 3:
        start = clock()
        function()
        times.append(clock() - start)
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


@cache
def simulated_recording(_name):
    """Eight qubits that are labelled like Toronto's, with one spectator."""
    backend = CorrelatedReadoutBackend([(0.002, 0.005)] * 8, spectator_effects=[(0, 1, 0.03)])
    counts = np.random.default_rng(0).multinomial(10_000, true_matrix(backend).T).T
    return hardware.Recording(list(range(19, 27)), counts, np.roll(np.arange(256), 1))


@cache
def simulated_sycamore(size):
    states = np.random.default_rng(0).permutation(2**size)[: 3 * size]
    labels, backend = (
        [f"{s:0{size}b}" for s in states],
        CorrelatedReadoutBackend([(0.01, 0.02)] * size),
    )
    return calibration_counts(backend, 200, labels, seed=0), in_one_job(labels)


@contextmanager
def simulated_recordings():
    """In every script. They are fitted ten times as fast as the real ones, and need no download."""
    scripts = [each for name, each in sys.modules.items() if name.startswith(f"{__package__}.")]
    stand_ins = {"recording": simulated_recording, "sycamore": simulated_sycamore}
    with ExitStack() as stack:
        for script, name in product(scripts, stand_ins):
            if getattr(script, name, None) is getattr(hardware, name):
                stack.enter_context(patch.object(script, name, stand_ins[name]))
        yield


def run_parts(tiny, parts):
    """Run the parts named on the command line, or all of them.

    ``parts`` maps each function to the arguments that make it tiny. A part that lacks its data or
    its peer does not keep the later ones from running.
    """
    by_name, lacking = {part.__name__: part for part in parts}, None
    for part in parts if tiny else map(by_name.__getitem__, sys.argv[1:] or by_name):
        try:
            with quietly(), simulated_recordings() if tiny else nullcontext():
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
    return str(hardware.DATA) in str(error)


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
