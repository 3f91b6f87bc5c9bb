"""From a calibration's collected circuits to their moments and provenance."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from datetime import datetime, timezone
from typing import Any

from qiskit_experiments.framework import ExperimentData

from ..arguments import coupling_edges, index_list
from ..backends.conditions import TIME, TWIRLING, Conditions, RunRecord
from ..backends.devices import describe_device
from ..backends.plan import DESCRIPTION_KEY
from ..backends.settings import Settings
from ..calibration.moments import Circuit, Moments
from ..errors import SpamPairsError, listing, warn
from ..provenance import Provenance, RunningOrder, to_datetime, to_timestamp
from .calibration_counts import parse_states, tally_of
from .calibration_jobs import CircuitResult, Collected, collect_experiment_data

RECORD_KEY = "recorded_run"
"""In an experiment's metadata: how its jobs ran. Encoded data keeps its counts, but no jobs."""


@dataclass(frozen=True, eq=False)
class CalibrationRun:
    """A calibration's data, ready to be fitted.

    Attributes:
        description: What the experiment planned: its states, neighbourhoods, estimator and prior.
        missing: The planned states that returned no data.
        order: What is known of the order in which the circuits ran.
        record: What to keep under ``RECORD_KEY``.
    """

    qubits: tuple[int, ...]
    moments: Moments
    provenance: Provenance
    description: Mapping[str, Any]
    missing: Sequence[str]
    order: RunningOrder = RunningOrder.UNSTATED
    record: Mapping[str, Any] | None = None


def read_collected(collected: Collected, wanted: Sequence[int] = ()) -> CalibrationRun:
    """For jobs alone. If they hold several calibrations, take the one with the qubits wanted."""
    by_register: dict[tuple[int, ...], list[CircuitResult]] = defaultdict(list)
    for circuit in collected.circuits:
        by_register[tuple(circuit.metadata.get("physical_qubits", ()))].append(circuit)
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
    collected = collect_experiment_data(data)
    qubits = _qubits_of(data.metadata, collected.circuits)
    description = _description_of(data, collected.circuits, qubits)
    runs = collected.runs or _recorded_runs(description)
    return _read(qubits, collected.circuits, runs, description, data.end_datetime)


def _qubits_of(metadata: Mapping[str, Any], circuits: Sequence[CircuitResult]) -> tuple[int, ...]:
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
    return index_list(qubits, "physical_qubits")


def _description_of(
    data: ExperimentData, circuits: Sequence[CircuitResult], qubits: tuple[int, ...]
) -> dict[str, Any]:
    """The jobs know what was run. The experiment at hand fills the gaps, and chooses the fit."""
    is_same = list(data.metadata.get("physical_qubits") or ()) == list(qubits)
    at_hand = dict(data.metadata) if is_same else {}
    if data.experiment_type == "CorrelatedReadoutError":
        at_hand["planned_states"] = [f"{x:0{len(qubits)}b}" for x in range(1 << len(qubits))]
    choices = {key: at_hand[key] for key in ("neighborhoods", "estimator") if key in at_hand}
    known = at_hand | _description_in(circuits) | choices
    return known | {"device": known.get("device") or describe_device(data.backend, qubits)}


def _description_in(circuits: Sequence[CircuitResult]) -> dict[str, Any]:
    found = (circuit.metadata.get(DESCRIPTION_KEY) for circuit in circuits)
    return dict(next(filter(None, found), {}))


def _recorded_runs(description: Mapping[str, Any]) -> list[RunRecord]:
    """Without the jobs: what an earlier analysis read from them."""
    recorded = description.get(RECORD_KEY) or {}
    start, fields = to_datetime(recorded.get("time")), recorded.get("settings")
    run = RunRecord(Conditions(times=(start,) if start else ()))
    run = run.or_else(Settings(**fields) if fields else None)
    return [
        replace(run, job_id=job_id, loops=tuple(map(tuple, loops)))
        for job_id, loops in (recorded.get("loops") or {}).items()
    ] or [run]


