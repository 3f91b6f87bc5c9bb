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
from .clusters import Clusters, Group, fit_clusters
from .estimates import (
    Estimate,
    SubsetMoments,
    assemble_model,
    covariance_of_cumulants,
    cumulants_of,
    to_patterns,
    to_terms,
)
from .flip_rates import FlipFit
from .moments import Moments, away_from_certainty
from .pairs import fit_pairs
from .pattern_search import FALSE_DISCOVERY_CHANCE, PatternSearch
from .regression import Pattern, Response
from .scatter import Residuals, scatter_since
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
    """The outcome of the formulas at the top of this module.

    Attributes:
        coefficients: The terms [b, t].
        solver: Their derivative by y, (terms, S).
        inherited: The covariance that they keep from the prior's shot noise.
        drift: The covariance that they keep from the allowance for drift.
        predicted: What they give for y, (S,).
        noise: The variance that y was taken to have, (S,).
        freedoms: The share of a degree of freedom that each residual keeps, (S,).
    """

    coefficients: Floats
    solver: Floats
    inherited: Floats
    drift: Floats
    predicted: Floats
    noise: Floats
    freedoms: Floats
    chi_squared: float
    freedom: int

    @property
    def chance(self) -> float:
        return float(chdtrc(self.freedom, self.chi_squared)) if self.freedom > 0 else 1.0


@dataclass(frozen=True, eq=False)
class _FlipRate:
    """One qubit's new rates, and the terms to explain them with.

    Attributes:
        rates: The measured rates less the weak effects, which may leave them below 0, (S,).
        scatter: Their variance beyond shot noise, as far as the prior knows it, (S,).
        free: The patterns that have no prior, of which the first two are the base rates.
        known: The patterns of the ``earlier`` terms. Two more of those are the reset memory.
    """

    response: Response
    rates: Floats
    scatter: Floats
    free: tuple[Pattern, ...]
    known: tuple[Pattern, ...]
    earlier: _Prior

    def fit(self, start: Floats) -> _Update:
        """The noise of a rate depends on the rate, so this goes twice from a first guess, (S,)."""
        columns = np.array([self.response.indicator(pattern) for pattern in self.free]).T
        first = _update(self.earlier, columns, self.rates, self._noise_at(start))
        return _update(self.earlier, columns, self.rates, self._noise_at(first.predicted))

    def _noise_at(self, predicted: Floats) -> Floats:
        rates = away_from_certainty(predicted, self.response.trials)
        return rates * (1 - rates) / self.response.trials + self.scatter

    def residuals_by_own_bit(self, update: _Update) -> Floats:
        """This qubit's part of ``Residuals``, (3, 2)."""
        groups, misfits = self.response.groups, (self.rates - update.predicted) ** 2 / update.noise
        noise = update.noise / np.bincount(groups)[groups]
        return np.array([np.bincount(groups, each) for each in (noise, misfits, update.freedoms)])

    def with_effects_widened(self) -> _FlipRate:
        """Its spectators, and any reset memory that it had, may now have any size."""
        is_spectator = [set(dict(pattern)) != {*self.response.targets} for pattern in self.known]
        is_effect = np.append(is_spectator, self.earlier.values[-2:] != 0)
        return replace(self, earlier=self.earlier.widened(is_effect))


def refresh(search: SparseEstimator, prior: ReadoutModel, memory: Preparation) -> SparseFit:
    """``prior`` is on the register of the new circuits, and holds its wrong starts."""
    flip_fits, changed_qubits = _refresh_flip_rates(search, prior, memory)
    flips = [fit.estimate for fit in flip_fits]
    joints, changed_joints = _refresh_joints(search, prior, flips)
    pairs = _new_pairs(search, joints, flips)
    clusters = _new_clusters(search, joints, pairs)
    new = pairs + clusters.estimates
    model = assemble_model(
        search.qubits, flips + joints + new, search.moments.shots, clusters.covariances
    )
    return SparseFit(
        _with_weak_effects_of(prior, model, pairs),
        preparation_from(flip_fits),
        too_large=clusters.too_large,
        changed=changed_qubits + changed_joints + [each.terms.targets for each in new],
    )


def _refresh_flip_rates(
    search: SparseEstimator, prior: ReadoutModel, memory: Preparation
) -> tuple[list[FlipFit], list[Group]]:
    """Each qubit's result, and the qubits whose effects have changed."""
    moments = search.moments
    weak = 0.0 if prior.weak is None else prior.weak.added_rates(moments.states, moments.rates)
    fitted, changed = [], list[Group]()
    for qubit, rates in enumerate((moments.rates - weak).T):
        rate, update, has_changed = _fit_flip_rate(
            search, _flip_rate(moments, prior, memory, qubit, rates)
        )
        fitted.append((rate, update))
        if has_changed:
            changed.append((qubit,))
    scatter = prior.uncertainty.scatter[prior.places]
    residuals = np.hstack([rate.residuals_by_own_bit(update) for rate, update in fitted])
    excess = scatter_since(scatter, Residuals(*residuals))
    return [_flip_fit(*each, scatter[q], excess[q]) for q, each in enumerate(fitted)], changed


