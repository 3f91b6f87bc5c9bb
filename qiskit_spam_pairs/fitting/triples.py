"""Measure the three-qubit correlations that a model of pairs leaves out."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ..model.readout_model import ReadoutModel
from .moments import Moments

_MAX_TRIPLES = 200
_SIGNIFICANT = 5


@dataclass(frozen=True)
class Triple:
    """Three qubits whose flips are correlated beyond what their pairs explain.

    Attributes:
        qubits: The physical qubits.
        parity_error: About how far the model misses the mean of their parity.
        all_paired: Whether each two of them are a pair, as when all three flip at once.
    """

    qubits: tuple[int, ...]
    parity_error: float
    all_paired: bool


def correlated_triples(model: ReadoutModel, moments: Moments) -> list[Triple]:
    """Test the triples that the model's pairs link. The worst come first."""
    linked = {pair.targets for pair in model.pairs}
    partners: dict[int, list[int]] = {}
    for first, second in sorted(linked):
        partners.setdefault(first, []).append(second)
        partners.setdefault(second, []).append(first)
    all_paired = {
        tuple(sorted((middle, *ends))): ends in linked
        for middle, others in partners.items()
        for ends in combinations(others, 2)
    }
    triples = sorted(all_paired, key=lambda triple: not all_paired[triple])[:_MAX_TRIPLES]
    if not triples:
        return []
    columns = np.array(triples)
    cumulants, variances = np.zeros((2, len(triples)))
    for row, rates in enumerate(moments.rates):
        errors = moments.errors(row)
        products = (errors.bits[:, columns] - rates[columns]).prod(axis=2)
        cumulants += errors.counts @ products
        variances += errors.counts @ products**2
    # Each Z is 1 - 2 * flip, so a parity of three holds the cumulant of the flips eight times.
    parity_errors = 8 * np.abs(cumulants) / moments.shots.sum()
    found = [
        Triple(tuple(model.qubits[index] for index in triple), float(error), all_paired[triple])
        for triple, error, is_real in zip(
            triples, parity_errors, cumulants**2 > _SIGNIFICANT**2 * variances, strict=True
        )
        if is_real
    ]
    return sorted(found, key=lambda triple: -triple.parity_error)
