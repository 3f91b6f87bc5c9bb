"""The answer to "does crosstalk matter here?" in words, for a terminal, a notebook or a report."""

from __future__ import annotations

import math
import re
import textwrap
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from html import escape

import numpy as np
import pandas as pd

from ..errors import listing
from .pooled import summed_effects
from .product_misses import (
    Miss,
    bounds_on_single_effects,
    largest_misses,
    overstatement,
    sound_qubits,
    widest_misses,
)
from .record import Calibration

QUESTION = "Does crosstalk matter here?"
_MATTERS = 0.01  # the shot noise of a mean of 10,000 shots
# An upper bound lies well above what a calibration is likely to overlook, so it gets more room.
_LOOSEST_BOUND = 2 * _MATTERS
_SURE = 3  # standard errors, for a quantity that was not chosen among many
_MOST_NAMED = 8  # qubits of a parity or a state
_LINE_WIDTH = 96
_CANNOT_TELL = "This calibration cannot tell."
_PLUS_MINUS = "\N{NO-BREAK SPACE}\N{PLUS-MINUS SIGN}\N{NO-BREAK SPACE}"


@dataclass(frozen=True)
class Answer:
    """A few words, the paragraphs of their reasons, and the misses that noise cannot explain.

    Attributes:
        matters: None if the calibration cannot tell.
    """

    matters: bool | None
    headline: str
    reasons: Sequence[str]
    misses: Sequence[Miss]


class Summary:
    """The short form of the report. Nothing is worked out until someone looks."""

    def __init__(self, calibration: Calibration) -> None:
        self._calibration = calibration

    @cached_property
    def answer(self) -> Answer:
        calibration = self._calibration
        widest = [each for each in widest_misses(calibration) if each.at_least]
        narrow = largest_misses(calibration)
        listed = {each.qubits for each in narrow}
        misses = narrow + [each for each in widest if each.qubits not in listed]
        large = [each for each in misses if each.size >= _MATTERS]
        matters, headline, reason = _yes(calibration, large) if large else _no(calibration, misses)
        wrong_starts = _on_wrong_starts(calibration)
        if matters is False and calibration.provenance.twirled:
            headline = headline.removesuffix(".") + " with measurement twirling."
            reason += " Twirling hides spectator effects, so this says nothing of untwirled data."
        if matters is False and wrong_starts:
            headline = headline.removesuffix(".") + ", except for preparation errors."
        if matters is False and not calibration.preparation.is_known.any():
            reason += " Wrong starts were not measured; both models take them for misreadings."
        return Answer(matters, headline, [reason, *wrong_starts], misses)

    def table(self, rows_per_weight: int) -> pd.DataFrame:
        """The largest misses of the parities of each weight."""
        rows, seen = [], Counter[int]()
        for miss in self.answer.misses:
            weight = len(miss.qubits)
            seen[weight] += 1
            if seen[weight] <= rows_per_weight:
                words = _observable(miss), _state(miss, self._calibration), str(miss.ideal)
                sizes = with_error(miss.size, miss.error), _rounded(miss.at_least, math.floor)
                rows.append((*words, f"{miss.value:.3f}", *sizes))
        columns = ["observable", "state", "true", "product model", "miss", "at least"]
        return pd.DataFrame(rows, columns=columns)

    def __str__(self) -> str:
        """In ASCII, which every terminal can print."""
        answer, table = self.answer, self.table(1).replace(_PLUS_MINUS, " +- ", regex=True)
        paragraphs = [f"{QUESTION} {answer.headline}", *answer.reasons]
        lines = [
            textwrap.fill(each, _LINE_WIDTH).replace(_PLUS_MINUS, " +- ") for each in paragraphs
        ]
        return "\n".join(lines + [table.to_string(index=False)] * (len(table) > 0))

    def html(self, title: str) -> str:
        """For a notebook, whose MathJax must not read the user's dollar signs."""
        answer, verdict = self.answer, self._calibration.verdict
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<p><code>{escape(title)}</code></p><p><b>{QUESTION} {escape(answer.headline)}</b></p>"
            f"{html_paragraphs(answer.reasons)}{html_table(self.table(1))}"
            f"{html_list([*verdict.problems, *verdict.notes])}</div>"
        )


def with_error(value: float, error: float, form: str = ".3f") -> str:
    """With the error rounded up to a step of 0.001, or of 0.01% for the form ``".2%"``."""
    steps = 10_000 if form == ".2%" else 1000
    value = round(steps * value) / steps  # never -0.00
    return f"{value:{form}}{_PLUS_MINUS}{math.ceil(steps * error) / steps:{form}}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def html_paragraphs(texts: Iterable[str]) -> str:
    return "".join(f"<p>{escape(text)}</p>" for text in texts)


