"""Corrected means of diagonal observables: <O> = O^T T^-1 p, for the measured frequencies p.

With post-selection on a projector P, the mean is <O P> / <P>. See "Error bars" in docs/method.md.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..bits import Bits, all_states, distinct_rows, encode
from ..errors import warn
from .evaluation import Evaluation, added_up, sampling_variance
from .local.distribution import local_distribution
from .planning.outside_shifts import values_without
from .planning.planner import (
    ALWAYS_EXACT,
    EXACT_IF_QUICK,
    EXACT_IF_USEFUL,
    Options,
    Planner,
    Task,
    check_cuts,
)
from .planning.subproblem import Subsystem
from .plausibility import check_mean
from .request.observables import DiagonalFunction, Observable, ProductSum, flipped, product_of
from .request.readings import Readings, require_kept

_MAX_PROJECTORS = 10  # a function of up to this many qubits is written out as projectors
_PEAKS = 64  # the strings through which the calibration's error is followed
_NEGLIGIBLE_RELATIVE_CUT = 1e-3  # of the observable's scale


class Mean(NamedTuple):
    value: float
    error: float
    method: str
    cut_error: float
    kept_fraction: float = 1.0


def correct_mean(
    planner: Planner, readings: Readings, observable: Observable, options: Options
) -> Mean:
    return sum_of_means(planner, [measure(planner, readings, observable, options)])


def measure(
    planner: Planner, readings: Readings, observable: Observable, options: Options
) -> Evaluation:
    """One observable on one set of shots, with the variance that those shots leave."""
    planner = planner.for_readings(readings, options)
    if (selection := readings.selection) is None:
        found = _evaluate(planner, readings, observable, options)
    else:
        kept = _evaluate(planner, readings, selection.keeps, options)
        require_kept(
            kept.mean,
            sampling_variance(replace(kept, bounds=None), readings, planner.model) ** 0.5,
        )
        both = _evaluate(
            planner, readings, product_of(observable, selection.keeps, selection.width), options
        )
        found = both.divided_by(
            kept, observable.bounds() if isinstance(observable, ProductSum) else both.bounds
        )
    step = _largest_step(observable, found) / found.kept_fraction
    variance = sampling_variance(found, readings, planner.model, step)
    return replace(found, variance=variance, gradient=planner.model.on_calibration(found.gradient))


def _largest_step(observable: Observable, found: Evaluation) -> float:
    """About the most that one term can differ by from one shot to the next."""
    if not isinstance(observable, ProductSum):
        return 0.0 if found.bounds is None else float(np.ptp(found.bounds)) / 2
    return float(np.abs(observable.coefficients[observable.operators.any(axis=1)]).max(initial=0))


def sum_of_means(planner: Planner, parts: Sequence[Evaluation]) -> Mean:
    """The parts have shots of their own, but share the calibration and so its error."""
    total = added_up(parts)
    error = (total.variance + planner.model.variance_from(total.gradient)) ** 0.5
    tolerated = max(_NEGLIGIBLE_RELATIVE_CUT * total.scale, 0 if math.isnan(error) else error)
    check_cuts(total.subproblem, total.cut_here, tolerated)
    check_mean(total.mean, error, total.bounds)
    if planner.folded_starts:
        by_rates = planner.model.uncertainty.parts_of(total.gradient).rates
        planner.folded_starts.check_means(np.array([total.mean]), np.array([error]), by_rates[None])
    return Mean(total.mean, error, total.method, total.cut_error, parts[0].kept_fraction)


def _evaluate(
    planner: Planner, readings: Readings, observable: Observable, options: Options
) -> Evaluation:
    """Shots whose masks change the observable in the same way are evaluated together."""
    if readings.masks is None:
        return _without_masks(planner, readings, observable, options)
    effects = (
        observable.effects_of(readings.masks)
        if isinstance(observable, ProductSum)
        else readings.masks
    )
    owner = distinct_rows(effects)[1]
    values, parts, ends = np.empty(len(owner)), [], list[float]()
    for rows in np.split(np.argsort(owner, kind="stable"), np.cumsum(np.bincount(owner))[:-1]):
        part = _without_masks(
            planner, readings.only(rows), flipped(observable, readings.masks[rows[0]]), options
        )
        values[rows] = part.values
        ends += part.bounds or ()
        parts.append(part.scaled(readings.weights[0, rows].sum()))
    bounds = (min(ends), max(ends)) if ends else None
    return replace(added_up(parts), values=values, weights=readings.weights[0], bounds=bounds)


def _without_masks(
    planner: Planner, readings: Readings, observable: Observable, options: Options
) -> Evaluation:
    if not isinstance(observable, ProductSum):
        return _of_function(planner, readings, observable, options)
    outputs, weights = readings.outputs, readings.weights[0]
    observable = observable.with_bits_at_zero([bit for bit, q in enumerate(outputs) if q is None])
    is_constant = observable.operators.max(axis=1, initial=0) == 0
    constant, terms = (
        float(observable.coefficients[is_constant].sum()),
        observable.only(~is_constant),
    )
    values, gradient = np.full(len(weights), constant), planner.model.gradient([])
    parts = [Evaluation(constant, values, weights, gradient, "exact", (constant, constant), 0, 0)]
    if len(terms.coefficients):
        parts += _of_terms(planner, readings, terms, options)
    return replace(added_up(parts), values=np.sum([part.values for part in parts], axis=0))


def _of_terms(
    planner: Planner, readings: Readings, terms: ProductSum, options: Options
) -> list[Evaluation]:
    """A term's method depends on neither the other terms nor the counts, so means are linear."""

    def task_for(operators: Bits, *, on_all: bool = False) -> Task:
        used = [readings.outputs[bit] for bit in np.flatnonzero(operators.any(axis=0)).tolist()]
        return planner.task(readings, used, options, on_all=on_all)

    is_auto = options.method == "auto"
    if options.method == "exact" or (is_auto and len(readings.column_of) <= ALWAYS_EXACT):
        return [_exactly(terms, task_for(terms.operators))]
    task, parts = task_for(terms.operators, on_all=True), []
    system, on_qubits = task.subproblem.system, _on_model_qubits(terms, task)
    sizes = on_qubits.sizes()
    cut_errors, is_local = system.cut_error.of(sizes), np.ones(len(sizes), dtype=bool)
    # Where the cuts would pass the calibration's own error, a few linked qubits are worth solving.
    noise = np.maximum(2 * np.sqrt(sizes**2 @ system.gain_variances), _NEGLIGIBLE_RELATIVE_CUT)
    groups: dict[Subsystem, list[int]] = {}
    for row in np.flatnonzero(is_auto & (cut_errors > noise)).tolist():
        own = task_for(terms.operators[[row]]).subproblem.system
        if own.model.size <= EXACT_IF_QUICK and own.exact.is_feasible:
            groups.setdefault(own, []).append(row)
            is_local[row] = False
    for rows in groups.values():
        parts.append(_exactly(terms.only(rows), task_for(terms.operators[rows])))
    if is_local.any():
        scales = np.abs(terms.coefficients) * is_local
        parts.append(_locally(on_qubits.only(is_local), task, scales @ cut_errors, scales.sum()))
    return parts


