"""Read counts in every spelling that Qiskit, JSON and pandas give them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from qiskit.primitives import BitArray, DataBin, PubResult
from qiskit.result import Counts, ProbDistribution, QuasiDistribution

from .. import upstream
from ..arguments import MAX_INDEX, MAX_QUBITS, whole_number, with_labels
from ..backends.settings import IQ_DATA
from ..bits import Bits, Floats, Tally, from_integers, unpack
from ..errors import SpamPairsError, warn

_SEPARATORS = re.compile(r"[\s_]")
_NUMBER = re.compile(r"0x[0-9a-f]+|0b[01]+")
_KEY = re.compile(rf"[01 ]+|{_NUMBER.pattern}")
_NAMES_OF_COUNTS = ("count", "counts", "proportion")  # `value_counts` gives the first or the last
_MOST_BY_COINCIDENCE = 4  # keys such as 10 and 101; misreadings of numbers would add a 2 or a 97
_READ_AS_TEXT = "Read the bit strings as text, as in `pd.read_csv(path, dtype={'bits': str})`."
_FROM_JSON = "If JSON made them of integers, pass `{int(key): n for key, n in counts.items()}`."


@dataclass(frozen=True, eq=False)
class Keys:
    """Bit strings. Integer, hex and 0b keys give only the least width that holds them.

    Attributes:
        registers: The widths between the spaces in the keys, from the right.
    """

    bits: Bits
    width_is_known: bool
    registers: tuple[int, ...] = ()

    @property
    def width(self) -> int:
        return self.bits.shape[1]

    def fits(self, width: int) -> bool:
        return self.width == width or (self.width < width and not self.width_is_known)

    def as_wide_as(self, width: int, what: str, remedy: str) -> Bits:
        if not self.fits(width):
            raise SpamPairsError(
                f"The {what} are {self.width} bits wide, but {width} are expected. {remedy}"
            )
        missing = width - self.width
        return np.pad(self.bits, [(0, 0), (0, missing)]) if missing else self.bits


def are_unquoted(keys: Iterable[Any], widest: int) -> bool:
    """Whether these integers are bit strings that lost their quotes, as "0101" does in a CSV file.

    They are if they hold only the digits 0 and 1, and as numbers would be over ``widest`` bits
    wide. If both readings fit, it warns, and a few keys are taken as numbers.
    """
    seen = set()
    for key in keys:
        if not isinstance(key, Integral) or not _may_be_unquoted(int(key), widest):
            return False
        seen.add(int(key))
    largest = max(seen, default=0)
    if largest.bit_length() > widest:
        return True
    unquoted = len(seen - {0, 1}) > _MOST_BY_COINCIDENCE
    if largest > 1:
        warn(
            f"These integers hold only the digits 0 and 1, so {largest} may be the bit string "
            f"'{largest}', as pandas reads it from a file, or the number that is '{largest:b}'. "
            f"They were taken as {'bit strings' if unquoted else 'numbers'}. {_READ_AS_TEXT} If "
            "they are numbers, write them with `hex(key)`."
        )
    return unquoted


def _may_be_unquoted(number: int, widest: int) -> bool:
    # A decimal digit takes under 4 bits, and Python refuses to print a huge number.
    if number.bit_length() > 4 * min(widest, MAX_QUBITS):
        return False
    return len(str(number)) <= widest and not str(number).strip("01")


def parse_keys(keys: Sequence[Any], *, unquoted: bool = False) -> Keys:
    """With ``unquoted``, an integer's decimal digits are its bits."""
    if unquoted:
        keys = [int(str(int(key)), 2) for key in keys]
    try:
        bits = _plain_bit_strings(keys)
    except TypeError:
        bits = None
    if bits is not None:
        return Keys(bits, True, _registers(keys[0]))
    cleaned = [_SEPARATORS.sub("", key).lower() if isinstance(key, str) else key for key in keys]
    for key, original in zip(cleaned, keys, strict=True):
        if isinstance(key, str):
            is_number = len(original.split()) == 1 and _NUMBER.fullmatch(key)
            valid = is_number or (key and not key.strip("01"))
        else:
            valid = isinstance(key, Integral) and int(key) >= 0
        if not valid:
            raise _not_a_key(original)
    plain = [key for key in cleaned if isinstance(key, str) and not key.strip("01")]
    if not plain:
        integers = [int(key, 0) if isinstance(key, str) else int(key) for key in cleaned]
        width = _checked_width(max(integers).bit_length())
        padded = {len(key) - 2 if str(key).startswith("0b") else None for key in cleaned}
        if len(padded) == 1 and any(re.match("0b0.", str(key)) for key in cleaned):
            return Keys(from_integers(integers, _checked_width(len(cleaned[0]) - 2)), True)
        return Keys(from_integers(integers, max(width, 1)), False)
    if len(plain) < len(cleaned):
        raise SpamPairsError(
            f"The keys mix bit strings such as {plain[0]!r:.80} with integer, hex or 0b keys. "
            "Write them all in one way."
        )
    bits = _plain_bit_strings(plain)
    if bits is None:
        narrow, wide = min(plain, key=len), max(plain, key=len)
        raise SpamPairsError(
            f"The keys have mixed widths: {narrow!r:.80} has {len(narrow)} bits and {wide!r:.80} "
            f"has {len(wide)}. If they lost leading zeros, pad them with `key.zfill(width)`. If "
            "JSON made them of decimal integers, use `int(key)`. Or pass one circuit's at a time."
        )
    return Keys(bits, True, _registers(keys[0]))


