"""Where a corrected mean came from: its calibration, its shots and its observable.

A mean keeps just enough of those to be evaluated again if ``covariance`` asks, and to be pickled.
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Real
from typing import Any, NamedTuple, Protocol
from weakref import WeakValueDictionary

import numpy as np
from scipy import sparse

from .bits import Bits, Floats, Ints, Tally, pack, unpack
from .calibration.folded_starts import folded_starts_of
from .calibration.record import Calibration
from .calibration.verdict import flaws_on_use
from .mitigation.means import Evaluation, for_functions, measure
from .mitigation.observables import Observable, ProductSum
from .mitigation.planner import Options, Planner
from .mitigation.readings import Readings
from .model.uncertainty import Gradients
from .storage.saved_format import from_packed_text, to_packed_text

_MOST_REMEMBERED_KEYS = 64  # counts of more strings are told apart by their numbers alone
_MOST_DENSE_ENTRIES = 1024  # of the gradients that are kept; these take 8 kB
_LEAST_SHARED_BYTES = 2048  # a mean's other parts take as much
_HELD: WeakValueDictionary[object, Floats] = WeakValueDictionary()


class Corrector:
    """A calibration, with the setup that its corrections share.

    It pickles as the saved format without the measurements, which is read only if it is needed.
    """

    def __init__(self, calibration: Calibration) -> None:
        vars(self).update(calibration=calibration)

    @cached_property
    def calibration(self) -> Calibration:
        return from_packed_text(self._text)

    @cached_property
    def planner(self) -> Planner:
        known = self.calibration
        folded = folded_starts_of(known.model, known.preparation, known.provenance)
        return Planner(known.model, partial(flaws_on_use, known.verdict), folded)

    @cached_property
    def _text(self) -> str:
        return to_packed_text(self.calibration)

    @cached_property
    def flips(self) -> dict[int, list[float]]:
        """How often each qubit was misread from 0 and from 1, as any fit of those shots has it."""
        if (moments := self.calibration.moments) is None:
            return {}
        sums = [(moments.flip_counts * (moments.states == value)).sum(axis=0) for value in (0, 1)]
        return dict(zip(self.calibration.model.qubits, np.round(sums, 3).T.tolist(), strict=True))

    def __getstate__(self) -> dict[str, Any]:
        return {"_text": self._text, "flips": self.flips}


class Shots:
    """``Readings``, with their bits packed.

    Attributes:
        call: Stands for the call that read them. One call's sets of shots are distinct.
        given: The user's counts if they are so few that another run might repeat them, or None.
    """

    def __init__(self, readings: Readings, call: object, given: Any = None) -> None:
        tally, masks = readings.tally, readings.masks
        self.octets = _shared(pack(tally.bits))
        self._masks = None if masks is None else _shared(pack(masks))
        self._counts = None if (tally.counts == 1).all() else _shared(tally.counts.copy())
        nothing = Tally(np.zeros((0, tally.bits.shape[1]), np.uint8), np.zeros(0))
        # A function that selects may not pickle, and the means that have one keep their values.
        selection = None if selects_by_function(readings) else readings.selection
        self.outline = replace(readings, tally=nothing, masks=None, selection=selection)
        is_small = isinstance(given, dict) and len(given) <= _MOST_REMEMBERED_KEYS
        is_small = is_small and isinstance(next(iter(given.values())), Real)
        self.call, self.given = call, given if is_small else None

    @property
    def are_single(self) -> bool:
        return self._counts is None

    @property
    def counts(self) -> Floats:
        return np.ones(len(self.octets)) if self._counts is None else self._counts

    def bits(self) -> Bits:
        return unpack(self.octets, self.outline.tally.bits.shape[1])

    def readings(self) -> Readings:
        masks = None if self._masks is None else unpack(self._masks, len(self.outline.outputs))
        return replace(self.outline, tally=Tally(self.bits(), self.counts), masks=masks)

    def __getstate__(self) -> dict[str, Any]:
        """A subclass of dict, such as a defaultdict, need not pickle."""
        return vars(self) | ({} if type(self.given) is dict else {"given": None})


def _shared(array: Floats) -> Floats:
    """An equal array that some mean holds already, so that a loop over observables keeps one."""
    if array.nbytes < _LEAST_SHARED_BYTES:
        return array
    array = np.ascontiguousarray(array)
    held = _HELD.setdefault((array.shape, array.dtype, zlib.crc32(array.data)), array)
    return held if held is array or np.array_equal(held, array) else array


class Influence(NamedTuple):
    """How V means depend on R readings and on the calibration.

    Attributes:
        deviations: Each reading's corrected value, less the mean, (V, R). Each row may be in
            units of its own.
        variances: The data's share of each mean's variance, (V,).
    """

    deviations: Floats
    gradients: Gradients
    variances: Floats

    @classmethod
    def of(cls, found: Evaluation) -> Influence:
        deviations = np.subtract(found.values, found.means[:, None], out=found.values)
        return cls(deviations, found.gradients, found.variances)

    def scaled(self, out: Floats) -> Influence:
        """With deviations of about 1, which fit into single precision, written to ``out``."""
        sizes = np.sqrt(np.einsum("vr,vr->v", self.deviations, self.deviations) / out.shape[1])
        np.multiply(self.deviations, 1 / np.where(sizes > 0, sizes, 1)[:, None], out=out)
        return self._replace(deviations=out)


@dataclass(frozen=True, eq=False)
class Source:
    """Some observables on one set of shots.

    Attributes:
        kept: The observables, or else their influence: a user's function may not pickle, may
            change later, and is slow.
    """

    corrector: Corrector
    shots: Shots
    options: Options
    kept: list[ProductSum] | Influence

    def influences(self, batches: Sequence[Ints]) -> Iterator[Influence]:
        """Of each batch of chosen observables in turn."""
        if isinstance(self.kept, Influence):
            yield from (Influence(*(each[chosen] for each in self.kept)) for chosen in batches)
            return
        planner, readings = self.corrector.planner, self.shots.readings()
        for chosen in batches:
            observables = list(map(self.kept.__getitem__, chosen))
            yield Influence.of(
                measure(planner, readings, observables, self.options, keeps_values=True)
            )

    def __deepcopy__(self, memo: dict[int, Any]) -> Source:
        return self


class Share(NamedTuple):
    """The observables ``chosen`` of a source, times ``weight``, go into the means at ``places``."""

    source: Source
    chosen: Sequence[int]
    places: Sequence[int]
    weight: float = 1.0


class Origin(Protocol):
    """Of one result: an array of means, flattened."""

    def shares(self) -> Iterator[Share]: ...


class SweepOrigin(NamedTuple):
    """Observable number ``chosen`` of the source of each point."""

    sources: Sequence[Source]
    chosen: int

    def shares(self) -> Iterator[Share]:
        return (Share(each, [self.chosen], [point]) for point, each in enumerate(self.sources))


def selects_by_function(readings: Readings) -> bool:
    return readings.selection is not None and not isinstance(readings.selection.keeps, ProductSum)


def measure_with_sources(
    corrector: Corrector,
    readings: Readings,
    observables: Sequence[Observable],
    options: Options,
    call: object,
    given: object = None,
) -> Iterator[tuple[list[int], Evaluation, Source]]:
    """For the sums of products, and then for the functions: their places, means and source."""
    planner, can_be_kept = corrector.planner, not selects_by_function(readings)
    sums = {place: o for place, o in enumerate(observables) if isinstance(o, ProductSum)}
    functions = {place: o for place, o in enumerate(observables) if place not in sums}
    kinds: list[Mapping[int, Any]] = [sums, functions]
    for own in filter(None, kinds):
        listed, is_kept = list(own.values()), own is sums and can_be_kept
        used = readings if is_kept else for_functions(planner, readings, options)
        found = measure(planner, used, listed, options, keeps_values=not is_kept)
        kept = listed if is_kept else _compact(Influence.of(found))
        yield list(own), found, Source(corrector, Shots(used, call, given), options, kept)


def _compact(influence: Influence) -> Influence:
    if math.prod(influence.gradients.shape) > _MOST_DENSE_ENTRIES:
        influence = influence._replace(gradients=sparse.csr_array(influence.gradients))
    return influence.scaled(np.empty(influence.deviations.shape, np.float32))
