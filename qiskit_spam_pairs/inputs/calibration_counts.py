"""Read the counts of prepared states, as ``from_counts`` takes them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..arguments import index_list, with_labels
from ..bits import Bits, Tally, to_strings
from ..design.designs import MAX_CIRCUITS
from ..errors import SpamPairsError, listing
from ..fitting.measurements.moments import Circuit, Moments
from .counts import is_memory, parse_keys, parse_tally

_MAX_INPUT_CIRCUITS = 4 * MAX_CIRCUITS
_ONE_QUBIT_PER_BIT = "Pass one qubit for each of their bits."


def read_calibration_counts(
    counts: Any, qubits: Any, shots: Any, previous: Any
) -> tuple[tuple[int, ...], Moments]:
    """``counts`` maps prepared states to counts or lists of counts, or is a list of such pairs."""
    entries = _entries(with_labels(counts))
    keys = parse_keys([state for state, _ in entries])
    if qubits is None and not keys.width_is_known:
        raise SpamPairsError("Integer, hex and 0b states have no width. Pass `qubits` as well.")
    qubits = index_list(range(keys.width) if qubits is None else qubits, "qubits")
    states = keys.as_wide_as(len(qubits), "prepared states", _ONE_QUBIT_PER_BIT)
    labels = to_strings(states)
    before = _predecessors(previous, labels)

    def circuits() -> Iterator[Circuit]:
        for state, label, (_, data) in zip(states, labels, entries, strict=True):
            yield Circuit(state, tally_of(label, data, len(qubits), shots), before.get(label))

    return qubits, Moments.collect(circuits())


def parse_states(labels: Sequence[Any], size: int, what: str = "prepared states") -> Bits:
    return parse_keys(labels).as_wide_as(size, what, _ONE_QUBIT_PER_BIT)


def tally_of(label: str, data: Any, width: int, shots: Any = None) -> Tally:
    try:
        return parse_tally(data, width, shots)
    except SpamPairsError as error:
        raise SpamPairsError(f"For the prepared state {label}: {error}") from error


def _predecessors(previous: Any, labels: Sequence[str]) -> dict[str, Bits]:
    if previous is None:
        return {}
    if not isinstance(previous, Mapping):
        raise SpamPairsError(
            "`previous` must map each prepared state to the state of the circuit that ran before "
            'it, as in {"01": "11", "11": "01"}. The first circuit of a job follows its last.'
        )
    known = {state: before for state, before in previous.items() if before is not None}
    if not known:
        return {}
    size, what = len(labels[0]), "states in `previous`"
    states = to_strings(parse_states(list(known), size, what))
    before = dict(zip(states, parse_states(list(known.values()), size, what), strict=True))
    if before.keys().isdisjoint(labels):
        raise SpamPairsError(
            f"`previous` names none of the prepared states, but {listing(states, 3)}. Write its "
            "keys as those of `counts`."
        )
    return {label: np.asarray(bits) for label, bits in before.items()}


def _entries(counts: Any) -> list[tuple[Any, Any]]:
    try:
        entries = [
            (state, data)
            for state, value in (counts.items() if isinstance(counts, Mapping) else counts)
            for data in (
                value if isinstance(value, list | tuple) and not is_memory(value) else [value]
            )
        ]
    except (TypeError, ValueError) as error:
        raise SpamPairsError(
            'Expected a mapping from prepared states to counts, as in {"01": {"01": 98, "00": 2}}.'
        ) from error
    if not 0 < len(entries) <= _MAX_INPUT_CIRCUITS:
        raise SpamPairsError(
            f"A calibration needs the counts of between 1 and {_MAX_INPUT_CIRCUITS} circuits; "
            f"these are {len(entries) or 'empty'}."
        )
    return entries
