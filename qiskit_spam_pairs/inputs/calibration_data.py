"""Fit a calibration to counts, given directly or held in an ``ExperimentData``."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import datetime, timezone
from typing import Any

from qiskit_experiments.framework import ExperimentData

from ..bits import Bits, Tally, to_strings
from ..calibration import ESTIMATORS, Calibration, Provenance, calibrate
from ..design.designs import MAX_CIRCUITS
from ..design.neighborhoods import resolve_neighborhoods
from ..errors import SpamPairsError
from ..execution.devices import describe_device
from ..fitting.moments import Moments
from .arguments import coupling_edges, index_list, neighborhood_spec, one_of
from .counts import IQ_DATA, parse_keys, parse_tally

_MAX_INPUT_CIRCUITS = 4 * MAX_CIRCUITS


def calibrate_counts(
    counts: Any,
    qubits: Any,
    neighborhoods: Any,
    estimator: Any,
    provenance: Provenance,
    *,
    shots: Any = None,
    planned: Sequence[str] = (),
) -> Calibration:
    """``counts`` maps prepared states to counts or lists of counts, or is a list of such pairs."""
    estimator = one_of(estimator, "estimator", ESTIMATORS)
    entries = _entries(counts)
    keys = parse_keys([state for state, _ in entries])
    if qubits is None and not keys.width_is_known:
        raise SpamPairsError("Integer, hex and 0b states have no width. Pass `qubits` as well.")
    qubits = index_list(range(keys.width) if qubits is None else qubits, "qubits")
    states = keys.as_wide_as(
        len(qubits), "prepared states", "Pass one qubit for each of their bits."
    )
    resolved = resolve_neighborhoods(neighborhood_spec(neighborhoods), qubits, provenance.coupling)
    labels = to_strings(states)

    def circuits() -> Iterator[tuple[Bits, Tally]]:
        for state, label, (_, data) in zip(states, labels, entries, strict=True):
            try:
                yield state, parse_tally(data, len(qubits), shots)
            except SpamPairsError as error:
                raise SpamPairsError(f"For the prepared state {label}: {error}") from error

    moments = Moments.collect(circuits())
    provenance = replace(
        provenance,
        shots=round(float(moments.shots.sum())),
        time=provenance.time or _timestamp(datetime.now()),
    )
    missing = sorted(set(planned) - set(labels))
    return calibrate(moments, qubits, resolved, estimator, provenance, missing)


def calibrate_experiment_data(
    data: ExperimentData, neighborhoods: Any = None, estimator: str | None = None
) -> Calibration:
    """Also reads the stock readout experiments, whose circuits are labelled as ours are."""
    metadata, circuits = data.metadata, data.data()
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
    qubits = metadata.get("physical_qubits") or circuits[0].get("metadata", {}).get(
        "physical_qubits"
    )
    for circuit in circuits:
        labels = circuit.get("metadata") or {}
        if "counts" not in circuit and circuit.get("meas_level") == 1:
            raise SpamPairsError(IQ_DATA)
        if "counts" not in circuit or "state_label" not in labels or qubits is None:
            raise SpamPairsError(
                "A result lacks its counts or the metadata that names its qubits and prepared "
                "state. Pass the data of a readout calibration, with each circuit's metadata."
            )
        if list(labels.get("physical_qubits", qubits)) != list(qubits):
            raise SpamPairsError(
                f"A circuit ran on the qubits {labels['physical_qubits']}, but the experiment is "
                f"on {list(qubits)}. Analyse the jobs of one experiment at a time."
            )
    device = metadata.get("device") or describe_device(data.backend, qubits)
    points = device.get("coordinates")
    provenance = Provenance(
        backend=device.get("backend"),
        time=_timestamp(data.end_datetime) if data.end_datetime else None,
        job_ids=tuple(sorted({str(each["job_id"]) for each in circuits if each.get("job_id")})),
        twirled=metadata.get("twirled"),
        device_qubits=device.get("device_qubits"),
        coupling=coupling_edges(device.get("coupling")),
        coordinates=points and tuple((float(x), float(y)) for x, y in points),
    )
    planned = metadata.get("planned_states", ())
    if data.experiment_type == "CorrelatedReadoutError":
        planned = [format(state, f"0{len(qubits)}b") for state in range(1 << len(qubits))]
    return calibrate_counts(
        [(circuit["metadata"]["state_label"], circuit["counts"]) for circuit in circuits],
        qubits,
        metadata.get("neighborhoods", "auto") if neighborhoods is None else neighborhoods,
        estimator or metadata.get("estimator", "sparse"),
        provenance,
        planned=planned,
    )


def _entries(counts: Any) -> list[tuple[Any, Any]]:
    try:
        entries = [
            (state, data)
            for state, value in (counts.items() if isinstance(counts, Mapping) else counts)
            for data in (value if isinstance(value, list | tuple) else [value])
        ]
    except (TypeError, ValueError) as error:
        raise SpamPairsError(
            'Expected a mapping from prepared states to counts, as in {"01": {"01": 98, "00": 2}}.'
        ) from error
    if not 0 < len(entries) <= _MAX_INPUT_CIRCUITS:
        raise SpamPairsError(
            f"A calibration needs the counts of between 1 and {_MAX_INPUT_CIRCUITS} circuits; "
            f"these are {len(entries) or 'empty'}."
        )
    return entries


def _timestamp(moment: datetime) -> str:
    return moment.astimezone(timezone.utc).isoformat(timespec="seconds")
