"""Bring a run to its result: wait for its jobs, and submit what it still lacks."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timezone
from typing import TYPE_CHECKING, Any

from qiskit.primitives import PrimitiveResult, PubResult, SamplerPubResult
from qiskit_ibm_runtime.exceptions import RuntimeJobTimeoutError

from ..errors import SpamPairsError, listing, warn
from ..inputs.corrected_data import CORRECTED
from ..mitigator import PairCorrelatedMitigator
from ..providers.jobs import DownloadError, fetch_result, has_ended, was_refused
from ..providers.run_record import RunRecord, read_run
from . import later_jobs
from .calibrating.doubts import doubts_about, is_far
from .calibrating.live_calibration import LiveCalibration
from .request import Order, Outcome, Request
from .routing.routes import closed_session

if TYPE_CHECKING:
    from .submission import Submitter

_POLL_SECONDS = 0.1  # as IBM's client does in a Batch
_CHANGED = "the backend's options have changed since `run`"


class JobTimeout(SpamPairsError, RuntimeJobTimeoutError, TimeoutError):
    """Caught by code that was written for IBM's jobs, Qiskit's or Python's futures."""


@dataclass(frozen=True, eq=False)
class Part:
    """One underlying job, and the slot of each of its pubs. A retrieved one has no orders."""

    job: Any
    slots: Sequence[int]
    orders: Sequence[Order] = ()


