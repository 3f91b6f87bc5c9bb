"""Figures of a calibration. Each returns a matplotlib ``Figure``, drawn without pyplot."""

from .diagnostics.figures import (
    plot_assignment_matrix,
    plot_chip_map,
    plot_correlators,
    plot_strength_against_distance,
)

__all__ = [
    "plot_assignment_matrix",
    "plot_chip_map",
    "plot_correlators",
    "plot_strength_against_distance",
]
