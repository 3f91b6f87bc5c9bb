"""Refresh an earlier model from a few new circuits.

A factor's measured values y (S,) are taken as F b + X t + noise. The earlier terms t have the
normal prior N(t0, V), where V is their covariance from shot noise plus an allowance for drift. The
shifts b of the base rates, and any new terms, have no prior. With C = X V X^T + diag(noise),

    b = (F^T C^-1 F)^-1 F^T C^-1 (y - X t0),      t = t0 + V X^T C^-1 (y - X t0 - F b).

Where the new data contradicts the prior, the allowance is widened until the data decides. What is
left of it is kept apart from the shot noise, and no later refresh inherits it. See "Refreshing" in
docs/method.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag
from scipy.special import chdtrc

from ..bits import Bits, Floats
from ..model.factor import MAX_SCOPE, Factor, Terms
from ..model.preparation import Preparation
from ..model.readout_model import ReadoutModel
from .clusters import Clusters, fit_clusters
from .cumulants import SubsetMoments, covariance_of_cumulants, cumulants_of
from .estimates import Estimate, assemble_model, to_patterns, to_terms
from .flip_rates import FlipFit
from .measurements.moments import away_from_certainty
from .pairs import fit_pairs
from .pattern_search import FALSE_DISCOVERY_CHANCE, PatternSearch
from .regression import Pattern, Response
from .sparse_fit import SparseEstimator, SparseFit, preparation_from

_DRIFT = 0.15  # the share of its size by which an effect may move without counting as changed
_FEWEST_EVENTS = 4  # joint flips; a smaller excess is too rare an event for a normal test
_ANY_SIZE = 0.05  # a changed effect may have become this large


@dataclass(frozen=True, eq=False)
class _Prior:
    """K earlier terms: their values t0 (K,), the two parts of V (K, K), and X (S, K)."""

    values: Floats
    covariance: Floats
    drift: Floats
    design: Floats

    def widened(self, terms: Floats | bool = True) -> _Prior:
        return replace(self, drift=self.drift + np.diag((self.values**2 + _ANY_SIZE**2) * terms))


@dataclass(frozen=True, eq=False)
class _Update:
    """The terms [b, t], their derivative by y, and what they keep of each part of V."""

    coefficients: Floats
    solver: Floats
    inherited: Floats
    drift: Floats
    predicted: Floats
    chi_squared: float
    freedom: int

    @property
    def chance(self) -> float:
        return float(chdtrc(self.freedom, self.chi_squared)) if self.freedom > 0 else 1.0


def refresh(search: SparseEstimator, prior: ReadoutModel, memory: Preparation) -> SparseFit:
    """``prior`` is on the register of the new circuits, and holds its wrong starts."""
    moments = search.moments
    changed: list[tuple[int, ...]] = []
    flip_fits, rates = [], moments.rates
    if prior.weak is not None:
        rates = rates - prior.weak.added_rates(moments.states, rates)
    for qubit in range(prior.size):
        fit, has_changed = _refresh_flip_rate(search, prior, memory, qubit, rates[:, qubit])
        flip_fits.append(fit)
        changed += [(qubit,)] * has_changed
    estimates = [fit.estimate for fit in flip_fits]

    measured, joints = SubsetMoments(moments), []
    groups = [tuple(sorted(joint.targets)) for joint in prior.joints]
    for size in sorted(set(map(len, groups))):
        measured.count([group for group in groups if len(group) == size])
    for joint, group in zip(prior.joints, groups, strict=True):
        estimate, has_changed = _refresh_joint(search, prior, joint, measured.of(group), estimates)
        joints.append(estimate)
        changed += [group] * has_changed

    is_new = np.array([tuple(pair) not in groups for pair in search.screen.pairs.tolist()], bool)
    screen = search.screen
    screen = replace(screen, pairs=screen.pairs[is_new], joint_flips=screen.joint_flips[:, is_new])
    rows = np.arange(len(moments.shots))
    new = fit_pairs(moments, rows, screen, estimates, search.candidates, search.threshold)
    changed += [each.terms.targets for each in new]
    clusters = _new_clusters(search, joints, new)
    changed += [each.terms.targets for each in clusters.estimates]
    estimates += joints + new + clusters.estimates
    model = assemble_model(search.qubits, estimates, moments.shots, clusters.covariances)
    uncertainty = model.uncertainty.with_weak_effects_of(prior.uncertainty, prior.places)
    weak = prior.weak and replace(prior.weak, joint=prior.weak.joint.copy())
    if weak is not None:
        for first, second in (each.terms.targets for each in new):
            weak.joint[first, second] = weak.joint[second, first] = 0
        # So few circuits cannot measure the slopes again, but these drift like the other effects.
        deviations = np.maximum(uncertainty.slope_deviations, _DRIFT * np.abs(weak.slopes))
        uncertainty = replace(uncertainty, slope_deviations=deviations)
    model = replace(model, uncertainty=uncertainty, weak=weak, overlap=prior.overlap)
    return SparseFit(
        model, preparation_from(flip_fits), too_large=clusters.too_large, changed=changed
    )


def _new_clusters(
    search: SparseEstimator, known: Sequence[Estimate], new_pairs: Sequence[Estimate]
) -> Clusters:
    """The clusters that new pairs are part of."""
    if not new_pairs:
        return Clusters()
    pairs = [each for each in known if len(each.terms.targets) == 2]
    found = fit_clusters(search.moments, [*pairs, *new_pairs])
    held = {frozenset(each.terms.targets) for each in known}
    estimates = [
        each
        for each in found.estimates
        if (qubits := frozenset(each.terms.targets)) not in held
        and any(qubits.issuperset(pair.terms.targets) for pair in new_pairs)
    ]
    return replace(found, estimates=estimates)


def _refresh_flip_rate(
    search: SparseEstimator, prior: ReadoutModel, known: Preparation, qubit: int, rates: Floats
) -> tuple[FlipFit, bool]:
    moments, factor = search.moments, prior.flip_factors[qubit]
    states, trials = moments.states, moments.trials[:, qubit]
    own, unexplained = states[:, qubit], prior.uncertainty.scatter[prior.places[qubit]]
    previous = np.full(len(own), 0.5) if moments.previous is None else moments.previous[:, qubit]
    patterns, earlier = _prior_terms(prior, factor, states)
    memory = known.memory[qubit]
    earlier = _Prior(
        np.append(earlier.values, memory),
        block_diag(earlier.covariance, np.diag(known.memory_variances[qubit])),
        block_diag(earlier.drift, np.diag((_DRIFT * memory) ** 2)),
        np.column_stack([earlier.design, previous * (own == 0), previous * (own == 1)]),
    )
    # What the prior could not explain from one state to the next is still there.
    scatter = unexplained[own] + memory[own] ** 2 * previous * (1 - previous)
    response = Response(states, (qubit,), rates.clip(0, 1), trials, np.zeros(len(own)))

    def update(
        earlier: _Prior, free: Sequence[Pattern], predicted: Floats
    ) -> tuple[_Update, Floats]:
        columns = np.array([response.indicator(pattern) for pattern in free]).T
        for _ in range(2):
            predicted = away_from_certainty(predicted, trials)
            noise = predicted * (1 - predicted) / trials + scatter
            found = _update(earlier, columns, rates, noise)
            predicted = found.predicted
        return found, noise

    free = response.base_patterns
    found, noise = update(earlier, free, response.group_rates)
    effective_trials = trials * (1 - scatter / noise)
    residual = replace(response, trials=effective_trials, offsets=found.predicted)
    new = PatternSearch(residual, search.candidates(qubit), search.threshold).run().patterns
    has_changed = bool(new) or found.chance < FALSE_DISCOVERY_CHANCE / moments.size
    if has_changed:
        is_effect = np.append([set(dict(pattern)) != {qubit} for pattern in patterns], memory != 0)
        earlier = earlier.widened(is_effect)
        found, noise = update(earlier, free, found.predicted)
        residual = replace(residual, offsets=found.predicted)
        new = PatternSearch(residual, search.candidates(qubit), search.threshold).run().patterns
        if len({q for pattern in [*patterns, *new] for q, _ in pattern}) <= MAX_SCOPE:
            free += new
            found, noise = update(earlier, free, found.predicted)
    excess = 0.0
    if found.chance < FALSE_DISCOVERY_CHANCE / moments.size:
        excess = (found.chi_squared / found.freedom - 1) * float(noise.mean())

    values = away_from_certainty(found.predicted, trials)
    estimate = _merged((qubit,), [*free, *patterns], found, values, noise + excess)
    drift = estimate.drift + np.diag(excess * (np.arange(len(estimate.solver)) < 2))
    estimate = replace(estimate, drift=drift, scatter=unexplained)
    variances = found.inherited.diagonal()[-2:] + found.solver[-2:] ** 2 @ noise
    return FlipFit(estimate, np.array([found.coefficients[-2:], variances])), has_changed


def _refresh_joint(
    search: SparseEstimator,
    prior: ReadoutModel,
    joint: Factor,
    subset_moments: Floats,
    flip_estimates: Sequence[Estimate],
) -> tuple[Estimate, bool]:
    moments, cumulant = search.moments, cumulants_of(subset_moments)[:, -1]
    patterns, earlier = _prior_terms(prior, joint, moments.states)
    # The strength of a joint flip drifts in all states together, too.
    drift = np.outer(earlier.values, earlier.values) * _DRIFT**2
    earlier = replace(earlier, drift=earlier.drift + drift)
    independent = np.prod(
        [flip_estimates[q].values * (1 - flip_estimates[q].values) for q in joint.targets], axis=0
    )
    expected, free = earlier.design @ earlier.values, np.zeros((len(cumulant), 0))
    size = np.maximum(np.abs(expected), abs(cumulant.mean())) + 1 / moments.shots.sum()
    # A cluster also flips when one of its pairs and the rest do, which adds to its noise.
    per_shot = covariance_of_cumulants(subset_moments, slice(-1, None))[:, 0, 0]
    independent += max(np.average(per_shot - independent - size, weights=moments.shots), 0)
    noise = (independent + size) / moments.shots
    found = _update(earlier, free, cumulant, noise)
    sums = earlier.design.sum(axis=0)
    mean_variance = noise.sum() + sums @ (earlier.covariance + earlier.drift) @ sums
    chance = min(found.chance, chdtrc(1, (cumulant - expected).sum() ** 2 / mean_variance))
    # A single joint flip in a circuit that expects a hundredth of one is no change.
    is_countable = ((cumulant - expected) ** 2 * moments.shots**2).sum() > _FEWEST_EVENTS**2
    has_changed = bool(is_countable and chance < FALSE_DISCOVERY_CHANCE / (2 * len(prior.joints)))
    if has_changed:
        noise = (independent + np.maximum(size, np.abs(cumulant))) / moments.shots
        found = _update(earlier.widened(), free, cumulant, noise)
    return _merged(joint.targets, patterns, found, found.predicted, noise), has_changed


def _prior_terms(prior: ReadoutModel, factor: Factor, states: Bits) -> tuple[list[Pattern], _Prior]:
    """A restricted factor's terms may have been scaled, to nothing if their spectator is idle."""
    kept = factor.scales != 0
    parameters, scales = factor.parameters[kept], factor.scales[kept]
    values = prior.coefficients[parameters] * scales
    covariance = prior.uncertainty.covariance[parameters][:, parameters].toarray()
    terms = Terms(
        factor.targets, factor.spectators, factor.masks[kept], factor.patterns[kept], values
    )
    design = factor.basis(states)[:, kept] / scales
    covariance, drift = covariance * np.outer(scales, scales), np.diag((_DRIFT * values) ** 2)
    return to_patterns(terms), _Prior(values, covariance, drift, design)


