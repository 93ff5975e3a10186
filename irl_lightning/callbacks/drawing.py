"""Three small panels as one image."""

import warnings
from dataclasses import dataclass

import numpy as np
from matplotlib import rc_context
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

MAX_LABEL = 24
MAX_TICKS = 5
_STYLE = {
    # Labels are the user's own: "$" in one is a dollar sign.
    "text.parse_math": False,
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    # A fixed place for titles spares matplotlib a trial layout of every axis.
    "axes.titley": 1.0,
}


@dataclass
class Panel:
    title: str
    fitted: np.ndarray  # [B, lines]
    reference: np.ndarray | None
    reference_kind: str


@dataclass
class Curves:
    """Averages along one state column, at B points."""

    column: str
    x: np.ndarray  # [B]
    ticks: list[str] | None  # the labels of a categorical column
    actions: list[str]
    panels: list[Panel]


def draw(curves: Curves) -> np.ndarray:
    """An RGB image, [height, width, 3]."""
    with rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure = Figure(figsize=(9.6, 3.2), dpi=100)
        for place, panel in enumerate(curves.panels):
            _draw_panel(figure, place, panel, curves)
        handles = [Line2D([], [], color=f"C{a}") for a in range(len(curves.actions))]
        labels = [_short(action) for action in curves.actions]
        figure.legend(handles, labels, loc="lower center", ncols=len(labels), frameon=False)
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        return np.asarray(canvas.buffer_rgba())[..., :3].copy()


def _draw_panel(figure: Figure, place: int, panel: Panel, curves: Curves) -> None:
    axes = figure.add_axes((0.065 + 0.325 * place, 0.26, 0.265, 0.64))
    lone = len(curves.x) == 1 or curves.ticks is not None
    for line, fitted in enumerate(panel.fitted.T):
        color = "0.2" if panel.fitted.shape[1] == 1 else f"C{line}"
        axes.plot(curves.x, fitted, color=color, marker="_" if lone else "")
        if panel.reference is not None:
            axes.plot(curves.x, panel.reference[:, line], ".", color=color, markersize=4)
    axes.set_title(panel.title + ("" if panel.reference is None else f" (dots: {panel.reference_kind})"))
    axes.set_xlabel(_short(curves.column))
    axes.xaxis.set_label_coords(0.5, -0.14)
    axes.yaxis.set_label_coords(0, 0.5)
    axes.yaxis.set_major_locator(MaxNLocator(MAX_TICKS - 1))
    if curves.ticks is None:
        axes.xaxis.set_major_locator(MaxNLocator(MAX_TICKS - 1))
    else:
        step = -(-len(curves.ticks) // MAX_TICKS)
        axes.set_xticks(curves.x[::step], [_short(tick, 10) for tick in curves.ticks[::step]])


def _short(label: str, limit: int = MAX_LABEL) -> str:
    return label if len(label) <= limit else label[: limit - 1] + "…"
