"""The readout model: flip rates, the cumulants of joint flips, and the uncertainty of both.

For a prepared state x, let f_i be 1 if qubit i is misread. The model holds the mean p_i(x) of each
f_i, and the joint cumulant k_S(x) of a few sets S of them. For a pair, that is the covariance. Then

    T(y|x) = sum over families of disjoint sets S of
             prod_S k_S prod_{i in S} (2 f_i - 1)  prod_{other i} (p_i if f_i else 1 - p_i),

where f = x XOR y. See "The model" in docs/method.md.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse

from ..arguments import MAX_INDEX
from ..bits import Bits, Floats, Ints, freeze
from .factor import Factor, Terms
from .uncertainty import Uncertainty
from .weak_effects import WeakEffects

MIN_CONTRAST = 0.05  # correcting a qubit below this would take 400 times the shots
_MIN_CONTRAST_IN_ERRORS = 4  # a contrast so near 0 cannot be divided by
_NEGLIGIBLE_TRIPLE = 1e-5  # it would move a parity by under 0.01%


def label_of(qubit: int, round_: int) -> int:
    """What stands for a physical qubit's reading in some round. In round 0, that is the qubit."""
    return qubit + round_ * MAX_INDEX


def physical(labels: Iterable[int]) -> list[int]:
    """The qubit behind each label."""
    return [label % MAX_INDEX for label in labels]


