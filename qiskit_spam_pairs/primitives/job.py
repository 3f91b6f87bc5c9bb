"""The job that our primitives return, and that ``retrieve_job`` returns again."""

from __future__ import annotations

import threading
import time
import uuid
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from qiskit.primitives import PrimitiveResult, PubResult
from qiskit.providers import JobStatus
from qiskit_ibm_runtime import RuntimeJobV2
from qiskit_ibm_runtime.exceptions import RuntimeJobTimeoutError

from ..errors import SpamPairsError, listing, warn
from ..providers.jobs import (
    DownloadError,
    RefusedJob,
    StatusJob,
    cancel_all,
    fetch_result,
    has_ended,
    status_of,
    status_of_all,
)
from ..providers.run_record import read_run
from .calibrating.doubts import doubts_about
from .calibrating.live_calibration import LiveCalibration
from .description import CALIBRATION, MORE_SHOTS, UNRECORDED, record_later_jobs
from .request import Order, Outcome, Request
from .routing.routes import closed_session

if TYPE_CHECKING:
    from .submission import Submitter

_POLL_SECONDS = 0.1  # as IBM's client does in a Batch
PubResultT = TypeVar("PubResultT", bound=PubResult)


class JobTimeout(SpamPairsError, RuntimeJobTimeoutError, TimeoutError):
    """Caught by code that was written for IBM's jobs, Qiskit's or Python's futures."""


@dataclass(frozen=True, eq=False)
class Part:
    """One underlying job, and the slot of each of its pubs."""

    job: Any
    slots: Sequence[int]

    def description(self) -> dict[str, Any]:
        refusal = self.job.error_message() if isinstance(self.job, RefusedJob) else None
        return {"id": self.job.job_id(), "slots": list(self.slots), "refusal": refusal}


