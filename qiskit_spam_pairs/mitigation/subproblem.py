"""The part of the model that one set of measured and asked qubits needs."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..errors import SpamPairsError, listing
from ..model.dense import dense_matrix
from ..model.readout_model import ReadoutModel
from .blocks import Partition
from .entries import MatrixEntries
from .exact import ExactSolver
from .links import amplification, invert, spectator_strength

_DENSE_AMPLIFICATION = 9  # qubits; up to here the dense inverse is quick, and gives it exactly
# A joint flip moves a parity by four times its rate, and a peak by its rate.
_PEAK_OVER_PARITY = 1 / 4


class Subproblem:
    """Holds all the work that does not depend on the counts, so that it can be reused.

    Attributes:
        model: The asked qubits and the measured ones that affect them, directly or not, with
            the readings of inverted qubits negated.
        asked: The asked qubits, as indices into ``model``.
        inverted: Per qubit of ``model``, whether its readings must be negated first. None if
            none must.
        absent: Physical qubits that affect those of ``model`` but were not measured.
        dead_neighbors: The same for those that were measured but cannot be corrected.
    """

    def __init__(
        self, full: ReadoutModel, measured: frozenset[int], asked: frozenset[int], unknown: bool
    ) -> None:
        """``measured`` and ``asked`` index ``full``. Unmeasured qubits are idle or ``unknown``."""
        kept, dead, absent = set(asked), set(), set()
        frontier = kept
        while frontier:
            factors = [full.flips[qubit] for qubit in frontier]
            factors += [joint for joint in full.joints if kept.issuperset(joint.targets)]
            reached = {qubit for factor in factors for qubit in factor.spectators} - kept
            absent |= reached - measured
            dead |= {qubit for qubit in reached & measured if full.is_dead(qubit)}
            frontier = reached - absent - dead
            kept = kept | frontier

        order = sorted(kept)
        model = (
            full
            if len(order) == full.size
            else full.restrict(order, dead | absent if unknown else dead)
        )
        require_alive(model)
        self.asked = [place for place, qubit in enumerate(order) if qubit in asked]
        # With these bits negated, every string lies near the one that was prepared.
        inverted = [qubit for qubit in range(model.size) if model.is_inverted(qubit)]
        self.inverted = np.isin(range(model.size), inverted).astype(np.uint8) if inverted else None
        self.model = model.with_readings_inverted(inverted) if inverted else model
        self.absent = [full.qubits[qubit] for qubit in sorted(absent)]
        self.dead_neighbors = [full.qubits[qubit] for qubit in sorted(dead)]

    def prepare_distribution(self) -> None:
        """Compute now what a first local distribution would have to."""
        nothing = np.zeros((1, self.model.size), dtype=np.uint8)
        first = np.zeros(1, dtype=np.intp)
        self.inverse_entries.between(nothing, nothing, self.model.weak)(first, first)
        for name in ("exact", "amplification", "distribution_cut_error"):
            getattr(self, name)

    @cached_property
    def exact(self) -> ExactSolver:
        return ExactSolver(self.model)

    @cached_property
    def partition(self) -> Partition:
        return Partition(self.model)

    @cached_property
    def amplification(self) -> float:
        """The 1-norm of the inverse."""
        partition, model = self.partition, self.model
        is_cut = model.weak or partition.cut_pairs or any(b.context for b in partition.blocks)
        if (is_cut or model.first_order) and model.size <= _DENSE_AMPLIFICATION:
            return amplification(invert(dense_matrix(model), model, range(model.size)))
        return partition.amplification

    @cached_property
    def variance_of_gain(self) -> float:
        """The relative variance that the calibration gives the height of a corrected peak."""
        model = self.model
        errors = [max(model.average(model.flips[q], own)[1] for own in (0, 1)) for q in self.asked]
        return sum(
            (error / model.contrast(q)) ** 2 for error, q in zip(errors, self.asked, strict=True)
        )

    @cached_property
    def inverse_entries(self) -> MatrixEntries:
        return MatrixEntries(self.partition, self.asked, inverse=True)

    @cached_property
    def unfolding_entries(self) -> tuple[MatrixEntries, MatrixEntries]:
        """The inverse and the matrix itself, on all qubits of the model."""
        everything = range(self.model.size)
        return (
            MatrixEntries(self.partition, everything, inverse=True),
            MatrixEntries(self.partition, everything, inverse=False),
        )

    @cached_property
    def distribution_cut_error(self) -> float:
        """About how far the cuts can shift a value, as a share of the largest value."""
        matrix = self.inverse_entries
        error = self.partition.cut_error(matrix.blocks) * _PEAK_OVER_PARITY
        for block in matrix.blocks:
            for factor in block.factors:
                for stand_in in set(factor.spectators) & set(block.context) - matrix.asked:
                    rate = self.model.flips[stand_in].table.max()
                    error += rate * spectator_strength(factor, stand_in)
        return float(error)


def require_alive(model: ReadoutModel) -> None:
    dead = [index for index in range(model.size) if model.is_dead(index)]
    if dead:
        raise SpamPairsError(
            f"Qubit(s) {listing(model.qubits[index] for index in dead)} cannot be corrected: the "
            "reading barely depends on the prepared state, so the model is singular (1 - P(1|0) "
            f"- P(0|1) = {listing(f'{model.contrast(index):.3f}' for index in dead)}). Leave them "
            "out of `qubits` or of the observable; the other qubits remain usable."
        )
