from contextlib import nullcontext

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp

from qiskit_spam_pairs import PairCorrelatedMitigator
from qiskit_spam_pairs.testing import CorrelatedReadoutBackend

from ..support.devices import (
    ghz_states,
    matrix_counts,
    small_device,
    to_counts,
    true_matrix,
    vector_counts,
    warnings_among,
)

DEVICE = CorrelatedReadoutBackend(
    [(0.01, 0.02), (0.02, 0.03), (0.02, 0.05)],
    spectator_effects=[(2, 0, 0.15)],
    joint_flips=[((0, 1), 0.08)],
)
STATE = np.array([0.4, 0, 0, 0.1, 0, 0, 0, 0.5])
OBSERVABLES = [
    SparsePauliOp("IZZ"),
    SparsePauliOp("ZII"),
    SparsePauliOp(["IIZ", "IZI", "ZZZ"], [1, 1, -0.5]),
]


@pytest.mark.parametrize(
    ("options", "calibration_shots", "shots"),
    [
        ({}, 10**6, 1000),
        ({}, 1000, 10**7),
        ({"estimator": "filtered", "neighborhoods": {2: [0]}}, 1000, 10**7),
    ],
)
def test_standard_error_is_the_scatter_over_repeats(options, calibration_shots, shots, rng):
    truth = true_matrix(DEVICE)
    exact = [operator.to_matrix().diagonal().real @ STATE for operator in OBSERVABLES]
    scores = []
    with warnings_among("model misses", "quality is bad") if options else nullcontext():
        for _ in range(150):
            calibration = matrix_counts(rng.multinomial(calibration_shots, truth.T).T)
            mitigator = PairCorrelatedMitigator.from_counts(calibration, **options)
            counts = vector_counts(rng.multinomial(shots, truth @ STATE))
            means, errors = np.transpose(
                [mitigator.expectation_value(counts, each) for each in OBSERVABLES]
            )
            scores.append((means - exact) / errors)
    assert np.sqrt(np.mean(np.square(scores), axis=0)) == pytest.approx(1, abs=0.2)


def test_terms_of_a_hamiltonian_are_correlated(mitigator, rng):
    counts = to_counts(small_device().read_out(ghz_states(5, 10_000, rng), seed=rng))
    errors = [
        mitigator.expectation_value(counts, {"IIIIZ": 1, "IIZII": sign})[1] for sign in (1, -1)
    ]
    assert errors[0] > 2 * errors[1]  # they would be equal for independent terms


@pytest.mark.parametrize("method", ["exact", "local"])
def test_shots_that_all_agree_are_not_certain(mitigator, method):
    mean, error = mitigator.expectation_value({"0": 10}, "Z", [1], method=method)
    assert 1 < mean < 1 + 2 * error
