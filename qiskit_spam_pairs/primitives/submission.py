"""Submit a run: its calibration and the user's jobs, and later what ``result`` finds lacking."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from ..backends.conditions import Conditions
from ..backends.jobs import (
    RefusedJob,
    cancel_all,
    outlived_its_batch,
    was_refused,
)
from ..backends.route import Route
from ..errors import SpamPairsError, listing, warn
from . import description as described
from .description import Addition
from .job import PairCorrelatedJob
from .keeper import CalibrationKeeper, LiveCalibration
from .request import Order, Outcome, Request, pack
from .run import Part, Run, Stage, wait_for

_CHANGED = "the backend's options have changed since `run`"


def start_job(
    request: Request,
    orders: Sequence[Order],
    route: Route,
    keeper: CalibrationKeeper,
    qubits: frozenset[int],
    owns_circuits: bool = False,
) -> PairCorrelatedJob:
    """Submit the calibration if one is due, and then the orders as they are.

    Args:
        route: With the options of this moment.
        qubits: Those that the run needs calibrated.
        owns_circuits: Whether the circuits are ours, so that each job needs its own seed.
    """
    if not orders:
        return PairCorrelatedJob(Run(request, []))
    route.check()
    unsent = RefusedJob(route.backend, SpamPairsError("It has not been submitted."))
    parts = [Part(unsent, [slot for slot, _ in each], each) for each in pack(orders, route)]
    run = OpenRun(request, parts, route, keeper, qubits, owns_circuits)
    with keeper.lock:
        refusal = run.submit()
    if refusal is not None:
        sent = [part.job.job_id() for part in parts if not isinstance(part.job, RefusedJob)]
        warn(
            f"{len(parts) - len(sent)} of {len(parts)} jobs could not be submitted "
            f"({refusal}). The others, {listing(sent)}, are in `job.jobs`. Call `job.result()` "
            "to submit the rest, or `job.cancel()`. Until then it has no id for `retrieve_job`."
        )
    return PairCorrelatedJob(run)


class OpenRun(Run):
    """A run that this process began. Until it is cancelled, it submits what it lacks."""

    def __init__(
        self,
        request: Request,
        parts: list[Part],
        route: Route,
        keeper: CalibrationKeeper,
        qubits: frozenset[int],
        owns_circuits: bool,
    ) -> None:
        super().__init__(request, parts, Stage.OPEN)
        self._route, self._conditions = route, route.conditions
        self._keeper, self._qubits, self._owns_circuits = keeper, qubits, owns_circuits
        self._most_shots = max(pub.shots for part in parts for _, pub in part.orders)
        self._added: set[Addition] = set()
        self._unrecorded: dict[Addition, tuple[Any, list[str]]] = {}

    def submit(self) -> Exception | None:
        """Returns the refusal, if only some of the jobs met one."""
        keeper, request = self._keeper, self.request
        # Planned before anything is submitted, so that a refusal costs nothing.
        plan, before = keeper.due(self._route, self._qubits, self._most_shots), keeper.current
        request.check(0 if plan is None else plan.total_shots)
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
                parts[place] = self._send(own_route, old.orders, own, (1, place))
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
        return Part(job, slots, orders, own.get("replaces"))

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

    def _last_outcome(self, deadline: float | None) -> Outcome:
        """Wait for the jobs, and submit what they still lack."""
        if self.stage is Stage.OPEN:
            self._resubmit(deadline)
            self._fetch(deadline)
            # A replacement may itself be refused, or fail for its repeated readings.
            for _ in range(2):
                if not self._wants_calibration(deadline) or not self._replace_calibration():
                    break
        outcome = self._outcome(deadline)
        may_order = self.stage is Stage.OPEN and Addition.SHOTS not in self._added
        if may_order and self.request.wants_more(outcome):
            self._order_shots(outcome)
            outcome = self._outcome(deadline)
        if Addition.CALIBRATION in self._unrecorded:
            warn(
                "The calibration was replaced by job(s) "
                f"{listing(self._unrecorded[Addition.CALIBRATION][1])}, which `retrieve_job` "
                "will not find. Pass it a `mitigator` from `from_jobs` of those."
            )
        return outcome

    def _outcome(self, deadline: float | None) -> Outcome:
        self._write_records()
        return super()._outcome(deadline)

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
        if was_refused(first):  # so there is no job to name the others in
            error = self._send_unsent(route)
        else:
            try:
                error = self._send_unsent(described.tagged(route, first, Addition.AGAIN))
            finally:
                job_ids = [part.job.job_id() for part in self.parts if part.replaces]
                self._record(Addition.AGAIN, job_ids, first)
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
            if plan is not None:
                if not self.request.spend(plan.total_shots):
                    return False
                keeper.calibrate(plan, route, self._most_shots)
            new = keeper.current
        assert new is not None
        self._added.add(Addition.CALIBRATION)
        new.claim()
        self.calibration = new
        self.calibration_jobs += new.jobs
        self._record(Addition.CALIBRATION, new.job_ids)
        return True

    def _order_shots(self, outcome: Outcome) -> None:
        """At most once, and only if the calibration will hold for them."""
        if closed := self._route.closed_session:
            self._no_more_shots = (
                f"the {closed} had closed. Call `result` inside the `with` block, or use no "
                f"{closed}"
            )
        elif self._has_changed():
            self._no_more_shots = _CHANGED
        elif self._would_spoil(Conditions().at_present(), outcome.mitigator):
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