def _not_a_key(key: Any) -> SpamPairsError:
    advice = (
        "Keys may hold only 0, 1 and spaces, or be non-negative integers, or start with 0x or 0b."
    )
    if isinstance(key, str) and key.strip().isdecimal():
        advice = f"These keys are decimal numbers, written as text. {_FROM_JSON}"
    elif isinstance(key, tuple):
        advice = "If item i is bit i, join them: `''.join(str(int(bit)) for bit in key[::-1])`."
    elif isinstance(key, float):
        advice = f"A float may have lost digits. {_READ_AS_TEXT}"
    return SpamPairsError(f"The key {key!r:.80} is not a bit string. {advice}")


def _registers(key: str) -> tuple[int, ...]:
    if key.isdigit():
        return (len(key),)
    return tuple(len(part.replace("_", "")) for part in reversed(key.split()))


def parse_counts(data: Any, widest: int, unquoted: bool | None = None) -> tuple[Keys, Floats]:
    """The strings with a count above zero, and those counts.

    Args:
        widest: The most bits that they can have. It settles what some forms mean.
        unquoted: What :func:`are_unquoted` has said of more keys than these, if it was asked.
    """
    if isinstance(data, BitArray):
        require_points(data.shape)
        if data.size != 1:
            raise SpamPairsError(
                f"This BitArray holds a sweep of shape {data.shape}, whose points must not be "
                "pooled. Pass one point, such as bit_array[0], or use `mitigate`."
            )
        if not data.num_shots or not data.num_bits:
            raise SpamPairsError("The BitArray is empty. Pass the data of at least one shot.")
        return Keys(bit_array_rows(data), True), np.ones(data.num_shots)
    if isinstance(data, pd.Series):
        is_shots = _is_shots(data, widest)
        data = data.tolist() if is_shots else dict(with_labels(data).items())
    else:
        is_shots = is_memory(data)
    if isinstance(data, Counts) and not data.memory_slots:
        # Without a width, Counts turns hex and integer keys into strings that lack leading zeros.
        data = data.hex_raw or data.int_raw or data
    if not is_shots and not isinstance(data, Mapping):
        raise SpamPairsError(_advice_on_form(data))
    if unquoted is None:
        is_qiskits = isinstance(data, ProbDistribution | QuasiDistribution)
        unquoted = not is_qiskits and are_unquoted(data, widest)
    if is_shots:
        return parse_keys(list(data), unquoted=unquoted), np.ones(len(data))
    if data.get("meas_level") == 1:
        raise SpamPairsError(IQ_DATA)
    try:
        counts = np.fromiter(data.values(), float, len(data))
    except (TypeError, ValueError, OverflowError) as error:
        name, value = next(iter(data.items()))
        hint = f" If this is a list of shots, pass `data[{name!r}]`." * isinstance(value, list)
        raise SpamPairsError(f"Counts must be real numbers: {error}.{hint}") from error
    keys = list(data)
    are_positive = len(counts) and counts.min() > 0 and counts.max() < np.inf
    if not are_positive:
        _require_valid_counts(data, counts)
    parsed = parse_keys(keys, unquoted=unquoted)
    # Qiskit's distributions have integer keys, but remember the width of padded strings.
    width = _checked_width(upstream.width_of_distribution(data))
    if width > parsed.width:
        parsed = Keys(parsed.as_wide_as(width, "keys", ""), True)
    if are_positive:
        return parsed, counts
    return replace(parsed, bits=parsed.bits[counts > 0]), counts[counts > 0]


