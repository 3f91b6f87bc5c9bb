"""The jobs of one call of a primitive, from their submission to their result."""

from __future__ import annotations

import math
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta, timezone
from enum import Enum, auto
from typing import Any

from qiskit.primitives import PrimitiveResult, PubResult, SamplerPubResult
from qiskit_ibm_runtime.exceptions import RuntimeJobTimeoutError

from ..backends.conditions import TIME, Conditions, RunRecord, read_run
from ..backends.jobs import (
    DownloadError,
    RefusedJob,
    cancel_all,
    fetch_result,
    has_ended,
    outlived_its_batch,
    was_refused,
)
from ..backends.route import Route
from ..errors import SpamPairsError, listing, warn
from ..inputs.result_forms import CORRECTED
from ..inputs.run_checks import mismatches
from ..mitigator import PairCorrelatedMitigator, calibration_of
from . import description as described
from .description import Addition
from .keeper import CalibrationKeeper, LiveCalibration
from .request import Order, Outcome, Request, pack

_POLL_SECONDS = 0.1  # as IBM's client does in a Batch
_CHANGED = "the backend's options have changed since `run`"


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
    """The jobs of one run, and what has come of them so far.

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

    # Only a run that `start` made has these.
    _route: Route = field(init=False)
    _conditions: Conditions = field(init=False)
    _keeper: CalibrationKeeper = field(init=False)
    _qubits: frozenset[int] = field(init=False)
    _owns_circuits: bool = field(init=False)

    def __post_init__(self) -> None:
        is_own = self.calibration is not None and self.source.get("is_own")
        self.calibration_jobs = list(self.calibration.jobs) if self.calibration and is_own else []
        self._added: set[Addition] = set()
        self._no_more_shots: str | None = None
        self._unrecorded: dict[Addition, tuple[Any, list[str]]] = {}
        self._fetched: dict[Part, tuple[PrimitiveResult, RunRecord]] = {}

    @classmethod
    def start(
        cls,
        request: Request,
        orders: Sequence[Order],
        route: Route,
        keeper: CalibrationKeeper,
        qubits: frozenset[int],
        owns_circuits: bool = False,
    ) -> Run:
        """Submit the calibration if one is due, and then the orders as they are.

        Args:
            route: With the options of this moment.
            qubits: Those that the run needs calibrated.
            owns_circuits: Whether the circuits are ours, so that each job needs its own seed.
        """
        if not orders:
            return cls(request, [])
        route.check()
        unsent = RefusedJob(route.backend, SpamPairsError("It has not been submitted."))
        parts = [Part(unsent, [slot for slot, _ in each], each) for each in pack(orders, route)]
        run = cls(request, parts, Stage.OPEN)
        run._route, run._conditions = route, replace(route.conditions, times=())
        run._keeper, run._qubits, run._owns_circuits = keeper, qubits, owns_circuits
        with keeper.lock:
            refusal = run._submit()
        if refusal is not None:
            sent = [part.job.job_id() for part in parts if not isinstance(part.job, RefusedJob)]
            warn(
                f"{len(parts) - len(sent)} of {len(parts)} jobs could not be submitted "
                f"({refusal}). The others, {listing(sent)}, are in `job.jobs`. Call `job.result()` "
                "to submit the rest, or `job.cancel()`. Until then it has no id for `retrieve_job`."
            )
        return run

    def finish(self, deadline: float | None) -> PrimitiveResult:
        """Wait for the jobs, and submit what they still lack."""
        if self.stage is Stage.OPEN:
            self._resubmit(deadline)
            self._fetch(deadline)
            # A replacement may itself be refused, or fail for its repeated readings.
            for _ in range(2):
                if not self._wants_calibration(deadline) or not self._replace_calibration():
                    break
        outcome = self._outcome(deadline)
        if self._wants_shots(outcome):
            self._order_shots(outcome)
            outcome = self._outcome(deadline)
        if Addition.CALIBRATION in self._unrecorded:
            warn(
                "The calibration was replaced by job(s) "
                f"{listing(self._unrecorded[Addition.CALIBRATION][1])}, which `retrieve_job` "
                "will not find. Pass it a `mitigator` from `from_jobs` of those."
            )
        result = self._result(outcome)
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

    # Submitting

    def _submit(self) -> Exception | None:
        """Returns the refusal, if only some of the jobs met one."""
        keeper, request = self._keeper, self.request
        # Planned before anything is submitted, so that a refusal costs nothing.
        plan, before = keeper.due(self._route, self._qubits, self._most_shots), keeper.current
        known = before.mitigator if plan is None and before is not None else None
        request.check(known, 0 if plan is None else plan.total_shots)
        try:
            with self._route.together(len(self.parts) + (plan is not None)) as route:
                if plan is not None:
                    (first, *_) = keeper.calibrate(plan, route, self._most_shots).jobs
                    if request.NEEDS_CALIBRATION and isinstance(first, RefusedJob):
                        raise first.refusal
                self.calibration = keeper.current if self._qubits else None
                self.source = self._describe_calibration(is_own=plan is not None)
                refusal = self._send_unsent(route)
                if refusal is not None and all(isinstance(p.job, RefusedJob) for p in self.parts):
                    raise refusal
        except BaseException:  # Ctrl-C too: the user gets no job with which to cancel these
            self._withdraw(before)
            raise
        if self.calibration is not None:
            self.calibration.claim()
            self.calibration_jobs = [] if plan is None else list(self.calibration.jobs)
        return refusal

    @property
    def _most_shots(self) -> int:
        return max(pub.shots for part in self.parts for _, pub in part.orders)

    def _describe_calibration(self, is_own: bool) -> dict[str, Any]:
        keeper, is_private = self._keeper, self._route.settings.is_private
        is_fixed = keeper.given is not None and not keeper.budget
        # Nobody can be told that a private job needs its mitigator before its one download.
        is_stated = is_private or not is_fixed
        source = self.calibration.description(is_private) if self.calibration and is_stated else {}
        if keeper.given is not None and is_fixed:
            return source | {"given": described.fingerprint(keeper.given)}
        max_age = keeper.policy.max_age
        known = {} if keeper.given is None else keeper.given.preparation_errors
        return source | {
            "is_own": is_own,
            "max_age": max_age if math.isfinite(max_age) else None,
            "prepared": sorted(qubit for qubit in self._qubits if known.get(qubit, (0,))[0]),
        }

    def _is_unsent(self, part: Part) -> bool:
        """Whether it was refused, or lost in a Batch of ours. Nothing has been paid for it."""
        has_own_batch = self._route.is_on_ibm and self._route.sampler.mode is None
        return was_refused(part.job) or (has_own_batch and outlived_its_batch(part.job))

    def _send_unsent(self, route: Route) -> Exception | None:
        """The first goes last, since it names the others. A refusal ends it, and is returned."""
        parts = self.parts
        for place in [*range(1, len(parts)), 0]:
            if not self._is_unsent(old := parts[place]):
                continue
            replaces = old.replaces if was_refused(old.job) else old.job.job_id()
            own, own_route = {"replaces": replaces}, route
            if not place:
                own, own_route = own | self._description(), described.as_first(route)
            try:
                parts[place] = replace(
                    self._send(own_route, old.orders, own, (1, place)), replaces=replaces
                )
            except Exception as error:
                for left, part in enumerate(parts):
                    if was_refused(part.job):
                        parts[left] = replace(part, job=RefusedJob(route.backend, error))
                return error
        return None

    def _description(self) -> dict[str, Any]:
        return {
            "kind": self.request.KIND,
            "request": self.request.describe(self._route.settings),
            "calibration": self.source,
            "others": [{"id": part.job.job_id(), "slots": part.slots} for part in self.parts[1:]],
        }

    def _send(
        self, route: Route, orders: Sequence[Order], own: Mapping[str, Any], stream: Sequence[int]
    ) -> Part:
        slots, pubs = [slot for slot, _ in orders], [pub for _, pub in orders]
        pubs[0] = described.with_description(pubs[0], {**own, "slots": slots})
        job = route.submit(pubs, pubs[0].shots, stream if self._owns_circuits else None)
        return Part(job, slots, orders)

    def _withdraw(self, before: LiveCalibration | None) -> None:
        """A new calibration that has already run is paid for, and serves the next run."""
        with suppress(Exception):  # the first error is the one to report
            cancel_all([part.job for part in self.parts])
        if (new := self._keeper.current) is not before and new is not None:
            with suppress(Exception):
                new.cancel_if_unused()
                if new.has_failed:
                    self._keeper.current = before

    # What `result` may add. None of it goes into a Batch of ours.

    def _has_changed(self) -> bool:
        """Whether a job would now be read out otherwise. The backend is shared with the user."""
        return bool(self._route.conditions.differences(self._conditions))

    def _resubmit(self, deadline: float | None) -> None:
        """First what was refused. Then, once the jobs have ended, what our Batch lost."""
        if any(was_refused(part.job) for part in self.parts):
            self._send_again()
        if not self._route.is_on_ibm:
            return
        for part in self.parts:
            wait_for([part.job], deadline)
            with suppress(Exception):  # `_fetch` reports a failure
                part.job.wait_for_final_state()
        if any(map(self._is_unsent, self.parts)):
            self._send_again()

    def _send_again(self) -> None:
        if self._has_changed():
            raise SpamPairsError(f"A job of this run is not submitted yet, and {_CHANGED}.")
        first, route = self.parts[0].job, self._route.outside_closed_session()
        has_id = not was_refused(first)
        try:
            error = self._send_unsent(
                described.tagged(route, first, Addition.AGAIN) if has_id else route
            )
        finally:
            if has_id:
                self._record(
                    Addition.AGAIN, [p.job.job_id() for p in self.parts if p.replaces], first
                )
        if error is not None:
            raise SpamPairsError(
                f"A job of this run could not be submitted ({error}). Call `result` to try again. "
                "The raw results of the others are in `job.jobs`."
            ) from error

    def _wants_calibration(self, deadline: float | None) -> bool:
        """Once, so that data that has been paid for is not lost with its calibration."""
        lost = self.calibration
        if lost is None or not lost.jobs:
            return False
        wait_for(lost.jobs, deadline)
        if lost.resolve() is not None or self._has_changed():
            return False
        if self._keeper.falls_back_from(lost):
            return True
        # One that was never submitted is no second try.
        has_try = Addition.CALIBRATION not in self._added or lost.was_refused
        return has_try and (lost.was_stopped or self.request.NEEDS_CALIBRATION)

    def _replace_calibration(self) -> bool:
        """Whether one may be paid for. Jobs that shared the lost one share this one too."""
        keeper, first = self._keeper, self.parts[0].job
        route = described.tagged(self._route.outside_closed_session(), first, Addition.CALIBRATION)
        with keeper.lock:
            plan = keeper.due(route, self._qubits, self._most_shots)
            if plan is not None and not self.request.spend(plan.total_shots):
                return False
            new = (
                keeper.current if plan is None else keeper.calibrate(plan, route, self._most_shots)
            )
        assert new is not None
        self._added.add(Addition.CALIBRATION)
        new.claim()
        self.calibration = new
        self.calibration_jobs += new.jobs
        self._record(Addition.CALIBRATION, new.job_ids)
        return True

    def _wants_shots(self, outcome: Outcome) -> bool:
        is_allowed = self.stage is Stage.OPEN and Addition.SHOTS not in self._added
        return is_allowed and self.request.wants_more(outcome)

    def _order_shots(self, outcome: Outcome) -> None:
        """At most once, and only if the calibration will hold for them."""
        now = Conditions(times=(datetime.now(timezone.utc),))
        if closed := self._route.closed_session:
            self._no_more_shots = (
                f"the {closed} had closed. Call `result` inside the `with` block, or use no "
                f"{closed}"
            )
        elif self._has_changed():
            self._no_more_shots = _CHANGED
        elif self._would_spoil(now, outcome.mitigator):
            self._no_more_shots = "the calibration was too old by the time `result` was called"
        else:
            orders = self.request.further_orders(outcome)
            self._added.add(Addition.SHOTS)
            self._no_more_shots = "their submission was interrupted"
            try:
                route = described.tagged(self._route, self.parts[0].job, Addition.SHOTS)
                # Each is kept at once, so that an interruption loses none.
                for place, packet in enumerate(pack(orders, route)):
                    self.later_parts.append(self._send(route, packet, {}, (2, place)))
                self._no_more_shots = None
            except Exception as error:
                self._no_more_shots = f"their job was refused ({error})"
            finally:
                self._record(Addition.SHOTS, [part.job.job_id() for part in self.later_parts])

    def _record(self, addition: Addition, job_ids: list[str], first: Any = None) -> None:
        self._unrecorded[addition] = first or self.parts[0].job, job_ids
        self._write_records()

    def _write_records(self) -> None:
        """What fails is tried again at the next step."""
        for addition, (first, job_ids) in list(self._unrecorded.items()):
            if described.record(first, addition, job_ids):
                del self._unrecorded[addition]

    # Collecting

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
        self._write_records()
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
    return SamplerPubResult(
        result.raw, {k: v for k, v in result.metadata.items() if k not in inner}
    )


def wait_for(jobs: Sequence[Any], deadline: float | None) -> None:
    """Without a deadline, a job's own ``result`` does the waiting."""
    while deadline is not None and (jobs := [job for job in jobs if not has_ended(job)]):
        if (left := deadline - time.monotonic()) <= 0:
            raise JobTimeout(
                f"Timed out waiting for job(s) {listing(job.job_id() for job in jobs)}. They "
                "keep running: call `result` again."
            )
        time.sleep(min(left, _POLL_SECONDS))
