"""A model with its evidence, and the steps that lead there from a calibration's moments."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse as scipy_sparse

from .bits import Floats
from .design.neighborhoods import Neighborhoods
from .errors import listing
from .fitting.filtered import fit_filtered
from .fitting.moments import Moments, away_from_certainty
from .fitting.pair_screen import screen_pairs
from .fitting.sparse import fit_sparse
from .model.factor import Terms
from .model.readout_model import ReadoutModel
from .provenance import Provenance
from .verdict.findings import Verdict, blind_spots, judge
from .verdict.validation import cross_validate, validate_filtered

ESTIMATORS = ("sparse", "filtered")


@dataclass(frozen=True, eq=False)
class Calibration:
    """A model with its evidence.

    Attributes:
        estimator: ``"sparse"``, ``"filtered"`` or ``"imported"``.
        moments: What the circuits measured, unless the model was imported.
        pooled_covariance: The covariance of the flips of every two qubits over all circuits.
    """

    model: ReadoutModel
    estimator: str
    verdict: Verdict
    provenance: Provenance
    moments: Moments | None = None
    pooled_covariance: Floats | None = None


def calibrate(
    moments: Moments,
    qubits: Sequence[int],
    neighborhoods: Neighborhoods | None,
    estimator: str,
    provenance: Provenance,
    missing: Sequence[str] = (),
) -> Calibration:
    provenance = replace(provenance, shots=round(float(moments.shots.sum())))
    if estimator == "filtered":
        moments = moments.by_state()
    screen = screen_pairs(moments)
    notes = []
    if estimator == "sparse":
        model, drifting = fit_sparse(moments, screen, qubits, neighborhoods)
        errors = cross_validate(
            moments,
            screen,
            lambda rows: fit_sparse(moments, screen, qubits, neighborhoods, rows)[0],
        )
        notes += blind_spots(moments, qubits)
        if drifting:
            notes.append(
                f"The error of qubit(s) {listing(drifting)} jumped while the states were recorded "
                "in counting order. That was averaged out, with any effect of the slowest bits."
            )
    else:
        if neighborhoods is None:
            learned, _ = fit_sparse(moments, screen, qubits, None)
            neighborhoods = [factor.spectators for factor in learned.flips]
        model = fit_filtered(moments, qubits, neighborhoods)
        errors = validate_filtered(moments, model)
    verdict = judge(model, moments, errors, missing=missing, notes=notes)
    upper = np.triu(screen.covariance, 1)
    model = replace(model, mask_variance=moments.mask_variance)
    return Calibration(
        model, estimator, verdict, provenance, moments.by_state().thinned(), upper + upper.T
    )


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
    return Calibration(model, "imported", judge(model, notes=notes), provenance)
