"""Warn when wrong starts, which a plain calibration folds into T, may have moved a result far."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..bits import Bits, Floats
from ..errors import warn
from ..model.preparation import Preparation, Source
from ..model.readout_model import ReadoutModel
from ..provenance import Provenance

# A result has moved far if it has moved by this share of itself, and by this many error bars.
_FAR_IN_SIZE, _FAR_IN_ERRORS = 0.1, 3
# Without a listed value: on ibm_fez, wrong starts are about half of P(1|0). The larger rates of
# poor qubits come from their readout, hence the cap.
_LIKELY_SHARE, _MOST_LIKELY = 0.5, 0.005


class FoldedStarts:
    """The likely wrong starts that one mitigator corrects as readout errors. It warns only once."""

    def __init__(self, model: ReadoutModel, preparation: Preparation, origin: Provenance) -> None:
        self._model, self._preparation, self._origin = model, preparation, origin
        rates = model.average_flip_rates()
        listed = np.array(origin.init_errors or [None] * model.size, dtype=float)
        self._is_guessed = np.isnan(listed)
        # A listed value is the one after a 1, and any reset memory in it is already kept out.
        listed -= preparation.after_one(model) - preparation.errors
        guessed = np.minimum(_LIKELY_SHARE * rates[:, 0], _MOST_LIKELY)
        chances = np.where(self._is_guessed, guessed, np.minimum(listed, rates[:, 0])).clip(min=0)
        self._chances = chances * ~preparation.is_known
        self._added_rates = self._chances * (1 - rates.sum(axis=1))
        self._is_quiet = origin.accepts_preparation or not self._chances.any()

    def check_means(self, means: Floats, errors: Floats, by_rates: Floats) -> None:
        """For K means, with their derivatives by each qubit's two flip rates, (K, n, 2).

        A chance e adds e c to both rates of a qubit with the contrast c.
        """
        if not self._is_quiet:
            self._check("mean", means, errors, by_rates.sum(axis=2) * self._added_rates)

    def check_peak(
        self, qubits: Sequence[int | None], strings: Bits, values: Floats, error: float
    ) -> None:
        """For a distribution over ``qubits``, (S, bits) and (S,), and its largest value's error.

        A chance e moves that value by e times its lead over the string with this bit flipped.
        """
        if self._is_quiet:
            return
        index_of = self._model.index_of
        bits = [bit for bit, qubit in enumerate(qubits) if qubit in index_of]
        indices = [index_of[qubit] for qubit in qubits if qubit in index_of]
        if self._chances[indices].sum() <= _FAR_IN_SIZE:
            return
        peak = values.argmax()
        differs = strings != strings[peak]
        is_next = np.count_nonzero(differs, axis=1) == 1
        leads = values[peak] - (values[is_next] @ differs[is_next])[bits].clip(min=0)
        shifts = np.bincount(indices, leads * self._chances[indices], self._model.size)
        self._check("peak", values[[peak]], np.array([error]), shifts[None])

    def _check(self, what: str, values: Floats, errors: Floats, shifts: Floats) -> None:
        """``shifts`` is what each qubit's wrong starts add to each of K values, (K, n)."""
        totals = np.abs(shifts.sum(axis=1))
        # `fmax` passes over an error bar that is unknown.
        is_far = totals > np.fmax(_FAR_IN_SIZE * np.abs(values), _FAR_IN_ERRORS * errors) + 1e-9
        if not is_far.any():
            return
        row = np.argmax(totals * is_far)
        value, shift, is_used = values[row], totals[row], shifts[row] != 0
        self._is_quiet = True
        basis = "a guess" if self._is_guessed[is_used].any() else "from the backend's `init_error`"
        remedy = "Calibrate with separate_preparation=True"
        if (self._preparation.sources[is_used] == Source.NOT_MEASURABLE).all():
            remedy = "They could not be measured (see the `verdict`). Use other qubits"
        elif self._origin.twirled:
            remedy += " and without measurement twirling"
        warn(
            f"This calibration corrects preparation errors as if they were readout errors. If "
            f"{self._chances[is_used].mean():.2%} of a qubit's starts are wrong ({basis}), that "
            f"moves the corrected {what} {value:.3g} by about {shift:.2g}, which no error bar "
            f"includes. {remedy}, or give known values to `with_preparation_errors`, zeros "
            "included. This mitigator will not warn of it again."
        )
