"""Corrected distributions: q = T^-1 p, for the measured frequencies p.

See "Distributions" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..bits import Bits, Flags, Floats, all_states, distinct_rows
from ..errors import SpamPairsError
from .local.distribution import local_distribution
from .observables import values_on
from .planner import (
    ALWAYS_EXACT,
    EXACT_IF_QUICK,
    EXACT_IF_USEFUL,
    Options,
    Planner,
    Task,
    check_cuts,
)
from .plausibility import check_corrected_share, check_distribution
from .readings import Readings, require_kept
from .valid import least_squares, project, project_peaks_first, unfold_exactly, unfold_locally

CORRECTIONS = ("projection", "least_squares", "bayesian")
_STRINGS_PER_OBSERVED = 8  # counts that hold this share of all strings fill the space
_NEGLIGIBLE_CUT_ERROR = 0.002  # less than rates drift within a run


@dataclass(frozen=True, eq=False)
class Distribution:
    """Values (S,) of strings (S, bits).

    Attributes:
        amplification: The most that the correction amplifies shot noise.
        uncorrected: The mass on strings that were left as measured.
        stands_out: For the local method, the strings that misreadings of others cannot explain.
    """

    strings: Bits
    values: Floats
    method: str
    cut_error: float
    amplification: float
    uncorrected: float = 0.0
    stands_out: Flags | None = None
    kept_fraction: float = 1.0

    def merged(self) -> Distribution:
        strings, owner = distinct_rows(self.strings)
        stands_out = None if self.stands_out is None else np.bincount(owner, self.stands_out) > 0
        return replace(
            self, strings=strings, values=np.bincount(owner, self.values), stands_out=stands_out
        )

    def only(self, rows: Flags) -> Distribution:
        stands_out = None if self.stands_out is None else self.stands_out[rows]
        return replace(
            self, strings=self.strings[rows], values=self.values[rows], stands_out=stands_out
        )


def correct_distribution(
    planner: Planner,
    readings: Readings,
    options: Options,
    correction: str | None = None,
    iterations: int | None = None,
) -> Distribution:
    """Quasi-probabilities, or probabilities if a ``correction`` is named."""
    parts = []
    for part, mask, share in readings.by_mask():
        if share < 1 and readings.randomizations and correction not in (None, "projection"):
            raise SpamPairsError(
                f'correction="{correction}" would be biased on each twirling mask\'s few shots. '
                'Use "projection".'
            )
        task = planner.task(part, part.outputs, options)
        found = _correct(task, options.method, correction, iterations)
        if mask is not None:
            found = replace(found, strings=found.strings ^ mask, values=found.values * share)
        parts.append((found, share))
    found = parts[0][0] if len(parts) == 1 else _joined(parts)

    check_corrected_share(found.uncorrected)
    check_distribution(found.values, readings.shots, task.subproblem, found.cut_error)
    # The variance that a value of 1 would have.
    per_value = found.amplification**0.5 / (readings.shots or np.inf)
    peak = float(found.values.max())

    def noise_of_peak() -> float:
        return (per_value * peak + task.subproblem.variance_of_gain * peak**2) ** 0.5

    if found.cut_error > _NEGLIGIBLE_CUT_ERROR:
        check_cuts(task.subproblem, found.cut_error, noise_of_peak())
    if planner.folded_starts and planner.folded_starts.may_move_a_peak(readings.outputs):
        planner.folded_starts.check_peak(
            readings.outputs, found.strings, found.values, noise_of_peak()
        )
    if (selection := readings.selection) is not None:
        found = found.only(values_on(selection.keeps, found.strings) != 0)
        kept = float(found.values.sum())
        require_kept(kept, (per_value * abs(kept)) ** 0.5)
        strings, values = found.strings[:, : selection.width], found.values / kept
        found = replace(found, strings=strings, values=values, kept_fraction=kept).merged()
    if correction == "projection" and found.stands_out is not None:
        peaks = found.values[found.stands_out]
        noise = (
            per_value / found.kept_fraction + peaks @ peaks * task.subproblem.variance_of_gain
        ) ** 0.5
        found = replace(found, values=project_peaks_first(found.values, found.stands_out, noise))
    elif correction == "projection":
        found = replace(found, values=project(found.values))
    return found if found.values.all() else found.only(found.values != 0)


def _joined(parts: list[tuple[Distribution, float]]) -> Distribution:
    return replace(
        max((found for found, _ in parts), key=lambda found: found.method == "local"),
        strings=np.concatenate([found.strings for found, _ in parts]),
        values=np.concatenate([found.values for found, _ in parts]),
        uncorrected=sum(found.uncorrected * share for found, share in parts),
        stands_out=None,
    ).merged()


def _correct(
    task: Task, method: str, correction: str | None, iterations: int | None
) -> Distribution:
    subproblem, size = task.subproblem, task.subproblem.model.size
    if method == "auto":
        method = "exact" if correction == "least_squares" or _prefers_exact(task) else "local"
    if method == "exact":
        values = _exactly(task, correction, iterations)
        found = Distribution(
            task.to_outputs(all_states(size)), values, method, 0.0, subproblem.system.amplification
        )
    else:
        found = _locally(task, correction, iterations)
    return found if task.keeps_order and len(subproblem.asked) == size else found.merged()


def _prefers_exact(task: Task) -> bool:
    size = task.subproblem.model.size
    if not ALWAYS_EXACT < size <= EXACT_IF_USEFUL:
        return size <= ALWAYS_EXACT
    is_small, is_quick = size <= EXACT_IF_QUICK, task.subproblem.system.exact.is_quick
    if is_small and is_quick:
        return True
    # Distinct strings, so that counts and the same shots one by one get the same method.
    tally, needed = task.tally, (1 << size) / _STRINGS_PER_OBSERVED
    return (
        (is_small or is_quick)
        and len(tally.counts) >= needed
        and len(tally.merged().counts) >= needed
    )


def _exactly(task: Task, correction: str | None, iterations: int | None) -> Floats:
    channel, measured = task.subproblem.system.channel, task.frequencies()
    if correction == "least_squares":
        return least_squares(channel, measured)
    if correction == "bayesian":
        return unfold_exactly(channel, measured.clip(min=0), iterations)
    return channel.solve(measured)


def _locally(task: Task, correction: str | None, iterations: int | None) -> Distribution:
    subproblem = task.subproblem
    if correction == "least_squares":
        raise SpamPairsError('Least squares needs method="exact". Use "projection" or "bayesian".')
    inverse, forward = (
        subproblem.unfolding_entries
        if correction == "bayesian"
        else (subproblem.inverse_entries, None)
    )
    inverted = local_distribution(inverse, task.outside, task.in_shots)
    values = inverted.values if forward is None else unfold_locally(forward, inverted, iterations)
    return Distribution(
        task.to_outputs(inverted.strings),
        values,
        "local",
        subproblem.distribution_cut_error * float(values.max()),
        subproblem.system.amplification,
        inverted.uncorrected_share(),
        inverted.stands_out if correction == "projection" else None,
    )
