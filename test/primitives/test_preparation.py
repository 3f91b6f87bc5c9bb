"""The primitives keep preparation errors out wherever they can, and fail safe."""

import pytest
from qiskit_aer import AerSimulator
from qiskit_experiments.data_processing import LocalReadoutMitigator
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.api.exceptions import RequestsApiError

from qiskit_spam_pairs import (
    PairCorrelatedMitigator,
    PairCorrelatedSampler,
    SpamPairsError,
    SpamPairsWarning,
)
from qiskit_spam_pairs.mitigator import calibration_of
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend

from ..support.devices import run
from ..support.ibm_stand_in import needs_executor
from .common import KINDS, is_right, parity_in, retrieved, run_parity, with_warnings

each_kind = pytest.mark.parametrize("kind", KINDS)


def separates(primitive):
    return calibration_of(primitive.mitigator).separates_preparation


@each_kind
@pytest.mark.parametrize(("choice", "expected"), [("auto", True), (True, True), (False, False)])
def test_it_costs_no_extra_shots(kind, choice, expected, server):
    primitive = kind(server.backend(), separate_preparation=choice)
    assert is_right(run_parity(primitive).result())
    assert (separates(primitive), server.submissions["job-0"].executions) == (expected, 20_000)
    assert primitive.mitigator.provenance.accepts_preparation == (choice is False)


@each_kind
@pytest.mark.parametrize("fate", ["refused", "failed"])
def test_where_such_circuits_are_rejected_a_plain_calibration_runs_once(kind, fate, server):
    primitive, server.rereads = kind(server.backend(), max_age=0), fate
    (job, result), said = with_warnings(lambda: (job := run_parity(primitive), job.result()))
    assert ["A plain one runs in its place" in each for each in said] == [True]
    assert (is_right(result), separates(primitive), server.attempts) == (True, False, 3)
    assert parity_in(retrieved(server, job).result()) == parity_in(result)
    assert is_right(run_parity(primitive).result())
    assert server.attempts == 5


def test_a_fault_of_the_server_is_not_blamed_on_the_readings(server):
    sampler = PairCorrelatedSampler(server.backend())
    server.faults["program_run"] = [RequestsApiError("bad gateway", 502)]
    with pytest.warns(SpamPairsWarning, match="The raw results are returned"):
        run_parity(sampler).result()
    server.failing = {server.attempts, server.attempts + 2}
    assert len(with_warnings(run_parity(sampler).result)[1]) == 2
    run_parity(sampler).result()
    assert separates(sampler)


@needs_executor
@each_kind
def test_where_it_cannot_work_auto_does_without_and_true_refuses(kind, server):
    twirled = SamplerV2(server.backend(), options={"twirling": {"enable_measure": True}})
    with pytest.raises(SpamPairsError, match="twirling hides which state"):
        kind(twirled, separate_preparation=True)
    run_parity(primitive := kind(twirled)).result()
    assert not separates(primitive)
    with pytest.raises(SpamPairsError, match='"auto", True or False'):
        kind(AerSimulator(), separate_preparation="always")


@pytest.mark.parametrize("is_separated", [False, True])
def test_a_given_mitigator_keeps_its_meaning(is_separated, server):
    given = run(server.backend(), [0, 1], separate_preparation=is_separated)
    sampler = PairCorrelatedSampler(server.backend(), given, max_age=0)
    assert is_right(run_parity(sampler).result())
    assert (sampler.mitigator is given, separates(sampler)) == (False, is_separated)
    if not is_separated:
        with pytest.raises(SpamPairsError, match="refreshes keep its meaning"):
            PairCorrelatedSampler(server.backend(), given, separate_preparation=True)


@pytest.mark.parametrize(
    ("wrong_starts", "choice", "warns"),
    [(0.02, "auto", True), (0.02, False, False), (0, "auto", False)],
)
def test_an_imported_mitigator_warns_by_what_the_primitive_knows(wrong_starts, choice, warns):
    backend = CorrelatedReadoutBackend([(0.01, 0.03)] * 4, reset_errors=[(wrong_starts,) * 2] * 4)
    folded = [
        [0.99 - wrong_starts, 0.03 + wrong_starts],
        [0.01 + wrong_starts, 0.97 - wrong_starts],
    ]
    imported = PairCorrelatedMitigator.from_local(LocalReadoutMitigator([folded] * 4), shots=10**5)
    sampler = PairCorrelatedSampler(backend, imported, shot_budget=0, separate_preparation=choice)
    result = run_parity(sampler, qubits=(0, 1, 2, 3), shots=20_000).result()
    said = with_warnings(lambda: parity_in(result))[1]
    assert ["from the backend's `init_error`" in each for each in said] == [True] * warns
