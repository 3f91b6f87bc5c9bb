"""``covariance`` against the scatter over repeats, and against the error bars of sums."""

import copy
import pickle
from collections import defaultdict

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives import BackendEstimatorV2, BitArray, StatevectorSampler
from qiskit.quantum_info import SparsePauliOp
from qiskit.result import marginal_counts

from qiskit_spam_pairs import (
    PairCorrelatedEstimator,
    PairCorrelatedMitigator,
    SpamPairsError,
    SpamPairsWarning,
    covariance,
    covariances,
    retrieve_job,
)
from qiskit_spam_pairs.results import ExpectationValue
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend

from .support.devices import (
    accepting_preparation,
    calibrate,
    calibrated_reference,
    calibration_counts,
    ghz_states,
    matrix_counts,
    small_device,
    to_counts,
    true_matrix,
    vector_counts,
)
from .support.ibm_stand_in import HERON, Server, needs_executor

TERMS = [{"IIIIZ": 1}, {"ZIIIZ": 1}, {"I1II0": 1}, {"IZIII": 2, "IIZII": -1}]
WEIGHTS = np.array([1, -2, 3, 0.5])


def weighted_sum(terms, weights):
    total = defaultdict(float)
    for term, weight in zip(terms, weights, strict=True):
        for label, value in term.items():
            total[label] += weight * value
    return dict(total)


def shots_of(backend, rng, shots=3000):
    size = backend.num_qubits
    return backend.read_out(
        ghz_states(size, shots, rng) ^ (rng.random((shots, size)) < 0.1), seed=rng
    )


def packed(bits):
    return BitArray.from_bool_array(bits.astype(bool), order="little")


def measured(size):
    circuit = QuantumCircuit(size)
    circuit.measure_all()
    return circuit


def correlations(matrix):
    return matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))


def test_it_is_the_scatter_over_repeated_calibrations_and_jobs(rng):
    truth = true_matrix(CorrelatedReadoutBackend([(0.05, 0.1), (0.08, 0.12)]))
    states, means, matrices = np.array([[0.7, 0.1, 0, 0.2], [0.8, 0, 0.2, 0]]), [], []
    for _ in range(120):
        counts = matrix_counts(rng.multinomial(1000, truth.T).T)
        mitigator = accepting_preparation(PairCorrelatedMitigator.from_counts(counts))
        jobs = [vector_counts(rng.multinomial(6000, truth @ state)) for state in states]
        values = [mitigator.expectation_value(job, ["IZ", "ZZ"]) for job in jobs]
        means.append(np.array(values)[..., 0].ravel())
        matrices.append(covariance(values))
    seen, said = np.cov(means, rowvar=False), np.mean(matrices, axis=0)
    assert correlations(said)[0, 2] > 0.4  # two jobs share only the calibration
    assert correlations(seen) == pytest.approx(correlations(said), abs=0.2)
    assert seen.diagonal() == pytest.approx(said.diagonal(), rel=0.35)


@pytest.mark.parametrize("post_select", [None, {1: 1}, lambda key: key.count("1") % 2 == 1])
def test_it_gives_the_error_bar_of_a_sum(mitigator, post_select, rng):
    bits = packed(shots_of(small_device(), rng))
    observables = [*TERMS, weighted_sum(TERMS, WEIGHTS)]
    *values, total = mitigator.expectation_values(bits, measured(5), observables, post_select)
    matrix = covariance(pickle.loads(pickle.dumps(values)))
    assert matrix.diagonal().tolist() == [error**2 for _, error in values]
    assert WEIGHTS @ matrix @ WEIGHTS == pytest.approx(total[1] ** 2, rel=1e-3)


def test_many_wide_values_in_batches_and_single_precision(monkeypatch, rng):
    backend, mitigator = calibrated_reference(42)
    counts = to_counts(shots_of(backend, rng, 1000))
    terms = [("ZZ", [i, j], 1e-30) for i in range(42) for j in range(0, i, 4)]
    values = mitigator.expectation_value(
        counts, [SparsePauliOp.from_sparse_list([term], 42) for term in terms]
    )
    total = mitigator.expectation_value(counts, SparsePauliOp.from_sparse_list(terms, 42))
    assert covariance(values).sum() / total[1] ** 2 == pytest.approx(1, rel=1e-9)
    monkeypatch.setattr(covariances, "_VALUES_AT_ONCE", 50_000)
    monkeypatch.setattr(covariances, "_MOST_DOUBLE_PRODUCTS", 0)
    assert covariance(values).sum() / total[1] ** 2 == pytest.approx(1, rel=1e-5)


