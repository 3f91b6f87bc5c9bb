"""The chance that a bit was 1 before the readout, given features of the rest of its shot.

For N shots, the bit reads 1 with chance q = e + c s, where e is its chance of rising, c its
contrast, and s = logistic(w . f). The weights w maximise the likelihood of the readings. All the
features at once would fit noise, so they are chosen forward, by score tests.

The features are the most telling other bits, the hidden parities that hold the bit, the sum of all
and its parity, their linear prediction, and the votes of two kinds of similar shots: twins, which
agree on all other bits, and the shots around the same peak. If the sum is steady and small, all
bits vote together on what it says, and each fit starts from there.

No feature may depend on the shot's own reading of the targets, so what is learned comes from
others.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ...bits import Bits, Floats, Ints, encode
from ...model.generators import Qubits
from .parities import hidden_parities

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

# Leaving out only the shot itself would give its reading away, as the one that the vote lacks.
_FOLDS = 8
_CANDIDATE_PEAKS = 1024  # bounds the time; further peaks are left to the twins
_PEAK_RADIUS = 1 / 3  # of the mean distance between shots; unrelated ones seldom come so near
_HIDDEN_SHARE = 1 / 4  # of the bits, which one search for peaks ignores and so can serve
_FEWEST_SIMILAR = 0.01  # the share of the shots below which similar ones are not worth a vote
_ROWS_AT_ONCE = 1 << 11  # keeps their distances to the peaks in the processor's cache
_TELLING_BITS = 16  # of each of two rankings; all bits would make the time grow with their square
_PARITIES = 4  # that a bit is offered; a surface code's qubit is in no more checks
_FIRMEST_PARITY = 0.995  # keeps its logit finite, and allows for what earlier steps have left
_HIDDEN_IF_UNEXPLAINED = 0.6  # of a bit's largest variance; with less left, no parity is sought
_STEADY_IN_ERRORS = 3
_STEADY_SHARE = 0.9  # of the variance of independent bits; a few rare strings can take off less
_FEW_ONES = 8  # or zeros; with more, a logit is near linear in the sum, and its vote too noisy
_LEAST_SPREAD = 0.5  # of the bits' logits about the sum's vote, since misreadings hide some
_EXTRA_ROWS = 10  # the sum, its vote and parity, two predictions, four votes, and the constant


@dataclass(frozen=True, eq=False)
class NoisyBit:
    """For N shots, (N,): the reading, its channel's e and c, its weight, and a term of w . f."""

    read: Floats
    rise: Floats
    contrast: Floats
    weight: Floats
    offset: Floats

    def chance_of_reading_one(self, was_one: Floats) -> Floats:
        return (self.rise + self.contrast * was_one).clip(_LEAST_CHANCE, 1 - _LEAST_CHANCE)

    def only(self, shots: Ints | slice) -> NoisyBit:
        return NoisyBit(*(each[shots] for each in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Features:
    """What a fit may choose from, for N shots.

    Attributes:
        rows: (F, N), in single precision. The last row is constant.
        signs: How many of the first rows hold only +-1. The next two are the sum and its vote.
        offered: How many features these were picked from.
        oddness: How unusual the rest of each shot is, from -1 to 1, (N,).
        needs_sum: Whether the sum is steady, which one bit alone may have too few shots to show.
        has_vote: Whether the fit starts from the sum's vote, in place of a slope on the sum.
    """

    rows: Floats
    signs: int
    offered: int
    oddness: Floats
    needs_sum: bool = False
    has_vote: bool = False

    def only(self, shots: Ints) -> Features:
        return replace(self, rows=self.rows.take(shots, axis=1), oddness=self.oddness[shots])


@dataclass(frozen=True, eq=False)
class _Fit:
    """Weights (K,), their penalised log-likelihood, and each shot's score and information (N,)."""

    weights: Floats
    likelihood: float
    scores: Floats
    information: Floats


def logistic(logits: Floats) -> Floats:
    return 1 / (1 + np.exp(-logits.clip(-_LARGEST_LOGIT, _LARGEST_LOGIT)))


def chance_of_one(bit: NoisyBit, features: Features) -> tuple[Floats, bool]:
    """The fitted s of each shot, (N,), and whether the sum of the other bits has a part in it.

    Gate errors make a state less certain than a sum of terms says, and some shots more than others.
    The flips would overshoot there, so a second fit bends the first one's logit t, with the
    features t, powers of tanh(t / 2), and their products with the oddness. If the oddness
    matters, the shots are a mixture, and the usual and the odd ones are then fitted apart.
    """
    chances, is_mixed, uses_sum = _fit_and_bend(bit, features)
    halves = np.flatnonzero(features.oddness > 0), np.flatnonzero(features.oddness <= 0)
    if is_mixed and all(map(len, halves)):
        for shots in halves:
            chances[shots] = _fit_and_bend(bit.only(shots), features.only(shots))[0]
    return chances, uses_sum


def _fit_and_bend(bit: NoisyBit, features: Features) -> tuple[Floats, bool, bool]:
    """Each shot's s, and whether the oddness and the sum have a part in it."""
    mean = np.clip(bit.weight @ (bit.read - bit.rise) / (bit.weight @ bit.contrast), 0.01, 0.99)
    start = {len(features.rows) - 1: np.log(mean / (1 - mean))}
    if features.has_vote:
        bit, start = replace(bit, offset=features.rows[features.signs + 1]), dict.fromkeys(start, 0)
    elif features.needs_sum:
        start[features.signs] = 0
    logits, chosen = _logits(bit, features, start)
    logits, bit = logits + bit.offset, replace(bit, offset=0 * bit.offset)
    if len(chosen) == 1:
        return logistic(logits), False, features.needs_sum
    uses_sum = features.needs_sum or features.signs in chosen
    bent, oddness = np.tanh(logits / 2), features.oddness
    plain = [logits, np.ones_like(bent), bent, bent * bent, bent * bent * bent]
    rows = np.array([*plain, logits * oddness, bent * oddness, oddness])
    logits, chosen = _logits(bit, Features(rows, 0, len(rows), oddness), {0: 1, 1: 0})
    return logistic(logits), max(chosen) >= len(plain), uses_sum


def _logits(bit: NoisyBit, given: Features, start: dict[int, float]) -> tuple[Floats, list[int]]:
    """Each shot's w . f, and the rows in it. ``start`` gives the first rows, and their weights."""
    features, bit = given.rows[:, :_FITTED_SHOTS], bit.only(slice(_FITTED_SHOTS))
    # Of so many useless features, one passes this in about one fit in twenty.
    threshold = 2 * np.log(given.offered) + 3
    chosen = list(start)
    fit = _maximise(bit, features[chosen], np.array(list(start.values()), float))
    for _ in range(_ROUNDS):
        new = _promising(features, given.signs, chosen, fit, threshold)
        # A score test overrates rare coincidences, so the likelihood has the last word.
        while new:
            wider = _maximise(bit, features[chosen + new], np.append(fit.weights, [0] * len(new)))
            if 2 * (wider.likelihood - fit.likelihood) > threshold * len(new):
                break
            new = new[: len(new) // 2]
        if not new:
            break
        chosen, fit = chosen + new, wider
    return fit.weights.astype(np.float32) @ given.rows[chosen], chosen


def _promising(
    features: Floats, signs: int, chosen: list[int], fit: _Fit, threshold: float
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
        tests[chosen + new] = 0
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
    was_one = logistic(bit.offset + weights.astype(np.float32) @ features)
    reads_one = bit.chance_of_reading_one(was_one)
    slopes = bit.contrast * was_one * (1 - was_one)
    ratios = bit.weight * slopes / (reads_one * (1 - reads_one))
    residuals = bit.read - reads_one
    logs = bit.weight * np.log(1 - np.abs(residuals))
    likelihood = logs.sum(dtype=float) - _RIDGE / 2 * weights @ weights
    return _Fit(weights, float(likelihood), residuals * ratios, slopes * ratios)


def _with_ridge(information: Floats) -> Floats:
    """Also covers the rounding of single precision, so that the matrix stays positive."""
    return information.astype(float) + np.diag(_RIDGE + _REDUNDANT_SHARE * information.diagonal())


class Shots:
    """N shots of n bits, in random order, that are being corrected.

    Attributes:
        bits: The shots as they stand, (n, N). The first k have flip ``rates``, (k, 2), and the
            others stay as read.
    """

    def __init__(self, shots: Bits, rates: Floats, rng: np.random.Generator) -> None:
        self.bits = np.array(shots.T, order="C")
        width, count = self.bits.shape
        self._signs = 2 * self.bits.astype(np.float32) - 1
        self._sum = self._signs.sum(axis=0)
        self._rates, self._is_finished = rates, np.arange(width) >= len(rates)
        # For a fair bit that reads 0 or 1, the chance that this is right, less that it is wrong.
        self._trusts = np.ones((width, 2), np.float32)
        self._trusts[: len(rates)] -= 2 * rates[:, ::-1] / (1 - rates + rates[:, ::-1])
        self._finished_ones = self.bits[self._is_finished].sum(axis=0, dtype=np.intp)
        # The sum of independent bits has their total variance, but for the scatter of a chi-square.
        steady = min((1 - _STEADY_IN_ERRORS * (2 / 9 / count) ** 0.5) ** 3, _STEADY_SHARE)
        self._is_sum_steady = self._sum.var() < steady * (1 - self._signs.mean(axis=1) ** 2).sum()
        ones = self.bits[: len(rates)].mean(axis=1)
        misread = 4 * ((1 - ones) @ rates[:, 0] + ones @ rates[:, 1])
        # If it is conserved, misreadings are most of its scatter.
        self._is_conserved = self._is_sum_steady and self._sum.var() < 2 * misread
        self._spread = max(np.log((ones + 1 / count) / (1 - ones + 1 / count)).std(), _LEAST_SPREAD)
        self._is_sparse = min(ones.sum(), (1 - ones).sum()) < _FEW_ONES
        self._keys: Ints = np.frombuffer(rng.bytes(8 * width), np.uint64)
        self._hashes = np.zeros(count, np.uint64)
        for key, row in zip(self._keys, self.bits, strict=True):
            self._hashes += key * row
        self._gaussian = _GaussianView(self._signs)
        variances = self._gaussian.variances_left()
        self._parities: list[list[Ints]] = [[] for _ in range(width)]
        for members in hidden_parities(self.bits, variances > _HIDDEN_IF_UNEXPLAINED, rng):
            for member in members:
                if len(self._parities[member]) < _PARITIES:
                    self._parities[member].append(members[members != member])
        self._hidden: set[int] = set()
        self._peaks: Ints | None = None
        self._has_peaks = True

    def flip(self, targets: Qubits, shots: Ints) -> None:
        for target in targets:
            before = self.bits[target, shots]
            self.bits[target, shots] = 1 - before
            self._gaussian.before_flip(target, shots)
            self._signs[target, shots] *= -1
            self._sum[shots] += 2 * self._signs[target, shots]
            self._hashes[shots] += self._keys[target] * (1 - before) - self._keys[target] * before

    def finish(self, bit: int) -> None:
        """Note that all misreadings of the bit are undone."""
        self._is_finished[bit], self._trusts[bit] = True, 1
        self._finished_ones += self.bits[bit]

    def may_flip(self, targets: Qubits, shots: Ints) -> Ints:
        """The shots in which a flip would not take a conserved sum further from its mean."""
        if not self._is_conserved:
            return shots
        off = self._sum[shots] - self._sum.mean()
        own = sum(self._signs[target, shots] for target in targets)
        return shots[abs(off - 2 * own) <= abs(off)]

    def _vote_of_the_sum(self, target: int, weights: Floats) -> Floats:
        """The logit of s for an average one of the m unfinished bits, given the others' sums, (N,).

        Let H(f, u) count the shots with f ones among the finished bits and u among the rest. Then
        with u ones among its m - 1 fellows, a bit reads 1 in (u + 1) H(f, u + 1) cases and 0 in
        (m - u) H(f, u). That is m times the evidence of one bit. H counts the other folds,
        and one average shot is added, or else chance gaps in H would make the bit seem certain.
        """
        rates, finished = self._rates[np.flatnonzero(~self._is_finished)], self._finished_ones
        ones = ((self._sum + len(self.bits)) / 2).astype(np.intp) - finished
        # Each f has a row of cells, with an empty one at either end.
        cells = (finished - finished.min()) * (np.ptp(ones) + 3) + ones - ones.min() + 1
        folds = np.arange(len(cells)) % _FOLDS
        counts = np.bincount(cells * _FOLDS + folds, weights, (cells.max() + 2) * _FOLDS)
        counts = counts.reshape(-1, _FOLDS).sum(axis=1, keepdims=True) - counts.reshape(-1, _FOLDS)
        cells, ones = cells - self.bits[target], ones - self.bits[target]
        read_one = (ones + 1) * counts[cells + 1, folds]
        read_zero = (len(rates) - ones) * counts[cells, folds]
        rise, fall = np.outer(rates.mean(axis=0), read_one + read_zero)
        was_one = (read_one - rise).clip(min=0) + ones.mean() + 0.5
        was_zero = (read_zero - fall).clip(min=0) + len(rates) - ones.mean() - 0.5
        return np.log(was_one / was_zero).astype(np.float32)

    def look_ahead(self, upcoming: Iterator[Qubits]) -> None:
        """Sort the shots by peak, without a look at the next targets."""
        first = next(upcoming)
        if not self._has_peaks or self._hidden.issuperset(first):
            return
        is_first, self._hidden = not self._hidden, set(first)
        for targets in upcoming:
            if len(self._hidden.union(targets)) > _HIDDEN_SHARE * len(self.bits):
                break
            self._hidden.update(targets)
        seen = [bit for bit in range(len(self.bits)) if bit not in self._hidden]
        hashes = self._hashes - sum(self._keys[bit] * self.bits[bit] for bit in self._hidden)
        self._peaks = _nearest_peaks(self._signs[seen], pd.factorize(hashes)[0])
        self._has_peaks = self._peaks is not None or not is_first

    def _twins(self, targets: Qubits) -> Ints:
        """For each shot, a number that it shares with those equal but for a flip of the targets."""
        flipped = np.zeros_like(self._hashes)
        for bit in targets:
            flipped += self._keys[bit] * (1 - self.bits[bit]) - self._keys[bit] * self.bits[bit]
        return pd.factorize(self._hashes + flipped * self.bits[targets[0]])[0]

    def features(self, targets: Qubits, bit: NoisyBit) -> Iterator[tuple[Ints | slice, Features]]:
        """Sets of shots to fit apart, with their features.

        Each set has one pattern of the targets and its complement, so a flip keeps a shot in it.
        """
        own, width = list(targets), len(self.bits)
        patterns = encode((self.bits[own[1:]] ^ self.bits[own[0]]).T, range(len(own) - 1))
        telling = self._gaussian.most_telling(own)
        parities = self._parities[own[0]] if len(own) == 1 else []
        signs = len(telling) + len(parities)
        rows = np.empty((signs + _EXTRA_ROWS + len(parities), len(patterns)), np.float32)
        self._signs.take(telling, axis=0, out=rows[: len(telling)], mode="clip")
        extra = rows[signs:]
        extra[:-1], extra[-1] = 0, 1
        for place, others in enumerate(parities):
            rows[len(telling) + place] = parity = self._signs[others].prod(axis=0)
            # Its logit if it always holds, which is the less the more of its readings may be wrong.
            trust = self._trusts[others[:, None], self.bits[others]].prod(axis=0)
            extra[-2 - place] = parity * np.arctanh(_FIRMEST_PARITY * trust)
        total = self._sum - self._signs[own].sum(axis=0)
        extra[0] = total - total.mean()
        if has_vote := self._is_sum_steady and self._is_sparse and len(own) == 1:
            extra[1] = self._vote_of_the_sum(own[0], bit.weight)
            extra[-1] = self._spread * _RIDGE**0.5  # the ridge is then a prior of that spread
        extra[2] = ((total + width - len(own)).astype(np.int32) & 2) - 1
        predictions, oddness = self._gaussian.without(own)
        extra[3 : 3 + len(own[:2])] = predictions[:2]
        twins = self._twins(targets)
        if twins.max() < (1 - _FEWEST_SIMILAR) * len(twins):
            extra[5:7] = _votes(twins, bit)
        if self._peaks is not None:
            extra[7:9] = _votes(pd.factorize((self._peaks << len(own)) + patterns)[0], bit)
        features = Features(
            rows, signs, width + _EXTRA_ROWS, oddness, self._is_sum_steady, has_vote
        )
        present = np.flatnonzero(np.bincount(patterns))
        if len(present) == 1:
            yield slice(None), features
            return
        for pattern in present:
            shots = np.flatnonzero(patterns == pattern)
            yield shots, features.only(shots)


class _GaussianView:
    """What the means and covariances of the signs (n, N) say about each shot, as the signs change.

    With m the mean of the signs x, P their inverse covariance and u = P (x - m), the regression of
    the targets t on the other bits is x_t - m_t - P_tt^-1 u_t. The other bits' squared Mahalanobis
    distance is D - u_t . P_tt^-1 u_t, where D = (x - m) . u. Each half of the shots uses the
    other's m and P.
    """

    def __init__(self, signs: Floats) -> None:
        self._signs, self._middle = signs, signs.shape[1] // 2
        self._halves = slice(self._middle), slice(self._middle, None)
        means, covariances = zip(*(_moments(signs[:, x]) for x in self._halves[::-1]), strict=True)
        precisions = [np.linalg.inv(each).astype(np.float32) for each in covariances]
        self._moments = list(zip(means, precisions, strict=True))
        self._links = [_correlations(np.add(*each)) for each in (covariances, precisions)]
        self._scores = np.empty(signs.shape[::-1], np.float32)  # u, (N, n)
        self._distances = np.empty(signs.shape[1], np.float32)
        for half, (mean, precision) in zip(self._halves, self._moments, strict=True):
            centred = signs[:, half].T - mean
            np.matmul(centred, precision, out=self._scores[half])
            self._distances[half] = np.einsum("si,si->s", centred, self._scores[half])

    def before_flip(self, bit: int, shots: Ints) -> None:
        parts = shots[shots < self._middle], shots[shots >= self._middle]
        for rows, (_, precision) in zip(parts, self._moments, strict=True):
            signs = self._signs[bit, rows]
            self._distances[rows] += 4 * (precision[bit, bit] - signs * self._scores[rows, bit])
            self._scores[rows] -= 2 * signs[:, None] * precision[bit]

    def variances_left(self) -> Floats:
        """Those of the signs about their regressions on the others, (n,)."""
        return np.mean([1 / precision.diagonal() for _, precision in self._moments], axis=0)

    def most_telling(self, targets: list[int]) -> Ints:
        """The other bits with the largest correlations with a target, plain or partial."""
        ranked = (np.argsort(-links[targets].max(axis=0)) for links in self._links)
        return np.setdiff1d([each[: _TELLING_BITS + len(targets)] for each in ranked], targets)

    def without(self, targets: list[int]) -> tuple[Floats, Floats]:
        """From the other bits: the targets' regression (T, N), and the squashed distance (N,)."""
        predictions, oddness = [], []
        for half, (mean, precision) in zip(self._halves, self._moments, strict=True):
            scores = self._scores[half, targets].T
            residuals = np.linalg.inv(precision[np.ix_(targets, targets)]) @ scores
            predictions.append(self._signs[targets, half] - mean[targets, None] - residuals)
            distances = self._distances[half] - (scores * residuals).sum(axis=0)
            if len(distances):
                distances = np.tanh((distances - distances.mean()) / (distances.std() + 1))
            oddness.append(distances)
        return np.hstack(predictions), np.hstack(oddness)


def _moments(signs: Floats) -> tuple[Floats, Floats]:
    """The mean and covariance of n bits over N shots, with a ridge of n / N of their variance."""
    count = max(signs.shape[1], 1)
    mean = signs.sum(axis=1, dtype=float) / count
    covariance = (signs @ signs.T).astype(float) / count - np.outer(mean, mean)
    covariance += np.eye(len(signs)) * (covariance.trace() + 1) / count
    return mean.astype(np.float32), covariance


def _correlations(matrix: Floats) -> Floats:
    """The sizes of the entries, once the diagonal is scaled to 1."""
    return abs(matrix) / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))


def _votes(groups: Ints, bit: NoisyBit) -> Floats:
    """From the corrected numbers of 1s and 0s among a group's other folds: a mean and a logit."""
    cells = groups * _FOLDS + np.arange(len(groups)) % _FOLDS
    ones = (bit.read - bit.rise) / bit.contrast
    counts = []
    for weights in (bit.weight * ones, bit.weight * (1 - ones)):
        others = np.bincount(groups, weights)[groups] - np.bincount(cells, weights)[cells]
        counts.append(others.clip(min=0).astype(np.float32) + 0.5)
    return np.array([(counts[0] - counts[1]) / sum(counts), np.log(counts[0] / counts[1])])


def _nearest_peaks(signs: Floats, strings: Ints) -> Ints | None:
    """For each shot, the number of its peak, or a number of its own. None if few have a peak.

    Peaks are the most frequent strings that have no more frequent one nearby. ``strings`` numbers
    the distinct columns of ``signs``, (n, N), in the order in which they first appear.
    """
    width, count = signs.shape
    firsts = np.flatnonzero(np.diff(np.maximum.accumulate(strings), prepend=-1))
    frequent = np.argsort(-np.bincount(strings), kind="stable")[:_CANDIDATE_PEAKS]
    # Two strings at the distance d have the product n - 2 d.
    least_product = width - _PEAK_RADIUS * (1 - signs.mean(axis=1) ** 2).sum()
    peaks = signs[:, firsts[frequent]]
    are_near, is_peak = peaks.T @ peaks >= least_product, np.ones(len(frequent), bool)
    for place, near in enumerate(are_near):
        if is_peak[place]:
            is_peak[place + 1 :] &= ~near[place + 1 :]
    peaks = peaks[:, is_peak]
    nearest = np.empty(len(firsts), np.intp)
    for start in range(0, len(firsts), _ROWS_AT_ONCE):
        chunk = slice(start, start + _ROWS_AT_ONCE)
        products = signs[:, firsts[chunk]].T @ peaks
        best = products.argmax(axis=1)
        nearest[chunk] = np.where(products[np.arange(len(best)), best] >= least_product, best, -1)
    nearest = nearest[strings]
    if np.count_nonzero(nearest >= 0) - peaks.shape[1] < _FEWEST_SIMILAR * count:
        return None
    is_far = nearest < 0
    nearest[is_far] = peaks.shape[1] + np.arange(np.count_nonzero(is_far))
    return nearest
