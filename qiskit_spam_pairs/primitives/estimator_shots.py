"""What a precision means, what it will cost, and how the shots are split over the bases.

A mean that sums B bases, with n_b shots of variance v_b each, has the variance sum_b v_b / n_b.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import NamedTuple

import numpy as np
from qiskit.transpiler import Target

from ..backends.plan import SECONDS_PER_JOB
from ..backends.route import Route
from ..bits import Floats, Ints
from ..errors import SpamPairsError, warn
from ..mitigator import PairCorrelatedMitigator, calibration_of
from ..model.readout_model import MIN_CONTRAST
from .estimator_bases import Terms

DEFAULT_PRECISION = 1 / 64  # IBM's
MARGIN = 1.15  # extra shots, since the variance that they are planned from is an estimate
MOST_SHOTS = 4_000_000  # per circuit on average; about 17 minutes of QPU time
FEWEST_SHOTS = 64  # one randomization, and enough for a basis to give its own error bar
# A sample that lacks a rare branch looks precise, and gets no second round. That biases a mean by
# up to its range over the first shots, so a basis starts with this many for each precision in it.
_SHOTS_PER_SPAN = 16
_USUAL_SHOTS_PER_JOB = 8000  # what the two seconds that IBM charges for a job buy on Heron
_GRID = 2 ** (1 / 8)  # levels of shots are chosen among the powers of this, which are 9% apart
_ASSUMED_ERROR = 0.025  # of a qubit that has not been calibrated, unless its device lists more
_MOST_GAIN = 100  # more would spend a fortune on an observable that cannot be corrected well
_FAR_MORE = 10  # times Qiskit's shots; correcting a wide parity alone can take several times
_FEW_SHOTS = 100_000  # under half a minute of QPU time, which deserves no warning


class PrecisionError(SpamPairsError, ValueError):
    """Qiskit's Estimators raise a ``ValueError`` for a bad precision."""


def checked_precision(precision: object, name: str = "precision") -> float | None:
    if precision is None:
        return None
    if isinstance(precision, bool) or not isinstance(precision, Real):
        raise PrecisionError(f"`{name}` must be a positive number, not {precision!r}.")
    if not 0 < float(precision) < math.inf:
        raise PrecisionError(
            f"Shots cannot give a `{name}` of {precision}. Pass a positive, finite one."
        )
    return float(precision)


def aims(terms: Terms) -> Floats:
    """The standard error that each observable is to reach, in its own units."""
    sizes = [sum(map(abs, observable.values())) for observable in terms.observables]
    unit = np.array(sizes) if _is_relative(terms) else np.ones(len(sizes))
    return _precision(terms) * unit


@dataclass(frozen=True, eq=False)
class Need:
    """What R means that share B bases need.

    Attributes:
        variances: Of one shot of each basis, in each mean, (R, B).
        goals: The variance that each mean may have, (R,).
        points: How many times each basis runs, (B,).
        shots: The shots that each basis has already, (B,).
        least: The fewest that each may end with, (B,).
    """

    variances: Floats
    goals: Floats
    points: Ints
    shots: Floats
    least: Floats | float = FEWEST_SHOTS

    def fewest_shots(self) -> Floats:
        """The total for each basis, (B,): the most that any one mean wants of it.

        One mean takes n_b = max(m_b, k sqrt(v_b)), for the least shots m_b. Over the bases F that
        are above their least, k = sum_F sqrt(v_b) / (goal - sum of v_b / m_b over the others).
        """
        deviations = np.sqrt(self.variances)
        least = np.where(self.shots > 0, self.shots, self.least)
        is_free = deviations > 0
        while True:
            room = self.goals - (self.variances / least * ~is_free).sum(axis=1)
            total = (deviations * is_free).sum(axis=1)
            wanted = deviations * (total / np.where(total > 0, room, 1))[:, None]
            if not (is_free & (wanted < least)).any():
                return np.maximum(least, (wanted * is_free).max(axis=0, initial=0))
            is_free &= wanted >= least

    def is_met_by(self, more: Floats) -> bool:
        shots = self.shots + more
        return bool(
            (shots >= self.least).all() and (self.variances @ (1 / shots) <= self.goals).all()
        )


