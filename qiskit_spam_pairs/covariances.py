"""The covariance of corrected means. See "Covariance" in docs/method.md."""

from __future__ import annotations

import hashlib
import math
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any

import numpy as np
from qiskit.primitives import PrimitiveResult, PubResult
from scipy import sparse
from scipy.special import gammaln, xlogy

from .bits import Floats, Ints, distinct_rows, pack
from .errors import SpamPairsError, SpamPairsWarning, warn
from .mitigation.means import by_randomization, compares_randomizations
from .model.uncertainty import GradientSums, nonzero_entries
from .origins import Corrector, Influence, Origin, Shots, Source
from .results import ExpectationValue

MAX_VALUES = 20_000  # their matrix takes 3.2 GB
_VALUES_AT_ONCE = 1 << 23  # of single shots, in 64 MB; more are evaluated in batches
_FEWEST_IN_A_BATCH = 32  # so that the observables share the work of reading the shots
_MOST_DOUBLE_PRODUCTS = 1 << 32  # beyond, single precision halves the time and keeps 6 digits
_LIKELY_BY_CHANCE = 0.01  # equal counts that other runs repeat so often need not be the same run


def covariance(values: Any) -> Floats:
    """The covariance matrix of corrected means, with their squared error bars on its diagonal.

    Two means share shot noise if they come from the same shots, and the calibration's error if
    they come from the same calibration. The shots of two calls are the same if they hold the same
    strings. So pass all the bits to each call and choose with ``clbits``: a marginal or a subset
    that you cut out beforehand counts as other shots. Drift is not included.

    Where a covariance cannot be known, it is NaN, with a warning. That holds for a value from a
    pickle of release 0.3.0 or earlier, and between a calibration and its refresh.

    Args:
        values: What ``expectation_value`` or ``expectation_values`` returned, an Estimator's pub
            result, or a list of any of these. Sweeps and arrays are flattened in C order.

    Returns:
        The matrix for all k means, (k, k).

    Raises:
        SpamPairsError: Something is not such a value, or there are over 20,000.

    Example:
        >>> from qiskit_spam_pairs import PairCorrelatedMitigator
        >>> mitigator = PairCorrelatedMitigator.from_counts(
        ...     {"0": {"0": 900, "1": 100}, "1": {"0": 200, "1": 800}}
        ... )
        >>> matrix = covariance(mitigator.expectation_value({"0": 550, "1": 450}, ["0", "1"]))
        >>> print(matrix.round(4))
        [[ 0.0006 -0.0006]
         [-0.0006  0.0006]]
    """
    results = list(_results_in(values))
    errors = np.concatenate([np.zeros(0), *(own for own, _ in results)])
    if len(errors) > MAX_VALUES:
        raise SpamPairsError(
            f"{len(errors):,} means are more than the limit of {MAX_VALUES:,}. Pass those that "
            "one derived number needs."
        )
    uses, is_lost = _uses_by_source(results)
    matrix = np.zeros((len(errors),) * 2)
    gradients: dict[Corrector, GradientSums] = {}
    representative = _representatives(list(dict.fromkeys(source.corrector for source in uses)))
    members: dict[Corrector, set[int]] = defaultdict(set)
    for group in _by_shots(list(uses)):
        influences = []
        for source in group:
            chosen, places, weights = uses[source]
            influences.append(found := _influence(source, chosen))
            corrector = representative[source.corrector]
            if corrector not in gradients:
                gradients[corrector] = GradientSums(len(errors), found.gradients.shape[1])
            rows, entries, derivatives = nonzero_entries(found.gradients)
            gradients[corrector].add(places[rows], entries, derivatives * weights[rows])
            members[corrector].update(places.tolist())
        _, places, weights = np.hstack([uses[source] for source in group])
        _add_at(matrix, places.astype(np.intp), _of_shots(group, influences, weights))
    for corrector, sums in gradients.items():
        places = np.array(sorted(members[corrector]))
        known = corrector.planner.model.uncertainty
        _add_at(matrix, places, known.covariances(sums.total()[places]))

    # An Estimator's error bars also allow for unseen shots. Its correlations stay as they are.
    matrix = _with_errors(matrix, errors)  # and a NaN spreads over its row and its column
    matrix = (matrix + matrix.T) / 2
    _mark_unknown(matrix, is_lost, members)
    np.fill_diagonal(matrix, errors**2)
    return matrix


