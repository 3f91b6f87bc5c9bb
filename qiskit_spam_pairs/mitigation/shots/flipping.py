"""Undo the readout one step at a time, for shots whose strings need not repeat.

A step flips its targets or does nothing, so it acts only on their conditional distribution, given
the rest z of the shot: q(z) = e(z) + c(z) s(z). Here q is the chance that the first target reads
1, and s the chance that it was 1. There are two ways to make s out of q.

- A 1 turns into a 0 with chance max(q - s, 0) / q, and a 0 into a 1 with chance
  max(s - q, 0) / (1 - q). Those are the fewest flips.
- Where that chance is small, a flip would fall at random, and damage whatever the fit cannot see.
  So the shot is weighted by s / q or (1 - s) / (1 - q) instead. Later fits use the weights, and in
  the end copies of heavy shots replace light ones.

See "Corrected shots" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import betainc, kl_div

from ...bits import Bits, Flags, Floats, Ints
from ...model.generators import Qubits
from .conditional import NoisyBit, Shots, chance_of_one
from .matching import chance_surplus, resample, round_at_random
from .readout import ShotReadout, Step

_LEAST_AIM = 0.3  # a flip with a smaller chance mostly falls on a bit that was read right
_AFFORDED_MISREADINGS = 2  # in a shot; with more, so many weights would leave too few shots
_UNSURE = 0.3  # with s this near to 1/2, a shot is weighted whatever that chance
_UNSURE_IF_ALONE = 0.1  # a shot that no copy can replace is left as it is, so the band is narrower
_UNSURE_IN_ERRORS = 3  # and with few shots it is wider, so that a fair coin does not seem known
_FEWEST_ALIKE = 8  # weights among k shots do only 1 - 1/k of their work
_WIDEST_LOG_WEIGHTS = 1  # their standard deviation; 38% of the shots are then replaced
_LEAST_WEIGHT = 0.1  # from one step; only among very few shots does it come near 0
_RARE = 0.05  # a value that the bit has so seldom is suspect, whether or not it is flipped
_BY_CHANCE = 2  # so many more unlikely readings than expected leave a bit nearly certain
_LEAST_CONTRAST = 0.01  # the tables of a noisy qubit can reach 0 in a rare state
_SAMPLED_SHOTS = 1000  # enough to average the chances of many flips
_PASSES = 3  # each finds most of the unexplained shots that the one before has missed
_UNEXPLAINED_IN_ERRORS = 1  # a false alarm only leaves a few shots as read
_UNEXPLAINED_RATIO = 1.25  # rates that are 5% off give as much to shots with five misreadings
_WORTH_A_PASS = 0.02  # the share of the suspect readings that the unexplained shots must hold
_SURELY_IN_ERRORS = 4
_SCATTERED_IN_ERRORS = 3  # this is a single test
_SCATTERED_RATIO = 1.04  # pairs of qubits that flip together too seldom for a step give less
_HIDDEN_SHARE = 0.2  # of the unexplained shots; if fewer could pass for misreadings, they are safe


@dataclass(frozen=True, eq=False)
class Corrected:
    """Corrected shots.

    Attributes:
        shots: Like ``ShotReadout.raw``, (N, n).
        sources: The raw row that each comes from, which is its own unless it is a copy, (N,).
        expected: How many misreadings the model expects, if they were counted.
        missing: How many of those the nearly certain bits are seen to lack.
        doubtful: Whether there are unexplained shots of a kind that can pass for misreadings.
        skipped: The share of the correction of the marginals that called for copies, but whose
            shots had too few of their group.
    """

    shots: Bits
    sources: Ints
    expected: float = 0.0
    missing: float = 0.0
    doubtful: bool = False
    skipped: float = 0.0


def undo_steps(
    readout: ShotReadout,
    related: Bits,
    groups: Ints,
    rng: np.random.Generator,
    advance: Callable[[float], object],
) -> Corrected:
    """Shots that misreadings cannot explain stay as read, and the rest start again without them.

    Args:
        related: Further bits that inform the fits, (N, k).
        groups: A shot may be replaced only by a copy of one with the same number, (N,).
        advance: Is told each share of the work that gets done.
    """
    shots, sources = readout.raw.copy(), np.arange(len(readout.raw))
    expected, missing, doubtful, skipped = 0.0, 0.0, False, 0.0
    parts = readout.parts(rng.permutation(len(shots)))
    for rows in parts:
        for attempt in range(_PASSES):
            done = _Pass(readout, rows, related[rows], groups[rows], rng)
            for place in range(len(readout.steps)):
                done.undo(readout.steps[place:])
                advance((attempt == 0) / (len(parts) * len(readout.steps)))
            done.settle()
            suspects = done.is_suspect.sum(axis=0)
            is_unexplained, is_doubtful = _too_many(suspects, done.chance_sums, done.has_one_peak)
            is_unexplained |= _too_often_paired(done.is_suspect)
            is_explained = ~is_unexplained
            rows, doubtful = rows[is_explained], doubtful or is_doubtful
            if not len(rows) or suspects @ is_unexplained <= _WORTH_A_PASS * suspects.sum():
                break
        if len(rows):
            chosen = resample(done.weights()[is_explained], groups[rows], rng)
            shots[rows], sources[rows] = done.bits[is_explained][chosen], rows[chosen]
        expected += done.misreadings
        skipped += done.skipped / (done.shifted + 1e-30) / len(parts)
        missing += sum(each.missing - len(each.left) for each in done.balances)
    return Corrected(shots, sources, expected, missing, doubtful, skipped)


@dataclass(frozen=True, eq=False)
class _Balance:
    """One step's unlikely readings, in the shots where its bit is nearly certain.

    Attributes:
        expected: How many of them are misreadings, by the model.
        missing: How many of the flips that those call for had no shot to fall on.
        left: The shots that kept one.
    """

    targets: Qubits
    expected: float
    missing: float
    left: Ints


class _Pass:
    """All steps, undone once on S of the rows.

    Attributes:
        is_suspect: The readings that look like misreadings, (n, S).
        chance_sums: The sum of the chances of that over the steps, and of their squares, (2, S).
        misreadings: How many the model expects in all.
        shifted: How many flips it would take to correct the marginals.
        skipped: How many of those were left undone, in shots that no copy can replace.
        balances: One for each step that is undone.
    """

    def __init__(
        self,
        readout: ShotReadout,
        rows: Ints,
        related: Bits,
        groups: Ints,
        rng: np.random.Generator,
    ) -> None:
        read, self._rng = readout.raw[rows], rng
        self._shots = Shots(np.hstack([read, related]), readout.mean_rates(rows), rng)
        # The qubits as they were under their twirling masks, on which the chances depend.
        self._physical = np.array(read ^ readout.masks_in(rows), order="F")
        self._shifts = readout.weak_shifts(self._physical, rows)
        self._has_company = np.bincount(groups)[groups] >= _FEWEST_ALIKE
        self._bands = np.where(self._has_company, _UNSURE, _UNSURE_IF_ALONE).clip(
            min=_UNSURE_IN_ERRORS * 0.5 / len(rows) ** 0.5
        )
        misreadings = readout.model.average_flip_rates().mean(axis=1).sum()
        self._least_aim = _LEAST_AIM / max(1, misreadings / _AFFORDED_MISREADINGS)
        self._log_weights = np.zeros(len(rows))
        self._wanted = np.zeros(read.shape[1])  # what the weights should add to each share of ones
        self.is_suspect = np.zeros(read.shape[::-1], bool)
        self.chance_sums = np.zeros((2, len(rows)))
        self.misreadings = self.shifted = self.skipped = 0.0
        self.balances: list[_Balance] = []
        self._rare: set[int] = set()

    @property
    def bits(self) -> Bits:
        return self._shots.bits[: len(self._wanted)].T

    @property
    def has_one_peak(self) -> bool:
        """Whether most bits nearly always have one value, whatever the others are."""
        return 2 * len(self._rare) > len(self._wanted)

    def undo(self, steps: list[Step]) -> None:
        """Undo the first of the steps that are left."""
        targets, shots = steps[0].targets, self._shots
        shots.look_ahead(each.targets for each in steps)
        bit = self._channel(steps[0])
        read, was_one, uses_sum = bit.read, np.empty_like(bit.read), np.empty(len(bit.read), bool)
        for rows, features in shots.features(targets, bit):
            was_one[rows], uses_sum[rows] = chance_of_one(bit.only(rows), features)

        reads_one = bit.chance_of_reading_one(was_one)
        excess = bit.rise - (1 - bit.contrast) * was_one  # q - s
        # For a reading of 1 this is (q - s) / q, and for a 0 it is (s - q) / (1 - q).
        surplus = excess / (read + reads_one - 1)
        aim = abs(excess) / np.where(excess > 0, reads_one, 1 - reads_one)
        is_unsure = abs(was_one - 0.5) < self._bands
        # With a fixed number of ones no flip is aimed, but weights would double the noise.
        is_unsure |= (aim < self._least_aim) & self._has_company & ~uses_sum

        weighted = np.flatnonzero(is_unsure & self._has_company)
        self._log_weights[weighted] += np.log((1 - surplus[weighted]).clip(min=_LEAST_WEIGHT))
        for target in targets:
            is_opposite = shots.bits[target, weighted] != read[weighted]
            self._wanted[target] += excess[weighted] @ (2.0 * is_opposite - 1) / len(read)
        self.shifted += abs(float(excess.sum()))
        self.skipped += abs(float(excess @ (is_unsure & ~self._has_company)))

        chances = np.where(is_unsure, 0, surplus.clip(0, 1))
        is_flipped = np.zeros(len(read), bool)
        for alike in (np.flatnonzero(read), np.flatnonzero(1 - read)):
            is_flipped[alike] = round_at_random(chances[alike], self._rng) > 0
        self._flip(targets, np.flatnonzero(is_flipped))
        if len(targets) == 1:
            shots.finish(targets[0])

        is_low, doubt = was_one < 0.5, np.minimum(was_one, 1 - was_one)
        misread = np.where(is_low, bit.rise, 1 - bit.rise - bit.contrast).clip(min=0)
        is_unlikely, by_chance = read == is_low, _BY_CHANCE / len(read)
        is_certain = (doubt < misread + by_chance) & ~is_unsure
        left = np.flatnonzero(is_certain & is_unlikely & ~is_flipped)
        missing = (abs(excess) - chances) @ is_certain
        self.balances.append(_Balance(targets, float(misread @ is_certain), float(missing), left))
        self.misreadings += float(misread.sum())

        # Where the other bits have a say, one misreading makes several readings look unlikely.
        is_rare = np.ptp(was_one) == 0 and doubt[0] < _RARE + by_chance
        chance = np.where(is_low, reads_one, 1 - reads_one) if is_rare else misread
        self.is_suspect[targets[0]] |= is_unlikely if is_rare else is_flipped
        self._rare.update(targets if is_rare else ())
        self.chance_sums += chance, chance * chance

    def settle(self) -> None:
        """Take the flips that some steps lacked from what the others left."""
        expected, missing, left = np.transpose(
            [(each.expected, each.missing, len(each.left)) for each in self.balances]
        )
        counts = round_at_random(chance_surplus(left, missing, expected)[0], self._rng)
        for each, count in zip(self.balances, counts, strict=True):
            shots = self._shots.may_flip(each.targets, each.left)
            self._flip(each.targets, self._rng.permutation(shots)[:count])

    def weights(self) -> Floats:
        """Each shot's weight, (S,), such that the shares of ones move no further than is wanted.

        Bits that are correlated, but too weakly for the fit to see it, move with each other's
        weights as well as with their own. One Newton step takes that back.
        """
        along = self.bits @ self._wanted.astype(np.float32)
        along -= along.mean()
        weights = _tempered(self._log_weights)
        moved = np.average(along, weights=weights)
        too_far = moved - moved.clip(0, self._wanted @ self._wanted)
        variance = np.average((along - moved) ** 2, weights=weights)
        return weights * _tempered(-too_far / (variance + 1e-30) * along)

    def _channel(self, step: Step) -> NoisyBit:
        """The step's effect on its first target, in each shot as it stands."""
        here, there = (x.astype(np.float32) for x in step.chances(self._physical, self._shifts))
        read = self._shots.bits[step.targets[0]].astype(np.float32)
        contrast = (1 - here - there).clip(min=_LEAST_CONTRAST)
        rise, contrast = np.broadcast_arrays(here + read * (there - here), contrast)
        weights = _tempered(self._log_weights.astype(np.float32))
        # Uneven weights are worth fewer shots, and the fit must not take their noise for signal.
        weights *= weights.sum() / (weights @ weights)
        return NoisyBit(read, rise, contrast, weights, np.zeros_like(read))

    def _flip(self, targets: Qubits, shots: Ints) -> None:
        self._shots.flip(targets, shots)
        self._physical[shots[:, None], targets] ^= 1


