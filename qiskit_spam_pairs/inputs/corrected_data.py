"""Notice shots that have been corrected already."""

from __future__ import annotations

from typing import TypeVar

from qiskit.primitives import BitArray, DataBin, PrimitiveResult, PubResult

from ..errors import warn

CORRECTED = "readout_corrected"
"""An attribute of a corrected ``BitArray``, and a key in the metadata of a result with some."""

Data = TypeVar("Data")


def marked(bits: BitArray) -> BitArray:
    setattr(bits, CORRECTED, True)
    return bits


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
        # One that went through JSON has lost its raw shots.
        return CORRECTED in data.metadata and not hasattr(data, "raw")
    if isinstance(data, DataBin):
        return any(map(_is_corrected, data.values()))
    if isinstance(data, PrimitiveResult | list | tuple):
        return len(data) > 0 and not isinstance(data[0], str) and any(map(_is_corrected, data))
    return isinstance(data, BitArray) and hasattr(data, CORRECTED)