def _results_in(values: Any) -> Iterator[tuple[Floats, Origin | None]]:
    """The error bars of each result, flat, and its origin if it has one."""
    if isinstance(values, ExpectationValue):
        yield np.ravel(values[1]), values._origin
    elif isinstance(values, PubResult) and "total_shots" in values.metadata:
        yield np.ravel(values.data.stds), getattr(values, "_origin", None)
    elif isinstance(values, list | tuple | PrimitiveResult):
        for each in values:
            yield from _results_in(each)
    elif isinstance(values, np.ndarray) and values.dtype == object:
        yield from _results_in(list(values.flat))
    else:
        raise SpamPairsError(
            f"`covariance` got a {type(values).__name__}, which does not say where its error comes "
            "from. Pass what `expectation_value` or `expectation_values` returned, whole, or a "
            "PairCorrelatedEstimator's pub result, or a list of those. For one of release 0.2.0, "
            "call `retrieve_job` again."
        )


def _uses_by_source(
    results: Sequence[tuple[Floats, Origin | None]],
) -> tuple[dict[Source, tuple[Ints, Ints, Floats]], Ints]:
    """Each source's observables, their places and their weights; and the places with no origin."""
    lists: dict[Source, tuple[list[int], list[int], list[float]]] = defaultdict(
        lambda: ([], [], [])
    )
    start, lost = 0, list[int]()
    for errors, origin in results:
        if origin is None:
            lost += range(start, start + len(errors))
        for share in () if origin is None else origin.shares():
            chosen, places, weights = lists[share.source]
            chosen += share.chosen
            places += [start + place for place in share.places]
            weights += [share.weight] * len(share.places)
        start += len(errors)
    uses = {key: (np.array(c), np.array(p), np.array(w)) for key, (c, p, w) in lists.items()}
    return uses, np.array(lost, np.intp)


def _influence(source: Source, chosen: Ints) -> Influence:
    """Evaluated again, without the warnings that the means gave the first time."""
    size = len(source.shots.octets)
    most = max(_VALUES_AT_ONCE // size, _FEWEST_IN_A_BATCH)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SpamPairsWarning)
        if len(chosen) <= most:
            return next(source.influences([chosen]))
        is_large = len(chosen) ** 2 * size > _MOST_DOUBLE_PRODUCTS
        deviations = np.empty((len(chosen), size), np.float32 if is_large else float)
        gradients, variances = [], []
        count = math.ceil(len(chosen) / most)
        parts = source.influences(np.array_split(chosen, count))
        for rows in np.array_split(deviations, count):
            part = next(parts).scaled(rows)
            gradients.append(sparse.csr_array(part.gradients))
            variances.append(part.variances)
    return Influence(deviations, sparse.vstack(gradients, "csr"), np.concatenate(variances))


def _add_at(matrix: Floats, places: Ints, block: Floats) -> None:
    """A place may repeat: two bases of an Estimator's mean can have the same shots by a seed."""
    if np.array_equal(places, np.arange(len(matrix))):
        matrix += block
    else:
        np.add.at(matrix, (places[:, None], places), block)


def _of_shots(group: Sequence[Source], influences: Sequence[Influence], weights: Floats) -> Floats:
    """What the same shots give these sources' V means, times their weights, (V, V).

    The correlation of two means is that of their corrected values. With twirling, what the masks
    add to each variance has the correlation of the means of single randomizations, or else of the
    masks' predicted effects.
    """
    variances = np.nan_to_num(np.concatenate([each.variances for each in influences])) * weights**2
    outline = group[0].shots.outline
    if not outline.randomizations or not outline.shots:
        return _with_errors(_products_over_shots(group, influences), np.sqrt(variances))
    effects, independent = [], []
    are_compared = all(
        compares_randomizations(each.shots.outline)
        and each.shots.outline.randomizations == outline.randomizations
        for each in group
    )
    for source, found in zip(group, influences, strict=True):
        counts = source.shots.counts
        spreads = found.deviations**2 @ counts / counts.sum() / max(outline.shots - 1, 1)
        if are_compared:
            means = by_randomization(found.deviations, outline)
            added = (means**2).mean(axis=1) / (outline.randomizations - 1) - spreads
            shares = spreads / np.where(added > 0, spreads + added, np.where(spreads, spreads, 1))
        else:
            means = source.corrector.planner.model.uncertainty.mask_effects(found.gradients)
            added = (means**2).sum(axis=1) / outline.randomizations
            shares = 1 - added / np.where(found.variances > added, found.variances, np.inf)
        effects.append(means)
        independent.append(shares)
    width = max(each.shape[1] for each in effects)
    stacked = np.vstack([np.pad(each, [(0, 0), (0, width - each.shape[1])]) for each in effects])
    of_shots = np.sqrt(variances * np.concatenate(independent))
    of_masks = np.sqrt((variances - of_shots**2).clip(min=0))
    between = _with_errors(stacked @ stacked.T, of_masks)
    return _with_errors(_products_over_shots(group, influences), of_shots) + between


def _products_over_shots(group: Sequence[Source], influences: Sequence[Influence]) -> Floats:
    """The sum over shots of the product of every two deviations, (V, V).

    Rows in another order, as counts are beside single shots, are matched by their strings. It uses
    up the deviations.
    """
    layouts: dict[bytes, list[int]] = defaultdict(list)
    for place, source in enumerate(group):
        layouts[_digest(source.shots.octets, source.shots.counts)].append(place)
    starts = np.cumsum([0] + [len(each.variances) for each in influences])
    blocks, by_string, order = [], [], list[int]()
    for places in layouts.values():
        shots = group[places[0]].shots
        parts = [influences[place].deviations for place in places]
        rows = parts[0] if len(parts) == 1 else np.vstack(parts)
        weights = shots.counts / shots.counts.sum()
        order += [row for place in places for row in range(starts[place], starts[place + 1])]
        if len(layouts) > 1:
            owner = distinct_rows(shots.bits())[1]
            roots = np.sqrt(np.bincount(owner, weights)).clip(min=1e-300)
            summing = sparse.csr_array((weights / roots[owner], (owner, np.arange(len(owner)))))
            by_string.append((summing @ rows.T).T)
        if rows.dtype == np.float32 and len(rows) * rows.size <= _MOST_DOUBLE_PRODUCTS:
            rows = rows.astype(float)
        rows *= np.sqrt(weights).astype(rows.dtype)  # in place, since it may be large
        blocks.append((rows @ rows.T).astype(float, copy=False))
    if len(layouts) == 1:
        return blocks[0]
    stacked, start = np.vstack(by_string), 0
    products = stacked @ stacked.T
    for block in blocks:
        products[start : start + len(block), start : start + len(block)] = block
        start += len(block)
    return products[np.ix_(np.argsort(order), np.argsort(order))]


def _with_errors(matrix: Floats, errors: Floats) -> Floats:
    """Scaled in place to these errors. A row of zeros is correlated with no other."""
    lengths = np.sqrt(matrix.diagonal().clip(min=0))
    scales = errors / np.where(lengths > 0, lengths, np.inf)
    matrix *= scales
    matrix *= scales[:, None]
    np.fill_diagonal(matrix, errors**2)
    return matrix


def _digest(*arrays: Floats) -> bytes:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).digest()


