"""What a calibration says about the chip: a report, tables, and the paper's quantities."""

from ..model.dense import max_norm, scaled_frobenius_norm
from .effects import compare_calibrations, correlation_volume, effects_table
from .paper import (
    correlator_a,
    correlator_b,
    correlator_c,
    mean_fields,
    single_qubit_matrices,
    single_qubit_spam_errors,
    total_spam_error,
    transition_matrix,
)
from .report import save_report

__all__ = [
    "compare_calibrations",
    "correlation_volume",
    "correlator_a",
    "correlator_b",
    "correlator_c",
    "effects_table",
    "max_norm",
    "mean_fields",
    "save_report",
    "scaled_frobenius_norm",
    "single_qubit_matrices",
    "single_qubit_spam_errors",
    "total_spam_error",
    "transition_matrix",
]
