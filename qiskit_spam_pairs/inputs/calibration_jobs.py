"""What a calibration's jobs or its ``ExperimentData`` hold: circuits, a result, or a failure."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from qiskit.primitives import BitArray, SamplerPubResult
from qiskit.result import Result, marginal_distribution
from qiskit_experiments.framework import ExperimentData
from qiskit_ibm_runtime import IBMBackend

from .. import upstream
from ..backends.conditions import RunRecord, read_run
from ..backends.devices import stand_in_error
from ..backends.jobs import (
    DownloadError,
    StatusJob,
    failure_of,
    fetch_result,
    raw_data,
    status_of,
)
from ..backends.settings import IQ_DATA, randomizations_of
from ..errors import SpamPairsError, listing, warn
from .result_forms import CORRECTED

MITIGATOR_RESULT = "Pair Correlated Readout Mitigator"
MITIGATOR_ARTIFACT = "pair_correlated_mitigator"
FAILURE_RESULT = "pair_correlated_failure"


@dataclass(frozen=True, eq=False)
class CircuitResult:
    """What one circuit returned.

    Attributes:
        counts: Counts, or a ``BitArray``.
        memory: The shots in order, as bit strings, if ``counts`` has lost their order.
        pub: Its place among the pubs of its job, if known.
    """

    metadata: Mapping[str, Any]
    counts: Any
    job_id: str | None = None
    memory: Sequence[str] | None = None
    randomizations: int | None = None
    pub: int | None = None


@dataclass(frozen=True, eq=False)
class Collected:
    """Circuits in their order within each job, how each job ran, and why any job failed."""

    circuits: list[CircuitResult]
    runs: list[RunRecord]
    failures: list[str] = field(default_factory=list)

    @property
    def losses(self) -> str | None:
        count = len(self.failures)
        return f"{count} calibration job(s) failed: {listing(self.failures, 3)}." if count else None


def collect_jobs(jobs: Any) -> Collected:
    """Wait for the jobs. A composite's circuits are taken apart, and foreign ones passed over."""
    jobs = list(jobs) if isinstance(jobs, Iterable) and not isinstance(jobs, str) else [jobs]
    if not jobs or not all(callable(getattr(job, "result", None)) for job in jobs):
        raise SpamPairsError(
            "Expected the jobs that `exp.submit` returned. For their ids, pass "
            "`[service.job(job_id) for job_id in ids]`."
        )
    collected = Collected([], [])
    for job in {job.job_id(): job for job in jobs}.values():
        try:
            result = fetch_result(job)
        except DownloadError:
            raise
        except Exception as error:
            collected.failures.append(failure_of(job) or f"job {job.job_id()}: {error}")
            continue
        collected.runs.append(_checked_run(job, result))
        collected.circuits.extend(_circuits_in(result, job.job_id()))
    if not collected.runs:
        raise SpamPairsError(f"No job returned data: {listing(collected.failures, 3)}")
    return collected


def collect_experiment_data(data: ExperimentData) -> Collected:
    recover_downloads(data)
    require_raw_counts(data)
    circuits = []
    for entry in data.data():
        if "counts" not in entry and entry.get("meas_level") == 1:
            raise SpamPairsError(IQ_DATA)
        metadata, counts = entry.get("metadata") or {}, entry.get("counts")
        circuits.append(CircuitResult(metadata, counts, entry.get("job_id"), entry.get("memory")))
    return Collected(circuits, runs_of(data, {circuit.job_id for circuit in circuits}))


def require_raw_counts(data: ExperimentData) -> None:
    """Other experiments use our Sampler as it is, and the framework reads only its `data`."""
    jobs = [job for job in data.jobs() if isinstance(job, StatusJob) and job.done()]
    if any(hasattr(pub, "raw") and CORRECTED in pub.metadata for j in jobs for pub in j.result()):
        raise SpamPairsError(
            "This experiment ran on a Sampler with corrected=True, so its counts do not show the "
            "readout errors. Run it on the backend. For a PairCorrelatedReadoutExperiment, "
            "`from_jobs(data.jobs())` reads the raw shots."
        )


def runs_of(data: ExperimentData, job_ids: Iterable[str | None]) -> list[RunRecord]:
    """How these jobs ran. A composite hides its jobs from a component, but IBM still has them."""
    held = {job.job_id(): job for job in data.jobs() if hasattr(job, "job_id")}
    runs = []
    for job_id in sorted(filter(None, job_ids)):
        try:
            if job_id not in held and isinstance(data.backend, IBMBackend):
                held[job_id] = data.backend.service.job(job_id)
        except Exception:  # the counts are here, and stay usable without the connection
            continue
        if job_id in held:
            runs.append(_checked_run(held[job_id], None))
    return runs


def recover_downloads(data: ExperimentData) -> bool:
    """Fetch the results that the framework gave up on, and say whether there were any."""
    arrived = {entry.get("job_id") for entry in data.data()}
    jobs = [job for job in data.jobs() if hasattr(job, "job_id") and job.job_id() not in arrived]
    lost = [job for job in jobs if status_of(job) == "DONE"]
    for job in lost:
        upstream.add_job_result(data, fetch_result(job), job.job_id())
    return bool(lost)


def _circuits_in(result: Any, job_id: str | None) -> Iterator[CircuitResult]:
    """The calibration circuits in one job's result."""
    if isinstance(result, Result):
        for index, each in enumerate(result.results):
            metadata = (each.to_dict().get("header") or {}).get("metadata") or {}
            for labels, counts in _components(metadata, result.get_counts(index)):
                yield CircuitResult(labels, counts, job_id)
        return
    for place, pub in enumerate(result):
        metadata = getattr(pub, "metadata", None)
        labels = metadata.get("circuit_metadata") if isinstance(metadata, Mapping) else None
        if labels and ("state_label" in labels or "composite_metadata" in labels):
            bits = SamplerPubResult(raw_data(pub)).join_data()
            if not isinstance(bits, BitArray):
                raise SpamPairsError(IQ_DATA)
            for own, counts in _components(labels, bits):
                yield CircuitResult(own, counts, job_id, None, randomizations_of(pub), place)


def _components(metadata: Mapping[str, Any], counts: Any) -> Iterator[tuple[Any, Any]]:
    if "state_label" in metadata:
        yield metadata, counts
    for place, labels in enumerate(metadata.get("composite_metadata", ())):
        own = counts
        if "composite_clbits" in metadata:
            clbits = metadata["composite_clbits"][place]
            is_array = isinstance(counts, BitArray)
            own = counts.slice_bits(clbits) if is_array else marginal_distribution(counts, clbits)
        yield from _components(labels, own)


def _checked_run(job: Any, result: Any) -> RunRecord:
    run = read_run(job, result)
    if run.is_stand_in:
        raise stand_in_error(run.backend)
    if run.doubt:
        warn(run.doubt)
    return run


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
        jobs = [job for job in each.jobs() if hasattr(job, "job_id") and not tolerate_jobs]
        if causes := list(filter(None, map(failure_of, jobs))):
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
