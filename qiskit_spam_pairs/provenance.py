"""Where, when and how a calibration was taken."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import datetime, timezone, tzinfo
from enum import Enum, auto


@dataclass(frozen=True)
class Provenance:
    """Where, when and how a calibration was taken. Whatever is not known is ``None`` or empty.

    Attributes:
        backend: The backend's name.
        time: When the data was taken, or else when it was analysed, in ISO 8601.
        job_ids: The jobs that gave the data.
        shots: The total number of shots, over all circuits.
        twirled: Whether measurement twirling was on.
        device_qubits: The number of qubits of the whole device.
        coupling: The device's couplings, as pairs of physical qubits.
        coordinates: The position of each calibrated qubit, in the mitigator's order.
        randomizations: The randomizations of each circuit, if gates or measurements were twirled.
        rep_delay: The delay between shots, in seconds.
        default_rep_delay: The delay that the backend uses if none is set.
        operations: The names of the device's instructions.
        init_qubits: Whether the qubits were reset before each shot, as they are by default.
        calibration_id: The provider's name for the tuning, if one was chosen.
        init_errors: Each calibrated qubit's chance of a wrong start, as the provider lists it.
        accepts_preparation: Whether ``separate_preparation=False`` was asked for.
    """

    backend: str | None = None
    time: str | None = None
    job_ids: tuple[str, ...] = ()
    shots: int | None = None
    twirled: bool | None = None
    device_qubits: int | None = None
    coupling: tuple[tuple[int, int], ...] | None = None
    coordinates: tuple[tuple[float, float], ...] | None = None
    randomizations: int | None = None
    rep_delay: float | None = None
    default_rep_delay: float | None = None
    operations: tuple[str, ...] = ()
    init_qubits: bool = True
    calibration_id: str | None = None
    init_errors: tuple[float | None, ...] | None = None
    accepts_preparation: bool = False


class RunningOrder(Enum):
    """What is known of the order in which a calibration's circuits ran.

    In a shot loop the circuits take turns, shot by shot, so drift affects them all alike.
    """

    UNSTATED = auto()  # counts, or a provider that says nothing of it
    ONE_LOOP = auto()
    SEVERAL_LOOPS = auto()
    UNKNOWN = auto()  # gate twirling, or chunks that leave a circuit with several predecessors


def to_timestamp(moment: datetime) -> str:
    return moment.astimezone(timezone.utc).isoformat(timespec="seconds")


def to_datetime(moment: object, zone: tzinfo | None = None) -> datetime | None:
    """Read a time as Qiskit, IBM or M3 writes it. One without a zone is in ``zone``, or local."""
    if isinstance(moment, str):
        try:
            moment = datetime.fromisoformat(moment.replace("Z", "+00:00"))
        except ValueError:
            return None
    if not isinstance(moment, datetime):
        return None
    return moment.replace(tzinfo=moment.tzinfo or zone).astimezone(timezone.utc)
