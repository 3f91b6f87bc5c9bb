"""What the other bits of a shot say about some of its bits.

The features are those bits, their sum and its parity, their linear prediction, and the votes of two
kinds of similar shots: twins, which agree on all other bits, and the shots around the same peak. No
feature may depend on the shot's own reading of the targets, so what is learned comes from others.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ...bits import Bits, Floats, Ints, encode
from ...model.generators import Qubits
from .conditional import NoisyBit
from .gaussian import GaussianView

# Leaving out only the shot itself would give its reading away, as the one that the vote lacks.
_FOLDS = 8
_CANDIDATE_PEAKS = 1024  # bounds the time; further peaks are left to the twins
_PEAK_RADIUS = 1 / 3  # of the mean distance between shots; unrelated ones seldom come so near
_HIDDEN_SHARE = 1 / 4  # of the bits, which one search for peaks ignores and so can serve
_FEWEST_SIMILAR = 0.01  # the share of the shots below which similar ones are not worth a vote
_ROWS_AT_ONCE = 1 << 11  # keeps their distances to the peaks in the processor's cache
_EXTRA_ROWS = 9  # the sum, its parity, two predictions, two votes of each kind, and the constant


class Shots:
    """N shots of n bits, in random order, that are being corrected.

    Attributes:
        bits: The shots as they stand, (n, N).
    """

    def __init__(self, shots: Bits, rng: np.random.Generator) -> None:
        self.bits = np.array(shots.T, order="C")
        width, count = self.bits.shape
        self._rows = np.ones((width + _EXTRA_ROWS, count), np.float32)
        self._signs = self._rows[:width]
        self._signs -= 2 * (1 - self.bits)
        self._sum = self._signs.sum(axis=0)
        self._keys: Ints = np.frombuffer(rng.bytes(8 * width), np.uint64)
        self._hashes = np.zeros(count, np.uint64)
        for key, row in zip(self._keys, self.bits, strict=True):
            self._hashes += key * row
        self._gaussian = GaussianView(self._signs)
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

    def look_ahead(self, upcoming: list[Qubits]) -> None:
        """Sort the shots by peak, without a look at the next targets."""
        if not self._has_peaks or self._hidden.issuperset(upcoming[0]):
            return
        is_first, self._hidden = not self._hidden, set(upcoming[0])
        for targets in upcoming[1:]:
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

    def features(
        self, targets: Qubits, bit: NoisyBit
    ) -> Iterator[tuple[Ints | slice, Floats, Floats]]:
        """Sets of shots to fit apart, with their features (n + 9, S), and their oddness (S,).

        The first n features are the bits. Each set has one pattern of the targets and its
        complement, so a flip keeps a shot in it.
        """
        own, width = list(targets), len(self.bits)
        patterns = encode((self.bits[own[1:]] ^ self.bits[own[0]]).T, range(len(own) - 1))
        extra = self._rows[width:-1]
        extra[:] = 0
        total = self._sum - self._signs[own].sum(axis=0)
        extra[0] = total - total.mean()
        extra[1] = ((total + width - len(own)).astype(np.int32) & 2) - 1
        predictions, oddness = self._gaussian.without(own)
        extra[2 : 2 + len(own[:2])] = predictions[:2]
        twins = self._twins(targets)
        if twins.max() < (1 - _FEWEST_SIMILAR) * len(twins):
            extra[4:6] = _votes(twins, bit)
        if self._peaks is not None:
            extra[6:8] = _votes(pd.factorize((self._peaks << len(own)) + patterns)[0], bit)
        present = np.flatnonzero(np.bincount(patterns))
        if len(present) == 1:
            yield slice(None), self._rows, oddness
            return
        for pattern in present:
            shots = np.flatnonzero(patterns == pattern)
            yield shots, self._rows.take(shots, axis=1), oddness[shots]


def _votes(groups: Ints, bit: NoisyBit) -> Floats:
    """From the corrected numbers of 1s and 0s among a group's other folds: a mean and a logit."""
    cells = groups * _FOLDS + np.arange(len(groups)) % _FOLDS
    ones = (bit.read - bit.rise) / bit.contrast
    counts = []
    for weights in (ones, 1 - ones):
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
