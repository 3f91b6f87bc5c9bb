"""Solve with the whole assignment matrix T, holding only vectors of length 2^n.

The corrected distribution is q = T^-1 p, for the measured frequencies p. The corrected value of
each reading is g = T^-T O, for an observable O. T is the tensor product of the matrices of its
linked groups. See "The exact method" in docs/method.md.

A vector v (2^n,) is held as a tensor with one axis per qubit. A flip rate turns a prepared axis x_i
into a measured axis y_i, with the weight p_i(x) if they differ and 1 - p_i(x) if not. A set A with
the cumulant k adds k(x) prod_{i in A} (2 f_i - 1) times the sum over its measured axes, where
f = x XOR y. A prepared axis is summed out after its last use.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from ..bits import Bits, Floats, all_states
from ..errors import SpamPairsError
from ..model.dense import MAX_DENSE_QUBITS, columns
from ..model.factor import Factor
from ..model.links import (
    invert,
    linked_groups,
    matrix_terms,
    packed_together,
    require_well_conditioned,
    strongest_link,
)
from ..model.readout_model import ReadoutModel, single_qubit_matrices
from ..model.weak_effects import WeakEffects

MAX_EXACT_QUBITS = 24  # each of the solver's vectors then takes 128 MiB
_MAX_AXES = 27  # a tensor of 1 GiB
_ALWAYS_DENSE = 9  # qubits; inverting such a group is quicker than iterating
_TOLERANCE = 1e-12  # a few digits short of double precision
# From the product model's inverse, GMRES needs about ten steps. Far more mean a singular model.
_STEPS_PER_RESTART, _RESTARTS = 40, 5
_WORTHWHILE_SAVING = 3  # axes; if factoring saves fewer, the dense matrix is as quick


class ExactSolver:
    """Small linked groups are inverted outright. Large ones are iterated, factor by factor."""

    def __init__(self, model: ReadoutModel) -> None:
        self.model = model
        groups = linked_groups(model)
        # First order in the pairs is no tensor product: it lacks the products of their terms.
        self._one_pair_at_a_time = model.first_order and len(model.pairs) > 1
        if self._one_pair_at_a_time:
            groups = [list(range(model.size))]
        self._dense: list[list[int]] = packed_together(g for g in groups if len(g) <= _ALWAYS_DENSE)
        self._factored: list[int] = []
        width = 0
        for group in (each for each in groups if len(each) > _ALWAYS_DENSE):
            if model.size > MAX_EXACT_QUBITS:
                break
            pairs = [] if self._one_pair_at_a_time else matrix_terms(model, group)
            needed = plan_order(model, group, pairs)[1]
            costly = self._one_pair_at_a_time or needed > len(group) - _WORTHWHILE_SAVING
            if costly and len(group) < MAX_DENSE_QUBITS:
                self._dense.append(group)
            else:
                self._factored += group
                width = max(width, needed)
        self.is_feasible = model.size <= MAX_EXACT_QUBITS and model.size + width <= _MAX_AXES
        self.is_quick = (
            not self._factored and max(map(len, self._dense), default=0) <= _ALWAYS_DENSE
        )

    def require_feasible(self) -> None:
        if not self.is_feasible:
            raise SpamPairsError(
                f"The exact method is limited to {MAX_EXACT_QUBITS} qubits, and fewer if they are "
                f"densely linked; this needs {self.model.size}, neighbours included. Use "
                'method="local" (with a correction other than least squares), or fewer qubits.'
            )

    def forward(self, vector: Floats, *, transposed: bool = False) -> Floats:
        """T v, or T^T v."""
        parts = (
            weight * apply_steps(steps, vector, transposed=transposed)
            for weight, steps in self._chains
        )
        return sum(parts, np.zeros(len(vector)))

    def solve(self, vector: Floats, *, transposed: bool = False) -> Floats:
        """T^-1 v, or T^-T v."""
        guess = partial(apply_steps, self._inverse_steps, transposed=not transposed)
        if not self._factored:
            return guess(vector)
        operator = LinearOperator(
            (len(vector),) * 2, lambda v: self.forward(guess(v), transposed=transposed), dtype=float
        )
        solution, failed = gmres(
            operator, vector, rtol=_TOLERANCE, restart=_STEPS_PER_RESTART, maxiter=_RESTARTS
        )
        if failed:
            raise SpamPairsError(
                "The exact solver did not converge. The strongest crosstalk is between qubits "
                f"{strongest_link(self.model, self._factored)}; leave one of them out."
            )
        solution = guess(solution)
        order = np.inf if transposed else 1
        gain = np.linalg.norm(solution, order) / (np.linalg.norm(vector, order) or 1)
        require_well_conditioned(float(gain), self.model, range(self.model.size))
        return solution

    def gradient(self, factor: Factor, by_reading: Floats, prepared: Floats) -> Floats:
        """-g^T (dT / d cell) q, where g = T^-T O and q = T^-1 p."""
        size, differences = self.model.size, by_reading
        for qubit in factor.targets:
            halves = differences.reshape(-1, 2, 1 << qubit)
            differences = (halves[:, 1:] - halves[:, :1]).repeat(2, axis=1)
        # The first chain is T itself, or T_mean, which is close enough for an error bar.
        slopes = apply_steps(self._chains[0][1], differences.ravel(), transposed=True)
        shape = (2,) * size
        kept = [size - 1 - qubit for qubit in reversed(factor.scope)]
        by_cell = np.einsum((slopes * prepared).reshape(shape), range(size), kept).ravel()
        own_ones = np.bitwise_count(np.arange(len(by_cell)) % (1 << len(factor.targets)))
        return np.where(own_ones % 2, by_cell, -by_cell)

    @cached_property
    def chain_rule(self) -> Callable[[Floats, Floats], None]:
        return self.model.chain_rule(self.model.factors)

    @cached_property
    def _matrices(self) -> list[Floats]:
        model = self.model
        return [columns(model, g, matrix_terms(model, g), states_of(model, g)) for g in self._dense]

    @cached_property
    def _chains(self) -> list[tuple[float, list[Step]]]:
        """T as a weighted sum of products of steps."""
        dense = [Step.reading(g, m) for g, m in zip(self._dense, self._matrices, strict=True)]

        def chain(pairs: Sequence[Factor]) -> list[Step]:
            return dense + factor_steps(
                self.model, plan_order(self.model, self._factored, pairs)[0]
            )

        pairs = matrix_terms(self.model, self._factored)
        if not self._one_pair_at_a_time:
            return [(1.0, chain(pairs))]
        return [(1.0 - len(pairs), chain([])), *((1.0, chain([pair])) for pair in pairs)]

    @cached_property
    def _inverse_steps(self) -> list[Step]:
        """T^-T: exact on the dense groups, and the product model's on the others."""
        steps = [
            Step.reading(group, invert(matrix, self.model, group).T)
            for group, matrix in zip(self._dense, self._matrices, strict=True)
        ]
        for qubit in self._factored:
            rates = self.model.flip_factors[qubit].table.reshape(-1, 2).mean(axis=0, keepdims=True)
            steps.append(Step.reading([qubit], np.linalg.pinv(single_qubit_matrices(rates)[0]).T))
        return steps


