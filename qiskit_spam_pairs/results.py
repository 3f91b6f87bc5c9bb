"""Qiskit's result types, with a record of how each result was obtained."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np
from qiskit.result import ProbDistribution, QuasiDistribution

from . import upstream
from .bits import to_integers
from .mitigation.distributions import Distribution
from .mitigation.valid import project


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

    Attributes:
        method: ``"exact"``, ``"local"``, or ``"observed"`` for the approximate value of a
            function on a wide register.
        cut_error: As for :class:`MitigatedQuasiDistribution`.
        kept_fraction: Likewise. For a sweep, an array.
    """

    method: str
    cut_error: float
    kept_fraction: float = 1.0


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


def to_expectation_value(
    mean: Any, error: Any, method: str, cut_error: float, kept_fraction: Any
) -> ExpectationValue:
    value = ExpectationValue((mean, error))
    value.method, value.cut_error, value.kept_fraction = method, cut_error, kept_fraction
    return value


def _label(distribution: Any, num_bits: int, source: Any) -> None:
    upstream.set_width_of_distribution(distribution, num_bits)
    distribution.num_bits = num_bits
    distribution.method, distribution.cut_error = source.method, source.cut_error
    distribution.kept_fraction = source.kept_fraction
