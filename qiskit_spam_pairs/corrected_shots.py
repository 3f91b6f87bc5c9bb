"""From checked pubs to a ``BitArray`` of corrected shots for each."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence

import numpy as np
from qiskit.primitives import BitArray

from .argument_types import Seed
from .bits import Bits, Tally, pack
from .errors import SpamPairsError, each_warning_once, listing, warn
from .inputs.pubs import ShotPub
from .inputs.result_forms import marked
from .mitigation.planner import Options, Planner
from .mitigation.shots.check import check
from .mitigation.shots.choice import correct
from .mitigation.shots.readout import ShotReadout, require_memory
from .progress_bar import with_progress

_TICKS_PER_POINT = 100
_LEAST_PEAK = 20  # shots; fewer can be copies of one
_FEWEST_SHOTS = 30  # with fewer, even a peak keeps much of its error


def generator(seed: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise SpamPairsError(
            f"`seed` must be a whole number, 0 or more, or a NumPy Generator, not {seed!r}."
        ) from error


@each_warning_once()
def correct_pubs(
    planner: Planner,
    pubs: Sequence[ShotPub],
    options: Options,
    rng: np.random.Generator,
    progress: bool,
) -> list[BitArray]:
    for pub in pubs:
        require_memory(pub.data.shots or 0, len(pub.clbits))
    warn_of_mid_circuit({clbit for pub in pubs for clbit in pub.as_read})
    results, advance = [], _progress_bar(sum(map(len, pubs)), progress)
    for pub in pubs:
        width = len(pub.clbits)
        points = []
        for readings in pub.points():
            readout = ShotReadout(planner, readings, options, rng)
            corrected = correct(readout, rng, advance)
            check(readout, corrected, rng)
            raw, outputs = readout.outputs(readout.raw), readout.outputs(corrected.shots)
            _check_folded_starts(planner, readings.outputs, outputs)
            points.append(pack(pub.on_clbits(raw, outputs)))
        shape = (*pub.shape, round(pub.data.shots or 0), -(-width // 8))
        octets = np.array(points, np.uint8).reshape(shape)[..., ::-1]
        results.append(marked(BitArray(np.ascontiguousarray(octets), width)))
    advance(1)  # past the end, which closes the bar
    if few := [bits.num_shots for bits in results if bits.num_shots < _FEWEST_SHOTS]:
        warn(
            f"{min(few)} shot(s) for each circuit and parameter value are too few to correct. They "
            "keep much of their readout error. Take a few hundred, or give the raw ones to "
            "`expectation_value`, which is unbiased for any number."
        )
    return results


def _check_folded_starts(planner: Planner, qubits: Sequence[int | None], shots: Bits) -> None:
    folded = planner.folded_starts
    if folded and folded.may_move_a_peak(qubits):
        tally = Tally(shots, np.ones(len(shots))).merged()
        if (peak := tally.counts.max()) >= _LEAST_PEAK:
            folded.check_peak(qubits, tally.bits, tally.counts / len(shots), peak**0.5 / len(shots))


def warn_of_mid_circuit(clbits: Collection[int]) -> None:
    if clbits:
        warn(
            f"Clbit(s) {listing(sorted(clbits), 32)} hold mid-circuit readings, or ones by another "
            "instruction than `measure`. They stay as they were read."
        )


def _progress_bar(points: int, wanted: bool) -> Callable[[float], None]:
    """A function to call with each share of a point's work that gets done."""
    total, due = points * _TICKS_PER_POINT, 0.0
    ticks = iter(with_progress(range(total), total, wanted))

    def advance(share: float) -> None:
        nonlocal due
        due += share * _TICKS_PER_POINT
        while due >= 1:
            next(ticks, None)
            due -= 1

    return advance
