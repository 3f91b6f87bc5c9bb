"""What the Estimator spends, and what it says before it does."""

import copy
import itertools
import pickle
import re
import warnings
from functools import partial
from unittest.mock import Mock

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import PauliList, SparsePauliOp
from qiskit.transpiler import InstructionProperties
from scipy.optimize import minimize

from qiskit_spam_pairs import PairCorrelatedEstimator, SpamPairsError, SpamPairsWarning, covariance
from qiskit_spam_pairs.primitives.estimator_bases import sorted_insertion
from qiskit_spam_pairs.primitives.estimator_shots import FEWEST_SHOTS, Need, split_shots
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend

from ..support.devices import ThirdPartyBackend, calibrate, run
from ..support.ibm_stand_in import needs_executor
from .common import is_right, parity_on, rotated, run_parity, with_warnings


def device(size=4, seed=1):
    return CorrelatedReadoutBackend([(0.01, 0.03)] * size, seed=seed)


def on_the_equator(size=4):
    circuit = QuantumCircuit(size)
    circuit.sx(range(size))
    return circuit


def test_a_basis_holds_only_terms_that_commute_qubit_by_qubit_and_the_large_stay_together(rng):
    small = {"".join(rng.choice(list("IXYZ"), 5)): 0.01 for _ in range(60)}
    large = {"I" * qubit + "Z" + "I" * (4 - qubit): 1.0 for qubit in range(5)}
    basis_of = sorted_insertion([small | large])
    assert {basis_of[label] for label in large} == {0}
    for basis in set(basis_of.values()):
        members = PauliList([label for label, own in basis_of.items() if own == basis])
        assert len(members.group_qubit_wise_commuting()) == 1


@pytest.mark.parametrize("has_shots", [False, True])
def test_the_split_is_the_optimum_that_a_solver_finds(has_shots, rng):
    variances, goal = rng.lognormal(-4, 3, 6), 2e-4
    least = rng.integers(64, 500, 6) if has_shots else np.full(6, FEWEST_SHOTS)
    need = Need(variances[None], np.array([goal]), np.ones(6, int), least * has_shots)
    found = minimize(
        lambda x: np.log(np.exp(x).sum()),
        np.full(6, 14.0),
        bounds=[(low, None) for low in np.log(least)],
        constraints={"type": "ineq", "fun": lambda x: -np.log(variances @ np.exp(-x) / goal)},
        tol=1e-10,
    )
    assert need.fewest_shots() == pytest.approx(np.exp(found.x), rel=0.01)


def test_a_few_levels_meet_every_goal_at_little_more_than_the_best_split(rng):
    for _ in range(10):
        variances = rng.lognormal(-6, 3, (1, 100))
        need = Need(variances, np.array([1e-7]), np.ones(100, int), np.zeros(100))
        (shots,) = split_shots([need], 4)
        assert len(set(shots)) <= 4
        assert variances @ (1 / shots) <= 1e-7
        assert shots.sum() < 1.3 * np.sqrt(variances).sum() ** 2 / 1e-7


def test_shots_go_to_the_large_terms_and_the_error_bars_hold():
    terms = [("Z", [qubit], 0.6) for qubit in range(3)]
    terms += [("".join(each), range(3), 0.01) for each in itertools.product("XY", repeat=3)]
    pub = on_the_equator(3), SparsePauliOp.from_sparse_list(terms, 3)
    results = PairCorrelatedEstimator(device(3)).run([pub] * 40, precision=0.03).result()
    means, errors = np.array([[each.data.evs, each.data.stds] for each in results]).T
    best = (0.6 * 3**0.5 + 7 * 0.01) ** 2 / 0.03**2
    assert max(each.metadata["total_shots"] for each in results) < 2 * best
    assert errors.max() <= 0.03
    assert np.sqrt(np.mean((means + 0.01) ** 2)) == pytest.approx(errors.mean(), rel=0.3)


def ghz_magnetization():
    ghz = QuantumCircuit(4)
    ghz.h(0)
    ghz.cx(0, [1, 2, 3])
    return ghz, SparsePauliOp.from_sparse_list([("Z", [q], 1) for q in range(4)], 4)


def test_correlated_terms_get_the_further_shots_that_they_need():
    job = PairCorrelatedEstimator(device()).run([ghz_magnetization()], precision=0.05)
    assert 0.04 < job.result()[0].data.stds <= 0.05
    assert len(job.jobs) == 3


