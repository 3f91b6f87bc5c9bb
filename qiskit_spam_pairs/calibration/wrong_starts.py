"""Measure each qubit's chance of a wrong start, from three readings in one circuit.

The circuit is read, read, X, read. Mark each reading that differs from the ideal one with a 1:

    100, 010, 001   one misreading
    011             the qubit changed between the first two readings
    111             a flipped start, or a change early in the first reading
    110             of a prepared 0, a leaked start: it reads 1 with or without the X

Releases 0.2 and 0.3 left out the X. A leaked start then gives 111, and counts as a flipped one.

Two things can also happen in one shot by chance, which is taken off first. See "Preparation errors"
in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from ..bits import Flags, Floats, Tally, pack
from ..errors import SpamPairsError
from ..model.preparation import Preparation, Source
from .moments import Moments

# A qubit that gives three right readings less often, or starts wrong more often, tells us nothing.
_LEAST_SURVIVAL, _MOST_WRONG_STARTS = 0.3, 0.25
_DISAGREEMENT = 4  # standard errors; one whole chip in a hundred then has a qubit blamed by chance
_TOLERATED_EXCESS = 0.003  # of wrong 1s: about what a poor X gate adds
_SEEN_CONTRAST = 0.05  # a product of contrasts that dead qubits do not reach by chance
_CLEAR_CONTRAST = 0.5  # one that no qubit has in one reading and lacks in another
_FEWEST_MISREADINGS = 8  # of the third reading; the second then has none once in 3,000 times
_STEP = 1e-20  # of the complex-step derivative, which has no rounding error
_TINY = 1e-9  # keeps a dead qubit's ratios finite

_SECOND_ORDER = 0.4  # times the squared error rate: what a comparison of readings neglects
_BALANCED = 0.1  # how far from half of the circuits a qubit may be in 1

# What `_solve` gives: chances, and then what `_compare_readings` gives.
_FLIPPED_0, _LEAKED, _EXCITED, _FLIPPED_1, _DECAYED, _STUCK_1, _FIRST_WRONG = range(7)
_LAST_BETTER, _LAST_WORSE, _SECOND_WORSE = range(7, 10)


class UnusableReadingsError(SpamPairsError):
    """The backend ran the circuits, but what it returned holds no plain calibration either."""


class Doubt(Enum):
    """What can speak against a qubit's measured wrong starts."""

    COPIED = auto()  # the readings are not separate
    UNSTEADY = auto()  # too few shots kept their state through the readings
    ONLY_ZEROS = auto()  # the prepared 1s lack the wrong starts that the 0s show
    MORE_ONES = auto()  # the 1s have more. Those of the 0s are still taken out.


@dataclass(frozen=True, eq=False)
class WrongStarts:
    """The wrong starts of n qubits, with the evidence against them.

    Attributes:
        preparation: Without memory. It is 0 for a qubit whose premises failed.
        of_ones: The chance of a flipped start that the prepared 1s show, and its error, (n, 2).
        first_variances: Of the first reading's P(1|0), over the shots that were used, (n,).
        doubts: The qubits that each applies to, (n,).
    """

    preparation: Preparation
    of_ones: Floats
    first_variances: Floats
    doubts: dict[Doubt, Flags]


