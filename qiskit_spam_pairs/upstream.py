"""Every use of a private name of Qiskit or its packages. ``test_upstream.py`` checks each.

The hooks that Qiskit Experiments documents for subclasses, such as ``_metadata``, are not listed.
"""

from __future__ import annotations

import copy
import json
from collections.abc import Callable, Mapping
from typing import Any

from qiskit.primitives import BackendSamplerV2, PrimitiveJob
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_experiments.framework import BaseExperiment, ExperimentData
from qiskit_ibm_runtime import Session
from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2
from qiskit_ibm_runtime.utils.default_session import get_cm_session

COPIED_ATTRIBUTES = "options", "_options", "_mode", "_seed"
"""Those in which our copy of a Sampler may differ from the user's."""


def backend_of_sampler(sampler: Any) -> Any:
    """The backend that a Sampler runs on, or None. Aer's Sampler has no public way to ask."""
    backend = getattr(sampler, "backend", None) or getattr(sampler, "_backend", None)
    return backend() if callable(backend) else backend


def session_of(sampler: Any) -> Session | None:
    """The Batch or Session that a runtime Sampler would submit to now."""
    return sampler.mode or get_cm_session()


def in_session(sampler: Any, session: Session | None) -> Any:
    """A copy of a runtime Sampler that submits there. A subclass's constructor is unknown."""
    twin = copy.copy(sampler)
    twin._mode = session
    return twin


def is_closed(session: Session) -> bool:
    return not session._active


def with_seed(sampler: Any, seed: Any) -> Any:
    """A copy of Qiskit's ``StatevectorSampler`` or of Aer's Sampler, whose seeds are read-only."""
    twin = copy.copy(sampler)
    twin._seed = seed
    return twin


def is_plain_backend_sampler(sampler: Any) -> bool:
    """Whether it runs and reads its pubs just as ``BackendSamplerV2`` does."""
    steps = "run", "_run", "_run_pubs", "_postprocess_pub"
    own = [getattr(getattr(sampler, name, None), "__func__", None) for name in steps]
    return own == [getattr(BackendSamplerV2, name) for name in steps]


def with_pub_runner(sampler: Any, run_pubs: Callable[[Any, Any, int], list[Any]]) -> Any:
    """A copy of a subclass of ``BackendSamplerV2``, with this in place of the base's own step.

    One that reads the backend's results in its own way is left as it is.
    """
    kind = type(sampler)
    if kind._postprocess_pub is not BackendSamplerV2._postprocess_pub:
        return sampler
    base = type(kind.__name__, (BackendSamplerV2,), {"_run_pubs": run_pubs})
    # It is copied as it is, but pickled as the user's class, which alone has a name.
    own = {
        "__module__": kind.__module__,
        "__copy__": lambda self: _instance_of(type(self), vars(self)),
        "__reduce__": lambda self: (object.__new__, (kind,), vars(self)),
    }
    return _instance_of(type(kind.__name__, (kind, base), own), vars(sampler))


def _instance_of(kind: type, attributes: Mapping[str, Any]) -> Any:
    instance: Any = object.__new__(kind)
    vars(instance).update(attributes)
    return instance


def braket_device(backend: Any) -> Any:
    """The device under a backend of Braket's, which alone states its limits, or None."""
    return getattr(backend, "_device", None)


def is_verbatim(sampler: Any) -> bool:
    """Whether it is a Sampler of Braket's that keeps a circuit's qubits."""
    return bool(getattr(sampler, "_verbatim", False))


def calibration_id_of(job: Any) -> str | None:
    """The tuning that IBM's job asked for. A retrieved job's backend has forgotten it."""
    return job.backend().calibration_id or job._api_client.job_get(job.job_id()).get(
        "calibration_id"
    )


def service_of(job: Any) -> Any:
    return job._service


def settle_options(backend: Any) -> None:
    """A fake backend sets its own ``noise_model`` in its first run, as if the user had."""
    is_due = isinstance(backend, GenericBackendV2) and backend._sim is None
    if is_due or (isinstance(backend, FakeBackendV2) and backend.sim is None):
        backend._setup_sim()


def is_about_to_run(job: Any) -> bool:
    """A ``PrimitiveJob`` that is asked before its thread starts reports an error, for good."""
    future = job._future if type(job) is PrimitiveJob else None
    return future is not None and not future.done()


def prefers_backend_run(experiment: BaseExperiment) -> bool:
    return bool(experiment._backend_run)


def replace_stored_arguments(experiment: BaseExperiment, **arguments: Any) -> None:
    """The framework stores the constructor's arguments as passed, and JSON garbles a range."""
    experiment.__init_kwargs__.update(arguments)


def add_job_result(data: ExperimentData, result: Any, job_id: str) -> None:
    """The public ``add_data`` refuses a Sampler's result, because it cannot take a job's id.

    The record of the failed download goes, or it would cancel every later analysis.
    """
    data._add_result_data(result, job_id)
    if job_id in data._job_futures:
        del data._job_futures[job_id]


def restore_result_columns(data: ExperimentData) -> None:
    """Decoding leaves an empty results table without columns, which the framework trips over."""
    if data.analysis_results(dataframe=True, columns="all", block=False).columns.empty:
        data._analysis_results.clear()


def width_of_distribution(distribution: Any) -> int:
    """Qiskit's distributions have integer keys, but remember the width of padded strings."""
    return getattr(distribution, "_num_bits", 0)


def set_width_of_distribution(distribution: Any, num_bits: int) -> None:
    distribution._num_bits = num_bits


def pubs_of_job(job: Any) -> Any:
    """The pubs that Qiskit's and Aer's Samplers were given, or None."""
    return next(iter(job._args), None) if isinstance(job, PrimitiveJob) else None


def program_in(inputs: Mapping[str, Any]) -> Any:
    """The Executor's program in a job's inputs, or None. Decoding it has no public function."""
    program = inputs.get("quantum_program")
    if not isinstance(program, Mapping):
        return program
    # Imported late, because runtimes without the Executor lack it.
    from qiskit_ibm_runtime.quantum_program import params_converters

    converter = params_converters.QUANTUM_PROGRAM_PARAMS_CONVERTERS[inputs["schema_version"]]
    return converter.decoder(converter.model.model_validate(inputs))[0]


def executor_result_in(document: Mapping[str, Any]) -> Any:
    """Decode an Executor's result as its job would, into a Sampler's if it was one."""
    # Imported late, because runtimes without the Executor lack it.
    from qiskit_ibm_runtime.decoders.defaults import DEFAULT_DECODERS

    first, *later = DEFAULT_DECODERS["executor"]
    text = json.dumps(document)
    result = first.decode(text)
    try:
        return next((each.decode(result) for each in later if each.is_applicable(result)), result)
    except ValueError:  # an earlier client left out fields that this one's decoder wants
        return first.decode(text)


def set_configuration(simulator: Any, **fields: Any) -> None:
    """Change what an ``AerSimulator``'s ``configuration()`` returns."""
    for name, value in fields.items():
        setattr(simulator._configuration, name, value)


def drop_layout(circuit: Any) -> None:
    circuit._layout = None


def unshare_options(simulator: Any) -> None:
    """After a shallow copy of an ``AerSimulator``, give the copy options of its own."""
    simulator._options = copy.copy(simulator._options)
    simulator._options_configuration = dict(simulator._options_configuration)
