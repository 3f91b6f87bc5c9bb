"""Check corrected shots: misread again, they must look like the raw ones.

Let x be the raw shots, c the corrected ones and T a simulated misreading. For a count g, the gap
g(Tc) - g(x) is what is wrong with c, as the readout would show it, and g(Tx) - g(x) is what was
wrong with x. The first must not be the larger. Its variance is at most the number of rows in which
Tc and x disagree on g.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...bits import Bits, Flags, Floats, distinct_rows, to_strings
from ...errors import listing, warn
from .flipping import Corrected, excess_in_errors
from .readout import ShotReadout

_FALSE_ALARMS = 0.005  # a bound on their chance, for each kind of count
_MISREADINGS = 3  # of each corrected shot; more would hardly lower the noise, which is then x's
_LOST_IN_ERRORS = 3.5
_LOST_SHARE = 0.2  # of the shots far from the commonest string; a smaller loss is not reported
_FEWEST_REPEATS = 10  # the loss of a rarer string could not stand out from chance
_STALE_IN_ERRORS = 6
_STALE_IN_SHARE = 0.15  # of the expected misreadings; so large a lack begins to erase small peaks
_MOST_SKIPPED = 0.3  # of the correction of the marginals
_REMEDY = (
    "For these, use the raw shots (the Sampler keeps them in `raw`), or give those to "
    "`expectation_value`, which is unbiased."
)


def check(readout: ShotReadout, corrected: Corrected, rng: np.random.Generator) -> None:
    """Warn if the shots do not fit the calibration, or if the correction has harmed them."""
    expected, missing = corrected.expected, corrected.missing
    if missing > max(_STALE_IN_SHARE * expected, _STALE_IN_ERRORS * expected**0.5):
        warn(
            f"These shots show at most about {expected - missing:.0f} misreadings where the "
            f"calibration expects {expected:.0f}. Likely causes: they were selected or corrected "
            "beforehand; the bits are not from the qubits named; the calibration is stale; or it "
            "holds preparation errors (use `separate_preparation`)."
        )
    elif harms := list(_harms(readout, corrected.shots, rng)):
        warn(
            "The corrected shots fail their check: misread again, they do not look like the raw "
            f"ones. The correction has {'; and '.join(harms)}. {_REMEDY}"
        )
    elif corrected.doubtful:
        warn(
            "The corrected shots may have lost rare strings that differ from the usual ones in a "
            "few bits. There are more such shots than misreadings explain. The clearest stay as "
            f"read, but others of their kind pass for misreadings. {_REMEDY}"
        )
    if corrected.skipped > _MOST_SKIPPED and readout.as_read.shape[1]:
        warn(
            f"The qubits' shares of ones keep about {min(corrected.skipped, 1):.0%} of their "
            "error, since mending it could break a relation with the mid-circuit bits. If none "
            "matters, pass only the final bits as `clbits`. Or use `expectation_value`."
        )


def _harms(readout: ShotReadout, shots: Bits, rng: np.random.Generator) -> Iterator[str]:
    rows = readout.parts(rng.permutation(len(shots)))[0]
    raw = readout.raw[rows]
    twice, *again = (
        readout.misread(bits, rng, rows)[:, readout.asked]
        for bits in (raw, *[shots[rows]] * _MISREADINGS)
    )
    raw, qubits = raw[:, readout.asked], [readout.model.qubits[each] for each in readout.asked]
    yield from _lost_far_shots(raw, again, twice)
    yield from _lost_strings(raw, again[0], twice)
    yield from _worse_sums(raw, again[0], twice)
    yield from _worse_means(raw, again[0], twice, qubits)


def _lost_far_shots(raw: Bits, again: list[Bits], twice: Bits) -> Iterator[str]:
    """Of x, several Tc and Tx: the shots with at least each distance from the commonest string."""
    strings, owners = distinct_rows(raw)
    counts = np.bincount(owners)
    # On a wide register even the peak is seldom read without an error.
    centre = strings[counts.argmax()] if counts.max() > 1 else raw.mean(axis=0) > 0.5
    seen, blurred, *each = (
        np.bincount((bits != centre).sum(axis=1), minlength=len(centre) + 1)[::-1].cumsum()[::-1]
        for bits in (raw, twice, *again)
    )
    # Misreadings that the simulation happened not to draw may still have a chance.
    found = (np.sum(each, axis=0) + 1) / len(again)
    least = np.minimum(seen, blurred)  # what the readout itself wears down is not our loss
    scores = excess_in_errors(least, found) / (1 + 1 / len(again)) ** 0.5
    scores *= least - found > _LOST_SHARE * seen
    if scores[far := scores.argmax()] > _LOST_IN_ERRORS:
        yield (
            f"lost shots that lie {far} or more bits from the commonest string ({seen[far]} were "
            f"read, and the corrected ones explain {found[far]:.0f})"
        )


def _lost_strings(raw: Bits, again: Bits, twice: Bits) -> Iterator[str]:
    """Of x, Tc and Tx: the strings that repeat."""
    strings, owners = distinct_rows(np.vstack([raw, again, twice]))
    owners = owners.reshape(3, -1)
    counts = np.array([np.bincount(each, minlength=len(strings)) for each in owners])
    often = np.flatnonzero(counts[0] >= _FEWEST_REPEATS)
    in_both = np.bincount(owners[0], owners[0] == owners[1], len(strings))[often]
    seen, found, blurred = counts[:, often]
    is_lost = _stands_out(seen - found - abs(seen - blurred), seen + found - 2 * in_both)
    if is_lost.any():
        worst_first = often[is_lost][np.argsort((found - seen)[is_lost])]
        yield f"lost shots of the string(s) {listing(to_strings(strings[worst_first]), 2)}"


def _worse_sums(raw: Bits, again: Bits, twice: Bits) -> Iterator[str]:
    """Of x, Tc and Tx: the shots with each number of ones."""
    sums = [bits.sum(axis=1, dtype=np.intp) for bits in (raw, again, twice)]
    seen, found, blurred, in_both = (
        np.bincount(each, minlength=raw.shape[1] + 1)
        for each in (*sums, sums[0][sums[0] == sums[1]])
    )
    is_worse = _stands_out(abs(found - seen) - abs(blurred - seen), seen + found - 2 * in_both)
    if is_worse.any():
        yield f"biased the share of the shots with {listing(np.flatnonzero(is_worse), 3)} one(s)"


def _worse_means(raw: Bits, again: Bits, twice: Bits, qubits: list[int]) -> Iterator[str]:
    """Of x, Tc and Tx: each bit, each pair's parity, and the parity of all."""
    seen, found, blurred, differing = map(_odd_counts, (raw, again, twice, raw ^ again))
    is_worse = _stands_out(abs(found - seen) - abs(blurred - seen), differing)
    if len(alone := np.flatnonzero(is_worse[:-2, -1])):
        yield f"biased the share of ones of qubit(s) {listing(qubits[bit] for bit in alone)}"
    elif len(pairs := np.argwhere(np.triu(is_worse[:-2, :-2]))):
        names = (f"({qubits[one]}, {qubits[other]})" for one, other in pairs)
        yield f"biased the correlation of the qubits {listing(names, 4)}"
    if is_worse[-2, -1]:
        yield "biased the parity of all bits"


def _odd_counts(bits: Bits) -> Floats:
    """How often two columns differ, (n + 2, n + 2). The last two are the parity of all, and 0."""
    columns = np.zeros((len(bits), bits.shape[1] + 2), np.float32)
    columns[:, :-2], columns[:, -2] = bits, bits.sum(axis=1) % 2
    both = columns.T @ columns
    return both.diagonal() + both.diagonal()[:, None] - 2 * both


def _stands_out(gaps: Floats, variances: Floats) -> Flags:
    """Which gaps are too large for chance, given how many there are. It is Hoeffding's bound."""
    return gaps > np.sqrt(2 * np.log(max(gaps.size, 1) / _FALSE_ALARMS) * (variances + 1))
