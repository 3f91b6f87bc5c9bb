"""The sparse estimator: pool all circuits, and keep only the effects that the data supports."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import chdtri

from ..bits import Bits, Floats, Ints, encode
from ..design.neighborhoods import Neighborhoods, pair_spectators
from ..errors import SpamPairsError, listing
from ..model.factor import Terms
from ..model.readout_model import ReadoutModel
from .drift import refit_if_drifting
from .moments import Moments, away_from_certainty, variance_of_covariance
from .pair_screen import FALSE_DISCOVERY_CHANCE, PairScreen, flips_are_the_rule
from .regression import Fit, Pattern, Response, own_pattern
from .selection import PatternSearch

_TESTS_PER_SPECTATOR = 3  # it may act on a prepared 0, on a prepared 1, or on both


@dataclass(frozen=True, eq=False)
class _Estimate:
    """One factor, and how its coefficients follow from the moments of each state.

    Attributes:
        solver: The derivative of each coefficient by each state's measured moment.
        values: The factor's value in each state.
        variances: The variance of each state's measured moment.
        doubt: A further variance of each base rate, for what the model leaves out.
    """

    terms: Terms
    solver: Floats
    values: Floats
    variances: Floats
    doubt: float = 0.0


def fit_sparse(
    moments: Moments,
    screen: PairScreen,
    qubits: Sequence[int],
    neighborhoods: Neighborhoods | None,
    rows: Ints | None = None,
) -> tuple[ReadoutModel, list[int]]:
    """Fit to the states in ``rows``, or all. Without neighbourhoods, any qubit may affect any.

    Returns:
        The model, and the physical qubits whose error was seen to jump during the run.
    """
    rows = np.arange(len(moments.states)) if rows is None else rows
    states, shots, size = moments.states[rows], moments.shots[rows], moments.size
    constant = np.flatnonzero(states.min(axis=0) == states.max(axis=0)).tolist()
    if constant:
        raise SpamPairsError(
            f"Qubit(s) {listing(qubits[index] for index in constant)} were prepared in only one "
            "of 0 and 1, so half of their readout error is unknown. Add circuits that prepare "
            "the other value, or leave those qubits out."
        )

    def candidates(*targets: int) -> Sequence[int]:
        if neighborhoods is None:
            return [qubit for qubit in range(size) if qubit not in targets]
        if len(targets) == 1:
            return neighborhoods[targets[0]]
        return pair_spectators(neighborhoods, *targets)

    links = size * (size - 1) if neighborhoods is None else sum(map(len, neighborhoods))
    threshold = float(chdtri(1, FALSE_DISCOVERY_CHANCE / (_TESTS_PER_SPECTATOR * max(links, 1))))
    rates = moments.rates[rows]
    estimates, drifting = [], []
    for qubit in range(size):
        response = Response(
            states, (qubit,), rates[:, qubit], moments.trials[rows, qubit], np.zeros(len(rows))
        )
        search = PatternSearch(response, candidates(qubit), threshold)
        fit = refit_if_drifting(search.run(), search)
        if fit.response.jumps:
            drifting.append(qubits[qubit])
        # The prior: about one spectator per qubit. A fold needs no error bars.
        doubt = search.doubt(fit, prior=1 / size) if len(rows) == len(moments.states) else 0.0
        estimates.append(_flip_estimate(fit, doubt))

    mostly_flipped = flips_are_the_rule(moments)[rows]
    for (first, second), joint in zip(screen.pairs.tolist(), screen.joint_flips.T, strict=True):
        pair = [first, second]
        covariances = joint[rows] / shots - rates[:, first] * rates[:, second]
        covariances *= shots / np.maximum(shots - 1, 1)
        signs = 1 - 2.0 * (mostly_flipped[:, first] ^ mostly_flipped[:, second])
        rare_rates = np.abs(mostly_flipped[:, pair] - rates[:, pair])
        response = _joint_response(states, shots, (first, second), rare_rates, covariances * signs)
        fit = PatternSearch(response, candidates(first, second), threshold).run()
        gain = (response.deviances(response.offsets) - fit.deviances) / fit.scatter
        if gain.sum() > 0.8 * screen.threshold:
            estimates.append(_pair_estimate(fit, signs, shots, estimates[first], estimates[second]))

    terms = [estimate.terms for estimate in estimates]
    return ReadoutModel.from_terms(qubits, terms, _estimate_covariance(estimates, shots)), drifting


def _flip_estimate(fit: Fit, doubt: float) -> _Estimate:
    response, jumps = fit.response, len(fit.response.jumps)
    drift = fit.design[:, :jumps] @ fit.coefficients[:jumps]
    group_shots = np.bincount(response.groups, response.trials)[response.groups]
    rates = away_from_certainty(fit.predicted - drift, group_shots)
    variances = rates * (1 - rates) / response.trials * fit.scatter[response.groups]
    patterns = response.base_patterns + fit.patterns
    terms = _to_terms(response.targets, patterns, fit.coefficients[jumps:])
    doubt += float(drift.var())
    if fit.chance_of_misfit < FALSE_DISCOVERY_CHANCE / response.states.shape[1]:
        # Drift or unmodelled crosstalk shifts the rate of the user's state too, and no number of
        # calibration circuits averages that away.
        doubt += float((variances * (1 - 1 / fit.scatter[response.groups])).mean())
    return _Estimate(terms, fit.solver[jumps:], rates, variances, doubt)


def _joint_response(
    states: Bits, shots: Floats, pair: tuple[int, int], rates: Floats, covariances: Floats
) -> Response:
    """The rate of joint events, with what independence predicts as its offset.

    The offset comes from the same shots and cancels some of their noise, which makes each shot
    worth more than one binomial trial.
    """
    cells = encode(states, pair)
    cell_shots = np.bincount(cells, shots)[cells]

    def pooled(values: Floats) -> Floats:
        return np.bincount(cells, values * shots)[cells] / cell_shots

    chance = rates.prod(axis=1)
    joint = (chance + covariances).clip(0, 1)
    first, second, both = (away_from_certainty(pooled(v), cell_shots) for v in (*rates.T, joint))
    variance = variance_of_covariance(first, second, both - first * second)
    worth = (both * (1 - both) / variance).clip(1, 16)
    return Response(states, pair, joint, shots * worth, chance)


def _pair_estimate(
    fit: Fit, signs: Floats, shots: Floats, first: _Estimate, second: _Estimate
) -> _Estimate:
    response = fit.response
    patterns = list(response.base_patterns)
    # The fit is of rare events. Per state of the pair, that is the flips up to a sign.
    group_signs = np.sign(np.bincount(response.groups, signs))
    unit = np.eye(len(fit.coefficients))
    mixing = list(unit[: len(patterns)] * group_signs[:, None])
    # A state of the pair that was never prepared gets the mean of those that were.
    mean_of_seen = np.mean(mixing, axis=0)
    for cell in sorted(set(range(4)) - set(response.cells.tolist())):
        patterns.append(own_pattern(response.targets, cell))
        mixing.append(mean_of_seen)
    for pattern, row in zip(fit.patterns, unit[len(group_signs) :], strict=True):
        if (group_signs == group_signs[0]).all():
            patterns.append(pattern)
            mixing.append(row * group_signs[0])
            continue
        for base, sign in zip(response.base_patterns, group_signs, strict=True):
            joined = tuple(sorted({*pattern, *base}))
            if len(dict(joined)) == len(joined):
                patterns.append(joined)
                mixing.append(row * sign)
    matrix = np.array(mixing)
    terms = _to_terms(response.targets, patterns, matrix @ fit.coefficients)
    values = (fit.predicted - response.offsets) * signs
    variances = variance_of_covariance(first.values, second.values, values) / shots
    return _Estimate(
        terms, matrix @ fit.solver * signs, values, variances * fit.scatter[response.groups]
    )


def _to_terms(targets: tuple[int, ...], patterns: Sequence[Pattern], coefficients: Floats) -> Terms:
    spectators = sorted({qubit for pattern in patterns for qubit, _ in pattern} - set(targets))
    bit = {qubit: place for place, qubit in enumerate([*targets, *spectators])}
    masks = [sum(1 << bit[qubit] for qubit, _ in pattern) for pattern in patterns]
    values = [sum(value << bit[qubit] for qubit, value in pattern) for pattern in patterns]
    return Terms(targets, tuple(spectators), np.array(masks), np.array(values), coefficients)


def _estimate_covariance(estimates: Sequence[_Estimate], shots: Floats) -> sparse.coo_array:
    """A pair's covariance and its two flip rates count the same events, so they err together."""
    starts = np.cumsum([0] + [len(estimate.solver) for estimate in estimates])
    entries = []

    def add(one: int, other: int, by_state: Floats) -> Floats:
        block = (estimates[one].solver * by_state) @ estimates[other].solver.T
        rows, columns = np.indices(block.shape).reshape(2, -1)
        entries.append((block.ravel(), starts[one] + rows, starts[other] + columns))
        return block

    for place, estimate in enumerate(estimates):
        block = add(place, place, estimate.variances)
        if len(estimate.terms.targets) == 1:
            block[[0, 1], [0, 1]] += estimate.doubt
            continue
        first, second = estimate.terms.targets
        add(first, second, estimate.values / shots)
        for qubit in (first, second):
            add(qubit, place, (1 - 2 * estimates[qubit].values) * estimate.values / shots)
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    upper = sparse.triu(sparse.coo_array((values, (rows, columns))))
    return (upper + sparse.triu(upper, 1).T).tocoo()