def _planned_settings(description: Mapping[str, Any]) -> Settings | None:
    if description.get("settings"):
        return Settings(**description["settings"])
    twirled = description.get("twirled")  # as format 1 stored it
    return None if twirled is None else Settings(twirls_measurements=twirled)


def _as_one(runs: Sequence[RunRecord]) -> RunRecord:
    """The one way in which all the jobs ran."""
    first = next((run for run in runs if run.settings), runs[0])
    differences = {name for run in runs for name in run.conditions.differences(first.conditions)}
    if decisive := differences & {"backend", TWIRLING}:
        raise SpamPairsError(
            f"The jobs differ in their {listing(sorted(decisive))}, so they are not one "
            "calibration. Pass the jobs of one run."
        )
    if differences - {TIME}:
        warn(
            f"The jobs differ in their {listing(sorted(differences - {TIME}))}, so the calibration "
            "is an average that holds for none of them. Pass the jobs of one run."
        )
    return first


def _start_of(runs: Sequence[RunRecord]) -> datetime | None:
    """A date without a time says too little."""
    times = (each for run in runs for each in run.conditions.times)
    return min((each for each in times if isinstance(each, datetime)), default=None)


def _read(
    qubits: tuple[int, ...],
    circuits: Sequence[CircuitResult],
    runs: Sequence[RunRecord],
    description: Mapping[str, Any],
    end: datetime | None = None,
) -> CalibrationRun:
    runs = [each.or_else(_planned_settings(description)) for each in runs]
    run, start = _as_one(runs), _start_of(runs)
    settings = run.settings
    before, order = _predecessors(circuits, runs)
    if settings and settings.twirls_measurements:  # which leaves each qubit in a random state
        before, order = [None] * len(circuits), RunningOrder.UNSTATED
    masks = [_randomizations_in(circuit, settings) for circuit in circuits]
    moments = Moments.collect(_circuits(circuits, len(qubits), before, masks))
    device = description.get("device") or describe_device(run.backend, qubits)
    time = start or end or to_datetime(description.get("submitted")) or datetime.now(timezone.utc)
    origin = replace(
        _provenance_on(device),
        time=to_timestamp(time),
        job_ids=tuple(sorted({str(each.job_id) for each in circuits if each.job_id})),
        randomizations=max(masks) if settings and settings.twirls else None,
        accepts_preparation=bool(description.get("accepts_preparation")),
    )
    # A component knows its parent's run options. Where its jobs are at hand, they know better.
    origin = Conditions(**description.get("parent_options", {})).written_into(origin)
    origin = run.conditions.written_into(origin)
    labels = {circuit.metadata["state_label"] for circuit in circuits}
    missing = sorted(set(description.get("planned_states", ())) - labels)
    record = {
        "time": start and to_timestamp(start),
        "settings": settings and asdict(settings),
        "loops": {r.job_id: list(map(list, r.loops)) for r in runs if r.loops is not None},
    }
    return CalibrationRun(qubits, moments, origin, description, missing, order, record)


def _provenance_on(device: Mapping[str, Any]) -> Provenance:
    points, init_errors = device.get("coordinates"), device.get("init_errors")
    return Provenance(
        backend=device.get("backend"),
        device_qubits=device.get("device_qubits"),
        coupling=coupling_edges(device.get("coupling")),
        coordinates=points and tuple((float(x), float(y)) for x, y in points),
        default_rep_delay=device.get("default_rep_delay"),
        operations=tuple(device.get("operations", ())),
        calibration_id=device.get("calibration_id"),
        init_errors=tuple(init_errors) if init_errors else None,
    )


def _circuits(
    results: Sequence[CircuitResult], size: int, before: Sequence[int | None], masks: Sequence[int]
) -> Iterator[Circuit]:
    states = parse_states([each.metadata["state_label"] for each in results], size)
    for result, state, earlier, mask_count in zip(results, states, before, masks, strict=True):
        labels = result.metadata
        shots = result.memory if mask_count > 1 and result.memory is not None else result.counts
        tally = tally_of(labels["state_label"], shots, size * int(labels.get("readings", 1)))
        previous = None if earlier is None else states[earlier]
        # Repeats of a state stay apart, since their scatter shows what the model lacks.
        repeat = labels.get("index", 0)
        yield Circuit(state, tally, previous, mask_count, repeat, bool(labels.get("x_before_last")))


