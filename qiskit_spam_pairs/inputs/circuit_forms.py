"""Find the circuits behind a result: in what the user passed, or in the job itself."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from qiskit import QuantumCircuit

from .. import upstream
from ..arguments import qubits_and_clbits
from ..backends.settings import look_up
from ..errors import SpamPairsError, listing, warn

NO_CIRCUIT = (
    "Pass the transpiled circuit, or the list of circuits or pubs, that ran. Without them, pass "
    "`qubits`: the physical qubit behind each bit."
)


@dataclass(frozen=True, eq=False)
class Source:
    """The circuit behind one pub's result.

    Attributes:
        is_certain: Whether it is known to be what ran, so that it needs no checks.
        item: The item of an Executor's program that it came from.
        is_outline: Whether it only stands for the user's ``qubits``.
    """

    circuit: QuantumCircuit
    is_certain: bool = False
    item: Any = None
    is_outline: bool = False

    def randomized_axes(self, shape: tuple[int, ...], has_masks: bool) -> Sequence[int]:
        """Which leading axes of an Executor's arrays only repeat the circuit. The others sweep."""
        axes = range(len(shape))
        if self.item is not None:
            if tuple(self.item.shape) != shape:
                raise SpamPairsError(
                    f"This result has the shape {shape}, but its item of the program has "
                    f"{tuple(self.item.shape)}. Pass the program that ran, with its whole result."
                )
            swept = tuple(look_up(self.item, "samplex_arguments", "shape") or ())
            sizes = (1,) * (len(shape) - len(swept)) + swept
            return [k for k in axes if sizes[k] == 1] if hasattr(self.item, "samplex") else ()
        if self.circuit.num_parameters:
            axes = axes[:1] if has_masks else axes[:0]
        elif not (self.is_outline or _changes_basis(self.circuit)):
            return axes
        if axes and max(shape) > 1:
            warn(
                f"The leading axes {shape} of this Executor result may be randomizations or a "
                f"sweep, which only its program says. Axis {listing(axes)} was averaged over, and "
                "that is wrong for a sweep. Pass the job, or the program in place of the circuit. "
                "If nothing was swept, a circuit with no parameters will do."
            )
        return axes


def _changes_basis(circuit: QuantumCircuit) -> bool:
    """Whether a box leaves its basis to the program's arguments, which can sweep it."""
    boxes = (step.operation for step in circuit.data if step.name == "box")
    return any(type(mark).__name__ == "ChangeBasis" for box in boxes for mark in box.annotations)


def read_sources(given: Any, is_certain: bool = False) -> list[Source]:
    """From a circuit, a pub, a list of either, an Executor's program, or a job's inputs."""
    if isinstance(given, Mapping):
        inputs = given.get("params", given)
        given = inputs.get("pubs") or upstream.program_in(inputs)
    if isinstance(getattr(given, "items", None), list):
        given = given.items
    entries = given if isinstance(given, list | tuple) and not _is_pub(given) else [given]
    sources = []
    for entry in entries:
        circuit = entry[0] if isinstance(entry, list | tuple) and entry else entry
        circuit = getattr(circuit, "circuit", circuit)
        if not isinstance(circuit, QuantumCircuit):
            raise SpamPairsError(NO_CIRCUIT)
        sources.append(Source(circuit, is_certain, entry if _is_program_item(entry) else None))
    return sources


def sources_in_job(job: Any) -> list[Source] | None:
    """The circuits that a job holds, if it does."""
    circuits = getattr(job, "circuits", None)
    held = circuits() if callable(circuits) else getattr(job, "inputs", None)
    try:
        return read_sources(held or upstream.pubs_of_job(job), is_certain=True)
    except SpamPairsError:
        return None


def source_from_qubits(qubits: Any) -> Source:
    """A circuit that only says which qubit each clbit holds."""
    physical, clbits = qubits_and_clbits(qubits, None)
    clbits = clbits or tuple(range(len(physical)))
    circuit = QuantumCircuit(max(physical) + 1, max(clbits) + 1)
    circuit.measure(physical, clbits)
    return Source(circuit, is_certain=True, is_outline=True)


def _is_program_item(entry: Any) -> bool:
    """An Executor's item is shaped like a pub, but leaves the shots to its program."""
    return hasattr(entry, "shape") and hasattr(entry, "size") and not hasattr(entry, "shots")


def _is_pub(entry: Sequence[Any]) -> bool:
    """A circuit followed by its values and shots. JSON turns that tuple into a list."""

    def holds_circuit(item: Any) -> bool:
        first = item[0] if isinstance(item, list | tuple) and item else item
        return isinstance(getattr(first, "circuit", first), QuantumCircuit)

    return len(entry) > 1 and isinstance(entry[0], QuantumCircuit) and not holds_circuit(entry[1])
