"""Search for the few patterns of prepared bits on which a rate depends.

The search lowers the score: misfit + 4 patterns + 2 conditions + a cost for each spectator, where
the misfit is -2 log likelihood. See "The sparse fit" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from ..bits import Floats, Ints, encode
from .regression import Fit, Pattern, Response, fit_patterns

MAX_SPECTATORS = 10  # each one doubles the table of a rate
FALSE_DISCOVERY_CHANCE = 0.01  # per calibration, for each kind of effect

# Costs in units of deviance. A spectator costs what controls false discoveries on the whole
# chip. One more pattern on spectators already found discovers nothing, so it costs only about
# twice the logarithm of the number of such patterns.
_PATTERN_COST = 4.0
_CONDITION_COST = 2.0
_SHORTLIST = 3  # patterns fitted in full at each step; the first estimate seldom errs by more
_PATIENCE = 2  # steps without a gain, since some effects take three patterns to pay off
# A fit is tried only if the first estimate of its gain or loss, over its cost, is within these.
_HOPEFUL_GAIN = 0.7
_HOPEFUL_LOSS = 4.0
_FEWEST_PATTERNS, _MOST_PATTERNS = 6, 40  # room for a table of two spectators; a bound on the time
_STATES_PER_PATTERN = 4  # with fewer, too little is left to measure the scatter with
# A long pattern that matches one or two states would only fit their bad luck. Small designs have
# fewer states to match.
_LONG_PATTERN, _ENOUGH_MATCHES, _STATES_PER_MATCH = 3, 3, 16
_CERTAIN_GAIN = 200  # keeps an exponential finite
_TIE = 1e-6  # scores this close differ by rounding, which varies between processors
_DENSE_PRODUCT = 20_000  # beyond this it pays to skip the states that a parent does not match

_STATES_PER_CELL = 3  # with fewer, too little is left to measure the scatter with
_MOST_SPECTATORS = 4  # a default design has too few states for a larger table
_WORTHWHILE = 0.6  # a table must leave at most this share of the scatter, to be fitted in full


class PatternSearch:
    """Forward selection with pruning, on misfit plus the cost of the patterns used."""

    def __init__(self, response: Response, allowed: Sequence[int], threshold: float) -> None:
        """``allowed`` lists the possible spectators, and one must gain ``threshold`` to enter."""
        self.response = response
        self.threshold = threshold
        self._allowed = np.array(allowed, dtype=np.intp)
        self._spectator_cost = max(0.0, threshold - _PATTERN_COST - _CONDITION_COST)
        self._qubits = np.array([*allowed, *response.targets], dtype=np.intp)
        self._ones = response.states.take(self._qubits, axis=1).astype(float)
        count = len(response.states)
        self._max_patterns = min(
            _MOST_PATTERNS, max(_FEWEST_PATTERNS, count // _STATES_PER_PATTERN)
        )
        self._min_matches = max(1, min(_ENOUGH_MATCHES, count // _STATES_PER_MATCH))

    def for_response(self, response: Response) -> PatternSearch:
        return PatternSearch(response, self._allowed.tolist(), self.threshold)

    def run(self, hint: Sequence[Pattern] = ()) -> Fit:
        """A ``hint`` is a further start, such as the patterns of a fit with other regressors."""
        best = fit_patterns(self.response, ())
        if not len(self._allowed):
            return best
        best = self._grow(best)
        if best.is_overdispersed:
            joint = self._many_spectators()
            if self.score(joint) < self.score(best) - _TIE:
                best = self._grow(joint)
        starts = list(_promising_tables(best, self._allowed)) if best.is_overdispersed else []
        if not set(hint) <= set(best.patterns):
            starts.append(_independent(self.response, sorted(hint, key=len)))
        for patterns in starts:
            best = self._first_best(
                [best, self._grow(self._prune(fit_patterns(self.response, patterns)))]
            )
        return best

    def _many_spectators(self) -> Fit:
        """Effects of similar size hide one another as scatter, and pay off only all together."""
        response, best = self.response, fit_patterns(self.response, ())
        for root in [(), *response.base_patterns] if len(response.targets) == 1 else [()]:
            fit = fit_patterns(response, ())
            for _ in range(min(MAX_SPECTATORS, self._max_patterns)):
                gains = self._gains(fit, response.indicator(root)[None])[0][0, : len(self._allowed)]
                if gains.max() < _PATTERN_COST / 2:
                    break
                condition = int(self._allowed[gains.round(6).argmax()]), 1
                fit = fit_patterns(response, (*fit.patterns, tuple(sorted((*root, condition)))))
                best = self._first_best([best, fit])
        return self._prune(best)

    def _grow(self, start: Fit) -> Fit:
        best = current = start
        setbacks = 0
        for _ in range(2 * self._max_patterns):
            trials = [
                fit_patterns(self.response, (*current.patterns, pattern))
                for pattern in self._shortlist(current)
            ]
            if not trials:
                break
            current = self._first_best(trials)
            pruned = self._prune(current)
            if self.score(pruned) < self.score(best) - _TIE:
                best = current = pruned
                setbacks = 0
                continue
            setbacks += 1
            if setbacks > _PATIENCE or not best.is_overdispersed:
                break
        return best

    def variance_from_unnamed(self, fit: Fit, prior: float) -> float:
        """The variance that spectators too weak to be accepted add to the rate of a given state.

        Each is weighted by the posterior chance that it is real, if a fraction ``prior`` of all
        candidates are, with sizes of about the detection limit.
        """
        if not len(self._allowed):
            return 0.0
        unused = ~np.isin(self._allowed, list(self.spectators(fit.patterns)))
        scores, information = self._gains(fit, np.ones((1, len(fit.weights))))
        gains, information = (part[0, : len(unused)][unused] for part in (scores, information))
        gains, information = gains[gains > 0], information[gains > 0]
        limit = self.threshold
        odds = (
            prior
            * np.exp(np.minimum(gains, _CERTAIN_GAIN) / 2 * limit / (1 + limit))
            / np.sqrt(1 + limit)
        )
        return float((odds / (1 + odds) * gains / information).sum() / 4)

    def spectators(self, patterns: Sequence[Pattern]) -> set[int]:
        named = {qubit for pattern in patterns for qubit, _ in pattern}
        return named - set(self.response.targets)

    def _cost(self, patterns: Sequence[Pattern]) -> float:
        cost = _PATTERN_COST * len(patterns) + _CONDITION_COST * sum(map(len, patterns))
        return cost + self._spectator_cost * len(self.spectators(patterns))

    def score(self, fit: Fit) -> float:
        return fit.misfit + self._cost(fit.patterns)

    def _first_best(self, fits: Sequence[Fit]) -> Fit:
        """Equivalent sets of patterns tie, but lead the search different ways from there."""
        scores = np.array([self.score(fit) for fit in fits])
        return fits[int((scores <= scores.min() + _TIE).argmax())]

    def _prune(self, fit: Fit) -> Fit:
        """Drop patterns, or all those of one spectator, while that improves the score."""
        while fit.patterns:
            patterns = fit.patterns
            removals = [[place] for place in range(len(patterns))]
            for spectator in sorted(self.spectators(patterns)):
                removals.append([at for at, each in enumerate(patterns) if spectator in dict(each)])
            options = {}
            for places, loss in zip(removals, _losses(fit, removals), strict=True):
                rest = tuple(each for at, each in enumerate(patterns) if at not in places)
                options[rest] = round(loss / (self._cost(patterns) - self._cost(rest)), 6)
            # The estimated loss is too high where scatter would absorb some of it.
            hopeful = [
                rest
                for rest in sorted(options, key=options.__getitem__)
                if options[rest] < _HOPEFUL_LOSS
            ]
            trials = [fit_patterns(self.response, rest) for rest in hopeful[:2]]
            smaller = self._first_best([fit, *trials])
            if smaller is fit:
                break
            fit = smaller
        return fit

    def _shortlist(self, fit: Fit) -> list[Pattern]:
        """The most promising patterns that add one condition to a parent."""
        if len(fit.patterns) >= self._max_patterns:
            return []
        parents = self._parents(fit)
        indicators = np.array([self.response.indicator(parent) for parent in parents])
        gains, _ = self._gains(fit, indicators)

        known = self.spectators(fit.patterns)
        is_new = np.tile(~np.isin(self._qubits, [*known, *self.response.targets]), 2)
        added = (
            np.array([len(self.spectators([each]) - known) for each in parents])[:, None] + is_new
        )
        lengths = np.array([len(parent) + 1 for parent in parents])[:, None]
        costs = _PATTERN_COST + _CONDITION_COST * lengths + self._spectator_cost * added
        usable = (gains > 0) & (len(known) + added <= MAX_SPECTATORS)
        usable &= (lengths < _LONG_PATTERN) | (
            self._sums_by_condition(indicators) >= self._min_matches
        )
        if not fit.is_overdispersed:
            usable &= gains > _HOPEFUL_GAIN * costs
        rows, columns = np.nonzero(usable)
        # Rounded, so that of equivalent patterns the simplest wins, whatever the rounding error.
        order = np.argsort((costs - gains)[rows, columns].round(6), kind="stable")

        found: dict[Pattern, None] = {}
        for row, column in zip(rows[order], columns[order], strict=True):
            wants_zero, place = divmod(int(column), len(self._qubits))
            condition = (int(self._qubits[place]), 1 - wants_zero)
            found[tuple(sorted({*parents[row], condition}))] = None
            if len(found) == _SHORTLIST:
                break
        return list(found)

    def _parents(self, fit: Fit) -> list[Pattern]:
        roots: list[Pattern] = [(), *self.response.base_patterns]
        parents = [*roots, *fit.patterns]
        for pattern in fit.patterns:
            parents += [pattern[:place] + pattern[place + 1 :] for place in range(len(pattern))]
        if fit.is_overdispersed and len(self._allowed) > 1:
            # Two spectators can matter together although neither does alone.
            signs = 2 * self._ones[:, : len(self._allowed)].astype(np.float32) - 1
            residuals = fit.weights * (self.response.rates - fit.predicted)
            for root in roots:
                rows = np.flatnonzero(self.response.indicator(root))
                joint = np.abs((signs[rows].T * residuals[rows].astype(np.float32)) @ signs[rows])
                np.fill_diagonal(joint, 0)
                strongest = joint >= joint.max() * (1 - 1e-5)  # a tie, in single precision
                for place in divmod(int(strongest.argmax()), len(joint)):
                    qubit = int(self._allowed[place])
                    parents += [tuple(sorted((*root, (qubit, value)))) for value in (1, 0)]
        return list(dict.fromkeys(parents))

    def _gains(self, fit: Fit, parents: Floats) -> tuple[Floats, Floats]:
        """Per parent and condition: the squared z-score of their product, and its precision."""
        columns = fit.score_columns.T
        if parents.size * len(columns) < _DENSE_PRODUCT:
            sums = self._sums_by_condition(
                (columns[:, None] * parents).reshape(-1, parents.shape[1])
            )
            return fit.gains(sums.reshape(len(columns), len(parents), -1))
        matches = [np.flatnonzero(parent) for parent in parents]
        return fit.gains(
            np.stack([self._sums_by_condition(columns[:, r], r) for r in matches], axis=1)
        )

    def _sums_by_condition(self, values: Floats, rows: Ints | slice = slice(None)) -> Floats:
        """Sum each row of values over the states where a qubit is 1, then where it is 0."""
        where_one = values @ self._ones[rows]
        where_zero = values.sum(axis=1, keepdims=True) - where_one
        # Where no state matches, the subtraction leaves only rounding error.
        where_zero[np.abs(where_zero) < 1e-11 * np.abs(where_one)] = 0
        return np.hstack([where_one, where_zero])


def _losses(fit: Fit, removals: Sequence[Sequence[int]]) -> list[float]:
    """Wald's estimate of the misfit that removing each set of patterns would add."""
    count = len(fit.patterns)
    covariance = (fit.solver[-count:] / fit.weights) @ fit.solver[-count:].T
    values = fit.coefficients[-count:]
    singly = values**2 / covariance.diagonal()
    return [
        float(values[at] @ np.linalg.solve(covariance[np.ix_(at, at)], values[at]))
        if len(at) > 1
        else float(singly[at[0]])
        for at in map(list, removals)
    ]


