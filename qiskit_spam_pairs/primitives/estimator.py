"""An Estimator whose values are corrected for correlated readout errors."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from qiskit.primitives import BaseEstimatorV2, DataBin, PrimitiveResult, PubResult
from qiskit.primitives.containers.estimator_pub import EstimatorPub

from ..errors import SpamPairsError, warn
from ..execution.plan import DEFAULT_BUDGET
from ..inputs.batches import read_pubs
from ..mitigation.evaluation import Evaluation
from ..mitigation.means import measure, sum_of_means
from ..mitigation.preparer import Options, Preparer
from ..mitigator import PairCorrelatedMitigator, calibration_of, corrector_of
from .bases import REGISTER, Basis, bases_of, broadcast, is_identity
from .calibration_job import LiveCalibration
from .job import PairCorrelatedJob
from .pub_result import require_calibration
from .sampler import DEFAULT_MAX_AGE, PairCorrelatedSampler

_DEFAULT_PRECISION = 1 / 64  # IBM's
_ASSUMED_CONTRAST = 0.95  # of a qubit that has not been calibrated yet
_MARGIN = 1.15  # extra shots, since the variance that they are planned from is an estimate
_TOLERATED_MISS = 1.05  # a standard error is itself no surer than this
_LEAST_SHARE_OF_DATA = 0.25  # of the wanted variance; more shots would only polish the rest
_MOST_GAIN = 100  # more would spend a fortune on an observable that cannot be corrected well
_MOST_SHOTS = 4_000_000  # per circuit and round; about 17 minutes of QPU time


@dataclass(eq=False)
class _Work:
    """One pub on its way.

    Attributes:
        targets: The standard error that each entry of its shape should reach.
        rounds: For each time that its circuits ran: the shots, and each entry's parts.
    """

    pub: EstimatorPub
    bases: list[Basis]
    targets: Sequence[float]
    shots: int
    rounds: list[tuple[int, list[list[Evaluation]]]] = field(default_factory=list)

    def parts(self) -> list[list[Evaluation]]:
        total = sum(shots for shots, _ in self.rounds)
        return [
            [
                part.scaled(shots / total)
                for shots, entries in self.rounds
                for part in entries[place]
            ]
            for place in range(len(self.targets))
        ]


class PairCorrelatedEstimator(BaseEstimatorV2):
    """An Estimator that corrects correlated readout errors, and calibrates in its own jobs.

    The arguments are those of :class:`PairCorrelatedSampler`, on which it runs. The ``stds`` of
    its results include the calibration's share. It corrects no gate errors.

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
        sampler_or_backend: Any,
        mitigator: PairCorrelatedMitigator | None = None,
        *,
        shot_budget: int = DEFAULT_BUDGET,
        max_age: float = DEFAULT_MAX_AGE,
    ) -> None:
        if isinstance(sampler_or_backend, PairCorrelatedSampler):
            if mitigator is not None or (shot_budget, max_age) != (DEFAULT_BUDGET, DEFAULT_MAX_AGE):
                raise SpamPairsError(
                    "A PairCorrelatedSampler has its own calibration. Set it up there."
                )
            self._sampler = sampler_or_backend
        else:
            self._sampler = PairCorrelatedSampler(
                sampler_or_backend, mitigator, shot_budget=shot_budget, max_age=max_age
            )

    @property
    def mitigator(self) -> PairCorrelatedMitigator | None:
        """The latest calibration whose data has arrived, or None before the first."""
        return self._sampler.mitigator

    @property
    def default_precision(self) -> float:
        """The precision where none is given, per unit of the sum of the coefficients' sizes."""
        return _DEFAULT_PRECISION

    def run(self, pubs: Iterable[Any], *, precision: float | None = None) -> PairCorrelatedJob:
        """Submit the circuits that measure the observables, and return at once.

        Args:
            pubs: Circuits that can run on the backend, with observables laid out on them.
            precision: The standard error wanted after the correction. If the first shots miss it,
                ``result`` runs one more job. It warns if the precision is out of reach.
        """
        sampler = self._sampler
        target, known = getattr(sampler.backend(), "target", None), sampler._fitted
        fixed = None if sampler._budget or known is None else known.qubits
        works = []
        for pub in (EstimatorPub.coerce(each, precision) for each in pubs):
            if pub.precision is not None and not pub.precision > 0:
                raise SpamPairsError("Shots cannot give a `precision` of 0. Pass a positive one.")
            works.append(_plan(pub, bases_of(pub, target, fixed), known))
        if not any(work.bases for work in works):
            return PairCorrelatedJob([], [], lambda: self._results(works, None))
        with sampler._lock:
            job, calibration = self._submit(works, None), sampler._current
        own = len(job._own_jobs)
        return PairCorrelatedJob(
            job.jobs[:own], job.jobs[own:], lambda: self._finish(works, job, calibration)
        )

    def _submit(
        self, works: Sequence[_Work], calibration: LiveCalibration | None
    ) -> PairCorrelatedJob:
        pubs = [basis.sampler_pub(work.pub, work.shots) for work in works for basis in work.bases]
        return self._sampler._submit(pubs, calibration)

    def _finish(
        self, works: Sequence[_Work], job: PairCorrelatedJob, calibration: LiveCalibration | None
    ) -> PrimitiveResult:
        for work in works:
            work.rounds.clear()
        preparer = _evaluate(works, job)
        short = [(work, shots) for work in works if (shots := _shots_still_needed(work, preparer))]
        more = [
            _Work(work.pub, work.bases, work.targets, shots, work.rounds) for work, shots in short
        ]
        try:
            if more:
                _evaluate(more, self._submit(more, calibration))
        except Exception as error:  # the first round is paid for, and has its own error bars
            warn(f"The job that was to reach the precision failed ({error}).")
        return self._results(works, preparer)

    def _results(self, works: Sequence[_Work], preparer: Preparer | None) -> PrimitiveResult:
        results = []
        for work in works:
            constants = [
                sum(v for k, v in terms.items() if is_identity(k))
                for _, terms in broadcast(work.pub)
            ]
            means = [
                sum_of_means(preparer, parts)[:2] if preparer and parts else (0.0, 0.0)
                for parts in work.parts()
            ]
            values, errors = np.reshape(means, (-1, 2)).T
            if work.pub.precision and (errors > _TOLERATED_MISS * work.pub.precision).any():
                warn(
                    f"A standard error is {errors.max():.2g}, above the precision of "
                    f"{work.pub.precision:.2g}. Raise `shot_budget`, since the calibration's share "
                    "does not fall with more shots. Nor does that of twirling's masks."
                )
            shape = work.pub.shape
            data = DataBin(
                evs=(values + constants).reshape(shape), stds=errors.reshape(shape), shape=shape
            )
            metadata = {
                "target_precision": work.pub.precision or _DEFAULT_PRECISION,
                "shots": sum(shots for shots, _ in work.rounds) if work.bases else 0,
                "circuit_metadata": work.pub.circuit.metadata,
            }
            results.append(PubResult(data, metadata))
        return PrimitiveResult(results, {"version": 2})


