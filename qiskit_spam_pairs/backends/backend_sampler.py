"""A Sampler on any backend's own ``run``.

``BackendSamplerV2`` reads ``memory`` as hex however it is spelt, reads every shot as zeros if there
are only counts, and hides the provider's jobs from ``status`` and ``cancel``.
"""

from __future__ import annotations

import copy
import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2, BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit.primitives.backend_sampler_v2 import Options
from qiskit.primitives.containers.sampler_pub import SamplerPub, SamplerPubLike
from qiskit.providers import BackendV2, JobStatus, JobV1
from qiskit.result import Result
from qiskit.result.models import ExperimentResult, ExperimentResultData

from ..arguments import clbits_by_register
from ..bits import Bits, from_integers
from ..errors import SpamPairsError
from .conditions import times_in
from .devices import limits_of, runs_on_aer
from .jobs import StatusJob, cancel_all, patiently, status_of, status_of_all
from .settings import look_up

RUN_KEY = "pair_correlated_job"
"""In a circuit's metadata: what ``retrieve_job`` needs, which only IBM's jobs have a use for."""


class BackendSampler(BaseSamplerV2):
    """Takes the options of ``BackendSamplerV2``. The pubs of one call must have equal shots."""

    def __init__(self, backend: BackendV2, options: Options) -> None:
        self.backend, self.options = backend, options
        seed = look_up(backend.options, "seed_simulator")
        # One seed for every job would give each the same noise.
        self._seeds = None if seed is None else np.random.default_rng(seed)
        self._turns = _InTurn()

    def run(self, pubs: Iterable[SamplerPubLike], *, shots: int | None = None) -> BackendJob:
        coerced = [SamplerPub.coerce(pub, shots or self.options.default_shots) for pub in pubs]
        (shots,) = {pub.shots for pub in coerced}
        options = self._run_options(shots) | {"memory": True}
        return BackendJob(self.backend, coerced, options, self._turns)

    def run_for_counts(self, circuits: Sequence[QuantumCircuit], shots: int) -> LabelledJob:
        """A calibration needs no single shots, and takes almost three times as long with them."""
        job = self.backend.run(list(circuits), **self._run_options(shots))
        return LabelledJob(self.backend, job, circuits)

    def _run_options(self, shots: int) -> dict[str, Any]:
        options = {**(self.options.run_options or {}), "shots": shots}
        if self.options.seed_simulator is not None:
            options["seed_simulator"] = self.options.seed_simulator
        elif self._seeds is not None:
            options.setdefault("seed_simulator", int(self._seeds.integers(1 << 30)))
        return options


def run_on_backend(sampler: Any, pubs: Sequence[SamplerPub], shots: int) -> list[SamplerPubResult]:
    """For a subclass of ``BackendSamplerV2``, whose own steps must still apply."""
    return list(BackendSampler(sampler.backend, sampler.options).run(pubs, shots=shots).result())


def _pinned(backend: BackendV2, earlier: Mapping[str, Any]) -> dict[str, Any]:
    """The run options that undo what ``set_options`` has done since."""
    now = dict(backend.options.items())
    # An option that was None may be one that the backend fills in for itself.
    pinned = {k: old for k, old in earlier.items() if old is not None and now.get(k) is not old}
    if runs_on_aer(backend) and "noise_model" in earlier:
        pinned["noise_model"] = earlier["noise_model"]
    return pinned


class _InTurn:
    """Runs calls in the background, since some backends simulate inside ``run``.

    They run one after the other, so that a seeded backend gives the same shots each time.
    """

    def __init__(self) -> None:
        self._last: list[Future[None]] = []

    def start(self, call: Callable[[], None]) -> Future[None]:
        def in_turn(earlier: list[Future[None]]) -> None:
            wait(earlier)
            call()

        executor = ThreadPoolExecutor(max_workers=1)
        self._last = [future := executor.submit(in_turn, self._last)]
        executor.shutdown(wait=False)
        return future

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()


class BackendJob(StatusJob):
    """One call of the Sampler.

    Attributes:
        jobs: The backend's own jobs, once they have been submitted.
    """

    def __init__(
        self,
        backend: BackendV2,
        pubs: Sequence[SamplerPub],
        options: Mapping[str, Any],
        turns: _InTurn,
    ) -> None:
        super().__init__(str(uuid.uuid4()))
        self.jobs: list[Any] = []
        self._pubs, self._names = pubs, list[list[str]]()
        self._is_cancelled = False
        self._result: PrimitiveResult | None = None
        self._backend_options = dict(backend.options.items())
        self._submission = turns.start(lambda: self._submit(backend, options))

    def _submit(self, backend: BackendV2, options: Mapping[str, Any]) -> None:
        circuits = []
        for pub in self._pubs:
            circuits += np.ravel(pub.parameter_values.bind_all(pub.circuit)).tolist()
        for circuit in circuits:
            # Such a job cannot be retrieved, and some providers limit the size of metadata.
            circuit.metadata = {k: v for k, v in circuit.metadata.items() if k != RUN_KEY}
        size = limits_of(backend).circuits_per_job(options["shots"]) or len(circuits) or 1
        for start in range(0, len(circuits), size):
            if self._is_cancelled:
                break
            batch = circuits[start : start + size]
            own = {**_pinned(backend, self._backend_options), **options}
            if own.get("seed_simulator") is not None:
                own["seed_simulator"] += start
            self._names.append([circuit.name for circuit in batch])
            self.jobs.append(patiently(partial(backend.run, batch, **own)))
        if self._is_cancelled:
            cancel_all(self.jobs)

    def status(self) -> JobStatus:
        if not self._submission.done():
            return JobStatus.RUNNING
        if self.refusal is not None:
            return JobStatus.ERROR
        return JobStatus.CANCELLED if self._was_cut_short else status_of_all(self.jobs)

    @property
    def was_refused(self) -> bool:
        return self._submission.done() and self.refusal is not None and not self.jobs

    @property
    def refusal(self) -> BaseException | None:
        return self._submission.exception()

    @property
    def _was_cut_short(self) -> bool:
        return sum(map(len, self._names)) < sum(pub.size for pub in self._pubs)

    def cancel(self) -> None:
        self._is_cancelled = True
        cancel_all(list(self.jobs))

    def result(self) -> PrimitiveResult:
        if self._result is None:
            self._submission.result()
            if self._was_cut_short:
                raise SpamPairsError("The job was cancelled.")
            self._result = self._read([job.result() for job in self.jobs])
        return self._result

    def _read(self, results: Sequence[Result]) -> PrimitiveResult:
        entries = (
            entry
            for job, result, names in zip(self.jobs, results, self._names, strict=True)
            for entry in _in_order(result, names, job)
        )
        pub_results = [_pub_result(pub, islice(entries, pub.size)) for pub in self._pubs]
        spans = [{"start": time} for result in results for time in times_in(result)]
        timing = {"chunk_timing": spans} if spans else {}
        return PrimitiveResult(pub_results, {"version": 2} | timing)

    def __getstate__(self) -> dict[str, Any]:
        """Like Qiskit's own jobs, it waits for its result."""
        self.result()
        return vars(self) | {"jobs": [], "_submission": None, "_backend_options": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _submission=Future())
        self._submission.set_result(None)


