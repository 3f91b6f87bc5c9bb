"""A calibration that travels with a user's job, and is fitted when it is first needed."""

from __future__ import annotations

import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from ..analysis_steps import fit_run
from ..design.circuits import in_rows
from ..design.designs import REFRESH_CIRCUITS
from ..design.ordering import repeated
from ..design.packing import default_circuit_count
from ..errors import warn
from ..execution.calibration_run import read_collected
from ..execution.collection import collect_jobs
from ..execution.jobs import has_failed, status_of
from ..execution.plan import RunPlan
from ..execution.route import Route
from ..execution.submission import stamped
from ..experiment import PairCorrelatedReadoutExperiment, prepare_run
from ..mitigator import PairCorrelatedMitigator
from ..provenance import to_datetime

_MOST_CIRCUITS = 256  # a small design is repeated up to this, to spend the budget at few shots
# With fewer circuits than these, for registers up to these sizes, crosstalk cannot be located.
_FEWEST_CIRCUITS = {24: 32, np.inf: 64}


@dataclass(frozen=True)
class CalibrationRequest:
    """What to calibrate, before its shots are known."""

    qubits: tuple[int, ...]
    budget: int
    prior: PairCorrelatedMitigator | None

    @property
    def shots_range(self) -> tuple[int, int]:
        """The fewest and the most shots per circuit at which the budget is well spent."""
        size = len(self.qubits)
        needed = next(count for most, count in _FEWEST_CIRCUITS.items() if size <= most)
        needed = min(REFRESH_CIRCUITS if self.prior else needed, 1 << size)
        return -(-self.budget // (2 * _MOST_CIRCUITS)), self.budget // needed

    def prepare(
        self, route: Route, shots: int | None
    ) -> tuple[RunPlan, list[QuantumCircuit], dict[str, Any]]:
        """At the given shots per circuit, or else at those that suit the budget best."""
        experiment = PairCorrelatedReadoutExperiment(
            self.qubits, route.backend, shot_budget=self.budget, prior=self.prior
        )
        if shots is None:
            return prepare_run(experiment, route)
        affordable = min(self.budget // route.settings.executions(shots), _MOST_CIRCUITS)
        most = REFRESH_CIRCUITS if self.prior else default_circuit_count(len(self.qubits))
        experiment.set_experiment_options(
            num_circuits=affordable if affordable < 2 * most else most
        )
        experiment.set_run_options(shots=shots)
        plan, circuits, description = prepare_run(experiment, route)
        rows = repeated(len(circuits), affordable // len(circuits), np.random.default_rng(0))
        return plan, in_rows(circuits, rows), description

    def to_join_a_job(self, route: Route, shots: int | None) -> tuple[int, list[QuantumCircuit]]:
        """The shots and the circuits, which are to run after the user's own."""
        plan, circuits, description = self.prepare(route, shots)
        circuits[0].metadata["follows_foreign"] = True
        return plan.shots, stamped(circuits, description)


class LiveCalibration:
    """A calibration that is on its way, or that has arrived."""

    def __init__(
        self,
        qubits: Sequence[int],
        twirled: bool | None,
        jobs: Sequence[Any] = (),
        mitigator: PairCorrelatedMitigator | None = None,
        failure: str | None = None,
    ) -> None:
        self.qubits, self.twirled, self.jobs = frozenset(qubits), twirled, list(jobs)
        self.mitigator, self.failure = mitigator, failure
        self._submitted = time.time() if mitigator is None else -np.inf
        self._lock = threading.Lock()

    @property
    def age(self) -> float:
        """The seconds since its data was taken. One that still waits in a queue has no age yet."""
        if self.mitigator is None and not self.has_finished:
            return 0.0
        taken = self.mitigator and to_datetime(self.mitigator.provenance.time)
        return time.time() - max(self._submitted, taken.timestamp() if taken else -np.inf)

    @property
    def has_finished(self) -> bool:
        return all(status_of(job) in ("DONE", "ERROR", "CANCELLED") for job in self.jobs)

    @property
    def has_failed(self) -> bool:
        return self.mitigator is None and (
            self.failure is not None or any(map(has_failed, self.jobs))
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def resolve(self) -> PairCorrelatedMitigator | None:
        """Wait for the jobs and fit them. A failure is not raised, to spare the user's data."""
        with self._lock:
            if self.mitigator is None and self.jobs:
                try:
                    self.mitigator = PairCorrelatedMitigator(
                        fit_run(read_collected(collect_jobs(self.jobs)))
                    )
                except Exception as error:
                    self.failure = f"{type(error).__name__}: {error}"
                    return None
                self.failure, self.jobs = None, []
                if problems := self.mitigator.verdict.problems:
                    warn("The calibration's quality is bad. " + " ".join(problems))
        return self.mitigator