def split_shots(needs: Sequence[Need], most_levels: int, route: Route | None = None) -> list[Ints]:
    """The shots to add to each basis of each need. They take at most ``most_levels`` values."""
    wanted = np.concatenate([need.fewest_shots() - need.shots for need in needs])
    points = np.concatenate([need.points for need in needs])
    ends = np.cumsum([len(need.points) for need in needs])[:-1]
    rounded, runs = np.zeros(len(wanted)), wanted > 0
    if runs.any():
        seconds = route.seconds_per_shot() if route and route.is_on_ibm else None
        job_cost = SECONDS_PER_JOB / seconds if seconds else _USUAL_SHOTS_PER_JOB
        rounded[runs] = _in_levels(wanted[runs], points[runs], most_levels, job_cost)

    def scaled(factor: float) -> list[Ints]:
        shots = np.maximum(np.ceil(rounded * factor), FEWEST_SHOTS) * runs
        return np.split(shots.astype(np.int64), ends)

    # Rounding up gave some bases more than they need, so all can do with less.
    factor = 1.0
    while factor * rounded.max(initial=0) > FEWEST_SHOTS and all(
        map(Need.is_met_by, needs, scaled(factor / _GRID**0.25))
    ):
        factor /= _GRID**0.25
    return scaled(factor)


def _in_levels(wanted: Floats, points: Ints, most_levels: int, job_cost: float) -> Floats:
    """Round up to the levels that cost the least, if each is a job that costs so many shots."""
    steps = np.ceil(np.log(np.maximum(wanted, FEWEST_SHOTS)) / np.log(_GRID) - 1e-9)
    distinct, owner = np.unique(steps, return_inverse=True)
    values = _GRID**distinct
    below = np.concatenate([[0], np.cumsum(np.bincount(owner, points))])
    # best[j] is the least cost of the j smallest values, and the last value of each of its levels.
    best = [(cost, list[int]()) for cost in [0.0] + [np.inf] * len(values)]
    for _ in range(most_levels):
        best = best[:1] + [
            min(
                (cost + job_cost + (below[j + 1] - below[i]) * value, [*tops, j])
                for i, (cost, tops) in enumerate(best[: j + 1])
            )
            for j, value in enumerate(values)
        ]
    tops = np.array(best[-1][1])
    return values[tops[np.searchsorted(tops, owner)]]


class Readout(NamedTuple):
    """What is expected of a qubit.

    Attributes:
        error: Its mean readout error e.
        variance: The variance u that a calibration leaves in its rates.
        is_dead: Whether the last calibration found it so, or else the backend lists it so.
    """

    error: float
    variance: float
    is_dead: bool


@dataclass(frozen=True, eq=False)
class Forecast:
    """A pub's errors, if its terms were independent and each as noisy as it can be.

    A term c P on the qubits S has the variance c^2 / prod_S (1 - 2 e_q)^2 in one shot, for the
    mean readout errors e_q. If P is near +-1, a calibration whose rates have the variances u_q
    adds c^2 sum_S 4 u_q / (1 - 2 e_q)^2.

    Attributes:
        need: Its bases' variances, and each observable's goal.
        calibration: The calibration's share of each observable's variance.
    """

    terms: Terms
    need: Need
    calibration: Floats


def forecast(terms: Terms, readout: Mapping[int, Readout]) -> Forecast:
    errors, rate_variances, _ = np.array([readout[qubit] for qubit in terms.qubits], float).T
    contrasts = np.maximum(abs(1 - 2 * errors), 1 / _MOST_GAIN)
    uncertainty = 4 * rate_variances / contrasts**2
    variances, spans = np.zeros((2, len(terms.observables), terms.num_bases))
    calibration = np.zeros(len(terms.observables))
    for row, observable in enumerate(terms.observables):
        for label, value in observable.items():
            support = np.frombuffer(label.encode(), np.uint8) != ord("I")
            gain = 1 / max(float(np.prod(contrasts[support])) ** 2, 1 / _MOST_GAIN)
            variances[row, terms.basis_of[label]] += value**2 * gain
            spans[row, terms.basis_of[label]] += 2 * abs(value)
            calibration[row] += value**2 * uncertainty[support].sum()
    goals = _planned_errors(terms) ** 2
    if terms.precision is not None:
        # Room is left for half of the calibration's largest share. Beyond the aim, shots help less
        # and less, and the goal rises to twice that share. The two lines meet at the aim.
        wanted = aims(terms) ** 2
        room = np.maximum(wanted - calibration / 2, 2 * calibration - 1.5 * wanted)
        goals = np.where(calibration < wanted, np.minimum(goals, room), room)
    points = np.array([len(each) for each in terms.points], np.int64)
    reached = np.maximum(aims(terms), np.sqrt(goals)).clip(min=1e-300)
    least = np.maximum(_SHOTS_PER_SPAN * (spans / reached[:, None]).max(axis=0), FEWEST_SHOTS)
    need = Need(variances, goals / MARGIN, points, np.zeros(terms.num_bases), least)
    return Forecast(terms, need, calibration)


