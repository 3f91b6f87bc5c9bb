"""What is estimated, with its covariance: fitted factors, and the joint cumulants of flips.

Each factor's coefficients are linear in one measured moment per circuit: b = A m, with A of shape
(terms, S). So Cov(b, b') = A diag(Cov(m, m')) A'^T. See "Error bars" in docs/method.md.

A set of k qubits has 2^k subsets, each numbered by its bits. With m_A the chance that all of A
flip, the cumulants k_A are defined by m_A = sum over partitions of A of the product of k over the
parts. Arrays have one row for each of S circuits, and one column for each subset. See "Clusters" in
docs/method.md.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
from scipy import sparse

from ..bits import Floats
from ..model.factor import Terms
from ..model.readout_model import ReadoutModel
from ..model.uncertainty import tidy
from .moments import Moments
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


class SubsetMoments:
    """The share of each circuit's shots in which all qubits of a set flipped."""

    def __init__(self, moments: Moments) -> None:
        self._moments = moments
        self._known: dict[tuple[int, ...], Floats] = {
            (qubit,): rates for qubit, rates in enumerate(moments.rates.T)
        }
        self._known[()] = np.ones(len(moments.shots))

    def count(self, groups: Sequence[tuple[int, ...]]) -> None:
        """Measure all subsets of these equally large, sorted groups, in one pass for each size."""
        moments = self._moments
        for size in range(2, max(map(len, groups), default=0) + 1):
            parts = sorted({p for g in groups for p in combinations(g, size)} - self._known.keys())
            if parts:
                joint = np.array([moments.joint_flips(row, parts) for row in moments.packed])
                self._known.update(zip(parts, joint.T / moments.shots, strict=True))

    def of(self, group: Sequence[int]) -> Floats:
        """m for each subset of a counted group, (S, 2^k)."""
        return np.column_stack([self._known[part] for part in subsets(group)])


def subsets(group: Sequence[int]) -> list[tuple[int, ...]]:
    return [
        tuple(qubit for bit, qubit in enumerate(group) if number >> bit & 1)
        for number in range(1 << len(group))
    ]


def cumulants_of(moments: Floats) -> Floats:
    """k_A = m_A - sum of k_B m_(A - B), over the proper subsets B that hold A's lowest qubit."""
    cumulants = np.zeros_like(moments)
    for whole in range(1, moments.shape[1]):
        rest = whole & (whole - 1)  # A without its lowest qubit
        parts = np.array([whole ^ left_out for left_out in _parts(rest) if left_out], np.intp)
        known = cumulants[:, parts] * moments[:, whole ^ parts]
        cumulants[:, whole] = moments[:, whole] - known.sum(axis=1)
    return cumulants


def covariance_of_cumulants(moments: Floats, wanted: slice = slice(None)) -> Floats:
    """For one shot and to first order, J Cov(m) J^T, (S, W, W), for W ``wanted`` subsets.

    Cov(m_A, m_B) = m_(A or B) - m_A m_B. The derivative J of k_A by m_B is r_(A - B) for B within
    A, where r is the reciprocal of m: the sum of r_B m_(A - B) is 0 for every A but the empty set.
    """
    numbers = np.arange(moments.shape[1])
    reciprocal = np.ones_like(moments)
    for whole in numbers[1:].tolist():
        parts = np.array(list(_parts(whole))[1:])
        reciprocal[:, whole] = -(reciprocal[:, parts] * moments[:, whole ^ parts]).sum(axis=1)
    sets = numbers[wanted, None]
    jacobian = reciprocal.take(sets ^ numbers, axis=1) * (sets & numbers == numbers)
    means = jacobian @ moments[:, :, None]
    second = jacobian @ moments.take(numbers[:, None] | numbers, axis=1) @ jacobian.swapaxes(1, 2)
    return second - means * means.swapaxes(1, 2)


def by_sets(
    group: Sequence[int], covariance: Floats
) -> dict[tuple[frozenset[int], frozenset[int]], Floats]:
    """A covariance of shape (S, 2^k, 2^k), keyed as ``assemble_model`` takes it."""
    parts = [frozenset(part) for part in subsets(group)]
    return {
        (parts[one], parts[other]): covariance[:, one, other]
        for one, other in combinations(range(1, len(parts)), 2)
    }


def _parts(whole: int) -> Iterator[int]:
    """The subsets of a set, from itself down to the empty one."""
    part = whole
    while part:
        yield part
        part = (part - 1) & whole
    yield 0
