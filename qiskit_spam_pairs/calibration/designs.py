"""The states that a calibration prepares, their running order, and their circuits.

A design is an array of S states of n bits, (S, n). In the packed one, every qubit and every
product of a few varies independently. With z = 1 - 2x, a search lowers its aliasing,

    sum over sets A of qubits of  w^|A| (sum over states of prod_{i in A} z_i)^2,

for a weight w below 1. See "The packed design" in docs/method.md.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import combinations
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from ..bits import (
    Bits,
    Floats,
    Ints,
    all_states,
    decode,
    distinct_rows,
    encode,
    from_integers,
    to_strings,
)
from ..errors import SpamPairsError
from .neighborhoods import Neighborhoods, pair_spectators

DESIGNS = ("packed", "filtered", "complete")
MAX_CIRCUITS = 1 << 14
MAX_PACKED_CIRCUITS = 1 << 12

_FEWEST_SHOTS = 64  # one randomization
_FEWEST_CIRCUITS = 8  # fewer would leave a spectator and its qubit unseen in some states
REFRESH_CIRCUITS = 16  # enough to test each effect; at equal shots, fewer are no cheaper
_REFRESH_TRIES_TIMES_QUBITS = 128  # on a wide register, no one design is typical for all qubits

_TYPICAL_STATES = 256  # with their complements, they give the mean rates to a few percent
_CHEAPER = 'Use design="packed" with neighborhoods="auto", or smaller neighbourhoods.'

_SHUFFLES = 32  # the best of these has no strong likeness left
_ANY_ORDER_WILL_DO = 64  # among more states, chance likenesses are too weak to mislead
# Two balanced columns of 32 entries agree on a qubit's 16 circuits less than once in 10,000.
_FEWEST_IN_COMPOSITE = 32
_FEWEST_FOR_MEMORY = 8  # two circuits for each value of a qubit and of its predecessor
_SWEEPS = 4  # over all columns; the aliasing hardly falls after these
_MOST_STATES_TO_SWEEP_AGAIN = 512  # a larger design has little aliasing after one sweep
# There are about n^k sets of k qubits, so w = 0.8 / sqrt(n) keeps large sets from ruling the sum.
_WEIGHT_TIMES_ROOT, _LARGEST_WEIGHT = 0.8, 0.5
_SWAP_CANDIDATES = 16  # the best swap is nearly always among this many rows of each value
_SMALL_REGISTER, _SMALL_DESIGN = 8, 64  # at least a quarter of all states
_MAX_SATURATED_QUBITS = 6  # up to here that is every state, so the measured matrix can be used
_CHIP, _CHIP_DESIGN = 156, 128  # enough to tell apart the spectators on IBM's largest chips
_CIRCUITS_PER_DOUBLING = 32  # naming one spectator among n takes about log n circuits


def design_states(
    design: str,
    qubits: Sequence[int],
    neighborhoods: Neighborhoods | None,
    num_circuits: int | None,
    seed: int,
) -> Bits:
    """The prepared states, in the order in which they run."""
    size = len(qubits)
    # Registers calibrated side by side must not get the same design, or each qubit of one would
    # be indistinguishable from its twin in the other.
    rng = np.random.default_rng([seed, *qubits])
    if design == "packed":
        states = _packed(size, neighborhoods, num_circuits, rng)
    elif num_circuits is not None:
        raise SpamPairsError(
            f'The "{design}" design fixes its own number of circuits. Leave `num_circuits` unset, '
            'or use design="packed".'
        )
    elif design == "complete":
        _refuse_beyond(MAX_CIRCUITS, 1 << size, f"The complete design on {size} qubits needs")
        states = all_states(size)
    elif neighborhoods is None:
        raise SpamPairsError(
            'The "filtered" design needs its neighbourhoods in advance. Pass `neighborhoods` as a '
            'number of hops, "all" or a mapping, or use design="packed" to learn them.'
        )
    else:
        states = from_integers(filtered_states(neighborhoods), size)
    return in_running_order(states, rng)


def circuits_for_budget(size: int, shot_budget: int) -> int | None:
    """Fewer circuits than by default, if the budget would leave each too few shots."""
    affordable = max(_FEWEST_CIRCUITS, shot_budget // _FEWEST_SHOTS)
    return affordable if affordable < default_circuit_count(size) else None


def refresh_states(
    qubits: Sequence[int], rates_in: Callable[[Bits], Floats], num_circuits: int | None, seed: int
) -> Bits:
    """A few states that are typical: over them, each rate has about its mean under the prior.

    ``rates_in`` gives the prior's flip rates, (S, n), for states (S, n).
    """
    size, rng = len(qubits), np.random.default_rng([seed, *qubits])

    def mean_rates(states: Bits) -> Floats:
        rates = rates_in(states)
        return np.array(
            [(rates * side).sum(0) / side.sum(0) for side in (states == 0, states == 1)]
        )

    sample = rng.integers(0, 2, (_TYPICAL_STATES, size), np.uint8)
    typical = mean_rates(np.vstack([sample, 1 - sample]))
    tries = max(1, _REFRESH_TRIES_TIMES_QUBITS // max(size, REFRESH_CIRCUITS))
    designs = [_packed(size, None, num_circuits or REFRESH_CIRCUITS, rng) for _ in range(tries)]
    best = min(designs, key=lambda states: round(((mean_rates(states) - typical) ** 2).sum(), 12))
    return in_running_order(best, rng)


def filter_scopes(
    neighborhoods: Neighborhoods,
) -> Iterator[tuple[tuple[int, ...], tuple[int, ...]]]:
    """The targets of each filter f_i, then of each f_ij, with the spectators it lets through."""
    for qubit, neighbors in enumerate(neighborhoods):
        yield (qubit,), neighbors
    for pair in combinations(range(len(neighborhoods)), 2):
        yield pair, pair_spectators(neighborhoods, *pair)


def filter_range(scope: Sequence[int]) -> list[int]:
    """Every state that a filter can give, in the order of the cells of its scope."""
    states = [0]
    for qubit in scope:
        states += [state | 1 << qubit for state in states]
    return states


def filtered_states(neighborhoods: Neighborhoods) -> list[int]:
    """The distinct states f_i(x) and f_ij(x)."""
    size = len(neighborhoods)
    what = f"The filtered design on {size} qubits needs"
    widest = 1 + max(map(len, neighborhoods))
    _refuse_beyond(MAX_CIRCUITS, max(1 << widest, 1 + size * (size + 1) // 2), f"{what} at least")
    scopes = {frozenset(targets + others) for targets, others in filter_scopes(neighborhoods)}
    states: set[int] = set()
    for scope in sorted(scopes, key=len, reverse=True):
        _refuse_beyond(MAX_CIRCUITS, 1 << len(scope), f"{what} at least")
        states.update(filter_range(list(scope)))
        if len(states) > MAX_CIRCUITS:
            most = min(1 << size, sum(1 << len(each) for each in scopes))
            _refuse_beyond(MAX_CIRCUITS, most, f"{what} between {len(states)} and")
    return sorted(states)


def _packed(
    size: int, neighborhoods: Neighborhoods | None, requested: int | None, rng: np.random.Generator
) -> Bits:
    scopes = [(qubit, *others) for qubit, others in enumerate(neighborhoods or ()) if others]
    patterns = 1 << max(map(len, scopes), default=1)
    count = requested or max(default_circuit_count(size), patterns)
    if count >= 1 << size:
        _refuse_beyond(MAX_CIRCUITS, 1 << size, f"Preparing every state of {size} qubits needs")
        return all_states(size)
    _refuse_beyond(MAX_PACKED_CIRCUITS, max(count, patterns), "This packed design needs")
    states = packed_states(size, count, scopes, rng)
    if requested and len(states) > requested:
        raise SpamPairsError(
            f"{requested} circuits cannot cover every pattern of these neighbourhoods; about "
            f"{len(states)} can. Raise `num_circuits`, or leave it unset."
        )
    return states


def _refuse_beyond(limit: int, count: int, what: str) -> None:
    if count > limit:
        amount = str(count) if count < 1 << 64 else f"2^{count.bit_length() - 1}"
        raise SpamPairsError(f"{what} {amount} circuits; the limit is {limit}. {_CHEAPER}")


def in_running_order(states: Bits, rng: np.random.Generator) -> Bits:
    """Shuffle the states, so that drift cannot pose as the effect of a slowly changing bit.

    The all-0 state comes last, which leaves the device as the next circuit expects it. Of a few
    shuffles, the one is taken in which reset memory looks least like a spectator effect.
    """
    shuffles = []
    for _ in range(_SHUFFLES if len(states) <= _ANY_ORDER_WILL_DO else 1):
        shuffled = states[rng.permutation(len(states))]
        shuffles.append(shuffled[np.argsort(~shuffled.any(axis=1), kind="stable")])
    return min(shuffles, key=_likeness_of_memory) if len(shuffles) > 1 else shuffles[0]


def repeats_in_composite(states: Bits) -> int:
    """How often a composite experiment runs each state of a design, (S, n).

    Components of a ``ParallelExperiment`` are each other's unseen spectators. Among a handful of
    circuits, a foreign qubit's states can match an own qubit's, and its effect passes unnoticed.
    With repeats in another order it shows as scatter, and enters the error bars. A small design
    with every state needs repeats too, since its measured columns could hold any effect at all.
    """
    count, size = states.shape
    return max(math.ceil(_FEWEST_IN_COMPOSITE / count), 2 if may_be_saturated(size, count) else 1)


def repeated(count: int, times: int, rng: np.random.Generator) -> Ints:
    """Each row of a design so many times, shuffled but for the last."""
    rows = np.tile(np.arange(count), times)
    return rows if len(rows) == count else np.append(rng.permutation(rows[:-1]), rows[-1])


def with_varied_predecessors(states: Bits) -> Bits:
    """Repeat a tiny design, so that each qubit's 0s and 1s follow both values about equally.

    In a handful of circuits, reset memory passes for a spectator, or raises only one flip rate.
    """
    if (times := _FEWEST_FOR_MEMORY // len(states)) <= 1:
        return states
    rng = np.random.default_rng(0)
    orders = (states[repeated(len(states), times, rng)] for _ in range(_SHUFFLES))
    return min(orders, key=_likeness_of_memory)


def _likeness_of_memory(states: Bits) -> float:
    """Sum the fourth powers of the overlaps of each qubit's previous bit with any present one."""
    signs = 1 - 2 * states.astype(np.int64)
    previous = np.roll(signs, 1, axis=0)
    # Times the qubit's own sign, for an effect on only one of its states.
    overlaps = [previous.T @ signs, (previous * signs).T @ signs]
    return float(sum((each**4).sum() for each in overlaps))


