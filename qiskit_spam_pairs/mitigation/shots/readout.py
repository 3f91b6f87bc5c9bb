"""The readout, shot by shot: a chain of steps, each of which flips some qubits or does nothing."""

from __future__ import annotations

import os
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from ...bits import Bits, Floats, Ints, Tally
from ...errors import SpamPairsError
from ...model.factor import Factor
from ...model.generators import Qubits, chance_of, covering_rate, subsets
from ...model.readout_model import ReadoutModel
from ..planner import Options, Planner
from ..readings import Readings
from .matching import share_out

_MOST_BYTES = 16e9  # counts can stand for more shots than any memory holds
_BYTES_PER_SHOT = 150  # at the peak, for the shots' numbers, orders and weights
_BYTES_PER_BIT = 5  # for the shots as given, as read, as corrected and as returned
_BITS_AT_ONCE = 1 << 24  # more are split into parts; it bounds the memory, at about 300 MB
_RAREST_JOINT_FLIP = 5e-4  # a rarer joint flip is undone as single flips; each step costs a fit
_MOST_JOINT_CHANCE = 0.25  # more is noise on a nearly dead qubit, and could not be inverted


class ShotReadout:
    """N shots, and the readout that they went through.

    An array of shots is (N, n): a column for each qubit that was asked for or affects one that was.
    Twirling masks are undone in it, and the readings of inverted qubits are negated. A row's mask,
    and its bits that stay as read, belong to its place.

    Attributes:
        readings: The data, with a row for each shot.
        raw: The shots as they were read.
        asked: The columns that the outputs show.
        as_read: The outputs that hold no qubit and are not always 0, (N, k).
        is_linked: Which of those the circuit may have tied to the qubits, (k,).
        steps: The steps of the readout, the last one first.
    """

    def __init__(
        self, planner: Planner, readings: Readings, options: Options, rng: np.random.Generator
    ) -> None:
        self.planner, self.options = planner, options
        self.readings = readings = _shot_by_shot(readings, rng)
        self._task = task = planner.task(readings, readings.outputs, options)
        self.model = model = task.subproblem.model
        self._final = [place for place, qubit in enumerate(readings.outputs) if qubit is not None]
        self.asked = [model.index_of[qubit] for qubit in readings.outputs if qubit is not None]
        self.steps = steps_to_undo(model, rng)
        self.raw = task.tally.bits
        self._masks: Bits | None = None
        self.as_read, self.is_linked = self.raw[:, :0], np.zeros(0, bool)
        if readings.masks is not None:
            others = np.setdiff1d(np.flatnonzero(readings.masks.any(axis=0)), self._final)
            self.as_read = readings.masks[:, others]
            self.is_linked = ~np.isin(others, list(readings.unlinked))
            if readings.masks[:, self._final].any():
                self._masks = np.zeros_like(self.raw)
                self._masks[:, self.asked] = readings.masks[:, self._final]
                self.raw = self.raw ^ self._masks

    def outputs(self, shots: Bits) -> Bits:
        """The bits of the result, (N, outputs)."""
        masks, shape = self.readings.masks, (len(shots), len(self.readings.outputs))
        outputs = np.zeros(shape, np.uint8) if masks is None else masks.copy()
        outputs[:, self._final] = shots[:, self.asked]
        return outputs

    def misread(self, shots: Bits, rng: np.random.Generator, rows: Ints | None = None) -> Bits:
        """What the model reads, at random, if these are the true shots of all rows or of some."""
        read = np.empty_like(shots)
        for part in self.parts(np.arange(len(shots))):
            places = part if rows is None else rows[part]
            masks = self.masks_in(places)
            states = np.asfortranarray(shots[part] ^ masks)
            shifts = self.weak_shifts(states, places)
            for step in reversed(self.steps):
                is_flipped = rng.random(len(part)) < step.chances(states, shifts)[0]
                for target in step.targets:
                    states[:, target] ^= is_flipped
            read[part] = states ^ masks
        return read

    def masks_in(self, rows: Ints) -> Bits:
        """The twirling masks of these rows, (S, n), or one row of zeros."""
        return np.zeros_like(self.raw[:1]) if self._masks is None else self._masks[rows]

    def mean_rates(self, rows: Ints) -> Floats:
        """Each column's chances of rising and of falling, (n, 2), under the masks of these rows."""
        rates, twirled = self.model.average_flip_rates(), self.masks_in(rows).mean(axis=0)[:, None]
        return (1 - twirled) * rates + twirled * rates[:, ::-1]

    def parts(self, rows: Ints) -> list[Ints]:
        """The rows, in as few parts as memory allows."""
        size = len(rows) * (self.raw.shape[1] + self.as_read.shape[1])
        return np.array_split(rows, min(-(-size // _BITS_AT_ONCE), len(rows)))

    def weak_shifts(self, states: Bits, rows: Ints) -> Floats | None:
        """What all other bits add to each flip rate, (2, n, S), for the states in these rows."""
        weak, outside = self.model.weak, self._task.outside
        shifts = None if outside is None else outside[..., rows]
        if weak is None or not weak.has_shifts:
            return shifts
        inside = weak.effects.astype(np.float32) @ states.T.astype(np.float32)
        inside += weak.offsets.T[:, :, None]
        return inside if shifts is None else inside + shifts


@dataclass(frozen=True, eq=False)
class Step:
    """One set of qubits that flip together.

    Attributes:
        targets: The qubits, as indices into the model.
        joints: Tables that add up to the rate of this joint flip. For a single qubit, they add up
            to the rate of all joint flips that it takes part in.
        flip: For a single qubit, its whole chance of being misread.
    """

    targets: Qubits
    joints: tuple[Factor, ...]
    flip: Factor | None = None

    def chances(self, states: Bits, shifts: Floats | None = None) -> tuple[Floats, Floats]:
        """The step's chance in each of S states, (S, n), and in those with the targets flipped.

        A single qubit with the flip rate p, and the chance r of flipping with others, flips alone
        with chance (p - r) / (1 - 2 r). ``shifts`` are the weak ones, (2, n, S).
        """
        rates = sum((self._both(each, states) for each in self.joints), np.zeros((2, 1)))
        chances = chance_of(rates).clip(-_MOST_JOINT_CHANCE, _MOST_JOINT_CHANCE)
        if self.flip is not None:
            whole = self._both(self.flip, states)
            if shifts is not None:
                own = shifts[:, self.targets[0]]
                whole += np.where(states[:, self.targets[0]], own[::-1], own) - own.sum(0) * whole
            chances = (whole - chances) / (1 - 2 * chances)
        return chances[0], chances[1]

    def _both(self, factor: Factor, states: Bits) -> Floats:
        cells = np.zeros(len(states), np.uint16)
        for bit, qubit in enumerate(factor.scope):
            cells |= states[:, qubit].astype(np.uint16) << bit
        flipped = sum(1 << bit for bit, qubit in enumerate(factor.scope) if qubit in self.targets)
        return factor.table.take([cells, cells ^ flipped])


def steps_to_undo(model: ReadoutModel, rng: np.random.Generator) -> list[Step]:
    """The steps, the last one first: joint flips, then each qubit after its spectators."""
    joints: dict[Qubits, list[Factor]] = defaultdict(list)
    for rate in _covering_rates(model):
        covered = tuple(sorted(rate.targets))
        for subset in subsets(covered):
            # A single qubit's events are those that cover it, less its own.
            sign = (-1) ** (len(covered) - max(len(subset), 2))
            joints[subset].append(replace(rate, table=sign * rate.table))
    steps = [
        Step(targets, tuple(joints[targets]))
        for targets in sorted(joints, key=len, reverse=True)
        if len(targets) > 1
    ]
    for qubit in _spectators_first(model, rng):
        steps.append(Step((qubit,), tuple(joints[qubit,]), model.flip_factors[qubit]))
    return steps


def _covering_rates(model: ReadoutModel) -> list[Factor]:
    """G_A of ``model.generators``, for the named sets. Undoing weak pairs too gains nothing."""
    contrasts = 1 - model.average_flip_rates().sum(axis=1)
    named = {tuple(sorted(each.targets)): each for each in model.pairs + model.clusters}
    means = {qubits: float(each.table.mean()) for qubits, each in named.items()}
    rates = [
        replace(each, table=covering_rate(qubits, each.table, means, contrasts))
        for qubits, each in named.items()
    ]
    return [rate for rate in rates if np.abs(rate.table).max() > _RAREST_JOINT_FLIP]


def _spectators_first(model: ReadoutModel, rng: np.random.Generator) -> list[int]:
    """A spectator acts through its state, so its own errors are undone first, but for cycles."""
    order: dict[int, None] = {}
    seen: set[int] = set()
    stack = rng.permutation(model.size).tolist()
    while stack:
        if stack[-1] in seen:
            order[stack.pop()] = None
        else:
            seen.add(stack[-1])
            stack += [
                other for other in model.flip_factors[stack[-1]].spectators if other not in seen
            ]
    return list(order)


def require_memory(shots: float, width: int) -> None:
    """Refuse shots whose correction would take over 16 GB, or over half of the machine's memory."""
    needed, limit = shots * (_BYTES_PER_SHOT + _BYTES_PER_BIT * width), _MOST_BYTES
    if hasattr(os, "sysconf"):
        limit = min(limit, os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2)
    if needed > limit:
        raise SpamPairsError(
            f"{shots:,.0f} shots of {width} bits would take {needed / 1e9:,.0f} GB of memory, "
            f"which is more than the limit of {limit / 1e9:.0f} GB. Correct them in parts, pass "
            "fewer `shots`, or use `mitigate`."
        )


def _shot_by_shot(readings: Readings, rng: np.random.Generator) -> Readings:
    """With a row for each shot. Counts have no order, so theirs is random."""
    tally = readings.tally
    if readings.shots is None:
        raise SpamPairsError(
            "These are probabilities, which do not say how many shots there were. Pass `shots=`, "
            "or the counts."
        )
    shots = round(readings.shots)
    require_memory(shots, tally.bits.shape[1])
    if shots == len(tally.counts) and (tally.counts == 1).all():
        return readings
    counts = share_out(tally.counts, shots, rng)
    rows = rng.permutation(np.repeat(np.arange(len(counts)), counts))
    row_masks = None if readings.masks is None else readings.masks[rows]
    return replace(readings, tally=Tally(tally.bits[rows], np.ones(shots)), masks=row_masks)
