"""What a job means, written into the job, so that another process can finish it.

Each job of a run says in its first circuit's metadata which of the request's circuits it holds.
The job whose id the user gets is submitted last, and also holds the request, the calibration and
the ids of the others.

A job that ``result`` adds later has a tag that names that first job, and the first job's tags name
it. Either suffices: not every service can search, and tags may be full, fixed or overwritten.
"""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from enum import Enum
from typing import Any

from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit_ibm_runtime import RuntimeDecoder, RuntimeEncoder, RuntimeJobV2

from .. import upstream
from ..backends.backend_sampler import RUN_KEY
from ..backends.jobs import fetch_result, is_private
from ..backends.route import Route
from ..backends.settings import look_up
from ..errors import SpamPairsError
from ..inputs.circuit_forms import read_sources
from ..mitigator import PairCorrelatedMitigator, calibration_of

VERSION = 2
PRIVATE_RUN_TAG = "spam-pairs:run"
_MOST_TAGS = 8  # with more, IBM refuses the job
_MOST_TAGS_ONCE = 5  # an earlier limit, which is kept where the tag can be done without


class Addition(Enum):
    """What ``result`` may add to a run. The values are those in the tags."""

    AGAIN = "again"  # the user's pubs, after our Batch ended with their job still queued
    CALIBRATION = "calibration"
    SHOTS = "shots"


def with_description(pub: SamplerPub, description: Mapping[str, Any]) -> SamplerPub:
    """As text, because IBM's encoder changes tuples, integer keys and NumPy's numbers."""
    circuit = pub.circuit.copy()
    text = json.dumps({"version": VERSION, **description}, cls=_Encoder, skipkeys=True)
    circuit.metadata = {**circuit.metadata, RUN_KEY: text}
    return SamplerPub(circuit, pub.parameter_values, pub.shots, validate=False)


def without_description(metadata: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in metadata.items() if key != RUN_KEY}


def description_of(job: Any) -> dict[str, Any] | None:
    """From the job's inputs, which are there while it waits, or else from its result."""
    inputs = None if is_private(job) else getattr(job, "inputs", None)
    if isinstance(inputs, Mapping) and "quantum_program" in inputs:
        inputs = inputs["quantum_program"]
    passed = look_up(inputs, "passthrough_data", "post_processor", "circuits_metadata")
    if passed:
        metadata = passed[0]
    elif look_up(inputs, "pubs"):
        metadata = read_sources(inputs)[0].circuit.metadata
    elif held := upstream.pubs_of_job(job):
        metadata = held[0].circuit.metadata
    else:
        first = None if inputs else next(iter(fetch_result(job)), None)
        metadata = look_up(first, "metadata", "circuit_metadata")
    if not isinstance(text := look_up(metadata, RUN_KEY), str):
        return None
    description = json.loads(text, cls=RuntimeDecoder)
    if description["version"] > VERSION:
        raise SpamPairsError(
            f"Job {job.job_id()} was submitted by a later release. Upgrade qiskit-spam-pairs."
        )
    return description


def fingerprint(mitigator: PairCorrelatedMitigator) -> list[float]:
    """A few numbers that tell one mitigator from another, also after saving and loading."""
    rates = calibration_of(mitigator).model.average_flip_rates()
    return [len(mitigator.qubits), len(mitigator.pairs), *rates.sum(axis=0)]


def as_first(route: Route) -> Route:
    """A private job must show that it is ours before its one download."""
    return route.with_tag(PRIVATE_RUN_TAG, _MOST_TAGS) if route.settings.is_private else route


def tagged(route: Route, first: Any, addition: Addition) -> Route:
    """A route whose jobs name the first one."""
    return route.with_tag(_backward_tag(first, addition), _MOST_TAGS_ONCE)


def record(first: Any, addition: Addition, job_ids: Sequence[str]) -> bool:
    """Name them in the first job's tags, and say whether they can now be found."""
    if not isinstance(first, RuntimeJobV2) or not job_ids:
        return True  # only IBM's jobs can be retrieved
    service, prefix = upstream.service_of(first), _prefix(addition)
    try:
        # The job at hand does not know of tags that the user has set since.
        tags = service.job(first.job_id()).tags or ()
        others = [tag for tag in tags if not tag.startswith(prefix)]
        first.update_tags(others + [prefix + job_id for job_id in job_ids])
    except Exception:
        return set(job_ids) <= set(_search(service, first, addition) or ())
    return True


def find(service: Any, first: Any, addition: Addition) -> list[str] | None:
    """Their ids, or None if there may be some that cannot be found."""
    tags, prefix = getattr(first, "tags", None) or (), _prefix(addition)
    named = sorted(tag.removeprefix(prefix) for tag in tags if tag.startswith(prefix))
    return named or _search(service, first, addition)


def _search(service: Any, first: Any, addition: Addition) -> list[str] | None:
    tag = _backward_tag(first, addition)
    try:
        found = service.jobs(job_tags=[tag], limit=None)
        return sorted(job.job_id() for job in found if tag in job.tags)
    except Exception:
        return None


def _prefix(addition: Addition) -> str:
    return f"spam-pairs:{addition.value}:"


def _backward_tag(first: Any, addition: Addition) -> str:
    return f"spam-pairs:{addition.value}-for:{first.job_id()}"


class _Encoder(RuntimeEncoder):
    def default(self, obj: Any) -> Any:
        try:
            return super().default(obj)
        except TypeError:  # a simulator takes any object in a circuit's metadata
            return repr(obj)