def expected_readout(
    qubits: Sequence[int],
    mitigator: PairCorrelatedMitigator | None,
    target: Target | None,
    calibration_shots: float,
) -> dict[int, Readout]:
    """As the mitigator has it, where it does.

    Otherwise e is a cautious guess, and u is 2 e (1 - e) / N, since a calibration of N shots sees
    each state of a qubit N / 2 times.
    """
    listed = target["measure"] if target is not None and "measure" in target else {}
    found = {}
    for qubit in qubits:
        error = max(_ASSUMED_ERROR, getattr(listed.get((qubit,)), "error", None) or 0)
        is_dead = abs(1 - 2 * error) < MIN_CONTRAST
        found[qubit] = Readout(error, 2 * error * (1 - error) / calibration_shots, is_dead)
    if mitigator is not None:
        known = calibration_of(mitigator)
        scale = known.provenance.shots / calibration_shots if known.provenance.shots else 1
        errors = known.model.average_flip_rates().mean(axis=1)
        variances = scale * (known.model.rate_errors**2).mean(axis=1)
        for qubit, error, variance in zip(mitigator.qubits, errors, variances, strict=True):
            found[qubit] = Readout(error, variance, qubit in known.verdict.dead_qubits)
    return found


def is_too_fine(found: Forecast) -> bool:
    """Judged by the precision alone, so that a slip of the exponent is not run at some cost."""
    return found.terms.precision is not None and found.terms.precision < finest_precision(found)


def finest_precision(found: Forecast) -> float:
    """The one that takes ``MOST_SHOTS`` for each basis."""
    terms, variances = found.terms, found.need.variances
    is_measured = variances.any(axis=1)
    units = aims(replace(terms, precision=1.0, is_relative=_is_relative(terms)))[is_measured]
    deviations = np.sqrt(variances[is_measured]).sum(axis=1) / units
    return float(deviations.max(initial=0)) * (MARGIN / MOST_SHOTS / terms.num_bases) ** 0.5


def advice_to_fit(
    forecasts: Sequence[Forecast],
    readout: Mapping[int, Readout],
    cost_of: Callable[[Sequence[Forecast]], int],
    room: int,
) -> str:
    """Name about the finest precision, for all pubs, whose first round takes at most ``room``."""
    pubs = [each.terms for each in forecasts]
    least = cost_of([replace(each, need=_least_need(each.need)) for each in forecasts])
    if least > room:
        return (
            f"No precision would fit. Raise `max_shots` by at least {least - room}, or lower "
            "`shot_budget`, or pass fewer observables and parameter values."
        )
    is_default = all(terms.precision is None for terms in pubs)
    precision = max(min(map(_precision, pubs)) / 1e3, *map(finest_precision, forecasts))
    while True:
        precision = _rounded_up(precision)
        asked = [
            replace(t, precision=precision, is_relative=t.is_relative or is_default) for t in pubs
        ]
        found = [forecast(terms, readout) for terms in asked]
        # Where the calibration is too short for a precision, its shots are few but miss it.
        excess = max(
            float((f.calibration / aims(f.terms).clip(min=1e-150) ** 2).max()) for f in found
        )
        if excess <= 1 and (excess := cost_of(found) / room) <= 1:
            break
        precision *= max(excess**0.4, 1.01)
    setting = " with `options.relative_precision = True`" * (is_default and not pubs[0].is_relative)
    return f"A precision of {precision:.2g} would fit{setting}."


