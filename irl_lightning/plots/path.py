"""A counterfactual's shares of the actions, period by period."""

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from irl_lightning.plots.plot import MAX_PANELS, Plot, color, house_style, panels


def plot_path(path: pd.DataFrame, observed: Tensor | None, measure: str) -> Figure:
    """Draw a panel for each of the commonest actions, with any `observed` shares [periods, A] as dots."""
    actions = path.index.get_level_values(1).unique()
    shares = path[["baseline", "counterfactual"]].max(axis=1).groupby(level=1).mean()
    shown = [action for action in actions if action in shares.nlargest(MAX_PANELS).index]
    with house_style():
        figure, all_axes = panels(len(shown))
        for axes, action in zip(all_axes, shown, strict=True):
            table = path.xs(action, level=1)
            plot = Plot(str(action), "period", measure, axes=axes)
            for pen, side in enumerate(("baseline", "counterfactual")):
                ends = (table.get(f"{side}_{end}", table[side]) for end in ("lower", "upper"))
                axes.fill_between(table.index, *ends, color=color(pen), alpha=0.2, linewidth=0)
                plot.line(table.index, table[side], None, pen, linestyle="-", marker="")
                axes.lines[-1].set_label(side)
            if observed is not None:
                axes.plot(table.index, observed[:, actions.get_loc(action)], "k.", label="data")
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        figure.axes[0].legend()
    return figure
