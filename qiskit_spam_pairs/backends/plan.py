"""A calibration's run as one value: its circuits, shots and jobs, within a route's limits."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from datetime import datetime
from typing import Any

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.primitives import StatevectorSampler
from qiskit.providers import BackendV2
from qiskit.transpiler import TranspilerError
from qiskit_ibm_runtime import IBMBackend
from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

from ..calibration.designs import in_rows, repeated
from ..errors import SpamPairsError
from ..provenance import to_timestamp
from .devices import UnnamedBackend, can_read_twice, check_qubits, least
from .jobs import RefusedJob, has_ended, with_labels
from .route import DEFAULT_SHOTS, MAX_EXECUTIONS_PER_JOB, Route
from .samplers import default_shots_of
from .settings import Settings

DESCRIPTION_KEY = "pair_correlated"
DEFAULT_BUDGET = 20_000  # about what M3 spends
SMALLEST_BUDGET = 100  # fewer shots would hardly see one error per qubit
REPEATED_READINGS = 3  # the fewest that tell a wrong start from a misreading and an excitation
SECONDS_PER_JOB = 2.0  # IBM's own figure for loading a job
_LONGEST_DEFAULT_SECONDS = 180.0  # under a third of the Open Plan's allowance for 28 days
_FEWEST_DEFAULT_SHOTS = 64  # below this, a design that large is the user's to shrink
_TOLERATED_ROUNDING = 0.25  # twirling may add this share of the shots, or one default randomization
_POLL_SECONDS = 0.01
_AS_WRITTEN = {"optimization_level": 0}


@dataclass(frozen=True, eq=False)
class RunPlan:
    """Everything that is decided before a circuit is submitted.

    Attributes:
        repeats: How often each state runs, where a circuit cannot take all its shots.
        shots: Those asked for, per circuit.
        readings: How often each circuit reads each qubit.
        circuits: As they will run. The cost is known without them.
        description: All that is needed to analyse the jobs alone.
    """

    route: Route
    qubits: tuple[int, ...]
    num_states: int
    repeats: int
    shots: int
    circuits_per_job: int
    readings: int
    circuits: Sequence[QuantumCircuit] = ()
    description: Mapping[str, Any] = field(default_factory=dict)

    @property
    def total_shots(self) -> int:
        """Those that really run."""
        return self.num_states * self.repeats * self.route.settings.executions(self.shots)

    @property
    def num_jobs(self) -> int:
        return math.ceil(self.num_states * self.repeats / self.circuits_per_job)

    @property
    def seconds(self) -> float | None:
        """The QPU time, if the backend says how long a shot takes."""
        per_shot = self.route.seconds_per_shot(self.readings)
        return per_shot and self.num_jobs * SECONDS_PER_JOB + self.total_shots * per_shot

    def check(self) -> None:
        """Refuse what the server would reject, or what we could not analyse."""
        route, settings = self.route, self.route.settings
        check_qubits(route.backend, self.qubits, twirled=settings.twirls)
        if self.readings > 1 and (obstacle := obstacle_to_separating(route)):
            raise SpamPairsError(obstacle)
        if self.circuits_per_job > 1:
            route.warn_of_shared_seed("calibration")
        cap, per_shot = settings.max_execution_time, route.seconds_per_shot(self.readings)
        if cap and per_shot and isinstance(route.backend, IBMBackend):
            per_job = self.circuits_per_job * settings.executions(self.shots)
            if (needed := min(self.total_shots, per_job) * per_shot) > cap:
                raise SpamPairsError(
                    f"A job needs about {needed:.0f} s, so max_execution_time={cap} would cancel "
                    "it with its time spent and no data. Raise that, or lower `shots` or "
                    "`shot_budget`."
                )

    def with_circuits(
        self,
        circuits: Sequence[QuantumCircuit],
        description: Mapping[str, Any],
        transpile_options: Mapping[str, Any] = _AS_WRITTEN,
    ) -> RunPlan:
        """From one circuit for each state, whose qubit i stands for ``qubits[i]``."""
        # A state vector has no device, and would simulate every idle qubit.
        if not isinstance(self.route.sampler, StatevectorSampler):
            circuits = on_device(circuits, self.route.backend, self.qubits, transpile_options)
        if self.repeats > 1:
            rows = repeated(len(circuits), self.repeats, np.random.default_rng(0))
            circuits = in_rows(circuits, rows)
        return replace(self, circuits=circuits, description=description)

    def submit(self) -> list[Any]:
        """A refused submission becomes a failed job, so that those already paid for are kept."""
        route, jobs = self.route, list[Any]()
        now = {"settings": asdict(route.settings), "submitted": to_timestamp(datetime.now())}
        for start in range(0, len(self.circuits), self.circuits_per_job):
            batch = self.circuits[start : start + self.circuits_per_job]
            batch = stamped(batch, {**self.description, **now}, start)
            try:
                job = route.submit(batch, self.shots, [start])
                jobs.append(with_labels(job, route.sampler, batch))
            except Exception as error:
                if not jobs:
                    raise
                jobs.append(RefusedJob(route.backend, error))
            # Each job that runs on a fake backend holds its own copy of the noise model.
            is_last = len(jobs) == self.num_jobs
            while isinstance(route.backend, FakeBackendV2) and not (is_last or has_ended(jobs[-1])):
                time.sleep(_POLL_SECONDS)
        return jobs


def plan_run(
    route: Route,
    qubits: tuple[int, ...],
    num_states: int,
    readings: int,
    *,
    shots: int | None = None,
    shot_budget: int | None = None,
    most_shots: int | None = None,
    most_circuits: int | None = None,
) -> RunPlan:
    """``shots`` are those of a state. The last two arguments add to the route's own limits."""
    settings, limits = route.settings, route.limits
    if shot_budget is not None:
        shots = _shots_within(shot_budget, num_states, shots, settings)
    elif shots is None:
        shots = _default_shots(route, num_states, readings)
    repeats = math.ceil(shots / (least(limits.shots, most_shots) or shots))
    shots //= repeats
    executions = settings.executions(shots)
    rounding = max(_TOLERATED_ROUNDING * shots, Settings(twirls_gates=True).executions(1))
    if not shots <= executions <= shots + rounding:
        count, size = settings.twirling_sizes(shots)
        raise SpamPairsError(
            f"The twirling options `num_randomizations` and `shots_per_randomization` make {count} "
            f'x {size} = {executions} shots per circuit, in place of {shots}. Set them to "auto", '
            f"or pass shots={executions}."
        )
    if executions > MAX_EXECUTIONS_PER_JOB:
        raise SpamPairsError(
            f"{executions} shots per circuit exceed the limit of {MAX_EXECUTIONS_PER_JOB} "
            "executions per job. Use fewer shots, and more circuits through `num_circuits`."
        )
    per_job = least(limits.circuits_per_job(executions), most_circuits) or math.inf
    per_job = min(per_job, MAX_EXECUTIONS_PER_JOB // executions)
    return RunPlan(route, qubits, num_states, repeats, shots, int(per_job), readings)


def obstacle_to_separating(route: Route) -> str | None:
    """Why this route cannot read a qubit repeatedly, if it cannot."""
    if route.settings.twirls_measurements:
        return (
            "Measurement twirling hides which state is read, so `separate_preparation` cannot "
            "work with it. Turn one of them off."
        )
    if isinstance(route.sampler, StatevectorSampler) or not can_read_twice(route.backend):
        return (
            f"{route.backend.name!r} cannot read a qubit twice in one circuit, as "
            "`separate_preparation` needs. Leave it off, and give any known values to "
            "`with_preparation_errors`."
        )
    return None


def on_device(
    circuits: Sequence[QuantumCircuit],
    backend: BackendV2,
    qubits: Sequence[int],
    options: Mapping[str, Any],
) -> list[QuantumCircuit]:
    """The circuits on their physical qubits. Transpiling is slow, and most devices need none."""
    target, names = backend.target, {name for each in circuits for name in each.count_ops()}
    is_native = options == _AS_WRITTEN and all(
        target.instruction_supported(name, (q,)) for name in names - {"barrier"} for q in qubits
    )
    if is_native or isinstance(backend, UnnamedBackend):
        width = max(qubits) + 1 if backend.coupling_map is None else backend.num_qubits
        return [_widened(circuit, width, qubits) for circuit in circuits]
    try:
        return transpile(list(circuits), backend, **{**options, "initial_layout": list(qubits)})
    except TranspilerError as error:
        raise SpamPairsError(
            f"The calibration cannot be transpiled for {backend.name!r}: {error.message} "
            "Leave out the qubits that lack an X gate or a measurement."
        ) from error


def stamped(
    circuits: Sequence[QuantumCircuit], description: Mapping[str, Any], job: int = 0
) -> list[QuantumCircuit]:
    """Write into one job's circuits which job they are in, and what run they belong to."""
    for circuit in circuits:
        circuit.metadata = circuit.metadata | {"job": job}
    circuits[0].metadata[DESCRIPTION_KEY] = dict(description)
    return list(circuits)


def _widened(circuit: QuantumCircuit, width: int, qubits: Sequence[int]) -> QuantumCircuit:
    wide = QuantumCircuit(width, name=circuit.name, metadata=circuit.metadata)
    wide.add_register(*circuit.cregs)
    wide.compose(circuit, qubits, inplace=True, copy=False)
    return wide


def _default_shots(route: Route, num_states: int, readings: int) -> int:
    shots = DEFAULT_SHOTS
    if route.gives_counts:
        shots = max(shots, least(route.backend.options.get("shots")) or 0)
    elif own := default_shots_of(route.sampler):
        return own
    if per_shot := route.seconds_per_shot(readings):
        affordable = (_LONGEST_DEFAULT_SECONDS - SECONDS_PER_JOB) / (num_states * per_shot)
        shots = min(shots, max(_FEWEST_DEFAULT_SHOTS, int(affordable)))
    return _rounded_down(shots, route.settings) or shots


def _shots_within(budget: int, num_circuits: int, asked: int | None, settings: Settings) -> int:
    shots = asked or _rounded_down(budget // num_circuits, settings) or 1
    needed = num_circuits * settings.executions(shots)
    if needed > budget:
        raise SpamPairsError(
            f"{num_circuits} circuits of {settings.executions(shots)} shots make {needed}, which "
            f"is over the `shot_budget` of {budget}. Raise it, or leave `shots`, `num_circuits` "
            "and the sizes of any twirling unset."
        )
    return shots


def _rounded_down(shots: int, settings: Settings) -> int | None:
    """The most shots, up to those given, that twirling does not round up."""
    exact = (n for n in range(shots, 0, -1) if settings.executions(n) == n)
    return next(exact, None)
