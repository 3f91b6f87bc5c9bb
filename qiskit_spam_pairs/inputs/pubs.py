"""Match one circuit's shots to its qubits, and cut them into one set of readings per point."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Clbit

from ..arguments import MAX_QUBITS, clbits_by_register, index_list
from ..bits import Bits, Flags, Floats, Tally, distinct_rows, to_strings
from ..calibration.record import Calibration
from ..errors import SpamPairsError, listing, warn
from ..mitigation.observables import PROJECTOR_ON_ZERO, DiagonalFunction, ProductSum
from ..mitigation.readings import Readings, Selection
from ..model.readout_model import ReadoutModel, label_of
from ..model.rounds import Round, spectators_of
from .counts import Keys, parse_keys
from .layout import assumed_randomizations
from .measurement_map import MeasurementMap
from .result_forms import PubData

_FAR_IN_ERRORS = 5
_DRIFT = 1.5  # the factor by which error rates may have grown
_DECAY_IN_A_READING = 0.01
_PROBES = 32  # strings of each answer, on which a selection is tried with each bit flipped


@dataclass(frozen=True, eq=False)
class _Outputs:
    """The clbits that the correction returns, and the set of clbits that it must take as read."""

    clbits: Sequence[int]
    as_read: Set[int] = frozenset()
    selection: Selection | None = None

    @property
    def corrected(self) -> list[int]:
        return [clbit for clbit in self.clbits if clbit not in self.as_read]

    @cached_property
    def is_as_read(self) -> Flags:
        return np.array([clbit in self.as_read for clbit in self.clbits])


class Pub:
    """One circuit's results, checked against the circuit and the calibrated register.

    Attributes:
        measured: What the circuit's readings mean.
        clbits: For each bit of the result, its clbit.
    """

    def __init__(
        self,
        data: PubData,
        circuit: QuantumCircuit,
        calibration: Calibration,
        clbits: Any = None,
        post_select: Any = None,
    ) -> None:
        self.data, self.circuit, self._calibration = data, circuit, calibration
        self.measured = MeasurementMap(circuit)
        wanted = None if clbits is None else _named_clbits(clbits, circuit)
        columns = _clbits_of_columns(data, circuit, wanted)
        self._column_of = {clbit: column for column, clbit in enumerate(columns)}
        self.clbits = sorted(self._column_of) if wanted is None else wanted
        if unknown := sorted(set(self.clbits).difference(columns)):
            raise SpamPairsError(
                f"The result has no clbit {listing(unknown)}. Choose from "
                f"{listing(sorted(self._column_of))}."
            )
        self._outputs = self._choose_outputs(post_select)
        usable = self._usable_readings()
        self._refuse_what_cannot_be_corrected(usable)
        self._rounds, self._label_of = _in_rounds(
            self.measured, calibration.model, usable, self._outputs.corrected
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape

    def __len__(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def qubits(self) -> list[int | None]:
        """For each bit of the result, the qubit that its clbit holds, if any."""
        return list(map(self.measured.qubit_of.get, self.clbits))

    def points(self) -> Iterator[Readings]:
        data, origin, rounds = self.data, self._calibration.provenance, self._rounds
        randomizations = data.randomizations
        if randomizations is None:
            randomizations = assumed_randomizations(origin, data.shots)
        column_of = {label: self._column_of[clbit] for clbit, label in self._label_of.items()}
        corrected = {c: self._label_of[c] for c in self._outputs.corrected if c in self._label_of}
        outputs = [corrected.get(clbit) for clbit in self._outputs.clbits]
        maybe_active = [label_of(q, k) for k, each in enumerate(rounds) for q in each.maybe_active]
        unlinked = self.measured.independent(self._outputs.as_read, corrected)
        for index in np.ndindex(self.shape):
            tally, masks = self._shots_at(index)
            yield Readings(
                tally,
                column_of,
                outputs,
                data.shots,
                maybe_active,
                randomizations,
                in_order=bool(data.randomizations) and len(tally.counts) % randomizations == 0,
                masks=self._output_masks(tally.bits, masks),
                selection=self._outputs.selection,
                rounds=rounds if len(rounds) > 1 else (),
                unlinked=[k for k, clbit in enumerate(self._outputs.clbits) if clbit in unlinked],
            )

    def _choose_outputs(self, post_select: Any) -> _Outputs:
        """The result's clbits, and then those that serve only to select."""
        if post_select is None:
            return _Outputs(self.clbits)
        selected, clbits, keeps = _read_post_selection(
            post_select, self.circuit, self.clbits, sorted(self._column_of)
        )
        # A reading that is repeated at once heralds the state for the repetition, as it was read.
        heralds = {
            clbit
            for each in self.measured.final_readings.values()
            for place, clbit in enumerate(each[:-1])
            if clbit not in self.clbits or set(clbits).intersection(each[place + 1 :])
        }
        as_read = (self.measured.not_final | heralds).intersection(selected)
        if not isinstance(keeps, ProductSum):
            shown = as_read.intersection(self.clbits).difference(self.measured.refusals)
            as_read -= self._ignored_by(keeps, clbits, shown)
        return _Outputs(clbits, as_read, Selection(keeps, len(self.clbits)))

    def _ignored_by(self, keeps: DiagonalFunction, clbits: list[int], among: set[int]) -> set[int]:
        """The clbits whose flip changes no answer, on some shots that pass and some that fail.

        One that matters only elsewhere is selected after its correction, as a final one is.
        """
        if not among or not len(self):
            return set()
        ends = {(0,) * len(self.shape), tuple(size - 1 for size in self.shape)}
        shots = [
            t.bits if masks is None else t.bits ^ masks for t, masks in map(self._shots_at, ends)
        ]
        strings = distinct_rows(np.vstack(shots)[:, [self._column_of[c] for c in clbits]])[0]
        passes = keeps(strings) != 0
        groups = strings[passes], strings[~passes]
        probes = np.vstack([group[:: 1 + len(group) // _PROBES] for group in groups])
        answers = keeps(probes)
        return {c for c in among if (keeps(probes ^ np.equal(clbits, c)) == answers).all()}

    def _usable_readings(self) -> set[int]:
        """The clbits that show a calibrated qubit, be it only as a neighbour.

        For that, one that steers or stays as read will do: its errors then enter only as a product
        with its effect on the others.
        """
        qubit_of, calibrated = self.measured.qubit_of, self._calibration.model.index_of
        return {clbit for clbit in self._column_of if qubit_of.get(clbit) in calibrated}

    def _refuse_what_cannot_be_corrected(self, usable: set[int]) -> None:
        measured, outputs = self.measured, self._outputs
        usable = usable - measured.refusals.keys() - outputs.as_read
        reasons = {
            clbit: measured.refusals.get(clbit)
            or f"holds qubit {measured.readings[clbit].qubit}, which is not calibrated"
            for clbit in outputs.corrected
            if clbit not in usable and measured.is_written(clbit)
        }
        if reasons:
            refused = listing((f"clbit {clbit} {why}" for clbit, why in reasons.items()), 4)
            remedy = _remedy(reasons.keys(), measured.refusals.keys(), has_others=bool(usable))
            raise SpamPairsError(
                f"The calibration cannot correct this circuit: {refused}. {remedy}"
            )
        if usable.isdisjoint(outputs.clbits):
            why = [
                f" Clbit {clbit} {measured.refusals.get(clbit, 'is taken as it was read')}."
                for clbit in sorted(outputs.as_read & set(outputs.clbits))
            ]
            raise SpamPairsError(
                f"The circuit has no final `measure` into these clbits.{''.join(why[:2])} Add one."
            )

    def _shots_at(self, index: tuple[int, ...]) -> tuple[Tally, Bits | None]:
        """One point's shots, and the twirling masks that are still to be undone."""
        tally, width = self.data.tally_at(index), max(self._column_of.values()) + 1
        if tally.bits.shape[1] < width:
            padding = [(0, 0), (0, width - tally.bits.shape[1])]
            tally = Tally(np.pad(tally.bits, padding), tally.counts)
        if stray := [c for c in self._unwritten if tally.bits[:, self._column_of[c]].any()]:
            raise SpamPairsError(
                f"The circuit never writes clbit(s) {listing(stray)}, yet the result has ones "
                "there. Pass the transpiled circuit that made this result."
            )
        masks = None if self.data.masks_at is None else self.data.masks_at(index)
        if masks is not None and self._calibration.provenance.twirled:
            return Tally(tally.bits ^ masks, tally.counts), None
        return tally, masks

    @cached_property
    def _unwritten(self) -> list[int]:
        return [clbit for clbit in self._column_of if not self.measured.is_written(clbit)]

    def _output_masks(self, bits: Bits, masks: Bits | None) -> Bits | None:
        """A clbit that is taken as read is a constant 0, flipped where it read 1."""
        is_as_read = self._outputs.is_as_read
        if masks is None and not is_as_read.any():
            return None
        columns = [self._column_of[clbit] for clbit in self._outputs.clbits]
        as_read = bits[:, columns] & is_as_read
        return as_read if masks is None else as_read ^ masks[:, columns]


class ShotPub(Pub):
    """A pub whose shots are corrected one by one.

    Only the first final reading of each qubit is corrected. A repetition is made to agree with it.
    A check, which comes after a flip, changes whenever the first does, and so keeps its verdict.
    The correction sees the checks as they were read. Its changes then fall on the shots that
    failed, as misreadings do.
    """

    @cached_property
    def _first_of(self) -> dict[int, int]:
        """For each of the result's later final readings, the first."""
        chosen = set(self.clbits)
        runs = ([c for c in each if c in chosen] for each in self.measured.final.values())
        return {clbit: run[0] for run in runs for clbit in run[1:]}

    @cached_property
    def _checks(self) -> set[int]:
        flips = {clbit: reading.flips for clbit, reading in self.measured.readings.items()}
        return {clbit for clbit, first in self._first_of.items() if flips[clbit] != flips[first]}

    @property
    def as_read(self) -> list[int]:
        """The result's clbits that stay as they were read."""
        return sorted(self.measured.not_final.intersection(self.clbits))

    def on_clbits(self, raw: Bits, corrected: Bits) -> Bits:
        """The result's bits, from the outputs of a point as read and as corrected, (N, outputs)."""
        place_of = {clbit: place for place, clbit in enumerate(self._outputs.clbits)}
        firsts = [place_of[self._first_of.get(clbit, clbit)] for clbit in self.clbits]
        if not self._checks:
            return corrected[:, firsts]
        own = [place_of.get(clbit, first) for clbit, first in zip(self.clbits, firsts, strict=True)]
        return corrected[:, firsts] ^ raw[:, firsts] ^ raw[:, own]

    def _choose_outputs(self, post_select: Any) -> _Outputs:
        clbits = [c for c in self.clbits if c in self._checks or c not in self._first_of]
        return _Outputs(clbits, self.measured.not_final | self._first_of.keys())

    def _shots_at(self, index: tuple[int, ...]) -> tuple[Tally, Bits | None]:
        tally, masks = super()._shots_at(index)
        repetitions = self._first_of.keys() - self._checks
        bits = tally.bits if masks is None or not repetitions else tally.bits ^ masks
        changed = set()
        for clbit in repetitions:
            differs = (
                bits[:, self._column_of[clbit]] ^ bits[:, self._column_of[self._first_of[clbit]]]
            )
            qubit = self.measured.readings[clbit].qubit
            if tally.counts @ differs / tally.total > self._most_disagreement(qubit):
                changed.add(qubit)
        if changed:
            warn(
                f"The readings of qubit(s) {listing(sorted(changed))} disagree far more than "
                "readout errors explain, so the state changed between them. The later ones are "
                "made to agree with the first, which hides that. Correct each with its `clbits`."
            )
        return tally, masks

    def _most_disagreement(self, qubit: int) -> float:
        """The share of the shots in which two readings of one state may differ."""
        model = self._calibration.model
        rates = model.flip_factors[model.index_of[qubit]].table
        most = _DRIFT * (2 * rates * (1 - rates)).max() + _DECAY_IN_A_READING
        return most + _FAR_IN_ERRORS * (most / (self.data.shots or math.inf)) ** 0.5


def _remedy(refused: Set[int], hopeless: Set[int], *, has_others: bool) -> str:
    """A clbit that is not ``hopeless`` is refused only because its qubit is not calibrated."""
    remedies = []
    if refused - hopeless:
        remedies.append("Calibrate the qubits that it reads.")
    if has_others:
        remedies.append(
            "Pass `clbits`, as a list or a register's name, to correct only the others."
        )
    if has_others and refused & hopeless:
        remedies.append("`post_select` and `correct_shots` take such bits as they were read.")
    return " ".join(remedies) or "Read the qubits with `measure` at the end."


def _in_rounds(
    measured: MeasurementMap, model: ReadoutModel, usable: set[int], outputs: Sequence[int]
) -> tuple[tuple[Round, ...], dict[int, int]]:
    """The rounds that hold the outputs or show their spectators, and each of their clbits' labels.

    A spectator that is not read in a round is shown by another of its readings, if nothing between
    the two can have changed its value.
    """
    clbit_in: dict[int, dict[int, int]] = defaultdict(dict)  # by round, then by qubit
    clbits_of: dict[int, list[int]] = defaultdict(list)
    for clbit, reading in measured.readings.items():
        if clbit in usable:
            clbit_in[measured.round_of[clbit]][reading.qubit] = clbit

    for read in clbit_in.values():
        for qubit, clbit in read.items():
            clbits_of[qubit].append(clbit)

    def showing(qubit: int, round_: int) -> int | None:
        then = measured.moment_of(qubit, round_)
        same = (c for c in clbits_of[qubit] if measured.readings[c].moment.agrees(then, qubit))
        return min(same, key=lambda clbit: abs(measured.round_of[clbit] - round_), default=None)

    needed = sorted({measured.round_of[clbit] for clbit in outputs if clbit in usable})
    rounds, labels = [], dict[int, int]()
    for place, round_ in enumerate(needed):  # it grows by the rounds that show spectators
        read, elsewhere = clbit_in[round_], []
        for qubit in spectators_of(model, list(read)) if len(clbit_in) > 1 else ():
            if (shown_by := showing(qubit, round_)) is not None:
                if (other := measured.round_of[shown_by]) not in needed:
                    needed.append(other)
                elsewhere.append((qubit, label_of(qubit, needed.index(other))))
        unread = measured.touched.difference(read)
        active = frozenset(q for q in unread if q in measured.moment_of(q, round_).active)
        rounds.append(Round(tuple(read), tuple(elsewhere), active))
        labels |= {clbit: label_of(qubit, place) for qubit, clbit in read.items()}
    if len(labels) > MAX_QUBITS:
        raise SpamPairsError(
            f"These clbits and those read with them are {len(labels)} readings; the limit is "
            f"{MAX_QUBITS}. Pass `clbits` to correct a few rounds at a time."
        )
    return tuple(rounds), labels


def _named_clbits(clbits: Any, circuit: QuantumCircuit) -> list[int]:
    if isinstance(getattr(clbits, "name", clbits), str) or not hasattr(clbits, "__iter__"):
        return _clbits_of_key(clbits, circuit)
    if isinstance(clbits, list | tuple):
        clbits = [clbit for each in clbits for clbit in _clbits_of_key(each, circuit)]
    return list(index_list(clbits, "clbits"))


def _clbits_of_columns(
    data: PubData, circuit: QuantumCircuit, wanted: Sequence[int] | None
) -> Sequence[int]:
    """The circuit's clbit behind each column of the data."""
    registers = clbits_by_register(circuit)
    sizes = {name: len(bits) for name, bits in registers.items()}
    if data.keys is not None:
        return _clbits_of_counts(data.keys, circuit.num_clbits, registers, wanted)
    if not data.registers or not data.registers.items() <= sizes.items():
        raise SpamPairsError(
            f"The result has the registers {data.registers}, but the circuit has {sizes}. Pass a "
            "result with the transpiled, measured circuit that made it."
        )
    return [clbit for name in data.registers for clbit in registers[name]]


def _clbits_of_counts(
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


def _read_post_selection(
    post_select: Any, circuit: QuantumCircuit, chosen: Sequence[int], returned: Sequence[int]
) -> tuple[list[int], list[int], ProductSum | DiagonalFunction]:
    """The clbits that it looks at; the ``chosen`` ones and then those; and a projector on them."""
    if callable(post_select):
        clbits = list(dict.fromkeys([*chosen, *returned]))
        keeps = _from_function(post_select, [clbits.index(clbit) for clbit in returned])
        return list(returned), clbits, keeps
    if not isinstance(post_select, Mapping):
        raise SpamPairsError(
            "`post_select` must map clbits to their wanted values, as in {0: 1}, or be a function "
            "of the bit string."
        )
    wanted: dict[int, int] = {}
    for key, value in post_select.items():
        named = _clbits_of_key(key, circuit)
        value = int(value) if isinstance(value, bool | np.bool_) else value
        bits = parse_keys([value]).as_wide_as(len(named), "values in `post_select`", "")[0]
        wanted.update(zip(named, bits.tolist(), strict=True))
    if unknown := sorted(set(wanted) - set(returned)):
        raise SpamPairsError(
            f"`post_select` names clbit {listing(unknown)}, but the result has {listing(returned)}."
        )
    clbits = list(dict.fromkeys([*chosen, *wanted]))
    operators = [PROJECTOR_ON_ZERO + wanted[clbit] if clbit in wanted else 0 for clbit in clbits]
    return list(wanted), clbits, ProductSum(np.array([operators], dtype=np.uint8), np.ones(1))


def _clbits_of_key(key: Any, circuit: QuantumCircuit) -> list[int]:
    """A clbit, its number, a register, or a register's name."""
    if isinstance(key, Clbit):
        if key not in circuit.clbits:
            raise SpamPairsError(f"{key!r} is not a clbit of this circuit.")
        return [circuit.find_bit(key).index]
    registers = {register.name: register for register in circuit.cregs}
    name = getattr(key, "name", key)
    if not isinstance(name, str) or (name.isdecimal() and name not in registers):
        return list(index_list([int(name) if isinstance(name, str) else key], "clbits"))
    if name not in registers:
        raise SpamPairsError(f"No register is named {name!r}. Choose from {listing(registers)}.")
    return [circuit.find_bit(bit).index for bit in registers[name]]


def _from_function(function: Any, columns: Sequence[int]) -> DiagonalFunction:
    def keeps(strings: Bits) -> Floats:
        try:
            answers = [function(text) for text in to_strings(strings[:, columns])]
        except Exception as error:
            raise SpamPairsError(
                f"The function in `post_select` failed: {error!r}. It must take a bit string such "
                "as '01', with clbit 0 rightmost, and return True or False."
            ) from error
        if not all(answer in (True, False) for answer in answers):
            raise SpamPairsError("The function in `post_select` must return True or False.")
        return np.array(answers, dtype=float)

    return keeps
