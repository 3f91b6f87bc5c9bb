"""Match one circuit's shots to its qubits, and cut them into one set of readings per point."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from ..arguments import index_list
from ..bits import Bits, Tally
from ..calibration.record import Calibration
from ..errors import SpamPairsError, listing, warn
from ..mitigation.request.readings import Readings, Selection
from .counts import Keys
from .layout import assumed_randomizations
from .measurement_map import MeasurementMap
from .post_selection import clbits_named, read_post_selection
from .result_forms import PubData

KEEP_AS_READ = object()
"""In place of a ``post_select``: keep every outcome of the mid-circuit clbits, as it was read."""

_FAR_IN_ERRORS = 5
_DRIFT = 1.5  # the factor by which error rates may have grown
_DECAY_IN_A_READING = 0.01


class Pub:
    """One circuit's results, checked against the circuit and the calibrated register.

    Attributes:
        qubits: For each bit of the result, the qubit that its clbit holds, if any.
        clbits: For each bit of the result, its clbit.
        as_read: Those of them that are not corrected.
        output_of: For each of them, its place among the outputs of :meth:`points`. With
            ``KEEP_AS_READ``, all the final readings of a qubit share the output of the first.
    """

    def __init__(
        self,
        data: PubData,
        circuit: QuantumCircuit,
        calibration: Calibration,
        clbits: Any = None,
        post_select: Any = None,
    ) -> None:
        self.data, self.circuit, self.shape = data, circuit, data.shape
        self.measured = measured = MeasurementMap(circuit)
        self._origin = calibration.provenance
        wanted = None if clbits is None else _named_clbits(clbits, circuit)
        self._columns = _clbits_of_columns(data, circuit, wanted)
        column_of_clbit = {clbit: column for column, clbit in enumerate(self._columns)}
        returned = sorted(column_of_clbit)
        chosen = everything = returned if wanted is None else wanted
        if unknown := sorted(set(chosen) - set(returned)):
            raise SpamPairsError(
                f"The result has no clbit {listing(unknown)}. Choose from {listing(returned)}."
            )
        self._selection, selected = None, list[int]()
        readings = measured.final_readings
        first_of: dict[int, int] = {}
        if post_select is KEEP_AS_READ:
            for each in readings.values():
                if among := [clbit for clbit in each if clbit in chosen]:
                    first_of |= dict.fromkeys(among, among[0])
            everything = [clbit for clbit in chosen if first_of.get(clbit, clbit) == clbit]
            selected = list(measured.obstacles)
        elif post_select is not None:
            selected, everything, keeps = read_post_selection(
                post_select, circuit, chosen, returned
            )
            self._selection = Selection(keeps, len(chosen))

        final = _one_reading_each(readings, set(chosen), set(everything), set(returned))
        obstacles = {
            c: measured.refusals.get(c)
            or f"holds a mid-circuit measurement of qubit {measured.qubit_of[c]}"
            for c in measured.obstacles
        } | {
            clbit: f"holds an earlier reading of qubit {qubit}, which is read twice"
            for qubit, each in readings.items()
            for clbit in each
            if clbit not in final
        }
        _refuse_what_cannot_be_corrected(everything, selected, obstacles, final, calibration)
        place_of = {clbit: place for place, clbit in enumerate(everything)}
        self.clbits = chosen
        self.as_read = [clbit for clbit in everything if clbit in obstacles]
        self.output_of = [place_of[first_of.get(clbit, clbit)] for clbit in chosen]
        self.qubits = [measured.qubit_of.get(clbit) for clbit in chosen]
        self._outputs = [final.get(clbit) for clbit in everything]
        self._output_columns = [column_of_clbit[clbit] for clbit in everything]
        self._is_as_read = np.array([clbit in obstacles for clbit in everything], np.uint8)
        self._column_of = {
            qubit: column_of_clbit[clbit]
            for clbit, qubit in final.items()
            if clbit in column_of_clbit and qubit in calibration.model.index_of
        }
        # A qubit, and two columns of it that will be made to agree.
        self._repeats = [
            (final[first], column_of_clbit[first], column_of_clbit[clbit])
            for clbit, first in first_of.items()
            if clbit != first
        ]
        self._model = calibration.model
        written = {*measured.qubit_of, *measured.refusals}
        self._unwritten = {c: column for c, column in column_of_clbit.items() if c not in written}
        self._maybe_active = measured.active - set(self._column_of)

    def __len__(self) -> int:
        return math.prod(self.shape)

    def points(self) -> Iterator[Readings]:
        data = self.data
        randomizations = (
            assumed_randomizations(self._origin, data.shots)
            if data.randomizations is None
            else data.randomizations
        )
        for index in np.ndindex(self.shape):
            tally = self._tally_at(index)
            masks = None if data.masks_at is None else data.masks_at(index)
            self._check_repeats(tally, masks)
            if masks is not None and self._origin.twirled:
                tally, masks = Tally(tally.bits ^ masks, tally.counts), None
            yield Readings(
                tally,
                self._column_of,
                self._outputs,
                data.shots,
                self._maybe_active,
                randomizations,
                in_order=bool(data.randomizations) and len(tally.counts) % randomizations == 0,
                masks=self._output_masks(tally.bits, masks),
                selection=self._selection,
            )

    def _tally_at(self, index: tuple[int, ...]) -> Tally:
        tally = self.data.tally_at(index)
        if tally.bits.shape[1] < len(self._columns):
            padding = [(0, 0), (0, len(self._columns) - tally.bits.shape[1])]
            tally = Tally(np.pad(tally.bits, padding), tally.counts)
        stray = [clbit for clbit, column in self._unwritten.items() if tally.bits[:, column].any()]
        if stray:
            raise SpamPairsError(
                f"The circuit never writes clbit(s) {listing(stray)}, yet the result has ones "
                "there. Pass the transpiled circuit that made this result."
            )
        return tally

    def _check_repeats(self, tally: Tally, masks: Bits | None) -> None:
        changed, shots = set(), self.data.shots or math.inf
        for qubit, first, later in self._repeats:
            differ = tally.bits[:, first] ^ tally.bits[:, later]
            if masks is not None:
                differ ^= masks[:, first] ^ masks[:, later]
            rates = self._model.flip_factors[self._model.index_of[qubit]].table
            most = _DRIFT * (2 * rates * (1 - rates)).max() + _DECAY_IN_A_READING
            if tally.counts @ differ / tally.total > most + _FAR_IN_ERRORS * (most / shots) ** 0.5:
                changed.add(qubit)
        if changed:
            warn(
                f"The readings of qubit(s) {listing(sorted(changed))} disagree far more than "
                "readout errors explain, so the state changed between them. The later ones are "
                "made to agree with the first, which hides that. Correct each with its `clbits`."
            )

    def _output_masks(self, bits: Bits, masks: Bits | None) -> Bits | None:
        """A mid-circuit clbit is a constant 0, flipped where it read 1."""
        if masks is None and not self._is_as_read.any():
            return None
        as_read = bits[:, self._output_columns] & self._is_as_read
        return as_read if masks is None else as_read ^ masks[:, self._output_columns]


def _one_reading_each(
    readings: dict[int, list[int]], chosen: set[int], needed: set[int], returned: set[int]
) -> dict[int, int]:
    """The clbit to correct for each qubit, as a mapping from clbits to qubits.

    That is its last final reading, unless an earlier one is chosen and no later one is ``needed``.
    A qubit that serves only as a neighbour is taken from the same round of readings as the others.
    """
    rounds = {}
    for qubit, each in readings.items():
        if places := [place for place, clbit in enumerate(each) if clbit in needed]:
            rounds[qubit] = places[-1] if each[places[-1]] in chosen else len(each) - 1
    usual = max(rounds.values(), default=0)
    for qubit in readings.keys() - rounds.keys():
        places = [place for place, clbit in enumerate(readings[qubit]) if clbit in returned]
        rounds[qubit] = min(places, key=lambda place: abs(place - usual), default=-1)
    return {each[rounds[qubit]]: qubit for qubit, each in readings.items()}


def _refuse_what_cannot_be_corrected(
    clbits: Sequence[int],
    selected: Sequence[int],
    obstacles: dict[int, str],
    final: dict[int, int],
    calibration: Calibration,
) -> None:
    reasons = {c: why for c, why in obstacles.items() if c not in selected}
    for clbit, qubit in final.items():
        if qubit not in calibration.model.index_of:
            reasons[clbit] = f"holds qubit {qubit}, which is not calibrated"
    usable = [clbit for clbit in clbits if clbit in final and clbit not in reasons]
    refused = [f"clbit {clbit} {reasons[clbit]}" for clbit in clbits if clbit in reasons]
    if refused:
        has_others = any(clbit not in reasons for clbit in final) and reasons.keys().isdisjoint(
            selected
        )
        remedy = (
            "Pass `clbits`, as a list or a register's name, to correct only the others."
            if has_others
            else "Calibrate the qubits that the circuit reads at its end."
        )
        raise SpamPairsError(
            f"The calibration cannot correct this circuit: {listing(refused, 4)}. {remedy}"
        )
    if not usable:
        raise SpamPairsError("The circuit has no final measurement into these clbits. Add one.")


def _named_clbits(clbits: Any, circuit: QuantumCircuit) -> list[int]:
    if isinstance(getattr(clbits, "name", clbits), str) or not hasattr(clbits, "__iter__"):
        return clbits_named(clbits, circuit)
    if isinstance(clbits, list | tuple):
        clbits = [clbit for each in clbits for clbit in clbits_named(each, circuit)]
    return list(index_list(clbits, "clbits"))


def _clbits_of_columns(
    data: PubData, circuit: QuantumCircuit, wanted: Sequence[int] | None
) -> Sequence[int]:
    """The circuit's clbit behind each column of the data."""
    registers = {reg.name: [circuit.find_bit(bit).index for bit in reg] for reg in circuit.cregs}
    sizes = {name: len(bits) for name, bits in registers.items()}
    if data.keys is not None:
        return _clbits_of_keys(data.keys, circuit.num_clbits, registers, wanted)
    if not data.registers or not data.registers.items() <= sizes.items():
        raise SpamPairsError(
            f"The result has the registers {data.registers}, but the circuit has {sizes}. Pass a "
            "result with the transpiled, measured circuit that made it."
        )
    return [clbit for name in data.registers for clbit in registers[name]]


