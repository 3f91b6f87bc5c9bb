"""One reader for each form in which users hold their shots, and a mark for corrected ones."""

from __future__ import annotations

import json
import math
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any, TypeVar

import numpy as np
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, PubResult
from qiskit.result import Result
from qiskit_ibm_runtime import RuntimeDecoder

from .. import upstream
from ..backends.jobs import raw_data
from ..backends.settings import IQ_DATA, randomizations_of
from ..bits import Bits, Tally
from ..errors import SpamPairsError, warn
from .circuit_forms import Source
from .counts import (
    Keys,
    bit_array_rows,
    is_list_of_counts,
    number_of_shots,
    parse_counts,
    require_points,
)

_MASK_PREFIX = "measurement_flips."

Index = tuple[int, ...]
CORRECTED = "readout_corrected"
"""An attribute of a corrected ``BitArray``, and a key in the metadata of a result with some."""

Data = TypeVar("Data")


@dataclass(frozen=True, eq=False)
class PubData:
    """One circuit's shots, at each point of a sweep.

    Attributes:
        registers: The width of each register, in the order of the columns, if they have names.
        tally_at: The shots of one point.
        keys: For unnamed bits, what their spelling says about width and registers.
        shots: The shots of each point, or None for bare probabilities.
        randomizations: The number of twirling masks: 0 without twirling, and None if unknown.
        masks_at: Where the bits are as read, the twirling mask of each row.
    """

    shape: tuple[int, ...]
    registers: dict[str, int] | None
    tally_at: Callable[[Index], Tally]
    shots: float | None
    keys: Keys | None = None
    randomizations: int | None = None
    masks_at: Callable[[Index], Bits] | None = None


def decoded(data: Any) -> Any:
    """What IBM's platform offers for download is JSON, which ``json.load`` leaves as dicts."""
    if isinstance(data, Mapping) and "schema_version" in data and "data" in data:
        try:
            return upstream.executor_result_in(data)
        except (ImportError, LookupError, TypeError, ValueError, zlib.error) as error:
            raise SpamPairsError(
                f"This Executor result cannot be decoded ({error!s:.200}). Download it again, "
                "or upgrade qiskit-ibm-runtime if the format is newer than yours."
            ) from error
    if isinstance(data, Mapping) and ("__type__" in data or "params" in data or "pubs" in data):
        try:
            return json.loads(json.dumps(data), cls=RuntimeDecoder)
        except TypeError:  # it holds objects, so it has been decoded already
            return data
    return data


def split_into_pubs(result: Any) -> tuple[list[Any], bool]:
    """Each circuit's part of a result, and whether it was just one circuit's."""
    if isinstance(result, Result):
        return [_counts_in(result, index) for index in range(len(result.results))], False
    is_whole = hasattr(result, "metadata") and hasattr(result, "__len__")
    if is_list_of_counts(result) or (is_whole and not isinstance(result, Mapping | PubResult)):
        return list(result), False
    return [result], True


def read_pub_data(result: Any, shots: Any, source: Source) -> PubData:
    if isinstance(result, PubResult):
        randomizations = randomizations_of(result) or (0 if result.metadata else None)
        as_read = dict(raw_data(result).items())
        return replace(_from_registers(as_read), randomizations=randomizations)
    if isinstance(result, DataBin):
        return _from_registers(dict(result.items()))
    if isinstance(result, BitArray):
        keys = Keys(np.zeros((0, result.num_bits), np.uint8), True)
        return replace(_from_registers({"": result}), registers=None, keys=keys)
    values = list(result.values())[:1] if isinstance(result, Mapping) else []
    if values and isinstance(values[0], BitArray):
        return _from_registers(dict(result))
    if values and isinstance(values[0], np.ndarray) and values[0].ndim > 1:
        return _from_executor(result, source)
    keys, counts = parse_counts(result, source.circuit.num_clbits)
    tally = Tally(keys.bits, counts)
    return PubData((), None, lambda _: tally, number_of_shots(result, counts, shots), keys)


