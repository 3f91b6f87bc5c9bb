"""Hand out users' observables to pubs, and place each on its pub's bits."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Number
from typing import Any

import numpy as np
from qiskit.quantum_info import PauliList

from ..errors import SpamPairsError, listing, warn
from ..mitigation.request.observables import DiagonalFunction, ProductSum
from .counts import require_points
from .diagonals import OPERATOR_TYPES, parse_diagonal
from .pubs import Pub


def is_list_of_observables(diagonal: Any) -> bool:
    """A list of numbers is one observable, and so is a square matrix of them."""
    if isinstance(diagonal, PauliList):
        return True
    if isinstance(diagonal, np.ndarray):
        return diagonal.dtype.kind in "OU" and diagonal.ndim == 1
    if not isinstance(diagonal, list | tuple) or not diagonal or isinstance(diagonal[0], Number):
        return False
    rows_of_numbers = all(
        isinstance(row, list | tuple | np.ndarray)
        and len(row) == len(diagonal)
        and isinstance(row[0], Number)
        for row in diagonal
    )
    return not rows_of_numbers


def one_for_each(diagonal: Any, count: int, is_single: bool) -> Sequence[Any]:
    """What to evaluate each of several sets of data with: an observable or a list of them."""
    if is_single or not is_list_of_observables(diagonal):
        return [diagonal] * count
    if len(diagonal) == count:
        return list(diagonal)
    if count == 1:
        return [diagonal]
    raise SpamPairsError(
        f"There are {len(diagonal)} observables for {count} pubs. Pass one for each pub, or a list "
        f"for each, as in `[observables] * {count}`."
    )


def observable_of_pub(diagonal: Any, pub: Pub, chose_clbits: bool) -> ProductSum | DiagonalFunction:
    """Bit i is clbit i. An operator that only fits the circuit's qubits has been laid out."""
    require_points(pub.shape)
    circuit, width = pub.circuit, len(pub.qubits)
    if not isinstance(diagonal, OPERATOR_TYPES) or diagonal.num_qubits != circuit.num_qubits:
        return parse_diagonal(diagonal, width)
    if circuit.num_qubits not in (width, circuit.num_clbits):
        return _from_physical(parse_diagonal(diagonal, circuit.num_qubits), pub)
    observable = parse_diagonal(diagonal, width)
    if circuit.layout is not None and not chose_clbits and isinstance(observable, ProductSum):
        on_qubits = [0 if qubit is None else qubit for qubit in pub.qubits]
        if _terms(observable.operators[:, on_qubits], observable) != _terms(
            observable.operators, observable
        ):
            warn(
                "The observable is as wide as both the clbits and the qubits of this circuit, so "
                "it may have been laid out. Its bit i was taken as clbit i, which is wrong after "
                "`apply_layout`. Pass it as it was before that, and confirm with "
                f"`clbits=range({width})`."
            )
    return observable


def _terms(operators: Any, observable: ProductSum) -> list[tuple[bytes, float]]:
    return sorted(zip((row.tobytes() for row in operators), observable.coefficients, strict=True))


def _from_physical(observable: Any, pub: Pub) -> ProductSum:
    used = np.flatnonzero(observable.operators.any(axis=0)).tolist()
    bit_of = {qubit: bit for bit, qubit in enumerate(pub.qubits)}
    if unread := [qubit for qubit in used if qubit not in bit_of]:
        raise SpamPairsError(
            "The observable is as wide as the circuit's qubits, so it was taken as laid out. It "
            f"acts on qubit(s) {listing(unread)}, which these clbits do not hold. Measure them."
        )
    operators = np.zeros((len(observable.operators), len(pub.qubits)), dtype=np.uint8)
    operators[:, [bit_of[qubit] for qubit in used]] = observable.operators[:, used]
    return ProductSum(operators, observable.coefficients)