@dataclass(eq=False)
class Progress:
    """The jobs of one run, and what has come of them so far.

    Attributes:
        description: What the first job says of the run.
        submitter: Without one, nothing is added.
        later_parts: The jobs with further shots.
        no_more_shots: Why none will be ordered.
        may_lack_shots: Whether the original job may have further shots that were not found.
        stand_in: The user's mitigator, for a calibration that fails.
    """

    request: Request
    parts: list[Part]
    calibration: LiveCalibration | None = None
    description: Mapping[str, Any] = field(default_factory=dict)
    submitter: Submitter | None = None
    later_parts: list[Part] = field(default_factory=list)
    no_more_shots: str | None = None
    may_lack_shots: bool = False
    stand_in: PairCorrelatedMitigator | None = None

    def __post_init__(self) -> None:
        self._source: Mapping[str, Any] = self.description.get("calibration", {})
        is_own = self.calibration is not None and self._source.get("is_own")
        self.calibration_jobs = list(self.calibration.jobs) if self.calibration and is_own else []
        self._may_order = self._may_recalibrate = True
        self._unrecorded: dict[str, list[str]] = {}
        self._fetched: dict[Part, tuple[PrimitiveResult, RunRecord]] = {}

    def finish(self, deadline: float | None) -> PrimitiveResult:
        self._submit_refused()
        outcome = self._outcome(deadline)
        if self.submitter and self._may_order and self.request.wants_more(outcome):
            self._order(self.submitter, outcome)
            outcome = self._outcome(deadline)
        if lost := self._unrecorded.get(later_jobs.CALIBRATION):
            warn(
                f"The calibration was replaced by job(s) {listing(lost)}, which `retrieve_job` "
                "will not find. Pass it a `mitigator` from `from_jobs` of those."
            )
        result = self._result(outcome)
        self._fetched.clear()
        return result

    def has_more_to_submit(self) -> bool:
        """Whether ``finish`` might submit a job. It waits for those that there are."""
        if self.submitter is None:
            return False
        if any(was_refused(part.job) for part in self.parts):
            return True
        outcome = self._outcome(None, may_submit=False)
        return self._wants_calibration() or (self._may_order and self.request.wants_more(outcome))

    def result_so_far(self, why: str) -> PrimitiveResult:
        """It submits nothing, and ``finish`` can still follow."""
        outcome = self._outcome(None, may_submit=False)
        return self._result(replace(outcome, no_more_shots=outcome.no_more_shots or why))

    def _result(self, outcome: Outcome) -> PrimitiveResult:
        if self.may_lack_shots and self.request.wants_more(outcome):
            warn(
                "This result holds only the first shots. If the original job's `result` ordered "
                "more, this service could not find them, and the two results differ."
            )
        for doubt in outcome.doubts:
            warn(doubt)
        return self.request.finish(outcome)

    def _submit_refused(self) -> None:
        if self.submitter is None or not any(was_refused(part.job) for part in self.parts):
            return
        if self.submitter.has_changed():
            raise SpamPairsError(f"A job of this run is not submitted yet, and {_CHANGED}.")
        try:
            self.submitter.submit_refused(self.description, self.parts)
        except Exception as error:
            raise SpamPairsError(
                f"A job of this run could not be submitted ({error}). Call `result` to try again. "
                "The raw results of the others are in `job.jobs`."
            ) from error

    def _outcome(self, deadline: float | None, *, may_submit: bool = True) -> Outcome:
        self._record()
        no_more_shots = self._fetch(deadline) or self.no_more_shots
        calibration = self._arrived_calibration(deadline, may_submit)
        mitigator = None if calibration is None else calibration.mitigator
        results: dict[int, list[PubResult]] = defaultdict(list)
        runs = []
        for part, (result, run) in self._fetched.items():
            if part in self.later_parts and self._would_spoil(run, mitigator):
                no_more_shots = (
                    f"job {part.job.job_id()} ran too long after the calibration, and was left out"
                )
                continue
            runs.append(run)
            for slot, pub_result in zip(part.slots, result, strict=True):
                results[slot].append(_as_read(pub_result))
        metadata = self._fetched[self.parts[0]][0].metadata if self.parts else {"version": 2}
        outcome = Outcome(results, metadata, no_more_shots=no_more_shots)
        if calibration is None:
            return outcome
        if mitigator is None:
            return replace(outcome, failure=calibration.failure)
        doubts = doubts_about(calibration, runs, self._source)
        return replace(outcome, mitigator=mitigator, doubts=doubts)

    def _fetch(self, deadline: float | None) -> str | None:
        """Returns why any further shots are missing."""
        failure = None
        for part in self.parts + self.later_parts:
            if part not in self._fetched:
                _wait([part.job], deadline)
                try:
                    result = fetch_result(part.job)
                except Exception as error:
                    if part in self.parts or isinstance(error, DownloadError):
                        raise
                    # The first shots are paid for, and have their own error bars.
                    failure = f"job {part.job.job_id()} did not finish ({error})"
                else:
                    self._fetched[part] = result, read_run(part.job, result)
        return failure

    def _would_spoil(self, later: RunRecord, mitigator: PairCorrelatedMitigator | None) -> bool:
        """Whether the calibration holds for the first shots, but not for these."""
        if mitigator is None or not is_far(later, mitigator.provenance, self._source):
            return False
        firsts = (self._fetched[part][1] for part in self.parts)
        return not any(is_far(run, mitigator.provenance, self._source) for run in firsts)

    def _arrived_calibration(
        self, deadline: float | None, may_submit: bool
    ) -> LiveCalibration | None:
        if (calibration := self.calibration) is None:
            return None
        if "missing" in self._source:
            raise SpamPairsError(self._source["missing"])
        _wait(calibration.jobs, deadline)
        if calibration.resolve() is None and self.stand_in is not None:
            return LiveCalibration(mitigator=self.stand_in)
        if may_submit and self.submitter and self._wants_calibration():
            self._replace_calibration(self.submitter)
            return self._arrived_calibration(deadline, may_submit=False)
        return calibration

    def _wants_calibration(self) -> bool:
        """Once, so that data that has been paid for is not lost with its calibration."""
        lost = self.calibration
        if lost is None or lost.mitigator is not None or not lost.jobs or self.submitter is None:
            return False
        # One that was never submitted is no second try.
        has_try = self._may_recalibrate or lost.was_refused
        is_needed = lost.was_cancelled or self.request.NEEDS_CALIBRATION
        return has_try and is_needed and not self.submitter.has_changed()

    def _replace_calibration(self, submitter: Submitter) -> None:
        head = self.parts[0]
        first = next(iter(_as_read(self._fetched[head][0][0]).data.values()), None)
        new = submitter.calibrate_again(getattr(first, "num_shots", 1), head.job.job_id())
        self._may_recalibrate = False
        if new is not None and new is not self.calibration:
            new.claim()
            self.calibration = new
            self.calibration_jobs += new.jobs
            self._unrecorded[later_jobs.CALIBRATION] = new.job_ids
            self._record()

    def _order(self, submitter: Submitter, outcome: Outcome) -> None:
        """At most once, and only if the calibration will hold for them."""
        if closed := closed_session(submitter.route):
            self.no_more_shots = (
                f"the {closed} had closed. Call `result` inside the `with` block, or use no "
                f"{closed}"
            )
        elif submitter.has_changed():
            self.no_more_shots = _CHANGED
        elif self._would_spoil(RunRecord(time=datetime.now(timezone.utc)), outcome.mitigator):
            self.no_more_shots = "the calibration was too old by the time `result` was called"
        else:
            orders = self.request.further_orders(outcome)
            self._may_order, self.no_more_shots = False, "their submission was interrupted"
            try:
                submitter.submit_more(orders, self.later_parts, self.parts[0].job.job_id())
                self.no_more_shots = None
            except Exception as error:
                self.no_more_shots = f"their job was refused ({error})"
            finally:
                job_ids = [part.job.job_id() for part in self.later_parts]
                self._unrecorded[later_jobs.MORE_SHOTS] = job_ids
                self._record()

    def _record(self) -> None:
        """What fails is tried again at the next step."""
        for role, job_ids in list(self._unrecorded.items()):
            first = self.parts[0].job
            if self.submitter and later_jobs.record(self.submitter.route, first, role, job_ids):
                del self._unrecorded[role]


def _as_read(result: PubResult) -> PubResult:
    """A wrapper may hide one of our own Samplers, whose shots must not be corrected twice."""
    if not hasattr(result, "raw"):
        return result
    inner = CORRECTED, "calibration_warnings"
    return SamplerPubResult(
        result.raw, {k: v for k, v in result.metadata.items() if k not in inner}
    )


def _wait(jobs: Sequence[Any], deadline: float | None) -> None:
    """Without a deadline, a job's own ``result`` does the waiting."""
    while deadline is not None and (jobs := [job for job in jobs if not has_ended(job)]):
        if (left := deadline - time.monotonic()) <= 0:
            raise JobTimeout(
                f"Timed out waiting for job(s) {listing(job.job_id() for job in jobs)}. They "
                "keep running: call `result` again."
            )
        time.sleep(min(left, _POLL_SECONDS))
