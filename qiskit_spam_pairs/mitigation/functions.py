"""The mean of any function g of many bits, from simulated misreadings.

Let x be the raw shots, c the corrected ones, and T a misreading drawn from the model. The mean of

    g(c) + [g(x) - g(Tc)] + [g(x) - g(Tc) - g(Tx) + g(TTc)] + ...

is the series T^-1 = sum_k (1 - T)^k, applied to whatever the corrected shots missed. Each step adds
noise, so those after the second are taken only while they matter. After K steps, the corrected
shots still count with the mean of (1 - T)^K g(c). That is the result's reliance on them, which the
raw shots have not confirmed.

It converges quickly if a few misreadings seldom change g by much. It does not on a spike: a string
that the state holds often, and on which g stands out from its neighbours. Spikes are therefore
taken out of g, to be corrected as projectors. See "Any function" in docs/method.md.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from ..bits import Bits, Floats, Ints, Tally, distinct_rows, encode, pack
from ..errors import warn
from .observables import DiagonalFunction, ProductSum
from .planner import Options, Planner
from .readings import Readings
from .shots.choice import correct
from .shots.readout import ShotReadout, require_memory

_MOST_ROWS = 1 << 20  # of shots that are simulated; more would take minutes
_ROWS_FOR_PROBABILITIES = 1 << 14
# Each shot is misread so often as to give this many in all, within these limits. With two draws,
# the simulation adds half as much variance as the real misreadings do.
_WANTED_MISREADINGS, _DRAWS = 1 << 15, (2, 8)
_PROBES = 1 << 11, 1 << 17  # the fewest and the most shots at which the derivatives are sampled
_REPEATED = 3  # raw and corrected shots on a string; most that were seen once have 2
_PROBES_OF_A_SPIKE = 5  # their median passes over a neighbouring spike
_MOST_SPIKES = 512  # each costs as much as a parity of all bits
_MOST_STEPS = 4  # a fifth would double the noise again
_SIGNIFICANT = 3  # standard errors
# A further step is worth its noise if the last has cut what remains to this, then to its square.
_SLOWEST_DECAY = 0.7
_TOLERATED = 2  # error bars of reliance; corrected shots that fail miss by about half of it
_DOUBT = 0.1  # of the reliance, in the error bar: corrected shots that work miss by about so much
_LEAST_CORRELATION = 0.45  # of g before and after a misreading; below it, two steps leave 30%


def shot_by_shot(readings: Readings) -> Readings:
    """The same data with a row for each shot, so that each is misread on its own."""
    tally = readings.tally
    wanted = min(readings.shots or _ROWS_FOR_PROBABILITIES, _MOST_ROWS)
    copies = np.ceil(tally.counts * (wanted / tally.total) - 1e-9).astype(np.intp)
    if (copies == 1).all():
        return readings
    require_memory(int(copies.sum()), tally.bits.shape[1])
    rows = np.arange(len(copies)).repeat(copies)
    return replace(
        readings,
        tally=Tally(tally.bits[rows], tally.counts[rows] / copies[rows]),
        masks=None if readings.masks is None else readings.masks[rows],
        shots=readings.shots and min(readings.shots, len(rows)),
    )


class Simulation:
    """The corrected and the misread shots of N readings, which all functions of them share.

    The random numbers come from the data, in sorted order. The same shots then give the same means
    in any form, while other shots give independent ones.
    """

    def __init__(self, planner: Planner, readings: Readings, options: Options) -> None:
        bits, masks = readings.tally.bits, readings.masks
        keys = bits if masks is None else np.hstack([bits, masks])
        self._order = order = np.argsort(distinct_rows(keys)[1], kind="stable")
        self._weights, size = readings.weights[0, order], len(order)
        rng = np.random.default_rng(zlib.crc32(pack(keys[order]).tobytes()))
        # The fit of the corrected shots takes their order for random.
        self._order = order = order[shuffle := rng.permutation(size)]
        self._weights = self._weights[shuffle]
        shots = replace(
            readings,
            tally=Tally(bits[order], np.ones(size)),
            masks=None if masks is None else masks[order],
            shots=size,
        )
        self._readout = readout = ShotReadout(planner, shots, options, rng)
        corrected = correct(readout, rng)
        self._corrected, self._sources = corrected.shots, corrected.sources
        self._draws = int(np.clip(_WANTED_MISREADINGS // size, *_DRAWS))
        self._seed = int(rng.integers(1 << 62))

    def split(self, function: DiagonalFunction) -> tuple[ProductSum, Floats, Floats]:
        """The spikes; and for the rest of g, each reading's value, (N,), and the gradient."""
        rng, readout = np.random.default_rng(self._seed), self._readout
        strings, heights = self._spikes(function, rng)

        def rest(outputs: Bits) -> Floats:
            if not len(heights):
                return function(outputs)
            place = distinct_rows(np.vstack([strings, outputs]))[1]
            by_place = np.bincount(place[: len(heights)], heights, place.max() + 1)
            return function(outputs) - by_place[place[len(heights) :]]

        def g(shots: Bits) -> Floats:
            return rest(readout.outputs(shots))

        corrected = g(self._corrected)
        values = self._series(g, corrected, np.random.default_rng([self._seed, 1]))
        in_given_order = np.empty(len(values))
        in_given_order[self._order] = values
        spikes = ProductSum.of_projectors(strings, heights, list(range(strings.shape[1])))
        return spikes, in_given_order, self._gradient(rest, corrected, rng)

    def _series(
        self, g: Callable[[Bits], Floats], corrected: Floats, rng: np.random.Generator
    ) -> Floats:
        """Each shot's share of the sum, (N,). It warns if that has not converged."""
        weights = self._weights
        centre = corrected @ weights  # taken out, or a constant in g would follow the copies

        def at_sources(values: Floats) -> Floats:
            """A copy of a shot is no further evidence, so it counts with its original."""
            return np.bincount(self._sources, (values - centre) * weights, len(values)) / weights

        def variance(values: Floats) -> float:
            return float(np.mean((values - (values @ weights)[..., None]) ** 2 @ weights))

        def significant(values: Floats) -> float:
            """Their mean, or 0 if noise explains it."""
            mean = float(values @ weights)
            return mean * (mean**2 * len(weights) > _SIGNIFICANT**2 * variance(values))

        of_raw, of_corrected, gaps = [], [at_sources(corrected)], []
        total, before = centre + of_corrected[0], np.full(2, np.inf)
        for raw, again in islice(self._misread_values(g, rng), _MOST_STEPS):
            of_raw.append(raw)
            of_corrected.append(at_sources(again.mean(axis=0)))
            gaps.append(raw.mean(axis=0) - centre - of_corrected[-1])
            step, rest = _with_all_steps(gaps), _with_all_steps(of_corrected)
            total += step
            error = (variance(total) / len(weights)) ** 0.5
            last, reliance = significant(step), significant(rest)
            sizes = np.abs([last, reliance])
            is_falling = sizes < _SLOWEST_DECAY ** (len(gaps) - 1) * before
            if len(gaps) > 1 and not (is_falling & (sizes > error)).any():
                break
            before = np.abs([step @ weights, rest @ weights])

        # Two small steps prove nothing if g forgets a string once that is misread.
        change = variance(of_raw[1] - of_raw[0])
        is_forgotten = change > (1 - _LEAST_CORRELATION) * sum(map(variance, of_raw[:2]))
        varies = np.abs(of_raw[0][0] - np.median(of_raw[0])) @ weights > _SIGNIFICANT * error
        if sizes.max() > _TOLERATED * error:
            self._warn(f"it may be off by {sizes.max():.2g}, which rests on corrected shots alone")
        elif is_forgotten and varies and len(gaps) == 2:
            self._warn("misreadings scramble its value, so much of their effect may be left")
        # The doubt enters as scatter of mean 0, and so reaches ratios and covariances too.
        signs = 1 - 2.0 * (np.arange(len(weights)) % 2)
        return total + _DOUBT * reliance * len(weights) ** 0.5 * (signs - signs @ weights)

    def _misread_values(
        self, g: Callable[[Bits], Floats], rng: np.random.Generator
    ) -> Iterator[tuple[Floats, Floats]]:
        """g(T^k x) and g(T^(k + 1) c) for k = 0, 1, ..., with a row for each draw."""
        misread = self._readout.misread
        once = [misread(self._corrected, rng) for _ in range(self._draws)]
        chains = [[self._readout.raw] * self._draws, once]
        yield g(self._readout.raw)[None], np.array(list(map(g, chains[1])))
        while True:
            # With the same random numbers in both chains, much of their noise cancels.
            seeds = rng.integers(1 << 62, size=self._draws)
            chains = [
                list(map(misread, chain, map(np.random.default_rng, seeds))) for chain in chains
            ]
            raw, corrected = (np.array(list(map(g, chain))) for chain in chains)
            yield raw, corrected

    def _spikes(self, function: DiagonalFunction, rng: np.random.Generator) -> tuple[Bits, Floats]:
        """Their strings, (S, outputs), and their heights, (S,).

        The height at s is the second difference (X_i - 1)(X_j - 1) g(s), for random bits i and j.
        If g is smooth, that is far less than the first difference.
        """
        readout = self._readout
        is_original = self._sources == np.arange(len(self._sources))
        seen = [readout.outputs(readout.raw), readout.outputs(self._corrected)[is_original]]
        strings, owner = distinct_rows(np.vstack(seen))
        counts = np.bincount(owner)
        strings, counts = strings[counts >= _REPEATED], counts[counts >= _REPEATED]
        if not len(strings):
            return strings, np.zeros(0)
        probes = strings.repeat(_PROBES_OF_A_SPIKE, axis=0)
        here = function(strings).repeat(_PROBES_OF_A_SPIKE)
        _, *differences = self._differences(function, probes, here, rng)
        slopes, heights = (
            np.median(each.reshape(-1, _PROBES_OF_A_SPIKE), axis=1)
            for each in (np.abs(differences[0][0]), differences[1])
        )
        is_spike = (np.abs(heights) > slopes / 2) & (slopes > 0)
        chosen = np.argsort(-np.abs(heights) * counts * is_spike, kind="stable")
        chosen = chosen[: min(np.count_nonzero(is_spike), _MOST_SPIKES)]
        return strings[chosen], heights[chosen]

    def _differences(
        self, function: DiagonalFunction, strings: Bits, here: Floats, rng: np.random.Generator
    ) -> tuple[Ints, Floats, Floats]:
        """For two random qubits i and j in each of S strings, at which g has the values ``here``.

        Returns:
            Their places in ``asked``, (2, S); (X_i - 1) g and (X_j - 1) g, (2, S); and
            (X_i - 1)(X_j - 1) g, (S,).
        """
        outputs, rows = self._readout.readings.outputs, np.arange(len(strings))
        bits = np.flatnonzero([qubit is not None for qubit in outputs])
        first = rng.integers(len(bits), size=len(rows))
        places = np.array([first, (first + rng.integers(1, len(bits), len(rows))) % len(bits)])
        changes = []
        for flips in (places[:1], places[1:], places):
            changed = strings.copy()
            changed[rows, bits[flips]] ^= 1
            changes.append(function(changed) - here)
        return places, np.array(changes[:2]), changes[2] - changes[0] - changes[1]

    def _gradient(
        self, function: DiagonalFunction, corrected: Floats, rng: np.random.Generator
    ) -> Floats:
        """The mean's derivatives, sampled at the corrected shots, on which g has these values.

        By the flip rate of qubit i it is the mean of -(X_i - 1) g / a_i, for the contrast a_i, and
        by the covariance of two flips that of -(X_i - 1)(X_j - 1) g / (a_i a_j). Those by clusters
        are left out: a cluster's error is below that of each of its pairs.
        """
        readout, model = self._readout, self._readout.model
        count, size = int(np.clip(len(corrected), *_PROBES)), len(readout.asked)
        rows = rng.choice(len(corrected), count, p=self._weights)
        strings = readout.outputs(self._corrected)[rows]
        places, once, twice = self._differences(function, strings, corrected[rows], rng)
        qubits = np.array(readout.asked)[places]
        contrasts = (1 - model.average_flip_rates().sum(axis=1))[qubits]
        # A qubit is in 2 of every n probes, and a pair in 2 of every n (n - 1).
        once = -once / contrasts * size / (2 * count)
        twice = -twice / contrasts.prod(axis=0) * size * (size - 1) / (2 * count)
        states = self._corrected[rows] ^ readout.masks_in(rows)

        by_cell = []
        factors = model.flip_factors + model.pairs
        for factor in factors:
            is_hit = (qubits == factor.targets[0]) | (qubits == factor.targets[-1])
            if len(factor.targets) == 1:
                probes, changes = is_hit.nonzero()[1], once[is_hit]
            else:
                probes = is_hit.all(axis=0).nonzero()[0]
                changes = twice[probes]
            cells = encode(states[probes], factor.scope)
            by_cell.append(np.bincount(cells, changes, len(factor.table)))
        gradient = model.gradient(list(zip(factors, by_cell, strict=True)))

        parts, register = model.uncertainty.parts_of(gradient), model.places[qubits]
        own_bits = states[np.arange(count), qubits]
        ones = readout.readings.weights[1, rows] * len(corrected)
        beyond_centre = ones - model.uncertainty.centres[register, own_bits]
        np.add.at(parts.slopes, (register, own_bits), once * beyond_centre)
        if parts.weak_pairs.size:
            np.add.at(parts.weak_pairs, (register, register[::-1]), twice)
        return gradient

    def _warn(self, finding: str) -> None:
        warn(
            f"The correction of a function of {len(self._readout.asked)} qubits has not converged: "
            f"{finding}. The error bar does not cover that. Write the function as I/Z/0/1 "
            "strings or a SparsePauliOp for an unbiased value, or use a smoother one."
        )


def _with_all_steps(chain: Sequence[Floats]) -> Floats:
    """(1 - T)^k f, from f, T f, ..., T^k f."""
    return np.diff(chain[::-1], len(chain) - 1, axis=0)[0]
