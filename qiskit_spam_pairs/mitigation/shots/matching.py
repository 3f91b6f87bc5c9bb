"""Move as few shots as it takes to match a given distribution, each to a string nearby."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import maximum_flow

from ...bits import Bits, Floats, Ints, distinct_rows
from .rounding import share_out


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
