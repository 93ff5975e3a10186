"""The panel that every figure is made of, and its style. Users' labels stay plain text."""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, cast

import numpy as np
from matplotlib import style
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from irl_lightning.plots.slices import Slice

# In inches. At this width, the text keeps its size on a phone.
WIDTH, HEIGHT, LINE = 3.7, 2.6, 0.19
LABEL_LENGTH = 28
MARKED_POINTS, MAX_PANELS = 15, 12
# The first six are Okabe and Ito's, which stay apart under colour blindness. Grey is kept for thin data.
COLORS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6a3d9a"]
DASHES = ["-", "--", ":", "-."]
STYLE = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titleweight": "bold",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "text.parse_math": False,
    "svg.fonttype": "none",  # the browser sets the text, and has fonts for scripts that matplotlib lacks
    "svg.hashsalt": "report",
}


class Chart(NamedTuple):
    name: str
    figure: Figure
    caption: str


@contextmanager
def house_style() -> Iterator[None]:
    """The same look whatever the user's matplotlib settings, which are put back afterwards."""
    with style.context(["default", STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        yield


def svg(figure: Figure) -> bytes:
    file = io.BytesIO()
    with house_style():
        figure.savefig(file, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"]))
    return file.getvalue()


def pixels(figure: Figure) -> np.ndarray:
    """The figure as an RGB image, [height, width, 3]."""
    canvas = FigureCanvasAgg(figure)
    with house_style():
        canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]


def short(label: object, limit: int = LABEL_LENGTH) -> str:
    """One line, without the control characters that SVG forbids. Long labels often differ at the end."""
    text = " ".join("".join(c if c.isprintable() else " " for c in str(label)).split())
    if max(text, default=" ") >= "\u2e80":  # East Asian characters are twice as wide
        limit = limit * 3 // 5
    return text if len(text) <= limit else f"{text[: limit - limit // 3 - 1]}…{text[-(limit // 3) :]}"


class Plot:
    """A panel being drawn, within `house_style`: a figure of its own, or `axes` of a larger one."""

    def __init__(
        self, title: str, x_label: str, y_label: str = "", height: float = HEIGHT, axes: Axes | None = None
    ) -> None:
        if axes is None:
            axes = Figure(figsize=(WIDTH, height), layout="constrained").add_subplot()
            axes.figure.suptitle(short(title, 40), x=0.02, ha="left", size=10, weight="bold")
        else:
            # With a position given, matplotlib need not measure everything else to find one.
            axes.set_title(short(title, 40), loc="left", y=1.0)
        axes.set(xlabel=short(x_label, 40), ylabel=y_label)
        self.axes, self.figure = axes, cast(Figure, axes.figure)
        self.axes.locator_params(nbins=5)
        self._keys: list[tuple[Artist, str]] = []

    def line(self, x: ArrayLike, y: ArrayLike, label: object, pen: int, **look: Any) -> None:
        look = {
            "color": color(pen),
            "linestyle": DASHES[pen // len(COLORS) % len(DASHES)],
            "marker": "o" if len(np.asarray(x)) <= MARKED_POINTS else "",
            "markersize": 3.5,
        } | look
        (line,) = self.axes.plot(np.asarray(x), np.asarray(y), **look)
        if label is not None:
            self._keys.append((line, short(label)))

    def whiskers(self, x: ArrayLike, lower: ArrayLike, upper: ArrayLike, pen: int) -> None:
        self.axes.vlines(np.asarray(x), np.asarray(lower), np.asarray(upper), color=color(pen), alpha=0.45)

    def x_axis(self, x: ArrayLike, ticks: Sequence[str] | None) -> None:
        x = np.asarray(x)
        if ticks is not None:
            labels = [short(tick, 16) for tick in ticks]
            slanted = len(labels) * max(map(len, labels)) > 32
            look: dict[str, Any] = {"rotation": 40, "ha": "right"} if slanted else {}
            self.axes.set_xticks(x, labels, parse_math=False, **look)
            self.axes.set_xlim(-0.5, len(labels) - 0.5)
            self.figure.set_figheight(self.figure.get_figheight() + 0.5 * slanted)
        elif (x == x.round()).all():
            self.axes.xaxis.set_major_locator(
                MaxNLocator(5, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)
            )

    def along(self, line: Slice) -> str:
        """Label the axis and shade where the data are thin. Returns the caption's words for the shade."""
        x = line.x.numpy()
        ends = (x[0] - 0.5, x[-1] + 0.5) if line.ticks or len(x) == 1 else (x[0], x[-1])
        edges = np.concatenate([ends[:1], (x[1:] + x[:-1]) / 2, ends[1:]])
        turns = np.flatnonzero(np.diff(line.thin.numpy(), prepend=False, append=False))
        for start, stop in edges[turns].reshape(-1, 2):
            self.axes.axvspan(start, stop, color="#e8e8e8", linewidth=0, zorder=0)
        self.x_axis(x, line.ticks)
        return line.shading if len(turns) else ""

    def legend(self, width: int = 48) -> int:
        """Put the lines' labels under the figure, in rows of `width` characters. Returns the rows' number."""
        if not self._keys:
            return 0
        lines, labels = zip(*self._keys, strict=True)
        columns = max(1, min(len(labels), width // (max(map(len, labels)) + 7)))
        place: Any = "outside lower center" if self.figure.get_constrained_layout() else "lower center"
        # A legend would drop a label that starts with an underscore, so the labels go in afterwards.
        legend = self.figure.legend(lines, ["?"] * len(lines), loc=place, ncols=columns, columnspacing=1.0)
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set_text(label)
        return -(-len(labels) // columns)

    def finish(self, name: str, *sentences: str) -> Chart:
        rows = self.legend()
        self.figure.set_figheight(self.figure.get_figheight() + LINE * rows)
        return Chart(name, self.figure, " ".join(filter(None, sentences)))


def color(pen: int) -> str:
    return COLORS[pen % len(COLORS)]


def dodge(x: ArrayLike, place: int, among: int, step: float = 1.0) -> np.ndarray:
    """Set several series' marks side by side."""
    return np.asarray(x) + step * (place - (among - 1) / 2) * min(0.12, 0.7 / among)


def panels(count: int) -> tuple[Figure, list[Axes]]:
    """Return a figure with so many panels, three to a row."""
    across, down = min(count, 3), -(-count // 3)
    figure = Figure(figsize=(WIDTH * across, HEIGHT * down), layout="constrained")
    return figure, [figure.add_subplot(down, across, place + 1) for place in range(count)]
