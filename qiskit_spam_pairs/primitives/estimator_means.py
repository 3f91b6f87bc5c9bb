"""From the shots of an Estimator's pub to its means, one point of the parameters at a time."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit.primitives import BitArray, DataBin, PubResult

from ..backends.settings import randomizations_of
from ..bits import Floats
from ..inputs import circuit_forms
from ..inputs.pubs import Pub
from ..inputs.result_forms import read_pub_data
from ..mitigation.means import Evaluation, Part, added_up, check, measure
from ..mitigation.observables import ProductSum
from ..mitigation.planner import Options
from ..mitigation.readings import Readings
from ..origins import Corrector, Share, Shots, Source
from .estimator_bases import REGISTER, Terms


class EstimatedPubResult(PubResult):
    """A ``PubResult`` that remembers its shots and its calibration, for ``covariance``."""

    def __init__(self, data: DataBin, metadata: dict[str, Any], origin: PubShots) -> None:
        super().__init__(data, metadata)
        self._origin = origin


class _Batch(NamedTuple):
    """One result of one basis at one point.

    Attributes:
        share: Its share of that basis's shots.
        entries: Those of the pub that need it.
        observables: Their terms in this basis.
    """

    basis: int
    share: float
    readings: Readings
    entries: list[int]
    observables: list[ProductSum]


class PubShots:
    """The results of each basis of a pub, and their calibration if there is anything to correct.

    Attributes:
        dead_under: For each observable, the dead qubits that it acts on.
    """

    def __init__(
        self, terms: Terms, results: Sequence[Sequence[PubResult]], corrector: Corrector | None
    ) -> None:
        self.terms, self.corrector, self._call = terms, corrector, object()
        self._results = [_pooled(own) for own in results]
        self.counts = [[each.data[REGISTER].num_shots for each in own] for own in self._results]
        dead = () if corrector is None else corrector.calibration.verdict.dead_qubits
        self.dead_under = qubits_under(terms, dead)

    def is_like(self, other: PubShots) -> bool:
        return self.counts == other.counts and self.corrector is other.corrector

    def by_point(self) -> Iterator[Iterator[_Batch]]:
        """The batches of each point. Use them up before taking the next point's."""
        if self.corrector is None or not self.terms.num_bases:
            return
        terms, calibration = self.terms, self.corrector.calibration
        entries_at: dict[int, list[tuple[int, int]]] = defaultdict(list)
        for entry, (point, observable) in enumerate(terms.entries.tolist()):
            entries_at[point].append((entry, observable))
        source = circuit_forms.Source(terms.outline)
        streams = [
            [
                Pub(read_pub_data(result, None, source), terms.outline, calibration).points()
                for result in own
            ]
            for own in self._results
        ]
        for point in sorted(entries_at):
            yield self._batches(entries_at[point], streams)

    def _batches(
        self, entries: Sequence[tuple[int, int]], streams: Sequence[Sequence[Iterator[Readings]]]
    ) -> Iterator[_Batch]:
        wanted: dict[int, dict[int, ProductSum]] = defaultdict(dict)
        for entry, observable in entries:
            for basis, diagonal in self.terms.diagonals[observable].items():
                own = wanted[basis]  # this basis ran, even if its values are lost
                if not self.dead_under[observable]:
                    own[entry] = diagonal
        for basis, own in wanted.items():
            counts = self.counts[basis]
            for count, readings in zip(counts, map(next, streams[basis]), strict=True):
                if own:
                    yield _Batch(basis, count / sum(counts), readings, [*own], [*own.values()])

    def shares(self) -> Iterator[Share]:
        for batch in (batch for batches in self.by_point() for batch in batches):
            assert self.corrector is not None
            shots = Shots(batch.readings, self._call)
            source = Source(self.corrector, shots, Options(), batch.observables)
            yield Share(source, range(len(batch.entries)), batch.entries, batch.share)


