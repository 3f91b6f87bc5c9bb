"""The way to a backend. ``route_to`` makes it from what the user gave, and ``submit`` takes it."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

from qiskit.primitives import BackendSamplerV2, StatevectorSampler
from qiskit.primitives.backend_sampler_v2 import Options
from qiskit.providers import BackendV2
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import Batch, IBMBackend, SamplerV2, Session

from .. import upstream
from ..errors import SpamPairsError, warn
from . import devices, samplers
from .backend_sampler import BackendSampler, run_on_backend
from .conditions import Conditions
from .devices import Limits, UnnamedBackend
from .jobs import is_passing, keep_result, patiently
from .samplers import is_runtime_sampler, run_as, with_own_options
from .settings import IQ_DATA, Settings, digest_of_other_options, look_up

DEFAULT_SHOTS = 4096  # as in IBM's Sampler
MAX_EXECUTIONS_PER_JOB = 10_000_000  # IBM's limit
DRY_RUN = (
    "A dry run returns no real readings, so there would be nothing to calibrate with, and nothing "
    "was submitted. Leave out `dry_run`; `estimated_seconds` gives the cost beforehand."
)
# The Open Plan's Batch lives 600 s, and jobs still queued then fail. Other plans give 8 hours.
_SHORTEST_SAFE_BATCH_SECONDS = 3600
_HANDLED_HERE = "shots", "meas_level", "meas_return"
_OPTION_GROUPS = "execution", "environment", "simulator"
_SAMPLER_OPTIONS = "rep_delay", "init_qubits", "max_execution_time", "job_tags", "twirling"
# They do not change the readout, and a calibration's circuits and shots are not the user's.
_FOR_THE_USERS_CIRCUITS = [
    ("twirling", "enable_gates"),
    ("twirling", "num_randomizations"),
    ("twirling", "shots_per_randomization"),
    ("dynamical_decoupling", "enable"),
    ("max_execution_time",),
    ("environment", "max_execution_time"),
]

Send = Callable[[Sequence[Any], int], Any]
"""Takes pubs and their shots, and returns their job."""


@dataclass(frozen=True, eq=False)
class Route:
    """A backend, and the Sampler that runs circuits on it.

    Attributes:
        original: The user's own Sampler, of which ``sampler`` may be a copy.
        detour: Leads each job through the ``run`` of a user's subclass of our Sampler.
        gives_counts: Whether its jobs are those of ``backend.run``, with counts.
    """

    backend: BackendV2
    sampler: Any
    original: Any = None
    detour: Callable[[Sequence[Any], int, Send], Any] | None = None
    gives_counts: bool = False

    @property
    def settings(self) -> Settings:
        options = getattr(self.sampler, "options", None)
        if isinstance(self.sampler, BackendSampler | BackendSamplerV2):
            own = {name: self.backend.options.get(name) for name in ("rep_delay", "init_qubits")}
            options = {"run_options": own | (look_up(options, "run_options") or {})}
        return Settings.from_options(options)

    @property
    def conditions(self) -> Conditions:
        """Those of a job that is submitted now. When it will run is not known."""
        if not is_runtime_sampler(self.sampler):  # which runs a copy of a fake backend
            upstream.settle_options(self.backend)
        options = digest_of_other_options(self.sampler, self.backend)
        return replace(Conditions.on(self.backend).under(self.settings), options=options)

    @property
    def limits(self) -> Limits:
        limits = devices.limits_of(self.backend)
        if is_runtime_sampler(self.sampler):
            return replace(limits, executions=MAX_EXECUTIONS_PER_JOB)
        return limits

    @property
    def is_on_ibm(self) -> bool:
        """Whether its jobs wait in IBM's queue."""
        return isinstance(self.backend, IBMBackend) and is_runtime_sampler(self.sampler)

    @property
    def closed_session(self) -> str | None:
        """``"Batch"`` or ``"Session"``, if it leads into one that takes no more jobs."""
        session = self.sampler.mode if self.is_on_ibm else None
        return type(session).__name__ if session and upstream.is_closed(session) else None

    def seconds_per_shot(self, readings: int = 1) -> float | None:
        """The delay between shots, a reset, the X gates and the readings, if the backend says."""
        backend, delay = self.backend, self.settings.rep_delay
        if (default := devices.configured(backend, "default_rep_delay")) is None:
            return None
        steps = {"reset": 1, "x": min(readings, 2), "measure": readings}
        circuit = sum(n * devices.longest_duration(backend, name) for name, n in steps.items())
        # With a delay of a microsecond, as on Nighthawk r2, the electronics set the pace.
        fastest = devices.configured(backend, "mcps") or float("inf")
        return max((default if delay is None else delay) + circuit, 1 / fastest)

    def check(self) -> None:
        """Refuse settings that the server would reject, or whose data cannot be corrected."""
        settings, backend = self.settings, self.backend
        if settings.meas_type not in (None, "classified"):
            raise SpamPairsError(f"The Sampler has meas_type={settings.meas_type!r}. {IQ_DATA}")
        if settings.rep_delay is not None:
            devices.check_rep_delay(backend, settings.rep_delay)
        if samplers.is_executor_sampler(self.sampler) and devices.runtime_would_replace(backend):
            raise devices.stand_in_error(backend)
        options = look_up(self.sampler, "options", "run_options") or {}
        is_pinned = any(map(options.get, ("verbatim", "native", "pass_manager")))
        if devices.places_qubits(backend) and not (is_pinned or upstream.is_verbatim(self.sampler)):
            warn(
                f"Without `verbatim`, {backend.name!r} places each circuit on qubits of its own "
                "choice, so a calibration may be of other qubits than your data. Pass "
                "`verbatim=True` to the experiment's `run`, or use `BackendSamplerV2(backend="
                'backend, options={"run_options": {"verbatim": True}})`.'
            )

    def warn_of_shared_seed(self, whose: str) -> None:
        if not self.is_on_ibm and (seed := samplers.shared_seed(self.sampler)) is not None:
            warn(
                f"With the seed {seed}, this Sampler may give every circuit the same random "
                f"numbers, which makes the {whose}'s error bars wrong. Leave its seed unset, or "
                "pass a backend that has a `seed_simulator` in place of the Sampler."
            )

    def submit(self, pubs: Sequence[Any], shots: int, stream: Sequence[int] | None = None) -> Any:
        """Submit one job. With a ``stream``, a seeded simulator gives it numbers of its own."""
        sampler = self.sampler if stream is None else samplers.reseeded(self.sampler, *stream)

        def send(pubs: Sequence[Any], shots: int) -> Any:
            if self.gives_counts:
                return patiently(lambda: sampler.run_for_counts(pubs, shots))
            return keep_result(patiently(lambda: run_as(self.original, sampler, pubs, shots)))

        return send(pubs, shots) if self.detour is None else self.detour(pubs, shots, send)

    def frozen(self) -> Route:
        """With the options and the Batch of this moment, whatever the user changes afterwards."""
        sampler = self.sampler
        is_known = isinstance(sampler, BackendSampler | BackendSamplerV2 | AerSampler)
        if is_known or is_runtime_sampler(sampler):
            sampler = with_own_options(sampler)
        if isinstance(sampler, BackendSamplerV2):
            sampler = upstream.with_pub_runner(sampler, run_on_backend)
        if self.is_on_ibm:
            session = upstream.session_of(sampler)
            if session is not None and session.backend() not in (None, self.backend.name):
                raise SpamPairsError(
                    f"The open {type(session).__name__} is on {session.backend()!r}, but this "
                    f"runs on {self.backend.name!r}. Call `run` outside the `with` block."
                )
            sampler = upstream.in_session(sampler, session)
        return replace(self, sampler=sampler)

    def for_calibration(self) -> Route:
        """Without what a primitive's user meant for their own circuits."""
        sampler = self.sampler
        if is_runtime_sampler(sampler):
            sampler, defaults = with_own_options(sampler), type(sampler.options)()
            for path in _FOR_THE_USERS_CIRCUITS:
                if look_up(sampler.options, *path) != (default := look_up(defaults, *path)):
                    setattr(look_up(sampler.options, *path[:-1]), path[-1], default)
        return replace(self, sampler=sampler, detour=None)

    def with_tag(self, tag: str, most_tags: int) -> Route:
        """Its jobs at IBM carry this tag too, if there is room."""
        if not self.is_on_ibm:
            return self
        sampler = with_own_options(self.sampler)
        if len(tags := list(sampler.options.environment.job_tags or ())) < most_tags:
            sampler.options.environment.job_tags = [*tags, tag]
        return replace(self, sampler=sampler)

    def outside_closed_session(self) -> Route:
        return self._in_session(None) if self.closed_session else self

    def _in_session(self, session: Session | None) -> Route:
        return replace(self, sampler=upstream.in_session(self.sampler, session))

    @contextmanager
    def together(self, num_jobs: int) -> Iterator[Route]:
        """A route on which several jobs wait in IBM's queue as one, where that risks none.

        Without it the jobs still run, and their results say if they ran far apart.
        """
        batch = None
        if num_jobs > 1 and self.is_on_ibm and self.sampler.mode is None:
            with suppress(Exception):
                batch = Batch(self.backend)
        try:
            yield self if batch is None or _may_end_soon(batch) else self._in_session(batch)
        finally:
            if batch is not None:
                with suppress(Exception):  # the jobs must reach the user; IBM closes an idle Batch
                    batch.close()


