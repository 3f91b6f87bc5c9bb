"""Errors that happen before a circuit, and so are kept out of the assignment matrix T.

A qubit starts in 1 with chance f (flipped), and in a higher level with chance l (leaked). A leaked
qubit reads 1 with or without an X. So a calibration measures T S, where S turns a 0 into a 1 with
chance e_0 = f + l, and a 1 into a 0 with chance e_1 = f. The measured flip rates are then p + e c,
where c = 1 - P(1|0) - P(0|1) is the contrast of T. See "Preparation errors" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import astuple, dataclass, fields, replace
from enum import IntEnum

import numpy as np
from scipy import sparse

from ..bits import Bits, Flags, Floats, Ints
from .factor import Terms
from .readout_model import ReadoutModel, single_qubit_matrices
from .uncertainty import tidy

_BY_PREPARED_BIT = np.array([[1.0, 1.0], [1.0, 0.0]])  # takes (f, l) to (e_0, e_1)


class Source(IntEnum):
    """How a qubit's wrong starts are known. Saved files hold these numbers."""

    NOT_MEASURED = 0
    GIVEN = 1
    NOT_MEASURABLE = 2  # it was read three times, but the premises failed
    TAKEN_AS_FLIPS = 3  # it was read three times without an X
    TOLD_APART = 4


@dataclass(frozen=True, eq=False)
class Preparation:
    """The preparation errors of n qubits.

    Attributes:
        starts: The chances f and l after a circuit that left the qubit in 0, (n, 2). Noise can make
            one negative. Clipping it would bias a wide parity, since that adds up over the qubits.
        covariances: Their covariance from shot noise, (n, 2, 2).
        rate_covariances: Their covariance with the measured P(1|0), from shared shots, (n, 2).
        ambiguities: The standard deviation of what the data cannot identify in each f, (n,). It
            has one cause on all qubits, so it adds up in full.
        sources: The :class:`Source` of those, (n,).
        memory: What following a 1 adds to P(1|0) and to P(0|1), (n, 2).
        memory_variances: The variances of those, (n, 2).
    """

    starts: Floats
    covariances: Floats
    rate_covariances: Floats
    ambiguities: Floats
    sources: Ints
    memory: Floats
    memory_variances: Floats

    @classmethod
    def none(cls, size: int) -> Preparation:
        starts, with_rates, *memory = np.zeros((4, size, 2))
        sources = np.full(size, Source.NOT_MEASURED)
        return cls(starts, np.zeros((size, 2, 2)), with_rates, np.zeros(size), sources, *memory)

    @classmethod
    def given(cls, flipped: Floats) -> Preparation:
        """Flipped starts that count as exact, (n,)."""
        size = len(flipped)
        starts = np.column_stack([flipped, np.zeros(size)])
        return replace(cls.none(size), starts=starts, sources=np.full(size, Source.GIVEN))

    def restrict(self, kept: Sequence[int]) -> Preparation:
        return Preparation(*(values[list(kept)] for values in astuple(self)))

    def with_starts_of(self, other: Preparation, chosen: Flags) -> Preparation:
        """With another's wrong starts on the chosen qubits, (n,). The memory stays."""
        merged = {
            each.name: np.where(chosen, getattr(other, each.name).T, getattr(self, each.name).T).T
            for each in fields(self)
        }
        return replace(
            Preparation(**merged), memory=self.memory, memory_variances=self.memory_variances
        )

    @property
    def flipped(self) -> Floats:
        return self.starts[:, 0]

    @property
    def leaked(self) -> Floats:
        return self.starts[:, 1]

    @property
    def errors(self) -> Floats:
        """The chance of either kind of wrong start, as users see it: never below 0, (n,)."""
        return self.starts.sum(axis=1).clip(min=0)

    @property
    def variances(self) -> Floats:
        """Of :attr:`errors`, from shot noise, (n,)."""
        return self.covariances.sum(axis=(1, 2)).clip(min=0)

    @property
    def standard_errors(self) -> Floats:
        """Of f and l, with the ambiguity, (n, 2)."""
        variances = self.covariances.diagonal(0, 1, 2).clip(min=0)
        return np.sqrt(variances + np.outer(self.ambiguities**2, [1, 0]))

    @property
    def by_prepared_bit(self) -> Floats:
        """e_0 and e_1, (n, 2)."""
        return self.starts @ _BY_PREPARED_BIT.T

    @property
    def is_known(self) -> Flags:
        """Whether a qubit's wrong starts are kept out of T, and not folded into it."""
        return ~np.isin(self.sources, [Source.NOT_MEASURED, Source.NOT_MEASURABLE])

    @property
    def tells_leaks(self) -> Flags:
        return self.sources == Source.TOLD_APART

    @property
    def has_memory(self) -> Flags:
        return np.asarray(self.memory.any(axis=1))

    def after_one(self, model: ReadoutModel) -> Floats:
        """The chance of a wrong start after a 1: errors + memory / c, (n,)."""
        added = np.where(self.memory[:, 0] != 0, self.memory[:, 0], self.memory[:, 1])
        contrasts = 1 - model.average_flip_rates().sum(axis=1)
        return self.errors + np.divide(added, contrasts, np.zeros(len(added)), where=added != 0)

    def added_rates(self, model: ReadoutModel, states: Bits, previous: Floats | None) -> Floats:
        """What these errors add to the flip rates of S circuits, (S, n)."""
        contrasts = 1 - model.average_flip_rates().sum(axis=1)
        starts, memory = (
            np.take_along_axis(each.T, states, axis=0)
            for each in (self.by_prepared_bit, self.memory)
        )
        return starts * contrasts + memory * (0.5 if previous is None else previous)


