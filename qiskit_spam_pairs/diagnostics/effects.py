"""The crosstalk that a calibration found, how far it reaches, and what changed since another."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..bits import Floats
from ..calibration.neighborhoods import distances_between
from ..calibration.pooled import (
    flip_covariances,
    mean_flip_rates,
    significance_threshold,
    spectator_effects,
)
from ..calibration.record import Calibration
from ..errors import SpamPairsError, warn
from ..mitigator import PairCorrelatedMitigator, calibration_of
from ..model.factor import Factor
from ..model.readout_model import ReadoutModel
from .paper import correlator_a, correlator_c

_SAME_WITHIN_ERRORS = 3  # cases this close to their mean count as one, and a start as none
_KINDS = {1: "spectator", 2: "pair"}
_EFFECT_COLUMNS = {
    "kind": object,
    "qubit": int,
    "other": int,
    "effect": float,
    "std_error": float,
    "distance": float,
    "when": object,
}
_CHANGE_COLUMNS = {
    "quantity": object,
    "qubit": int,
    "other": "Int64",
    "before": float,
    "after": float,
    "change": float,
    "std_error": float,
}


@dataclass(frozen=True)
class CorrelationVolume:
    """How far crosstalk reaches.

    Attributes:
        radius: The greatest distance of any significant effect.
        qubits: The paper's k: the most other qubits within that distance of any one qubit.
    """

    radius: float
    qubits: int


def effects_table(mitigator: PairCorrelatedMitigator) -> pd.DataFrame:
    """Every effect found, strongest first.

    In a ``"spectator"`` row, preparing ``other`` in 1 adds ``effect`` to the flip rate of
    ``qubit``. In a ``"pair"`` row, ``effect`` is the covariance of their flips, which is about the
    chance that they flip together. If an effect depends on the prepared state, the row gives its
    strongest case, and ``when`` names it. ``distance`` is in hops, or NaN without a coupling map.

    A ``"cluster"`` row is like a pair's, for three or more qubits; ``when`` names the rest of them.
    A ``"preparation"`` row gives the chance that ``qubit`` starts wrong, and a ``"memory"`` row
    what following a 1 adds to that. A ``"flipped"`` row gives the part of the first in which it
    starts in 1, and a ``"leaked"`` row that in a higher level, which an X does not change.
    Effects too weak to name are corrected, or kept out of the model, but not listed.
    """
    calibration = calibration_of(mitigator)
    model, distance = calibration.model, distances(calibration)
    # The sparse estimator keeps only what is significant. The paper's keeps everything.
    tests = sum(len(factor.table) * len(factor.scope) for factor in model.factors)
    keeps_all = model.first_order or model.is_saturated
    threshold = significance_threshold(tests) if keeps_all else 0
    if calibration.is_refresh:  # it keeps the terms of its prior, though they may have gone
        threshold = max(threshold, _SAME_WITHIN_ERRORS)
    rows = list(_preparation_rows(calibration))
    for factor in model.factors:
        for other, cases in _effects(model, factor):
            if not (strongest := cases.strongest(threshold)):
                continue
            effect, error, when = strongest
            members = [factor.targets[0], other, *factor.targets[2:]]
            ends = [model.qubits[index] for index in members]
            kind = _KINDS.get(len(factor.targets), "cluster")
            ends = ends if kind == "spectator" else sorted(ends)
            if kind == "cluster":
                when = f"with {', '.join(f'q{qubit}' for qubit in ends[2:])}; {when}"
            reach = distance[np.ix_(members, members)].max()
            rows.append((kind, *ends[:2], effect, error, reach, when))
    table = pd.DataFrame(rows, columns=list(_EFFECT_COLUMNS)).astype(_EFFECT_COLUMNS)
    return table.sort_values("effect", key=abs, ascending=False, kind="stable", ignore_index=True)


def correlation_volume(mitigator: PairCorrelatedMitigator) -> CorrelationVolume:
    """The reach of the effects found and of the significant entries of A and C."""
    calibration = calibration_of(mitigator)
    distance = distances(calibration)
    if np.isnan(distance).any():
        raise SpamPairsError(
            "Distances are unknown, because this calibration has no coupling map. Calibrate on a "
            "backend that has one, or pass `coupling_map` to `from_counts`."
        )
    linked = correlator_a(mitigator).significant | correlator_c(mitigator).significant
    radius = float(max([0, *distance[linked], *effects_table(mitigator)["distance"]]))
    return CorrelationVolume(radius, int((distance <= radius).sum(axis=1).max()) - 1)


def distances(calibration: Calibration) -> Floats:
    """Hops on the device; failing that the Chebyshev distance; failing that NaN."""
    origin, qubits = calibration.provenance, calibration.model.qubits
    known = distances_between(qubits, origin.coupling, origin.coordinates)
    return np.full((len(qubits), len(qubits)), np.nan) if known is None else known


def _preparation_rows(calibration: Calibration) -> Iterator[tuple[Any, ...]]:
    model, known = calibration.model, calibration.preparation
    totals, total_errors = known.errors, np.sqrt(known.variances + known.ambiguities**2)
    added, errors = known.after_one(model) - totals, known.standard_errors
    for index, qubit in enumerate(model.qubits):
        starts = [("preparation", totals[index], total_errors[index])]
        if known.tells_leaks[index]:
            starts += zip(("flipped", "leaked"), known.starts[index], errors[index], strict=True)
        for kind, chance, error in starts:
            if chance > _SAME_WITHIN_ERRORS * error:
                yield kind, qubit, qubit, chance, error, 0, "always"
        if added[index]:
            own = int(known.memory[index, 0] == 0)
            error = (
                known.memory_variances[index, own] ** 0.5 * added[index] / known.memory[index, own]
            )
            yield "memory", qubit, qubit, added[index], abs(error), 0, "after a 1"


@dataclass(frozen=True, eq=False)
class _Cases:
    """One effect in each prepared state of ``qubits``, as ``weights`` times some parameters."""

    qubits: Sequence[int]
    values: Floats
    weights: sparse.csr_array
    covariance: sparse.csr_array

    def strongest(self, threshold: float) -> tuple[float, float, str] | None:
        """The effect, its error and when it applies, if its z-score passes the threshold."""
        errors, mean = self._errors(self.weights), float(self.values.mean())
        # Picking the largest of cases that differ only by noise would overstate the effect.
        if (np.abs(self.values - mean) <= _SAME_WITHIN_ERRORS * errors).all():
            error = float(self._errors(sparse.csr_array(self.weights.mean(axis=0)[None]))[0])
            if abs(mean) > max(threshold, _SAME_WITHIN_ERRORS) * error:
                return mean, error, "always"
        sizes = np.where(np.abs(self.values) > threshold * errors, np.abs(self.values), 0)
        if not sizes.any():
            return None
        case = int(sizes.round(12).argmax())
        return self.values[case], errors[case], _conditions(self.values, case, self.qubits)

    def _errors(self, weights: sparse.csr_array) -> Floats:
        return np.sqrt((weights @ self.covariance).multiply(weights).sum(axis=1).clip(min=0))


def _effects(model: ReadoutModel, factor: Factor) -> Iterator[tuple[int, _Cases]]:
    """A pair's second qubit or each of a qubit's spectators, with its effect."""
    if len(factor.scope) == 1:
        return
    cells, qubits = np.arange(len(factor.table)), [model.qubits[index] for index in factor.scope]
    terms, matching = factor.matches
    basis = sparse.csr_array((factor.scales[terms], (matching, terms)))
    basis.resize(len(cells), len(factor.masks))
    own = slice(factor.parameters[0], factor.parameters[-1] + 1)
    covariance = model.uncertainty.of_terms[own, own]
    if len(factor.targets) > 1:
        yield factor.targets[1], _Cases(qubits, factor.table, basis, covariance)
        return
    for bit, spectator in enumerate(factor.spectators, start=1):
        idle = cells[cells >> bit & 1 == 0]
        excited = idle | 1 << bit
        change, weights = factor.table[excited] - factor.table[idle], basis[excited] - basis[idle]
        yield spectator, _Cases(qubits[:bit] + qubits[bit + 1 :], change, weights, covariance)


def _conditions(values: Floats, cell: int, qubits: Sequence[int]) -> str:
    """The prepared bits that one case depends on."""
    cells, fixed = np.arange(len(values)), len(values) - 1
    for bit in range(len(qubits)):
        looser = fixed & ~(1 << bit)
        if np.allclose(values[cells & looser == cell & looser], values[cell], rtol=0, atol=1e-12):
            fixed = looser
    named = sorted((qubit, cell >> bit & 1) for bit, qubit in enumerate(qubits) if fixed >> bit & 1)
    return ", ".join(f"q{qubit}={value}" for qubit, value in named) or "always"


def compare_calibrations(
    before: PairCorrelatedMitigator, after: PairCorrelatedMitigator
) -> pd.DataFrame:
    """List what changed beyond the noise of the two calibrations, largest change first.

    It compares, on the qubits that they share: ``"P(1|0)"`` and ``"P(0|1)"``; the effect of each
    spectator on either (``"spectator on P(1|0)"``); and each ``"pair"``'s flip covariance. All are
    averaged over the states of other qubits. Two calibrations of an unchanged device give an
    empty table about 99 times in 100.
    """
    first, second = calibration_of(before), calibration_of(after)
    shared = sorted(set(before.qubits) & set(after.qubits))
    if not shared:
        raise SpamPairsError("The two calibrations share no qubit, so there is nothing to compare.")
    names = before.provenance.backend, after.provenance.backend
    if None not in names and names[0] != names[1]:
        warn(f"These calibrations are of different backends, {names[0]!r} and {names[1]!r}.")
    old, new = _quantities(first, shared), _quantities(second, shared)
    common = [quantity for quantity in old if quantity in new]
    threshold = significance_threshold(sum(old[quantity][0].size for quantity in common))
    rows = []
    for quantity in common:
        (was, was_error), (now, now_error) = old[quantity], new[quantity]
        error = np.hypot(was_error, now_error)
        for place in map(tuple, np.argwhere(np.abs(now - was) > threshold * error + 1e-12)):
            qubit, other = [*(shared[index] for index in place), None][:2]
            figures = was[place], now[place], now[place] - was[place], error[place]
            rows.append((quantity, qubit, other, *figures))
    table = pd.DataFrame(rows, columns=list(_CHANGE_COLUMNS)).astype(_CHANGE_COLUMNS)
    return table.sort_values("change", key=abs, ascending=False, kind="stable", ignore_index=True)


def _quantities(calibration: Calibration, qubits: Sequence[int]) -> dict[str, Sequence[Floats]]:
    """By name, the values and the errors for each of these physical qubits or pairs of them."""
    model = calibration.model
    indices = [model.index_of[qubit] for qubit in qubits]
    square = np.ix_(indices, indices)
    found: dict[str, Sequence[Floats]] = {}
    for state, rate in enumerate(["P(1|0)", "P(0|1)"]):
        found[rate] = [each[indices] for each in mean_flip_rates(calibration, state)]
        if calibration.moments is not None:
            effects = spectator_effects(calibration, state, others_idle=False)
            found[f"spectator on {rate}"] = [matrix[square] for matrix in effects]
    if calibration.moments is not None:
        values, errors = flip_covariances(calibration)
        for pair in model.pairs:
            weights = np.full(len(pair.table), 1 / len(pair.table))
            entries = pair.targets, pair.targets[::-1]
            values[entries] = weights @ pair.table
            errors[entries] = model.variance([(pair, weights)]) ** 0.5
        found["pair"] = [np.triu(values[square]), errors[square]]
    return found
