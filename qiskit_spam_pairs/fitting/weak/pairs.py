"""Estimate the pairs that are too weak to name, by empirical Bayes.

All K candidates of one distance are taken to draw their true size from one distribution pi, (G,),
on a grid of sizes s, (G,). With their likelihoods L, (K, G), pi maximises
sum_k log(sum_g L_kg pi_g). Each unnamed candidate then gets its posterior mean,
sum_g s_g L_kg pi_g / sum_g L_kg pi_g. That is near 0 for most, yet the sum comes out right. See
"Weak effects" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp, softmax, xlogy

from ...bits import Flags, Floats, Ints
from ...model.readout_model import ReadoutModel
from ...model.weak_effects import WeakEffects
from ..search.pair_screen import PairScreen
from .slopes import EVIDENCE, quiet_qubits

_SIZES = 2.0 ** np.arange(-2, 7, 0.5)  # the grid, in units of the typical standard error
_FARTHEST_CLASS = 3  # candidates this many hops apart, or more, share one distribution
_FEWEST_CANDIDATES = 15  # fewer say too little about a distribution
_EM_STEPS = 200  # the weights still creep after these, but the posterior means do not
# Most candidates are null, and the iteration is slow to learn that from an even start.
_FIRST_SHARE_NOT_NULL = 0.1
_MOST_FITTED = 20_000  # candidates at once; of more, an even sample fixes the distribution
_DIGITS = 7  # far below any noise, and it keeps saved files small


def with_weak_pairs(
    model: ReadoutModel, screen: PairScreen, shots: float, distances: Floats | None
) -> ReadoutModel:
    """Unchanged if the unnamed pairs look like noise. ``distances`` is in hops, (n, n)."""
    size, rates = model.size, model.average_flip_rates()
    is_quiet, is_named = quiet_qubits(rates), np.zeros((size, size), dtype=bool)
    for pair in model.pairs:
        is_named[min(pair.targets), max(pair.targets)] = True
    candidates = np.triu(is_quiet[:, None] & is_quiet, 1) & (screen.variances > 0)
    classes = np.zeros((size, size)) if distances is None else distances.clip(max=_FARTHEST_CLASS)
    means, variances = np.zeros((2, size, size))
    for chosen in _by_class(candidates, classes):
        chance, noise = screen.expected[chosen], screen.variances[chosen]
        seen = (chance + screen.covariance[chosen] * shots).clip(min=0)
        means[chosen], variances[chosen] = _posterior(seen, chance, noise, is_named[chosen])

    # K flips the readings, which changes a covariance less by both contrasts.
    contrasts = np.where(is_quiet, 1 - rates.sum(axis=1), 1)
    scale = np.outer(contrasts, contrasts) * shots
    joint = (means / scale).round(_DIGITS)
    if not joint.any():
        return model
    errors = (np.sqrt(variances) / scale).round(_DIGITS).clip(min=10.0**-_DIGITS) * (joint != 0)
    # The distribution is fitted too, so the sum of the pairs is as noisy as that of the counts.
    shared = ((screen.variances + means) / scale**2)[joint != 0].sum() - (errors**2).sum()
    weak = replace(model.weak or WeakEffects.none(size), joint=joint + joint.T)
    return replace(model, weak=weak).with_uncertainty(
        pair_variances=errors**2, pair_deviation=float(max(shared, 0) ** 0.5 / errors.sum())
    )


def _by_class(candidates: Flags, classes: Floats) -> list[Flags]:
    """One mask for each distance. A class that is too small joins the next."""
    masks, pending = [], np.zeros_like(candidates)
    for distance in np.unique(classes[candidates]):
        pending = pending | (candidates & (classes == distance))
        if pending.sum() >= _FEWEST_CANDIDATES:
            masks.append(pending)
            pending = np.zeros_like(candidates)
    return masks


def _posterior(seen: Floats, chance: Floats, noise: Floats, is_named: Flags) -> Floats:
    """The mean and variance of each of K candidates, in joint flips, (2, K).

    The likelihood is Poisson's, for the ``seen`` joint flips beside those expected by ``chance``,
    scaled to their variance ``noise``. Named candidates get 0, and so do all if the others look
    like noise. The log likelihoods, (K, G), are made in parts, since K grows as n^2.
    """
    sizes = np.append(0, _SIZES * np.sqrt(np.median(noise) + 1))

    def logs_of(rows: Ints) -> Floats:
        logs = xlogy(seen[rows, None], 1 + sizes / chance[rows, None]) - sizes
        return logs * (chance / noise)[rows, None]

    unnamed, found = np.flatnonzero(~is_named), np.zeros((2, len(seen)))
    if not len(unnamed):
        return found
    count = -(-len(seen) // _MOST_FITTED)
    parts, prior = np.array_split(unnamed, count), _prior(logs_of(unnamed[::count]))
    if sum(logsumexp(logs_of(part) + np.log(prior), axis=1).sum() for part in parts) < EVIDENCE:
        return found
    if is_named.any():
        prior = _prior(logs_of(np.arange(0, len(seen), count)))
    for part in parts:
        chances = softmax(logs_of(part) + np.log(prior), axis=1)
        means = chances @ sizes
        found[:, part] = means, (chances @ sizes**2 - means**2).clip(min=0)
    return found


def _prior(logs: Floats) -> Floats:
    """The weights of the sizes that make the candidates likeliest, by expectation-maximisation."""
    likelihoods = np.exp((logs - logs.max(axis=1, keepdims=True)).clip(min=-300))
    weights = np.append(1, np.full(logs.shape[1] - 1, _FIRST_SHARE_NOT_NULL / logs.shape[1]))
    for _ in range(_EM_STEPS):
        weights = (weights * ((1 / (likelihoods @ weights)) @ likelihoods) / len(logs)).clip(1e-12)
    return weights
