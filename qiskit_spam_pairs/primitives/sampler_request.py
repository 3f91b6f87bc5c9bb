"""A Sampler's run: its description, and its results, raw or corrected."""

from __future__ import annotations

import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, PubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub, SamplerPubLike

from ..arguments import clbits_by_register
from ..backends.settings import Settings
from ..corrected_shots import warn_of_mid_circuit
from ..errors import SpamPairsError, warn
from ..inputs.circuit_forms import sources_in_job
from ..inputs.measurement_map import MeasurementMap
from ..inputs.result_forms import marked
from .description import without_description
from .pub_result import PairCorrelatedPubResult, require_calibration, with_corrected_data
from .request import Order, Outcome, Request, copied_values


def frozen_pubs(pubs: Iterable[SamplerPubLike], shots: int) -> list[SamplerPub]:
    """Copies that the user's later changes do not reach."""
    given = [SamplerPub.coerce(pub, shots) for pub in pubs]
    distinct = {id(pub.circuit): pub.circuit for pub in given}
    copies = {key: circuit.copy() for key, circuit in distinct.items()}
    return [
        SamplerPub(copies[id(pub.circuit)], copied_values(pub.parameter_values), pub.shots, False)
        for pub in given
    ]


@dataclass(frozen=True, eq=False)
class SamplerRequest(Request):
    """Slot i is the user's pub i.

    Attributes:
        circuits: The circuit and the shots of each pub.
        empty: The shape of each pub that has no classical register, by its slot. It does not run,
            since IBM's client could then read nothing of its job.
    """

    KIND = "sampler"

    circuits: Sequence[QuantumCircuit]
    shots: Sequence[int]
    empty: Mapping[int, Sequence[int]] = field(default_factory=dict)

    @classmethod
    def with_orders(cls, pubs: Sequence[SamplerPub]) -> tuple[SamplerRequest, list[Order]]:
        empty = {slot: pub.shape for slot, pub in enumerate(pubs) if not pub.circuit.cregs}
        if empty:
            warn(
                f"The circuit of pub {min(empty)} has no output classical registers, so its result "
                "will be empty. Add measurements."
            )
        request = cls([pub.circuit for pub in pubs], [pub.shots for pub in pubs], empty)
        return request, [order for order in enumerate(pubs) if order[0] not in empty]

    def describe(self, settings: Settings) -> dict[str, Any]:
        # A job gives its circuits back, unless it is private or IBM's client rewrote them. Their
        # rewritten forms are much larger than these.
        is_hidden = settings.is_private or settings.twirls or settings.decouples
        circuits = self.circuits if is_hidden or self.empty else None
        return {"shots": list(self.shots), "circuits": circuits, "empty": list(self.empty.items())}

    @classmethod
    def restore(
        cls, description: Mapping[str, Any], jobs: Sequence[tuple[Any, Sequence[int]]]
    ) -> SamplerRequest:
        circuits = description["circuits"]
        if circuits is None:
            held: dict[int, QuantumCircuit] = {}
            for job, slots in jobs:
                if (sources := sources_in_job(job)) is None:
                    raise SpamPairsError(
                        f"Job {job.job_id()} no longer holds its circuits. Pass its result and "
                        "your circuits to `mitigate`, with a mitigator from `from_jobs`."
                    )
                held.update(zip(slots, (source.circuit for source in sources), strict=True))
            circuits = [held[slot].copy() for slot in sorted(held)]
            for circuit in circuits:
                circuit.metadata = without_description(circuit.metadata)
        kind = CorrectedSamplerRequest if description.get("corrected") else SamplerRequest
        return kind(circuits, description["shots"], dict(description.get("empty", ())))

    def finish(self, outcome: Outcome) -> PrimitiveResult:
        if outcome.failure is not None:
            warn(f"The calibration failed ({outcome.failure}). The raw results are returned.")
        return PrimitiveResult(self._raw_results(outcome), dict(outcome.metadata))

    def _raw_results(self, outcome: Outcome) -> list[PairCorrelatedPubResult]:
        pub_results = []
        for slot, circuit in enumerate(self.circuits):
            if slot in self.empty:
                raw = PubResult(DataBin(shape=tuple(self.empty[slot])))
            else:
                (raw,) = outcome.results[slot]
            metadata, failure = self._metadata(slot, raw) | outcome.remarks, outcome.failure
            if failure is None and outcome.mitigator is None:
                failure = MeasurementMap(circuit).why_nothing_is_corrected()
            pub_results.append(
                PairCorrelatedPubResult(raw.data, metadata, circuit, outcome.mitigator, failure)
            )
        return pub_results

    def _metadata(self, slot: int, raw: PubResult) -> dict[str, Any]:
        """Libraries need ``shots`` and ``circuit_metadata``, which not every Sampler gives."""
        counts = (bits.num_shots for bits in raw.data.values() if isinstance(bits, BitArray))
        users = raw.metadata.get("circuit_metadata", self.circuits[slot].metadata)
        return {
            **raw.metadata,
            "shots": next(counts, self.shots[slot]),
            "circuit_metadata": without_description(users),
        }


