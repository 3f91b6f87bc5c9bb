"""Get calibration circuits to the backend that the user named, and to no stand-in."""

from __future__ import annotations

import copy
import inspect
import time
import uuid
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2, JobStatus, JobV1
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.result import Result
from qiskit.result.models import ExperimentResultData
from qiskit_aer import AerSimulator
from qiskit_experiments.framework import BaseExperiment
from qiskit_ibm_runtime import IBMBackend
from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

from ..errors import SpamPairsError, warn

DEFAULT_SHOTS = 4096
MAX_EXECUTIONS_PER_JOB = 10_000_000
_WIDEST_STATEVECTOR = 28


def is_from_ibm(backend: BackendV2) -> bool:
    return isinstance(backend, IBMBackend | FakeBackendV2)


def default_shots(backend: BackendV2 | None, sampler: Any) -> int:
    """The sampler's own default; without one, 4096 or the backend's default if that is higher."""
    if sampler is not None:
        for owner in (sampler, getattr(sampler, "options", None)):
            shots = getattr(owner, "default_shots", None)
            if isinstance(shots, int):
                return shots
    own = getattr(getattr(backend, "options", None), "shots", None)
    return max(DEFAULT_SHOTS, own if isinstance(own, int) else 0)


def twirls_measurements(sampler: Any) -> bool:
    twirling = getattr(getattr(sampler, "options", None), "twirling", None)
    return getattr(twirling, "enable_measure", None) is True


def circuits_per_job(shots: int, twirled: bool) -> int:
    if twirled:
        shots += max(64, shots // 32)  # twirling rounds the shots up
    if shots > MAX_EXECUTIONS_PER_JOB:
        raise SpamPairsError(
            f"{shots} shots per circuit exceed the limit of {MAX_EXECUTIONS_PER_JOB} executions "
            "per job. Use fewer shots, and more circuits through the `num_circuits` option."
        )
    return MAX_EXECUTIONS_PER_JOB // shots


def warn_of_simulation_traps(backend: BackendV2, sampler: Any, num_qubits: int) -> None:
    if isinstance(backend, FakeBackendV2) and num_qubits > _WIDEST_STATEVECTOR:
        warn(
            f"A fake backend is simulated with a state vector, which cannot hold {num_qubits} "
            "qubits. Use qiskit_spam_pairs.testing.CorrelatedReadoutBackend.from_backend(backend)."
        )
    if type(sampler).__module__.startswith("qiskit_ibm_runtime.executor"):
        _refuse_stand_in(backend, "This Sampler")
        if isinstance(sampler.options.simulator.seed_simulator, int):
            warn(
                "This Sampler may give every circuit the same random numbers, which makes the "
                "calibration's errors too small. Use `exp.run(backend, seed_simulator=...)`."
            )


def composite_sampler(backend: BackendV2) -> tuple[bool, Any]:
    """Whether a composite experiment is about to run its components, and with which sampler.

    A component is not told how its parent runs, and the parent's default would silently swap a
    third party's backend for a simulation. Only the parent's ``run`` frame holds the answer.
    """
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not BaseExperiment.run.__code__:
        frame = frame.f_back
    if frame is None:
        return False, None
    sampler = frame.f_locals.get("sampler")
    if sampler is None and not getattr(frame.f_locals.get("experiment"), "_backend_run", False):
        _refuse_stand_in(backend, "The default Sampler of a composite experiment")
    return True, sampler


def _refuse_stand_in(backend: BackendV2, who: str) -> None:
    # Simulating a GenericBackendV2 is what its own `run` does, unless a subclass replaces that.
    is_generic = type(backend).run is GenericBackendV2.run
    if not (is_generic or is_from_ibm(backend) or isinstance(backend, AerSimulator)):
        raise SpamPairsError(
            f"{who} would not run on {backend.name!r}, but on a simulation of it. Pass "
            "`sampler=BackendSamplerV2(backend=backend)` to `run`."
        )


def run_on_backend(
    backend: BackendV2, circuits: list[QuantumCircuit], per_job: int, options: dict[str, Any]
) -> list[Any]:
    """Through ``backend.run``. ``BackendSamplerV2`` would read absent ``memory`` as all zeros."""
    options = {key: value for key, value in options.items() if key != "meas_level"}
    if (
        options.get("seed_simulator") is None
        and getattr(backend.options, "seed_simulator", None) is not None
    ):
        options["seed_simulator"] = backend.options.seed_simulator

    def submit(batch: list[QuantumCircuit], job_options: dict[str, Any]) -> Any:
        return _LabelledJob(backend, backend.run(batch, **job_options), batch)

    return _submit_all(backend, submit, circuits, per_job, options)


def run_on_sampler(
    backend: BackendV2,
    sampler: Any,
    run_job: Callable[..., list[Any]],
    circuits: list[QuantumCircuit],
    per_job: int,
    options: dict[str, Any],
) -> list[Any]:
    """Through the sampler given, or else through ``run_job``, which makes the runtime's."""
    ignored = sorted(set(options) - {"shots", "meas_level", "meas_return"})
    if sampler is not None and ignored:
        warn(f"The run options {ignored} do not reach a `sampler`. Set them on the sampler itself.")
    # With a seed, the runtime's local mode gives all circuits of a job the same random numbers.
    seeded = sampler is None and options.get("seed_simulator") is not None
    one_by_one = seeded and isinstance(backend, FakeBackendV2)

    def submit(batch: list[QuantumCircuit], job_options: dict[str, Any]) -> Any:
        if sampler is not None:
            return sampler.run(batch, shots=job_options["shots"])
        (job,) = run_job(batch, **job_options)
        # Each running job holds its own copy of the noise model.
        while one_by_one and not job.in_final_state():
            time.sleep(0.01)
        return job

    return _submit_all(backend, submit, circuits, 1 if one_by_one else per_job, options)


def _submit_all(
    backend: BackendV2,
    submit: Callable[[list[QuantumCircuit], dict[str, Any]], Any],
    circuits: list[QuantumCircuit],
    per_job: int,
    options: dict[str, Any],
) -> list[Any]:
    """A refused submission becomes a failed job, so that those already paid for are kept."""
    jobs = []
    for start in range(0, len(circuits), per_job):
        job_options = dict(options)
        if options.get("seed_simulator") is not None:
            rng = np.random.default_rng([options["seed_simulator"], start])
            job_options["seed_simulator"] = int(rng.integers(1, 1 << 30))
        try:
            jobs.append(submit(circuits[start : start + per_job], job_options))
        except Exception as error:
            if not jobs:
                raise
            jobs.append(_RefusedJob(backend, error))
    return jobs


class _LabelledJob(JobV1):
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


class _RefusedJob(JobV1):
    def __init__(self, backend: BackendV2, error: Exception) -> None:
        super().__init__(backend, f"not-submitted-{uuid.uuid4().hex[:8]}")
        self._error = error

    def result(self) -> Result:
        raise self._error

    def status(self) -> JobStatus:
        return JobStatus.ERROR

    def error_message(self) -> str:
        return str(self._error)

    def submit(self) -> None:
        raise self._error
