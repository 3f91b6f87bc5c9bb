"""What release 0.1 stored still opens. The fixtures were written by that release."""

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

FOLDER = Path(__file__).parent / "fixtures" / "release_1"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
from_data = PairCorrelatedMitigator.from_experiment_data


def read(name):
    return gzip.decompress((FOLDER / name).read_bytes())


def assert_is_the_stored_mitigator(mitigator):
    assert mitigator.assignment_matrix() == pytest.approx(np.array(EXPECTED["matrix"]), abs=1e-12)
    assert mitigator.expectation_value(EXPECTED["counts"]) == pytest.approx(EXPECTED["value"])


def assert_runs(experiment):
    assert experiment.physical_qubits == (2, 0, 1)
    labels = {circuit.metadata["state_label"] for circuit in experiment.circuits()}
    assert labels == set(EXPECTED["labels"])
    assert from_data(experiment.run(small_device())).qubits == (2, 0, 1)


def test_pickles():
    stored = pickle.loads(read("objects.pickle.gz"))
    assert_is_the_stored_mitigator(stored["mitigator"])
    assert stored["verdict"] == stored["mitigator"].verdict
    assert stored["provenance"] == stored["mitigator"].provenance
    assert stored["value"] == pytest.approx(EXPECTED["value"])
    assert (stored["quasi"].num_bits, stored["probabilities"].method) == (3, "exact")
    assert sum(stored["quasi"].nearest_probability_distribution().values()) == pytest.approx(1)
    assert stored["correlator"].significant.sum() == 1
    assert_runs(stored["experiment"])


def test_pickles_open_before_the_package_is_imported(tmp_path):
    verdict = pickle.loads(read("objects.pickle.gz"))["verdict"]
    former = pickle.dumps(verdict, 0).replace(b"verdict.findings", b"calibration.verdict")
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer).quality)"
    done = subprocess.run(
        [sys.executable, "-c", code], input=former, cwd=tmp_path, capture_output=True
    )
    assert done.stdout.strip() == b"good", done.stderr


@pytest.mark.skipif(
    tuple(map(int, qiskit.__version__.split(".")[:2])) < (2, 6),
    reason="these pickles hold objects of qiskit 2.6, which earlier versions cannot read",
)
def test_pickled_experiment_data_and_backend():
    stored = pickle.loads(read("framework.pickle.gz"))
    assert_is_the_stored_mitigator(from_data(stored["data"]))
    rerun = from_data(stored["data"].experiment.run(stored["backend"]))
    assert rerun.neighborhoods == {2: (), 0: (2,), 1: ()}


def test_encoded_data():
    stored = json.loads(read("encoded.json.gz"), cls=ExperimentDecoder)
    assert_is_the_stored_mitigator(stored["mitigator"])
    assert_is_the_stored_mitigator(from_data(stored["data"]))
    refitted = from_data(stored["unanalysed"])
    assert (refitted.neighborhoods[0], refitted.pairs) == ((2,), ((1, 2),))
    assert (refitted.provenance.backend, refitted.provenance.twirled) == (
        "correlated_readout",
        False,
    )
    assert_runs(stored["experiment"])


def test_service_folder(tmp_path):
    shutil.copytree(FOLDER / "service", tmp_path / "service")
    service = LocalExperimentService(db_dir=str(tmp_path / "service"))
    assert_is_the_stored_mitigator(
        from_data(ExperimentData.load(EXPECTED["experiment_id"], service))
    )
