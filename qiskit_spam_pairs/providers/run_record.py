"""Read from a job and its result how it ran. Calibrations and users' data both come here."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from qiskit.exceptions import QiskitError
from qiskit.result import Result
from qiskit_ibm_runtime import RuntimeJobV2

from ..provenance import to_datetime
from .devices import runtime_would_replace
from .jobs import fetch_result
from .settings import Settings, look_up, randomizations_of

_ATTEMPTS = 3


@dataclass(frozen=True, eq=False)
class RunRecord:
    """How one job ran. Whatever it does not say is None.

    Attributes:
        settings: The Sampler's settings. They are the defaults for a way of running that has none.
        is_stand_in: Whether the runtime ran a simulation in place of the backend.
        last_time: When the last of its chunks began, if it ran in several. ``time`` is the first's.
        loops: The pubs of each of its distinct chunks, in the order given. It is empty if the
            result has chunks but does not say what ran in them.
        is_undated: Whether it has no time only because IBM could not be asked.
    """

    backend: Any = None
    time: datetime | None = None
    settings: Settings | None = None
    is_stand_in: bool = False
    last_time: datetime | None = None
    job_id: str | None = None
    loops: tuple[tuple[int, ...], ...] | None = None
    is_undated: bool = False

    @property
    def backend_name(self) -> str | None:
        return getattr(self.backend, "name", None)


def read_run(job: Any = None, result: Any = None) -> RunRecord:
    """From a job, its whole result, or both."""
    # A local job holds its program, and one that was twirled gives its result only once.
    is_local = type(job).__module__.startswith("qiskit_ibm_runtime.fake_provider")
    program = look_up(job, "inputs", "passthrough_data") if is_local else None
    if result is None and job is not None and program is None:
        result = fetch_result(job)
    backend = _ask(job, lambda: job.backend())
    options = look_up(result, "metadata", "options") or look_up(
        program, "post_processor", "options"
    )
    if options is None and isinstance(job, RuntimeJobV2):
        options = _ask(job, lambda: job.inputs["options"])
    is_untwirled = isinstance(result, Result) or _has_only_plain_pubs(result)
    starts = [at for span in _spans_in(result) if (at := to_datetime(look_up(span, "start")))]
    time = min(starts, default=None) or to_datetime(look_up(result, "date"))
    time, is_undated = (time, False) if time else _asked_start(job)
    return RunRecord(
        backend,
        time,
        Settings.from_options(options) if options or is_untwirled else None,
        program is not None and runtime_would_replace(backend),
        max(starts, default=None),
        _ask(job, lambda: job.job_id()),
        _loops_in(result),
        is_undated,
    )


def start_of(job: Any) -> datetime | None:
    """When a job began to run, if it says so without a download of its result."""
    return _asked_start(job)[0]


def _asked_start(job: Any) -> tuple[datetime | None, bool]:
    """The time, and whether the connection failed."""
    for _ in range(_ATTEMPTS):
        try:
            return to_datetime(job.metrics()["timestamps"]["running"]), False
        except Exception as error:
            if not (isinstance(job, RuntimeJobV2) and isinstance(error, QiskitError | OSError)):
                return None, False
    return None, True


def _has_only_plain_pubs(result: Any) -> bool:
    if look_up(result, "metadata") is None or not hasattr(result, "__len__"):
        return False
    return not isinstance(result, Mapping) and all(
        hasattr(pub, "data") and randomizations_of(pub) is None for pub in result
    )


def _spans_in(result: Any) -> list[Any]:
    metadata = look_up(result, "metadata")
    return list(
        look_up(metadata, "executor", "chunk_timing")
        or look_up(metadata, "chunk_timing")
        or look_up(metadata, "execution", "execution_spans")
        or ()
    )


def _loops_in(result: Any) -> tuple[tuple[int, ...], ...] | None:
    loops = []
    for span in _spans_in(result):
        if (parts := look_up(span, "parts")) is not None:
            loops.append(tuple(int(look_up(part, "idx_item")) for part in parts))
        elif (pubs := look_up(span, "pub_idxs")) is not None:
            loops.append(tuple(map(int, pubs)))
    return tuple(dict.fromkeys(filter(None, loops))) if loops else None


def _ask(job: Any, question: Callable[[], Any]) -> Any:
    """Jobs differ in what they can answer, and a missing detail must not cost the data."""
    try:
        return None if job is None else question()
    except Exception:
        return None
