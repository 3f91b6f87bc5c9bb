"""With every state of a few qubits measured, use the measured matrix if the model misses it.

Every set of qubits then gets its measured cumulant in every prepared state, less reset memory. For
the seen counts K and the model's own E, both (2^n, 2^n), the model misses if the deviance

    2 sum (K log(K / E) - K + E)

is too large for shot noise. See "Clusters" in docs/method.md.
"""

from __future__ import annotations

import numpy as np
from scipy.special import chdtrc, kl_div

from ...bits import Floats, Tally, all_states, encode
from ...model.dense import dense_matrix
from ...model.factor import Terms
from ...model.readout_model import ReadoutModel
from ..measurements.moments import Moments
from ..uncertainty.cumulants import (
    SubsetMoments,
    by_sets,
    covariance_of_cumulants,
    cumulants_of,
    subsets,
)
from ..uncertainty.estimates import Estimate, assemble_model

_LEAST_FREEDOM = 0.25  # the share of the degrees of freedom that a fit is taken to leave
_FALSE_SATURATION_CHANCE = (
    3e-3  # low, since a saturated model no longer says where the crosstalk is
)
_FEWEST_EXPECTED = 3  # rarer outcomes are pooled, so that the deviance follows chi-squared
_LEAST_MISS = 1.5  # in units of noise; a model that misses by less still beats the measured matrix
# Scatter from a cause outside the register falls on a few outcomes of a few states. There it is
# several times its mean.
_UNEVEN_SCATTER = 4
# With one circuit per state, drift cannot be told from crosstalk. Within a run it stays below this.
_MOST_DRIFT = 0.005


def saturated(model: ReadoutModel, moments: Moments, memory: Floats) -> ReadoutModel | None:
    """The new model, or None if the old one fits. ``memory`` is its part of the rates, (S, n)."""
    size, codes = moments.size, encode(moments.states, range(moments.size))
    if not _misses(model, moments, memory):
        return None
    group, measured = tuple(range(size)), SubsetMoments(moments)
    measured.count([group])
    cumulants = cumulants_of(measured.of(group))
    cumulants[:, 1 << np.arange(size)] -= memory
    covariance = covariance_of_cumulants(measured.of(group)) / moments.shots[:, None, None]
    averaging = (codes == np.arange(1 << size)[:, None]) * moments.shots
    averaging /= averaging.sum(axis=1, keepdims=True)

    states, scatters, new = all_states(size), model.uncertainty.scatter.max(axis=1), []
    drift = np.maximum(_variance_between_repeats(moments, memory), _MOST_DRIFT**2)
    for number, targets in enumerate(subsets(group)[1:], start=1):
        table = averaging @ cumulants[:, number]
        scatter = np.full(2, min(scatters[targets[0]], drift[targets[0]]))
        others = tuple(qubit for qubit in group if qubit not in targets)
        order = np.argsort(encode(states, targets + others))
        terms = Terms.from_table(targets, others, table[order])
        variances = covariance[:, number, number]
        new.append(Estimate(terms, averaging[order], table[codes], variances, scatter=scatter))
    return assemble_model(model.qubits, new, moments.shots, by_sets(group, covariance))


def _misses(model: ReadoutModel, moments: Moments, memory: Floats) -> bool:
    """Whether the measured columns, together or singly, differ from the model's beyond noise."""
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
    return 2 * (common + kl_div(rare_seen, np.maximum(rare_expected, 1))), (~is_rare).sum(axis=1)
