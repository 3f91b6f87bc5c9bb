"""What a job means, written into the job, so that another process can finish it.

Each job of a run says in its first circuit's metadata which of the request's circuits it holds.
The job whose id the user gets is submitted last, and also holds the request, the calibration and
the ids of the others.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit_ibm_runtime import RuntimeDecoder, RuntimeEncoder

from .. import upstream
from ..errors import SpamPairsError
from ..inputs.circuit_forms import read_sources
from ..providers.jobs import fetch_result
from ..providers.settings import look_up

VERSION = 1
_KEY = "pair_correlated_job"


def with_description(pub: SamplerPub, description: Mapping[str, Any]) -> SamplerPub:
    """As text, because IBM's encoder changes tuples, integer keys and NumPy's numbers."""
    circuit = pub.circuit.copy()
    text = json.dumps({"version": VERSION, **description}, cls=_Encoder, skipkeys=True)
    circuit.metadata = {**circuit.metadata, _KEY: text}
    return SamplerPub(circuit, pub.parameter_values, pub.shots, validate=False)


def without_description(metadata: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in metadata.items() if key != _KEY}


def description_of(job: Any) -> dict[str, Any] | None:
    """From the job's inputs, which are there while it waits, or else from its result."""
    inputs = getattr(job, "inputs", None)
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
        metadata = None if inputs else look_up(_first_pub(job), "metadata", "circuit_metadata")
    if not isinstance(text := look_up(metadata, _KEY), str):
        return None
    description = json.loads(text, cls=RuntimeDecoder)
    if description["version"] > VERSION:
        raise SpamPairsError(
            f"Job {job.job_id()} was submitted by a later release. Upgrade qiskit-spam-pairs."
        )
    return description


def _first_pub(job: Any) -> Any:
    return next(iter(fetch_result(job)), None)


class _Encoder(RuntimeEncoder):
    def default(self, obj: Any) -> Any:
        try:
            return super().default(obj)
        except TypeError:  # a simulator takes any object in a circuit's metadata
            return repr(obj)
