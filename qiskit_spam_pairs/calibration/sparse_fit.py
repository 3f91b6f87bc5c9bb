"""The sparse estimator: pool all circuits, and name only the effects that the data supports.

It fits the flip rates p_i(x), then the covariances C_ij(x), then the clusters, and last the effects
that are too weak to name. An effect is named if its deviance passes the value that chi-squared
exceeds with the chance 1% / (number of tests). See "The sparse fit" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from ..bits import Floats, Ints
from ..errors import SpamPairsError, listing
from ..model.preparation import Preparation
from ..model.readout_model import ReadoutModel
from ..model.weak_effects import WeakEffects
from .clusters import fit_clusters, misses_columns, saturated
from .designs import may_be_saturated
from .estimates import Estimate, assemble_model
from .flip_rates import FlipFit, fit_flip_rates
from .moments import Moments
from .neighborhoods import Neighborhoods, pair_spectators
from .pairs import PairScreen, fit_pairs
from .pattern_search import FALSE_DISCOVERY_CHANCE
from .regression import MIN_FREEDOM, Fit
from .scatter import with_scatter_of_the_chip
from .weak_effects import Slopes, fit_slopes, with_weak_pairs, with_weak_spectators

_TESTS_PER_SPECTATOR = 3  # it may act on a prepared 0, on a prepared 1, or on both


@dataclass(frozen=True, eq=False)
class SparseFit:
    """A model, and what was noticed while fitting it. Qubits are indices into the register.

    Attributes:
        jumped: The qubits whose error was seen to jump during the run.
        too_large: Qubits that flip together in a set larger than the model can hold.
        is_saturated: Whether measured columns took the place of the model's.
        changed: The qubits or sets of qubits whose crosstalk differs from a prior's.
    """

    model: ReadoutModel
    preparation: Preparation
    jumped: Sequence[int] = ()
    too_large: Sequence[int] = ()
    is_saturated: bool = False
    changed: Sequence[tuple[int, ...]] = ()


class SparseEstimator:
    """The search on one calibration. Without neighbourhoods, any qubit may affect any."""

    def __init__(
        self,
        moments: Moments,
        screen: PairScreen,
        qubits: Sequence[int],
        neighborhoods: Neighborhoods | None,
    ) -> None:
        states, size = moments.states, moments.size
        constant = np.flatnonzero(states.min(axis=0) == states.max(axis=0)).tolist()
        if constant:
            raise SpamPairsError(
                f"Qubit(s) {listing(qubits[index] for index in constant)} were prepared in only "
                "one of 0 and 1, so half of their readout error is unknown. Add circuits that "
                "prepare the other value, or leave those qubits out."
            )
        self.moments, self.screen, self.qubits = moments, screen, qubits
        self._neighborhoods = neighborhoods
        links = size * (size - 1) if neighborhoods is None else sum(map(len, neighborhoods))
        self._may_use_all = links == size * (size - 1)
        tests = _TESTS_PER_SPECTATOR * max(links, 1)
        self.threshold = float(chdtri(1, FALSE_DISCOVERY_CHANCE / tests))

    def candidates(self, *targets: int) -> Sequence[int]:
        """The possible spectators of a qubit or a pair."""
        if self._neighborhoods is None:
            return [qubit for qubit in range(self.moments.size) if qubit not in targets]
        if len(targets) == 1:
            return self._neighborhoods[targets[0]]
        return pair_spectators(self._neighborhoods, *targets)

    def fit_fold(self, rows: Ints, start: WeakEffects | None = None) -> SparseFit:
        """Without clusters, weak pairs and single weak spectators.

        A ``start`` for the weak slopes saves a long search among the scatter that they cause.
        """
        flip_fits, _, pairs, slopes = self._flips_and_pairs(rows, start)
        estimates = [each.estimate for each in flip_fits] + pairs
        model = assemble_model(self.qubits, estimates, self.moments.shots[rows])
        return SparseFit(replace(model, weak=slopes.weak), preparation_from(flip_fits))

    def fit(self, distances: Floats | None) -> SparseFit:
        """The whole model. ``distances`` gives the hops between qubits, (n, n), if known."""
        moments, size = self.moments, self.moments.size
        flip_fits, fits, pairs, slopes = self._flips_and_pairs(np.arange(len(moments.states)), None)
        clusters = fit_clusters(moments, pairs)
        estimates = [each.estimate for each in flip_fits] + pairs + clusters.estimates
        model = assemble_model(self.qubits, estimates, moments.shots, clusters.covariances)
        model, preparation = replace(model, overlap=clusters.overlap), preparation_from(flip_fits)
        if self._may_use_all and may_be_saturated(size, len(moments.row_of)):
            memory = preparation.added_rates(model, moments.states, moments.previous)
            if misses_columns(replace(model, weak=slopes.weak), moments, memory):
                model = with_scatter_of_the_chip(model, fits, self.screen.covariance, moments.shots)
                return _saturated_fit(model, preparation, fits, moments)
        model = with_weak_pairs(
            slopes.added_to(model), self.screen, float(moments.shots.sum()), distances
        )
        if self._may_use_all:
            model = with_weak_spectators(model, fits, moments.shots, distances)
        model = with_scatter_of_the_chip(model, fits, self.screen.covariance, moments.shots)
        jumped = [qubit for qubit, each in enumerate(flip_fits) if each.jumped]
        return SparseFit(model, preparation, jumped, clusters.too_large)

    def _flips_and_pairs(
        self, rows: Ints, start: WeakEffects | None
    ) -> tuple[list[FlipFit], list[Fit], list[Estimate], Slopes]:
        moments, candidates = self.moments, self.candidates
        states, rates, shots = moments.states[rows], moments.rates[rows], moments.shots[rows]
        added = 0 * rates if start is None else start.added_rates(states, rates)
        flip_fits, fits = fit_flip_rates(moments, rows, candidates, self.threshold, added)
        slopes = fit_slopes(fits, shots, may_apply=self._may_use_all)
        if slopes.weak is not None or added.any():
            # The named terms and the scatter have taken up part of the slopes, so fit them again.
            added = 0 * rates if slopes.weak is None else slopes.weak.added_rates(states, rates)
            flip_fits, fits = fit_flip_rates(moments, rows, candidates, self.threshold, added)
            slopes = fit_slopes(fits, shots, are_known=True) if added.any() else slopes
        estimates = [each.estimate for each in flip_fits]
        pairs = fit_pairs(moments, rows, self.screen, estimates, candidates, self.threshold)
        return flip_fits, fits, pairs, slopes


def _saturated_fit(
    model: ReadoutModel, found: Preparation, fits: Sequence[Fit], moments: Moments
) -> SparseFit:
    """Where rates may be any function of the state, memory can fit a few of them by chance.

    So it counts only on qubits whose rates the sparse terms explain with freedom to spare.
    """
    is_shown = np.array(
        [[f.freedoms.sum() >= MIN_FREEDOM and not f.is_overdispersed] for f in fits]
    )
    preparation = replace(
        found, memory=found.memory * is_shown, memory_variances=found.memory_variances * is_shown
    )
    memory = preparation.added_rates(model, moments.states, moments.previous)
    return SparseFit(saturated(model, moments, memory), preparation, is_saturated=True)


def preparation_from(flip_fits: Sequence[FlipFit]) -> Preparation:
    memory, variances = np.array([each.memory for each in flip_fits]).swapaxes(0, 1)
    return replace(Preparation.none(len(flip_fits)), memory=memory, memory_variances=variances)
