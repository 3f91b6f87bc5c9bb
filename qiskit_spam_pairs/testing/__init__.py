"""Backends with correlated readout errors, which Aer's noise models cannot simulate."""

from .correlated_backend import CorrelatedReadoutBackend
from .devices import crowded_backend, imperfect_reset_backend, reference_backend
from .replay_backend import ReplayBackend

__all__ = [
    "CorrelatedReadoutBackend",
    "ReplayBackend",
    "crowded_backend",
    "imperfect_reset_backend",
    "reference_backend",
]
