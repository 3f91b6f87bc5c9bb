"""Read preparation errors that a user knows from elsewhere."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..arguments import calibrated_qubits, from_json_key
from ..bits import Floats
from ..calibration.record import Calibration
from ..errors import SpamPairsError

_TOLERATED_ERRORS = 4  # by which a given value may pass the measured rate that must contain it


def read_preparation_errors(errors: Any, calibration: Calibration) -> Floats:
    """Each qubit's chance of a wrong start as far as the rates hold it, or NaN if not given."""
    model, known = calibration.model, calibration.preparation
    errors = errors.to_dict() if isinstance(errors, pd.Series) else errors
    if not isinstance(errors, Mapping):
        raise SpamPairsError("Expected a mapping from qubits to chances, as in {3: 0.004}.")
    keys = [from_json_key(key) for key in errors]
    chances = np.full(model.size, np.nan)
    measured = model.average_flip_rates() + known.by_prepared_bit
    qubits = calibrated_qubits(keys, model.qubits) if keys else ()
    for qubit, given in zip(qubits, errors.values(), strict=True):
        index = model.index_of[qubit]
        try:
            pair = np.broadcast_to(np.array(given, dtype=float), 2)
        except (TypeError, ValueError):
            pair = np.array([np.nan])
        if not ((pair >= 0) & (pair < 0.5)).all():
            raise SpamPairsError(
                f"The preparation error of qubit {qubit} must be a chance from 0 to below 0.5, or "
                f"a pair of them, not {given!r}."
            )
        # Memory that the fit did not see is in its rates, from half of the circuits.
        chances[index] = pair[0] if known.memory[index].any() else pair.mean()
        rates, errors_of_rates = measured[index], model.rate_errors[index]
        if chances[index] > rates.min() + _TOLERATED_ERRORS * errors_of_rates[rates.argmin()]:
            raise SpamPairsError(
                f"Qubit {qubit} cannot start wrong in {chances[index]:.2%} of shots: with its "
                f"readout error included, it was wrong in {rates.min():.2%}. Check "
                "the value, which is a chance and no percentage."
            )
    return chances
