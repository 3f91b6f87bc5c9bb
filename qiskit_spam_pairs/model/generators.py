"""Joint flips as independent events, each of which flips one set of qubits all together.

An event on the set S with the rate l_S happens with chance (1 - exp(-2 l_S)) / 2. Let F_A be the
mean of (-1)^(the number of misread qubits in A). Then the rate of all events that cover A is

    G_A = sum_{S >= A} l_S = sum_{B <= A} (-1)^(|A| - |B|) ln F_B / (-2)^|A|,

and l_S = sum_{A >= S} (-1)^(|A| - |S|) G_A. For a pair with the covariance C and the flip rates p,
G = ln(1 + 4 C / ((1 - 2 p_i)(1 - 2 p_j))) / 4.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import combinations

import numpy as np

from ..bits import Floats, all_states
from .readout_model import ReadoutModel

Qubits = tuple[int, ...]
"""Indices into a register, in ascending order."""

_LEAST_RATIO = 1e-3  # only noise on a nearly dead qubit takes a ratio of fidelities below this
_NEGLIGIBLE_RATE = 1e-8  # all the pairs of a chip at this rate move no parity by 0.1%


def subsets(qubits: Qubits) -> Iterator[Qubits]:
    for size in range(1, len(qubits) + 1):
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


def twirled_flip_rates(model: ReadoutModel) -> Floats:
    """Each qubit's chance of being misread, averaged over all prepared states, (n,)."""
    rates = model.average_flip_rates().mean(axis=1)
    if model.weak is not None:
        shifts = model.weak.shifts(np.full((model.size, 1), 0.5))
        rates += shifts.mean(axis=(0, 2)) * (1 - 2 * rates)
    return rates.clip(0, 1)


def twirled_generators(model: ReadoutModel) -> dict[Qubits, float]:
    """The rate l_S of each event of the channel that is averaged over all prepared states.

    Two flip rates that depend on the same bit rise and fall together over those states. With a_ik
    the slope of p_i on the sign of bit k, that adds sum_k a_ik a_jk to their covariance.
    """
    contrasts = 1 - 2 * twirled_flip_rates(model)
    slopes = np.zeros((model.size, model.size))
    for qubit, factor in enumerate(model.flip_factors):
        signs = 2.0 * all_states(len(factor.scope)) - 1
        slopes[qubit, list(factor.scope)] = factor.table @ signs / len(signs)
    if model.weak is not None:
        slopes += model.weak.effects.mean(axis=0) / 2 * contrasts[:, None]
    small = slopes @ slopes.T / np.outer(contrasts, contrasts)
    if model.weak is not None:
        small += model.weak.joint

    cumulants = {tuple(sorted(each.targets)): each.table.mean() for each in model.joints}
    covering = [(key, covering_rate(key, k, cumulants, contrasts)) for key, k in cumulants.items()]
    covering += [((qubit,), -np.log(contrast) / 2) for qubit, contrast in enumerate(contrasts)]
    pairs = np.argwhere(np.triu(np.abs(small) > _NEGLIGIBLE_RATE, 1)).tolist()
    covering += [((i, j), small[i, j]) for i, j in pairs]
    rates: dict[Qubits, float] = defaultdict(float)
    for qubits, rate in covering:
        for subset in subsets(qubits):
            rates[subset] += (-1) ** (len(qubits) - len(subset)) * float(rate)
    return dict(sorted(rates.items(), key=lambda item: (len(item[0]), item[0])))


def chance_of(rate: Floats) -> Floats:
    return -np.expm1(-2 * rate) / 2
