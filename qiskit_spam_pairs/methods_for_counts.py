"""The mitigator's methods that correct counts, with their signatures and their manual."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, overload

from qiskit_experiments.data_processing import BaseReadoutMitigator

from .argument_types import (
    AbsentNeighbors,
    Correction,
    Counts,
    Diagonal,
    Method,
    MethodOptions,
    Qubits,
    ValidOptions,
)
from .arguments import is_list_of_lists, one_of, whole_number
from .calibration.record import Calibration
from .errors import SpamPairsError
from .inputs.counts import is_list_of_counts
from .inputs.layout import read_counts
from .inputs.observables import is_list_of_observables, one_for_each, parse_diagonal
from .inputs.result_forms import as_raw
from .mitigation.distributions import CORRECTIONS, correct_distribution
from .mitigation.planner import METHODS, Options
from .mitigation.readings import Readings
from .origins import Corrector, measure_with_sources
from .results import (
    ExpectationValue,
    MitigatedProbDistribution,
    MitigatedQuasiDistribution,
    to_distribution,
    to_expectation_values,
)

if TYPE_CHECKING:
    from typing_extensions import Unpack


class MethodsForCounts(BaseReadoutMitigator):
    """A base of ``PairCorrelatedMitigator``, which describes the shared arguments."""

    _calibration: Calibration
    _corrector: Corrector

    @overload
    def quasi_probabilities(
        self,
        data: Counts,
        qubits: Qubits | None = None,
        clbits: Iterable[int] | None = None,
        shots: int | None = None,
        **options: Unpack[MethodOptions],
    ) -> MitigatedQuasiDistribution: ...

    @overload
    def quasi_probabilities(
        self,
        data: Sequence[Counts],
        qubits: Qubits | Sequence[Qubits] | None = None,
        clbits: Iterable[int] | Sequence[Iterable[int]] | None = None,
        shots: int | None = None,
        **options: Unpack[MethodOptions],
    ) -> list[MitigatedQuasiDistribution]: ...

    def quasi_probabilities(
        self,
        data: Counts | Sequence[Counts],
        qubits: Qubits | Sequence[Qubits] | None = None,
        clbits: Iterable[int] | Sequence[Iterable[int]] | None = None,
        shots: int | None = None,
        *,
        method: Method = "auto",
        absent_neighbors: AbsentNeighbors = None,
    ) -> MitigatedQuasiDistribution | list[MitigatedQuasiDistribution]:
        """Correct counts by inversion. Some values may be negative.

        The local method returns values for the observed strings only, and leaves a state that
        is spread over strings seen once as it is; :meth:`correct_shots` corrects that. For
        averages, use :meth:`expectation_value`.

        Returns:
            A :class:`MitigatedQuasiDistribution`, or a list of them for a list of counts.

        Example:
            >>> from qiskit_spam_pairs import PairCorrelatedMitigator
            >>> mitigator = PairCorrelatedMitigator.from_counts(
            ...     {"0": {"0": 900, "1": 100}, "1": {"0": 200, "1": 800}}
            ... )
            >>> quasi = mitigator.quasi_probabilities({"0": 550, "1": 450})
            >>> print(f"{quasi[0]:.2f} {quasi[1]:.2f}")
            0.50 0.50
        """
        correct = self._distribution_of(read_options(method, absent_neighbors), None)
        batch, is_single = self._read_counts(data, qubits, clbits, shots)
        return correct(batch[0]) if is_single else list(map(correct, batch))

    @overload
    def probabilities(
        self,
        data: Counts,
        qubits: Qubits | None = None,
        clbits: Iterable[int] | None = None,
        shots: int | None = None,
        **options: Unpack[ValidOptions],
    ) -> MitigatedProbDistribution: ...

    @overload
    def probabilities(
        self,
        data: Sequence[Counts],
        qubits: Qubits | Sequence[Qubits] | None = None,
        clbits: Iterable[int] | Sequence[Iterable[int]] | None = None,
        shots: int | None = None,
        **options: Unpack[ValidOptions],
    ) -> list[MitigatedProbDistribution]: ...

    def probabilities(
        self,
        data: Counts | Sequence[Counts],
        qubits: Qubits | Sequence[Qubits] | None = None,
        clbits: Iterable[int] | Sequence[Iterable[int]] | None = None,
        shots: int | None = None,
        *,
        correction: Correction = "projection",
        iterations: int | None = None,
        method: Method = "auto",
        absent_neighbors: AbsentNeighbors = None,
    ) -> MitigatedProbDistribution | list[MitigatedProbDistribution]:
        """Correct counts to a valid distribution. Averages over it are biased.

        Args:
            correction: ``"projection"`` gives the distribution nearest to the quasi-probabilities.
                In the local method it serves the peaks first, before the strings that may be mere
                misreadings of them. ``"least_squares"`` minimises ``||T p - measured||`` and needs
                the exact method. ``"bayesian"`` is iterative Bayesian unfolding.
            iterations: The steps of Bayesian unfolding. By default it runs until it converges.

        Returns:
            A :class:`MitigatedProbDistribution`, or a list of them for a list of counts.
        """
        chosen = one_of(correction, "correction", CORRECTIONS)
        options = read_options(method, absent_neighbors)
        correct = self._distribution_of(options, chosen, iterations)
        batch, is_single = self._read_counts(data, qubits, clbits, shots)
        return correct(batch[0]) if is_single else list(map(correct, batch))

    @overload
    def expectation_value(  # type: ignore[overload-overlap]
        self,
        data: Counts,
        diagonal: Diagonal = None,
        qubits: Qubits | None = None,
        clbits: Iterable[int] | None = None,
        shots: int | None = None,
        **options: Unpack[MethodOptions],
    ) -> ExpectationValue: ...

    @overload
    def expectation_value(  # type: ignore[overload-overlap]
        self,
        data: Sequence[Counts],
        diagonal: Diagonal = None,
        qubits: Qubits | Sequence[Qubits] | None = None,
        clbits: Iterable[int] | Sequence[Iterable[int]] | None = None,
        shots: int | None = None,
        **options: Unpack[MethodOptions],
    ) -> list[ExpectationValue]: ...

    @overload
    def expectation_value(  # type: ignore[overload-overlap]
        self,
        data: Counts | Sequence[Counts],
        diagonal: Sequence[Diagonal],
        qubits: Qubits | Sequence[Qubits] | None = None,
        clbits: Iterable[int] | Sequence[Iterable[int]] | None = None,
        shots: int | None = None,
        **options: Unpack[MethodOptions],
    ) -> list[ExpectationValue]: ...

    @overload
    def expectation_value(
        self,
        data: Sequence[Counts],
        diagonal: Sequence[Sequence[Diagonal]],
        qubits: Qubits | Sequence[Qubits] | None = None,
        clbits: Iterable[int] | Sequence[Iterable[int]] | None = None,
        shots: int | None = None,
        **options: Unpack[MethodOptions],
    ) -> list[list[ExpectationValue]]: ...

    def expectation_value(
        self,
        data: Counts | Sequence[Counts],
        diagonal: Diagonal | Sequence[Diagonal] | Sequence[Sequence[Diagonal]] = None,
        qubits: Qubits | Sequence[Qubits] | None = None,
        clbits: Iterable[int] | Sequence[Iterable[int]] | None = None,
        shots: int | None = None,
        *,
        method: Method = "auto",
        absent_neighbors: AbsentNeighbors = None,
    ) -> ExpectationValue | list[ExpectationValue] | list[list[ExpectationValue]]:
        """The corrected mean of a diagonal observable, and its standard error.

        The error includes the shot noise of both the data and the calibration.

        Args:
            diagonal: A string of I, Z, 0 and 1 (by default all Z); a dict from such strings, or
                from integers, to coefficients; a ``SparsePauliOp`` or ``SparseObservable``; an
                array of 2^n values; or a function of a bit string. Beyond 20 qubits, a function is
                called about a dozen times a shot, and warns if its mean has not converged. A list
                of observables gives a list of values, far sooner than a call for each. With a list
                of counts, it has one entry for each of them.

        Returns:
            An :class:`ExpectationValue`, or lists of them that follow the lists given.

        Example:
            >>> from qiskit_spam_pairs import PairCorrelatedMitigator
            >>> mitigator = PairCorrelatedMitigator.from_counts(
            ...     {"0": {"0": 900, "1": 100}, "1": {"0": 200, "1": 800}}
            ... )
            >>> mean, error = mitigator.expectation_value({"0": 200, "1": 800}, "Z")
            >>> print(f"{mean:.2f} +- {error:.2f}")
            -1.00 +- 0.05
        """
        options = read_options(method, absent_neighbors)
        batch, is_single = self._read_counts(data, qubits, clbits, shots)
        given: Any = [data] if is_single else data
        call, results = object(), []
        for readings, counts, own in zip(
            batch, given, one_for_each(diagonal, len(batch), is_single), strict=True
        ):
            observables = [parse_diagonal(each, len(readings.outputs)) for each in flattened(own)]
            found = measure_with_sources(
                self._corrector, readings, observables, options, call, counts
            )
            results.append(nested_like(own, iter(to_expectation_values(found, ()))))
        return results[0] if is_single else results

    def _read_counts(
        self, data: Any, qubits: Any, clbits: Any, shots: Any
    ) -> tuple[list[Readings], bool]:
        """The readings, and whether the data was a single set of counts."""
        if not is_list_of_counts(as_raw(data)):
            return [read_counts(data, self._calibration, qubits, clbits, shots)], True
        # An iterator would be used up by the first set of counts.
        given = [list(x) if hasattr(x, "__next__") else x for x in (qubits, clbits)]
        arguments = [each if is_list_of_lists(each) else [each] * len(data) for each in given]
        if any(len(each) != len(data) for each in arguments):
            raise SpamPairsError(
                f"There are {len(data)} sets of counts. Pass one list of `qubits` for all of them, "
                "or one for each."
            )
        return [
            read_counts(d, self._calibration, q, c, shots)
            for d, q, c in zip(data, *arguments, strict=True)
        ], False

    def _distribution_of(
        self, options: Options, correction: str | None, iterations: int | None = None
    ) -> Callable[[Readings], Any]:
        if iterations is not None:
            iterations = whole_number(iterations, "iterations", 1)
            if correction != "bayesian":
                raise SpamPairsError('`iterations` applies only to correction="bayesian".')

        def correct(readings: Readings) -> Any:
            planner = self._corrector.planner
            found = correct_distribution(planner, readings, options, correction, iterations)
            return to_distribution(found, readings.shots, is_quasi=correction is None)

        return correct


def read_options(method: str, absent_neighbors: str | None) -> Options:
    return Options(
        one_of(method, "method", METHODS),
        one_of(absent_neighbors, "absent_neighbors", [None, "idle", "unknown"]),
    )


def flattened(diagonal: Any) -> list[Any]:
    """The observables in one of them, or in lists of them."""
    if not is_list_of_observables(diagonal):
        return [diagonal]
    return [each for entry in diagonal for each in flattened(entry)]


def nested_like(diagonal: Any, values: Iterator[ExpectationValue]) -> Any:
    if not is_list_of_observables(diagonal):
        return next(values)
    return [nested_like(entry, values) for entry in diagonal]
