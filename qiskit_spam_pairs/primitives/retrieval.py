"""Get a primitive's job back by its id."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any, Protocol

import numpy as np
from qiskit_ibm_runtime import RuntimeJobV2
from qiskit_ibm_runtime.exceptions import RuntimeJobNotFound

from ..backends.jobs import RefusedJob, has_failed, is_private, keep_result
from ..errors import SpamPairsError
from ..mitigator import PairCorrelatedMitigator, calibration_of
from ..storage.saved_format import from_packed_text
from .description import PRIVATE_RUN_TAG, Addition, description_of, find, fingerprint
from .estimator_request import EstimatorRequest
from .job import PairCorrelatedJob
from .keeper import LiveCalibration
from .request import Request
from .run import Part, Run
from .sampler_request import SamplerRequest

_REQUESTS: dict[str, type[Request]] = {
    kind.KIND: kind for kind in (SamplerRequest, EstimatorRequest)
}


class JobService(Protocol):
    """What ``retrieve_job`` needs of a ``QiskitRuntimeService``."""

    def job(self, job_id: str, /) -> Any: ...


def retrieve_job(
    service: JobService,
    job_id: str | RuntimeJobV2,
    mitigator: PairCorrelatedMitigator | None = None,
) -> PairCorrelatedJob:
    """A job of our Sampler or Estimator, in another process or on another day.

    Its ``result`` is what the original job gives. It never submits anything. A private job
    is downloaded only by ``result``, and until then its ``status`` is that of the first job.

    Args:
        service: A ``QiskitRuntimeService``.
        job_id: The ``job_id()`` of the job that ``run`` returned, or ``service.job`` of that.
        mitigator: For a job that ran with ``shot_budget=0``, the mitigator that it was given. It
            also stands in for a calibration that failed.

    Raises:
        SpamPairsError: The job is not one that ``run`` returned.
    """
    if not callable(getattr(service, "job", None)) or not isinstance(job_id, str | RuntimeJobV2):
        raise SpamPairsError(
            "Pass a QiskitRuntimeService, and then the text that `job.job_id()` returned."
        )
    if isinstance(job_id, str) and job_id.startswith(RefusedJob.ID_PREFIX):
        raise SpamPairsError(
            "A job of this run could not be submitted, so it has no id. The original job's "
            "`result` submits it, and its `job_id()` is then the one to keep."
        )
    if mitigator is not None:
        calibration_of(mitigator)
    asked = _first_job(service, job_id)
    describe = partial(_described_run, service, asked, mitigator)
    if is_private(asked):
        return PairCorrelatedJob(Run(Request(), [Part(asked, ())]), describe)
    return PairCorrelatedJob(describe())


def _described_run(
    service: JobService, asked: Any, mitigator: PairCorrelatedMitigator | None
) -> Run:
    head = _or_its_replacement(service, asked, asked)
    description = _whole_description(head)
    parts = [Part(head, description["slots"])]
    for other in description["others"]:
        job = _or_its_replacement(service, head, keep_result(service.job(other["id"])))
        parts.append(Part(job, other["slots"]))
    request = _REQUESTS[description["kind"]].restore(
        description["request"], [(part.job, part.slots) for part in parts]
    )
    is_estimator = isinstance(request, EstimatorRequest)
    later_ids = find(service, head, Addition.SHOTS) if is_estimator else []
    later = [keep_result(service.job(each)) for each in later_ids or ()]
    source = description["calibration"]
    if "job_ids" in source and (replacement := find(service, head, Addition.CALIBRATION)):
        source |= {"job_ids": replacement, "is_own": True}
    calibration, source = _calibration(service, source, mitigator)
    if calibration is not None:
        calibration.claim()
    return Run(
        request,
        parts,
        calibration=calibration,
        source=source,
        later_parts=[Part(job, (description_of(job) or {})["slots"]) for job in later],
        may_lack_shots=later_ids is None,
        stand_in=mitigator,
    )


def _first_job(service: JobService, job_id: str | RuntimeJobV2) -> Any:
    if not isinstance(job_id, str):
        return keep_result(job_id)
    job = keep_result(service.job(job_id))
    if is_private(job) and PRIVATE_RUN_TAG not in (job.tags or ()):
        raise SpamPairsError(
            f"Job {job_id} is private and lacks the tag {PRIVATE_RUN_TAG!r}, so it may not be one "
            "that our `run` returned. Its result can be downloaded only once, and has been left "
            "alone. If it is ours, as from release 0.3, pass `job = service.job(job_id)` in place "
            "of the id: `job.result()` then keeps the download."
        )
    return job


def _or_its_replacement(service: JobService, first: Any, job: Any) -> Any:
    """``result`` submits a job again if our Batch ended while it was queued."""
    job_ids = find(service, first, Addition.AGAIN) if has_failed(job) else None
    for other in (keep_result(service.job(each)) for each in job_ids or ()):
        if (description_of(other) or {}).get("replaces") == job.job_id():
            return other
    return job


def _whole_description(job: Any) -> dict[str, Any]:
    description = description_of(job)
    if description is None:
        raise SpamPairsError(
            f"Job {job.job_id()} is not one that `run` of a PairCorrelatedSampler or "
            "PairCorrelatedEstimator returned, or it is from release 0.2.0. For a job that holds a "
            "calibration, use `PairCorrelatedMitigator.from_jobs`; for other data, `mitigate`."
        )
    if "kind" not in description:
        raise SpamPairsError(
            f"Job {job.job_id()} is only a part of a run. Pass the `job_id()` of the job that "
            "`run` returned."
        )
    return description


def _calibration(
    service: JobService, source: Mapping[str, Any], mitigator: PairCorrelatedMitigator | None
) -> tuple[LiveCalibration | None, Mapping[str, Any]]:
    """The calibration, and its description with what retrieving it has shown."""
    if "given" in source and mitigator is None and "model" not in source:
        missing = (
            "This job ran with shot_budget=0, so it has no calibration of its own. Pass the "
            "`mitigator` that it was given to `retrieve_job`."
        )
        return LiveCalibration(), {**source, "missing": missing}
    if "given" in source and mitigator is not None:
        is_same = np.allclose(source["given"], fingerprint(mitigator), rtol=1e-6)
        doubt = "This `mitigator` is not the one that the job was given, so its result differs."
        return LiveCalibration(mitigator=mitigator), {**source, "doubt": None if is_same else doubt}
    if "model" in source:
        stored = PairCorrelatedMitigator(from_packed_text(source["model"]))
        return LiveCalibration(mitigator=stored), source
    if "job_ids" not in source and "failure" not in source:
        return None, source
    try:
        jobs = [keep_result(service.job(each)) for each in source.get("job_ids", ())]
        calibration = LiveCalibration(jobs=jobs, failure=source.get("failure"))
    except RuntimeJobNotFound as error:
        calibration = LiveCalibration(failure=f"its job is gone: {error}")
    if source["max_age"] != 0:
        calibration.claim()  # for the runs that may share it, which `cancel` must not harm
    return calibration, source
