"""The jobs of one call of a primitive, and how their result is collected."""

from __future__ import annotations

import math
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from enum import Enum, auto
from typing import Any

from qiskit.primitives import PrimitiveResult, PubResult, SamplerPubResult
from qiskit_ibm_runtime.exceptions import RuntimeJobTimeoutError

from ..backends.conditions import TIME, Conditions, RunRecord, read_run
from ..backends.jobs import (
    DownloadError,
    cancel_all,
    fetch_result,
    has_ended,
)
from ..errors import SpamPairsError, listing, warn
from ..inputs.result_forms import CORRECTED
from ..inputs.run_checks import mismatches
from ..mitigator import PairCorrelatedMitigator, calibration_of
from .keeper import LiveCalibration
from .request import Order, Outcome, Request

_POLL_SECONDS = 0.1  # as IBM's client does in a Batch


class JobTimeout(SpamPairsError, RuntimeJobTimeoutError, TimeoutError):
    """Caught by code that was written for IBM's jobs, Qiskit's or Python's futures."""


class Stage(Enum):
    """Only an open run submits anything."""

    OPEN = auto()
    CANCELLED = auto()
    RETRIEVED = auto()


_WHY_CLOSED = {
    Stage.CANCELLED: "the job was cancelled",
    Stage.RETRIEVED: "a retrieved job submits nothing",
}


@dataclass(frozen=True, eq=False)
class Part:
    """One underlying job, and the slot of each of its pubs. A retrieved one has no orders.

    Attributes:
        replaces: The id of the job that held these pubs, until our Batch ended with it queued.
    """

    job: Any
    slots: Sequence[int]
    orders: Sequence[Order] = ()
    replaces: str | None = None


