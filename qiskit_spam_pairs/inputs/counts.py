"""Read counts in every spelling that Qiskit produces."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from qiskit.primitives import BitArray, DataBin, PubResult
from qiskit.result import Counts

from .. import upstream
from ..arguments import MAX_INDEX, whole_number, with_labels
from ..backends.settings import IQ_DATA
from ..bits import Bits, Floats, Tally, from_integers, unpack
from ..errors import SpamPairsError, warn

_SEPARATORS = re.compile(r"[\s_]")
_NUMBER = re.compile(r"0x[0-9a-f]+|0b[01]+")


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
        return (
            self.bits
            if width == self.width
            else np.pad(self.bits, [(0, 0), (0, width - self.width)])
        )


def parse_keys(keys: Sequence[Any]) -> Keys:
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
            raise SpamPairsError(
                f"The key {original!r:.80} is not a bit string. Keys may hold only 0, 1 and "
                "spaces, or be non-negative integers, or start with 0x or 0b."
            )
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
            f"has {len(wide)}. Pad them with leading zeros, or pass one circuit's counts at a time."
        )
    return Keys(bits, True, _registers(keys[0]))


def _registers(key: str) -> tuple[int, ...]:
    if key.isdigit():
        return (len(key),)
    return tuple(len(part.replace("_", "")) for part in reversed(key.split()))


def parse_counts(data: Any) -> tuple[Keys, Floats]:
    """The strings with a count above zero, and those counts."""
    if isinstance(data, BitArray):
        if data.size != 1:
            raise SpamPairsError(
                f"This BitArray holds a sweep of shape {data.shape}, whose points must not be "
                "pooled. Pass one point, such as bit_array[0], or use `mitigate`."
            )
        if not data.num_shots or not data.num_bits:
            raise SpamPairsError("The BitArray is empty. Pass the data of at least one shot.")
        return Keys(bit_array_rows(data), True), np.ones(data.num_shots)
    if (
        isinstance(data, np.ndarray)
        and data.dtype.kind in "fc"
        and data.ndim + (data.dtype.kind == "c") > 1
    ):
        raise SpamPairsError(IQ_DATA)
    if isinstance(data, pd.Series):
        data = with_labels(data) if data.dtype.kind in "iuf" else list(data)
        data = data.to_dict() if isinstance(data, pd.Series) else data
    if is_memory(data):
        return parse_keys(list(data)), np.ones(len(data))
    if not isinstance(data, Mapping):
        is_result = hasattr(data, "metadata") or hasattr(data, "results") or hasattr(data, "result")
        hint = " For a job or a result, use `mitigate` or `expectation_values`." * is_result
        raise SpamPairsError(
            "Expected counts (a mapping from bit strings to numbers), a list of bit strings or a "
            f"BitArray, not a {type(data).__name__}.{hint}"
        )
    if data.get("meas_level") == 1:
        raise SpamPairsError(IQ_DATA)
    if isinstance(data, Counts) and not data.memory_slots:
        # Without a width, Counts turns hex and integer keys into strings that lack leading zeros.
        data = data.hex_raw or data.int_raw or data
    try:
        counts = np.fromiter(data.values(), float, len(data))
    except (TypeError, ValueError, OverflowError) as error:
        raise SpamPairsError(f"Counts must be real numbers: {error}.") from error
    keys = list(data)
    are_positive = len(counts) and counts.min() > 0 and counts.max() < np.inf
    if not are_positive:
        _require_valid_counts(data, counts)
    parsed = parse_keys(keys)
    # Qiskit's distributions have integer keys, but remember the width of padded strings.
    width = _checked_width(upstream.width_of_distribution(data))
    if width > parsed.width:
        parsed = Keys(parsed.as_wide_as(width, "keys", ""), True)
    if are_positive:
        return parsed, counts
    return replace(parsed, bits=parsed.bits[counts > 0]), counts[counts > 0]


def _require_valid_counts(data: Mapping[Any, Any], counts: Floats) -> None:
    invalid = np.flatnonzero(~(np.isfinite(counts) & (counts >= 0)))
    if len(invalid):
        key = list(data)[invalid[0]]
        raise SpamPairsError(
            f"The count of {key!r:.80} is {data[key]}, but counts cannot be negative, NaN or "
            "infinite. Pass raw counts, not a distribution that was already corrected."
        )
    if not counts.any():
        raise SpamPairsError("The counts are empty. Pass the data of at least one shot.")


def is_memory(data: Any) -> bool:
    """Whether this is a list of shots, each a bit string."""
    is_list = isinstance(data, list | tuple) or (isinstance(data, np.ndarray) and data.ndim == 1)
    return is_list and len(data) > 0 and isinstance(data[0], str)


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
    if shots is None:
        return None if are_probabilities else total
    shots = whole_number(shots, "shots", 1)
    if total >= 1.5 and abs(total - shots) > 0.5 and not (counts % 1).any():
        warn(f"The counts add up to {total:.0f}, but shots={shots}. Errors are based on {shots}.")
    return shots


def parse_tally(data: Any, width: int, shots: Any = None) -> Tally:
    """The counts of one calibration circuit, in shots."""
    keys, counts = parse_counts(data)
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
