"""One calibration, from its submission to its fit."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

from ...collecting.collection import collect_jobs
from ...errors import warn
from ...mitigator import PairCorrelatedMitigator
from ...provenance import to_datetime
from ...providers.jobs import (
    DownloadError,
    RefusedJob,
    cancel_all,
    has_ended,
    status_of,
    was_refused,
)
from ...providers.run_record import start_of
from . import mitigators


class LiveCalibration:
    """A calibration that is on its way, that has arrived, or that the user gave.

    Attributes:
        settings: Those that change the readout, as it was submitted. None if the user gave it.
        failure: Why it has no mitigator, once that is final.
        is_outdated: Whether a job has already run too long after it.
    """

    def __init__(
        self,
        qubits: Sequence[int] = (),
        settings: Mapping[str, Any] | None = None,
        jobs: Sequence[Any] = (),
        mitigator: PairCorrelatedMitigator | None = None,
        failure: str | None = None,
    ) -> None:
        self.qubits, self.settings, self.jobs = frozenset(qubits), settings, list(jobs)
        self.mitigator, self.failure, self.is_outdated = mitigator, failure, False
        self.job_ids = [job.job_id() for job in jobs if not isinstance(job, RefusedJob)]
        self._submitted = time.time() if jobs else None
        self._ended_by = math.inf if mitigator is None else time.time()
        self._users = 0
        self._lock = threading.Lock()

    @cached_property
    def description(self) -> dict[str, Any]:
        """What another process needs to get the same mitigator."""
        if self.job_ids:
            return {"job_ids": self.job_ids}
        if self.mitigator is not None:
            return {"model": mitigators.to_text(self.mitigator)}
        return {"failure": f"it could not be submitted: {self.jobs[0].error_message()}"}

    def is_younger_than(self, seconds: float) -> bool:
        """Counted from when its data was taken. One that still waits in a queue has no age."""
        now = time.time()
        if self._submitted is not None and now - self._submitted < seconds:
            return True
        if self.mitigator is not None:
            taken = to_datetime(self.mitigator.provenance.time)
        elif self.has_ended:
            taken = start_of(self.jobs[0])
        else:
            return seconds > 0
        # The server's clock may be ahead, but data cannot be newer than our first sight of it.
        self._ended_by = min(self._ended_by, now)
        return now - min(taken.timestamp() if taken else -math.inf, self._ended_by) < seconds

    @property
    def has_ended(self) -> bool:
        return self.mitigator is not None or all(map(has_ended, self.jobs))

    @property
    def has_failed(self) -> bool:
        return self.failure is not None or self._all_are("ERROR", "CANCELLED")

    @property
    def was_cancelled(self) -> bool:
        return self._all_are("CANCELLED")

    @property
    def was_refused(self) -> bool:
        return bool(self.jobs) and all(map(was_refused, self.jobs))

    def _all_are(self, *states: str) -> bool:
        is_waiting = self.mitigator is None and bool(self.jobs)
        return is_waiting and all(status_of(job) in states for job in self.jobs)

    def claim(self) -> None:
        """A job relies on it."""
        self._users += 1

    def release(self) -> None:
        """A job no longer relies on it. It is cancelled when none does."""
        self._users -= 1
        self.cancel_if_unused()

    def cancel_if_unused(self) -> None:
        if self._users <= 0:
            cancel_all(self.jobs)

    def resolve(self) -> PairCorrelatedMitigator | None:
        """Wait for the jobs and fit them. A failure is not raised, to spare the user's data.

        Raises:
            DownloadError: The data exists, so a later call can succeed.
        """
        with self._lock:
            if self.mitigator is not None or self.failure is not None:
                return self.mitigator
            try:
                collected = collect_jobs(self.jobs)
                self._ended_by = min(self._ended_by, time.time())
                has_no_time = not any(run.time for run in collected.runs)
                self.mitigator = mitigators.fit(collected, self._submitted if has_no_time else None)
            except DownloadError:
                raise
            except Exception as error:
                self.failure = f"{type(error).__name__}: {error}"
                return None
        if problems := self.mitigator.verdict.problems:
            warn("The calibration's quality is bad. " + " ".join(problems))
        return self.mitigator

    def __getstate__(self) -> dict[str, Any]:
        """Jobs and locks cannot be copied."""
        return vars(self) | {"jobs": [], "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())
