"""Binomial regression of a rate on patterns of prepared bits, allowing for extra scatter.

For S circuits, the rates r (S,) are modelled as offsets + X b. Each column of X (S, terms) says
which circuits match one pattern. Circuit s has the weight N_s / (phi r_s (1 - r_s)), for N_s shots
and a scatter phi of at least 1. See "The sparse fit" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy.special import chdtrc, entr

from ..bits import Bits, Floats, Ints, encode

Pattern: TypeAlias = tuple[tuple[int, int], ...]
"""(qubit, prepared value) conditions, sorted, that must all hold."""

_ITERATIONS = 3  # the weights settle to a percent by then
_UNLIKELY = 0.01  # residuals this improbable are worth a longer search
_FLOOR_OF_EVENTS = 0.01  # in all shots; it keeps the logarithm of a predicted rate finite
# With few states, scatter cannot be told from an effect. They are topped up to this many
# degrees of freedom with imagined ones that scatter like shot noise.
MIN_FREEDOM = 8


@dataclass(frozen=True, eq=False)
class Response:
    """The measured rate of one event in each prepared state.

    Attributes:
        states: The prepared states.
        targets: The qubits that the event is about. States that agree on them form a group,
            which has its own base rate and its own scatter.
        rates: The measured rates.
        trials: The number of shots behind each.
        offsets: The part of each rate that is known beforehand.
        jumps: Further regressors that stand for drift. They are fitted but not kept.
        memory: By the target's own bit, the regressor for reset memory. Nor is that kept.
    """

    states: Bits
    targets: tuple[int, ...]
    rates: Floats
    trials: Floats
    offsets: Floats
    jumps: tuple[Floats, ...] = ()
    memory: Mapping[int, Floats] = field(default_factory=dict)

    @property
    def left_out(self) -> list[Floats]:
        return [*self.jumps, *self.memory.values()]

    @cached_property
    def _cells(self) -> tuple[Ints, Ints]:
        return np.unique(encode(self.states, self.targets), return_inverse=True)

    @property
    def cells(self) -> Ints:
        """The prepared states of the targets that occur."""
        return self._cells[0]

    @property
    def groups(self) -> Ints:
        return self._cells[1]

    @cached_property
    def base_patterns(self) -> tuple[Pattern, ...]:
        return tuple(own_pattern(self.targets, cell) for cell in self.cells.tolist())

    @cached_property
    def group_rates(self) -> Floats:
        """For each state, the mean rate of its group."""
        events = np.bincount(self.groups, self.rates * self.trials)
        return (events / np.bincount(self.groups, self.trials))[self.groups]

    @cached_property
    def freedom(self) -> Floats:
        return np.bincount(self.groups) - 1.0

    @cached_property
    def imagined_freedom(self) -> Floats:
        return np.maximum(0, MIN_FREEDOM - self.freedom)

    def indicator(self, pattern: Pattern) -> Floats:
        if pattern not in self._indicators:
            matches = np.ones(len(self.states))
            for qubit, value in pattern:
                matches *= self.states[:, qubit] == value
            self._indicators[pattern] = matches
        return self._indicators[pattern]

    @cached_property
    def _indicators(self) -> dict[Pattern, Floats]:
        return {}

    @cached_property
    def _entropy(self) -> Floats:
        return entr(self.rates) + entr(1 - self.rates)

    def deviances(self, predicted: Floats) -> Floats:
        """Per group, the misfit in units of shot noise. It suits rare events, unlike chi^2."""
        margin = _FLOOR_OF_EVENTS / self.trials.sum()
        predicted = predicted.clip(margin, 1 - margin)
        each = -self.rates * np.log(predicted) - (1 - self.rates) * np.log(1 - predicted)
        return np.bincount(self.groups, 2 * self.trials * (each - self._entropy))

    def precision(self, predicted: Floats) -> Floats:
        margin = np.minimum(0.5 / self.trials, 0.25)
        predicted = predicted.clip(margin, 1 - margin)
        return self.trials / (predicted * (1 - predicted))


@dataclass(frozen=True, eq=False)
class Fit:
    """A response explained by its base patterns and some more.

    Attributes:
        patterns: The patterns beyond the base ones.
        design: Per state, the regressors left out, and then the patterns that it matches.
        solver: The matrix that takes the rates, less their offsets, to the coefficients.
        scatter: Per group, the variance of the residuals as a multiple of shot noise.
        weights: Per state, the inverse variance of its rate.
    """

    response: Response
    patterns: tuple[Pattern, ...]
    design: Floats
    solver: Floats
    coefficients: Floats
    predicted: Floats
    deviances: Floats
    scatter: Floats
    weights: Floats

    @cached_property
    def misfit(self) -> float:
        """-2 log likelihood, with each group's scatter at its best value of 1 or more."""
        imagined = self.response.imagined_freedom
        freedom, deviances = self.response.freedom + imagined, self.deviances + imagined
        scatter = np.maximum(1, deviances / freedom)
        return float((deviances / scatter + freedom * np.log(scatter)).sum())

    @cached_property
    def chance_of_misfit(self) -> float:
        """The chance that shot noise alone leaves residuals this large."""
        freedom = self.design.shape[0] - self.design.shape[1]
        return float(chdtrc(freedom, self.deviances.sum())) if freedom > 0 else 1.0

    @property
    def leverages(self) -> Floats:
        """The share of each state's variance that the fit takes out of its residual."""
        return np.einsum("sp,ps->s", self.design, self.solver)

    @property
    def freedoms(self) -> Floats:
        """Per group, the degrees of freedom of the residuals."""
        return np.bincount(self.response.groups, 1 - self.leverages)

    @property
    def shot_noise(self) -> Floats:
        """Per group, the mean variance that shot noise gives one state's rate."""
        groups = self.response.groups
        return np.bincount(groups, 1 / self.weights) / np.bincount(groups) / self.scatter

    @property
    def is_overdispersed(self) -> bool:
        return self.chance_of_misfit < _UNLIKELY

    @property
    def excess_variance(self) -> Floats:
        """Per group, what the residuals have beyond shot noise, or 0 if that could be chance."""
        return self.shot_noise * (self.scatter - 1) * self.is_overdispersed

    def memory(self) -> tuple[Floats, Floats]:
        """The coefficients of reset memory for a prepared 0 and 1, and their variances."""
        found = np.zeros((2, 2))
        for place, own in enumerate(self.response.memory, start=len(self.response.jumps)):
            found[:, own] = self.coefficients[place], self.solver[place] ** 2 @ (1 / self.weights)
        return found[0], found[1]

    @cached_property
    def score_columns(self) -> Floats:
        """Columns whose sums over a set of states say what a term for that set would gain."""
        weighted = self.design * self.weights[:, None]
        basis = weighted @ np.linalg.inv(np.linalg.cholesky(self.design.T @ weighted)).T
        residual = self.response.rates - self.predicted
        score = self.weights * residual - basis @ (basis.T @ residual)
        return np.column_stack([self.weights, score, basis])

    @staticmethod
    def gains(sums: Floats) -> tuple[Floats, Floats]:
        """From sums of score columns: the squared z-score of each new term, and its precision."""
        information = sums[0] - (sums[2:] ** 2).sum(axis=0)
        information = np.where(information > 1e-6 * np.abs(sums[0]), information, np.inf)
        return sums[1] ** 2 / information, information


def own_pattern(targets: tuple[int, ...], cell: int) -> Pattern:
    return tuple(sorted((qubit, cell >> bit & 1) for bit, qubit in enumerate(targets)))


def fit_patterns(response: Response, patterns: tuple[Pattern, ...]) -> Fit:
    """Iteratively reweighted least squares."""
    indicators = [response.indicator(each) for each in response.base_patterns + patterns]
    design = np.array([*response.left_out, *indicators]).T
    weights = response.precision(response.group_rates)
    for _ in range(_ITERATIONS if patterns or response.left_out else 1):
        weighted = design.T * weights
        solver = np.linalg.inv(weighted @ design) @ weighted
        coefficients = solver @ (response.rates - response.offsets)
        predicted = design @ coefficients + response.offsets
        deviances = response.deviances(predicted)
        leverage = np.einsum("sp,ps->s", design, solver)
        freedom = np.bincount(response.groups, 1 - leverage) + response.imagined_freedom
        scatter = np.maximum(1, (deviances + response.imagined_freedom) / np.maximum(freedom, 1))
        weights = response.precision(predicted) / scatter[response.groups]
    return Fit(
        response, patterns, design, solver, coefficients, predicted, deviances, scatter, weights
    )
