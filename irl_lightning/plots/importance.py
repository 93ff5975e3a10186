"""How much the policy and the reward lean on each state column."""

from irl_lightning.plots.plot import LINE, Chart, Plot, color, short
from irl_lightning.plots.seen import Seen

RANKED_COLUMNS = 12
MOVES = {
    "policy": ("probability moved", "How much probability moves between actions"),
    "reward": ("change in reward", "How far an action's reward moves, up or down,"),
}


def importance(seen: Seen) -> list[Chart]:
    """A bar chart for the policy, and one for the reward if the model has one."""
    names, charts = seen.schema.state, []
    for kind, moves in seen.importance.items() if seen.used else ():
        order = sorted(seen.used, key=lambda column: -float(moves[column]))[:RANKED_COLUMNS]
        axis, subject = MOVES[kind]
        plot = Plot(f"What moves the {kind}", axis, height=1.1 + LINE * len(order))
        plot.axes.barh(range(len(order)), moves[order].numpy(), color=color(0))
        plot.axes.set_yticks(range(len(order)), [short(names[column], 25) for column in order])
        plot.axes.locator_params(axis="x", nbins=3)
        plot.axes.set(xlim=(0, None), ylim=(len(order) - 0.5, -0.5))
        chart = plot.finish(
            f"columns of the {kind}",
            f"{subject} on average, when one column takes its value from another row drawn at random.",
            f"The first {len(order)} of {len(seen.used)} columns." if len(order) < len(seen.used) else "",
        )
        charts.append(chart)
    return charts
