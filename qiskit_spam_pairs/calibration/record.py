"""A model with its evidence."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse as scipy_sparse

from ..bits import Flags, Floats
from ..model.factor import Terms
from ..model.preparation import Preparation, Source, with_other_starts
from ..model.readout_model import ReadoutModel
from ..provenance import Provenance
from .moments import Moments, away_from_certainty
from .verdict import Verdict, judge


@dataclass(frozen=True, eq=False)
class Calibration:
    """A model with its evidence.

    Attributes:
        preparation: The errors that were kept out of the model.
        estimator: ``"sparse"``, ``"filtered"`` or ``"imported"``.
        moments: What was measured of each state, unless the model was imported.
        pooled_covariance: The covariance of the flips of every two qubits over all circuits.
        is_refresh: Whether it started from a prior, with which it then shares errors.
    """

    model: ReadoutModel
    preparation: Preparation
    estimator: str
    verdict: Verdict
    provenance: Provenance
    moments: Moments | None = None
    pooled_covariance: Floats | None = None
    is_refresh: bool = False

    def predicted_rates(self, moments: Moments) -> Floats:
        """The flip rates that these circuits should show, preparation errors included, (S, n)."""
        added = self.preparation.added_rates(self.model, moments.states, moments.previous)
        return self.model.flip_rates(moments.states) + added

    @property
    def separates_preparation(self) -> bool:
        """Whether it, or a prior of it, read its qubits three times to measure wrong starts."""
        return not np.isin(self.preparation.sources, [Source.NOT_MEASURED, Source.GIVEN]).all()

    def with_wrong_starts(self, flipped: Floats) -> Calibration:
        """Keep exact chances of a flipped start out of the model, (n,). A NaN keeps the old one."""
        return self.with_starts_of(Preparation.given(flipped), ~np.isnan(flipped))

    def with_starts_of(self, other: Preparation, chosen: Flags) -> Calibration:
        """Keep another's wrong starts out of the model, in place of its own, on some qubits."""
        new = self.preparation.with_starts_of(other, chosen)
        model = with_other_starts(self.model, self.preparation, new)
        return replace(self, model=model, preparation=new)


def product_calibration(
    qubits: Sequence[int], flip_rates: Floats, shots: int | None, provenance: Provenance
) -> Calibration:
    """Wrap rows of (P(1|0), P(0|1)), each measured with ``shots`` shots if that is known."""
    terms = [Terms.from_table([index], [], rates) for index, rates in enumerate(flip_rates)]
    notes = ["Imported from single-qubit matrices: crosstalk was not measured."]
    if shots is None:
        variances = np.zeros(flip_rates.size)
        notes.append("The shots are unknown, so standard errors omit the calibration's share.")
    else:
        rates = away_from_certainty(flip_rates.ravel(), shots)
        variances = rates * (1 - rates) / shots
    model = ReadoutModel.from_terms(qubits, terms, scipy_sparse.diags_array(variances))
    return Calibration(
        model, Preparation.none(len(qubits)), "imported", judge(model, notes=notes), provenance
    )
