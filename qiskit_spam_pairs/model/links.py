"""The model as a graph: which qubits must be inverted together.

Two qubits are linked if one is a spectator of the other, or if they flip together. The
amplification of a matrix is ||T^-1||_1, its inverse's largest sum of magnitudes in a column.
See "Blocks" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from ..bits import Floats
from ..errors import SpamPairsError, listing
from .factor import Factor
from .readout_model import ReadoutModel, physical

_PACKED_SIZE = 5  # qubits; up to here a larger table costs less than one more lookup
_MAX_EXTRA_AMPLIFICATION = 30  # over the product model's; a thousand times the shots


def linked_groups(model: ReadoutModel) -> list[list[int]]:
    """The connected components. The matrix is the tensor product of theirs."""
    groups = DisjointSet(range(model.size))
    for factor in model.factors:
        for qubit in factor.scope[1:]:
            groups.merge(factor.scope[0], qubit)
    return sorted(sorted(group) for group in groups.subsets())


def packed_together(groups: Iterable[list[int]]) -> list[list[int]]:
    """Join small independent groups, since a few larger tables are faster than many tiny ones."""
    bins: list[list[int]] = []
    for group in groups:
        roomy = [each for each in bins[-3:] if len(each) + len(group) <= _PACKED_SIZE]
        if roomy:
            roomy[0] += group
        else:
            bins.append(list(group))
    return bins


def joints_within(model: ReadoutModel, qubits: Iterable[int]) -> list[Factor]:
    members = set(qubits)
    return [joint for joint in model.joints if members.issuperset(joint.targets)]


def matrix_terms(model: ReadoutModel, qubits: Sequence[int]) -> list[Factor]:
    """Every joint flip that the matrix of these qubits holds, named or implied."""
    members = set(qubits)
    implied = [triple for triple in model.implied_triples if members.issuperset(triple.targets)]
    return joints_within(model, qubits) + implied


def spectator_strength(factor: Factor, spectator: int) -> float:
    """The most that one spectator changes the factor."""
    halves = factor.table.reshape(-1, 2, 1 << factor.scope.index(spectator))
    return float(np.abs(halves[:, 1] - halves[:, 0]).max())


def product_amplification(model: ReadoutModel, qubits: Iterable[int]) -> float:
    """The 1-norm of the inverse if the qubits were independent, each at its mean error."""
    rates = np.array(
        [model.flip_factors[qubit].table.reshape(-1, 2).mean(axis=0) for qubit in qubits]
    )
    up, down = rates.reshape(-1, 2).T
    with np.errstate(over="ignore"):
        return float(np.prod((1 + abs(up - down)) / np.maximum(abs(1 - up - down), 1e-9)))


def amplification(inverse: Floats) -> float:
    """The 1-norm of a matrix, or the largest in a stack."""
    return float(np.abs(inverse).sum(axis=-2).max())


def invert(matrices: Floats, model: ReadoutModel, qubits: Sequence[int]) -> Floats:
    try:
        inverse = np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        inverse = np.full_like(matrices, np.inf)
    require_well_conditioned(amplification(inverse), model, qubits)
    return inverse


def require_well_conditioned(gain: float, model: ReadoutModel, qubits: Sequence[int]) -> None:
    extra = gain / _MAX_EXTRA_AMPLIFICATION
    if not (extra <= 1 or extra <= product_amplification(model, qubits)):
        raise SpamPairsError(
            f"Crosstalk between qubits {strongest_link(model, qubits)} makes the readout model "
            "singular or badly conditioned. Leave one of them out."
        )


def strongest_link(model: ReadoutModel, qubits: Sequence[int]) -> str:
    """The physical qubits of the strongest crosstalk among those given, for a message."""
    links: list[tuple[float, Sequence[int]]] = [(0.0, qubits)]
    links += [(2 * np.abs(pair.table).max(), pair.targets) for pair in joints_within(model, qubits)]
    for qubit in qubits:
        factor = model.flip_factors[qubit]
        links += [(spectator_strength(factor, j), (qubit, j)) for j in factor.spectators]
    _, ends = max(links, key=lambda link: link[0])
    return listing(sorted(physical(model.qubits[qubit] for qubit in ends)))
