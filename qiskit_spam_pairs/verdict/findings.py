"""What a user should know before trusting a calibration."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from ..errors import listing
from ..fitting.measurements.moments import Moments
from ..model.readout_model import ReadoutModel
from ..provenance import RunningOrder
from .misfit import Misfit
from .notes import cause_of_misfit, notes_on_order
from .validation import HeldOutErrors

NOISY = 0.15  # a mean error at which one qubit doubles the shots that a parity needs
# Misfits of a flip rate. The first is about the drift within a run on a quiet chip. Beyond the
# others, a corrected value can be off by more than its error bar allows for.
_NOTABLE_MISFIT = 0.004
_LARGE_MISFIT = 0.01
_LARGE_IN_ONE_STATE = 0.04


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
