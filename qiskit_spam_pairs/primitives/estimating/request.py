"""An Estimator's run: its description, the shots that it orders, and its result."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from qiskit.primitives import DataBin, PrimitiveResult, PubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub

from ...backends.route import MAX_EXECUTIONS_PER_JOB, Route
from ...backends.settings import Settings
from ...bits import Floats, Ints
from ...errors import SpamPairsError, listing, warn
from ...mitigator import PairCorrelatedMitigator
from ..request import Order, Outcome, Request
from . import numerics
from .bases import REGISTER, Terms
from .precision import DEFAULT_PRECISION, MARGIN, MOST_SHOTS, aims, calibration_advice, warn_of_cost
from .shot_split import FEWEST_SHOTS, Need, split_shots

_TOLERATED_MISS = 1.05  # a standard error is itself no surer than this
_LEAST_SHARE_OF_DATA = 0.25  # of the wanted variance; more shots would only polish the rest
_LATER_LEVELS = 2  # each further job takes one of the few tags that IBM allows


@dataclass(frozen=True, eq=False)
class _Measured:
    """One pub's shots so far.

    Attributes:
        parts: For each entry, its part in each result of each basis, weighted by the shots.
        variances: The data's share of each entry's variance, by basis, (E, B).
        shots: Those of each basis at each of its points, (B,).
    """

    parts: list[list[numerics.Part]]
    variances: Floats
    shots: Floats


@dataclass(frozen=True, eq=False)
class EstimatorRequest(Request):
    """The slots are the bases of the first pub, then those of the second, and so on.

    Attributes:
        has_budget: Whether the Estimator calibrates for itself.
        circuits: The pub of each slot. A retrieved request has none, nor a route, and orders none.
    """

    KIND = "estimator"
    NEEDS_CALIBRATION = True

    pubs: Sequence[Terms]
    has_budget: bool
    circuits: Sequence[SamplerPub] = ()
    route: Route | None = None
    _parts: dict[tuple[int, int], dict[int, numerics.Part]] = field(default_factory=dict)

    def describe(self, settings: Settings) -> dict[str, Any]:
        pubs = [{each.name: getattr(pub, each.name) for each in fields(pub)} for pub in self.pubs]
        return {"pubs": pubs, "has_budget": self.has_budget}

    @classmethod
    def restore(
        cls, description: Mapping[str, Any], jobs: Sequence[tuple[Any, Sequence[int]]]
    ) -> EstimatorRequest:
        return cls([Terms(**pub) for pub in description["pubs"]], description["has_budget"])

    def orders(self, shots: Sequence[Ints]) -> list[Order]:
        """For each pub's shots by basis. A circuit is repeated if it cannot take them at once."""
        assert self.route is not None
        settings, cap = self.route.settings, self.route.limits.shots
        orders = []
        for pub, (slot, wanted) in zip(self.circuits, enumerate(np.hstack(shots)), strict=True):
            if wanted:
                times, each = _repeats(int(wanted), pub.size, settings, cap)
                pub = SamplerPub(pub.circuit, pub.parameter_values, each, validate=False)
                orders += [(slot, pub)] * times
        return orders

    def check(self, mitigator: PairCorrelatedMitigator | None, calibration_shots: int) -> None:
        dead = set(mitigator.verdict.dead_qubits if mitigator else ())
        needed = {
            qubit
            for terms in self.pubs
            if dead.intersection(terms.qubits)
            for label in terms.basis_of
            for qubit, letter in zip(terms.qubits, label, strict=True)
            if letter != "I"
        }
        if needed & dead:
            raise SpamPairsError(
                f"An observable acts on qubit(s) {listing(sorted(needed & dead))}, which the "
                "calibration found dead. Nothing was submitted. Lay the circuit out on others."
            )

    def wants_more(self, outcome: Outcome) -> bool:
        return any(len(need.goals) for need in self._needs(outcome))

    def further_orders(self, outcome: Outcome) -> list[Order]:
        needs = self._needs(outcome)
        more = split_shots(needs, _LATER_LEVELS)
        totals = [need.shots + own for need, own in zip(needs, more, strict=True)]
        warn_of_cost(self.pubs, totals, is_second_round=True)
        return self.orders(more)

    def _needs(self, outcome: Outcome) -> list[Need]:
        """For each pub, what those of its means need that are short of shots."""
        if (mitigator := outcome.mitigator) is None:
            return []
        needs = []
        for terms, measured in self._measured(outcome, mitigator):
            wanted = aims(terms)[terms.entries[:, 1]] ** 2
            shared = _calibration_variances(mitigator, measured)
            # Out of reach, the data is brought down to the calibration's share and no further.
            goals = np.where(
                shared < wanted, np.maximum(wanted - shared, _LEAST_SHARE_OF_DATA * wanted), shared
            )
            is_short = measured.variances.sum(axis=1) > goals
            variances = (measured.variances * measured.shots)[is_short]
            # No more than a first round may take.
            floor = np.sqrt(variances).sum(axis=1) ** 2 / (MOST_SHOTS * max(terms.num_bases, 1))
            points = np.array([len(each) for each in terms.points], np.int64)
            goals = np.maximum(goals[is_short] / MARGIN, floor)
            needs.append(Need(variances, goals, points, measured.shots))
        return needs

    def finish(self, outcome: Outcome) -> PrimitiveResult:
        mitigator = outcome.mitigator
        if outcome.failure is not None:
            raise SpamPairsError(
                f"This job has no calibration ({outcome.failure}). Its raw bits are intact, in "
                "`job.jobs`. Get a mitigator from a PairCorrelatedReadoutExperiment, and pass it "
                "with the job's id to `retrieve_job`."
            )
        results, misses = [], []
        for terms, measured in self._measured(outcome, mitigator):
            means = [
                numerics.mean_and_error(mitigator, parts) if mitigator else (0.0, 0.0)
                for parts in measured.parts
            ]
            values, errors = np.reshape(means, (-1, 2)).T
            observables = terms.entries[:, 1]
            values, wanted = values + np.take(terms.constants, observables), aims(terms)
            if terms.precision is not None:
                misses += [
                    (error / aim, aim, error**2 - data)
                    for error, aim, data in zip(
                        errors, wanted[observables], measured.variances.sum(axis=1), strict=True
                    )
                    if error > _TOLERATED_MISS * aim
                ]
            shape = terms.shape
            metadata = {
                "target_precision": float(wanted.max(initial=0))
                or terms.precision
                or DEFAULT_PRECISION,
                "shots": int(measured.shots.max(initial=0)),
                "total_shots": int(measured.shots @ [len(each) for each in terms.points]),
                "circuit_metadata": terms.metadata,
            }
            data = DataBin(evs=values.reshape(shape), stds=errors.reshape(shape), shape=shape)
            results.append(PubResult(data, metadata | outcome.remarks))
        if misses and mitigator is not None:
            warn(self._why_missed(*max(misses), mitigator, outcome.no_more_shots))
        self._parts.clear()
        return PrimitiveResult(results, {"version": 2})

    def _why_missed(
        self,
        times: float,
        aim: float,
        shared: float,
        mitigator: PairCorrelatedMitigator,
        no_more_shots: str | None,
    ) -> str:
        finding = f"A standard error is {times * aim:.2g}, above the precision of {aim:.2g}."
        if shared > (1 - _LEAST_SHARE_OF_DATA) * aim**2:
            advice = calibration_advice(
                mitigator.provenance.shots, shared / aim**2, self.has_budget
            )
            return (
                f"{finding} The calibration's share, {shared**0.5:.2g}, does not fall with more "
                f"shots of your circuits. {advice}"
            )
        if no_more_shots is not None:
            return (
                f"{finding} It needs more shots than this result holds, because {no_more_shots}. "
                "The values and their error bars are right."
            )
        return (
            f"{finding} The values scatter more than the first shots showed, as they can with "
            f"twirling's few masks. Ask for a precision of {aim / times / MARGIN:.2g} to reach it."
        )

    def _measured(
        self, outcome: Outcome, mitigator: PairCorrelatedMitigator | None
    ) -> Iterator[tuple[Terms, _Measured]]:
        first_slot = 0
        for terms in self.pubs:
            parts: list[list[numerics.Part]] = [[] for _ in terms.entries]
            variances = np.zeros((len(parts), terms.num_bases))
            shots = np.zeros(terms.num_bases)
            for basis in range(terms.num_bases):
                results = outcome.results[slot := first_slot + basis]
                counts = [result.data[REGISTER].num_shots for result in results]
                shots[basis] = sum(counts)
                for place, (result, count) in enumerate(zip(results, counts, strict=True)):
                    if (slot, place) not in self._parts:
                        assert mitigator is not None
                        self._parts[slot, place] = _parts_in(result, terms, basis, mitigator)
                    for entry, part in self._parts[slot, place].items():
                        parts[entry].append(part.scaled(count / shots[basis]))
                        variances[entry, basis] += parts[entry][-1].variance
            first_slot += terms.num_bases
            yield terms, _Measured(parts, variances, shots)


