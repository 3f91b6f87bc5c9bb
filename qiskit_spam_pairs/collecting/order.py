"""Which circuit ran before which. Reset is imperfect, so a circuit's errors depend on that."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from ..provenance import RunningOrder
from ..providers.run_record import RunRecord
from .collection import CircuitResult


def predecessors(
    circuits: Sequence[CircuitResult], runs: Sequence[RunRecord]
) -> tuple[list[int | None], RunningOrder]:
    """The place in ``circuits`` of the one before each, if known, and how well that is known.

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
