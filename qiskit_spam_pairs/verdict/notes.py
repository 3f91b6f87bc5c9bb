"""Findings of the fit, put into words."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..bits import distinct_rows
from ..errors import listing
from ..fitting.flip_rates import mimics_of_memory
from ..fitting.measurements.bursts import Bursts
from ..fitting.measurements.moments import Moments
from ..fitting.measurements.rereads import Doubt, WrongStarts
from ..fitting.sparse_fit import SparseFit
from ..model.preparation import Source
from ..provenance import RunningOrder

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