def in_rows(
    circuits: Sequence[QuantumCircuit], rows: Iterable[int], **labels: Any
) -> list[QuantumCircuit]:
    """Copies of some of a design's circuits, numbered in their new order."""
    copies = []
    for index, row in enumerate(rows):
        copies.append(circuits[row].copy(f"readout_calibration_{index}"))
        copies[-1].metadata = circuits[row].metadata | {"index": index} | labels
    return copies


def calibration_circuits(
    states: Bits, qubits: Sequence[int], readings: int = 1
) -> list[QuantumCircuit]:
    """One circuit per state. With n qubits, reading r of qubit i goes to clbit r * n + i.

    The last of several readings follows an X on every qubit, which a leaked qubit ignores.
    """
    size = len(qubits)
    measurement = QuantumCircuit(size, readings * size)
    for reading in range(readings):
        if 0 < reading == readings - 1:
            measurement.barrier()
            measurement.x(range(size))
        measurement.barrier()
        measurement.measure(range(size), range(reading * size, (reading + 1) * size))
    circuits = []
    for index, (state, label) in enumerate(zip(states, to_strings(states), strict=True)):
        circuit = measurement.copy_empty_like(f"readout_calibration_{index}")
        circuit.metadata = {"state_label": label, "physical_qubits": list(qubits), "index": index}
        if readings > 1:
            circuit.metadata |= {"readings": readings, "x_before_last": True}
        for qubit in np.flatnonzero(state).tolist():
            circuit.x(qubit)
        circuit.compose(measurement, inplace=True, copy=False)
        circuits.append(circuit)
    return circuits