@needs_executor
def test_many_pubs_make_few_jobs_in_one_batch(server):
    circuit = rotated(server.backend(), 1.0)
    pubs = [(circuit, parity_on([0, 1]) * size) for size in np.linspace(0.1, 2, 30)]
    results = PairCorrelatedEstimator(server.backend()).run(pubs, precision=0.03).result()
    assert 3 <= server.attempts <= 5
    assert {job.arguments["session_id"] for job in server.submissions.values()} == {"batch-0"}
    assert max(each.data.stds for each in results) <= 0.03


@pytest.mark.parametrize(
    ("default", "relative", "passed", "aim"),
    [
        (None, False, None, 10 / 64),
        (0.2, False, None, 0.2),
        (0.2, False, 0.3, 0.3),
        (None, True, 1 / 64, 10 / 64),
        (0.03, True, None, 0.3),
    ],
)
def test_the_options_set_the_aim(default, relative, passed, aim):
    estimator = PairCorrelatedEstimator(device(2))
    estimator.options.update(default_precision=default, relative_precision=relative)
    pub = on_the_equator(2), SparsePauliOp(["ZI", "IZ", "II"], [5, -5, 100])
    (result,) = estimator.run([pub], precision=passed).result()
    assert result.metadata["target_precision"] == pytest.approx(aim)
    assert 0.6 * aim < result.data.stds <= aim
    assert estimator.default_precision == (default or 1 / 64)


def test_the_samplers_options_and_backend_are_within_reach():
    estimator = PairCorrelatedEstimator(backend := device())
    estimator.options.seed_simulator = 3
    estimator.options.default_precision = 0.05
    assert estimator.backend() is backend
    first, second = (
        run.result()[0].data.evs for run in map(estimator.run, [[(on_the_equator(), "IIIZ")]] * 2)
    )
    assert first == second
    for twin in (copy.deepcopy(estimator), pickle.loads(pickle.dumps(estimator))):
        twin.options.seed_simulator += 1
        assert (twin.options.default_precision, estimator.options.seed_simulator) == (0.05, 3)
    with pytest.raises(AttributeError, match="no option 'default_precison'"):
        estimator.options.default_precison = 0.1
    with pytest.raises(SpamPairsError, match="set `default_precision`"):
        estimator.options.default_shots = 100


@pytest.mark.parametrize("precision", [0, -0.1, np.nan, np.inf, "0.1", True, 1e-5, 1e-200])
def test_a_bad_precision_is_a_value_error_and_costs_nothing(precision):
    estimator = PairCorrelatedEstimator(backend := ThirdPartyBackend())
    pub = QuantumCircuit(5), "IIIIZ"

    def through_the_option():
        estimator.options.default_precision = precision
        estimator.run([pub])

    for call in (
        lambda: estimator.run([pub], precision=precision),
        lambda: estimator.run([(*pub, None, precision)]),
        through_the_option,
    ):
        with pytest.raises(SpamPairsError, match="precision") as caught:
            call()
        assert isinstance(caught.value, ValueError)
    assert not backend.batches


@pytest.mark.parametrize(
    ("coefficient", "precision", "budget", "phrase"),
    [
        (5, 1 / 64, 10**6, r"33 times .* `precision` of 0.089, or `options.relative_precision"),
        (1, 0.002, 20_000, r"out of reach.* Raise `shot_budget` to 110000"),
    ],
)
def test_it_warns_before_it_submits(coefficient, precision, budget, phrase):
    estimator = PairCorrelatedEstimator(backend := ThirdPartyBackend(), shot_budget=budget)
    with warnings.catch_warnings():
        warnings.simplefilter("error", SpamPairsWarning)
        with pytest.raises(SpamPairsWarning, match=phrase):
            estimator.run([(QuantumCircuit(5), {"IIIIZ": coefficient})], precision=precision)
    assert not backend.batches


def test_no_shots_are_spent_that_cannot_help_and_the_named_budget_helps():
    def attempt(budget):
        estimator = PairCorrelatedEstimator(device(5), shot_budget=budget)
        return with_warnings(lambda: run_parity(estimator, precision=0.004).result())

    result, (before, after) = attempt(2000)
    assert result[0].metadata["total_shots"] < 0.1 / 0.004**2
    assert "The calibration's share" in after
    result, said = attempt(int(before.partition("`shot_budget` to ")[2].partition(",")[0]))
    assert (said, is_right(result), result[0].data.stds <= 0.004) == ([], True, True)


