"""Time and memory of the analysis. Run: python -m test.benchmarks.analysis_cost"""

import numpy as np
from qiskit.primitives import DataBin, PrimitiveResult, SamplerPubResult
from qiskit_experiments.framework import ExperimentData

from qiskit_spam_pairs import PairCorrelatedMitigator, PairCorrelatedReadoutExperiment
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend, reference_backend

from ..support.devices import chain, found, planted, to_bits
from ..support.shot_states import to_bit_array
from .common import peak_megabytes, report, seconds


def long_chain(size):
    rng, spectators = np.random.default_rng(0), size * 128 // 1000
    ends = rng.permutation(size)[: size * 18 // 100 * 2].reshape(-1, 2).tolist()
    return CorrelatedReadoutBackend(
        rng.uniform([0.003, 0.01], [0.015, 0.04], (size, 2)),
        spectator_effects=[(i, j, rng.uniform(0.01, 0.05)) for i, j in ends[:spectators]],
        joint_flips=[(pair, rng.uniform(0.005, 0.03)) for pair in ends[spectators:]],
        coupling_map=chain(size),
        seed=0,
    )


def measure(backend, shots, has_goal, plot=True):
    experiment = PairCorrelatedReadoutExperiment(backend=backend)
    pubs = []
    for circuit in experiment.circuits():
        bits = backend.read_out(np.tile(to_bits(circuit.metadata["state_label"]), (shots, 1)))
        data = DataBin(c=to_bit_array(bits))
        pubs.append(SamplerPubResult(data, {"circuit_metadata": circuit.metadata}))
    data = ExperimentData(experiment)
    # This is what the framework does with a finished Sampler job.
    ingest = seconds(lambda: data._add_result_data(PrimitiveResult(pubs), "job"), 1)

    def analyse():
        return PairCorrelatedMitigator.from_experiment_data(
            experiment.analysis.run(data, replace_results=True, plot=plot)
        )

    time, memory = seconds(analyse, 1), peak_megabytes(analyse)
    figure = f"{time:.1f} s, {time / ingest:.2f} times the ingestion, {memory:.0f} MB"
    name = f"{backend.num_qubits} qubits x {len(pubs)} circuits x {shots} shots"
    report(
        name, figure, "3 times, 500 MB" if has_goal else None, time < 3 * ingest and memory < 500
    )
    report(
        "  exactly the planted effects",
        found(PairCorrelatedMitigator.from_experiment_data(data)) == planted(backend),
    )


def main(tiny=False):
    if tiny:
        measure(long_chain(4), 100, True, plot=False)
        return
    measure(reference_backend(), 4096, True)
    measure(reference_backend(), 40_960, False)
    measure(long_chain(1000), 4096, False)


if __name__ == "__main__":
    main()
