"""Find a calibration's result in an ``ExperimentData``, or the reason why there is none."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import Any

from qiskit_experiments.framework import ExperimentData

from ..errors import SpamPairsError, listing
from ..providers.jobs import failure_of
from .collection import failed_jobs

MITIGATOR_RESULT = "Pair Correlated Readout Mitigator"
MITIGATOR_ARTIFACT = "pair_correlated_mitigator"
FAILURE_RESULT = "pair_correlated_failure"


def stored_mitigators(data: ExperimentData) -> list[Any]:
    """Mitigators, or their settings where a service or a decoder has kept only those."""
    found = []
    for each in _family(data):
        # A service keeps artifacts exactly, but turns the value of a result into a dict.
        values = [
            artifact.data for artifact in each.artifacts() if artifact.name == MITIGATOR_ARTIFACT
        ]
        values = values or _values(each, MITIGATOR_RESULT)
        found += [
            value.get("settings", value) if isinstance(value, Mapping) else value
            for value in values
        ]
    return found


def replace_stored_mitigator(data: ExperimentData, old: Any, new: Any) -> None:
    """In the artifact, which is the copy that a service or the encoder gives back."""
    for each in _family(data):
        for artifact in each.artifacts():
            if artifact.data is old:
                artifact.data = new


def raise_any_failure(data: ExperimentData, *, tolerate_jobs: bool) -> None:
    """``tolerate_jobs`` is for data whose analysis went on after a job had failed."""
    for each in _family(data):
        causes = _values(each, FAILURE_RESULT) or _last_exception(each.analysis_errors())
        if causes:
            raise SpamPairsError(f"The analysis failed: {listing(causes, 3)}")
        causes = [] if tolerate_jobs else [failure_of(job) for job in failed_jobs(each)]
        if causes:
            remedy = (
                "The data of the other jobs is kept. To go on with it, pass "
                "`exp.analysis.run(data)` here, or `data.jobs()` to `from_jobs`."
                if each.data()
                else "No job returned data, so the calibration has to be run again."
            )
            raise SpamPairsError(f"A calibration job failed: {listing(causes, 3)}\n{remedy}")


def _family(data: ExperimentData) -> Iterator[ExperimentData]:
    yield data
    for child in data.child_data():
        yield from _family(child)


def _values(data: ExperimentData, name: str) -> list[Any]:
    # An empty table has no columns after decoding, so asking for the default ones would fail.
    table = data.analysis_results(dataframe=True, columns="all")
    return list(table["value"][table["name"] == name]) if len(table) else []


def _last_exception(traceback: str) -> list[str]:
    """The message of the exception that a traceback ends with."""
    after_frames = re.split(r'  File ".*\n(?:    .*\n)*', traceback)[-1]
    message = re.sub(r"\[Job ID: .*\]\n|[\w.]*SpamPairsError: ", "", after_frames).strip()
    return [message] if message else []
