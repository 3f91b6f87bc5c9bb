"""The calibration experiment."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2, Options
from qiskit_experiments.framework import (
    BaseAnalysis,
    BaseExperiment,
    ExperimentConfig,
    ExperimentData,
)
from qiskit_ibm_runtime import IBMBackend

from . import upstream
from .analysis import PairCorrelatedReadoutAnalysis
from .arguments import flag, index_list, neighborhood_spec, one_of, whole_number
from .backends.conditions import Conditions
from .backends.devices import device_coupling, working_qubits
from .backends.jobs import RefusedJob
from .backends.plan import (
    DEFAULT_BUDGET,
    REPEATED_READINGS,
    SMALLEST_BUDGET,
    RunPlan,
    on_device,
    plan_run,
    stamped,
)
from .backends.route import DEFAULT_SHOTS, DRY_RUN, Route, foreseen_route, route_to
from .backends.samplers import shared_seed
from .backends.settings import IQ_DATA
from .bits import Bits
from .calibrate import check_prior, choose_states, describe_run
from .calibration.designs import (
    DESIGNS,
    calibration_circuits,
    in_rows,
    repeated,
    repeats_in_composite,
)
from .calibration.neighborhoods import Neighborhoods, resolve_neighborhoods
from .calibration.record import Calibration
from .errors import SpamPairsError, listing, warn
from .mitigator import PairCorrelatedMitigator, calibration_of

# A composite experiment builds its Sampler from these run options, and drops all others.
_COMPOSITE_OPTIONS = {"shots", "meas_level", "meas_return", "rep_delay", "init_qubits"}


class PairCorrelatedReadoutExperiment(BaseExperiment):
    """Prepare classical states and measure them, to calibrate correlated readout errors.

    Experiment options, for ``set_experiment_options``:

    ``num_circuits`` (int)
        The size of the packed design. By default 64 up to 8 qubits, 128 up to 156, and 32 more
        for each doubling; all states if that is fewer; more if given neighbourhoods need it.
    ``seed`` (int)
        Chooses the packed states and the order of the circuits. By default 0.
    ``max_circuits`` (int)
        The most circuits in one job. Jobs are also split to stay within the backend's limits.

    Args:
        physical_qubits: Bit i of a prepared state is ``physical_qubits[i]``. By default, all of
            the backend's qubits that are not faulty and have no faulty gate.
        backend: The backend. It can also be given to :meth:`run`.
        neighborhoods: The qubits whose state may affect each qubit's readout. ``"auto"`` learns
            them from the data. Otherwise a number of hops on the device's coupling map,
            ``"all"``, or a mapping from physical qubits to physical qubits.
        design: ``"packed"`` shares circuits between all neighbourhoods. ``"filtered"`` prepares
            the paper's filtered states, and ``"complete"`` all 2^n.
        shot_budget: The most shots to spend, over all circuits. The experiment then chooses the
            circuits and the shots. 20,000 is about what M3 spends.
        prior: An earlier mitigator of the same device, to refresh from 16 circuits. Its qubits
            are the default ones, and the budget is 20,000 shots unless you set it or ``shots``.
        separate_preparation: Read each qubit three times, to measure how often it starts in the
            wrong state. That error is then kept out of the correction. Otherwise it is corrected
            as if it were one of the readout, with a warning where that matters. ``False`` accepts
            this, and silences the warning.

    Raises:
        SpamPairsError: An argument is invalid, or the design needs more than 16384 circuits.
    """

    # Defaults for experiments that an earlier release pickled.
    _readings = 1
    _accepts_preparation = False
    _prior: PairCorrelatedMitigator | None = None
    _shot_budget: int | None = None

    def __init__(
        self,
        physical_qubits: Iterable[int] | None = None,
        backend: BackendV2 | None = None,
        *,
        neighborhoods: str | int | Mapping[int, Iterable[int]] = "auto",
        design: str = "packed",
        shot_budget: int | None = None,
        prior: PairCorrelatedMitigator | None = None,
        separate_preparation: bool | None = None,
    ) -> None:
        if backend is not None and not isinstance(backend, BackendV2):
            raise SpamPairsError(f"`backend` must be a BackendV2, not a {type(backend).__name__}.")
        qubits = () if physical_qubits is None else index_list(physical_qubits, "physical_qubits")
        self._prior = prior
        if prior is not None:
            qubits = qubits or calibration_of(prior).model.qubits
            check_prior(calibration_of(prior), qubits, Conditions())
        if shot_budget is not None:
            self._shot_budget = whole_number(shot_budget, "shot_budget", SMALLEST_BUDGET)
        self._follows_backend = not qubits
        self._neighborhoods = neighborhood_spec(neighborhoods)
        self._design = one_of(design, "design", DESIGNS)
        if prior is not None and self._design != "packed":
            raise SpamPairsError("A `prior` chooses its own circuits. Leave `design` unset.")
        if separate_preparation is not None:
            separate_preparation = flag(separate_preparation, "separate_preparation")
        self._readings = REPEATED_READINGS if separate_preparation else 1
        self._accepts_preparation = separate_preparation is False
        self._cached_states: tuple[Any, Bits] | None = None
        upstream.replace_stored_arguments(
            self,
            physical_qubits=list(qubits) or None,
            neighborhoods=self._neighborhoods,
            shot_budget=self._shot_budget,
            separate_preparation=separate_preparation,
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
        """Circuits times shots.

        Unless you set them, each circuit has 4096 shots, or fewer if those would take the
        experiment's backend over three minutes.
        """
        if self.backend is None:
            within_budget = (self._budget or 0) // self.num_circuits
            return self.num_circuits * (self._asked_shots or within_budget or DEFAULT_SHOTS)
        return self._plan(self._foreseen_route).total_shots

    @property
    def estimated_seconds(self) -> float | None:
        """The QPU time on the experiment's backend, or None if the backend gives no timings.

        It follows the run options, ``shots`` and ``rep_delay`` among them. It cannot know the
        options of a Sampler that is passed to :meth:`run` later.
        """
        return None if self.backend is None else self._plan(self._foreseen_route).seconds

    def circuits(self) -> list[QuantumCircuit]:
        """One circuit per prepared state, which its metadata gives as ``state_label``."""
        return calibration_circuits(self._states(), self.physical_qubits, self._readings)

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

        Raises:
            SpamPairsError: The backend would reject the run, or its data could not be analysed.
                Nothing has been submitted then.
        """
        experiment, plan = self._prepared(backend, sampler, backend_run, run_options)
        if isinstance(analysis, BaseAnalysis):
            experiment.analysis = analysis
        data = ExperimentData(experiment=experiment)
        data.add_jobs(plan.submit(), timeout=timeout)
        return experiment.analysis.run(data) if analysis and experiment.analysis else data

    def submit(
        self, backend: BackendV2 | None = None, sampler: Any = None, **run_options: Any
    ) -> list[Any]:
        """Submit the circuits as :meth:`run` does, and return the jobs at once.

        Nothing waits in the background, so the script can end. Give the jobs to
        :meth:`PairCorrelatedMitigator.from_jobs`, now or on another day.
        """
        backend_run = run_options.pop("backend_run", None)
        _, plan = self._prepared(backend, sampler, backend_run, run_options)
        jobs = plan.submit()
        refused = [job.error_message() for job in jobs if isinstance(job, RefusedJob)]
        if refused:
            warn(
                f"{len(refused)} of {len(jobs)} jobs could not be submitted ({refused[0]}). The "
                "others are returned, and `from_jobs` fits what they hold."
            )
        return [job for job in jobs if not isinstance(job, RefusedJob)]

    @classmethod
    def _default_experiment_options(cls) -> Options:
        options = super()._default_experiment_options()
        options.update_options(num_circuits=None, seed=0)
        return options

    @property
    def _estimator(self) -> str:
        return "filtered" if self._design == "filtered" else "sparse"

    @property
    def _asked_shots(self) -> int | None:
        shots = self.run_options.get("shots")
        return None if shots is None else whole_number(shots, "shots", 1)

    @property
    def _budget(self) -> int | None:
        is_default_refresh = self._prior is not None and self._asked_shots is None
        return self._shot_budget or (DEFAULT_BUDGET if is_default_refresh else None)

    @property
    def _earlier(self) -> Calibration | None:
        return None if self._prior is None else calibration_of(self._prior)

    @property
    def _foreseen_route(self) -> Route:
        return foreseen_route(self.backend, self.run_options)

    def _prepared(
        self,
        backend: BackendV2 | None,
        sampler: Any,
        backend_run: bool | None,
        run_options: Mapping[str, Any],
    ) -> tuple[PairCorrelatedReadoutExperiment, RunPlan]:
        """A copy that is bound to the backend, and its checked plan, ready to be submitted."""
        experiment = self.copy()
        experiment.set_run_options(**run_options)
        experiment._require_classified_bits()
        if backend_run is None:
            backend_run = upstream.prefers_backend_run(self)
        options = dict(experiment.run_options)
        route = route_to(backend or self.backend, sampler, options, backend_run=backend_run)
        experiment.backend, route = route.backend, route.frozen()
        plan = experiment._checked_plan(route, Conditions.on(route.backend).under(route.settings))
        circuits, description = experiment.circuits(), experiment._description()
        return experiment, plan.with_circuits(circuits, description, dict(self.transpile_options))

    def _plan(self, route: Route) -> RunPlan:
        # On a fake backend, all circuits of a seeded job would get the same random numbers.
        runs_singly = route.original is None and shared_seed(route.sampler) is not None
        return plan_run(
            route,
            self.physical_qubits,
            self.num_circuits,
            self._readings,
            shots=self._asked_shots,
            shot_budget=self._budget,
            most_circuits=1 if runs_singly else self.experiment_options.max_circuits,
        )

    def _checked_plan(self, route: Route, conditions: Conditions) -> RunPlan:
        route.check()
        check_prior(self._earlier, self.physical_qubits, conditions)
        plan = self._plan(route)
        plan.check()
        return plan

    def _require_classified_bits(self) -> None:
        level = self.run_options.get("meas_level", 2)
        if level != 2:
            raise SpamPairsError(f"The run has meas_level={int(level)}. {IQ_DATA}")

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
        qubits, neighborhoods = self.physical_qubits, self._resolved_neighborhoods()
        seed = whole_number(self.experiment_options.seed, "seed")
        if (count := self.experiment_options.num_circuits) is not None:
            count = whole_number(count, "num_circuits", 2)
        arguments = self._design, neighborhoods, count, seed
        if self._cached_states is None or self._cached_states[0] != (qubits, arguments):
            states = choose_states(
                qubits, self._earlier, self._shot_budget, *arguments, separates=self._readings > 1
            )
            self._cached_states = (qubits, arguments), states
        return self._cached_states[1]

    def _description(self) -> dict[str, Any]:
        options = self.analysis.options if self.analysis else {}
        return describe_run(
            self._states(),
            self.physical_qubits,
            self.backend,
            self._earlier,
            accepts_preparation=self._accepts_preparation,
            neighborhoods=self._portable_neighborhoods(),
            estimator=options.get("estimator") or self._estimator,
        )

    def _metadata(self) -> dict[str, Any]:
        origin = {"follows_backend": self._follows_backend}
        return super()._metadata() | self._description() | origin

    def _max_circuits(self, backend: BackendV2 | None = None) -> int:
        return self._plan(foreseen_route(backend or self.backend, {})).circuits_per_job

    # `run` and `submit` do not use the next two hooks, so only a composite parent calls them.

    def _finalize(self) -> None:
        self._require_classified_bits()
        if self.run_options.get("dry_run"):
            raise SpamPairsError(DRY_RUN)
        dropped = sorted(set(self.run_options) - _COMPOSITE_OPTIONS)
        if dropped and isinstance(self.backend, IBMBackend):
            warn(
                f"A composite experiment ignores the run options {dropped}. Set them on a Sampler, "
                "and pass that as `sampler`."
            )
        circuits = self.num_circuits * repeats_in_composite(self._states())
        spent = (self._asked_shots or DEFAULT_SHOTS) * circuits
        if self._shot_budget and spent > self._shot_budget:
            raise SpamPairsError(
                f"In a composite experiment the parent sets the shots. They would come to "
                f"{spent}, over the `shot_budget` of {self._shot_budget}. Give the parent fewer."
            )
        route = self._foreseen_route
        if self._checked_plan(route, Conditions.on(self.backend)).repeats > 1 and self._asked_shots:
            raise SpamPairsError(
                f"{self.backend.name!r} takes at most {route.limits.shots} shots for a circuit, "
                "and in a composite experiment the parent sets them. Give the parent fewer."
            )

    def _transpiled_circuits(self) -> list[QuantumCircuit]:
        options = dict(self.transpile_options)
        transpiled = on_device(self.circuits(), self.backend, self.physical_qubits, options)
        rng = np.random.default_rng([self.experiment_options.seed, *self.physical_qubits])
        rows = repeated(len(transpiled), repeats_in_composite(self._states()), rng)
        given = {name: self.run_options.get(name) for name in ("rep_delay", "init_qubits")}
        parent = {"parent_options": given}
        return stamped(in_rows(transpiled, rows, is_component=True), self._description() | parent)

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
