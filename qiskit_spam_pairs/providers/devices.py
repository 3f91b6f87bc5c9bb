"""What a backend says about itself."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from qiskit.providers import BackendV2
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import IBMBackend
from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

from ..arguments import coupling_edges
from ..design.neighborhoods import Edges
from ..errors import SpamPairsError

PLAIN_OPERATIONS = ("x", "measure")
TWIRLED_OPERATIONS = ("sx", "rz", "measure")


class UnnamedBackend(BasicSimulator):
    """Stands in for the device of a Sampler that does not say what it runs on."""


def is_from_ibm(backend: Any) -> bool:
    return isinstance(backend, IBMBackend | FakeBackendV2)


def runtime_would_replace(backend: Any) -> bool:
    """Whether the runtime's Sampler would run a simulation of this backend in its place."""
    # Simulating a GenericBackendV2 is what its own `run` does, unless a subclass replaces that.
    is_generic = getattr(type(backend), "run", None) is GenericBackendV2.run
    return not (is_generic or is_from_ibm(backend) or isinstance(backend, AerSimulator))


def configured(backend: Any, name: str) -> Any:
    """One field of a backend's configuration, or None. Most backends have no configuration."""
    return getattr(_optional_call(backend, "configuration"), name, None)


def most_shots(backend: BackendV2) -> int | None:
    """The cap on a circuit's shots, in any of the places where providers state one."""
    if is_from_ibm(backend):
        return None  # IBM still lists `max_shots`, but no longer enforces it
    bounds = getattr(backend.options, "validator", {}).get("shots")
    stated = [
        getattr(backend, "MAX_SHOTS", None),
        getattr(backend, "max_shots", None),
        None if isinstance(backend, AerSimulator) else configured(backend, "max_shots"),
        bounds[1] if isinstance(bounds, tuple) else None,
    ]
    return min((cap for cap in stated if isinstance(cap, int) and cap > 0), default=None)


def faults(backend: BackendV2, qubits: Iterable[int], operations: Sequence[str]) -> dict[int, str]:
    """For each of these qubits that cannot run the operations, what is wrong with it."""
    properties = _optional_call(backend, "properties")
    faulty_qubits = set(_optional_call(properties, "faulty_qubits") or ())
    faulty_gates = {
        (gate.gate, *gate.qubits) for gate in _optional_call(properties, "faulty_gates") or ()
    }
    target = backend.target
    found = {}
    for qubit in qubits:
        broken = [name for name in operations if (name, qubit) in faulty_gates]
        if qubit in faulty_qubits:
            found[qubit] = "is marked as faulty"
        elif broken:
            found[qubit] = f"has a faulty `{broken[0]}`"
        elif "measure" in target and not target.instruction_supported("measure", (qubit,)):
            found[qubit] = "cannot be measured"
    return found


def working_qubits(backend: BackendV2) -> list[int]:
    """The qubits that can be prepared and measured."""
    if not backend.num_qubits:
        raise SpamPairsError(f"{backend.name!r} has no fixed size. Pass `physical_qubits`.")
    qubits = range(backend.num_qubits)
    unusable = faults(backend, qubits, PLAIN_OPERATIONS + TWIRLED_OPERATIONS)
    return [qubit for qubit in qubits if qubit not in unusable] or list(qubits)


def can_read_twice(backend: BackendV2) -> bool:
    """A target has no flag for this, but resets and branches both need such readings."""
    if configured(backend, "multi_meas_enabled") is False:
        return False
    names = backend.target.operation_names
    return any(name in ("reset", "if_else") or name.startswith("measure_") for name in names)


def longest_duration(backend: BackendV2, operation: str) -> float:
    """In seconds, over all qubits. It is 0 if the backend does not say."""
    entries = backend.target[operation].values() if operation in backend.target else ()
    return max((getattr(entry, "duration", None) or 0.0 for entry in entries), default=0.0)


def device_coupling(backend: BackendV2 | None) -> Edges | None:
    return coupling_edges(getattr(backend, "coupling_map", None))


def describe_device(backend: BackendV2 | None, qubits: Sequence[int]) -> dict[str, Any]:
    """The fields of ``Provenance`` that a backend can give, as plain JSON values."""
    if backend is None or isinstance(backend, UnnamedBackend):
        return {}
    edges = device_coupling(backend)
    return {
        "backend": str(backend.name),
        "device_qubits": backend.num_qubits,
        "coupling": None if edges is None else [list(edge) for edge in edges],
        "coordinates": device_coordinates(backend, qubits),
        "default_rep_delay": configured(backend, "default_rep_delay"),
        "operations": [] if edges is None else sorted(backend.target.operation_names),
    }


def device_coordinates(backend: BackendV2, qubits: Sequence[int]) -> list[list[float]] | None:
    points = np.array(configured(backend, "coords") or [], float)
    if points.ndim != 2 or points.shape[1] != 2 or len(points) <= max(qubits):
        return None
    return points[list(qubits)].tolist()


def _optional_call(owner: Any, name: str) -> Any:
    method = getattr(owner, name, None)
    return method() if callable(method) else None


def stand_in_error(backend: BackendV2) -> SpamPairsError:
    return SpamPairsError(
        f"The runtime's Sampler does not run on {backend.name!r}, but on a simulation of it. Pass "
        "`sampler=BackendSamplerV2(backend=backend)` to `run`."
    )
