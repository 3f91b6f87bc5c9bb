"""The figures of a calibration. Their colours stay distinct under each kind of colour blindness."""

from __future__ import annotations

import io
import math
from typing import Any

import numpy as np
import pandas as pd
import rustworkx as rx
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize, SymLogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch
from matplotlib.ticker import MaxNLocator, PercentFormatter
from scipy.spatial import KDTree

from ..bits import Bits, Floats, all_states, encode, to_strings
from ..errors import SpamPairsError
from ..mitigator import PairCorrelatedMitigator, calibration_of
from ..model.dense import scaled_frobenius_norm
from .effects import correlation_volume, distances, effects_table
from .paper import Correlator, correlator_a, correlator_c, measured_columns

_SPECTATOR_COLOR = "#D55E00"
_PAIR_COLOR = "#0072B2"
_PREPARATION_COLOR = "#009E73"
_MUTED_COLOR = "#BBBBBB"
_DIVERGING = "RdBu_r"
_MAX_EFFECTS = 60
_MAX_RING = 24
_STYLES: dict[str, dict[str, Any]] = {
    "spectator": {"color": _SPECTATOR_COLOR, "arrowstyle": "-|>", "linestyle": "-"},
    "pair": {"color": _PAIR_COLOR, "arrowstyle": "-", "linestyle": (0, (3, 2))},
}
_RING: dict[str, Any] = {"marker": "o", "fillstyle": "none", "linestyle": ""}
_MAX_QUBIT_TICKS = 20
_CELLS_ARE_TINY = 40
_MAX_MATRIX_QUBITS = 12
_MAX_PIXELS = 128
_MAX_STATE_TICKS = 16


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
    figure = _new_figure(
        mitigator, "Readout errors and crosstalk", max(width + 1.6, 7), max(height + 1.2, 3.2)
    )
    axes = figure.subplots()
    low = points.min(axis=0) - 1
    axes.set(xlim=(low[0], low[0] + span[0]), ylim=(low[1] + span[1], low[1]), aspect="equal")
    axes.set_axis_off()
    axes.add_collection(
        LineCollection([points[list(edge)] for edge in edges], colors=_MUTED_COLOR, zorder=1)
    )

    diameter = min(26, 44 * inches_per_step)
    _draw_qubits(figure, axes, mitigator, points, diameter)
    effects = effects_table(mitigator)
    handles = _draw_wrong_starts(
        axes, effects, dict(zip(model.qubits, points, strict=True)), diameter
    )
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
        handles=handles,
        loc="outside lower center",
        ncols=2,
        frameon=False,
        title=title,
        fontsize=max(9, width),
    )
    return figure


def _draw_wrong_starts(
    axes: Axes, effects: pd.DataFrame, places: dict[int, Floats], diameter: float
) -> list[Line2D]:
    """Draw the rings, and return their entry for the legend if there are any."""
    parts = effects[effects["kind"].isin(["preparation", "memory"])]
    chances = parts["effect"].clip(lower=0).groupby(parts["qubit"]).sum()
    chances = chances[chances > 0]
    if chances.empty:
        return []
    x, y = np.transpose([places[qubit] for qubit in chances.index])
    axes.scatter(
        x,
        y,
        s=(1.25 * diameter) ** 2,
        facecolors="none",
        edgecolors=_PREPARATION_COLOR,
        linewidths=0.4 + 2.6 * chances / chances.max(),
        zorder=2.4,
    )
    label = f"starts wrong ({len(chances)}, up to {chances.max():.2%})"
    return [Line2D([], [], color=_PREPARATION_COLOR, markeredgewidth=2, label=label, **_RING)]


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
    flaws = dict.fromkeys(verdict.dead_qubits, "dead")
    flaws |= dict.fromkeys(verdict.inverted_qubits, "inverted")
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


