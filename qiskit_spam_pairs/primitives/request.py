"""What a run asks for, and what came back. A result is a function of the two alone."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from qiskit.primitives import BackendSamplerV2, PrimitiveResult, PubResult
from qiskit.primitives.containers.bindings_array import BindingsArray
from qiskit.primitives.containers.sampler_pub import SamplerPub

from ..backends.backend_sampler import BackendSampler
from ..backends.route import Route
from ..backends.settings import Settings
from ..errors import SpamPairsError, warn
from ..mitigator import PairCorrelatedMitigator

Order = tuple[int, SamplerPub]
"""A pub to run, and its slot: which of the request's circuits it is. A slot may run many times."""


@dataclass(frozen=True, eq=False)
class Outcome:
    """What the jobs returned.

    Attributes:
        results: For each slot, its results in the order of the jobs.
        metadata: That of the first job's result.
        mitigator: The calibration that applies, or None if there is none.
        failure: Why there is none.
        doubts: Why it may not hold for this data. They have been given as warnings.
        no_more_shots: Why further shots that were wanted are not among the results.
    """

    results: Mapping[int, Sequence[PubResult]]
    metadata: Mapping[str, Any]
    mitigator: PairCorrelatedMitigator | None = None
    failure: str | None = None
    doubts: Sequence[str] = ()
    no_more_shots: str | None = None

    @property
    def remarks(self) -> dict[str, Any]:
        """For each pub's metadata, so that a stored result still has its warnings."""
        return {"calibration_warnings": list(self.doubts)} if self.doubts else {}


class Request:
    """One call of ``run``, frozen.

    Attributes:
        KIND: Its name in a job's description.
        NEEDS_CALIBRATION: Whether it has nothing to return without one.
    """

    KIND: ClassVar[str]
    NEEDS_CALIBRATION: ClassVar[bool] = False

    def describe(self, settings: Settings) -> dict[str, Any]:
        """What ``restore`` needs, as values that IBM's JSON encoder takes."""
        raise NotImplementedError

    @classmethod
    def restore(
        cls, description: Mapping[str, Any], jobs: Sequence[tuple[Any, Sequence[int]]]
    ) -> Request:
        """From its description, and from each job with the slots that it holds."""
        raise NotImplementedError

    def check(self, calibration_shots: int) -> None:
        """Raise, before anything is submitted, if it is too dear beside a calibration this long."""

    def spend(self, shots: int) -> bool:
        """Whether so many further shots may go to a calibration. If so, they count as spent."""
        return True

    def wants_more(self, outcome: Outcome) -> bool:
        """Whether the first results fall short."""
        return False

    def further_orders(self, outcome: Outcome) -> list[Order]:
        """What else must run, now that the first results are known."""
        return []

    def finish(self, outcome: Outcome) -> PrimitiveResult:
        raise NotImplementedError


def copied_values(values: BindingsArray) -> BindingsArray:
    """Qiskit's pubs keep a view of the user's array."""
    return BindingsArray({key: np.array(array) for key, array in values.data.items()}, values.shape)


def pack(orders: Sequence[Order], route: Route) -> list[list[Order]]:
    """The orders of each job: of equal shots, and within the limits. The first holds the first."""
    jobs: list[list[Order]] = []
    filling: dict[int, tuple[list[Order], int]] = {}
    settings, limits = route.settings, route.limits
    splits_itself = isinstance(route.sampler, BackendSampler | BackendSamplerV2)
    for slot, pub in orders:
        if limits.shots is not None and pub.shots > limits.shots:
            raise SpamPairsError(
                f"Pub {slot} asks for {pub.shots} shots, and {route.backend.name!r} takes at most "
                f"{limits.shots} for a circuit. Ask for fewer."
            )
        executions = settings.executions(pub.shots)
        if not splits_itself and pub.size * executions > (limits.executions or math.inf):
            raise SpamPairsError(
                f"Pub {slot} needs {pub.size * executions} shots, and the limit of a job is "
                f"{limits.executions}. Ask for fewer shots or a coarser precision, or split its "
                "parameter values over several pubs."
            )
        room = None if splits_itself else limits.circuits_per_job(executions)
        if pub.size > (room or math.inf):
            warn(
                f"Pub {slot} has {pub.size} parameter sets, and {route.backend.name!r} takes "
                f"{room} circuits in a job. Unless this Sampler splits it, it will be refused. "
                "Pass the backend itself, or split the values over several pubs."
            )
        job, used = filling.get(pub.shots, (None, 0))
        if job is None or used + pub.size > (room or math.inf):
            jobs.append(job := [])
            used = 0
        job.append((slot, pub))
        filling[pub.shots] = job, used + pub.size
    return jobs
