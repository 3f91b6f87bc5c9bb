"""What the figures share. The colours stay distinct under each kind of colour blindness."""

from __future__ import annotations

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from ..mitigator import PairCorrelatedMitigator

SPECTATOR_COLOR = "#D55E00"
PAIR_COLOR = "#0072B2"
PREPARATION_COLOR = "#009E73"
MUTED_COLOR = "#BBBBBB"
DIVERGING = "RdBu_r"


def new_figure(
    mitigator: PairCorrelatedMitigator, title: str, width: float, height: float
) -> Figure:
    figure = Figure(figsize=(width, height), layout="constrained")
    FigureCanvasAgg(figure)
    backend = mitigator.provenance.backend
    # The backend's name is the user's text, in which a dollar sign is not mathematics.
    figure.suptitle(f"{title}: {backend}" if backend else title, parse_math=False, usetex=False)
    return figure