def plot_correlators(mitigator: PairCorrelatedMitigator) -> Figure:
    """Heat maps of A and of C for the all-0 state, with insignificant entries muted.

    Rings mark the effects found, which may show only in other prepared states.
    """
    side = 4.6 if len(mitigator.qubits) <= _CELLS_ARE_TINY else 6.4
    figure = _new_figure(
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
    ring = Line2D([], [], color="black", label=label, **_RING)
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
    figure = _new_figure(mitigator, "Crosstalk against distance", 10, 4.4)
    panels = [
        ("spectator", correlator_a(mitigator), "$|A_{ij}|$", _SPECTATOR_COLOR),
        ("pair", correlator_c(mitigator), "$|C_{ij}|$", _PAIR_COLOR),
    ]
    for axes, (kind, correlator, name, color) in zip(figure.subplots(1, 2), panels, strict=True):
        sizes, significant = np.nan_to_num(np.abs(correlator.values)), correlator.significant
        noise = pd.Series(sizes[apart & ~significant] ** 2).groupby(distance[apart & ~significant])
        axes.plot(
            noise.mean() ** 0.5, ".-", color=_MUTED_COLOR, label="insignificant entries (rms)"
        )
        entries = distance[significant], sizes[significant]
        axes.plot(*entries, "o", color=color, markersize=4, label="significant entry")
        found = effects[effects["kind"] == kind]
        rings, label = (found["distance"], found["effect"].abs()), "effect found, at its strongest"
        axes.plot(*rings, color="black", markersize=8, label=label, **_RING)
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
    norm, colors = Normalize(-top, top), colormaps[_DIVERGING].with_extremes(bad="white")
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
    ticks = np.arange(0, len(labels), -(-len(labels) // _MAX_QUBIT_TICKS))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_ticks(ticks, labels[ticks].astype(str), size=8)


def plot_assignment_matrix(mitigator: PairCorrelatedMitigator) -> Figure:
    """T_est - I, and T_est - T_meas on the states that were prepared, for up to 12 qubits.

    Beyond 7 qubits, each pixel shows the largest entry of its block.
    """
    calibration = calibration_of(mitigator)
    size, moments = calibration.model.size, calibration.moments
    if size > _MAX_MATRIX_QUBITS:
        raise SpamPairsError(
            f"A matrix on {size} qubits cannot be drawn; the limit is {_MAX_MATRIX_QUBITS}. Use "
            "plot_chip_map or plot_correlators."
        )
    panels = 1 if moments is None else 2
    figure = _new_figure(mitigator, "Assignment matrix", 6.2 * panels, 5.6)
    axes = figure.subplots(1, panels, squeeze=False)[0]
    matrix, states = mitigator.assignment_matrix(), all_states(size)
    if moments is not None:
        residual = matrix[:, encode(moments.states, range(size))]
        residual -= measured_columns(moments, range(len(moments.states)))
        top = max(np.abs(residual).max(), 1e-6)
        _draw_matrix(figure, axes[1], residual, moments.states, Normalize(-top, top))
        norm = scaled_frobenius_norm(residual)
        axes[1].set_title(
            rf"$T_\mathrm{{est}} - T_\mathrm{{meas}}$ (scaled Frobenius norm {norm:.2g})"
        )
    matrix[np.diag_indices_from(matrix)] -= 1
    top = max(np.abs(matrix).max(), 1e-2)
    _draw_matrix(figure, axes[0], matrix, states, SymLogNorm(1e-2, vmin=-top, vmax=top))
    axes[0].set_title(r"$T_\mathrm{est} - I$")
    return figure


def _draw_matrix(
    figure: Figure, axes: Axes, matrix: Floats, prepared: Bits, norm: Normalize
) -> None:
    rows, columns = matrix.shape
    for axis in (0, 1):
        starts = np.unique(
            np.linspace(0, matrix.shape[axis], _MAX_PIXELS, endpoint=False).astype(int)
        )
        high, low = (each.reduceat(matrix, starts, axis=axis) for each in (np.maximum, np.minimum))
        matrix = np.where(high > -low, high, low)
    extent = -0.5, columns - 0.5, rows - 0.5, -0.5
    image = axes.imshow(
        matrix, norm=norm, cmap=_DIVERGING, extent=extent, aspect="auto", interpolation="none"
    )
    figure.colorbar(image, shrink=0.8)
    for side, states in [(axes.xaxis, prepared), (axes.yaxis, all_states(prepared.shape[1]))]:
        ticks = np.arange(0, len(states), -(-len(states) // _MAX_STATE_TICKS))
        side.set_ticks(ticks, to_strings(states[ticks]), size=7, family="monospace")
    axes.tick_params("x", labelrotation=90)
    axes.set(xlabel="prepared", ylabel="measured")


class _NotebookFigure(Figure):
    """A notebook draws a plain ``Figure`` only once pyplot has made one. This one draws itself."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def _new_figure(
    mitigator: PairCorrelatedMitigator, title: str, width: float, height: float
) -> Figure:
    figure = _NotebookFigure(figsize=(width, height), layout="constrained")
    FigureCanvasAgg(figure)
    backend = mitigator.provenance.backend
    # The backend's name is the user's text, in which a dollar sign is not mathematics.
    figure.suptitle(f"{title}: {backend}" if backend else title, parse_math=False, usetex=False)
    return figure