def with_uncertainty_of(model: ReadoutModel, preparation: Preparation) -> ReadoutModel:
    """Add what the wrong starts leave unsure, to a model that they were kept out of.

    A qubit's two rates in T have the derivatives G (2, 2) by (f, l), and v (2,) by the measured
    P(1|0). With the covariances V of (f, l) and r of those with P(1|0), the rates' covariance gains
    G V G^T + G r v^T + v r^T G^T.
    """
    up, down = preparation.by_prepared_bit.T
    kept, contrasts = 1 - up - down, 1 - model.average_flip_rates().sum(axis=1)
    by_chances = -contrasts / kept * np.array([[1 - down, up], [down, 1 - up]])
    slopes = by_chances.transpose(2, 0, 1) @ _BY_PREPARED_BIT
    by_rate = np.array([1 - down, down]) / kept
    shared = np.einsum("qai,qi,bq->qab", slopes, preparation.rate_covariances, by_rate)
    own = slopes @ preparation.covariances @ slopes.swapaxes(1, 2)
    return model.with_uncertainty(
        start_covariances=own + shared + shared.swapaxes(1, 2),
        start_deviations=slopes[:, :, 0].mean(axis=1) * preparation.ambiguities,
    )


def with_other_starts(model: ReadoutModel, old: Preparation, new: Preparation) -> ReadoutModel:
    """The model T S_old S_new^-1, in which the new wrong starts are kept out in place of the old.

    Let S_new S_old^-1 have the chances d_0 and d_1, and let k = d / (1 - d_0 - d_1). A rate t(x)
    becomes (1 + k) t(x) + k t(x') - k, with the k of the qubit's own bit, which is flipped in x'.
    That is linear in the terms, so their covariance follows it.
    """
    before, after = (single_qubit_matrices(each.by_prepared_bit) for each in (old, new))
    chances = (after @ np.linalg.inv(before))[:, [1, 0], [0, 1]]
    chances[(old.starts == new.starts).all(axis=1)] = 0
    ratios = chances / (1 - chances.sum(axis=1, keepdims=True))
    terms, known = model.terms(), model.uncertainty
    maps = [sparse.eye_array(len(entry.masks)) for entry in terms]
    for qubit in np.flatnonzero(ratios.any(axis=1)).tolist():
        terms[qubit], matrix = _unmixed(terms[qubit], ratios[qubit])
        maps[qubit] = sparse.csr_array(matrix)
    linear = sparse.block_diag(maps, format="csr")
    covariance = linear @ known.covariance @ linear.T
    bare = ReadoutModel.from_terms(model.qubits, terms, covariance, first_order=model.first_order)
    uncertainty = replace(
        known,
        covariance=bare.uncertainty.covariance,
        drift=tidy(linear @ known.drift @ linear.T),
        scatter=known.scatter * (1 + ratios) ** 2,
        scatter_deviations=known.scatter_deviations * (1 + ratios),
    )
    whole = replace(bare, uncertainty=uncertainty, weak=model.weak, overlap=model.overlap)
    return with_uncertainty_of(whole, new)


def _unmixed(entry: Terms, ratios: Floats) -> tuple[Terms, Floats]:
    """The new terms, and the map from the old ones. ``ratios`` holds k for a 0 and for a 1.

    A term that holds for both values of the own bit stays one term, with the mean of the two k.
    """
    old = list(zip(entry.masks.tolist(), entry.patterns.tolist(), strict=True))
    mirrored = [(mask, pattern ^ (mask & 1)) for mask, pattern in old]
    # The constants go to the base rates, or to every state's own term if the table is written out.
    cells = 1 << len(entry.targets + entry.spectators)
    is_table = set(old) == {(cells - 1, cell) for cell in range(cells)}
    bases = old if is_table else [(1, 0), (1, 1)]
    place = {term: row for row, term in enumerate(dict.fromkeys([*bases, *old, *mirrored]))}
    linear = np.zeros((len(place), len(old)))
    for column, (term, mirror) in enumerate(zip(old, mirrored, strict=True)):
        own = term[1] & 1
        linear[place[term], column] += 1 + ratios[own]
        linear[place[mirror], column] += ratios[1 - own]
    masks, patterns = np.array(list(place)).T
    coefficients = linear @ entry.coefficients
    coefficients[: len(bases)] -= ratios[patterns[: len(bases)] & 1]
    return Terms(entry.targets, entry.spectators, masks, patterns, coefficients), linear