@dataclass(eq=False)
class Run:
    """The jobs of one run, and what has come of them so far. ``OpenRun`` also submits them.

    Attributes:
        parts: The user's jobs. The first is submitted last, and describes the whole run.
        source: The calibration's entry in that description.
        later_parts: The jobs with further shots.
        may_lack_shots: Whether the original job may have further shots that were not found.
        stand_in: The user's mitigator, for a calibration that fails.
    """

    request: Request
    parts: list[Part]
    stage: Stage = Stage.RETRIEVED
    calibration: LiveCalibration | None = None
    source: Mapping[str, Any] = field(default_factory=dict)
    later_parts: list[Part] = field(default_factory=list)
    may_lack_shots: bool = False
    stand_in: PairCorrelatedMitigator | None = None

    def __post_init__(self) -> None:
        is_own = self.source.get("is_own")
        self.calibration_jobs = list(self.calibration.jobs) if self.calibration and is_own else []
        self._no_more_shots: str | None = None
        self._fetched: dict[Part, tuple[PrimitiveResult, RunRecord]] = {}

    def finish(self, deadline: float | None) -> PrimitiveResult:
        result = self._result(self._last_outcome(deadline))
        self._fetched.clear()
        return result

    def result_so_far(self, why: str) -> PrimitiveResult:
        """It submits nothing, and ``finish`` can still follow."""
        outcome = self._outcome(None)
        return self._result(replace(outcome, no_more_shots=outcome.no_more_shots or why))

    def cancel(self) -> None:
        """What has not finished, except a calibration that another job may still need."""
        was_cancelled, self.stage = self.stage is Stage.CANCELLED, Stage.CANCELLED
        try:
            cancel_all([part.job for part in self.parts + self.later_parts])
        finally:
            if self.calibration is not None and was_cancelled:
                self.calibration.cancel_if_unused()
            elif self.calibration is not None:
                self.calibration.release()

    def _last_outcome(self, deadline: float | None) -> Outcome:
        """That from which nothing more follows."""
        return self._outcome(deadline)

    def _result(self, outcome: Outcome) -> PrimitiveResult:
        if self.may_lack_shots and self.request.wants_more(outcome):
            warn(
                "This result holds only the first shots. If the original job's `result` ordered "
                "more, this service could not find them, and the two results differ."
            )
        for doubt in outcome.doubts:
            warn(doubt)
        return self.request.finish(outcome)

    def _outcome(self, deadline: float | None) -> Outcome:
        no_more_shots = self._fetch(deadline) or self._no_more_shots
        if no_more_shots is None and not self.later_parts:
            no_more_shots = _WHY_CLOSED.get(self.stage)
        calibration = self._arrived_calibration(deadline)
        mitigator = None if calibration is None else calibration.mitigator
        results: dict[int, list[PubResult]] = defaultdict(list)
        records = []
        for part in filter(self._fetched.__contains__, self.parts + self.later_parts):
            result, record = self._fetched[part]
            if part in self.later_parts and self._would_spoil(record.conditions, mitigator):
                no_more_shots = (
                    f"job {part.job.job_id()} ran too long after the calibration, and was left out"
                )
                continue
            records.append(record)
            for slot, pub_result in zip(part.slots, result, strict=True):
                results[slot].append(_as_read(pub_result))
        metadata = self._fetched[self.parts[0]][0].metadata if self.parts else {"version": 2}
        outcome = Outcome(results, metadata, no_more_shots=no_more_shots)
        if calibration is None:
            return outcome
        if mitigator is None:
            return replace(outcome, failure=calibration.failure)
        doubts = [calibration.losses, *self._doubts(mitigator, records)]
        return replace(outcome, mitigator=mitigator, doubts=list(filter(None, doubts)))

    def _fetch(self, deadline: float | None) -> str | None:
        """Returns why any further shots are missing."""
        failure = None
        for part in self.parts + self.later_parts:
            if part not in self._fetched:
                wait_for([part.job], deadline)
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

    def _arrived_calibration(self, deadline: float | None) -> LiveCalibration | None:
        if (calibration := self.calibration) is None:
            return None
        if "missing" in self.source:
            raise SpamPairsError(self.source["missing"])
        wait_for(calibration.jobs, deadline)
        if calibration.resolve() is None and self.stand_in is not None:
            return LiveCalibration(mitigator=self.stand_in)
        return calibration

    def _mismatches(
        self, conditions: Conditions, mitigator: PairCorrelatedMitigator
    ) -> dict[str, str]:
        max_age = self.source.get("max_age")
        if max_age is None and "given" not in self.source:
            max_age = math.inf
        return mismatches(conditions, calibration_of(mitigator), max_age)

    def _would_spoil(self, later: Conditions, mitigator: PairCorrelatedMitigator | None) -> bool:
        """Whether the calibration holds for the first shots, but not for these."""
        if mitigator is None or TIME not in self._mismatches(later, mitigator):
            return False
        firsts = (self._fetched[part][1].conditions for part in self.parts)
        return not any(TIME in self._mismatches(each, mitigator) for each in firsts)

    def _doubts(
        self, mitigator: PairCorrelatedMitigator, records: Sequence[RunRecord]
    ) -> list[str | None]:
        """Why the calibration may not hold, by when and how the jobs really ran."""
        calibrated = Conditions.of(mitigator.provenance)
        in_order = sorted(records, key=lambda each: abs(each.conditions.time_after(calibrated)))
        found: dict[str, str] = {}
        for record in in_order:  # the furthest has the last word
            found |= self._mismatches(record.conditions, mitigator)
        is_later = in_order[-1].conditions.time_after(calibrated) > timedelta(0)
        if TIME in found and is_later and self.calibration is not None:
            self.calibration.is_outdated = True
        doubts = [*found.values(), self.source.get("doubt"), *(each.doubt for each in records)]
        known = mitigator.preparation_errors if self.source.get("prepared") else {}
        if lost := [q for q in self.source.get("prepared", ()) if not known.get(q, (0,))[0]]:
            doubts.append(
                f"Your `mitigator` has preparation errors for qubit(s) {listing(lost)}, but this "
                "new calibration could not refresh it, and corrects them as readout errors. Pass "
                "one that has all the measured qubits and the same twirling."
            )
        return doubts


def _as_read(result: PubResult) -> PubResult:
    """A wrapper may hide one of our own Samplers, whose shots must not be corrected twice."""
    if not hasattr(result, "raw"):
        return result
    inner = CORRECTED, "calibration_warnings"
    metadata = {key: value for key, value in result.metadata.items() if key not in inner}
    return SamplerPubResult(result.raw, metadata)


def wait_for(jobs: Sequence[Any], deadline: float | None) -> None:
    """Without a deadline, a job's own ``result`` does the waiting."""
    while deadline is not None and (jobs := [job for job in jobs if not has_ended(job)]):
        if (left := deadline - time.monotonic()) <= 0:
            raise JobTimeout(
                f"Timed out waiting for job(s) {listing(job.job_id() for job in jobs)}. They "
                "keep running: call `result` again."
            )
        time.sleep(min(left, _POLL_SECONDS))
