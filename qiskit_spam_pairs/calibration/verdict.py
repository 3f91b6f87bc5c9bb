"""What a user should know before trusting a calibration. See "The verdict" in docs/method.md."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy.special import chdtrc

from ..bits import Floats, distinct_rows
from ..errors import listing
from ..model.preparation import Source
from ..model.readout_model import ReadoutModel
from ..provenance import RunningOrder
from .bursts import Bursts
from .flip_rates import mimics_of_memory
from .moments import Moments, away_from_certainty
from .sparse_fit import SparseFit
from .validation import HeldOutErrors
from .wrong_starts import Doubt, WrongStarts

NOISY = 0.15  # a mean error at which one qubit doubles the shots that a parity needs
# Misfits of a flip rate. The first is about the drift within a run on a quiet chip. Beyond the
# others, a corrected value can be off by more than its error bar allows for.
_NOTABLE_MISFIT = 0.004
_LARGE_MISFIT = 0.01
_LARGE_IN_ONE_STATE = 0.04

_FALSE_MISFIT_CHANCE = 1e-3  # per calibration; low, since a misfit leads to warnings
_OUTLIER = 6.0  # standard errors that no circuit of a large calibration reaches by chance

_OUTSIDERS = (
    "are disturbed by qubits that the model does not hold, such as those of another component of a "
    "ParallelExperiment."
)
_OTHER_ORDER = "are not fully reset and the circuits ran in another order than was assumed"
_FAILED_PREMISES = {
    Doubt.COPIED: "the backend does not take the three readings separately, where they stand",
    Doubt.UNSTEADY: "too few shots kept the prepared state through three readings",
    Doubt.ONLY_ZEROS: "the prepared 0s and 1s disagree: the 1s lack the wrong starts of the 0s",
}


@dataclass(frozen=True)
class Verdict:
    """Findings about a calibration. Qubits are physical, and an error is ``None`` if unknown.

    The errors are root-mean-square errors, per qubit, of the flip rates and pair covariances
    predicted for circuits that the fit did not use. They leave out clusters, pairs that are too
    weak to name, and measured columns that took the model's place. A note says so if any is held.

    Attributes:
        cross_validated_error: That error for this model.
        product_error: That error for the averaged product model.
        shot_noise: What shot noise alone contributes to both.
        unexplained_error: What is left of this model's error beyond shot noise.
        dead_qubits: Qubits whose reading says too little to be corrected. Using one is an error.
        inverted_qubits: Qubits that misread 0 or 1 more often than not. Using one warns.
        noisy_qubits: Other qubits with a mean error above 15%. Using one warns.
        missing_states: Prepared states that were planned but returned no data.
        problems: The reasons why the calibration as a whole should not be used.
        notes: Everything else that was found, with its size and what helps.
        unreliable_qubits: Qubits whose errors the model misses by much. Using one warns.
    """

    cross_validated_error: float | None
    product_error: float | None
    shot_noise: float | None
    unexplained_error: float | None
    dead_qubits: tuple[int, ...]
    inverted_qubits: tuple[int, ...]
    noisy_qubits: tuple[int, ...]
    missing_states: tuple[str, ...]
    problems: tuple[str, ...]
    notes: tuple[str, ...]
    unreliable_qubits: tuple[int, ...] = ()

    # Whether crosstalk matters follows from the model, so a mitigator adds that. It is no field.
    _opening: ClassVar[object] = "To learn whether crosstalk matters, print `mitigator.verdict`."

    @property
    def quality(self) -> str:
        """``"good"``, or ``"bad"`` if there are ``problems``."""
        return "bad" if self.problems else "good"

    def __str__(self) -> str:
        quality = f"The calibration's quality is {self.quality}."
        remarks = [f"- {each}" for each in (*self.problems, *self.notes)]
        return "\n".join([str(self._opening), quality, *remarks])

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_opening": str(self._opening)}


def with_opening(verdict: Verdict, opening: object) -> Verdict:
    """An equal verdict that prints ``opening`` first. That is not turned into text until then."""
    opened = replace(verdict)
    object.__setattr__(opened, "_opening", opening)
    return opened


def judge(
    model: ReadoutModel,
    moments: Moments | None = None,
    misfit: Misfit | None = None,
    errors: HeldOutErrors | None = None,
    *,
    missing: Sequence[str] = (),
    notes: Sequence[str] = (),
    unmodelled: Sequence[int] = (),
    order: RunningOrder = RunningOrder.UNSTATED,
) -> Verdict:
    """A calibration is bad if most of its qubits are flawed. Otherwise flaws are raised on use."""
    dead, inverted, noisy = [], [], []
    for index, rates in enumerate(model.average_flip_rates()):
        if model.is_dead(index):
            dead.append(model.qubits[index])
        elif rates.max() > 0.5:
            inverted.append(model.qubits[index])
        elif rates.mean() > NOISY:
            noisy.append(model.qubits[index])
    flaws = [
        f"Qubit(s) {listing(qubits)} {finding}"
        for qubits, finding in [
            (dead, "are dead and cannot be corrected. Avoid them; the others remain usable."),
            (inverted, "misread 0 or 1 more often than not. They are corrected, but check them."),
            (noisy, f"have a mean error above {NOISY:.0%}. Correcting them costs many shots."),
        ]
        if qubits
    ]
    notes, unreliable = (
        [*notes, *notes_on_order(order)],
        {model.qubits[index] for index in unmodelled},
    )
    if unreliable:
        flaws.append(
            f"Qubits {listing(sorted(unreliable))} flip together in a set larger than the model "
            "can hold. A parity of three or more of them may be off beyond its error bar."
        )
    if misfit is not None:
        is_alive = ~np.isin(model.qubits, dead)
        is_large = (misfit.typical > _LARGE_MISFIT) | (misfit.worst > _LARGE_IN_ONE_STATE)
        is_notable = (misfit.typical > _NOTABLE_MISFIT) & ~is_large
        unreliable.update(np.array(model.qubits)[is_large & is_alive].tolist())
        flaws += _misfit_finding(model, misfit, np.flatnonzero(is_large & is_alive).tolist(), order)
        notes += _misfit_finding(
            model, misfit, np.flatnonzero(is_notable & is_alive).tolist(), order
        )
    if missing:
        notes.append(missing_finding(missing))

    is_bad = 2 * len({*dead, *inverted, *noisy, *unreliable}) > model.size
    problems = flaws if is_bad else []
    if moments is not None and len(dead) > 1 and (moments.rates == moments.states).all():
        problems.append(
            "Every shot read all zeros. BackendSamplerV2 reports that for a backend that "
            "returns no `memory`; run on the backend directly."
        )
    return Verdict(
        cross_validated_error=errors.model if errors else None,
        product_error=errors.product if errors else None,
        shot_noise=errors.shot_noise if errors else None,
        unexplained_error=errors.unexplained if errors else None,
        dead_qubits=tuple(dead),
        inverted_qubits=tuple(inverted),
        noisy_qubits=tuple(noisy),
        missing_states=tuple(missing),
        problems=tuple(problems),
        notes=tuple(notes if is_bad else notes + flaws),
        unreliable_qubits=tuple(sorted(unreliable)),
    )


def missing_finding(missing: Sequence[str]) -> str:
    return (
        f"{len(missing)} calibration circuit(s) returned no data: {listing(missing, 4)}. The "
        "model was fitted to the rest, and its error bars allow for that."
    )


def flaws_on_use(verdict: Verdict, used: Sequence[int]) -> str | None:
    """What to tell someone who corrects these physical qubits."""
    if not (verdict.inverted_qubits or verdict.noisy_qubits or verdict.unreliable_qubits):
        return None
    findings = [
        f"Qubit(s) {listing(sorted(flawed))} {finding}"
        for qubits, finding in [
            (verdict.inverted_qubits, "misread 0 or 1 more often than not."),
            (verdict.noisy_qubits, f"have a mean error above {NOISY:.0%}, which amplifies noise."),
            (verdict.unreliable_qubits, "have errors that the calibration's model misses."),
        ]
        if qubits and (flawed := set(qubits).intersection(used))
    ]
    advice = "They are corrected as far as possible. See the `verdict`, or use other qubits."
    return " ".join([*findings, advice]) if findings else None


def _misfit_finding(
    model: ReadoutModel, misfit: Misfit, indices: Sequence[int], order: RunningOrder
) -> list[str]:
    if not indices:
        return []
    # A flip rate that is off by d moves the corrected mean of Z by 2 d over the contrast.
    shift = max(2 * misfit.worst[index] / abs(model.contrast(index)) for index in indices)
    return [
        f"The flip rates of qubit(s) {listing(model.qubits[index] for index in indices)} miss the "
        f"model beyond shot noise. In the worst state, that moves a corrected Z by {shift:.1%}. "
        f"{cause_of_misfit(order)} The error bars include the typical miss."
    ]


@dataclass(frozen=True, eq=False)
class Misfit:
    """Per qubit, (n,). Both are 0 where shot noise could explain the residuals.

    Attributes:
        typical: The root-mean-square residual of the flip rate.
        worst: The largest residual in any one prepared state.
    """

    typical: Floats
    worst: Floats


def measure_misfit(predicted: Floats, moments: Moments) -> Misfit:
    """How far the measured flip rates of S circuits lie from the ``predicted`` ones, (S, n).

    With the residuals r and their variances v from shot noise, the typical misfit is
    sqrt(mean(r^2 - v)) and the worst is sqrt(max(r^2 - v)).
    """
    # The larger of the two, so that neither a rare event nor its absence looks like a misfit.
    rates = [away_from_certainty(each, moments.trials) for each in (predicted, moments.rates)]
    variances = np.maximum(*(each * (1 - each) / moments.trials for each in rates))
    squares = (moments.rates - predicted) ** 2
    scores = squares / variances
    is_real = chdtrc(len(scores), scores.sum(axis=0)) < _FALSE_MISFIT_CHANCE / moments.size
    is_real |= scores.max(axis=0) > _OUTLIER**2
    excess = np.average(squares - variances, axis=0, weights=moments.shots)
    largest = (squares - variances).max(axis=0)
    return Misfit(*(np.sqrt(each.clip(min=0)) * is_real for each in (excess, largest)))


def notes_on(fit: SparseFit, moments: Moments, bursts: Bursts | None) -> list[str]:
    qubits = fit.model.qubits
    notes = [*_blind_spots(moments, qubits), *_memory(fit), *_memory_or_spectator(fit, moments)]
    if fit.jumped:
        notes.append(
            f"The error of qubit(s) {listing(qubits[index] for index in fit.jumped)} jumped while "
            "the states were recorded in counting order. That was averaged out, with any effect "
            "of the slowest bits."
        )
    if bursts is not None:
        notes.append(
            f"Bursts of errors hit about {bursts.shots.sum():.0f} shots, mostly in "
            f"{bursts.circuits} circuit(s), and raised P(0|1) across the chip to about "
            f"{bursts.rates[1]:.0%}. They were left out of the fit. A burst in your own data is "
            "not corrected."
        )
    if fit.is_saturated:
        notes.append(
            "A sparse model misses some of the prepared states, so their measured columns are "
            "used. Every qubit then counts as a neighbour of every other."
        )
    if fit.is_saturated and moments.previous is not None:
        notes.append(
            f"Those columns would look the same if the qubits {_OTHER_ORDER}, and would then "
            "hold that error. If so, a calibration with another `seed` gives other columns."
        )
    if fit.changed:
        named = (", ".join(str(qubits[index]) for index in each) for each in fit.changed)
        notes.append(
            f"The crosstalk of qubit(s) {listing(f'({each})' for each in named)} changed since the "
            "prior, and was refitted as far as these few circuits allow. A calibration without "
            "`prior` measures it in full."
        )
    return notes


def notes_on_starts(found: WrongStarts, qubits: Sequence[int], dead: Sequence[int]) -> list[str]:
    """Where the premises of measuring wrong starts failed. Dead qubits have a note of their own."""
    flawed = {
        doubt: np.array(qubits)[applies & ~np.isin(qubits, dead)].tolist()
        for doubt, applies in found.doubts.items()
    }
    notes = [
        f"Preparation errors could not be separated on qubit(s) {listing(flawed[doubt])}, because "
        f"{cause}. These qubits have the plain model, which corrects a wrong start as if it were a "
        "readout error."
        for doubt, cause in _FAILED_PREMISES.items()
        if flawed[doubt]
    ]
    if flawed[Doubt.MORE_ONES]:
        excess = (found.of_ones[:, 0] - found.preparation.flipped)[found.doubts[Doubt.MORE_ONES]]
        notes.append(
            f"The prepared 0s and 1s of qubit(s) {listing(flawed[Doubt.MORE_ONES])} disagree: up "
            f"to {excess.max():.1%} more of the 1s start wrong, as after a poor X gate or reset. "
            "That excess is corrected as if it were a readout error, as in the plain model."
        )
    if (found.preparation.sources == Source.TAKEN_AS_FLIPS).any():
        notes.append(
            "These circuits have no X between their readings, so any leaked starts were taken for "
            "flipped ones, which lowers a corrected parity. A new calibration tells them apart."
        )
    return notes


def notes_on_order(order: RunningOrder) -> list[str]:
    if order is not RunningOrder.UNKNOWN:
        return []
    return [
        "The order in which the circuits ran is unknown, because of gate twirling or of how the "
        "job was cut into chunks. So imperfect reset may have been taken for readout error. "
        "Calibrate without gate twirling, which does not change the readout, or with a longer "
        "`rep_delay`."
    ]


def cause_of_misfit(order: RunningOrder) -> str:
    """Why some qubits' flip rates miss the model. Drift cannot do that within one shot loop."""
    if order is RunningOrder.UNSTATED:
        return f"They drifted, or {_OUTSIDERS}"
    if order is RunningOrder.SEVERAL_LOOPS:
        return (
            f"They changed from one job or chunk to the next, or {_OTHER_ORDER}, or they "
            + _OUTSIDERS
        )
    return f"They {_OTHER_ORDER}, or they {_OUTSIDERS}"


