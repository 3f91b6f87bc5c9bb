"""Decide which qubit each bit of the counts was read from."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

from ..arguments import MAX_INDEX, index_list, qubits_and_clbits, require_calibrated
from ..backends.settings import Settings
from ..bits import Tally
from ..calibration.record import Calibration
from ..errors import SpamPairsError, listing, warn
from ..mitigation.readings import Readings
from ..provenance import Provenance
from .counts import Keys, number_of_shots, parse_counts

_SURELY_SOME_ONES = 10  # expected misreadings, of which none are seen less than once in 20,000


def read_counts(
    data: Any, calibration: Calibration, qubits: Any, clbits: Any, shots: Any
) -> Readings:
    register = asked = calibration.model.qubits
    if qubits is not None:
        asked, clbits = qubits_and_clbits(qubits, clbits)
        require_calibrated(asked, calibration.model.index_of)
    in_register = calibration.model.index_of
    # With `clbits`, the keys may hold any number of other bits.
    widest = len(register) if clbits is None else MAX_INDEX
    keys, counts = parse_counts(data, widest)
    if clbits is None:
        column_of = _without_clbits(keys, asked, in_register)
        width = len(column_of)
        if len(keys.registers) > 1:
            _check_registers(keys, float(counts.sum()), asked, column_of, calibration)
    else:
        chosen = index_list(clbits, "clbits")
        if keys.width_is_known and max(chosen) >= keys.width:
            raise SpamPairsError(
                f"The keys are {keys.width} bits wide, but {max(chosen) + 1} are needed to hold "
                f"clbit {max(chosen)}. Check `clbits` against the circuit."
            )
        if qubits is None and len(chosen) < len(register) and keys.fits(len(register)):
            asked = tuple(register[bit] for bit in chosen if bit < len(register))
        if len(asked) != len(chosen):
            raise SpamPairsError(
                f"There are {len(asked)} qubits but {len(chosen)} clbits. Pass one clbit for each "
                "qubit: bit clbits[i] of the data was read from qubits[i]."
            )
        column_of = dict(zip(asked, chosen, strict=True))
        width = max(keys.width, max(chosen) + 1, len(register) if qubits is None else 0)
        if width == len(register) and column_of.items() <= in_register.items():
            column_of = in_register
    bits = keys.as_wide_as(width, "keys", "Check `qubits` and `clbits` against the circuit.")
    unnamed = set(register) - set(column_of) if width > len(column_of) else ()
    shots = number_of_shots(data, counts, shots)
    randomizations = assumed_randomizations(calibration.provenance, shots)
    return Readings(Tally(bits, counts), column_of, asked, shots, unnamed, randomizations)


def assumed_randomizations(calibrated: Provenance, shots: float | None) -> int:
    """Data without a record is taken to be twirled as the calibration was, in IBM's sizes."""
    if not (calibrated.twirled and shots):
        return 0
    return Settings(twirls_measurements=True).twirling_sizes(round(shots))[0]


def _check_registers(
    keys: Keys,
    shots: float,
    asked: Sequence[int],
    column_of: dict[int, int],
    calibration: Calibration,
) -> None:
    """Warn if the spaces in the keys speak against the layout that was guessed from their width."""
    model, qubit_at = calibration.model, {column: qubit for qubit, column in column_of.items()}
    # A register as wide as `qubits` is likely to be what was meant, so less evidence will do.
    has_rival = len(asked) in keys.registers
    for start, size in zip(accumulate([0, *keys.registers]), keys.registers, strict=False):
        columns = list(range(start, start + size))
        # Had the register been written, misreadings alone would have put some ones there.
        rates = [
            model.flip_factors[model.index_of[qubit_at[column]]].table[0] for column in columns
        ]
        expected = shots * sum(rates)
        if not keys.bits[:, columns].any() and expected > (1 if has_rival else _SURELY_SOME_ONES):
            warn(
                f"The keys were read as one bit for each of {listing(column_of)}, in that order. "
                f"But their register of bits {start} to {columns[-1]} is always 0, as if never "
                "written. Pass `qubits` with `clbits`, or use `mitigate(counts, circuit)`."
            )
            return


def _without_clbits(
    keys: Keys, asked: Sequence[int], in_register: dict[int, int]
) -> dict[int, int]:
    if tuple(in_register) == asked and keys.fits(len(asked)):
        return in_register
    as_asked = {qubit: bit for bit, qubit in enumerate(asked)}
    if keys.fits(len(asked)):
        could_be_register = len(asked) < len(in_register) and keys.fits(len(in_register))
        if could_be_register and not as_asked.items() <= in_register.items():
            warn(
                "Integer, hex and 0b keys have no width, so they could hold just `qubits` or the "
                "whole register. They were read as just `qubits`. Pass `clbits` to say which."
            )
        return as_asked
    if keys.fits(len(in_register)):
        return in_register
    subset = f"{len(asked)} (one per qubit asked for) or " if len(asked) < len(in_register) else ""
    raise SpamPairsError(
        f"The keys are {keys.width} bits wide, but {subset}{len(in_register)} (the calibrated "
        "register) are expected. Pass `qubits`, and `clbits` to say which bits they were read into."
    )
