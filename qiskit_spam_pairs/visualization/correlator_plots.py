"""The A and C correlators, as heat maps and against distance."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from ..diagnostics import correlation_volume, correlator_a, correlator_c, effects_table
from ..diagnostics.correlators import Correlator
from ..diagnostics.effects import distances
from ..mitigator import PairCorrelatedMitigator, calibration_of
from .style import DIVERGING, MUTED_COLOR, PAIR_COLOR, SPECTATOR_COLOR, new_figure

_MAX_TICKS = 20
_CELLS_ARE_TINY = 40


def plot_correlators(mitigator: PairCorrelatedMitigator) -> Figure:
    """Heat maps of A and of C for the all-0 state, with insignificant entries muted.

    Rings mark the effects found, which may show only in other prepared states.
    """
    side = 4.6 if len(mitigator.qubits) <= _CELLS_ARE_TINY else 6.4
    figure = new_figure(
        mitigator, "Correlators with all other qubits in 0", 2 * side + 2, side + 0.7
    )
    left, right = figure.subplots(1, 2)
    effects = effects_table(mitigator)
    pairs = effects[effects["kind"] == "pair"]
    mirrored = pairs.rename(columns={"qubit": "other", "other": "qubit"})
    _heat_map(figure, left, correlator_a(mitigator), effects[effects["kind"] == "spectator"])
    _heat_map(figure, right, correlator_c(mitigator), pd.concat([pairs, mirrored]))
    left.set(
        title="$A_{ij}$: flip rate of $i$ added by $j$ in 1",
        xlabel="spectator $j$",
        ylabel="qubit $i$",
    )
    right.set(title="$C_{ij}$: covariance of the readings", xlabel="qubit $j$", ylabel="qubit $i$")
    label = "effect found, in this or another prepared state (pale entries are not significant)"
    ring = Line2D([], [], color="black", marker="o", fillstyle="none", linestyle="", label=label)
    figure.legend(handles=[ring], loc="outside lower center", frameon=False)
    return figure


def plot_strength_against_distance(mitigator: PairCorrelatedMitigator) -> Figure:
    """The size of A, of C and of the effects found, by distance, with the correlation volume."""
    volume = correlation_volume(mitigator)
    calibration = calibration_of(mitigator)
    distance = distances(calibration)
    apart = (distance > 0) & np.isfinite(distance)
    farthest = distance[apart].max(initial=1)
    effects = effects_table(mitigator)
    figure = new_figure(mitigator, "Crosstalk against distance", 10, 4.4)
    panels = [
        ("spectator", correlator_a(mitigator), "$|A_{ij}|$", SPECTATOR_COLOR),
        ("pair", correlator_c(mitigator), "$|C_{ij}|$", PAIR_COLOR),
    ]
    for axes, (kind, correlator, name, color) in zip(figure.subplots(1, 2), panels, strict=True):
        sizes, significant = np.nan_to_num(np.abs(correlator.values)), correlator.significant
        noise = pd.Series(sizes[apart & ~significant] ** 2).groupby(distance[apart & ~significant])
        axes.plot(noise.mean() ** 0.5, ".-", color=MUTED_COLOR, label="insignificant entries (rms)")
        axes.plot(
            distance[significant],
            sizes[significant],
            "o",
            color=color,
            markersize=4,
            label="significant entry",
        )
        found = effects[effects["kind"] == kind]
        axes.plot(
            found["distance"],
            found["effect"].abs(),
            "o",
            color="black",
            fillstyle="none",
            markersize=8,
            label="effect found, at its strongest",
        )
        if np.isfinite(volume.radius):
            reach = f"correlation volume: radius {volume.radius:g}, k = {volume.qubits}"
            axes.axvline(volume.radius + 0.3, color="black", linestyle=":", label=reach)
        unit = "hops" if calibration.provenance.coupling is not None else "lattice steps"
        axes.set(xlabel=f"distance ({unit})", ylabel=name, xlim=(0, farthest + 0.8))
        if sizes[apart].any():
            axes.set_yscale("log")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    handles = [Line2D([], []) for _ in axes.get_lines()]
    for handle, line in zip(handles, axes.get_lines(), strict=True):
        handle.update_from(line)
    handles[1].set_color("0.3")
    figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False, fontsize=9)
    return figure


def _heat_map(figure: Figure, axes: Axes, correlator: Correlator, effects: pd.DataFrame) -> None:
    order = np.argsort(correlator.qubits)
    labels = np.array(correlator.qubits)[order]
    square = np.ix_(order, order)
    values, significant = correlator.values[square], correlator.significant[square]
    # Never zoom in so far that noise fills the scale.
    noise = 5 * np.nan_to_num(correlator.errors).mean()
    top = max(np.abs(values[significant]).max(initial=1e-9), noise)
    norm, colors = Normalize(-top, top), colormaps[DIVERGING].with_extremes(bad="white")
    image = axes.imshow(
        values, norm=norm, cmap=colors, alpha=np.where(significant, 1, 0.2), interpolation="none"
    )
    figure.colorbar(image, shrink=0.8)
    rows, columns = (np.searchsorted(labels, effects[key]) for key in ("qubit", "other"))
    if len(labels) > _CELLS_ARE_TINY:
        places = np.nonzero(significant)
        axes.scatter(places[1], places[0], c=values[places], s=36, norm=norm, cmap=colors)
    for color, width in [("white", 2.2), ("black", 0.8)]:
        axes.scatter(columns, rows, s=60, facecolors="none", edgecolors=color, linewidths=width)
    ticks = np.arange(0, len(labels), -(-len(labels) // _MAX_TICKS))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_ticks(ticks, labels[ticks].astype(str), size=8)
