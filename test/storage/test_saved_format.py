import gzip
import json
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from qiskit_experiments.framework import ExperimentDecoder

from qiskit_spam_pairs import PairCorrelatedMitigator, SpamPairsError, diagnostics
from qiskit_spam_pairs.mitigator import calibration_of
from qiskit_spam_pairs.provenance import Provenance
from qiskit_spam_pairs.storage import json_files
from qiskit_spam_pairs.testing import reference_backend

from ..support.devices import calibrated_reference, run, small_device, to_counts

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "calibration.json"


@pytest.mark.parametrize("name", ["sparse", "filtered"])
def test_version_1_files_open_for_good(name):
    """The fixtures are what users have stored. Never regenerate them."""
    expected = json.loads((FIXTURES / "version_1_results.json").read_text())[name]
    mitigator = PairCorrelatedMitigator.load(FIXTURES / f"version_1_{name}.json")
    assert mitigator.qubits == (3, 0, 1, 4)
    assert mitigator.provenance.backend == "correlated_readout"
    assert mitigator.assignment_matrix() == pytest.approx(np.array(expected["matrix"]), abs=1e-11)
    value = mitigator.expectation_value({"0000": 440, "0001": 60, "1010": 70, "1011": 430}, "ZZIZ")
    assert value == pytest.approx(expected["value"])
    assert diagnostics.correlator_a(mitigator).source == "measured"


def test_version_2_files_open_for_good():
    """It is untwirled, and fills the other entries that version 2 added. Never regenerate it."""
    expected = json.loads((FIXTURES / "version_2_results.json").read_text())
    text = (FIXTURES / "version_2.json").read_text()
    mitigator = PairCorrelatedMitigator.load(FIXTURES / "version_2.json")
    matrix = mitigator.assignment_matrix([1, 4, 6])
    assert matrix == pytest.approx(np.array(expected["matrix"]), abs=1e-11)
    assert list(mitigator.preparation_errors.values()) == pytest.approx(
        np.array(expected["preparation_errors"])
    )
    assert mitigator.expectation_value(expected["counts"]) == pytest.approx(expected["value"])
    rewritten = json.loads(mitigator.settings["calibration"])
    for key in ("clusters", "overlap"):
        assert rewritten[key] == json.loads(text)[key]
        assert rewritten[key]
    for key in ("ambiguities", "memory", "memory_variances"):
        assert rewritten["preparation"][key] == json.loads(text)["preparation"][key]
    assert rewritten["weak"]["spectators"] == json.loads(text)["weak"]["shifts"]
    again = PairCorrelatedMitigator(**mitigator.settings)
    assert again.expectation_value(expected["counts"]) == pytest.approx(expected["value"])


def test_version_3_files_open_for_good():
    """It is a refresh, and fills the entries that version 3 added. Never regenerate it."""
    expected = json.loads((FIXTURES / "version_3_results.json").read_text())
    mitigator = PairCorrelatedMitigator.load(FIXTURES / "version_3.json")
    matrix = mitigator.assignment_matrix([1, 4, 6])
    assert matrix == pytest.approx(np.array(expected["matrix"]), abs=1e-11)
    assert mitigator.expectation_value(expected["counts"]) == pytest.approx(expected["value"])


def test_three_readings_of_release_3_open_and_fit_again():
    """Its circuits had no X between the readings. Never regenerate it."""
    stored = gzip.decompress((FIXTURES / "release_3_three_readings.json.gz").read_bytes())
    stored = json.loads(stored, cls=ExperimentDecoder)
    data, counts, errors = stored["data"], stored["counts"], np.array(stored["preparation_errors"])
    saved = PairCorrelatedMitigator.from_experiment_data(data)
    assert saved.expectation_value(counts) == pytest.approx(stored["value"])
    assert list(saved.preparation_errors.values()) == pytest.approx(errors)
    assert calibration_of(saved).separates_preparation

    refitted = PairCorrelatedMitigator.from_experiment_data(data.experiment.analysis.run(data))
    assert list(refitted.preparation_errors.values()) == pytest.approx(errors, abs=5e-4)
    assert any("no X between" in note for note in refitted.verdict.notes)


def test_what_is_known_of_wrong_starts_is_saved(mitigator):
    origin = Provenance(
        calibration_id="monday", init_errors=(0.002, None, 0, 0.01, None), accepts_preparation=True
    )
    saved = PairCorrelatedMitigator(replace(calibration_of(mitigator), provenance=origin))
    assert PairCorrelatedMitigator(**saved.settings).provenance == origin


