"""What a backend says about itself, and what it would therefore refuse."""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from qiskit.providers import BackendV2
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import IBMBackend
from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

from .. import upstream
from ..arguments import coupling_edges
from ..calibration.neighborhoods import Edges
from ..errors import SpamPairsError, listing, warn
from .settings import look_up

PLAIN_OPERATIONS = ("x", "measure")
TWIRLED_OPERATIONS = ("sx", "rz", "measure")
# These simulate a noise model, which they read in a thread of their own after `run` has returned.
_RUNS_ON_AER = AerSimulator.run, GenericBackendV2.run, FakeBackendV2.run
_WIDEST_STATEVECTOR = 28  # 4 GiB
_MARGIN = 1 + 1e-9  # the range of rep_delay is converted from microseconds, with rounding


@dataclass(frozen=True)
class Limits:
    """The most shots of a circuit, circuits of a job, and shots of a job. None for no limit."""

    shots: int | None = None
    circuits: int | None = None
    executions: int | None = None

    def circuits_per_job(self, shots: int) -> int | None:
        return least(self.circuits, self.executions and self.executions // shots)


def least(*limits: object) -> int | None:
    return min((each for each in limits if isinstance(each, int) and each > 0), default=None)


class UnnamedBackend(BasicSimulator):
    """Stands in for the device of a Sampler that does not say what it runs on."""


def is_from_ibm(backend: Any) -> bool:
    return isinstance(backend, IBMBackend | FakeBackendV2)


def runs_on_aer(backend: Any) -> bool:
    return getattr(type(backend), "run", None) in _RUNS_ON_AER


def starts_perfectly(backend: Any) -> bool:
    """Whether it is a simulator that begins every shot in the state 0."""
    return runs_on_aer(backend) or type(backend) is BasicSimulator


def runtime_would_replace(backend: Any) -> bool:
    """Whether the runtime's Sampler would run a simulation of this backend in its place."""
    # Simulating a GenericBackendV2 is what its own `run` does, unless a subclass replaces that.
    is_generic = getattr(type(backend), "run", None) is GenericBackendV2.run
    return not (is_generic or is_from_ibm(backend) or isinstance(backend, AerSimulator))


def places_qubits(backend: BackendV2) -> bool:
    """Whether it takes a circuit's qubits as virtual unless told otherwise, as Braket's QPUs do."""
    is_simulator = look_up(upstream.braket_device(backend), "type") == "SIMULATOR"
    verbatim = inspect.signature(backend.run).parameters.get("verbatim")
    return verbatim is not None and verbatim.default is not True and not is_simulator


def configured(backend: Any, name: str) -> Any:
    """One field of a backend's configuration, or None. Most backends have no configuration."""
    return getattr(_optional_call(backend, "configuration"), name, None)


def limits_of(backend: BackendV2) -> Limits:
    """From any of the places where providers state them."""
    if is_from_ibm(backend):  # IBM still lists `max_shots`, but no longer enforces it
        return Limits(circuits=backend.max_circuits)
    bounds = getattr(backend.options, "validator", {}).get("shots")
    braket = look_up(upstream.braket_device(backend), "properties")
    program_set = look_up(braket, "action", "braket.ir.openqasm.program_set")
    executions = least(look_up(program_set, "maximumTotalShots"))
    shots = least(
        getattr(backend, "MAX_SHOTS", None),
        getattr(backend, "max_shots", None),
        None if isinstance(backend, AerSimulator) else configured(backend, "max_shots"),
        bounds[1] if isinstance(bounds, tuple) else None,
        max(look_up(braket, "service", "shotsRange") or [0]),
        executions,
    )
    circuits = least(backend.max_circuits, look_up(program_set, "maximumExecutables"))
    return Limits(shots, circuits, executions)


def check_qubits(backend: BackendV2, qubits: Sequence[int], *, twirled: bool) -> None:
    operations = TWIRLED_OPERATIONS if twirled else PLAIN_OPERATIONS
    if found := faults(backend, qubits, operations) if backend.num_qubits else {}:
        raise SpamPairsError(
            f"On {backend.name!r}, {listing(f'qubit {q} {fault}' for q, fault in found.items())}. "
            "Leave such qubits out; without `physical_qubits`, the experiment does so itself."
        )
    if isinstance(backend, FakeBackendV2) and len(qubits) > _WIDEST_STATEVECTOR:
        warn(
            f"A fake backend is simulated with a state vector, which cannot hold {len(qubits)} "
            "qubits. Use qiskit_spam_pairs.testing.CorrelatedReadoutBackend.from_backend(backend)."
        )


def check_rep_delay(backend: BackendV2, rep_delay: Any) -> None:
    if configured(backend, "dynamic_reprate_enabled") is False and isinstance(backend, IBMBackend):
        raise SpamPairsError(f"{backend.name!r} has a fixed `rep_delay`. Leave it unset.")
    low, high = configured(backend, "rep_delay_range") or (0, float("inf"))
    if not isinstance(rep_delay, Real) or not low / _MARGIN <= float(rep_delay) <= high * _MARGIN:
        raise SpamPairsError(
            f"rep_delay={rep_delay!r} is outside the range of {backend.name!r}, which is {low:g} "
            f"to {high:g} seconds. Choose a value in that range, or leave it unset."
        )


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
    """IBM's devices say so. Elsewhere resets and branches show it, as both need such readings."""
    if isinstance(stated := configured(backend, "multi_meas_enabled"), bool):
        return stated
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
        "calibration_id": getattr(backend, "calibration_id", None),
        "init_errors": init_errors(backend, qubits),
        "operations": [] if edges is None else sorted(backend.target.operation_names),
    }


def init_errors(backend: BackendV2, qubits: Sequence[int]) -> list[float | None] | None:
    """Each qubit's chance of a wrong start, as far as the backend knows it."""
    if hasattr(backend, "init_errors"):  # a testing backend
        return backend.init_errors and [float(backend.init_errors[qubit]) for qubit in qubits]
    if starts_perfectly(backend):
        return [0.0] * len(qubits)
    entries = look_up(_optional_call(backend, "properties"), "qubits") or ()
    listed = {
        qubit: float(each.value)
        for qubit, entry in enumerate(entries)
        for each in entry
        if look_up(each, "name") == "init_error" and 0 <= each.value <= 1
    }
    return [listed.get(qubit) for qubit in qubits] if listed else None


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
        "`backend_run=True` to `run`, or `sampler=BackendSamplerV2(backend=backend)` if the "
        "backend spells its shots in hex."
    )
