"""Warn where data was not taken as its calibration was."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from qiskit import QuantumCircuit

from ..backends.conditions import TWIRLING, Conditions, RunRecord
from ..calibration.record import Calibration
from ..errors import listing, warn
from ..model.readout_model import physical
from .pubs import Pub

_SIGNIFICANT = 4  # standard errors
_ODDS_AGAINST_MASKS = 20  # needed before an ambiguous pub passes as untwirled
_NO_GATES = {"barrier", "delay", "measure", "reset", "store", "box", "id", "global_phase"}


def mismatches(
    conditions: Conditions, calibration: Calibration, max_age: float | None = None
) -> dict[str, str]:
    """``Conditions.differences``, where the rates may show that there was no twirling."""
    calibrated = Conditions.of(calibration.provenance)
    if conditions.twirled and calibrated.twirled is None and _is_asymmetric(calibration):
        calibrated = replace(calibrated, twirled=False)
    return conditions.differences(calibrated, max_age)


def check_run(run: RunRecord, calibration: Calibration) -> None:
    """But for twirling, which is a matter of each pub."""
    found = mismatches(replace(run.conditions, twirled=None), calibration)
    for message in filter(None, [run.doubt, *found.values()]):
        warn(message)


def check_twirling(pub: Pub, run: RunRecord, calibration: Calibration) -> None:
    is_guess = run.settings is None and not pub.measured.is_twirled
    twirled = _is_twirled(pub, run, calibration)
    hint = " If only gates were twirled, pass the whole result, which says so."
    if message := mismatches(Conditions(twirled=twirled), calibration).get(TWIRLING):
        warn(message + (hint if is_guess and twirled else ""))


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
    index = {qubit: place for place, qubit in enumerate(circuit.qubits)}
    edges, used = set(origin.coupling), set()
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
            used.add(step.name)
    if origin.operations and not circuit.layout and (foreign := used - set(origin.operations)):
        return f"The device has no `{min(foreign)}` gate, so it was not transpiled"
    return None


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
    rates = model.average_flip_rates()[[model.index_of[q] for q in physical(readings.column_of)]]
    mean = shares.mean(axis=0).clip(1 / len(bits), 1 - 1 / len(bits))
    plain = mean * (1 - mean) * readings.randomizations / len(bits)
    masked, seen = plain + (np.diff(rates)[:, 0] / 2) ** 2, shares.var(axis=0, ddof=1)
    by_qubit = np.log(plain / masked) + seen / plain - seen / masked
    return float((readings.randomizations - 1) / 2 * by_qubit.sum())


def _is_asymmetric(calibration: Calibration) -> bool:
    """Whether some qubit's two flip rates differ, which twirling would not have allowed."""
    model = calibration.model
    rates = ([model.average(factor, own) for own in (0, 1)] for factor in model.flip_factors)
    return any(
        abs(up - down) > _SIGNIFICANT * math.hypot(a, b) + 1e-6 for (up, a), (down, b) in rates
    )
