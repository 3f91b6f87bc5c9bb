"""From whatever a user passes to ``mitigate``, to checked pubs. Every form takes this one path."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ..arguments import is_list_of_lists, with_labels
from ..backends.conditions import read_run
from ..backends.jobs import fetch_result, is_private
from ..backends.settings import Settings, look_up
from ..calibration.record import Calibration
from ..errors import SpamPairsError, warn
from .circuit_forms import NO_CIRCUIT, Source, read_sources, source_from_qubits, sources_in_job
from .measurement_map import MeasurementMap
from .pubs import Pub
from .result_forms import as_raw, decoded, read_pub_data, split_into_pubs
from .run_checks import check_run, check_twirling, objection_to


def read_pubs(
    data: Any,
    circuits: Any,
    calibration: Calibration,
    *,
    qubits: Any = None,
    clbits: Any = None,
    shots: Any = None,
    post_select: Any = None,
    kind: type[Pub] = Pub,
) -> tuple[list[Any], bool]:
    """The pubs, and whether the data was that of a single one."""
    job = data if callable(getattr(data, "result", None)) else None
    circuits = decoded(circuits)
    if is_private(job):  # its result can be downloaded only once, so check all else first
        for source in _sources(circuits, qubits, None, None):
            one_shot = read_pub_data({"0" * (source.circuit.num_clbits or 1): 1}, None, source)
            kind(one_shot, source.circuit, calibration, clbits, post_select)
    result = decoded(data) if job is None else fetch_result(job)
    parts, is_single = split_into_pubs(as_raw(result))
    run = read_run(job, None if is_single else result)
    # The inputs of a downloaded job say how it ran, where its result does not.
    options = look_up(circuits, "params", "options") if isinstance(circuits, dict) else None
    run = run.or_else(Settings.from_options(options) if options else None)
    sources = _sources(circuits, qubits, job, parts)
    check_run(run, calibration)
    pubs = []
    for place, (part, source) in enumerate(zip(parts, sources, strict=True)):
        pub_data = read_pub_data(part, shots, source)
        pubs.append(kind(pub_data, source.circuit, calibration, clbits, post_select))
        objection = None if source.is_certain else objection_to(source.circuit, calibration)
        if objection and not _ran_as_given(source, job, place):
            warn(
                f"This circuit cannot have run on the calibrated device. {objection}. Its qubit "
                "numbers are taken as physical. Pass the transpiled circuit that ran."
            )
        # Our Sampler compared its own calibration with the job's options, which a pub lacks.
        if look_up(part, "mitigator", "provenance") is not calibration.provenance:
            check_twirling(pubs[-1], run, calibration)
    if qubits is not None and clbits is not None:
        _warn_of_two_meanings(pubs, qubits)
    return pubs, is_single


def _warn_of_two_meanings(pubs: list[Pub], qubits: Any) -> None:
    """The methods for counts pair ``qubits`` with ``clbits``, and these do not."""
    for pub, given in zip(pubs, _for_each_pub(qubits, len(pubs)), strict=True):
        every = list(pub.measured.qubit_of.values())
        is_mapping = isinstance(with_labels(given), Mapping)
        if not is_mapping and len(pub.qubits) == len(every) and pub.qubits != every:
            warn(
                "Here bit i of the data was read from `qubits[i]`, and `clbits` only picks bits. "
                "In `expectation_value` and `quasi_probabilities`, bit `clbits[i]` was read from "
                "`qubits[i]`, which gives another result. To say which you mean, pass `qubits` as "
                "a mapping from clbits to qubits."
            )
            return


def _for_each_pub(qubits: Any, count: int) -> Any:
    return qubits if is_list_of_lists(qubits) else [qubits] * count


def _sources(circuits: Any, qubits: Any, job: Any, parts: list[Any] | None) -> list[Source]:
    """``parts`` is None before the result is known."""
    if circuits is not None and qubits is not None:
        raise SpamPairsError("The circuit says which qubits were read. Leave out `qubits`.")
    if qubits is not None:
        count = 1 if parts is None else len(parts)
        sources = list(map(source_from_qubits, _for_each_pub(qubits, count)))
    elif circuits is not None:
        sources = read_sources(circuits)
    elif parts is not None and all(hasattr(part, "circuit") for part in parts):
        sources = read_sources(parts, is_certain=True)
    elif (held := job and sources_in_job(job)) is not None:
        sources = held
    else:
        raise SpamPairsError(f"This data does not hold its circuits. {NO_CIRCUIT}")
    if parts is not None and len(sources) != len(parts):
        raise SpamPairsError(
            f"There are {len(parts)} pub result(s) but {len(sources)} circuit(s). Pass one "
            "transpiled circuit for each, in the order in which they ran."
        )
    return sources


def _ran_as_given(source: Source, job: Any, place: int) -> bool:
    """A simulator runs untranspiled circuits too, and its job can confirm that."""
    held = (job and sources_in_job(job)) or []
    ours = MeasurementMap(source.circuit).qubit_of
    return place < len(held) and MeasurementMap(held[place].circuit).qubit_of == ours
