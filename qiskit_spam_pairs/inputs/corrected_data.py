"""Notice shots that have been corrected already."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import wraps
from typing import TypeVar

from qiskit.primitives import BitArray, DataBin, PrimitiveResult, PubResult

from ..errors import warn

CORRECTED = "readout_corrected"
"""An attribute of a corrected ``BitArray``, and a key in the metadata of a result with some."""

Data = TypeVar("Data")


class CorrectedBitArray(BitArray):
    """Hands its mark on to its parts, which Qiskit builds as plain arrays."""

    readout_corrected = True

    def __reduce__(self) -> tuple[type, tuple[object, int], dict[str, bool]]:
        """As a plain array with the mark, which loads without this package."""
        return BitArray, (self.array, self.num_bits), {CORRECTED: True}


def marked(bits: BitArray) -> BitArray:
    return CorrectedBitArray(bits.array, bits.num_bits)


def _marking(method: Callable[..., BitArray]) -> Callable[..., BitArray]:
    return wraps(method)(lambda *args, **options: marked(method(*args, **options)))


for _name in ("__getitem__", "postselect", "reshape", "slice_bits", "slice_shots", "transpose"):
    setattr(CorrectedBitArray, _name, _marking(getattr(BitArray, _name)))


def as_raw(data: Data) -> Data:
    """The same data, with a warning if it is known not to be raw."""
    if _is_corrected(data):
        warn(
            "These shots have been corrected already, and will be corrected twice. Pass the raw "
            "ones: the Sampler's result itself, or its `raw` in place of its `data`."
        )
    return data


def _is_corrected(data: object) -> bool:
    if isinstance(data, PubResult):
        if hasattr(data, "raw"):
            return _is_corrected(data.raw)
        # JSON keeps only the mark in the metadata, and a rebuilt result only that on the bits.
        return CORRECTED in data.metadata or _is_corrected(data.data)
    if isinstance(data, Mapping):
        are_registers = isinstance(next(iter(data.values()), None), BitArray)
        return are_registers and any(map(_is_corrected, data.values()))
    if isinstance(data, DataBin):
        return any(map(_is_corrected, data.values()))
    if isinstance(data, PrimitiveResult | list | tuple):
        return len(data) > 0 and not isinstance(data[0], str) and any(map(_is_corrected, data))
    return isinstance(data, BitArray) and hasattr(data, CORRECTED)
