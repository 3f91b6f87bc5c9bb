"""Put corrected shots in the ``data`` of a Sampler's results."""

from __future__ import annotations

import zlib
from collections.abc import Sequence

import numpy as np
from qiskit.primitives import BitArray, DataBin

from ...correcting.shots import warn_of_mid_circuit
from ...errors import SpamPairsError
from ...inputs.measurement_map import MeasurementMap
from ...inputs.result_forms import marked
from ..pub_result import PairCorrelatedPubResult, require_calibration, with_corrected_data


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
    circuit, raw = result.circuit, result.raw
    registers = {reg.name: [circuit.find_bit(bit).index for bit in reg] for reg in circuit.cregs}
    clbits = sorted({clbit for name in raw for clbit in registers[name]})
    places = {name: np.searchsorted(clbits, registers[name]).tolist() for name in raw}
    arrays = {
        name: marked(bits.slice_bits(each)) if each else raw[name] for name, each in places.items()
    }
    return DataBin(**arrays, shape=raw.shape)
