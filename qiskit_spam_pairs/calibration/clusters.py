"""Find sets of three or more qubits whose flips are correlated beyond what their pairs explain.

Each triple that the model's pairs link is tested for a third cumulant, in each prepared state of
the three and in all together. A larger set is tested if all of its subsets passed. With F_i = 1 in
a shot that misreads qubit i, the third cumulant of each of the S circuits, (S,), is

    k_ijl = mean of (F_i - p_i)(F_j - p_j)(F_l - p_l).

If every state of a few qubits was measured and the model still misses them, it is saturated: every
set of qubits gets its measured cumulant in every prepared state. See "Clusters" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
from scipy.special import chdtrc, chdtri, kl_div

from ..bits import Floats, Tally, all_states, encode
from ..model.dense import dense_matrix
from ..model.factor import MAX_CLUSTER, Terms
from ..model.readout_model import ReadoutModel, chains_of
from .estimates import (
    Estimate,
    SubsetMoments,
    assemble_model,
    by_sets,
    covariance_of_cumulants,
    cumulants_of,
    subsets,
)
from .moments import Moments
from .pairs import poisson_deviance
from .pattern_search import FALSE_DISCOVERY_CHANCE

_MOST_CANDIDATES = 600  # of each size, the strongest first; it bounds the time on a crowded chip
_MANY_EVENTS = 100  # from here on, the measured variance is a safer guide than Poisson's
_OVERLAP_PRIOR = 0.5  # both its mean and its standard deviation

Group = tuple[int, ...]

_LEAST_FREEDOM = 0.25  # the share of the degrees of freedom that a fit is taken to leave
_FALSE_SATURATION_CHANCE = 3e-3  # low, since a saturated model no longer locates the crosstalk
_FEWEST_EXPECTED = 3  # rarer outcomes are pooled, so that the deviance follows chi-squared
_LEAST_MISS = 1.5  # in units of noise; a model that misses by less still beats the measured matrix
# Scatter from a cause outside the register falls on a few outcomes of a few states. There it is
# several times its mean.
_UNEVEN_SCATTER = 4
# With one circuit per state, drift cannot be told from crosstalk. Within a run it stays below this.
_MOST_DRIFT = 0.005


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
        variances, chance = covariance[:, -1, -1], FALSE_DISCOVERY_CHANCE / len(found)
        clusters.estimates.append(_estimate(moments, group, cumulant, variances, chance))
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


def _estimate(
    moments: Moments, group: Group, cumulant: Floats, variances: Floats, chance: float
) -> Estimate:
    """One value for all states of the group, unless their spread has less than this chance.

    A state that no circuit prepared gets the mean of the others, and is as unsure as they differ.
    """
    cells, rows = np.unique(encode(moments.states, group), return_inverse=True)
    by_cell = (rows == np.arange(len(cells))[:, None]) * moments.shots
    cell_shots = by_cell.sum(axis=1)
    by_cell /= cell_shots[:, None]
    pooled = moments.shots / moments.shots.sum()
    noise = np.maximum(by_cell**2 @ variances, pooled @ (variances * moments.shots) / cell_shots)
    squares = ((by_cell - pooled) @ cumulant) ** 2
    if len(cells) == 1 or chdtrc(len(cells) - 1, (squares / noise).sum()) >= chance:
        everywhere, mean = np.zeros(1, dtype=np.intp), pooled[None] @ cumulant
        terms = Terms(group, (), everywhere, everywhere, mean)
        return Estimate(terms, pooled[None], mean.repeat(len(rows)), variances)
    every_cell = np.arange(1 << len(group))
    solver = np.tile(pooled, (len(every_cell), 1))
    solver[cells] = by_cell
    unseen = np.diag(~np.isin(every_cell, cells) * max((squares - noise).mean(), 0))
    values = solver @ cumulant
    return Estimate(
        Terms.from_table(group, (), values), solver, values[cells][rows], variances, unseen
    )


def saturated(model: ReadoutModel, moments: Moments, memory: Floats) -> ReadoutModel:
    """The model of the measured columns. ``memory`` is kept out of their rates, (S, n).

    What the sparse ``model`` left as scatter may be drift. The user's circuit then has some, and
    each column holds that of its own circuits, as it holds their shot noise.
    """
    size, codes = moments.size, encode(moments.states, range(moments.size))
    group, measured = tuple(range(size)), SubsetMoments(moments)
    measured.count([group])
    cumulants = cumulants_of(measured.of(group))
    singles = 1 << np.arange(size)
    cumulants[:, singles] -= memory
    covariance = covariance_of_cumulants(measured.of(group)) / moments.shots[:, None, None]
    alone, together = _possible_drift(model, moments, memory)
    for value, has_it in enumerate([1 - moments.states, moments.states]):
        shifts = has_it * together[:, value]
        covariance[:, singles[:, None], singles] += shifts[:, :, None] * shifts[:, None]
        covariance[:, singles, singles] += has_it * alone[:, value]
    averaging = (codes == np.arange(1 << size)[:, None]) * moments.shots
    averaging /= averaging.sum(axis=1, keepdims=True)

    states, new = all_states(size), []
    for number, targets in enumerate(subsets(group)[1:], start=1):
        table = averaging @ cumulants[:, number]
        others = tuple(qubit for qubit in group if qubit not in targets)
        order = np.argsort(encode(states, targets + others))
        terms = Terms.from_table(targets, others, table[order])
        variances = covariance[:, number, number]
        new.append(Estimate(terms, averaging[order], table[codes], variances))
    full = assemble_model(model.qubits, new, moments.shots, by_sets(group, covariance))
    return full.with_uncertainty(scatter=alone, scatter_deviations=together)


def _possible_drift(model: ReadoutModel, moments: Moments, memory: Floats) -> tuple[Floats, Floats]:
    """The variance of each rate's own drift, and its deviation with all others, both (n, 2)."""
    most = np.maximum(_variance_between_repeats(moments, memory), _MOST_DRIFT**2)[:, None]
    known = model.uncertainty
    return np.minimum(known.scatter, most), np.minimum(known.scatter_deviations, np.sqrt(most))


