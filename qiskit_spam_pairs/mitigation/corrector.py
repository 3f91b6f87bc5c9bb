"""Choose a method for a request, run it, and say what it assumed."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from ..bits import Bits, Floats, Tally, all_states, distinct_rows, encode
from ..errors import SpamPairsError, listing, warn
from ..model.readout_model import ReadoutModel
from ..model.weak_effects import WeakEffects
from .evaluation import Evaluation, sampling_variance
from .exact import ExactChannel
from .links import strongest_link
from .local_distribution import local_distribution
from .local_expectation import LocalExpectation
from .observables import DiagonalFunction, ProductSum
from .problem import Problem
from .readings import Readings
from .valid import least_squares, project, unfold_exactly, unfold_locally

METHODS = ("auto", "exact", "local")
CORRECTIONS = ("projection", "least_squares", "bayesian")
_ALWAYS_EXACT = 12
_EXACT_IF_USEFUL = 20
_MAX_PROJECTORS = 10
_TOLERATED_CUT_ERROR = 0.02


@dataclass(frozen=True, eq=False)
class Distribution:
    strings: Bits
    values: Floats
    method: str
    cut_error: float
    amplification: float


class Estimate(NamedTuple):
    mean: float
    error: float
    method: str
    cut_error: float


class Corrector:
    """A model, with a cache of the problems last solved with it."""

    def __init__(
        self, model: ReadoutModel, flaws_of: Callable[[Sequence[int]], str | None]
    ) -> None:
        """``flaws_of`` says what someone who corrects certain physical qubits must be told."""
        self._model, self._flaws_of = model, flaws_of
        self._problem = lru_cache(maxsize=16)(partial(Problem, model))

    def amplification(self, qubits: Collection[int]) -> float:
        """The 1-norm of the inverse for these physical qubits, with the others idle."""
        indices = frozenset(self._model.index_of[qubit] for qubit in qubits)
        return self._problem(indices, indices, False).amplification

    def distribution(
        self,
        readings: Readings,
        method: str,
        absent: str | None,
        correction: str | None = None,
        iterations: int | None = None,
    ) -> Distribution:
        """Quasi-probabilities, or probabilities if a ``correction`` is named."""
        problem, weak, tally = self._prepare(readings, readings.outputs, absent)
        size = problem.model.size
        if method == "auto":
            fills_space = size <= _EXACT_IF_USEFUL and 1 << size <= 8 * len(tally.counts)
            exact = size <= _ALWAYS_EXACT or (fills_space and problem.exact.is_quick)
            method = "exact" if exact or correction == "least_squares" else "local"
        if method == "exact":
            strings, values = _exact_distribution(problem, weak, tally, correction, iterations)
        else:
            tally = _in_shots(tally, readings.shots)
            strings, values = _local_distribution(problem, weak, tally, correction, iterations)
        cut_error = 0.0 if method == "exact" else problem.distribution_cut_error
        _check_cuts(problem, cut_error, _TOLERATED_CUT_ERROR)

        strings = _to_outputs(strings, problem, readings.outputs)
        if len(problem.asked) < size or list(readings.outputs) != list(problem.model.qubits):
            strings, owner = distinct_rows(strings)
            values = np.bincount(owner, values)
        if correction == "projection":
            values = project(values)
        present = values != 0
        return Distribution(
            strings[present], values[present], method, cut_error, problem.amplification
        )

    def expectation(
        self,
        readings: Readings,
        observable: ProductSum | DiagonalFunction,
        method: str,
        absent: str | None,
    ) -> Estimate:
        found = self.evaluate(readings, observable, method, absent)
        variance = sampling_variance(found, readings, self._model)
        error = (variance + self._model.variance_from(found.gradient)) ** 0.5
        _check_cuts(found.problem, found.cut_error, max(1e-3 * found.scale, np.nan_to_num(error)))
        return Estimate(found.mean, error, found.method, found.cut_error)

    def evaluate(
        self,
        readings: Readings,
        observable: ProductSum | DiagonalFunction,
        method: str,
        absent: str | None,
    ) -> Evaluation:
        outputs = readings.outputs
        used = list(outputs)
        weights = readings.tally.counts / readings.tally.total
        if isinstance(observable, ProductSum):
            constant = [bit for bit, qubit in enumerate(outputs) if qubit is None]
            observable = observable.with_bits_at_zero(constant)
            used = [
                outputs[bit] for bit in np.flatnonzero(observable.operators.any(axis=0)).tolist()
            ]
            if not used:
                value = float(observable.coefficients.sum())
                values = np.full(len(weights), value)
                return Evaluation(value, values, weights, self._model.gradient([]), "exact")
        problem, weak, tally = self._prepare(readings, used, absent)
        size = problem.model.size
        if method == "auto":
            limit = _ALWAYS_EXACT if isinstance(observable, ProductSum) else _EXACT_IF_USEFUL
            method = "exact" if size <= limit and problem.exact.is_feasible else "local"

        if isinstance(observable, ProductSum):
            observable = _on_model_qubits(observable, problem, outputs)
        elif method == "local" and len(problem.asked) <= _MAX_PROJECTORS:
            observable = _as_projectors(observable, problem, outputs)
        if method == "exact":
            channel = ExactChannel(problem.exact, weak)
            if isinstance(observable, ProductSum):
                diagonal = observable.diagonal()
            else:
                diagonal = observable(_to_outputs(all_states(size), problem, outputs))
            by_reading, gradient = channel.expectation(diagonal, tally.frequencies())
            values = by_reading[encode(tally.bits, range(size))]
            bounds = diagonal.min(), diagonal.max()
            return Evaluation(float(values @ weights), values, weights, gradient, method, bounds)
        if isinstance(observable, ProductSum):
            local = LocalExpectation(problem.partition, weak, observable)
            values, gradient = local.evaluate(tally)
            return Evaluation(
                float(values @ weights),
                values,
                weights,
                gradient,
                method,
                observable.bounds(),
                local.cut_error,
                local.scale,
                problem,
            )
        return _on_observed_strings(
            observable, problem, weak, _in_shots(tally, readings.shots), outputs
        )

    def _prepare(
        self, readings: Readings, asked: Sequence[int | None], absent: str | None
    ) -> tuple[Problem, WeakEffects | None, Tally]:
        index_of = self._model.index_of
        problem = self._problem(
            frozenset(index_of[qubit] for qubit in readings.column_of),
            frozenset(index_of[qubit] for qubit in asked if qubit is not None),
            absent == "unknown",
        )
        if flaws := self._flaws_of([qubit for qubit in asked if qubit is not None]):
            warn(flaws)
        doubtful = [qubit for qubit in problem.absent if qubit in readings.maybe_active]
        if doubtful and absent is None:
            warn(
                f"Qubit(s) {listing(doubtful)} affect the readout of the qubits asked for, and are "
                "taken as idle in 0 although they may not be. Measure them and name them too, or "
                'pass absent_neighbors="unknown" to average over them, or "idle" to confirm.'
            )
        if problem.dead_neighbors:
            warn(
                f"Dead qubit(s) {listing(problem.dead_neighbors)} affect the readout of the qubits "
                "asked for. Their state cannot be read, so their effect is averaged."
            )
        tally = readings.tally.select([readings.column_of[q] for q in problem.model.qubits])
        if problem.inverted.any():
            tally = Tally(tally.bits ^ problem.inverted, tally.counts)
        return problem, self._weak_effects(problem, readings, absent), tally

    def _weak_effects(
        self, problem: Problem, readings: Readings, absent: str | None
    ) -> WeakEffects | None:
        """Weak spectators outside the problem act through their mean reading."""
        full = self._model
        if full.weak is None or problem.model.size == full.size:
            return full.weak
        unknown = full.qubits if absent == "unknown" else () if absent else readings.maybe_active
        ones = np.array([0.5 * (qubit in unknown) for qubit in full.qubits])
        measured = [full.index_of[qubit] for qubit in readings.column_of]
        ones[measured] = readings.tally.means[list(readings.column_of.values())]
        return full.weak.restrict(problem.model.places.tolist(), ones)


def _exact_distribution(
    problem: Problem,
    weak: WeakEffects | None,
    tally: Tally,
    correction: str | None,
    iterations: int | None,
) -> tuple[Bits, Floats]:
    solver = ExactChannel(problem.exact, weak)
    measured = tally.frequencies()
    if correction == "least_squares":
        values = least_squares(solver, measured)
    elif correction == "bayesian":
        values = unfold_exactly(solver, measured, iterations)
    else:
        values = solver.solve(measured)
    return all_states(problem.model.size), values


def _local_distribution(
    problem: Problem,
    weak: WeakEffects | None,
    tally: Tally,
    correction: str | None,
    iterations: int | None,
) -> tuple[Bits, Floats]:
    if correction == "least_squares":
        raise SpamPairsError('Least squares needs method="exact". Use "projection" or "bayesian".')
    if correction == "bayesian":
        inverse, forward = problem.unfolding_elements
        inverted = local_distribution(inverse, weak, tally)
        return inverted.strings, unfold_locally(forward, weak, inverted, iterations)
    inverted = local_distribution(problem.inverse_elements, weak, tally)
    return inverted.strings, inverted.values


def _on_observed_strings(
    function: DiagonalFunction,
    problem: Problem,
    weak: WeakEffects | None,
    tally: Tally,
    outputs: Sequence[int | None],
) -> Evaluation:
    warn(
        f"A function of {len(problem.asked)} qubits can be evaluated only on the observed strings. "
        "The result is approximate, and stays uncorrected where the state is spread over strings "
        "seen once. Write it as I/Z/0/1 strings or a SparsePauliOp for an unbiased value."
    )
    found = local_distribution(problem.inverse_elements, weak, tally)
    values = function(_to_outputs(found.strings, problem, outputs))
    contrast = values - values @ found.slack
    influence = contrast * found.gains * tally.total
    # The calibration acts on the result through the peaks.
    peaks = np.argsort(-np.abs(contrast * found.values), kind="stable")[:64]
    peaks = peaks[~found.seen_once[peaks]]
    projectors = ProductSum.of_projectors(found.strings[peaks], contrast[peaks], problem.asked)
    gradient = LocalExpectation(problem.partition, weak, projectors).evaluate(tally)[1]
    mean, weights = float(values @ found.values), found.counts / tally.total
    return Evaluation(
        mean,
        influence,
        weights,
        gradient,
        "observed",
        None,
        problem.distribution_cut_error,
        1.0,
        problem,
    )


def _in_shots(tally: Tally, shots: float | None) -> Tally:
    """Without a number of shots, the rarest string counts as seen once."""
    total = shots or min(tally.total / tally.counts.min(), 100.0 * len(tally.counts))
    return Tally(tally.bits, tally.counts * (total / tally.total))


def _to_outputs(strings: Bits, problem: Problem, outputs: Sequence[int | None]) -> Bits:
    if list(outputs) == list(problem.model.qubits):
        return strings
    index_of = problem.model.index_of
    arranged = strings.take([0 if qubit is None else index_of[qubit] for qubit in outputs], axis=1)
    arranged[:, [qubit is None for qubit in outputs]] = 0
    return arranged


def _on_model_qubits(
    observable: ProductSum, problem: Problem, outputs: Sequence[int | None]
) -> ProductSum:
    operators = np.zeros((len(observable.coefficients), problem.model.size), dtype=np.uint8)
    for bit, qubit in enumerate(outputs):
        if qubit is not None and qubit in problem.model.index_of:
            operators[:, problem.model.index_of[qubit]] = observable.operators[:, bit]
    return ProductSum(operators, observable.coefficients)


def _as_projectors(
    function: DiagonalFunction, problem: Problem, outputs: Sequence[int | None]
) -> ProductSum:
    strings = np.zeros((1 << len(problem.asked), problem.model.size), dtype=np.uint8)
    strings[:, problem.asked] = all_states(len(problem.asked))
    values = function(_to_outputs(strings, problem, outputs))
    return ProductSum.of_projectors(strings, values, problem.asked)


def _check_cuts(problem: Problem | None, cut_error: float, tolerated: float) -> None:
    if problem and cut_error > tolerated:
        strongest = strongest_link(problem.model, problem.asked)
        warn(
            "The qubits are too strongly linked for the local method: the result may be off by up "
            f"to about {cut_error:.2g}. The strongest link is between qubits {strongest}. "
            'Ask for fewer qubits, or use method="exact" if there are about 20 or fewer.'
        )
