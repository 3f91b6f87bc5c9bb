"""The mitigator: what users correct their data with."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from typing import Any, NoReturn

import numpy as np
from qiskit.providers import BackendV2
from qiskit.quantum_info import PauliLindbladMap
from qiskit.transpiler import Target
from qiskit_experiments.data_processing import LocalReadoutMitigator
from qiskit_experiments.framework import ExperimentData
from qiskit_experiments.library.tomography.basis import MeasurementBasis

from .argument_types import AbsentNeighbors, Counts, JobLike
from .arguments import MAX_INDEX, calibrated_qubits, coupling_edges, index_list, whole_number
from .bits import Floats
from .calibrate import completed_from_parent, fit_run
from .calibration.record import Calibration
from .calibration.summary import Summary
from .calibration.verdict import Verdict, flaws_on_use, missing_finding, with_opening
from .errors import SpamPairsError, listing, warn
from .inputs.calibration_counts import read_calibration_counts
from .inputs.calibration_jobs import (
    collect_jobs,
    raise_any_failure,
    recover_downloads,
    replace_stored_mitigator,
    stored_mitigators,
)
from .inputs.calibration_run import CalibrationRun, read_collected, read_experiment_data
from .inputs.preparation_errors import read_preparation_errors
from .methods_for_counts import read_options
from .methods_for_results import MethodsForResults
from .mitigation.subproblem import require_alive
from .model.dense import dense_matrix, require_dense_size
from .model.links import invert
from .model.readout_model import ReadoutModel, single_qubit_matrices
from .origins import Corrector
from .provenance import Provenance, to_timestamp
from .storage.json_files import PathLike, parse_json, read_json, write_atomically
from .storage.other_tools import (
    check_device,
    import_local_mitigator,
    import_m3_file,
    pauli_lindblad_map,
    target_with_errors,
)
from .storage.saved_format import from_document, to_text
from .tomography import MAX_TOMOGRAPHY_QUBITS, CorrelatedMeasurementBasis


class PairCorrelatedMitigator(MethodsForResults):
    """Corrects readout errors that depend on other qubits' states, or that come in pairs.

    A mitigator is immutable, picklable and safe to share between threads. Get one from
    :meth:`from_experiment_data`, :meth:`from_jobs`, :meth:`from_counts`, :meth:`load`,
    :meth:`from_local` or :meth:`from_m3_file`. Bad input raises :class:`SpamPairsError`.

    The methods share these arguments. Bit 0 is always the rightmost.

    ``qubits``, ``clbits`` in the methods for counts
        Bit ``clbits[i]`` (by default bit i) of the data was read from the physical qubit
        ``qubits[i]``, and becomes bit i of the result and of the diagonal.
        Keys as wide as all calibrated qubits, with fewer ``qubits``, are taken to hold them all
        unless ``clbits`` contradicts that; the others then serve as neighbours.
    ``qubits``, ``clbits`` in :meth:`mitigate`, :meth:`expectation_values` and :meth:`correct_shots`
        Bit i of the data was read from ``qubits[i]``, and ``clbits`` picks the result's bits. They
        warn where the other meaning fits too, and differs. In all methods, ``qubits`` may be M3's
        mapping from clbits to qubits, which has one meaning.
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

    def __init__(self, calibration: str | Calibration) -> None:
        if isinstance(calibration, str):
            calibration = from_document(parse_json(calibration, "The text"), "The text")
        if not isinstance(calibration, Calibration):
            raise SpamPairsError("To make a mitigator, use one of its `from_` methods, or `load`.")
        object.__setattr__(self, "_calibration", calibration)
        object.__setattr__(self, "_corrector", Corrector(calibration))
        self._corrector.planner.warm_up()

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
    def from_jobs(
        cls, jobs: JobLike | Iterable[JobLike], qubits: Iterable[int] | None = None
    ) -> PairCorrelatedMitigator:
        """Wait for a calibration's jobs and fit a mitigator. It needs nothing but the jobs.

        If some of the jobs failed, it fits what the others hold, and warns.

        Args:
            jobs: What ``submit`` returned, or the same jobs from ``service.job``, in any order.
            qubits: If the jobs hold several calibrations, qubits of the one wanted.
        """
        wanted = () if qubits is None else index_list(qubits, "qubits")
        collected = collect_jobs(jobs)
        try:
            mitigator = cls(fit_run(read_collected(collected, wanted)))
        except SpamPairsError as error:
            if collected.losses:
                raise SpamPairsError(f"{collected.losses} {error}") from None
            raise
        if collected.losses:
            warn(f"{collected.losses} The calibration is fitted to the data of the others.")
        return _with_problems_announced(mitigator)

    @classmethod
    def from_counts(
        cls,
        counts: Mapping[Any, Counts | Sequence[Counts]] | Iterable[tuple[Any, Counts]],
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
        known, model = self._calibration.preparation, self._calibration.model
        chances = zip(known.errors.tolist(), known.after_one(model).tolist(), strict=True)
        return dict(zip(self.qubits, chances, strict=True))

    def with_preparation_errors(
        self, errors: Mapping[int, float | Sequence[float]]
    ) -> PairCorrelatedMitigator:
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
        """How far the calibration can be trusted. Print it to learn whether crosstalk matters."""
        return with_opening(self._calibration.verdict, Summary(self._calibration))

    @property
    def provenance(self) -> Provenance:
        """Where and when the calibration was taken."""
        return self._calibration.provenance

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that rebuild this mitigator."""
        return {"calibration": to_text(self._calibration)}

    def assignment_matrix(
        self, qubits: Iterable[int] | None = None, *, absent_neighbors: AbsentNeighbors = None
    ) -> Floats:
        """The matrix T, indexed [measured, prepared], for up to 14 qubits."""
        return dense_matrix(self._dense_model(qubits, absent_neighbors))

    def mitigation_matrix(
        self, qubits: Iterable[int] | None = None, *, absent_neighbors: AbsentNeighbors = None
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
        negative.

        Calibrate the whole chip for this. qiskit-mitigation twirls idle qubits too, and the map
        lacks the crosstalk from those that were not calibrated, which biases its results.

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
        qubit's gets 1. Everything else stays as it was. A backend stands for its ``target``. One
        that is known to be of another device gives a warning.
        """
        name = None
        if isinstance(target, BackendV2):
            target, name = target.target, target.name
        updated = target_with_errors(self._calibration.model, self.verdict.dead_qubits, target)
        check_device(self.provenance, target, name)
        return updated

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

    def _repr_html_(self) -> str:
        return Summary(self._calibration).html(repr(self))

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
