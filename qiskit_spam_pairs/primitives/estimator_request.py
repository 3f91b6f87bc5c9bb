"""An Estimator's run: its description, the shots that it orders, and its result."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from qiskit.primitives import PrimitiveResult
from qiskit.primitives.containers.sampler_pub import SamplerPub

from ..backends.route import MAX_EXECUTIONS_PER_JOB, Route
from ..backends.settings import Settings
from ..bits import Ints
from ..errors import SpamPairsError, listing, warn
from ..mitigator import PairCorrelatedMitigator, corrector_of
from . import estimator_shots
from .estimator_bases import Terms
from .estimator_means import PubMeans, PubShots, qubits_under
from .estimator_shots import (
    FEWEST_SHOTS,
    MARGIN,
    MOST_SHOTS,
    Forecast,
    Need,
    Readout,
    aims,
    split_shots,
)
from .keeper import CalibrationKeeper
from .request import Order, Outcome, Request

_TOLERATED_MISS = 1.05  # a standard error is itself no surer than this
_LEAST_SHARE_OF_DATA = 0.25  # of the wanted variance; more shots would only polish the rest
_MOST_LEVELS = 4  # of shots, one job each; with more, the shots fall by only a few percent
_LATER_LEVELS = 2  # each further job takes one of the few tags that IBM allows


class Spending:
    """What a run orders, within its limit.

    Attributes:
        first_orders: Those that the forecast asks for.
        is_cut_short: Whether the limit allowed fewer further shots than were wanted.
    """

    def __init__(
        self,
        pubs: Sequence[Terms],
        circuits: Sequence[SamplerPub],
        route: Route,
        readout: Mapping[int, Readout],
        keeper: CalibrationKeeper,
        max_shots: int | None,
    ) -> None:
        """``circuits`` holds the pub of each slot."""
        self._pubs, self._circuits, self._route, self._readout = pubs, circuits, route, readout
        self._calibration_shots, self._has_budget = keeper.expected_shots, bool(keeper.budget)
        self._limit, self._spent, self.is_cut_short = max_shots, 0, False
        self._refuse_dead_qubits()
        self._forecasts = [
            estimator_shots.forecast(each, readout) for each in pubs if each.num_bases
        ]
        for each in filter(estimator_shots.is_too_fine, self._forecasts):
            advice = (
                f"Ask for {estimator_shots.finest_precision(each) * 1.05:.2g} or a coarser one."
            )
            raise estimator_shots.PrecisionError(
                f"The precision {each.terms.precision:g} needs over {MOST_SHOTS} shots for each "
                f"circuit, which is the limit. {self._advice(keeper.budget) or advice}"
            )
        self._first_shots = self._split(self._forecasts)
        self.first_orders = self._orders(self._first_shots)

    def begin(self, calibration_shots: int) -> None:
        """Refuse a first round beyond the limit, and warn of one that is dear or futile."""
        if not self.spend(total := calibration_shots + self._cost(self.first_orders)):
            calibration = f", {calibration_shots} of them to calibrate" * bool(calibration_shots)
            raise SpamPairsError(
                f"This run needs {total} shots{calibration}, and `max_shots` is {self._limit}. "
                f"Nothing was submitted. {self._advice(calibration_shots)}"
            )
        estimator_shots.warn_of_calibration(
            self._forecasts, self._calibration_shots, self._has_budget
        )
        pubs = [each.terms for each in self._forecasts]
        estimator_shots.warn_of_cost(pubs, self._first_shots, self._route)

    def spend(self, shots: int) -> bool:
        fits = self._limit is None or self._spent + shots <= self._limit
        self._spent += shots * fits
        return fits

    def further_orders(self, needs: Sequence[Need]) -> list[Order]:
        """As much of what the means of each pub need as the limit allows."""
        more = split_shots(needs, _LATER_LEVELS, self._route)
        while self._limit and (cost := self._cost(self._orders(more))) > self._limit - self._spent:
            # It goes round again only where twirling rounds the shots up.
            share, self.is_cut_short = (self._limit - self._spent) / cost, True
            fewer = [(own * share).astype(np.int64) for own in more]
            more = [own * (own >= FEWEST_SHOTS) for own in fewer]
        totals = [need.shots + own for need, own in zip(needs, more, strict=True)]
        if any(own.any() for own in more):
            estimator_shots.warn_of_cost(self._pubs, totals, self._route, is_second_round=True)
        self.spend(self._cost(orders := self._orders(more)))
        return orders

    def _refuse_dead_qubits(self) -> None:
        dead = {qubit for qubit, each in self._readout.items() if each.is_dead}
        needed = {q for terms in self._pubs for own in qubits_under(terms, dead) for q in own}
        if needed:
            raise SpamPairsError(
                f"An observable acts on qubit(s) {listing(sorted(needed))}, which the latest "
                "calibration, ours or else the backend's, found dead. Nothing was submitted. Lay "
                "the circuit out on others. If they have recovered, pass a new `mitigator`."
            )

    def _advice(self, calibration_shots: int) -> str:
        if self._limit is None:
            return ""
        return estimator_shots.advice_to_fit(
            self._forecasts,
            self._readout,
            lambda forecasts: self._cost(self._orders(self._split(forecasts))),
            self._limit - calibration_shots,
        )

    def _split(self, forecasts: Sequence[Forecast]) -> list[Ints]:
        return split_shots([each.need for each in forecasts], _MOST_LEVELS, self._route)

    def _orders(self, shots: Sequence[Ints]) -> list[Order]:
        """For each pub's shots by basis. A circuit is repeated if it cannot take them at once."""
        settings, cap = self._route.settings, self._route.limits.shots
        orders = []
        for pub, (slot, wanted) in zip(self._circuits, enumerate(np.hstack(shots)), strict=True):
            if wanted:
                times, each = _repeats(int(wanted), pub.size, settings, cap)
                pub = SamplerPub(pub.circuit, pub.parameter_values, each, validate=False)
                orders += [(slot, pub)] * times
        return orders

    def _cost(self, orders: Sequence[Order]) -> int:
        executions = self._route.settings.executions
        return sum(pub.size * executions(pub.shots) for _, pub in orders)


