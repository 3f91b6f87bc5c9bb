"""Read observables in any of the forms that users write, and place each on its pub's bits."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from numbers import Number
from typing import Any

import numpy as np
from qiskit.quantum_info import Operator, Pauli, PauliList, SparseObservable, SparsePauliOp

from ..arguments import with_labels
from ..bits import Bits, Floats, encode, to_integers, to_strings
from ..errors import SpamPairsError, listing, warn
from ..mitigation.observables import OPERATOR_LETTERS, DiagonalFunction, ProductSum
from .counts import are_unquoted, parse_keys, require_points
from .pubs import Pub

_OPERATOR_TYPES = (Pauli, SparsePauliOp, SparseObservable)
_REMEDY = "It needs one position per qubit, with the first qubit rightmost."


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
    if not isinstance(diagonal, _OPERATOR_TYPES) or diagonal.num_qubits != circuit.num_qubits:
        return parse_diagonal(diagonal, width)
    if circuit.num_qubits not in (width, circuit.num_clbits):
        return _from_physical(parse_diagonal(diagonal, circuit.num_qubits), pub)
    observable = parse_diagonal(diagonal, width)
    if circuit.layout is not None and not chose_clbits and isinstance(observable, ProductSum):
        on_qubits = [0 if qubit is None else qubit for qubit in pub.qubits]
        if _terms(observable, on_qubits) != _terms(observable, range(width)):
            warn(
                "The observable is as wide as both the clbits and the qubits of this circuit, so "
                "it may have been laid out. Its bit i was taken as clbit i, which is wrong after "
                "`apply_layout`. Pass it as it was before that, and confirm with "
                f"`clbits=range({width})`."
            )
    return observable


def _terms(observable: ProductSum, columns: Sequence[int]) -> list[tuple[bytes, float]]:
    rows = (row.tobytes() for row in observable.operators[:, columns])
    return sorted(zip(rows, observable.coefficients, strict=True))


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


def parse_diagonal(diagonal: Any, width: int) -> ProductSum | DiagonalFunction:
    diagonal = with_labels(diagonal)
    if diagonal is None:
        diagonal = "Z" * width
    if isinstance(diagonal, str):
        diagonal = {diagonal: 1.0}
    if isinstance(diagonal, Pauli):
        diagonal = SparsePauliOp(diagonal)
    if isinstance(diagonal, SparsePauliOp):
        return _from_paulis(diagonal, width)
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
        if len(off_diagonal := np.flatnonzero(operator.paulis.x.any(axis=1))):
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
    return ProductSum.of_labels([label[::-1] for label in labels], values)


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
    is_complex = array.imag.any() and (abs(array.imag) > 1e-12 * np.maximum(1, abs(array))).any()
    if is_complex or not np.isfinite(array).all():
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