@pytest.mark.parametrize("seed", range(6))
def test_saving_changes_nothing(seed, path):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(2, 7 if seed % 2 else 30))
    backend = reference_backend(size, seed=seed)
    options = {"design": "filtered", "neighborhoods": 1} if seed % 2 else {}
    saved = run(backend, rng.permutation(size), shots=500, **options)
    saved.save(path)
    loaded = PairCorrelatedMitigator.load(str(path))
    counts = to_counts(
        backend.read_out(rng.integers(0, 2, (3, size)).repeat(500, axis=0), seed=rng)
    )
    assert loaded.quasi_probabilities(counts) == saved.quasi_probabilities(counts)
    assert loaded.expectation_value(counts) == saved.expectation_value(counts)
    assert (loaded.verdict, loaded.provenance, loaded.settings) == (
        saved.verdict,
        saved.provenance,
        saved.settings,
    )
    pd.testing.assert_frame_equal(
        diagnostics.effects_table(loaded), diagnostics.effects_table(saved)
    )
    for correlator in (diagnostics.correlator_b, diagnostics.correlator_c):
        assert (correlator(loaded).values == correlator(saved).values).all()


def test_file_holds_its_origin(path):
    run(small_device(), shots=100).save(path)
    document = json.loads(path.read_text())
    origin = document["provenance"]
    assert (document["version"], origin["backend"], origin["shots"]) == (
        4,
        "correlated_readout",
        3200,
    )
    assert len(origin["job_ids"]) == 1
    assert abs(pd.Timestamp(origin["time"]) - pd.Timestamp.now("UTC")) < pd.Timedelta(hours=1)


def test_whole_chip_fits_in_a_megabyte(path):
    calibrated_reference(156)[1].save(path)
    assert path.stat().st_size < 10**6


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_encodings_and_line_ends(mitigator, path, encoding):
    text = json.dumps(json.loads(mitigator.settings["calibration"]), indent=1)
    path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert PairCorrelatedMitigator.load(path).settings == mitigator.settings


def test_whole_numbers_written_with_a_point(mitigator):
    document = json.loads(mitigator.settings["calibration"], parse_int=float)
    assert PairCorrelatedMitigator(json.dumps(document)).settings == mitigator.settings


def test_every_truncation_is_called_one(mitigator, path):
    text = mitigator.settings["calibration"].strip()
    for length in [*range(60), *range(60, len(text), 211), len(text) - 1]:
        path.write_text(text[:length])
        with pytest.raises(SpamPairsError, match="truncated"):
            PairCorrelatedMitigator.load(path)


@pytest.mark.parametrize(
    ("content", "phrase"),
    [
        (b'{"cals": []}', "not a qiskit-spam-pairs calibration"),
        (b"[1, 2]", "not a qiskit-spam-pairs calibration"),
        (b"qubit,error\n0,0.1", "does not hold JSON"),
        (b"\x80\x04\x95pickle", "not text"),
        (b'{"format": "qiskit-spam-pairs", "version": 5}', "version 5, which is newer"),
        (b'{"format": "qiskit-spam-pairs", "version": 1}', "'qubits' is missing"),
        (b'{"version": 1, "version": 3}', "appears twice"),
        (b"[" * 100_000, "nesting"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_foreign_files(path, content, phrase):
    path.write_bytes(content)
    with pytest.raises(SpamPairsError, match=phrase):
        PairCorrelatedMitigator.load(path)


def places(node, route=()):
    if isinstance(node, dict | list):
        keys = list(node)[:24] if isinstance(node, dict) else range(min(len(node), 1))
        for key in keys:
            yield (*route, key)
            yield from places(node[key], (*route, key))


@pytest.mark.parametrize("name", ["version_1_sparse", "version_3"])
def test_damage_anywhere_is_refused(name):
    text = (FIXTURES / f"{name}.json").read_text()
    assert_damage_is_refused(text, places(json.loads(text)))


def test_damage_to_what_version_4_added_is_refused(mitigator):
    text = mitigator.settings["calibration"]
    added = {"refreshed", "preparation", "calibration_id", "init_errors", "accepts_preparation"}
    assert_damage_is_refused(text, [each for each in places(json.loads(text)) if added & {*each}])


def assert_damage_is_refused(text, routes):
    for *route, last in routes:
        for damage in (float("nan"), [[{"a": 1}]]):
            document = node = json.loads(text)
            for key in route:
                node = node[key]
            node[last] = damage
            with pytest.raises(SpamPairsError, match=r"damaged|not a qiskit"):
                PairCorrelatedMitigator(json.dumps(document))


def test_oversized_or_absent_file(path):
    with pytest.raises(SpamPairsError, match="Cannot read"):
        PairCorrelatedMitigator.load(path)
    with path.open("wb") as file:
        file.truncate(json_files.MAX_FILE_BYTES + 1)
    with pytest.raises(SpamPairsError, match="the limit"):
        PairCorrelatedMitigator.load(path)


def test_failed_save_leaves_the_old_file(mitigator, path, monkeypatch):
    def disk_full(_):
        raise OSError(28, "No space left on device")

    path.write_text("old")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(SpamPairsError, match="No space left"):
        mitigator.save(path)
    assert path.read_text() == "old"
    assert list(path.parent.iterdir()) == [path]
