"""The figure that TensorBoard shows: a panel each for the reward, the value and the policy."""

from typing import Any

from matplotlib.figure import Figure

from irl_lightning.plots.averages import Averages
from irl_lightning.plots.plot import HEIGHT, LINE, WIDTH, Plot, house_style

# In inches, around each panel. They are fixed, since fitting them would take longer than the drawing.
LEFT, RIGHT, BOTTOM, SLANTED_BOTTOM, TOP = 0.65, 0.1, 0.55, 1.05, 0.3


def overview(curves: Averages) -> Figure:
    """Lines are the fit, and dots what it is compared with."""
    count, margin = len(curves.fitted), BOTTOM if curves.ticks is None else SLANTED_BOTTOM
    fitted_look: dict[str, Any] = {"marker": "", "linestyle": "-"}
    if curves.ticks is not None or len(curves.x) == 1:
        fitted_look = {"marker": "_", "markersize": 12, "linestyle": ""}
    with house_style():
        figure = Figure(figsize=(WIDTH * count, HEIGHT))
        for place, (kind, table) in enumerate(curves.fitted.items(), 1):
            reference = curves.references.get(kind)
            title = kind.capitalize() + ("" if reference is None else f" (dots: {curves.kind})")
            plot = Plot(title, curves.column, axes=figure.add_subplot(1, count, place))
            for line, label in enumerate(curves.actions[: table.shape[1]]):
                pen = -1 if kind == "value" else line
                plot.line(curves.x, table[:, line], label, pen, **fitted_look)
                if reference is not None:
                    plot.line(curves.x, reference[:, line], None, pen, linestyle="", marker="o")
            plot.x_axis(curves.x, curves.ticks)
            plot.axes.xaxis.set_label_coords(0.5, (LINE + 0.05 - margin) / (HEIGHT - BOTTOM - TOP))
            plot.axes.yaxis.set_label_coords(0, 0)
        bottom = margin + LINE * (1 + plot.legend(48 * count))
    width, height = WIDTH * count, HEIGHT + bottom - BOTTOM
    figure.set_figheight(height)
    gap = (LEFT + RIGHT) / (WIDTH - LEFT - RIGHT)
    figure.subplots_adjust(LEFT / width, bottom / height, 1 - RIGHT / width, 1 - TOP / height, gap)
    return figure