def _tempered(logs: Floats) -> Floats:
    """Weights from their logarithms, weakened if they would leave too few shots."""
    return np.exp((logs - logs.mean()) / max(1, logs.std() / _WIDEST_LOG_WEIGHTS))


def _too_many(suspects: Ints, chance_sums: Floats, has_one_peak: bool) -> tuple[Flags, bool]:
    """The shots by which those with many suspects are too many, and whether more may be hidden.

    Each bit alone has too little evidence of a few shots that are unusual in several bits, so they
    would be worn down flip by flip. But misreadings are independent: a shot's number of suspects
    is about binomial, with the mean and the variance that its chances add up to. Around a single
    peak, too large a variance also shows the shots that are too near it to stand out in any tail.
    """
    seen, is_excess = np.bincount(suspects), np.zeros(len(suspects), bool)
    means, squares = chance_sums[:, :_SAMPLED_SHOTS].clip(min=1e-30)
    numbers = np.arange(1, len(seen) + 1)[:, None]
    others = (means**2 / squares - numbers + 1).clip(min=1e-9)
    # The shots that are expected, and those that are seen, with at least each number of suspects.
    due = len(suspects) * np.append(1, betainc(numbers, others, squares / means).mean(axis=1))
    tails = seen[::-1].cumsum()[::-1]
    scores = excess_in_errors(tails, due[:-1]) * (tails > _UNEXPLAINED_RATIO * due[:-1])
    scores[:2] = 0  # single suspects are what the fits explain
    for number in np.flatnonzero(np.maximum.accumulate(scores) > _UNEXPLAINED_IN_ERRORS):
        count = max(round(seen[number] - due[number] + due[number + 1]), 0)
        is_excess[np.flatnonzero(suspects == number)[:count]] = True
    variance = suspects.mean() * (1 - squares.sum() / means.sum()) + means.var()
    error = ((2 * variance**2 + variance + 1 / len(suspects)) / len(suspects)) ** 0.5
    least = max(_SCATTERED_RATIO * variance, variance + _SCATTERED_IN_ERRORS * error)
    is_scattered = has_one_peak and bool(suspects.var() > least)
    if not is_excess.any():
        return is_excess, is_scattered
    if scores.max() < _SURELY_IN_ERRORS and not is_scattered:
        return is_excess, False
    usual = int(np.median(suspects[is_excess]))
    return is_excess, bool(due[usual - 1] > max(_HIDDEN_SHARE * is_excess.sum(), 1))


