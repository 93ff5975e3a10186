"""Long-run action shares against the parameter of a sweep."""

import pandas as pd
from matplotlib.figure import Figure

from irl_lightning.estimators.base import Estimator
from irl_lightning.inference.sweep import SUFFIXES
from irl_lightning.plots.plot import MAX_PANELS, Plot, color, house_style, panels


def plot_sweep(model: Estimator, table: pd.DataFrame) -> Figure:
    """A panel per action, since a rare action's curve would be flat on a common axis."""
    columns = table.columns if isinstance(table, pd.DataFrame) else []
    actions = [a for a in model.schema.actions if all(f"share_{a}{end}" in columns for end in SUFFIXES)]
    if not 0 < len(actions) <= MAX_PANELS:
        raise ValueError(f"Give the table that sweep returns, with the columns of 1 to {MAX_PANELS} actions.")
    table = table.sort_index()
    with house_style():
        figure, all_axes = panels(len(actions))
        for pen, (axes, action) in enumerate(zip(all_axes, actions, strict=True)):
            plot = Plot(str(action), str(table.index.name), "long-run share", axes=axes)
            share, low, high = (table[f"share_{action}{suffix}"] for suffix in SUFFIXES)
            axes.fill_between(table.index, low, high, color=color(pen), alpha=0.2, linewidth=0)
            plot.line(table.index, share, None, pen, linestyle="-")
    return figure
