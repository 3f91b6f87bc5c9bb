"""A Sampler that calibrates in the user's own jobs."""

from __future__ import annotations

import threading
from collections.abc import Iterable, Sequence
from datetime import datetime, timezone
from numbers import Real
from typing import Any

from qiskit.primitives import BaseSamplerV2, BitArray, DataBin, PrimitiveResult
from qiskit.primitives.containers.sampler_pub import SamplerPub

from ..errors import SpamPairsError, warn
from ..execution import refusals
from ..execution.devices import UnnamedBackend
from ..execution.jobs import RefusedJob, fetch_result, keep_result
from ..execution.plan import DEFAULT_BUDGET, DEFAULT_SHOTS, SMALLEST_BUDGET, shots_set_on
from ..execution.run_record import RunRecord, randomizations_of
from ..execution.submission import submit_plan
from ..inputs.arguments import require_calibrated, whole_number
from ..inputs.measurement_map import MeasurementMap
from ..inputs.run_checks import check_run, check_twirling_of
from ..mitigator import PairCorrelatedMitigator, calibration_of
from .calibration_job import CalibrationRequest, LiveCalibration
from .inner_sampler import route_to
from .job import PairCorrelatedJob
from .packing import Packet, pack
from .pub_result import PairCorrelatedPubResult

DEFAULT_MAX_AGE = 600  # seconds; calibrating then takes about 1% of the time on a busy device


