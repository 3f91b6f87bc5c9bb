"""Follow each of a circuit's readings along its qubits and its classical data.

``measurement_map.py`` defines the kinds of reading, and answers questions from what is found here.
"""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise
from numbers import Real
from operator import or_
from typing import Any, TypeAlias

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, ClassicalRegister, Clbit, Operation
from qiskit.circuit.classical import expr
from qiskit.circuit.library import XGate
from scipy.cluster.hierarchy import DisjointSet

_IN_A_ROW = 1e-6  # seconds; more than scheduling pads, and about as long as a reading takes
_ID_SECONDS = 4e-8
# A circuit does not know its dt. This is the longest on IBM's devices, so no wait is underrated.
_SECONDS = {"dt": 4e-9, "ps": 1e-12, "ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0}
_DIAGONAL = {"z", "rz", "p", "u1", "s", "sdg", "t", "tdg", "cz", "cp", "rzz"}
_MEASURE = re.compile(r"measure(_reset)?(_\d+)?")
_RESET = re.compile(r"reset(_\d+)?")
_JUMPS = ("break_loop", "continue_loop")
_LEFT_BY_A_FLIP = 1e-3  # the amplitude that rounded angles may leave behind

ReadingSet: TypeAlias = int
"""A set of readings: bit i stands for the i-th. A long syndrome circuit joins many large ones."""


@dataclass(frozen=True, eq=False)
class Moment:
    """The qubits' states at some point of the circuit.

    Attributes:
        active: The qubits that may not be in 0. Decoupling pulses on an idle qubit cancel.
        changes: For each qubit, how many operations so far may have changed its value.
    """

    active: frozenset[int]
    changes: tuple[int, ...]

    def agrees(self, other: Moment, qubit: int) -> bool:
        """Whether the qubit surely has the same value at both."""
        return self.changes[qubit] == other.changes[qubit]


@dataclass(frozen=True, eq=False)
class Reading:
    """One measurement.

    Attributes:
        number: How many came before it.
        path: Its place in the circuit's instructions, then in those of each block around it.
        after: The readings that it cannot be simultaneous with.
        flips: How often its qubit was flipped between two readings, up to this one.
        life: The qubit, and a number that changes whenever that is reset.
    """

    number: int
    instruction: str
    qubit: int
    path: tuple[int, ...]
    after: ReadingSet
    flips: int
    moment: Moment
    life: tuple[int, int]

    def is_in(self, readings: ReadingSet) -> bool:
        return bool(readings >> self.number & 1)


@dataclass(frozen=True)
class _Scope:
    """Where a block stands in the whole circuit.

    Attributes:
        flow: The innermost loop or branch around it.
        branch: The innermost one that may skip it.
        may_jump: Whether ``break`` or ``continue`` may skip any single instruction.
    """

    qubits: Sequence[int]
    clbits: Sequence[int]
    path: tuple[int, ...] = ()
    flow: str | None = None
    branch: str | None = None
    may_jump: bool = False
    is_twirled: bool = False


class Walk:
    """Goes through a circuit once, and follows each reading along qubits and classical data.

    Attributes:
        writer_of: For each clbit, the reading that wrote it last, or what else did.
        steering: The readings that steer.
        mid_circuit: The readings that are not final.
        erased_early: The readings whose qubit is reset, before a barrier that a reading follows.
        needed_later: All but the plain readings that no operation follows or depends on.
        linked: The qubits' lives, from one reset to the next, in groups that operations join.
    """

    def __init__(self, circuit: QuantumCircuit) -> None:
        self.readings: list[Reading] = []
        self.writer_of: dict[int, Reading | str] = {}
        self.steering = self.mid_circuit = self.erased_early = self.needed_later = 0
        self.touched: set[int] = set()
        self.is_twirled = False
        self._wires = [_Wire(qubit) for qubit in range(circuit.num_qubits)]
        self.linked = DisjointSet(wire.life for wire in self._wires)
        self._moment: Moment | None = None
        # What each clbit or variable was computed from, and what decides whether this step runs.
        self._sources: dict[int | expr.Var, ReadingSet] = {}
        self._deciding: ReadingSet = 0
        self._uses: dict[str, ReadingSet] = defaultdict(int)
        self._block(circuit, _Scope(range(circuit.num_qubits), range(circuit.num_clbits)))

    def moment(self) -> Moment:
        if self._moment is None:
            active = (q for q, wire in enumerate(self._wires) if wire.value != 0)
            self._moment = Moment(frozenset(active), tuple(wire.changes for wire in self._wires))
        return self._moment

    def refusal(self, clbit: int) -> str | None:
        writer = self.writer_of[clbit]
        if isinstance(writer, str):
            return writer
        if writer.is_in(self.steering):
            user = next(name for name, used in self._uses.items() if writer.is_in(used))
            return (
                f"holds a mid-circuit reading of qubit {writer.qubit} that steers `{user}`, so its "
                "errors have changed what the circuit did"
            )
        if writer.instruction != "measure":
            return (
                f"holds a reading of qubit {writer.qubit} by `{writer.instruction}`, and only "
                "`measure` is calibrated"
            )
        return None

    def _block(self, circuit: QuantumCircuit, scope: _Scope) -> None:
        qubit_index = dict(zip(circuit.qubits, scope.qubits, strict=True))
        clbit_index = dict(zip(circuit.clbits, scope.clbits, strict=True))
        for place, step in enumerate(circuit.data):
            name, on = step.name, [qubit_index[qubit] for qubit in step.qubits]
            into = [clbit_index[clbit] for clbit in step.clbits]
            if name == "barrier":
                earlier = reduce(or_, (self._wires[qubit].follows for qubit in on), 0)
                resets = frozenset(qubit for qubit in on if self._wires[qubit].is_reset)
                for qubit in on:
                    self._wires[qubit].follows = earlier
                    self._wires[qubit].follows_resets = resets
            elif name in ("delay", "id"):
                self._wires[on[0]].waited += math.inf if scope.flow else _seconds(step.operation)
            elif name == "store":
                self._store(step.operation, clbit_index, scope)
            elif _has_blocks(step):
                inner = replace(scope, qubits=on, clbits=into, path=(*scope.path, place))
                self._control_flow(step.operation, clbit_index, inner)
            elif len(on) == len(into) == 1 and _MEASURE.fullmatch(name):
                self._measure(name, on[0], into[0], (*scope.path, place), scope)
            elif into and name not in _JUMPS:
                self._unknown(name, on, into)
            elif on and name not in _JUMPS:
                self._gate(step, on, scope)

    def _control_flow(self, operation: Any, index: Mapping[Clbit, int], scope: _Scope) -> None:
        name, blocks, outside = operation.name, operation.blocks, self._deciding
        if name == "box":
            is_twirled = any(type(mark).__name__ == "Twirl" for mark in operation.annotations)
            self._block(blocks[0], replace(scope, is_twirled=scope.is_twirled or is_twirled))
            return
        inside = [step for block in blocks for step in _steps_in(block)]
        has_jump = any(step.name in _JUMPS for step in inside)
        is_sure = name == "for_loop" and not has_jump
        scope = replace(
            scope,
            flow=name,
            branch=scope.branch if is_sure else name,
            may_jump=scope.may_jump or has_jump,
        )
        # A reading reaches the next pass, and from there one `store` further in each.
        passes = 2 + sum(step.name == "store" for step in inside)
        if name == "for_loop":
            for _ in operation.params[0][:passes]:
                self._block(blocks[0], scope)
        elif name == "while_loop":
            for _ in range(passes):
                self._branches(name, operation.condition, [blocks[0], None], index, scope)
        elif name == "switch_case":
            self._branches(name, operation.target, [*blocks, None], index, scope)
        else:
            self._branches(name, operation.condition, [*blocks, None][:2], index, scope)
        # What decides a jump also decides the rest of its loop.
        if name.endswith("_loop") or not has_jump:
            self._deciding = outside

    def _branches(
        self,
        name: str,
        condition: Any,
        blocks: Sequence[QuantumCircuit | None],
        index: Mapping[Clbit, int],
        scope: _Scope,
    ) -> None:
        """One of the blocks runs. None stands for doing nothing."""
        self._decide(name, _places_in(condition, index))
        self._join(scope.qubits)
        before, merged = self._sources, defaultdict[int | expr.Var, ReadingSet](int)
        for block in blocks:
            self._sources = dict(before)
            if block is not None:
                self._block(block, scope)
            for place, sources in self._sources.items():
                merged[place] |= sources
        self._sources = dict(merged)

    def _decide(self, name: str, places: Sequence[int | expr.Var]) -> None:
        sources = self._sources_of(places)
        self._deciding |= sources
        self._uses[name] |= sources

    def _sources_of(self, places: Sequence[int | expr.Var]) -> ReadingSet:
        return reduce(or_, (self._sources.get(place, 0) for place in places), 0)

    def _write(self, place: int | expr.Var, sources: ReadingSet, is_sure: bool) -> None:
        kept = 0 if is_sure else self._sources.get(place, 0)
        self._sources[place] = sources | self._deciding | kept

    def _store(self, store: Any, index: Mapping[Clbit, int], scope: _Scope) -> None:
        sources, target = self._sources_of(_places_in(store.rvalue, index)), store.lvalue
        # Of a register or a variable that is indexed, the other bits stay.
        is_partly = isinstance(target, expr.Index) and not _is_one_clbit(target)
        if is_partly:
            sources |= self._sources_of(_places_in(target.index, index))
        for place in _places_in(target.target if is_partly else target, index):
            self._write(place, sources, not (is_partly or scope.may_jump))
            if isinstance(place, int):
                self.writer_of[place] = "is written by `store`, not by a measurement"

    def _unknown(self, name: str, qubits: Sequence[int], clbits: Sequence[int]) -> None:
        """It may read its clbits, change its qubits, and measure them."""
        outside = self._deciding
        self._decide(name, clbits)
        self._join(qubits)
        for qubit in qubits:
            self._change(qubit, None)
            self._end_finality(self._wires[qubit])
        for clbit in clbits:
            self._write(clbit, 0, is_sure=False)
            self.writer_of[clbit] = f"is written or used by `{name}`, which is not calibrated"
        self._deciding = outside

    def _measure(
        self, name: str, qubit: int, clbit: int, path: tuple[int, ...], scope: _Scope
    ) -> None:
        wire = self._wires[qubit]
        is_in_a_row = wire.waited <= _IN_A_ROW
        if is_in_a_row and _is_flip(wire.held_back):
            wire.flips += 1
            wire.held_back = []
        wire.release()
        if self._deciding:
            self._join([qubit])
        self._end_finality(wire)
        if not is_in_a_row:
            self.mid_circuit |= wire.own
        number, after = len(self.readings), wire.passed | wire.own | self._erased_before(wire)
        reading = Reading(number, name, qubit, path, after, wire.flips, self.moment(), wire.life)
        self.readings.append(reading)
        wire.own |= 1 << number
        wire.follows |= 1 << number
        wire.waited = 0
        self._write(clbit, 1 << number, not scope.may_jump)
        self.writer_of[clbit] = reading
        if scope.branch:
            self.writer_of[clbit] = (
                f"is written inside `{scope.branch}`, which readings steer, errors and all"
            )
        if scope.flow or name != "measure":
            self.needed_later |= 1 << number
        if "reset" in name:
            self._join([qubit])
            self._change(qubit, None)
        self.is_twirled |= scope.is_twirled

    def _erased_before(self, wire: _Wire) -> ReadingSet:
        """The readings of the qubits whose reset lies before this one, which so finds them in 0."""
        erased = 0
        for qubit in wire.follows_resets:
            if (other := self._wires[qubit]).is_reset:
                other.value, self._moment = 0, None
                erased |= other.own & wire.follows
        self.erased_early |= erased
        return erased

    def _end_finality(self, wire: _Wire) -> None:
        self.mid_circuit |= wire.passed
        self.steering |= wire.steered

    def _gate(self, step: CircuitInstruction, qubits: Sequence[int], scope: _Scope) -> None:
        name, wire = step.name, self._wires[qubits[0]]
        is_reset = bool(_RESET.fullmatch(name))
        if wire.own and len(qubits) == 1 and not (scope.flow or is_reset):
            wire.held_back.append(step)
            wire.held_after = wire.follows
            self.needed_later |= wire.follows
        else:
            self._join(qubits)
        self.touched.update(qubits)
        if name in _DIAGONAL:
            return
        if name in ("x", "y") and not scope.flow:
            self._change(qubits[0], None if wire.value is None else 1 - wire.value)
        elif is_reset:
            # One that may come after a neighbour's reading does not say what that reading saw.
            is_zero = wire.value == 0 or not (wire.follows or scope.branch)
            self._change(qubits[0], 0 if is_zero else None)
            if not scope.branch:
                wire.life = qubits[0], wire.changes
                self.linked.add(wire.life)
                wire.is_reset = True
        else:
            for qubit in qubits[name == "cx" :]:
                self._change(qubit, None)

    def _join(self, qubits: Sequence[int]) -> None:
        """An operation on these qubits comes after all that lies before any of them."""
        self.touched.update(qubits)
        wires, passed, steered = [self._wires[q] for q in qubits], self._deciding, self._deciding
        decided_by = [each.life for each in self.readings if each.is_in(steered)] if steered else []
        for one, other in pairwise([wire.life for wire in wires] + decided_by):
            self.linked.merge(one, other)
        if not self.readings or not qubits:
            return
        for wire in wires:
            wire.release()
            passed |= wire.follows | wire.passed
            steered |= wire.steered
        for wire in wires:
            wire.follows, wire.passed, wire.steered = passed, passed, steered
        self.needed_later |= passed

    def _change(self, qubit: int, value: int | None) -> None:
        wire = self._wires[qubit]
        wire.value, wire.changes, wire.is_reset = value, wire.changes + 1, False
        self._moment = None


class _Wire:
    """What the walk knows of one qubit.

    Attributes:
        own: Its readings.
        follows: The readings that lie before it.
        passed: Those that a gate on it has come after.
        steered: Those that have decided such a gate.
        held_back: Its own gates since its last reading, which may yet prove to be a check's flip.
        held_after: The readings that lie before those.
        waited: The seconds since it was read.
        value: 0 or 1, if that is known.
        is_reset: Whether a reset was the last operation to change it.
        follows_resets: The qubits that were so at its last barrier.
    """

    def __init__(self, qubit: int) -> None:
        self.life = qubit, 0
        self.own = self.follows = self.passed = self.steered = self.held_after = 0
        self.held_back: list[CircuitInstruction] = []
        self.waited = 0.0
        self.value: int | None = 0
        self.changes = self.flips = 0
        self.is_reset, self.follows_resets = False, frozenset[int]()

    def release(self) -> None:
        """The gates that were held back are ordinary ones."""
        if self.held_back:
            self.passed |= self.held_after
            self.held_back = []


def _is_flip(gates: Sequence[CircuitInstruction]) -> bool:
    """IBM's check flips with `x`, with `xslow`, or with many small rotations."""
    product = np.eye(2)
    for gate in gates:
        matrix = XGate().to_matrix() if gate.name == "xslow" else gate.matrix
        if matrix is None:
            return False
        product = matrix @ product
    return bool(abs(product[0, 0]) < _LEFT_BY_A_FLIP)


def _seconds(wait: Operation) -> float:
    """A parameter or a stretch may stand for any time."""
    if wait.name == "id":
        return _ID_SECONDS
    (duration,) = wait.params
    return float(duration) * _SECONDS[wait.unit] if isinstance(duration, Real) else math.inf


def _has_blocks(step: CircuitInstruction) -> bool:
    """Some versions of Qiskit count `break` and `continue` as control flow too."""
    return step.is_control_flow() and step.name not in _JUMPS


def _steps_in(block: QuantumCircuit) -> Iterator[CircuitInstruction]:
    for step in block.data:
        yield step
        if _has_blocks(step):
            for inner in step.operation.blocks:
                yield from _steps_in(inner)


def _is_one_clbit(node: expr.Index) -> bool:
    is_register = isinstance(getattr(node.target, "var", None), ClassicalRegister)
    return is_register and isinstance(node.index, expr.Value)


def _places_in(node: Any, index: Mapping[Clbit, int]) -> list[int | expr.Var]:
    """The clbits and variables that a condition or an expression looks at."""
    if isinstance(node, tuple):
        return _places_in(node[0], index)
    if isinstance(node, Clbit):
        return [index[node]]
    if isinstance(node, ClassicalRegister):
        return [index[clbit] for clbit in node]
    if isinstance(node, expr.Var):
        return [node] if node.standalone else _places_in(node.var, index)
    if isinstance(node, expr.Index) and _is_one_clbit(node):
        return [index[node.target.var[node.index.value]]]
    parts = (getattr(node, name, None) for name in ("operand", "left", "right", "target", "index"))
    return [place for part in parts if part is not None for place in _places_in(part, index)]
