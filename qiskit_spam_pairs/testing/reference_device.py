"""The simulated device on which the wide-register figures are measured."""

from __future__ import annotations

from functools import cache
from itertools import combinations

import numpy as np
from qiskit_ibm_runtime.fake_provider import FakeFez

from ..errors import SpamPairsError
from ..inputs.arguments import coupling_edges, whole_number
from .correlated_backend import CorrelatedReadoutBackend

_QUBITS = 156
_SPECTATOR_EFFECTS = 20
_JOINT_FLIPS = 8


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
        rng.uniform([0.003, 0.01], [0.015, 0.04], (size, 2)),
        spectator_effects=[(i, j, rng.uniform(0.01, 0.05)) for i, j in choose(_SPECTATOR_EFFECTS)],
        joint_flips=[(sorted(pair), rng.uniform(0.005, 0.03)) for pair in choose(_JOINT_FLIPS)],
        coupling_map=coupled,
        coordinates=coordinates[:size],
        seed=int(rng.integers(1 << 62)),
        name="reference_device",
    )


@cache
def _fez_layout() -> tuple[tuple[tuple[int, int], ...], list[list[float]]]:
    configuration = FakeFez().configuration()
    return coupling_edges(configuration.coupling_map) or (), configuration.coords
