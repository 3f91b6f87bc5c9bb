"""The chance that a bit was 1 before the readout, given features of the rest of its shot.

For N shots, the bit reads 1 with chance q = e + c s, where e is its chance of rising, c its
contrast, and s = logistic(w . f). The weights w maximise the likelihood of the readings. All the
features at once would fit noise, so they are chosen forward, by score tests.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...bits import Floats, Ints

_FITTED_SHOTS = 1 << 15  # more would add time, and little accuracy
_RIDGE = 0.01  # a prior of +-10 on each weight, which keeps it finite where the bit is certain
_ROUNDS = 8  # of choosing and refitting; with the next, it bounds the features and so the time
_CHOSEN_PER_ROUND = 6
_NEWTON_STEPS = 30
_CONVERGED = 0.1  # in log-likelihood, where one standard error of a weight is 0.5
_HALVINGS = 8
_LARGEST_LOGIT = 16  # single precision cannot tell a chance any nearer to 1 from 1
_LEAST_CHANCE = 1e-5  # of a reading, so that one which the model rules out has a finite cost
_REDUNDANT_SHARE = 1e-4  # the share of a feature's variance below which it repeats the chosen ones


@dataclass(frozen=True, eq=False)
class NoisyBit:
    """For N shots, the reading (0 or 1), and the e and c of its channel, each (N,)."""

    read: Floats
    rise: Floats
    contrast: Floats

    def chance_of_reading_one(self, was_one: Floats) -> Floats:
        return (self.rise + self.contrast * was_one).clip(_LEAST_CHANCE, 1 - _LEAST_CHANCE)

    def only(self, shots: Ints | slice) -> NoisyBit:
        return NoisyBit(self.read[shots], self.rise[shots], self.contrast[shots])


@dataclass(frozen=True, eq=False)
class _Fit:
    """Weights (K,), their penalised log-likelihood, and each shot's score and information (N,)."""

    weights: Floats
    likelihood: float
    scores: Floats
    information: Floats


def logistic(logits: Floats) -> Floats:
    return 1 / (1 + np.exp(-logits.clip(-_LARGEST_LOGIT, _LARGEST_LOGIT)))


def chance_of_one(
    bit: NoisyBit, features: Floats, signs: int, barred: list[int], oddness: Floats
) -> Floats:
    """The fitted s of each shot, (N,).

    Gate errors make a state less certain than a sum of terms says, and some shots more than others.
    The flips would overshoot there, so a second fit bends the first one's logit t, with the
    features t, powers of tanh(t / 2), and their products with the oddness. If the oddness
    matters, the shots are a mixture, and the usual and the odd ones are then fitted apart.

    Args:
        features: (F, N), in single precision. The last row is the constant 1.
        signs: How many of the first rows hold only +-1.
        barred: Rows that may not be chosen.
        oddness: How unusual the rest of each shot is, from -1 to 1, (N,).
    """
    chances, is_mixed = _fit_and_bend(bit, features, signs, barred, oddness)
    halves = np.flatnonzero(oddness > 0), np.flatnonzero(oddness <= 0)
    if is_mixed and all(map(len, halves)):
        for rows in halves:
            part = bit.only(rows), features.take(rows, axis=1), signs, barred, oddness[rows]
            chances[rows] = _fit_and_bend(*part)[0]
    return chances


def _fit_and_bend(
    bit: NoisyBit, features: Floats, signs: int, barred: list[int], oddness: Floats
) -> tuple[Floats, bool]:
    """Each shot's s, and whether the oddness has a part in it."""
    mean = np.clip((bit.read.mean() - bit.rise.mean()) / bit.contrast.mean(), 0.01, 0.99)
    start = {len(features) - 1: np.log(mean / (1 - mean))}
    logits, chosen = _logits(bit, features, signs, barred, start)
    if len(chosen) == 1:
        return logistic(logits), False
    bent = np.tanh(logits / 2)
    plain = [logits, np.ones_like(bent), bent, bent * bent, bent * bent * bent]
    rows = np.array([*plain, logits * oddness, bent * oddness, oddness])
    logits, chosen = _logits(bit, rows, 0, [], {0: 1, 1: 0})
    return logistic(logits), max(chosen) >= len(plain)


