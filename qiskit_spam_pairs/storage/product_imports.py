"""Calibrations that other tools made: one 2 x 2 matrix per qubit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit_experiments.data_processing import LocalReadoutMitigator

from ..arguments import index_list, whole_number
from ..calibration.record import Calibration, product_calibration
from ..errors import SpamPairsError, warn
from ..provenance import Provenance
from .json_files import PathLike, read_json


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
