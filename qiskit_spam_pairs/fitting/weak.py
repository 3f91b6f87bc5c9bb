"""Estimate the effects that are too weak to name, by empirical Bayes.

All K candidates of one kind and distance are taken to draw their true size from one distribution
pi, (G,), on a grid of sizes s, (G,). With their likelihoods L, (K, G), pi maximises
sum_k log(sum_g L_kg pi_g). Each unnamed candidate then gets its posterior mean,
sum_g s_g L_kg pi_g / sum_g L_kg pi_g. That is near 0 for most, yet the sum comes out right. See
"Weak effects" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp, softmax, xlogy

from ..bits import Flags, Floats, Ints
from ..model.readout_model import ReadoutModel
from ..model.weak_effects import WeakEffects
from .moments import Moments, away_from_certainty
from .pair_screen import PairScreen

_SIZES = 2.0 ** np.arange(-2, 7, 0.5)  # the grid, in units of the typical standard error
_FARTHEST_CLASS = 3  # candidates this many hops apart, or more, share one distribution
_FEWEST_CANDIDATES = 15  # fewer say too little about a distribution
_EVIDENCE = 4.0  # the log likelihood ratio that noise reaches about once in a hundred
_EM_STEPS = 200  # the weights still creep after these, but the posterior means do not
_LARGEST_SHIFT = 8  # standard errors; a larger spectator effect would have been named
# Most candidates are null, and the iteration is slow to learn that from an even start.
_FIRST_SHARE_NOT_NULL = 0.1
_MOST_FITTED = 20_000  # candidates at once; of more, an even sample fixes the distribution
_NOISIEST = 0.2  # K is an expansion in small flip rates, so noisier qubits stay out of it
_DIGITS = 7  # far below any noise, and it keeps saved files small


def fit_weak_effects(
    model: ReadoutModel,
    moments: Moments,
    screen: PairScreen,
    residuals: Floats,
    distances: Floats | None,
    allowed: Flags,
) -> WeakEffects | None:
    """None if the unnamed candidates look like noise.

    Args:
        residuals: The flip rates that the model leaves unexplained, (S, n).
        distances: The hops between qubits, (n, n).
        allowed: Whether qubit j may be a spectator of qubit i, (n, n).
    """
    size = model.size
    rates = model.average_flip_rates()
    is_quiet = rates.max(axis=1) < _NOISIEST
    candidates = is_quiet[:, None] & is_quiet & ~np.eye(size, dtype=bool)
    classes = np.zeros((size, size)) if distances is None else distances.clip(max=_FARTHEST_CLASS)
    contrasts = np.where(is_quiet, 1 - rates.sum(axis=1), 1)

    joint, variances = _weak_pairs(model, moments, screen, np.triu(candidates), classes)
    shifts = _weak_spectators(model, moments, residuals, candidates & allowed, classes)
    # K flips the readings, which changes a rate or a covariance less by the contrast.
    scale = np.outer(contrasts, contrasts)
    joint, shifts = (joint / scale).round(_DIGITS), (shifts / contrasts[:, None]).round(_DIGITS - 2)
    if not (joint.any() or shifts.any()):
        return None
    # The base rates were fitted with each spectator in 1 about half of the time.
    offsets = -shifts @ (moments.shots @ moments.states / moments.shots.sum())
    deviations = (np.sqrt(variances) / scale).round(_DIGITS) * (joint != 0)
    return WeakEffects(joint + joint.T, shifts, offsets, deviations**2)


def _weak_pairs(
    model: ReadoutModel, moments: Moments, screen: PairScreen, candidates: Flags, classes: Floats
) -> tuple[Floats, Floats]:
    """Joint flips are counted, so their likelihood is Poisson's, scaled to their variance."""
    is_named = np.zeros(candidates.shape, dtype=bool)
    for pair in model.pairs:
        is_named[min(pair.targets), max(pair.targets)] = True
    total = moments.shots.sum()
    means, variances = np.zeros((2, *candidates.shape))
    for chosen in _by_class(candidates & (screen.variances > 0), classes):
        chance, noise = screen.expected[chosen], screen.variances[chosen]
        seen = (chance + screen.covariance[chosen] * total).clip(min=0)
        sizes = np.append(0, _SIZES * np.sqrt(np.median(noise) + 1))
        data = np.array([seen, chance, noise])
        mean, variance = _posterior(_poisson_logs, data, sizes, is_named[chosen])
        means[chosen], variances[chosen] = mean / total, variance / total**2
    return means, variances


