"""The paper's estimator: read each mean field and covariance off one filtered state.

The filter f_i sets every bit of a state to 0 except those of qubit i and its neighbours, and f_ij
does the same for two qubits. With F_i = 1 in a shot that misreads qubit i,

    p_i(x) = mean of F_i in the circuit f_i(x),
    C_ij(x) = mean of F_i F_j - mean of F_i times mean of F_j, in the circuit f_ij(x).

Each is a table with an entry for each state of the k qubits that its filter keeps, (2^k,). See
"What follows the paper" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..bits import Floats, Ints, encode, from_integers, to_strings
from ..errors import SpamPairsError, listing
from ..model.factor import Terms
from ..model.readout_model import ReadoutModel
from .designs import filter_range, filter_scopes, filtered_states
from .moments import Moments, away_from_certainty, variance_of_covariance
from .neighborhoods import Neighborhoods


def fit_filtered(
    moments: Moments, qubits: Sequence[int], neighborhoods: Neighborhoods
) -> ReadoutModel:
    row_of = moments.row_of
    missing = [state for state in filtered_states(neighborhoods) if state not in row_of]
    if missing:
        raise SpamPairsError(
            f"The filtered estimator is missing {len(missing)} prepared state(s): "
            f"{listing(to_strings(from_integers(missing, moments.size)))}. Run those circuits, or "
            'use estimator="sparse", which works with any set of states.'
        )
    size = moments.size
    scopes = list(filter_scopes(neighborhoods))
    rows = [
        np.array([row_of[state] for state in filter_range(targets + spectators)])
        for targets, spectators in scopes
    ]
    tables = [moments.rates[rows[qubit], qubit] for qubit in range(size)]
    tables += _covariances(moments, [targets for targets, _ in scopes[size:]], rows[size:])
    terms = [Terms.from_table(*scope, table) for scope, table in zip(scopes, tables, strict=True)]
    covariance = _estimate_covariance(moments, terms, rows)
    return ReadoutModel.from_terms(qubits, terms, covariance, first_order=True)


def _covariances(
    moments: Moments, pairs: Sequence[tuple[int, ...]], rows: Sequence[Ints]
) -> list[Floats]:
    if not pairs:
        return []
    lengths = [len(cells) for cells in rows]
    row, pair = np.concatenate(rows), np.repeat(pairs, lengths, axis=0)
    joint = np.empty(len(row))
    order = np.argsort(row, kind="stable")
    for wanted in np.split(order, np.flatnonzero(np.diff(row[order])) + 1):
        joint[wanted] = moments.joint_flips(int(row[wanted[0]]), pair[wanted])
    covariances = joint / moments.shots[row] - moments.rates[row[:, None], pair].prod(axis=1)
    return np.split(covariances, np.cumsum(lengths)[:-1])


def _estimate_covariance(
    moments: Moments, terms: Sequence[Terms], rows: Sequence[Ints]
) -> sparse.coo_array:
    """Its upper triangle. Two estimates are correlated only if they share a state's shots."""
    starts = np.cumsum([0] + [len(cells) for cells in rows])
    rates = away_from_certainty(moments.rates, moments.shots[:, None])
    variances, links = [], []
    for entry, cells, start in zip(terms, rows, starts, strict=False):
        shots = moments.shots[cells]
        own_rates = [rates[cells, qubit] for qubit in entry.targets]
        if len(entry.targets) == 1:
            variances.append(
                own_rates[0] * (1 - own_rates[0]) / moments.trials[cells, entry.targets[0]]
            )
            continue
        first_rates, second_rates = own_rates
        variance = variance_of_covariance(first_rates, second_rates, entry.coefficients)
        variances.append(variance / shots)
        per_shot = entry.coefficients / shots
        places, shared = [], []
        for qubit, rate in zip(entry.targets, own_rates, strict=True):
            cell = encode(moments.states[cells], (qubit, *terms[qubit].spectators))
            place, same = starts[qubit] + cell, rows[qubit][cell] == cells
            links.append(
                (place[same], start + np.flatnonzero(same), ((1 - 2 * rate) * per_shot)[same])
            )
            places.append(place)
            shared.append(same)
        both = shared[0] & shared[1]
        links.append((places[0][both], places[1][both], per_shot[both]))
    diagonal = sparse.diags_array(np.concatenate(variances))
    if not links:
        return diagonal.tocoo()
    first, second, values = map(np.concatenate, zip(*links, strict=True))
    across = sparse.coo_array((values, (first, second)), shape=diagonal.shape)
    return (diagonal + across).tocoo()
