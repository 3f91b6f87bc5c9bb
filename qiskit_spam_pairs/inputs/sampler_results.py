"""Pair Sampler results with their circuits, and cut them into one set of readings per point."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BitArray, PubResult

from ..bits import Tally
from ..errors import SpamPairsError, listing, warn
from ..execution.jobs import fetch_result
from ..execution.run_record import randomizations_of, read_run
from ..execution.settings import Settings
from ..mitigation.readings import Readings
from ..provenance import Provenance
from .arguments import index_list
from .counts import IQ_DATA, bit_array_rows
from .measurement_map import MeasurementMap

_SELECT = "Pass `clbits`, as a list or a register's name, to correct only the others."


class Pub:
    """One circuit's results, checked against the circuit and the calibrated register."""

    def __init__(self, result: Any, circuit: QuantumCircuit, register: Sequence[int], clbits: Any):
        self._arrays, columns = _bit_arrays(result, circuit)
        self._blocks = randomizations_of(result) or 0
        self.shape: tuple[int, ...] = self._arrays[0].shape
        column_of_clbit = {clbit: column for column, clbit in enumerate(columns)}
        chosen = _chosen_clbits(clbits, circuit, sorted(column_of_clbit))
        measured = MeasurementMap(circuit)
        calibrated = set(register)
        obstacles = {
            clbit: f"holds qubit {qubit}, which is not calibrated"
            for clbit, qubit in measured.qubit_of.items()
            if qubit not in calibrated
        } | measured.obstacles
        refused = [f"clbit {clbit} {obstacles[clbit]}" for clbit in chosen if clbit in obstacles]
        if refused:
            raise SpamPairsError(
                f"The calibration cannot correct this circuit: {listing(refused, 4)}. {_SELECT}"
            )
        self.outputs = [measured.qubit_of.get(clbit) for clbit in chosen]
        if all(qubit is None for qubit in self.outputs):
            raise SpamPairsError(
                "The circuit measures nothing into these clbits. Add measurements."
            )
        self._column_of = {
            qubit: column_of_clbit[clbit]
            for clbit, qubit in measured.qubit_of.items()
            if clbit not in obstacles and clbit in column_of_clbit
        }
        self._unwritten = {c: column_of_clbit[c] for c in chosen if c not in measured.qubit_of}
        self._maybe_active = measured.active - set(self._column_of)

    def __len__(self) -> int:
        return math.prod(self.shape)

    def points(self) -> Iterator[Readings]:
        for index in np.ndindex(self.shape):
            bits = np.hstack(
                [bit_array_rows(array[index] if index else array) for array in self._arrays]
            )
            stray = [clbit for clbit, column in self._unwritten.items() if bits[:, column].any()]
            if stray:
                raise SpamPairsError(
                    f"The circuit never writes clbit(s) {listing(stray)}, yet the result has ones "
                    "there. Pass the transpiled circuit that made this result."
                )
            tally = Tally(bits, np.ones(len(bits)))
            yield Readings(
                tally,
                self._column_of,
                self.outputs,
                len(bits),
                self._maybe_active,
                self._blocks,
                True,
            )


def read_pubs(
    result: Any, circuits: Any, register: Sequence[int], calibrated: Provenance, clbits: Any
) -> tuple[list[Pub], bool]:
    """The pubs of a job, a whole result or a single one; and whether it was a single one."""
    job = result if callable(getattr(result, "result", None)) else None
    if job is not None:
        _compare_backend(job, calibrated)
        result = fetch_result(job)
    settings = read_run(job, result).settings
    is_single = isinstance(result, PubResult | BitArray)
    if not is_single and not (
        hasattr(result, "__len__") and all(isinstance(r, PubResult) for r in result)
    ):
        raise SpamPairsError(
            f"Expected a Sampler's job, result or pub result, not a {type(result).__name__}. For "
            "counts, use `quasi_probabilities` or `expectation_value`."
        )
    results = [result] if is_single else list(result)
    circuits = _circuit_list(circuits)
    if len(circuits) != len(results):
        raise SpamPairsError(
            f"There are {len(results)} pub result(s) but {len(circuits)} circuit(s). Pass one "
            "transpiled circuit for each, in the order in which they ran."
        )
    pubs = []
    for each, circuit in zip(results, circuits, strict=True):
        _compare_device(circuit, calibrated)
        pubs.append(Pub(each, circuit, register, clbits))
        _compare_twirling(_twirled(settings, each, calibrated), calibrated)
    return pubs, is_single


