"""What the calibration circuits measured: how often qubits flipped, alone and together.

A flip is a reading that differs from the prepared bit. With S circuits and n qubits, the rate
p[s, i] is the share of circuit s's shots in which qubit i flipped. See "The sparse fit" in
docs/method.md.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..bits import Bits, Floats, Ints, Tally, distinct_rows, freeze, pack, to_integers, unpack
from ..model.dense import MAX_DENSE_QUBITS

_EXACT_IN_FLOAT32 = 1 << 24
_UNKNOWN_PREVIOUS = 0.5  # an unknown predecessor left a 1 about half of the time
_CHUNK_ENTRIES = 1 << 22  # bounds the memory of a count of joint flips


@dataclass(frozen=True, eq=False)
class Circuit:
    """One circuit's data.

    Attributes:
        state: The prepared bits, of shape (n,).
        tally: The readings, n bits wide, or 3n if each qubit was read three times.
        previous: The bits that the circuit before it prepared, if known.
        randomizations: If above 1, the tally has a row per shot, in this many equal twirled parts.
        repeat: Circuits that agree in state, predecessor and this number are pooled.
        x_before_last: Whether every qubit got an X before the last of its three readings.
    """

    state: Bits
    tally: Tally
    previous: Bits | None = None
    randomizations: int = 1
    repeat: int = 0
    x_before_last: bool = False


@dataclass(frozen=True, eq=False)
class Moments:
    """The counts of S circuits on n qubits, in ascending order of prepared state.

    Attributes:
        states: The prepared bits, (S, n).
        shots: The number of shots, (S,).
        flip_counts: The shots in which each qubit was misread, (S, n).
        packed: By row, the distinct patterns of misread qubits, packed, and their counts.
        previous: The bit that each qubit was left in by the circuit before, (S, n), or 1/2 where
            that is unknown. None if it is unknown throughout.
        randomizations: How many twirling masks each circuit had, (S,).
        mask_variance: The variance of each qubit's flip rate between randomizations, beyond
            shot noise, (n,).
        rereads: For three readings, the shots of each outcome, (S, n, 8). Bit r is reading r.
        x_before_last: Whether an X came before the last of those.
    """

    states: Bits
    shots: Floats
    flip_counts: Floats
    packed: Mapping[int, tuple[Bits, Floats]]
    previous: Floats | None = None
    randomizations: Floats | None = None
    mask_variance: Floats | None = None
    rereads: Floats | None = None
    x_before_last: bool = False

    def __post_init__(self) -> None:
        freeze(self.states, self.shots, self.flip_counts)

    @classmethod
    def collect(cls, circuits: Iterable[Circuit]) -> Moments:
        """Only one circuit is held unpacked at a time."""
        rows: dict[tuple[Any, ...], _Row] = {}
        excess, freedom, forms = 0.0, 0, set()
        for circuit in circuits:
            state, before = circuit.state, circuit.previous
            if before is not None and circuit.x_before_last:
                before = 1 - before  # what that circuit left behind
            forms.add((circuit.tally.bits.shape[1], circuit.x_before_last))
            key = to_integers(state[None])[0], b"" if before is None else before.tobytes()
            row = rows.setdefault((*key, circuit.repeat), _Row(state, before))
            errors = Tally(circuit.tally.bits[:, : len(state)] ^ state, circuit.tally.counts)
            row.add(errors, circuit)
            if circuit.randomizations > 1:
                excess += (circuit.randomizations - 1) * _variance_between_masks(
                    errors, circuit.randomizations
                )
                freedom += circuit.randomizations - 1
        found = [rows[key] for key in sorted(rows)]
        unknown = np.full(len(found[0].state), _UNKNOWN_PREVIOUS)
        previous = [unknown if row.previous is None else row.previous for row in found]
        has_rereads = len(forms) == 1 and np.ndim(found[0].rereads) > 0
        return cls(
            np.array([row.state for row in found]),
            np.array([row.packed[1].sum() for row in found]),
            np.array([row.flip_counts for row in found]),
            {place: row.packed for place, row in enumerate(found)},
            np.array(previous, float) if any(row.previous is not None for row in found) else None,
            np.array([row.randomizations for row in found], float) if freedom else None,
            np.maximum(excess / freedom, 0) if freedom else None,
            np.array([row.rereads for row in found]) if has_rereads else None,
            has_rereads and circuit.x_before_last,
        )

    @property
    def size(self) -> int:
        return self.states.shape[1]

    @cached_property
    def rates(self) -> Floats:
        return self.flip_counts / self.shots[:, None]

    @cached_property
    def trials(self) -> Floats:
        """The effective sample size of each rate, (S, n).

        With N shots in B randomizations, a rate p has the variance p(1 - p) / N + v / B, where
        v is ``mask_variance``. So that size is N / (1 + N v / (B p (1 - p))).
        """
        return self.shots[:, None] / (1 + self.mask_noise)

    @cached_property
    def mask_noise(self) -> Floats:
        """The variance that twirling adds to each rate, as a multiple of shot noise, (S, n)."""
        if self.mask_variance is None or self.randomizations is None:
            return np.zeros(self.flip_counts.shape)
        mean = away_from_certainty(
            self.flip_counts.sum(axis=0) / self.shots.sum(), self.shots.sum()
        )
        return np.outer(self.shots / self.randomizations, self.mask_variance / (mean * (1 - mean)))

    @cached_property
    def row_of(self) -> dict[int, int]:
        """The row of each prepared state, given as an integer. For use after :meth:`by_state`."""
        return {state: row for row, state in enumerate(to_integers(self.states))}

    @property
    def correlator_rows(self) -> list[int] | None:
        """The rows of all-0 and of each single 1, which define A and B, if all were prepared."""
        states = [0, *(1 << qubit for qubit in range(self.size))]
        if any(state not in self.row_of for state in states):
            return None
        return [self.row_of[state] for state in states]

    @cached_property
    def state_numbers(self) -> Ints:
        """For each row, the place of its state among the distinct ones."""
        return distinct_rows(self.states)[1]

    def sum_by_state(self, values: Floats) -> Floats:
        total = np.zeros((self.state_numbers.max() + 1, *values.shape[1:]))
        np.add.at(total, self.state_numbers, values)
        return total

    def by_state(self) -> Moments:
        """With the circuits of each state pooled in one row."""
        if len(self.row_of) == len(self.states):
            return self
        rows = range(len(self.states))
        pooled = Moments.collect(
            Circuit(state, Tally(errors.bits ^ state, errors.counts))
            for state, errors in zip(self.states, map(self.errors, rows), strict=True)
        )
        randomizations = (
            None if self.randomizations is None else self.sum_by_state(self.randomizations)
        )
        previous = self.previous
        if previous is not None:
            previous = self.sum_by_state(previous * self.shots[:, None]) / pooled.shots[:, None]
        return replace(
            pooled,
            previous=previous,
            randomizations=randomizations,
            mask_variance=self.mask_variance,
        )

    def thinned(self) -> Moments:
        """Without what nothing reads once the model is fitted."""
        rows = self.packed if self.size <= MAX_DENSE_QUBITS else self.correlator_rows or ()
        packed = {row: self.packed[row] for row in rows}
        return replace(self, packed=packed, rereads=None, x_before_last=False)

    def with_errors(self, replaced: Mapping[int, Tally]) -> Moments:
        """With other shots in some rows."""
        shots, flip_counts, packed = self.shots.copy(), self.flip_counts.copy(), dict(self.packed)
        for row, errors in replaced.items():
            shots[row], flip_counts[row] = errors.total, errors.counts @ errors.bits
            packed[row] = pack(errors.bits), errors.counts
        return replace(self, shots=shots, flip_counts=flip_counts, packed=packed)

    def errors(self, row: int) -> Tally:
        """Which qubits were misread in the shots of one row."""
        octets, counts = self.packed[row]
        return Tally(unpack(octets, self.size), counts)

    def all_joint_flips(self, row: int) -> Floats:
        """For every two qubits, the shots of one row in which both were misread, (n, n)."""
        errors = self.errors(row)
        exact = self.shots[row] < _EXACT_IN_FLOAT32 and not (errors.counts % 1).any()
        bits: Floats = errors.bits.astype(np.float32 if exact else np.float64)
        # Most patterns are seen once, and NumPy halves the work for a product of the form A^T A.
        repeated = errors.counts != 1
        extra = (errors.counts[repeated] - 1).astype(bits.dtype)
        return (bits.T @ bits + (bits[repeated].T * extra) @ bits[repeated]).astype(np.float64)

    def joint_flips(self, row: int, groups: Ints | Sequence[Sequence[int]]) -> Floats:
        """For each of G equally large groups, the shots in which all of it was misread, (G,)."""
        if not len(groups):
            return np.zeros(0)
        errors, members = self.errors(row), np.asarray(groups).T
        by_qubit = np.ascontiguousarray(errors.bits.T)
        step = max(1, _CHUNK_ENTRIES // len(errors.counts))
        parts = [
            np.bitwise_and.reduce(by_qubit[members[:, start : start + step]]) @ errors.counts
            for start in range(0, members.shape[1], step)
        ]
        return np.concatenate(parts)


class _Row:
    """The circuits that are pooled in one row, while they are being read."""

    def __init__(self, state: Bits, previous: Bits | None) -> None:
        self.state, self.previous, self.randomizations = state, previous, 0
        self.packed = pack(state[None])[:0], np.zeros(0)
        self.flip_counts = np.zeros(len(state))
        self.rereads: Floats | float = 0.0

    def add(self, errors: Tally, circuit: Circuit) -> None:
        size, (octets, counts) = len(self.state), self.packed
        if len(counts):
            errors = Tally(
                np.concatenate([unpack(octets, size), errors.bits]),
                np.concatenate([counts, errors.counts]),
            )
        errors = errors.merged()
        self.packed = pack(errors.bits), errors.counts
        self.flip_counts = np.einsum("s,sq->q", errors.counts, errors.bits)
        self.randomizations += circuit.randomizations
        if circuit.tally.bits.shape[1] > size:
            first, second, third = np.hsplit(circuit.tally.bits, 3)
            outcomes = first + 2 * second + 4 * third
            tallies = [np.bincount(column, circuit.tally.counts, 8) for column in outcomes.T]
            self.rereads = self.rereads + np.array(tallies)


def _variance_between_masks(errors: Tally, randomizations: int) -> Floats:
    """var_b(p_b) - mean_b(p_b (1 - p_b)) / (m - 1), where p_b is the rate in mask b's m shots."""
    size = len(errors.counts) // randomizations
    rates = errors.bits.reshape(randomizations, size, -1).sum(axis=1, dtype=np.int32) / size
    if size == 1:
        return np.zeros(rates.shape[1])
    return rates.var(axis=0, ddof=1) - (rates * (1 - rates)).mean(axis=0) / (size - 1)


def variance_of_covariance(first: Floats, second: Floats, covariance: Floats) -> Floats:
    """The variance, per shot, of the sample covariance C of two flips with the rates p and q.

    It is p(1 - p) q(1 - q) + (1 - 2p)(1 - 2q) C - C^2. The floor of a quarter of the first term
    keeps a negative estimate of C from making it vanish.
    """
    independent = first * (1 - first) * second * (1 - second)
    linked = (1 - 2 * first) * (1 - 2 * second) * covariance - covariance**2
    return np.maximum(independent + linked, independent / 4)


def away_from_certainty(rates: Floats, shots: Floats | float) -> Floats:
    """Rates to take a variance from: an event never seen in N shots may still have rate 1/N."""
    margin = np.minimum(1 / shots, 0.5)
    return np.clip(rates, margin, 1 - margin)
