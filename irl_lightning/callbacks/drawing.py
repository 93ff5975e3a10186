"""Three small panels as one image.

They are drawn straight on matplotlib's rasteriser: a Figure with three Axes takes several times as long as
a closed-form fit. It also keeps the user's labels plain text, whatever "$" they hold.
"""

import struct
import warnings
import zlib
from dataclasses import dataclass

import numpy as np
from matplotlib import get_data_path
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.colors import TABLEAU_COLORS
from matplotlib.font_manager import FontProperties
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Affine2D
from numpy.typing import ArrayLike

# Pixels, from the bottom left corner.
PANEL_WIDTH, HEIGHT = 330, 310
LEFT, RIGHT, BOTTOM, TOP = 64, 312, 72, 280
MAX_TICKS = 5
COLORS = [str(color) for color in TABLEAU_COLORS.values()]
INK = "#333333"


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


class _Canvas:
    def __init__(self, width: int) -> None:
        self._renderer = RendererAgg(width, HEIGHT, dpi=100)
        self._font = FontProperties(fname=f"{get_data_path()}/fonts/ttf/DejaVuSans.ttf", size=9)
        self._pen = self._renderer.new_gc()
        self._pen.set_capstyle("round")
        self._pen.set_joinstyle("round")
        self._pen.set_snap(False)
        self.line([0, width], [HEIGHT / 2] * 2, "white", width=HEIGHT)

    def line(self, x: ArrayLike, y: ArrayLike, color: str = INK, width: float = 0.7) -> None:
        self._pen.set_foreground(color)
        self._pen.set_linewidth(width)
        self._renderer.draw_path(self._pen, Path(np.column_stack([x, y])), Affine2D())

    def marks(self, x: np.ndarray, y: np.ndarray, color: str, width: float, reach: float = 0.1) -> None:
        """A short stroke at each point; NaN lifts the pen in between."""
        self.line((x[:, None] + [-reach, reach, np.nan]).ravel(), y.repeat(3), color, width)

    def text(self, x: float, y: float, text: str, align: float = 0.5) -> float:
        """Write with the share `align` of the text left of `x`, and return its width."""
        width = self._renderer.get_text_width_height_descent(text, self._font, ismath=False)[0]
        self._pen.set_foreground(INK)
        self._renderer.draw_text(self._pen, x - align * width, HEIGHT - y, text, self._font, angle=0)
        return width

    def pixels(self) -> np.ndarray:
        return np.asarray(self._renderer.buffer_rgba())[..., :3].copy()


def draw(curves: Curves) -> np.ndarray:
    """An RGB image, [height, width, 3]."""
    canvas = _Canvas(PANEL_WIDTH * len(curves.panels))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        for place, panel in enumerate(curves.panels):
            _draw_panel(canvas, PANEL_WIDTH * place, panel, curves)
        x: float = LEFT
        for action, color in zip(curves.actions, COLORS, strict=False):
            canvas.line([x, x + 16], [16, 16], color, width=2)
            x += 40 + canvas.text(x + 22, 12, _short(action, 96 // len(curves.actions)), align=0)
    return canvas.pixels()


def png(image: np.ndarray) -> bytes:
    """An RGB image as a PNG file, lightly compressed."""
    height, width, _ = image.shape
    lines = np.pad(image.reshape(height, -1), ((0, 0), (1, 0)))  # each opens with its filter, 0 for none
    header = struct.pack(">IIBBBBB", width, height, 8, 2, 0, 0, 0)  # 8 bits a channel, RGB
    chunks = [b"IHDR" + header, b"IDAT" + zlib.compress(lines.tobytes(), 1), b"IEND"]
    framed = [
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk)) for chunk in chunks
    ]
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)


def _draw_panel(canvas: _Canvas, offset: int, panel: Panel, curves: Curves) -> None:
    left, right = offset + LEFT, offset + RIGHT
    tables = [panel.fitted] if panel.reference is None else [panel.fitted, panel.reference]
    x_range, y_range = _extent(curves.x), _extent(np.concatenate(tables))

    canvas.line([left, left, right], [TOP, BOTTOM, BOTTOM])
    note = "" if panel.reference is None else f" (dots: {panel.reference_kind})"
    canvas.text((left + right) / 2, TOP + 12, panel.title + note)
    canvas.text((left + right) / 2, BOTTOM - 36, _short(curves.column, 32))
    x_ticks = _ticks(*x_range)
    if curves.ticks is not None:
        step = len(curves.ticks) // MAX_TICKS + 1
        x_ticks = [(x, _short(label, 8)) for x, label in zip(curves.x, curves.ticks, strict=True)][::step]
    for value, label in x_ticks:
        at = float(np.interp(value, x_range, (left, right)))
        canvas.line([at, at], [BOTTOM, BOTTOM - 4])
        canvas.text(at, BOTTOM - 18, label)
    for value, label in _ticks(*y_range):
        at = float(np.interp(value, y_range, (BOTTOM, TOP)))
        canvas.line([left - 4, left], [at, at])
        canvas.text(left - 7, at - 4, label, align=1)

    x = np.interp(curves.x, x_range, (left, right))
    fitted, *reference = (np.interp(table, y_range, (BOTTOM, TOP)) for table in tables)
    for line, color in enumerate([INK] if fitted.shape[1] == 1 else COLORS[: fitted.shape[1]]):
        if curves.ticks is None and len(x) > 1:
            canvas.line(x, fitted[:, line], color, width=1.4)
        else:
            canvas.marks(x, fitted[:, line], color, width=1.4, reach=8)
        for dots in reference:
            canvas.marks(x, dots[:, line], color, width=3.5)


def _extent(values: np.ndarray) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
    margin = max(0.05 * (high - low), 1e-4 * abs(high)) or 1.0
    return low - margin, high + margin


def _ticks(low: float, high: float) -> list[tuple[float, str]]:
    values = MaxNLocator(MAX_TICKS, steps=[1, 2, 5, 10]).tick_values(low, high)
    return [(value, f"{value + 0.0:.6g}") for value in values if low <= value <= high]


def _short(label: str, limit: int) -> str:
    label = " ".join(label.split())
    return label if len(label) <= limit else label[: limit - 1] + "…"
