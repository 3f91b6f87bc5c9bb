"""Find bursts: moments in which the error rates of the whole chip jump, as after a cosmic ray.

A burst shows as shots with far more flips than the qubits' rates and pairs allow, on ever different
qubits. Left in, those shots pose as correlations between all pairs.

Each circuit's shots are taken as a mixture, (1 - h) P(flips | usual rates) + h P(flips | raised
rates), with a share h for each of the S circuits, (S,). A shot then counts by its chance of lying
outside a burst. See "Bursts" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit, pdtrc
from scipy.stats import poisson

from ..bits import Floats, Tally
from .moments import Moments, away_from_certainty

_FEWEST_QUBITS = 10  # on fewer, a burst cannot be told from a joint flip of them all
_NOISIEST = 0.2  # qubits with more flips than this say nothing about a burst
_EXCESS = 4  # a tail must be this many times what is expected, since pairs are only estimated
_FALSE_BURST_CHANCE = 1e-4  # low, since every number of flips is tested
# Qubits that flip together are in nearly every shot of the tail. A burst favours no three so much.
_SHARE_OF_A_CLUSTER = 0.8
_EM_STEPS = 12  # a burst's shots stand so far apart that its share settles within these
_FIRST_SHARE = 0.01  # where the iteration starts: a burst is short beside a circuit's run
_BURST_RATES = 0.01, 0.5  # from hardly raised to a reading that is random
_USUAL_QUANTILE = 0.75  # of a qubit's rates over the circuits: typical of its worse state
_FLOOR_OF_TAIL_SHOTS = 0.1  # so that one stray shot far out in the tail is no burst
_SIGNIFICANT_SHOTS = 2.0  # a circuit with fewer burst shots is not counted as hit


@dataclass(frozen=True, eq=False)
class Bursts:
    """The bursts of one calibration.

    Attributes:
        moments: The data without them.
        shots: The estimated number of shots that they hit, in each circuit, (S,).
        rates: P(1|0) and P(0|1) during a burst.
    """

    moments: Moments
    shots: Floats
    rates: Floats

    @property
    def circuits(self) -> int:
        return int((self.shots > _SIGNIFICANT_SHOTS).sum())


def find_bursts(moments: Moments) -> Bursts | None:
    rates = away_from_certainty(moments.rates, moments.shots[:, None])
    quiet = np.flatnonzero(np.quantile(rates, _USUAL_QUANTILE, axis=0) < _NOISIEST)
    if len(quiet) < _FEWEST_QUBITS:
        return None
    is_quiet = np.isin(np.arange(moments.size), quiet)
    mask = np.packbits(is_quiet, bitorder="little")
    weights = [
        np.bitwise_count(o & mask).sum(axis=1, dtype=np.intp) for o, _ in moments.packed.values()
    ]
    counts = (counts for _, counts in moments.packed.values())
    seen = np.array(
        [np.bincount(w, c, len(quiet) + 1) for w, c in zip(weights, counts, strict=True)]
    )
    least = _start_of_excess(seen, rates[:, quiet])
    if least is None:
        return None

    tails = [(moments.errors(row), weights[row] >= least) for row in moments.packed]
    flip_counts = np.array([errors.counts[tail] @ errors.bits[tail] for errors, tail in tails])[
        :, quiet
    ]
    shots, ones = seen[:, least:].sum(axis=1), moments.states[:, quiet]
    if np.sort(flip_counts.sum(axis=0))[-3] > _SHARE_OF_A_CLUSTER * shots.sum():
        return None
    # The tail overstates the rates, since it holds only the worst of the burst's shots.
    first_guess = _separate(
        moments, quiet, rates, _rates_by_state(flip_counts, shots, ones).clip(*_BURST_RATES)
    )
    return _separate(moments, quiet, rates, first_guess.rates.clip(*_BURST_RATES))


def _start_of_excess(seen: Floats, rates: Floats) -> int | None:
    """The fewest flips from which shots are far too common. ``seen`` is (S, n + 1), by flips.

    The expected counts take single flips at the rates given, (S, n), and Poisson-many joint flips
    of two qubits, as many as it takes to match the variance of the number of flips.
    """
    shots, numbers = seen.sum(axis=1), np.arange(seen.shape[1])
    means = rates.sum(axis=1)
    excess = (
        seen @ numbers**2 / shots - (seen @ numbers / shots) ** 2 - (rates * (1 - rates)).sum(1)
    )
    pairs = np.minimum(max(0.0, float(np.median(excess))) / 2, means / 2)
    singles = rates * (1 - 2 * pairs / means)[:, None]
    expected = np.zeros(seen.shape)
    expected[:, ::2] = poisson.pmf(numbers[::2] // 2, pairs[:, None])
    for rate in singles.T[:, :, None]:
        expected[:, 1:] += rate * (expected[:, :-1] - expected[:, 1:])
        expected[:, 0] *= 1 - rate[:, 0]
    tail_seen, tail_expected = (
        x[::-1].cumsum()[::-1] for x in (seen.sum(axis=0), shots @ expected)
    )
    chances = pdtrc(np.maximum(tail_seen - 1, 0), _EXCESS * tail_expected + _FLOOR_OF_TAIL_SHOTS)
    excessive = np.flatnonzero((chances < _FALSE_BURST_CHANCE) & (tail_seen > 0))
    return int(excessive[0]) if len(excessive) else None


def _separate(moments: Moments, quiet: Floats, rates: Floats, during: Floats) -> Bursts:
    """Weigh each shot by its chance of lying outside a burst, with a share fitted per circuit."""
    cleaned, hit = {}, np.zeros(len(rates))
    for row, state in enumerate(moments.states):
        errors, usual = moments.errors(row), rates[row, quiet]
        raised = np.maximum(during[state[quiet]], usual)
        odds = errors.bits[:, quiet] @ (logit(raised) - logit(usual))
        odds += np.log((1 - raised) / (1 - usual)).sum()
        share = _FIRST_SHARE
        for _ in range(_EM_STEPS):
            chances = expit(odds + logit(share))
            share = float(np.clip(chances @ errors.counts / errors.total, 1e-9, 0.5))
        hit[row] = share * errors.total
        cleaned[row] = Tally(errors.bits, errors.counts * (1 - chances))
    without, ones = moments.with_errors(cleaned), moments.states[:, quiet]
    flip_counts = (moments.flip_counts - without.flip_counts)[:, quiet]
    return Bursts(without, hit, _rates_by_state(flip_counts, hit, ones))


def _rates_by_state(flip_counts: Floats, shots: Floats, ones: Floats) -> Floats:
    """P(1|0) and P(0|1) over all qubits, from flips (S, n) in shots (S,) of states (S, n)."""
    chosen = [ones == own for own in (0, 1)]
    return np.array(
        [(flip_counts * each).sum() / max(shots @ each.sum(axis=1), 1) for each in chosen]
    )