def _circuit_list(circuits: Any) -> list[QuantumCircuit]:
    def is_pub(item: Any) -> bool:
        return (
            isinstance(item, tuple)
            and bool(item)
            and not all(isinstance(c, QuantumCircuit) for c in item)
        )

    single = not isinstance(circuits, list | tuple) or (
        is_pub(circuits) and isinstance(circuits[0], QuantumCircuit)
    )
    found = [
        item[0] if isinstance(item, tuple) and item else getattr(item, "circuit", item)
        for item in ([circuits] if single else circuits)
    ]
    if not all(isinstance(circuit, QuantumCircuit) for circuit in found):
        raise SpamPairsError(
            "Pass the transpiled circuit, or the list of circuits or pubs, that ran."
        )
    return found


def _bit_arrays(result: Any, circuit: QuantumCircuit) -> tuple[list[BitArray], list[int]]:
    """The result's arrays, and the circuit's clbit behind each of their columns."""
    if isinstance(result, BitArray):
        found, wanted = {"all": result}, {"all": circuit.clbits}
    else:
        found = dict(result.data.items())
        wanted = {register.name: list(register) for register in circuit.cregs}
    if any(np.iscomplexobj(array) for array in found.values() if isinstance(array, np.ndarray)):
        raise SpamPairsError(IQ_DATA)
    found_sizes = {name: getattr(array, "num_bits", None) for name, array in found.items()}
    wanted_sizes = {name: len(bits) for name, bits in wanted.items()}
    if found_sizes != wanted_sizes or not any(wanted_sizes.values()):
        raise SpamPairsError(
            f"The result has the registers {found_sizes}, but the circuit has {wanted_sizes}. Pass "
            "a Sampler's result with the transpiled, measured circuit that made it."
        )
    columns = [circuit.find_bit(bit).index for bits in wanted.values() for bit in bits]
    return [found[name] for name, bits in wanted.items() if bits], columns


def _chosen_clbits(clbits: Any, circuit: QuantumCircuit, returned: list[int]) -> Sequence[int]:
    if clbits is None:
        return returned
    registers = {register.name: register for register in circuit.cregs}
    name = getattr(clbits, "name", clbits)
    if isinstance(name, str):
        if name not in registers:
            raise SpamPairsError(
                f"No register is named {name!r}. Choose from {listing(registers)}."
            )
        return [circuit.find_bit(bit).index for bit in registers[name]]
    chosen = index_list(clbits, "clbits")
    unknown = sorted(set(chosen) - set(returned))
    if unknown:
        raise SpamPairsError(
            f"The result has no clbit {listing(unknown)}. Choose from {listing(returned)}."
        )
    return chosen


def _twirled(settings: Settings | None, pub_result: Any, calibrated: Provenance) -> bool | None:
    if settings is not None:
        return settings.twirls_measurements
    if randomizations_of(pub_result):
        return calibrated.twirled if calibrated.randomizations else True
    return False if getattr(pub_result, "metadata", None) else None


def _compare_twirling(twirled: bool | None, calibrated: Provenance) -> None:
    if None not in (twirled, calibrated.twirled) and twirled != calibrated.twirled:
        ran, calibration = ("on", "off") if twirled else ("off", "on")
        warn(
            f"Twirling was {ran} for this data, but measurement twirling was {calibration} for the "
            "calibration. It changes the readout errors, so the correction is wrong. Calibrate "
            "with `exp.run(sampler=...)` and the Sampler that runs your circuits."
        )


def _compare_backend(job: Any, calibrated: Provenance) -> None:
    name = getattr(job.backend(), "name", None) if hasattr(job, "backend") else None
    if None not in (name, calibrated.backend) and name != calibrated.backend:
        warn(
            f"This job ran on the backend {name!r}, but the calibration is of "
            f"{calibrated.backend!r}. Calibrate the backend that runs your circuits."
        )


def _compare_device(circuit: QuantumCircuit, calibrated: Provenance) -> None:
    """Transpiling for a device with a coupling map makes a circuit exactly as wide as it is."""
    if calibrated.coupling and calibrated.device_qubits not in (None, circuit.num_qubits):
        cause = "was not transpiled" if circuit.layout is None else "is for another backend"
        warn(
            f"The circuit has {circuit.num_qubits} qubits and the calibrated backend "
            f"{calibrated.device_qubits}, so it {cause}. Its qubit numbers are taken as physical. "
            "Pass the transpiled circuit that ran on the calibrated backend."
        )
