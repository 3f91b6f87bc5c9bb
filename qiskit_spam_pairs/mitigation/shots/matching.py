"""From expected numbers of shots to whole, non-negative ones, and to shots that match them."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import maximum_flow

from ...bits import Bits, Floats, Ints, distinct_rows
from ..valid import project

_BY_CHANCE = 2  # standard errors; a surplus of twice as many is real, and loses nothing
_ERROR_OF_RATES = 0.05  # relative; a rate rests on some hundred flips in the calibration
_ALIKE_WITHIN = 8  # the factor within which expected numbers of misreadings count as alike


def round_at_random(values: Floats, rng: np.random.Generator) -> Ints:
    """Round each value up or down without bias, such that every running sum is off by under 1."""
    sums = np.floor(np.cumsum(values, dtype=float) + rng.random())
    return np.diff(sums, prepend=0).astype(np.intp)


def share_out(weights: Floats, total: int, rng: np.random.Generator) -> Ints:
    """Whole numbers in proportion to the weights, which add up to ``total``."""
    counts = round_at_random(weights * (total / weights.sum()), rng)
    counts[counts.argmax()] += total - counts.sum()  # rounding error can cost the last one
    return counts


def resample(weights: Floats, groups: Ints, rng: np.random.Generator) -> Ints:
    """For each place, the shot that fills it: its own if that stays, or else one of its group.

    Each shot is taken in proportion to its weight within its group, rounded up or down.
    """
    means = np.bincount(groups, weights)[groups] / np.bincount(groups)[groups]
    order = np.lexsort([weights, groups])
    counts = share_out((weights / means)[order], len(order), rng)
    chosen = np.arange(len(order))
    chosen[order[counts == 0]] = np.repeat(order, (counts - 1).clip(min=0))
    return chosen


def chance_surplus(
    surplus: Floats, lack: Floats, misread: Floats, gain: float = 1
) -> tuple[Floats, Floats]:
    """How much to take from each surplus, and how much of each lack that leaves unmet.

    By chance, a reading is seen more or less often than misreadings explain. A surplus passes for
    real, but no count can fall below 0. That would wear down every peak, so the lacks are taken
    from the surpluses, in equal amounts. Only chance is evened out in this way, and only among
    readings that misreadings reach about as often. So nothing is taken where none could land, or
    for a rate that has fallen since the calibration.

    The arrays are in shots. ``misread`` is what misreadings are expected to add to each count, and
    ``gain`` is the factor by which the correction raises their variance.
    """
    noise = _BY_CHANCE * np.sqrt(gain * (misread + 1) + (_ERROR_OF_RATES * misread) ** 2)
    taken = np.where(surplus > 2 * noise, 0, np.minimum(surplus, noise))
    by_chance, unmet = np.minimum(lack, noise), lack.astype(float)
    logs = np.log(misread + 1e-9)
    kinds = np.floor((logs.max() - logs) / np.log(_ALIKE_WITHIN))
    for kind in np.unique(kinds):
        alike = kinds == kind
        room, due = taken[alike].sum(), max(by_chance[alike].sum(), 0)
        if room - due > 1e-6:
            taken[alike] -= project(taken[alike], room - due)
        if due:
            unmet[alike] -= by_chance[alike] * min(room / due, 1)
    return taken, unmet


def without_negatives(counts: Floats, matrices: Floats, gain: float) -> Floats:
    """Corrected counts of all strings, (2^n,), made non-negative.

    A projection would take the negative counts out of every small peak. Here they are taken from
    what chance has added to other strings, and the rest from the strings whose misreadings failed
    to appear, which thereby go back towards their raw counts.

    Args:
        matrices: Each bit's readout, indexed [bit, measured, prepared], (n, 2, 2).
        gain: The factor by which the correction raises the variance of a count.
    """
    surplus, lack = counts.clip(min=0), (-counts).clip(min=0)
    misread = _from_other_strings(matrices, surplus)
    taken, unmet = chance_surplus(surplus, lack, np.maximum(misread, lack), gain)
    shares = unmet / np.maximum(misread, lack).clip(min=1e-30)
    return (surplus * (1 - _from_other_strings(matrices.swapaxes(1, 2), shares)) - taken).clip(
        min=0
    )


def _from_other_strings(matrices: Floats, values: Floats) -> Floats:
    """The tensor product of the matrices, without its diagonal, times the values."""
    whole = own = values
    for bit, matrix in enumerate(matrices):
        whole = matrix @ whole.reshape(-1, 2, 1 << bit)
        own = matrix.diagonal()[:, None] * own.reshape(-1, 2, 1 << bit)
    return (whole - own).ravel().clip(min=0)


def match(shots: Bits, strings: Bits, probabilities: Floats, rng: np.random.Generator) -> Bits:
    """The shots (N, n), changed so that each of the strings (S, n) has its share, (S,)."""
    wanted = share_out(probabilities, len(shots), rng)
    distinct, owner = distinct_rows(np.vstack([shots, strings[wanted > 0]]))
    owner, places = owner[: len(shots)], owner[len(shots) :]
    counts = np.bincount(owner, minlength=len(distinct))
    surplus = counts - np.bincount(places, wanted[wanted > 0], len(distinct)).astype(np.intp)
    givers, takers = np.flatnonzero(surplus > 0), np.flatnonzero(surplus < 0)
    if not len(givers):
        return shots
    signs = 2 * distinct.astype(np.float32) - 1
    distances = (shots.shape[1] - signs[givers] @ signs[takers].T) / 2
    giver, taker = _nearest_first(distances, surplus[givers], -surplus[takers])

    shuffled = rng.permutation(len(shots))
    by_string = shuffled[np.argsort(owner[shuffled], kind="stable")]
    rank = np.arange(len(giver)) - np.searchsorted(giver, giver)
    moved = shots.copy()
    moved[by_string[(np.cumsum(counts) - counts)[givers[giver]] + rank]] = distinct[takers[taker]]
    return moved


def _nearest_first(distances: Floats, supply: Ints, demand: Ints) -> tuple[Ints, Ints]:
    """The giver and the taker of each moved shot, sorted by giver.

    As many as possible move by one bit, which is a maximum flow; then by two, and so on.
    """
    moves = []
    while supply.any():
        givers, takers = np.flatnonzero(supply), np.flatnonzero(demand)
        left = distances[np.ix_(givers, takers)]
        rows, columns = np.nonzero(left == left.min())
        # The nodes are the givers, the takers, the source and the sink.
        source = len(givers) + len(takers)
        inner = np.arange(source)
        tails = [rows, np.full(len(givers), source), inner[len(givers) :]]
        heads = [len(givers) + columns, inner[: len(givers)], np.full(len(takers), source + 1)]
        capacities = [supply[givers[rows]], supply[givers], demand[takers]]
        data, *ends = (np.concatenate(each).astype(np.int32) for each in (capacities, tails, heads))
        graph = sparse.csr_array((data, tuple(ends)), shape=(source + 2, source + 2))
        flow = maximum_flow(graph, source, source + 1).flow[: len(givers), len(givers) : source]
        flow = flow.tocoo()
        moves.append(np.repeat([givers[flow.row], takers[flow.col]], flow.data, axis=1))
        supply = supply - np.bincount(moves[-1][0], minlength=len(supply))
        demand = demand - np.bincount(moves[-1][1], minlength=len(demand))
    giver, taker = np.hstack(moves)
    order = np.argsort(giver, kind="stable")
    return giver[order], taker[order]
