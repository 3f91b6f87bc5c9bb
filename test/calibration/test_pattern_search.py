import numpy as np
import pytest

from qiskit_spam_pairs.calibration.pattern_search import PatternSearch
from qiskit_spam_pairs.calibration.regression import Response


@pytest.mark.parametrize("seed", range(12))
def test_rounding_does_not_choose_between_equivalent_patterns(seed):
    """Summing the states in another order rounds differently, as another processor does."""
    rng = np.random.default_rng(seed)
    states = rng.integers(0, 2, (64, 8), dtype=np.uint8)
    rates = 0.02 + 0.05 * states[:, 1]
    for _ in range(4):
        qubits = rng.choice(8, 3, replace=False)
        rates += rng.uniform(0.01, 0.04) * (states[:, qubits] == rng.integers(0, 2, 3)).all(axis=1)
    rates = rng.binomial(10_000, rates) / 10_000

    def patterns(order):
        response = Response(states[order], (0,), rates[order], np.full(64, 1e4), np.zeros(64))
        return frozenset(PatternSearch(response, range(1, 8), threshold=14).run().patterns)

    chosen = {patterns(rng.permutation(64)) for _ in range(5)}
    assert len(chosen) == 1
    assert chosen.pop()
