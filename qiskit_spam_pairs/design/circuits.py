"""The circuits that prepare a design's states and read them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from ..bits import Bits, to_strings


def in_rows(
    circuits: Sequence[QuantumCircuit], rows: Iterable[int], **labels: Any
) -> list[QuantumCircuit]:
    """Copies of some of a design's circuits, numbered in their new order."""
    copies = []
    for index, row in enumerate(rows):
        copies.append(circuits[row].copy(f"readout_calibration_{index}"))
        copies[-1].metadata = circuits[row].metadata | {"index": index} | labels
    return copies


def calibration_circuits(
    states: Bits, qubits: Sequence[int], readings: int = 1
) -> list[QuantumCircuit]:
    """One circuit per state. With n qubits, reading r of qubit i goes to clbit r * n + i.

    The last of several readings follows an X on every qubit, which a leaked qubit ignores.
    """
    size = len(qubits)
    measurement = QuantumCircuit(size, readings * size)
    for reading in range(readings):
        if 0 < reading == readings - 1:
            measurement.barrier()
            measurement.x(range(size))
        measurement.barrier()
        measurement.measure(range(size), range(reading * size, (reading + 1) * size))
    circuits = []
    for index, (state, label) in enumerate(zip(states, to_strings(states), strict=True)):
        circuit = measurement.copy_empty_like(f"readout_calibration_{index}")
        circuit.metadata = {"state_label": label, "physical_qubits": list(qubits), "index": index}
        if readings > 1:
            circuit.metadata |= {"readings": readings, "x_before_last": True}
        for qubit in np.flatnonzero(state).tolist():
            circuit.x(qubit)
        circuit.compose(measurement, inplace=True, copy=False)
        circuits.append(circuit)
    return circuits
