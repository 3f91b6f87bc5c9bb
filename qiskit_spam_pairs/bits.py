"""Bit strings as arrays: one row per string, and column i holds bit i."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Bits: TypeAlias = NDArray[np.uint8]
# NumPy's own annotations lose the kind of number in calls such as a weighted bincount.
Floats: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[Any]
Flags: TypeAlias = NDArray[np.bool_]

_ROWS_AT_ONCE = 1 << 13  # keeps the copy in single precision within the processor's cache
_ROWS_TO_TRANSPOSE = 1 << 11  # likewise
_FEW_BITS = 1 << 16  # up to here, one product is quicker than packing
_POWERS = 2.0 ** np.arange(53)  # all that a double holds exactly


@dataclass(frozen=True, eq=False)
class Tally:
    """Measured strings and how often each was seen. A string may stand in several rows."""

    bits: Bits
    counts: Floats

    @cached_property
    def total(self) -> float:
        return float(self.counts.sum())

    @cached_property
    def by_column(self) -> Bits:
        """The bits, with one row for each column."""
        columns = np.empty(self.bits.shape[::-1], self.bits.dtype)
        for start in range(0, len(self.bits), _ROWS_TO_TRANSPOSE):
            rows = slice(start, start + _ROWS_TO_TRANSPOSE)
            columns[:, rows] = self.bits[rows].T
        return columns

    def select(self, columns: Sequence[int]) -> Tally:
        if list(columns) == list(range(self.bits.shape[1])):
            return self
        return Tally(self.bits.take(np.asarray(columns, dtype=np.intp), axis=1), self.counts)

    def with_zeros_outside(self, columns: Sequence[int]) -> Tally:
        if len(columns) == self.bits.shape[1]:
            return self
        return Tally(self.bits * np.isin(np.arange(self.bits.shape[1]), columns), self.counts)

    def merged(self) -> Tally:
        """One row per distinct string, in ascending order."""
        words = to_words(self.bits)
        if words.shape[1] == 1:
            # Counts are distinct as they come, and only need to be sorted.
            order = words[:, 0].argsort()
            ordered = words.take(order)
            if (ordered[1:] != ordered[:-1]).all():
                return Tally(self.bits.take(order, axis=0), self.counts.take(order))
        distinct, owner = distinct_rows(self.bits)
        return Tally(distinct, np.bincount(owner, self.counts))

    def frequencies(self) -> Floats:
        """The dense distribution over all 2^n strings."""
        width = self.bits.shape[1]
        return np.bincount(encode(self.bits, range(width)), self.counts, 1 << width) / self.total


def all_states(width: int) -> Bits:
    return decode(np.arange(1 << width), width)


def encode(bits: Bits, columns: Sequence[int]) -> Ints:
    """For each row, the number whose bit b is column ``columns[b]``."""
    codes = np.zeros(len(bits), dtype=np.intp)
    for column in reversed(columns):
        codes += codes
        codes += bits[:, column]
    return codes


def encode_many(bits: Bits, weights: Floats) -> Ints:
    """weights @ bits.T as integers, (K, S), for K rows of weights that each sum to below 2^24."""
    if len(bits) <= _ROWS_AT_ONCE:
        return (weights @ bits.T.astype(np.float32)).astype(np.int32)
    codes = np.empty((len(weights), len(bits)), dtype=np.int32)
    for start in range(0, len(bits), _ROWS_AT_ONCE):
        chunk = slice(start, start + _ROWS_AT_ONCE)
        codes[:, chunk] = weights @ bits[chunk].T.astype(np.float32)
    return codes


def decode(codes: Ints, width: int) -> Bits:
    octets = codes.astype("<u8").view(np.uint8).reshape(-1, 8)
    return unpack(octets, width)


def pack(bits: Bits) -> Bits:
    return np.packbits(bits, axis=1, bitorder="little")


def unpack(octets: Bits, width: int) -> Bits:
    return np.unpackbits(octets, axis=1, count=width, bitorder="little")


def to_words(bits: Bits) -> NDArray[np.uint64]:
    """Rows as 64-bit words, least significant first."""
    if bits.size < _FEW_BITS and bits.shape[1] <= len(_POWERS):
        return (bits @ _POWERS[: bits.shape[1]]).astype(np.uint64)[:, None]
    octets = pack(bits)
    padded = np.zeros((len(bits), max(1, -(-octets.shape[1] // 8)) * 8), dtype=np.uint8)
    padded[:, : octets.shape[1]] = octets
    return padded.view("<u8")


def distinct_rows(bits: Bits) -> tuple[Bits, Ints]:
    """The distinct rows in ascending order, and for each input row its place among them."""
    words = to_words(bits)
    order = np.lexsort(words.T)
    words = words[order]
    is_new = np.concatenate([[True], (words[1:] != words[:-1]).any(axis=1)])
    owner = np.empty(len(bits), dtype=np.intp)
    owner[order] = np.cumsum(is_new) - 1
    return bits[order[is_new]], owner


def to_integers(bits: Bits) -> list[int]:
    words = to_words(bits)
    if words.shape[1] == 1:
        return words[:, 0].tolist()
    rows = words.view(f"V{words.shape[1] * 8}").ravel().tolist()
    return [int.from_bytes(row, "little") for row in rows]


def from_integers(integers: Sequence[int], width: int) -> Bits:
    size = max(1, -(-width // 8))
    data = b"".join([integer.to_bytes(size, "little") for integer in integers])
    return unpack(np.frombuffer(data, dtype=np.uint8).reshape(-1, size), width)


def to_strings(bits: Bits) -> list[str]:
    """Rows as text, with bit 0 rightmost."""
    width = bits.shape[1]
    text = (bits[:, ::-1] + ord("0")).tobytes().decode()
    return [text[row * width : (row + 1) * width] for row in range(len(bits))]


def freeze(*arrays: NDArray[Any]) -> None:
    for array in arrays:
        array.setflags(write=False)
