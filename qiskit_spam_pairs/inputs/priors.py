"""Check that an earlier calibration applies to a run that is to refresh it."""

from __future__ import annotations

from collections.abc import Sequence

from ..calibration.record import Calibration
from ..errors import SpamPairsError, listing

_REMEDY = "Calibrate without `prior`."


def require_applicable(
    prior: Calibration, qubits: Sequence[int], backend: str | None, twirled: bool | None
) -> None:
    origin = prior.provenance
    unknown = sorted(set(qubits) - set(prior.model.qubits))
    if unknown:
        raise SpamPairsError(
            f"The prior does not hold qubit(s) {listing(unknown)}. Leave them out, or calibrate "
            "without `prior`."
        )
    if None not in (backend, origin.backend) and backend != origin.backend:
        raise SpamPairsError(
            f"The prior is of the backend {origin.backend!r}, not of {backend!r}. {_REMEDY}"
        )
    if twirled is not None and twirled != bool(origin.twirled):
        raise SpamPairsError(
            f"Measurement twirling is {'on' if twirled else 'off'} for this run, unlike for the "
            f"prior, and it changes the crosstalk. {_REMEDY}"
        )
    if prior.estimator == "filtered":
        raise SpamPairsError(
            "The filtered estimator keeps every effect, significant or not, so its result cannot "
            f"be refreshed from a few circuits. {_REMEDY}"
        )