def _flip_rate(
    moments: Moments, prior: ReadoutModel, preparation: Preparation, qubit: int, rates: Floats
) -> _FlipRate:
    states, own = moments.states, moments.states[:, qubit]
    previous = np.full(len(own), 0.5) if moments.previous is None else moments.previous[:, qubit]
    memory = preparation.memory[qubit]
    patterns, terms = _prior_terms(prior, prior.flip_factors[qubit], states)
    with_memory = _Prior(
        np.append(terms.values, memory),
        block_diag(terms.covariance, np.diag(preparation.memory_variances[qubit])),
        block_diag(terms.drift, np.diag((_DRIFT * memory) ** 2)),
        np.column_stack([terms.design, previous * (own == 0), previous * (own == 1)]),
    )
    # What the prior could not explain from one state to the next is still there.
    unexplained = prior.uncertainty.scatter[prior.places[qubit], own]
    scatter = unexplained + memory[own] ** 2 * previous * (1 - previous)
    trials = moments.trials[:, qubit]
    response = Response(states, (qubit,), rates.clip(0, 1), trials, np.zeros(len(own)))
    return _FlipRate(response, rates, scatter, response.base_patterns, tuple(patterns), with_memory)


def _fit_flip_rate(search: SparseEstimator, rate: _FlipRate) -> tuple[_FlipRate, _Update, bool]:
    """The terms that the rate turns out to need, their fit, and whether its effects changed."""
    response = rate.response
    as_before = rate.fit(response.group_rates)
    effective_trials = response.trials * (1 - rate.scatter / as_before.noise)

    def patterns_missed_by(update: _Update) -> tuple[Pattern, ...]:
        residual = replace(response, trials=effective_trials, offsets=update.predicted)
        candidates = search.candidates(*response.targets)
        return PatternSearch(residual, candidates, search.threshold).run().patterns

    is_contradicted = as_before.chance < FALSE_DISCOVERY_CHANCE / search.moments.size
    if not (is_contradicted or patterns_missed_by(as_before)):
        return rate, as_before, False
    widened = rate.with_effects_widened()
    resized = widened.fit(as_before.predicted)
    new = patterns_missed_by(resized)
    if len({qubit for pattern in rate.known + new for qubit, _ in pattern}) > MAX_SCOPE:
        return widened, resized, True
    extended = replace(widened, free=rate.free + new)
    return extended, extended.fit(resized.predicted), True


def _flip_fit(rate: _FlipRate, update: _Update, scatter: Floats, excess: Floats) -> FlipFit:
    """``scatter`` is the prior's, and ``excess`` what there is beyond it today. Both are (2,)."""
    values = away_from_certainty(update.predicted, rate.response.trials)
    patterns = rate.free + rate.known
    noise = update.noise + excess[rate.response.groups]
    estimate = _merged(rate.response.targets, patterns, update, values, noise)
    # On the base rates it acts as scatter does, but the next refresh replaces it.
    drift = estimate.drift + np.diag(np.pad(excess, (0, len(estimate.solver) - 2)))
    memory_variances = update.inherited.diagonal()[-2:] + update.solver[-2:] ** 2 @ update.noise
    memory = np.array([update.coefficients[-2:], memory_variances])
    return FlipFit(replace(estimate, drift=drift, scatter=scatter), memory)


def _refresh_joints(
    search: SparseEstimator, prior: ReadoutModel, flips: Sequence[Estimate]
) -> tuple[list[Estimate], list[Group]]:
    """The estimates of the prior's pairs and clusters, and those that have changed."""
    measured = SubsetMoments(search.moments)
    groups = [tuple(sorted(joint.targets)) for joint in prior.joints]
    for size in sorted(set(map(len, groups))):
        measured.count([group for group in groups if len(group) == size])
    estimates, changed = [], []
    for joint, group in zip(prior.joints, groups, strict=True):
        estimate, has_changed = _refresh_joint(
            search.moments, prior, joint, measured.of(group), flips
        )
        estimates.append(estimate)
        if has_changed:
            changed.append(group)
    return estimates, changed


