"""A simulated device that misreads its qubits shot by shot."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import ControlFlowOp
from qiskit.providers import BackendV2
from qiskit_aer import AerSimulator
from qiskit_aer.noise import depolarizing_error, pauli_error, reset_error

from .. import upstream
from ..arguments import index_list
from ..backends.devices import device_coordinates, device_coupling
from ..bits import Bits, Floats, freeze, from_integers
from ..errors import SpamPairsError
from ..inputs.calibration_counts import parse_states
from ..inputs.measurement_map import MeasurementMap
from .base import JobState, Round, ShotBackend, classical_rounds

_SHOTS_AT_ONCE = 1 << 14
_LEAKED = 2
_WIDEST_STATEVECTOR = 20


class CorrelatedReadoutBackend(ShotBackend):
    """Runs circuits, by default without gate errors, and misreads their final readings.

    Circuits of X gates and readings are evaluated directly, with every reading misread. Others run
    on Aer, where mid-circuit measurements are without error unless ``transitions`` is given. It
    works with ``run`` and with every Sampler.

    Args:
        flip_rates: For each qubit, (P(1|0), P(0|1)).
        spectator_effects: Entries (qubit, spectators, shift). While all of ``spectators``, one
            qubit or several, are in 1, ``shift`` is added to the qubit's flip rate. A pair of
            shifts gives one for each state of the qubit.
        joint_flips: Entries (qubits, probability) of qubits that also flip all together. A third
            item, such as ``"101"``, limits that to one state of them, the first qubit rightmost.
        reset_errors: For each qubit, the chance that it starts in 1: after a circuit that left it
            in 0, and after one that left it in 1. As on IBM's devices, each circuit follows the
            one before it in its job, and the first follows the last.
        leaked_starts: Like ``reset_errors``, for a start in a higher level. Such a qubit reads as a
            1 does, whatever gates it gets, until a reading decays it to 1. On Aer, only its final
            readings show that: the rest of the circuit runs as if it had not leaked.
        transitions: For each qubit, the chances that a reading excites a 0 and that it decays a 1.
            Half of each comes early enough to be read. With this, mid-circuit readings outside
            control flow are misread too, by ``flip_rates`` alone.
        cz_error: The chance that a ``cz`` gate depolarises its two qubits.
        coupling_map: The couplings. By default every qubit is coupled to every other.
        coordinates: An (x, y) position for each qubit.
        seed: Makes the sequence of runs reproducible. Each circuit has its own noise.
        name: The backend's name.

    Attributes:
        flip_rates: As given, in an array.
        spectator_effects: As given, with the spectators as a tuple and the shift as a pair.
        joint_flips: As given.
        reset_errors: As given, in an array, or None.
        leaked_starts: As given, in an array, or None.
        transitions: As given, in an array, or None.
        cz_error: As given.
    """

    flip_rates: Floats
    spectator_effects: tuple[tuple[int, tuple[int, ...], tuple[float, ...]], ...]
    joint_flips: tuple[tuple[Any, ...], ...]
    # Defaults for backends that an earlier release pickled.
    reset_errors: Floats | None = None
    leaked_starts: Floats | None = None
    transitions: Floats | None = None
    cz_error = 0.0

    def __init__(
        self,
        flip_rates: ArrayLike,
        *,
        spectator_effects: Iterable[tuple[int, int | Sequence[int], Any]] = (),
        joint_flips: Iterable[tuple[Any, ...]] = (),
        reset_errors: ArrayLike | None = None,
        leaked_starts: ArrayLike | None = None,
        transitions: ArrayLike | None = None,
        cz_error: float = 0.0,
        coupling_map: Iterable[Iterable[int]] | None = None,
        coordinates: Sequence[Sequence[float]] | None = None,
        seed: int | None = None,
        name: str = "correlated_readout",
    ) -> None:
        try:
            rates: Floats = np.array(flip_rates, dtype=float)
            effects = tuple(
                (
                    int(qubit),
                    index_list(others, "spectators"),
                    tuple(np.full(2, shift, float).tolist()),
                )
                for qubit, others, shift in spectator_effects
            )
            joint: tuple[tuple[Any, ...], ...] = tuple(
                (index_list(qubits, "joint_flips"), float(chance), *state)
                for qubits, chance, *state in joint_flips
            )
        except (TypeError, ValueError) as error:
            raise SpamPairsError(
                "Give `flip_rates` as pairs, `spectator_effects` as (qubit, spectators, shift) and "
                "`joint_flips` as (qubits, probability)."
            ) from error
        chances = np.append(rates, [entry[1] for entry in joint])
        if rates.shape[1:] != (2,) or not ((chances >= 0) & (chances <= 1)).all():
            raise SpamPairsError("Give two flip rates per qubit, and all probabilities in [0, 1].")
        named = [q for qubit, others, _ in effects for q in (qubit, *others)]
        named += [qubit for qubits, *_ in joint for qubit in qubits]
        if not all(0 <= qubit < len(rates) for qubit in named):
            raise SpamPairsError(
                f"An effect names a qubit beyond the {len(rates)} of `flip_rates`."
            )
        for qubits, _, *state in joint:
            parse_states(state or [0], len(qubits), "states of the joint flips")
        if not (isinstance(cz_error, Real) and 0 <= cz_error <= 1):
            raise SpamPairsError(f"`cz_error` must be a probability, not {cz_error!r}.")
        super().__init__(name, range(len(rates)), coupling_map, seed)
        freeze(rates)
        self.flip_rates, self.spectator_effects, self.joint_flips = rates, effects, joint
        self.reset_errors = _pair_per_qubit(reset_errors, len(rates), "reset_errors")
        self.leaked_starts = _pair_per_qubit(leaked_starts, len(rates), "leaked_starts")
        if any((self._wrong_starts(before).sum(axis=0) > 1).any() for before in (0.0, 1.0)):
            raise SpamPairsError("`reset_errors` and `leaked_starts` add up to more than 1.")
        self.transitions = _pair_per_qubit(transitions, len(rates), "transitions")
        self.cz_error = float(cz_error)
        points = None if coordinates is None else np.array(coordinates).tolist()
        upstream.set_configuration(self, coords=points)

    @classmethod
    def from_backend(cls, backend: BackendV2, **options: Any) -> CorrelatedReadoutBackend:
        """Copy a backend's layout and listed readout errors. ``options`` go to the constructor."""
        qubits = range(backend.num_qubits)
        layout: dict[str, Any] = {
            "coupling_map": device_coupling(backend),
            "coordinates": device_coordinates(backend, qubits),
            "name": f"correlated_readout_from_{backend.name}",
        }
        properties = backend.properties() if hasattr(backend, "properties") else None
        rates = []
        for qubit in qubits:
            listed = properties.qubit_property(qubit) if properties else {}
            symmetric = getattr(backend.target["measure"].get((qubit,)), "error", None) or 0.0
            keys = "prob_meas1_prep0", "prob_meas0_prep1"
            rates.append([listed.get(key, [symmetric])[0] for key in keys])
        return cls(rates, **(layout | options))

    @property
    def init_errors(self) -> tuple[float, ...]:
        """Each qubit's chance of a flipped or leaked start after a 1, as IBM lists it."""
        return tuple(self._wrong_starts(1.0).sum(axis=0).tolist())

    def read_out(self, states: ArrayLike, *, seed: int | np.random.Generator | None = None) -> Bits:
        """Misread given states: an array of 0 and 1 with a row per shot and a column per qubit."""
        prepared = np.asarray(states).astype(bool)
        if prepared.shape[1:] != (self.num_qubits,):
            raise SpamPairsError(f"`states` must have shape (shots, {self.num_qubits}).")
        rng = self._rng if seed is None else np.random.default_rng(seed)
        return self._read(prepared.astype(np.uint8), rng)[0]

    def _read(self, levels: Bits, rng: np.random.Generator) -> tuple[Bits, Bits]:
        """One reading of every qubit, and the levels that it leaves: 0, 1, or 2 if leaked."""
        readings, left = np.empty_like(levels), np.empty_like(levels)
        for start in range(0, len(levels), _SHOTS_AT_ONCE):
            chunk = slice(start, start + _SHOTS_AT_ONCE)
            halfway = self._after_half_of_the_transitions(levels[chunk], rng)
            true = halfway > 0
            rates = np.where(true, self.flip_rates[:, 1], self.flip_rates[:, 0])
            for qubit, spectators, shifts in self.spectator_effects:
                rates[:, qubit] += true[:, spectators].all(axis=1) * np.take(shifts, true[:, qubit])
            read = true ^ (rng.random(true.shape) < rates)
            for qubits, chance, *state in self.joint_flips:
                flipped = rng.random((len(true), 1)) < chance
                if state:
                    flipped &= (true[:, qubits] == parse_states(state, len(qubits))).all(1)[:, None]
                read[:, qubits] ^= flipped
            readings[chunk], left[chunk] = read, self._after_half_of_the_transitions(halfway, rng)
        return readings, left

    def _after_half_of_the_transitions(self, levels: Bits, rng: np.random.Generator) -> Bits:
        if self.transitions is None:
            return levels
        chances = np.where(levels, self.transitions[:, 1], self.transitions[:, 0]) / 2
        # Levels 0 and 2 move to 1, and level 1 to 0.
        return np.where(rng.random(levels.shape) < chances, levels != 1, levels)

    def _wrong_starts(self, left_in_one: Floats | float) -> Floats:
        """The chances of a flipped and of a leaked start, (2, n)."""
        none = np.zeros(self.flip_rates.shape)
        kinds = [none if each is None else each for each in (self.reset_errors, self.leaked_starts)]
        after_zero, after_one = np.array(kinds).transpose(2, 0, 1)
        return after_zero + (after_one - after_zero) * left_in_one

    @property
    def _has_memory(self) -> bool:
        return self.reset_errors is not None or self.leaked_starts is not None

    def _sample(
        self, circuit: QuantumCircuit, shots: int, rng: np.random.Generator, job: JobState
    ) -> Bits:
        if circuit.num_qubits > self.num_qubits:
            raise SpamPairsError(
                f"The circuit has {circuit.num_qubits} qubits and the backend {self.num_qubits}."
            )
        levels = np.zeros((shots, self.num_qubits), dtype=np.uint8)
        flipped, leaked = self._wrong_starts(job.left_in_one)
        if self._has_memory:
            draws = rng.random(levels.shape)
            levels[draws < flipped + leaked] = _LEAKED
            levels[draws < flipped] = 1
        rounds = classical_rounds(circuit)
        if rounds is None:
            is_leaked = levels == _LEAKED
            clbits, rounds = self._run_on_aer(circuit, levels, flipped, rng)
            levels[is_leaked] = _LEAKED
        else:
            clbits = np.zeros((shots, circuit.num_clbits), dtype=np.uint8)
        for flips, qubit_of in rounds:
            levels[:, : len(flips)] ^= flips & (levels[:, : len(flips)] != _LEAKED)
            readings, levels = self._read(levels, rng)
            clbits[:, list(qubit_of)] = readings[:, list(qubit_of.values())]
        job.left_in_one = (levels > 0).mean(axis=0)
        return clbits

    def _run_on_aer(
        self, circuit: QuantumCircuit, states: Bits, wrong_start: Floats, rng: np.random.Generator
    ) -> tuple[Bits, list[Round]]:
        """Write into ``states`` what the circuit leaves to be read. Return its clbits so far."""
        measured = MeasurementMap(circuit)
        rounds: list[dict[int, int]] = []
        for qubit, readings in measured.final_readings.items():
            rounds += [{} for _ in readings[len(rounds) :]]
            for each, clbit in zip(rounds, readings, strict=False):
                each[clbit] = qubit
        qubit_of = {clbit: qubit for each in rounds for clbit, qubit in each.items()}
        active = sorted(measured.touched)
        # Spectators act through their state whether or not the circuit measures them.
        unread = [qubit for qubit in active if qubit not in qubit_of.values()]
        if self.transitions is not None:
            final = {measured.place_of[clbit] for clbit in qubit_of}
            circuit = with_noisy_readings(circuit, final, self.flip_rates, self.transitions)
        if self.cz_error:
            circuit = with_cz_errors(circuit, self.cz_error)
        if wrong_start.any():
            used = {*active, *measured.qubit_of.values()}
            circuit = with_wrong_starts(circuit, {q: wrong_start[q] for q in sorted(used)})
        clbits, states[:, unread] = simulate(circuit, unread, len(active), len(states), rng)
        states[:, list(qubit_of.values())] = clbits[:, list(qubit_of)]
        return clbits, [Round(np.zeros(0, dtype=bool), each) for each in rounds]