def _too_often_paired(is_suspect: Flags) -> Flags:
    """The shots by which pairs of suspects at some distance in the register are too many, (S,).

    Pairs made on the bonds of a lattice are too few for the fit of any one bond, and too few among
    all pairs. The bonds share a distance, and there they stand out. Short bonds are the likely
    ones, so the distance d must do so by a z-score that has a chance of about 1 / d^2.
    """
    (width, count), totals = is_suspect.shape, is_suspect.sum(axis=1)
    shots = np.flatnonzero(is_suspect.sum(axis=0) > 1)
    some, is_excess = is_suspect[:, shots], np.zeros(count, bool)
    first, second = np.triu_indices(width, 1)
    ones = sparse.csr_array(some, dtype=np.int32)
    seen = np.bincount(second - first, (ones @ ones.T).toarray()[first, second], width)
    due = np.bincount(second - first, totals[first] * totals[second] / count, width)
    # A surplus that all distances share is not one of bonds.
    due *= ((seen.sum() - seen + 1) / (due.sum() - due + 1)).clip(min=1)
    by_chance = 2 * np.sqrt(np.log(np.arange(width).clip(min=1)))
    stands_out = (excess_in_errors(seen, due) > by_chance) & (seen > _UNEXPLAINED_RATIO * due)
    for distance in np.flatnonzero(stands_out):
        paired = shots[(some[distance:] & some[:-distance]).any(axis=0)]
        is_excess[paired[: round(len(paired) * (1 - due[distance] / seen[distance]))]] = True
    return is_excess


def excess_in_errors(seen: Floats, expected: Floats) -> Floats:
    """The root of the Poisson deviance of a surplus, which is a z-score even for a single shot."""
    expected = expected.clip(min=1e-30)
    return np.sqrt(2 * kl_div(np.maximum(seen, expected), expected).clip(min=0))
