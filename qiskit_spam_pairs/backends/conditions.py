"""Where, when and how circuits ran, and how that differs from a calibration's run."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta, timezone
from typing import Any

from qiskit.exceptions import QiskitError
from qiskit.result import Result
from qiskit_ibm_runtime import RuntimeJobV2

from .. import upstream
from ..provenance import Provenance, to_datetime
from .devices import UnnamedBackend, configured, runtime_would_replace
from .jobs import fetch_result, if_known, is_private
from .settings import Settings, look_up, randomizations_of

TIME, TWIRLING = "time", "measurement twirling"
_STALE_AFTER = timedelta(hours=4)  # rates have usually drifted beyond the error bars by then
# A job that is submitted just within `max_age` runs a little after it, even with no queue.
_GRACE_SECONDS = 300
_AROUND_NOON = timedelta(hours=24)  # holds a whole day, in any zone
_DEFAULT = "the default"
_ATTEMPTS = 3


@dataclass(frozen=True)
class Conditions:
    """All that can change the readout errors. Whatever is not known is None, and never differs.

    Attributes:
        times: When each part of the run began. A provider may give only a date.
        options: A digest of the options whose effect is unknown.
    """

    backend: str | None = None
    calibration_id: str | None = None
    times: tuple[datetime | date, ...] = ()
    twirled: bool | None = None
    rep_delay: float | str | None = None
    default_rep_delay: float | None = None
    init_qubits: bool | None = None
    options: str | None = None

    @classmethod
    def on(cls, backend: Any) -> Conditions:
        if backend is None or isinstance(backend, UnnamedBackend):
            return cls()
        return cls(
            getattr(backend, "name", None),
            getattr(backend, "calibration_id", None) or _DEFAULT,
            default_rep_delay=configured(backend, "default_rep_delay"),
        )

    @classmethod
    def of(cls, origin: Provenance) -> Conditions:
        """Those of a calibration."""
        taken = to_datetime(origin.time)
        return cls(
            origin.backend,
            origin.backend and (origin.calibration_id or _DEFAULT),
            (taken,) if taken else (),
            origin.twirled,
            origin.rep_delay,
            origin.default_rep_delay,
            origin.init_qubits,
        )

    def under(self, settings: Settings) -> Conditions:
        return replace(
            self,
            twirled=settings.twirls_measurements,
            rep_delay=_DEFAULT if settings.rep_delay is None else settings.rep_delay,
            init_qubits=settings.init_qubits,
        )

    def at_present(self) -> Conditions:
        return replace(self, times=(datetime.now(timezone.utc),))

    def written_into(self, origin: Provenance) -> Provenance:
        """The calibration's record, with what is known here of its tuning and settings."""
        known: dict[str, Any] = {
            "calibration_id": None if self.calibration_id == _DEFAULT else self.calibration_id,
            "twirled": self.twirled,
            "rep_delay": origin.default_rep_delay if self.rep_delay == _DEFAULT else self.rep_delay,
            "init_qubits": self.init_qubits,
        }
        return replace(origin, **{name: each for name, each in known.items() if each is not None})

    def time_after(self, other: Conditions) -> timedelta:
        """How long after the other the furthest part surely ran. Negative if before it."""
        gaps = [timedelta(0)]
        for taken in (each for each in other.times[:1] if isinstance(each, datetime)):
            for moment in self.times:
                if isinstance(moment, datetime):
                    gaps.append(moment - taken)
                else:
                    gap = datetime.combine(moment, time(12), timezone.utc) - taken
                    gaps.append(gap - max(-_AROUND_NOON, min(gap, _AROUND_NOON)))
        return max(gaps, key=abs)

    def differences(self, calibration: Conditions, max_age: float | None = None) -> dict[str, str]:
        """For each way in which a calibration does not describe these, what to tell the user.

        Args:
            max_age: That of a primitive which calibrates for itself, in seconds.
        """
        found, other = {}, calibration
        if _differ(self.backend, other.backend):
            found["backend"] = (
                f"This job ran on the backend {self.backend!r}, but the calibration is of "
                f"{other.backend!r}. Calibrate the backend that runs your circuits."
            )
        if _differ(self.twirled, other.twirled):
            ours, theirs = ("on", "off") if self.twirled else ("off", "on")
            found[TWIRLING] = (
                f"Twirling was {ours} for this data, but measurement twirling was {theirs} for the "
                "calibration. It changes the readout errors, so the correction is wrong. Calibrate "
                "with `exp.run(sampler=...)` and the Sampler that runs your circuits."
            )
        default = self.default_rep_delay or other.default_rep_delay or _DEFAULT
        delays = [default if c.rep_delay == _DEFAULT else c.rep_delay for c in (self, other)]
        for name, own, others, effect in [
            ("calibration_id", self.calibration_id, other.calibration_id, "is tuned"),
            ("rep_delay", delays[0], delays[1], "resets its qubits"),
            ("init_qubits", self.init_qubits, other.init_qubits, "resets its qubits"),
        ]:
            if _differ(own, others):
                found[name] = (
                    f"This data has {name}={_spoken(own)}, but the calibration had "
                    f"{_spoken(others)}. That changes how the device {effect}. Calibrate with "
                    f"the same `{name}`."
                )
        if _differ(self.options, other.options):
            found["options"] = "The options of the Sampler or the backend have changed."
        gap = self.time_after(other)
        limit = _STALE_AFTER.total_seconds() if max_age is None else max_age + _GRACE_SECONDS
        if abs(gap).total_seconds() > limit:
            found[TIME] = _too_far_apart(gap, max_age)
        return found


