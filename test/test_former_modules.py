"""What the earlier releases stored still opens. Each of them wrote its own fixtures."""

import gzip
import json
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import qiskit
from qiskit_experiments.database_service import LocalExperimentService
from qiskit_experiments.framework import ExperimentData, ExperimentDecoder

from qiskit_spam_pairs import PairCorrelatedMitigator

from .support.devices import small_device

from_data = PairCorrelatedMitigator.from_experiment_data
needs_its_qiskit = pytest.mark.skipif(
    tuple(map(int, qiskit.__version__.split(".")[:2])) < (2, 6),
    reason="these pickles hold objects of qiskit 2.6, which earlier versions cannot read",
)


class Release:
    def __init__(self, name):
        self.folder = Path(__file__).parent / "fixtures" / name
        self.expected = json.loads((self.folder / "expected.json").read_text())

    def read(self, name):
        return gzip.decompress((self.folder / name).read_bytes())

    def assert_is_its_mitigator(self, mitigator):
        expected = self.expected
        assert mitigator.assignment_matrix() == pytest.approx(
            np.array(expected["matrix"]), abs=1e-12
        )
        assert mitigator.expectation_value(expected["counts"]) == pytest.approx(expected["value"])

    def assert_runs(self, experiment):
        assert experiment.physical_qubits == (2, 0, 1)
        labels = {circuit.metadata["state_label"] for circuit in experiment.circuits()}
        assert labels == set(self.expected["labels"])
        assert from_data(experiment.run(small_device())).qubits == (2, 0, 1)


@pytest.fixture(params=["release_1", "release_2"])
def release(request):
    return Release(request.param)


def test_pickles(release):
    stored = pickle.loads(release.read("objects.pickle.gz"))
    release.assert_is_its_mitigator(stored["mitigator"])
    assert stored["verdict"] == stored["mitigator"].verdict
    assert stored["provenance"] == stored["mitigator"].provenance
    assert stored["value"] == pytest.approx(release.expected["value"])
    assert (stored["quasi"].num_bits, stored["probabilities"].method) == (3, "exact")
    assert sum(stored["quasi"].nearest_probability_distribution().values()) == pytest.approx(1)
    assert stored["correlator"].significant.sum() == 1
    release.assert_runs(stored["experiment"])


def test_pickles_open_before_the_package_is_imported(tmp_path):
    verdict = pickle.loads(Release("release_1").read("objects.pickle.gz"))["verdict"]
    former = pickle.dumps(verdict, 0).replace(b"calibration.verdict", b"verdict.findings")
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer).quality)"
    done = subprocess.run(
        [sys.executable, "-c", code], input=former, cwd=tmp_path, capture_output=True
    )
    assert done.stdout.strip() == b"good", done.stderr


@needs_its_qiskit
def test_pickled_experiment_data_and_backend(release):
    stored = pickle.loads(release.read("framework.pickle.gz"))
    release.assert_is_its_mitigator(from_data(stored["data"]))
    rerun = from_data(stored["data"].experiment.run(stored["backend"]))
    assert rerun.neighborhoods == {2: (), 0: (2,), 1: ()}


def test_encoded_data(release):
    stored = json.loads(release.read("encoded.json.gz"), cls=ExperimentDecoder)
    release.assert_is_its_mitigator(stored["mitigator"])
    release.assert_is_its_mitigator(from_data(stored["data"]))
    refitted = from_data(stored["unanalysed"])
    # The device that both releases simulated has just these effects.
    assert refitted.neighborhoods == {2: (), 0: (2,), 1: ()}
    assert refitted.pairs == ((1, 2),)
    assert (refitted.provenance.backend, refitted.provenance.twirled) == (
        "correlated_readout",
        False,
    )
    release.assert_runs(stored["experiment"])


def test_service_folder(release, tmp_path):
    shutil.copytree(release.folder / "service", tmp_path / "service")
    service = LocalExperimentService(db_dir=str(tmp_path / "service"))
    release.assert_is_its_mitigator(
        from_data(ExperimentData.load(release.expected["experiment_id"], service))
    )


@needs_its_qiskit
def test_jobs_samplers_and_bases_of_release_2():
    release = Release("release_2")
    stored = pickle.loads(release.read("framework.pickle.gz"))
    assert PairCorrelatedMitigator.from_jobs(stored["jobs"]).qubits == (2, 0, 1)
    circuit = qiskit.QuantumCircuit(2)
    circuit.x(0)
    circuit.measure_all()
    assert stored["sampler"].backend() is None
    assert stored["sampler"].run([circuit]).result()[0].quasi_probabilities()[1] == pytest.approx(1)
    decoded = json.loads(release.read("encoded.json.gz"), cls=ExperimentDecoder)
    matrix = decoded["mitigator"].assignment_matrix([2, 0])
    for basis in (stored["basis"], decoded["basis"]):
        assert basis.matrix((0, 0), 1, (2, 0)).diagonal() == pytest.approx(matrix[1])
