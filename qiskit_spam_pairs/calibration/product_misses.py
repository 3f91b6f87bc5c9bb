"""What the product model, which M3 uses, would get wrong on a calibrated device.

That model gives qubit i the flip rates r_i, averaged over the other qubits' states, and so the
contrast c_i = 1 - r_i(0) - r_i(1). Let the device have the flip rates p_i(x) and the joint
cumulants k_A(x) in the prepared state x. The parity of a set S then comes out multiplied by

    F(S) = sum over families of disjoint sets A in S of
           prod_A k_A prod_{i in A} (-2 / c_i)  prod_{other i} (1 - 2 (p_i - r_i) / c_i).

The miss is F - 1. Any state is read as a mixture of basis states, so none has a larger miss than
the worst of those. See "Does crosstalk matter?" in docs/diagnostics.md.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations

import numpy as np

from ..bits import Bits, Floats, all_states, encode
from ..model.factor import Factor
from ..model.links import joints_within, matrix_terms, spectator_strength
from ..model.readout_model import ReadoutModel
from .pooled import flip_covariances, significance_threshold, spectator_effects
from .record import Calibration

_MOST_VARIED = 10  # qubits; the weaker spectators of an observable stay in 0
_MOST_JUDGED = 30  # observables of each weight; an error bar costs more than a value
_MOST_JOINT = 3  # qubits; the cumulants of larger sets are too noisy to quote in any one state
_ONE_SIDED_99 = 2.33


@dataclass(frozen=True)
class Miss:
    """The product model's error in one parity and one basis state. Qubits are physical.

    Attributes:
        qubits: The qubits of the parity.
        ones: The qubits that the state has in 1. All others are in 0.
        ideal: The parity in that state, 1 or -1.
        value: What the product model gives instead.
        error: The standard error of that.
        at_least: A lower bound on the size of the miss. The bounds of all the observables that
            could have been chosen hold together with 99% confidence.
    """

    qubits: tuple[int, ...]
    ones: tuple[int, ...]
    ideal: int
    value: float
    error: float
    at_least: float

    @property
    def size(self) -> float:
        return abs(self.value - self.ideal)


def largest_misses(calibration: Calibration) -> list[Miss]:
    """Of each Z and of the qubits that crosstalk links, in their worst states.

    Only those that noise cannot explain are listed, the most certainly large first.
    """
    model = calibration.model
    product = _ProductModel(model)
    alive = {model.index_of[q] for q in {*model.qubits} - {*calibration.verdict.dead_qubits}}
    singles = product.worst_of([(qubit,) for qubit in sorted(alive)])
    pairs = {(f.targets[0], other) for f in model.flip_factors for other in f.spectators}
    # The misses of two qubits add up in their ZZ, whether or not anything links them.
    pairs.update(combinations([model.index_of[each.qubits[0]] for each in singles[:2]], 2))
    linked = pairs | {joint.targets for joint in model.joints if len(joint.targets) <= _MOST_JOINT}
    sets = sorted({tuple(sorted(each)) for each in linked if alive.issuperset(each)})
    found = singles + product.worst_of([each for each in sets if len(each) == 2])
    found += product.worst_of([each for each in sets if len(each) > 2])
    return sorted(found, key=lambda miss: -miss.at_least)


def widest_misses(calibration: Calibration) -> list[Miss]:
    """Of the widest parity that the model can vouch for, in all-0 and in all-1."""
    model = calibration.model
    unsure = {q for each in model.clusters if len(each.targets) > _MOST_JOINT for q in each.targets}
    unsure.update(model.index_of[qubit] for qubit in calibration.verdict.unreliable_qubits)
    product, members = _ProductModel(model), sorted({*sound_qubits(calibration)} - unsure)
    return [product.miss(members, state) for state in _uniform_states(calibration) if members]


def sound_qubits(calibration: Calibration) -> list[int]:
    """The indices of the qubits that are not dead, inverted or noisy."""
    verdict = calibration.verdict
    flawed = {*verdict.dead_qubits, *verdict.inverted_qubits, *verdict.noisy_qubits}
    return [index for index, qubit in enumerate(calibration.model.qubits) if qubit not in flawed]


def bounds_on_single_effects(calibration: Calibration) -> tuple[Floats, Floats]:
    """Per sound qubit, bounds on the miss from any one effect, named by the model or not.

    A spectator effect a moves the qubit's Z by a / c, and a covariance C moves a ZZ by
    4 C / (c_i c_j). Both are averaged over all circuits. The upper bound needs no allowance for
    the number of effects, since it can fail only if that of the largest one does.

    Returns:
        The lower and the upper bounds, each with 99% confidence. An upper bound is infinite if the
        prepared states cannot show some effect on that qubit.
    """
    model, sound = calibration.model, sound_qubits(calibration)
    contrasts = np.abs(1 - model.average_flip_rates().sum(axis=1))[sound]
    spectators = [spectator_effects(calibration, own, others_idle=False) for own in (0, 1)]
    pairs = np.array(flip_covariances(calibration))[:, sound][:, :, sound]
    estimates = [*(np.array(each)[:, sound] for each in spectators), 4 * pairs / contrasts]
    sizes, errors = np.abs(np.concatenate(estimates, axis=2)) / contrasts[:, None]
    lower = np.nan_to_num(sizes - _threshold(model) * errors).max(axis=1, initial=0)
    upper = np.where(np.isnan(sizes), np.inf, sizes + _ONE_SIDED_99 * errors)
    return lower, upper.max(axis=1, initial=0)


def overstatement(calibration: Calibration) -> tuple[float, float]:
    """The factor by which wrong starts inflate the product model's widest parity, and its error.

    Its calibration takes them for misreadings, which lowers each contrast from c to c - a. So it
    multiplies a parity by prod c / (c - a).
    """
    model, known, sound = calibration.model, calibration.preparation, sound_qubits(calibration)
    contrasts = 1 - model.average_flip_rates().sum(axis=1)[sound]
    added = known.added_rates(model, _uniform_states(calibration), None).sum(axis=0)[sound]
    scale = float(np.prod(contrasts / (contrasts - added)))
    by_start = np.array([2, 1])  # a flipped start raises both rates, and a leaked one only P(1|0)
    variance = by_start @ known.covariances[sound].sum(axis=0) @ by_start
    variance += (2 * known.ambiguities[sound].sum()) ** 2
    variance += (np.sqrt(known.memory_variances[sound]).sum(axis=1) ** 2).sum() / 4
    return scale, scale * max(variance, 0) ** 0.5


def _uniform_states(calibration: Calibration) -> Bits:
    return np.repeat(all_states(1), calibration.model.size, axis=1)


def _threshold(model: ReadoutModel) -> float:
    """The fit chose among every Z and ZZ in each of their states, and among its own terms."""
    return significance_threshold(4 * model.size**2 + len(model.coefficients))


class _ProductModel:
    """Evaluates F. Qubits are indices into the register."""

    def __init__(self, device: ReadoutModel) -> None:
        self._device, self._rates = device, device.average_flip_rates()
        self._contrasts = 1 - self._rates.sum(axis=1)

    def worst_of(self, sets: Sequence[Sequence[int]]) -> list[Miss]:
        """The significant misses of some parities, each in its worst state."""
        cases = []
        for members in sets:
            states = self._states_that_matter(members)
            sizes = np.abs(self._scale(members, states) - 1)
            worst = sizes.round(12).argmax()
            cases.append((sizes[worst], members, states[worst].copy()))
        cases.sort(key=lambda case: -case[0])
        found = [self.miss(members, state) for _, members, state in cases[:_MOST_JUDGED]]
        return sorted((each for each in found if each.at_least), key=lambda each: -each.at_least)

    def miss(self, members: Sequence[int], state: Bits) -> Miss:
        device = self._device
        scale = float(self._scale(members, state[None])[0])
        # The variance is of first order in the crosstalk, and F is a product.
        error = max(abs(scale), 1) * self._variance(members, state) ** 0.5
        ideal = -1 if state[list(members)].sum() % 2 else 1
        return Miss(
            tuple(sorted(device.qubits[index] for index in members)),
            tuple(sorted(device.qubits[index] for index in np.flatnonzero(state))),
            ideal,
            ideal * scale,
            error,
            max(0.0, round(abs(scale - 1) - _threshold(device) * error, 12)),
        )

    def _factors(self, members: Sequence[int]) -> list[Factor]:
        device = self._device
        return [device.flip_factors[qubit] for qubit in members] + joints_within(device, members)

    def _states_that_matter(self, members: Sequence[int]) -> Bits:
        """Every state of these qubits and of their strongest spectators, (S, n)."""
        links = [
            (spectator_strength(f, j), j) for f in self._factors(members) for j in f.spectators
        ]
        ranked = dict.fromkeys([*members, *(qubit for _, qubit in sorted(links, reverse=True))])
        varied = list(ranked)[:_MOST_VARIED]
        states = np.zeros((1 << len(varied), self._device.size), np.uint8)
        states[:, varied] = all_states(len(varied))
        return states

    def _chances_of_one(self, states: Bits) -> Floats:
        return np.where(states, 1 - self._rates[:, 1], self._rates[:, 0])

    def _scale(self, members: Sequence[int], states: Bits) -> Floats:
        """F in each of S states, (S,).

        The sum is exact for each named set. A wider parity takes from each such set the factor
        that its own subsets do not explain, as if the sets flipped independently of each other.
        """
        device, members = self._device, list(members)
        rates = np.array([device.flip_factors[qubit].at(states) for qubit in members])
        own, weak_pairs = states.T[members], 0.0
        if device.weak is not None:
            up, down = device.weak.shifts(self._chances_of_one(states).T, np.array(members))
            rates += np.where(own, down, up) - (up + down) * rates
            weak_pairs = 2 * device.weak.joint[np.ix_(members, members)].sum()
        excess = rates - np.take_along_axis(self._rates[members], own, axis=1)
        alone = dict(zip(members, 1 - 2 * excess / self._contrasts[members, None], strict=True))
        joints = {
            frozenset(joint.targets): joint.at(states) * self._gain(joint)
            for joint in matrix_terms(device, members)
        }

        @cache
        def exact(qubits: frozenset[int]) -> Floats | float:
            if not qubits:
                return 1.0
            first = min(qubits)
            together = (
                k * exact(qubits - a) for a, k in joints.items() if first in a and a <= qubits
            )
            return alone[first] * exact(qubits - {first}) + sum(together)

        shares = {frozenset([qubit]): values for qubit, values in alone.items()}
        for qubits in sorted(joints, key=len):
            explained = math.prod(share for part, share in shares.items() if part < qubits)
            shares[qubits] = exact(qubits) / np.where(explained, explained, 1)
        return np.prod(list(shares.values()), axis=0) * np.exp(weak_pairs)

    def _gain(self, factor: Factor) -> float:
        """The derivative of F by a factor's value, without crosstalk."""
        return float(np.prod(-2 / self._contrasts[list(factor.targets)]))

    def _variance(self, members: Sequence[int], state: Bits) -> float:
        device, by_factor = self._device, []
        for factor in self._factors(members):
            weights, cell = np.zeros(len(factor.table)), int(encode(state[None], factor.scope)[0])
            if len(factor.targets) == 1:
                weights[cell % 2 :: 2] = -2 / len(weights)  # r_i comes from the same table
            weights[cell] += 1
            by_factor.append((factor, weights * self._gain(factor)))
        gradient = device.gradient(by_factor)
        parts, members = device.uncertainty.parts_of(gradient), list(members)
        own = members, state[members]
        ones = self._chances_of_one(state).sum() - self._chances_of_one(state)[members]
        parts.slopes[own] = -2 * (ones + state[members] - device.uncertainty.centres[own])
        if parts.weak_pairs.size:
            parts.weak_pairs[np.ix_(members, members)] = 4
        scatter = 4 * device.uncertainty.scatter[own] / self._contrasts[members] ** 2
        # Measured columns leave no crosstalk out. Their scatter is a later circuit's drift.
        return device.variance_from(gradient) + (0 if device.is_saturated else float(scatter.sum()))
