"""The paper's measures of SPAM error."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ..bits import Floats
from ..errors import SpamPairsError


def scaled_frobenius_norm(matrix: ArrayLike) -> float:
    """The root of the mean squared length of the columns: ||A||_F / sqrt(dim A) if A is square."""
    array = _as_matrix(matrix)
    return float(np.linalg.norm(array) / np.sqrt(array.shape[1]))


def max_norm(matrix: ArrayLike) -> float:
    """The largest magnitude of any entry."""
    return float(np.abs(_as_matrix(matrix)).max())


def _as_matrix(matrix: ArrayLike) -> Floats:
    array = np.asarray(matrix)
    if array.ndim != 2 or not array.size:
        raise SpamPairsError(f"Expected a matrix, but got an array of shape {array.shape}.")
    return array
