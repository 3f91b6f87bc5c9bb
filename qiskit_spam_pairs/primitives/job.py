"""The job that our primitives return."""

from __future__ import annotations

import threading
import uuid
from collections.abc import Callable, Sequence
from typing import Any

from qiskit.primitives import BasePrimitiveJob, PrimitiveResult
from qiskit.providers import JobStatus

from ..execution.jobs import status_of

# The status of the whole is the first of these that any of its jobs has.
_PRECEDENCE = ("ERROR", "CANCELLED", "RUNNING", "QUEUED", "VALIDATING", "INITIALIZING", "DONE")


class PairCorrelatedJob(BasePrimitiveJob[PrimitiveResult, JobStatus]):
    """Jobs that have been submitted. Nothing runs in the background: ``result`` corrects them.

    Attributes:
        jobs: The underlying jobs. Those with your circuits come first, and ``job_id`` is the
            first one's. Any others hold only a calibration.
    """

    def __init__(
        self,
        jobs: Sequence[Any],
        calibration_jobs: Sequence[Any],
        finish: Callable[[], PrimitiveResult],
    ) -> None:
        super().__init__(jobs[0].job_id() if jobs else str(uuid.uuid4()))
        self.jobs = (*jobs, *calibration_jobs)
        self._own_jobs, self._finish = tuple(jobs), finish
        self._outcome: PrimitiveResult | None = None
        self._lock = threading.Lock()

    def result(self) -> PrimitiveResult:
        """Wait for the jobs, fit any new calibration, and return the results."""
        with self._lock:
            if self._outcome is None:
                self._outcome = self._finish()
        return self._outcome

    def status(self) -> JobStatus:
        """A failed calibration is no failure of the job, since the raw data is still there."""
        states = {"DONE", *map(status_of, self._own_jobs)}
        states |= set(map(status_of, self.jobs[len(self._own_jobs) :])) - {"ERROR", "CANCELLED"}
        return JobStatus[next(state for state in _PRECEDENCE if state in states)]

    def done(self) -> bool:
        return self.status() == JobStatus.DONE

    def running(self) -> bool:
        return self.status() == JobStatus.RUNNING

    def cancelled(self) -> bool:
        return self.status() == JobStatus.CANCELLED

    def in_final_state(self) -> bool:
        return self.status() in (JobStatus.DONE, JobStatus.ERROR, JobStatus.CANCELLED)

    def cancel(self) -> None:
        for job in self.jobs:
            if status_of(job) not in ("DONE", "ERROR", "CANCELLED"):
                job.cancel()
