"""Submit a request: the calibration if one is due, and then the user's pubs as they are."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from ..errors import listing, warn
from ..execution import refusals
from ..execution.route import Route
from ..execution.seeds import reseeded
from ..providers.jobs import RefusedJob, cancel_all, keep_result
from .calibrating import mitigators
from .calibrating.keeper import CalibrationKeeper
from .calibrating.live_calibration import LiveCalibration
from .calibrating.plan import CalibrationPlan
from .description import with_description
from .job import PairCorrelatedJob, Part
from .request import Order, Request
from .routing.packing import pack
from .routing.routes import closed_session, outside_session, together


@dataclass(frozen=True, eq=False)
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

    def submit(self, request: Request, orders: Sequence[Order]) -> PairCorrelatedJob:
        if not orders:
            return PairCorrelatedJob(request, [], None)
        keeper, shots = self.keeper, max(pub.shots for _, pub in orders)
        refusals.check_settings(self.route)
        packets = pack(orders, self.route)
        with keeper.lock:
            # Planned before anything is submitted, so that a refusal costs nothing.
            plan, before = keeper.due(self.route, self.qubits, shots), keeper.current
            parts: list[Part] = []
            try:
                with together(self.route, len(packets) + (plan is not None)) as route:
                    if plan is not None:
                        self._calibrate(plan, route, must_succeed=request.NEEDS_CALIBRATION)
                    calibration = keeper.current if self.qubits else None
                    description = self._describe(request, calibration, plan is not None)
                    self._submit_packets(route, packets, description, parts)
            except BaseException:  # Ctrl-C too: the user gets no job with which to cancel these
                self._withdraw(parts, before)
                raise
            job: PairCorrelatedJob = PairCorrelatedJob(
                request, parts, calibration, description["calibration"], submitter=self
            )
        if refused := [part for part in parts if isinstance(part.job, RefusedJob)]:
            warn(
                f"{len(refused)} of {len(parts)} jobs could not be submitted "
                f"({refused[0].job.error_message()}). The others, "
                f"{listing(part.job.job_id() for part in parts if part not in refused)}, are in "
                "`job.jobs`: take their results, or call `job.cancel()`."
            )
        return job

    def submit_more(self, orders: Sequence[Order], parts: list[Part]) -> None:
        """Each job is added to ``parts`` at once, so that an interruption loses none."""
        packets = pack(orders, self.route)
        with together(self.route, len(packets)) as route:
            for place, packet in enumerate(packets):
                parts.append(self._run(route, packet, {}, (2, place)))

    def calibrate_again(self, shots: int) -> LiveCalibration | None:
        """In place of one that is lost. Jobs that shared that one share this one too."""
        route = outside_session(self.route) if closed_session(self.route) else self.route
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
        return {
            "kind": request.KIND,
            "request": request.describe(self.route.settings),
            "calibration": source,
        }

    def _submit_packets(
        self,
        route: Route,
        packets: Sequence[Sequence[Order]],
        description: Mapping[str, Any],
        parts: list[Part],
    ) -> None:
        """The first packet goes last, since it names the others."""
        for place in [*range(1, len(packets)), 0]:
            packet, own = packets[place], dict[str, Any]()
            if place == 0:
                own = {**description, "others": [part.description() for part in parts]}
            try:
                part = self._run(route, packet, own, (1, place))
            except Exception as error:
                if not parts:
                    raise
                # The earlier jobs may be paid for, and stay within reach through `jobs`.
                part = Part(RefusedJob(route.backend, error), [slot for slot, _ in packet])
            parts.insert(place and len(parts), part)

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
        return Part(keep_result(sampler.run(pubs, shots=pubs[0].shots)), slots)

    def _withdraw(self, parts: Sequence[Part], before: LiveCalibration | None) -> None:
        """A new calibration that has already run is paid for, and serves the next run."""
        with suppress(Exception):  # the first error is the one to report
            cancel_all([part.job for part in parts])
        if (new := self.keeper.current) is not before and new is not None:
            with suppress(Exception):
                new.cancel_if_unused()
                if new.has_failed:
                    self.keeper.current = before