def _refresh_joint(
    moments: Moments,
    prior: ReadoutModel,
    joint: Factor,
    subset_moments: Floats,
    flips: Sequence[Estimate],
) -> tuple[Estimate, bool]:
    cumulant, shots = cumulants_of(subset_moments)[:, -1], moments.shots
    patterns, terms = _prior_terms(prior, joint, moments.states)
    # The strength of a joint flip drifts in all states together, too.
    earlier = replace(terms, drift=terms.drift + np.outer(terms.values, terms.values) * _DRIFT**2)
    expected = earlier.design @ earlier.values

    # One shot's variance comes from the joint flip itself, and from flips that coincide by chance.
    size = np.maximum(np.abs(expected), abs(cumulant.mean())) + 1 / shots.sum()
    by_chance = np.prod([flips[q].values * (1 - flips[q].values) for q in joint.targets], axis=0)
    # A cluster also flips when one of its pairs and the rest do.
    per_shot = covariance_of_cumulants(subset_moments, slice(-1, None))[:, 0, 0]
    by_chance += max(np.average(per_shot - by_chance - size, weights=shots), 0)

    nothing_free = np.zeros((len(cumulant), 0))
    update = _update(earlier, nothing_free, cumulant, (by_chance + size) / shots)
    chance = min(update.chance, _chance_of_sum(earlier, cumulant - expected, update.noise))
    # A single joint flip in a circuit that expects a hundredth of one is no change.
    is_countable = ((cumulant - expected) ** 2 * shots**2).sum() > _FEWEST_EVENTS**2
    has_changed = bool(is_countable and chance < FALSE_DISCOVERY_CHANCE / (2 * len(prior.joints)))
    if has_changed:
        noise = (by_chance + np.maximum(size, np.abs(cumulant))) / shots
        update = _update(earlier.widened(), nothing_free, cumulant, noise)
    return _merged(joint.targets, patterns, update, update.predicted, update.noise), has_changed


def _chance_of_sum(earlier: _Prior, residuals: Floats, noise: Floats) -> float:
    """The chance that residuals, (S,), add up to this much: a test for a change in all states."""
    sums = earlier.design.sum(axis=0)
    variance = noise.sum() + sums @ (earlier.covariance + earlier.drift) @ sums
    return float(chdtrc(1, residuals.sum() ** 2 / variance))


def _new_pairs(
    search: SparseEstimator, known: Sequence[Estimate], flips: Sequence[Estimate]
) -> list[Estimate]:
    screen, held = search.screen, {frozenset(each.terms.targets) for each in known}
    is_new = np.array([frozenset(pair) not in held for pair in screen.pairs.tolist()], bool)
    unknown = replace(screen, pairs=screen.pairs[is_new], joint_flips=screen.joint_flips[:, is_new])
    rows = np.arange(len(search.moments.shots))
    return fit_pairs(search.moments, rows, unknown, flips, search.candidates, search.threshold)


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


def _with_weak_effects_of(
    prior: ReadoutModel, model: ReadoutModel, new_pairs: Sequence[Estimate]
) -> ReadoutModel:
    """So few circuits cannot measure these again. A pair that now has a name is no longer weak."""
    uncertainty = model.uncertainty.with_weak_effects_of(prior.uncertainty, prior.places)
    carried = replace(model, uncertainty=uncertainty, overlap=prior.overlap).with_uncertainty(
        scatter_deviations=prior.uncertainty.scatter_deviations[prior.places]
    )
    if prior.weak is None:
        return carried
    joint = prior.weak.joint.copy()
    for first, second in (each.terms.targets for each in new_pairs):
        joint[first, second] = joint[second, first] = 0
    # The slopes drift like the other effects.
    deviations = np.maximum(uncertainty.slope_deviations, _DRIFT * np.abs(prior.weak.slopes))
    weak = replace(prior.weak, joint=joint)
    return replace(carried, weak=weak).with_uncertainty(slope_deviations=deviations)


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
    drift = np.diag((_DRIFT * values) ** 2)
    return to_patterns(terms), _Prior(values, covariance * np.outer(scales, scales), drift, design)


def _update(earlier: _Prior, free: Floats, measured: Floats, noise: Floats) -> _Update:
    """The formulas at the top of this module. ``free`` is F, (S, terms)."""
    design, count = earlier.design, free.shape[1]
    covariance = earlier.covariance + earlier.drift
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
        noise,
        weighted.diagonal() * noise,
        float(residuals @ weighted @ residuals),
        len(measured) - count,
    )


def _merged(
    targets: tuple[int, ...],
    patterns: Sequence[Pattern],
    update: _Update,
    values: Floats,
    noise: Floats,
) -> Estimate:
    """Add up the terms with equal patterns. Any coefficients beyond the patterns are left out."""
    distinct = list(dict.fromkeys(patterns))
    merge = np.zeros((len(distinct), len(update.coefficients)))
    merge[[distinct.index(pattern) for pattern in patterns], np.arange(len(patterns))] = 1
    terms = to_terms(targets, distinct, merge @ update.coefficients)
    inherited, drift = (merge @ part @ merge.T for part in (update.inherited, update.drift))
    return Estimate(terms, merge @ update.solver, values, noise, inherited, drift)