def _logits(
    bit: NoisyBit, features: Floats, signs: int, barred: list[int], start: dict[int, float]
) -> tuple[Floats, list[int]]:
    """Each shot's w . f, and the rows in it. ``start`` gives the first rows, and their weights."""
    everything, features = features, features[:, :_FITTED_SHOTS]
    bit = bit.only(slice(_FITTED_SHOTS))
    # Of F useless features, one passes this in about one fit in twenty.
    threshold = 2 * np.log(len(features)) + 3
    chosen = list(start)
    fit = _maximise(bit, features[chosen], np.array(list(start.values()), float))
    for _ in range(_ROUNDS):
        new = _promising(features, signs, chosen, barred, fit, threshold)
        # A score test overrates rare coincidences, so the likelihood has the last word.
        while new:
            wider = _maximise(bit, features[chosen + new], np.append(fit.weights, [0] * len(new)))
            if 2 * (wider.likelihood - fit.likelihood) > threshold * len(new):
                break
            new = new[: len(new) // 2]
        if not new:
            break
        chosen, fit = chosen + new, wider
    return fit.weights.astype(np.float32) @ everything[chosen], chosen


def _promising(
    features: Floats, signs: int, chosen: list[int], barred: list[int], fit: _Fit, threshold: float
) -> list[int]:
    """The features that pass the score test, each given the chosen ones and those before it."""
    information = fit.information
    products = (features @ np.vstack([features[chosen] * information, fit.scores]).T).T
    covariances, scores = products[:-1].astype(float), products[-1].astype(float)
    squares = np.append(np.full(signs, information.sum()), features[signs:] ** 2 @ information)
    root = np.linalg.cholesky(_with_ridge(covariances[:, chosen]))
    explained = np.linalg.solve(root, covariances)
    scores -= np.linalg.solve(root, scores[chosen] - _RIDGE * fit.weights) @ explained
    new: list[int] = []
    while len(new) < _CHOSEN_PER_ROUND:
        variances = (
            np.maximum(squares - (explained**2).sum(axis=0), _REDUNDANT_SHARE * squares) + _RIDGE
        )
        tests = scores**2 / variances
        tests[barred + chosen + new] = 0
        best = int(tests.argmax())
        if tests[best] < threshold:
            break
        new.append(best)
        row = features @ (features[best] * information) - explained[:, best] @ explained
        scores -= row * scores[best] / variances[best]
        explained = np.vstack([explained, row / variances[best] ** 0.5])
    return new


def _maximise(bit: NoisyBit, features: Floats, weights: Floats) -> _Fit:
    """Fisher scoring, with steps halved until they gain."""
    fit = _evaluate(bit, features, weights)
    for _ in range(_NEWTON_STEPS):
        gradient = features @ fit.scores - _RIDGE * fit.weights
        step = np.linalg.solve(_with_ridge(features * fit.information @ features.T), gradient)
        if gradient @ step / 2 < _CONVERGED:
            break
        for halving in range(_HALVINGS):
            trial = _evaluate(bit, features, fit.weights + step / 2**halving)
            if trial.likelihood > fit.likelihood:
                fit = trial
                break
        else:
            break
    return fit


def _evaluate(bit: NoisyBit, features: Floats, weights: Floats) -> _Fit:
    was_one = logistic(weights.astype(np.float32) @ features)
    reads_one = bit.chance_of_reading_one(was_one)
    slopes = bit.contrast * was_one * (1 - was_one)
    ratios = slopes / (reads_one * (1 - reads_one))
    residuals = bit.read - reads_one
    likelihood = np.log(1 - np.abs(residuals)).sum(dtype=float) - _RIDGE / 2 * weights @ weights
    return _Fit(weights, float(likelihood), residuals * ratios, slopes * ratios)


def _with_ridge(information: Floats) -> Floats:
    """Also covers the rounding of single precision, so that the matrix stays positive."""
    return information.astype(float) + np.diag(_RIDGE + _REDUNDANT_SHARE * information.diagonal())
