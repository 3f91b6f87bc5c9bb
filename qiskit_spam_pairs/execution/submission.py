"""Carry out a plan: submit its circuits, with all that is needed to analyse the jobs alone."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from typing import Any

from qiskit import QuantumCircuit
from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

from ..providers.jobs import LabelledJob, RefusedJob, keep_result, with_labels
from .plan import RunPlan
from .route import Route, with_own_options
from .seeds import derived_seed, reseeded

DESCRIPTION_KEY = "pair_correlated"
_POLL_SECONDS = 0.01


def submit_plan(
    plan: RunPlan, circuits: Sequence[QuantumCircuit], description: Mapping[str, Any]
) -> list[Any]:
    """The first circuit of each job carries the description, so any job that survives has it.

    A refused submission becomes a failed job, so that those already paid for are kept.
    """
    route = plan.route
    # With a seed, the runtime's local mode gives all circuits of a job the same random numbers.
    one_by_one = route.seed is not None and route.sampler is not None
    one_by_one = one_by_one and isinstance(route.backend, FakeBackendV2)
    per_job = 1 if one_by_one else plan.circuits_per_job
    jobs: list[Any] = []
    for start in range(0, len(circuits), per_job):
        batch = stamped(circuits[start : start + per_job], description, start)
        try:
            jobs.append(_submit(route, batch, plan.shots, start))
        except Exception as error:
            if not jobs:
                raise
            jobs.append(RefusedJob(route.backend, error))
            continue
        # Each running job holds its own copy of the noise model.
        while one_by_one and not jobs[-1].in_final_state():
            time.sleep(_POLL_SECONDS)
    return jobs


def stamped(
    circuits: Sequence[QuantumCircuit], description: Mapping[str, Any], job: int = 0
) -> list[QuantumCircuit]:
    """Write into one job's circuits which job they are in, and what experiment they belong to."""
    for circuit in circuits:
        circuit.metadata = circuit.metadata | {"job": job}
    circuits[0].metadata[DESCRIPTION_KEY] = dict(description)
    return list(circuits)


def _submit(route: Route, circuits: list[QuantumCircuit], shots: int, start: int) -> Any:
    seed = None if route.seed is None else derived_seed(route.seed, start)
    if route.sampler is None:
        # Not through BackendSamplerV2, which would read absent `memory` as all zeros.
        options = {**route.options, "shots": shots}
        if seed is not None:
            options["seed_simulator"] = seed
        return LabelledJob(route.backend, route.backend.run(circuits, **options), circuits)
    sampler = reseeded(route.sampler, start)
    if seed is not None:
        sampler = with_own_options(sampler)
        sampler.options.simulator.seed_simulator = seed
    return with_labels(keep_result(sampler.run(circuits, shots=shots)), sampler, circuits)
