"""Simulated devices, and shortcuts for calibrating and reading them."""

import uuid
from contextlib import contextmanager
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2, JobStatus, JobV1, Options
from qiskit.result import Result

from qiskit_spam_pairs import (
    PairCorrelatedMitigator,
    PairCorrelatedReadoutExperiment,
    SpamPairsWarning,
)
from qiskit_spam_pairs.mitigator import calibration_of
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend, reference_backend

# Q14, Q13, Q12 and Q11 of ibmq_16_melbourne, from the paper's appendix, with spectators in 0.
MELBOURNE_RATES = [(0.004, 0.099), (0.060, 0.125), (0.014, 0.051), (0.001, 0.063)]
MELBOURNE_A41 = 0.047


@contextmanager
def warnings_among(*phrases):
    """Expect at least one warning of ours, and none that lacks all of these phrases."""
    with pytest.warns(SpamPairsWarning) as caught:
        yield caught
    messages = {str(each.message) for each in caught if each.category is SpamPairsWarning}
    assert not [message for message in messages if not any(each in message for each in phrases)]


def bad_quality(cause):
    """Expect that warning about a calibration, for this cause, and no other."""
    return pytest.warns(SpamPairsWarning, match=f"quality is bad.*{cause}")


def chain(size):
    return [(qubit, qubit + 1) for qubit in range(size - 1)]


def melbourne(size=4, offset=0, seed=0):
    """The paper's four qubits, placed in a chain of ordinary ones."""
    rates = np.random.default_rng(seed).uniform([0.003, 0.01], [0.015, 0.04], (size, 2))
    rates[offset : offset + 4] = MELBOURNE_RATES
    effects = [(offset + 3, offset, MELBOURNE_A41)]
    return CorrelatedReadoutBackend(
        rates, spectator_effects=effects, coupling_map=chain(size), seed=seed
    )


def small_device(seed=0):
    """Five qubits with one-way, mutual and two-spectator effects, and a pair."""
    return CorrelatedReadoutBackend(
        [(0.01, 0.04), (0.02, 0.06), (0.005, 0.03), (0.03, 0.05), (0.015, 0.08)],
        spectator_effects=[(0, 3, 0.06), (3, 0, (0.04, 0.0)), (2, (1, 4), 0.05)],
        joint_flips=[((1, 4), 0.03)],
        coupling_map=chain(5),
        seed=seed,
    )


class Job(JobV1):
    def __init__(self, backend, result):
        super().__init__(backend, str(uuid.uuid4()))
        self._result = result

    def result(self):
        if self._result is None:
            raise RuntimeError("the fridge warmed up")
        return self._result

    def status(self):
        return JobStatus.DONE if self._result else JobStatus.ERROR

    def submit(self):
        pass


