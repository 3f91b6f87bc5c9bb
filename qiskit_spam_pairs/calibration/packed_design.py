"""A few states in which every qubit, and every product of a few, varies independently.

A design is an array of S states of n bits, (S, n). With z = 1 - 2x, the search lowers its aliasing,

    sum over sets A of qubits of  w^|A| (sum over states of prod_{i in A} z_i)^2,

for a weight w below 1. See "The packed design" in docs/method.md.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..bits import Bits, Floats, decode, distinct_rows, encode

_SWEEPS = 4  # over all columns; the aliasing hardly falls after these
_MOST_STATES_TO_SWEEP_AGAIN = 512  # a larger design has little aliasing after one sweep
# There are about n^k sets of k qubits, so w = 0.8 / sqrt(n) keeps large sets from ruling the sum.
_WEIGHT_TIMES_ROOT, _LARGEST_WEIGHT = 0.8, 0.5
_SWAP_CANDIDATES = 16  # the best swap is nearly always among this many rows of each value
_SMALL_REGISTER, _SMALL_DESIGN = 8, 64  # at least a quarter of all states
_MAX_SATURATED_QUBITS = 6  # up to here that is every state, so the measured matrix can be used
_CHIP, _CHIP_DESIGN = 156, 128  # enough to tell apart the spectators on IBM's largest chips
_CIRCUITS_PER_DOUBLING = 32  # naming one spectator among n takes about log n circuits


def default_circuit_count(size: int) -> int:
    if size <= _SMALL_REGISTER:
        return _SMALL_DESIGN
    return _CHIP_DESIGN + _CIRCUITS_PER_DOUBLING * max(0, math.ceil(math.log2(size / _CHIP)))


def may_be_saturated(size: int, distinct_states: int) -> bool:
    """Whether a design is one whose measured matrix can take the place of the model."""
    return size <= _MAX_SATURATED_QUBITS and distinct_states == 1 << size


def packed_states(
    size: int, count: int, scopes: Sequence[tuple[int, ...]], rng: np.random.Generator
) -> Bits:
    """``count`` balanced states, and as many more as it takes to cover each scope's patterns.

    All-0 and all-1 are among them: half-filled states alone would never show an effect that
    builds up over many qubits.
    """
    states = np.zeros((count, size), dtype=np.uint8)
    states[1] = 1
    states[2:] = rng.permuted(np.tile(np.arange(count - 2)[:, None] % 2, size), axis=0)
    _reduce_aliasing(states, scopes)
    states = _replace_repeats(states, rng)
    return np.concatenate([states, _cover_missing_patterns(states, scopes, rng)])


def _reduce_aliasing(states: Bits, scopes: Sequence[tuple[int, ...]]) -> None:
    """Improve one column at a time, keeping it balanced.

    Up to a constant, the aliasing equals the sum over pairs of rows of
    ((1 + w) / (1 - w))^(bits on which they agree). That is only quadratic in any one column.
    """
    count, size = states.shape
    weight = min(_LARGEST_WEIGHT, _WEIGHT_TIMES_ROOT / math.sqrt(size))
    ratio = (1 + weight) / (1 - weight)
    signs = 1 - 2.0 * states
    agreements = (signs @ signs.T + size) / 2
    np.fill_diagonal(agreements, -np.inf)
    scopes_of = [[scope for scope in scopes if qubit in scope] for qubit in range(size)]
    for _ in range(_SWEEPS if count <= _MOST_STATES_TO_SWEEP_AGAIN else 1):
        for qubit in range(size):
            agreements -= states[:, qubit, None] == states[:, qubit]
            likeness = ratio ** (agreements - agreements.max())
            likeness /= likeness.mean() * count
            for scope in scopes_of[qubit]:
                cells = encode(states, [other for other in scope if other != qubit])
                likeness += cells[:, None] == cells
            np.fill_diagonal(likeness, 0)
            _swap_while_it_helps(states[:, qubit], likeness)
            agreements += states[:, qubit, None] == states[:, qubit]


def _swap_while_it_helps(column: Bits, likeness: Floats) -> None:
    """Lower z^T likeness z by exchanging a 0 and a 1, sparing the first two rows."""
    signs = 1 - 2.0 * column
    field = likeness @ signs
    for _ in range(len(column)):
        zeros, ones = 2 + np.flatnonzero(signs[2:] > 0), 2 + np.flatnonzero(signs[2:] < 0)
        if not len(zeros) or not len(ones):
            break
        zeros = zeros[np.argsort(-field[zeros], kind="stable")[:_SWAP_CANDIDATES]]
        ones = ones[np.argsort(field[ones], kind="stable")[:_SWAP_CANDIDATES]]
        gains = field[zeros, None] - field[ones] + 2 * likeness[zeros[:, None], ones]
        # Rounded, so that ties break the same way on every machine.
        row, col = divmod(int(gains.round(9).argmax()), len(ones))
        if gains[row, col] < 1e-8:
            break
        signs[[zeros[row], ones[col]]] = -1, 1
        field += 2 * (likeness[ones[col]] - likeness[zeros[row]])
    column[:] = signs < 0


def _replace_repeats(states: Bits, rng: np.random.Generator) -> Bits:
    count, size = states.shape
    states = distinct_rows(states)[0]
    while len(states) < count:
        fresh = rng.integers(0, 2, (count - len(states), size), dtype=np.uint8)
        states = distinct_rows(np.concatenate([states, fresh]))[0]
    return states


def _cover_missing_patterns(
    states: Bits, scopes: Sequence[tuple[int, ...]], rng: np.random.Generator
) -> Bits:
    """Fit each missing pattern into the first extra state that has room for it."""
    free = 2
    extra = np.empty((0, states.shape[1]), dtype=np.uint8)
    for scope in sorted(scopes, key=len, reverse=True):
        columns = list(scope)
        missing = np.setdiff1d(np.arange(1 << len(scope)), encode(states, scope))
        for pattern in decode(missing, len(scope)):
            taken = extra[:, columns]
            fits = np.flatnonzero(((taken == pattern) | (taken == free)).all(axis=1))
            if not len(fits):
                extra = np.concatenate([extra, np.full_like(states[:1], free)])
            extra[fits[0] if len(fits) else -1, columns] = pattern
    return np.where(extra == free, rng.integers(0, 2, extra.shape, dtype=np.uint8), extra)
