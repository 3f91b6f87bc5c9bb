"""Corrected means of diagonal observables: <O> = O^T T^-1 p, for the measured frequencies p.

Each shot y has a corrected value g(y) = (T^-T O)(y), and the mean of g is the corrected mean. With
post-selection on a projector P, it is <O P> / <P>. Every function here takes V observables at
once. See "Error bars" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from ..bits import Bits, Floats, Ints, all_states, distinct_rows, encode
from ..errors import warn
from ..model.readout_model import ReadoutModel
from ..model.uncertainty import Gradients, GradientSums, nonzero_entries
from .functions import Simulation, shot_by_shot
from .observables import DiagonalFunction, Observable, ProductSum, Sums, flipped, product_of
from .outside_shifts import values_without
from .planner import (
    ALWAYS_EXACT,
    EXACT_IF_QUICK,
    EXACT_IF_USEFUL,
    Options,
    Planner,
    Task,
    check_cuts,
)
from .plausibility import check_means
from .readings import Readings, require_kept
from .subproblem import Subproblem

METHOD_NAMES = ("exact", "local", "observed")  # from the finest to the roughest
_EXACT, _LOCAL, _OBSERVED = range(3)
_MAX_PROJECTORS = 10  # a function of up to this many qubits is written out as projectors
_NEGLIGIBLE_RELATIVE_CUT = 1e-3  # of the observable's scale
_VALUES_AT_ONCE = 1 << 23  # 64 MB, where the values of single shots are needed
_FURTHER_BRANCH_SHOTS = 2  # with them, intervals cover at least 93% of Poisson counts from 3 on
_INTERVAL_END = 0.975  # few randomizations widen the error so that 1.96 of it still spans 95%
_ENOUGH_RANDOMIZATIONS = 8  # fewer say too little about their own scatter


class Evaluation(NamedTuple):
    """V observables on one set of R readings, or sums of such. Other arrays are (V,).

    Attributes:
        spreads: The variance of the corrected value between shots.
        values: The corrected value of each reading, (V, R), or None unless it was asked for.
        gradients: The means' derivatives, as ``Uncertainty`` lays them out, (V, P).
        methods: The place in ``METHOD_NAMES`` of the roughest method that was used.
        lows, highs: The least and the greatest value that the true mean can have, or infinities.
        cut_errors: About how far the links between blocks can shift the mean.
        scales: The sum of the sizes of the coefficients of the terms that such links touch.
        cuts_here: The cut error, less the share of the scale that these shots do not reach.
        variances: The data's share of the mean's variance, once that is known.
    """

    means: Floats
    spreads: Floats
    values: Any
    gradients: Gradients
    methods: Ints
    lows: Floats
    highs: Floats
    cut_errors: Floats
    scales: Floats
    cuts_here: Floats
    variances: Floats
    subproblem: Subproblem | None = None
    kept_fraction: float = 1.0

    def with_values(self, values: Floats, weights: Floats) -> Evaluation:
        spreads = (values - self.means[:, None]) ** 2 @ weights
        return self._replace(values=values, spreads=spreads)


_ADDITIVE = "means", "spreads", "lows", "highs", "cut_errors", "scales", "cuts_here"


class Part(NamedTuple):
    """An evaluation, the place among the sums that each of its means is added to, and its share."""

    found: Evaluation
    places: Sequence[int] | Ints
    share: float = 1.0


def added_up(parts: Sequence[Part], count: int) -> Evaluation:
    """``count`` sums, without the values of single shots. Parts of one sum share no shots."""
    places = np.concatenate([part.places for part in parts])
    shares = np.repeat([part.share for part in parts], [len(part.places) for part in parts])

    def total(name: str, power: int = 1) -> Floats:
        each = np.concatenate([getattr(part.found, name) for part in parts])
        return np.bincount(places, each * shares**power, count)

    gradients = GradientSums(count, parts[0].found.gradients.shape[1])
    methods = np.zeros(count, int)
    for found, own_places, share in parts:
        rows, entries, values = nonzero_entries(found.gradients)
        gradients.add(np.take(own_places, rows), entries, share * values)
    np.maximum.at(methods, places, np.concatenate([part.found.methods for part in parts]))
    return Evaluation(
        values=None,
        gradients=gradients.total(),
        methods=methods,
        variances=total("variances", 2),
        subproblem=next((part.found.subproblem for part in parts if part.found.subproblem), None),
        kept_fraction=parts[0].found.kept_fraction,
        **{name: total(name) for name in _ADDITIVE},
    )


def check(planner: Planner, found: Evaluation, errors: Floats, by_rates: Floats) -> None:
    """Warn of the means that deserve doubt, given their errors and ``Uncertainty.of_rates``."""
    if found.subproblem is not None and found.cuts_here.any():
        tolerated = np.fmax(_NEGLIGIBLE_RELATIVE_CUT * found.scales, errors).clip(min=1e-300)
        worst = np.argmax(found.cuts_here / tolerated)
        check_cuts(found.subproblem, found.cuts_here[worst], tolerated[worst])
    check_means(found.means, errors, found.lows, found.highs)
    if planner.folded_starts and not planner.folded_starts.has_warned:
        planner.folded_starts.check_means(found.means, errors, by_rates)


def standard_errors(planner: Planner, found: Evaluation) -> Floats:
    """With the calibration's share, (V,). The means are checked against them."""
    known = planner.model.uncertainty
    errors = np.sqrt(found.variances + known.variances(found.gradients))
    check(planner, found, errors, known.of_rates(found.gradients))
    return errors