def _counts_in(result: Result, index: int) -> Any:
    each = result.results[index]
    if not each.success:
        raise SpamPairsError(
            f"Circuit {index} of this result failed: {each.status or result.status}."
        )
    data = each.data.to_dict()
    if int(each.meas_level or 2) != 2:
        raise SpamPairsError(IQ_DATA)
    if not (data.get("counts") or data.get("memory")):
        raise SpamPairsError(f"Circuit {index} of this result has no counts. Add measurements.")
    return result.get_counts(index) if data.get("counts") else data["memory"]


def _from_registers(arrays: Mapping[str, Any]) -> PubData:
    if any(np.iscomplexobj(array) for array in arrays.values() if isinstance(array, np.ndarray)):
        raise SpamPairsError(IQ_DATA)
    if not arrays or not all(isinstance(array, BitArray) for array in arrays.values()):
        raise SpamPairsError(
            f"This result holds {list(arrays) or 'no data'}, not measured bits. Run the circuits, "
            "with measurements, through a Sampler; or use PairCorrelatedEstimator."
        )
    first = next(iter(arrays.values()))
    if not first.num_shots:
        raise SpamPairsError("The result is empty. Pass the data of at least one shot.")

    def tally_at(index: Index) -> Tally:
        parts = [bit_array_rows(a[index] if index else a) for a in arrays.values() if a.num_bits]
        return Tally(np.hstack(parts), np.ones(first.num_shots))

    widths = {name: array.num_bits for name, array in arrays.items()}
    return PubData(first.shape, widths, tally_at, first.num_shots)


def _from_executor(item: Mapping[str, Any], source: Source) -> PubData:
    """Each register is an array of booleans, indexed [..., shot, bit]."""
    if "pauli_signs" in item:
        raise SpamPairsError(
            "These shots come from circuits with injected noise, and each has a sign. Correct each "
            "randomization's bits on their own, and combine the results with `pauli_signs`."
        )
    arrays = {name: array for name, array in item.items() if not name.startswith(_MASK_PREFIX)}
    if any(array.dtype.kind in "fc" for array in arrays.values()):
        raise SpamPairsError(IQ_DATA)
    bits = np.concatenate(list(arrays.values()), axis=-1).astype(np.uint8)
    require_points(bits.shape[:-2])
    if bits.max(initial=0) > 1 or not bits.size:
        raise SpamPairsError("An Executor's result must hold booleans, indexed [..., shot, bit].")
    has_masks = len(arrays) < len(item)
    is_executors = has_masks or source.item is not None or hasattr(item, "metadata")
    if not is_executors and max(array.shape[-1] for array in arrays.values()) > 1:
        warn(
            "These arrays were read as an Executor's, with bit i in column i. `to_bool_array` has "
            "the other order by default. Pass the Executor's program, or each array as "
            "`BitArray.from_bool_array(array, order=...)`, with 'little' or 'big'."
        )
    pooled = list(source.randomized_axes(bits.shape[:-2], has_masks))
    shape = tuple(size for axis, size in enumerate(bits.shape[:-2]) if axis not in pooled)
    randomizations = math.prod(bits.shape[axis] for axis in pooled)

    def rows(array: Bits, index: Index) -> Bits:
        by_point = np.moveaxis(array, pooled, range(-2 - len(pooled), -2))
        return by_point[index].reshape(-1, array.shape[-1])

    def masks_at(index: Index) -> Bits:
        masks = [np.broadcast_to(item.get(_MASK_PREFIX + n, 0), a.shape) for n, a in arrays.items()]
        return np.hstack([rows(mask, index) for mask in masks]).astype(np.uint8)

    shots = randomizations * bits.shape[-2]
    return PubData(
        shape,
        {name: array.shape[-1] for name, array in arrays.items()},
        lambda index: Tally(rows(bits, index), np.ones(shots)),
        shots,
        randomizations=randomizations if pooled or has_masks else 0,
        masks_at=masks_at if has_masks else None,
    )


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
