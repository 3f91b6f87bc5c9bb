"""The calibration experiment."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import StatevectorSampler
from qiskit.providers import BackendV2, Options
from qiskit.providers.basic_provider import BasicSimulator
from qiskit_experiments.framework import BaseExperiment, ExperimentConfig, ExperimentData

from .analysis import PairCorrelatedReadoutAnalysis
from .bits import Bits, to_strings
from .design.designs import DESIGNS, design_states
from .design.neighborhoods import Neighborhoods, resolve_neighborhoods
from .errors import SpamPairsError, listing
from .execution import submission as execution
from .execution.devices import describe_device, device_coupling, working_qubits
from .inputs.arguments import index_list, neighborhood_spec, one_of, whole_number
from .inputs.counts import IQ_DATA


class PairCorrelatedReadoutExperiment(BaseExperiment):
    """Prepare classical states and measure them, to calibrate correlated readout errors.

    Experiment options, for ``set_experiment_options``:

    ``num_circuits`` (int)
        The size of the packed design. By default 64 up to 8 qubits, 128 up to 156, and 32 more
        for each doubling; all states if that is fewer; more if given neighbourhoods need it.
    ``seed`` (int)
        Chooses the packed states and the order of the circuits. By default 0.
    ``max_circuits`` (int)
        The most circuits in one job. Jobs are also split to stay within 10 million executions.

    Args:
        physical_qubits: Bit i of a prepared state is ``physical_qubits[i]``. By default, all of
            the backend's qubits that it does not mark as faulty.
        backend: The backend. It can also be given to :meth:`run`.
        neighborhoods: The qubits whose state may affect each qubit's readout. ``"auto"`` learns
            them from the data. Otherwise a number of hops on the device's coupling map,
            ``"all"``, or a mapping from physical qubits to physical qubits.
        design: ``"packed"`` shares circuits between all neighbourhoods. ``"filtered"`` prepares
            the paper's filtered states, and ``"complete"`` all 2^n.

    Raises:
        SpamPairsError: An argument is invalid, or the design needs more than 16384 circuits.
    """

    def __init__(
        self,
        physical_qubits: Iterable[int] | None = None,
        backend: BackendV2 | None = None,
        *,
        neighborhoods: str | int | Mapping[int, Iterable[int]] = "auto",
        design: str = "packed",
    ) -> None:
        if backend is not None and not isinstance(backend, BackendV2):
            raise SpamPairsError(f"`backend` must be a BackendV2, not a {type(backend).__name__}.")
        qubits = () if physical_qubits is None else index_list(physical_qubits, "physical_qubits")
        self._follows_backend = not qubits
        self._neighborhoods = neighborhood_spec(neighborhoods)
        self._design = one_of(design, "design", DESIGNS)
        self._sampler: Any = None
        self._runs_alone = self._is_component = False
        self._twirled: bool | None = None
        self._cached_states: tuple[Any, Bits] | None = None
        # The framework stores the arguments as passed, and a range would not survive JSON.
        self.__init_kwargs__.update(
            physical_qubits=list(qubits) or None, neighborhoods=self._neighborhoods
        )
        super().__init__(qubits, analysis=PairCorrelatedReadoutAnalysis(), backend=backend)
        self.analysis.set_options(estimator=self._estimator)
        needs_backend = isinstance(self._neighborhoods, int) and self._neighborhoods > 0
        can_be_refused = self._design != "packed" or self._neighborhoods != "auto"
        if can_be_refused and self.physical_qubits and not (needs_backend and backend is None):
            self._states()

    @property
    def num_circuits(self) -> int:
        """The number of circuits, known without building them."""
        return len(self._states())

    @property
    def total_shots(self) -> int:
        """Circuits times shots, which are 4096 each unless set with ``set_run_options``."""
        return self.num_circuits * self._shots

    def circuits(self) -> list[QuantumCircuit]:
        """One circuit per prepared state, which its metadata gives as ``state_label``."""
        states, qubits = self._states(), range(self.num_qubits)
        measurement = QuantumCircuit(self.num_qubits, self.num_qubits)
        measurement.barrier()
        measurement.measure(qubits, qubits)
        circuits = []
        for index, (state, label) in enumerate(zip(states, to_strings(states), strict=True)):
            circuit = measurement.copy_empty_like(f"readout_calibration_{index}")
            circuit.metadata = {"state_label": label, "physical_qubits": list(self.physical_qubits)}
            for qubit in np.flatnonzero(state).tolist():
                circuit.x(qubit)
            circuit.compose(measurement, inplace=True, copy=False)
            circuits.append(circuit)
        return circuits

    def run(
        self,
        backend: BackendV2 | None = None,
        sampler: Any = None,
        analysis: Any = "default",
        timeout: float | None = None,
        backend_run: bool | None = None,
        **run_options: Any,
    ) -> ExperimentData:
        """Run the circuits and start the analysis. The arguments are the framework's.

        Without a ``sampler``, IBM's backends, real or fake, are run through the runtime Sampler,
        and any other backend through its own ``run``.
        """
        experiment = self.copy()
        experiment._runs_alone, experiment._sampler = True, sampler
        backend = getattr(sampler, "_backend", None) or backend or self.backend
        if backend is None and isinstance(sampler, StatevectorSampler) and self.physical_qubits:
            backend = BasicSimulator()
        if not isinstance(backend, BackendV2):
            raise SpamPairsError(
                "There is no backend to transpile for. Pass a BackendV2 to `run` as `backend`, "
                "beside any sampler that has none of its own."
            )
        return super(PairCorrelatedReadoutExperiment, experiment).run(
            backend, None, analysis, timeout, backend_run, **run_options
        )

    @classmethod
    def _default_experiment_options(cls) -> Options:
        options = super()._default_experiment_options()
        options.update_options(num_circuits=None, seed=0)
        return options

    @property
    def _estimator(self) -> str:
        return "filtered" if self._design == "filtered" else "sparse"

    @property
    def _shots(self) -> int:
        shots = self.run_options.get("shots")
        if shots is None:
            return execution.default_shots(self.backend, self._sampler)
        return whole_number(shots, "shots", 1)

    def _set_backend(self, backend: BackendV2) -> None:
        if self._follows_backend:
            self._physical_qubits = index_list(working_qubits(backend), "physical_qubits")
            self._num_qubits = len(self._physical_qubits)
        size = backend.num_qubits
        beyond = [qubit for qubit in self.physical_qubits if size and qubit >= size]
        if beyond:
            raise SpamPairsError(
                f"The backend {backend.name!r} has {size} qubits, so it has no qubit "
                f"{listing(beyond)}. Choose `physical_qubits` that it has."
            )
        super()._set_backend(backend)

    def _resolved_neighborhoods(self) -> Neighborhoods | None:
        if not self.physical_qubits:
            raise SpamPairsError(
                "The experiment has no qubits. Give `physical_qubits` or a backend."
            )
        edges = device_coupling(self.backend) if isinstance(self._neighborhoods, int) else None
        return resolve_neighborhoods(self._neighborhoods, self.physical_qubits, edges)

    def _portable_neighborhoods(self) -> str | dict[str, list[int]]:
        """In a form that needs no backend and survives JSON."""
        if isinstance(self._neighborhoods, str):
            return self._neighborhoods
        qubits = self.physical_qubits
        return {
            str(qubits[index]): [qubits[other] for other in others]
            for index, others in enumerate(self._resolved_neighborhoods() or ())
        }

    def _states(self) -> Bits:
        count = self.experiment_options.num_circuits
        arguments = (
            self._design,
            self.physical_qubits,
            self._resolved_neighborhoods(),
            None if count is None else whole_number(count, "num_circuits", 2),
            whole_number(self.experiment_options.seed, "seed"),
        )
        if self._cached_states is None or self._cached_states[0] != arguments:
            self._cached_states = arguments, design_states(*arguments)
        return self._cached_states[1]

    def _finalize(self) -> None:
        if self.run_options.get("meas_level", 2) != 2:
            raise SpamPairsError(IQ_DATA)
        known, sampler = True, self._sampler
        self._is_component = not self._runs_alone
        if self._is_component:
            known, sampler = execution.composite_sampler(self.backend)
        self._twirled = execution.twirls_measurements(sampler) if known else None
        execution.warn_of_simulation_traps(self.backend, sampler, self.num_qubits)

    def _metadata(self) -> dict[str, Any]:
        """Everything that the analysis needs, since in a composite it cannot ask the experiment."""
        return super()._metadata() | {
            "planned_states": to_strings(self._states()),
            "neighborhoods": self._portable_neighborhoods(),
            "estimator": self._estimator,
            "device": describe_device(self.backend, self.physical_qubits),
            "twirled": self._twirled,
            "is_component": self._is_component,
        }

    def _transpiled_circuits(self) -> list[QuantumCircuit]:
        # That sampler has no device, and would simulate every idle qubit of a transpiled circuit.
        if isinstance(self._sampler, StatevectorSampler):
            return self.circuits()
        return super()._transpiled_circuits()

    def _max_circuits(self, backend: BackendV2 | None = None) -> int:
        limit = execution.circuits_per_job(self._shots, bool(self._twirled))
        return min(limit, super()._max_circuits(backend) or limit)

    def _run_jobs(
        self, circuits: list[QuantumCircuit], sampler: Any = None, **run_options: Any
    ) -> list[Any]:
        sampler = self._sampler if sampler is None else sampler
        run_options["shots"], per_job = self._shots, self._max_circuits()
        # The experiment data keeps this object, and a later run must not inherit these.
        self._sampler, self._runs_alone = None, False
        if self._backend_run or (sampler is None and not execution.is_from_ibm(self.backend)):
            return execution.run_on_backend(self.backend, circuits, per_job, run_options)
        run_job = super()._run_jobs
        return execution.run_on_sampler(
            self.backend, sampler, run_job, circuits, per_job, run_options
        )

    def __json_encode__(self) -> ExperimentConfig:
        """The backend is not stored, so store what was taken from it."""
        config = self.config()
        if self.backend is None:
            return config
        resolved = {
            "physical_qubits": list(self.physical_qubits),
            "neighborhoods": self._portable_neighborhoods(),
        }
        return replace(config, kwargs=config.kwargs | resolved)
