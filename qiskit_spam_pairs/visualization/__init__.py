"""Figures of a calibration. Each returns a matplotlib ``Figure``, drawn without pyplot."""

from .chip_map import plot_chip_map
from .correlator_plots import plot_correlators, plot_strength_against_distance
from .matrix_plots import plot_assignment_matrix

__all__ = [
    "plot_assignment_matrix",
    "plot_chip_map",
    "plot_correlators",
    "plot_strength_against_distance",
]
