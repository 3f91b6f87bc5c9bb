"""Work that other libraries do through a Sampler. Each function gives one number."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.quantum_info import SparsePauliOp, Statevector, state_fidelity
from qiskit_algorithms import SamplingVQE
from qiskit_algorithms.optimizers import OptimizerResult
from qiskit_algorithms.state_fidelities import ComputeUncompute
from qiskit_experiments.library import StateTomography

SIZE = 6


def ansatz(size=SIZE):
    circuit, angles = QuantumCircuit(size), ParameterVector("angle", size)
    for qubit, angle in enumerate(angles):
        circuit.ry(angle, qubit)
    circuit.cx(range(size - 1), range(1, size))
    return circuit


def self_fidelity(sampler):
    angles = np.linspace(0.3, 2.5, SIZE)
    return ComputeUncompute(sampler).run(ansatz(), ansatz(), angles, angles).result().fidelities[0]


def vqe_energy(sampler, aggregation=None):
    """At one point near the minimum of an Ising chain, so that all Samplers are judged alike."""

    def stay(fun, x0, **_):
        result = OptimizerResult()
        result.x, result.fun, result.nfev = x0, fun(x0), 1
        return result

    bonds = [("ZZ", [qubit, qubit + 1], 1) for qubit in range(SIZE - 1)]
    point = np.array([1.0] + [2.85] * (SIZE - 1))
    vqe = SamplingVQE(sampler, ansatz(), stay, initial_point=point, aggregation=aggregation)
    return vqe.compute_minimum_eigenvalue(
        SparsePauliOp.from_sparse_list(bonds, SIZE)
    ).eigenvalue.real


def vqe_cvar(sampler):
    return vqe_energy(sampler, aggregation=0.95)


def tomography_fidelity(sampler):
    bell = QuantumCircuit(2)
    bell.h(0)
    bell.cx(0, 1)
    data = StateTomography(bell).run(sampler=sampler).block_for_results()
    state = data.analysis_results("state", dataframe=True).iloc[0].value
    return state_fidelity(state, Statevector(bell))


TASKS = [self_fidelity, vqe_energy, vqe_cvar, tomography_fidelity]
