"""The simulated devices on which the wide-register figures are measured."""

from __future__ import annotations

import math
from functools import cache
from itertools import combinations
from typing import Any

import numpy as np
from qiskit_ibm_runtime.fake_provider import FakeFez
from scipy.spatial.distance import cdist

from ..arguments import coupling_edges, whole_number
from ..bits import Flags
from ..errors import SpamPairsError
from .correlated_backend import CorrelatedReadoutBackend

_QUBITS = 156
_SPECTATOR_EFFECTS = 20
_JOINT_FLIPS = 8
_FLIP_RATE_RANGE = [0.003, 0.01], [0.015, 0.04]
_LOG_SPREAD = 0.9  # puts the largest of 30 effects at about seven times the median, as on Sycamore
_MAX_CROWDED_QUBITS = 2000


def reference_backend(num_qubits: int = _QUBITS, *, seed: int = 0) -> CorrelatedReadoutBackend:
    """A device with FakeFez's coupling map and random correlated readout errors.

    P(1|0) is uniform in 0.3-1.5% and P(0|1) in 1-4%. There are 20 spectator effects of 1-5%, and
    8 pairs that flip together with probability 0.5-3%; half of each are between uncoupled qubits.

    Args:
        num_qubits: Take only the first qubits, which are connected, and scale the numbers of
            effects, rounding up.
        seed: Chooses the errors, and seeds the shots.
    """
    size = whole_number(num_qubits, "num_qubits", 2)
    if size > _QUBITS:
        raise SpamPairsError(f"The reference device has {_QUBITS} qubits, not {size}.")
    all_edges, coordinates = _fez_layout()
    coupled = [edge for edge in all_edges if max(edge) < size]
    uncoupled = sorted(set(combinations(range(size), 2)) - set(coupled))
    rng = np.random.default_rng(seed)

    def choose(per_chip: int) -> list[list[int]]:
        count = -(-per_chip * size // _QUBITS)
        far = count // 2
        ends = [*rng.permutation(coupled)[: count - far], *rng.permutation(uncoupled)[:far]]
        return [rng.permutation(pair).tolist() for pair in ends]

    return CorrelatedReadoutBackend(
        rng.uniform(*_FLIP_RATE_RANGE, (size, 2)),
        spectator_effects=[(i, j, rng.uniform(0.01, 0.05)) for i, j in choose(_SPECTATOR_EFFECTS)],
        joint_flips=[(sorted(pair), rng.uniform(0.005, 0.03)) for pair in choose(_JOINT_FLIPS)],
        coupling_map=coupled,
        coordinates=coordinates[:size],
        seed=int(rng.integers(1 << 62)),
        name="reference_device",
    )


def imperfect_reset_backend(
    num_qubits: int = _QUBITS, *, seed: int = 0
) -> CorrelatedReadoutBackend:
    """The device of :func:`reference_backend`, with preparation errors.

    Every qubit starts wrong in 0-1% of shots. A third of them do so up to 3% more often after a
    circuit that left them in 1. Each reading also decays a 1 in 1-3% of shots, and excites a 0 in
    0.05%.

    Args:
        num_qubits: As for :func:`reference_backend`.
        seed: Chooses the errors, and seeds the shots.
    """
    reference, rng = reference_backend(num_qubits, seed=seed), np.random.default_rng([seed, 1])
    size = reference.num_qubits
    after_zero = rng.uniform(0, 0.01, size)
    memory = rng.uniform(0, 0.03, size) * (rng.permutation(size) < size / 3)
    return CorrelatedReadoutBackend(
        reference.flip_rates,
        spectator_effects=reference.spectator_effects,
        joint_flips=reference.joint_flips,
        reset_errors=np.column_stack([after_zero, after_zero + memory]),
        transitions=np.column_stack([np.full(size, 0.0005), rng.uniform(0.01, 0.03, size)]),
        coupling_map=reference.coupling_map,
        coordinates=_fez_layout()[1][:size],
        seed=int(rng.integers(1 << 62)),
        name="imperfect_reset_device",
    )


def crowded_backend(num_qubits: int = 53, *, seed: int = 0) -> CorrelatedReadoutBackend:
    """A square grid with crosstalk as dense as that recorded on Google's Sycamore.

    The flip rates are those of :func:`reference_backend`. Per qubit there are 1.15 spectator
    effects (median 1.3%, at most 9%) and 1.3 pairs that flip together (median 0.3%, at most 3.3%).
    Their sizes are log-normal, and they reach up to two steps.

    Args:
        num_qubits: The qubits, which fill the grid row by row.
        seed: Chooses the errors, and seeds the shots.
    """
    size = whole_number(num_qubits, "num_qubits", 2)
    if size > _MAX_CROWDED_QUBITS:
        raise SpamPairsError(f"The limit is {_MAX_CROWDED_QUBITS} qubits, not {size}.")
    rng = np.random.default_rng(seed)
    points = np.column_stack(np.divmod(np.arange(size), math.isqrt(size - 1) + 1)[::-1])
    steps = cdist(points, points, "cityblock")
    near = (steps > 0) & (steps <= 2)

    def choose(allowed: Flags, per_qubit: float, median: float, most: float) -> list[Any]:
        ends = rng.permutation(np.argwhere(allowed))[: round(per_qubit * size)].tolist()
        sizes = rng.lognormal(np.log(median), _LOG_SPREAD, len(ends)).clip(max=most)
        return list(zip(ends, sizes.tolist(), strict=True))

    return CorrelatedReadoutBackend(
        rng.uniform(*_FLIP_RATE_RANGE, (size, 2)),
        spectator_effects=[(*ends, shift) for ends, shift in choose(near, 1.15, 0.013, 0.09)],
        joint_flips=choose(np.triu(near), 1.3, 0.003, 0.033),
        coupling_map=np.argwhere(np.triu(steps == 1)).tolist(),
        coordinates=points.tolist(),
        seed=int(rng.integers(1 << 62)),
        name="crowded_device",
    )


@cache
def _fez_layout() -> tuple[tuple[tuple[int, int], ...], list[list[float]]]:
    configuration = FakeFez().configuration()
    return coupling_edges(configuration.coupling_map) or (), configuration.coords
