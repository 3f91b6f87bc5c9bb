"""Read an observable in any of the forms that users write."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from qiskit.quantum_info import Operator, Pauli, SparseObservable, SparsePauliOp

from ..arguments import with_labels
from ..bits import Bits, Floats, encode, to_integers, to_strings
from ..errors import SpamPairsError, warn
from ..mitigation.request.observables import OPERATOR_LETTERS, DiagonalFunction, ProductSum
from .counts import are_unquoted, parse_keys

OPERATOR_TYPES = (Pauli, SparsePauliOp, SparseObservable)
_REMEDY = "It needs one position per qubit, with the first qubit rightmost."


def parse_diagonal(diagonal: Any, width: int) -> ProductSum | DiagonalFunction:
    diagonal = with_labels(diagonal)
    if diagonal is None:
        diagonal = "Z" * width
    if isinstance(diagonal, str):
        diagonal = {diagonal: 1.0}
    if isinstance(diagonal, Pauli | SparsePauliOp):
        return _from_paulis(SparsePauliOp(diagonal), width)
    if isinstance(diagonal, SparseObservable):
        return _from_sparse_observable(diagonal, width)
    if isinstance(diagonal, Mapping):
        return _from_mapping(diagonal, width)
    if isinstance(diagonal, Operator):
        diagonal = diagonal.data
    # Qiskit's operators are callable, but not as functions of a bit string.
    if hasattr(diagonal, "num_qubits"):
        raise SpamPairsError(f"Convert the {type(diagonal).__name__} to a SparsePauliOp first.")
    if callable(diagonal):
        return _from_callable(diagonal)
    values = _real(diagonal)
    if values.shape == (1 << width,) * 2:
        if np.count_nonzero(values) > np.count_nonzero(values.diagonal()):
            raise _not_diagonal("The matrix")
        if not isinstance(diagonal, np.ndarray):
            warn(
                f"These {len(values)} lists may be a matrix, or as many observables. They were "
                "read as a matrix. Pass `np.array(rows)` for that, or else each as "
                "`dict(enumerate(row))`."
            )
        values = values.diagonal()
    if values.shape != (1 << width,):
        raise SpamPairsError(
            f"The diagonal has shape {values.shape}, but {width} qubits need 2^{width} values. "
            "Check `qubits`, or pass a string, a dict, a callable or a SparsePauliOp."
        )
    return lambda strings: values[encode(strings, range(width))]


def _from_paulis(operator: SparsePauliOp, width: int) -> ProductSum:
    _require_width(operator.num_qubits, width)
    if operator.paulis.x.any():
        operator = operator.simplify(atol=0, rtol=0)
    off_diagonal = np.flatnonzero(operator.paulis.x.any(axis=1))
    if len(off_diagonal):
        raise _not_diagonal(f"The term {operator.paulis[off_diagonal[0]]}")
    return ProductSum(operator.paulis.z.astype(np.uint8), _real(operator.coeffs))


def _from_sparse_observable(observable: SparseObservable, width: int) -> ProductSum:
    _require_width(observable.num_qubits, width)
    terms = observable.simplify(0).to_sparse_list()
    operators = np.zeros((len(terms), width), dtype=np.uint8)
    for row, (letters, qubits, value) in zip(operators, terms, strict=True):
        if value and not set(letters) <= set(OPERATOR_LETTERS):
            raise _not_diagonal(f"The term {letters} on qubits {list(qubits)}")
        row[qubits] = [max(OPERATOR_LETTERS.find(letter), 0) for letter in letters]
    return ProductSum(operators, _real([value for _, _, value in terms]))


def _from_mapping(terms: Mapping[Any, Any], width: int) -> ProductSum:
    if not terms:
        raise SpamPairsError("The diagonal is an empty mapping. Give at least one term.")
    values = _real(list(terms.values()), len(terms))
    labels = [
        "".join(key.replace("_", " ").split()).upper() for key in terms if isinstance(key, str)
    ]
    if len(labels) < len(terms) or all(_is_number(label) for label in labels):
        # A lone key was typed, and has not been through a file.
        keys = parse_keys(list(terms), unquoted=len(terms) > 1 and are_unquoted(terms, width))
        strings = keys.as_wide_as(width, "keys of the diagonal", _REMEDY)
        return ProductSum.of_projectors(strings, values, list(range(width)))
    for label in labels:
        if set(label) & set("XY") and set(label) <= set("XY" + OPERATOR_LETTERS):
            raise _not_diagonal(f"{label!r:.80}")
        if not set(label) <= set(OPERATOR_LETTERS):
            raise SpamPairsError(f"The diagonal {label!r:.80} may hold only I, Z, 0 and 1.")
        _require_width(len(label), width)
    operators = [[OPERATOR_LETTERS.index(letter) for letter in label[::-1]] for label in labels]
    return ProductSum(np.array(operators, dtype=np.uint8), values)


def _is_number(label: str) -> bool:
    return label[:2] in ("0X", "0B") and len(label) > 2 and not set(label[2:]) & set("IZXY")


def _from_callable(function: Callable[[Any], Any]) -> DiagonalFunction:
    last: dict[bytes, Floats] = {}

    def on_strings(strings: Bits) -> Floats:
        # The points of a sweep ask for the same strings again.
        key = strings.tobytes()
        if key not in last:
            last.clear()
            last[key] = _evaluate(function, strings)
        return last[key]

    return on_strings


def _evaluate(function: Callable[[Any], Any], strings: Bits) -> Floats:
    """Call with bit strings, or with integers if the function evidently wants those."""

    def attempt(arguments: Sequence[Any]) -> Floats | Exception:
        try:
            return _real([function(argument) for argument in arguments], len(arguments))
        except Exception as error:
            return error

    by_string = attempt(to_strings(strings))
    if isinstance(by_string, np.ndarray) and np.ptp(by_string):
        return by_string
    by_integer = attempt(to_integers(strings))
    if isinstance(by_integer, np.ndarray) and (
        isinstance(by_string, Exception) or np.ptp(by_integer)
    ):
        return by_integer
    if isinstance(by_string, Exception):
        raise SpamPairsError(
            f"The diagonal's function failed: {by_string!r}. It must take a bit string such as "
            "'01' and return a real number."
        ) from by_string
    return by_string


def _real(values: Any, length: int | None = None) -> Floats:
    try:
        array = np.asarray(values)
        if array.dtype.kind in "US" or (length is not None and array.shape != (length,)):
            raise TypeError("these are not numbers")
        array = array.astype(complex)
    except (TypeError, ValueError) as error:
        raise SpamPairsError(
            f"The diagonal's values must be real numbers ({error}). Pass a string, an array, a "
            "dict, a callable, or a SparsePauliOp with its parameters bound."
        ) from error
    if not np.isfinite(array).all() or (abs(array.imag) > 1e-12 * np.maximum(1, abs(array))).any():
        raise SpamPairsError(
            "The diagonal's values must be finite and real, as an observable's are."
        )
    return array.real


def _require_width(given: int, width: int) -> None:
    if given != width:
        raise SpamPairsError(
            f"The diagonal acts on {given} qubits, but {width} are asked for. {_REMEDY}"
            + " Pass it as it was before any `apply_layout`." * (given > width)
        )


def _not_diagonal(what: str) -> SpamPairsError:
    return SpamPairsError(
        f"{what} is not diagonal, so counts cannot give its value. Rotate the circuit into its "
        "basis before measuring, and pass Z in place of X and Y; or use "
        "PairCorrelatedEstimator, which does that for you."
    )