class PairCorrelatedSampler(BaseSamplerV2):
    """A Sampler whose results can correct their own readout errors.

    It calibrates the qubits that the pubs measure, in the same job where it can. It does so again
    only when the calibration is older than ``max_age``, or when new qubits are measured.

    Args:
        sampler_or_backend: Any ``SamplerV2``, whose options then apply, or any ``BackendV2``.
        mitigator: An earlier calibration. It is used while it is younger than ``max_age``, and
            after that serves as the prior of each refresh.
        shot_budget: The most shots that one calibration may take. With 0, nothing is calibrated
            and ``mitigator`` is used as it is.
        max_age: How long a calibration is used, in seconds.

    Example:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_spam_pairs.testing import reference_backend
        >>> circuit = QuantumCircuit(3)
        >>> _ = circuit.x(range(3))
        >>> circuit.measure_all()
        >>> sampler = PairCorrelatedSampler(reference_backend(3))
        >>> result = sampler.run([circuit], shots=10_000).result()[0]
        >>> print(f"{result.quasi_probabilities()[0b111]:.1f}")
        1.0
    """

    _given: PairCorrelatedMitigator | None
    _fitted: PairCorrelatedMitigator | None
    _max_age: float
    _lock: threading.RLock

    def __init__(
        self,
        sampler_or_backend: Any,
        mitigator: PairCorrelatedMitigator | None = None,
        *,
        shot_budget: int = DEFAULT_BUDGET,
        max_age: float = DEFAULT_MAX_AGE,
    ) -> None:
        self._route = route_to(sampler_or_backend)
        self._budget = (
            0 if shot_budget == 0 else whole_number(shot_budget, "shot_budget", SMALLEST_BUDGET)
        )
        if not isinstance(max_age, Real) or not float(max_age) >= 0:
            raise SpamPairsError(f"`max_age` must be a number of seconds, not {max_age!r}.")
        if mitigator is None and not self._budget:
            raise SpamPairsError("With shot_budget=0 nothing is calibrated, so pass a `mitigator`.")
        self._max_age = float(max_age)
        self._given = self._fitted = mitigator
        self._current: LiveCalibration | None = None
        self._lock = threading.RLock()
        if mitigator is not None:
            origin, backend = calibration_of(mitigator).provenance, self._route.backend
            if origin.backend not in (None, backend.name) and not isinstance(
                backend, UnnamedBackend
            ):
                raise SpamPairsError(
                    f"The mitigator is of the backend {origin.backend!r}, not of {backend.name!r}. "
                    "Leave it out, and this device is calibrated."
                )
            self._current = LiveCalibration(mitigator.qubits, bool(origin.twirled), (), mitigator)

    @property
    def mitigator(self) -> PairCorrelatedMitigator | None:
        """The latest calibration whose data has arrived, or None before the first."""
        current = self._current
        if current is not None and current.has_finished:
            self._fitted = current.resolve() or self._fitted
        return self._fitted

    @property
    def default_shots(self) -> int:
        """The shots of a pub that sets none: the underlying Sampler's default."""
        return shots_set_on(self._route.sampler) or DEFAULT_SHOTS

    @property
    def options(self) -> Any:
        """The underlying Sampler's options."""
        return self._route.sampler.options

    def backend(self) -> Any:
        """The backend that the circuits run on, or None if the Sampler does not say."""
        return None if isinstance(self._route.backend, UnnamedBackend) else self._route.backend

    @property
    def _backend(self) -> Any:
        """Qiskit Experiments looks for it under this name."""
        return self._route.backend

    def run(self, pubs: Iterable[Any], *, shots: int | None = None) -> PairCorrelatedJob:
        """Submit the pubs, with a calibration if one is due, and return at once.

        Returns:
            A job whose result holds a :class:`PairCorrelatedPubResult` for each pub.
        """
        shots = self.default_shots if shots is None else shots
        return self._submit([SamplerPub.coerce(pub, shots) for pub in pubs])

    def __getstate__(self) -> dict[str, Any]:
        """A copy keeps a calibration that has arrived. Jobs and locks cannot be copied."""
        current = self._current if self._current and self._current.mitigator else None
        return vars(self) | {"_current": current, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _lock=threading.RLock())

    def _submit(
        self, pubs: Sequence[SamplerPub], calibration: LiveCalibration | None = None
    ) -> PairCorrelatedJob:
        """With ``calibration``, use that one whatever its age."""
        if not pubs:
            return PairCorrelatedJob([], [], lambda: PrimitiveResult([], {"version": 2}))
        route, qubits = self._route, _measured_qubits(pubs)
        refusals.check_settings(route)
        with self._lock:
            request = None if calibration else self._calibration_due(qubits)
            packets = pack(pubs, route, request)
            is_joined = any(packet.holds_calibration for packet in packets)
            # Planned before anything is submitted, so that a refusal costs nothing.
            apart = request.prepare(route, None) if request and not is_joined else None
            jobs = self._submit_packets(packets)
            own_jobs = [job for job, p in zip(jobs, packets, strict=True) if p.holds_calibration]
            if request is not None:
                try:
                    own_jobs = submit_plan(*apart) if apart else own_jobs
                except Exception as error:
                    own_jobs = [RefusedJob(route.backend, error)]
                self._fitted = (self._current and self._current.mitigator) or self._fitted
                self._current = LiveCalibration(
                    request.qubits, route.settings.twirls_measurements, own_jobs
                )
            applies = calibration or self._current
        return PairCorrelatedJob(
            jobs, own_jobs if apart else [], lambda: self._finish(pubs, packets, jobs, applies)
        )

    def _calibration_due(self, qubits: frozenset[int]) -> CalibrationRequest | None:
        current, twirled = self._current, self._route.settings.twirls_measurements
        if self._given is not None and not self._budget:
            require_calibrated(qubits, self._given.qubits)
            check_run(
                RunRecord(None, datetime.now(timezone.utc), self._route.settings),
                self._given.provenance,
            )
            check_twirling_of(twirled, calibration_of(self._given))
            return None
        if not qubits:
            return None
        if (
            current
            and not current.has_failed
            and current.twirled == twirled
            and current.age < self._max_age
        ):
            if qubits <= current.qubits:
                return None
            # Or two circuits that take turns would each have to calibrate every time.
            if self._given is None or current.mitigator is not self._given:
                qubits |= current.qubits
        prior = self._given
        if prior is not None:
            is_usable = (
                calibration_of(prior).estimator == "sparse"
                and bool(prior.provenance.twirled) == twirled
            )
            prior = prior if is_usable and qubits <= set(prior.qubits) else None
        return CalibrationRequest(tuple(sorted(qubits)), self._budget, prior)

    def _submit_packets(self, packets: Sequence[Packet]) -> list[Any]:
        jobs: list[Any] = []
        for packet in packets:
            try:
                jobs.append(keep_result(self._route.sampler.run(packet.pubs)))
            except Exception as error:
                if not jobs:
                    raise
                # The earlier jobs are paid for, and stay within reach through `jobs`.
                jobs.append(RefusedJob(self._route.backend, error))
        return jobs

    def _finish(
        self,
        pubs: Sequence[SamplerPub],
        packets: Sequence[Packet],
        jobs: Sequence[Any],
        calibration: LiveCalibration | None,
    ) -> PrimitiveResult:
        copies: list[list[Any]] = [[] for _ in pubs]
        results = [fetch_result(job) for job in jobs]
        for packet, result in zip(packets, results, strict=True):
            for place, owner in enumerate(packet.owners):
                copies[owner].append(result[place])
        mitigator = calibration and calibration.resolve()
        failure = calibration.failure if calibration else "nothing was measured"
        if calibration and mitigator is None:
            warn(f"The calibration failed ({failure}). The raw results are returned.")
        return PrimitiveResult(
            [
                PairCorrelatedPubResult(
                    *_joined(parts, pub), pub.circuit, mitigator or None, failure
                )
                for pub, parts in zip(pubs, copies, strict=True)
            ],
            results[0].metadata,
        )


def _measured_qubits(pubs: Sequence[SamplerPub]) -> frozenset[int]:
    circuits = {id(pub.circuit): pub.circuit for pub in pubs}.values()
    return frozenset(
        qubit
        for measured in map(MeasurementMap, circuits)
        for clbit, qubit in measured.qubit_of.items()
        if clbit not in measured.obstacles
    )


def _joined(copies: Sequence[Any], pub: SamplerPub) -> tuple[DataBin, dict[str, Any]]:
    """The data and the metadata of one pub, from those of the copies that it ran as."""
    data, metadata = copies[0].data, dict(copies[0].metadata)
    if len(copies) > 1:
        arrays = {
            name: BitArray.concatenate_shots([each.data[name] for each in copies]) for name in data
        }
        data = DataBin(**arrays, shape=data.shape)
        if randomizations := randomizations_of(copies[0]):
            metadata["num_randomizations"] = randomizations * len(copies)
    metadata["shots"] = next((array.num_shots for array in data.values()), pub.shots)
    return data, metadata
