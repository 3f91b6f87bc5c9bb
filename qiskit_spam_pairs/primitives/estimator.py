"""An Estimator whose values are corrected for correlated readout errors."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2, PubResult
from qiskit.primitives.containers.estimator_pub import EstimatorPub, EstimatorPubLike
from qiskit.providers import BackendV2

from ..arguments import flag, whole_number
from ..errors import SpamPairsError
from ..mitigator import PairCorrelatedMitigator
from .estimator_bases import basis_pubs, terms_of, without_final_measurements
from .estimator_request import EstimatorRequest, Spending
from .estimator_shots import DEFAULT_PRECISION, checked_precision, expected_readout
from .job import PairCorrelatedJob
from .keeper import Policy
from .sampler import AUTO, BUDGET, MAX_AGE, PairCorrelatedSampler, given_arguments, route_and_keeper
from .submission import start_job


class EstimatorOptions:
    """Any other name, such as ``twirling`` or ``execution``, is the underlying Sampler's.

    Attributes:
        default_precision: The precision of a pub that has none, in the observable's units. With
            None, the aim is 1/64 of the sum of the sizes of its coefficients.
        relative_precision: Whether every precision counts per unit of that sum.
        max_shots: The most that one run may spend, with its calibration and its second round.
    """

    default_precision: float | None
    relative_precision: bool
    max_shots: int | None = None  # a pickle of release 0.3.0 has none
    _sampler: BaseSamplerV2

    def __init__(self, sampler: BaseSamplerV2) -> None:
        vars(self).update(_sampler=sampler, default_precision=None, relative_precision=False)

    def update(self, **options: Any) -> None:
        """Set several options. A dict sets some of those in a group, as on IBM's primitives."""
        for name, value in options.items():
            group = getattr(self, name, None)
            if isinstance(value, dict) and not isinstance(group, dict | None):
                for inner_name, inner_value in value.items():
                    setattr(group, inner_name, inner_value)
            else:
                setattr(self, name, value)

    def __getattr__(self, name: str) -> Any:
        inner = None if name.startswith("_") else getattr(self._sampler, "options", None)
        if inner is None or not hasattr(inner, name):
            raise AttributeError(
                f"There is no option {name!r}. The Estimator has `default_precision`, "
                "`relative_precision`, `max_shots`, and those of its Sampler."
            )
        return getattr(inner, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "default_precision":
            vars(self)[name] = checked_precision(value, name)
        elif name == "relative_precision":
            vars(self)[name] = flag(value, name)
        elif name == "max_shots":
            vars(self)[name] = None if value is None else whole_number(value, name, 1)
        elif name == "default_shots":
            raise SpamPairsError(
                "The Estimator chooses each circuit's shots. For the error of N shots, set "
                "`default_precision` to N ** -0.5 and `relative_precision` to True."
            )
        else:
            getattr(self, name)
            setattr(self._sampler.options, name, value)

    def __repr__(self) -> str:
        return (
            f"EstimatorOptions(default_precision={self.default_precision}, relative_precision="
            f"{self.relative_precision}, max_shots={self.max_shots}, "
            f"and {getattr(self._sampler, 'options', None)!r})"
        )


class PairCorrelatedEstimator(BaseEstimatorV2):
    """An Estimator that corrects correlated readout errors, and calibrates beside its own jobs.

    The arguments mean what they do for :class:`PairCorrelatedSampler`, on which it runs. The
    ``stds`` of its results include the calibration's share. It corrects no gate errors.

    Example:
        >>> from qiskit import QuantumCircuit, transpile
        >>> from qiskit_spam_pairs.testing import reference_backend
        >>> backend, bell = reference_backend(2), QuantumCircuit(2)
        >>> _ = bell.h(0), bell.cx(0, 1)
        >>> job = PairCorrelatedEstimator(backend).run([(transpile(bell, backend), ["XX", "YY"])])
        >>> print(job.result()[0].data.evs.round(1))
        [ 1. -1.]
    """

    def __init__(
        self,
        sampler_or_backend: BaseSamplerV2 | BackendV2,
        mitigator: PairCorrelatedMitigator | None = None,
        *,
        shot_budget: int = BUDGET,
        max_age: float = MAX_AGE,
        separate_preparation: bool | str = AUTO,
    ) -> None:
        given = given_arguments(Policy(mitigator, shot_budget, max_age, separate_preparation))
        if isinstance(sampler_or_backend, PairCorrelatedSampler) and not given:
            self._sampler = sampler_or_backend
        else:
            self._sampler = PairCorrelatedSampler(sampler_or_backend, **given)
        self._options = EstimatorOptions(self._sampler)

    @property
    def mitigator(self) -> PairCorrelatedMitigator | None:
        """The latest calibration whose data has arrived, or None before the first."""
        return self._sampler.mitigator

    @property
    def options(self) -> EstimatorOptions:
        """``default_precision``, ``relative_precision``, ``max_shots``, and its Sampler's."""
        return self._options

    @property
    def default_precision(self) -> float:
        """``options.default_precision``, or else 1/64 of the sum of the coefficients' sizes."""
        return self._options.default_precision or DEFAULT_PRECISION

    def backend(self) -> BackendV2 | None:
        """The backend that the circuits run on, or None if the Sampler does not say."""
        return self._sampler.backend()

    def run(
        self, pubs: Iterable[EstimatorPubLike], *, precision: float | None = None
    ) -> PairCorrelatedJob[PubResult]:
        """Submit the circuits that measure the observables, and return at once.

        It warns before it submits if the run costs far more than with Qiskit's Estimator, or if
        the calibration is too short for the precision.

        Args:
            pubs: Circuits that can run on the backend, with observables laid out on them. Final
                measurements are left out.
            precision: The standard error wanted after the correction. If the first shots miss it,
                ``result`` orders more, once. It warns if the precision is missed.

        Raises:
            SpamPairsError: A precision is not positive, or too fine. It is a ``ValueError`` too.
            SpamPairsError: The run would pass ``options.max_shots``.
            SpamPairsError: An observable acts on a qubit that is known to be dead.
        """
        precision = checked_precision(precision) or self._options.default_precision
        live, keeper = route_and_keeper(self._sampler)
        route, target = live.frozen(), getattr(self.backend(), "target", None)
        calibrated = None if keeper.budget or keeper.given is None else keeper.given.qubits
        all_terms, circuits = [], []
        for pub in (_coerced(each, precision) for each in pubs):
            circuit = without_final_measurements(pub)
            terms = terms_of(pub, circuit, calibrated, self._options.relative_precision)
            all_terms.append(terms)
            circuits += basis_pubs(terms, circuit, pub, target)
        request = EstimatorRequest(all_terms, bool(keeper.budget))
        qubits = frozenset(qubit for each in all_terms if each.num_bases for qubit in each.qubits)
        orders = []
        if circuits:
            readout = expected_readout(sorted(qubits), keeper.fitted, target, keeper.expected_shots)
            request.spending = Spending(
                all_terms, circuits, route, readout, keeper, self._options.max_shots
            )
            orders = request.spending.first_orders
        if len(orders) > 1 or any(pub.size > 1 for pub in circuits):
            route.warn_of_shared_seed("Estimator")
        return start_job(request, orders, route, keeper, qubits, owns_circuits=True)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Release 0.2.0 had no options."""
        self.__dict__.update({"_options": EstimatorOptions(state["_sampler"])} | state)


def _coerced(pub: EstimatorPubLike, precision: float | None) -> EstimatorPub:
    if isinstance(pub, Sequence) and len(pub) == 4:
        checked_precision(pub[3])
    coerced = EstimatorPub.coerce(pub, precision)
    checked_precision(coerced.precision)
    return coerced
