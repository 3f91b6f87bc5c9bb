import json

import numpy as np
import pytest
from qiskit_experiments.framework import ExperimentDecoder, ExperimentEncoder, ParallelExperiment
from qiskit_ibm_runtime import SamplerV2

from qiskit_spam_pairs import PairCorrelatedMitigator, SpamPairsError
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend, reference_backend

from ..support.devices import (
    calibrate,
    calibration_counts,
    design_labels,
    experiment,
    found,
    planted,
    run,
    to_counts,
    true_matrix,
)
from ..support.ibm_stand_in import Server, needs_executor

EFFECTS = {"spectator_effects": [(0, 3, 0.05), (4, (1, 2), 0.04)], "joint_flips": [((5, 6), 0.02)]}


def device(rates=(0.01, 0.03), seed=1, **changes):
    return CorrelatedReadoutBackend([rates] * 8, seed=seed, **EFFECTS | changes)


@pytest.fixture(scope="module")
def prior():
    return run(device())


def error_of(mitigator, backend):
    return np.linalg.norm(mitigator.assignment_matrix() - true_matrix(backend)) / 16


@pytest.mark.parametrize(
    ("size", "budget", "circuits"),
    [(2, 20_000, 4), (8, 20_000, 64), (156, 20_000, 128), (40, 2000, 31)],
)
def test_the_budget_is_spent_but_not_passed(size, budget, circuits):
    calibration = experiment(range(size), shot_budget=budget)
    assert calibration.num_circuits == circuits
    assert 0.96 * budget <= calibration.total_shots <= budget
    if size < 100:
        spent = run(reference_backend(size), shot_budget=budget).provenance.shots
        assert spent == calibration.total_shots


def test_a_budget_that_cannot_be_kept_is_refused():
    for call in (
        lambda: experiment(range(8), shot_budget=20_000).run(device(), shots=4096),
        lambda: ParallelExperiment([experiment([0], shot_budget=1000)]).run(device()),
        lambda: experiment([0], shot_budget=0.5),
    ):
        with pytest.raises(SpamPairsError, match="shot_budget"):
            call()


def test_drifted_rates_are_refreshed_and_the_crosstalk_is_kept(prior):
    today = device((0.02, 0.05), seed=2)
    refresher = experiment(prior=prior)
    assert (refresher.num_circuits, refresher.total_shots) == (16, 20_000)
    refreshed = PairCorrelatedMitigator.from_jobs(refresher.submit(today))
    assert found(refreshed) == planted(today)
    assert refreshed.verdict.notes == ()
    assert error_of(refreshed, today) < 0.01 < 0.05 < error_of(prior, today)
    decoded = json.loads(json.dumps(refresher, cls=ExperimentEncoder), cls=ExperimentDecoder)
    assert decoded.num_circuits == 16


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"spectator_effects": [(4, (1, 2), 0.04)]}, "(0)"),
        ({"spectator_effects": [*EFFECTS["spectator_effects"], (7, 2, 0.05)]}, "(7)"),
        ({"joint_flips": []}, "(5, 6)"),
        ({"joint_flips": [((5, 6), 0.02), ((1, 7), 0.02)]}, "(1, 7)"),
    ],
)
def test_changed_crosstalk_is_refitted_and_named(prior, changes, named):
    today = device(seed=3, **changes)
    refreshed = run(today, prior=prior)
    assert f"qubit(s) {named} changed since the prior" in refreshed.verdict.notes[0]
    assert error_of(refreshed, today) < 0.012 < 0.02 < error_of(prior, today)


def test_error_bars_hold_the_uncertainty_of_both(rng):
    scores = []
    for seed in range(25):
        backend = device(seed=seed, joint_flips=[])
        labels = [c.metadata["state_label"] for c in experiment(range(8)).circuits()]
        prior = calibrate(backend, 300)
        counts = calibration_counts(backend, 3000, ["0" * 8, "1" * 8, *labels[:4]])
        refreshed = PairCorrelatedMitigator.from_counts(counts, prior=prior)
        states = np.tile(rng.integers(0, 2, 8), (100_000, 1))
        for qubit in (0, 4):
            mean, error = refreshed.expectation_value(
                to_counts(backend.read_out(states)), "Z", [qubit]
            )
            scores.append((mean - (-1) ** states[0, qubit]) / error)
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.35


def test_a_prior_serves_part_of_its_qubits_and_keeps_its_preparation_errors(prior):
    known = prior.with_preparation_errors({0: 0.005})
    refreshed = run(device(seed=4), [3, 0, 4], prior=known)
    assert found(refreshed) == ({(0, 3)}, set())
    assert refreshed.preparation_errors[0] == (0.005, 0.005)
    assert refreshed.assignment_matrix([0])[1, 0] == pytest.approx(0.005, abs=0.004)


def test_a_prior_that_does_not_apply_is_refused(prior):
    other = CorrelatedReadoutBackend([(0.01, 0.03)] * 9, name="other")
    filtered = run(device(), [0, 1], design="filtered", neighborhoods="all")
    for call, phrase in [
        (lambda: experiment([0, 8], prior=prior), r"does not hold qubit\(s\) 8"),
        (lambda: experiment(prior=prior).run(other), "not of 'other'"),
        (lambda: experiment(prior=filtered), "filtered estimator"),
        (lambda: experiment(prior="file.json"), "Expected a PairCorrelatedMitigator"),
    ]:
        with pytest.raises(SpamPairsError, match=phrase):
            call()


@needs_executor
def test_on_ibm_the_jobs_carry_their_prior():
    server = Server("lagos", CorrelatedReadoutBackend([(0.01, 0.03)] * 7, **EFFECTS))
    backend = server.backend()
    prior = PairCorrelatedMitigator.from_jobs(experiment().submit(backend))
    twirled = SamplerV2(backend, options={"twirling": {"enable_measure": True}})
    with pytest.raises(SpamPairsError, match="twirling is on"):
        experiment(prior=prior).submit(sampler=twirled)
    (job,) = experiment(prior=prior, shot_budget=2000).submit(backend)
    assert found(PairCorrelatedMitigator.from_jobs(server.service.job(job.job_id()))) == found(
        prior
    )


def test_a_chain_of_refreshes_settles(rng):
    backend, states = device(), design_labels(range(8), num_circuits=16)
    mitigator, errors = calibrate(backend, 4000), []
    counts = to_counts(backend.read_out(np.zeros((400_000, 8)), seed=rng))
    for _ in range(100):
        fresh = calibration_counts(backend, 1250, states, seed=rng)
        mitigator = PairCorrelatedMitigator.from_counts(fresh, prior=mitigator)
        mean, error = mitigator.expectation_value(counts)
        assert abs(mean - 1) < 4 * error
        errors.append(error)
    assert max(errors[-10:]) < 1.5 * errors[0]


def test_a_refresh_keeps_the_error_of_the_wrong_starts_as_it_was():
    backend = CorrelatedReadoutBackend(
        [(0.01, 0.02)], reset_errors=[(0.02, 0.02)], transitions=[(0.01, 0.02)], seed=1
    )
    chain = [run(backend, separate_preparation=True, shots=200_000)]
    for _ in range(3):
        chain.append(run(backend, prior=chain[-1], shots=200_000))
    errors = [each.expectation_value({"0": 9_800_000, "1": 200_000})[1] for each in chain]
    assert errors[1:] == pytest.approx([errors[0]] * 3, rel=0.05)
