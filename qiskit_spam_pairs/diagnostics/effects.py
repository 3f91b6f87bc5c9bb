"""The crosstalk that a calibration found, and how far it reaches."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial.distance import cdist

from ..bits import Floats, Ints
from ..calibration import Calibration
from ..design.neighborhoods import hop_distances
from ..errors import SpamPairsError
from ..mitigator import PairCorrelatedMitigator, calibration_of
from ..model.factor import Factor
from ..model.readout_model import ReadoutModel
from .correlators import correlator_a, correlator_c
from .pooled import significance_threshold

_SAME_WITHIN_ERRORS = 3
_COLUMNS = {
    "kind": object,
    "qubit": int,
    "other": int,
    "effect": float,
    "std_error": float,
    "distance": float,
    "when": object,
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
    """
    calibration = calibration_of(mitigator)
    model, distance = calibration.model, distances(calibration)
    # The sparse estimator keeps only what is significant. The paper's keeps everything.
    tests = sum(len(factor.table) * len(factor.scope) for factor in model.factors)
    threshold = significance_threshold(tests) if model.first_order else 0
    rows = []
    for factor in model.factors:
        qubit, is_pair = factor.targets[0], len(factor.targets) == 2
        for other, cases in _effects(model, factor):
            strongest = cases.strongest(threshold)
            if strongest:
                effect, error, when = strongest
                ends = [model.qubits[qubit], model.qubits[other]]
                names = ("pair", *sorted(ends)) if is_pair else ("spectator", *ends)
                rows.append((*names, effect, error, distance[qubit, other], when))
    table = pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS)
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
    if origin.coupling is not None:
        return hop_distances(qubits, origin.coupling)
    if origin.coordinates is not None:
        return cdist(origin.coordinates, origin.coordinates, "chebyshev")
    return np.full((len(qubits), len(qubits)), np.nan)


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
    basis = _basis(factor, cells)
    own = slice(factor.parameters[0], factor.parameters[-1] + 1)
    covariance = model.covariance[own, own]
    if len(factor.targets) == 2:
        yield factor.targets[1], _Cases(qubits, factor.table, basis, covariance)
        return
    for bit, spectator in enumerate(factor.spectators, start=1):
        idle = cells[cells >> bit & 1 == 0]
        excited = idle | 1 << bit
        change, weights = factor.table[excited] - factor.table[idle], basis[excited] - basis[idle]
        yield spectator, _Cases(qubits[:bit] + qubits[bit + 1 :], change, weights, covariance)


def _basis(factor: Factor, cells: Ints) -> sparse.csr_array:
    """Which terms apply in which cell."""
    if np.array_equal(factor.patterns, cells) and (factor.masks == cells[-1]).all():
        return sparse.eye_array(len(cells), format="csr")
    return sparse.csr_array(1.0 * (cells[:, None] & factor.masks == factor.patterns))


def _conditions(values: Floats, cell: int, qubits: Sequence[int]) -> str:
    """The prepared bits that one case depends on."""
    cells, fixed = np.arange(len(values)), len(values) - 1
    for bit in range(len(qubits)):
        looser = fixed & ~(1 << bit)
        if np.allclose(values[cells & looser == cell & looser], values[cell], rtol=0, atol=1e-12):
            fixed = looser
    named = sorted((qubit, cell >> bit & 1) for bit, qubit in enumerate(qubits) if fixed >> bit & 1)
    return ", ".join(f"q{qubit}={value}" for qubit, value in named) or "always"
