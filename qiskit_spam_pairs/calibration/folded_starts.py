"""Warn when wrong starts, which a plain calibration folds into T, may have moved a result far."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..bits import Bits, Flags, Floats
from ..errors import warn
from ..model.preparation import Preparation, Source
from ..model.readout_model import ReadoutModel
from ..provenance import Provenance

# A result has moved far if it has moved by this share of itself, and by this many error bars.
_FAR_IN_SIZE, _FAR_IN_ERRORS = 0.1, 3
# Without a listed value: on ibm_fez, wrong starts are about half of P(1|0). The larger rates of
# poor qubits come from their readout, hence the cap.
_LIKELY_SHARE, _MOST_LIKELY = 0.5, 0.005


def folded_starts_of(
    model: ReadoutModel, preparation: Preparation, origin: Provenance
) -> FoldedStarts | None:
    """None if there is nothing to warn of, or if the user chose to fold them in."""
    if origin.accepts_preparation or preparation.is_known.all():
        return None
    rates = model.average_flip_rates()
    listed = np.array(origin.init_errors or [None] * model.size, dtype=float)
    # A listed value is the one after a 1, and any reset memory in it is already kept out.
    listed -= preparation.after_one(model) - preparation.errors
    guessed = np.minimum(_LIKELY_SHARE * rates[:, 0], _MOST_LIKELY)
    chances = np.where(np.isnan(listed), guessed, np.minimum(listed, rates[:, 0]))
    chances = chances.clip(min=0) * ~preparation.is_known
    if not chances.any():
        return None
    remedy = "Calibrate with separate_preparation=True"
    if (preparation.sources == Source.NOT_MEASURABLE).any():
        remedy = "They could not be measured, as the `verdict` says. Use other qubits"
    elif origin.twirled:
        remedy += " and without measurement twirling"
    return FoldedStarts(model.index_of, chances, 1 - rates.sum(axis=1), np.isnan(listed), remedy)


@dataclass(eq=False)
class FoldedStarts:
    """The likely wrong starts that one mitigator corrects as readout errors. It warns only once.

    Attributes:
        index_of: The place of each physical qubit.
        chances: Of a wrong start that is folded in, (n,).
        contrasts: 1 - P(1|0) - P(0|1), (n,).
        is_guessed: Where the provider lists no chance, (n,).
    """

    index_of: dict[int, int]
    chances: Floats
    contrasts: Floats
    is_guessed: Flags
    remedy: str
    has_warned: bool = False

    def check_means(self, means: Floats, errors: Floats, by_rates: Floats) -> None:
        """For K means, with their derivatives by each qubit's two flip rates, (K, n, 2).

        A chance e adds e c to both rates of a qubit with the contrast c.
        """
        self._check("mean", means, errors, by_rates.sum(axis=2) * self.chances * self.contrasts)

    def may_move_a_peak(self, qubits: Sequence[int | None]) -> bool:
        """A quick test, which spares most distributions :meth:`check_peak`."""
        return not self.has_warned and self.chances[self._places(qubits)[1]].sum() > _FAR_IN_SIZE

    def check_peak(
        self, qubits: Sequence[int | None], strings: Bits, values: Floats, error: float
    ) -> None:
        """For a distribution over ``qubits``, (S, bits) and (S,), and its largest value's error.

        A chance e moves that value by e times its lead over the string with this bit flipped.
        """
        (bits, indices), peak = self._places(qubits), values.argmax()
        differs = strings != strings[peak]
        is_next = np.count_nonzero(differs, axis=1) == 1
        leads = values[peak] - (values[is_next] @ differs[is_next])[bits].clip(min=0)
        shifts = np.bincount(indices, leads * self.chances[indices], len(self.chances))
        self._check("peak", values[[peak]], np.array([error]), shifts[None])

    def _places(self, qubits: Sequence[int | None]) -> tuple[list[int], list[int]]:
        """The bits that were read from calibrated qubits, and the places of those qubits."""
        bits = [bit for bit, qubit in enumerate(qubits) if qubit in self.index_of]
        return bits, [self.index_of[qubit] for qubit in qubits if qubit in self.index_of]

    def _check(self, what: str, values: Floats, errors: Floats, shifts: Floats) -> None:
        """``shifts`` is what each qubit's wrong starts add to each of K values, (K, n)."""
        totals = np.abs(shifts.sum(axis=1))
        # `fmax` passes over an error bar that is unknown.
        is_far = totals > np.fmax(_FAR_IN_SIZE * np.abs(values), _FAR_IN_ERRORS * errors) + 1e-9
        if self.has_warned or not is_far.any():
            return
        self.has_warned, row = True, np.argmax(totals * is_far)
        is_used = shifts[row] != 0
        basis = "a guess" if self.is_guessed[is_used].any() else "from the backend's `init_error`"
        warn(
            f"This calibration corrects preparation errors as if they were readout errors. If "
            f"{self.chances[is_used].mean():.2%} of a qubit's starts are wrong ({basis}), that "
            f"moves the corrected {what} {values[row]:.3g} by about {totals[row]:.2g}, which no "
            f"error bar includes. {self.remedy}, or give known values, zeros included, to "
            "`with_preparation_errors`. This mitigator will not warn of it again."
        )
