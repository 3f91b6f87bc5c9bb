"""Take the weak effects out of one product of operators, shot by shot.

Let g be the product's corrected value without them, and r_i = g(y with bit i flipped) / g(y) - 1.
The weak channel multiplies g by about exp(-t), with t = sum_i d_i r_i + sum_{i<j} w_ij r_i r_j.
See "Weak effects" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..bits import Floats
from ..model.weak_effects import WeakEffects

# For a Z, r is near -2. A much larger one means that g is nearly zero, where only the first order
# in t is right.
_ORDINARY_CHANGE = 4.0


def weak_factor(
    weak: WeakEffects, qubits: Sequence[int], changes: Floats, shifts: Floats
) -> tuple[Floats, Floats]:
    """The factor on g, and the part of it that scales with g, both (R,).

    Args:
        qubits: The k qubits of the product.
        changes: r_i for each of R shots, (k, R).
        shifts: d_i for each shot, (k, R).
    """
    joint = weak.joint[np.ix_(qubits, qubits)]

    def exponent(changes: Floats) -> Floats:
        return ((joint @ changes / 2 + shifts) * changes).sum(axis=0)

    is_ordinary = np.abs(changes) < _ORDINARY_CHANGE
    if is_ordinary.all():
        scale = np.exp(-exponent(changes))
        return scale, scale
    ordinary = exponent(changes * is_ordinary)
    scale = np.exp(-ordinary)
    return scale * (1 + ordinary - exponent(changes)), scale
