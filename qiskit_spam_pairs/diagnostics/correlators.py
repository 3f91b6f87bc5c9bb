"""The paper's A, B and C correlators.

With e_j the state that has a 1 on qubit j alone, and y the reading,

    A[i, j] = P(y_i = 0 | 0) - P(y_i = 0 | e_j),                        (n, n),
    B[i, j, l] = P(y_i = y_j = 0 | 0) - P(y_i = y_j = 0 | e_l),         (n, n, n),
    C[i, j] = P(y_i = y_j = 0 | x) - P(y_i = 0 | x) P(y_j = 0 | x),     (n, n).

See "What follows the paper" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..bits import Bits, Flags, Floats, encode, to_integers
from ..errors import SpamPairsError
from ..fitting.measurements.moments import Moments, away_from_certainty, variance_of_covariance
from ..inputs.counts import parse_keys
from ..mitigator import PairCorrelatedMitigator, calibration_of
from .pooled import flip_covariances, moments_of, significance_threshold, spectator_effects

_MAX_B_QUBITS = 300  # each array of B then takes 216 MB


@dataclass(frozen=True, eq=False)
class Correlator:
    """A correlator, with an axis per index. Entries with a repeated index are 0.

    Attributes:
        qubits: The physical qubit at each place along an axis.
        values: The estimates. NaN where the prepared states cannot show one.
        errors: Their standard errors.
        source: ``"measured"`` if read off the states that define it, as in the paper; that needs
            the filtered or the complete design. Otherwise ``"pooled"`` from all circuits.
    """

    qubits: tuple[int, ...]
    values: Floats
    errors: Floats
    source: str

    @property
    def significant(self) -> Flags:
        """The entries that noise cannot explain, allowing for how many entries there are."""
        return np.abs(self.values) > significance_threshold(self.values.size) * self.errors


def correlator_a(mitigator: PairCorrelatedMitigator) -> Correlator:
    """A[i, j]: the drop in P(i reads 0) when j is prepared in 1 and all the others in 0."""
    calibration = calibration_of(mitigator)
    moments = moments_of(calibration)
    rows = moments.correlator_rows
    if rows is None:
        values, errors = spectator_effects(calibration, 0, others_idle=True)
        return Correlator(mitigator.qubits, values, errors, "pooled")
    return _measured_response(mitigator.qubits, 1 - moments.rates[rows].T, moments.shots[rows])


def correlator_b(mitigator: PairCorrelatedMitigator) -> Correlator:
    """B[i, j, l]: the drop in P(i and j read 0) when l is prepared in 1 and the others in 0."""
    calibration = calibration_of(mitigator)
    model, moments = calibration.model, moments_of(calibration)
    if model.size > _MAX_B_QUBITS:
        raise SpamPairsError(
            f"B has {model.size}^3 entries; the limit is {_MAX_B_QUBITS} qubits. Use correlator_a."
        )
    rows = moments.correlator_rows
    if rows is not None:
        both_zero = np.stack([_both_read_zero(moments, row) for row in rows], axis=-1)
        return _measured_response(mitigator.qubits, both_zero, moments.shots[rows])

    a = correlator_a(mitigator)
    before = 1 - model.flip_rates(np.zeros((1, model.size), dtype=np.uint8)).T
    after = before - a.values
    values = before[:, None] * before - after[:, None] * after
    variances = (a.errors[:, None] * after) ** 2 + (after[:, None] * a.errors) ** 2
    for pair in model.pairs:
        first, second = pair.targets
        for bit, spectator in enumerate(pair.spectators, start=2):
            weights = np.zeros(len(pair.table))
            weights[[0, 1 << bit]] = 1, -1
            entries = [first, second], [second, first], spectator
            values[entries] += weights @ pair.table
            variances[entries] += model.variance([(pair, weights)])
    return _correlator(mitigator.qubits, values, variances, "pooled")


def correlator_c(mitigator: PairCorrelatedMitigator, state: str | int = 0) -> Correlator:
    """C[i, j]: the covariance of i and j reading 0, for a prepared state (by default all 0)."""
    calibration = calibration_of(mitigator)
    model, moments = calibration.model, moments_of(calibration)
    bits = parse_state(state, model.size)
    signs = 1 - 2.0 * (bits.T ^ bits)
    row = moments.row_of.get(to_integers(bits)[0], -1)
    if moments.correlator_rows is not None and row in moments.packed:
        shots, rates = moments.shots[row], moments.rates[row]
        values = moments.all_joint_flips(row) / shots - np.outer(rates, rates)
        rates = away_from_certainty(rates, shots)
        variances = variance_of_covariance(rates[:, None], rates, values.clip(min=0)) / shots
        return _correlator(mitigator.qubits, values * signs, variances, "measured")

    values, errors = flip_covariances(calibration)
    variances = errors**2
    for pair in model.pairs:
        weights = 1.0 * (np.arange(len(pair.table)) == encode(bits, pair.scope))
        entries = pair.targets, pair.targets[::-1]
        values[entries], variances[entries] = (
            weights @ pair.table,
            model.variance([(pair, weights)]),
        )
    return _correlator(mitigator.qubits, values * signs, variances, "pooled")


def parse_state(state: Any, size: int) -> Bits:
    return parse_keys([state]).as_wide_as(size, "prepared states", "Give one bit per qubit.")


def _both_read_zero(moments: Moments, row: int) -> Floats:
    """Valid for the qubits that this state prepares in 0."""
    rates = moments.rates[row]
    return 1 - rates[:, None] - rates + moments.all_joint_flips(row) / moments.shots[row]


def _measured_response(qubits: tuple[int, ...], chances: Floats, shots: Floats) -> Correlator:
    """The last axis of ``chances`` runs over all-0 and then each single 1."""
    idle, excited = chances[..., :1], chances[..., 1:]
    bounded = away_from_certainty(chances, shots)
    variances = bounded * (1 - bounded) / shots
    return _correlator(qubits, idle - excited, variances[..., :1] + variances[..., 1:], "measured")


def _correlator(
    qubits: tuple[int, ...], values: Floats, variances: Floats, source: str
) -> Correlator:
    same = np.eye(len(qubits), dtype=bool)
    repeated = same if values.ndim == 2 else same | same[:, None] | same[:, :, None]
    errors = np.sqrt(np.where(repeated, 0, variances))
    return Correlator(qubits, np.where(repeated, 0, values), errors, source)
