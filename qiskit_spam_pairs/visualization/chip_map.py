"""The chip, with its readout errors and its crosstalk."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import rustworkx as rx
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch
from matplotlib.ticker import PercentFormatter
from scipy.spatial import KDTree

from ..bits import Floats
from ..diagnostics import effects_table
from ..mitigator import PairCorrelatedMitigator, calibration_of
from .style import MUTED_COLOR, PAIR_COLOR, PREPARATION_COLOR, SPECTATOR_COLOR, new_figure

_MAX_EFFECTS = 60
_MAX_RING = 24
_STYLES: dict[str, dict[str, Any]] = {
    "spectator": {"color": SPECTATOR_COLOR, "arrowstyle": "-|>", "linestyle": "-"},
    "pair": {"color": PAIR_COLOR, "arrowstyle": "-", "linestyle": (0, (3, 2))},
}


def plot_chip_map(mitigator: PairCorrelatedMitigator) -> Figure:
    """Qubits coloured by mean readout error, with the 60 strongest effects between them.

    An arrow runs from a spectator to the qubit that it disturbs, and a dashed link joins a
    correlated pair. A ring marks a qubit with a preparation error.
    Qubits are at their real coordinates if the backend has them.
    """
    model = calibration_of(mitigator).model
    index = model.index_of
    couplings = mitigator.provenance.coupling or ()
    edges = [(index[a], index[b]) for a, b in couplings if a in index and b in index]
    points = _positions(mitigator, edges)
    span = np.ptp(points, axis=0) + 2
    inches_per_step = min(1.0, 11 / span.max())
    width, height = span * inches_per_step
    figure = new_figure(
        mitigator, "Readout errors and crosstalk", max(width + 1.6, 7), max(height + 1.2, 3.8)
    )
    axes = figure.subplots()
    low = points.min(axis=0) - 1
    axes.set(xlim=(low[0], low[0] + span[0]), ylim=(low[1] + span[1], low[1]), aspect="equal")
    axes.set_axis_off()
    axes.add_collection(
        LineCollection([points[list(edge)] for edge in edges], colors=MUTED_COLOR, zorder=1)
    )

    diameter = min(26, 44 * inches_per_step)
    _draw_qubits(figure, axes, mitigator, points, diameter)
    effects = effects_table(mitigator)
    rings = _draw_wrong_starts(axes, mitigator, points, diameter)
    effects = effects[effects["kind"].isin(list(_STYLES))]
    strongest = effects["effect"].abs().max()
    for row in effects.head(_MAX_EFFECTS).iloc[::-1].itertuples():
        start, end = points[index[row.other]], points[index[row.qubit]]
        # Arcs rise enough to clear the qubits beneath them, and stay within the margin.
        length = max(1, math.dist(start, end))
        bend = min(0.3 + 0.3 * length, 1.15) / length * (1.5 if row.kind == "pair" else 1)
        arrow = FancyArrowPatch(
            tuple(start),
            tuple(end),
            connectionstyle=f"arc3,rad={bend}",
            linewidth=0.8 + 2.2 * abs(row.effect) / strongest,
            mutation_scale=11,
            shrinkA=diameter / 2,
            shrinkB=diameter / 2,
            zorder=2,
            **_STYLES[row.kind],
        )
        axes.add_patch(arrow)

    handles = rings
    for kind, label in [
        ("spectator", "spectator \N{RIGHTWARDS ARROW} qubit"),
        ("pair", "correlated pair"),
    ]:
        sizes = effects["effect"][effects["kind"] == kind].abs()
        detail = f"{len(sizes)}, up to {sizes.max():.2%}" if len(sizes) else "none found"
        style = {key: _STYLES[kind][key] for key in ("color", "linestyle")}
        handles.append(Line2D([], [], linewidth=2, label=f"{label} ({detail})", **style))
    title = f"the {_MAX_EFFECTS} strongest are drawn" if len(effects) > _MAX_EFFECTS else None
    figure.legend(
        handles=handles, loc="outside lower center", ncols=2, frameon=False, title=title, fontsize=9
    )
    return figure


def _draw_wrong_starts(
    axes: Axes, mitigator: PairCorrelatedMitigator, points: Floats, diameter: float
) -> list[Line2D]:
    """Draw the rings, and return their entry for the legend if there are any."""
    chances = np.array(list(mitigator.preparation_errors.values())).max(axis=1)
    marked = chances > 0
    if not marked.any():
        return []
    axes.scatter(
        points[marked, 0],
        points[marked, 1],
        s=(1.25 * diameter) ** 2,
        facecolors="none",
        edgecolors=PREPARATION_COLOR,
        linewidths=0.4 + 2.6 * chances[marked] / chances.max(),
        zorder=2.4,
    )
    label = f"starts wrong ({marked.sum()}, up to {chances.max():.2%})"
    style: dict[str, Any] = {
        "marker": "o",
        "fillstyle": "none",
        "linestyle": "",
        "markeredgewidth": 2,
    }
    return [Line2D([], [], color=PREPARATION_COLOR, label=label, **style)]


def _draw_qubits(
    figure: Figure, axes: Axes, mitigator: PairCorrelatedMitigator, points: Floats, diameter: float
) -> None:
    errors = calibration_of(mitigator).model.average_flip_rates().mean(axis=1)
    # A few broken qubits must not flatten the scale for all the others.
    top = max(1e-4, min(errors.max(), 5 * float(np.median(errors))))
    dots = axes.scatter(
        points[:, 0],
        points[:, 1],
        c=errors,
        s=diameter**2,
        cmap="cividis_r",
        vmin=0,
        vmax=top,
        edgecolors="0.3",
        linewidths=0.5,
        zorder=2.5,
    )
    figure.colorbar(
        dots,
        label="mean readout error",
        format=PercentFormatter(1),
        extend="max" if errors.max() > top else "neither",
        fraction=0.04,
        shrink=0.8,
    )
    verdict = mitigator.verdict
    flaws = dict.fromkeys(verdict.dead_qubits, "dead") | dict.fromkeys(
        verdict.inverted_qubits, "inverted"
    )
    size = diameter * 0.44
    for qubit, (x, y), error in zip(mitigator.qubits, points, errors, strict=True):
        color = "white" if error > 0.45 * top else "black"
        axes.text(x, y, str(qubit), color=color, size=size, ha="center", va="center_baseline")
        if qubit in flaws:
            below = 0, -diameter * 0.55
            label = axes.annotate(flaws[qubit], (x, y), below, textcoords="offset points")
            label.set(size=size, weight="bold", ha="center", va="top")


def _positions(mitigator: PairCorrelatedMitigator, edges: list[tuple[int, int]]) -> Floats:
    """Scaled so that nearest neighbours are typically one step apart."""
    size = len(mitigator.qubits)
    if mitigator.provenance.coordinates is not None:
        points = np.array(mitigator.provenance.coordinates)
    elif size <= _MAX_RING:
        angles = 2 * np.pi * (np.arange(size) - 0.5) / size
        points = np.column_stack([np.sin(angles), -np.cos(angles)])
    elif 0 < len(edges) < 4 * size:
        graph: rx.PyGraph = rx.PyGraph()
        graph.add_nodes_from(range(size))
        graph.add_edges_from_no_data(edges)
        layout = rx.spring_layout(graph, pos=_unfolded(graph), k=0.5 / size**0.5, seed=0)
        points = np.array([layout[node] for node in range(size)])
    else:
        points = np.column_stack(np.divmod(np.arange(size), int(np.ceil(size**0.5)))[::-1])
    gaps = KDTree(points).query(points, k=[2])[0]
    gaps = gaps[(gaps > 0) & np.isfinite(gaps)]
    return points / (np.median(gaps) if len(gaps) else 1)


def _unfolded(graph: rx.PyGraph) -> dict[int, tuple[float, float]]:
    """Classical scaling of the hop distances: a start from which a lattice does not tangle."""
    hops = rx.distance_matrix(graph, null_value=np.nan)
    squares = np.nan_to_num(hops, nan=np.nanmax(hops)) ** 2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1)[:, None] + squares.mean()
    values, vectors = np.linalg.eigh(-centred)
    points = vectors[:, :-3:-1] * np.sqrt(values[:-3:-1].clip(min=1e-9))
    points /= 2 * np.abs(points).max()
    return {node: (x, y) for node, (x, y) in enumerate(points.tolist())}
