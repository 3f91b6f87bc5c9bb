"""What changed between two calibrations."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..bits import Floats
from ..calibration.record import Calibration
from ..errors import SpamPairsError, warn
from ..mitigator import PairCorrelatedMitigator, calibration_of
from .pooled import flip_covariances, mean_flip_rates, significance_threshold, spectator_effects

_COLUMNS = {
    "quantity": object,
    "qubit": int,
    "other": "Int64",
    "before": float,
    "after": float,
    "change": float,
    "std_error": float,
}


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
    table = pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS)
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
