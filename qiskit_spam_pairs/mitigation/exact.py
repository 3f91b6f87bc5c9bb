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

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import zip_longest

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
_ENTRIES_AT_ONCE = 1 << 18  # vectors go through the steps together while they fit the cache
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
        parts = (weight * chain.times(vector, transposed) for weight, chain in self._chains)
        return sum(parts, np.zeros(len(vector)))

    def solve(self, vector: Floats, *, transposed: bool = False) -> Floats:
        """T^-1 v, or T^-T v."""
        guess = partial(self._inverse.times, transposed=not transposed)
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

    def derivatives(self, by_reading: Floats, prepared: Floats) -> Iterator[Floats]:
        """-g^T (dT / d cell) q for each factor's cells, where g = T^-T O and q = T^-1 p."""
        size, factors = self.model.size, self.model.factors
        # The first chain is T itself, or T_mean, which is close enough for an error bar.
        chain = self._chains[0][1]
        most = max(_ENTRIES_AT_ONCE >> chain.most_axes, 1)
        for batch in (factors[start : start + most] for start in range(0, len(factors), most)):
            differences = np.stack([_differences(by_reading, f.targets) for f in batch], axis=1)
            for factor, slopes in zip(batch, chain.times(differences, True).T, strict=True):
                kept = [size - 1 - qubit for qubit in reversed(factor.scope)]
                by_cell = np.einsum((slopes * prepared).reshape((2,) * size), range(size), kept)
                own_ones = np.bitwise_count(np.arange(by_cell.size) % (1 << len(factor.targets)))
                yield np.where(own_ones % 2, 1, -1) * by_cell.ravel()

    @cached_property
    def chain_rule(self) -> Callable[[Floats, Floats], None]:
        return self.model.chain_rule(self.model.factors)

    @cached_property
    def _matrices(self) -> list[Floats]:
        model = self.model
        return [columns(model, g, matrix_terms(model, g), states_of(model, g)) for g in self._dense]

    @cached_property
    def _chains(self) -> list[tuple[float, Chain]]:
        """T as a weighted sum of products of steps."""
        dense = [Step.reading(g, m) for g, m in zip(self._dense, self._matrices, strict=True)]

        def chain(pairs: Sequence[Factor]) -> Chain:
            order, _ = plan_order(self.model, self._factored, pairs)
            return Chain(dense + factor_steps(self.model, order), self.model.size)

        pairs = matrix_terms(self.model, self._factored)
        if not self._one_pair_at_a_time:
            return [(1.0, chain(pairs))]
        return [(1.0 - len(pairs), chain([])), *((1.0, chain([pair])) for pair in pairs)]

    @cached_property
    def _inverse(self) -> Chain:
        """T^-T: exact on the dense groups, and the product model's on the others."""
        steps = [
            Step.reading(group, invert(matrix, self.model, group).T)
            for group, matrix in zip(self._dense, self._matrices, strict=True)
        ]
        for qubit in self._factored:
            rates = self.model.flip_factors[qubit].table.reshape(-1, 2).mean(axis=0, keepdims=True)
            steps.append(Step.reading([qubit], np.linalg.pinv(single_qubit_matrices(rates)[0]).T))
        return Chain(steps, self.model.size)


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
        by_factor = list(self.named.derivatives(by_reading, prepared))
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


class Chain:
    """A product of steps on n qubits, from prepared states to readings.

    Attributes:
        most_axes: Those of the largest tensor on the way.
    """

    def __init__(self, steps: Sequence[Step], size: int) -> None:
        prepared = list(reversed(range(size)))
        measured, backwards = [~qubit for qubit in prepared], [s.transposed() for s in steps[::-1]]
        self._plans = _plan(steps, prepared, measured), _plan(backwards, measured, prepared)
        self.most_axes = max(len(order) for order in self._plans[0][0]) - 1

    def times(self, vectors: Floats, transposed: bool = False) -> Floats:
        """The product, or its transpose, times an array of shape (2^n,) or (2^n, m)."""
        (orders, matrices), tensor = self._plans[transposed], vectors
        for order, matrix in zip_longest(orders, matrices):
            tensor = tensor.reshape((2,) * (len(order) - 1) + (-1,)).transpose(order)
            if matrix is not None:
                tensor = matrix @ tensor.reshape(len(matrix), matrix.shape[2], -1)
        return tensor.reshape(vectors.shape)


def _plan(
    steps: Sequence[Step], axes: list[int], final: list[int]
) -> tuple[list[list[int]], list[Floats]]:
    """The order of the axes for each step and for the result, and the steps' matrices.

    One more axis, which numbers the vectors, stays last.
    """
    orders = []
    for step in steps:
        front = [*step.context[::-1], *step.consumed[::-1]]
        rest = [axis for axis in axes if axis not in front]
        orders.append([*map(axes.index, front + rest), len(axes)])
        axes = [*step.context[::-1], *step.produced[::-1], *rest]
    return [*orders, [*map(axes.index, final), len(axes)]], [step.matrix for step in steps]


def _differences(vector: Floats, qubits: Sequence[int]) -> Floats:
    """In each of these qubits in turn, the value at 1 less that at 0, (2^n,)."""
    for qubit in qubits:
        halves = vector.reshape(-1, 2, 1 << qubit)
        vector = (halves[:, 1:] - halves[:, :1]).repeat(2, axis=1)
    return vector.ravel()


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