def misses_columns(model: ReadoutModel, moments: Moments, memory: Floats) -> bool:
    """Whether the measured columns, together or singly, differ from the model's beyond noise.

    For the seen counts K and the model's own E, both (2^n, 2^n), the test is on the deviance
    2 sum (K log(K / E) - K + E).
    """
    size, codes = moments.size, encode(moments.states, range(moments.size))
    rows = zip(map(moments.errors, moments.packed), moments.states, strict=True)
    seen = np.array([Tally(e.bits ^ state, e.counts).frequencies() for e, state in rows])
    predicted = dense_matrix(model).T[codes]
    for qubit in np.flatnonzero(memory.any(axis=0)).tolist():
        flipped = predicted[:, np.arange(1 << size) ^ 1 << qubit]
        predicted += memory[:, qubit, None] / model.contrast(qubit) * (flipped - predicted)
    # Twirling lowers a circuit's effective sample size.
    trials = moments.trials.min(axis=1, keepdims=True)
    seen, predicted = seen * trials, predicted.clip(min=0) * trials
    pooled_seen, pooled_predicted = moments.sum_by_state(seen), moments.sum_by_state(predicted)
    shots = pooled_seen.sum(axis=1)

    # Repeats of a state show how much of a miss is scatter that no column could hold.
    scatter, freedom = _deviances(seen, (pooled_seen / shots[:, None])[codes] * trials)
    freedom = freedom.sum() * (1 - len(shots) / len(codes))
    inflation = max(1.0, scatter.sum() / freedom) if freedom else 1.0
    if freedom and chdtrc(freedom, scatter.sum()) < _FALSE_SATURATION_CHANCE:
        inflation += (inflation - 1) * _UNEVEN_SCATTER
    floor = (_noise_from_pairs(model, shots) - pooled_predicted).clip(min=0)
    deviances, freedoms = _deviances(pooled_seen + floor, pooled_predicted + floor)
    chances = chdtrc(freedoms, deviances / inflation)
    # The model was fitted to these columns, which uses up some of their freedom.
    freedoms = freedoms * max(1 - len(model.coefficients) / freedoms.sum(), _LEAST_FREEDOM)

    overall = chdtrc(freedoms.sum(), deviances.sum() / inflation)
    is_sizeable = deviances.sum() / inflation > _LEAST_MISS * freedoms.sum()
    return bool(
        (overall < _FALSE_SATURATION_CHANCE and is_sizeable)
        or chances.min() < _FALSE_SATURATION_CHANCE / len(shots)
    )


def _variance_between_repeats(moments: Moments, memory: Floats) -> Floats:
    """Per qubit, how far its rate varies beyond shot noise between circuits of one state, (n,)."""
    rates, state = moments.rates - memory, moments.state_numbers
    repeats = np.bincount(state)
    if repeats.max() == 1:
        return np.zeros(moments.size)
    squares = (rates - (moments.sum_by_state(rates) / repeats[:, None])[state]) ** 2
    shot_noise = (moments.rates * (1 - moments.rates) / moments.trials).mean(axis=0)
    return squares.sum(axis=0) / (len(state) - len(repeats)) - shot_noise


def _noise_from_pairs(model: ReadoutModel, shots: Floats) -> Floats:
    """The variance that a pair's estimate gives the predicted count of one of its flips alone.

    That count is a difference, N (p_i - C_ij), which can be far noisier than its own size suggests.
    ``shots`` holds N for each state, and the result is indexed [prepared, measured].
    """
    states, numbers = all_states(model.size), np.arange(len(shots))
    variances = np.zeros((len(shots),) * 2)
    for pair in model.pairs:
        # Each of the pair's four states has a quarter of all shots.
        variance = np.abs(pair.at(states)) * shots**2 / (shots.sum() / 4)
        for qubit in pair.targets:
            variances[numbers, numbers ^ 1 << qubit] += variance
    return variances


def _deviances(seen: Floats, expected: Floats) -> tuple[Floats, Floats]:
    """Per row of counts, the Poisson deviance and its degrees of freedom."""
    is_rare = expected < _FEWEST_EXPECTED
    rare_seen, rare_expected = ((counts * is_rare).sum(axis=1) for counts in (seen, expected))
    common = np.where(is_rare, 0, kl_div(seen, np.maximum(expected, 1))).sum(axis=1)
    # One stray count is no misfit, however little was expected. Nor is its absence.
    rare = kl_div(rare_seen, np.maximum(rare_expected, np.minimum(rare_seen, 1)))
    return 2 * (common + rare), (~is_rare).sum(axis=1)
