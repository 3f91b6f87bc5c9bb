"""Check the plain arguments that users pass, and turn them into plain Python values."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import islice
from numbers import Integral, Real
from typing import Any, TypeAlias

import pandas as pd
from qiskit import QuantumCircuit

from .errors import SpamPairsError, listing

MAX_QUBITS = 2000
NeighborhoodSpec: TypeAlias = str | int | Mapping[int, Iterable[int]]

MAX_INDEX = 100_000


def whole_number(value: Any, name: str, minimum: int = 0) -> int:
    if not _is_whole(value) or value < minimum:
        raise SpamPairsError(f"`{name}` must be a whole number, {minimum} or more, not {value!r}.")
    return int(value)


def flag(value: Any, name: str) -> bool:
    if value not in (True, False):
        raise SpamPairsError(f"`{name}` must be True or False, not {value!r}.")
    return bool(value)


def one_of(value: Any, name: str, choices: Sequence[str | None]) -> Any:
    chosen = value.strip().lower() if isinstance(value, str) else value
    if not isinstance(chosen, str | None) or chosen not in choices:
        options = ", ".join(map(repr, choices))
        raise SpamPairsError(f"`{name}` must be one of {options}, not {value!r}.")
    return chosen


def index_list(values: Any, name: str) -> tuple[int, ...]:
    """Distinct qubit or clbit numbers, in the order given."""
    if isinstance(values, Integral):
        values = [values]
    values = with_labels(values)
    if isinstance(values, Mapping | set | frozenset | str) or not isinstance(values, Iterable):
        raise SpamPairsError(
            f"`{name}` must be a list of integers, since their order matters, not a "
            f"{type(values).__name__}."
        )
    indices = tuple(_index(value, name) for value in islice(values, MAX_QUBITS + 1))
    if not 0 < len(indices) <= MAX_QUBITS:
        raise SpamPairsError(f"`{name}` must have between 1 and {MAX_QUBITS} entries.")
    repeated = [index for index, count in Counter(indices).items() if count > 1]
    if repeated:
        raise SpamPairsError(
            f"`{name}` has duplicate entries: {listing(repeated)}. Name each once."
        )
    return indices


def with_labels(values: Any) -> Any:
    """A pandas Series as a mapping, unless its index is just its order."""
    if isinstance(values, pd.DataFrame):
        raise SpamPairsError(
            "A DataFrame has labels on both axes. Pass one column, as `frame[name]`. For a "
            "calibration with a column for each prepared state, pass `frame.to_dict()`."
        )
    if not isinstance(values, pd.Series) or values.index.equals(pd.RangeIndex(len(values))):
        return values
    if not values.index.is_unique:
        raise SpamPairsError("The index of this Series repeats a label. Give each label once.")
    return values.to_dict()


def qubits_and_clbits(qubits: Any, clbits: Any) -> tuple[tuple[int, ...], tuple[int, ...] | None]:
    """``qubits`` may be M3's mapping from clbits to qubits, which stands for both."""
    qubits = with_labels(qubits)
    if isinstance(qubits, Mapping):
        if clbits is not None:
            raise SpamPairsError("A mapping in `qubits` names the clbits too. Leave out `clbits`.")
        items = sorted((_index(from_json_key(c), "qubits"), q) for c, q in qubits.items())
        clbits, qubits = [clbit for clbit, _ in items], [qubit for _, qubit in items]
    return index_list(qubits, "qubits"), None if clbits is None else index_list(clbits, "clbits")


def is_list_of_lists(values: Any) -> bool:
    """Whether ``qubits`` or ``clbits`` has an entry for each set of counts."""
    is_list = isinstance(values, list | tuple) and len(values) > 0
    return is_list and all(
        isinstance(each, Iterable) and not isinstance(each, str) for each in values
    )


def from_json_key(key: Any) -> Any:
    """JSON turns the keys of a mapping into text."""
    return int(key) if isinstance(key, str) and key.isdecimal() else key


def calibrated_qubits(qubits: Any, register: Sequence[int]) -> tuple[int, ...]:
    """The qubits given, or by default the whole register."""
    if qubits is None:
        return tuple(register)
    chosen = index_list(qubits, "qubits")
    require_calibrated(chosen, register)
    return chosen


def require_calibrated(qubits: Iterable[int], register: Collection[int]) -> None:
    unknown = sorted(set(qubits).difference(register))
    if unknown:
        raise SpamPairsError(
            f"Unknown qubit(s) {listing(unknown)}: they are not calibrated. This mitigator has the "
            f"physical qubits {listing(register, 16)}. Leave them out, or calibrate them too."
        )


def neighborhood_spec(spec: Any) -> NeighborhoodSpec:
    spec = with_labels(spec)
    if isinstance(spec, str):
        return one_of(spec, "neighborhoods", ["auto", "all"])
    if not isinstance(spec, Mapping):
        if not isinstance(spec, Real):
            raise SpamPairsError(
                '`neighborhoods` must be "auto", "all", a number of hops, or a mapping from each '
                f"qubit to its neighbours, not {spec!r}."
            )
        return whole_number(spec, "neighborhoods")
    mapping = {}
    for qubit, others in spec.items():
        neighbors = (
            others if isinstance(others, Iterable) and not isinstance(others, str) else [others]
        )
        mapping[_index(from_json_key(qubit), "neighborhoods")] = sorted(
            {_index(q, "neighborhoods") for q in neighbors}
        )
    return mapping


def coupling_edges(coupling_map: Any) -> tuple[tuple[int, int], ...] | None:
    """The undirected edges of a ``CouplingMap`` or a list of pairs."""
    if coupling_map is None:
        return None
    try:
        edges = [(_index(a, "coupling_map"), _index(b, "coupling_map")) for a, b in coupling_map]
    except (TypeError, ValueError) as error:
        raise SpamPairsError("`coupling_map` must be a CouplingMap or a list of pairs.") from error
    return tuple(sorted({(min(edge), max(edge)) for edge in edges}))


def clbits_by_register(circuit: QuantumCircuit) -> dict[str, list[int]]:
    return {reg.name: [circuit.find_bit(bit).index for bit in reg] for reg in circuit.cregs}


def _is_whole(value: Any) -> bool:
    """Tools that rewrite JSON or tables turn 3 into 3.0."""
    return isinstance(value, Real) and not isinstance(value, bool) and value % 1 == 0


def _index(value: Any, name: str) -> int:
    if not _is_whole(value) or not 0 <= value < MAX_INDEX:
        raise SpamPairsError(
            f"`{name}` must hold integers from 0 to {MAX_INDEX - 1}, not {value!r}."
        )
    return int(value)
