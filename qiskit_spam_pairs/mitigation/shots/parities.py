"""Find parities of three or more bits that most shots share, although no pair of bits shows them.

A bit whose fit does not know such a parity is corrected at the cost of it, or of the rest of it.
There are too many sets to try, so this is information-set decoding. In each trial, Gaussian
elimination on a few shots writes every bit as a sum of some pivot bits, modulo 2. If the pivots
hold the rest of a parity, and none of those shots breaks it, the sum fits most other shots too.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse
from scipy.special import binom

from ...bits import Bits, Flags, Ints

_WORD = 64  # a trial holds so many shots of a bit in one integer
_TESTED_SHOTS = 1024  # a parity that holds in two thirds of them stands out
_FALSE_PARITIES = 0.01  # their chance, for each size
_SEARCHES = 3  # each omits the bits of the sets found so far, which makes the rest far easier
_TRIALS_PER_BIT = 40
_TRIALS_AT_ONCE = 256  # keeps their words in the processor's cache
_REACH = 128  # the nearest bits that a trial holds; all would make the time grow with their square
_POWERS = 0, 0, 2, 8  # of the distance, by which a trial prefers near pivots
_PIVOTS = 32  # more shots would seldom all keep a parity
_PIVOTS_PER_LOOK = 4  # a sum that fits mostly outlasts so many more
_MOST_BROKEN = 0.3  # of a trial's other shots; a sum that fails in more is not tested further


def hidden_parities(bits: Bits, is_open: Flags, rng: np.random.Generator) -> list[Ints]:
    """Sets of bits. Of those that hold any one bit, the most often even or odd comes first.

    Args:
        bits: The shots, in random order, (n, N).
        is_open: The bits of which a set must hold one, (n,).
    """
    found: list[Ints] = []
    rest = np.arange(len(bits))
    for _ in range(_SEARCHES):
        new = [rest[each] for each in _search(bits[rest, :_TESTED_SHOTS], is_open[rest], rng)]
        if not new:
            break
        found, rest = found + new, np.setdiff1d(rest, np.concatenate(new))
    return found


def _search(bits: Bits, is_open: Flags, rng: np.random.Generator) -> list[Ints]:
    width, count = bits.shape
    if width < 3 or count < _WORD or not is_open.any():
        return []
    words = np.packbits(sliding_window_view(bits, _WORD, axis=1), axis=2).view(np.uint64)[..., 0]
    centres = np.tile(np.flatnonzero(is_open), _TRIALS_PER_BIT)
    found: dict[tuple[int, ...], int] = {}
    for part in np.array_split(centres, -(-len(centres) // _TRIALS_AT_ONCE)):
        sets = sparse.vstack(list(_sums(words, part, rng)), "csr").sorted_indices()
        scores = abs(count - 2 * (sets @ bits & 1).sum(axis=1, dtype=np.intp))
        # Hoeffding's bound, for the best of all sets of that size.
        logs = np.log(binom(width, np.diff(sets.indptr)) / _FALSE_PARITIES)
        is_found = (scores > np.sqrt(2 * count * logs)) & (sets @ is_open.astype(np.intp) > 0)
        for row in np.flatnonzero(is_found):
            found[tuple(sets.indices[sets.indptr[row] : sets.indptr[row + 1]])] = scores[row]
    return [np.array(each) for each in sorted(found, key=found.__getitem__, reverse=True)]


def _sums(words: Ints, centres: Ints, rng: np.random.Generator) -> Iterator[sparse.csr_array]:
    """Sets that fit most shots of a trial around one of the centres, as rows of n flags.

    ``words`` holds each bit in S samples of shots, (n, S). After j steps, the lowest j digits of a
    word say which pivots are in its sum, and the others which shots break that sum.
    """
    width, trials = len(words), np.arange(len(centres))
    offsets = np.arange(min(width, _REACH)) - min(width, _REACH) // 2
    powers = rng.choice(_POWERS, (len(trials), 1))
    keys = rng.exponential(size=(len(trials), len(offsets))) * (1 + abs(offsets)) ** powers
    columns = (centres[:, None] + offsets[keys.argsort(axis=1)]) % width
    words = words[columns, rng.integers(words.shape[1], size=(len(trials), 1))]
    words ^= -(words & 1)  # against the first shot, an odd parity is even too
    pivots = np.zeros((len(trials), _PIVOTS + 1), np.intp)
    last = min(width, _PIVOTS)
    for step in range(1, last + 1):
        has_digit = words >> step & 1
        first = has_digit.argmax(axis=1)
        pivots[:, step] = columns[trials, first]
        words ^= has_digit * (words[trials, first] ^ 1 << step)[:, None]
        if (last - step) % _PIVOTS_PER_LOOK == 0:
            sizes = np.bitwise_count(words & (2 << step) - 1)
            broken = np.where(sizes > 1, np.bitwise_count(words >> step + 1), _WORD)
            # Only the best of a trial is taken, since in a code nearly every sum would fit.
            trial = np.flatnonzero(broken.min(axis=1) <= _MOST_BROKEN * (_WORD - step - 1))
            column = broken[trial].argmin(axis=1)
            digits = words[trial, column, None] >> np.arange(step + 1, dtype=np.uint64) & 1
            digits[:, 0], members = 1, pivots[trial]
            members[:, 0] = columns[trial, column]
            places = np.nonzero(digits)
            ones = np.ones(len(places[0]), np.uint8)
            yield sparse.csr_array((ones, (places[0], members[places])), (len(trial), width))
