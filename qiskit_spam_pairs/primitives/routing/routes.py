"""The Sampler that does the work: from whatever the user gave, and as each job needs it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

from qiskit.primitives import BackendSamplerV2, BaseSamplerV2
from qiskit.primitives.backend_sampler_v2 import Options
from qiskit.providers import BackendV2
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import Batch, SamplerV2

from ... import upstream
from ...errors import SpamPairsError
from ...execution.plan import DEFAULT_SHOTS
from ...execution.route import Route, is_runtime_sampler, with_own_options
from ...providers.devices import UnnamedBackend, is_from_ibm
from ...providers.settings import look_up
from .backend_sampler import BackendSampler, run_on_backend

# They do not change the readout, and the calibration's circuits and shots are not the user's.
_FOR_THE_USERS_CIRCUITS = [
    ("twirling", "enable_gates"),
    ("twirling", "num_randomizations"),
    ("twirling", "shots_per_randomization"),
    ("dynamical_decoupling", "enable"),
    ("max_execution_time",),
    ("environment", "max_execution_time"),
]


def route_to(sampler_or_backend: BaseSamplerV2 | BackendV2) -> Route:
    sampler = sampler_or_backend
    if isinstance(sampler, BackendV2):
        options = Options(default_shots=DEFAULT_SHOTS)
        sampler = SamplerV2(sampler) if is_from_ibm(sampler) else BackendSampler(sampler, options)
    elif upstream.is_plain_backend_sampler(sampler):
        sampler = BackendSampler(sampler.backend, sampler.options)
    elif not isinstance(sampler, BaseSamplerV2):
        raise SpamPairsError(
            f"Expected a SamplerV2 or a BackendV2, not a {type(sampler).__name__}."
        )
    backend = upstream.backend_of_sampler(sampler)
    return Route(backend if isinstance(backend, BackendV2) else UnnamedBackend(), sampler, {}, None)


def frozen(route: Route) -> Route:
    """With the options and the Batch of this moment, whatever the user changes afterwards."""
    sampler = route.sampler
    is_known = isinstance(sampler, BackendSampler | BackendSamplerV2 | AerSampler)
    if is_known or is_runtime_sampler(sampler):
        sampler = with_own_options(sampler)
    if isinstance(sampler, BackendSamplerV2):
        sampler = upstream.with_pub_runner(sampler, run_on_backend)
    if route.is_on_ibm:
        session = upstream.session_of(sampler)
        if session is not None and session.backend() not in (None, route.backend.name):
            raise SpamPairsError(
                f"The open {type(session).__name__} is on {session.backend()!r}, but this "
                f"primitive runs on {route.backend.name!r}. Call `run` outside the `with` block."
            )
        sampler = upstream.in_session(sampler, session)
    return replace(route, sampler=sampler)


def for_calibration(route: Route) -> Route:
    if not is_runtime_sampler(route.sampler):
        return route
    sampler = with_own_options(route.sampler)
    defaults = type(sampler.options)()
    for path in _FOR_THE_USERS_CIRCUITS:
        default = look_up(defaults, *path)
        if look_up(sampler.options, *path) != default:
            setattr(look_up(sampler.options, *path[:-1]), path[-1], default)
    return replace(route, sampler=sampler)


def closed_session(route: Route) -> str | None:
    """``"Batch"`` or ``"Session"``, if the route leads into one that takes no more jobs."""
    session = route.sampler.mode if route.is_on_ibm else None
    return type(session).__name__ if session and upstream.is_closed(session) else None


def outside_closed_session(route: Route) -> Route:
    if not closed_session(route):
        return route
    return replace(route, sampler=upstream.in_session(route.sampler, None))


@contextmanager
def together(route: Route, num_jobs: int) -> Iterator[Route]:
    """A route on which several jobs wait in IBM's queue as one."""
    batch = None
    if num_jobs > 1 and route.is_on_ibm and route.sampler.mode is None:
        # Without it the jobs still run, and their results say if they ran far apart.
        with suppress(Exception):
            batch = Batch(route.backend)
    if batch is None:
        yield route
        return
    try:
        yield replace(route, sampler=upstream.in_session(route.sampler, batch))
    finally:
        with suppress(Exception):  # the jobs must reach the user, and IBM closes an idle Batch
            batch.close()
