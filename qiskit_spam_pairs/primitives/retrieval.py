"""Get a primitive's job back by its id."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
from qiskit_ibm_runtime.exceptions import RuntimeJobNotFound

from ..errors import SpamPairsError
from ..mitigator import PairCorrelatedMitigator, calibration_of
from ..providers.jobs import RefusedJob, keep_result
from . import later_jobs
from .calibrating import mitigators
from .calibrating.live_calibration import LiveCalibration
from .description import description_of
from .estimating.request import EstimatorRequest
from .job import PairCorrelatedJob
from .progress import Part, Progress
from .request import Request
from .sampling.request import SamplerRequest

_REQUESTS: dict[str, type[Request]] = {
    kind.KIND: kind for kind in (SamplerRequest, EstimatorRequest)
}


class JobService(Protocol):
    """What ``retrieve_job`` needs of a ``QiskitRuntimeService``."""

    def job(self, job_id: str, /) -> Any: ...


def retrieve_job(
    service: JobService, job_id: str, mitigator: PairCorrelatedMitigator | None = None
) -> PairCorrelatedJob:
    """A job of our Sampler or Estimator, in another process or on another day.

    Its ``result`` is what the original job gives. It never submits anything.

    Args:
        service: A ``QiskitRuntimeService``.
        job_id: The ``job_id()`` of the job that ``run`` returned.
        mitigator: For a job that ran with ``shot_budget=0``, the mitigator that it was given. It
            also stands in for a calibration that failed.

    Raises:
        SpamPairsError: The job is not one that ``run`` returned.
    """
    if not callable(getattr(service, "job", None)) or not isinstance(job_id, str):
        raise SpamPairsError(
            "Pass a QiskitRuntimeService, and then the text that `job.job_id()` returned."
        )
    if job_id.startswith(RefusedJob.ID_PREFIX):
        raise SpamPairsError(
            "A job of this run could not be submitted, so it has no id. The original job's "
            "`result` submits it, and its `job_id()` is then the one to keep."
        )
    if mitigator is not None:
        calibration_of(mitigator)
    head = keep_result(service.job(job_id))
    description = _whole_description(head)
    parts = [Part(head, description["slots"])]
    for other in description["others"]:
        parts.append(Part(keep_result(service.job(other["id"])), other["slots"]))
    request = _REQUESTS[description["kind"]].restore(
        description["request"], [(part.job, part.slots) for part in parts]
    )
    is_estimator = isinstance(request, EstimatorRequest)
    later_ids = later_jobs.find(service, head, later_jobs.MORE_SHOTS) if is_estimator else []
    later = [keep_result(service.job(each)) for each in later_ids or ()]
    source = description["calibration"]
    if "job_ids" in source and (
        replacement := later_jobs.find(service, head, later_jobs.CALIBRATION)
    ):
        source |= {"job_ids": replacement, "is_own": True}
    calibration, source = _calibration(service, source, mitigator)
    progress = Progress(
        request,
        parts,
        calibration,
        {"calibration": source},
        later_parts=[Part(job, (description_of(job) or {})["slots"]) for job in later],
        no_more_shots=None if later else "a retrieved job submits nothing",
        may_lack_shots=later_ids is None,
        stand_in=mitigator,
    )
    return PairCorrelatedJob(progress)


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
    if "given" in source and mitigator is None:
        missing = (
            "This job ran with shot_budget=0, so it has no calibration of its own. Pass the "
            "`mitigator` that it was given to `retrieve_job`."
        )
        return LiveCalibration(), {**source, "missing": missing}
    if "given" in source and mitigator is not None:
        is_same = np.allclose(source["given"], mitigators.fingerprint(mitigator), rtol=1e-6)
        doubt = "This `mitigator` is not the one that the job was given, so its result differs."
        return LiveCalibration(mitigator=mitigator), {**source, "doubt": None if is_same else doubt}
    if "model" in source:
        return LiveCalibration(mitigator=mitigators.from_text(source["model"])), source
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