def as_read(moments: Moments) -> Moments:
    """The same data, labelled with the states that the first reading really saw.

    Some providers move every measurement to the end of the circuit, which is after the X.
    """
    if not moments.x_before_last:
        return moments
    first, third = _contrasts(moments)
    assert moments.rereads is not None
    are_copies = not moments.rereads[..., 1:-1].any() and moments.rereads[..., -1].any()
    if first @ first < _SEEN_CONTRAST and (are_copies or third @ third > _CLEAR_CONTRAST):
        raise UnusableReadingsError(
            "The backend did not take each qubit's three readings separately, and the first does "
            "not show the prepared state. Calibrate with separate_preparation=False."
        )
    if first @ third < _SEEN_CONTRAST or first.sum() > 0:
        return moments
    # The complements of ascending states descend.
    rows = range(len(moments.states))[::-1]
    errors: list[Tally] = [moments.errors(row) for row in rows]
    return replace(
        moments,
        states=1 - moments.states[::-1],
        shots=moments.shots[::-1],
        flip_counts=(moments.shots[:, None] - moments.flip_counts)[::-1],
        packed={row: (pack(1 - each.bits), each.counts) for row, each in enumerate(errors)},
        previous=None if moments.previous is None else moments.previous[::-1],
        randomizations=None if moments.randomizations is None else moments.randomizations[::-1],
        rereads=moments.rereads[::-1],
    )


def wrong_starts(moments: Moments, has_memory: Flags) -> WrongStarts:
    """A qubit with reset memory is judged on the circuits that followed a 0, as T is."""
    marks = _marks(moments)
    usable = np.ones(moments.states.shape, dtype=bool)
    if moments.previous is not None:
        usable = (moments.previous == 0) | ~has_memory
    chosen = np.array([usable & (moments.states == own) for own in (0, 1)], dtype=float)
    # Spectators make a rate differ between circuits, so chance is worked out for each on its own.
    counts, by_chance = (
        np.einsum("vsq,abcsq->vabcq", chosen, each) for each in (marks, _by_chance(marks, 1))
    )
    shots = np.maximum(counts.sum(axis=(1, 2, 3), keepdims=True), 1)
    values, covariance = _with_covariance(
        counts / shots, by_chance / shots, shots, moments.x_before_last
    )

    def exceeds(
        more: int, less: list[int], share: Floats | float = 1.0, allowance: float = 0.0
    ) -> Flags:
        """Whether this share of one value is surely above the sum of some others."""
        signs = np.zeros(values.shape)
        signs[more], signs[less] = share, -1
        variance = np.einsum("kq,klq,lq->q", signs, covariance, signs)
        floor = (1 / shots**2).sum(axis=0).ravel()  # an event that was never seen may still occur
        noise = np.sqrt(variance.clip(min=0) + floor)
        return (signs * values).sum(axis=0) > allowance + _DISAGREEMENT * noise

    is_copied = _is_copied(moments, marks)
    is_steady = (counts / shots)[:, 0, 0, 0].min(axis=0) > _LEAST_SURVIVAL
    is_steady &= np.abs(values[[_FLIPPED_0, _LEAKED]]).sum(axis=0) < _MOST_WRONG_STARTS
    is_steady &= ~is_copied
    share = _least_share_of_ones(moments, chosen)
    only_zeros = exceeds(_FLIPPED_0, [_EXCITED, _FLIPPED_1], share)
    only_zeros |= exceeds(_LEAKED, [_STUCK_1], share)
    is_sound = is_steady & ~only_zeros
    more_ones = is_sound & exceeds(_FLIPPED_1, [_DECAYED, _FLIPPED_0], allowance=_TOLERATED_EXCESS)
    if moments.x_before_last and is_sound.any():
        errors = 1 - (counts / shots)[:, 0, 0, 0].mean(axis=0)
        _require_like_readings(moments, values, covariance, errors, is_sound)
    early, most = _early_share(values, covariance, is_sound, is_sound & ~more_ones)

    weights = np.zeros((4, len(values)))
    weights[range(4), [_FLIPPED_0, _LEAKED, _FIRST_WRONG, _FLIPPED_1]] = 1
    weights[0, _EXCITED], weights[3, _DECAYED] = -early, -early
    found, spread = (weights @ values).T, np.einsum("ik,klq,jl->qij", weights, covariance, weights)
    source = Source.TOLD_APART if moments.x_before_last else Source.TAKEN_AS_FLIPS
    # A value anywhere in a range of width w has the standard deviation w / sqrt(12).
    ambiguities = most * values[[_EXCITED, _DECAYED]].clip(min=0) / 12**0.5
    preparation = replace(
        Preparation.none(moments.size),
        starts=found[:, :2] * is_sound[:, None],
        covariances=spread[:, :2, :2] * is_sound[:, None, None],
        rate_covariances=spread[:, :2, 2] * is_sound[:, None],
        ambiguities=ambiguities[0] * is_sound,
        sources=np.where(is_sound, source, Source.NOT_MEASURABLE),
    )
    doubts = {
        Doubt.COPIED: is_copied,
        Doubt.UNSTEADY: ~is_steady & ~is_copied,
        Doubt.ONLY_ZEROS: is_steady & only_zeros,
        Doubt.MORE_ONES: more_ones,
    }
    errors_of_ones = np.sqrt(spread[:, 3, 3].clip(min=0) + ambiguities[1] ** 2)
    return WrongStarts(
        preparation, np.column_stack([found[:, 3], errors_of_ones]), spread[:, 2, 2], doubts
    )


