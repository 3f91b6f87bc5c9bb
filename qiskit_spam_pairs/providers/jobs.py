"""Jobs: getting their results reliably, and saying why one has none."""

from __future__ import annotations

import copy
import threading
import time
import uuid
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from qiskit import QuantumCircuit
from qiskit.primitives import BasePrimitiveJob, DataBin, PrimitiveResult, SamplerPubResult
from qiskit.providers import BackendV2, JobStatus, JobV1
from qiskit.result import Result
from qiskit.result.models import ExperimentResultData
from qiskit_ibm_runtime import RuntimeJobV2

from .. import upstream
from ..errors import SpamPairsError, listing

_RETRY_SECONDS = (0.2, 1.0, 4.0)  # outlasts a dropped connection, without hanging on a dead one
# The status of several jobs is the first of these that any of them has.
_PRECEDENCE = ("ERROR", "CANCELLED", "RUNNING", "QUEUED", "VALIDATING", "INITIALIZING", "DONE")
_FINAL_STATES = ("DONE", "ERROR", "CANCELLED")


class DownloadError(SpamPairsError):
    """A job finished, but its result could not be fetched."""


def status_of(job: Any) -> str:
    if upstream.is_about_to_run(job):
        return "RUNNING"
    status = job.status()
    return getattr(status, "name", status)  # the runtime gives a plain string


def status_of_all(needed: Sequence[Any], optional: Sequence[Any] = ()) -> JobStatus:
    """The optional jobs are waited for, but their failure is not that of the whole."""
    states = set(map(status_of, optional)) - {"ERROR", "CANCELLED"}
    states |= {"DONE", *map(status_of, needed)}
    return JobStatus[next(state for state in _PRECEDENCE if state in states)]


def cancel_all(jobs: Sequence[Any]) -> None:
    """One job that cannot be cancelled does not keep the others running."""
    errors = []
    for job in jobs:
        try:
            if not has_ended(job):
                job.cancel()
        except Exception as error:
            errors.append((job, error))
    if running := [(job, error) for job, error in errors if not has_ended(job)]:
        names = listing(job.job_id() for job, _ in running)
        raise SpamPairsError(
            f"Job(s) {names} could not be cancelled ({running[0][1]}). Call `cancel` again."
        ) from running[0][1]


def has_ended(job: Any) -> bool:
    return status_of(job) in _FINAL_STATES


def has_failed(job: Any) -> bool:
    return status_of(job) in ("ERROR", "CANCELLED")


def was_refused(job: Any) -> bool:
    """Whether its submission failed, so that nothing has been paid for."""
    return getattr(job, "was_refused", False) is True


def failure_of(job: Any) -> str | None:
    """Why a job failed, if it did."""
    if not has_failed(job):
        return None
    try:
        job.result()
    except Exception as error:
        return f"job {job.job_id()} ({status_of(job)}): {type(error).__name__}: {error}"
    return f"job {job.job_id()} ({status_of(job)})"


def fetch_result(job: Any) -> Any:
    """Wait for a job's result, and try a failed download again."""
    if not isinstance(job, RuntimeJobV2):
        keep_result(job)
    if isinstance(job.result, _KeptResult):
        return job.result()
    return _retrying(job, job.result)


def raw_data(pub: Any) -> DataBin:
    """A pub's shots as they were read. Our own Sampler's `data` may be corrected."""
    return pub.raw if hasattr(pub, "raw") else pub.data


def keep_result(job: Any) -> Any:
    """Make the job's own ``result`` retry, and fetch only once.

    The framework and we both need the result. A second call downloads it all again from IBM, and
    fails outright on a twirled local job. Users get the job itself, so it cannot be wrapped.
    """
    if type(job).__module__.startswith("qiskit_ibm_runtime") and "result" not in vars(job):
        job.result = _KeptResult(job, job.result)
    return job


class _KeptResult:
    def __init__(self, job: Any, fetch: Callable[..., Any]) -> None:
        self._job, self._fetch = job, fetch
        self._lock = threading.Lock()
        self._result: Any = None

    def __call__(self, *args: Any, **options: Any) -> Any:
        if self._result is not None and options.get("decoder") is None:
            return self._result
        if args or options:
            return self._fetch(*args, **options)
        with self._lock:
            if self._result is None:
                self._result = _retrying(self._job, self._fetch)
        return self._result

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return type(self), (self._job, self._fetch)