def counted(backend, monkeypatch):
    """A function that gives the shots that the backend has run since."""
    monkeypatch.setattr(backend, "run", spy := Mock(wraps=backend.run))
    return lambda: sum(len(call.args[0]) * call.kwargs["shots"] for call in spy.call_args_list)


def test_a_dead_qubit_or_a_boundless_coefficient_costs_nothing(monkeypatch):
    backend = CorrelatedReadoutBackend([(0.01, 0.03), (0.5, 0.5)], seed=1)
    mitigator, _ = with_warnings(lambda: run(backend))
    estimator = PairCorrelatedEstimator(backend, mitigator, shot_budget=0)
    spent = counted(backend, monkeypatch)
    for observable, phrase in [
        ("ZI", "found dead. Nothing was submitted"),
        ({"IZ": 1e200}, "Scale"),
    ]:
        with pytest.raises(SpamPairsError, match=phrase):
            with_warnings(partial(estimator.run, [(QuantumCircuit(2), observable)]))
    backend.target.update_instruction_properties("measure", (1,), InstructionProperties(error=0.5))
    with pytest.raises(SpamPairsError, match="found dead"):
        PairCorrelatedEstimator(backend).run([(QuantumCircuit(2), "ZI")])
    assert not spent()
    estimator.run([(QuantumCircuit(2), "IZ")]).result()
    assert spent()


def test_a_qubit_that_is_found_dead_costs_only_its_own_values():
    backend = CorrelatedReadoutBackend([(0.01, 0.03), (0.5, 0.5), (0.01, 0.03)], seed=1)
    circuit = QuantumCircuit(3)
    circuit.rx(Parameter("angle"), range(3))
    observables = [[{"IIZ": 1}], [{"IXI": 1}], [{"IZI": 1, "ZII": 1}], [{"YII": 1, "IXI": 0}]]
    pubs = [(circuit, observables, [[0.6], [2.0]]), (circuit, "ZIZ", [0.6])]
    estimator = PairCorrelatedEstimator(backend)
    (first, second), said = with_warnings(lambda: estimator.run(pubs, precision=0.02).result())
    assert any("qubit(s) 1 dead, so the 4 value(s)" in each for each in said)
    expected = np.array([np.cos([0.6, 2]), [np.nan] * 2, [np.nan] * 2, -np.sin([0.6, 2])])
    assert first.data.evs == pytest.approx(expected, abs=0.06, nan_ok=True)
    assert second.data.evs == pytest.approx(np.cos(0.6) ** 2, abs=0.06)
    is_lost = np.isnan(expected).ravel()
    assert np.isnan(first.data.stds).ravel().tolist() == is_lost.tolist()
    assert np.isnan(covariance(first)).tolist() == (is_lost | is_lost[:, None]).tolist()
    with pytest.raises(SpamPairsError, match="found dead"):
        estimator.run(pubs)


def test_a_dead_neighbour_is_named_as_the_cause_of_a_missed_precision():
    rates = [(0.01, 0.03), (0.5, 0.5)]
    backend = CorrelatedReadoutBackend(rates, spectator_effects=[(0, 1, 0.08)], seed=1)
    job = partial(PairCorrelatedEstimator(backend).run, [(on_the_equator(2), "IY")], precision=0.02)
    _, said = with_warnings(lambda: job().result())
    assert any("unknown state of a dead neighbour" in each for each in said)
    assert not any("shot_budget" in each for each in said)


@pytest.mark.parametrize("precision", [None, 0.01, 1e-9])
def test_a_run_beyond_the_limit_is_refused_with_the_precision_that_fits(precision, monkeypatch):
    estimator = PairCorrelatedEstimator(backend := device())
    estimator.options.max_shots, spent = 23_000, counted(backend, monkeypatch)
    pub = on_the_equator(), [{"IIIZ": 2, "IIXI": 1}, {"ZZZZ": 1}]
    with pytest.raises(SpamPairsError, match="would fit") as caught:
        estimator.run([pub], precision=precision)
    assert not spent()
    fitting = float(re.findall(r"A precision of (\S+) would", str(caught.value))[0])
    estimator.options.relative_precision = "relative_precision" in str(caught.value)
    with pytest.raises(SpamPairsError, match="Nothing was submitted"):
        estimator.run([pub], precision=fitting * 0.85)
    estimator.run([pub], precision=fitting).result()
    assert 22_000 < spent() <= 23_000


