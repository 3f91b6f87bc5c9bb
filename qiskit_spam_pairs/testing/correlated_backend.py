"""A simulated device that misreads its qubits shot by shot."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.providers import BackendV2
from qiskit_aer import AerSimulator

from .. import upstream
from ..bits import Bits, Floats, freeze, from_integers
from ..errors import SpamPairsError
from ..execution.devices import device_coordinates, device_coupling
from ..inputs.arguments import index_list
from ..inputs.measurement_map import MeasurementMap
from .base import ShotBackend, classical_state

_WIDEST_STATEVECTOR = 20


class CorrelatedReadoutBackend(ShotBackend):
    """Runs circuits without gate errors, then applies correlated errors to the final readings.

    Circuits of X gates are evaluated directly and others by Aer. Mid-circuit measurements are
    returned without error. It works with ``run`` and with every Sampler.

    Args:
        flip_rates: For each qubit, (P(1|0), P(0|1)).
        spectator_effects: Entries (qubit, spectators, shift). While all of ``spectators``, one
            qubit or several, are in 1, ``shift`` is added to the qubit's flip rate. A pair of
            shifts gives one for each state of the qubit.
        joint_flips: Entries (qubits, probability) of qubits that also flip all together.
        coupling_map: The couplings. By default every qubit is coupled to every other.
        coordinates: An (x, y) position for each qubit.
        seed: Makes the sequence of runs reproducible. Each circuit has its own noise.
        name: The backend's name.

    Attributes:
        flip_rates: As given, in an array.
        spectator_effects: As given, with the spectators as a tuple and the shift as a pair.
        joint_flips: As given.
    """

    def __init__(
        self,
        flip_rates: ArrayLike,
        *,
        spectator_effects: Iterable[tuple[int, int | Sequence[int], Any]] = (),
        joint_flips: Iterable[tuple[Sequence[int], float]] = (),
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
            joint = tuple(
                (index_list(qubits, "joint_flips"), float(p)) for qubits, p in joint_flips
            )
        except (TypeError, ValueError) as error:
            raise SpamPairsError(
                "Give `flip_rates` as pairs, `spectator_effects` as (qubit, spectators, shift) and "
                "`joint_flips` as (qubits, probability)."
            ) from error
        chances = np.append(rates, [chance for _, chance in joint])
        if rates.shape[1:] != (2,) or not ((chances >= 0) & (chances <= 1)).all():
            raise SpamPairsError("Give two flip rates per qubit, and all probabilities in [0, 1].")
        named = [q for qubit, others, _ in effects for q in (qubit, *others)]
        named += [qubit for qubits, _ in joint for qubit in qubits]
        if not all(0 <= qubit < len(rates) for qubit in named):
            raise SpamPairsError(
                f"An effect names a qubit beyond the {len(rates)} of `flip_rates`."
            )
        super().__init__(name, range(len(rates)), coupling_map, seed)
        freeze(rates)
        self.flip_rates, self.spectator_effects, self.joint_flips = rates, effects, joint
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
        readings = np.empty(prepared.shape, dtype=np.uint8)
        for start in range(0, len(prepared), 1 << 14):
            true = prepared[start : start + (1 << 14)]
            rates = np.where(true, self.flip_rates[:, 1], self.flip_rates[:, 0])
            for qubit, spectators, shifts in self.spectator_effects:
                rates[:, qubit] += true[:, spectators].all(axis=1) * np.take(shifts, true[:, qubit])
            read = true ^ (rng.random(true.shape) < rates)
            for qubits, chance in self.joint_flips:
                read[:, qubits] ^= rng.random((len(true), 1)) < chance
            readings[start : start + len(true)] = read
        return readings

    def _sample(
        self, circuit: QuantumCircuit, shots: int, rng: np.random.Generator, exact_shots: bool
    ) -> Bits:
        if circuit.num_qubits > self.num_qubits:
            raise SpamPairsError(
                f"The circuit has {circuit.num_qubits} qubits and the backend {self.num_qubits}."
            )
        states = np.zeros((shots, self.num_qubits), dtype=np.uint8)
        clbits = np.zeros((shots, circuit.num_clbits), dtype=np.uint8)
        classical = classical_state(circuit)
        if classical is None:
            measured = MeasurementMap(circuit)
            qubit_of = {c: q for c, q in measured.qubit_of.items() if c not in measured.obstacles}
            active = sorted(measured.active)
            # Spectators act through their state whether or not the circuit measures them.
            unread = [qubit for qubit in active if qubit not in qubit_of.values()]
            clbits, states[:, unread] = _simulate(circuit, unread, len(active), shots, rng)
            states[:, list(qubit_of.values())] = clbits[:, list(qubit_of)]
        else:
            states[:, : circuit.num_qubits], qubit_of = classical
        clbits[:, list(qubit_of)] = self.read_out(states, seed=rng)[:, list(qubit_of.values())]
        return clbits


def _simulate(
    circuit: QuantumCircuit, unread: list[int], active: int, shots: int, rng: np.random.Generator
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
