"""Qiskit's result types, with a record of how each result was obtained."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from functools import reduce
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np
from qiskit.result import ProbDistribution, QuasiDistribution

from . import upstream
from .bits import to_integers
from .mitigation.distributions import Distribution
from .mitigation.means import METHOD_NAMES, Evaluation, standard_errors
from .mitigation.valid import project
from .origins import Origin, Source, SweepOrigin


class MitigatedQuasiDistribution(QuasiDistribution):
    """A ``QuasiDistribution`` that sums to 1 and knows its width, also after projection.

    Attributes:
        num_bits: The width of the strings.
        method: ``"exact"`` or ``"local"``.
        cut_error: An estimate of the most that links between blocks, which the local method
            treats approximately, can shift a value. It is 0 if there are none.
        kept_fraction: The corrected share of the shots that ``post_select`` kept, or 1.
    """

    num_bits: int
    method: str
    cut_error: float
    kept_fraction: float = 1.0

    if TYPE_CHECKING:

        def __getitem__(self, string: int) -> float: ...

    @overload
    def nearest_probability_distribution(
        self, return_distance: Literal[False] = False
    ) -> MitigatedProbDistribution: ...

    @overload
    def nearest_probability_distribution(
        self, return_distance: Literal[True]
    ) -> tuple[MitigatedProbDistribution, float]: ...

    def nearest_probability_distribution(
        self, return_distance: bool = False
    ) -> MitigatedProbDistribution | tuple[MitigatedProbDistribution, float]:
        """The nearest probability distribution and, if asked for, the Euclidean distance to it."""
        values = np.fromiter(self.values(), float, len(self))
        projected = project(values)
        entries = {key: p for key, p in zip(self, projected.tolist(), strict=True) if p}
        nearest = MitigatedProbDistribution(entries, self.shots)
        _label(nearest, self.num_bits, self)
        return (nearest, float(np.linalg.norm(values - projected))) if return_distance else nearest


class MitigatedProbDistribution(ProbDistribution):
    """A ``ProbDistribution`` with the attributes of :class:`MitigatedQuasiDistribution`."""

    num_bits: int
    method: str
    cut_error: float
    kept_fraction: float = 1.0

    if TYPE_CHECKING:

        def __getitem__(self, string: int) -> float: ...


class ExpectationValue(tuple[float, float]):
    """The pair (mean, standard error). For a parameter sweep, both are arrays of its shape.

    It remembers its shots and its calibration, for :func:`~qiskit_spam_pairs.covariance`.

    Attributes:
        method: ``"exact"``, ``"local"``, or ``"observed"`` for a function of many bits, which is
            evaluated on the observed strings and on simulated misreadings of them.
        cut_error: As for :class:`MitigatedQuasiDistribution`.
        kept_fraction: Likewise. For a sweep, an array.
    """

    method: str
    cut_error: float
    kept_fraction: Any = 1.0
    _origin: Origin | None = None  # a pickle of release 0.3.0 has none


def to_distribution(
    found: Distribution, shots: float | None, *, is_quasi: bool
) -> MitigatedQuasiDistribution | MitigatedProbDistribution:
    whole_shots = None if shots is None else round(shots * found.kept_fraction)
    distribution: MitigatedQuasiDistribution | MitigatedProbDistribution
    if is_quasi:
        bound = None if shots is None else found.amplification / shots**0.5 / found.kept_fraction
        distribution = MitigatedQuasiDistribution({}, whole_shots, bound)
    else:
        distribution = MitigatedProbDistribution({}, whole_shots)
    distribution.update(zip(to_integers(found.strings), found.values.tolist(), strict=True))
    _label(distribution, found.strings.shape[1], found)
    return distribution


def to_expectation_values(
    measured: Iterable[tuple[list[int], Evaluation, Source]], shape: tuple[int, ...]
) -> list[ExpectationValue]:
    """One for each observable, from what ``measure_with_sources`` gave at each point in turn."""
    points: dict[tuple[int, ...], list[Any]] = defaultdict(list)
    for places, found, source in measured:
        stds = standard_errors(source.corrector.planner, found)
        row = found.means, stds, found.methods, found.cut_errors, found.kept_fraction, source
        points[tuple(places)].append(row)
    results = {}
    for own_places, rows in points.items():
        means, errors, methods, cut_errors, kept, sources = zip(*rows, strict=True)
        if shape:
            pairs = zip(
                *(np.transpose(each).reshape(-1, *shape) for each in (means, errors)), strict=True
            )
        else:
            pairs = zip(means[0].tolist(), errors[0].tolist(), strict=True)
        method_of, cut_of = (reduce(np.maximum, each).tolist() for each in (methods, cut_errors))
        for index, (place, pair) in enumerate(zip(own_places, pairs, strict=True)):
            value = results[place] = ExpectationValue(pair)
            value.method, value.cut_error = METHOD_NAMES[method_of[index]], cut_of[index]
            value.kept_fraction = np.reshape(kept, shape) if shape else kept[0]
            value._origin = SweepOrigin(sources, index)
    return [results[place] for place in range(len(results))]


def _label(distribution: Any, num_bits: int, source: Any) -> None:
    upstream.set_width_of_distribution(distribution, num_bits)
    distribution.num_bits = num_bits
    distribution.method, distribution.cut_error = source.method, source.cut_error
    distribution.kept_fraction = source.kept_fraction
