"""Refuse, before any QPU time is spent, what the server would reject or we could not analyse."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

from qiskit.providers import BackendV2
from qiskit_ibm_runtime import IBMBackend
from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

from ..errors import SpamPairsError, listing, warn
from ..providers import devices
from ..providers.devices import stand_in_error
from ..providers.settings import IQ_DATA
from .plan import RunPlan, seconds_per_shot
from .route import DRY_RUN, Route
from .seeds import shared_seed

_WIDEST_STATEVECTOR = 28  # 4 GiB
# A composite experiment builds its Sampler from these run options, and drops all others.
_COMPOSITE_OPTIONS = {"shots", "meas_level", "meas_return", "rep_delay", "init_qubits"}
_MARGIN = 1 + 1e-9  # the range is converted from microseconds, with rounding


def check_plan(plan: RunPlan, qubits: Sequence[int]) -> None:
    route, settings = plan.route, plan.route.settings
    check_settings(route)
    check_device(route.backend, qubits, settings.rep_delay, plan.readings, twirled=settings.twirls)
    if plan.readings > 1 and settings.twirls_measurements:
        raise SpamPairsError(
            "Measurement twirling hides which state is read, so `separate_preparation` cannot "
            "work with it. Turn one of them off."
        )
    warn_of_shared_seed(route, "calibration")
    cap, per_shot = settings.max_execution_time, seconds_per_shot(route, plan.readings)
    if cap and per_shot and isinstance(route.backend, IBMBackend):
        needed = min(plan.num_circuits, plan.circuits_per_job) * plan.executions * per_shot
        if needed > cap:
            raise SpamPairsError(
                f"A job needs about {needed:.0f} s, so max_execution_time={cap} would cancel it "
                "with its time spent and no data. Raise that, or lower `shots` or `shot_budget`."
            )


def check_settings(route: Route) -> None:
    """What holds for any circuits that are to be corrected."""
    settings = route.settings
    if settings.meas_type not in (None, "classified"):
        raise SpamPairsError(f"The Sampler has meas_type={settings.meas_type!r}. {IQ_DATA}")
    if settings.rep_delay is not None:
        _check_rep_delay(route.backend, settings.rep_delay)
    if _is_executor_based(route) and devices.runtime_would_replace(route.backend):
        raise stand_in_error(route.backend)


def check_component(
    backend: BackendV2, qubits: Sequence[int], run_options: Mapping[str, Any], readings: int
) -> None:
    """What can be checked for a component, which sees its parent's options but not its Sampler."""
    if run_options.get("dry_run"):
        raise SpamPairsError(DRY_RUN)
    check_device(backend, qubits, run_options.get("rep_delay"), readings, twirled=False)
    dropped = sorted(set(run_options) - _COMPOSITE_OPTIONS)
    if dropped and isinstance(backend, IBMBackend):
        warn(
            f"A composite experiment ignores the run options {dropped}. Set them on a Sampler, "
            "and pass that as `sampler`."
        )


def _is_executor_based(route: Route) -> bool:
    return type(route.sampler).__module__.startswith("qiskit_ibm_runtime.executor")


def warn_of_shared_seed(route: Route, whose: str) -> None:
    if (seed := shared_seed(route)) is not None:
        warn(
            f"With the seed {seed}, this Sampler may give every circuit the same random numbers, "
            f"which makes the {whose}'s error bars wrong. Leave its seed unset, or pass a backend "
            "that has a `seed_simulator` in place of the Sampler."
        )


def check_device(
    backend: BackendV2, qubits: Sequence[int], rep_delay: Any, readings: int, *, twirled: bool
) -> None:
    operations = devices.TWIRLED_OPERATIONS if twirled else devices.PLAIN_OPERATIONS
    faults = devices.faults(backend, qubits, operations) if backend.num_qubits else {}
    if faults:
        raise SpamPairsError(
            f"On {backend.name!r}, {listing(f'qubit {q} {fault}' for q, fault in faults.items())}. "
            "Leave such qubits out; without `physical_qubits`, the experiment does so itself."
        )
    if rep_delay is not None:
        _check_rep_delay(backend, rep_delay)
    if readings > 1 and not devices.can_read_twice(backend):
        raise SpamPairsError(
            f"{backend.name!r} cannot read a qubit twice in one circuit, as `separate_preparation` "
            "needs. Leave it off, and give any known values to `with_preparation_errors`."
        )
    if isinstance(backend, FakeBackendV2) and len(qubits) > _WIDEST_STATEVECTOR:
        warn(
            f"A fake backend is simulated with a state vector, which cannot hold {len(qubits)} "
            "qubits. Use qiskit_spam_pairs.testing.CorrelatedReadoutBackend.from_backend(backend)."
        )


def _check_rep_delay(backend: BackendV2, rep_delay: Any) -> None:
    if devices.configured(backend, "dynamic_reprate_enabled") is False and isinstance(
        backend, IBMBackend
    ):
        raise SpamPairsError(f"{backend.name!r} has a fixed `rep_delay`. Leave it unset.")
    low, high = devices.configured(backend, "rep_delay_range") or (0, float("inf"))
    if not isinstance(rep_delay, Real) or not low / _MARGIN <= float(rep_delay) <= high * _MARGIN:
        raise SpamPairsError(
            f"rep_delay={rep_delay!r} is outside the range of {backend.name!r}, which is {low:g} "
            f"to {high:g} seconds. Choose a value in that range, or leave it unset."
        )