def _weak_spectators(
    model: ReadoutModel, moments: Moments, residuals: Floats, candidates: Flags, classes: Floats
) -> Floats:
    """The slope of qubit i's residuals on bit j, over both of i's own states, is normal."""
    rates = away_from_certainty(moments.rates - residuals, moments.shots.sum() / 2)
    weights = moments.trials / (rates * (1 - rates))
    freedom = np.array([len(weights) - len(factor.masks) for factor in model.flips])
    weights /= np.maximum(1, (weights * residuals**2).sum(axis=0) / np.maximum(freedom, 1))
    pull, information = np.zeros((2, *candidates.shape))
    ones = moments.states.astype(float)
    for own in (0, 1):
        chosen = weights * (moments.states == own)
        totals, at_one = chosen.sum(axis=0)[:, None], chosen.T @ ones
        weighted = chosen * residuals
        pull += weighted.T @ ones - weighted.sum(axis=0)[:, None] * at_one / totals
        information += at_one * (1 - at_one / totals)
    candidates = candidates & (information > 1e-6 * information.max())
    for qubit, factor in enumerate(model.flips):
        candidates[qubit, list(factor.spectators)] = False
    means = np.zeros(candidates.shape)
    for chosen in _by_class(candidates, classes):
        sizes = _SIZES[_SIZES <= _LARGEST_SHIFT] / np.sqrt(np.median(information[chosen]))
        sizes = np.concatenate([[0], sizes, -sizes])
        data = np.array([pull[chosen], information[chosen]])
        means[chosen] = _posterior(_normal_logs, data, sizes, np.zeros(chosen.sum(), bool))[0]
    return means


def _by_class(candidates: Flags, classes: Floats) -> list[Flags]:
    """One mask for each distance. A class that is too small joins the next."""
    masks, pending = [], np.zeros_like(candidates)
    for distance in np.unique(classes[candidates]):
        pending = pending | (candidates & (classes == distance))
        if pending.sum() >= _FEWEST_CANDIDATES:
            masks.append(pending)
            pending = np.zeros_like(candidates)
    return masks


def _poisson_logs(sizes: Floats, seen: Floats, chance: Floats, noise: Floats) -> Floats:
    return (xlogy(seen, chance + sizes) - chance - sizes) * (chance / noise)


def _normal_logs(sizes: Floats, pull: Floats, information: Floats) -> Floats:
    return pull * sizes - information * sizes**2 / 2


def _posterior(
    log_likelihood: Callable[..., Floats], data: Floats, sizes: Floats, is_named: Flags
) -> tuple[Floats, Floats]:
    """The mean and variance of each of K candidates, whose ``data`` is (arguments, K).

    The first of the G sizes is 0. Named candidates get 0, and so do all if the others look like
    noise. The log likelihoods, (K, G), are made in parts, since K grows as n^2.
    """

    def logs_of(candidates: Ints) -> Floats:
        logs = log_likelihood(sizes, *data[:, candidates, None])
        return logs - logs[:, :1]

    everyone, unnamed = np.arange(len(is_named)), np.flatnonzero(~is_named)
    means, variances = np.zeros((2, len(is_named)))
    if not len(unnamed):
        return means, variances
    count = -(-len(everyone) // _MOST_FITTED)
    parts, prior = np.array_split(unnamed, count), _prior(logs_of(unnamed[::count]))
    if sum(logsumexp(logs_of(part) + np.log(prior), axis=1).sum() for part in parts) < _EVIDENCE:
        return means, variances
    if is_named.any():
        prior = _prior(logs_of(everyone[::count]))
    for part in parts:
        chances = softmax(logs_of(part) + np.log(prior), axis=1)
        means[part] = chances @ sizes
        variances[part] = (chances @ sizes**2 - means[part] ** 2).clip(min=0)
    return means, variances


def _prior(logs: Floats) -> Floats:
    """The weights of the sizes that make the candidates likeliest, by expectation-maximisation."""
    likelihoods = np.exp((logs - logs.max(axis=1, keepdims=True)).clip(min=-300))
    weights = np.append(1, np.full(logs.shape[1] - 1, _FIRST_SHARE_NOT_NULL / logs.shape[1]))
    for _ in range(_EM_STEPS):
        weights = (weights * ((1 / (likelihoods @ weights)) @ likelihoods) / len(logs)).clip(1e-12)
    return weights