def test_the_same_shots_are_found_in_any_form_and_call(mitigator, rng):
    bits = shots_of(small_device(), rng)
    together = covariance(mitigator.expectation_value(packed(bits), TERMS))
    shares = {key: count / len(bits) for key, count in to_counts(bits).items()}
    twin = PairCorrelatedMitigator(**mitigator.settings)
    values = [
        mitigator.expectation_value(shares, "Z", [0], shots=len(bits)),
        twin.expectation_values(packed(bits), measured(5), "ZZ", clbits=[0, 4]),
        mitigator.expectation_value(packed(bits).get_counts(), lambda k: k[1] + k[4] == "10"),
        mitigator.expectation_value(packed(bits[::-1]), TERMS[3]),
    ]
    apart = [pickle.loads(pickle.dumps(value)) for value in values]
    for each in (values, apart, copy.deepcopy(values)):
        assert covariance(each) == pytest.approx(together, rel=1e-4)
    assert covariance([values[0], values[0]]) == pytest.approx(np.full((2, 2), together[0, 0]))


def test_later_changes_to_the_data_do_not_reach_it(mitigator, rng):
    bits = packed(shots_of(small_device(), rng))
    values = mitigator.expectation_value(bits, TERMS)
    before = covariance(values)
    bits.array[:] = 0
    assert covariance(values).tolist() == before.tolist()


def test_means_from_separate_calls_hold_their_shots_once(mitigator, rng):
    bits = packed(shots_of(small_device(), rng, 50_000))
    values = [mitigator.expectation_value(bits, TERMS[0]) for _ in range(10)]
    assert len(pickle.dumps(values)) < 1.2 * len(pickle.dumps(values[0]))


def test_equal_counts_that_may_be_chance(mitigator):
    counts = {"0": 60, "1": 40}
    first, again, other = (
        mitigator.expectation_value(c, "Z", [1]) for c in (counts, counts, {**counts})
    )
    assert correlations(covariance([first, again]))[0, 1] == pytest.approx(1)
    with pytest.warns(SpamPairsWarning, match="taken as separate runs"):
        assert correlations(covariance([first, other]))[0, 1] < 0.05
    one_call = mitigator.expectation_value([counts, {**counts}], "Z", [1])
    assert correlations(covariance(one_call))[0, 1] < 0.05


def test_what_may_be_parts_of_one_run_warns(mitigator, rng):
    bits, other = (shots_of(small_device(), rng) for _ in range(2))

    def of(bits, qubits):
        return mitigator.expectation_value(packed(bits[:, qubits]), "ZZ", qubits)

    for qubits in ([2, 3], [1, 2], [1, 0]):
        with pytest.warns(SpamPairsWarning, match="registers or marginals of one run"):
            covariance([of(bits, [0, 1]), of(bits, qubits)])
    assert correlations(covariance([of(bits, [0, 1]), of(other, [1, 2])]))[0, 1] < 0.1


def test_a_sweep_is_flattened_in_c_order(mitigator):
    circuit = QuantumCircuit(5)
    circuit.ry(Parameter("angle"), 0)
    circuit.measure_all()
    pub = circuit, np.linspace(0.8, 2, 6).reshape(2, 3, 1)
    (result,) = StatevectorSampler(seed=np.random.default_rng(0)).run([pub]).result()
    zero, one = mitigator.expectation_values(result, circuit, ["0", "1"], clbits=[0])
    matrix = covariance([zero, one])
    assert matrix.diagonal() == pytest.approx(np.ravel([zero[1], one[1]]) ** 2)
    assert correlations(matrix) == pytest.approx(np.kron([[1, -1], [-1, 1]], np.eye(6)), abs=0.1)


def test_twirled_shots_move_together_between_randomizations(mitigator, rng):
    """Each randomization has its own state, as coherent gate errors give it."""
    chances = rng.uniform(0.1, 0.9, (32, 1, 1))
    states, masks = rng.random((32, 200, 5)) < chances, rng.random((32, 1, 5)) < 0.5
    read = small_device().read_out((states ^ masks).reshape(-1, 5), seed=rng).reshape(states.shape)
    item = {"meas": read.astype(bool), "measurement_flips.meas": masks}
    observables = ["IIIIZ", "IIZII", {"IIIIZ": 1, "IIZII": 1}]
    *values, total = mitigator.expectation_values(item, measured(5), observables)
    matrix = covariance(values)
    assert matrix.sum() == pytest.approx(total[1] ** 2, rel=0.02)
    assert correlations(matrix)[0, 1] > 0.9  # between single shots, it is about 0.2