def test_the_limit_holds_the_second_round_and_the_calibration(monkeypatch):
    estimator = PairCorrelatedEstimator(backend := device())
    estimator.options.max_shots, spent = 10_000, counted(backend, monkeypatch)
    with pytest.raises(SpamPairsError, match="No precision would fit"):
        estimator.run([ghz_magnetization()], precision=0.05)
    estimator.options.max_shots = 24_000
    with pytest.warns(SpamPairsWarning, match="`max_shots` allowed no more"):
        (result,) = estimator.run([ghz_magnetization()], precision=0.05).result()
    assert 23_900 < spent() <= 24_000
    assert result.data.stds == pytest.approx(4.1 / result.metadata["total_shots"] ** 0.5, rel=0.05)
    for bad in (0, 1.5, "many", True):
        with pytest.raises(SpamPairsError, match="max_shots"):
            estimator.options.max_shots = bad


@needs_executor
def test_the_warning_of_cost_gives_qpu_seconds(server):
    estimator = PairCorrelatedEstimator(server.backend(), shot_budget=10**6)
    pub = rotated(server.backend(), 1.0), parity_on([0]) * 5
    with warnings.catch_warnings():
        warnings.simplefilter("error", SpamPairsWarning)
        with pytest.raises(SpamPairsWarning, match="seconds of QPU time") as caught:
            estimator.run([pub], precision=1 / 64)
    shots, seconds = map(int, re.findall(r"(\d+) s", str(caught.value))[:2])
    assert seconds == pytest.approx(shots * 255e-6, rel=0.05)


def test_a_rare_branch_is_in_the_mean_and_in_its_error_bar():
    mitigator, runs, chance = calibrate(backend := device(8)), 150, 0.004
    circuit = QuantumCircuit(8)
    circuit.ry(2 * np.arcsin(chance**0.5), 0)
    circuit.cx(0, range(1, 8))
    magnetization = SparsePauliOp.from_sparse_list([("Z", [q], 1 / 8) for q in range(8)], 8)
    estimator = PairCorrelatedEstimator(backend, mitigator, shot_budget=0)
    circuit.rz(Parameter("idle"), 0)
    pub = circuit, magnetization, np.zeros((runs, 1))
    data = estimator.run([pub], precision=0.03).result()[0].data
    misses = data.evs - (1 - 2 * chance)
    assert abs(misses.mean()) < 0.003
    assert 0.92 < np.mean(abs(misses) < 1.96 * data.stds) < 1
    assert data.stds.mean() < 1.4 * misses.std()


def test_final_measurements_are_left_out():
    bell = QuantumCircuit(2)
    bell.h(0)
    bell.cx(0, 1)
    bell.measure_all()
    data = PairCorrelatedEstimator(device(2)).run([(bell, ["XX", "YY"])]).result()[0].data
    assert data.evs == pytest.approx([1, -1], abs=0.03)
    assert bell.count_ops()["measure"] == 2


def test_pubs_with_nothing_to_measure_cost_nothing():
    estimator, circuit = PairCorrelatedEstimator(backend := ThirdPartyBackend()), QuantumCircuit(2)
    assert len(estimator.run([]).result()) == 0
    (result,) = estimator.run(
        [(circuit, [{"II": 2.0}, {"II": -1, "ZI": 0}])], precision=0.1
    ).result()
    assert (result.data.evs.tolist(), result.data.stds.tolist()) == ([2, -1], [0, 0])
    assert not backend.batches
    estimator.run([(QuantumCircuit(5), "IIIIZ")], precision=0.1).result()
    assert backend.batches


def test_a_constant_beside_a_pub_that_is_measured():
    pubs = [(QuantumCircuit(2), "ZZ"), (QuantumCircuit(2), {"II": 3})]
    result = PairCorrelatedEstimator(device(2)).run(pubs).result()
    assert (result[1].data.evs, covariance(result)[1].tolist()) == (3, [0, 0])