def _promising_tables(fit: Fit, allowed: Ints) -> Iterator[tuple[Pattern, ...]]:
    """For growing sets of spectators that beat this fit, patterns that span their whole table.

    A search that adds one pattern at a time can stall, since each pattern explains little while
    the others still look like scatter. Here a set of spectators is judged by the scatter that is
    left when every joint state of them has a rate of its own. That is sum N_s (u_s - mean of u in
    its cell)^2 over its degrees of freedom, where u = 2 arcsin(sqrt(rate)), (S,), for N_s shots.
    """
    response, chosen = fit.response, list[int]()
    # The arcsine gives every rate the same variance, of 1 / (4 N).
    adjusted = response.rates - response.offsets + response.offsets.mean()
    adjusted -= fit.design[:, : len(response.left_out)] @ fit.coefficients[: len(response.left_out)]
    values = 2 * np.arcsin(np.sqrt(adjusted.clip(0, 1)))
    least, cells = fit.scatter, len(response.cells)
    while len(chosen) < min(_MOST_SPECTATORS, len(allowed)):
        if (cells := 2 * cells) * _STATES_PER_CELL > len(values):
            return
        chosen.append(_best_addition(response, values, chosen, allowed)[0])
        # An early choice may have stood in for a better one, so make each again.
        for _ in range(len(chosen)):
            best, scatter = _best_addition(response, values, chosen[1:], allowed)
            chosen = [*chosen[1:], best]
        if (scatter < _WORTHWHILE * least).any():
            least = np.minimum(least, scatter)
            yield _spanning_patterns(response, sorted(chosen))


