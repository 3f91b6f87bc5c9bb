"""One fitted factor, and the covariance of the coefficients of all of them.

Each factor's coefficients are linear in one measured moment per circuit: b = A m, with A of shape
(terms, S). So Cov(b, b') = A diag(Cov(m, m')) A'^T. See "Error bars" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..bits import Floats
from ..model.factor import Terms
from ..model.readout_model import ReadoutModel
from .regression import Pattern

MomentCovariances = Mapping[tuple[frozenset[int], frozenset[int]], Floats]
"""For two sets of qubits, the covariance of their measured cumulants in each circuit, (S,)."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """One factor, fitted to S circuits.

    Attributes:
        solver: The matrix A, (terms, S).
        values: The factor's value in each circuit, (S,).
        variances: The variance of each circuit's measured moment, (S,).
        added_covariance: What the coefficients are uncertain by beyond these circuits' noise.
    """

    terms: Terms
    solver: Floats
    values: Floats
    variances: Floats
    added_covariance: Floats | float = 0.0


def to_terms(targets: tuple[int, ...], patterns: Sequence[Pattern], coefficients: Floats) -> Terms:
    spectators = sorted({qubit for pattern in patterns for qubit, _ in pattern} - set(targets))
    bit = {qubit: place for place, qubit in enumerate([*targets, *spectators])}
    masks = [sum(1 << bit[qubit] for qubit, _ in pattern) for pattern in patterns]
    values = [sum(value << bit[qubit] for qubit, value in pattern) for pattern in patterns]
    return Terms(targets, tuple(spectators), np.array(masks), np.array(values), coefficients)


def to_patterns(terms: Terms) -> list[Pattern]:
    scope = list(enumerate(terms.targets + terms.spectators))
    return [
        tuple(sorted((qubit, pattern >> bit & 1) for bit, qubit in scope if mask >> bit & 1))
        for mask, pattern in zip(terms.masks.tolist(), terms.patterns.tolist(), strict=True)
    ]


def assemble_model(
    qubits: Sequence[int],
    estimates: Sequence[Estimate],
    shots: Floats,
    measured: MomentCovariances | None = None,
) -> ReadoutModel:
    """Put the qubits' estimates, in order, and those of pairs and clusters into one model.

    A pair's covariance C and its flip rates p count the same events, so they err together:
    Cov(p_i, p_j) = C / N and Cov(p_i, C) = (1 - 2 p_i) C / N, for N shots. Within a cluster, the
    ``measured`` covariances take the place of these.
    """
    estimates = sorted(estimates, key=lambda estimate: len(estimate.terms.targets))
    place_of = {frozenset(each.terms.targets): place for place, each in enumerate(estimates)}
    links = {(place, place): estimate.variances for place, estimate in enumerate(estimates)}
    for place, estimate in enumerate(estimates):
        if len(estimate.terms.targets) == 2:
            first, second = sorted(estimate.terms.targets)
            links[first, second] = estimate.values / shots
            for qubit in (first, second):
                links[qubit, place] = (1 - 2 * estimates[qubit].values) * estimate.values / shots
    for (one, other), covariance in (measured or {}).items():
        if one != other and one in place_of and other in place_of:
            first, second = sorted([place_of[one], place_of[other]])
            links[first, second] = covariance

    starts = np.cumsum([0] + [len(estimate.solver) for estimate in estimates])
    entries = []
    for (first, second), by_circuit in links.items():
        block = (estimates[first].solver * by_circuit) @ estimates[second].solver.T
        if first == second:
            block += estimates[first].added_covariance
        rows, columns = np.nonzero(block)
        entries.append((block[rows, columns], starts[first] + rows, starts[second] + columns))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    upper = sparse.triu(sparse.coo_array((values, (rows, columns)), (starts[-1],) * 2))
    terms = [estimate.terms for estimate in estimates]
    return ReadoutModel.from_terms(qubits, terms, upper + sparse.triu(upper, 1).T)
