import numpy as np
import pytest
from qiskit.quantum_info import Operator, Pauli, SparsePauliOp, Statevector

from qiskit_spam_pairs import SpamPairsError

from ..support.devices import to_vector

QUBITS = [4, 0, 2]
Z_ONE_I = np.array([0, 0, 1, 1, 0, 0, -1, -1])
ISING = np.array([2.5, -1.5, 2.5, -1.5, -2.5, 1.5, -2.5, 1.5])


@pytest.mark.parametrize("method", ["exact", "local"])
@pytest.mark.parametrize(
    ("diagonal", "values"),
    [
        (None, [1, -1, -1, 1, -1, 1, 1, -1]),
        ("Z1I", Z_ONE_I),
        ("z 1i", Z_ONE_I),
        ("011", np.eye(8)[3]),
        (Z_ONE_I, Z_ONE_I),
        (Z_ONE_I.tolist(), Z_ONE_I),
        (np.diag(Z_ONE_I), Z_ONE_I),
        ({"010": 1, "011": 1, "110": -1, "111": -1}, Z_ONE_I),
        ({2: 1, 3: 1, 6: -1, 7: -1}, Z_ONE_I),
        ({"0x2": 1, "0x3": 1, "0x6": -1, "0x7": -1}, Z_ONE_I),
        (lambda key: (key[1] == "1") * (-1) ** int(key[0]), Z_ONE_I),
        (lambda index: Z_ONE_I[index], Z_ONE_I),
        (lambda index: index == 3, np.eye(8)[3]),
        ({"ZIZ": 2, "ZII": 0.5}, ISING),
        (SparsePauliOp(["ZIZ", "ZII"], [2, 0.5]), ISING),
        (SparsePauliOp(["ZIZ", "XII", "ZII", "XII"], [2, 1, 0.5, -1]), ISING),
        (Pauli("-IIZ"), [-1, 1] * 4),
        (Operator(np.diag(ISING)), ISING),
        ("III", np.ones(8)),
    ],
)
def test_every_kind_of_diagonal(mitigator, counts, diagonal, values, method):
    expected = to_vector(mitigator.quasi_probabilities(counts, QUBITS), 3) @ values
    value = mitigator.expectation_value(counts, diagonal, QUBITS, method=method)
    assert value[0] == pytest.approx(expected)
    assert value[1] == pytest.approx(
        mitigator.expectation_value(counts, values, QUBITS)[1], abs=1e-12
    )


@pytest.mark.parametrize(
    ("diagonal", "phrase"),
    [
        ("ZXZ", "not diagonal"),
        ("0XZ", "not diagonal"),
        (SparsePauliOp(["ZZZ", "IYI"]), "IYI is not diagonal"),
        (np.ones((8, 8)), "not diagonal"),
        ("ZQZ", "only I, Z, 0 and 1"),
        ("ZZ", "2 qubits, but 3"),
        (SparsePauliOp("ZZZZ"), "4 qubits, but 3"),
        ([1, -1], r"need 2\^3 values"),
        ({8: 1}, "4 bits wide, but 3"),
        ({}, "empty"),
        (Statevector.from_label("000"), "to a SparsePauliOp"),
        (SparsePauliOp("ZZZ", 1j), "real"),
        ([np.nan] * 8, "finite"),
        ([1, "IIZ"], "real numbers"),
        (lambda key: key.missing, "function failed"),
    ],
)
def test_bad_diagonals(mitigator, counts, diagonal, phrase):
    with pytest.raises(SpamPairsError, match=phrase):
        mitigator.expectation_value(counts, diagonal, QUBITS)
