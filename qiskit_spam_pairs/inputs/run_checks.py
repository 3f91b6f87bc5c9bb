"""Warn where data was not taken as its calibration was."""

from __future__ import annotations

import math
from collections.abc import Iterator
from datetime import timedelta

import numpy as np
from qiskit import QuantumCircuit

from ..calibration.record import Calibration
from ..errors import listing, warn
from ..provenance import Provenance, to_datetime
from ..providers.run_record import RunRecord
from ..providers.settings import Settings
from .pubs import Pub

STALE_AFTER = timedelta(hours=4)  # rates have usually drifted beyond the error bars by then
_SIGNIFICANT = 4  # standard errors
_ODDS_AGAINST_MASKS = 20  # needed before an ambiguous pub passes as untwirled
_NO_GATES = {"barrier", "delay", "measure", "reset", "store", "box", "id", "global_phase"}


def check_run(run: RunRecord, origin: Provenance) -> None:
    for message in filter(None, [*_mismatches(run, origin), old_age(run, origin)]):
        warn(message)


def mismatches(run: RunRecord, calibration: Calibration) -> list[str]:
    """How a job ran otherwise than the calibration did, but for the time."""
    twirled = None if run.settings is None else run.settings.twirls_measurements
    found = [*_mismatches(run, calibration.provenance), _other_twirling(twirled, calibration)]
    return list(filter(None, found))


def time_apart(run: RunRecord, origin: Provenance) -> timedelta:
    """How long after the calibration the furthest part of a job ran. Negative if before it."""
    taken = to_datetime(origin.time)
    gaps = [moment - taken for moment in (run.time, run.last_time) if moment and taken]
    return max(gaps, key=abs, default=timedelta(0))


def old_age(run: RunRecord, origin: Provenance) -> str | None:
    """What to say of a calibration that the user chose, if it is too old for this job."""
    if (gap := time_apart(run, origin)) <= STALE_AFTER:
        return None
    return (
        f"The calibration is {gap / timedelta(hours=1):.0f} hours older than this data, and error "
        "rates drift. Refresh it with `PairCorrelatedReadoutExperiment(prior=mitigator)"
        ".run(backend)`, or let `PairCorrelatedSampler` calibrate beside your jobs."
    )


def _mismatches(run: RunRecord, origin: Provenance) -> Iterator[str]:
    if None not in (run.backend_name, origin.backend) and run.backend_name != origin.backend:
        yield (
            f"This job ran on the backend {run.backend_name!r}, but the calibration is of "
            f"{origin.backend!r}. Calibrate the backend that runs your circuits."
        )
    if run.is_undated:
        yield (
            f"IBM could not be asked when job {run.job_id} ran, so the calibration may be stale "
            "for it. Get the job again when the connection is back."
        )
    if run.settings is not None:
        yield from other_resets(run.settings, origin)


def other_resets(settings: Settings, origin: Provenance) -> Iterator[str]:
    """The settings that reset the qubits otherwise than in the calibration."""
    advice = "That changes how well the qubits are reset. Calibrate with the same"
    delay = origin.default_rep_delay if settings.rep_delay is None else settings.rep_delay
    known = origin.rep_delay
    if delay is not None and known is not None and not math.isclose(delay, known, rel_tol=1e-3):
        yield (
            f"This data has rep_delay={delay:g}, but the calibration had {known:g}. "
            f"{advice} `rep_delay`."
        )
    if settings.init_qubits != origin.init_qubits:
        yield (
            f"This data has init_qubits={settings.init_qubits}, but the calibration had "
            f"{origin.init_qubits}. {advice} `init_qubits`."
        )


def check_twirling(pub: Pub, run: RunRecord, calibration: Calibration) -> None:
    is_guess = run.settings is None and not pub.measured.is_twirled
    twirled = _is_twirled(pub, run, calibration)
    hint = " If only gates were twirled, pass the whole result, which says so."
    if message := _other_twirling(twirled, calibration):
        warn(message + (hint if is_guess and twirled else ""))