def _retrying(job: Any, fetch: Callable[[], Any]) -> Any:
    if not isinstance(job, RuntimeJobV2):
        try:
            return fetch()
        except Exception as error:  # network errors have no common base
            if isinstance(error, SpamPairsError | Warning) or _is_known_to_have_failed(job):
                raise
            raise DownloadError(
                f"The result of job {job.job_id()} could not be downloaded ({error}). The job has "
                "not failed: repeat this call when the connection is back."
            ) from error
    for pause in (*_RETRY_SECONDS, None):
        try:
            return fetch()
        except Exception as error:
            if _is_known_to_have_failed(job):
                raise
            if pause is None:
                raise DownloadError(
                    f"The result of job {job.job_id()} could not be downloaded ({error}). The job "
                    "has not failed, and IBM keeps its data: repeat this call when the connection "
                    f"is back, or get the job later with `service.job({job.job_id()!r})`."
                ) from error
            time.sleep(pause)


def _is_known_to_have_failed(job: Any) -> bool:
    try:
        return has_failed(job)
    except Exception:  # asking for the status needs the connection too
        return False


class StatusJob(BasePrimitiveJob[PrimitiveResult, JobStatus]):
    """A primitive's job that answers every question about its state from ``status``."""

    def done(self) -> bool:
        return self.status() == JobStatus.DONE

    def running(self) -> bool:
        return self.status() == JobStatus.RUNNING

    def cancelled(self) -> bool:
        return self.status() == JobStatus.CANCELLED

    def in_final_state(self) -> bool:
        return has_ended(self)


def with_labels(job: Any, sampler: Any, circuits: Sequence[QuantumCircuit]) -> Any:
    """Another vendor's Sampler need not return the metadata that says what a circuit prepared."""
    package = type(sampler).__module__.partition(".")[0]
    is_known = package in ("qiskit", "qiskit_aer", "qiskit_ibm_runtime", "qiskit_spam_pairs")
    return job if is_known or isinstance(job, RuntimeJobV2) else _LabelledPubsJob(job, circuits)


class _LabelledPubsJob(StatusJob):
    def __init__(self, job: Any, circuits: Sequence[QuantumCircuit]) -> None:
        super().__init__(job.job_id())
        self._job, self._labels = job, [circuit.metadata for circuit in circuits]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._job, name)

    def result(self) -> PrimitiveResult:
        result = self._job.result()
        pubs = [
            SamplerPubResult(raw_data(pub), {**pub.metadata, "circuit_metadata": labels})
            for pub, labels in zip(result, self._labels, strict=True)
        ]
        return PrimitiveResult(pubs, result.metadata)

    def status(self) -> JobStatus:
        return JobStatus[status_of(self._job)]

    def cancel(self) -> None:
        self._job.cancel()


class LabelledJob(JobV1):
    """A job from ``backend.run``, whose results get the header that many backends leave out."""

    def __init__(self, backend: BackendV2, job: Any, circuits: Sequence[QuantumCircuit]) -> None:
        super().__init__(backend, job.job_id())
        self._job, self._circuits = job, circuits

    def result(self) -> Result:
        result = copy.copy(self._job.result())
        if not result.success or len(result.results) != len(self._circuits):
            raise SpamPairsError(
                f"The backend gave {sum(each.success for each in result.results)} results for "
                f"{len(self._circuits)} circuits, with the status {result.status!r}."
            )
        result.results = [copy.copy(each) for each in result.results]
        by_name = {circuit.name: circuit for circuit in self._circuits}
        for each, circuit in zip(result.results, self._circuits, strict=True):
            data = each.data.to_dict()
            counts = data.get("counts") or dict(Counter(data.get("memory", ())))
            each.data = ExperimentResultData(counts=counts)
            # A header that names its circuit outranks the order of the results.
            header = each.to_dict().get("header") or {}
            named = by_name.get(header.get("name"), circuit).metadata
            labelled = "state_label" in (header.get("metadata") or {})
            metadata = header["metadata"] if labelled else named
            each.header = {"metadata": metadata, "memory_slots": circuit.num_clbits}
        return result

    def status(self) -> JobStatus:
        return self._job.status()

    def cancel(self) -> None:
        self._job.cancel()

    def submit(self) -> None:
        self._job.submit()


class RefusedJob(JobV1):
    """Stands for a job that could not be submitted."""

    ID_PREFIX = "not-submitted-"
    was_refused = True

    def __init__(self, backend: BackendV2, error: Exception) -> None:
        super().__init__(backend, self.ID_PREFIX + uuid.uuid4().hex[:8])
        self._error = error

    def result(self) -> Result:
        raise self._error

    def status(self) -> JobStatus:
        return JobStatus.ERROR

    def error_message(self) -> str:
        return str(self._error)

    def submit(self) -> None:
        raise self._error
