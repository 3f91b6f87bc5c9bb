"""Calibrations that other tools made, and the model in the forms that other tools take."""

from __future__ import annotations

import copy
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from qiskit.quantum_info import PauliLindbladMap
from qiskit.transpiler import InstructionProperties, Target
from qiskit_experiments.data_processing import LocalReadoutMitigator

from ..arguments import index_list, whole_number
from ..calibration.record import Calibration, product_calibration
from ..errors import SpamPairsError, listing, warn
from ..model.generators import twirled_flip_rates, twirled_generators
from ..model.readout_model import ReadoutModel
from ..provenance import Provenance
from .json_files import PathLike, read_json

_DEAD_RATE = 3.5  # a fidelity of 0.001, where 0 would take an infinite rate


def import_local_mitigator(mitigator: Any, shots: int | None) -> Calibration:
    if not isinstance(mitigator, LocalReadoutMitigator):
        raise SpamPairsError(
            f"Expected a LocalReadoutMitigator, not a {type(mitigator).__name__}. For a "
            "CorrelatedReadoutError run, pass its ExperimentData to `from_experiment_data`."
        )
    matrices = mitigator.settings["assignment_matrices"]
    return _import(mitigator.qubits, matrices, shots, "The mitigator")


def import_m3_file(path: PathLike, shots: int | None) -> Calibration:
    name = repr(str(path))
    document = read_json(path)
    header = document if isinstance(document, dict) else {"cals": document}
    entries = header.get("cals")
    if not isinstance(entries, list) or all(entry is None for entry in entries):
        raise SpamPairsError(
            f"{name} is not an mthree calibration file: it has no list of matrices. For a file "
            "that this package saved, use `load`."
        )
    qubits = [qubit for qubit, entry in enumerate(entries) if entry is not None]
    backend, time = (header.get(key) for key in ("backend", "timestamp"))
    return _import(
        qubits,
        [entries[qubit] for qubit in qubits],
        header.get("shots") if shots is None else shots,
        name,
        backend=backend if isinstance(backend, str) else None,
        device_qubits=len(entries),
        time=time if isinstance(time, str) else None,
    )


def _import(
    qubits: Any, matrices: Sequence[Any], shots: Any, name: str, **origin: Any
) -> Calibration:
    qubits = index_list(qubits, "qubits")
    rates = []
    for qubit, entry in zip(qubits, matrices, strict=True):
        try:
            matrix = np.array(entry, dtype=float)
        except (TypeError, ValueError, OverflowError):
            matrix = np.zeros(0)
        # The tolerance admits single precision, in which mthree stores its matrices.
        if (
            matrix.shape != (2, 2)
            or matrix.min() < 0
            or not np.allclose(matrix.sum(axis=0), 1, atol=1e-4)
        ):
            raise SpamPairsError(
                f"{name} has no valid matrix for qubit {qubit}: {entry!r:.100}. It must be 2 x 2, "
                "indexed [measured, prepared], with columns that sum to 1."
            )
        rates.append((matrix[1, 0], matrix[0, 1]))
    if shots is None:
        warn(
            f"{name} does not say how many shots it was calibrated with, so standard errors will "
            "omit the calibration's share. Pass `shots=` to include it."
        )
    else:
        shots = whole_number(shots, "shots", 1)
    provenance = Provenance(shots=shots and 2 * shots, **origin)
    return product_calibration(qubits, np.array(rates), shots, provenance)


def pauli_lindblad_map(model: ReadoutModel, dead: Collection[int], width: int) -> PauliLindbladMap:
    """On ``width`` physical qubits, of which ``dead`` cannot be corrected."""
    if width <= max(model.qubits):
        raise SpamPairsError(
            f"A map on {width} qubits cannot hold the physical qubit {max(model.qubits)}. Pass the "
            "`num_qubits` of the device."
        )
    # No rate gives the negative fidelity of a qubit that is mostly misread.
    inverted = np.array(model.qubits)[twirled_flip_rates(model) >= 0.5].tolist()
    lost = sorted({*dead, *inverted})
    if lost:
        warn(
            f"Qubit(s) {listing(lost)} are dead or mostly misread. The map gives them a fidelity "
            "near 0, so observables on them will be meaningless. The other qubits remain usable."
        )
    kept = [index for index, qubit in enumerate(model.qubits) if qubit not in lost]
    alive = model.restrict(kept, range(model.size))
    terms = [("X", [qubit], _DEAD_RATE) for qubit in lost]
    for indices, rate in twirled_generators(alive).items() if kept else ():
        terms.append(("X" * len(indices), sorted(alive.qubits[i] for i in indices), rate))
    return PauliLindbladMap.from_sparse_list(terms, width)


def target_with_errors(model: ReadoutModel, dead: Collection[int], target: Target) -> Target:
    if not isinstance(target, Target):
        raise SpamPairsError(f"Expected a Target, not a {type(target).__name__}.")
    if "measure" not in target or None in target["measure"]:
        raise SpamPairsError(
            "This Target has no `measure` on single qubits that could hold their errors. Pass the "
            "`target` of the device that was calibrated."
        )
    if beyond := [qubit for qubit in model.qubits if qubit >= target.num_qubits]:
        raise SpamPairsError(
            f"This Target has {target.num_qubits} qubits, and lacks the calibrated qubit(s) "
            f"{listing(beyond)}. Pass the `target` of the device that was calibrated."
        )
    updated = copy.deepcopy(target)
    for qubit, rate in zip(model.qubits, twirled_flip_rates(model).tolist(), strict=True):
        # A provider may have taken a faulty qubit's measurement out.
        if (qubit,) in target["measure"]:
            duration = getattr(target["measure"][qubit,], "duration", None)
            properties = InstructionProperties(duration, 1.0 if qubit in dead else rate)
            updated.update_instruction_properties("measure", (qubit,), properties)
    return updated


def check_device(origin: Provenance, target: Target, name: str | None) -> None:
    """Warn if the Target, or the backend of this name, is known not to be the calibrated one."""
    couplings = target.build_coupling_map() if origin.coupling else None
    theirs = {tuple(sorted(edge)) for edge in couplings or ()}
    ours = set(origin.coupling or ())
    if origin.device_qubits not in (None, target.num_qubits):
        difference = f"has {target.num_qubits} qubits, and that had {origin.device_qubits}"
    elif theirs - ours and ours - theirs:  # a provider takes faulty couplings out, and back in
        difference = "has other couplings"
    elif None not in (name, origin.backend) and name != origin.backend:
        difference = f"is of {name!r}, and that was {origin.backend!r}"
    else:
        return
    warn(
        f"This Target is not of the calibrated device: it {difference}. The errors written into "
        "it are another device's. Pass the `target` of the device that was calibrated."
    )
