"""How far flip rates stray from the model between states, where no one qubit's test can tell.

Real rates move in time, and with spectators that have no name. A test on one rate finds only the
largest of that, and what it passes over adds up in a parity. So these variances are not tested for.
Each is its posterior mean, under a prior that the rest of the chip sets. On a steady chip that
leaves little. See "Error bars" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from ..bits import Floats
from ..model.readout_model import ReadoutModel
from .pattern_search import FALSE_DISCOVERY_CHANCE
from .regression import Fit

# From one that a thousand qubits could just show, up to rates that move as one.
_CORRELATIONS = np.append(0, 2.0 ** np.arange(-12, 0.5, 0.5))
# From a standard deviation that a refresh cannot see, up to the flip rate of a poor qubit.
_NEW_VARIANCES = (2.0 ** np.arange(-9, -3, 0.5)) ** 2
# The share of a chip's rates that have begun to scatter: at even odds none, or any order of size.
_NEW_SHARES = np.append(0, 2.0 ** np.arange(-6, 0))
_CHANCES_OF_SHARES = np.where(_NEW_SHARES, 0.5 / (len(_NEW_SHARES) - 1), 0.5)
# With fewer degrees of freedom, the mean of a variance would be set by the end of its grid. They
# are topped up with imagined ones that scatter as expected.
_LEAST_FREEDOM = 4


class Residuals(NamedTuple):
    """Of the K = 2n flip rates, by qubit and then by own bit, each (K,).

    Attributes:
        noise: The variance v that a residual was taken to have, with its known scatter.
        misfits: Their chi-squared X, in units of that.
        freedoms: Its degrees of freedom f.
    """

    noise: Floats
    misfits: Floats
    freedoms: Floats

    def posterior(self, excesses: Floats) -> tuple[Floats, Floats]:
        """The log evidence and the mean of a further variance e, both (K,).

        Each of the G ``excesses``, (K, G) or (1, G), is equally likely beforehand. Its log
        likelihood is -(X / t + f log t) / 2, where t = 1 + e / v.
        """
        imagined = (_LEAST_FREEDOM - self.freedoms).clip(min=0)
        misfits, freedoms = ((each + imagined)[:, None] for each in (self.misfits, self.freedoms))
        ratios = 1 + excesses / self.noise[:, None]
        logs = -(misfits / ratios + freedoms * np.log(ratios)) / 2
        means = (softmax(logs, axis=1) * excesses).sum(axis=1)
        return logsumexp(logs, axis=1) - np.log(logs.shape[1]), means

    def posterior_among(self, seen: Floats, known: Floats) -> tuple[Floats, Floats]:
        """The same, if a rate may have any scatter ``seen``, but no less than its ``known`` one."""
        return self.posterior((seen.ravel() - known.reshape(-1, 1)).clip(min=0))


def with_scatter_of_the_chip(
    model: ReadoutModel, fits: Sequence[Fit], covariance: Floats, shots: Floats
) -> ReadoutModel:
    """``fits`` holds each qubit's regression, and ``covariance`` is that of the flips, (n, n)."""
    known = model.uncertainty.scatter
    shot_noise, seen, deviances, freedoms = np.hstack(
        [(fit.shot_noise, fit.excess_variance, fit.deviances, fit.freedoms) for fit in fits]
    )
    noise = shot_noise + known.ravel()
    residuals = Residuals(noise, deviances * shot_noise / noise, freedoms)
    _, excess = residuals.posterior_among(seen, known)
    return model.with_uncertainty(
        scatter=known + excess.reshape(-1, 2),
        scatter_deviations=_common_deviations(fits, covariance, shots),
    )


def scatter_since(known: Floats, residuals: Residuals) -> Floats:
    """The variance that each flip rate has today, beyond the scatter ``known`` to a prior, (n, 2).

    Which qubit is restless changes from hour to hour, so a rate may scatter as any did then. Or it
    is one of those that have begun to by some new amount, whose share is inferred from all rates.
    """
    log_as_others, mean_as_others = residuals.posterior_among(known, known)
    log_if_new, mean_if_new = residuals.posterior(_NEW_VARIANCES[None])
    with np.errstate(divide="ignore"):
        log_new = np.log(_NEW_SHARES)[:, None] + log_if_new
    log_either = np.logaddexp(log_new, np.log1p(-_NEW_SHARES)[:, None] + log_as_others)
    chances_of_shares = softmax(log_either.sum(axis=1) + np.log(_CHANCES_OF_SHARES))
    is_new = chances_of_shares @ np.exp(log_new - log_either)
    return np.reshape(is_new * mean_if_new + (1 - is_new) * mean_as_others, (-1, 2))


def _common_deviations(fits: Sequence[Fit], covariance: Floats, shots: Floats) -> Floats:
    """The standard deviation by which all qubits' flip rates stray together, by own bit, (n, 2).

    In circuit s, m_s qubits have that bit, and their residuals are taken in units of their standard
    deviations d_si. If every two have the correlation rho, their sum has the variance

        m_s + sum_(i != j) C_ij / (N_s d_si d_sj) + rho m_s (m_s - 1),

    less the share that the fit takes out. The second term is the shot noise that joint flips share,
    for their ``covariance`` C and N_s ``shots``. The result is d sqrt(rho). The prior chance that
    rho is above 0 is the share of the qubits that scatter on their own, up to even odds.
    """
    states, roots = fits[0].response.states, np.sqrt([fit.weights for fit in fits]).T
    residuals = np.column_stack([fit.response.rates - fit.predicted for fit in fits])
    leverages = np.column_stack([fit.leverages for fit in fits])
    between = covariance - np.diag(covariance.diagonal())
    chance = np.clip(np.mean([fit.is_overdispersed for fit in fits]), FALSE_DISCOVERY_CHANCE, 0.5)
    prior = np.where(_CORRELATIONS, chance / (len(_CORRELATIONS) - 1), 1 - chance)
    deviations = np.zeros((len(fits), 2))
    for own in (0, 1):
        is_own = states == own
        counts, left = is_own.sum(axis=1), ((1 - leverages) * is_own).sum(axis=1)
        rows = (counts > 1) & (left > 1 / 2)  # a residual that was fitted away says nothing
        if not rows.any():
            continue
        scales = (roots * is_own)[rows]
        sums = (scales * residuals[rows]).sum(axis=1)
        # Flips that exclude each other would lower it, which is safe to leave out.
        shared = ((scales @ between) * scales).sum(axis=1).clip(min=0) / shots[rows]
        ratios = 1 + shared / counts[rows] + _CORRELATIONS[:, None] * (counts[rows] - 1)
        logs = -(sums**2 / (left[rows] * ratios) + np.log(ratios)).sum(axis=1) / 2
        correlation = softmax(logs + np.log(prior)) @ _CORRELATIONS
        variances = (is_own / roots**2).sum(axis=0) / is_own.sum(axis=0)
        deviations[:, own] = np.sqrt(correlation * variances)
    return deviations
