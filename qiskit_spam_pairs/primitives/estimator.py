"""An Estimator whose values are corrected for correlated readout errors."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2, PubResult
from qiskit.primitives.containers.estimator_pub import EstimatorPub, EstimatorPubLike
from qiskit.providers import BackendV2

from ..mitigator import PairCorrelatedMitigator
from .estimating.bases import basis_pubs, terms_of, without_final_measurements
from .estimating.options import EstimatorOptions
from .estimating.precision import (
    DEFAULT_PRECISION,
    checked_precision,
    expected_readout,
    forecast,
    refuse_too_fine,
    warn_of_calibration,
    warn_of_cost,
)
from .estimating.request import EstimatorRequest
from .estimating.shot_split import split_shots
from .job import PairCorrelatedJob
from .keeper import Policy
from .run import Run
from .sampler import AUTO, BUDGET, MAX_AGE, PairCorrelatedSampler, given_arguments, route_and_keeper

_MOST_LEVELS = 4  # of shots, one job each; with more, the shots fall by only a few percent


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
        """``default_precision``, ``relative_precision``, and the underlying Sampler's options."""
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
        request = EstimatorRequest(all_terms, bool(keeper.budget), circuits, route)
        qubits = frozenset(qubit for each in all_terms if each.num_bases for qubit in each.qubits)
        orders = []
        if circuits:
            readout = expected_readout(sorted(qubits), keeper.fitted, target, keeper.expected_shots)
            forecasts = [forecast(terms, readout) for terms in all_terms if terms.num_bases]
            for each in forecasts:
                refuse_too_fine(each)
            shots = split_shots([each.need for each in forecasts], _MOST_LEVELS)
            warn_of_calibration(forecasts, keeper.expected_shots, bool(keeper.budget))
            warn_of_cost([each.terms for each in forecasts], shots)
            orders = request.orders(shots)
        if len(orders) > 1 or any(pub.size > 1 for pub in circuits):
            route.warn_of_shared_seed("Estimator")
        return PairCorrelatedJob(
            Run.start(request, orders, route, keeper, qubits, owns_circuits=True)
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Release 0.2.0 had no options."""
        self.__dict__.update({"_options": EstimatorOptions(state["_sampler"])} | state)


def _coerced(pub: EstimatorPubLike, precision: float | None) -> EstimatorPub:
    if isinstance(pub, Sequence) and len(pub) == 4:
        checked_precision(pub[3])
    coerced = EstimatorPub.coerce(pub, precision)
    checked_precision(coerced.precision)
    return coerced
