"""Corrected means of diagonal observables: <O> = O^T T^-1 p, for the measured frequencies p.

With post-selection on a projector P, the mean is <O P> / <P>. See "Error bars" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..bits import all_states, distinct_rows, encode
from ..errors import warn
from .evaluation import Evaluation, sampling_variance
from .local_distribution import local_distribution
from .local_expectation import LocalExpectation
from .observables import DiagonalFunction, Observable, ProductSum, flipped, product_of
from .plausibility import check_mean
from .preparer import EXACT_IF_QUICK, EXACT_IF_USEFUL, Options, Preparer, Task, check_cuts
from .readings import Readings, require_kept

_MAX_PROJECTORS = 10  # a function of up to this many qubits is written out as projectors
_PEAKS = 64  # the strings through which the calibration's error is followed
_NEGLIGIBLE_CUT_ERROR = 1e-3  # of the observable's scale


class Mean(NamedTuple):
    value: float
    error: float
    method: str
    cut_error: float
    kept_fraction: float = 1.0


def correct_mean(
    preparer: Preparer, readings: Readings, observable: Observable, options: Options
) -> Mean:
    return sum_of_means(preparer, [measure(preparer, readings, observable, options)])


def measure(
    preparer: Preparer, readings: Readings, observable: Observable, options: Options
) -> Evaluation:
    """One observable on one set of shots, with the variance that those shots leave."""
    if (selection := readings.selection) is None:
        found = _evaluate(preparer, readings, observable, options)
    else:
        kept = _evaluate(preparer, readings, selection.keeps, options)
        require_kept(
            kept.mean,
            sampling_variance(replace(kept, bounds=None), readings, preparer.model) ** 0.5,
        )
        both = _evaluate(
            preparer, readings, product_of(observable, selection.keeps, selection.width), options
        )
        found = both.divided_by(
            kept, observable.bounds() if isinstance(observable, ProductSum) else both.bounds
        )
    return replace(found, variance=sampling_variance(found, readings, preparer.model))


def sum_of_means(preparer: Preparer, parts: Sequence[Evaluation]) -> Mean:
    """The parts have shots of their own, but share the calibration and so its error."""
    value, cut_error = sum(part.mean for part in parts), sum(part.cut_error for part in parts)
    calibration = preparer.model.variance_from(np.sum([part.gradient for part in parts], axis=0))
    error = float(sum(part.variance for part in parts) + calibration) ** 0.5
    roughest = max(parts, key=lambda part: (part.cut_error, part.method != "exact"))
    negligible = _NEGLIGIBLE_CUT_ERROR * sum(part.scale for part in parts)
    check_cuts(roughest.subproblem, cut_error, max(negligible, np.nan_to_num(error)))
    bounds = [part.bounds for part in parts if part.bounds]
    if len(bounds) == len(parts):
        check_mean(value, error, (sum(low for low, _ in bounds), sum(high for _, high in bounds)))
    return Mean(value, error, roughest.method, cut_error, parts[0].kept_fraction)


def _evaluate(
    preparer: Preparer, readings: Readings, observable: Observable, options: Options
) -> Evaluation:
    """Shots whose flips change the observable in the same way are evaluated together."""
    if readings.flips is None:
        return _without_flips(preparer, readings, observable, options)
    effects = (
        observable.effects_of(readings.flips)
        if isinstance(observable, ProductSum)
        else readings.flips
    )
    owner, tally = distinct_rows(effects)[1], readings.tally
    values, parts, ends = np.empty(len(owner)), [], list[float]()
    for rows in np.split(np.argsort(owner, kind="stable"), np.cumsum(np.bincount(owner))[:-1]):
        part = _without_flips(
            preparer, readings.only(rows), flipped(observable, readings.flips[rows[0]]), options
        )
        values[rows] = part.values
        ends += part.bounds or ()
        parts.append(part.scaled(tally.counts[rows].sum() / tally.total))
    return replace(
        max(parts, key=lambda part: part.cut_error),
        mean=sum(part.mean for part in parts),
        values=values,
        weights=tally.counts / tally.total,
        gradient=np.sum([part.gradient for part in parts], axis=0),
        bounds=(min(ends), max(ends)) if ends else None,
        cut_error=sum(part.cut_error for part in parts),
        scale=sum(part.scale for part in parts),
    )


def _without_flips(
    preparer: Preparer, readings: Readings, observable: Observable, options: Options
) -> Evaluation:
    used, weights = readings.outputs, readings.tally.counts / readings.tally.total
    if isinstance(observable, ProductSum):
        observable = observable.with_bits_at_zero([bit for bit, q in enumerate(used) if q is None])
        used = [used[bit] for bit in np.flatnonzero(observable.operators.any(axis=0)).tolist()]
        if not used:
            value = float(observable.coefficients.sum())
            values, gradient = np.full(len(weights), value), preparer.model.gradient([])
            return Evaluation(value, values, weights, gradient, "exact", (value, value))
    task, method = preparer.task(readings, used, options), options.method
    subproblem, size = task.subproblem, task.subproblem.model.size
    if method == "auto":
        limit = EXACT_IF_QUICK if isinstance(observable, ProductSum) else EXACT_IF_USEFUL
        method = "exact" if size <= limit and subproblem.exact.is_feasible else "local"

    if isinstance(observable, ProductSum):
        observable = _on_model_qubits(observable, task)
    elif method == "local" and len(subproblem.asked) <= _MAX_PROJECTORS:
        observable = _as_projectors(observable, task)
    if method == "exact":
        channel = task.channel
        if isinstance(observable, ProductSum):
            diagonal = observable.diagonal()
        else:
            diagonal = observable(task.to_outputs(all_states(size)))
        by_reading, gradient = channel.expectation(diagonal, task.tally.frequencies())
        values, bounds = (
            by_reading[encode(task.tally.bits, range(size))],
            (diagonal.min(), diagonal.max()),
        )
        return Evaluation(float(values @ weights), values, weights, gradient, method, bounds)
    if not isinstance(observable, ProductSum):
        return _on_observed_strings(observable, task)
    local = LocalExpectation(subproblem.partition, task.weak, observable)
    values, gradient = local.evaluate(task.tally)
    mean, bounds = float(values @ weights), observable.bounds()
    return Evaluation(
        mean, values, weights, gradient, method, bounds, local.cut_error, local.scale, subproblem
    )


def _on_observed_strings(function: DiagonalFunction, task: Task) -> Evaluation:
    subproblem, tally = task.subproblem, task.in_shots
    warn(
        f"A function of {len(subproblem.asked)} qubits can be evaluated only on the observed "
        "strings. The result is approximate, and stays uncorrected where the state is spread over "
        "strings seen once. Write it as I/Z/0/1 strings or a SparsePauliOp for an unbiased value."
    )
    found = local_distribution(subproblem.inverse_entries, task.weak, tally)
    values = function(task.to_outputs(found.strings))
    mean, contrast = float(values @ found.values), values - values @ found.shares_of_rest
    # The calibration acts on the result through the peaks.
    peaks = np.argsort(-np.abs(contrast * found.values), kind="stable")[:_PEAKS]
    peaks = peaks[~found.seen_once[peaks]]
    projectors = ProductSum.of_projectors(found.strings[peaks], contrast[peaks], subproblem.asked)
    gradient = LocalExpectation(subproblem.partition, task.weak, projectors).evaluate(tally)[1]

    together = distinct_rows(np.concatenate([found.strings, tally.bits])[:, subproblem.asked])[1]
    by_string = np.zeros(len(found.strings))
    by_string[together[: len(by_string)]] = contrast * found.gains * tally.total
    influence, weights = by_string[together[len(by_string) :]], tally.counts / tally.total
    influence += mean - influence @ weights
    cut_error = subproblem.distribution_cut_error * float(np.abs(contrast * found.values).max())
    return Evaluation(
        mean, influence, weights, gradient, "observed", None, cut_error, 1.0, subproblem
    )


def _on_model_qubits(observable: ProductSum, task: Task) -> ProductSum:
    model = task.subproblem.model
    operators = np.zeros((len(observable.coefficients), model.size), dtype=np.uint8)
    for bit, qubit in enumerate(task.outputs):
        if qubit is not None and qubit in model.index_of:
            operators[:, model.index_of[qubit]] = observable.operators[:, bit]
    return ProductSum(operators, observable.coefficients)


def _as_projectors(function: DiagonalFunction, task: Task) -> ProductSum:
    asked = task.subproblem.asked
    strings = np.zeros((1 << len(asked), task.subproblem.model.size), dtype=np.uint8)
    strings[:, asked] = all_states(len(asked))
    return ProductSum.of_projectors(strings, function(task.to_outputs(strings)), asked)
