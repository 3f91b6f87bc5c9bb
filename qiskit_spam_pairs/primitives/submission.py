"""Submit a request: the calibration if one is due, and then the user's pubs as they are."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from ..errors import SpamPairsError, listing, warn
from ..execution import refusals
from ..execution.route import Route
from ..execution.seeds import reseeded
from ..providers.jobs import RefusedJob, cancel_all, keep_result, was_refused
from . import later_jobs
from .calibrating import mitigators
from .calibrating.keeper import CalibrationKeeper
from .calibrating.live_calibration import LiveCalibration
from .calibrating.plan import CalibrationPlan
from .calibrating.readout_settings import readout_settings
from .description import with_description
from .job import PairCorrelatedJob
from .progress import Part, Progress
from .request import Order, Request
from .routing.packing import pack
from .routing.routes import closed_session, outside_closed_session, together


@dataclass(eq=False)
class Submitter:
    """Submits the jobs of one run, at once and later.

    Attributes:
        route: With the options of the moment of ``run``.
        qubits: Those that the run needs calibrated.
        owns_circuits: Whether the circuits are ours, so that each job needs a seed of its own.
    """

    route: Route
    keeper: CalibrationKeeper
    qubits: frozenset[int]
    owns_circuits: bool = False

    def __post_init__(self) -> None:
        self._settings = readout_settings(self.route)

    def has_changed(self) -> bool:
        """Whether a job would now be read out otherwise. The backend is shared with the user."""
        return readout_settings(self.route) != self._settings

    def submit(self, request: Request, orders: Sequence[Order]) -> PairCorrelatedJob:
        if not orders:
            return PairCorrelatedJob(Progress(request, []))
        keeper, shots = self.keeper, max(pub.shots for _, pub in orders)
        refusals.check_settings(self.route)
        unsent = SpamPairsError("It has not been submitted.")
        parts = [self._refused(packet, unsent) for packet in pack(orders, self.route)]
        with keeper.lock:
            # Planned before anything is submitted, so that a refusal costs nothing.
            plan, before = keeper.due(self.route, self.qubits, shots), keeper.current
            if plan is None and before is not None and before.mitigator is not None:
                request.check(before.mitigator)
            try:
                with together(self.route, len(parts) + (plan is not None)) as route:
                    if plan is not None:
                        self._calibrate(plan, route, must_succeed=request.NEEDS_CALIBRATION)
                    calibration = keeper.current if self.qubits else None
                    description = self._describe(request, calibration, plan is not None)
                    refusal = self._submit_parts(route, description, parts)
                    if refusal is not None and all(isinstance(p.job, RefusedJob) for p in parts):
                        raise refusal
            except BaseException:  # Ctrl-C too: the user gets no job with which to cancel these
                self._withdraw(parts, before)
                raise
            progress = Progress(request, parts, calibration, description, self)
            job: PairCorrelatedJob = PairCorrelatedJob(progress)
        if refusal is not None:
            sent = [part.job.job_id() for part in parts if not isinstance(part.job, RefusedJob)]
            warn(
                f"{len(parts) - len(sent)} of {len(parts)} jobs could not be submitted "
                f"({refusal}). The others, {listing(sent)}, are in `job.jobs`. Call `job.result()` "
                "to submit the rest, or `job.cancel()`. Until then it has no id for `retrieve_job`."
            )
        return job

    def submit_refused(self, description: Mapping[str, Any], parts: list[Part]) -> None:
        """Those of the parts that were never paid for."""
        count = sum(was_refused(part.job) for part in parts)
        with together(outside_closed_session(self.route), count) as route:
            if (refusal := self._submit_parts(route, description, parts)) is not None:
                raise refusal

    def submit_more(self, orders: Sequence[Order], parts: list[Part], first_id: str) -> None:
        """Each job is added to ``parts`` at once, so that an interruption loses none."""
        route = later_jobs.tagged(self.route, first_id, later_jobs.MORE_SHOTS)
        packets = pack(orders, route)
        with together(route, len(packets)) as route:
            for place, packet in enumerate(packets):
                parts.append(self._run(route, packet, {}, (2, place)))

    def calibrate_again(self, shots: int, first_id: str) -> LiveCalibration | None:
        """In place of one that is lost. Jobs that shared that one share this one too."""
        route = outside_closed_session(self.route)
        route = later_jobs.tagged(route, first_id, later_jobs.CALIBRATION)
        with self.keeper.lock:
            if (plan := self.keeper.due(route, self.qubits, shots)) is not None:
                self._calibrate(plan, route, must_succeed=False)
            return self.keeper.current

    def _calibrate(self, plan: CalibrationPlan, route: Route, *, must_succeed: bool) -> None:
        try:
            jobs = plan.submit(route)
        except Exception as error:
            if must_succeed or closed_session(route):
                raise
            jobs = [RefusedJob(route.backend, error)]
        self.keeper.adopt(plan, route, jobs)

    def _describe(
        self, request: Request, calibration: LiveCalibration | None, is_own: bool
    ) -> dict[str, Any]:
        keeper = self.keeper
        if keeper.given is not None and not keeper.budget:
            source: dict[str, Any] = {"given": mitigators.fingerprint(keeper.given)}
        else:
            source = {} if calibration is None else calibration.description
            max_age = keeper.max_age if math.isfinite(keeper.max_age) else None
            source = source | {"is_own": is_own, "max_age": max_age}
            known = {} if keeper.given is None else keeper.given.preparation_errors
            source["prepared"] = sorted(q for q in self.qubits if known.get(q, (0,))[0])
        return {
            "kind": request.KIND,
            "request": request.describe(self.route.settings),
            "calibration": source,
        }

    def _submit_parts(
        self, route: Route, description: Mapping[str, Any], parts: list[Part]
    ) -> Exception | None:
        """The first goes last, since it names the others. A refusal ends it, and is returned."""
        places = [place for place in [*range(1, len(parts)), 0] if was_refused(parts[place].job)]
        for done, place in enumerate(places):
            others = [{"id": part.job.job_id(), "slots": part.slots} for part in parts[1:]]
            own = {} if place else {**description, "others": others}
            try:
                parts[place] = self._run(route, parts[place].orders, own, (1, place))
            except Exception as error:
                for left in places[done:]:
                    parts[left] = self._refused(parts[left].orders, error)
                return error
        return None

    def _refused(self, packet: Sequence[Order], error: Exception) -> Part:
        return Part(RefusedJob(self.route.backend, error), [slot for slot, _ in packet], packet)

    def _run(
        self,
        route: Route,
        packet: Sequence[Order],
        description: Mapping[str, Any],
        stream: tuple[int, int],
    ) -> Part:
        slots, pubs = [slot for slot, _ in packet], [pub for _, pub in packet]
        pubs[0] = with_description(pubs[0], {**description, "slots": slots})
        sampler = reseeded(route.sampler, *stream) if self.owns_circuits else route.sampler
        return Part(keep_result(sampler.run(pubs, shots=pubs[0].shots)), slots, packet)

    def _withdraw(self, parts: Sequence[Part], before: LiveCalibration | None) -> None:
        """A new calibration that has already run is paid for, and serves the next run."""
        with suppress(Exception):  # the first error is the one to report
            cancel_all([part.job for part in parts])
        if (new := self.keeper.current) is not before and new is not None:
            with suppress(Exception):
                new.cancel_if_unused()
                if new.has_failed:
                    self.keeper.current = before
