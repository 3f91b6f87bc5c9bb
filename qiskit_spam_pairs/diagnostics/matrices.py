"""The paper's mean fields, matrices and SPAM errors.

T_prod is the tensor product of one 2 x 2 matrix per qubit. T_mean(y|x) = prod_i m_i(y_i|x), for the
mean fields m, and T_est = T_mean + T_pair. Each is (2^n, 2^n), indexed [measured, prepared]. See
"What follows the paper" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import reduce

import numpy as np

from ..arguments import neighborhood_spec, one_of
from ..bits import Bits, Floats, Tally, all_states, to_integers, to_strings
from ..calibration.record import Calibration
from ..design.neighborhoods import resolve_neighborhoods
from ..errors import SpamPairsError, listing
from ..fitting.measurements.moments import Moments
from ..mitigator import PairCorrelatedMitigator, calibration_of
from ..model import readout_model
from ..model.dense import dense_matrix, require_dense_size
from ..model.factor import MAX_SCOPE
from ..model.norms import max_norm, scaled_frobenius_norm
from .correlators import parse_state
from .pooled import moments_of


def mean_fields(
    mitigator: PairCorrelatedMitigator, state: str | int = 0, *, measured: bool = False
) -> Floats:
    """[i, x]: the probability that the i-th qubit reads x, for a prepared state.

    They come from the model or, with ``measured``, from the circuit that prepared that state.
    """
    calibration = calibration_of(mitigator)
    bits = parse_state(state, calibration.model.size)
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
