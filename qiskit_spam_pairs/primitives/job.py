"""The job that our primitives return, and that ``retrieve_job`` returns again."""

from __future__ import annotations

import threading
import time
import uuid
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

from qiskit.primitives import PrimitiveResult, PubResult
from qiskit.providers import JobStatus
from qiskit_ibm_runtime import RuntimeJobV2

from ..backends.jobs import DownloadError, StatusJob, status_of, status_of_all
from ..errors import SpamPairsError
from .run import JobTimeout, Run, Stage, wait_for

PubResultT = TypeVar("PubResultT", bound=PubResult)


class PairCorrelatedJob(StatusJob, Generic[PubResultT]):
    """Jobs that have been submitted. Nothing runs in the background: ``result`` corrects them.

    Its ``job_id`` is the one to give to :func:`retrieve_job`. Once it has finished, it pickles.
    """

    def __init__(self, run: Run, describe: Callable[[], Run] | None = None) -> None:
        """``describe`` gives the whole run, where that takes a private job's one download."""
        super().__init__(str(uuid.uuid4()))
        self._run, self._describe = run, describe
        self._result: PrimitiveResult | None = None
        self._lock = threading.RLock()

    def job_id(self) -> str:
        """That of the first of :attr:`jobs`."""
        return self.jobs[0].job_id() if self.jobs else super().job_id()

    @property
    def jobs(self) -> tuple[Any, ...]:
        """Every job that was submitted for this run.

        Those with your circuits come first, and ``job_id`` is the first one's. Any others hold
        only a calibration.
        """
        run = self._run
        return (*(part.job for part in run.parts + run.later_parts), *run.calibration_jobs)

    def result(self, timeout: float | None = None) -> PrimitiveResult[PubResultT]:
        """Wait for the jobs, fit any new calibration, and return the results.

        After a timeout, Ctrl-C or a dropped connection, call it again. Nothing is submitted twice.

        Args:
            timeout: The most seconds to wait for the jobs.

        Raises:
            TimeoutError: They have not finished by then. They keep running.
        """
        if timeout is not None and timeout >= threading.TIMEOUT_MAX:
            timeout = None
        deadline = None if timeout is None else time.monotonic() + timeout
        if not self._lock.acquire(timeout=-1 if timeout is None else max(timeout, 0)):
            raise JobTimeout(f"Job {self.job_id()} has not finished. Call `result` again.")
        try:
            if self._result is None:
                self._result = self._whole_run(deadline).finish(deadline)
            return self._result
        finally:
            self._lock.release()

    def status(self) -> JobStatus:
        """A failed calibration is no failure of the job, since the raw data is still there."""
        run = self._run
        optional = [part.job for part in run.later_parts]
        if run.calibration is not None and run.stage is not Stage.CANCELLED:
            optional += run.calibration.jobs
        return status_of_all([part.job for part in run.parts], optional)

    def cancel(self) -> None:
        """Cancel what has not finished, except a calibration that another job may still need."""
        self._run.cancel()

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        """Like Qiskit's own jobs, it waits for a simulator. It does not wait for IBM's queue."""
        if any(isinstance(job, RuntimeJobV2) for job in self.jobs) and not self.in_final_state():
            raise SpamPairsError(
                f"This job has not finished, so it cannot be stored. Keep its id, "
                f"{self.job_id()!r}, and give that to `retrieve_job`."
            )
        try:
            result, error = self._result_without_submitting(), None
        except Exception as cause:
            if isinstance(cause, DownloadError | Warning):
                raise
            result, error = None, f"{type(cause).__name__}: {cause}"
        jobs = [StoredJob(job.job_id(), JobStatus[status_of(job)]) for job in self.jobs]
        return StoredJob, (self.job_id(), self.status(), result, error, jobs)

    def _whole_run(self, deadline: float | None) -> Run:
        if self._describe is not None:
            wait_for(self.jobs, deadline)
            self._run, self._describe = self._describe(), None
        return self._run

    def _result_without_submitting(self) -> PrimitiveResult:
        with self._lock:
            if self._result is not None:
                return self._result
            return self._whole_run(None).result_so_far("it was pickled before `result` was called")


class StoredJob(PairCorrelatedJob):
    """A job that was pickled. Of the underlying ones, only the ids and the states are kept."""

    def __init__(
        self,
        job_id: str,
        status: JobStatus,
        result: PrimitiveResult | None = None,
        error: str | None = None,
        jobs: Sequence[StoredJob] = (),
    ) -> None:
        super(PairCorrelatedJob, self).__init__(job_id)
        self._status, self._result, self._error, self._jobs = status, result, error, tuple(jobs)

    def job_id(self) -> str:
        return super(PairCorrelatedJob, self).job_id()

    @property
    def jobs(self) -> tuple[Any, ...]:
        return self._jobs

    def result(self, timeout: float | None = None) -> PrimitiveResult:
        if self._result is None:
            raise SpamPairsError(
                self._error or f"Only the id of job {self.job_id()} was stored. Ask your service."
            )
        return self._result

    def status(self) -> JobStatus:
        return self._status

    def cancel(self) -> None:
        """It has ended."""

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return StoredJob, (self.job_id(), self._status, self._result, self._error, self._jobs)
