"""One calibration of a primitive, from its submission to its fit."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Sequence
from datetime import datetime, timezone
from functools import cached_property
from typing import Any

from ..backends.conditions import Conditions, asked_start
from ..backends.jobs import (
    DownloadError,
    RefusedJob,
    cancel_all,
    has_ended,
    is_passing,
    outlived_its_batch,
    status_of,
    was_refused,
)
from ..calibrate import fit_run
from ..errors import warn
from ..inputs.calibration_jobs import collect_jobs
from ..inputs.calibration_run import read_collected
from ..mitigator import PairCorrelatedMitigator, calibration_of
from ..provenance import to_datetime
from ..storage.saved_format import to_packed_text


class LiveCalibration:
    """A calibration that is on its way, that has arrived, or that the user gave.

    Attributes:
        conditions: Those under which it was submitted.
        readings: How often its circuits read each qubit.
        failure: Why it has no mitigator, once that is final.
        losses: What to tell the user, if it was fitted although some of its jobs failed.
        is_outdated: Whether a job has already run too long after it.
    """

    def __init__(
        self,
        qubits: Sequence[int] = (),
        conditions: Conditions = Conditions(),  # noqa: B008, since it is frozen
        jobs: Sequence[Any] = (),
        mitigator: PairCorrelatedMitigator | None = None,
        failure: str | None = None,
        readings: int = 1,
    ) -> None:
        self.qubits, self.conditions, self.jobs = frozenset(qubits), conditions, list(jobs)
        self.mitigator, self.failure, self.readings = mitigator, failure, readings
        self.losses: str | None = None
        self.is_outdated = False
        self.job_ids = [job.job_id() for job in jobs if not isinstance(job, RefusedJob)]
        self._submitted = time.time() if jobs else None
        self._ended_by = math.inf if mitigator is None else time.time()
        self._users = 0
        self._lock = threading.Lock()

    def description(self, is_private: bool) -> dict[str, Any]:
        """What another process needs to get the same mitigator."""
        # A private job's one download is spent once it has been fitted.
        if self.mitigator is not None and (is_private or not self.job_ids):
            return {"model": self._model_text}
        if self.job_ids:
            return {"job_ids": self.job_ids}
        return {"failure": f"it could not be submitted: {self.jobs[0].error_message()}"}

    @cached_property
    def _model_text(self) -> str:
        assert self.mitigator is not None
        return to_packed_text(calibration_of(self.mitigator))

    def is_younger_than(self, seconds: float) -> bool:
        """Counted from when its data was taken. One that still waits in a queue has no age."""
        now = time.time()
        if self._submitted is not None and now - self._submitted < seconds:
            return True
        taken: datetime | None
        if self.mitigator is not None:
            taken = to_datetime(self.mitigator.provenance.time, timezone.utc)
        elif self.has_ended:
            taken, _ = asked_start(self.jobs[0])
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
    def was_stopped(self) -> bool:
        """Whether it was cancelled, or its Batch ended before it could run."""
        is_late = self._all_are("ERROR") and all(map(outlived_its_batch, self.jobs))
        return is_late or self._all_are("CANCELLED")

    @property
    def was_refused(self) -> bool:
        return bool(self.jobs) and all(map(was_refused, self.jobs))

    @property
    def blames_rereading(self) -> bool:
        """Whether it has failed, and its repeated readings may be the cause."""
        if self.readings == 1 or not self.has_failed or self.was_stopped:
            return False
        return not (self.was_refused and is_passing(self.jobs[0].refusal))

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
                self.mitigator = PairCorrelatedMitigator(fit_run(read_collected(collected)))
            except (DownloadError, Warning):
                raise
            except Exception as error:
                self.failure = f"{type(error).__name__}: {error}"
                return None
            if collected.losses:
                self.losses = f"{collected.losses} It is fitted to the data of the others."
        if problems := self.mitigator.verdict.problems:
            warn("The calibration's quality is bad. " + " ".join(problems))
        return self.mitigator
