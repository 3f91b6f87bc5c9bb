import json

import numpy as np
import pytest
from qiskit_experiments.data_processing import LocalReadoutMitigator
from qiskit_experiments.library import CorrelatedReadoutError, LocalReadoutError

from qiskit_spam_pairs import PairCorrelatedMitigator, SpamPairsError, SpamPairsWarning

from ..support.devices import found, planted, small_device
from ..support.hardware import DATA

FIRST, SECOND = [[0.99, 0.2], [0.01, 0.8]], [[0.95, 0.04], [0.05, 0.96]]


def test_local_mitigator_with_unsorted_qubits():
    stock = LocalReadoutMitigator([FIRST, SECOND], [9, 2])
    mitigator = PairCorrelatedMitigator.from_local(stock, shots=100)
    assert mitigator.assignment_matrix() == pytest.approx(np.kron(SECOND, FIRST))
    back = mitigator.to_local()
    assert list(back.qubits) == [2, 9]
    assert back.assignment_matrix(9) == pytest.approx(np.array(FIRST))
    with pytest.warns(SpamPairsWarning, match="how many shots"):
        unsure = PairCorrelatedMitigator.from_local(stock)
    counts = {"01": 7600, "00": 1900, "11": 400, "10": 100}
    assert mitigator.expectation_value(counts)[1] > 5 * unsure.expectation_value(counts)[1]
    assert PairCorrelatedMitigator(**unsure.settings).verdict == unsure.verdict


def test_data_of_the_stock_experiments():
    backend = small_device()

    def imported(experiment):
        data = experiment.run(backend, analysis=None, backend_run=True, shots=20_000)
        return PairCorrelatedMitigator.from_experiment_data(data)

    assert found(imported(CorrelatedReadoutError(range(5)))) == planted(backend)
    local = imported(LocalReadoutError([4, 2, 1]))
    assert (local.qubits, local.pairs) == ((4, 2, 1), ((1, 4),))
    assert local.provenance.backend == backend.name


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("is_legacy", [False, True])
def test_m3_files(tmp_path, encoding, is_legacy):
    cals = [None, FIRST, None, SECOND]
    document = (
        cals if is_legacy else {"timestamp": "2024", "backend": "b", "shots": 500, "cals": cals}
    )
    (tmp_path / "m3.json").write_text(json.dumps(document), encoding)
    mitigator = PairCorrelatedMitigator.from_m3_file(
        tmp_path / "m3.json", shots=500 if is_legacy else None
    )
    assert mitigator.qubits == (1, 3)
    assert mitigator.assignment_matrix() == pytest.approx(np.kron(SECOND, FIRST))
    assert mitigator.provenance.backend == (None if is_legacy else "b")


@pytest.mark.skipif(not (DATA / "m3").is_dir(), reason="the files that mthree wrote are absent")
def test_files_that_mthree_wrote():
    chip = PairCorrelatedMitigator.from_m3_file(DATA / "m3" / "ibm_yonsei_127q.json")
    assert (len(chip.qubits), chip.provenance.backend) == (127, "ibm_yonsei")
    assert chip.assignment_matrix([0])[[1, 0], [0, 1]] == pytest.approx(
        [0.018339, 0.022825], abs=1e-6
    )
    with pytest.warns(SpamPairsWarning, match="how many shots"):
        legacy = PairCorrelatedMitigator.from_m3_file(DATA / "m3" / "hanoi_8of27q_legacy_list.json")
    assert legacy.qubits == (6, 7, 10, 12, 13, 14, 16, 19)


@pytest.mark.parametrize(
    ("document", "phrase"),
    [
        ({"format": "qiskit-spam-pairs"}, "use `load`"),
        ([None], "no list of matrices"),
        ([FIRST, np.transpose(FIRST).tolist()], "qubit 1.*columns that sum to 1"),
        ([[1, 2]], "qubit 0"),
        ([[[1.5, 0], [-0.5, 1]]], "qubit 0"),
        ({"cals": [FIRST], "shots": "many"}, "whole number"),
    ],
)
def test_bad_m3_files(tmp_path, document, phrase):
    (tmp_path / "m3.json").write_text(json.dumps(document))
    with pytest.raises(SpamPairsError, match=phrase):
        PairCorrelatedMitigator.from_m3_file(tmp_path / "m3.json")
