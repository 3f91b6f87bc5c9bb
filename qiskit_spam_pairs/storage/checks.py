"""Read the entries of a saved document, and refuse any that is not what the format says."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..arguments import whole_number
from ..bits import Floats, Ints


def check(condition: Any, key: str) -> None:
    if not condition:
        raise ValueError(f"the entry {key!r} does not hold valid values")


def optional(entry: Mapping[str, Any], key: str, kind: Any) -> Any:
    value = entry[key]
    if kind is int and isinstance(value, float):
        return whole_number(value, key)
    check(value is None or (isinstance(value, kind) and value == value), key)
    return value


def texts(values: Any, key: str) -> tuple[str, ...]:
    check(isinstance(values, list) and all(isinstance(value, str) for value in values), key)
    return tuple(values)


def numbers(values: Any, key: str, shape: Sequence[int], low: Any, high: Any) -> Floats:
    array = np.array(values)
    check(array.dtype.kind in "iuf" and array.shape == tuple(shape), key)
    check((np.isfinite(array) & (low <= array) & (array <= high)).all(), key)
    return array.astype(float)


def integers(values: Any, key: str, limit: int) -> Ints:
    check(isinstance(values, list), key)
    array = numbers(values, key, (len(values),), 0, limit - 1)
    check(not (array % 1).any(), key)
    return array.astype(np.intp)
