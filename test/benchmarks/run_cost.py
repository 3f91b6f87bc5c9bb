"""The time and payload of `run`, beside IBM's Sampler. Run: python -m test.benchmarks.run_cost

The server is the stand-in, and only records each request, so the time is that of the client.
"""

import json
import time

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit_ibm_runtime import RuntimeEncoder, SamplerV2

from qiskit_spam_pairs import PairCorrelatedSampler

from ..support.ibm_stand_in import HERON, Server, Submission
from .common import report

REWRITING = {"twirling": {"enable_gates": True}, "dynamical_decoupling": {"enable": True}}


class Recorder(Server):
    payload = 0

    def program_run(self, program_id, backend_name, params, **arguments):
        self.payload += len(json.dumps(params, cls=RuntimeEncoder))
        self.submissions[job_id := f"job-{len(self.submissions)}"] = Submission(
            "", arguments, self.now
        )
        return {"id": job_id, "backend": backend_name}


def brickwork(backend, size, layers, rng):
    edges = sorted({tuple(sorted(edge)) for edge in backend.coupling_map if max(edge) < size})
    circuit = QuantumCircuit(size)
    for _ in range(layers):
        for qubit in range(size):
            circuit.u(*rng.uniform(0, 3, 3), qubit)
        busy = set()
        for edge in rng.permutation(edges).tolist():
            if busy.isdisjoint(edge):
                circuit.cz(*edge)
                busy.update(edge)
    circuit.measure_all()
    return transpile(circuit, backend, initial_layout=range(size), optimization_level=1)


def cost(server, sampler, circuit):
    before, start = server.payload, time.process_time()
    sampler.run([circuit], shots=4096)
    return time.process_time() - start, server.payload - before


def compare(name, options, layers, size=100, repeats=3):
    server = Recorder(HERON)
    backend, rows = server.backend(), []
    for seed in range(repeats + 1):
        circuit = brickwork(backend, size, layers, np.random.default_rng(seed))
        inner = SamplerV2(backend, options=options)
        ours = PairCorrelatedSampler(inner)
        rows.append([cost(server, sampler, circuit) for sampler in (inner, ours, ours)])
    ibm, first, later = np.moveaxis(rows[1:], 1, 0)  # the first round warms up
    seconds, payload = np.median(ibm, axis=0)
    report(f"{name}, {layers} layers, IBM's Sampler", f"{seconds:.2f} s, {payload / 1e6:.2f} MB")
    for label, own, has_goal in [("no calibration", later, options), ("calibrating", first, False)]:
        ratios = np.median(own / ibm, axis=0)
        goal = ("at most 1.2", ratios.max() <= 1.2) if has_goal else ()
        figure = f"{ratios[0]:.2f} x the time ({np.median(own[:, 0]):.2f} s)"
        figure += f", {ratios[1]:.2f} x the payload"
        report(f"  ours, {label}", figure, *goal)


def main(tiny=False):
    if tiny:
        compare("Plain", {}, 1, size=2, repeats=1)
        return
    compare("Twirled and decoupled", REWRITING, 4)
    compare("Twirled and decoupled", REWRITING, 20)
    compare("Plain", {}, 20)


if __name__ == "__main__":
    main()
