"""How well a model predicts circuits that it was not fitted to.

For S circuits, the observed values are the n flip rates and the covariances of the P screened
pairs, (S, n + P). An error is sqrt(mean over held-out circuits of sum (predicted - observed)^2 /
n). See "The verdict" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..bits import Floats, Ints
from ..model.readout_model import ReadoutModel
from .moments import Moments, variance_of_covariance
from .pairs import PairScreen
from .sparse_fit import SparseFit

_FOLDS = 5  # each fit then keeps four fifths of the circuits, and finds nearly the same
_ENOUGH_HELD_OUT = 200  # circuits; more folds would cost time and change little


@dataclass(frozen=True)
class HeldOutErrors:
    """Root-mean-square errors, per qubit, of predicted flip rates and pair covariances."""

    model: float
    product: float
    shot_noise: float

    @property
    def unexplained(self) -> float:
        return max(0.0, self.model**2 - self.shot_noise**2) ** 0.5


def cross_validate(
    moments: Moments, screen: PairScreen, fit: Callable[[Ints], SparseFit]
) -> HeldOutErrors | None:
    """Repeat the whole search without each fold of states in turn, and predict that fold."""
    count = len(moments.states)
    observed = _observed(moments, screen)
    errors = []
    for held_out in np.array_split(np.random.default_rng(0).permutation(count), min(_FOLDS, count)):
        rows = np.setdiff1d(np.arange(count), held_out)
        states = moments.states[rows]
        if not len(rows) or (states.min(axis=0) == states.max(axis=0)).any():
            continue
        fold = fit(rows)
        # Both models are given the reset memory, so that it counts as a gain for neither.
        memory = fold.preparation.added_rates(fold.model, moments.states, moments.previous)
        model = _predicted(fold.model, memory, moments, screen)
        product = _product_prediction(memory, moments, screen, rows)
        squares = [(model - observed) ** 2, (product - observed) ** 2, _variances(moments, screen)]
        errors.append(np.array(squares)[:, held_out].sum(axis=2))
        if sum(part.shape[1] for part in errors) > _ENOUGH_HELD_OUT:
            break
    if not errors:
        return None
    return HeldOutErrors(*np.sqrt(np.hstack(errors).mean(axis=1) / moments.size).tolist())


def note_on_what_is_left_out(fit: SparseFit) -> list[str]:
    """The errors are of flip rates and screened pairs, and no state predicts another's column."""
    model = fit.model
    parts = {
        "the measured columns, and are those of the sparse model": fit.is_saturated,
        "the clusters": model.clusters and not fit.is_saturated,
        "the pairs that are too weak to name": model.weak and model.weak.joint.any(),
        "the single weak spectators": model.weak and model.weak.spectators.any(),
    }
    left_out = " and ".join(part for part, is_held in parts.items() if is_held)
    return [f"The cross-validated errors leave out {left_out}."] * bool(left_out)


def validate_filtered(moments: Moments, model: ReadoutModel) -> HeldOutErrors | None:
    """Judge each qubit's flip rate on the states that its filter does not use."""
    weight = moments.states.sum(axis=1)
    unused = np.stack(
        [moments.states[:, f.scope].sum(axis=1) < weight for f in model.flip_factors], axis=1
    )
    if not unused.any():
        return None
    rates = moments.rates
    product = np.take_along_axis(model.average_flip_rates().T, moments.states, axis=0)
    squares = [
        (model.flip_rates(moments.states) - rates) ** 2,
        (product - rates) ** 2,
        rates * (1 - rates) / moments.shots[:, None],
    ]
    return HeldOutErrors(*(float(np.sqrt(each[unused].mean())) for each in squares))


def _observed(moments: Moments, screen: PairScreen) -> Floats:
    chance = moments.rates[:, screen.pairs].prod(axis=2)
    return np.hstack([moments.rates, screen.joint_flips / moments.shots[:, None] - chance])


def _variances(moments: Moments, screen: PairScreen) -> Floats:
    rates, covariances = np.hsplit(_observed(moments, screen), [moments.size])
    first, second = (rates[:, qubits] for qubits in screen.pairs.T)
    per_shot = np.hstack(
        [
            rates * (1 - rates) * (1 + moments.mask_noise),
            variance_of_covariance(first, second, covariances),
        ]
    )
    return per_shot / moments.shots[:, None]


def _predicted(model: ReadoutModel, memory: Floats, moments: Moments, screen: PairScreen) -> Floats:
    covariances = np.zeros(screen.joint_flips.shape)
    column = {tuple(pair): place for place, pair in enumerate(screen.pairs.tolist())}
    for pair in model.pairs:
        covariances[:, column[pair.targets]] = pair.at(moments.states)
    return np.hstack([model.flip_rates(moments.states) + memory, covariances])


def _product_prediction(memory: Floats, moments: Moments, screen: PairScreen, rows: Ints) -> Floats:
    ones = moments.states.astype(bool)
    low, high = (
        moments.shots[rows]
        @ ((moments.rates - memory)[rows] * chosen)
        / (moments.shots[rows] @ chosen)
        for chosen in (~ones[rows], ones[rows])
    )
    return np.hstack([np.where(ones, high, low) + memory, np.zeros(screen.joint_flips.shape)])
