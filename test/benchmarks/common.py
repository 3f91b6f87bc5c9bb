"""Timing, reporting, and M3 as the peer."""

import time
import tracemalloc

import numpy as np


def report(name, value, goal=None, met=None):
    verdict = "" if goal is None else f"  [goal: {goal}: {'met' if met else 'MISSED'}]"
    print(f"{name}: {value}{verdict}", flush=True)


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


def m3_for(mitigator):
    return m3_from(mitigator.to_local().settings["assignment_matrices"])


def integer_keys(distribution):
    return {int(key, 2): float(value) for key, value in distribution.items()}