def _other_twirling(twirled: bool | None, calibration: Calibration) -> str | None:
    calibrated = calibration.provenance.twirled
    if twirled and calibrated is None:
        calibrated = False if _is_asymmetric(calibration) else None
    if None in (twirled, calibrated) or twirled == calibrated:
        return None
    ran, other = ("on", "off") if twirled else ("off", "on")
    return (
        f"Twirling was {ran} for this data, but measurement twirling was {other} for the "
        "calibration. It changes the readout errors, so the correction is wrong. Calibrate "
        "with `exp.run(sampler=...)` and the Sampler that runs your circuits."
    )


def objection_to(circuit: QuantumCircuit, calibration: Calibration) -> str | None:
    """Why this circuit cannot have run on the calibrated device, if it cannot."""
    origin, width = calibration.provenance, circuit.num_qubits
    if origin.coupling or calibration.estimator == "imported":
        # Transpiling makes a circuit as wide as the device. OpenQASM 3 drops its idle end, along
        # with the registers.
        least = origin.device_qubits or max(calibration.model.qubits) + 1
        if (width < least and circuit.qregs) or width > (origin.device_qubits or width):
            cause = "was not transpiled" if circuit.layout is None else "is for another backend"
            return f"It has {width} qubits and the device {least}, so it {cause}"
    if not origin.coupling:
        return None
    index, edges = (
        {qubit: place for place, qubit in enumerate(circuit.qubits)},
        set(origin.coupling),
    )
    foreign = set()
    for step in circuit.data:
        if step.name in _NO_GATES or step.clbits or step.is_control_flow():
            continue
        ends = tuple(sorted(index[qubit] for qubit in step.qubits))
        if len(ends) > 1 and ends not in edges:
            return (
                f"Its `{step.name}` joins qubits {listing(ends)}, which the device does not couple"
            )
        # OpenQASM 2 reads `id` as a U gate of no angle.
        if step.name != "u" or any(step.params):
            foreign.add(step.name)
    foreign = (
        foreign - set(origin.operations) if origin.operations and not circuit.layout else set()
    )
    return f"The device has no `{min(foreign)}` gate, so it was not transpiled" if foreign else None


def _is_twirled(pub: Pub, run: RunRecord, calibration: Calibration) -> bool | None:
    if pub.data.masks_at is not None:
        return None  # with the masks, either kind of calibration serves
    if pub.measured.is_twirled:
        return True
    if run.settings is not None:
        return run.settings.twirls_measurements
    if not pub.data.randomizations:
        return None if pub.data.randomizations is None else False
    # One pub's result says that it was randomized, but not whether its measurements were.
    if calibration.provenance.randomizations:
        return calibration.provenance.twirled
    return _log_odds_of_masks(pub, calibration) > -math.log(_ODDS_AGAINST_MASKS)


def _log_odds_of_masks(pub: Pub, calibration: Calibration) -> float:
    """Masks move a qubit's share of ones by +-(P(0|1) - P(1|0)) / 2 between randomizations."""
    readings, model = next(pub.points()), calibration.model
    if not readings.in_order or readings.randomizations < 2:
        return 0.0
    bits = readings.tally.bits[:, list(readings.column_of.values())]
    shares = bits.reshape(readings.randomizations, -1, bits.shape[1]).mean(axis=1)
    rates = model.average_flip_rates()[[model.index_of[qubit] for qubit in readings.column_of]]
    mean = shares.mean(axis=0).clip(1 / len(bits), 1 - 1 / len(bits))
    plain = mean * (1 - mean) * readings.randomizations / len(bits)
    masked, seen = plain + (np.diff(rates)[:, 0] / 2) ** 2, shares.var(axis=0, ddof=1)
    return float(
        (readings.randomizations - 1)
        / 2
        * (np.log(plain / masked) + seen / plain - seen / masked).sum()
    )


def _is_asymmetric(calibration: Calibration) -> bool:
    """Whether some qubit's two flip rates differ, which twirling would not have allowed."""
    model = calibration.model
    rates = ([model.average(factor, own) for own in (0, 1)] for factor in model.flip_factors)
    return any(
        abs(up - down) > _SIGNIFICANT * math.hypot(a, b) + 1e-6 for (up, a), (down, b) in rates
    )
