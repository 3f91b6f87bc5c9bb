"""A corrected mean, with what it takes to give it an error bar.

Each shot y has a corrected value g(y) = (T^-T O)(y), and the mean of g is the corrected mean of the
observable O. See "Error bars" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy.special import ndtri, stdtrit

from ..bits import Floats
from ..errors import warn
from ..model.readout_model import ReadoutModel
from .planning.subproblem import Subproblem
from .request.readings import Readings

_INTERVAL_END = 0.975  # few randomizations widen the error so that 1.96 of it still spans 95%
_ENOUGH_RANDOMIZATIONS = 8  # fewer say too little about their own scatter


@dataclass(frozen=True, eq=False)
class Evaluation:
    """One observable on one set of readings.

    Attributes:
        values: The corrected value of each of R rows, (R,).
        weights: Each row's share of the shots, (R,).
        gradient: The mean's derivatives, as ``Uncertainty`` lays them out.
        bounds: The least and the greatest value that the true mean can have, if known.
        cut_error: About how far the links between blocks can shift the mean.
        scale: The sum of the sizes of the observable's coefficients.
        cut_here: The cut error, less the share of the scale that these shots' values do not reach.
        variance: The data's share of the mean's variance, once that is known.
    """

    mean: float
    values: Floats
    weights: Floats
    gradient: Floats
    method: str
    bounds: tuple[float, float] | None = None
    cut_error: float = 0.0
    scale: float = 1.0
    subproblem: Subproblem | None = None
    cut_here: float = 0.0
    variance: float = 0.0
    kept_fraction: float = 1.0

    def summary(self) -> Evaluation:
        """Without the values of single shots, once the variance has been taken from them."""
        return replace(self, values=np.zeros(0), weights=np.zeros(0))

    def scaled(self, share: float) -> Evaluation:
        """Its contribution to a weighted mean. The values of single shots stay as they are."""
        return replace(
            self,
            mean=share * self.mean,
            gradient=share * self.gradient,
            cut_error=share * self.cut_error,
            scale=share * self.scale,
            cut_here=share * self.cut_here,
            bounds=self.bounds and (share * self.bounds[0], share * self.bounds[1]),
            variance=share**2 * self.variance,
        )

    def divided_by(self, kept: Evaluation, bounds: tuple[float, float] | None) -> Evaluation:
        """The ratio r = a / b of two means on the same rows, where dr = (da - r db) / b."""
        ratio = self.mean / kept.mean
        return replace(
            self,
            mean=ratio,
            values=ratio + (self.values - ratio * kept.values) / kept.mean,
            gradient=(self.gradient - ratio * kept.gradient) / kept.mean,
            bounds=bounds,
            cut_error=(self.cut_error + abs(ratio) * kept.cut_error) / kept.mean,
            cut_here=(self.cut_here + abs(ratio) * kept.cut_here) / kept.mean,
            kept_fraction=kept.mean,
        )


def added_up(parts: Sequence[Evaluation]) -> Evaluation:
    """The sum of some means, with the method and the shots' values of the roughest."""
    bounds = [part.bounds for part in parts if part.bounds]
    low, high = map(sum, zip((0.0, 0.0), *bounds, strict=True))
    return replace(
        max(parts, key=lambda part: (part.cut_error, part.method != "exact")),
        mean=sum(part.mean for part in parts),
        gradient=reduce(np.add, [part.gradient for part in parts]),
        bounds=(low, high) if len(bounds) == len(parts) else None,
        cut_error=sum(part.cut_error for part in parts),
        scale=sum(part.scale for part in parts),
        cut_here=sum(part.cut_here for part in parts),
        variance=sum(part.variance for part in parts),
    )


def sampling_variance(
    found: Evaluation, readings: Readings, model: ReadoutModel, step: float = 0.0
) -> float:
    """The data's share of the mean's variance.

    For N independent shots it is var(g) / (N - 1). Twirled shots come in B randomizations of one
    mask each, so the variance between their means, over B, takes its place. Where the order of the
    shots is lost, the calibration predicts what the masks add.

    Few shots may lack their rare strings, so var(g) is at least what single misreadings give,
    sum p (1 - p) (dm / dp)^2 over the flip rates p, for the mean m. It is also at least step^2 / N,
    as if one shot had differed by ``step``.
    """
    if readings.shots is None:
        warn("The data are probabilities, so the standard error is NaN. Pass `shots=`.")
        return np.nan
    per_shot = float((found.values - found.values @ found.weights) ** 2 @ found.weights)
    by_rates = model.uncertainty.parts_of(found.gradient).rates
    misreadings = float((by_rates**2 * model.least_flip_variances).sum())
    per_shot = max(per_shot, misreadings, step**2 / max(readings.shots, 1))
    if found.bounds is not None:
        # A mean outside the observable's range shows that the sample lacks its rare misreadings.
        low, high = found.bounds
        per_shot = max(per_shot, (high - low) * max(found.mean - high, low - found.mean))
    independent, randomizations = per_shot / max(readings.shots - 1, 1), readings.randomizations
    if not randomizations:
        return independent
    predicted = independent + model.uncertainty.variance_per_mask(found.gradient) / randomizations
    if randomizations == 1 or not readings.in_order or found.method == "observed":
        return predicted
    between = (
        float(found.values.reshape(randomizations, -1).mean(axis=1).var(ddof=1)) / randomizations
    )
    widening = float(stdtrit(randomizations - 1, _INTERVAL_END) / ndtri(_INTERVAL_END)) ** 2
    if randomizations < _ENOUGH_RANDOMIZATIONS and model.uncertainty.mask_variance is not None:
        return max(predicted, between)
    return max(independent, independent + (between - independent) * widening)