def _update(earlier: _Prior, free: Floats, measured: Floats, noise: Floats) -> _Update:
    """The formulas at the top of this module. ``free`` is F, (S, terms)."""
    design, count, covariance = earlier.design, free.shape[1], earlier.covariance + earlier.drift
    precision = np.linalg.inv(design @ covariance @ design.T + np.diag(noise))
    to_free = np.linalg.pinv(free.T @ precision @ free, hermitian=True) @ free.T @ precision
    weighted = precision - precision @ free @ to_free
    solver = np.vstack([to_free, covariance @ design.T @ weighted])
    residuals = measured - design @ earlier.values
    coefficients = np.append(np.zeros(count), earlier.values) + solver @ residuals
    by_prior = np.eye(len(solver))[:, count:] - solver @ design
    return _Update(
        coefficients,
        solver,
        by_prior @ earlier.covariance @ by_prior.T,
        by_prior @ earlier.drift @ by_prior.T,
        np.hstack([free, design]) @ coefficients,
        float(residuals @ weighted @ residuals),
        len(measured) - count,
    )


def _merged(
    targets: tuple[int, ...],
    patterns: Sequence[Pattern],
    found: _Update,
    values: Floats,
    noise: Floats,
) -> Estimate:
    """Add up the terms with equal patterns. Any coefficients beyond the patterns are left out."""
    distinct = list(dict.fromkeys(patterns))
    merge = np.zeros((len(distinct), len(found.coefficients)))
    merge[[distinct.index(pattern) for pattern in patterns], np.arange(len(patterns))] = 1
    terms = to_terms(targets, distinct, merge @ found.coefficients)
    inherited, drift = (merge @ part @ merge.T for part in (found.inherited, found.drift))
    return Estimate(terms, merge @ found.solver, values, noise, inherited, drift)
