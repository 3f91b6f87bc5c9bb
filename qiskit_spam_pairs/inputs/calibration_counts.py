"""Read the counts of prepared states, as ``from_counts`` takes them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..arguments import index_list, with_labels
from ..bits import Bits, Tally, to_strings
from ..calibration.designs import MAX_CIRCUITS
from ..calibration.moments import Circuit, Moments
from ..errors import SpamPairsError, listing
from .counts import are_unquoted, is_memory, parse_keys, parse_tally

_MAX_INPUT_CIRCUITS = 4 * MAX_CIRCUITS
_MOST_MISREAD = 0.25  # halfway between a perfect readout and one that says nothing
_ONE_QUBIT_PER_BIT = "Pass one qubit for each of their bits."


def read_calibration_counts(
    counts: Any, qubits: Any, shots: Any, previous: Any
) -> tuple[tuple[int, ...], Moments]:
    """``counts`` maps prepared states to counts or lists of counts, or is a list of such pairs."""
    entries = _entries(with_labels(counts))
    given = [state for state, _ in entries]
    if qubits is None and not (keys := parse_keys(given)).width_is_known:
        raise SpamPairsError("Integer, hex and 0b states have no width. Pass `qubits` as well.")
    qubits = index_list(range(keys.width) if qubits is None else qubits, "qubits")
    size = len(qubits)
    states = parse_states(given, size, unquoted=are_unquoted(given, size))
    labels = to_strings(states)
    before = _predecessors(previous, labels)
    # One circuit's few keys may leave open what those of all circuits settle.
    unquoted = None
    if all(isinstance(data, Mapping) or _is_series_of_counts(data) for _, data in entries):
        unquoted = are_unquoted((key for _, data in entries for key, _ in data.items()), size)

    def circuits() -> Iterator[Circuit]:
        for state, label, (_, data) in zip(states, labels, entries, strict=True):
            yield Circuit(state, tally_of(label, data, size, shots, unquoted), before.get(label))

    moments = Moments.collect(circuits())
    _refuse_reversed_labels(moments)
    return qubits, moments


def _is_series_of_counts(data: Any) -> bool:
    return isinstance(data, pd.Series) and not data.index.equals(pd.RangeIndex(len(data)))


def _refuse_reversed_labels(moments: Moments) -> None:
    """Read backwards, such labels fit the counts. The fit would take their qubits for dead."""
    differs = moments.states != moments.states[:, ::-1]
    misread = moments.flip_counts / moments.shots[:, None]
    if_reversed = np.where(differs, 1 - misread, misread)
    if differs.any() and max(if_reversed[differs].mean(), if_reversed.mean()) < _MOST_MISREAD:
        raise SpamPairsError(
            "The prepared states are labelled in the other bit order than the counts: reversed, "
            f"they match {1 - if_reversed.mean():.0%} of the bits read. Both need qubit 0 "
            "rightmost. With the states as bit strings, pass `{state[::-1]: each for state, each "
            "in counts.items()}`. Or reverse the measured strings, if those have qubit 0 first."
        )


def parse_states(
    labels: Sequence[Any], size: int, what: str = "prepared states", *, unquoted: bool = False
) -> Bits:
    return parse_keys(labels, unquoted=unquoted).as_wide_as(size, what, _ONE_QUBIT_PER_BIT)


def tally_of(
    label: str, data: Any, width: int, shots: Any = None, unquoted: bool | None = None
) -> Tally:
    try:
        return parse_tally(data, width, shots, unquoted)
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
    size, given = len(labels[0]), [list(known), list(known.values())]
    unquoted = are_unquoted(given[0] + given[1], size)
    after, earlier = (
        parse_states(x, size, "states in `previous`", unquoted=unquoted) for x in given
    )
    states = to_strings(after)
    before = dict(zip(states, earlier, strict=True))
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
