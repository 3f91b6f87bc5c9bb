"""What the calibration circuits measured: how often qubits flipped, alone and in pairs."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..bits import Bits, Floats, Ints, Tally, freeze, pack, to_integers, unpack
from ..model.dense import MAX_DENSE_QUBITS

_EXACT_IN_FLOAT32 = 1 << 24


@dataclass(frozen=True, eq=False)
class Moments:
    """The counts of each distinct prepared state, in ascending order of state.

    Attributes:
        states: The prepared states.
        shots: Per state, the number of shots.
        flips: Per state and qubit, the number of shots in which the qubit was misread.
        packed: By row, the distinct patterns of misread qubits, packed, and their counts.
    """

    states: Bits
    shots: Floats
    flips: Floats
    packed: Mapping[int, tuple[Bits, Floats]]

    def __post_init__(self) -> None:
        freeze(self.states, self.shots, self.flips)

    @classmethod
    def collect(cls, circuits: Iterable[tuple[Bits, Tally]]) -> Moments:
        """Pool the circuits by prepared state. Only one is held unpacked at a time."""
        found: dict[int, tuple[Bits, Floats, tuple[Bits, Floats]]] = {}
        for state, tally in circuits:
            key = to_integers(state[None])[0]
            errors = Tally(tally.bits ^ state, tally.counts)
            if key in found:
                octets, counts = found[key][2]
                errors = Tally(
                    np.concatenate([unpack(octets, len(state)), errors.bits]),
                    np.concatenate([counts, errors.counts]),
                )
            errors = errors.merged()
            flips = np.einsum("s,sq->q", errors.counts, errors.bits)
            found[key] = state, flips, (pack(errors.bits), errors.counts)
        states, all_flips, packed = zip(*(found[key] for key in sorted(found)), strict=True)
        shots = np.array([counts.sum() for _, counts in packed])
        return cls(np.array(states), shots, np.array(all_flips), dict(enumerate(packed)))

    @property
    def size(self) -> int:
        return self.states.shape[1]

    @cached_property
    def rates(self) -> Floats:
        return self.flips / self.shots[:, None]

    @cached_property
    def row_of(self) -> dict[int, int]:
        """The row of each prepared state, given as an integer."""
        return {state: row for row, state in enumerate(to_integers(self.states))}

    @property
    def correlator_rows(self) -> list[int] | None:
        """The rows of all-0 and of each single 1, which define A and B, if all were prepared."""
        states = [0, *(1 << qubit for qubit in range(self.size))]
        if any(state not in self.row_of for state in states):
            return None
        return [self.row_of[state] for state in states]

    def thinned(self) -> Moments:
        """Without the counts that nothing reads once the model is fitted."""
        if self.size <= MAX_DENSE_QUBITS:
            return self
        return replace(self, packed={row: self.packed[row] for row in self.correlator_rows or ()})

    def errors(self, row: int) -> Tally:
        """Which qubits were misread in the shots of one state."""
        octets, counts = self.packed[row]
        return Tally(unpack(octets, self.size), counts)

    def all_joint_flips(self, row: int) -> Floats:
        """For every two qubits, the shots of one state in which both were misread."""
        errors = self.errors(row)
        exact = self.shots[row] < _EXACT_IN_FLOAT32 and not (errors.counts % 1).any()
        bits: Floats = errors.bits.astype(np.float32 if exact else np.float64)
        # Most patterns are seen once, and NumPy halves the work for a product of the form A^T A.
        repeated = errors.counts != 1
        extra = (errors.counts[repeated] - 1).astype(bits.dtype)
        return (bits.T @ bits + (bits[repeated].T * extra) @ bits[repeated]).astype(np.float64)

    def joint_flips(self, row: int, groups: Ints) -> Floats:
        """For each group of qubits, the shots of one state in which all of it was misread."""
        errors = self.errors(row)
        step = max(1, (1 << 22) // len(errors.counts))
        parts = [
            errors.counts @ errors.bits[:, groups[start : start + step]].all(axis=2)
            for start in range(0, len(groups), step)
        ]
        return np.concatenate([np.zeros(0), *parts])


def variance_of_covariance(first: Floats, second: Floats, covariance: Floats) -> Floats:
    """The variance, per shot, of the sample covariance of two flips with the rates given."""
    independent = first * (1 - first) * second * (1 - second)
    linked = (1 - 2 * first) * (1 - 2 * second) * covariance - covariance**2
    return np.maximum(independent + linked, independent / 4)


def away_from_certainty(rates: Floats, shots: Floats | float) -> Floats:
    """Rates to take a variance from: an event never seen in N shots may still have rate 1/N."""
    margin = np.minimum(1 / shots, 0.5)
    return np.clip(rates, margin, 1 - margin)