def _least_need(need: Need) -> Need:
    return replace(need, variances=0 * need.variances, least=FEWEST_SHOTS)


def _rounded_up(number: float) -> float:
    """To two digits."""
    step = 10 ** (math.floor(math.log10(number)) - 1)
    return math.ceil(number / step) * step


def warn_of_calibration(forecasts: Sequence[Forecast], shots: float, has_budget: bool) -> None:
    """For the observable whose precision the calibration's share passes by the most."""
    cases = [
        (share / aim**2, aim)
        for found in forecasts
        if found.terms.precision is not None
        for share, aim in zip(found.calibration, aims(found.terms), strict=True)
        if share > aim**2
    ]
    if cases:
        excess, aim = max(cases)
        warn(
            f"A precision of {aim:.2g} may be out of reach: a calibration of {shots:.0f} shots can "
            f"itself leave an error of {aim * excess**0.5:.2g}, which more shots of your circuits "
            f"do not lower. Their shots are cut to match. "
            + calibration_advice(shots, excess, has_budget)
        )


def calibration_advice(shots: float | None, excess: float, has_budget: bool) -> str:
    """``excess`` is the calibration's variance over the wanted one, of which it may take half."""
    if not shots:
        return "Pass a `mitigator` that was calibrated with more shots."
    rounded = round(_rounded_up(2 * excess * shots))
    if has_budget:
        return f"Raise `shot_budget` to {rounded}, or ask for a coarser precision."
    return f"Pass a `mitigator` of {rounded} shots, or raise `shot_budget` from 0 to that."


def warn_of_cost(
    pubs: Sequence[Terms],
    shots: Sequence[Ints | Floats],
    route: Route,
    *,
    is_second_round: bool = False,
) -> None:
    """Qiskit's Estimators give each basis 1 / precision^2 shots, whatever the coefficients."""
    points = [np.array([len(each) for each in terms.points]) for terms in pubs]
    ours = [int(runs @ own) for runs, own in zip(points, shots, strict=True)]
    qiskits = sum(n.sum() * _precision(t) ** -2 for n, t in zip(points, pubs, strict=True))
    if sum(ours) <= max(_FAR_MORE * qiskits, _FEW_SHOTS):
        return
    terms, times = pubs[int(np.argmax(ours))], sum(ours) / qiskits
    coarser = f"{_precision(terms) * times**0.5:.2g}"
    if terms.precision is None:
        advice = f"`options.default_precision = {coarser}` and `options.relative_precision = True`"
    else:
        advice = f"a `precision` of {coarser}"
    sizes = [sum(value**2 for value in each.values()) for each in terms.observables]
    if not _is_relative(terms) and max(sizes) > 1:
        cause = "counts in the observable's own units"
        advice += ", or `options.relative_precision = True`"
        is_zipped = len(terms.entries) < len(sizes) * math.prod(terms.parameter_shape)
        if is_zipped and max(sizes) > 2 * np.mean(sizes):
            cause += ", and all points of a pub get the shots of its largest observable"
            advice += ", or give the large observables pubs of their own"
    else:
        cause = "holds after the correction, which amplifies the noise of these qubits"
    if is_second_round:
        cause += ", and the first shots fell short of it"
    seconds = route.seconds_per_shot()
    time = f" (about {sum(ours) * seconds:.0f} seconds of QPU time)" if seconds else ""
    warn(
        f"This run takes {sum(ours)} shots{time}, {times:.0f} times what Qiskit's Estimator would, "
        f"because the precision of {_precision(terms):.3g} {cause}. To spend less, use {advice}. "
        "`options.max_shots` sets a limit."
    )


def _precision(terms: Terms) -> float:
    return terms.precision or DEFAULT_PRECISION


def _planned_errors(terms: Terms) -> Floats:
    """With no precision, the error of 4096 shots in each basis, which is within the aim."""
    if terms.precision is not None:
        return aims(terms)
    return _precision(terms) * np.array([math.hypot(*each.values()) for each in terms.observables])


def _is_relative(terms: Terms) -> bool:
    return terms.is_relative or terms.precision is None
