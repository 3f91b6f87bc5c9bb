"""Joint cumulants of flips, from their moments, with their covariance.

A set of k qubits has 2^k subsets, each numbered by its bits. With m_A the chance that all of A
flip, the cumulants k_A are defined by m_A = sum over partitions of A of the product of k over the
parts. Arrays have one row for each of S circuits, and one column for each subset. See "Clusters" in
docs/method.md.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from ..bits import Floats
from .moments import Moments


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