def _of_function(
    planner: Planner, readings: Readings, function: DiagonalFunction, options: Options
) -> Evaluation:
    task, method = planner.task(readings, readings.outputs, options), options.method
    system = task.subproblem.system
    is_small = system.model.size <= EXACT_IF_USEFUL
    if method == "exact" or (method == "auto" and is_small and system.exact.is_feasible):
        return _exactly(function, task)
    if len(task.subproblem.asked) > _MAX_PROJECTORS:
        return _on_observed_strings(function, task)
    task = planner.task(readings, readings.outputs, options, on_all=True)
    projectors = _as_projectors(function, task)
    # The projectors exclude each other, so only their largest coefficient can meet a full error.
    errors = task.subproblem.system.cut_error.of(2 * projectors.sizes()[:1])
    low, high = projectors.coefficients.min(), projectors.coefficients.max()
    scale = float(max(-low, high))
    return replace(_locally(projectors, task, scale * errors[0], scale), bounds=(low, high))


def _exactly(observable: Observable, task: Task) -> Evaluation:
    size, weights = task.subproblem.model.size, task.readings.weights
    channel, codes = task.subproblem.system.channel, encode(task.tally.bits, range(size))
    if isinstance(observable, ProductSum):
        diagonal = _on_model_qubits(observable, task).diagonal()
    else:
        diagonal = observable(task.to_outputs(all_states(size)))
    by_cell = np.array([np.bincount(codes, each, len(diagonal)) for each in weights])
    table, gradient = channel.expectation(diagonal, task.frequencies(), by_cell)
    outside = task.outside
    values = table[codes] if outside is None else values_without(outside, task.tally, table)
    bounds = diagonal.min(), diagonal.max()
    return Evaluation(float(values @ weights[0]), values, weights[0], gradient, "exact", bounds)