def _clbits_of_keys(
    keys: Keys, width: int, registers: dict[str, list[int]], wanted: Sequence[int] | None
) -> Sequence[int]:
    """Unnamed bits are all of the circuit's clbits, or else the one register of their width."""
    sizes = {name: len(bits) for name, bits in registers.items()}
    if len(keys.registers) > 1 and list(keys.registers) != [n for n in sizes.values() if n]:
        raise SpamPairsError(
            f"The keys have registers of {listing(keys.registers)} bits, but the circuit has "
            f"{sizes}. Pass the transpiled circuit that made these counts."
        )
    fitting = {name: bits for name, bits in registers.items() if keys.fits(len(bits))}
    if keys.fits(width):
        elsewhere = [name for name, bits in fitting.items() if bits != list(range(len(bits)))]
        if elsewhere and not keys.width_is_known:
            warn(
                "Integer, hex and 0b keys have no width. They were read as all of the circuit's "
                f"clbits, but would also fit the register {elsewhere[0]!r}. Pass bit strings."
            )
        return range(width)
    if len(fitting) > 1 and wanted is not None:
        fitting = {name: bits for name, bits in fitting.items() if set(wanted) <= set(bits)}
    if len(fitting) != 1:
        remedy = (
            "Name the one that they are of in `clbits`."
            if fitting
            else "Pass the circuit that made them, or `qubits` for all bits. `clbits` picks some."
        )
        raise SpamPairsError(
            f"The data is {keys.width} bits wide, and the circuit has the registers {sizes}. "
            + remedy
        )
    return next(iter(fitting.values()))