def default_circuit_count(size: int) -> int:
    if size <= _SMALL_REGISTER:
        return _SMALL_DESIGN
    return _CHIP_DESIGN + _CIRCUITS_PER_DOUBLING * max(0, math.ceil(math.log2(size / _CHIP)))


def may_be_saturated(size: int, distinct_states: int) -> bool:
    """Whether a design is one whose measured matrix can take the place of the model."""
    return size <= _MAX_SATURATED_QUBITS and distinct_states == 1 << size


def packed_states(
    size: int, count: int, scopes: Sequence[tuple[int, ...]], rng: np.random.Generator
) -> Bits:
    """``count`` balanced states, and as many more as it takes to cover each scope's patterns.

    All-0 and all-1 are among them: half-filled states alone would never show an effect that
    builds up over many qubits.
    """
    states = np.zeros((count, size), dtype=np.uint8)
    states[1] = 1
    states[2:] = rng.permuted(np.tile(np.arange(count - 2)[:, None] % 2, size), axis=0)
    _reduce_aliasing(states, scopes)
    states = _replace_repeats(states, rng)
    return np.concatenate([states, _cover_missing_patterns(states, scopes, rng)])


def _reduce_aliasing(states: Bits, scopes: Sequence[tuple[int, ...]]) -> None:
    """Improve one column at a time, keeping it balanced.

    Up to a constant, the aliasing equals the sum over pairs of rows of
    ((1 + w) / (1 - w))^(bits on which they agree). That is only quadratic in any one column.
    """
    count, size = states.shape
    weight = min(_LARGEST_WEIGHT, _WEIGHT_TIMES_ROOT / math.sqrt(size))
    ratio = (1 + weight) / (1 - weight)
    signs = 1 - 2.0 * states
    agreements = (signs @ signs.T + size) / 2
    np.fill_diagonal(agreements, -np.inf)
    scopes_of = [[scope for scope in scopes if qubit in scope] for qubit in range(size)]
    for _ in range(_SWEEPS if count <= _MOST_STATES_TO_SWEEP_AGAIN else 1):
        for qubit in range(size):
            agreements -= states[:, qubit, None] == states[:, qubit]
            likeness = ratio ** (agreements - agreements.max())
            likeness /= likeness.mean() * count
            for scope in scopes_of[qubit]:
                cells = encode(states, [other for other in scope if other != qubit])
                likeness += cells[:, None] == cells
            np.fill_diagonal(likeness, 0)
            _swap_while_it_helps(states[:, qubit], likeness)
            agreements += states[:, qubit, None] == states[:, qubit]


