"""Backends with correlated readout errors, which Aer's noise models cannot simulate."""

from .correlated_backend import CorrelatedReadoutBackend
from .reference_device import reference_backend
from .replay_backend import ReplayBackend

__all__ = ["CorrelatedReadoutBackend", "ReplayBackend", "reference_backend"]
