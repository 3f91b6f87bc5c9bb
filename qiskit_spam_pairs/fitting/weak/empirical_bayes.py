"""The expected size of each of many effects that are too weak to name, by empirical Bayes.

All K candidates of one distance are taken to draw their true size from one distribution pi, (G,),
on a grid of sizes s, (G,). With their likelihoods L, (K, G), pi maximises
sum_k log(sum_g L_kg pi_g). Each unnamed candidate then gets its posterior mean,
sum_g s_g L_kg pi_g / sum_g L_kg pi_g. That is near 0 for most, yet the sum comes out right. See
"Weak effects" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp, softmax

from ...bits import Flags, Floats, Ints
from .slopes import EVIDENCE

SIZES = 2.0 ** np.arange(-2, 7, 0.5)  # the grid, in units of the typical standard error
DIGITS = 7  # far below any noise, and it keeps saved files small
_FARTHEST_CLASS = 3  # candidates this many hops apart, or more, share one distribution
_FEWEST_CANDIDATES = 15  # fewer say too little about a distribution
_EM_STEPS = 200  # the weights still creep after these, but the posterior means do not
# Most candidates are null, and the iteration is slow to learn that from an even start.
_FIRST_SHARE_NOT_NULL = 0.1
_MOST_FITTED = 20_000  # candidates at once; of more, an even sample fixes the distribution


def by_distance(candidates: Flags, distances: Floats | None) -> list[Flags]:
    """One mask for each number of hops, (n, n). A class that is too small joins the next."""
    hops = np.zeros(candidates.shape) if distances is None else distances.clip(max=_FARTHEST_CLASS)
    masks, pending = [], np.zeros_like(candidates)
    for distance in np.unique(hops[candidates]):
        pending = pending | (candidates & (hops == distance))
        if pending.sum() >= _FEWEST_CANDIDATES:
            masks.append(pending)
            pending = np.zeros_like(candidates)
    return masks


def posterior(logs_of: Callable[[Ints], Floats], sizes: Floats, is_named: Flags) -> Floats:
    """The mean and variance of each of K candidates, (2, K).

    ``logs_of`` gives some candidates' log likelihoods over that of the first size, which is 0. It
    is asked in parts, since K grows as n^2. Named candidates get 0, and so do all if the others
    look like noise.
    """
    unnamed, found = np.flatnonzero(~is_named), np.zeros((2, len(is_named)))
    if not len(unnamed):
        return found
    count = -(-len(is_named) // _MOST_FITTED)
    parts, prior = np.array_split(unnamed, count), _prior(logs_of(unnamed[::count]))
    if sum(logsumexp(logs_of(part) + np.log(prior), axis=1).sum() for part in parts) < EVIDENCE:
        return found
    if is_named.any():
        prior = _prior(logs_of(np.arange(0, len(is_named), count)))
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
