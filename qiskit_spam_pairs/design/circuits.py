"""The circuits that prepare a design's states and read them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from qiskit import QuantumCircuit

from ..bits import Bits, to_strings


def calibration_circuits(
    states: Bits, qubits: Sequence[int], readings: int = 1
) -> list[QuantumCircuit]:
    """One circuit per state. With n qubits, reading r of qubit i goes to clbit r * n + i."""
    size = len(qubits)
    measurement = QuantumCircuit(size, readings * size)
    for reading in range(readings):
        measurement.barrier()
        measurement.measure(range(size), range(reading * size, (reading + 1) * size))
    circuits = []
    for index, (state, label) in enumerate(zip(states, to_strings(states), strict=True)):
        circuit = measurement.copy_empty_like(f"readout_calibration_{index}")
        circuit.metadata = {"state_label": label, "physical_qubits": list(qubits), "index": index}
        if readings > 1:
            circuit.metadata["readings"] = readings
        for qubit in np.flatnonzero(state).tolist():
            circuit.x(qubit)
        circuit.compose(measurement, inplace=True, copy=False)
        circuits.append(circuit)
    return circuits
