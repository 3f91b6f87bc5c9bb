"""The sparse estimator: pool all circuits, and name only the effects that the data supports.

It fits the flip rates p_i(x), then the covariances C_ij(x), then the clusters, and last the effects
that are too weak to name. An effect is named if its deviance passes the value that chi-squared
exceeds with the chance 1% / (number of tests). See "The sparse estimator" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from ..bits import Flags, Floats, Ints
from ..design.neighborhoods import Neighborhoods, pair_spectators
from ..design.packing import may_be_saturated
from ..errors import SpamPairsError, listing
from ..model.preparation import Preparation
from ..model.readout_model import ReadoutModel
from .clusters import fit_clusters
from .estimates import Estimate, assemble_model
from .flip_rates import FlipFit, fit_flip_rates
from .moments import Moments
from .pair_screen import PairScreen
from .pairs import fit_pairs
from .saturation import saturated
from .selection import FALSE_DISCOVERY_CHANCE
from .weak import fit_weak_effects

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
        tests = _TESTS_PER_SPECTATOR * max(links, 1)
        self.threshold = float(chdtri(1, FALSE_DISCOVERY_CHANCE / tests))

    def candidates(self, *targets: int) -> Sequence[int]:
        """The possible spectators of a qubit or a pair."""
        if self._neighborhoods is None:
            return [qubit for qubit in range(self.moments.size) if qubit not in targets]
        if len(targets) == 1:
            return self._neighborhoods[targets[0]]
        return pair_spectators(self._neighborhoods, *targets)

    def fit_fold(self, rows: Ints) -> SparseFit:
        """Spectators, memory and pairs from some of the circuits, to predict the others."""
        flips, pairs = self._flips_and_pairs(rows)
        estimates = [each.estimate for each in flips] + pairs
        model = assemble_model(self.qubits, estimates, self.moments.shots[rows])
        return SparseFit(model, preparation_from(flips))

    def fit(self, distances: Floats | None) -> SparseFit:
        """The whole model. ``distances`` gives the hops between qubits, (n, n), if known."""
        moments, size = self.moments, self.moments.size
        flips, pairs = self._flips_and_pairs(np.arange(len(moments.states)))
        clusters = fit_clusters(moments, pairs)
        estimates = [each.estimate for each in flips] + pairs + clusters.estimates
        model = assemble_model(self.qubits, estimates, moments.shots, clusters.covariances)
        model, preparation = replace(model, overlap=clusters.overlap), preparation_from(flips)
        jumped = [qubit for qubit, each in enumerate(flips) if each.jumped]
        memory = preparation.added_rates(model, moments.states, moments.previous)

        is_complete = may_be_saturated(size, len(moments.row_of))
        may_use_all = all(len(self.candidates(qubit)) == size - 1 for qubit in range(size))
        full = saturated(model, estimates, moments, memory) if is_complete and may_use_all else None
        if full is not None:
            return SparseFit(full, preparation, is_saturated=True)
        residuals = moments.rates - memory - model.flip_rates(moments.states)
        weak = fit_weak_effects(model, moments, self.screen, residuals, distances, self._allowed())
        return SparseFit(replace(model, weak=weak), preparation, jumped, clusters.too_large)

    def _flips_and_pairs(self, rows: Ints) -> tuple[list[FlipFit], list[Estimate]]:
        flips = fit_flip_rates(self.moments, rows, self.candidates, self.threshold)
        estimates = [each.estimate for each in flips]
        pairs = fit_pairs(
            self.moments, rows, self.screen, estimates, self.candidates, self.threshold
        )
        return flips, pairs

    def _allowed(self) -> Flags:
        allowed = np.zeros((self.moments.size,) * 2, dtype=bool)
        for qubit, row in enumerate(allowed):
            row[list(self.candidates(qubit))] = True
        return allowed


def preparation_from(flips: Sequence[FlipFit]) -> Preparation:
    memory, variances = np.array([each.memory for each in flips]).swapaxes(0, 1)
    return replace(Preparation.none(len(flips)), memory=memory, memory_variances=variances)
