"""The derivatives of a corrected mean by the weak effects.

For the corrected values g of the readings y, their weights p(y), and the number N(y) of qubits that
read 1, they are -sum_y p [y_i = v] (N - centre_iv) (X_i - 1) g by the slope of qubit i in v, and
-sum_y p (X_i - 1)(X_j - 1) g by a weak pair. See "Weak effects" in docs/method.md.
"""

from __future__ import annotations

import numpy as np

from ..bits import Floats, Ints
from .uncertainty import Uncertainty


def add_weak_gradient(
    uncertainty: Uncertainty, places: Ints, values: Floats, weights: Floats, gradient: Floats
) -> None:
    """``values`` is a table of g, whose low bits are the k qubits at ``places`` of the register.

    ``weights`` holds the sums of p and of p N in each of its cells, (2, cells).
    """
    parts, seen = uncertainty.parts_of(gradient), weights[0].nonzero()[0]
    weights, masks = weights[:, seen].T, 1 << np.arange(len(places))[:, None]
    flipped = seen ^ masks
    changes = values[flipped] - values[seen]
    from_one = (changes * (flipped < seen)) @ weights
    total = changes @ weights
    plain, by_count = np.array([total - from_one, from_one]).T
    parts.slopes[places] -= by_count - uncertainty.centres[places] * plain
    if parts.weak_pairs.size:
        twice = np.array([values[flipped ^ mask] @ weights[:, 0] for mask in masks])
        once = total[:, 0] + values[seen] @ weights[:, 0] / 2
        parts.weak_pairs[places[:, None], places] -= twice - once - once[:, None]
