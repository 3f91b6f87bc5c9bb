"""Find the pairs of observed strings that readout errors connect, without trying all pairs.

A string seen c times passes about c w counts to a string one "move" of weight w away, so it
tries only the moves for which that is not negligible. Strings are looked up by a hash that is
linear under XOR, which makes trying a move one XOR and one table read.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from ..bits import Bits, Floats, Ints, pack
from .elements import Elements

Hashes = NDArray[np.uint64]

_NEGLIGIBLE_COUNT = 2e-3
_MOVES_PER_SHOT_AND_QUBIT = 8
_MAX_MOVES = 200_000
_ALL_PAIRS_BELOW = 400
_CHUNK = 1 << 17


def near_pairs(
    strings: Bits, counts: Floats, elements: Elements, origins: Ints | None = None
) -> Iterator[tuple[Ints, Ints]]:
    """Yield batches of (origin, other), rows of ``strings``. No pair comes twice or is (i, i)."""
    size = len(strings)
    origins = np.arange(size) if origins is None else origins
    origins = origins[np.argsort(-counts[origins], kind="stable")]
    if size < _ALL_PAIRS_BELOW or not len(origins):
        yield from all_pairs(origins, size)
        return

    keys = np.random.default_rng(0).integers(1, 1 << 63, -(-strings.shape[1] // 8) * 8, np.uint64)
    # The few heaviest strings would need very many moves. They meet every string instead.
    lightest = _NEGLIGIBLE_COUNT / counts[origins[min(8, len(origins) - 1)]]
    weights, moves, lightest = _moves(elements, keys, lightest, min(_MAX_MOVES, 4 * size))
    wanted = _NEGLIGIBLE_COUNT / counts[origins]
    affordable = counts[origins] * _MOVES_PER_SHOT_AND_QUBIT * len(elements.asked)
    need_more = (wanted < lightest / 2) & (affordable > max(len(moves), size / 8))
    heavy = min(int(need_more.sum()), max(16, 20_000_000 // size))
    yield from all_pairs(origins[:heavy], size)

    reach = np.minimum(np.searchsorted(-weights, -wanted, side="right"), affordable).astype(int)
    index = _Index(strings, keys)
    start = heavy
    while start < len(origins) and reach[start]:
        tried = moves[: reach[start]]
        batch = reach[start : start + max(1, 4 * _CHUNK // len(tried))]
        stop = start + int(np.count_nonzero(batch >= 0.8 * len(tried)))
        yield index.probe(origins[start:stop], tried)
        start = stop


def all_pairs(origins: Ints, size: int) -> Iterator[tuple[Ints, Ints]]:
    for start in range(0, len(origins) * size, _CHUNK):
        place, other = np.divmod(np.arange(start, min(start + _CHUNK, len(origins) * size)), size)
        origin = origins[place]
        yield origin[origin != other], other[origin != other]


class _Index:
    """The strings by hash, behind a table that rules out most absent ones in one read."""

    def __init__(self, strings: Bits, keys: Hashes) -> None:
        self._hashes = np.zeros(len(strings), dtype=np.uint64)
        for place, octets in enumerate(pack(strings).T):
            self._hashes ^= _subset_hashes(keys[8 * place : 8 * place + 8]).take(octets)
        self._order = np.argsort(self._hashes)
        self._sorted = self._hashes[self._order]
        self._occupied = np.zeros(1 << min(27, (64 * len(strings)).bit_length()), dtype=bool)
        self._occupied[self._slots(self._hashes)] = True

    def _slots(self, hashes: Hashes) -> Ints:
        return hashes.view(np.int64) & (len(self._occupied) - 1)

    def probe(self, origins: Ints, moves: Hashes) -> tuple[Ints, Ints]:
        hashes = self._hashes[origins]
        slots = self._slots(hashes)[:, None] ^ self._slots(moves)
        origin, move = np.divmod(np.flatnonzero(self._occupied.take(slots)), len(moves))
        wanted = hashes[origin] ^ moves[move]
        place = np.searchsorted(self._sorted, wanted).clip(max=len(self._sorted) - 1)
        found = self._sorted[place] == wanted
        return origins[origin[found]], self._order[place[found]]


def _subset_hashes(keys: Sequence[np.uint64] | Hashes) -> Hashes:
    hashes = np.zeros(1, dtype=np.uint64)
    for key in keys:
        hashes = np.concatenate([hashes, hashes ^ key])
    return hashes


def _moves(
    elements: Elements, keys: Hashes, lightest: float, limit: int
) -> tuple[Floats, Hashes, float]:
    """The weights and hashes of the heaviest moves, in order, and the weight where they stop."""
    weights, hashes = np.ones(1), np.zeros(1, dtype=np.uint64)
    for qubits, by_subset in elements.moves():
        order = 1 + np.argsort(-by_subset[1:])
        added = by_subset[order].clip(max=0.99)
        fitting = np.searchsorted(-added, -lightest / weights, side="right")
        old = np.repeat(np.arange(len(weights)), fitting)
        new = np.arange(len(old)) - (np.cumsum(fitting) - fitting)[old]
        weights = np.concatenate([weights, weights[old] * added[new]])
        hashes = np.concatenate(
            [hashes, hashes[old] ^ _subset_hashes(keys[list(qubits)])[order[new]]]
        )
        if len(weights) > limit:
            kept = np.argpartition(-weights, limit)[:limit]
            weights, hashes = weights[kept], hashes[kept]
            lightest = float(weights.min())
    joint = elements.joint_moves()
    if joint:
        extra = [_subset_hashes(keys[list(qubits)])[-1] for qubits, _ in joint]
        weights = np.concatenate([weights, [weight for _, weight in joint]])
        hashes = np.concatenate([hashes, extra])
    order = np.argsort(-weights, kind="stable")
    if joint:
        order = order[np.sort(np.unique(hashes[order], return_index=True)[1])]
    order = order[hashes[order] != 0]
    return weights[order], hashes[order], lightest
