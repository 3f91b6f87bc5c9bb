"""The mitigator: what users correct their data with."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import TYPE_CHECKING, Any, NoReturn, overload

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BitArray
from qiskit.providers import BackendV2
from qiskit.transpiler import Target
from qiskit_experiments.data_processing import BaseReadoutMitigator, LocalReadoutMitigator
from qiskit_experiments.framework import ExperimentData
from qiskit_experiments.library.tomography.basis import MeasurementBasis

from .arguments import (
    MAX_INDEX,
    calibrated_qubits,
    coupling_edges,
    index_list,
    one_of,
    whole_number,
)
from .bits import Floats
from .calibration.record import Calibration
from .collecting.calibration_run import CalibrationRun, read_collected, read_experiment_data
from .collecting.collection import collect_jobs, recover_downloads
from .collecting.fit_run import completed_from_parent, fit_run
from .collecting.stored_results import (
    raise_any_failure,
    replace_stored_mitigator,
    stored_mitigators,
)
from .correcting.corrector import Corrector, read_options
from .correcting.shots import (
    Circuits,
    Clbits,
    ManyPubs,
    OnePub,
    Qubits,
    Seed,
    correct_pubs,
    generator,
)
from .errors import SpamPairsError, listing, warn
from .inputs.batches import read_pubs
from .inputs.calibration_counts import read_calibration_counts
from .inputs.corrected_data import as_raw
from .inputs.observables import one_for_each
from .inputs.preparation_errors import read_preparation_errors
from .inputs.pubs import KEEP_AS_READ
from .mitigation.distributions import CORRECTIONS
from .mitigation.planning.subproblem import require_alive
from .model.dense import dense_matrix, require_dense_size
from .model.links import invert
from .model.readout_model import ReadoutModel, single_qubit_matrices
from .provenance import Provenance, to_timestamp
from .storage.exports import pauli_lindblad_map, target_with_errors
from .storage.json_files import PathLike, parse_json, read_json, write_atomically
from .storage.product_imports import import_local_mitigator, import_m3_file
from .storage.saved_format import from_document, to_text
from .tomography import MAX_TOMOGRAPHY_QUBITS, CorrelatedMeasurementBasis
from .verdict.findings import Verdict, flaws_on_use, missing_finding

if TYPE_CHECKING:
    from qiskit.quantum_info import PauliLindbladMap


class PairCorrelatedMitigator(BaseReadoutMitigator):
    """Corrects readout errors that depend on other qubits' states, or that come in pairs.

    A mitigator is immutable, picklable and safe to share between threads. Get one from
    :meth:`from_experiment_data`, :meth:`from_jobs`, :meth:`from_counts`, :meth:`load`,
    :meth:`from_local` or :meth:`from_m3_file`. Bad input raises :class:`SpamPairsError`.

    These arguments mean the same in every method:

    ``qubits``, ``clbits``
        Bit ``clbits[i]`` (by default bit i) of the data was read from the physical qubit
        ``qubits[i]``, and becomes bit i of the result and of the diagonal. Bit 0 is rightmost.
        Keys as wide as the whole register, with fewer ``qubits``, are taken to be the register
        unless ``clbits`` contradicts that; its other qubits then serve as neighbours.
        ``qubits`` may also be M3's mapping from clbits to qubits.
    ``shots``
        The number of shots. It is needed only if the data are probabilities.
    ``method``
        ``"exact"`` works on vectors of length 2^n, up to 24 qubits. ``"local"`` inverts small
        blocks, at any width. ``"auto"`` chooses, and the result's ``method`` says which ran.
    ``absent_neighbors``
        What to assume of a neighbour that is not in the data: ``"idle"`` in 0, or ``"unknown"``
        (averaged). The default is idle, with a warning if there is reason to doubt it.

    Args:
        calibration: The text of a saved calibration, as in :attr:`settings`.
    """

    _calibration: Calibration
    _corrector: Corrector

    def __init__(self, calibration: str | Calibration) -> None:
        if isinstance(calibration, str):
            calibration = from_document(parse_json(calibration, "The text"), "The text")
        if not isinstance(calibration, Calibration):
            raise SpamPairsError("To make a mitigator, use one of its `from_` methods, or `load`.")
        object.__setattr__(self, "_calibration", calibration)
        object.__setattr__(self, "_corrector", Corrector(calibration))

    @classmethod
    def from_experiment_data(
        cls, data: ExperimentData, qubits: Iterable[int] | None = None
    ) -> PairCorrelatedMitigator:
        """Wait for an experiment and return its mitigator, or raise the real cause of a failure.

        Data that holds no such result is fitted now. That covers the stock ``LocalReadoutError``
        and ``CorrelatedReadoutError``, and a run with ``analysis=None``. Any problems in the
        :attr:`verdict` are given as a warning.

        Args:
            data: The experiment's data, fresh, loaded or decoded.
            qubits: If a composite experiment holds several calibrations, qubits of the one wanted.
        """
        if not isinstance(data, ExperimentData):
            raise SpamPairsError(f"Expected the result of `exp.run`, not a {type(data).__name__}.")
        data.block_for_results()
        # A failed download cancels the analysis, although the job's data is there to be had.
        if recover_downloads(data) and getattr(data.experiment, "analysis", None):
            data.experiment.analysis.run(data, replace_results=True).block_for_results()
        wanted = set() if qubits is None else set(index_list(qubits, "qubits"))
        found = [
            each if isinstance(each, cls) else cls(each.get("calibration"))
            for each in stored_mitigators(data)
        ]
        matching = [each for each in found if wanted.issubset(each.qubits)]
        if not matching or not wanted:
            raise_any_failure(data, tolerate_jobs=bool(found))
        if not found:
            found = [cls(fit_run(read_experiment_data(data)))]
            matching = [each for each in found if wanted.issubset(each.qubits)]
        if len(matching) != 1:
            raise SpamPairsError(
                f"The data holds calibrations of {listing(each.qubits for each in found)}. Pass "
                "`qubits` that belong to exactly one of them, or pass one child's data."
            )
        (mitigator,) = matching
        completed = completed_from_parent(mitigator._calibration, data)
        if completed is not mitigator._calibration:
            mitigator = cls(completed)
            replace_stored_mitigator(data, matching[0], mitigator)
        return _with_problems_announced(mitigator)

    @classmethod
    def from_jobs(cls, jobs: Any, qubits: Iterable[int] | None = None) -> PairCorrelatedMitigator:
        """Wait for a calibration's jobs and fit a mitigator. It needs nothing but the jobs.

        If some of the jobs failed, it fits what the others hold, and warns.

        Args:
            jobs: What ``submit`` returned, or the same jobs from ``service.job``, in any order.
            qubits: If the jobs hold several calibrations, qubits of the one wanted.
        """
        wanted = () if qubits is None else index_list(qubits, "qubits")
        collected = collect_jobs(jobs)
        failures = f"{len(collected.failures)} job(s) failed: {listing(collected.failures, 3)}."
        try:
            mitigator = cls(fit_run(read_collected(collected, wanted)))
        except SpamPairsError as error:
            raise SpamPairsError(f"{failures} {error}") if collected.failures else error from None
        if collected.failures:
            warn(f"{failures} The calibration is fitted to the data of the others.")
        return _with_problems_announced(mitigator)

    @classmethod
    def from_counts(
        cls,
        counts: Mapping[Any, Any] | Iterable[tuple[Any, Any]],
        qubits: Iterable[int] | None = None,
        *,
        neighborhoods: str | int | Mapping[int, Iterable[int]] = "auto",
        estimator: str = "sparse",
        coupling_map: Iterable[Iterable[int]] | None = None,
        shots: int | None = None,
        previous: Mapping[Any, Any] | None = None,
        prior: PairCorrelatedMitigator | None = None,
    ) -> PairCorrelatedMitigator:
        """Fit a mitigator to the counts of any set of prepared states.

        Args:
            counts: ``{prepared state: counts}``. For a state that was run more than once, give a
                list of counts, or pass a list of (state, counts) pairs.
            qubits: The physical qubit behind each bit. By default 0, 1, 2, ...
            neighborhoods: As for :class:`PairCorrelatedReadoutExperiment`.
            estimator: As for :class:`PairCorrelatedReadoutAnalysis`.
            coupling_map: The device's couplings, for neighbourhoods in hops and for distances.
            shots: The shots per circuit, if the counts are probabilities.
            previous: ``{prepared state: the state of the circuit that ran before it}``. With it,
                imperfect reset is told from crosstalk. On IBM's devices, the first circuit of a
                job follows its last.
            prior: An earlier mitigator of the same device, to refresh from these counts. Without
                ``qubits``, the counts are of its qubits.
        """
        origin = Provenance(
            time=to_timestamp(datetime.now()), coupling=coupling_edges(coupling_map)
        )
        earlier = None if prior is None else calibration_of(prior)
        if qubits is None and earlier is not None:
            qubits = earlier.model.qubits
        register, moments = read_calibration_counts(counts, qubits, shots, previous)
        run = CalibrationRun(register, moments, origin, {}, ())
        return _with_problems_announced(cls(fit_run(run, neighborhoods, estimator, earlier)))

    @classmethod
    def from_local(
        cls, mitigator: LocalReadoutMitigator, *, shots: int | None = None
    ) -> PairCorrelatedMitigator:
        """Take over a stock product model, which was calibrated with ``shots`` per circuit."""
        return cls(import_local_mitigator(mitigator, shots))

    @classmethod
    def from_m3_file(cls, path: PathLike, *, shots: int | None = None) -> PairCorrelatedMitigator:
        """Read a file from mthree's ``cals_to_file``. Its older format needs ``shots``."""
        return cls(import_m3_file(path, shots))

    @classmethod
    def load(cls, path: PathLike) -> PairCorrelatedMitigator:
        """Read a file that :meth:`save` wrote, in this release or an earlier one."""
        return cls(from_document(read_json(path), repr(str(path))))

    def save(self, path: PathLike) -> None:
        """Write the calibration as JSON. An existing file is replaced whole or not at all."""
        write_atomically(path, to_text(self._calibration))

    @property
    def qubits(self) -> tuple[int, ...]:
        """The calibrated physical qubits: the register."""
        return self._calibration.model.qubits

    @property
    def neighborhoods(self) -> dict[int, tuple[int, ...]]:
        """For each qubit, the qubits whose prepared state changes its flip rate in the model."""
        return {
            qubit: tuple(sorted(self.qubits[index] for index in factor.spectators))
            for qubit, factor in zip(self.qubits, self._calibration.model.flip_factors, strict=True)
        }

    @property
    def pairs(self) -> tuple[tuple[int, int], ...]:
        """The pairs of qubits whose flips are correlated in the model, each in ascending order."""
        ends = [[self.qubits[i] for i in pair.targets] for pair in self._calibration.model.pairs]
        return tuple(sorted((min(pair), max(pair)) for pair in ends))

    @property
    def preparation_errors(self) -> dict[int, tuple[float, float]]:
        """Each qubit's chance of starting wrong, after a circuit that left it in 0 and in 1.

        These errors happen before a circuit, so they are kept out of T and are not corrected.
        They are 0 where the calibration did not see them. The first is seen only with
        ``separate_preparation``.
        """
        preparation = self._calibration.preparation
        chances = (
            preparation.errors.tolist(),
            preparation.after_one(self._calibration.model).tolist(),
        )
        return dict(zip(self.qubits, zip(*chances, strict=True), strict=True))

    def with_preparation_errors(self, errors: Mapping[int, Any]) -> PairCorrelatedMitigator:
        """A new mitigator, which keeps preparation errors known from elsewhere out of T.

        Args:
            errors: For some physical qubits, the chance of starting in the wrong state. It takes
                the place of the value in :attr:`preparation_errors`, and counts as exact. A pair
                (after a 0, after a 1) is accepted too.
        """
        chances = read_preparation_errors(errors, self._calibration)
        return type(self)(self._calibration.with_wrong_starts(chances))

    @property
    def verdict(self) -> Verdict:
        """How far the calibration can be trusted."""
        return self._calibration.verdict

    @property
    def provenance(self) -> Provenance:
        """Where and when the calibration was taken."""
        return self._calibration.provenance

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that rebuild this mitigator."""
        return {"calibration": to_text(self._calibration)}

    def quasi_probabilities(
        self,
        data: Any,
        qubits: Any = None,
        clbits: Iterable[int] | None = None,
        shots: int | None = None,
        *,
        method: str = "auto",
        absent_neighbors: str | None = None,
    ) -> Any:
        """Correct counts by inversion. Some values may be negative.

        The local method returns values for the observed strings only, and leaves a state that
        is spread over strings seen once as it is; :meth:`correct_shots` corrects that. For
        averages, use :meth:`expectation_value`.

        Returns:
            A :class:`MitigatedQuasiDistribution`, or a list of them for a list of counts.

        Example:
            >>> mitigator = PairCorrelatedMitigator.from_counts(
            ...     {"0": {"0": 900, "1": 100}, "1": {"0": 200, "1": 800}}
            ... )
            >>> quasi = mitigator.quasi_probabilities({"0": 550, "1": 450})
            >>> print(f"{quasi[0]:.2f} {quasi[1]:.2f}")
            0.50 0.50
        """
        correct = self._corrector.distribution_of(read_options(method, absent_neighbors), None)
        batch, is_single = self._corrector.read_counts(as_raw(data), qubits, clbits, shots)
        return correct(batch[0]) if is_single else list(map(correct, batch))

    def probabilities(
        self,
        data: Any,
        qubits: Any = None,
        clbits: Iterable[int] | None = None,
        shots: int | None = None,
        *,
        correction: str = "projection",
        iterations: int | None = None,
        method: str = "auto",
        absent_neighbors: str | None = None,
    ) -> Any:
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
        correction = one_of(correction, "correction", CORRECTIONS)
        options = read_options(method, absent_neighbors)
        correct = self._corrector.distribution_of(options, correction, iterations)
        batch, is_single = self._corrector.read_counts(as_raw(data), qubits, clbits, shots)
        return correct(batch[0]) if is_single else list(map(correct, batch))

    def expectation_value(
        self,
        data: Any,
        diagonal: Any = None,
        qubits: Any = None,
        clbits: Iterable[int] | None = None,
        shots: int | None = None,
        *,
        method: str = "auto",
        absent_neighbors: str | None = None,
    ) -> Any:
        """The corrected mean of a diagonal observable, and its standard error.

        The error includes the shot noise of both the data and the calibration.

        Args:
            diagonal: A string of I, Z, 0 and 1 (by default all Z); a dict from such strings, or
                from integers, to coefficients; a ``SparsePauliOp`` or ``SparseObservable``; an
                array of 2^n values; or a function of a bit string. Beyond 20 qubits, an array or
                a function gives an approximate value and a warning. A list of observables gives a
                list of values. With a list of counts, it has one entry for each of them.

        Returns:
            An :class:`ExpectationValue`, or lists of them that follow the lists given.

        Example:
            >>> mitigator = PairCorrelatedMitigator.from_counts(
            ...     {"0": {"0": 900, "1": 100}, "1": {"0": 200, "1": 800}}
            ... )
            >>> mean, error = mitigator.expectation_value({"0": 200, "1": 800}, "Z")
            >>> print(f"{mean:.2f} +- {error:.2f}")
            -1.00 +- 0.05
        """
        options = read_options(method, absent_neighbors)
        batch, is_single = self._corrector.read_counts(as_raw(data), qubits, clbits, shots)
        return self._corrector.means_of_counts(batch, is_single, diagonal, options)

    def mitigate(
        self,
        data: Any = None,
        circuit: Any = None,
        post_select: Any = None,
        *,
        qubits: Any = None,
        clbits: Iterable[int] | str | None = None,
        shots: int | None = None,
        correction: str | None = None,
        method: str = "auto",
        absent_neighbors: str | None = None,
        progress: bool = True,
        pub_result: Any = None,
    ) -> Any:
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
        correct = self._corrector.distribution_of(
            read_options(method, absent_neighbors), correction
        )
        pubs, is_single = read_pubs(
            _either(data, pub_result),
            circuit,
            self._calibration,
            qubits=qubits,
            clbits=clbits,
            shots=shots,
            post_select=post_select,
        )
        results = self._corrector.distributions_of_pubs(pubs, correct, progress)
        return results[0] if is_single else results

    def expectation_values(
        self,
        data: Any = None,
        circuit: Any = None,
        diagonal: Any = None,
        post_select: Any = None,
        *,
        qubits: Any = None,
        clbits: Iterable[int] | str | None = None,
        shots: int | None = None,
        method: str = "auto",
        absent_neighbors: str | None = None,
        progress: bool = True,
        pub_result: Any = None,
    ) -> Any:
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
        results = self._corrector.means_of_pubs(
            pubs, diagonals, options, clbits is not None, progress
        )
        return results[0] if is_single else results

    @overload
    def correct_shots(
        self,
        data: OnePub,
        circuit: QuantumCircuit | None = None,
        *,
        qubits: Qubits | None = None,
        clbits: Clbits | None = None,
        seed: Seed = None,
        shots: int | None = None,
        absent_neighbors: str | None = None,
        progress: bool = True,
    ) -> BitArray: ...

    @overload
    def correct_shots(
        self,
        data: ManyPubs,
        circuit: Circuits | None = None,
        *,
        qubits: Qubits | None = None,
        clbits: Clbits | None = None,
        seed: Seed = None,
        shots: int | None = None,
        absent_neighbors: str | None = None,
        progress: bool = True,
    ) -> list[BitArray]: ...

    def correct_shots(
        self,
        data: OnePub | ManyPubs,
        circuit: Circuits | None = None,
        *,
        qubits: Qubits | None = None,
        clbits: Clbits | None = None,
        seed: Seed = None,
        shots: int | None = None,
        absent_neighbors: str | None = None,
        progress: bool = True,
    ) -> BitArray | list[BitArray]:
        """As many shots again, distributed as they were before the readout, at any width.

        Few bits change, and the shots keep their order. A single bit is no more often right than
        before, and the scatter of these shots is not an error bar. For a parity of many qubits,
        use :meth:`expectation_values`.

        The arguments are those of :meth:`mitigate`. Mid-circuit clbits stay as they were read,
        with a warning. The readings of a qubit that is read twice in a row are made to agree.

        Args:
            seed: Makes the result repeat.

        Returns:
            A ``BitArray`` of the data's shape and shots, whose bit i is clbit i. For a job, a
            whole result or a list, a list with one for each pub.

        Example:
            >>> mitigator = PairCorrelatedMitigator.from_counts(
            ...     {"0": {"0": 900, "1": 100}, "1": {"0": 200, "1": 800}}
            ... )
            >>> bits = mitigator.correct_shots({"0": 200, "1": 800}, qubits=[0])
            >>> bits.num_shots, bits.get_counts()["1"] > 990
            (1000, True)
        """
        options, rng = read_options("auto", absent_neighbors), generator(seed)
        pubs, is_single = read_pubs(
            as_raw(data),
            circuit,
            self._calibration,
            qubits=qubits,
            clbits=clbits,
            shots=shots,
            post_select=KEEP_AS_READ,
        )
        results = correct_pubs(self._corrector.planner, pubs, options, rng, progress)
        return results[0] if is_single else results

    def assignment_matrix(
        self, qubits: Iterable[int] | None = None, *, absent_neighbors: str | None = None
    ) -> Floats:
        """The matrix T, indexed [measured, prepared], for up to 14 qubits."""
        return dense_matrix(self._dense_model(qubits, absent_neighbors))

    def mitigation_matrix(
        self, qubits: Iterable[int] | None = None, *, absent_neighbors: str | None = None
    ) -> Floats:
        """The inverse of :meth:`assignment_matrix`."""
        model = self._dense_model(qubits, absent_neighbors)
        require_alive(model)
        return invert(dense_matrix(model), model, range(model.size))

    def sampling_overhead(self, qubits: Iterable[int] | None = None) -> float:
        """At worst, how many times more shots a corrected value needs: ``||T^-1||_1`` squared."""
        gain = self._corrector.planner.amplification(calibrated_qubits(qubits, self.qubits))
        return gain * gain

    def stddev_upper_bound(self, shots: int, qubits: Iterable[int] | None = None) -> float:
        """The most shot noise in the corrected mean of an observable with values in [-1, 1]."""
        return (self.sampling_overhead(qubits) / whole_number(shots, "shots", 1)) ** 0.5

    def to_local(self, qubits: Iterable[int] | None = None) -> LocalReadoutMitigator:
        """The product model, averaged over spectators, as a stock mitigator.

        It drops all correlations; for tomography, use :meth:`to_measurement_basis`. Its qubits
        are in ascending order, the only one in which the stock class is right.
        """
        model = self._calibration.model
        chosen = sorted(calibrated_qubits(qubits, self.qubits))
        dead = sorted(set(chosen).intersection(self.verdict.dead_qubits))
        if dead:
            warn(
                f"Qubit(s) {listing(dead)} are dead, and the stock mitigator will not refuse them."
            )
        rates = model.average_flip_rates()[[model.index_of[qubit] for qubit in chosen]]
        with np.errstate(divide="ignore"):
            return LocalReadoutMitigator(list(single_qubit_matrices(rates)), chosen)

    def to_measurement_basis(self, qubits: Iterable[int] | None = None) -> MeasurementBasis:
        """Pauli measurements with these readout errors, correlations included, for tomography.

        Pass it as ``measurement_basis`` to ``StateTomography`` or ``ProcessTomography``.

        Args:
            qubits: The physical qubits that the tomography measures, in its order; at most 5. By
                default the register. Other qubits are taken as idle.
        """
        chosen = calibrated_qubits(qubits, self.qubits)
        if len(chosen) > MAX_TOMOGRAPHY_QUBITS:
            raise SpamPairsError(
                f"A measurement basis is limited to {MAX_TOMOGRAPHY_QUBITS} qubits, not "
                f"{len(chosen)}. Pass the `qubits` that the tomography measures."
            )
        model = self._dense_model(chosen, None)
        require_alive(model)
        if flaws := flaws_on_use(self.verdict, chosen):
            warn(flaws)
        return CorrelatedMeasurementBasis(chosen, dense_matrix(model))

    def to_pauli_lindblad_map(self, num_qubits: int | None = None) -> PauliLindbladMap:
        """The readout under measurement twirling, as X generators on physical qubits.

        Pass it to qiskit-mitigation as ``measure_noise_data``. It holds the pairs, the weak ones
        and the clusters, and leaves out the :attr:`preparation_errors`. Qubits that were not
        calibrated have no errors in it, and dead ones a fidelity near 0. Some rates may be
        negative. It needs Qiskit 2.1.

        Args:
            num_qubits: The width of the map. By default that of the device if it is known, and
                otherwise just enough for the calibrated qubits.
        """
        if num_qubits is None:
            num_qubits = max(self.provenance.device_qubits or 0, max(self.qubits) + 1)
        width = whole_number(num_qubits, "num_qubits", 1)
        if width > MAX_INDEX:
            raise SpamPairsError(f"`num_qubits` is limited to {MAX_INDEX}, not {width}.")
        return pauli_lindblad_map(self._calibration.model, self.verdict.dead_qubits, width)

    def to_target(self, target: Target | BackendV2) -> Target:
        """A copy of the ``Target``, with the measured readout errors, for the transpiler.

        A calibrated qubit's ``measure`` gets its mean flip rate, crosstalk included, and a dead
        qubit's gets 1. Everything else stays as it was. A backend stands for its ``target``.
        """
        given = target.target if isinstance(target, BackendV2) else target
        return target_with_errors(self._calibration.model, self.verdict.dead_qubits, given)

    def __repr__(self) -> str:
        backend = f" of {self.provenance.backend!r}" if self.provenance.backend else ""
        model = self._calibration.model
        counts = {
            "qubit": model.size,
            "spectator effect": sum(map(len, self.neighborhoods.values())),
            "pair": len(model.pairs),
        }
        summary = ", ".join(f"{count} {name}{'s' * (count != 1)}" for name, count in counts.items())
        return (
            f"<PairCorrelatedMitigator{backend}: {summary}, mean error "
            f"{model.average_flip_rates().mean():.1%}, quality {self.verdict.quality}>"
        )

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError("A PairCorrelatedMitigator is immutable.")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError("A PairCorrelatedMitigator is immutable.")

    def __reduce__(self) -> tuple[type, tuple[str]]:
        # Pickled as the saved format, so that pickles outlive changes to the internals.
        return type(self), (to_text(self._calibration),)

    def __deepcopy__(self, memo: dict[int, Any]) -> PairCorrelatedMitigator:
        return self

    def _dense_model(self, qubits: Iterable[int] | None, absent: str | None) -> ReadoutModel:
        model = self._calibration.model
        chosen = calibrated_qubits(qubits, self.qubits)
        require_dense_size(len(chosen))
        averaged = range(model.size) if read_options("auto", absent).absent == "unknown" else ()
        return model.restrict([model.index_of[qubit] for qubit in chosen], averaged)


def calibration_of(mitigator: PairCorrelatedMitigator) -> Calibration:
    """The way in for the diagnostics and the figures."""
    if not isinstance(mitigator, PairCorrelatedMitigator):
        raise SpamPairsError(
            f"Expected a PairCorrelatedMitigator, not a {type(mitigator).__name__}. Get one with "
            "`PairCorrelatedMitigator.from_experiment_data` or `load`."
        )
    return mitigator._calibration


def corrector_of(mitigator: PairCorrelatedMitigator) -> Corrector:
    """The way in for the primitives."""
    return mitigator._corrector


def _with_problems_announced(mitigator: PairCorrelatedMitigator) -> PairCorrelatedMitigator:
    if mitigator.verdict.problems:
        warn("The calibration's quality is bad. " + " ".join(mitigator.verdict.problems))
    if mitigator.verdict.missing_states:
        warn(missing_finding(mitigator.verdict.missing_states))
    return mitigator


def _either(data: Any, pub_result: Any) -> Any:
    if (data is None) == (pub_result is None):
        raise SpamPairsError("Pass the data to correct, once, as the first argument.")
    return as_raw(pub_result if data is None else data)
