"""The figures of a model whose actions are continuous."""

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from irl_lightning.estimators.base import Estimator
from irl_lightning.inference.states import has_images, in_chunks
from irl_lightning.plots.plot import HEIGHT, WIDTH, Chart, Plot, color, house_style

ROWS, SLICED_ROWS, POINTS, BINS = 2_000, 100, 25, 12
DRAWN_PARTS, DRAWN_COLUMNS = 3, 3


class Decided:
    """A sample of the training rows that the model keeps, and its answers there."""

    def __init__(self, model: Estimator) -> None:
        assert model.observed is not None
        rows, self.model, self.names = (
            model.observed.at_most(ROWS).to("cpu"),
            model,
            model.schema.action_names,
        )
        self.states, self.actions = rows.states[rows.index], rows.action
        self.likeliest = in_chunks(model, model.likeliest, self.states)
        self.parts = range(min(len(self.names), DRAWN_PARTS))

    def overview(self) -> Figure:
        """For TensorBoard: the reward along the action's first part, the value, and the fit of that part."""
        with house_style():
            figure = Figure(figsize=(3 * WIDTH, HEIGHT), layout="constrained")
            first, second, third = figure.subplots(1, 3)
            self._along_action(Plot(self._title, str(self.names[0]), axes=first), 0)
            for column in self._columns()[:1]:
                self._value(Plot("Value", self.model.schema.state[column], axes=second), column)
            self._match(Plot("Observed actions", "likeliest", str(self.names[0]), axes=third), 0)
        return figure

    def curves(self) -> list[Chart]:
        charts, state = [], self.model.schema.state
        for k in self.parts:
            self._along_action(plot := Plot(f"{self._title} by {self.names[k]}", str(self.names[k])), k)
            caption = (
                f"{self._title} as {self.names[k]} varies, with the states and any other parts of the action "
                "as they were. The line is the mean over those rows, and the band holds the middle 80% of "
                "them."
            )
            charts.append(plot.finish(f"reward/{self.names[k]}", caption))
        for column in self._columns():
            name, caption = state[column], f"Means over the rows with about the same {state[column]}."
            if self.model.has_reward:
                self._value(plot := Plot(f"Value by {name}", name, "value"), column)
                charts.append(plot.finish(f"value/{name}", caption))
            plot = Plot(f"Actions by {name}", name, "action")
            for k in self.parts:
                plot.line(*self._binned(column, self.likeliest[:, k]), self.names[k], k, marker="")
                plot.line(*self._binned(column, self.actions[:, k]), None, k, linestyle="", marker="o")
            charts.append(
                plot.finish(
                    f"policy/{name}", caption, "Lines are the likeliest actions, and dots those taken."
                )
            )
        return charts

    def matches(self) -> list[Chart]:
        charts = []
        for k in self.parts:
            self._match(plot := Plot(f"Observed {self.names[k]}", "likeliest", "observed"), k)
            caption = (
                "A dot for each row. Clouds away from the line are the policy's other modes, or a poor fit."
            )
            charts.append(plot.finish(f"actions/{self.names[k]}", caption))
        return charts

    @property
    def _title(self) -> str:
        return "Reward" if self.model.has_reward else "Log density"

    def _answer(self, name: str, states: Tensor, actions: Tensor) -> Tensor:
        return in_chunks(self.model, lambda *part: self.model.at_actions(*part)[name], states, actions)

    def _along_action(self, plot: Plot, part: int) -> None:
        some = slice(None, None, -(-len(self.states) // SLICED_ROWS))
        low, high = np.quantile(self.actions[:, part].numpy(), [0.01, 0.99])
        grid, lines = np.linspace(low, high, POINTS), []
        for point in grid:
            actions = self.actions[some].clone()
            actions[:, part] = point
            lines.append(
                self._answer("reward" if self.model.has_reward else "log_policy", self.states[some], actions)
            )
        table = torch.stack(lines).numpy()
        plot.axes.fill_between(
            grid, *np.quantile(table, [0.1, 0.9], axis=1), color=color(0), alpha=0.15, linewidth=0
        )
        plot.line(grid, table.mean(1), None, 0)

    def _value(self, plot: Plot, column: int) -> None:
        plot.line(*self._binned(column, self._answer("value", self.states, self.actions)), None, -1)

    def _match(self, plot: Plot, part: int) -> None:
        plot.axes.plot(
            self.likeliest[:, part].numpy(),
            self.actions[:, part].numpy(),
            ".",
            markersize=2,
            alpha=0.4,
            color=color(0),
            rasterized=True,
        )
        middle = float(self.actions[:, part].mean())
        plot.axes.axline((middle, middle), slope=1, color="grey", linewidth=0.8)

    def _binned(self, column: int, values: Tensor) -> tuple[list[float], list[float]]:
        groups = [rows for rows in self.states[:, column].argsort().tensor_split(BINS) if len(rows)]
        return [float(self.states[rows, column].mean()) for rows in groups], [
            float(values[rows].mean()) for rows in groups
        ]

    def _columns(self) -> list[int]:
        """The numeric columns along which the likeliest action moves most."""
        schema = self.model.schema
        if has_images(schema):
            return []
        spread = self.actions.std(0, correction=0).clamp(min=1e-12)
        drawn = (self.likeliest / spread)[:, : len(self.parts)]
        groups = [rows for rows in self.states.argsort(0).tensor_split(BINS) if len(rows)]
        means = torch.stack([drawn[rows].mean(0) for rows in groups])  # [bins, D, parts]
        movement = means.std(0, correction=0).sum(1).tolist()
        numeric = [column for column, name in enumerate(schema.state) if name not in schema.categories]
        return sorted(numeric, key=movement.__getitem__, reverse=True)[:DRAWN_COLUMNS]
