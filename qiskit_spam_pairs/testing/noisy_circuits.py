"""Run a circuit on Aer, with wrong starts, gate errors and noisy readings written into it."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit_aer import AerSimulator
from qiskit_aer.noise import depolarizing_error, pauli_error, reset_error

from ..bits import Bits, Floats, from_integers
from ..errors import SpamPairsError

_WIDEST_STATEVECTOR = 20


def with_wrong_starts(circuit: QuantumCircuit, chances: dict[int, float]) -> QuantumCircuit:
    noisy = circuit.copy_empty_like()
    for qubit, chance in chances.items():
        if chance:
            noisy.append(pauli_error([("X", chance), ("I", 1 - chance)]), [qubit])
    return noisy.compose(circuit)


def with_cz_errors(circuit: QuantumCircuit, chance: float) -> QuantumCircuit:
    noisy, error = circuit.copy_empty_like(), depolarizing_error(chance, 2).to_instruction()
    for step in circuit.data:
        if step.is_control_flow():
            blocks = [with_cz_errors(block, chance) for block in step.operation.blocks]
            step = step.replace(operation=step.operation.replace_blocks(blocks))
        noisy.append(step)
        if step.name == "cz":
            noisy.append(error, step.qubits)
    return noisy


def with_noisy_readings(
    circuit: QuantumCircuit, final: Collection[int], flip_rates: Floats, transitions: Floats
) -> QuantumCircuit:
    """Read mid-circuit through a helper qubit that errs, so that branches see the wrong value too.

    ``final`` holds the places in ``circuit.data`` of the measurements to leave alone.
    """
    noisy, helper = circuit.copy_empty_like(), QuantumRegister(1)
    noisy.add_register(helper)
    for place, step in enumerate(circuit.data):
        if not step.name.startswith("measure") or place in final:
            noisy.append(step)
            continue
        qubit = circuit.find_bit(step.qubits[0]).index
        half_of_transitions = reset_error(*transitions[qubit, ::-1] / 2)
        noisy.append(half_of_transitions, [qubit])
        noisy.cx(qubit, helper)
        # Two resets in a row, since the chances of one error may not add up to more than 1.
        up, down = flip_rates[qubit]
        noisy.append(reset_error(min(1, down / (1 - up)) if up < 1 else 1, 0), helper)
        noisy.append(reset_error(0, up), helper)
        noisy.measure(helper, step.clbits)
        noisy.reset(helper)
        noisy.append(half_of_transitions, [qubit])
    return noisy


def simulate(
    circuit: QuantumCircuit,
    unread: Sequence[int],
    active: int,
    shots: int,
    rng: np.random.Generator,
) -> list[Bits]:
    """The circuit's own clbits, and the final values of the qubits ``unread``."""
    extended = circuit.copy()
    if unread:
        register = ClassicalRegister(len(unread))
        extended.add_register(register)
        extended.measure(unread, register)
    method = "matrix_product_state" if active > _WIDEST_STATEVECTOR else "automatic"
    simulator = AerSimulator(method=method, seed_simulator=int(rng.integers(1 << 30)))
    result = simulator.run(extended, shots=shots).result()
    if not result.success:
        raise SpamPairsError(f"Aer could not run the circuit: {result.status}. Transpile it first.")
    counts = result.data(0).get("counts", {"0x0": shots})
    keys = sorted(counts)
    strings = from_integers([int(key, 16) for key in keys], extended.num_clbits)
    rows = rng.permutation(np.repeat(np.arange(len(keys)), [counts[key] for key in keys]))
    return np.hsplit(strings[rows], [circuit.num_clbits])