@dataclass(frozen=True, eq=False)
class ReadoutModel:
    """The probability of each reading, given each prepared state.

    Attributes:
        qubits: The physical qubit behind each register index.
        flip_factors: Per qubit, the chance that it is misread.
        pairs: Per correlated pair, the covariance of the two misreadings.
        clusters: Per set of three or more correlated qubits, the cumulant of their misreadings.
        coefficients: The parameters that the factors' terms refer to.
        uncertainty: Of the whole model, of which this may be a part.
        first_order: Whether the matrix is first order in the pairs, as the paper's T_est is.
            Otherwise it also holds the products of disjoint pairs.
        register: The physical qubits of that whole model.
        weak: The effects that are too weak to name.
        overlap: How far two pairs with a common qubit flip independently of each other, which
            gives the three qubits the cumulant -2 C_ij C_jk. It applies where no cluster is named.
        unrolled_from: The calibration's model, if ``qubits`` and ``register`` are the labels of
            readings in several rounds.
    """

    qubits: tuple[int, ...]
    flip_factors: tuple[Factor, ...]
    pairs: tuple[Factor, ...]
    clusters: tuple[Factor, ...]
    coefficients: Floats
    uncertainty: Uncertainty
    first_order: bool
    register: tuple[int, ...]
    weak: WeakEffects | None = None
    overlap: float = 0.0
    unrolled_from: ReadoutModel | None = None

    @classmethod
    def from_terms(
        cls,
        qubits: Sequence[int],
        terms: Sequence[Terms],
        covariance: sparse.sparray,
        *,
        first_order: bool = False,
    ) -> ReadoutModel:
        """Build a model from the terms of each qubit in order, then pairs, then clusters."""
        starts = np.cumsum([0] + [len(entry.masks) for entry in terms]).tolist()
        factors = tuple(entry.to_factor(start) for entry, start in zip(terms, starts, strict=False))
        coefficients = np.concatenate([entry.coefficients for entry in terms])
        freeze(coefficients)
        size, register = len(qubits), tuple(qubits)
        pairs = tuple(factor for factor in factors if len(factor.targets) == 2)
        clusters = factors[size + len(pairs) :]
        errors = Uncertainty.of_coefficients(covariance, size)
        return cls(
            register, factors[:size], pairs, clusters, coefficients, errors, first_order, register
        )

    def with_uncertainty(self, **sources: Any) -> ReadoutModel:
        return replace(self, uncertainty=replace(self.uncertainty, **sources))

    @property
    def size(self) -> int:
        return len(self.qubits)

    @property
    def factors(self) -> tuple[Factor, ...]:
        return self.flip_factors + self.joints

    @property
    def joints(self) -> tuple[Factor, ...]:
        return self.pairs + self.clusters

    @cached_property
    def implied_triples(self) -> tuple[Factor, ...]:
        """The cumulants that ``overlap`` stands for. They have no parameters of their own."""
        named, none = {frozenset(each.targets) for each in self.clusters}, np.zeros(0, np.intp)
        return tuple(
            Factor(triple, triple, np.full(8, self.overlap * value), none, none, none, np.zeros(0))
            for triple, value in (chains_of(self.pairs) if self.overlap else {}).items()
            if frozenset(triple) not in named and abs(value) > _NEGLIGIBLE_TRIPLE
        )

    @property
    def is_saturated(self) -> bool:
        """Whether every set of qubits has a value of its own in every prepared state."""
        sets = (1 << self.size) - 1
        return (
            self.size > 1
            and len(self.factors) == sets
            and len(self.coefficients) == sets << self.size
        )

    def terms(self) -> list[Terms]:
        """What :meth:`from_terms` takes. Only for a whole model, not a restricted one."""
        return [
            Terms(f.targets, f.spectators, f.masks, f.patterns, self.coefficients[f.parameters])
            for f in self.factors
        ]

    @cached_property
    def index_of(self) -> dict[int, int]:
        return {qubit: index for index, qubit in enumerate(self.qubits)}

    def flip_rates(self, states: Bits) -> Floats:
        """Indexed [state, qubit]."""
        rates = np.stack([factor.at(states) for factor in self.flip_factors], axis=1)
        return rates if self.weak is None else rates + self.weak.added_rates(states, rates)

    @cached_property
    def least_flip_variances(self) -> Floats:
        """p (1 - p), for the chance p that a qubit flips alone, whatever its spectators, (n, 2)."""
        rates = np.array([each.table.reshape(-1, 2).min(axis=0) for each in self.flip_factors])
        for pair in self.pairs:
            rates[list(pair.targets)] -= np.abs(pair.table).max()
        return rates.clip(0, 1) * (1 - rates.clip(0, 1))

    def average_flip_rates(self) -> Floats:
        """P(1|0) and P(0|1) of each qubit, averaged over its spectators."""
        return np.array([factor.table.reshape(-1, 2).mean(axis=0) for factor in self.flip_factors])

    @cached_property
    def places(self) -> Ints:
        """The place of each qubit in ``register``."""
        place = {qubit: index for index, qubit in enumerate(self.register)}
        return np.array([place[qubit] for qubit in self.qubits], dtype=np.intp)

    def chain_rule(self, factors: Sequence[Factor]) -> Callable[[Floats, Floats], None]:
        """A function that adds derivatives by the cells of these factors, in a row, to a gradient.

        The gradients of all parts of one model have the same layout, so they can be added.
        """
        links, start = [(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))], 0
        for factor in factors:
            terms, cells = factor.matches
            links.append((start + cells, factor.parameters[terms], factor.scales[terms]))
            if len(factor.targets) == 1:
                cells = np.arange(len(factor.table))
                rates = len(self.coefficients) + 2 * self.places[factor.targets[0]] + cells % 2
                links.append((start + cells, rates, np.ones(len(cells))))
            start += len(factor.table)
        cells, entries, scales = map(np.concatenate, zip(*links, strict=True))
        return lambda by_cell, gradient: np.add.at(gradient, entries, by_cell[cells] * scales)

    def gradient(self, by_factor: Sequence[tuple[Factor, Floats]]) -> Floats:
        """Turn a quantity's derivatives by each factor's cells into its gradient."""
        gradient = self.uncertainty.zero_gradient()
        for factor, by_cell in by_factor:
            self.chain_rule([factor])(by_cell, gradient)
        return gradient

    def on_calibration(self, gradients: Any) -> Any:
        """A gradient, or a matrix with one in each row, as the calibration's own model lays it out.

        The derivative by one of its parameters is the sum over the readings that use it.
        """
        return gradients if self.unrolled_from is None else gradients @ self._shared_parameters

    @cached_property
    def _shared_parameters(self) -> sparse.csr_array:
        """A 1 for each entry of this model's gradients, in the column of the calibration's."""
        whole = self.unrolled_from or self
        places = whole.places[[whole.index_of[qubit] for qubit in physical(self.register)]]
        shape = len(self.uncertainty.zero_gradient()), len(whole.uncertainty.zero_gradient())
        own = self.uncertainty.parts_of(np.arange(shape[0]))
        shared = whole.uncertainty.parts_of(np.arange(shape[1]))
        links = [
            (own.coefficients, shared.coefficients),
            (own.rates, shared.rates[places]),
            (own.slopes, shared.slopes[places]),
        ]
        if self.uncertainty.pair_variances is not None:
            # Readings of different rounds have no pair, and so no variance.
            one, other = self.uncertainty.pair_variances.nonzero()
            links.append(
                (own.weak_pairs[one, other], shared.weak_pairs[places[one], places[other]])
            )
        rows, columns = (np.concatenate(side, axis=None) for side in zip(*links, strict=True))
        return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape)

    def with_unknown_states(self, spectators: Collection[int]) -> ReadoutModel:
        """With an uncertainty that allows for averaging over spectators whose state is unknown.

        A term that needs a spectator in 1 then counts half, where it should count 0 or 1 times. So
        its coefficient c is off by +-(c - c0), if c0 is that of the same term for a 0. The sign is
        the same in all of one spectator's terms, but may follow the value of the qubit read.
        """
        entries = []
        for factor in self.factors:
            for bit, qubit in enumerate(factor.scope):
                if bit < len(factor.targets) or qubit not in spectators:
                    continue
                terms = zip(factor.masks.tolist(), factor.patterns.tolist(), strict=True)
                parameter_of = dict(zip(terms, factor.parameters.tolist(), strict=True))
                for (mask, pattern), parameter in parameter_of.items():
                    if pattern >> bit & 1:
                        twin = parameter_of.get((mask, pattern ^ 1 << bit))
                        for_zero = 0.0 if twin is None else self.coefficients[twin]
                        effect = self.coefficients[parameter] - for_zero
                        entries.append((effect, 2 * qubit + pattern % 2, parameter))
        if not entries:
            return self
        effects, *places = zip(*entries, strict=True)
        deviations = sparse.csr_array((effects, places), (2 * self.size, len(self.coefficients)))
        return self.with_uncertainty(drift=self.uncertainty.drift + deviations.T @ deviations)

    def variance_from(self, gradient: Floats) -> float:
        """The calibration's share of a quantity's variance."""
        return self.uncertainty.variance_from(gradient)

    def variance(self, by_factor: Sequence[tuple[Factor, Floats]]) -> float:
        return self.variance_from(self.gradient(by_factor))

    def average(self, factor: Factor, own_state: int) -> tuple[float, float]:
        """A factor's mean over its spectators for one state of its targets, and its error."""
        weights = np.zeros(len(factor.table))
        stride = 1 << len(factor.targets)
        weights[own_state::stride] = stride / len(weights)
        return float(weights @ factor.table), self.variance([(factor, weights)]) ** 0.5

    @cached_property
    def rate_errors(self) -> Floats:
        """The standard errors of :meth:`average_flip_rates`, (n, 2)."""
        links = []
        for qubit, factor in enumerate(self.flip_factors):
            terms, cells = factor.matches
            shares = factor.scales[terms] * 2 / len(factor.table)
            links.append((shares, 2 * qubit + cells % 2, factor.parameters[terms]))
        shares, *entries = map(np.concatenate, zip(*links, strict=True))
        weights = sparse.csr_array((shares, entries), (2 * self.size, len(self.coefficients)))
        known = self.uncertainty
        variances = (weights @ known.of_terms).multiply(weights).sum(axis=1).reshape(-1, 2)
        starts = known.start_covariances.diagonal(0, 1, 2) + known.start_deviations[:, None] ** 2
        return np.sqrt((variances + (known.scatter + starts)[self.places]).clip(min=0))

    def contrast(self, index: int) -> float:
        """1 - P(1|0) - P(0|1), for the spectators' state that brings it closest to zero."""
        table = self.flip_factors[index].table
        contrasts = 1 - table[0::2] - table[1::2]
        return float(contrasts[np.abs(contrasts).argmin()])

    def is_dead(self, index: int) -> bool:
        """Whether the reading says too little about the prepared state to be inverted."""
        contrast = abs(self.contrast(index))
        if not MIN_CONTRAST <= contrast < 0.5:
            return contrast < MIN_CONTRAST
        return contrast < _MIN_CONTRAST_IN_ERRORS * math.hypot(*self.rate_errors[index])

    def is_inverted(self, index: int) -> bool:
        table = self.flip_factors[index].table
        return bool(2 * table.sum() > len(table))

    def restrict(self, kept: Sequence[int], averaged: Collection[int] = ()) -> ReadoutModel:
        """The model of some qubits, in the order given. Others are idle, or averaged over."""
        new_index, members = {old: new for new, old in enumerate(kept)}, set(kept)

        def within(factors: Iterable[Factor]) -> tuple[Factor, ...]:
            whole = (each for each in factors if members.issuperset(each.targets))
            return tuple(factor.restrict(new_index, averaged) for factor in whole)

        ones = np.array([0.5 * (index in averaged) for index in range(self.size)])
        return replace(
            self,
            qubits=tuple(self.qubits[index] for index in kept),
            flip_factors=within(self.flip_factors[index] for index in kept),
            pairs=within(self.pairs),
            clusters=within(self.clusters),
            weak=self.weak and self.weak.restrict(kept, ones),
        )

    def mean_fields_only(self) -> ReadoutModel:
        """Without any correlation between flips."""
        weak = self.weak and replace(self.weak, joint=np.zeros_like(self.weak.joint))
        return replace(self, pairs=(), clusters=(), weak=weak)

    def with_readings_inverted(self, inverted: Collection[int]) -> ReadoutModel:
        """The model of the same data after a NOT on some of the measured bits."""

        def negated(factors: Iterable[Factor], constant: int) -> tuple[Factor, ...]:
            return tuple(
                factor.subtracted_from(constant)
                if sum(qubit in inverted for qubit in factor.targets) % 2
                else factor
                for factor in factors
            )

        return replace(
            self,
            flip_factors=negated(self.flip_factors, 1),
            pairs=negated(self.pairs, 0),
            clusters=negated(self.clusters, 0),
        )


def chains_of(pairs: Iterable[Factor]) -> dict[tuple[int, ...], float]:
    """For each triple that pairs link, the sum of -2 C_ij C_jk over its chains, with C averaged."""
    partners: dict[int, dict[int, float]] = {}
    for pair in pairs:
        for one, other in (pair.targets, pair.targets[::-1]):
            partners.setdefault(one, {})[other] = float(pair.table.mean())
    chains: dict[tuple[int, ...], float] = {}
    for middle, others in partners.items():
        for first, last in combinations(others, 2):
            triple = tuple(sorted((first, middle, last)))
            chains[triple] = chains.get(triple, 0) - 2 * others[first] * others[last]
    return chains


def single_qubit_matrices(flip_rates: Floats) -> Floats:
    """Turn rows of (P(1|0), P(0|1)) into 2 x 2 matrices indexed [measured, prepared]."""
    up, down = flip_rates.T
    return np.stack([1 - up, down, up, 1 - down], axis=1).reshape(-1, 2, 2)