class ThirdPartyBackend(BackendV2):
    """Returns no header, and memory only if told to."""

    def __init__(self, fail=(), refuse=(), memory=False):
        super().__init__(name="third_party")
        self.device, self.batches = small_device(), []
        self.fail, self.refuse, self.memory = fail, refuse, memory

    target = property(lambda self: self.device.target)
    max_circuits = None

    @classmethod
    def _default_options(cls):
        return Options(shots=1024)

    def run(self, circuits, shots, **_):
        self.batches.append(len(circuits))
        if len(self.batches) in self.refuse:
            raise RuntimeError("the queue is full")
        result = (
            self.device.run(
                circuits, shots=min(shots, 100_000 // len(circuits) + 4096), memory=self.memory
            )
            .result()
            .to_dict()
        )
        for each in result["results"]:
            del each["header"]
        return Job(self, None if len(self.batches) in self.fail else Result.from_dict(result))


def linked_chain(size, strength, seed=0):
    """Crosstalk both ways and joint flips on every link, so that no qubit stands alone."""
    rng = np.random.default_rng(seed)
    links = [ends for edge in chain(size) for ends in (edge, edge[::-1])]
    return CorrelatedReadoutBackend(
        rng.uniform([0.003, 0.01], [0.015, 0.04], (size, 2)),
        spectator_effects=[(i, j, rng.uniform(0.3, 1, 2) * strength) for i, j in links],
        joint_flips=[(edge, rng.uniform(0.05, 0.25) * strength) for edge in chain(size)],
        coupling_map=chain(size),
        seed=seed,
    )


def true_matrix(backend):
    """The device's exact assignment matrix, from its definition."""
    size = backend.num_qubits
    states = np.arange(2**size)
    bits = states[:, None] >> np.arange(size) & 1
    rates = np.where(bits, backend.flip_rates[:, 1], backend.flip_rates[:, 0])
    for qubit, spectators, shifts in backend.spectator_effects:
        rates[:, qubit] += bits[:, spectators].all(axis=1) * np.take(shifts, bits[:, qubit])
    matrix = np.ones((2**size, 2**size))
    for qubit in range(size):
        matrix *= np.where(
            bits[:, qubit, None] != bits[:, qubit], rates[:, qubit], 1 - rates[:, qubit]
        )
    for qubits, chance in backend.joint_flips:
        matrix = (1 - chance) * matrix + chance * matrix[states ^ sum(1 << q for q in qubits)]
    return matrix


def random_channel(size, kind, rng):
    """An assignment matrix that no sparse model describes."""
    matrix = true_matrix(CorrelatedReadoutBackend(rng.uniform(0.005, 0.05, (size, 2))))
    count = len(matrix)
    other = rng.dirichlet(np.full(count, 0.3), count).T
    share = {"dense": 0.1, "faint": 0.004, "permutation": 0.05}.get(kind)
    if kind == "permutation":
        other = np.eye(count)[rng.permutation(count)]
    elif kind == "one column":
        share = 0.08 * (np.arange(count) == rng.integers(count))
    return (1 - share) * matrix + share * other


def to_counts(bits):
    strings = np.ascontiguousarray(bits[:, ::-1] + ord("0"), dtype=np.uint8)
    keys, counts = np.unique(strings.view(f"S{bits.shape[1]}").ravel(), return_counts=True)
    return dict(zip(keys.astype(str).tolist(), counts.tolist(), strict=True))


def to_bits(label):
    return np.array([int(letter) for letter in label[::-1]], dtype=np.uint8)


def vector_counts(vector):
    width = len(vector).bit_length() - 1
    return {format(state, f"0{width}b"): value for state, value in enumerate(vector) if value}


def matrix_counts(matrix, states=None):
    """Columns of counts as ``from_counts`` takes them."""
    width = len(matrix).bit_length() - 1
    states = range(len(matrix)) if states is None else states
    return {format(state, f"0{width}b"): vector_counts(matrix[:, state]) for state in states}


def to_vector(distribution, width):
    vector = np.zeros(2**width)
    for key, value in distribution.items():
        vector[int(key, 2) if isinstance(key, str) else key] = value
    return vector


def design_labels(qubits, **options):
    experiment = PairCorrelatedReadoutExperiment(qubits)
    experiment.set_experiment_options(**options)
    return [circuit.metadata["state_label"] for circuit in experiment.circuits()]


@cache
def default_labels(size):
    return design_labels(range(size))


def in_one_job(labels):
    """Each state's predecessor."""
    return {label: labels[place - 1] for place, label in enumerate(labels)}


def calibration_counts(backend, shots=4096, labels=None, seed=None, previous=None):
    rng = None if seed is None else np.random.default_rng(seed)
    labels, counts = labels or default_labels(backend.num_qubits), {}
    starts = np.random.default_rng([1, 1]) if rng is None else rng
    for label, before in (previous or in_one_job(labels)).items():
        states = np.tile(to_bits(label), (shots, 1))
        if backend.reset_errors is not None:
            states ^= starts.random(states.shape) < np.choose(
                to_bits(before), backend.reset_errors.T
            )
        counts[label] = to_counts(backend.read_out(states, seed=rng))
    return counts


def calibrate(backend, shots=4096, labels=None, seed=None, **options):
    """Like running the experiment, without the cost of circuits and jobs."""
    counts = calibration_counts(backend, shots, labels, seed)
    return accepting_preparation(
        PairCorrelatedMitigator.from_counts(
            counts, coupling_map=backend.coupling_map, previous=in_one_job(list(counts)), **options
        )
    )


def accepting_preparation(mitigator):
    """As after ``separate_preparation=False``, so that it does not warn of likely wrong starts."""
    calibration = calibration_of(mitigator)
    origin = replace(calibration.provenance, accepts_preparation=True)
    return PairCorrelatedMitigator(replace(calibration, provenance=origin))


def experiment(qubits=None, backend=None, **options):
    """One that draws no figures."""
    made = PairCorrelatedReadoutExperiment(qubits, backend, **options)
    made.analysis.set_options(plot=False)
    return made


def run(backend, qubits=None, *, shots=None, **options):
    data = experiment(qubits, backend, **options).run(shots=shots)
    return PairCorrelatedMitigator.from_experiment_data(data)


@cache
def calibrated_reference(size, seed=0):
    backend = reference_backend(size, seed=seed)
    return backend, calibrate(backend, seed=seed)


def ghz_states(size, shots, rng):
    return np.repeat(rng.integers(0, 2, (shots, 1), dtype=np.uint8), size, axis=1)


def ghz_circuit(size):
    circuit = QuantumCircuit(size)
    circuit.h(0)
    for control, target in chain(size):
        circuit.cx(control, target)
    circuit.measure_all()
    return circuit


def fidelity(distribution, ideal):
    return sum(np.sqrt(max(distribution.get(key, 0), 0) * p) for key, p in ideal.items()) ** 2


def planted(backend):
    """The device's (qubit, spectator) effects and its pairs."""
    effects = {(i, j) for i, spectators, _ in backend.spectator_effects for j in spectators}
    return effects, {tuple(sorted(qubits)) for qubits, *_ in backend.joint_flips}


def found(mitigator):
    effects = {(i, j) for i, spectators in mitigator.neighborhoods.items() for j in spectators}
    return effects, set(mitigator.pairs)
