"""A small IBM device, and circuits whose right values are known."""

import warnings

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime import SamplerV2

from qiskit_spam_pairs import (
    PairCorrelatedEstimator,
    PairCorrelatedSampler,
    SpamPairsWarning,
    retrieve_job,
)
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend

from ..support.ibm_stand_in import Server, Service

KINDS = PairCorrelatedSampler, PairCorrelatedEstimator
WIDTH = 5


def small_server(rates=(0.01, 0.04), seed=0):
    return Server("bogota", CorrelatedReadoutBackend([rates] * WIDTH), seed)


def rotated(backend, angle=np.pi, qubits=(0, 1)):
    """Its parity is cos(angle)."""
    circuit = QuantumCircuit(len(qubits), metadata={"owner": "user"})
    circuit.rx(angle, 0)
    circuit.measure_all()
    return transpile(circuit, backend, initial_layout=qubits, optimization_level=0)


def parity_on(qubits):
    return SparsePauliOp.from_sparse_list([("Z" * len(qubits), qubits, 1)], WIDTH)


def run_parity(primitive, angle=np.pi, qubits=(0, 1), **options):
    circuit = rotated(primitive.backend(), angle, qubits)
    is_sampler = isinstance(primitive, PairCorrelatedSampler)
    return primitive.run([circuit if is_sampler else (circuit, parity_on(qubits))], **options)


def parity_in(result):
    """The mean and its error, from either primitive."""
    first = result[0]
    if hasattr(first, "expectation_value"):
        return tuple(first.expectation_value())
    return float(first.data.evs), float(first.data.stds)


def is_right(result, angle=np.pi, noise=1.2):
    """Whether the mean is cos(angle), within an error bar that its shots account for.

    A shot scatters by |sin(angle)|. Misreadings add less than `noise`, calibration included.
    """
    mean, error = parity_in(result)
    widest = (noise + 0.7 * abs(np.sin(angle))) / result[0].metadata["shots"] ** 0.5
    return abs(mean - np.cos(angle)) < 4.5 * error and error < widest


def retrieved(server, job, mitigator=None):
    """As in another process, which shares only the server."""
    return retrieve_job(Service(server), job.job_id(), mitigator)


def short_of_shots(**options):
    """Readout that is far worse than the device lists, so that the first shots miss."""
    server = small_server((0.08, 0.12))
    estimator = PairCorrelatedEstimator(SamplerV2(server.backend(), options=options))
    return server, run_parity(estimator, np.pi / 2, precision=0.03)


def with_warnings(function):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", SpamPairsWarning)
        value = function()
    return value, [str(each.message) for each in seen if each.category is SpamPairsWarning]