def _require_like_readings(
    moments: Moments, values: Floats, covariance: Floats, errors: Floats, is_sound: Flags
) -> None:
    """T comes from the first reading, so that must err as a final one does.

    A provider that reads otherwise in mid-circuit does so on all qubits, so they are pooled.
    ``errors`` is each qubit's chance of any wrong reading, (n,).
    """
    # The X changes the spectators too, which evens out only if they are in 1 half of the time.
    if np.abs(moments.states.mean(axis=0) - 0.5).max() > _BALANCED:
        return

    neglected = _SECOND_ORDER * (errors[is_sound] ** 2).sum()

    def score(which: int, sign: int = 1) -> float:
        """In standard errors: those of the shots or, if larger, of the scatter between qubits."""
        found = sign * values[which, is_sound]
        scatter = len(found) * found.var(ddof=1) if len(found) > 1 else 0.0
        variance = max(covariance[which, which, is_sound].sum(), scatter, _TINY**2)
        return float((found.sum() - neglected) / variance**0.5)

    # Each of these two can have another cause, but not the same one.
    is_worse = min(score(_LAST_WORSE), score(_LAST_BETTER, -1)) > _DISAGREEMENT
    # If the second reading is worse too, each disturbs the next, and the first is right.
    is_worse &= score(_SECOND_WORSE) < _DISAGREEMENT / 2
    if is_worse or score(_LAST_BETTER) > _DISAGREEMENT:
        raise UnusableReadingsError(
            f"The backend's mid-circuit readings err {'less' if is_worse else 'more'} often than "
            "its final ones, so they cannot calibrate those. Calibrate with "
            "separate_preparation=False."
        )


def _marks(moments: Moments) -> Floats:
    """The shots by whether the first, second and third reading was wrong, (2, 2, 2, S, n)."""
    assert moments.rereads is not None
    ideal = 0b111 * moments.states ^ 0b100 * moments.x_before_last
    marks = np.take_along_axis(moments.rereads, ideal[..., None] ^ np.arange(8), axis=2)
    return marks.reshape(*ideal.shape, 2, 2, 2).transpose(4, 3, 2, 0, 1)


def _least_share_of_ones(moments: Moments, chosen: Floats) -> Floats | float:
    """The least share of the 0s' wrong starts that the 1s must have, (n,).

    If the shares w_0 of the 0s and w_1 of the 1s followed a 1, reset memory can lower it to
    w_1 / w_0. ``chosen`` marks the circuits that count for each, (2, S, n).
    """
    if moments.previous is None:
        return 1.0
    shots = chosen * moments.shots[:, None]
    of_zeros, of_ones = (shots * moments.previous).sum(axis=1) / shots.sum(axis=1).clip(min=1)
    return np.minimum(1, (of_ones + _TINY) / (of_zeros + _TINY))