def _randomizations_in(circuit: CircuitResult, settings: Settings | None) -> int:
    """The randomizations of a circuit whose shots are in order, or else 1."""
    if circuit.randomizations or circuit.memory is None:
        return circuit.randomizations or 1
    shots = len(circuit.memory)
    # If it is unknown whether there was twirling, randomizations of the usual size do no harm.
    count, size = (settings or Settings(twirls_measurements=True)).twirling_sizes(shots)
    return count if count * size == shots else 1


def _predecessors(
    circuits: Sequence[CircuitResult], runs: Sequence[RunRecord]
) -> tuple[list[int | None], RunningOrder]:
    """The place in ``circuits`` of the one before each, if known, and how well that is known.

    Reset is imperfect, so a circuit's errors depend on that one.

    A shot loop runs one shot of each of its circuits in turn, so its first follows its last. A job
    is taken as one loop in the order of submission, unless its result names others.
    """
    jobs: dict[tuple[Any, Any], list[int]] = defaultdict(list)
    for place, circuit in enumerate(circuits):
        jobs[circuit.job_id, circuit.metadata.get("job")].append(place)
    loops_of = {run.job_id: run.loops for run in runs if run.loops is not None}
    before: list[int | None] = [None] * len(circuits)
    is_unknown = any(run.settings and run.settings.twirls_gates for run in runs)
    for (job_id, job), places in jobs.items():
        ordered = _as_submitted(circuits, places, job_id is not None, job is not None)
        loops = loops_of.get(job_id) or ()
        if not loops or list(loops) == [tuple(range(len(loops[0])))]:
            for earlier, place in _in_turn(ordered):
                # Release 0.2.0 put a calibration behind the user's circuits.
                before[place] = None if circuits[place].metadata.get("follows_foreign") else earlier
            continue
        at_pub = _by_pub(circuits, ordered, 1 + max(map(max, loops)))
        earlier_pubs: dict[int, set[int]] = defaultdict(set)
        for loop in loops:
            for earlier, pub in _in_turn(loop):
                earlier_pubs[pub].add(earlier)
        for pub, place in at_pub.items():
            if len(earlier_pubs[pub]) == 1:
                before[place] = at_pub.get(min(earlier_pubs[pub]))
        is_unknown |= not at_pub or any(len(earlier_pubs[pub]) != 1 for pub in at_pub)
    if is_unknown:
        return before, RunningOrder.UNKNOWN
    if not loops_of:
        return before, RunningOrder.UNSTATED
    count = sum(max(len(loops), 1) for loops in loops_of.values())
    return before, RunningOrder.ONE_LOOP if count == 1 else RunningOrder.SEVERAL_LOOPS


def _in_turn(loop: Sequence[int]) -> Iterator[tuple[int, int]]:
    return zip([*loop[-1:], *loop], loop, strict=False)


def _as_submitted(
    circuits: Sequence[CircuitResult], places: list[int], has_id: bool, is_stamped: bool
) -> list[int]:
    """One job's circuits in their order, or none if that is lost."""
    indices = [circuits[place].metadata.get("index") for place in places]
    if None not in indices and len(set(indices)) == len(indices) and (has_id or is_stamped):
        return [place for _, place in sorted(zip(indices, places, strict=True))]
    return places if has_id else []


def _by_pub(circuits: Sequence[CircuitResult], ordered: list[int], pubs: int) -> dict[int, int]:
    """The circuit in each of a job's pubs. A component cannot tell, unless it is in all of them."""
    known = {pub: place for place in ordered if (pub := circuits[place].pub) is not None}
    if len(known) == len(ordered):
        return known
    return dict(enumerate(ordered)) if len(ordered) == pubs else {}