def _is_shots(series: pd.Series, widest: int) -> bool:
    """Whether a Series has an entry for each shot. Otherwise its index holds the outcomes."""
    if series.empty:
        return False
    labels, is_counted = series.index.tolist(), series.name in _NAMES_OF_COUNTS
    if isinstance(series.iloc[0], str):
        # With `dtype=str`, the counts are text as well as their keys.
        has_keys = series.index.is_unique and all(_KEY.fullmatch(str(x)) for x in labels)
        are_counts = has_keys and any(len(str(k)) != len(str(v)) for k, v in series.items())
        return not (is_counted or (are_counts and isinstance(labels[0], str)))
    if series.index.dtype.kind not in "iu":
        return False
    if is_counted or not all(_is_outcome(x, widest) for x in series.unique().tolist()):
        is_whole_vector = series.name is None and len(labels).bit_length() > widest
        if isinstance(series.index, pd.RangeIndex) and not is_whole_vector:
            warn(
                "The index of this Series only numbers its rows, and was taken for the outcomes. "
                "If those are in another column, pass `frame.set_index('bits')['count']`. If the "
                "index is right, pass `series.to_dict()`."
            )
        return False
    may_be_counts = series.index.is_unique and all(_is_outcome(each, widest) for each in labels)
    if not may_be_counts and sorted(labels) == list(range(len(labels))):
        return True
    question = (
        "This Series of integers may hold one entry for each shot, or the count of each outcome in "
        "its index. Pass `series.value_counts()` for shots, or `series.to_dict()` for counts."
    )
    if not may_be_counts:
        raise SpamPairsError(f"{question} Its index does not hold outcomes of {widest} bits.")
    warn(f"{question} It was read as counts.")
    return False


def _is_outcome(value: Any, widest: int) -> bool:
    if not isinstance(value, int | float) or not (value >= 0 and value % 1 == 0):
        return False
    return int(value).bit_length() <= widest or _may_be_unquoted(int(value), widest)


def _advice_on_form(data: Any) -> str:
    """For data that is neither counts nor shots: what it seems to be, and how to convert it."""
    if isinstance(data, pd.DataFrame):
        return (
            "A DataFrame does not say what its columns hold. For counts, pass "
            "`dict(zip(frame['bits'], frame['count']))`, and for a row per shot `frame['bits']`, "
            f"with your columns' names. {_READ_AS_TEXT} If column i holds bit i, pass "
            "`BitArray.from_bool_array(frame.to_numpy(bool), order='little')`."
        )
    try:
        array = np.array(data if isinstance(data, list | tuple | np.ndarray) else None, ndmin=1)
    except ValueError:  # its rows differ in length
        array = np.array([None])
    kind, is_bits = array.dtype.kind, array.dtype.kind in "biuf" and np.isin(array, [0, 1]).all()
    if not array.size:
        return "The data is empty. Pass the data of at least one shot."
    if kind == "c" or (kind == "f" and array.ndim > 1 + is_bits):
        return IQ_DATA
    if is_bits and array.ndim > 1:
        return (
            "A bare array of shots does not say which end is bit 0. If column i holds bit i, pass "
            "`BitArray.from_bool_array(array, order='little')`. Use order='big' if bit 0 is the "
            "last column, as `to_bool_array` gives it by default."
        )
    if array.ndim == 2 and array.shape[1] == 2 and array.dtype != np.uint8:
        return "For a list of (key, count) pairs, pass `dict(pairs)`."
    if kind in "biuf" and array.ndim == 1:
        return (
            "A bare array of numbers may hold one for each shot, or the count of each outcome. "
            "Pass `collections.Counter(map(int, array))` for shots, or `dict(enumerate(array))`."
        )
    if array.dtype == np.uint8:
        return "For a bare array of packed bits, pass `BitArray(array, num_bits)`."
    is_result = hasattr(data, "metadata") or hasattr(data, "results") or hasattr(data, "result")
    hint = " For a job or a result, use `mitigate` or `expectation_values`." if is_result else ""
    return (
        "Expected counts (a mapping from bit strings to numbers), a list of bit strings or a "
        f"BitArray, not a {type(data).__name__}.{hint}"
    )