def _contrasts(moments: Moments) -> Floats:
    """P(1|1) - P(1|0) of the first and of the third reading, (2, n)."""
    assert moments.rereads is not None
    ones = moments.rereads @ (np.arange(8)[:, None] >> [0, 2] & 1)
    low, high = (
        np.einsum("sq,sqr->rq", side, ones) / np.maximum(moments.shots @ side, 1)
        for side in (moments.states == 0, moments.states == 1)
    )
    return high - low


def _is_copied(moments: Moments, marks: Floats) -> Flags:
    """Whether the X came between no readings, or the first two never differ although they could."""
    never_differ = (marks[0, 1] + marks[1, 0]).sum(axis=(0, 1)) == 0
    if not moments.x_before_last:
        # Only perfect readings of a wrong start would look the same.
        all_equal = never_differ & ((marks[0, 0, 1] + marks[1, 1, 0]).sum(axis=0) == 0)
        wrong = marks[1, 1, 1].sum(axis=0)
        return all_equal & ((wrong >= _FEWEST_MISREADINGS) | (all_equal.all() and wrong.any()))
    first, third = _contrasts(moments)
    # A leaked start also makes the third reading of a prepared 1 wrong, so only the 0s count.
    misread = (marks[0, 0, 1] * (moments.states == 0)).sum(axis=0)
    misread = np.full(moments.size, misread.sum()) if never_differ.all() else misread
    return (first @ third >= _SEEN_CONTRAST) | never_differ & (misread >= _FEWEST_MISREADINGS)


def _by_chance(marks: Floats, padding: float) -> Floats:
    """The shots in which two causes met, in the shape of ``marks``, (2, 2, 2, ...).

    Causes seen alone in n_a and n_b shots, beside n_0 shots with neither, meet in n_a n_b / n_0.
    For counts, a ``padding`` of 1 on n_0 makes that unbiased.
    """
    met, neither = np.zeros_like(marks), marks[0, 0, 0] + padding
    met[1, 1] = marks[1, 0, 0] * marks[0, 1] / neither
    met[0, 1, 1] = marks[0, 1, 0] * marks[0, 0, 1] / neither
    return met


def _solve(zero: Floats, one: Floats, offsets: Floats, has_x: bool) -> Floats:
    """The ten values named above, (10, ...), from the shares of each state's marks.

    A flipped start of one state reads as the other state does, with every mark negated. A leaked
    one reads as a 1 does, and is taken to fall to level 1 as often as a 1 decays. So the shares z
    of the 0s, beyond chance, are z_11r = x o_00r' + y l_11r, for the shares o of the 1s, those l of
    a leaked start, and r' = 1 - r. The 1s start wrong too, which turns x and y into the chances
    y / (1 - x) of a leaked start and x (1 - leaked) / (1 + x) of a flipped one.
    """
    rest_0, rest_1 = (
        shares - _by_chance(shares, _TINY) - offset
        for shares, offset in zip((zero, one), offsets, strict=True)
    )
    right_0, right_1 = zero[0, 0, 0] + _TINY, one[0, 0, 0] + _TINY
    as_zero = rest_1[1, 1, 1] / right_0
    decayed = (rest_1[0, 1, 1] - as_zero * zero[1, 0, 0]) / right_0

    reads_one = right_1 / (right_1 + one[1, 0, 0])
    stays = reads_one * (1 - 2 * decayed)
    as_leak = 0 * as_zero
    if has_x:
        as_leak = (rest_0[1, 1, 0] * right_1 - rest_0[1, 1, 1] * one[0, 0, 1]) / (
            reads_one**2 * (stays * right_1 - (1 - stays) * one[0, 0, 1]) + _TINY
        )
    as_one = (rest_0[1, 1, 1] - as_leak * reads_one**2 * (1 - stays)) / right_1
    excited = (rest_0[0, 1, 1] - as_one * one[1, 0, 0]) / right_1

    leaked = as_leak / (1 - as_one + _TINY)
    scale = (1 - leaked) / (1 + as_one + _TINY)
    stuck = one[0, 0, 1] / (reads_one**2 * stays + _TINY)
    first_wrong = zero[1].sum(axis=(0, 1))
    chances = [as_one * scale, leaked, excited, as_zero * scale, decayed, stuck, first_wrong]
    return np.array([*chances, *_compare_readings(zero / right_0, one / right_1, chances)])


