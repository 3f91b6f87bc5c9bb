"""Which calibration applies to a run, and when another is due."""

from __future__ import annotations

import threading
from contextlib import suppress
from datetime import datetime, timezone
from numbers import Real
from typing import Any

from ...arguments import require_calibrated, whole_number
from ...errors import SpamPairsError, warn
from ...execution.plan import SMALLEST_BUDGET
from ...execution.route import Route
from ...inputs.run_checks import mismatches, old_age, other_resets
from ...mitigator import PairCorrelatedMitigator, calibration_of
from ...providers.devices import UnnamedBackend
from ...providers.jobs import DownloadError
from ...providers.run_record import RunRecord
from .live_calibration import LiveCalibration
from .plan import CalibrationPlan, plan_calibration
from .readout_settings import other_options, readout_settings

DEFAULT_MAX_AGE = 600  # seconds; calibrating then takes about 1% of the time on a busy device


class CalibrationKeeper:
    """The calibrations of one Sampler, and of the Estimators that are built on it.

    Attributes:
        given: The user's mitigator. With a budget of 0 it is the only one.
        current: The latest calibration, which may still be on its way.
        lock: Held from asking what is due until it has been submitted.
    """

    given: PairCorrelatedMitigator | None
    max_age: float
    lock: threading.RLock
    _earlier: PairCorrelatedMitigator | None
    _options_of_given: str | None = None

    def __init__(
        self, route: Route, given: PairCorrelatedMitigator | None, budget: int, max_age: float
    ) -> None:
        self.budget = 0 if budget == 0 else whole_number(budget, "shot_budget", SMALLEST_BUDGET)
        if not isinstance(max_age, Real) or not float(max_age) >= 0:
            raise SpamPairsError(f"`max_age` must be a number of seconds, not {max_age!r}.")
        if given is None and not self.budget:
            raise SpamPairsError("With shot_budget=0 nothing is calibrated, so pass a `mitigator`.")
        self.max_age, self.given, self._earlier = float(max_age), given, given
        self.current: LiveCalibration | None = None
        self.lock = threading.RLock()
        if given is not None:
            name, backend = calibration_of(given).provenance.backend, route.backend
            if name not in (None, backend.name) and not isinstance(backend, UnnamedBackend):
                raise SpamPairsError(
                    f"The mitigator is of the backend {name!r}, not of {backend.name!r}. "
                    "Leave it out, and this device is calibrated."
                )
            self.current = LiveCalibration(given.qubits, mitigator=given)
            # A mitigator does not record them, so those that it came with count as its own.
            self._options_of_given = other_options(route)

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
        if (current := self.current) is not None and current.has_ended:
            with suppress(DownloadError):
                current.resolve()
        return self.fitted

    def due(self, route: Route, qubits: frozenset[int], shots: int) -> CalibrationPlan | None:
        """The calibration that a run of these qubits needs, or None if the current one serves."""
        if self.given is not None and not self.budget:
            require_calibrated(qubits, self.given.qubits)
            run = RunRecord(None, datetime.now(timezone.utc), route.settings)
            age = old_age(run, self.given.provenance)
            for message in filter(None, [age, *mismatches(run, calibration_of(self.given))]):
                warn(message)
            return None
        if not qubits:
            return None
        if self.current is not None and self._holds(self.current, route):
            if qubits <= self.current.qubits:
                return None
            # Or two circuits that take turns would each have to calibrate every time.
            if self.current.settings is not None:
                qubits |= self.current.qubits
        prior = self.given if self._can_refresh(route, qubits) else None
        return plan_calibration(route, tuple(sorted(qubits)), self.budget, prior, shots)

    def adopt(self, plan: CalibrationPlan, route: Route, jobs: list[Any]) -> LiveCalibration:
        self._earlier = self.fitted
        self.current = LiveCalibration(plan.qubits, readout_settings(route), jobs)
        return self.current

    def _holds(self, calibration: LiveCalibration, route: Route) -> bool:
        if calibration.settings is not None:
            matches = calibration.settings == readout_settings(route)
        else:
            origin = calibration.mitigator and calibration.mitigator.provenance
            matches = origin is not None and not any(other_resets(route.settings, origin))
            matches &= bool(origin and origin.twirled) == route.settings.twirls_measurements
            matches &= self._options_of_given == other_options(route)
        is_usable = matches and not calibration.is_outdated and not calibration.has_failed
        return is_usable and calibration.is_younger_than(self.max_age)

    def _can_refresh(self, route: Route, qubits: frozenset[int]) -> bool:
        return (
            self.given is not None
            and calibration_of(self.given).estimator == "sparse"
            and bool(self.given.provenance.twirled) == route.settings.twirls_measurements
            and qubits <= set(self.given.qubits)
        )

    def __getstate__(self) -> dict[str, Any]:
        """A copy keeps a calibration that has been fitted, since it cannot hold jobs."""
        current = self.current if self.current and self.current.mitigator else None
        return vars(self) | {"current": current, "lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, lock=threading.RLock())
