"""The model of a circuit that reads its qubits in several rounds, with one qubit for each reading.

Given the states that they meet, the rounds err independently of each other, and each as the
calibration did. So the matrix is the product of theirs, in which only simultaneous readings flip
together. All rounds use the same coefficients, so the calibration's error adds up in them
coherently. See "Readings in mid-circuit" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..bits import Flags, Ints
from .factor import Factor
from .readout_model import ReadoutModel, label_of
from .uncertainty import Uncertainty
from .weak_effects import WeakEffects


class Round(NamedTuple):
    """Simultaneous readings, by physical qubit.

    Attributes:
        read: The qubits that are read in it.
        elsewhere: Spectators whose state a reading of another round shows, and that one's label.
        maybe_active: The qubits that are not read in it, and may not be in 0.
    """

    read: tuple[int, ...]
    elsewhere: tuple[tuple[int, int], ...]
    maybe_active: frozenset[int]


def spectators_of(model: ReadoutModel, read: Sequence[int]) -> list[int]:
    """The other physical qubits whose states change how these are read together."""
    found = {model.qubits[q] for factor in _factors_of(model, read) for q in factor.spectators}
    return sorted(found.difference(read))


def unrolled(model: ReadoutModel, rounds: Sequence[Round], absent: str | None) -> ReadoutModel:
    """Its qubits are labels: round by round, those read and their spectators that nothing shows.

    ``absent`` is what the weak effects assume of all other qubits: "idle", "unknown" or None.
    """
    members = []
    for each in rounds:
        unread = set(spectators_of(model, each.read)).difference(dict(each.elsewhere))
        members.append(sorted(unread.union(each.read), key=model.index_of.__getitem__))
    labels = tuple(label_of(qubit, k) for k, qubits in enumerate(members) for qubit in qubits)
    index_of = {label: index for index, label in enumerate(labels)}
    factors, weak = [], []
    for k, (each, qubits) in enumerate(zip(rounds, members, strict=True)):
        own = {model.index_of[qubit]: index_of[label_of(qubit, k)] for qubit in qubits}
        shown = {model.index_of[qubit]: index_of[label] for qubit, label in each.elsewhere}
        factors += [factor.restrict(own | shown, ()) for factor in _factors_of(model, each.read)]
        for index in own.keys() - {model.index_of[qubit] for qubit in each.read}:
            factors.append(model.flip_factors[index].restrict({index: own[index]}, ()))
        if model.weak is not None:
            unsure = {None: each.maybe_active, "idle": (), "unknown": model.qubits}[absent]
            weak.append(model.weak.restrict(list(own), np.isin(model.qubits, list(unsure)) / 2))
    factors.sort(key=lambda factor: factor.targets)
    round_of = np.repeat(range(len(rounds)), list(map(len, members)))
    places = model.places[[model.index_of[qubit] for qubits in members for qubit in qubits]]
    return replace(
        model,
        qubits=labels,
        register=labels,
        flip_factors=tuple(factor for factor in factors if len(factor.targets) == 1),
        pairs=tuple(factor for factor in factors if len(factor.targets) == 2),
        clusters=tuple(factor for factor in factors if len(factor.targets) > 2),
        uncertainty=_repeated(model.uncertainty, places, round_of),
        weak=_side_by_side(weak, round_of) if weak else None,
        unrolled_from=model,
    )


def _factors_of(model: ReadoutModel, read: Sequence[int]) -> list[Factor]:
    indices = [model.index_of[qubit] for qubit in read]
    together = set(indices)
    joints = [joint for joint in model.joints if together.issuperset(joint.targets)]
    return [model.flip_factors[index] for index in indices] + joints


def _repeated(known: Uncertainty, places: Ints, round_of: Ints) -> Uncertainty:
    """Each array has a row for each qubit, which every reading of that qubit takes."""
    arrays = {each.name: getattr(known, each.name) for each in fields(known)}
    rows: dict[str, Any] = {k: v[places] for k, v in arrays.items() if isinstance(v, np.ndarray)}
    if known.pair_variances is not None:
        is_simultaneous: Flags = round_of[:, None] == round_of
        rows["pair_variances"] = rows["pair_variances"][:, places] * is_simultaneous
    return replace(known, **rows)


def _side_by_side(parts: Sequence[WeakEffects], round_of: Ints) -> WeakEffects:
    return WeakEffects(
        block_diag(*(part.joint for part in parts)),
        block_diag(*(part.spectators for part in parts)),
        np.vstack([part.slopes for part in parts]),
        np.vstack([part.offsets for part in parts]),
        round_of,
    )