def _may_end_soon(batch: Batch) -> bool:
    """A service that cannot be asked counts as one that says so."""
    try:
        return (batch.details()["max_time"] or math.inf) < _SHORTEST_SAFE_BATCH_SECONDS
    except Exception as error:
        return is_passing(error)


def route_to(
    backend: Any = None,
    sampler: Any = None,
    run_options: Mapping[str, Any] | None = None,
    *,
    backend_run: bool = False,
) -> Route:
    """Without a sampler, IBM's backends get the runtime's, and any other is run directly.

    Args:
        backend: It gives way to the sampler's own.
        run_options: An experiment's. With them, a backend that is run directly gives counts.
    """
    options = {
        name: value
        for name, value in (run_options or {}).items()
        if name not in _HANDLED_HERE and value is not None
    }
    if options.pop("dry_run", False):
        raise SpamPairsError(DRY_RUN)
    route = Route(backend, None) if sampler is None else _through(sampler, backend)
    backend = route.backend
    # An experiment must know what to transpile for, and a state vector takes anything.
    needs_target = run_options is not None and not isinstance(route.sampler, StatevectorSampler)
    if not isinstance(backend, BackendV2) or (needs_target and isinstance(backend, UnnamedBackend)):
        raise SpamPairsError(
            "There is no backend to transpile for. Pass a BackendV2 as `backend`, beside any "
            "sampler that has none of its own."
        )
    if backend_run or (sampler is None and not devices.is_from_ibm(backend)):
        if sampler is not None:
            warn("With backend_run=True the circuits go to the backend, and `sampler` is not used.")
        return _direct(backend, options, gives_counts=run_options is not None)
    if sampler is None:
        route = Route(backend, SamplerV2(backend))
    if options and is_runtime_sampler(route.sampler):
        route = replace(route, sampler=with_own_options(route.sampler))
        options = {
            name: value
            for name, value in options.items()
            if not _set_option(route.sampler.options, name, value, route.is_on_ibm)
        }
    if options:
        warn(f"The run options {sorted(options)} are ignored: the Sampler has no such settings.")
    return route


