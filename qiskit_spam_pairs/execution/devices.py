"""What a backend says about its qubits."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit.providers import BackendV2

from ..design.neighborhoods import Edges
from ..errors import SpamPairsError
from ..inputs.arguments import coupling_edges


def working_qubits(backend: BackendV2) -> list[int]:
    """The qubits that can be measured and are not marked as faulty."""
    if not backend.num_qubits:
        raise SpamPairsError(f"{backend.name!r} has no fixed size. Pass `physical_qubits`.")
    faulty = _optional_call(_optional_call(backend, "properties"), "faulty_qubits") or ()
    qubits = [qubit for qubit in range(backend.num_qubits) if qubit not in faulty]
    return [q for q in qubits if backend.target.instruction_supported("measure", (q,))] or qubits


def device_coupling(backend: BackendV2 | None) -> Edges | None:
    return coupling_edges(getattr(backend, "coupling_map", None))


def describe_device(backend: BackendV2 | None, qubits: Sequence[int]) -> dict[str, Any]:
    """The fields of ``Provenance`` that a backend can give, as plain JSON values."""
    if backend is None:
        return {}
    edges = device_coupling(backend)
    return {
        "backend": str(backend.name),
        "device_qubits": backend.num_qubits,
        "coupling": None if edges is None else [list(edge) for edge in edges],
        "coordinates": device_coordinates(backend, qubits),
    }


def device_coordinates(backend: BackendV2, qubits: Sequence[int]) -> list[list[float]] | None:
    points = np.array(
        getattr(_optional_call(backend, "configuration"), "coords", None) or [], float
    )
    if points.ndim != 2 or points.shape[1] != 2 or len(points) <= max(qubits):
        return None
    return points[list(qubits)].tolist()


def _optional_call(owner: Any, name: str) -> Any:
    """Only IBM's backends have these methods."""
    method = getattr(owner, name, None)
    return method() if callable(method) else None
