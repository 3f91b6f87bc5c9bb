"""From a calibration's collected circuits to their moments and provenance."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from datetime import datetime
from typing import Any

from qiskit_experiments.framework import ExperimentData

from ..arguments import coupling_edges, index_list
from ..errors import SpamPairsError, listing
from ..execution.submission import DESCRIPTION_KEY
from ..fitting.measurements.moments import Circuit, Moments
from ..inputs.calibration_counts import parse_states, tally_of
from ..provenance import Provenance, RunningOrder, to_datetime, to_timestamp
from ..providers.devices import describe_device
from ..providers.run_record import RunRecord
from ..providers.settings import Settings
from .collection import CircuitResult, Collected, collect_experiment_data
from .order import predecessors

_RECORDED_KEY = "recorded_run"


@dataclass(frozen=True, eq=False)
class CalibrationRun:
    """A calibration's data, ready to be fitted.

    Attributes:
        description: What the experiment planned: its states, neighbourhoods, estimator and prior.
        missing: The planned states that returned no data.
        order: What is known of the order in which the circuits ran.
    """

    qubits: tuple[int, ...]
    moments: Moments
    provenance: Provenance
    description: Mapping[str, Any]
    missing: Sequence[str]
    order: RunningOrder = RunningOrder.UNSTATED


def read_collected(collected: Collected, wanted: Sequence[int] = ()) -> CalibrationRun:
    """For jobs alone. If they hold several calibrations, take the one with the qubits wanted."""
    by_register: dict[tuple[int, ...], list[CircuitResult]] = {}
    for circuit in collected.circuits:
        register = tuple(circuit.metadata.get("physical_qubits", ()))
        by_register.setdefault(register, []).append(circuit)
    if not any(by_register):
        raise SpamPairsError(
            "These jobs hold no circuit of a PairCorrelatedReadoutExperiment. For a stock readout "
            "experiment, add them to its ExperimentData and use `from_experiment_data`."
        )
    matching = [register for register in by_register if register and set(wanted) <= set(register)]
    if len(matching) != 1:
        raise SpamPairsError(
            f"The jobs hold calibrations of {listing(by_register)}. Pass `qubits` that belong to "
            "exactly one of them."
        )
    circuits = by_register[matching[0]]
    return _read(matching[0], circuits, collected.runs, _description_in(circuits))


def read_experiment_data(data: ExperimentData) -> CalibrationRun:
    """Also reads the stock readout experiments, whose circuits are labelled as ours are."""
    metadata, collected = data.metadata, collect_experiment_data(data)
    circuits = collected.circuits
    if not circuits:
        raise SpamPairsError(
            "The experiment data holds no counts. Wait for its jobs, or add them with `add_jobs`; "
            "an experiment service does not store raw data."
        )
    if "component_metadata" in metadata:
        raise SpamPairsError(
            "This composite experiment holds no readout calibration. If it has not been analysed, "
            "pass `exp.analysis.run(data)`; for a stock experiment, pass that child's data."
        )
    named, ran_on = metadata.get("physical_qubits"), circuits[0].metadata.get("physical_qubits")
    # Qubits that were taken from the backend depend on which of them are faulty today.
    qubits = ran_on if ran_on and (not named or metadata.get("follows_backend")) else named
    for circuit in circuits:
        if circuit.counts is None or "state_label" not in circuit.metadata or not qubits:
            raise SpamPairsError(
                "A result lacks its counts or the metadata that names its qubits and prepared "
                "state. Pass the data of a readout calibration, with each circuit's metadata."
            )
        if list(circuit.metadata.get("physical_qubits", qubits)) != list(qubits):
            raise SpamPairsError(
                f"A circuit ran on the qubits {circuit.metadata['physical_qubits']}, but the "
                f"experiment is on {list(qubits)}. Analyse the jobs of one experiment at a time."
            )
    qubits = index_list(qubits, "physical_qubits")
    description = dict(metadata) if list(named or ()) == list(qubits) else {}
    if data.experiment_type == "CorrelatedReadoutError":
        description["planned_states"] = [f"{x:0{len(qubits)}b}" for x in range(1 << len(qubits))]
    # The experiment at hand may ask for another fit, but the jobs know what was run.
    choices = {
        key: description[key] for key in ("neighborhoods", "estimator") if key in description
    }
    description |= _description_in(circuits) | choices
    description["device"] = description.get("device") or describe_device(data.backend, qubits)
    runs = collected.runs or _recorded_runs(description, data.end_datetime)
    if collected.runs:
        # Encoded data keeps its counts but not its jobs.
        first = _agreed(runs)
        metadata[_RECORDED_KEY] = {
            "time": first.time and to_timestamp(first.time),
            "settings": first.settings and asdict(first.settings),
            "loops": {r.job_id: list(map(list, r.loops)) for r in runs if r.loops is not None},
        }
    return _read(qubits, circuits, runs, description, data.end_datetime)


def _description_in(circuits: Sequence[CircuitResult]) -> dict[str, Any]:
    found = (circuit.metadata.get(DESCRIPTION_KEY) for circuit in circuits)
    return dict(next(filter(None, found), {}))


def _recorded_runs(description: Mapping[str, Any], end: datetime | None) -> list[RunRecord]:
    """Without the jobs: what an earlier analysis read from them, or else what was planned."""
    recorded = description.get(_RECORDED_KEY) or {}
    fields = recorded.get("settings") or description.get("settings")
    if fields is None and description.get("twirled") is not None:  # as format 1 stored it
        fields = {"twirls_measurements": description["twirled"]}
    run = RunRecord(None, to_datetime(recorded.get("time") or end), fields and Settings(**fields))
    return [
        replace(run, job_id=job_id, loops=tuple(map(tuple, loops)))
        for job_id, loops in (recorded.get("loops") or {}).items()
    ] or [run]


def _agreed(runs: Sequence[RunRecord]) -> RunRecord:
    """The one way in which all the jobs ran, with the time of the first."""
    facts: dict[str, set[Any]] = {
        "backend": {run.backend_name for run in runs if run.backend_name},
        "measurement twirling": {run.settings.twirls_measurements for run in runs if run.settings},
    }
    for what, values in facts.items():
        if len(values) > 1:
            raise SpamPairsError(
                f"The jobs differ in their {what} ({listing(sorted(values))}), so they are not one "
                "calibration. Pass the jobs of one run."
            )
    return RunRecord(
        next((run.backend for run in runs if run.backend), None),
        min((run.time for run in runs if run.time), default=None),
        next((run.settings for run in runs if run.settings), None),
    )


def _read(
    qubits: tuple[int, ...],
    circuits: Sequence[CircuitResult],
    runs: Sequence[RunRecord],
    description: Mapping[str, Any],
    end: datetime | None = None,
) -> CalibrationRun:
    run, size = _agreed(runs), len(qubits)
    settings = run.settings
    twirled = None if settings is None else settings.twirls_measurements
    labels = [circuit.metadata["state_label"] for circuit in circuits]
    states = parse_states(labels, size)
    before, order = predecessors(circuits, runs)
    if twirled:  # each qubit is left in a random state, so the order does not matter
        before, order = [None] * len(states), RunningOrder.UNSTATED
    previous = [None if place is None else states[place] for place in before]
    randomizations = set()

    def read() -> Iterator[Circuit]:
        for place, circuit in enumerate(circuits):
            mask_count = _randomizations_in(circuit, settings)
            randomizations.add(mask_count)
            width = size * int(circuit.metadata.get("readings", 1))
            in_order = mask_count > 1 and circuit.memory is not None
            tally = tally_of(labels[place], circuit.memory if in_order else circuit.counts, width)
            # Repeats of a state stay apart, since their scatter shows what the model lacks.
            repeat = circuit.metadata.get("index", 0)
            has_x = bool(circuit.metadata.get("x_before_last"))
            yield Circuit(states[place], tally, previous[place], mask_count, repeat, has_x)

    moments = Moments.collect(read())
    device = description.get("device") or describe_device(run.backend, qubits)
    points, default_delay = device.get("coordinates"), device.get("default_rep_delay")
    is_randomized = settings is not None and settings.twirls
    delay = None if settings is None else settings.rep_delay
    provenance = Provenance(
        backend=device.get("backend"),
        time=to_timestamp(run.time or end or datetime.now()),
        job_ids=tuple(sorted({str(each.job_id) for each in circuits if each.job_id})),
        twirled=twirled,
        device_qubits=device.get("device_qubits"),
        coupling=coupling_edges(device.get("coupling")),
        coordinates=points and tuple((float(x), float(y)) for x, y in points),
        randomizations=max(randomizations) if is_randomized else None,
        rep_delay=default_delay if settings and delay is None else delay,
        default_rep_delay=default_delay,
        operations=tuple(device.get("operations", ())),
        init_qubits=settings is None or settings.init_qubits,
    )
    missing = sorted(set(description.get("planned_states", ())) - set(labels))
    return CalibrationRun(qubits, moments, provenance, description, missing, order)


def _randomizations_in(circuit: CircuitResult, settings: Settings | None) -> int:
    """The randomizations of a circuit whose shots are in order, or else 1."""
    if circuit.randomizations or circuit.memory is None:
        return circuit.randomizations or 1
    shots = len(circuit.memory)
    # If it is unknown whether there was twirling, randomizations of the usual size do no harm.
    count, size = (settings or Settings(twirls_measurements=True)).twirling_sizes(shots)
    return count if count * size == shots else 1