def _repeats(shots: int, points: int, settings: Settings, cap: int | None) -> tuple[int, int]:
    """How often a pub runs, and with how many shots."""
    if settings.twirls and settings.num_randomizations and settings.shots_per_randomization:
        return math.ceil(shots / settings.executions(1)), settings.executions(1)
    # Twirling rounds shots up, by less than what it makes of a single one.
    within_job = MAX_EXECUTIONS_PER_JOB // points - settings.executions(1)
    times = math.ceil(shots / min(cap or shots, max(within_job, FEWEST_SHOTS)))
    return times, math.ceil(shots / times)


def _parts_in(
    result: PubResult, terms: Terms, basis: int, mitigator: PairCorrelatedMitigator
) -> dict[int, numerics.Part]:
    """By entry, what one result of one basis adds to its mean."""
    bits = result.data[REGISTER]
    own = PubResult(DataBin(**{REGISTER: bits}, shape=bits.shape), result.metadata)
    readings = numerics.readings_of(own, terms.outline, mitigator)
    at_point = dict(zip(terms.points[basis], readings, strict=True))
    return {
        entry: numerics.part_of_mean(mitigator, at_point[point], diagonal)
        for entry, (point, observable) in enumerate(terms.entries.tolist())
        if (diagonal := terms.diagonals[observable].get(basis)) is not None
    }


def _calibration_variances(mitigator: PairCorrelatedMitigator, measured: _Measured) -> Floats:
    return np.array([numerics.calibration_variance(mitigator, parts) for parts in measured.parts])