def _compare_readings(zero: Floats, one: Floats, chances: list[Floats]) -> list[Floats]:
    """How the later readings differ from the first, from the odds of each mark against 000.

    Beside misreadings, a wrong last reading holds one reading's excitations and decays, and the
    leaked starts. What it has less than that is the first value. A poor X, or a reading that leaks
    a 1, would pass for a worse last reading there. So the second value is for a true 1 alone, where
    those cancel or are absent. The third is what the second reading of a 1 errs more.
    """
    first_of_one = one[1, 0, 0]
    changes = chances[_EXCITED] + chances[_DECAYED] + chances[_LEAKED]
    better = zero[1, 0, 0] + first_of_one + changes - zero[0, 0, 1] - one[0, 0, 1]
    early = chances[_FLIPPED_1] - chances[_FLIPPED_0] + chances[_EXCITED]
    return [better, zero[0, 0, 1] - first_of_one - early, one[0, 1, 0] - first_of_one]


def _with_covariance(
    shares: Floats, by_chance: Floats, shots: Floats, has_x: bool
) -> tuple[Floats, Floats]:
    """What :func:`_solve` gives, (10, n), and its covariance from shot noise, (10, 10, n).

    ``shares`` is (2, 2, 2, 2, n), by prepared state and marks. With the derivatives J by one
    state's shares p from N shots, that state adds (J diag(p) J^T - J p p^T J^T) / N. The meetings
    ``by_chance``, summed over circuits, take the place of those that the pooled shares would give.
    """
    offsets = by_chance - np.array([_by_chance(each, _TINY) for each in shares])
    steps = 1j * _STEP * np.eye(16).reshape(2, 2, 2, 2, 16, 1)
    zero, one = shares[..., None, :] + steps
    stepped = _solve(zero, one, offsets[..., None, :], has_x)
    slopes = (stepped.imag / _STEP).reshape(len(stepped), 2, 8, -1)
    shares, shots = shares.reshape(2, 8, -1), shots.reshape(2, 1, -1)
    slopes = slopes - (slopes * shares).sum(axis=2, keepdims=True)
    return stepped.real[:, 0], np.einsum("kvoq,voq,lvoq->klq", slopes, shares / shots, slopes)


def _early_share(
    values: Floats, covariance: Floats, is_sound: Flags, agrees: Flags
) -> tuple[float, float]:
    """The share of a reading's excitations that the reading itself shows, and the most it can be.

    Those look just like flipped starts, so they cannot outnumber what looks so. Within that range
    the best guess is the share of the decays, which is known: with the same share s of both,
    flipped_1 - flipped_0 = s (decayed - excited). All qubits are read alike, so they are pooled.
    """
    flipped, excited = values[[_FLIPPED_0, _EXCITED]] @ is_sound
    most = float(np.clip(flipped / excited, 0, 1)) if excited > 0 else 0.0
    total, variances = values @ agrees, covariance.diagonal().T @ agrees
    gap, lever = total[_FLIPPED_1] - total[_FLIPPED_0], total[_DECAYED] - total[_EXCITED]
    # Where the decays say little, the middle of the range remains.
    noise = variances[[_FLIPPED_0, _FLIPPED_1, _EXCITED, _DECAYED]].sum() + _TINY**2
    prior = most**2 / 12
    share = most / 2 + prior * lever * (gap - lever * most / 2) / (prior * lever**2 + noise)
    return float(np.clip(share, 0, most)), most
