"""Error bars of twirled data, simulated. Run: python -m test.benchmarks.twirling"""

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit_ibm_runtime import SamplerV2

from qiskit_spam_pairs import PairCorrelatedMitigator
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend

from ..support.devices import experiment, found
from ..support.ibm_stand_in import Server
from .common import report

STATES = 5
OBSERVABLES = {"IIZ": [0], "IZZ": [0, 1], "ZZZ": [0, 1, 2]}


def coverage(rates, shots, calibrations=40):
    """Through IBM's real Sampler. Calibration and data are both twirled, with equal shots."""
    server = Server("lagos", CorrelatedReadoutBackend([rates] * 3))
    backend, rng = server.backend(), np.random.default_rng(0)
    sampler = SamplerV2(backend, options={"twirling": {"enable_measure": True}})
    covered, clean = [], 0
    for _ in range(calibrations):
        jobs = experiment(range(3)).submit(sampler=sampler, shots=shots)
        mitigator = PairCorrelatedMitigator.from_jobs(jobs)
        verdict = mitigator.verdict
        clean += found(mitigator) == (set(), set()) and not verdict.problems + verdict.notes
        states, circuits = rng.integers(0, 2, (STATES, 3)), []
        for state in states:
            circuit = QuantumCircuit(3)
            for qubit in np.flatnonzero(state).tolist():
                circuit.x(qubit)
            circuit.measure_all()
            circuits.append(
                transpile(circuit, backend, initial_layout=[0, 1, 2], optimization_level=0)
            )
        results = sampler.run(circuits, shots=shots).result()
        server.submissions.clear()
        for state, circuit, result in zip(states, circuits, results, strict=True):
            counts = result.data.meas.get_counts()
            for label, support in OBSERVABLES.items():
                truth = (-1) ** state[support].sum()
                values = (
                    mitigator.expectation_values(result, circuit, label),
                    mitigator.expectation_value(counts, label),
                )
                covered.append([abs(mean - truth) < 1.96 * error for mean, error in values])
    shares = np.mean(covered, axis=0)
    report(
        f"P(1|0), P(0|1) = {rates}, {shots} shots, coverage from results and from counts",
        f"{shares.round(3)}; {clean} of {calibrations} calibrations report no crosstalk or drift",
        "0.90 to 0.99",
        ((shares >= 0.9) & (shares <= 0.99)).all(),
    )


def main(tiny=False):
    if tiny:
        coverage((0.01, 0.04), 128, calibrations=1)
        return
    for rates in [(0.005, 0.015), (0.01, 0.04), (0.02, 0.06)]:
        for shots in (4096, 32_768, 300_000):
            coverage(rates, shots)


if __name__ == "__main__":
    main()
