"""Find sets of three or more qubits whose flips are correlated beyond what their pairs explain.

Each triple that the model's pairs link is tested for a third cumulant, in each prepared state of
the three and in all together. A larger set is tested if all of its subsets passed. With F_i = 1 in
a shot that misreads qubit i, the third cumulant of each of the S circuits, (S,), is

    k_ijl = mean of (F_i - p_i)(F_j - p_j)(F_l - p_l).

See "Clusters" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
from scipy.special import chdtrc, chdtri

from ...bits import Floats, encode
from ...model.factor import MAX_CLUSTER, Terms
from ...model.readout_model import chains_of
from ..measurements.moments import Moments
from ..uncertainty.cumulants import SubsetMoments, by_sets, covariance_of_cumulants, cumulants_of
from ..uncertainty.estimates import Estimate
from .pair_screen import poisson_deviance
from .selection import FALSE_DISCOVERY_CHANCE

_MOST_CANDIDATES = 600  # of each size, the strongest first; it bounds the time on a crowded chip
_MANY_EVENTS = 100  # from here on, the measured variance is a safer guide than Poisson's
_OVERLAP_PRIOR = 0.5  # both its mean and its standard deviation

Group = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Clusters:
    """What the tests found.

    Attributes:
        covariances: Those of the measured cumulants within each cluster.
        too_large: Qubits that flip together in a set larger than the model can hold.
        overlap: As in ``ReadoutModel``, from the triples that are too weak to name.
    """

    estimates: list[Estimate] = field(default_factory=list)
    covariances: dict[tuple[frozenset[int], frozenset[int]], Floats] = field(default_factory=dict)
    too_large: tuple[int, ...] = ()
    overlap: float = 0.0


def fit_clusters(moments: Moments, pairs: Sequence[Estimate]) -> Clusters:
    measured, found = SubsetMoments(moments), set[Group]()
    chains, too_large = chains_of(pair.terms.to_factor(0) for pair in pairs), set[int]()
    candidates = tested = sorted(chains, key=lambda triple: -abs(chains[triple]))[:_MOST_CANDIDATES]
    while candidates:
        measured.count(candidates)
        tests = len(candidates) * (1 + (1 << len(candidates[0])))
        threshold = float(chdtri(1, FALSE_DISCOVERY_CHANCE / tests))
        passed = {g for g in candidates if _evidence(moments, g, measured.of(g)) > threshold}
        found |= passed
        candidates = _completed_by(passed)
        if candidates and (len(candidates[0]) > MAX_CLUSTER or len(candidates) > _MOST_CANDIDATES):
            # Cut short, the series of cumulants is further off than it is without them.
            too_large = {qubit for group in candidates for qubit in group}
            found = {group for group in found if too_large.isdisjoint(group)}
            break
    clusters = Clusters(
        too_large=tuple(sorted(too_large)),
        overlap=_overlap(moments, measured, {g: chains[g] for g in tested if g not in found}),
    )
    for group in sorted(found, key=lambda group: (len(group), group)):
        subset_moments = measured.of(group)
        covariance = covariance_of_cumulants(subset_moments) / moments.shots[:, None, None]
        cumulant = cumulants_of(subset_moments)[:, -1]
        clusters.estimates.append(_estimate(moments, group, cumulant, covariance[:, -1, -1]))
        clusters.covariances.update(by_sets(group, covariance))
    return clusters


def _overlap(moments: Moments, measured: SubsetMoments, chains: Mapping[Group, float]) -> float:
    """Regress the unnamed triples' cumulants on what independent pairs would give.

    The slope is 1 if pairs flip independently, and 0 if they exclude each other. Its prior lies
    halfway. With too little to go on, the model is left as it is.
    """
    score = information = 0.0
    for triple, implied in chains.items():
        subset_moments, shots = measured.of(triple), moments.shots
        cumulant = shots @ cumulants_of(subset_moments)[:, -1]
        # The joint flips that pairs and chance alone explain: a variance that luck cannot shrink.
        expected = max(shots @ subset_moments[:, -1] - cumulant, 1)
        score += implied * shots.sum() * cumulant / expected
        information += (implied * shots.sum()) ** 2 / expected
    if information < 1:
        return 0.0
    slope = (score + _OVERLAP_PRIOR / _OVERLAP_PRIOR**2) / (information + 1 / _OVERLAP_PRIOR**2)
    return float(np.clip(slope, 0, 1))


def _completed_by(groups: set[Group]) -> list[Group]:
    """The sets with one qubit more, of which every subset is among these."""
    qubits = {qubit for group in groups for qubit in group}
    larger = ((*group, qubit) for group in groups for qubit in qubits if qubit > group[-1])
    return sorted(each for each in larger if groups.issuperset(combinations(each, len(each) - 1)))


def _evidence(moments: Moments, group: Group, subset_moments: Floats) -> float:
    """The deviance of the joint flips from what smaller sets predict, at its largest."""
    cells, cumulant = encode(moments.states, group), cumulants_of(subset_moments)[:, -1]
    per_shot = covariance_of_cumulants(subset_moments, slice(-1, None))[:, 0, 0]
    by_cell = (
        np.bincount(cells, x * moments.shots) for x in (cumulant, subset_moments[:, -1], per_shot)
    )
    excess, seen, variances = (np.append(sums, sums.sum()) for sums in by_cell)
    # The series can predict less than nothing, and one stray event is no evidence.
    expected = np.maximum(np.abs(seen - excess), 1)
    variances = np.where(expected > _MANY_EVENTS, variances, expected)
    return float(poisson_deviance(excess, expected, variances).max())


def _estimate(moments: Moments, group: Group, cumulant: Floats, variances: Floats) -> Estimate:
    """One value for all prepared states of the group, unless the states differ beyond noise."""
    cells, rows = np.unique(encode(moments.states, group), return_inverse=True)
    solver = (rows == np.arange(len(cells))[:, None]) * moments.shots
    cell_shots = solver.sum(axis=1)
    solver /= cell_shots[:, None]
    pooled = moments.shots / moments.shots.sum()
    noise = np.maximum(solver**2 @ variances, pooled @ (variances * moments.shots) / cell_shots)
    spread = ((solver @ cumulant - pooled @ cumulant) ** 2 / noise).sum()
    if len(cells) > 1 and chdtrc(len(cells) - 1, spread) < FALSE_DISCOVERY_CHANCE:
        masks = np.full_like(cells, (1 << len(group)) - 1)
    else:
        solver, rows = pooled[None], np.zeros_like(rows)
        masks = cells = np.zeros(1, dtype=np.intp)
    values = solver @ cumulant
    return Estimate(Terms(group, (), masks, cells, values), solver, values[rows], variances)
