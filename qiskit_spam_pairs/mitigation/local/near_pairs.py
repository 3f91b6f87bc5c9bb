"""Find the pairs of observed strings that readout errors connect.

A string seen c times passes about c w counts to a string that differs in the set D, where w is the
product of the flip rates in D, with a correlated set's own rate in place of its qubits'. Only pairs
with c w above a small threshold are kept. See "Distributions" in docs/method.md.

Among few strings, log w of all pairs is one matrix product. Among many, each string tries its
likeliest sets D, its "moves", by looking up a hash that is linear under XOR.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ...bits import Bits, Floats, Ints, pack
from ...model.readout_model import ReadoutModel

Hashes = NDArray[np.uint64]

# Counts that a pair must pass on to be kept. The inverse amplifies what is dropped, so the bound
# falls with the share of the shots that have no error. It then stays well below shot noise.
_NEGLIGIBLE_IF_NO_ERRORS, _NEGLIGIBLE_RANGE = 0.025, (0.002, 0.01)
_MARGIN_OVER_BOUND = (
    1.05  # times that bound, so that even a string seen once meets all single flips
)
# Shot noise, in counts, grows as the root of the shots. From here on, so does that bound.
_MANY_SHOTS = 100_000
_MOST_RATE = 0.9  # a rate of 1 or more would make every further flip free
_MOVES_PER_SHOT_AND_QUBIT = 8  # keeps the cost linear in the shots, however noisy the qubits
_MAX_MOVES = 1 << 16  # a string that needs more meets every string instead
_PRODUCT_BELOW = 1200  # strings; hashing is quicker from here on
_PRODUCTS_PER_MOVE = 3  # so many entries of the matrix product take as long as trying one move
_HASH_BITS = 63  # so that a hash is not negative as a signed number
_SLOTS_PER_STRING = 4  # so that few tries of an absent string get past the first look
_CHUNK = 1 << 17  # entries at once, so that they stay in the processor's cache
_ALWAYS_BY_PRODUCT = 12  # strings; the peaks, which would set the length of the list of moves
_SIMILAR_REACH = 0.8  # strings within this share of the same reach go in one batch


class NearPairs:
    """The likely sets of flips on the asked qubits of a model."""

    def __init__(self, model: ReadoutModel, asked: Collection[int]) -> None:
        rates = np.array(
            [(each.table.mean() + each.table.max()) / 2 for each in model.flip_factors]
        )
        no_errors = np.prod(1 - rates[list(asked)])
        self._negligible = float(np.clip(_NEGLIGIBLE_IF_NO_ERRORS * no_errors, *_NEGLIGIBLE_RANGE))
        rates = rates.clip(_MARGIN_OVER_BOUND * self._negligible, _MOST_RATE)
        self._sets: list[tuple[tuple[int, ...], float]] = [((q,), rates[q]) for q in sorted(asked)]
        for joint in model.joints:
            members, rate = tuple(q for q in joint.targets if q in asked), abs(joint.table).max()
            if len(members) > 1 and rate > 2 * rates[list(members)].prod():
                self._sets.append((members, min(float(rate), _MOST_RATE)))
        self._size, self._asked = model.size, len(asked)
        self._keys = np.random.default_rng(0).integers(
            1, 1 << _HASH_BITS, model.size + 7, np.uint64
        )
        self._moves = lru_cache(maxsize=8)(self._list_moves)

        # With s = 1 - 2x and t = 1 - 2y, a bit differs by (1 - s t) / 2, and two both differ by
        # the product of that. So log w is a constant plus a weighted sum of products s t.
        pairs = [(members, rate) for members, rate in self._sets if len(members) == 2]
        self._ends = np.array([members for members, _ in pairs], np.intp).reshape(-1, 2).T
        gains = np.log([rate for _, rate in pairs]) - np.log(rates[self._ends]).sum(axis=0)
        by_bit = (
            -np.log(rates) / 2 - np.bincount(self._ends.ravel(), np.tile(gains, 2), model.size) / 4
        )
        self._weights = np.append(by_bit, gains / 4).astype(np.float32)[:, None]
        self._least = math.log(self._negligible) + float(self._weights.sum())

    def find(
        self, strings: Bits, counts: Floats, origins: Ints | None = None
    ) -> Iterator[tuple[Ints, Ints]]:
        """Yield batches of (origin, other), rows of ``strings``. Each origin meets itself too."""
        size = len(strings)
        if size < _PRODUCT_BELOW:
            yield from self._by_product(strings, counts, origins)
            return
        counts = np.maximum(counts / max(1, counts.sum() / _MANY_SHOTS) ** 0.5, 1)
        origins = np.arange(size) if origins is None else origins
        origins = origins[np.argsort(-counts[origins], kind="stable")]
        # The few heaviest strings would need very many moves. They meet every string instead.
        heavy = min(len(origins), _ALWAYS_BY_PRODUCT)
        if heavy < len(origins):
            depth = math.ceil(math.log2(counts[origins[heavy]] / self._negligible))
            weights, moves = self._moves(depth, min(_MAX_MOVES, 1 << size.bit_length()))
            reach = np.searchsorted(-weights, -self._negligible / counts[origins], side="right")
            reach = np.minimum(reach, counts[origins] * _MOVES_PER_SHOT_AND_QUBIT * self._asked)
            heavy = max(heavy, int((reach * _PRODUCTS_PER_MOVE > size).sum()))
            yield from _Index(strings, self._keys).probe(
                origins[heavy:], reach[heavy:].astype(int).clip(1), moves
            )
        yield from self._by_product(strings, counts, origins[:heavy])

    def _by_product(
        self, strings: Bits, counts: Floats, origins: Ints | None
    ) -> Iterator[tuple[Ints, Ints]]:
        least = self._least - np.log(np.maximum(counts, 1, dtype=np.float32))
        if origins is None:
            signs = self._signs(strings)
            yield _places((signs * self._weights).T @ signs > least[:, None])
            return
        weighted = (self._signs(strings[origins]) * self._weights).T
        step = max(1, _CHUNK // len(self._weights))
        for start in range(0, len(strings), step):
            origin, other = _places(
                weighted @ self._signs(strings[start : start + step]) > least[origins, None]
            )
            yield origins[origin], other + start

    def _signs(self, strings: Bits) -> Floats:
        """s of each bit, and then of each pair, (n + P, S)."""
        signs = np.empty((len(self._weights), len(strings)), dtype=np.float32)
        np.subtract(1, 2 * strings.T.view(np.int8), out=signs[: self._size])
        first, second = signs.take(self._ends, axis=0)
        np.multiply(first, second, out=signs[self._size :])
        return signs

    def _list_moves(self, depth: int, limit: int) -> tuple[Floats, Hashes]:
        """The weights and hashes of the moves down to the weight 2^-depth, heaviest first."""
        weights, hashes, lightest = np.ones(1), np.zeros(1, dtype=np.uint64), 2.0**-depth
        for members, rate in self._sets:
            fitting = np.flatnonzero(weights >= lightest / rate)
            key = np.bitwise_xor.reduce(self._keys[list(members)])
            weights = np.concatenate([weights, weights[fitting] * rate])
            hashes = np.concatenate([hashes, hashes[fitting] ^ key])
            if len(weights) > 2 * limit:
                kept = np.argpartition(-weights, limit)[:limit]
                weights, hashes, lightest = weights[kept], hashes[kept], weights[kept].min()
        order = np.argsort(-weights, kind="stable")
        order = order[np.sort(np.unique(hashes[order], return_index=True)[1])][:limit]
        return weights[order], hashes[order]


def all_pairs(origins: Ints, size: int) -> Iterator[tuple[Ints, Ints]]:
    for start in range(0, len(origins) * size, _CHUNK):
        place, other = np.divmod(np.arange(start, min(start + _CHUNK, len(origins) * size)), size)
        yield origins[place], other


def _places(is_near: NDArray[np.bool_]) -> tuple[Ints, Ints]:
    return np.divmod(is_near.ravel().nonzero()[0], is_near.shape[1])


class _Index:
    """The strings by hash, behind a table that rules out most absent ones in one read."""

    def __init__(self, strings: Bits, keys: Hashes) -> None:
        self._hashes = np.zeros(len(strings), dtype=np.uint64)
        for place, octets in enumerate(pack(strings).T):
            self._hashes ^= _subset_hashes(keys[8 * place : 8 * place + 8]).take(octets)
        self._order = np.argsort(self._hashes)
        self._sorted = np.append(self._hashes[self._order], np.uint64(1 << _HASH_BITS))
        self._shift = np.uint64(_HASH_BITS - len(strings).bit_length() - 1)
        buckets = np.arange(2 << len(strings).bit_length(), dtype=np.uint64)
        self._first = np.searchsorted(self._sorted, buckets << self._shift).astype(np.int32)
        # A slot is a byte, in which the lowest bits of a hash choose one bit.
        self._occupied = np.zeros(1 << (_SLOTS_PER_STRING * len(strings)).bit_length(), np.uint8)
        np.bitwise_or.at(self._occupied, self._slots(self._hashes), 1 << _bit_in_slot(self._hashes))

    def _slots(self, hashes: Hashes) -> Ints:
        """The highest bits, so that the slots are in the order of the hashes."""
        return hashes.view(np.int64) >> _HASH_BITS - (len(self._occupied) - 1).bit_length()

    def _search(self, hashes: Hashes) -> Ints:
        """As ``searchsorted``. Hashes are uniform, so it takes a step or two from their bucket."""
        places = self._first.take((hashes >> self._shift).view(np.int64)).astype(np.intp)
        behind = np.flatnonzero(self._sorted.take(places) < hashes)
        while len(behind):
            places[behind] += 1
            behind = behind[self._sorted.take(places.take(behind)) < hashes.take(behind)]
        return places

    def probe(self, origins: Ints, reach: Ints, moves: Hashes) -> Iterator[tuple[Ints, Ints]]:
        """Each origin tries about its first ``reach`` moves."""
        # One move takes strings of similar hash to one region of the table, which stays in cache.
        order = np.lexsort((self._hashes[origins], -reach))
        origins, reach = origins[order], reach[order]
        start, move_slots, move_bits = 0, self._slots(moves)[:, None], _bit_in_slot(moves)
        while start < len(origins):
            tried = int(reach[start])
            batch = reach[start : start + max(1, 2 * _CHUNK // tried)]
            rows = origins[start : start + int(np.count_nonzero(batch >= _SIMILAR_REACH * tried))]
            hashes = self._hashes[rows]
            slots = self._occupied.take(move_slots[:tried] ^ self._slots(hashes))
            bits = 1 << (np.arange(8, dtype=np.uint8)[:, None] ^ _bit_in_slot(hashes))
            move, origin = _places(slots & bits.take(move_bits[:tried], axis=0) != 0)
            wanted = hashes.take(origin) ^ moves.take(move)
            place = self._search(wanted)
            found = np.flatnonzero(self._sorted.take(place) == wanted)
            yield rows.take(origin.take(found)), self._order.take(place.take(found))
            start += len(rows)


def _bit_in_slot(hashes: Hashes) -> Bits:
    return (hashes & np.uint64(7)).astype(np.uint8)


def _subset_hashes(keys: Hashes) -> Hashes:
    hashes = np.zeros(1, dtype=np.uint64)
    for key in keys:
        hashes = np.concatenate([hashes, hashes ^ key])
    return hashes
