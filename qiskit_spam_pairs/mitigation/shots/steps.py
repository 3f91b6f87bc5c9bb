"""The readout as a chain of steps, each of which flips one set of qubits or does nothing."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from ...bits import Bits, Floats
from ...model.factor import Factor
from ...model.generators import Qubits, chance_of, covering_rate, subsets
from ...model.readout_model import ReadoutModel

_RAREST_JOINT_FLIP = 5e-4  # a rarer joint flip is undone as single flips; each step costs a fit
_MOST_JOINT_CHANCE = 0.25  # more is noise on a nearly dead qubit, and could not be inverted


@dataclass(frozen=True, eq=False)
class Step:
    """One set of qubits that flip together.

    Attributes:
        targets: The qubits, as indices into the model.
        joints: Tables that add up to the rate of this joint flip. For a single qubit, they add up
            to the rate of all joint flips that it takes part in.
        flip: For a single qubit, its whole chance of being misread.
        weak: For a single qubit with weak shifts, their offsets (2, 1) and effects (2, n).
    """

    targets: Qubits
    joints: tuple[Factor, ...]
    flip: Factor | None = None
    weak: tuple[Floats, Floats] | None = None

    def chances(self, states: Bits, outside: Floats | None = None) -> tuple[Floats, Floats]:
        """The step's chance in each of S states, (S, n), and in those with the targets flipped.

        A single qubit with the flip rate p, and the chance r of flipping with others, flips alone
        with chance (p - r) / (1 - 2 r). ``outside`` is as in ``Task``.
        """
        rates = sum((self._both(each, states) for each in self.joints), np.zeros((2, 1)))
        chances = chance_of(rates).clip(-_MOST_JOINT_CHANCE, _MOST_JOINT_CHANCE)
        if self.flip is not None:
            whole = self._both(self.flip, states)
            if self.weak is not None:
                (offsets, effects), (qubit,) = self.weak, self.targets
                shifts = offsets + np.einsum("vq,sq->vs", effects, states[:, : effects.shape[1]])
                shifts += 0 if outside is None else outside[:, qubit]
                whole += np.where(states[:, qubit], shifts[::-1], shifts) - shifts.sum(0) * whole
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
    weak = model.weak
    for qubit in _spectators_first(model, rng):
        shifts = None
        if weak is not None and weak.has_shifts:
            shifts = weak.offsets[qubit, :, None], weak.effects[:, qubit].astype(np.float32)
        steps.append(Step((qubit,), tuple(joints[qubit,]), model.flip_factors[qubit], shifts))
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
