"""What the means and covariances of all bits say about each shot.

With m the mean of the signs x, P their inverse covariance and u = P (x - m), the regression of the
targets t on the other bits is x_t - m_t - P_tt^-1 u_t. The other bits' squared Mahalanobis distance
is D - u_t . P_tt^-1 u_t, where D = (x - m) . u.
"""

from __future__ import annotations

import numpy as np

from ...bits import Floats, Ints

_ROWS_AT_ONCE = 1 << 12  # bounds the temporary arrays


class GaussianView:
    """Follows the signs (n, N) of shots as they change. Each half uses the other's m and P."""

    def __init__(self, signs: Floats) -> None:
        self._signs, self._middle = signs, signs.shape[1] // 2
        self._halves = slice(self._middle), slice(self._middle, None)
        self._moments = [_mean_and_precision(signs[:, half]) for half in self._halves[::-1]]
        self._distances = np.empty(signs.shape[1], np.float32)
        for half, (mean, precision) in zip(self._halves, self._moments, strict=True):
            for start in range(0, len(self._distances[half]), _ROWS_AT_ONCE):
                chunk = slice(start, start + _ROWS_AT_ONCE)
                centred = signs[:, half][:, chunk] - mean[:, None]
                self._distances[half][chunk] = (precision @ centred * centred).sum(axis=0)

    def before_flip(self, bit: int, shots: Ints) -> None:
        parts = shots[shots < self._middle], shots[shots >= self._middle]
        for rows, (mean, precision) in zip(parts, self._moments, strict=True):
            signs = self._signs[:, rows]
            scores = precision[bit] @ signs - precision[bit] @ mean
            self._distances[rows] += 4 * (precision[bit, bit] - signs[bit] * scores)

    def without(self, targets: list[int]) -> tuple[Floats, Floats]:
        """From the other bits: the targets' regression (T, N), and the squashed distance (N,)."""
        predictions, oddness = [], []
        for half, (mean, precision) in zip(self._halves, self._moments, strict=True):
            signs, rows = self._signs[:, half], precision[targets]
            scores = rows @ signs - (rows @ mean)[:, None]
            residuals = np.linalg.inv(rows[:, targets]) @ scores
            predictions.append(signs[targets] - mean[targets, None] - residuals)
            distances = self._distances[half] - (scores * residuals).sum(axis=0)
            if len(distances):
                distances = np.tanh((distances - distances.mean()) / (distances.std() + 1))
            oddness.append(distances)
        return np.hstack(predictions), np.hstack(oddness)


def _mean_and_precision(signs: Floats) -> tuple[Floats, Floats]:
    """Of n bits over N shots, with a ridge of n / N of their variance."""
    count = max(signs.shape[1], 1)
    mean = signs.sum(axis=1, dtype=float) / count
    covariance = (signs @ signs.T).astype(float) / count - np.outer(mean, mean)
    covariance += np.eye(len(signs)) * (covariance.trace() + 1) / count
    return mean.astype(np.float32), np.linalg.inv(covariance).astype(np.float32)
