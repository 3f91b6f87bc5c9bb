"""Plan a run as one value: its shots, its jobs and its cost."""

from __future__ import annotations

import math
from dataclasses import dataclass

from qiskit.providers import BackendV2

from ..errors import SpamPairsError
from ..providers.devices import configured, longest_duration
from ..providers.settings import Settings, look_up
from .route import Route

DEFAULT_SHOTS = 4096  # as in IBM's Sampler
DEFAULT_BUDGET = 20_000  # about what M3 spends
SMALLEST_BUDGET = 100  # fewer shots would hardly see one error per qubit
MAX_EXECUTIONS_PER_JOB = 10_000_000  # IBM's limit
_LONGEST_DEFAULT_SECONDS = 180.0  # under a third of the Open Plan's allowance for 28 days
_FEWEST_DEFAULT_SHOTS = 64  # below this, a design that large is the user's to shrink
_SECONDS_PER_JOB = 2.0  # IBM's own figure for loading a job
_TOLERATED_ROUNDING = 0.25  # twirling may add this share of the shots, or one default randomization


@dataclass(frozen=True, eq=False)
class RunPlan:
    """Everything that is decided before a circuit is submitted.

    Attributes:
        shots: The shots asked for, per circuit.
        readings: How often each circuit reads each qubit.
    """

    route: Route
    num_circuits: int
    shots: int
    circuits_per_job: int
    readings: int = 1

    @property
    def executions(self) -> int:
        """The shots that each circuit really gets."""
        return self.route.settings.executions(self.shots)

    @property
    def seconds(self) -> float | None:
        """The QPU time, if the backend says how long a shot takes."""
        per_shot = seconds_per_shot(self.route, self.readings)
        if per_shot is None:
            return None
        jobs = math.ceil(self.num_circuits / self.circuits_per_job)
        return jobs * _SECONDS_PER_JOB + self.num_circuits * self.executions * per_shot


def plan_run(
    route: Route,
    num_circuits: int,
    *,
    shots: int | None = None,
    shot_budget: int | None = None,
    max_circuits: int | None = None,
    readings: int = 1,
) -> RunPlan:
    settings = route.settings
    if shot_budget is not None:
        shots = _shots_within(shot_budget, num_circuits, shots, settings)
    elif shots is None:
        shots = shots_set_on(route.sampler) or _default_shots(route, num_circuits, readings)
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
    limits = [MAX_EXECUTIONS_PER_JOB // executions, max_circuits, route.backend.max_circuits]
    return RunPlan(route, num_circuits, shots, min(filter(None, limits)), readings)


def seconds_per_shot(route: Route, readings: int = 1) -> float | None:
    """The delay between shots, plus a reset, one gate and the readings."""
    backend, delay = route.backend, route.settings.rep_delay
    default = configured(backend, "default_rep_delay")
    if default is None:
        return None
    steps = {"reset": 1, "x": 1, "measure": readings}
    circuit = sum(count * longest_duration(backend, name) for name, count in steps.items())
    return (default if delay is None else delay) + circuit


def shots_set_on(sampler: object) -> int | None:
    """A Sampler's default shots, unless that is the 4096 with which IBM's Sampler comes."""
    for owner in (sampler, look_up(sampler, "options")):
        shots = look_up(owner, "default_shots")
        chosen = look_up(owner, "model_fields_set")
        if isinstance(shots, int) and (chosen is None or "default_shots" in chosen):
            return shots
    return None


def backend_default_shots(backend: BackendV2 | None) -> int:
    own = look_up(backend, "options", "shots")
    return max(DEFAULT_SHOTS, own if isinstance(own, int) else 0)


def _default_shots(route: Route, num_circuits: int, readings: int) -> int:
    shots = DEFAULT_SHOTS if route.sampler else backend_default_shots(route.backend)
    per_shot = seconds_per_shot(route, readings)
    if per_shot:
        affordable = (_LONGEST_DEFAULT_SECONDS - _SECONDS_PER_JOB) / (num_circuits * per_shot)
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
