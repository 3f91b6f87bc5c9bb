"""JSON files: any Unicode encoding in, each entry checked, and never half a file out."""

from __future__ import annotations

import json
import os
import re
import shutil
import uuid
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..arguments import whole_number
from ..bits import Floats, Ints
from ..errors import SpamPairsError

MAX_FILE_BYTES = 1 << 29
MAX_NESTING = 32

PathLike = str | os.PathLike[str]


def read_json(path: PathLike) -> Any:
    name = repr(str(_as_path(path)))
    try:
        with _as_path(path).open("rb") as file:
            _require_size(os.fstat(file.fileno()).st_size, name)
            # A pipe or a device has no size to check in advance.
            data = file.read() if file.seekable() and os.path.isfile(path) else file.read(1 << 26)
    except OSError as error:
        raise SpamPairsError(f"Cannot read {name}: {error.strerror}. Check the path.") from error
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError as error:
        cause = "is truncated" if error.end >= len(data) else "is not text in UTF-8 or UTF-16"
        raise SpamPairsError(
            f"{name} {cause}, so it is not a calibration file that can be read. Restore it, or "
            "save it as UTF-8; a compressed file must be unpacked first."
        ) from error
    return parse_json(text, name)


def parse_json(text: str, name: str) -> Any:
    text = text.lstrip("\ufeff").strip()
    if not text:
        raise SpamPairsError(f"{name} is empty or truncated. Restore it, or calibrate again.")
    if text[0] not in "[{":
        raise SpamPairsError(f"{name} is not a calibration file: it does not hold JSON.")
    unquoted = re.sub(r'"[^"\\]*(?:\\.[^"\\]*)*"?', "", text).encode(errors="replace")
    marks = np.frombuffer(unquoted.translate(None, bytes(set(range(256)) - set(b"[]{}"))), np.uint8)
    depths = np.cumsum(np.where(np.isin(marks, list(b"[{")), 1, -1), dtype=np.int32)
    if depths.max() > MAX_NESTING:
        raise SpamPairsError(
            f"{name} is not a calibration file: its nesting is {depths.max()} levels deep, and the "
            f"limit is {MAX_NESTING}."
        )
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except ValueError as error:
        cause = "is truncated" if depths[-1] > 0 else "is not valid JSON"
        raise SpamPairsError(
            f"{name} {cause} ({error}). Restore it, or calibrate again."
        ) from error


def write_atomically(path: PathLike, text: str) -> None:
    target = _as_path(path).resolve()
    data = text.encode()
    _require_size(len(data), "The calibration")
    temporary = target.parent / f".{uuid.uuid4().hex}.tmp"
    try:
        with temporary.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    except OSError as error:
        raise SpamPairsError(
            f"Cannot write {str(path)!r}: {error.strerror or error}. Nothing was changed; choose "
            "a file in a folder that exists and has room."
        ) from error
    finally:
        if temporary.exists():
            temporary.unlink()


def _as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise SpamPairsError(f"Expected the path of a file, not a {type(path).__name__}.")
    return Path(path).expanduser()


def _require_size(size: int, name: str) -> None:
    if size > MAX_FILE_BYTES:
        raise SpamPairsError(
            f"{name} has a size of {size >> 20} MiB; the limit for a calibration file is "
            f"{MAX_FILE_BYTES >> 20} MiB. A sparse model of a whole chip needs under 1 MiB."
        )


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping = dict(pairs)
    if len(mapping) < len(pairs):
        key = Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise ValueError(f"the key {key!r:.80} appears twice")
    return mapping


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