class CorrectedSamplerRequest(SamplerRequest):
    """The same run, with corrected shots in each result's ``data``."""

    NEEDS_CALIBRATION = True

    def describe(self, settings: Settings) -> dict[str, Any]:
        return super().describe(settings) | {"corrected": True}

    def finish(self, outcome: Outcome) -> PrimitiveResult:
        results = corrected_results(self._raw_results(outcome))
        return PrimitiveResult(results, dict(outcome.metadata))


def corrected_results(results: Sequence[PairCorrelatedPubResult]) -> list[PairCorrelatedPubResult]:
    """One that cannot be corrected raises when its ``data`` is read, and keeps its ``raw``."""
    maps = [MeasurementMap(result.circuit) for result in results]
    is_due = [bool(each.final and len(r.raw)) for each, r in zip(maps, results, strict=True)]
    warn_of_mid_circuit(
        {c for each, due in zip(maps, is_due, strict=True) if not due for c in each.not_final}
    )
    done = iter(_corrected([result for result, due in zip(results, is_due, strict=True) if due]))
    return [next(done) if due else result for result, due in zip(results, is_due, strict=True)]


def _corrected(results: list[PairCorrelatedPubResult]) -> list[PairCorrelatedPubResult]:
    if not results:
        return []
    try:
        mitigator = require_calibration(results[0])
        shots = mitigator.correct_shots(results, seed=_seeded_by(results))
    except SpamPairsError as error:
        if len(results) > 1:
            return [each for result in results for each in _corrected([result])]
        refusal = f"These shots could not be corrected. {error} The raw shots are in `result.raw`."
        return [with_corrected_data(results[0], None, refusal)]
    return [
        with_corrected_data(result, _in_registers(bits, result))
        for result, bits in zip(results, shots, strict=True)
    ]


def _seeded_by(results: Sequence[PairCorrelatedPubResult]) -> np.random.Generator:
    """So that a retrieved job, or a seeded simulator, gives the very same shots again."""
    arrays = (bits.array for result in results for bits in result.raw.values())
    return np.random.default_rng([zlib.crc32(array.tobytes()) for array in arrays])


def _in_registers(bits: BitArray, result: PairCorrelatedPubResult) -> DataBin:
    """``bits`` holds the clbits of all the result's registers, in ascending order."""
    registers, raw = clbits_by_register(result.circuit), result.raw
    clbits = sorted({clbit for name in raw for clbit in registers[name]})
    places = {name: np.searchsorted(clbits, registers[name]).tolist() for name in raw}
    arrays = {
        name: marked(bits.slice_bits(each)) if each else raw[name] for name, each in places.items()
    }
    return DataBin(**arrays, shape=raw.shape)
