import numpy as np
import pytest

from .devices import calibrate, small_device


@pytest.fixture
def rng():
    return np.random.default_rng(2020)


@pytest.fixture(scope="session")
def mitigator():
    """A calibration of ``small_device``."""
    return calibrate(small_device(), 20_000)


@pytest.fixture(scope="session")
def counts():
    return {"00000": 410, "00001": 22, "01001": 31, "10110": 140, "11011": 37, "11111": 360}