def _locally(terms: ProductSum, task: Task, cut_error: float = 0, scale: float = 1) -> Evaluation:
    subproblem, weights = task.subproblem, task.readings.weights
    values, gradient = subproblem.system.local.evaluate(terms, task.by_qubit, weights, task.outside)
    found = Evaluation(
        float(values @ weights[0]), values, weights[0], gradient, "local", terms.bounds()
    )
    reached = min(1.0, float(values**2 @ weights[0]) ** 0.5 / (scale or 1))
    return replace(
        found,
        cut_error=float(cut_error),
        scale=float(scale),
        subproblem=subproblem,
        cut_here=reached * cut_error,
    )


def _on_observed_strings(function: DiagonalFunction, task: Task) -> Evaluation:
    subproblem, tally = task.subproblem, task.in_shots
    warn(
        f"A function of {len(subproblem.asked)} qubits can be evaluated only on the observed "
        "strings. The result is approximate, and stays uncorrected where the state is spread over "
        "strings seen once. Write it as I/Z/0/1 strings or a SparsePauliOp for an unbiased value."
    )
    found = local_distribution(subproblem.inverse_entries, task.outside, tally)
    values = function(task.to_outputs(found.strings))
    mean, contrast = float(values @ found.values), values - values @ found.shares_of_rest
    # The calibration acts on the result through the peaks.
    peaks = np.argsort(-np.abs(contrast * found.values), kind="stable")[:_PEAKS]
    peaks = peaks[~found.seen_once[peaks]]
    projectors = ProductSum.of_projectors(found.strings[peaks], contrast[peaks], subproblem.asked)
    gradient = _locally(projectors, task).gradient

    together = distinct_rows(np.concatenate([found.strings, tally.bits])[:, subproblem.asked])[1]
    by_string = np.zeros(len(found.strings))
    by_string[together[: len(by_string)]] = contrast * found.gains * tally.total
    influence, weights = by_string[together[len(by_string) :]], tally.counts / tally.total
    influence += mean - influence @ weights
    cut_error = subproblem.distribution_cut_error * float(np.abs(contrast * found.values).max())
    return Evaluation(
        mean, influence, weights, gradient, "observed", None, cut_error, 1.0, subproblem, cut_error
    )


def _on_model_qubits(observable: ProductSum, task: Task) -> ProductSum:
    model = task.subproblem.model
    operators = np.zeros((len(observable.coefficients), model.size), dtype=np.uint8)
    for bit, qubit in enumerate(task.readings.outputs):
        if qubit is not None and qubit in model.index_of:
            operators[:, model.index_of[qubit]] = observable.operators[:, bit]
    return ProductSum(operators, observable.coefficients)


def _as_projectors(function: DiagonalFunction, task: Task) -> ProductSum:
    asked = task.subproblem.asked
    strings = np.zeros((1 << len(asked), task.subproblem.model.size), dtype=np.uint8)
    strings[:, asked] = all_states(len(asked))
    return ProductSum.of_projectors(strings, function(task.to_outputs(strings)), asked)
