"""The paper's formulas, written literally. Nothing here uses the package.

A state is an integer whose bit i is qubit i, and ``measured[x, x_prime]`` is T_meas.
"""

from itertools import combinations

import numpy as np


def bit(state, qubit):
    return state >> qubit & 1


def num_qubits(measured):
    return len(measured).bit_length() - 1


def apply_filter(state, qubits, neighborhoods):
    """f_i for one qubit, and f_ij for two."""
    kept = set(qubits).union(*(neighborhoods[qubit] for qubit in qubits))
    return sum(bit(state, qubit) << qubit for qubit in kept)


def filtered_states(n, neighborhoods):
    groups = [*combinations(range(n), 1), *combinations(range(n), 2)]
    return {apply_filter(x, group, neighborhoods) for group in groups for x in range(2**n)}


def expectation(measured, outcomes, prepared):
    """<E_{x_i} E_{x_j} ...> after preparing a state, for ``outcomes`` = {i: x_i, j: x_j, ...}."""
    x = np.arange(len(measured))
    return measured[
        np.all([bit(x, i) == value for i, value in outcomes.items()], axis=0), prepared
    ].sum()


def fluctuation(measured, i, x_i, j, x_j, prepared):
    """<dE_{x_i} dE_{x_j}>."""
    both = expectation(measured, {i: x_i, j: x_j}, prepared)
    return both - expectation(measured, {i: x_i}, prepared) * expectation(
        measured, {j: x_j}, prepared
    )


def t_mean_and_t_pair(measured, neighborhoods):
    n = num_qubits(measured)
    t_mean, t_pair = np.zeros((2, 2**n, 2**n))
    for prepared in range(2**n):
        fields = {
            (i, x_i): expectation(measured, {i: x_i}, apply_filter(prepared, [i], neighborhoods))
            for i in range(n)
            for x_i in (0, 1)
        }
        fluctuations = {
            (i, x_i, j, x_j): fluctuation(
                measured, i, x_i, j, x_j, apply_filter(prepared, [i, j], neighborhoods)
            )
            for i, j in combinations(range(n), 2)
            for x_i in (0, 1)
            for x_j in (0, 1)
        }
        for x in range(2**n):
            own = [fields[i, bit(x, i)] for i in range(n)]
            t_mean[x, prepared] = product(own)
            for i, j in combinations(range(n), 2):
                others = product(own[k] for k in range(n) if k not in (i, j))
                t_pair[x, prepared] += fluctuations[i, bit(x, i), j, bit(x, j)] * others
    return t_mean, t_pair


def product(values):
    result = 1.0
    for value in values:
        result = result * value
    return result


def vectorised_t_est(reads_zero, covariances):
    """The same sum over whole matrices, from <E_0^i> and C_ij for every prepared state."""
    n = len(reads_zero)
    x = np.arange(2**n)[:, None]
    fields = [np.where(bit(x, i), 1 - reads_zero[i], reads_zero[i]) for i in range(n)]
    total = product(fields)
    for (i, j), covariance in covariances.items():
        term = (1 - 2 * bit(x, i)) * (1 - 2 * bit(x, j)) * covariance
        for k in range(n):
            if k not in (i, j):
                term *= fields[k]
        total += term
    return total


def correlator_a(measured, i, j):
    return expectation(measured, {i: 0}, 0) - expectation(measured, {i: 0}, 1 << j)


def correlator_b(measured, i, j, k):
    return expectation(measured, {i: 0, j: 0}, 0) - expectation(measured, {i: 0, j: 0}, 1 << k)


def correlator_c(measured, i, j, prepared):
    return fluctuation(measured, i, 0, j, 0, prepared)


def scaled_frobenius(matrix):
    return np.sqrt((matrix**2).sum() / matrix.shape[1])
