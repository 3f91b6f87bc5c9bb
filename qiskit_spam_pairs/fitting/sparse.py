"""Forwards to the new place, until its importers have switched."""

from .sparse_fit import SparseEstimator as SparseEstimator
from .sparse_fit import SparseFit as SparseFit
