"""What a precision means, and what it will cost before anything has been measured."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
from qiskit.transpiler import Target

from ...bits import Floats, Ints
from ...errors import SpamPairsError, warn
from ...mitigator import PairCorrelatedMitigator
from . import numerics
from .bases import Terms
from .shot_split import Need

DEFAULT_PRECISION = 1 / 64  # IBM's
MARGIN = 1.15  # extra shots, since the variance that they are planned from is an estimate
MOST_SHOTS = 4_000_000  # per circuit on average; about 17 minutes of QPU time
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


def forecast(terms: Terms, readout: Mapping[int, tuple[float, float]]) -> Forecast:
    """``readout`` holds e and u of each measured qubit."""
    errors, rate_variances = np.reshape([readout[qubit] for qubit in terms.qubits], (-1, 2)).T
    contrasts = np.maximum(abs(1 - 2 * errors), 1 / _MOST_GAIN)
    uncertainty = 4 * rate_variances / contrasts**2
    variances = np.zeros((len(terms.observables), terms.num_bases))
    calibration = np.zeros(len(terms.observables))
    for row, observable in enumerate(terms.observables):
        for label, value in observable.items():
            support = np.frombuffer(label.encode(), np.uint8) != ord("I")
            gain = 1 / max(float(np.prod(contrasts[support])) ** 2, 1 / _MOST_GAIN)
            variances[row, terms.basis_of[label]] += value**2 * gain
            calibration[row] += value**2 * uncertainty[support].sum()
    goals = _planned_errors(terms) ** 2
    if terms.precision is not None:
        # Room is left for half of the calibration's largest share. Beyond the aim, shots help less
        # and less, and the goal rises to twice that share. The two lines meet at the aim.
        wanted = aims(terms) ** 2
        room = np.maximum(wanted - calibration / 2, 2 * calibration - 1.5 * wanted)
        goals = np.where(calibration < wanted, np.minimum(goals, room), room)
    points = np.array([len(each) for each in terms.points], np.int64)
    need = Need(variances, goals / MARGIN, points, np.zeros(terms.num_bases))
    return Forecast(terms, need, calibration)


def expected_readout(
    qubits: Sequence[int],
    mitigator: PairCorrelatedMitigator | None,
    target: Target | None,
    calibration_shots: float,
) -> dict[int, tuple[float, float]]:
    """Each qubit's mean error e, and the variance u that a calibration leaves in its rates.

    They are the mitigator's where it has them. Otherwise e is a cautious guess, and u is
    2 e (1 - e) / N, since a calibration of N shots sees each state of a qubit N / 2 times.
    """
    listed = target["measure"] if target is not None and "measure" in target else {}
    found = {}
    for qubit in qubits:
        error = max(_ASSUMED_ERROR, getattr(listed.get((qubit,)), "error", None) or 0)
        found[qubit] = error, 2 * error * (1 - error) / calibration_shots
    if mitigator is not None:
        errors = dict(zip(mitigator.qubits, numerics.flip_rates(mitigator).mean(1), strict=True))
        known, shots = [qubit for qubit in qubits if qubit in errors], mitigator.provenance.shots
        scale = shots / calibration_shots if shots else 1
        for qubit, variance in zip(known, numerics.rate_variances(mitigator, known), strict=True):
            found[qubit] = errors[qubit], scale * variance
    return found


def refuse_too_fine(found: Forecast) -> None:
    """Judged by the precision alone, so that a slip of the exponent is not run at some cost."""
    terms, need = found.terms, found.need
    if terms.precision is not None:
        is_measured = need.variances.any(axis=1)
        deviations = np.sqrt(need.variances[is_measured]).sum(axis=1)
        with np.errstate(over="ignore", divide="ignore"):
            shots = MARGIN * ((deviations / _planned_errors(terms)[is_measured]) ** 2).max(
                initial=0
            )
        if shots > MOST_SHOTS * terms.num_bases:
            raise PrecisionError(
                f"The precision {terms.precision:g} needs about {shots / terms.num_bases:.2g} "
                f"shots for each circuit; the limit is {MOST_SHOTS}. Ask for a coarser one."
            )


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
    needed = 2 * excess * shots
    step = 10 ** (math.floor(math.log10(needed)) - 1)
    rounded = math.ceil(needed / step) * step
    if has_budget:
        return f"Raise `shot_budget` to {rounded}, or ask for a coarser precision."
    return f"Pass a `mitigator` of {rounded} shots, or raise `shot_budget` from 0 to that."


def warn_of_cost(
    pubs: Sequence[Terms], shots: Sequence[Ints | Floats], *, is_second_round: bool = False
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
    warn(
        f"This run takes {sum(ours)} shots, {times:.0f} times what Qiskit's Estimator would, "
        f"because the precision of {_precision(terms):.3g} {cause}. To spend less, use {advice}."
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
