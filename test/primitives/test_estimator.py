import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import real_amplitudes
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import SparseObservable, SparsePauliOp, Statevector
from scipy.optimize import minimize

from qiskit_spam_pairs import PairCorrelatedEstimator, SpamPairsError, SpamPairsWarning
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend

from ..support.devices import ThirdPartyBackend, small_device
from ..support.ibm_stand_in import CHIPS, Server, needs_executor
from .test_sampler import noisy_aer

HAMILTONIAN = SparsePauliOp(
    ["III", "ZZI", "XXI", "IYY", "ZIX", "IIZ"], [0.3, 1, -0.5, 0.7, 0.4, 0.2]
)


def laid_out(backend, layout=(4, 0, 3)):
    ansatz = real_amplitudes(3, reps=1)
    ansatz.s(1)
    isa = transpile(ansatz, backend, initial_layout=layout, seed_transpiler=1)
    return ansatz, isa


@pytest.mark.parametrize("make", [small_device, noisy_aer, ThirdPartyBackend])
def test_any_pauli_with_broadcasting(make, rng):
    ansatz, isa = laid_out(small_device())
    observables = [[HAMILTONIAN], [SparsePauliOp("YXZ")], [SparsePauliOp("III")]]
    values = rng.uniform(0, 6, (2, ansatz.num_parameters))
    placed = [[each.apply_layout(isa.layout)] for (each,) in observables]
    (result,) = PairCorrelatedEstimator(make()).run([(isa, placed, values)]).result()
    exact = StatevectorEstimator().run([(ansatz, observables, values)]).result()[0].data.evs
    assert result.data.evs.shape == result.data.stds.shape == (3, 2)
    assert (abs(result.data.evs - exact) <= 4 * result.data.stds + 1e-12).all()
    assert result.data.stds.max() < 0.035
    assert result.metadata["target_precision"] == pytest.approx(2.8 / 64)


def test_projectors_and_an_unobserved_spectator():
    circuit = QuantumCircuit(5)
    circuit.x(3)  # which adds 6% to the flip rate of qubit 0
    circuit.h(1)
    circuit.s(1)
    observables = [SparseObservable("IIIIZ"), SparseObservable("IIIr0"), SparseObservable("III+I")]
    estimator = PairCorrelatedEstimator(small_device())
    data = estimator.run([(circuit, observables)], precision=0.02).result()[0].data
    assert (abs(data.evs - [1, 1, 0.5]) < 4 * data.stds).all()
    assert estimator.mitigator.qubits == (0, 1, 3)


def test_the_precision_is_met_after_the_correction():
    backend, circuit = CorrelatedReadoutBackend([(0.08, 0.12)] * 4, seed=1), QuantumCircuit(4)
    circuit.h(range(4))
    estimator = PairCorrelatedEstimator(backend)
    results = [estimator.run([(circuit, "ZZZZ")], precision=0.03).result()[0] for _ in range(30)]
    stds = [float(each.data.stds) for each in results]
    assert 0.022 < min(stds) <= max(stds) <= 0.03
    assert np.std([each.data.evs for each in results]) == pytest.approx(0.028, rel=0.35)
    assert results[0].metadata["shots"] > 5 / 0.03**2


def test_the_calibrations_share_is_in_the_stds_and_can_put_a_precision_out_of_reach():
    backend, values, stds = CorrelatedReadoutBackend([(0.05, 0.05)], seed=1), [], []
    for _ in range(25):
        estimator = PairCorrelatedEstimator(backend, shot_budget=400)
        with pytest.warns(SpamPairsWarning, match="may be out of reach.*Raise `shot_budget` to"):
            job = estimator.run([(QuantumCircuit(1), "Z", None, 0.01)])
        with pytest.warns(SpamPairsWarning, match="Raise `shot_budget`"):
            values.append(job.result()[0].data.evs)
        stds.append(job.result()[0].data.stds)
    assert np.std(values) == pytest.approx(np.mean(stds), rel=0.35)


@pytest.mark.parametrize(("precision", "phrase"), [(0, "positive"), (1e-5, "coarser")])
def test_impossible_precisions_are_refused(precision, phrase):
    with pytest.raises(SpamPairsError, match=phrase):
        PairCorrelatedEstimator(small_device()).run(
            [(QuantumCircuit(5), "ZIIII")], precision=precision
        )


@needs_executor
@pytest.mark.parametrize("chip", CHIPS)
def test_on_ibm_circuits_stay_isa(chip):
    server = Server(chip, CorrelatedReadoutBackend([(0.01, 0.05)] * 5))
    backend, circuit = server.backend(), QuantumCircuit(3)
    for qubit in range(3):
        circuit.u(1 + qubit, 0.7, 0, qubit)
    isa = transpile(circuit, backend, initial_layout=[4, 0, 3])
    job = PairCorrelatedEstimator(backend).run([(isa, HAMILTONIAN.apply_layout(isa.layout))])
    data = job.result()[0].data
    assert abs(data.evs - Statevector(circuit).expectation_value(HAMILTONIAN).real) < 4 * data.stds
    assert {each.status for each in server.submissions.values()} == {"Completed"}


def test_it_drops_into_qiskit_algorithms():
    algorithms = pytest.importorskip(
        "qiskit_algorithms", reason="qiskit-algorithms is not installed"
    )
    from qiskit_algorithms.gradients import LinCombEstimatorGradient, ParamShiftEstimatorGradient

    backend = CorrelatedReadoutBackend([(0.02, 0.08)] * 3, joint_flips=[((0, 1), 0.03)], seed=1)
    estimator, operator = PairCorrelatedEstimator(backend), SparsePauliOp(["ZZ", "XI"], [1, 0.5])
    ansatz, point = real_amplitudes(2, reps=1), [0.3, 1.2, 2.0, 0.4]

    def gradient(kind, primitive):
        return kind(primitive).run([ansatz], [operator], [point]).result().gradients[0]

    exact = gradient(ParamShiftEstimatorGradient, StatevectorEstimator())
    for kind in (ParamShiftEstimatorGradient, LinCombEstimatorGradient):
        assert gradient(kind, estimator) == pytest.approx(exact, abs=0.07)

    def optimizer(fun, x0, jac=None, bounds=None):
        return minimize(fun, x0, method="COBYLA", options={"maxiter": 40})

    found = algorithms.VQE(
        estimator, ansatz, optimizer, initial_point=point
    ).compute_minimum_eigenvalue(operator)
    assert found.eigenvalue == pytest.approx(-(1.25**0.5), abs=0.1)
