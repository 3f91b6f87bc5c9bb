"""A backend that answers calibration circuits with recorded counts."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from .. import upstream
from ..arguments import index_list
from ..bits import Bits, to_strings
from ..errors import SpamPairsError
from ..inputs.counts import parse_keys, parse_tally
from .base import JobState, ShotBackend, classical_rounds


class ReplayBackend(ShotBackend):
    """Replays a recorded calibration, so that the real experiment can run on hardware counts.

    By default each circuit gets all of its state's recorded shots. Fewer are drawn from them
    without replacement, and more are never invented.

    Args:
        counts: ``{prepared state: counts}``.
        qubits: The physical qubit behind each bit. By default 0, 1, 2, ...
        coupling_map: The device's couplings, between physical qubits.
        seed: Seeds the choice and order of the shots.
        name: The backend's name.
    """

    def __init__(
        self,
        counts: Mapping[Any, Any],
        qubits: Iterable[int] | None = None,
        *,
        coupling_map: Iterable[Iterable[int]] | None = None,
        seed: int | None = None,
        name: str = "replay",
    ) -> None:
        if not isinstance(counts, Mapping) or not counts:
            raise SpamPairsError("Expected a mapping from prepared states to recorded counts.")
        keys = parse_keys(list(counts))
        self._qubits = index_list(range(keys.width) if qubits is None else qubits, "qubits")
        size = len(self._qubits)
        labels = to_strings(
            keys.as_wide_as(size, "prepared states", "Pass one qubit for each bit.")
        )
        tallies = [parse_tally(each, size) for each in counts.values()]
        if len(set(labels)) < len(labels) or any((tally.counts % 1).any() for tally in tallies):
            raise SpamPairsError("A recording must hold each state once, with whole counts.")
        self._recorded = dict(zip(labels, tallies, strict=True))
        super().__init__(name, self._qubits, coupling_map, seed)
        upstream.set_configuration(self, multi_meas_enabled=False)
        self.set_options(shots=int(max(tally.total for tally in tallies)))

    def _sample(
        self, circuit: QuantumCircuit, shots: int, rng: np.random.Generator, job: JobState
    ) -> Bits:
        rounds = classical_rounds(circuit)
        if rounds is None or len(rounds) > 1:
            raise SpamPairsError("A recording can answer only X gates and final measurements.")
        state, qubit_of = rounds[0]
        excited = set(np.flatnonzero(state).tolist())
        label = "".join("01"[qubit in excited] for qubit in reversed(self._qubits))
        if label not in self._recorded or not excited.union(qubit_of.values()) <= set(self._qubits):
            raise SpamPairsError(
                f"The recording of qubits {list(self._qubits)} does not hold this circuit, which "
                f"prepares {label} there. Use only recorded qubits and states."
            )
        tally = self._recorded[label]
        if job.exact_shots and shots > tally.total:
            raise SpamPairsError(
                f"Only {tally.total:.0f} shots of {label} were recorded, not {shots}."
            )
        every = np.repeat(np.arange(len(tally.counts)), tally.counts.astype(int))
        rows = rng.permutation(every)[:shots]
        clbits = np.zeros((len(rows), circuit.num_clbits), dtype=np.uint8)
        columns = [self._qubits.index(qubit) for qubit in qubit_of.values()]
        clbits[:, list(qubit_of)] = tally.bits[rows][:, columns]
        return clbits
