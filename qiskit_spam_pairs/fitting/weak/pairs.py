"""Estimate the pairs that are too weak to name. See "Weak effects" in docs/method.md."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import xlogy

from ...bits import Flags, Floats, Ints
from ...model.readout_model import ReadoutModel
from ...model.weak_effects import WeakEffects
from ..search.pair_screen import PairScreen
from .empirical_bayes import DIGITS, SIZES, by_distance, posterior
from .slopes import quiet_qubits


def with_weak_pairs(
    model: ReadoutModel, screen: PairScreen, shots: float, distances: Floats | None
) -> ReadoutModel:
    """Unchanged if the unnamed pairs look like noise. ``distances`` is in hops, (n, n)."""
    size, rates = model.size, model.average_flip_rates()
    is_quiet, is_named = quiet_qubits(rates), np.zeros((size, size), dtype=bool)
    for pair in model.pairs:
        is_named[min(pair.targets), max(pair.targets)] = True
    candidates = np.triu(is_quiet[:, None] & is_quiet, 1) & (screen.variances > 0)
    means, variances = np.zeros((2, size, size))
    for chosen in by_distance(candidates, distances):
        chance, noise = screen.expected[chosen], screen.variances[chosen]
        seen = (chance + screen.covariance[chosen] * shots).clip(min=0)
        means[chosen], variances[chosen] = _posterior(seen, chance, noise, is_named[chosen])

    # K flips the readings, which changes a covariance less by both contrasts.
    contrasts = np.where(is_quiet, 1 - rates.sum(axis=1), 1)
    scale = np.outer(contrasts, contrasts) * shots
    joint = (means / scale).round(DIGITS)
    if not joint.any():
        return model
    errors = (np.sqrt(variances) / scale).round(DIGITS).clip(min=10.0**-DIGITS) * (joint != 0)
    # The distribution is fitted too, so the sum of the pairs is as noisy as that of the counts.
    shared = ((screen.variances + means) / scale**2)[joint != 0].sum() - (errors**2).sum()
    weak = replace(model.weak or WeakEffects.none(size), joint=joint + joint.T)
    return replace(model, weak=weak).with_uncertainty(
        pair_variances=errors**2, pair_deviation=float(max(shared, 0) ** 0.5 / errors.sum())
    )


def _posterior(seen: Floats, chance: Floats, noise: Floats, is_named: Flags) -> Floats:
    """The mean and variance of each of K candidates, in joint flips, (2, K).

    The likelihood is Poisson's, for the ``seen`` joint flips beside those expected by ``chance``,
    scaled to their variance ``noise``.
    """
    sizes = np.append(0, SIZES * np.sqrt(np.median(noise) + 1))

    def logs_of(rows: Ints) -> Floats:
        logs = xlogy(seen[rows, None], 1 + sizes / chance[rows, None]) - sizes
        return logs * (chance / noise)[rows, None]

    return posterior(logs_of, sizes, is_named)
