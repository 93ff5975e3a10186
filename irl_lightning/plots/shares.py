"""Where the rows lie, and the shares of the actions that they show beside those that the model predicts."""

from typing import NamedTuple

import torch
from torch import Tensor

from irl_lightning.plots.plot import Chart, Plot, dodge
from irl_lightning.plots.seen import Seen
from irl_lightning.plots.slices import MAX_CATEGORIES

BARS = 30
GROUPS = 10
Z = 1.96
BARS_MEAN = "Bars: 95% intervals that treat rows as independent."


class Groups(NamedTuple):
    member: Tensor  # [n, G]: 1 where a state belongs to a group
    x: Tensor  # [G]
    ticks: list[str] | None
    words: str


def _group(seen: Seen, column: int, values: Tensor, visits: Tensor, most: int) -> Groups:
    """By category, by value if there are few, or else in ranges of equal width."""
    name, labels = seen.schema.state[column], seen.labels(column)
    distinct, position = values.unique(return_inverse=True)
    if labels is not None:
        codes = distinct[torch.bincount(position, visits).argsort(descending=True)[:MAX_CATEGORIES].sort()[0]]
        words = f"by {name}" + f" (its {len(codes)} commonest categories)" * (len(codes) < len(distinct))
        ticks = [labels[round(code)] for code in codes.tolist()]
        return Groups((values[:, None] == codes).double(), torch.arange(len(codes)).double(), ticks, words)
    if len(distinct) <= most:
        return Groups((values[:, None] == distinct).double(), distinct, None, f"by {name}")
    low, width = distinct[0], (distinct[-1] - distinct[0]) / most
    if (distinct == distinct.round()).all():  # or some ranges would hold one whole number more than others
        low, width = low - 0.5, (width + 1 / most).ceil()
    cell = ((values - low) / width).floor().clamp(max=most - 1)
    cells = cell.unique()
    words = f"by {name}, in ranges {seen.show(column, float(width))} wide"
    return Groups((cell[:, None] == cells).double(), low + (cells + 0.5) * width, None, words)


def histogram(seen: Seen, column: int) -> Chart:
    name = seen.schema.state[column]
    groups = _group(seen, column, seen.states[:, column], seen.visits, BARS)
    width = float(groups.x.diff().min()) if len(groups.x) > 1 else 1.0
    plot = Plot("Rows", name, "rows")
    heights = (seen.visits @ groups.member).numpy()
    # The edge keeps a bar visible beside values that lie far apart.
    plot.axes.bar(groups.x.numpy(), heights, 0.8 * width, color="#6b7f93", edgecolor="#6b7f93", linewidth=0.6)
    plot.x_axis(groups.x, groups.ticks)
    return plot.finish(f"rows by {name}", f"Training rows {groups.words}.")


def shares_along(seen: Seen, column: int) -> Chart:
    name, (states, counts, policy, _) = seen.schema.state[column], seen.choices
    visited = counts.sum(1) > 0
    states, counts, policy = states[visited], counts[visited], policy[visited]
    visits = counts.sum(1)
    groups = _group(seen, column, states[:, column], visits, GROUPS)
    rows = visits @ groups.member
    predicted = groups.member.T @ (visits[:, None] * policy) / rows[:, None]
    observed = groups.member.T @ counts / rows[:, None]
    plot, joined = Plot("Observed and predicted", name, "share of rows"), groups.ticks is None
    for place, action in enumerate(seen.telling_actions):
        pen = seen.actions.index(action)
        x = groups.x if joined else dodge(groups.x, place, len(seen.telling_actions))
        look = {"marker": ""} if joined and len(x) > 1 else {"marker": "_", "markersize": 12, "linestyle": ""}
        plot.line(x, predicted[:, action], None, pen, **look)
        plot.line(x, observed[:, action], seen.action(action), pen, linestyle="", marker="o")
        plot.whiskers(x, *_wilson(observed[:, action], rows), pen)
    plot.x_axis(groups.x, groups.ticks)
    marks = "Line" if joined and len(groups.x) > 1 else "Dashes"
    return plot.finish(
        f"shares by {name}",
        f"Shares {groups.words}. Dots: observed. {marks}: predicted, averaged over the same rows.",
        BARS_MEAN,
    )


def calibration(seen: Seen) -> list[Chart]:
    """On the training rows, and on the held-out ids if the fit has recorded those."""
    _, counts, policy, _ = seen.choices
    visits, sums = counts.sum(1), {}
    for action in seen.telling_actions:
        chance, position = policy[:, action].unique(return_inverse=True)
        mass, taken = (torch.bincount(position, weight) for weight in (visits, counts[:, action]))
        sums[action] = torch.stack([mass, mass * chance, taken])
    charts = [_calibration(seen, sums, "calibration", "Rows")]
    if held := seen.model.findings.get("calibration"):
        sums = {action: torch.tensor(held, dtype=torch.float64)[:, action] for action in seen.telling_actions}
        rows = "The held-out ids' rows, as the network predicted them before it trained on them,"
        charts.append(_calibration(seen, sums, "calibration on held-out ids", rows))
    return charts


def _calibration(seen: Seen, sums: dict[int, Tensor], name: str, subject: str) -> Chart:
    """`sums` [3, n] are rows, expected choices and observed ones, in order of the predicted probability."""
    plot = Plot(name.capitalize(), "predicted probability", "observed share")
    for action, figures in sums.items():
        mass = figures[0]
        group = ((mass.cumsum(0) - mass / 2) / mass.sum() * GROUPS).long().clamp(max=GROUPS - 1)
        grouped = torch.stack([torch.bincount(group, weight) for weight in figures])
        rows, expected, happened = grouped[:, grouped[0] > 0]
        pen = seen.actions.index(action)
        plot.line(expected / rows, happened / rows, seen.action(action), pen, linestyle="")
        plot.whiskers(expected / rows, *_wilson(happened / rows, rows), pen)
    plot.axes.axline((0, 0), slope=1, color="#999999", linewidth=0.8, linestyle="--", zorder=0)
    return plot.finish(
        name,
        f"{subject} in up to {GROUPS} groups of like size, by predicted probability. A calibrated model's "
        "dots lie near the dashed line.",
        BARS_MEAN,
    )


def _wilson(share: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """Wilson's interval, which keeps a width where an action was never taken."""
    centre = share + Z**2 / (2 * rows)
    reach = Z * ((share * (1 - share)).clamp(min=0) / rows + Z**2 / (4 * rows**2)).sqrt()
    return (centre - reach) / (1 + Z**2 / rows), (centre + reach) / (1 + Z**2 / rows)
