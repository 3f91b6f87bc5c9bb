"""Pack pubs into the jobs that a provider accepts: of equal shots, and within its limits."""

from __future__ import annotations

from collections.abc import Sequence

from ...errors import SpamPairsError
from ...execution.plan import MAX_EXECUTIONS_PER_JOB
from ...execution.route import Route, is_runtime_sampler
from ...providers.devices import most_shots
from ..request import Order


def pack(orders: Sequence[Order], route: Route) -> list[list[Order]]:
    """Each job's orders. The first job holds the first order."""
    jobs: list[list[Order]] = []
    filling: dict[int, tuple[list[Order], int]] = {}
    settings, cap = route.settings, most_shots(route.backend)
    limit = MAX_EXECUTIONS_PER_JOB if is_runtime_sampler(route.sampler) else float("inf")
    for slot, pub in orders:
        if cap is not None and pub.shots > cap:
            raise SpamPairsError(
                f"Pub {slot} asks for {pub.shots} shots, and {route.backend.name!r} takes at most "
                f"{cap} for a circuit. Ask for fewer."
            )
        needed = pub.size * settings.executions(pub.shots)
        if needed > limit:
            raise SpamPairsError(
                f"Pub {slot} needs {needed} shots, and the limit of a job is {limit}. Ask for "
                "fewer shots or a coarser precision, or split its parameter values over several "
                "pubs."
            )
        job, used = filling.get(pub.shots, (None, 0))
        if job is None or used + needed > limit:
            jobs.append(job := [])
            used = 0
        job.append((slot, pub))
        filling[pub.shots] = job, used + needed
    return jobs
