"""The part of the model that one set of measured and asked qubits needs."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..bits import Floats
from ..errors import SpamPairsError, listing
from ..model.dense import dense_matrix
from ..model.links import amplification, invert
from ..model.readout_model import ReadoutModel, physical
from .exact import ExactChannel, ExactSolver
from .local.blocks import Partition
from .local.cut_error import CutError
from .local.distribution import MatrixEntries
from .local.expectation import LocalExpectation

_DENSE_AMPLIFICATION = 9  # qubits; up to here the dense inverse is quick, and gives it exactly


class Layout(NamedTuple):
    """What the data says of each qubit, as indices into the register. Others are idle.

    Attributes:
        live: The measured qubits that are not dead.
        averaged: The qubits that may be in either state.
        doubtful: Idle qubits that are still counted as half of a 1 by the weak effects.
    """

    live: frozenset[int]
    averaged: frozenset[int]
    doubtful: frozenset[int]


def neighborhood(
    model: ReadoutModel, live: frozenset[int], asked: frozenset[int]
) -> tuple[frozenset[int], frozenset[int]]:
    """The asked qubits with all that affect them, directly or not: the live ones, and the rest."""
    kept, frontier, unread = asked, asked, frozenset[int]()
    watched = [joint for joint in model.joints if joint.scope != joint.targets]
    while frontier:
        factors = [model.flip_factors[qubit] for qubit in frontier]
        factors += [joint for joint in watched if kept.issuperset(joint.targets)]
        reached = frozenset(qubit for factor in factors for qubit in factor.spectators) - kept
        frontier, unread = reached & live, unread | reached - live
        kept |= frontier
    return kept, unread


class Subsystem:
    """Some measured qubits, with all the work that depends on neither counts nor observable.

    Attributes:
        model: Their model, with the readings of inverted qubits negated.
        inverted: Per qubit of ``model``, whether its readings must be negated first, or None.
        outsiders: The other measured physical qubits whose readings shift their flip rates.
            ``model`` takes each as half of a 1.
        outside_effects: What a 1 on each of those adds, (2, n, outsiders).
    """

    def __init__(self, full: ReadoutModel, layout: Layout, kept: frozenset[int]) -> None:
        order, others = sorted(kept), sorted(layout.live - kept)
        model = full if len(order) == full.size else full.restrict(order, layout.averaged)
        self.outsiders: list[int] = []
        if full.weak is not None and model is not full:
            halves = np.isin(range(full.size), [*layout.averaged, *layout.doubtful, *others]) / 2
            model = replace(model, weak=full.weak.restrict(order, halves))
            self.outside_effects = full.weak.effects[:, order][..., others]
            self.outsiders = [full.qubits[q] for q in others] * bool(self.outside_effects.any())
        # With these bits negated, every string lies near the one that was prepared.
        inverted = [qubit for qubit in range(model.size) if model.is_inverted(qubit)]
        self.inverted = np.isin(range(model.size), inverted).astype(np.uint8) if inverted else None
        self.model = model.with_readings_inverted(inverted) if inverted else model

    @cached_property
    def exact(self) -> ExactSolver:
        return ExactSolver(self.model)

    @property
    def channel(self) -> ExactChannel:
        return ExactChannel(self.exact, self.model.weak)

    @cached_property
    def partition(self) -> Partition:
        return Partition(self.model)

    @cached_property
    def local(self) -> LocalExpectation:
        return LocalExpectation(self.partition)

    @cached_property
    def cut_error(self) -> CutError:
        return CutError(self.partition)

    @cached_property
    def amplification(self) -> float:
        """The 1-norm of the inverse."""
        partition, model = self.partition, self.model
        is_cut = model.weak or partition.cut_pairs or any(b.context for b in partition.blocks)
        if (is_cut or model.first_order) and model.size <= _DENSE_AMPLIFICATION:
            return amplification(invert(dense_matrix(model), model, range(model.size)))
        return partition.amplification

    @cached_property
    def gain_variances(self) -> Floats:
        """The relative variance that each qubit's calibration gives a corrected peak, (n,)."""
        contrasts = [self.model.contrast(qubit) for qubit in range(self.model.size)]
        return (self.model.rate_errors.max(axis=1) / contrasts) ** 2


class Subproblem:
    """A subsystem, and the qubits of it that were asked for, as indices into its ``model``."""

    def __init__(self, system: Subsystem, qubits: Iterable[int]) -> None:
        self.system, self.model = system, system.model
        self.asked = sorted(self.model.index_of[qubit] for qubit in qubits)

    def warm_up_distribution(self) -> None:
        """Compute now what a first local distribution would have to."""
        nothing = np.zeros((1, self.model.size), dtype=np.uint8)
        first = np.zeros(1, dtype=np.intp)
        self.inverse_entries.between(nothing, nothing, None)(first, first)
        _ = self.system.exact, self.system.amplification, self.distribution_cut_error

    @property
    def variance_of_gain(self) -> float:
        return float(self.system.gain_variances[self.asked].sum())

    @cached_property
    def inverse_entries(self) -> MatrixEntries:
        return MatrixEntries(self.system.partition, self.asked, inverse=True)

    @cached_property
    def unfolding_entries(self) -> tuple[MatrixEntries, MatrixEntries]:
        """The inverse and the matrix itself, on all qubits of the model."""
        partition, everything = self.system.partition, range(self.model.size)
        return (
            MatrixEntries(partition, everything, inverse=True),
            MatrixEntries(partition, everything, inverse=False),
        )

    @cached_property
    def distribution_cut_error(self) -> float:
        """About how far the cuts can shift a value, as a share of the largest value."""
        return self.system.cut_error.of_distribution(np.isin(range(self.model.size), self.asked))


def require_alive(model: ReadoutModel, among: Iterable[int] | None = None) -> None:
    dead = sorted(filter(model.is_dead, range(model.size) if among is None else among))
    if dead:
        qubits = physical(model.qubits[index] for index in dead)
        raise SpamPairsError(
            f"Qubit(s) {listing(qubits)} cannot be corrected: the "
            "reading barely depends on the prepared state, so the model is singular (1 - P(1|0) "
            f"- P(0|1) = {listing(f'{model.contrast(index):.3f}' for index in dead)}). Leave them "
            "out of `qubits` or of the observable; the other qubits remain usable."
        )
