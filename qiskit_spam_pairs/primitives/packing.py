"""Pack a user's pubs, and perhaps a calibration, into the jobs that a Sampler accepts.

IBM wants equal shots for all pubs of a job, and runs them interleaved, shot by shot. A calibration
needs many circuits of few shots. So a pub of 4096 shots may go in as 16 copies of 256, whose shots
are joined again afterwards.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from qiskit.primitives.containers.sampler_pub import SamplerPub

from ..errors import SpamPairsError
from ..execution.plan import MAX_EXECUTIONS_PER_JOB
from ..execution.route import Route, is_runtime_sampler
from .calibration_job import CalibrationRequest

_MOST_COPIES = 128  # each copy is uploaded and compiled on its own


@dataclass(eq=False)
class Packet:
    """One job.

    Attributes:
        pubs: What it runs. The user's come first.
        owners: For each of the user's, its place in the user's list.
    """

    pubs: list[SamplerPub] = field(default_factory=list)
    owners: list[int] = field(default_factory=list)

    @property
    def holds_calibration(self) -> bool:
        return len(self.pubs) > len(self.owners)


def pack(
    pubs: Sequence[SamplerPub], route: Route, request: CalibrationRequest | None
) -> list[Packet]:
    """If no packet holds the calibration, it needs a job of its own."""
    if not is_runtime_sampler(route.sampler):
        packet = Packet(list(pubs), list(range(len(pubs))))
        if request is not None:
            _add_calibration(packet, route, request, None)
        return [packet]
    packets = _by_shots(pubs, route)
    if request is None:
        return packets
    for packet in packets:
        shots = _common_shots(packet, route, request)
        if shots is not None:
            copies = packet.pubs[0].shots // shots
            packet.pubs = [
                SamplerPub(p.circuit, p.parameter_values, shots, False) for p in packet.pubs
            ] * copies
            packet.owners *= copies
            _add_calibration(packet, route, request, shots)
            break
    return packets


def _add_calibration(
    packet: Packet, route: Route, request: CalibrationRequest, shots: int | None
) -> None:
    shots, circuits = request.to_join_a_job(route, shots)
    packet.pubs += [SamplerPub.coerce(circuit, shots) for circuit in circuits]


def _executions(pubs: Sequence[SamplerPub], route: Route) -> int:
    return sum(pub.size * route.settings.executions(pub.shots) for pub in pubs)


def _by_shots(pubs: Sequence[SamplerPub], route: Route) -> list[Packet]:
    packets: list[Packet] = []
    filling: dict[int, tuple[Packet, int]] = {}
    for place, pub in enumerate(pubs):
        needed = _executions([pub], route)
        if needed > MAX_EXECUTIONS_PER_JOB:
            raise SpamPairsError(
                f"Pub {place} needs {needed} shots, and the limit of a job is "
                f"{MAX_EXECUTIONS_PER_JOB}. Ask for fewer shots or a coarser precision, or split "
                "its parameter values over several pubs."
            )
        packet, used = filling.get(pub.shots, (None, 0))
        if packet is None or used + needed > MAX_EXECUTIONS_PER_JOB:
            packets.append(packet := Packet())
            used = 0
        packet.pubs.append(pub)
        packet.owners.append(place)
        filling[pub.shots] = packet, used + needed
    return packets


def _common_shots(packet: Packet, route: Route, request: CalibrationRequest) -> int | None:
    """The most shots that suit the calibration and divide the user's, without any rounding."""
    if _executions(packet.pubs, route) + request.budget > MAX_EXECUTIONS_PER_JOB:
        return None
    (fewest, most), shots, executions = (
        request.shots_range,
        packet.pubs[0].shots,
        route.settings.executions,
    )
    for copies in range(1, max(1, _MOST_COPIES // len(packet.pubs)) + 1):
        each = shots // copies
        is_exact = each * copies == shots and executions(each) * copies == executions(shots)
        if each and is_exact and fewest <= executions(each) <= most:
            return each
    return None