def _pair_per_qubit(values: ArrayLike | None, size: int, name: str) -> Floats | None:
    if values is None:
        return None
    try:
        pairs = np.broadcast_to(np.array(values, dtype=float), (size, 2))
    except (TypeError, ValueError):
        pairs = np.array(np.nan)
    if not ((pairs >= 0) & (pairs <= 1)).all():
        raise SpamPairsError(f"`{name}` must hold two probabilities for each of the {size} qubits.")
    return pairs


def with_wrong_starts(circuit: QuantumCircuit, chances: dict[int, float]) -> QuantumCircuit:
    noisy = circuit.copy_empty_like()
    for qubit, chance in chances.items():
        if chance:
            noisy.append(pauli_error([("X", chance), ("I", 1 - chance)]), [qubit])
    return noisy.compose(circuit)


def with_cz_errors(circuit: QuantumCircuit, chance: float) -> QuantumCircuit:
    noisy, error = circuit.copy_empty_like(), depolarizing_error(chance, 2).to_instruction()
    for step in circuit.data:
        if isinstance(step.operation, ControlFlowOp):
            blocks = [with_cz_errors(block, chance) for block in step.operation.blocks]
            step = step.replace(operation=step.operation.replace_blocks(blocks))
        noisy.append(step)
        if step.name == "cz":
            noisy.append(error, step.qubits)
    return noisy