def for_functions(planner: Planner, readings: Readings, options: Options) -> Readings:
    """The readings in the form that ``measure`` needs for functions, or to select by one."""
    is_wide = _method_for_functions(planner, readings, options) == _OBSERVED
    return shot_by_shot(readings) if is_wide else readings


def measure(
    planner: Planner,
    readings: Readings,
    observables: Sequence[Any],
    options: Options,
    *,
    keeps_values: bool = False,
    allows_for_branches: bool = False,
) -> Evaluation:
    """The means, with the variance that these shots leave. All or none must be a ``ProductSum``.

    Args:
        allows_for_branches: Whether the variance allows for a rare branch of the state, in which
            all terms change together.
    """
    planner = planner.for_readings(readings, options)
    selection, count = readings.selection, len(observables)
    has_structure = readings.in_order or selection is not None or readings.masks is not None
    needs_values = keeps_values or allows_for_branches or has_structure
    most = max(_VALUES_AT_ONCE // len(readings.tally.counts), 1)
    if needs_values and not keeps_values and count > most:
        parts = []
        for start in range(0, count, most):
            own = observables[start : start + most]
            found = measure(
                planner, readings, own, options, allows_for_branches=allows_for_branches
            )
            parts.append(Part(found, range(start, start + len(own))))
        return added_up(parts, count)

    sums = Sums.of(observables) if isinstance(observables[0], ProductSum) else None
    if selection is None:
        found = _evaluate(planner, readings, observables, options, needs_values, sums)
    else:
        found = _post_selected(planner, readings, observables, options)
        if sums is not None:
            lows, highs = sums.bounds()
            found = found._replace(lows=lows, highs=highs)
    # About the most that one term can differ by from one shot to the next.
    if sums is None:
        steps = np.nan_to_num(found.highs - found.lows, posinf=0) / 2
    else:
        steps = sums.largest_coefficients()
    if allows_for_branches:
        found, steps = _with_room_for_branches(found, readings.shots or np.inf)
    return found._replace(
        variances=_sampling_variances(found, readings, planner.model, steps / found.kept_fraction),
        values=found.values if keeps_values else None,
        gradients=planner.model.on_calibration(found.gradients),
    )


def _with_room_for_branches(found: Evaluation, shots: float) -> tuple[Evaluation, Floats]:
    """With spreads that count the farthest shot again, and the steps to the range's far end.

    A sample with too few shots of a rare branch also has too small a variance. Two more such shots
    mend its interval, as Agresti and Coull's do for a proportion. If it has none at all, the step
    allows for one.
    """
    farthest = np.maximum(found.values.max(1) - found.means, found.means - found.values.min(1))
    steps = np.maximum(found.highs - found.means, found.means - found.lows)
    # A misreading can put a corrected value beyond the range. It is no branch.
    added = _FURTHER_BRANCH_SHOTS * np.minimum(farthest, steps) ** 2 / shots
    return found._replace(spreads=found.spreads + added), steps


def _sampling_variances(
    found: Evaluation, readings: Readings, model: ReadoutModel, steps: Floats
) -> Floats:
    """The data's share of each mean's variance.

    For N independent shots it is var(g) / (N - 1). Twirled shots come in B randomizations of one
    mask each, so the variance between their means, over B, takes its place. Where the order of the
    shots is lost, the calibration predicts what the masks add.

    Few shots may lack their rare strings, so var(g) is at least what single misreadings give,
    sum p (1 - p) (dm / dp)^2 over the flip rates p, for the mean m. It is also at least step^2 / N,
    as if one shot had differed by its step.
    """
    if readings.shots is None:
        warn("The data are probabilities, so the standard error is NaN. Pass `shots=`.")
        return np.full(len(steps), np.nan)
    by_rates = model.uncertainty.of_rates(found.gradients).reshape(len(steps), -1)
    misreadings = by_rates**2 @ model.least_flip_variances.ravel()
    per_shot = np.maximum(np.maximum(found.spreads, misreadings), steps**2 / max(readings.shots, 1))
    # A mean outside the observable's range shows that the sample lacks its rare misreadings.
    beyond = np.maximum(found.means - found.highs, found.lows - found.means)
    per_shot = np.maximum(per_shot, np.where(beyond > 0, (found.highs - found.lows) * beyond, 0))
    independent, randomizations = per_shot / max(readings.shots - 1, 1), readings.randomizations
    if not randomizations:
        return independent
    of_masks = (model.uncertainty.mask_effects(found.gradients) ** 2).sum(axis=1)
    predicted = independent + of_masks / randomizations
    if found.values is None or not compares_randomizations(readings):
        return predicted
    between = by_randomization(found.values, readings).var(axis=1, ddof=1) / randomizations
    widening = float(stdtrit(randomizations - 1, _INTERVAL_END) / ndtri(_INTERVAL_END)) ** 2
    if randomizations < _ENOUGH_RANDOMIZATIONS and model.uncertainty.mask_variance is not None:
        return np.maximum(predicted, between)
    return np.maximum(independent, independent + (between - independent) * widening)


def compares_randomizations(readings: Readings) -> bool:
    return readings.in_order and readings.randomizations > 1


def by_randomization(values: Floats, readings: Readings) -> Floats:
    """The mean of each row of (V, R) in each of B randomizations, (V, B)."""
    return values.reshape(len(values), readings.randomizations, -1).mean(axis=2)


def _post_selected(
    planner: Planner, readings: Readings, observables: Sequence[Observable], options: Options
) -> Evaluation:
    """The ratios r = a / b of two means on the same rows, where dr = (da - r db) / b."""
    assert readings.selection is not None
    keeps, width = readings.selection.keeps, readings.selection.width
    kept = _evaluate(planner, readings, [keeps], options, True)
    unbounded = kept._replace(lows=kept.means, highs=kept.means)
    share = float(kept.means[0])
    variances = _sampling_variances(unbounded, readings, planner.model, np.zeros(1))
    require_kept(share, float(variances[0]) ** 0.5)
    products = [product_of(each, keeps, width) for each in observables]
    both = _evaluate(planner, readings, products, options, True)
    ratios, count = both.means / share, len(products)
    gradients = GradientSums(count, both.gradients.shape[1])
    rows, entries, values = nonzero_entries(both.gradients)
    gradients.add(rows, entries, values / share)
    _, entries, values = nonzero_entries(kept.gradients)
    gradients.add(np.arange(count)[:, None], entries, -np.outer(ratios, values) / share)
    return both._replace(
        means=ratios,
        gradients=gradients.total(),
        cut_errors=(both.cut_errors + abs(ratios) * kept.cut_errors) / share,
        cuts_here=(both.cuts_here + abs(ratios) * kept.cuts_here) / share,
        kept_fraction=share,
    ).with_values(
        ratios[:, None] + (both.values - ratios[:, None] * kept.values) / share, readings.weights[0]
    )


def _evaluate(
    planner: Planner,
    readings: Readings,
    observables: Sequence[Any],
    options: Options,
    keeps_values: bool,
    sums: Sums | None = None,
) -> Evaluation:
    """Shots whose masks change the observables in the same way are evaluated together."""
    count, masks = len(observables), readings.masks
    if isinstance(observables[0], ProductSum):
        sums = sums or Sums.of(observables)
    elif _method_for_functions(planner, readings, options) == _OBSERVED:
        simulation = Simulation(planner, readings, options)
        each = (_by_simulation(planner, readings, f, options, simulation) for f in observables)
        return _side_by_side(each, keeps_values)
    if masks is None and sums is not None:
        return _of_sums(planner, readings, sums, options, keeps_values)
    if masks is None:
        each = (_of_function(planner, readings, function, options) for function in observables)
        return _side_by_side(each, keeps_values)

    distinct, owner = distinct_rows(masks)
    if sums is not None:
        owner = distinct_rows(sums.effects_of(distinct))[1][owner]
    if count > 1 and sums is not None and owner.max() > 2 * count:  # alone, a parity has 2 groups
        each = (_evaluate(planner, readings, [one], options, True) for one in observables)
        return _side_by_side(each, True)
    values, parts, weights = np.empty((count, len(owner))), [], readings.weights[0]
    for rows in np.split(np.argsort(owner, kind="stable"), np.cumsum(np.bincount(owner))[:-1]):
        mask = masks[rows[0]]
        own = [flipped(one, mask) for one in observables] if sums is None else observables
        found = _evaluate(
            planner, readings.only(rows), own, options, True, sums and flipped(sums, mask)
        )
        values[:, rows] = found.values
        parts.append(Part(found._replace(values=None), range(count), weights[rows].sum()))
    lows = np.min([part.found.lows for part in parts], axis=0)
    highs = np.max([part.found.highs for part in parts], axis=0)
    return added_up(parts, count)._replace(lows=lows, highs=highs).with_values(values, weights)


def _side_by_side(singles: Iterator[Evaluation], keeps_values: bool) -> Evaluation:
    """Evaluations of one observable each, as one."""
    kept = [each if keeps_values else each._replace(values=None) for each in singles]
    if len(kept) == 1:
        return kept[0]
    found = added_up([Part(each, [place]) for place, each in enumerate(kept)], len(kept))
    return found._replace(
        values=np.vstack([each.values for each in kept]) if keeps_values else None
    )


def _of_sums(
    planner: Planner, readings: Readings, sums: Sums, options: Options, keeps_values: bool
) -> Evaluation:
    if zeros := [bit for bit, qubit in enumerate(readings.outputs) if qubit is None]:
        sums = sums.with_bits_at_zero(zeros)
    is_constant = ~sums.operators.any(axis=1) | (sums.coefficients == 0)
    if not is_constant.any() and len(is_constant):
        return _of_terms(planner, readings, sums, options, keeps_values)
    constants = sums.totals(sums.coefficients * is_constant)
    found = _of_terms(planner, readings, sums.only(~is_constant), options, keeps_values)
    return found._replace(
        means=found.means + constants,
        values=None if found.values is None else found.values + constants[:, None],
        lows=found.lows + constants,
        highs=found.highs + constants,
    )


def _of_terms(
    planner: Planner, readings: Readings, terms: Sums, options: Options, keeps_values: bool
) -> Evaluation:
    """A term's method depends on neither the other terms nor the counts, so means are linear."""

    def task_for(operators: Bits, *, on_all: bool = False) -> Task:
        used = [readings.outputs[bit] for bit in np.nonzero(operators.any(axis=0))[0].tolist()]
        return planner.task(readings, used, options, on_all=on_all)

    def exactly(own: Sums) -> Evaluation:
        if len(own.coefficients):
            return _exactly(own, task_for(own.operators))
        values = np.zeros((1, len(readings.tally.counts)))
        return _of_values(values, readings, planner.model.gradient([]), _EXACT, 0, 0)

    is_auto, count = options.method == "auto", terms.count
    is_small = is_auto and len(readings.column_of) <= ALWAYS_EXACT
    if options.method == "exact" or is_small or not len(terms.coefficients):
        return _side_by_side(map(exactly, terms.one_by_one()), keeps_values)
    task = task_for(terms.operators, on_all=True)
    system, on_qubits = task.subproblem.system, _on_model_qubits(terms, task)
    cut_errors = np.zeros(len(terms.coefficients))
    groups: dict[int, dict[frozenset[int], list[int]]] = {}
    if not system.cut_error.is_zero:
        sizes = on_qubits.sizes()
        cut_errors = system.cut_error.of(sizes)
        # Where the cuts would pass the calibration's own error, a few linked qubits are solved.
        noise = np.maximum(2 * np.sqrt(sizes**2 @ system.gain_variances), _NEGLIGIBLE_RELATIVE_CUT)
        for row in np.flatnonzero(is_auto & (cut_errors > noise)).tolist():
            used = [system.model.qubits[place] for place in np.flatnonzero(sizes[row])]
            if len(own := planner.needed_for(readings, used, options)) <= EXACT_IF_QUICK:
                groups.setdefault(int(terms.owners[row]), {}).setdefault(own, []).append(row)
    if not groups:
        return _locally(on_qubits, task, cut_errors, keeps_values)

    is_plain = ~np.isin(terms.owners, list(groups))
    plain = _locally(on_qubits.only(is_plain), task, cut_errors[is_plain], keeps_values)
    parts = [Part(plain, range(count))]
    for owner, by_qubits in groups.items():
        pieces = [exactly(terms.alone(rows)) for rows in by_qubits.values()]
        exact_rows = [row for rows in by_qubits.values() for row in rows]
        if len(rest := np.setdiff1d(np.flatnonzero(terms.owners == owner), exact_rows)):
            pieces.append(_locally(on_qubits.alone(rest), task, cut_errors[rest], True))
        whole = _on_the_same_shots(pieces, readings)
        if plain.values is not None:
            plain.values[owner] = whole.values
        parts.append(Part(whole._replace(values=None), [owner]))
    return added_up(parts, count)._replace(values=plain.values)


def _on_the_same_shots(pieces: Sequence[Evaluation], readings: Readings) -> Evaluation:
    """The sum of single observables."""
    total = added_up([Part(piece, [0]) for piece in pieces], 1)
    return total.with_values(np.sum([piece.values for piece in pieces], 0), readings.weights[0])


def _method_for_functions(planner: Planner, readings: Readings, options: Options) -> int:
    subproblem = planner.task(readings, readings.outputs, options).subproblem
    is_small = options.method == "auto" and subproblem.model.size <= EXACT_IF_USEFUL
    if options.method == "exact" or (is_small and subproblem.system.exact.is_feasible):
        return _EXACT
    return _LOCAL if len(subproblem.asked) <= _MAX_PROJECTORS else _OBSERVED


def _of_function(
    planner: Planner, readings: Readings, function: DiagonalFunction, options: Options
) -> Evaluation:
    """Of few enough qubits to be tabulated."""
    if _method_for_functions(planner, readings, options) == _EXACT:
        return _exactly(function, planner.task(readings, readings.outputs, options))
    task = planner.task(readings, readings.outputs, options, on_all=True)
    asked = task.subproblem.asked
    strings = np.zeros((1 << len(asked), task.subproblem.model.size), dtype=np.uint8)
    strings[:, asked] = all_states(len(asked))
    table = function(task.to_outputs(strings))
    projectors = Sums.of([ProductSum.of_projectors(strings, table, asked)])
    # The projectors exclude each other, so only their largest coefficient can meet a full error.
    scales = np.abs(table).max(keepdims=True)
    cut_errors = scales * task.subproblem.system.cut_error.of(2 * projectors.sizes()[:1])
    found = _locally(projectors, task, np.zeros(len(table)), True)
    found = found._replace(lows=table.min(keepdims=True), highs=table.max(keepdims=True))
    return _with_cuts(found, cut_errors, scales)


def _by_simulation(
    planner: Planner,
    readings: Readings,
    function: DiagonalFunction,
    options: Options,
    simulation: Simulation,
) -> Evaluation:
    spikes, values, gradient = simulation.split(function)
    found = _of_values(values[None], readings, gradient, _OBSERVED, -np.inf, np.inf)
    if not len(spikes.coefficients):
        return found
    return _on_the_same_shots(
        [found, _evaluate(planner, readings, [spikes], options, True)], readings
    )


def _exactly(observable: Sums | DiagonalFunction, task: Task) -> Evaluation:
    size, weights = task.subproblem.model.size, task.readings.weights
    channel, codes = task.subproblem.system.channel, encode(task.tally.bits, range(size))
    if isinstance(observable, Sums):
        diagonal = _on_model_qubits(observable, task).diagonal()
    else:
        diagonal = observable(task.to_outputs(all_states(size)))
    by_cell = np.array([np.bincount(codes, each, len(diagonal)) for each in weights])
    outside = task.outside
    measured = by_cell[0] if outside is None else task.frequencies()
    table, gradient = channel.expectation(diagonal, measured, by_cell)
    values = table[codes] if outside is None else values_without(outside, task.tally, table)
    return _of_values(values[None], task.readings, gradient, _EXACT, diagonal.min(), diagonal.max())


def _of_values(
    values: Floats, readings: Readings, gradient: Floats, method: int, low: float, high: float
) -> Evaluation:
    """One observable without cuts, from its corrected values, (1, R)."""
    weights = readings.weights[0]
    means = values @ weights
    spreads = (values - means) ** 2 @ weights
    others = np.array([[low], [high], [0.0], [0.0], [0.0], [0.0]])
    return Evaluation(means, spreads, values, gradient[None], np.array([method]), *others)


def _locally(terms: Sums, task: Task, cut_errors: Floats, keeps_values: bool) -> Evaluation:
    """``cut_errors`` is that of each term at a coefficient of 1."""
    local, sizes = task.subproblem.system.local, np.abs(terms.coefficients)
    means = local.evaluate(terms, task.by_qubit, task.readings.weights, task.outside, keeps_values)
    scales, zeros, (lows, highs) = terms.totals(sizes), np.zeros(terms.count), terms.bounds()
    methods = np.where(scales > 0, _LOCAL, _EXACT)
    found = Evaluation(*means, methods, lows, highs, zeros, zeros, zeros, zeros, task.subproblem)
    return _with_cuts(found, terms.totals(sizes * cut_errors), scales)


def _with_cuts(found: Evaluation, cut_errors: Floats, scales: Floats) -> Evaluation:
    reached = np.sqrt(found.spreads + found.means**2) / np.where(scales > 0, scales, 1)
    cuts_here = np.minimum(reached, 1) * cut_errors
    return found._replace(cut_errors=cut_errors, scales=scales, cuts_here=cuts_here)


def _on_model_qubits(terms: Sums, task: Task) -> Sums:
    if task.keeps_order:
        return terms
    index_of = task.subproblem.model.index_of
    bits = [bit for bit, qubit in enumerate(task.readings.outputs) if qubit in index_of]
    places = [index_of[qubit] for qubit in task.readings.outputs if qubit in index_of]
    operators = np.zeros((len(terms.coefficients), len(index_of)), dtype=np.uint8)
    operators[:, places] = terms.operators[:, bits]
    return Sums(operators, terms.coefficients, terms.owners, terms.count)