class PairCorrelatedJob(StatusJob, Generic[PubResultT]):
    """Jobs that have been submitted. Nothing runs in the background: ``result`` corrects them.

    Its ``job_id`` is the one to give to :func:`retrieve_job`. Once it has finished, it pickles.
    """

    def __init__(
        self,
        request: Request,
        parts: Sequence[Part],
        calibration: LiveCalibration | None,
        source: Mapping[str, Any] | None = None,
        *,
        submitter: Submitter | None = None,
        later_parts: Sequence[Part] = (),
        no_more_shots: str | None = None,
    ) -> None:
        """``source`` is the calibration's description. Without a submitter, nothing is added."""
        super().__init__(parts[0].job.job_id() if parts else str(uuid.uuid4()))
        self._request, self._parts, self._later_parts = request, list(parts), list(later_parts)
        self._calibration, self._source = calibration, source or {}
        self._calibration_jobs = list(calibration.jobs if calibration else ())
        if not self._source.get("is_own"):
            self._calibration_jobs.clear()
        self._submitter, self._no_more_shots = submitter, no_more_shots
        self._may_order = self._may_recalibrate = submitter is not None
        self._is_cancelled = False
        self._unrecorded: dict[str, list[str]] = {}
        self._fetched: dict[Part, PrimitiveResult] = {}
        self._result: PrimitiveResult | None = None
        self._lock = threading.Lock()
        if calibration is not None:
            calibration.claim()

    @property
    def jobs(self) -> tuple[Any, ...]:
        """Every job that was submitted for this run.

        Those with your circuits come first, and ``job_id`` is the first one's. Any others hold
        only a calibration.
        """
        return (*(part.job for part in self._parts + self._later_parts), *self._calibration_jobs)

    def result(self, timeout: float | None = None) -> PrimitiveResult[PubResultT]:
        """Wait for the jobs, fit any new calibration, and return the results.

        After a timeout, Ctrl-C or a dropped connection, call it again. Nothing is submitted twice.

        Args:
            timeout: The most seconds to wait for the jobs.

        Raises:
            TimeoutError: They have not finished by then. They keep running.
        """
        deadline = None if timeout is None else time.monotonic() + timeout
        if not self._lock.acquire(timeout=-1 if timeout is None else max(timeout, 0)):
            raise JobTimeout(f"Job {self.job_id()} has not finished. Call `result` again.")
        try:
            if self._result is None:
                self._result = self._finish(deadline)
                self._fetched.clear()
            return self._result
        finally:
            self._lock.release()

    def status(self) -> JobStatus:
        """A failed calibration is no failure of the job, since the raw data is still there."""
        optional = [part.job for part in self._later_parts]
        if self._calibration is not None and not self._is_cancelled:
            optional += self._calibration.jobs
        return status_of_all([part.job for part in self._parts], optional)

    def cancel(self) -> None:
        """Cancel what has not finished, except a calibration that another job still needs."""
        self._may_order = self._may_recalibrate = False
        self._no_more_shots = self._no_more_shots or "the job was cancelled"
        was_cancelled, self._is_cancelled = self._is_cancelled, True
        try:
            cancel_all([part.job for part in self._parts + self._later_parts])
        finally:
            if self._calibration is not None and was_cancelled:
                self._calibration.cancel_if_unused()
            elif self._calibration is not None:
                self._calibration.release()

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        """Like Qiskit's own jobs, it waits for a simulator. It does not wait for IBM's queue."""
        if any(isinstance(job, RuntimeJobV2) for job in self.jobs) and not self.in_final_state():
            raise SpamPairsError(
                f"This job has not finished, so it cannot be stored. Keep its id, "
                f"{self.job_id()!r}, and give that to `retrieve_job`."
            )
        try:
            result, error = self.result(), None
        except Exception as cause:
            if isinstance(cause, DownloadError | Warning):
                raise
            result, error = None, f"{type(cause).__name__}: {cause}"
        jobs = [StoredJob(job.job_id(), JobStatus[status_of(job)]) for job in self.jobs]
        return StoredJob, (self.job_id(), self.status(), result, error, jobs)

    def _finish(self, deadline: float | None) -> PrimitiveResult:
        if missing := [part for part in self._parts if isinstance(part.job, RefusedJob)]:
            raise SpamPairsError(
                f"{len(missing)} of this run's {len(self._parts)} jobs could not be submitted "
                f"({missing[0].job.error_message()}). The raw results of the others are in "
                "`job.jobs`."
            )
        outcome = self._outcome(deadline)
        if self._may_order and (orders := self._request.further_orders(outcome)):
            self._order(orders)
            outcome = self._outcome(deadline)
        self._may_order = False
        for doubt in outcome.doubts:
            warn(doubt)
        return self._request.finish(outcome)

    def _outcome(self, deadline: float | None) -> Outcome:
        self._record()
        no_more_shots = self._no_more_shots
        for part in self._parts + self._later_parts:
            if part not in self._fetched:
                self._wait([part.job], deadline)
                try:
                    self._fetched[part] = fetch_result(part.job)
                except Exception as error:
                    if part in self._parts or isinstance(error, DownloadError):
                        raise
                    # The first shots are paid for, and have their own error bars.
                    no_more_shots = f"job {part.job.job_id()} did not finish ({error})"
        results: dict[int, list[PubResult]] = defaultdict(list)
        for part, result in self._fetched.items():
            for slot, pub_result in zip(part.slots, result, strict=True):
                results[slot].append(pub_result)
        metadata = self._fetched[self._parts[0]].metadata if self._parts else {"version": 2}
        outcome = Outcome(results, metadata, no_more_shots=no_more_shots)
        if (calibration := self._arrived_calibration(deadline)) is None:
            return outcome
        if calibration.mitigator is None:
            return replace(outcome, failure=calibration.failure)
        runs = [read_run(part.job, result) for part, result in self._fetched.items()]
        doubts = doubts_about(calibration, runs, self._source)
        return replace(outcome, mitigator=calibration.mitigator, doubts=doubts)

    def _arrived_calibration(self, deadline: float | None) -> LiveCalibration | None:
        if (calibration := self._calibration) is None:
            return None
        if "missing" in self._source:
            raise SpamPairsError(self._source["missing"])
        self._wait(calibration.jobs, deadline)
        if calibration.resolve() is not None or not (self._may_recalibrate and self._submitter):
            return calibration
        if calibration.was_cancelled or (self._request.NEEDS_CALIBRATION and calibration.jobs):
            self._replace_calibration(self._submitter)
            return self._arrived_calibration(deadline)
        return calibration

    def _replace_calibration(self, submitter: Submitter) -> None:
        """Once, so that data that has been paid for is not lost with its calibration."""
        first = next(iter(self._fetched[self._parts[0]][0].data.values()), None)
        new = submitter.calibrate_again(getattr(first, "num_shots", 1))
        self._may_recalibrate = False
        if new is not None and new is not self._calibration:
            new.claim()
            self._calibration = new
            self._calibration_jobs += new.jobs
            self._unrecorded[CALIBRATION] = new.job_ids
            self._record()

    def _order(self, orders: Sequence[Order]) -> None:
        """At most once, and only if ``retrieve_job`` will be able to find the new jobs."""
        assert self._submitter is not None
        if closed := closed_session(self._submitter.route):
            self._no_more_shots = (
                f"the {closed} had closed. Call `result` inside the `with` block, or use no "
                f"{closed}"
            )
            return
        try:
            record_later_jobs(self._parts[0].job, MORE_SHOTS, [UNRECORDED])
        except Exception as error:
            self._no_more_shots = (
                "the job's tags could not be changed, so `retrieve_job` would not have found them "
                f"({error})"
            )
            return
        self._may_order, self._no_more_shots = False, "their submission was interrupted"
        try:
            self._submitter.submit_more(orders, self._later_parts)
            self._no_more_shots = None
        except Exception as error:
            self._no_more_shots = f"their job was refused ({error})"
        finally:
            self._unrecorded[MORE_SHOTS] = [part.job.job_id() for part in self._later_parts]
            self._record()

    def _record(self) -> None:
        """Name later jobs in the first one's tags. What fails is tried again at the next step."""
        for role, job_ids in list(self._unrecorded.items()):
            with suppress(Exception):
                record_later_jobs(self._parts[0].job, role, job_ids)
                del self._unrecorded[role]

    def _wait(self, jobs: Sequence[Any], deadline: float | None) -> None:
        """Without a deadline, a job's own ``result`` does the waiting."""
        while deadline is not None and (jobs := [job for job in jobs if not has_ended(job)]):
            if (left := deadline - time.monotonic()) <= 0:
                raise JobTimeout(
                    f"Timed out waiting for job(s) {listing(job.job_id() for job in jobs)}. They "
                    "keep running: call `result` again."
                )
            time.sleep(min(left, _POLL_SECONDS))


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
