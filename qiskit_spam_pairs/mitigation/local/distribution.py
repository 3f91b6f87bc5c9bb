"""Distributions on wide registers: the inverse of the whole matrix, at the observed strings.

q(x) = sum_y T^-1(x, y) c(y) / N, for S observed strings x and y with the counts c, (S,). See
"Distributions" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import kl_div

from ...bits import Bits, Flags, Floats, Ints, Tally, distinct_rows
from .entries import MatrixEntries

_BATCH = 1 << 15  # pairs of strings at once; it bounds the memory
_SEEN_ONCE = 1.5  # counts that were scaled from probabilities need not be whole
_FEW_SEEN_ONCE = 0.25  # so small a share of the shots is not worth a closer look
_RARITY = 4  # the power that sends nearly all of the missing mass to the strings seen once
_STANDS_OUT = 4  # standard errors, which few of a few hundred misread strings reach by chance
_LEAST_EXPECTED = 0.05  # one count of a neighbouring string moves the expectation this much
_SCATTER = 0.15  # the share by which a real device's flip rates vary from one state to the next


@dataclass(frozen=True, eq=False)
class LocalDistribution:
    """Quasi-probabilities of the observed strings.

    Attributes:
        strings: The observed strings, with 0 for the qubits that were not asked for.
        counts: How often each was seen.
        values: Their quasi-probabilities.
        gains: How much one more count of a string would add to its own value.
        seen_once: Which strings were seen only once.
        outside: As in ``Task``, for each distinct reading.
    """

    strings: Bits
    counts: Floats
    values: Floats
    gains: Floats
    seen_once: Flags
    outside: Floats | None

    @cached_property
    def stands_out(self) -> Flags:
        """The strings whose counts are too high to be misreadings of the others.

        Most of them expect under one count, so the measure is Poisson's deviance, not a z-score.
        """
        surplus = np.divide(
            self.values, self.gains, np.zeros(len(self.values)), where=self.gains > 0
        )
        expected = (self.counts - surplus).clip(min=_LEAST_EXPECTED)
        deviance = 2 * kl_div(self.counts, expected) / (1 + _SCATTER**2 * expected)
        return ~self.seen_once & (surplus > 0) & (deviance > _STANDS_OUT**2)

    def uncorrected_share(self) -> float:
        """The shots on strings seen once, as far as misreadings of peaks cannot explain them."""
        share = float(self.counts @ self.seen_once / self.counts.sum())
        if share < _FEW_SEEN_ONCE:
            return share
        return min(share, 1 - float(self.values @ self.stands_out))


def local_distribution(
    matrix: MatrixEntries, outside: Floats | None, tally: Tally
) -> LocalDistribution:
    """The counts must be in shots, since the strings seen only once are treated apart."""
    tally = tally.with_zeros_outside(matrix.used)
    readings = tally.merged()
    strings, counts, string_of = readings.bits, readings.counts, None
    if outside is not None:
        # Shots that read the same here share their entries, and so the mean of their shifts.
        places = distinct_rows(tally.bits)[1], np.arange(len(tally.counts))
        shares = sparse.csr_array((tally.counts / counts[places[0]], places))
        outside = np.array([by_own_bit @ shares.T for by_own_bit in outside])
    if len(matrix.used) > len(matrix.asked):
        strings, string_of = distinct_rows(readings.with_zeros_outside(sorted(matrix.asked)).bits)
        order = np.argsort(string_of, kind="stable")
        readings, string_of = Tally(readings.bits[order], readings.counts[order]), string_of[order]
        counts = np.bincount(string_of, readings.counts)
        outside = None if outside is None else outside[..., order]
    entries = matrix.between(strings, readings.bits, outside)

    # The first half is what each string gets from the others, and the second its own term.
    sums, size = np.zeros(2 * len(strings)), len(strings)
    for origin, target in matrix.near_pairs.find(strings, counts):
        for source, rows in (
            [(origin, slice(None))] if string_of is None else _by_reading(origin, string_of)
        ):
            places = (target + size * (origin == target))[rows]
            np.add.at(sums, places, entries(target[rows], source) * readings.counts.take(source))
    passed_on, own = sums[:size], sums[size:]

    # Keeping only observed strings favours the lucky ones: a string seen once stands for many
    # that were missed, whose values would have cancelled its own. Dropping its own term removes
    # that bias on average (Good and Turing). The mass then lacking belongs to unseen strings,
    # so it goes to the rarest. Peaks stay unbiased, and unrepeated data is left as it is.
    seen_once = counts < _SEEN_ONCE
    values = passed_on + np.where(seen_once, 0, own)
    shares = np.maximum(counts, 1) ** -_RARITY
    shares /= shares.sum()
    values += (tally.total - values.sum()) * shares
    gains = np.where(seen_once, values, own) / counts
    return LocalDistribution(
        strings, counts, values / tally.total, gains / tally.total, seen_once, outside
    )


def _by_reading(origins: Ints, string_of: Ints) -> Iterator[tuple[Ints, Ints]]:
    """Batches of the readings that share each origin's string, and of that origin's place."""
    firsts, ends = (np.searchsorted(string_of, origins, side) for side in ("left", "right"))
    totals = np.cumsum(ends - firsts)
    total = int(totals[-1]) if len(totals) else 0
    for start in range(0, total, _BATCH):
        places = np.arange(start, min(start + _BATCH, total))
        owner = np.searchsorted(totals, places, side="right")
        yield firsts[owner] + totals[owner] - 1 - places, owner
