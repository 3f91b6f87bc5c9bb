"""Which qubits may affect the readout of which."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import TypeAlias

import numpy as np
import rustworkx as rx
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ..arguments import NeighborhoodSpec
from ..bits import Floats
from ..errors import SpamPairsError

Edges: TypeAlias = Sequence[tuple[int, int]]
Neighborhoods: TypeAlias = Sequence[tuple[int, ...]]
"""Per register index, the register indices of its neighbours."""


def moore_neighborhoods(
    coords: Mapping[int, Sequence[float] | float], radius: float = 1
) -> dict[int, tuple[int, ...]]:
    """For each qubit, the others within a Chebyshev distance, in any number of dimensions.

    Args:
        coords: The position of each physical qubit. On a line, a plain number will do.
        radius: The range l of the neighbourhood. In the bulk of a D-dimensional square lattice
            it holds k = (2l + 1)^D - 1 qubits, and fewer at a boundary.

    Returns:
        A mapping to pass as ``neighborhoods``.

    Raises:
        SpamPairsError: The radius is negative, or the positions are not points of one space.
    """
    if not isinstance(radius, Real) or not float(radius) >= 0:
        raise SpamPairsError(f"`radius` must be a number that is 0 or more, not {radius!r}.")
    try:
        qubits = [int(qubit) for qubit in coords]
        points = np.array([np.atleast_1d(point) for point in coords.values()], dtype=float)
        # The margin keeps a neighbour whose distance rounding has pushed just past the radius.
        near = KDTree(points).query_ball_point(points, radius * (1 + 1e-9), p=np.inf)
    except (AttributeError, TypeError, ValueError) as error:
        raise SpamPairsError(
            "`coords` must map each qubit to a finite position, all with the same number of "
            "dimensions, as in {0: (0, 0), 1: (0, 1)}."
        ) from error
    return {
        qubit: tuple(sorted(qubits[other] for other in others if qubits[other] != qubit))
        for qubit, others in zip(qubits, near, strict=True)
    }


def hop_distances(qubits: Sequence[int], edges: Edges) -> Floats:
    """Hops between the register's qubits, by any path on the device. Infinite if there is none."""
    graph: rx.PyGraph = rx.PyGraph()
    labels = dict.fromkeys([*qubits, *(qubit for edge in edges for qubit in edge)])
    node = {qubit: graph.add_node(qubit) for qubit in labels}
    graph.add_edges_from_no_data([(node[first], node[second]) for first, second in edges])
    return rx.distance_matrix(graph, null_value=np.inf)[: len(qubits), : len(qubits)]


def distances_between(
    qubits: Sequence[int], edges: Edges | None, coordinates: Sequence[Sequence[float]] | None
) -> Floats | None:
    """Hops on the device, or failing that the Chebyshev distance, (n, n)."""
    if edges is not None:
        return hop_distances(qubits, edges)
    return None if coordinates is None else cdist(coordinates, coordinates, "chebyshev")


def resolve_neighborhoods(
    spec: NeighborhoodSpec, qubits: Sequence[int], edges: Edges | None
) -> Neighborhoods | None:
    """Turn a parsed specification into register indices. ``None`` means that they are learned."""
    indices = range(len(qubits))
    if isinstance(spec, str):
        return None if spec == "auto" else [tuple(j for j in indices if j != i) for i in indices]
    if isinstance(spec, Mapping):
        return _from_mapping(spec, qubits)
    if spec == 0 or len(qubits) == 1:
        return [() for _ in indices]
    if edges is None:
        raise SpamPairsError(
            f"neighborhoods={spec} counts hops on a coupling map, and there is none here. Give a "
            'backend or a `coupling_map` that has one, or use "auto", "all" or a mapping.'
        )
    hops = hop_distances(qubits, edges)
    return [tuple(np.flatnonzero((row > 0) & (row <= spec)).tolist()) for row in hops]


def _from_mapping(spec: Mapping[int, Iterable[int]], qubits: Sequence[int]) -> Neighborhoods:
    index = {qubit: place for place, qubit in enumerate(qubits)}
    for qubit, neighbors in spec.items():
        for named in (qubit, *neighbors):
            if named not in index:
                raise SpamPairsError(
                    f"`neighborhoods` names qubit {named}, which is not being calibrated. Use "
                    "physical qubit numbers; add it to the register or drop it from the mapping."
                )
    return [
        tuple(sorted({index[other] for other in spec.get(qubit, ()) if other != qubit}))
        for qubit in qubits
    ]


def pair_spectators(neighborhoods: Neighborhoods, first: int, second: int) -> tuple[int, ...]:
    """The qubits besides the pair itself that the filter f_ij lets through."""
    return tuple(sorted({*neighborhoods[first], *neighborhoods[second]} - {first, second}))
