"""What a user should know before trusting a calibration."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from ..bits import Floats, distinct_rows
from ..errors import listing
from ..fitting.moments import Moments, away_from_certainty
from ..fitting.triples import Triple, correlated_triples
from ..model.readout_model import ReadoutModel
from .validation import HeldOutErrors

_NOISY = 0.15
_NOTABLE_MISFIT = 0.004
_BAD_MISFIT = 0.01
_BAD_EXTREME = 0.04
_NOTABLE_PARITY_ERROR = 0.002
_BAD_PARITY_ERROR = 0.016


@dataclass(frozen=True)
class Verdict:
    """Findings about a calibration. Qubits are physical, and an error is ``None`` if unknown.

    The errors are root-mean-square errors, per qubit, of the flip rates and pair covariances
    predicted for circuits that the fit did not use.

    Attributes:
        cross_validated_error: That error for this model.
        product_error: That error for the averaged product model.
        shot_noise: What shot noise alone contributes to both.
        unexplained_error: What is left of this model's error beyond shot noise.
        dead_qubits: Qubits whose reading says too little to be corrected.
        inverted_qubits: Qubits that misread 0 or 1 more often than not.
        noisy_qubits: Other qubits with a mean error above 15%.
        missing_states: Prepared states that were planned but returned no data.
        problems: The reasons why ``quality`` is ``"bad"``.
        notes: Limits of this calibration that do not make it bad.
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

    @property
    def quality(self) -> str:
        """``"good"``, or ``"bad"`` if there are ``problems``."""
        return "bad" if self.problems else "good"


def judge(
    model: ReadoutModel,
    moments: Moments | None = None,
    errors: HeldOutErrors | None = None,
    *,
    missing: Sequence[str] = (),
    notes: Sequence[str] = (),
) -> Verdict:
    dead, inverted, noisy = [], [], []
    for index, rates in enumerate(model.average_flip_rates()):
        if model.is_dead(index):
            dead.append(model.qubits[index])
        elif rates.max() > 0.5:
            inverted.append(model.qubits[index])
        elif rates.mean() > _NOISY:
            noisy.append(model.qubits[index])
    problems = [
        f"Qubit(s) {listing(qubits)} {finding}"
        for qubits, finding in [
            (dead, "are dead and cannot be corrected. Avoid them; the others remain usable."),
            (inverted, "misread 0 or 1 more often than not. They are corrected, but check them."),
            (noisy, f"have a mean error above {_NOISY:.0%}. Correcting them costs many shots."),
        ]
        if qubits
    ]
    if missing:
        problems.append(
            f"{len(missing)} calibration circuit(s) returned no data: {listing(missing, 4)}. The "
            "model was fitted to the rest. Run the calibration again for full accuracy."
        )
    notes = list(notes)
    if moments is not None:
        misfit = _misfit(model, moments)
        problems += _misfit_finding(model, misfit * (misfit > _BAD_MISFIT))
        notes += _misfit_finding(
            model, misfit * (misfit > _NOTABLE_MISFIT) * (misfit <= _BAD_MISFIT)
        )
        if len(dead) > 1 and (moments.rates == moments.states).all():
            problems.append(
                "Every shot read all zeros. BackendSamplerV2 reports that for a backend that "
                "returns no `memory`; run on the backend directly."
            )
        if not model.first_order:
            triples = correlated_triples(model, moments)
            worst = _worst_parity_error(triples)
            if worst > _NOTABLE_PARITY_ERROR:
                (problems if worst > _BAD_PARITY_ERROR else notes).append(
                    f"Qubits {listing((each.qubits for each in triples), 4)} are correlated three "
                    "or more at a time, and the model holds only pairs. A parity that involves "
                    f"all three may be off by about {worst:.1%} beyond its error bar."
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
        notes=tuple(notes),
    )


def blind_spots(moments: Moments, qubits: Sequence[int]) -> list[str]:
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


def _misfit(model: ReadoutModel, moments: Moments) -> Floats:
    """Per qubit, the rms residual beyond shot noise, or 0 where noise could explain it.

    Many weak spectators add up only in all-0 and all-1, so those states also count on their own.
    """
    shots = moments.trials
    predicted = model.flip_rates(moments.states)
    # The larger of the two, so that neither a rare event nor its absence looks like a misfit.
    rates = [away_from_certainty(each, shots) for each in (predicted, moments.rates)]
    variances = np.maximum(*(each * (1 - each) / shots for each in rates))
    squares = (moments.rates - predicted) ** 2
    significant = chdtrc(len(shots), (squares / variances).sum(axis=0)) < 1e-3 / model.size
    excess = np.average(squares - variances, axis=0, weights=moments.shots)
    uniform = np.ptp(moments.states, axis=1) == 0
    extreme = (squares * (squares > 36 * variances))[uniform].max(axis=0, initial=0)
    return np.maximum(
        np.sqrt(excess.clip(min=0)) * significant, np.sqrt(extreme) * (extreme > _BAD_EXTREME**2)
    )


def _misfit_finding(model: ReadoutModel, misfit: Floats) -> list[str]:
    if not misfit.any():
        return []
    return [
        f"The flip rates of qubit(s) {listing(np.array(model.qubits)[misfit > 0])} miss the model "
        f"by up to {misfit.max():.1%} beyond shot noise. They drifted, or have crosstalk that the "
        "model or its neighbourhoods do not hold."
    ]


def _worst_parity_error(triples: Sequence[Triple]) -> float:
    # Summed, because a rare flip of many qubits at once is small in each of its many triples.
    together = sum(each.parity_error for each in triples if each.all_paired)
    return max([together, *(each.parity_error for each in triples)])