def _swap_while_it_helps(column: Bits, likeness: Floats) -> None:
    """Lower z^T likeness z by exchanging a 0 and a 1, sparing the first two rows."""
    signs = 1 - 2.0 * column
    field = likeness @ signs
    for _ in range(len(column)):
        zeros, ones = 2 + np.flatnonzero(signs[2:] > 0), 2 + np.flatnonzero(signs[2:] < 0)
        if not len(zeros) or not len(ones):
            break
        zeros = zeros[np.argsort(-field[zeros], kind="stable")[:_SWAP_CANDIDATES]]
        ones = ones[np.argsort(field[ones], kind="stable")[:_SWAP_CANDIDATES]]
        gains = field[zeros, None] - field[ones] + 2 * likeness[zeros[:, None], ones]
        # Rounded, so that ties break the same way on every machine.
        row, col = divmod(int(gains.round(9).argmax()), len(ones))
        if gains[row, col] < 1e-8:
            break
        signs[[zeros[row], ones[col]]] = -1, 1
        field += 2 * (likeness[ones[col]] - likeness[zeros[row]])
    column[:] = signs < 0


def _replace_repeats(states: Bits, rng: np.random.Generator) -> Bits:
    count, size = states.shape
    states = distinct_rows(states)[0]
    while len(states) < count:
        fresh = rng.integers(0, 2, (count - len(states), size), dtype=np.uint8)
        states = distinct_rows(np.concatenate([states, fresh]))[0]
    return states


def _cover_missing_patterns(
    states: Bits, scopes: Sequence[tuple[int, ...]], rng: np.random.Generator
) -> Bits:
    """Fit each missing pattern into the first extra state that has room for it."""
    free = 2
    extra = np.empty((0, states.shape[1]), dtype=np.uint8)
    for scope in sorted(scopes, key=len, reverse=True):
        columns = list(scope)
        missing = np.setdiff1d(np.arange(1 << len(scope)), encode(states, scope))
        for pattern in decode(missing, len(scope)):
            taken = extra[:, columns]
            fits = np.flatnonzero(((taken == pattern) | (taken == free)).all(axis=1))
            if not len(fits):
                extra = np.concatenate([extra, np.full_like(states[:1], free)])
            extra[fits[0] if len(fits) else -1, columns] = pattern
    return np.where(extra == free, rng.integers(0, 2, extra.shape, dtype=np.uint8), extra)
