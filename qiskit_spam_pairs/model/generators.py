"""Joint flips as independent events, each of which flips one set of qubits all together.

An event on the set S with the rate l_S happens with chance (1 - exp(-2 l_S)) / 2. Let F_A be the
mean of (-1)^(the number of misread qubits in A). Then the rate of all events that cover A is

    G_A = sum_{S >= A} l_S = sum_{B <= A} (-1)^(|A| - |B|) ln F_B / (-2)^|A|,

and l_S = sum_{A >= S} (-1)^(|A| - |S|) G_A. For a pair with the covariance C and the flip rates p,
G = ln(1 + 4 C / ((1 - 2 p_i)(1 - 2 p_j))) / 4.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import combinations

import numpy as np

from ..bits import Floats

Qubits = tuple[int, ...]
"""Indices into a register, in ascending order."""

_LEAST_RATIO = 1e-3  # only noise on a nearly dead qubit takes a ratio of fidelities below this


def subsets(qubits: Qubits, smallest: int = 1) -> Iterator[Qubits]:
    for size in range(smallest, len(qubits) + 1):
        yield from combinations(qubits, size)


def covering_rate(
    qubits: Qubits, cumulant: Floats, others: Mapping[Qubits, float], contrasts: Floats
) -> Floats:
    """G_A for two or more qubits A.

    Args:
        cumulant: Values of the cumulant of A's flips, in any shape, which the result has too.
        others: The cumulants of smaller sets. Those left out are 0.
        contrasts: 1 - 2 p for each qubit of the register, (n,).
    """
    # F_B over the product of its contrasts: the first qubit is alone, or in a set with a cumulant.
    ratios: dict[Qubits, Floats] = {(): np.ones(())}
    total = np.zeros(np.shape(cumulant))
    for subset in subsets(qubits):
        ratio = ratios[subset[1:]]
        for partners in subsets(subset[1:]):
            joint = (subset[0], *partners)
            if joint == qubits or joint in others:
                value = cumulant if joint == qubits else others[joint]
                rest = tuple(qubit for qubit in subset if qubit not in joint)
                ratio = ratio + value * np.prod(-2 / contrasts[list(joint)]) * ratios[rest]
        ratios[subset] = ratio
        total += (-1) ** len(subset) * np.log(np.maximum(ratio, _LEAST_RATIO))
    return total / 2 ** len(qubits)


def chance_of(rate: Floats) -> Floats:
    return -np.expm1(-2 * rate) / 2