def sweep_of_a_pair():
    circuit = QuantumCircuit(2)
    circuit.rx(Parameter("angle"), 0)
    circuit.cx(0, 1)
    observables = [[{"ZI": 1}], [{"IZ": 1, "YY": 1}], [{"ZI": 1, "IZ": -1, "YY": -1}]]
    return circuit, observables, [[1.0], [2.0]]


def test_an_estimators_values_share_bases_and_points():
    backend = CorrelatedReadoutBackend([(0.02, 0.04)] * 2, seed=1)
    result = PairCorrelatedEstimator(backend).run([sweep_of_a_pair()], precision=0.02).result()
    matrix = covariance(pickle.loads(pickle.dumps(result[0])))
    assert matrix.tolist() == covariance(result).tolist()
    assert matrix.diagonal() == pytest.approx(result[0].data.stds.ravel() ** 2)
    difference = np.kron([[1, -1, 0]], np.eye(2))
    assert difference @ matrix @ difference.T == pytest.approx(matrix[4:, 4:], rel=0.02, abs=1e-7)


@needs_executor
def test_a_retrieved_job_has_the_same_shots():
    server = Server(HERON)
    circuit = QuantumCircuit(2)
    circuit.sx([0, 1])
    job = PairCorrelatedEstimator(server.backend()).run([(circuit, ["IZ", "ZI"])], precision=0.05)
    first = job.result()[0]
    again = retrieve_job(server.service, job.job_id()).result()[0]
    assert covariance([first, again]) == pytest.approx(np.tile(covariance(first), (2, 2)))


def test_what_cannot_be_known_is_nan(mitigator, rng):
    backend = small_device()
    counts = [to_counts(shots_of(backend, rng)) for _ in range(2)]
    value = mitigator.expectation_value(counts[0], "IIIIZ")
    fresh = calibrate(backend, 1000, seed=5)
    assert covariance([value, fresh.expectation_value(counts[1], "IIIIZ")])[0, 1] == 0

    refreshed = PairCorrelatedMitigator.from_counts(
        calibration_counts(backend, 200), prior=mitigator
    )
    part = PairCorrelatedMitigator.from_counts(
        [
            (state[-1], marginal_counts(own, [0]))
            for state, own in calibration_counts(backend, 1000, seed=5).items()
        ]
    )
    refitted = part.expectation_value({"0": 700, "1": 300})
    with pytest.warns(SpamPairsWarning, match="may rest on the same shots"):
        assert np.isnan(covariance([refitted, fresh.expectation_value(counts[1], "IIIIZ")])[0, 1])
    for related in (refreshed, mitigator.with_preparation_errors({0: 0.004})):
        other = pickle.loads(pickle.dumps(related.expectation_value(counts[1], "IIIIZ")))
        with pytest.warns(SpamPairsWarning, match="a prior and its refresh"):
            assert np.isnan(covariance([value, other])).tolist() == [[False, True], [True, False]]

    former = ExpectationValue((0.5, 0.25))  # as release 0.3.0 pickled it
    with pytest.warns(SpamPairsWarning, match="pickle of release 0.3.0"):
        assert np.array_equal(covariance([former, value])[0], [1 / 16, np.nan], equal_nan=True)


def test_other_things_are_refused(mitigator):
    value = mitigator.expectation_value({"0": 60, "1": 40}, "Z", [1])
    (sampled,) = StatevectorSampler().run([measured(1)]).result()
    (foreign,) = BackendEstimatorV2(backend=small_device()).run([(QuantumCircuit(1), "Z")]).result()
    for other in (
        0.5,
        tuple(value),
        [value, "Z"],
        np.ones(2),
        None,
        sampled,
        foreign,
    ):
        with pytest.raises(SpamPairsError, match="does not say where its error comes from"):
            covariance(other)
    with pytest.raises(SpamPairsError, match="limit of 20,000"):
        covariance([value] * 20_001)
    assert covariance([]).shape == (0, 0)
