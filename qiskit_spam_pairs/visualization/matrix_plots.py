"""The assignment matrix of a small register, and how it misses the measured columns."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize, SymLogNorm
from matplotlib.figure import Figure

from ..bits import Bits, Floats, all_states, encode, to_strings
from ..diagnostics.matrices import measured_columns
from ..errors import SpamPairsError
from ..mitigator import PairCorrelatedMitigator, calibration_of
from ..model.norms import scaled_frobenius_norm
from .style import DIVERGING, new_figure

_MAX_QUBITS = 12
_MAX_PIXELS = 128
_MAX_TICKS = 16


def plot_assignment_matrix(mitigator: PairCorrelatedMitigator) -> Figure:
    """T_est - I, and T_est - T_meas on the states that were prepared, for up to 12 qubits.

    Beyond 7 qubits, each pixel shows the largest entry of its block.
    """
    calibration = calibration_of(mitigator)
    size, moments = calibration.model.size, calibration.moments
    if size > _MAX_QUBITS:
        raise SpamPairsError(
            f"A matrix on {size} qubits cannot be drawn; the limit is {_MAX_QUBITS}. Use "
            "plot_chip_map or plot_correlators."
        )
    panels = 1 if moments is None else 2
    figure = new_figure(mitigator, "Assignment matrix", 6.2 * panels, 5.6)
    axes = figure.subplots(1, panels, squeeze=False)[0]
    matrix, states = mitigator.assignment_matrix(), all_states(size)
    if moments is not None:
        residual = matrix[:, encode(moments.states, range(size))]
        residual -= measured_columns(moments, range(len(moments.states)))
        top = max(np.abs(residual).max(), 1e-6)
        _draw(figure, axes[1], residual, moments.states, Normalize(-top, top))
        norm = scaled_frobenius_norm(residual)
        axes[1].set_title(
            rf"$T_\mathrm{{est}} - T_\mathrm{{meas}}$ (scaled Frobenius norm {norm:.2g})"
        )
    matrix[np.diag_indices_from(matrix)] -= 1
    top = max(np.abs(matrix).max(), 1e-2)
    _draw(figure, axes[0], matrix, states, SymLogNorm(1e-2, vmin=-top, vmax=top))
    axes[0].set_title(r"$T_\mathrm{est} - I$")
    return figure


def _draw(figure: Figure, axes: Axes, matrix: Floats, prepared: Bits, norm: Normalize) -> None:
    rows, columns = matrix.shape
    for axis in (0, 1):
        starts = np.unique(
            np.linspace(0, matrix.shape[axis], _MAX_PIXELS, endpoint=False).astype(int)
        )
        high, low = (each.reduceat(matrix, starts, axis=axis) for each in (np.maximum, np.minimum))
        matrix = np.where(high > -low, high, low)
    extent = -0.5, columns - 0.5, rows - 0.5, -0.5
    image = axes.imshow(
        matrix, norm=norm, cmap=DIVERGING, extent=extent, aspect="auto", interpolation="none"
    )
    figure.colorbar(image, shrink=0.8)
    for side, states in [(axes.xaxis, prepared), (axes.yaxis, all_states(prepared.shape[1]))]:
        ticks = np.arange(0, len(states), -(-len(states) // _MAX_TICKS))
        side.set_ticks(ticks, to_strings(states[ticks]), size=7, family="monospace")
    axes.tick_params("x", labelrotation=90)
    axes.set(xlabel="prepared", ylabel="measured")