def html_list(texts: Sequence[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(text)}</li>' for text in texts)}</ul>" if texts else ""


def html_table(table: pd.DataFrame, header: bool = True) -> str:
    return table.to_html(header=header, index=False, border=0, escape=True) if len(table) else ""


def _yes(calibration: Calibration, large: Sequence[Miss]) -> tuple[bool | None, str, str]:
    doubtful = _confused_with_reset(calibration)
    miss = next((each for each in large if doubtful.isdisjoint(each.qubits)), large[0])
    reason = (
        f"The product model, which M3 uses, would miss {_observable(miss)} by "
        f"{with_error(miss.size, miss.error)} in the worst state, and by at least "
        f"{_rounded(miss.at_least, math.floor)} with 99% confidence. That is about the shot "
        f"noise of {counted(_two_digits(max(1, miss.size**-2)), 'shot')}."
    )
    verdict = calibration.verdict
    if not verdict.problems and {*miss.qubits}.isdisjoint(verdict.unreliable_qubits):
        reason += " This mitigator corrects it."
    if doubtful.intersection(miss.qubits):
        return True, "Yes, unless it is imperfect reset.", f"{reason} But see the notes."
    return True, "Yes.", reason


def _no(calibration: Calibration, small: Sequence[Miss]) -> tuple[bool | None, str, str]:
    """The model holds no large miss. That shows something only if one would have been seen."""
    qubits = np.array(calibration.model.qubits)
    sound = qubits[sound_qubits(calibration)]
    if calibration.moments is None:
        reason = "It was imported as a product model. Run a PairCorrelatedReadoutExperiment."
        return None, _CANNOT_TELL, reason
    if len(sound) < 2:
        return None, _CANNOT_TELL, "That takes at least two qubits that read well."
    lower, upper = bounds_on_single_effects(calibration)
    missed = {*sound[(lower > 0) & (upper > _MATTERS)], *calibration.verdict.unreliable_qubits}
    shifts = np.maximum(summed_effects(calibration, 0), summed_effects(calibration, 1))
    missed.update({*qubits[2 * shifts > _MATTERS]} & {*sound})
    remembering = qubits[np.abs(calibration.preparation.memory).max(axis=1) >= _MATTERS]
    if missed := missed | _confused_with_reset(calibration).intersection(remembering):
        reason = (
            f"Qubit(s) {listing(sorted(missed))} have errors that may matter, but that it cannot "
            "pin down. They may come from weak crosstalk, drift or imperfect reset."
        )
        return None, _CANNOT_TELL, reason
    typical = float(np.median(upper))
    if math.isinf(typical):
        reason = (
            "It found no crosstalk that matters, but its prepared states cannot show every "
            "spectator effect. The default design can, without `prior` or `neighborhoods`."
        )
        return None, _CANNOT_TELL, reason
    if typical > _LOOSEST_BOUND:
        shots = float(calibration.moments.shots.sum())
        reason = (
            f"It found no crosstalk that matters, but its {shots:,.0f} shots could hide an effect "
            f"that moves a Z or a ZZ by {_rounded(typical, math.ceil)}. About "
            f"{_two_digits(shots * (typical / _MATTERS) ** 2):,} shots would settle it."
        )
        return None, "This calibration is too short to tell.", reason
    is_open = upper > _LOOSEST_BOUND
    bound = upper[~is_open].max()
    largest = max(small, key=lambda miss: miss.size, default=None)
    found = f"No crosstalk was found among these {len(sound)} qubits."
    if largest:
        found = (
            f"The largest miss found for its product model is "
            f"{with_error(largest.size, largest.error)}, in {_observable(largest)}. That is below "
            f"{_MATTERS}, the shot noise of 10,000 shots."
        )
    reason = (
        f"{found} With 99% confidence, no single spectator or pair moves a Z or a ZZ by more than "
        f"{_rounded(bound, math.ceil)}, on average over the other qubits' states."
    )
    if is_open.any():
        reason += f" Qubit(s) {listing(sound[is_open])} are not known that well."
    if flawed := sorted({*qubits.tolist()} - {*sound.tolist()}):
        reason += f" That leaves out the flawed qubit(s) {listing(flawed)}."
    room = max((each.size + _SURE * each.error for each in widest_misses(calibration)), default=0)
    if len(sound) > 2 and room > _LOOSEST_BOUND:
        reason += (
            " Many weaker ones could still add up unseen: in a few states of one qubit's "
            f"spectators, or to {room:.2f} in the parity of all {len(sound)}."
        )
    is_sure = typical <= _MATTERS and not is_open.any()
    return False, f"{'No' if is_sure else 'Probably not'}: M3 would do as well.", reason


def _confused_with_reset(calibration: Calibration) -> set[int]:
    """Where the fit chose between a spectator and reset memory. Only its note records that."""
    notes = "\n".join(calibration.verdict.notes)
    named = re.search(r"qubit\(s\) (.*) cannot be told from imperfect reset", notes)
    return set(map(int, re.findall(r"\d+", named[1]))) if named else set()


def _on_wrong_starts(calibration: Calibration) -> list[str]:
    scale, error = overstatement(calibration)
    if scale - 1 < max(_MATTERS, _SURE * error):
        return []
    qubits = counted(len(sound_qubits(calibration)), "qubit")
    return [
        "Apart from crosstalk, some qubits start flipped or leaked. M3 takes that for readout "
        f"error, and so would overstate the parity of {qubits} by a factor of "
        f"{with_error(scale, error)}. This mitigator keeps it out."
    ]


def _observable(miss: Miss) -> str:
    if len(miss.qubits) > _MOST_NAMED:
        return f"the parity of {len(miss.qubits)} qubits"
    return " ".join(f"Z{qubit}" for qubit in miss.qubits)


def _state(miss: Miss, calibration: Calibration) -> str:
    if len(miss.ones) in (0, calibration.model.size):
        return "all 1" if miss.ones else "all 0"
    return f"1 on {', '.join(f'q{qubit}' for qubit in miss.ones)}"


def _rounded(bound: float, outward: Callable[[float], int]) -> str:
    return f"{outward(1000 * bound) / 1000:.3f}"


def _two_digits(number: float) -> int:
    """Rounded up."""
    step = 10 ** max(0, math.floor(math.log10(number)) - 1)
    return math.ceil(number / step) * step
