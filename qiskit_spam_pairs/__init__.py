"""Calibrate and correct correlated readout errors with Qiskit Experiments.

What is public is named in ``__all__`` here and in ``diagnostics``, ``visualization`` and
``testing``. Every other module is internal.
"""

from .analysis import PairCorrelatedReadoutAnalysis
from .calibration.neighborhoods import moore_neighborhoods
from .covariances import covariance
from .errors import SpamPairsError, SpamPairsWarning
from .experiment import PairCorrelatedReadoutExperiment
from .former_modules import register_former_modules as _register_former_modules
from .mitigator import PairCorrelatedMitigator
from .primitives.estimator import PairCorrelatedEstimator
from .primitives.retrieval import retrieve_job
from .primitives.sampler import PairCorrelatedSampler

_register_former_modules()

__version__ = "0.4.0"

__all__ = [
    "PairCorrelatedEstimator",
    "PairCorrelatedMitigator",
    "PairCorrelatedReadoutAnalysis",
    "PairCorrelatedReadoutExperiment",
    "PairCorrelatedSampler",
    "SpamPairsError",
    "SpamPairsWarning",
    "covariance",
    "moore_neighborhoods",
    "retrieve_job",
]