def _by_shots(sources: Sequence[Source]) -> list[list[Source]]:
    """The sources that have the same shots. Those hold the same strings equally often."""
    by_object: dict[Shots, list[Source]] = defaultdict(list)
    for source in sources:
        by_object[source.shots].append(source)
    if len(by_object) == 1:
        return list(by_object.values())
    equal: dict[bytes, list[Shots]] = defaultdict(list)
    chances, seen = {}, dict[bytes, tuple[bytes, float]]()
    for shots in by_object:
        if (
            layout := _digest(shots.octets, shots.counts, np.array(shots.outline.shots or 0))
        ) not in seen:
            seen[layout] = _content_of(shots)
        key, chances[key] = seen[layout]
        equal[key].append(shots)
    groups, is_doubtful = [], False
    for key, candidates in equal.items():
        is_certain = chances[key] * len(equal) < _LIKELY_BY_CHANCE
        runs: dict[object, list[Shots]] = defaultdict(list)
        for shots in candidates:
            runs[is_certain or _mark_of_run(shots)].append(shots)
        groups += [
            [source for shots in run for source in by_object[shots]] for run in runs.values()
        ]
        calls = {run[0].call for run in runs.values()}
        is_doubtful |= len(calls) > 1 and not all(each.are_single for each in candidates)
    if is_doubtful:
        warn(
            "Several calls had equal counts, which are so few that separate runs may have given "
            "them. They are taken as separate runs. If they are the same shots, pass the same "
            "dict to each call, or all the observables to one call."
        )
    if _may_be_marginals([group[0].shots for group in groups]):
        warn(
            "Several calls had equally many shots of different qubits, which may be registers or "
            "marginals of one run. They are taken as separate runs. If they are one, pass all its "
            "bits to each call, and choose with `clbits`."
        )
    return groups


