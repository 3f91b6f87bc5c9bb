"""A measurement basis for Qiskit Experiments' tomography that holds the correlated errors."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator
from qiskit_experiments.library.tomography.basis import MeasurementBasis, PauliMeasurementBasis

from .bits import Floats
from .errors import SpamPairsError

MAX_TOMOGRAPHY_QUBITS = 5  # the default fitter's work grows as 96^n
_PAULIS = 3


class CorrelatedMeasurementBasis(MeasurementBasis):
    """Pauli measurements, each followed by the assignment matrix T of all the qubits together.

    Outcome y of the setting with the rotation U has the effect U^dagger diag(T[y, :]) U.

    The default fitter, linear inversion, asks about one qubit at a time and takes the tensor
    product, which would drop the correlations. So the first qubit answers for all: it has the
    3^n settings and the 2^n outcomes, and each other qubit has one of each.
    """

    def __init__(self, qubits: Sequence[int], matrix: Any) -> None:
        self._qubits, self._matrix = tuple(qubits), np.array(matrix, dtype=float)
        # The framework caches by name, so other errors must have another name.
        digest = hashlib.sha256(repr(self._qubits).encode() + self._matrix.tobytes()).hexdigest()
        super().__init__(f"CorrelatedPauli_{digest[:12]}")
        self._rotations: dict[int, Floats] = {}

    def index_shape(self, qubits: Sequence[int]) -> tuple[int, ...]:
        return tuple(
            _PAULIS ** len(self._qubits) if q == self._qubits[0] else 1 for q in self._known(qubits)
        )

    def outcome_shape(self, qubits: Sequence[int]) -> tuple[int, ...]:
        if len(self._known(qubits)) > 1:
            return (2,) * len(qubits)
        return (len(self._matrix) if qubits[0] == self._qubits[0] else 1,)

    def matrix_shape(self, qubits: Sequence[int]) -> tuple[int, ...]:
        return self.outcome_shape(qubits)

    def circuit(self, index: Sequence[int], qubits: Sequence[int] | None = None) -> QuantumCircuit:
        self._require_all(qubits or self._qubits)
        setting = _setting(index)
        return PauliMeasurementBasis().circuit(
            [setting // _PAULIS**k % _PAULIS for k in range(len(self._qubits))]
        )

    def matrix(
        self, index: Sequence[int], outcome: int, qubits: Sequence[int] | None = None
    ) -> Floats:
        if self._known(qubits or self._qubits)[0] != self._qubits[0]:
            return np.ones((1, 1))
        setting = _setting(index)
        if setting not in self._rotations:
            circuit = self.circuit([setting]).remove_final_measurements(inplace=False)
            self._rotations[setting] = Operator(circuit).data
        rotation = self._rotations[setting]
        return rotation.conj().T * self._matrix[outcome] @ rotation

    def __json_encode__(self) -> dict[str, Any]:
        return {"qubits": list(self._qubits), "matrix": self._matrix}

    @classmethod
    def __json_decode__(cls, value: dict[str, Any]) -> CorrelatedMeasurementBasis:
        return cls(**value)

    def _known(self, qubits: Sequence[int]) -> Sequence[int]:
        if len(qubits) > 1 or qubits[0] not in self._qubits:
            self._require_all(qubits)
        return qubits

    def _require_all(self, qubits: Sequence[int]) -> None:
        if tuple(qubits) != self._qubits:
            raise SpamPairsError(
                f"This basis is for the qubits {list(self._qubits)}, but the tomography measures "
                f"{list(qubits)}. Pass those, in that order, to `to_measurement_basis`."
            )


def _setting(index: Sequence[int]) -> int:
    """The same number for one Pauli per qubit, and for all of them in the first place."""
    return sum(int(pauli) * _PAULIS**place for place, pauli in enumerate(index))
