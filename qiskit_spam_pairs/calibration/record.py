"""A model with its evidence."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse as scipy_sparse

from ..bits import Floats
from ..fitting.measurements.moments import Moments, away_from_certainty
from ..model.factor import Terms
from ..model.preparation import Preparation, with_uncertainty_of, without_wrong_starts
from ..model.readout_model import ReadoutModel
from ..provenance import Provenance
from ..verdict.findings import Verdict, judge


@dataclass(frozen=True, eq=False)
class Calibration:
    """A model with its evidence.

    Attributes:
        preparation: The errors that were kept out of the model.
        estimator: ``"sparse"``, ``"filtered"`` or ``"imported"``.
        moments: What was measured of each state, unless the model was imported.
        pooled_covariance: The covariance of the flips of every two qubits over all circuits.
    """

    model: ReadoutModel
    preparation: Preparation
    estimator: str
    verdict: Verdict
    provenance: Provenance
    moments: Moments | None = None
    pooled_covariance: Floats | None = None

    def predicted_rates(self, moments: Moments) -> Floats:
        """The flip rates that these circuits should show, preparation errors included, (S, n)."""
        added = self.preparation.added_rates(self.model, moments.states, moments.previous)
        return self.model.flip_rates(moments.states) + added

    def with_wrong_starts(
        self, errors: Floats, variances: Floats | float = 0.0, ambiguities: Floats | float = 0.0
    ) -> Calibration:
        """Keep these chances of a wrong start out of the model, (n,). A NaN keeps the old one."""
        old, is_kept = self.preparation, np.isnan(errors)
        new = replace(
            old,
            errors=np.where(is_kept, old.errors, errors),
            variances=np.where(is_kept, old.variances, variances),
            ambiguities=np.where(is_kept, old.ambiguities, ambiguities),
        )
        # Two chances in a row, e and d, make one of e + d - 2 e d.
        model = without_wrong_starts(self.model, (new.errors - old.errors) / (1 - 2 * old.errors))
        return replace(self, model=with_uncertainty_of(model, new), preparation=new)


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
