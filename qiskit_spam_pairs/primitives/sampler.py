"""A Sampler that calibrates beside the user's jobs."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

from qiskit.primitives import BackendSamplerV2, BaseSamplerV2
from qiskit.primitives.containers.sampler_pub import SamplerPub, SamplerPubLike
from qiskit.providers import BackendV2

from ..arguments import flag
from ..backends.backend_sampler import BackendSampler
from ..backends.devices import UnnamedBackend
from ..backends.plan import DEFAULT_BUDGET
from ..backends.route import DEFAULT_SHOTS, Route, Send, route_to
from ..backends.samplers import default_shots_of
from ..errors import SpamPairsError
from ..inputs.measurement_map import MeasurementMap
from ..mitigator import PairCorrelatedMitigator
from .former_state import current_state
from .job import PairCorrelatedJob
from .keeper import CalibrationKeeper, Policy
from .pub_result import PairCorrelatedPubResult
from .run import Part, Run
from .sampler_request import CorrectedSamplerRequest, SamplerRequest, frozen_pubs
from .submission import start_job


class _DefaultNumber(int):
    """Its type tells it from the same value when the user gives that."""


class _DefaultText(str):
    """Its type tells it from the same value when the user gives that."""


BUDGET = _DefaultNumber(DEFAULT_BUDGET)
MAX_AGE = _DefaultNumber(600)  # seconds; calibrating then takes about 1% of a busy device's time
AUTO = _DefaultText("auto")

# While a subclass's `run` is called for another of our classes, this takes the pubs from it.
_onward: ContextVar[Callable[[list[SamplerPub]], Any] | None] = ContextVar("onward", default=None)


class PairCorrelatedSampler(BaseSamplerV2):
    """A Sampler whose results can correct their own readout errors.

    It runs your pubs as they are, and calibrates the qubits that they measure in a job of its own.
    On IBM's devices the two go together where they can. It calibrates again when the calibration is
    older than ``max_age``, when new qubits are measured, or when a setting of the readout changes.

    Args:
        sampler_or_backend: Any ``SamplerV2``, whose options then apply, or any ``BackendV2``.
            Another of this class shares its calibration, or lends the arguments that you leave out.
        mitigator: An earlier calibration. It is used while it is younger than ``max_age``, and
            after that serves as the prior of each refresh.
        shot_budget: The most shots that one calibration may take. With 0, nothing is calibrated
            and ``mitigator`` is used as it is.
        max_age: How long a calibration is used, in seconds.
        corrected: Whether each result's ``data`` holds corrected shots, from
            :meth:`PairCorrelatedMitigator.correct_shots`, so that any library that reads it gains.
            The raw shots are always in ``raw``.
        separate_preparation: Whether the calibration reads each qubit three times, to keep wrong
            starts out of the correction. ``"auto"`` does so wherever it can, and runs a plain
            calibration if the provider refuses. ``True`` insists. A ``mitigator`` keeps its own
            meaning.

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
    _inner: PairCorrelatedSampler | None
    _corrected = False  # also for the pickles of an earlier release

    def __init__(
        self,
        sampler_or_backend: BaseSamplerV2 | BackendV2,
        mitigator: PairCorrelatedMitigator | None = None,
        *,
        shot_budget: int = BUDGET,
        max_age: float = MAX_AGE,
        corrected: bool = False,
        separate_preparation: bool | str = AUTO,
    ) -> None:
        self._corrected = flag(corrected, "corrected")
        self._connect(
            sampler_or_backend, Policy(mitigator, shot_budget, max_age, separate_preparation)
        )

    def _connect(self, target: BaseSamplerV2 | BackendV2, policy: Policy) -> None:
        if not isinstance(target, BaseSamplerV2 | BackendV2):
            raise SpamPairsError(
                f"Expected a SamplerV2 or a BackendV2, not a {type(target).__name__}."
            )
        self._route = route_to(target) if isinstance(target, BackendV2) else route_to(None, target)
        self._inner = target if isinstance(target, PairCorrelatedSampler) else None
        if self._inner is None:
            self._keeper = CalibrationKeeper(self._route, policy)
            return
        # Around another of its kind, it would calibrate twice, and might correct twice.
        lent = self._inner._keeper
        own = replace(lent.policy, **given_arguments(policy))
        self._keeper = lent if own == lent.policy else CalibrationKeeper(self._route, own)

    @property
    def mitigator(self) -> PairCorrelatedMitigator | None:
        """The latest calibration whose data has arrived, or None before the first.

        A private job's calibration is downloaded only by ``result``.
        """
        return self._keeper.latest()

    @property
    def corrected(self) -> bool:
        """Whether each result's ``data`` holds corrected shots."""
        return self._corrected

    @property
    def default_shots(self) -> int:
        """The shots of a pub that sets none: the underlying Sampler's default, within any cap."""
        shots = default_shots_of(self._route.sampler) or DEFAULT_SHOTS
        return min(shots, self._route.limits.shots or shots)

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

    @property
    def _lent_route(self) -> Route:
        """For an Estimator, an experiment or a Sampler that is given this one."""
        if getattr(self.run, "__func__", None) is PairCorrelatedSampler.run:
            return self._route
        return replace(self._route, detour=self._through_own_run)

    def _through_own_run(self, pubs: Sequence[Any], shots: int, send: Send) -> Any:
        inner, sent = self._route.detour, {}

        def onward(copies: list[SamplerPub]) -> PairCorrelatedJob:
            raw = send(copies, shots) if inner is None else inner(copies, shots, send)
            request = SamplerRequest([pub.circuit for pub in copies], [pub.shots for pub in copies])
            run = Run(request, [Part(raw, range(len(copies)))], calibration=self._keeper.current)
            job: PairCorrelatedJob = PairCorrelatedJob(run)
            sent[id(job)] = job, raw
            return job

        token = _onward.set(onward)
        try:
            job = self.run(pubs, shots=shots)
        finally:
            _onward.reset(token)
        return sent[id(job)][1] if id(job) in sent else job

    def run(
        self, pubs: Iterable[SamplerPubLike], *, shots: int | None = None
    ) -> PairCorrelatedJob[PairCorrelatedPubResult]:
        """Submit the pubs, with a calibration if one is due, and return at once.

        Returns:
            A job whose result holds a :class:`PairCorrelatedPubResult` for each pub.
        """
        copies = frozen_pubs(pubs, self.default_shots if shots is None else shots)
        if (onward := _onward.get()) is not None:
            _onward.set(None)
            return onward(copies)
        kind = CorrectedSamplerRequest if self._corrected else SamplerRequest
        request, orders = kind.with_orders(copies)
        route, qubits = self._route.frozen(), _needed_qubits(copies, bool(self._keeper.budget))
        return start_job(request, orders, route, self._keeper, qubits)

    def __getstate__(self) -> dict[str, Any]:
        """Its arguments and its last mitigator, and nothing of our inner workings."""
        route, keeper = self._route, self._keeper
        sampler = self._inner or route.original or route.sampler
        if isinstance(sampler, BackendSampler):
            sampler = BackendSamplerV2(backend=route.backend, options=vars(sampler.options))
        is_fitted = keeper.current is not None and keeper.current.mitigator is not None
        stored = {
            "sampler": sampler,
            "arguments": vars(keeper.policy),
            "last": keeper.fitted,
            "holds": is_fitted and keeper.holds(route),
        }
        own = {k: v for k, v in vars(self).items() if k not in ("_route", "_keeper", "_inner")}
        return own | {"_stored": stored}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state if "_stored" in state else current_state(state))
        stored = state.pop("_stored")
        self.__dict__.update(state)
        self._connect(stored["sampler"], Policy(**stored["arguments"]))
        if stored["last"] is not None:
            self._keeper.resume(self._route, stored["last"], stored["holds"])


def given_arguments(policy: Policy) -> dict[str, Any]:
    return {
        name: value
        for name, value in vars(policy).items()
        if not isinstance(value, _DefaultNumber | _DefaultText | None)
    }


def route_and_keeper(sampler: PairCorrelatedSampler) -> tuple[Route, CalibrationKeeper]:
    """The way in for an Estimator that shares this Sampler's calibrations."""
    return sampler._lent_route, sampler._keeper


def _needed_qubits(pubs: Sequence[SamplerPub], can_calibrate: bool) -> frozenset[int]:
    """A mitigator that is never renewed need not hold the qubits that are read in mid-circuit."""
    maps = map(MeasurementMap, {id(pub.circuit): pub.circuit for pub in pubs}.values())
    return frozenset().union(*(m.correctable_qubits if can_calibrate else m.final for m in maps))