def with_noisy_readings(
    circuit: QuantumCircuit, final: Collection[int], flip_rates: Floats, transitions: Floats
) -> QuantumCircuit:
    """Read mid-circuit through a helper qubit that errs, so that branches see the wrong value too.

    ``final`` holds the places in ``circuit.data`` of the measurements to leave alone.
    """
    noisy, helper = circuit.copy_empty_like(), QuantumRegister(1)
    upstream.drop_layout(noisy)  # which would not hold the helper
    noisy.add_register(helper)
    for place, step in enumerate(circuit.data):
        if not step.name.startswith("measure") or place in final:
            noisy.append(step)
            continue
        qubit = circuit.find_bit(step.qubits[0]).index
        half_of_transitions = reset_error(*transitions[qubit, ::-1] / 2)
        noisy.append(half_of_transitions, [qubit])
        noisy.cx(qubit, helper)
        # Two resets in a row, since the chances of one error may not add up to more than 1.
        up, down = flip_rates[qubit]
        noisy.append(reset_error(min(1, down / (1 - up)) if up < 1 else 1, 0), helper)
        noisy.append(reset_error(0, up), helper)
        noisy.measure(helper, step.clbits)
        noisy.reset(helper)
        noisy.append(half_of_transitions, [qubit])
    return noisy


def simulate(
    circuit: QuantumCircuit,
    unread: Sequence[int],
    active: int,
    shots: int,
    rng: np.random.Generator,
) -> list[Bits]:
    """The circuit's own clbits, and the final values of the qubits ``unread``."""
    extended = circuit.copy()
    if unread:
        register = ClassicalRegister(len(unread))
        extended.add_register(register)
        extended.measure(unread, register)
    method = "matrix_product_state" if active > _WIDEST_STATEVECTOR else "automatic"
    simulator = AerSimulator(method=method, seed_simulator=int(rng.integers(1 << 30)))
    result = simulator.run(extended, shots=shots).result()
    if not result.success:
        raise SpamPairsError(f"Aer could not run the circuit: {result.status}. Transpile it first.")
    counts = result.data(0).get("counts", {"0x0": shots})
    keys = sorted(counts)
    strings = from_integers([int(key, 16) for key in keys], extended.num_clbits)
    rows = rng.permutation(np.repeat(np.arange(len(keys)), [counts[key] for key in keys]))
    return np.hsplit(strings[rows], [circuit.num_clbits])
