import pytest

from qiskit_spam_pairs.backends import jobs

from .common import small_server


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr(jobs, "_RETRY_SECONDS", (0, 0, 0))


@pytest.fixture
def server():
    return small_server()