def _memory(fit: SparseFit) -> list[str]:
    model, preparation = fit.model, fit.preparation
    remembering = np.flatnonzero(preparation.memory.any(axis=1))
    if not len(remembering):
        return []
    largest = (preparation.after_one(model) - preparation.errors).max()
    return [
        f"Qubit(s) {listing(model.qubits[index] for index in remembering)} are not fully reset: "
        f"after a circuit that left them in 1, up to {largest:.1%} more shots start wrong. That "
        f"is no readout error, so it is not corrected, and can move a Z by {2 * largest:.1%}. A "
        "longer `rep_delay` helps."
    ]


def _memory_or_spectator(fit: SparseFit, moments: Moments) -> list[str]:
    if moments.previous is None or fit.is_saturated:
        return []
    doubtful = [
        fit.model.qubits[qubit]
        for qubit, factor in enumerate(fit.model.flip_factors)
        if (factor.spectators or fit.preparation.has_memory[qubit])
        and (mimics := mimics_of_memory(moments.states, qubit, moments.previous[:, qubit]))
        and (fit.preparation.has_memory[qubit] or set(mimics).intersection(factor.spectators))
    ]
    if not doubtful:
        return []
    return [
        f"In the order of these circuits, a spectator effect on qubit(s) {listing(doubtful)} "
        "cannot be told from imperfect reset, so the likelier cause was assumed. More qubits, or "
        "a shuffled order, tell the two apart."
    ]


def _blind_spots(moments: Moments, qubits: Sequence[int]) -> list[str]:
    """Say which spectator effects the prepared states cannot reveal."""
    _, twin_class = distinct_rows((moments.states ^ moments.states[0]).T)
    sizes = np.bincount(twin_class)
    if sizes.max() == 1:
        return []
    if len(sizes) == 1:
        return [
            "Spectator effects cannot be seen, because the qubits were never prepared "
            "independently. This is a product model plus pairs."
        ]
    groups = [
        "(" + listing(np.array(qubits)[twin_class == twins]) + ")"
        for twins in np.flatnonzero(sizes > 1)
    ]
    return [
        f"The qubits in each of {listing(groups)} were never prepared independently. Spectator "
        "effects between them cannot be seen, and one may be named for the effect of another."
    ]
