"""The mitigator's methods that correct data, with their signatures and their manual."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from qiskit.primitives import BitArray
from qiskit_experiments.data_processing import BaseReadoutMitigator

from .argument_types import (
    AbsentNeighbors,
    Circuits,
    Clbits,
    Correction,
    Counts,
    Diagonal,
    ManyPubs,
    Method,
    MethodOptions,
    OnePub,
    PostSelection,
    PubOptions,
    Qubits,
    Seed,
    ShotOptions,
    ValidOptions,
)
from .arguments import is_list_of_lists, one_of, whole_number
from .calibration.record import Calibration
from .corrected_shots import correct_pubs, generator
from .errors import SpamPairsError
from .inputs.batches import read_pubs
from .inputs.counts import is_list_of_counts
from .inputs.layout import read_counts
from .inputs.observables import (
    is_list_of_observables,
    observable_of_pub,
    one_for_each,
    parse_diagonal,
)
from .inputs.pubs import Pub, ShotPub
from .inputs.result_forms import as_raw
from .mitigation.distributions import CORRECTIONS, correct_distribution
from .mitigation.planner import METHODS, Options
from .mitigation.readings import Readings
from .origins import Corrector, measure_with_sources
from .progress_bar import with_progress
from .results import (
    ExpectationValue,
    MitigatedProbDistribution,
    MitigatedQuasiDistribution,
    to_distribution,
    to_expectation_values,
)

if TYPE_CHECKING:
    from typing_extensions import Unpack


class CorrectingMethods(BaseReadoutMitigator):
    """The base of ``PairCorrelatedMitigator``, which describes the shared arguments."""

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
            observables = [parse_diagonal(each, len(readings.outputs)) for each in _flat(own)]
            found = measure_with_sources(
                self._corrector, readings, observables, options, call, counts
            )
            results.append(_nested_like(own, iter(to_expectation_values(found, ()))))
        return results[0] if is_single else results

    @overload
    def mitigate(
        self,
        data: ManyPubs,
        circuit: Circuits | None = None,
        post_select: PostSelection | None = None,
        *,
        correction: None = None,
        **options: Unpack[PubOptions],
    ) -> list[MitigatedQuasiDistribution]: ...

    @overload
    def mitigate(
        self,
        data: ManyPubs,
        circuit: Circuits | None = None,
        post_select: PostSelection | None = None,
        *,
        correction: Correction,
        **options: Unpack[PubOptions],
    ) -> list[MitigatedProbDistribution]: ...

    @overload
    def mitigate(
        self,
        data: OnePub,
        circuit: Circuits | None = None,
        post_select: PostSelection | None = None,
        *,
        correction: None = None,
        **options: Unpack[PubOptions],
    ) -> MitigatedQuasiDistribution: ...

    @overload
    def mitigate(
        self,
        data: OnePub,
        circuit: Circuits | None = None,
        post_select: PostSelection | None = None,
        *,
        correction: Correction,
        **options: Unpack[PubOptions],
    ) -> MitigatedProbDistribution: ...

    @overload
    def mitigate(
        self,
        *,
        pub_result: OnePub | ManyPubs,
        circuit: Circuits | None = None,
        post_select: PostSelection | None = None,
        correction: Correction | None = None,
        **options: Unpack[PubOptions],
    ) -> Any: ...

    def mitigate(
        self,
        data: OnePub | ManyPubs | None = None,
        circuit: Circuits | None = None,
        post_select: PostSelection | None = None,
        *,
        qubits: Qubits | Sequence[Qubits] | None = None,
        clbits: Clbits | None = None,
        shots: int | None = None,
        correction: Correction | None = None,
        method: Method = "auto",
        absent_neighbors: AbsentNeighbors = None,
        progress: bool = True,
        pub_result: OnePub | ManyPubs | None = None,
    ) -> (
        MitigatedQuasiDistribution
        | MitigatedProbDistribution
        | list[MitigatedQuasiDistribution]
        | list[MitigatedProbDistribution]
    ):
        """Correct a circuit's output, reading from the circuit which qubit each clbit holds.

        Args:
            data: A job, a result or one pub's result, from a Sampler, the Executor or
                ``backend.run``. Or counts, memory or a ``BitArray``, or a list of any of those.
            circuit: The transpiled circuit that ran, or the list of circuits or pubs. A job that
                holds its own circuits needs none.
            post_select: Keep only some outcomes: ``{clbit: value}``, or a function of the string
                of all clbits. Final clbits are selected after the correction, and mid-circuit
                ones as they were read. The result's ``kept_fraction`` says how much was kept.
            qubits: In place of ``circuit``, the physical qubit behind each bit.
            clbits: The clbits to keep, or the name of a register. By default all.
            correction: As for :meth:`probabilities`. By default, quasi-probabilities.
            progress: Whether a long batch shows a progress bar on a terminal or in a notebook.
            pub_result: Another name for ``data``.

        Returns:
            A distribution, whose bit i is clbit i; for a parameter sweep, an array of them in the
            sweep's shape. For a job, a whole result or a list, a list with one such entry per pub.

        Example:
            >>> from qiskit import QuantumCircuit
            >>> from qiskit_spam_pairs import PairCorrelatedMitigator
            >>> from qiskit_spam_pairs import PairCorrelatedReadoutExperiment
            >>> from qiskit_spam_pairs.testing import reference_backend
            >>> backend = reference_backend(2)
            >>> jobs = PairCorrelatedReadoutExperiment().submit(backend, shots=100_000)
            >>> mitigator = PairCorrelatedMitigator.from_jobs(jobs)
            >>> circuit = QuantumCircuit(2)
            >>> _ = circuit.x(0)
            >>> circuit.measure_all()
            >>> (quasi,) = mitigator.mitigate(backend.run(circuit, shots=100_000))
            >>> print(f"{quasi[0b01]:.2f}")
            1.00
        """
        correction = one_of(correction, "correction", [None, *CORRECTIONS])
        correct = self._distribution_of(read_options(method, absent_neighbors), correction)
        pubs, is_single = read_pubs(
            _either(data, pub_result),
            circuit,
            self._calibration,
            qubits=qubits,
            clbits=clbits,
            shots=shots,
            post_select=post_select,
        )
        results: list[Any] = []
        for pub, points in _points_by_pub(pubs, progress):
            grid = np.fromiter(map(correct, points), object, len(pub)).reshape(pub.shape)
            results.append(grid if pub.shape else grid.item())
        return results[0] if is_single else results

    @overload
    def expectation_values(
        self,
        data: ManyPubs,
        circuit: Circuits | None = None,
        diagonal: Diagonal = None,
        post_select: PostSelection | None = None,
        **options: Unpack[PubOptions],
    ) -> list[ExpectationValue]: ...

    @overload
    def expectation_values(
        self,
        data: ManyPubs,
        circuit: Circuits | None = None,
        diagonal: Sequence[Diagonal] = ...,
        post_select: PostSelection | None = None,
        **options: Unpack[PubOptions],
    ) -> list[ExpectationValue]: ...

    @overload
    def expectation_values(
        self,
        data: ManyPubs,
        circuit: Circuits | None = None,
        diagonal: Sequence[Sequence[Diagonal]] = ...,
        post_select: PostSelection | None = None,
        **options: Unpack[PubOptions],
    ) -> list[list[ExpectationValue]]: ...

    @overload
    def expectation_values(
        self,
        data: OnePub,
        circuit: Circuits | None = None,
        diagonal: Diagonal = None,
        post_select: PostSelection | None = None,
        **options: Unpack[PubOptions],
    ) -> ExpectationValue: ...

    @overload
    def expectation_values(
        self,
        data: OnePub,
        circuit: Circuits | None = None,
        diagonal: Sequence[Diagonal] = ...,
        post_select: PostSelection | None = None,
        **options: Unpack[PubOptions],
    ) -> list[ExpectationValue]: ...

    @overload
    def expectation_values(
        self,
        *,
        pub_result: OnePub | ManyPubs,
        circuit: Circuits | None = None,
        diagonal: Diagonal | Sequence[Diagonal] | Sequence[Sequence[Diagonal]] = None,
        post_select: PostSelection | None = None,
        **options: Unpack[PubOptions],
    ) -> Any: ...

    def expectation_values(
        self,
        data: OnePub | ManyPubs | None = None,
        circuit: Circuits | None = None,
        diagonal: Diagonal | Sequence[Diagonal] | Sequence[Sequence[Diagonal]] = None,
        post_select: PostSelection | None = None,
        *,
        qubits: Qubits | Sequence[Qubits] | None = None,
        clbits: Clbits | None = None,
        shots: int | None = None,
        method: Method = "auto",
        absent_neighbors: AbsentNeighbors = None,
        progress: bool = True,
        pub_result: OnePub | ManyPubs | None = None,
    ) -> ExpectationValue | list[ExpectationValue] | list[list[ExpectationValue]]:
        """Like :meth:`mitigate`, for the mean of ``diagonal``, whose bit i is clbit i.

        An operator that fits the circuit's qubits but not its clbits is taken as laid out. With
        one pub, a list of observables gives a list of values. With several, the list has one entry
        for each pub, which may itself be a list.

        Returns:
            An :class:`ExpectationValue`, or lists of them that follow the lists given.
        """
        options = read_options(method, absent_neighbors)
        pubs, is_single = read_pubs(
            _either(data, pub_result),
            circuit,
            self._calibration,
            qubits=qubits,
            clbits=clbits,
            shots=shots,
            post_select=post_select,
        )
        diagonals = one_for_each(diagonal, len(pubs), is_single)
        observables = [
            [observable_of_pub(each, pub, clbits is not None) for each in _flat(own)]
            for pub, own in zip(pubs, diagonals, strict=True)
        ]
        call, results = object(), []
        for (pub, points), own, listed in zip(
            _points_by_pub(pubs, progress), diagonals, observables, strict=True
        ):
            found = (
                part
                for readings in points
                for part in measure_with_sources(
                    self._corrector, readings, listed, options, call, data
                )
            )
            results.append(_nested_like(own, iter(to_expectation_values(found, pub.shape))))
        return results[0] if is_single else results

    @overload
    def correct_shots(
        self, data: ManyPubs, circuit: Circuits | None = None, **options: Unpack[ShotOptions]
    ) -> list[BitArray]: ...

    @overload
    def correct_shots(
        self, data: OnePub, circuit: Circuits | None = None, **options: Unpack[ShotOptions]
    ) -> BitArray: ...

    def correct_shots(
        self,
        data: OnePub | ManyPubs,
        circuit: Circuits | None = None,
        *,
        qubits: Qubits | Sequence[Qubits] | None = None,
        clbits: Clbits | None = None,
        seed: Seed = None,
        shots: int | None = None,
        absent_neighbors: AbsentNeighbors = None,
        progress: bool = True,
    ) -> BitArray | list[BitArray]:
        """As many shots again, distributed as they were before the readout, at any width.

        Most shots keep their place, but some may be replaced by copies of others. A single bit is
        no more often right than before, and the scatter of these shots is not an error bar. A
        warning names what the correction is seen to have lost. See docs/shots.md for the uses
        that should take the raw shots.

        The other arguments mean what they do for :meth:`mitigate`. Mid-circuit clbits stay as they
        were read, with a warning. Two readings of a qubit in a row are made to agree.

        Args:
            seed: Makes the result repeat.

        Returns:
            A ``BitArray`` of the data's shape and shots, whose bit i is clbit i. For a job, a
            whole result or a list, a list with one for each pub.

        Example:
            >>> from qiskit_spam_pairs import PairCorrelatedMitigator
            >>> mitigator = PairCorrelatedMitigator.from_counts(
            ...     {"0": {"0": 900, "1": 100}, "1": {"0": 200, "1": 800}}
            ... )
            >>> bits = mitigator.correct_shots({"0": 200, "1": 800}, qubits=[0])
            >>> bits.num_shots, bits.get_counts()["1"] > 990
            (1000, True)
        """
        options, rng = read_options("auto", absent_neighbors), generator(seed)
        pubs, is_single = read_pubs(
            data,
            circuit,
            self._calibration,
            qubits=qubits,
            clbits=clbits,
            shots=shots,
            kind=ShotPub,
        )
        results = correct_pubs(self._corrector.planner, pubs, options, rng, progress)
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


def _points_by_pub(pubs: Sequence[Pub], progress: bool) -> Iterator[tuple[Pub, Iterator[Readings]]]:
    """Each pub's points, under one progress bar. Use them up before taking the next pub."""
    every = (readings for pub in pubs for readings in pub.points())
    points = iter(with_progress(every, sum(map(len, pubs)), progress))
    yield from ((pub, islice(points, len(pub))) for pub in pubs)
    next(points, None)  # past the end, which closes the bar


def _flat(diagonal: Any) -> list[Any]:
    """The observables in one of them, or in lists of them."""
    if not is_list_of_observables(diagonal):
        return [diagonal]
    return [each for entry in diagonal for each in _flat(entry)]


def _nested_like(diagonal: Any, values: Iterator[ExpectationValue]) -> Any:
    if not is_list_of_observables(diagonal):
        return next(values)
    return [_nested_like(entry, values) for entry in diagonal]


def _either(data: Any, pub_result: Any) -> Any:
    if (data is None) == (pub_result is None):
        raise SpamPairsError("Pass the data to correct, once, as the first argument.")
    return pub_result if data is None else data
