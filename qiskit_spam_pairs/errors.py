"""The one error and the one warning of this package."""

from __future__ import annotations

import inspect
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from qiskit.exceptions import QiskitError

_said: ContextVar[set[str] | None] = ContextVar("said", default=None)


class SpamPairsError(QiskitError):
    """The input or the calibration cannot give a trustworthy result."""

    def __str__(self) -> str:
        # QiskitError prints the repr of its message, which escapes quotes and newlines.
        return self.message


class SpamPairsWarning(UserWarning):
    """The result rests on an assumption or an approximation that you should know about."""


def warn(message: str) -> None:
    """Warn at the user's own line, so that Python's once-per-line filter hides nothing."""
    if (said := _said.get()) is not None:
        if message in said:
            return
        said.add(message)
    package = os.path.dirname(__file__) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SpamPairsWarning, stacklevel=level)


@contextmanager
def each_warning_once() -> Iterator[None]:
    """Drop repeats of a warning. Unlike ``warnings.catch_warnings``, it is safe in threads."""
    token = _said.set(set())
    try:
        yield
    finally:
        _said.reset(token)


def listing(items: Iterable[object], limit: int = 8) -> str:
    """Name the first few items in a message, and count the rest."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + rest
