"""One fitted factor, and the covariance of the coefficients of all of them.

Each factor's coefficients are linear in one measured moment per circuit: b = A m, with A of shape
(terms, S). So Cov(b, b') = A diag(Cov(m, m')) A'^T. See "Error bars" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from ..bits import Floats
from ..model.factor import Terms
from ..model.readout_model import ReadoutModel
from ..model.uncertainty import tidy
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
        inherited: The covariance that the coefficients keep from a prior's shot noise.
        drift: The covariance that they keep from an allowance for drift.
        scatter: For a flip rate, its variance from one state to the next, by its own bit, (2,).
    """

    terms: Terms
    solver: Floats
    values: Floats
    variances: Floats
    inherited: Floats | float = 0.0
    drift: Floats | float = 0.0
    scatter: Floats = field(default_factory=lambda: np.zeros(2))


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
            block += estimates[first].inherited
        rows, columns = np.nonzero(block)
        entries.append((block[rows, columns], starts[first] + rows, starts[second] + columns))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    upper = sparse.coo_array((values, (rows, columns)), (starts[-1],) * 2)
    drift = [each.drift + np.zeros((len(each.solver),) * 2) for each in estimates]
    return ReadoutModel.from_terms(qubits, [e.terms for e in estimates], upper).with_uncertainty(
        drift=tidy(sparse.block_diag(drift)),
        scatter=np.array([each.scatter for each in estimates[: len(qubits)]]),
    )
