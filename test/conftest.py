import os

# Each test worker has a core, and more threads than cores slow all of them down.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pytest

from .support.devices import calibrate, small_device, to_bits, to_counts


@pytest.fixture
def rng():
    return np.random.default_rng(2020)


@pytest.fixture(scope="session")
def mitigator():
    """A calibration of ``small_device``."""
    return calibrate(small_device(), 20_000)


@pytest.fixture(scope="session")
def counts():
    """A mixture of three states, as ``small_device`` reads it."""
    states = np.repeat(
        [to_bits(label) for label in ("00000", "10110", "11111")], [450, 150, 400], 0
    )
    return to_counts(small_device().read_out(states, seed=0))