def require_points(shape: tuple[int, ...]) -> None:
    if 0 in shape:
        raise SpamPairsError(
            f"This is an empty sweep, of shape {shape}: it ran with no parameter values. Leave it "
            "out, as in `[each for each in result if each.data.size]`, or run it with some."
        )


def _require_valid_counts(data: Mapping[Any, Any], counts: Floats) -> None:
    invalid = np.flatnonzero(~(np.isfinite(counts) & (counts >= 0)))
    if len(invalid):
        key = list(data)[invalid[0]]
        raise SpamPairsError(
            f"The count of {key!r:.80} is {data[key]}, but counts cannot be negative, NaN or "
            "infinite. Pass raw counts, not a distribution that was already corrected. Drop a "
            "table's empty cells with `dropna()`."
        )
    if not counts.any():
        raise SpamPairsError("The counts are empty. Pass the data of at least one shot.")


def is_memory(data: Any) -> bool:
    """Whether this is a list of shots, each a bit string."""
    is_list = isinstance(data, list | tuple) or (isinstance(data, np.ndarray) and data.ndim == 1)
    return is_list and len(data) > 0 and isinstance(data[0], str) and isinstance(data[-1], str)


def is_list_of_counts(data: Any) -> bool:
    """Whether this is a list with the data of one circuit in each entry."""
    if not isinstance(data, list | tuple) or not data:
        return False
    return all(
        isinstance(each, Mapping | BitArray | PubResult | DataBin | pd.Series) or is_memory(each)
        for each in data
    )


def number_of_shots(data: Any, counts: Floats, shots: Any) -> float | None:
    """The shots given, or those the counts add up to. ``None`` for bare probabilities."""
    total = float(counts.sum())
    are_probabilities = total < 1.5 and (counts % 1).any()
    if shots is None and isinstance(getattr(data, "shots", None), Integral):
        shots = data.shots
    if shots is None and abs(total - 100) < 0.5 and (counts % 1).any():
        warn(
            "These values add up to 100 and are not whole, so they may be percentages. They were "
            "taken for 100 shots. Pass `shots=`."
        )
    if shots is None:
        return None if are_probabilities else total
    shots = whole_number(shots, "shots", 1)
    if total >= 1.5 and abs(total - shots) > 0.5 and not (counts % 1).any():
        warn(f"The counts add up to {total:.0f}, but shots={shots}. Errors are based on {shots}.")
    return shots


def parse_tally(data: Any, width: int, shots: Any = None, unquoted: bool | None = None) -> Tally:
    """The counts of one calibration circuit, in shots."""
    keys, counts = parse_counts(data, width, unquoted)
    total = number_of_shots(data, counts, shots)
    if total is None:
        raise SpamPairsError(
            "A calibration needs counts, not probabilities, to tell crosstalk from shot noise. "
            "Pass `shots=`, or multiply by the number of shots."
        )
    bits = keys.as_wide_as(
        width, "measured strings", "Each must hold one bit per calibrated qubit."
    )
    return Tally(bits, counts * (total / counts.sum()))


def bit_array_rows(bit_array: BitArray) -> Bits:
    octets = bit_array.array.reshape(-1, bit_array.array.shape[-1])
    return unpack(octets[:, ::-1], _checked_width(bit_array.num_bits))


def _plain_bit_strings(keys: Sequence[str]) -> Bits | None:
    """All keys at once, if they are strings of 0 and 1 with any spaces in the same places."""
    width = _checked_width(len(keys[0]))
    text = ("\n".join(keys) + "\n").encode()
    if not width or len(text) != len(keys) * (width + 1):
        return None
    characters = np.frombuffer(text, dtype=np.uint8).reshape(len(keys), -1)
    digits = characters[:, :-1]
    # A key of another length would put its line end among the digits, which the last line catches.
    if " " in keys[0]:
        spaces = characters[0, :-1] == ord(" ")
        if spaces.all() or (digits[:, spaces] != ord(" ")).any():
            return None
        digits = digits[:, ~spaces]
    bits = np.subtract(digits[:, ::-1], ord("0"), order="C")
    return bits if bits.max() <= 1 else None


def _checked_width(width: int) -> int:
    if width > MAX_INDEX:
        raise SpamPairsError(f"The keys are {width} bits wide; the limit is {MAX_INDEX}.")
    return width