def foreseen_route(backend: BackendV2, run_options: Mapping[str, Any]) -> Route:
    """For costs and checks where the Sampler is not ours to see, as in a composite experiment."""
    sampler = BackendSampler(backend, Options(None, None, dict(run_options)))
    return Route(backend, sampler, gives_counts=not devices.is_from_ibm(backend))


def _through(sampler: Any, backend: Any) -> Route:
    # One of our own Samplers would calibrate too, and might correct the shots.
    if isinstance(route := getattr(sampler, "_lent_route", None), Route):
        own = None if isinstance(route.backend, UnnamedBackend) else route.backend
    else:
        own = upstream.backend_of_sampler(sampler)
        is_plain = upstream.is_plain_backend_sampler(sampler)
        route = Route(own, BackendSampler(own, sampler.options) if is_plain else sampler, sampler)
    if not isinstance(own, BackendV2):
        return replace(route, backend=backend or UnnamedBackend())
    if isinstance(backend, IBMBackend) and backend.name != own.name:
        warn(f"The sampler runs on {own.name!r}, so the backend {backend.name!r} is not used.")
    return route


def _direct(backend: BackendV2, options: dict[str, Any], *, gives_counts: bool) -> Route:
    if isinstance(backend, IBMBackend):
        raise SpamPairsError("IBM's devices have no `run` any more. Leave out `backend_run`.")
    known = {*backend.options, *inspect.signature(backend.run).parameters}
    # Another vendor's `run` may well take options that it does not list.
    suspects = options if isinstance(backend, AerSimulator) else _SAMPLER_OPTIONS
    if unknown := sorted(set(options).intersection(suspects) - known):
        warn(f"The run options {unknown} are not among those of {backend.name!r}.")
    # An experiment repeats with its backend's seed. A primitive goes on drawing from that.
    own_seed = backend.options.get("seed_simulator") if gives_counts else None
    seed = options.pop("seed_simulator", own_seed)
    sampler = BackendSampler(backend, Options(DEFAULT_SHOTS, seed, options or None))
    return Route(backend, sampler, gives_counts=gives_counts)


def _set_option(options: Any, name: str, value: Any, is_device: bool) -> bool:
    """Set a run option wherever the Sampler keeps it, and say whether it has a place for it."""
    groups = [group for group in _OPTION_GROUPS if not (is_device and group == "simulator")]
    for owner in (options, *(getattr(options, group) for group in groups)):
        if name in vars(owner):
            try:
                setattr(owner, name, value)
            except (TypeError, ValueError) as error:
                raise SpamPairsError(f"The Sampler refuses `{name}={value!r}`: {error}") from error
            return True
    return False