def _may_be_marginals(runs: Sequence[Shots]) -> bool:
    """Whether two calls had equally many shots, in other columns, that agree on common qubits."""
    kinds: dict[tuple[Any, ...], list[Shots]] = defaultdict(list)
    for shots in runs:
        kinds[shots.outline.shots, tuple(sorted(shots.outline.column_of.items()))].append(shots)

    def calls_by_ones(members: Sequence[Shots], qubits: Sequence[int]) -> dict[bytes, object]:
        columns = [members[0].outline.column_of[qubit] for qubit in qubits]
        shares = (each.counts @ each.bits()[:, columns] / each.counts.sum() for each in members)
        return {_digest(s.round(9)): each.call for s, each in zip(shares, members, strict=True)}

    for (first_kind, first), (second_kind, second) in combinations(kinds.items(), 2):
        if first_kind[0] == second_kind[0] and len({each.call for each in first + second}) > 1:
            common = sorted(first[0].outline.column_of.keys() & second[0].outline.column_of)
            ours, theirs = calls_by_ones(first, common), calls_by_ones(second, common)
            if any(theirs.get(key, call) is not call for key, call in ours.items()):
                return True
    return False


def _content_of(shots: Shots) -> tuple[bytes, float]:
    """A digest of the counts, and the chance that another run of that state repeats them."""
    strings, owner = distinct_rows(shots.bits())
    total = shots.outline.shots or shots.counts.sum()  # they may be probabilities
    counts = np.bincount(owner, shots.counts) * (total / shots.counts.sum())
    chance = gammaln(total + 1) + (xlogy(counts, counts / total) - gammaln(counts + 1)).sum()
    return _digest(pack(strings), counts.round(4)), math.exp(min(chance, 0))


def _mark_of_run(shots: Shots) -> object:
    """What tells runs apart if equal counts may be chance: the user's dict, or the order."""
    if shots.given is not None:
        return id(shots.given)
    has_order = shots.are_single and (shots.octets != shots.octets[0]).any()
    return _digest(shots.octets) if has_order else shots


def _representatives(correctors: Sequence[Corrector]) -> dict[Corrector, Corrector]:
    """For each, the first with the same model, as a copy that was pickled or saved has."""
    firsts: dict[object, Corrector] = {}
    found = {}
    for corrector in correctors:
        model = corrector.calibration.model
        known = model.uncertainty
        sizes = known.num_entries, known.of_terms.diagonal().tobytes()
        found[corrector] = firsts.setdefault(
            (model.qubits, model.coefficients.tobytes(), sizes), corrector
        )
    return found


def _mark_unknown(matrix: Floats, lost: Ints, members: dict[Corrector, set[int]]) -> None:
    remedy = "To take those means as independent all the same, use `numpy.nan_to_num`."
    if len(lost) and len(matrix) > 1:
        matrix[lost] = matrix[:, lost] = np.nan
        warn(
            f"{len(lost)} of the means do not say which shots and calibration they came from, as "
            "in a pickle of release 0.3.0 or earlier, so their covariances are NaN. Correct the "
            f"data again, or use `retrieve_job`. {remedy}"
        )
    related = [pair for pair in combinations(members, 2) if _may_share_errors(*pair)]
    for first, second in related:
        rows, columns = list(members[first]), list(members[second])
        matrix[np.ix_(rows, columns)] = matrix[np.ix_(columns, rows)] = np.nan
    if related:
        warn(
            "Some of the means have different calibrations that may rest on the same shots, as a "
            "prior and its refresh do. How much of their error they share is not known, so their "
            f"covariances are NaN. Correct all the data with one mitigator. {remedy}"
        )


def _may_share_errors(first: Corrector, second: Corrector) -> bool:
    """Two calibrations are independent if each was fitted afresh to shots of its own."""
    both = first.calibration, second.calibration
    backends = {each.provenance.backend for each in both} - {None}
    if len(backends) > 1 or set(both[0].model.qubits).isdisjoint(both[1].model.qubits):
        return False
    # An imported model may be `to_local` of the other, and holds no shots to compare.
    is_imported = any(each.estimator == "imported" for each in both)
    if is_imported or any(each.is_refresh for each in both):
        return True
    if set(both[0].provenance.job_ids).intersection(both[1].provenance.job_ids):
        return True
    common = first.flips.keys() & second.flips.keys()
    return bool(common) and all(first.flips[qubit] == second.flips[qubit] for qubit in common)
