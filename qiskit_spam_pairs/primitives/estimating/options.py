"""The Estimator's own options, in front of those of the Sampler that it runs on."""

from __future__ import annotations

from typing import Any

from qiskit.primitives import BaseSamplerV2

from ...arguments import flag
from ...errors import SpamPairsError
from .precision import checked_precision


class EstimatorOptions:
    """Any other name, such as ``twirling`` or ``execution``, is the underlying Sampler's.

    Attributes:
        default_precision: The precision of a pub that has none, in the observable's units. With
            None, the aim is 1/64 of the sum of the sizes of its coefficients.
        relative_precision: Whether every precision counts per unit of that sum.
    """

    default_precision: float | None
    relative_precision: bool
    _sampler: BaseSamplerV2

    def __init__(self, sampler: BaseSamplerV2) -> None:
        vars(self).update(_sampler=sampler, default_precision=None, relative_precision=False)

    def update(self, **options: Any) -> None:
        """Set several options. A dict sets some of those in a group, as on IBM's primitives."""
        for name, value in options.items():
            group = getattr(self, name, None)
            if isinstance(value, dict) and not isinstance(group, dict | None):
                for inner_name, inner_value in value.items():
                    setattr(group, inner_name, inner_value)
            else:
                setattr(self, name, value)

    def __getattr__(self, name: str) -> Any:
        inner = None if name.startswith("_") else getattr(self._sampler, "options", None)
        if inner is None or not hasattr(inner, name):
            raise AttributeError(
                f"There is no option {name!r}. The Estimator has `default_precision`, "
                "`relative_precision`, and those of its Sampler."
            )
        return getattr(inner, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "default_precision":
            vars(self)[name] = checked_precision(value, name)
        elif name == "relative_precision":
            vars(self)[name] = flag(value, name)
        elif name == "default_shots":
            raise SpamPairsError(
                "The Estimator chooses each circuit's shots. For the error of N shots, set "
                "`default_precision` to N ** -0.5 and `relative_precision` to True."
            )
        else:
            getattr(self, name)
            setattr(self._sampler.options, name, value)

    def __repr__(self) -> str:
        return (
            f"EstimatorOptions(default_precision={self.default_precision}, relative_precision="
            f"{self.relative_precision}, and {getattr(self._sampler, 'options', None)!r})"
        )
