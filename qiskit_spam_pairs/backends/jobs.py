"""Jobs: submitting them, getting their results reliably, and saying why one has none."""

from __future__ import annotations

import re
import threading
import time
import uuid
from collections.abc import Callable, Sequence
from typing import Any

from qiskit import QuantumCircuit
from qiskit.primitives import BasePrimitiveJob, DataBin, PrimitiveResult, SamplerPubResult
from qiskit.providers import BackendV2, JobStatus, JobTimeoutError, JobV1
from qiskit.result import Result
from qiskit_ibm_runtime import RuntimeJobV2

from .. import upstream
from ..errors import SpamPairsError, listing, warn

_RETRY_SECONDS = (0.2, 1.0, 4.0)  # outlasts a dropped connection, without hanging on a dead one
_RATE_LIMIT_PAUSES = (2, 5, 10, 15, 30, 30, 30, 60)  # three of IBM's windows of a minute
_RATE_LIMIT = re.compile(r"too ?many ?(requests|submissions)|throttl|rate.limit", re.IGNORECASE)
_PRIVATE_RESULTS_KEPT = 64  # by a service, beyond those that job objects hold
# The status of several jobs is the first of these that any of them has.
_PRECEDENCE = ("ERROR", "CANCELLED", "RUNNING", "QUEUED", "VALIDATING", "INITIALIZING", "DONE")
_FINAL_STATES = ("DONE", "ERROR", "CANCELLED")


class DownloadError(SpamPairsError):
    """A job finished, but its result could not be fetched."""


def patiently(submit: Callable[[], Any]) -> Any:
    """Submit, and wait out any refusal for too many submissions."""
    for attempt, pause in enumerate(_RATE_LIMIT_PAUSES):
        try:
            return submit()
        except Exception as error:
            if not _is_rate_limit(error):
                raise
        if not attempt:
            warn(
                "The provider refused a job because of too many submissions. It is tried again "
                f"for up to {sum(_RATE_LIMIT_PAUSES)} seconds. Put more pubs in each `run`."
            )
        time.sleep(pause)
    return submit()


def _is_rate_limit(error: BaseException) -> bool:
    texts = " ".join(map(str, _with_causes(error)))
    return bool(_RATE_LIMIT.search(texts)) or 429 in _http_statuses(error)


def is_passing(error: BaseException) -> bool:
    """Whether the fault lies with the connection or the server, and not with the job."""
    is_dropped = any(isinstance(each, OSError) for each in _with_causes(error))
    statuses = _http_statuses(error)
    return _is_rate_limit(error) or (max(statuses) >= 500 if statuses else is_dropped)


def _with_causes(error: BaseException | None) -> list[BaseException]:
    """IBM's client keeps the status only in the error that it was handling."""
    return [] if error is None else [error, *_with_causes(error.__cause__ or error.__context__)]


def _http_statuses(error: BaseException) -> list[int]:
    owners = [x for each in _with_causes(error) for x in (each, getattr(each, "response", None))]
    codes = (getattr(owner, "status_code", None) for owner in owners)
    return [code for code in codes if isinstance(code, int) and code > 0]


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


def outlived_its_batch(job: Any) -> bool:
    """Whether it failed in IBM's queue. The guides do not give the wording of that failure."""
    if not isinstance(job, RuntimeJobV2) or not job.session_id or status_of(job) != "ERROR":
        return False
    is_named = re.search(r"session|batch|expired", job.error_message() or "", re.IGNORECASE)
    return bool(is_named) or not job.metrics().get("timestamps", {}).get("running")


def is_private(job: Any) -> bool:
    """IBM never returns such a job's inputs, and deletes its result at the first download."""
    return isinstance(job, RuntimeJobV2) and bool(job.private)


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
    fetch = keep_result(job).result
    return fetch() if isinstance(fetch, _KeptResult) else _retrying(job, fetch)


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
        if (args or options) and not is_private(self._job):
            return self._fetch(*args, **options)
        with self._lock:
            if self._result is None:
                self._result = self._download(lambda: self._fetch(*args, **options))
        return self._result

    def _download(self, fetch: Callable[[], Any]) -> Any:
        job = self._job
        if not is_private(job):
            return _retrying(job, fetch)
        # The service holds it too, since a call that fails may take the job object with it.
        kept = vars(upstream.service_of(job)).setdefault("spam_pairs_private_results", {})
        if (result := kept.get(job.job_id()) or _retrying(job, fetch)) is None:
            raise SpamPairsError(
                f"Job {job.job_id()} is private, and IBM deleted its result when that was first "
                "downloaded. Use the result or the ExperimentData that was returned then."
            )
        kept[job.job_id()] = result
        for job_id in list(kept)[:-_PRIVATE_RESULTS_KEPT]:
            kept.pop(job_id, None)
        return result

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return type(self), (self._job, self._fetch)


def _retrying(job: Any, fetch: Callable[[], Any]) -> Any:
    pauses = list(_RETRY_SECONDS if isinstance(job, RuntimeJobV2) else ())
    while True:
        try:
            return fetch()
        except Exception as error:  # network errors have no common base
            is_final = isinstance(error, SpamPairsError | Warning | JobTimeoutError)
            if is_final or if_known(lambda: has_failed(job)):  # that needs the connection too
                raise
            if not pauses:
                raise DownloadError(
                    f"The result of job {job.job_id()} could not be downloaded ({error}). The job "
                    "has not failed: repeat this call when the connection is back, or get the job "
                    "later by its id."
                ) from error
        time.sleep(pauses.pop(0))


def if_known(question: Callable[[], Any]) -> Any:
    """Or None. Jobs differ in what they can answer, and a missing detail must not cost the data."""
    try:
        return question()
    except Exception:
        return None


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


class RefusedJob(JobV1):
    """Stands for a job that could not be submitted."""

    ID_PREFIX = "not-submitted-"
    was_refused = True

    def __init__(self, backend: BackendV2, error: Exception) -> None:
        super().__init__(backend, self.ID_PREFIX + uuid.uuid4().hex[:8])
        self._error = error

    @property
    def refusal(self) -> Exception:
        return self._error

    def result(self) -> Result:
        raise self._error

    def status(self) -> JobStatus:
        return JobStatus.ERROR

    def error_message(self) -> str:
        return str(self._error)

    def submit(self) -> None:
        raise self._error
