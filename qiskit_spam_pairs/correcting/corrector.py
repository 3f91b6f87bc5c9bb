"""What the mitigator's methods do: read the user's data, correct it, and shape the results."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..arguments import is_list_of_lists, one_of, whole_number
from ..calibration.record import Calibration
from ..errors import SpamPairsError
from ..inputs.counts import is_list_of_counts
from ..inputs.layout import read_counts
from ..inputs.observables import (
    is_list_of_observables,
    observable_of_pub,
    one_for_each,
    parse_diagonal,
)
from ..inputs.pubs import Pub
from ..inputs.result_forms import as_raw
from ..mitigation.distributions import correct_distribution
from ..mitigation.means import Mean, correct_mean
from ..mitigation.planning.planner import METHODS, Options, Planner
from ..mitigation.request.readings import Readings
from ..results import to_distribution, to_expectation_value
from ..verdict.findings import flaws_on_use
from ..verdict.folded_starts import folded_starts_of
from .progress import with_progress


def read_options(method: str, absent_neighbors: str | None) -> Options:
    return Options(
        one_of(method, "method", METHODS),
        one_of(absent_neighbors, "absent_neighbors", [None, "idle", "unknown"]),
    )


class Corrector:
    """A calibration, with the setup that its corrections share."""

    def __init__(self, calibration: Calibration) -> None:
        self.calibration = calibration
        model, flaws_of = calibration.model, partial(flaws_on_use, calibration.verdict)
        folded = folded_starts_of(model, calibration.preparation, calibration.provenance)
        self.planner = Planner(model, flaws_of, folded)
        self.planner.warm_up()

    def read_counts(
        self, data: Any, qubits: Any, clbits: Any, shots: Any
    ) -> tuple[list[Readings], bool]:
        """The readings, and whether the data was a single set of counts."""
        if not is_list_of_counts(as_raw(data)):
            return [read_counts(data, self.calibration, qubits, clbits, shots)], True
        # An iterator would be used up by the first set of counts.
        given = [list(x) if hasattr(x, "__next__") else x for x in (qubits, clbits)]
        arguments = [each if is_list_of_lists(each) else [each] * len(data) for each in given]
        if any(len(each) != len(data) for each in arguments):
            raise SpamPairsError(
                f"There are {len(data)} sets of counts. Pass one list of `qubits` for all of them, "
                "or one for each."
            )
        return [
            read_counts(d, self.calibration, q, c, shots)
            for d, q, c in zip(data, *arguments, strict=True)
        ], False

    def distribution_of(
        self, options: Options, correction: str | None, iterations: int | None = None
    ) -> Callable[[Readings], Any]:
        if iterations is not None:
            iterations = whole_number(iterations, "iterations", 1)
            if correction != "bayesian":
                raise SpamPairsError('`iterations` applies only to correction="bayesian".')

        def correct(readings: Readings) -> Any:
            found = correct_distribution(self.planner, readings, options, correction, iterations)
            return to_distribution(found, readings.shots, is_quasi=correction is None)

        return correct

    def means_of_counts(
        self, batch: Sequence[Readings], is_single: bool, diagonal: Any, options: Options
    ) -> Any:
        def evaluate(readings: Readings, each: Any) -> Any:
            if is_list_of_observables(each):
                return [evaluate(readings, one) for one in each]
            observable = parse_diagonal(each, len(readings.outputs))
            return to_expectation_value(*correct_mean(self.planner, readings, observable, options))

        results = list(map(evaluate, batch, one_for_each(diagonal, len(batch), is_single)))
        return results[0] if is_single else results

    def distributions_of_pubs(
        self, pubs: Sequence[Pub], correct: Callable[[Readings], Any], progress: bool
    ) -> list[Any]:
        grids = _at_each_point(pubs, [correct] * len(pubs), progress)
        return [grid if grid.shape else grid.item() for grid in grids]

    def means_of_pubs(
        self,
        pubs: Sequence[Pub],
        diagonals: Sequence[Any],
        options: Options,
        chose_clbits: bool,
        progress: bool,
    ) -> list[Any]:
        """For each pub, the value of its observable, or a list of them for a list."""

        def evaluator(pub: Pub, diagonal: Any) -> Callable[[Readings], list[Mean]]:
            listed = diagonal if is_list_of_observables(diagonal) else [diagonal]
            observables = [observable_of_pub(each, pub, chose_clbits) for each in listed]
            return lambda readings: [
                correct_mean(self.planner, readings, each, options) for each in observables
            ]

        grids = _at_each_point(pubs, list(map(evaluator, pubs, diagonals)), progress)
        results = []
        for grid, diagonal in zip(grids, diagonals, strict=True):
            values = [_as_arrays(means, grid.shape) for means in zip(*grid.flat, strict=True)]
            results.append(values if is_list_of_observables(diagonal) else values[0])
        return results


def _as_arrays(means: Sequence[Mean], shape: tuple[int, ...]) -> Any:
    values, errors, methods, cut_errors, kept = zip(*means, strict=True)
    value, error, fraction = (
        np.reshape(x, shape) if shape else x[0] for x in (values, errors, kept)
    )
    return to_expectation_value(value, error, methods[0], max(cut_errors), fraction)


def _at_each_point(
    pubs: Sequence[Pub], functions: Sequence[Callable[[Readings], Any]], progress: bool
) -> list[np.ndarray]:
    grids = [np.empty(pub.shape, dtype=object) for pub in pubs]
    points = (
        (grid, index, function, readings)
        for grid, pub, function in zip(grids, pubs, functions, strict=True)
        for index, readings in zip(np.ndindex(pub.shape), pub.points(), strict=True)
    )
    for grid, index, function, readings in with_progress(points, sum(map(len, pubs)), progress):
        grid[index] = function(readings)
    return grids