class PubMeans:
    """The E entries of a pub, from its B bases. Those on dead qubits are NaN.

    A gradient can take far more memory than its mean, so each point's are used up at once.

    Attributes:
        variances: The data's share of each entry's variance, by basis, (E, B).
        shared_variances: The calibration's share, (E,).
        dead_variances: The part of that which is the unknown state of dead spectators, (E,).
        shots: Those of each basis at each of its points, (B,).
    """

    def __init__(self, origin: PubShots) -> None:
        self.origin, terms = origin, origin.terms
        observables = terms.entries[:, 1]
        self.dead_qubits = set().union(*(origin.dead_under[each] for each in set(observables)))
        self.shots = np.array([sum(counts) for counts in origin.counts], float)
        self.variances = np.zeros((len(observables), terms.num_bases))
        is_lost = np.array([bool(origin.dead_under[each]) for each in observables], bool)
        self.shared_variances = np.where(is_lost, np.nan, 0)
        self.dead_variances = np.zeros(len(observables))
        self._means = self.shared_variances + np.take(terms.constants, observables)
        self._points: list[tuple[list[int], Evaluation, Floats]] = []
        for batches in origin.by_point():
            self._add_point(batches)
        self.errors = np.sqrt(self.variances.sum(axis=1) + self.shared_variances)

    def _add_point(self, batches: Iterator[_Batch]) -> None:
        assert self.origin.corrector is not None
        planner, parts = self.origin.corrector.planner, []
        place_of: dict[int, int] = {}
        for basis, share, readings, entries, observables in batches:
            found = measure(planner, readings, observables, Options(), allows_for_branches=True)
            self.variances[entries, basis] += share**2 * found.variances
            parts.append(
                Part(found, [place_of.setdefault(e, len(place_of)) for e in entries], share)
            )
        if parts:
            total, known = added_up(parts, len(place_of)), planner.model.uncertainty
            self._means[list(place_of)] += total.means
            self.shared_variances[list(place_of)] = shared = known.variances(total.gradients)
            if (fitted := self.origin.corrector.calibration.model.uncertainty) is not known:
                self.dead_variances[list(place_of)] = shared - fitted.variances(total.gradients)
            by_rates = known.of_rates(total.gradients).copy()  # a view would keep the gradients
            self._points.append((list(place_of), total._replace(gradients=None), by_rates))

    def result(self, metadata: Mapping[str, Any]) -> PubResult:
        """It warns of the means that deserve doubt."""
        for entries, found, by_rates in self._points:
            assert self.origin.corrector is not None
            check(self.origin.corrector.planner, found, self.errors[entries], by_rates)
        shape = self.origin.terms.shape
        data = DataBin(evs=self._means.reshape(shape), stds=self.errors.reshape(shape), shape=shape)
        return EstimatedPubResult(data, dict(metadata), self.origin)


def qubits_under(terms: Terms, among: Collection[int]) -> list[set[int]]:
    """For each observable, those of some qubits that it acts on."""
    places = {place: qubit for place, qubit in enumerate(terms.qubits) if qubit in among}
    return [
        {qubit for place, qubit in places.items() if any(label[place] != "I" for label in labels)}
        for labels in terms.observables
    ]


def _pooled(results: Sequence[PubResult]) -> list[PubResult]:
    """Our register of one basis's results. Those with randomizations of one size become one.

    Apart, each would widen its error bar for having few randomizations.
    """
    groups: dict[object, list[PubResult]] = defaultdict(list)
    for result in results:
        count = randomizations_of(result)
        size, left = divmod(result.data[REGISTER].num_shots, count or 1)
        groups[size if count and not left else object()].append(result)
    pooled = []
    for group in groups.values():
        bits, metadata = group[0].data[REGISTER], group[0].metadata
        if len(group) > 1:
            bits = BitArray.concatenate_shots([each.data[REGISTER] for each in group])
            count = sum(randomizations_of(each) or 0 for each in group)
            metadata = metadata | {"num_randomizations": count}
        pooled.append(PubResult(DataBin(**{REGISTER: bits}, shape=bits.shape), metadata))
    return pooled
