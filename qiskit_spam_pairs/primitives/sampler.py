"""A Sampler that calibrates beside the user's jobs."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from qiskit.primitives import BaseSamplerV2
from qiskit.primitives.containers.sampler_pub import SamplerPub, SamplerPubLike
from qiskit.providers import BackendV2

from ..arguments import flag
from ..execution.plan import DEFAULT_BUDGET, DEFAULT_SHOTS, shots_set_on
from ..execution.route import Route
from ..inputs.measurement_map import MeasurementMap
from ..mitigator import PairCorrelatedMitigator
from ..providers.devices import UnnamedBackend
from . import release_2
from .calibrating.keeper import DEFAULT_MAX_AGE, CalibrationKeeper
from .job import PairCorrelatedJob
from .pub_result import PairCorrelatedPubResult
from .routing.routes import frozen, route_to
from .sampling.request import CorrectedSamplerRequest, SamplerRequest, frozen_pubs
from .submission import Submitter


class PairCorrelatedSampler(BaseSamplerV2):
    """A Sampler whose results can correct their own readout errors.

    It runs your pubs as they are, and calibrates the qubits that they measure in a job of its own.
    On IBM's devices the two share a Batch or Session. It calibrates again when the calibration is
    older than ``max_age``, when new qubits are measured, or when a setting of the readout changes.

    Args:
        sampler_or_backend: Any ``SamplerV2``, whose options then apply, or any ``BackendV2``.
            Another of this class shares its calibration, or lends what you leave at the default.
        mitigator: An earlier calibration. It is used while it is younger than ``max_age``, and
            after that serves as the prior of each refresh.
        shot_budget: The most shots that one calibration may take. With 0, nothing is calibrated
            and ``mitigator`` is used as it is.
        max_age: How long a calibration is used, in seconds.
        corrected: Whether each result's ``data`` holds corrected shots, from
            :meth:`PairCorrelatedMitigator.correct_shots`, so that any library that reads it gains.
            The raw shots are always in ``raw``.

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

    _route: Route
    _keeper: CalibrationKeeper
    _corrected = False  # also for the pickles of an earlier release

    def __init__(
        self,
        sampler_or_backend: BaseSamplerV2 | BackendV2,
        mitigator: PairCorrelatedMitigator | None = None,
        *,
        shot_budget: int = DEFAULT_BUDGET,
        max_age: float = DEFAULT_MAX_AGE,
        corrected: bool = False,
    ) -> None:
        self._corrected = flag(corrected, "corrected")
        if not isinstance(sampler_or_backend, PairCorrelatedSampler):
            self._route = route_to(sampler_or_backend)
            self._keeper = CalibrationKeeper(self._route, mitigator, shot_budget, max_age)
            return
        # Around another of its kind, it would calibrate twice, and might correct twice.
        self._route, inner = route_and_keeper(sampler_or_backend)
        own = (
            inner.given if mitigator is None else mitigator,
            inner.budget if shot_budget == DEFAULT_BUDGET else shot_budget,
            inner.max_age if max_age == DEFAULT_MAX_AGE else max_age,
        )
        is_same = own == (inner.given, inner.budget, inner.max_age)
        self._keeper = inner if is_same else CalibrationKeeper(self._route, *own)

    @property
    def mitigator(self) -> PairCorrelatedMitigator | None:
        """The latest calibration whose data has arrived, or None before the first."""
        return self._keeper.latest()

    @property
    def corrected(self) -> bool:
        """Whether each result's ``data`` holds corrected shots."""
        return self._corrected

    @property
    def default_shots(self) -> int:
        """The shots of a pub that sets none: the underlying Sampler's default."""
        return shots_set_on(self._route.sampler) or DEFAULT_SHOTS

    @property
    def options(self) -> Any:
        """The underlying Sampler's options."""
        return self._route.sampler.options

    def backend(self) -> BackendV2 | None:
        """The backend that the circuits run on, or None if the Sampler does not say."""
        return None if isinstance(self._route.backend, UnnamedBackend) else self._route.backend

    @property
    def _backend(self) -> BackendV2:
        """Qiskit Experiments looks for it under this name."""
        return self._route.backend

    def run(
        self, pubs: Iterable[SamplerPubLike], *, shots: int | None = None
    ) -> PairCorrelatedJob[PairCorrelatedPubResult]:
        """Submit the pubs, with a calibration if one is due, and return at once.

        Returns:
            A job whose result holds a :class:`PairCorrelatedPubResult` for each pub.
        """
        copies = frozen_pubs(pubs, self.default_shots if shots is None else shots)
        kind = CorrectedSamplerRequest if self._corrected else SamplerRequest
        request = kind([pub.circuit for pub in copies], [pub.shots for pub in copies])
        submitter = Submitter(frozen(self._route), self._keeper, _measured_qubits(copies))
        return submitter.submit(request, list(enumerate(copies)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_keeper" in state:
            self.__dict__.update(state)
        else:
            self._route, self._keeper = release_2.sampler_state(state)


def route_and_keeper(sampler: PairCorrelatedSampler) -> tuple[Route, CalibrationKeeper]:
    """The way in for an Estimator that shares this Sampler's calibrations."""
    return sampler._route, sampler._keeper


def _measured_qubits(pubs: Sequence[SamplerPub]) -> frozenset[int]:
    circuits = {id(pub.circuit): pub.circuit for pub in pubs}.values()
    return frozenset(
        qubit for measured in map(MeasurementMap, circuits) for qubit in measured.correctable_qubits
    )
