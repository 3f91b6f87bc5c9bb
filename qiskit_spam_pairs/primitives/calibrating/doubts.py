"""Judge whether a calibration holds for some jobs, by when and how they all really ran."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import Any

from ...errors import listing
from ...inputs.run_checks import STALE_AFTER, mismatches, old_age, time_apart
from ...mitigator import calibration_of
from ...provenance import Provenance
from ...providers.run_record import RunRecord
from .live_calibration import LiveCalibration

# A job that is submitted just within `max_age` runs a little after it, even with no queue.
_GRACE_SECONDS = 300


def doubts_about(
    live: LiveCalibration, runs: Sequence[RunRecord], source: Mapping[str, Any]
) -> list[str]:
    """``source`` is the calibration's entry in the job's description."""
    assert live.mitigator is not None
    calibration = calibration_of(live.mitigator)
    origin, max_age = calibration.provenance, source.get("max_age")
    found: list[str | None] = [each for run in runs for each in mismatches(run, calibration)]
    furthest = max(runs, key=lambda run: abs(time_apart(run, origin)))
    gap = time_apart(furthest, origin)
    if "given" in source:
        found += [old_age(furthest, origin), source.get("doubt")]
    elif is_far(furthest, origin, source):
        live.is_outdated |= gap > timedelta(0)
        found.append(
            f"The calibration is {_spoken(abs(gap))} {'older' if gap > timedelta(0) else 'newer'} "
            f"than this data, because the jobs ran that far apart; `max_age` is {max_age:g} "
            "seconds. Error rates drift, and the error bars do not include that. With max_age=0, "
            "each run has a calibration of its own, in one Batch with it."
        )
    known = live.mitigator.preparation_errors if source.get("prepared") else {}
    if lost := [qubit for qubit in source.get("prepared", ()) if not known.get(qubit, (0,))[0]]:
        found.append(
            f"Your `mitigator` has preparation errors for qubit(s) {listing(lost)}, but this new "
            "calibration could not refresh it, and corrects them as readout errors. Pass one that "
            "has all the measured qubits and the same twirling."
        )
    return list(dict.fromkeys(filter(None, found)))


def is_far(run: RunRecord, origin: Provenance, source: Mapping[str, Any]) -> bool:
    """Whether a job ran too long before or after the calibration."""
    gap, max_age = abs(time_apart(run, origin)), source.get("max_age")
    if "given" in source:
        return gap > STALE_AFTER
    return max_age is not None and gap.total_seconds() > max_age + _GRACE_SECONDS


def _spoken(duration: timedelta) -> str:
    minutes = duration / timedelta(minutes=1)
    return f"{minutes:.0f} minutes" if minutes < 120 else f"{minutes / 60:.0f} hours"
