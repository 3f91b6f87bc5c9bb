"""Every reload happens in a fresh process, outside the checkout."""

import copy
import json
import multiprocessing
import pickle
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import nullcontext

import numpy as np
import pytest
from qiskit_experiments.database_service import LocalExperimentService
from qiskit_experiments.framework import ExperimentEncoder, ParallelExperiment

from qiskit_spam_pairs import PairCorrelatedMitigator, PairCorrelatedReadoutExperiment
from qiskit_spam_pairs.testing import reference_backend

from ..support.devices import (
    bad_quality,
    calibrated_reference,
    small_device,
    to_counts,
    warnings_among,
)

PRELUDE = """
import json, sys
from qiskit_experiments.database_service import LocalExperimentService
from qiskit_experiments.framework import ExperimentData, ExperimentDecoder
"""


def in_fresh_process(code, folder):
    done = subprocess.run(
        [sys.executable, "-c", PRELUDE + code], cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def outputs(mitigator):
    counts = {"0" * len(mitigator.qubits): 60, "1" * len(mitigator.qubits): 40}
    return [list(mitigator.expectation_value(counts)), mitigator.settings]


def test_experiment_service(tmp_path):
    single = PairCorrelatedReadoutExperiment(range(5)).run(small_device())
    chip = PairCorrelatedReadoutExperiment().run(reference_backend(), shots=200)
    children = [PairCorrelatedReadoutExperiment([0, 3]), PairCorrelatedReadoutExperiment([1])]
    flat, nested = (
        ParallelExperiment(children, flatten_results=flatten).run(small_device())
        for flatten in (True, False)
    )
    again = PairCorrelatedReadoutExperiment(range(5)).run(small_device()).block_for_results()
    again.experiment.analysis.run(again, replace_results=True, neighborhoods=0)

    service, expected = LocalExperimentService(db_dir=str(tmp_path / "store")), {}
    for data in (single, chip, flat, nested, again):
        with warnings_among("quality is bad", "model misses") if data is again else nullcontext():
            output = outputs(PairCorrelatedMitigator.from_experiment_data(data, [0]))
        data.service = service
        data.save(suppress_errors=False)
        names = sorted(data.analysis_results(dataframe=True)["name"])
        expected[data.experiment_id] = [output, names, sorted(data.figure_names)]
    assert len(single.figure_names) == 4

    code = f"""
from qiskit_spam_pairs import PairCorrelatedMitigator
service, found = LocalExperimentService(db_dir="store"), dict()
for key in {list(expected)}:
    data = ExperimentData.load(key, service)
    mitigator = PairCorrelatedMitigator.from_experiment_data(data, [0])
    counts = {{"0" * len(mitigator.qubits): 60, "1" * len(mitigator.qubits): 40}}
    found[key] = [
        [mitigator.expectation_value(counts), mitigator.settings],
        sorted(data.analysis_results(dataframe=True)["name"]),
        sorted(name for name in data.figure_names if b"<svg" in data.figure(name).figure),
    ]
print(json.dumps(found))
"""
    assert in_fresh_process(code, tmp_path) == expected


def test_encoder_and_files(tmp_path):
    backend = small_device()
    experiments = [
        PairCorrelatedReadoutExperiment(range(3)),
        PairCorrelatedReadoutExperiment(np.array([4, 1]), neighborhoods={np.int64(4): range(1, 2)}),
        PairCorrelatedReadoutExperiment(
            backend=backend, neighborhoods=np.int8(1), design="filtered"
        ),
        PairCorrelatedReadoutExperiment(iter(range(9))),
    ]
    experiments[-1].set_experiment_options(num_circuits=np.int64(20), seed=4)
    data = experiments[2].run()
    with bad_quality("miss the model"):
        mitigator = PairCorrelatedMitigator.from_experiment_data(data)
    stored = [experiments, experiments[2].analysis, data, mitigator]
    (tmp_path / "all.json").write_text(json.dumps(stored, cls=ExperimentEncoder))
    mitigator.save(tmp_path / "mitigator.json")

    code = """
experiments, analysis, data, mitigator = json.load(open("all.json"), cls=ExperimentDecoder)
cls = type(mitigator)
copies = [mitigator, cls.from_experiment_data(data), cls.load("mitigator.json")]
refit = cls.from_experiment_data(analysis.run(data, plot=False))
print(json.dumps([
    [[circuit.metadata for circuit in each.circuits()] for each in experiments],
    analysis.options.estimator,
    [each.settings for each in copies],
    refit.assignment_matrix().tolist(),
]))
"""
    assert in_fresh_process(code, tmp_path) == [
        [[circuit.metadata for circuit in each.circuits()] for each in experiments],
        "filtered",
        [mitigator.settings] * 3,
        mitigator.assignment_matrix().tolist(),
    ]


def test_decoded_data_without_results_of_its_own(tmp_path):
    experiment = PairCorrelatedReadoutExperiment([0, 3])
    runs = [
        experiment.run(small_device(), analysis=None),
        ParallelExperiment([experiment], flatten_results=False).run(small_device()),
    ]
    text = json.dumps([data.block_for_results() for data in runs], cls=ExperimentEncoder)
    (tmp_path / "runs.json").write_text(text)
    code = """
from qiskit_spam_pairs import PairCorrelatedMitigator
runs = json.load(open("runs.json"), cls=ExperimentDecoder)
runs.append(runs[0].experiment.analysis.run(runs[0].copy()))
print(json.dumps([PairCorrelatedMitigator.from_experiment_data(data).qubits for data in runs]))
"""
    assert in_fresh_process(code, tmp_path) == [[0, 3]] * 3


def test_mitigator_is_immutable(mitigator, counts):
    before = mitigator.quasi_probabilities(counts)
    for name in ("qubits", "anything"):
        with pytest.raises(AttributeError):
            setattr(mitigator, name, ())
    mitigator.neighborhoods.clear()
    mitigator.assignment_matrix()[:] = 0
    mitigator.mitigation_matrix()[:] = 0
    assert mitigator.neighborhoods
    assert (
        copy.copy(mitigator).quasi_probabilities(counts)
        == before
        == mitigator.quasi_probabilities(counts)
    )


def test_any_executor_can_spread_a_batch(rng):
    _, mitigator = calibrated_reference(42)
    batch = [to_counts(rng.random((2000, 42)) < 0.03) for _ in range(8)]
    fresh = pickle.loads(pickle.dumps(mitigator))
    with (
        ThreadPoolExecutor(4) as threads,
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as processes,
    ):
        for name in ("quasi_probabilities", "expectation_value"):
            expected = [getattr(mitigator, name)(counts) for counts in batch]
            for executor in (threads, processes):
                results = list(executor.map(getattr(fresh, name), batch))
                assert results == expected
                assert results[0].method == "local"