def _differ(own: object, others: object) -> bool:
    if isinstance(own, float) and isinstance(others, float):
        return not math.isclose(own, others, rel_tol=1e-3)
    return own is not None and others is not None and own != others


def _spoken(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def _too_far_apart(gap: timedelta, max_age: float | None) -> str:
    minutes, is_older = abs(gap) / timedelta(minutes=1), gap > timedelta(0)
    length = f"{minutes:.0f} minutes" if minutes < 120 else f"{minutes / 60:.0f} hours"
    finding = f"The calibration is {length} {'older' if is_older else 'newer'} than this data"
    if max_age is not None:
        return (
            f"{finding}, because the jobs ran that far apart; `max_age` is {max_age:g} seconds. "
            "Error rates drift, and the error bars do not include that. With max_age=0, each run "
            "has a calibration of its own, submitted with it."
        )
    remedy = (
        "Refresh it with `PairCorrelatedReadoutExperiment(prior=mitigator).run(backend)`"
        if is_older
        else "Use one that was taken near the data"
    )
    return (
        f"{finding}, and error rates drift. {remedy}, or let `PairCorrelatedSampler` calibrate "
        "beside your jobs."
    )


@dataclass(frozen=True, eq=False)
class RunRecord:
    """How one job ran. Whatever it does not say is None.

    Attributes:
        is_stand_in: Whether the runtime ran a simulation in place of the backend.
        loops: The pubs of each of its distinct chunks, in the order given. It is empty if the
            result has chunks but does not say what ran in them.
        doubt: What to tell the user, if IBM could not be asked how or when it ran.
    """

    conditions: Conditions = Conditions()
    settings: Settings | None = None
    backend: Any = None
    is_stand_in: bool = False
    job_id: str | None = None
    loops: tuple[tuple[int, ...], ...] | None = None
    doubt: str | None = None

    def or_else(self, settings: Settings | None) -> RunRecord:
        """With settings that are known from elsewhere, if the job states none."""
        if self.settings is not None or settings is None:
            return self
        return replace(self, conditions=self.conditions.under(settings), settings=settings)


def read_run(job: Any = None, result: Any = None) -> RunRecord:
    """From a job, its whole result, or both."""
    # A local job holds its program, and one that was twirled gives its result only once.
    is_local = type(job).__module__.startswith("qiskit_ibm_runtime.fake_provider")
    program = look_up(job, "inputs", "passthrough_data") if is_local else None
    if result is None and job is not None and program is None:
        # A private job's one download may have gone to the framework.
        result = if_known(lambda: fetch_result(job)) if is_private(job) else fetch_result(job)
    backend, job_id = if_known(lambda: job.backend()), if_known(lambda: job.job_id())
    options = look_up(result, "metadata", "options")
    options = options or look_up(program, "post_processor", "options")
    conditions, times, doubt = Conditions.on(backend), times_in(result), None
    if isinstance(job, RuntimeJobV2):
        options = options or if_known(lambda: job.inputs["options"])
        tuning = if_known(lambda: upstream.calibration_id_of(job) or _DEFAULT)
        conditions = replace(conditions, calibration_id=tuning)
    if not times:
        start, doubt = asked_start(job)
        times = (start,) if start else ()
    if result is None and is_private(job):
        doubt = (
            f"Job {job_id} is private, and its result has been spent, so its twirling and other "
            "settings are unknown. A correction is wrong for data with other settings. Run a "
            "private calibration on its own, not in a composite experiment."
        )
    is_untwirled = isinstance(result, Result) or _has_only_plain_pubs(result)
    conditions = replace(conditions, times=times, twirled=False if is_untwirled else None)
    is_stand_in = program is not None and runtime_would_replace(backend)
    record = RunRecord(conditions, None, backend, is_stand_in, job_id, _loops_in(result), doubt)
    return record.or_else(Settings.from_options(options) if options else None)


def times_in(result: Any) -> tuple[datetime | date, ...]:
    """IBM's spans are in UTC, also without a zone. IQM's `date` is the day of the download."""
    stamps = [look_up(span, "start") for span in _spans_in(result)] or [
        look_up(entry, "timestamp")
        for entry in look_up(result, "timeline") or ()
        if "execution" in str(look_up(entry, "status")).lower()
    ]
    zone = timezone.utc if stamps else None
    found = [_time_or_date(each, zone) for each in stamps or [look_up(result, "date")]]
    return tuple(filter(None, found))


def _time_or_date(stamp: object, zone: timezone | None) -> datetime | date | None:
    if isinstance(stamp, str) and len(stamp) == len("2026-12-31"):
        return if_known(lambda: date.fromisoformat(stamp))
    return stamp if type(stamp) is date else to_datetime(stamp, zone)


def asked_start(job: Any) -> tuple[datetime | None, str | None]:
    """When a job began to run, without a download. Or, if the connection failed, a message."""
    for _ in range(_ATTEMPTS):
        try:
            zone = timezone.utc if isinstance(job, RuntimeJobV2) else None
            return to_datetime(job.metrics()["timestamps"]["running"], zone), None
        except Exception as error:
            if not (isinstance(job, RuntimeJobV2) and isinstance(error, QiskitError | OSError)):
                return None, None
    return None, (
        f"IBM could not be asked when job {job.job_id()} ran, so the calibration's age is a "
        "guess. Get the job again when the connection is back."
    )


def _has_only_plain_pubs(result: Any) -> bool:
    if look_up(result, "metadata") is None or not hasattr(result, "__len__"):
        return False
    # Our own Sampler's `data` raises if its shots could not be corrected.
    return not isinstance(result, Mapping) and all(
        (hasattr(pub, "raw") or hasattr(pub, "data")) and randomizations_of(pub) is None
        for pub in result
    )


def _spans_in(result: Any) -> list[Any]:
    metadata = look_up(result, "metadata")
    return list(
        look_up(metadata, "executor", "chunk_timing")
        or look_up(metadata, "chunk_timing")
        or look_up(metadata, "execution", "execution_spans")
        or ()
    )


def _loops_in(result: Any) -> tuple[tuple[int, ...], ...] | None:
    loops = []
    for span in _spans_in(result):
        if (parts := look_up(span, "parts")) is not None:
            loops.append(tuple(int(look_up(part, "idx_item")) for part in parts))
        elif (pubs := look_up(span, "pub_idxs")) is not None:
            loops.append(tuple(map(int, pubs)))
    return tuple(dict.fromkeys(filter(None, loops))) if loops else None
