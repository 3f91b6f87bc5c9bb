"""Apply the assignment matrix to a vector, one factor at a time, without building it.

A vector v (2^n,) is held as a tensor with one axis per qubit. A flip rate turns a prepared axis x_i
into a measured axis y_i, with the weight p_i(x) if they differ and 1 - p_i(x) if not. A set A with
the cumulant k adds k(x) prod_{i in A} (2 f_i - 1) times the sum over its measured axes, where
f = x XOR y. A prepared axis is summed out after its last use. See "The exact method" in
docs/method.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..bits import Bits, Floats, all_states
from ..model.factor import Factor
from ..model.readout_model import ReadoutModel


@dataclass(frozen=True, eq=False)
class Step:
    """A small linear map on some axes of a tensor, chosen by the values of other axes.

    Axis q is the prepared bit of qubit q, and axis ~q its measured bit.

    Attributes:
        matrix: Indexed [context, produced, consumed]. In each, the first axis is bit 0.
    """

    context: tuple[int, ...]
    consumed: tuple[int, ...]
    produced: tuple[int, ...]
    matrix: Floats

    @classmethod
    def reading(cls, qubits: Sequence[int], matrix: Floats) -> Step:
        """From the prepared bits of some qubits to their measured bits."""
        return cls((), tuple(qubits), tuple(~qubit for qubit in qubits), matrix[None])

    def transposed(self) -> Step:
        return Step(self.context, self.produced, self.consumed, self.matrix.swapaxes(1, 2))


def apply_steps(steps: Sequence[Step], vector: Floats, *, transposed: bool = False) -> Floats:
    """Take a vector over prepared states to one over readings, or the reverse if transposed."""
    prepared = list(reversed(range(len(vector).bit_length() - 1)))
    measured = [~qubit for qubit in prepared]
    axes, final = (measured, prepared) if transposed else (prepared, measured)
    for step in [each.transposed() for each in reversed(steps)] if transposed else steps:
        front = [*step.context[::-1], *step.consumed[::-1]]
        rest = [axis for axis in axes if axis not in front]
        tensor = vector.reshape((2,) * len(axes)).transpose([axes.index(a) for a in front + rest])
        vector = step.matrix @ tensor.reshape(len(step.matrix), step.matrix.shape[2], -1)
        axes = [*step.context[::-1], *step.produced[::-1], *rest]
    return vector.reshape((2,) * len(axes)).transpose([axes.index(a) for a in final]).ravel()


def plan_order(
    model: ReadoutModel, qubits: Sequence[int], pairs: Sequence[Factor]
) -> tuple[list[Factor], int]:
    """An order of the factors that lets prepared bits be summed out early.

    Returns:
        The factors, and the most qubits that hold both of their axes at once.
    """
    order: list[Factor] = []
    read: set[int] = set()
    pending = [model.flip_factors[qubit] for qubit in qubits] + list(pairs)

    def still_open(done: set[int]) -> set[int]:
        return done & {
            q for each in pending if not done.issuperset(each.targets) for q in each.scope
        }

    width = 0
    while len(read) < len(qubits):
        before = len(still_open(read))
        qubit = min((q for q in qubits if q not in read), key=lambda q: len(still_open(read | {q})))
        read.add(qubit)
        width = max(width, before + 1)
        order += [factor for factor in pending if read.issuperset(factor.targets)]
        pending = [factor for factor in pending if not read.issuperset(factor.targets)]
    return order, width


def factor_steps(model: ReadoutModel, order: Sequence[Factor]) -> list[Step]:
    last_use = {qubit: place for place, factor in enumerate(order) for qubit in factor.scope}
    steps = []
    for place, factor in enumerate(order):
        freed = tuple(qubit for qubit in factor.scope if last_use[qubit] == place)
        context = tuple(qubit for qubit in factor.scope if last_use[qubit] > place)
        states = states_of(model, freed + context)
        values = factor.at(states).reshape(1 << len(context), 1, 1 << len(freed))
        own = [states[:, qubit].reshape(values.shape) for qubit in factor.targets]
        readings = tuple(~qubit for qubit in factor.targets)
        if len(own) == 1:
            reads_one = np.abs(own[0] - values)
            steps.append(Step(context, freed, readings, np.hstack([1 - reads_one, reads_one])))
        else:
            outcomes = 1 << len(own)
            signs = (1 - 2.0 * all_states(len(own))).prod(axis=1, keepdims=True)
            shift = values * np.prod([2.0 * bits - 1 for bits in own], axis=0) * signs
            matrix = shift[..., None] + np.eye(outcomes)[:, None]
            steps.append(
                Step(context, readings + freed, readings, matrix.reshape(len(shift), outcomes, -1))
            )
    return steps


def states_of(model: ReadoutModel, qubits: Sequence[int]) -> Bits:
    """Every state of some qubits, as states of the whole register."""
    states = np.zeros((1 << len(qubits), model.size), dtype=np.uint8)
    states[:, list(qubits)] = all_states(len(qubits))
    return states
