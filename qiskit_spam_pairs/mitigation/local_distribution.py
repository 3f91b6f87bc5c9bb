"""Distributions on wide registers: the inverse of the whole matrix, at the observed strings."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..bits import Bits, Flags, Floats, Ints, Tally, distinct_rows
from ..model.weak_effects import WeakEffects
from .elements import Elements
from .near_pairs import near_pairs

_BATCH = 1 << 15
_RARITY = 4  # the power that sends nearly all of the missing mass to the strings seen once
_STANDS_OUT = 4  # standard errors, which few of a few hundred misread strings reach by chance
_SCATTER = 0.15  # the share by which a real device's flip rates vary from one state to the next


@dataclass(frozen=True, eq=False)
class LocalDistribution:
    """Quasi-probabilities of the observed strings.

    Attributes:
        strings: The observed strings, with 0 for the qubits that were not asked for.
        counts: How often each was seen.
        values: Their quasi-probabilities.
        gains: How much one more count of a string would add to its own value.
        shares_of_rest: Each string's share of what it took to make the values sum to 1.
        seen_once: Which strings were seen only once.
    """

    strings: Bits
    counts: Floats
    values: Floats
    gains: Floats
    shares_of_rest: Floats
    seen_once: Flags

    def stands_out(self) -> Flags:
        """The strings whose counts are too high to be misreadings of the others."""
        surplus = np.divide(
            self.values, self.gains, np.zeros(len(self.values)), where=self.gains > 0
        )
        expected = (self.counts - surplus).clip(min=0)
        noise = np.sqrt(expected + (_SCATTER * expected) ** 2 + 1 / _STANDS_OUT**2)
        return ~self.seen_once & (surplus > _STANDS_OUT * noise)


def local_distribution(
    elements: Elements, weak: WeakEffects | None, tally: Tally
) -> LocalDistribution:
    """The counts must be in shots, since the strings seen only once are treated apart."""
    readings = Tally(_only(tally.bits, elements.used), tally.counts).merged()
    if len(elements.used) == len(elements.asked):
        strings, string_of = readings.bits, np.arange(len(readings.counts))
    else:
        strings, string_of = distinct_rows(_only(readings.bits, sorted(elements.asked)))
        order = np.argsort(string_of, kind="stable")
        readings, string_of = Tally(readings.bits[order], readings.counts[order]), string_of[order]
    counts = np.bincount(string_of, readings.counts)
    entries = elements.between(strings, readings.bits, weak)

    own = np.zeros(len(strings))
    for start in range(0, len(string_of), _BATCH):
        rows = np.arange(start, min(start + _BATCH, len(string_of)))
        np.add.at(own, string_of[rows], entries(string_of[rows], rows) * readings.counts[rows])
    passed_on = np.zeros(len(strings))
    for source, target in _by_reading(near_pairs(strings, counts, elements), string_of):
        np.add.at(passed_on, target, entries(target, source) * readings.counts[source])

    # Keeping only observed strings favours the lucky ones: a string seen once stands for many
    # that were missed, whose values would have cancelled its own. Dropping its own term removes
    # that bias on average (Good and Turing). The mass then lacking belongs to unseen strings,
    # so it goes to the rarest. Peaks stay unbiased, and unrepeated data is left as it is.
    seen_once = counts < 1.5
    values = passed_on + np.where(seen_once, 0, own)
    shares = np.maximum(counts, 1) ** -_RARITY
    shares /= shares.sum()
    values += (tally.total - values.sum()) * shares
    gains = np.where(seen_once, values, own) / counts
    return LocalDistribution(
        strings, counts, values / tally.total, gains / tally.total, shares, seen_once
    )


def _only(bits: Bits, columns: list[int]) -> Bits:
    if len(columns) == bits.shape[1]:
        return bits
    return bits * np.isin(np.arange(bits.shape[1]), columns)


def _by_reading(pairs: Iterator[tuple[Ints, Ints]], string_of: Ints) -> Iterator[tuple[Ints, Ints]]:
    """Replace each origin by the readings that share its string, in batches of bounded size."""
    sizes = np.bincount(string_of)
    firsts = np.cumsum(sizes) - sizes
    for origin, other in pairs:
        if len(sizes) == len(string_of):
            for start in range(0, len(origin), _BATCH):
                yield origin[start : start + _BATCH], other[start : start + _BATCH]
            continue
        ends = np.cumsum(sizes[origin])
        total = int(sizes[origin].sum())
        for start in range(0, total, _BATCH):
            places = np.arange(start, min(start + _BATCH, total))
            pair = np.searchsorted(ends, places, side="right")
            yield firsts[origin[pair]] + ends[pair] - 1 - places, other[pair]