@dataclass(eq=False)
class EstimatorRequest(Request):
    """The slots are the bases of the first pub, then those of the second, and so on.

    Attributes:
        has_budget: Whether the Estimator calibrates for itself.
        spending: None if there is nothing to run, or if the request is a retrieved one.
    """

    KIND = "estimator"
    NEEDS_CALIBRATION = True

    pubs: Sequence[Terms]
    has_budget: bool
    spending: Spending | None = None
    _means: dict[int, PubMeans] = field(default_factory=dict)

    def describe(self, settings: Settings) -> dict[str, Any]:
        pubs = [{each.name: getattr(pub, each.name) for each in fields(pub)} for pub in self.pubs]
        return {"pubs": pubs, "has_budget": self.has_budget}

    @classmethod
    def restore(
        cls, description: Mapping[str, Any], jobs: Sequence[tuple[Any, Sequence[int]]]
    ) -> EstimatorRequest:
        return cls([Terms(**pub) for pub in description["pubs"]], description["has_budget"])

    def check(self, calibration_shots: int) -> None:
        assert self.spending is not None
        self.spending.begin(calibration_shots)

    def spend(self, shots: int) -> bool:
        return self.spending is not None and self.spending.spend(shots)

    def wants_more(self, outcome: Outcome) -> bool:
        return any(len(need.goals) for need in self._needs(outcome))

    def further_orders(self, outcome: Outcome) -> list[Order]:
        assert self.spending is not None
        return self.spending.further_orders(self._needs(outcome))

    def _needs(self, outcome: Outcome) -> list[Need]:
        """For each pub, what those of its means need that are short of shots."""
        if outcome.mitigator is None:
            return []
        needs = []
        for terms, measured in zip(self.pubs, self._measured(outcome), strict=True):
            wanted, shared = aims(terms)[terms.entries[:, 1]] ** 2, measured.shared_variances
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
            needs.append(Need(variances, goals, points, measured.shots, least=0))
        return needs

    def finish(self, outcome: Outcome) -> PrimitiveResult:
        mitigator = outcome.mitigator
        if outcome.failure is not None:
            raise SpamPairsError(
                f"This job has no calibration ({outcome.failure}). Its raw bits are intact, in "
                "`job.jobs`. Get a mitigator from a PairCorrelatedReadoutExperiment, and pass it "
                "with the job's id to `retrieve_job`."
            )
        results, misses, every = [], [], self._measured(outcome)
        for terms, measured in zip(self.pubs, every, strict=True):
            wanted = aims(terms)
            if terms.precision is not None:
                own_aims = wanted[terms.entries[:, 1]]
                rows = (
                    measured.errors / own_aims.clip(min=1e-300),
                    own_aims,
                    measured.shared_variances,
                    measured.dead_variances,
                )
                misses += [row for row in zip(*rows, strict=True) if row[0] > _TOLERATED_MISS]
            metadata = {
                "target_precision": float(wanted.max(initial=0))
                or terms.precision
                or estimator_shots.DEFAULT_PRECISION,
                "shots": int(measured.shots.max(initial=0)),
                "total_shots": int(measured.shots @ [len(each) for each in terms.points]),
                "circuit_metadata": terms.metadata,
            }
            results.append(measured.result(metadata | outcome.remarks))
        if dead := sorted({qubit for each in every for qubit in each.dead_qubits}):
            lost = sum(np.count_nonzero(np.isnan(each.errors)) for each in every)
            warn(
                f"The calibration found qubit(s) {listing(dead)} dead, so the {lost} value(s) "
                "that act on them are NaN. Lay the circuit out on others to get those."
            )
        if misses and mitigator is not None:
            warn(self._why_missed(*max(misses), mitigator, outcome.no_more_shots))
        self._means.clear()
        return PrimitiveResult(results, {"version": 2})

    def _why_missed(
        self,
        times: float,
        aim: float,
        shared: float,
        of_dead: float,
        mitigator: PairCorrelatedMitigator,
        no_more_shots: str | None,
    ) -> str:
        finding = f"A standard error is {times * aim:.2g}, above the precision of {aim:.2g}."
        if of_dead > max(shared, aim**2) / 2:
            return (
                f"{finding} Much of it is the unknown state of a dead neighbour, which no shots "
                "lower. Lay the circuit out so that it leaves that qubit alone."
            )
        if shared > (1 - _LEAST_SHARE_OF_DATA) * aim**2:
            advice = estimator_shots.calibration_advice(
                mitigator.provenance.shots, shared / aim**2, self.has_budget
            )
            return (
                f"{finding} The calibration's share, {shared**0.5:.2g}, does not fall with more "
                f"shots of your circuits. {advice}"
            )
        if self.spending is not None and self.spending.is_cut_short:
            no_more_shots = no_more_shots or "`max_shots` allowed no more"
        if no_more_shots is not None:
            return (
                f"{finding} It needs more shots than this result holds, because {no_more_shots}. "
                "The values and their error bars are right."
            )
        return (
            f"{finding} The values scatter more than the first shots showed, as they can with "
            f"twirling's few masks. Ask for a precision of {aim / times / MARGIN:.2g} to reach it."
        )

    def _measured(self, outcome: Outcome) -> list[PubMeans]:
        """A pub is evaluated again only if it has got more shots, or another calibration."""
        corrector = None if outcome.mitigator is None else corrector_of(outcome.mitigator)
        first_slot = 0
        for place, terms in enumerate(self.pubs):
            results = [outcome.results[first_slot + basis] for basis in range(terms.num_bases)]
            shots = PubShots(terms, results, corrector)
            if place not in self._means or not shots.is_like(self._means[place].origin):
                self._means[place] = PubMeans(shots)
            first_slot += terms.num_bases
        return [self._means[place] for place in range(len(self.pubs))]


def _repeats(shots: int, points: int, settings: Settings, cap: int | None) -> tuple[int, int]:
    """How often a pub runs, and with how many shots."""
    if settings.twirls and settings.num_randomizations and settings.shots_per_randomization:
        return math.ceil(shots / settings.executions(1)), settings.executions(1)
    # Twirling rounds shots up, by less than what it makes of a single one.
    within_job = MAX_EXECUTIONS_PER_JOB // points - settings.executions(1)
    times = math.ceil(shots / min(cap or shots, max(within_job, FEWEST_SHOTS)))
    return times, math.ceil(shots / times)
