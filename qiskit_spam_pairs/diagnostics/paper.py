"""The paper's quantities: its correlators, mean fields, matrices and SPAM errors.

With e_j the state that has a 1 on qubit j alone, and y the reading,

    A[i, j] = P(y_i = 0 | 0) - P(y_i = 0 | e_j),                        (n, n),
    B[i, j, l] = P(y_i = y_j = 0 | 0) - P(y_i = y_j = 0 | e_l),         (n, n, n),
    C[i, j] = P(y_i = y_j = 0 | x) - P(y_i = 0 | x) P(y_j = 0 | x),     (n, n).

T_prod is the tensor product of one 2 x 2 matrix per qubit. T_mean(y|x) = prod_i m_i(y_i|x), for the
mean fields m, and T_est = T_mean + T_pair. Each is (2^n, 2^n), indexed [measured, prepared]. See
"What follows the paper" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from ..arguments import neighborhood_spec, one_of
from ..bits import Bits, Flags, Floats, Tally, all_states, encode, to_integers, to_strings
from ..calibration.moments import Moments, away_from_certainty, variance_of_covariance
from ..calibration.neighborhoods import resolve_neighborhoods
from ..calibration.pooled import (
    flip_covariances,
    moments_of,
    significance_threshold,
    spectator_effects,
)
from ..calibration.record import Calibration
from ..errors import SpamPairsError, listing
from ..inputs.counts import parse_keys
from ..mitigator import PairCorrelatedMitigator, calibration_of
from ..model import readout_model
from ..model.dense import dense_matrix, max_norm, require_dense_size, scaled_frobenius_norm
from ..model.factor import MAX_SCOPE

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
    bits = _parse_state(state, model.size)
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
        values[entries] = weights @ pair.table
        variances[entries] = model.variance([(pair, weights)])
    return _correlator(mitigator.qubits, values * signs, variances, "pooled")


def _parse_state(state: Any, size: int) -> Bits:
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


def mean_fields(
    mitigator: PairCorrelatedMitigator, state: str | int = 0, *, measured: bool = False
) -> Floats:
    """[i, x]: the probability that the i-th qubit reads x, for a prepared state.

    They come from the model or, with ``measured``, from the circuit that prepared that state.
    """
    calibration = calibration_of(mitigator)
    bits = _parse_state(state, calibration.model.size)
    reads_one = np.abs(bits[0] - _flip_rates(calibration, bits, measured)[0])
    return np.stack([1 - reads_one, reads_one], axis=1)


def single_qubit_matrices(
    mitigator: PairCorrelatedMitigator,
    family: str = "average",
    *,
    neighborhoods: str | int | Mapping[int, Iterable[int]] = "auto",
    measured: bool = False,
) -> Floats:
    """The 2 x 2 matrix T_i of each qubit, indexed [qubit, measured, prepared].

    Args:
        mitigator: The calibration.
        family: ``"uniform-0"`` or ``"uniform-1"`` prepares all other qubits in that state.
            ``"average"`` averages over the neighbourhood, with the rest in 0.
        neighborhoods: What to average over. By default the mitigator's own neighbourhoods.
        measured: Use the circuits that prepared those states, rather than the model.
    """
    calibration = calibration_of(mitigator)
    model = calibration.model
    family = one_of(family, "family", ["uniform-0", "uniform-1", "average"])
    chosen = resolve_neighborhoods(
        neighborhood_spec(neighborhoods), model.qubits, calibration.provenance.coupling
    )
    rates = []
    for qubit, factor in enumerate(model.flip_factors):
        varied = list(factor.spectators if chosen is None else chosen[qubit])
        if not measured:
            varied = [other for other in varied if other in factor.spectators]
        varied = [qubit, *varied] if family == "average" else [qubit]
        if len(varied) > MAX_SCOPE:
            raise SpamPairsError(
                f"That needs 2^{len(varied)} measured states. Use smaller neighbourhoods."
            )
        states = np.full((1 << len(varied), model.size), family == "uniform-1", dtype=np.uint8)
        states[:, varied] = all_states(len(varied))
        own = _flip_rates(calibration, states, True)[:, qubit] if measured else factor.at(states)
        rates.append(own.reshape(-1, 2).mean(axis=0))
    return readout_model.single_qubit_matrices(np.array(rates))


def transition_matrix(
    mitigator: PairCorrelatedMitigator, kind: str = "est", *, family: str = "average"
) -> Floats:
    """One of the paper's matrices, indexed [measured, prepared], for up to 14 qubits.

    Args:
        mitigator: The calibration.
        kind: ``"prod"``, the tensor product of the single-qubit matrices; ``"mean"``, the product
            of the mean fields; ``"est"``, the assignment matrix; ``"pair"``, which is "est" less
            "mean"; or ``"meas"``, the measured frequencies, which needs every state.
        family: For ``"prod"``, as in :func:`single_qubit_matrices`.
    """
    calibration = calibration_of(mitigator)
    model = calibration.model
    kind = one_of(kind, "kind", ["prod", "mean", "pair", "est", "meas"])
    require_dense_size(model.size)
    if kind == "prod":
        return reduce(np.kron, single_qubit_matrices(mitigator, family)[::-1])
    if kind == "meas":
        moments = moments_of(calibration)
        return measured_columns(moments, _rows(moments, all_states(model.size)))
    matrix = dense_matrix(model.mean_fields_only() if kind == "mean" else model)
    if kind == "pair":
        matrix -= dense_matrix(model.mean_fields_only())
    return matrix


def single_qubit_spam_errors(mitigator: PairCorrelatedMitigator) -> Floats:
    """(P(1|0) + P(0|1)) / 2 for each qubit, with the other qubits in 0 as in the paper."""
    matrices = single_qubit_matrices(mitigator, "uniform-0")
    return (matrices[:, 1, 0] + matrices[:, 0, 1]) / 2


def total_spam_error(
    mitigator: PairCorrelatedMitigator, kind: str = "est", *, norm: str = "frobenius"
) -> float:
    """``||T - I||`` for a :func:`transition_matrix`, in the scaled Frobenius or ``"max"`` norm."""
    measure = (
        max_norm if one_of(norm, "norm", ["frobenius", "max"]) == "max" else scaled_frobenius_norm
    )
    matrix = transition_matrix(mitigator, kind)
    matrix[np.diag_indices_from(matrix)] -= 1
    return measure(matrix)


def measured_columns(moments: Moments, rows: Iterable[int]) -> Floats:
    errors = ((moments.errors(row), moments.states[row]) for row in rows)
    return np.array([Tally(e.bits ^ state, e.counts).frequencies() for e, state in errors]).T


def _flip_rates(calibration: Calibration, states: Bits, measured: bool) -> Floats:
    if not measured:
        return calibration.model.flip_rates(states)
    moments = moments_of(calibration)
    return moments.rates[_rows(moments, states)]


def _rows(moments: Moments, states: Bits) -> list[int]:
    rows = [moments.row_of.get(state, -1) for state in to_integers(states)]
    missing = to_strings(states[np.array(rows) < 0])
    if missing:
        raise SpamPairsError(
            f"The state(s) {listing(missing)} were not measured. Use the model's value, or "
            'calibrate with design="complete".'
        )
    return rows
