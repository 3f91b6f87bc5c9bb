"""A primitive's calibrations: each from its submission to its fit, and when another is due."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timezone
from functools import cached_property
from numbers import Real
from typing import Any

from qiskit.primitives import StatevectorSampler

from ..arguments import flag, require_calibrated, whole_number
from ..backends.conditions import Conditions, asked_start
from ..backends.devices import UnnamedBackend, init_errors, starts_perfectly
from ..backends.jobs import (
    DownloadError,
    RefusedJob,
    cancel_all,
    has_ended,
    is_passing,
    is_private,
    outlived_its_batch,
    status_of,
    was_refused,
)
from ..backends.plan import (
    REPEATED_READINGS,
    SMALLEST_BUDGET,
    RunPlan,
    obstacle_to_separating,
    plan_run,
)
from ..backends.route import Route
from ..backends.samplers import is_runtime_sampler
from ..calibrate import choose_states, describe_run, fit_run, obstacle_to_refreshing
from ..calibration.designs import calibration_circuits
from ..errors import SpamPairsError, warn
from ..inputs.calibration_jobs import collect_jobs
from ..inputs.calibration_run import read_collected
from ..inputs.run_checks import mismatches
from ..mitigator import PairCorrelatedMitigator, calibration_of
from ..provenance import to_datetime
from ..storage.saved_format import to_packed_text

_MOST_CIRCUITS = 256  # some providers charge for each, so a mere guess at a cap adds no more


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


@dataclass(frozen=True)
class Policy:
    """The arguments that say how a primitive calibrates."""

    mitigator: PairCorrelatedMitigator | None
    shot_budget: int
    max_age: float
    separate_preparation: bool | str

    @property
    def has_plain_mitigator(self) -> bool:
        given = self.mitigator
        return given is not None and not calibration_of(given).separates_preparation

    def checked(self) -> Policy:
        given, budget, max_age = self.mitigator, self.shot_budget, self.max_age
        budget = 0 if budget == 0 else whole_number(budget, "shot_budget", SMALLEST_BUDGET)
        if not isinstance(max_age, Real) or not float(max_age) >= 0:
            raise SpamPairsError(f"`max_age` must be a number of seconds, not {max_age!r}.")
        if given is None and not budget:
            raise SpamPairsError("With shot_budget=0 nothing is calibrated, so pass a `mitigator`.")
        separate = self.separate_preparation
        if isinstance(separate, str) and separate != "auto":
            raise SpamPairsError(
                f'`separate_preparation` must be "auto", True or False, not {separate!r}.'
            )
        separate = "auto" if isinstance(separate, str) else flag(separate, "separate_preparation")
        if separate is True and self.has_plain_mitigator:
            raise SpamPairsError(
                "This `mitigator` was not calibrated with separate_preparation=True, and its "
                "refreshes keep its meaning. Leave out one of the two arguments."
            )
        return Policy(given, int(budget), float(max_age), separate)


def _informed(
    given: PairCorrelatedMitigator, route: Route, policy: Policy
) -> PairCorrelatedMitigator:
    """With what the primitive knows of wrong starts, on which its warning of them depends."""
    calibration = calibration_of(given)
    origin = calibration.provenance
    if policy.separate_preparation is False:
        origin = replace(origin, accepts_preparation=True)
    holds_them = max(given.qubits) < (route.backend.num_qubits or 0)
    if calibration.estimator == "imported" and origin.init_errors is None and holds_them:
        listed = init_errors(route.backend, given.qubits)
        origin = replace(origin, init_errors=tuple(listed) if listed else None)
    is_same = origin == calibration.provenance
    return given if is_same else PairCorrelatedMitigator(replace(calibration, provenance=origin))


class CalibrationKeeper:
    """The calibrations of one Sampler, and of the Estimators that are built on it.

    Attributes:
        given: The user's mitigator. With a budget of 0 it is the only one.
        current: The latest calibration, which may still be on its way.
        lock: Held from asking what is due until it has been submitted.
    """

    def __init__(self, route: Route, policy: Policy) -> None:
        self.policy = policy.checked()
        self.given, self.budget = self.policy.mitigator, self.policy.shot_budget
        self.current: LiveCalibration | None = None
        self.lock = threading.RLock()
        self._earlier = self.given
        self._fallback: LiveCalibration | None = None
        self._rereading_works = False
        insists = self.policy.separate_preparation is True and self.budget
        if insists and (obstacle := obstacle_to_separating(route)):
            raise SpamPairsError(obstacle)
        if self.given is not None:
            name, backend = calibration_of(self.given).provenance.backend, route.backend
            if name not in (None, backend.name) and not isinstance(backend, UnnamedBackend):
                raise SpamPairsError(
                    f"The mitigator is of the backend {name!r}, not of {backend.name!r}. "
                    "Leave it out, and this device is calibrated."
                )
            self.given = self._earlier = _informed(self.given, route, self.policy)
            self.resume(route, self.given)

    def resume(self, route: Route, mitigator: PairCorrelatedMitigator, holds: bool = True) -> None:
        """Go on from a mitigator. It records no options, so the route's count as its own."""
        origin, options = mitigator.provenance, route.conditions.options
        conditions = replace(Conditions.of(origin), twirled=bool(origin.twirled), options=options)
        self.current = LiveCalibration(mitigator.qubits, conditions, mitigator=mitigator)
        self.current.is_outdated = not holds

    @property
    def fitted(self) -> PairCorrelatedMitigator | None:
        """The latest mitigator that has been fitted."""
        return (self.current and self.current.mitigator) or self._earlier

    @property
    def expected_shots(self) -> float:
        """About how many shots stand behind the next run's calibration. A refresh adds to them."""
        known = 0 if self.given is None else self.given.provenance.shots or 0
        return max(self.budget, known) or float("inf")

    def latest(self) -> PairCorrelatedMitigator | None:
        """The latest mitigator whose data has arrived."""
        current = self.current
        if current is not None and not any(map(is_private, current.jobs)) and current.has_ended:
            with suppress(DownloadError):
                current.resolve()
        return self.fitted

    def holds(self, route: Route) -> bool:
        """Whether the current calibration serves a job that is submitted now."""
        current = self.current
        if current is None or route.conditions.differences(current.conditions):
            return False
        # A private job can be read once, so two runs that are collected apart cannot share it.
        if route.settings.is_private and current.mitigator is None:
            return False
        is_usable = not current.is_outdated and not current.has_failed
        return is_usable and current.is_younger_than(self.policy.max_age)

    def due(self, route: Route, qubits: frozenset[int], users_shots: int) -> RunPlan | None:
        """The calibration that a run of these qubits needs, or None if the current one serves."""
        if self.given is not None and not self.budget:
            require_calibrated(qubits, self.given.qubits)
            now = route.conditions.at_present()
            for message in mismatches(now, calibration_of(self.given)).values():
                warn(message)
            return None
        if not qubits:
            return None
        if self.current is not None and self.holds(route):
            if qubits <= self.current.qubits:
                return None
            # Or two circuits that take turns would each have to calibrate every time.
            if self.given is None or self.current.mitigator is not self.given:
                qubits |= self.current.qubits
        return self._plan(route.for_calibration(), tuple(sorted(qubits)), users_shots)

    def calibrate(self, plan: RunPlan, route: Route, users_shots: int) -> LiveCalibration:
        """Submit. A refusal becomes a failed calibration, or a plain one if that may help."""
        route = route.for_calibration()
        try:
            jobs = replace(plan, route=route).submit()
        except Exception as error:
            if route.closed_session:
                raise
            jobs = [RefusedJob(route.backend, error)]
        new = LiveCalibration(plan.qubits, route.conditions, jobs, readings=plan.readings)
        old = self.current or LiveCalibration()
        self._rereading_works |= old.readings > 1 and old.mitigator is not None
        falls_back = plan.readings == 1 and self.falls_back_from(old)
        self._earlier, self.current = self.fitted, new
        if falls_back:
            self._fallback = new
            old.resolve()
            warn(
                f"A calibration failed that read each qubit three times ({old.failure}). A plain "
                "one runs in its place, which corrects preparation errors as if they were readout "
                "errors. Your own job is not affected. Pass separate_preparation=False to skip "
                "the attempt."
            )
        if isinstance(jobs[0], RefusedJob) and self.falls_back_from(new):
            return self.calibrate(self._plan(route, plan.qubits, users_shots), route, users_shots)
        return new

    def falls_back_from(self, calibration: LiveCalibration) -> bool:
        """Whether a plain calibration is to take the place of this one."""
        is_free = self.policy.separate_preparation == "auto" and not self._rereading_works
        return is_free and calibration.blames_rereading

    def _separates(self, route: Route) -> bool:
        if (choice := self.policy.separate_preparation) != "auto":
            return bool(choice)
        if self.policy.has_plain_mitigator:
            return False
        if self.current is not None and self.falls_back_from(self.current):
            return False
        # If the plain one failed too, the readings were not the cause.
        if self._fallback is not None and not self._fallback.has_failed:
            return False
        # Such a simulator would only be slowed down, and of an unnamed device nothing is known.
        is_pointless = starts_perfectly(route.backend) or isinstance(route.backend, UnnamedBackend)
        return not is_pointless and obstacle_to_separating(route) is None

    def _plan(self, route: Route, qubits: tuple[int, ...], users_shots: int) -> RunPlan:
        prior = None if self.given is None else calibration_of(self.given)
        if prior is not None and obstacle_to_refreshing(prior, qubits, route.conditions):
            prior = None
        readings = REPEATED_READINGS if self._separates(route) else 1
        states = choose_states(qubits, prior, self.budget, separates=readings > 1)
        cap = None
        sampler = route.sampler
        takes_any = is_runtime_sampler(sampler) or isinstance(sampler, StatevectorSampler)
        if not (route.limits.shots or takes_any):
            # Not every provider states its cap, but the user's own shots are within it.
            cap = max(users_shots, self.budget // _MOST_CIRCUITS)
        plan = plan_run(
            route, qubits, len(states), readings, shot_budget=self.budget, most_shots=cap
        )
        plan.check()
        accepts = self.policy.separate_preparation is False
        accepts |= self.given is not None and self.given.provenance.accepts_preparation
        description = describe_run(
            states, qubits, route.backend, prior, accepts_preparation=accepts
        )
        return plan.with_circuits(calibration_circuits(states, qubits, readings), description)
