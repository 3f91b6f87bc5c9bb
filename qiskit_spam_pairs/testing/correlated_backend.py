"""A simulated device that misreads its qubits shot by shot."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2

from .. import upstream
from ..arguments import index_list
from ..bits import Bits, Flags, Floats, freeze
from ..errors import SpamPairsError
from ..inputs.calibration_counts import parse_states
from ..inputs.measurement_map import MeasurementMap
from ..providers.devices import device_coordinates, device_coupling
from .base import JobState, ShotBackend, classical_readings
from .noisy_circuits import simulate, with_cz_errors, with_noisy_readings, with_wrong_starts

_SHOTS_AT_ONCE = 1 << 14


class CorrelatedReadoutBackend(ShotBackend):
    """Runs circuits, by default without gate errors, and misreads their final readings.

    Circuits of X gates and readings are evaluated directly, and others by Aer. There, mid-circuit
    measurements are without error unless ``transitions`` is given. It works with ``run`` and with
    every Sampler.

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
        transitions: As given, in an array, or None.
        cz_error: As given.
    """

    flip_rates: Floats
    spectator_effects: tuple[tuple[int, tuple[int, ...], tuple[float, ...]], ...]
    joint_flips: tuple[tuple[Any, ...], ...]
    # Defaults for backends that an earlier release pickled.
    reset_errors: Floats | None = None
    transitions: Floats | None = None
    cz_error = 0.0

    def __init__(
        self,
        flip_rates: ArrayLike,
        *,
        spectator_effects: Iterable[tuple[int, int | Sequence[int], Any]] = (),
        joint_flips: Iterable[tuple[Any, ...]] = (),
        reset_errors: ArrayLike | None = None,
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

    def read_out(self, states: ArrayLike, *, seed: int | np.random.Generator | None = None) -> Bits:
        """Misread given states: an array of 0 and 1 with a row per shot and a column per qubit."""
        prepared = np.asarray(states).astype(bool)
        if prepared.shape[1:] != (self.num_qubits,):
            raise SpamPairsError(f"`states` must have shape (shots, {self.num_qubits}).")
        rng = self._rng if seed is None else np.random.default_rng(seed)
        return self._read(prepared, rng)[0]

    def _read(self, states: Flags, rng: np.random.Generator) -> tuple[Bits, Flags]:
        """One reading of every qubit, and the states that it leaves."""
        readings, left = np.empty(states.shape, dtype=np.uint8), np.empty_like(states)
        for start in range(0, len(states), _SHOTS_AT_ONCE):
            chunk = slice(start, start + _SHOTS_AT_ONCE)
            true = self._after_half_of_the_transitions(states[chunk], rng)
            rates = np.where(true, self.flip_rates[:, 1], self.flip_rates[:, 0])
            for qubit, spectators, shifts in self.spectator_effects:
                rates[:, qubit] += true[:, spectators].all(axis=1) * np.take(shifts, true[:, qubit])
            read = true ^ (rng.random(true.shape) < rates)
            for qubits, chance, *state in self.joint_flips:
                flipped = rng.random((len(true), 1)) < chance
                if state:
                    flipped &= (true[:, qubits] == parse_states(state, len(qubits))).all(1)[:, None]
                read[:, qubits] ^= flipped
            readings[chunk], left[chunk] = read, self._after_half_of_the_transitions(true, rng)
        return readings, left

    def _after_half_of_the_transitions(self, states: Flags, rng: np.random.Generator) -> Flags:
        if self.transitions is None:
            return states
        chances = np.where(states, self.transitions[:, 1], self.transitions[:, 0]) / 2
        return states ^ (rng.random(states.shape) < chances)

    @property
    def _has_memory(self) -> bool:
        return self.reset_errors is not None

    def _sample(
        self, circuit: QuantumCircuit, shots: int, rng: np.random.Generator, job: JobState
    ) -> Bits:
        if circuit.num_qubits > self.num_qubits:
            raise SpamPairsError(
                f"The circuit has {circuit.num_qubits} qubits and the backend {self.num_qubits}."
            )
        states = np.zeros((shots, self.num_qubits), dtype=bool)
        wrong_start = np.zeros(self.num_qubits)
        if self.reset_errors is not None:
            after_zero, after_one = self.reset_errors.T
            wrong_start = after_zero + (after_one - after_zero) * job.left_in_one
            states = rng.random(states.shape) < wrong_start
        classical = classical_readings(circuit)
        if classical is None:
            clbits, rounds = self._run_on_aer(circuit, states, wrong_start, rng)
        else:
            clbits = np.zeros((shots, circuit.num_clbits), dtype=np.uint8)
            states[:, : circuit.num_qubits] ^= classical[0].astype(bool)
            rounds = classical[1]
        for qubit_of in rounds:
            readings, states = self._read(states, rng)
            clbits[:, list(qubit_of)] = readings[:, list(qubit_of.values())]
        job.left_in_one = states.mean(axis=0)
        return clbits

    def _run_on_aer(
        self, circuit: QuantumCircuit, states: Flags, wrong_start: Floats, rng: np.random.Generator
    ) -> tuple[Bits, list[dict[int, int]]]:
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
        if self.transitions is not None and measured.obstacles:
            final = {measured.place_of[clbit] for clbit in qubit_of}
            circuit = with_noisy_readings(circuit, final, self.flip_rates, self.transitions)
        if self.cz_error:
            circuit = with_cz_errors(circuit, self.cz_error)
        if wrong_start.any():
            used = {*active, *measured.qubit_of.values()}
            circuit = with_wrong_starts(circuit, {q: wrong_start[q] for q in sorted(used)})
        clbits, states[:, unread] = simulate(circuit, unread, len(active), len(states), rng)
        states[:, list(qubit_of.values())] = clbits[:, list(qubit_of)]
        return clbits, rounds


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