class LabelledJob(JobV1):
    """A job from ``backend.run``, with its counts in hex and the header that many leave out."""

    def __init__(self, backend: BackendV2, job: Any, circuits: Sequence[QuantumCircuit]) -> None:
        super().__init__(backend, job.job_id())
        self._job, self._circuits = job, circuits

    def result(self) -> Result:
        result = copy.copy(self._job.result())
        entries = _in_order(result, [circuit.name for circuit in self._circuits], self._job)
        result.results = [copy.copy(each) for each in entries]
        for each, circuit in zip(result.results, self._circuits, strict=True):
            data, counts = each.data.to_dict(), Counter[str]()
            for key, count in (data.get("counts") or Counter(data.get("memory", ()))).items():
                counts[hex(_number(key))] += count
            each.data = ExperimentResultData(counts=dict(counts))
            # Labels that came back with a result outrank its place.
            own = look_up(each, "header", "metadata") or {}
            metadata = own if "state_label" in own else circuit.metadata
            each.header = {"metadata": metadata, "memory_slots": circuit.num_clbits}
        return result

    def status(self) -> JobStatus:
        return self._job.status()

    def cancel(self) -> None:
        self._job.cancel()

    def submit(self) -> None:
        self._job.submit()


def _in_order(result: Result, names: list[str], job: Any) -> list[ExperimentResult]:
    if not result.success or len(result.results) != len(names):
        raise SpamPairsError(
            f"The backend gave {sum(each.success for each in result.results)} results for "
            f"{len(names)} circuits, with the status {result.status or status_of(job)!r}."
        )
    # A header that names its circuit outranks the order of the results.
    by_name = {look_up(each, "header", "name"): each for each in result.results}
    is_named = len(by_name) == len(names) and set(by_name) == set(names)
    return [by_name[name] for name in names] if is_named else result.results


def _shots_in(entry: ExperimentResult, circuit: QuantumCircuit) -> Bits:
    """One row of bits, or of IQ points, for each shot. Counts get a random order."""
    data, width = entry.data.to_dict(), circuit.num_clbits
    memory, counts = data.get("memory"), data.get("counts")
    if memory is not None and len(memory):
        if np.ndim(memory[0]):
            return np.array(memory) @ [1, 1j]
        return _bits_of(memory, width)
    if counts:
        rows = np.repeat(_bits_of(counts, width), list(counts.values()), axis=0)
        return rows[np.random.default_rng(0).permutation(len(rows))]
    if "measure" in circuit.count_ops():
        raise SpamPairsError("The backend returned neither counts nor memory for a circuit.")
    return np.zeros((entry.shots, width), np.uint8)


def _bits_of(keys: Iterable[str | int], width: int) -> Bits:
    return from_integers(list(map(_number, keys)), max(width, 1))


def _number(key: str | int) -> int:
    """Qiskit spells a shot in hex. IQM, IonQ and AQT spell it as a bit string."""
    if not isinstance(key, str):
        return int(key)
    return int(key, 16) if key.startswith("0x") else int(key.replace(" ", ""), 2)


def _pub_result(pub: SamplerPub, entries: Iterable[ExperimentResult]) -> SamplerPubResult:
    circuit = pub.circuit
    shots = [_shots_in(entry, circuit) for entry in entries]
    metadata = {"shots": pub.shots, "circuit_metadata": circuit.metadata}
    if any(map(np.iscomplexobj, shots)):
        points = np.reshape(shots, (*pub.shape, *shots[0].shape))
        data = DataBin(**{register.name: points for register in circuit.cregs}, shape=pub.shape)
        return SamplerPubResult(data, metadata)
    # A device that discards shots leaves the points of a sweep with unequal numbers of them.
    count = min(map(len, shots), default=pub.shots)
    bits = np.array([rows[:count] for rows in shots], bool)
    bits = bits.reshape(*pub.shape, count, bits.shape[-1] if shots else circuit.num_clbits)
    arrays = {
        name: BitArray.from_bool_array(bits[..., clbits], order="little")
        for name, clbits in clbits_by_register(circuit).items()
    }
    return SamplerPubResult(DataBin(**arrays, shape=pub.shape), metadata | {"shots": count})