@dataclass(frozen=True, eq=False)
class ExactChannel:
    """T = K T_named, where K holds the weak effects. Vectors have length 2^n."""

    named: ExactSolver
    weak: WeakEffects | None

    def __post_init__(self) -> None:
        self.named.require_feasible()

    def forward(self, vector: Floats, *, transposed: bool = False) -> Floats:
        """T v, or T^T v."""
        if transposed:
            return self.named.forward(self._weakly(vector, transposed=True), transposed=True)
        return self._weakly(self.named.forward(vector))

    def solve(self, vector: Floats) -> Floats:
        """T^-1 v."""
        return self.named.solve(self._weakly(vector, inverse=True))

    def expectation(
        self, observable: Floats, measured: Floats, weights: Floats
    ) -> tuple[Floats, Floats]:
        """The corrected value T^-T O of each reading, and the gradient of their mean.

        ``weights`` is as ``Uncertainty.add_weak_gradient`` takes it.
        """
        model = self.named.model
        by_reading, prepared = self.named.solve(observable, transposed=True), self.solve(measured)
        by_factor = [self.named.gradient(each, by_reading, prepared) for each in model.factors]
        by_reading = self._weakly(by_reading, inverse=True, transposed=True)
        gradient = model.uncertainty.zero_gradient()
        self.named.chain_rule(np.concatenate(by_factor), gradient)
        model.uncertainty.add_weak_gradient(model.places, by_reading, weights, gradient)
        return by_reading, gradient

    def _weakly(self, vector: Floats, **options: bool) -> Floats:
        return vector if self.weak is None else self.weak.apply(vector, **options)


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
