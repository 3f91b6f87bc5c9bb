"""A law: with a perfect readout, both primitives give what the circuit really holds."""

import numpy as np
import pytest
from qiskit_experiments.data_processing import LocalReadoutMitigator

from qiskit_spam_pairs import (
    PairCorrelatedEstimator,
    PairCorrelatedMitigator,
    PairCorrelatedSampler,
    SpamPairsWarning,
)

from ..support.dynamic_circuits import SIZE, Device, RandomProgram

ANGLES, SHOTS = np.array([0.4, 2.3]), 800
LABELS = ["IIZ", "IZI", "ZII", "ZZZ", "IIX", "IYI", "XII", "XYI", "XIX"]
every_kind = pytest.mark.parametrize("seed", range(len(RandomProgram.KINDS)))


def perfect():
    stock = LocalReadoutMitigator([np.eye(2)] * SIZE, qubits=range(SIZE))
    return PairCorrelatedMitigator.from_local(stock, shots=10**8)


@every_kind
def test_the_estimator(seed):
    program = RandomProgram(seed)
    circuit = program.circuit.measure_all(inplace=False) if seed % 2 else program.circuit
    estimator = PairCorrelatedEstimator(Device(seed_simulator=seed), perfect(), shot_budget=0)
    pub = circuit, np.reshape(LABELS, (-1, 1)).tolist(), ANGLES[:, None]
    data = estimator.run([pub], precision=0.04).result()[0].data
    truth = [[program.mean(angle, label) for angle in ANGLES] for label in LABELS]
    assert (abs(data.evs - truth) < 4.5 * data.stds).all() and data.stds.max() < 0.045


@every_kind
def test_the_sampler(seed):
    program = RandomProgram(seed)
    circuit = program.circuit.measure_all(inplace=False)
    sampler = PairCorrelatedSampler(
        Device(seed_simulator=seed), perfect(), shot_budget=0, corrected=True
    )
    with pytest.warns(SpamPairsWarning, match="stay as they were read"):
        (result,) = sampler.run([(circuit, ANGLES[:, None])], shots=SHOTS).result()
    distributions = result.quasi_probabilities(clbits=["log", "meas"])
    means, errors = result.expectation_value("ZIZZZ", clbits=["log", "meas"])
    signs = np.array([(-1) ** (value & 0b10111).bit_count() for value in range(32)])
    for point, angle in enumerate(ANGLES):
        chances = program.chances(angle)
        unsteering = chances.reshape(32, 8).sum(axis=1)
        assert_drawn_from(chances, result.join_data().get_int_counts(point))
        assert_drawn_from(unsteering, {k: v * SHOTS for k, v in distributions[point].items()})
        assert abs(means[point] - signs @ unsteering) < 4.5 * errors[point] < 0.17


def assert_drawn_from(chances, counts):
    seen, due = np.array([counts.get(value, 0) for value in range(len(chances))]), chances * SHOTS
    assert (abs(seen - due) < 5 * due**0.5 + 2 * (due > 0) + 1e-3).all()