def _plan(
    pub: EstimatorPub, bases: list[Basis], mitigator: PairCorrelatedMitigator | None
) -> _Work:
    """The first shots take the terms as independent, each with the variance c^2 / contrast^2."""
    contrasts = np.full(pub.circuit.num_qubits, _ASSUMED_CONTRAST)
    if mitigator is not None:
        rates = calibration_of(mitigator).model.average_flip_rates()
        for qubit, pair in zip(mitigator.qubits, rates, strict=True):
            contrasts[qubit : qubit + 1] = max(abs(1 - pair.sum()), 1 / _MOST_GAIN)

    def gain(label: str) -> float:
        support = [letter != "I" for letter in label[::-1]]
        return min(float(np.prod(contrasts[support])) ** -2, _MOST_GAIN)

    def shots_for(terms: Mapping[str, float]) -> tuple[float, float]:
        sizes = {label: abs(value) for label, value in terms.items() if not is_identity(label)}
        variance = sum(size**2 * gain(label) for label, size in sizes.items())
        if pub.precision is not None:
            return variance / pub.precision**2, pub.precision
        mean_gain = variance / (sum(size**2 for size in sizes.values()) or 1)
        return mean_gain / _DEFAULT_PRECISION**2, _DEFAULT_PRECISION * sum(sizes.values())

    planned = [shots_for(terms) for _, terms in broadcast(pub)]
    shots = _MARGIN * max((shots for shots, _ in planned), default=0)
    if shots > _MOST_SHOTS:
        raise SpamPairsError(
            f"The precision {pub.precision:g} needs about {shots:.2g} shots for each circuit; the "
            f"limit is {_MOST_SHOTS}. Ask for a coarser one."
        )
    return _Work(pub, bases, [target for _, target in planned], _rounded_up(shots))


def _evaluate(works: Sequence[_Work], job: PairCorrelatedJob) -> Preparer:
    results = iter(job.result())
    for work in works:
        entries = broadcast(work.pub)
        parts: list[list[Evaluation]] = [[] for _ in entries]
        for basis, result in zip(work.bases, results, strict=False):
            corrector = corrector_of(require_calibration(result))
            (pub,), _ = read_pubs(result, None, corrector.calibration, clbits=REGISTER)
            at_point = dict(zip(basis.points, pub.points(), strict=True))
            for own, (point, terms) in zip(parts, entries, strict=True):
                if observable := basis.observable(terms):
                    own.append(
                        measure(
                            corrector.preparer, at_point[point], observable, Options()
                        ).summary()
                    )
        work.rounds.append((work.shots, parts))
    return corrector.preparer


def _shots_still_needed(work: _Work, preparer: Preparer) -> int:
    factor = 1.0
    for parts, target in zip(work.parts(), work.targets, strict=True):
        data = sum(part.variance for part in parts)
        calibration = (
            preparer.model.variance_from(np.sum([p.gradient for p in parts], axis=0))
            if parts
            else 0
        )
        if data + calibration > target**2:
            factor = max(
                factor, data / max(target**2 - calibration, _LEAST_SHARE_OF_DATA * target**2)
            )
    return _rounded_up(min((_MARGIN * factor - 1) * work.shots, _MOST_SHOTS)) if factor > 1 else 0


def _rounded_up(shots: float) -> int:
    """To a round number: pubs of equal shots share a job, and split to join a calibration."""
    step = max(64, 1 << max(0, int(shots).bit_length() - 4))
    return max(1, math.ceil(shots / step)) * step
