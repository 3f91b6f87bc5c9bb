"""The mitigator's methods that correct jobs and results, with their signatures and their manual."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from qiskit.primitives import BitArray

from .argument_types import (
    AbsentNeighbors,
    Circuits,
    Clbits,
    Correction,
    Diagonal,
    ManyPubs,
    Method,
    OnePub,
    PostSelection,
    PubOptions,
    Qubits,
    Seed,
    ShotOptions,
)
from .arguments import one_of
from .corrected_shots import correct_pubs, generator
from .errors import SpamPairsError
from .inputs.batches import read_pubs
from .inputs.observables import observable_of_pub, one_for_each
from .inputs.pubs import Pub, ShotPub
from .methods_for_counts import MethodsForCounts, flattened, nested_like, read_options
from .mitigation.distributions import CORRECTIONS
from .mitigation.readings import Readings
from .origins import measure_with_sources
from .progress_bar import with_progress
from .results import (
    ExpectationValue,
    MitigatedProbDistribution,
    MitigatedQuasiDistribution,
    to_expectation_values,
)

if TYPE_CHECKING:
    from typing_extensions import Unpack


class MethodsForResults(MethodsForCounts):
    """These read from a circuit which qubit each bit holds."""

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
            [observable_of_pub(each, pub, clbits is not None) for each in flattened(own)]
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
            results.append(nested_like(own, iter(to_expectation_values(found, pub.shape))))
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


def _points_by_pub(pubs: Sequence[Pub], progress: bool) -> Iterator[tuple[Pub, Iterator[Readings]]]:
    """Each pub's points, under one progress bar. Use them up before taking the next pub."""
    every = (readings for pub in pubs for readings in pub.points())
    points = iter(with_progress(every, sum(map(len, pubs)), progress))
    yield from ((pub, islice(points, len(pub))) for pub in pubs)
    next(points, None)  # past the end, which closes the bar


def _either(data: Any, pub_result: Any) -> Any:
    if (data is None) == (pub_result is None):
        raise SpamPairsError("Pass the data to correct, once, as the first argument.")
    return pub_result if data is None else data
