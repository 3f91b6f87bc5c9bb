"""How another process finds the jobs that ``result`` submitted after a run's first job.

Each has a tag that names the first job, and the first job's tags name them. Either suffices: not
every service can search, and tags may be full, fixed or overwritten.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from qiskit_ibm_runtime import RuntimeJobV2

from ..execution.route import Route, with_own_options

MORE_SHOTS, CALIBRATION = "shots", "calibration"
_MOST_TAGS = 5  # with more, IBM may refuse the job


def tagged(route: Route, first_id: str, role: str) -> Route:
    """A route whose jobs name the first one."""
    if not route.is_on_ibm:
        return route
    sampler = with_own_options(route.sampler)
    environment = sampler.options.environment
    if len(tags := list(environment.job_tags or ())) < _MOST_TAGS:
        environment.job_tags = [*tags, _backward_tag(first_id, role)]
    return replace(route, sampler=sampler)


def record(route: Route, first: Any, role: str, job_ids: Sequence[str]) -> bool:
    """Name them in the first job's tags, and say whether they can now be found."""
    if not isinstance(first, RuntimeJobV2) or not job_ids:
        return True  # only IBM's jobs can be retrieved
    service, prefix = route.backend.service, _prefix(role)
    try:
        # The job at hand does not know of tags that the user has set since.
        tags = service.job(first.job_id()).tags or ()
        others = [tag for tag in tags if not tag.startswith(prefix)]
        first.update_tags(others + [prefix + job_id for job_id in job_ids])
    except Exception:
        return set(job_ids) <= set(_search(service, first, role) or ())
    return True


def find(service: Any, first: Any, role: str) -> list[str] | None:
    """Their ids, or None if there may be some that cannot be found."""
    tags, prefix = getattr(first, "tags", None) or (), _prefix(role)
    named = sorted(tag.removeprefix(prefix) for tag in tags if tag.startswith(prefix))
    return named or _search(service, first, role)


def _search(service: Any, first: Any, role: str) -> list[str] | None:
    tag = _backward_tag(first.job_id(), role)
    try:
        found = service.jobs(job_tags=[tag], limit=None)
        return sorted(job.job_id() for job in found if tag in job.tags)
    except Exception:
        return None


def _prefix(role: str) -> str:
    return f"spam-pairs:{role}:"


def _backward_tag(first_id: str, role: str) -> str:
    return f"spam-pairs:{role}-for:{first_id}"
