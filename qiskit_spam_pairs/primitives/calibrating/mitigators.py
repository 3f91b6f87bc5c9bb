"""A job's mitigator: fitted from its data, written into its description, or recognised."""

from __future__ import annotations

from dataclasses import replace
from datetime import datetime, timezone

from ...collecting.calibration_run import read_collected
from ...collecting.collection import Collected
from ...collecting.fit_run import fit_run
from ...mitigator import PairCorrelatedMitigator, calibration_of
from ...provenance import to_timestamp
from ...storage.saved_format import from_packed_text, to_packed_text


def fit(collected: Collected, submitted: float | None) -> PairCorrelatedMitigator:
    """``submitted`` dates jobs that do not say when they ran, since the fit may be much later."""
    run = read_collected(collected)
    if submitted is not None:
        time = to_timestamp(datetime.fromtimestamp(submitted, timezone.utc))
        run = replace(run, provenance=replace(run.provenance, time=time))
    return PairCorrelatedMitigator(fit_run(run))


def to_text(mitigator: PairCorrelatedMitigator) -> str:
    return to_packed_text(calibration_of(mitigator))


def from_text(text: str) -> PairCorrelatedMitigator:
    return PairCorrelatedMitigator(from_packed_text(text))


def fingerprint(mitigator: PairCorrelatedMitigator) -> list[float]:
    """A few numbers that tell one mitigator from another, also after saving and loading."""
    rates = calibration_of(mitigator).model.average_flip_rates()
    return [len(mitigator.qubits), len(mitigator.pairs), *rates.sum(axis=0)]
