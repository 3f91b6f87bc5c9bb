"""The circuits and shots of a calibration that runs beside a user's job."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import StatevectorSampler

from ...design.circuits import in_rows
from ...design.ordering import repeated
from ...execution.plan import RunPlan
from ...execution.route import Route, is_runtime_sampler
from ...execution.submission import submit_plan
from ...experiment import PairCorrelatedReadoutExperiment, prepare_run
from ...mitigator import PairCorrelatedMitigator
from ...providers.devices import most_shots
from ..routing.routes import for_calibration

_MOST_CIRCUITS = 256  # some providers charge for each, so a mere guess at a cap adds no more


@dataclass(frozen=True, eq=False)
class CalibrationPlan:
    """A checked calibration that has not been submitted."""

    qubits: tuple[int, ...]
    run: RunPlan
    circuits: list[QuantumCircuit]
    description: dict[str, Any]

    def submit(self, route: Route) -> list[Any]:
        run = replace(self.run, route=for_calibration(route))
        return submit_plan(run, self.circuits, self.description)


def plan_calibration(
    route: Route,
    qubits: tuple[int, ...],
    budget: int,
    prior: PairCorrelatedMitigator | None,
    users_shots: int,
) -> CalibrationPlan:
    """Where a circuit may take only so many shots, the states are repeated to spend the budget."""
    experiment = PairCorrelatedReadoutExperiment(
        qubits, route.backend, shot_budget=budget, prior=prior
    )
    run, circuits, description = prepare_run(experiment, for_calibration(route))
    cap = most_shots(route.backend)
    if cap is None and not (
        is_runtime_sampler(route.sampler) or isinstance(route.sampler, StatevectorSampler)
    ):
        # Not every provider states its cap, but the user's own shots are within it.
        cap = max(users_shots, budget // _MOST_CIRCUITS)
    if cap is not None and run.shots > cap:
        times = math.ceil(run.shots / cap)
        circuits = in_rows(circuits, repeated(len(circuits), times, np.random.default_rng(0)))
        run = replace(run, num_circuits=len(circuits), shots=run.shots // times)
    return CalibrationPlan(qubits, run, circuits, description)
