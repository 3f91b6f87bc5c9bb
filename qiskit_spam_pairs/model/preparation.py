"""Errors that happen before a circuit, and so are kept out of the assignment matrix T.

If qubit i starts in the wrong state with chance e, a calibration measures T S, where S flips that
qubit with chance e. Each measured flip rate is then p + e c, where c = 1 - P(1|0) - P(0|1) is the
contrast of T. See "Preparation errors" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace

import numpy as np
from scipy import sparse

from ..bits import Bits, Flags, Floats
from .factor import Terms
from .readout_model import ReadoutModel
from .uncertainty import tidy


@dataclass(frozen=True, eq=False)
class Preparation:
    """The preparation errors of n qubits.

    Attributes:
        errors: The chance e of a wrong start after a circuit that left the qubit in 0, (n,).
        variances: The variance of each e from shot noise, (n,).
        ambiguities: The standard deviation of what the data cannot identify in each e, (n,). It
            has one cause on all qubits, so it adds up in full.
        memory: What following a 1 adds to P(1|0) and to P(0|1), (n, 2).
        memory_variances: The variances of those, (n, 2).
    """

    errors: Floats
    variances: Floats
    ambiguities: Floats
    memory: Floats
    memory_variances: Floats

    @classmethod
    def none(cls, size: int) -> Preparation:
        return cls(*np.zeros((3, size)), *np.zeros((2, size, 2)))

    def restrict(self, kept: Sequence[int]) -> Preparation:
        return Preparation(*(values[list(kept)] for values in astuple(self)))

    @property
    def has_memory(self) -> Flags:
        return np.asarray(self.memory.any(axis=1))

    def after_one(self, model: ReadoutModel) -> Floats:
        """The chance of a wrong start after a 1: e + memory / c, (n,)."""
        added = np.where(self.memory[:, 0] != 0, self.memory[:, 0], self.memory[:, 1])
        contrasts = 1 - model.average_flip_rates().sum(axis=1)
        return self.errors + np.divide(added, contrasts, np.zeros(len(added)), where=added != 0)

    def added_rates(self, model: ReadoutModel, states: Bits, previous: Floats | None) -> Floats:
        """What these errors add to the flip rates of S circuits, (S, n)."""
        contrasts = 1 - model.average_flip_rates().sum(axis=1)
        memory = np.take_along_axis(self.memory.T, states, axis=0)
        return self.errors * contrasts + memory * (0.5 if previous is None else previous)


def start_slopes(model: ReadoutModel, errors: Floats) -> Floats:
    """The derivative of each qubit's flip rates in T by its chance e: -c / (1 - 2e), (n,)."""
    return (model.average_flip_rates().sum(axis=1) - 1) / (1 - 2 * errors)


def with_uncertainty_of(model: ReadoutModel, preparation: Preparation) -> ReadoutModel:
    """A model that these errors were kept out of is as unsure as they are, and no more."""
    slopes = start_slopes(model, preparation.errors)
    return model.with_uncertainty(
        start_covariances=np.multiply.outer(slopes**2 * preparation.variances, np.ones((2, 2))),
        start_deviations=slopes * preparation.ambiguities,
    )


def without_wrong_starts(model: ReadoutModel, errors: Floats) -> ReadoutModel:
    """The model T S^-1, for the chances ``errors`` in S, (n,).

    With k = e / (1 - 2e), the rate t(x) becomes (1 + k) t(x) + k t(x') - k, where x' is x with
    the qubit's own bit flipped. That is linear in the terms, so their covariance follows it.
    """
    terms, ratios, old = model.terms(), errors / (1 - 2 * errors), model.uncertainty
    maps = [sparse.eye_array(len(entry.masks)) for entry in terms]
    for qubit in np.flatnonzero(errors).tolist():
        terms[qubit], matrix = _unmixed(terms[qubit], ratios[qubit])
        maps[qubit] = sparse.csr_array(matrix)
    linear = sparse.block_diag(maps, format="csr")
    covariance = linear @ old.covariance @ linear.T
    new = ReadoutModel.from_terms(model.qubits, terms, covariance, first_order=model.first_order)
    uncertainty = replace(
        old,
        covariance=new.uncertainty.covariance,
        drift=tidy(linear @ old.drift @ linear.T),
        scatter=old.scatter * (1 + ratios[:, None]) ** 2,
    )
    return replace(new, uncertainty=uncertainty, weak=model.weak, overlap=model.overlap)


def _unmixed(entry: Terms, ratio: float) -> tuple[Terms, Floats]:
    """The new terms, of which the first two are the base rates, and the map from the old ones."""
    old = list(zip(entry.masks.tolist(), entry.patterns.tolist(), strict=True))
    mirrored = [(mask, pattern ^ (mask & 1)) for mask, pattern in old]
    place = {term: row for row, term in enumerate(dict.fromkeys([(1, 0), (1, 1), *old, *mirrored]))}
    linear = np.zeros((len(place), len(old)))
    for column, (term, mirror) in enumerate(zip(old, mirrored, strict=True)):
        linear[place[term], column] += 1 + ratio
        linear[place[mirror], column] += ratio
    coefficients = linear @ entry.coefficients
    coefficients[:2] -= ratio
    masks, patterns = np.array(list(place)).T
    return Terms(entry.targets, entry.spectators, masks, patterns, coefficients), linear