def _best_addition(
    response: Response, values: Floats, chosen: Sequence[int], allowed: Ints
) -> tuple[int, Floats]:
    """The spectator that leaves the least scatter beside those chosen, and that by group."""
    others = allowed[~np.isin(allowed, chosen)]
    cells = encode(response.states, [*response.targets, *chosen])
    members = 1.0 * (cells == np.unique(cells)[:, None])
    ones = response.states[:, others].astype(float)
    sums = [members, members * response.trials, members * response.trials * values]
    explained, used = np.zeros((2, len(members), len(others)))
    for side in (ones, 1 - ones):
        count, weight, total = (each @ side for each in sums)
        explained += total**2 / np.maximum(weight, 1e-9)
        used += count > 0
    in_group = response.groups[members.argmax(axis=1)] == np.arange(len(response.cells))[:, None]
    squares = (
        np.bincount(response.groups, response.trials * values**2)[:, None] - in_group @ explained
    )
    freedom = response.freedom[:, None] + 1 - in_group @ used
    scatter = np.maximum(1, squares / np.maximum(freedom, 1))
    best = int((response.freedom @ np.log(scatter)).round(6).argmin())
    return int(others[best]), scatter[:, best]


def _spanning_patterns(response: Response, spectators: Sequence[int]) -> tuple[Pattern, ...]:
    """Each own state times each product of spectators in 1, where the states tell them apart."""
    patterns = [
        tuple(sorted([*own, *((qubit, 1) for qubit in product)]))
        for size in range(1, len(spectators) + 1)
        for product in combinations(spectators, size)
        for own in response.base_patterns
    ]
    return _independent(response, patterns)


def _independent(response: Response, patterns: Sequence[Pattern]) -> tuple[Pattern, ...]:
    """Without those that the states cannot tell from the terms before them."""
    columns = [*response.left_out, *map(response.indicator, response.base_patterns)]
    kept = []
    for pattern in patterns:
        if np.linalg.matrix_rank([*columns, response.indicator(pattern)]) > len(columns):
            columns.append(response.indicator(pattern))
            kept.append(pattern)
    return tuple(kept)
