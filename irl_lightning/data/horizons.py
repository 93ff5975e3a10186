"""Gives a panel a finite horizon."""

from dataclasses import replace

import torch

from irl_lightning.data.lives import Life
from irl_lightning.data.panel import Panel
from irl_lightning.data.rows import distinct


def life_of(panels: list[Panel], horizon: int, *, extrapolates: bool) -> Life:
    """Return the life that begins at the earliest time of these panels, the training one first."""
    schema, (first, step) = panels[0].schema, panels[0].periods
    if len(schema.clock.get("columns", ())) != 1 or schema.clock.get("unit"):
        raise ValueError(
            "A horizon needs one `time` column of numbers, which give each agent's age or period."
        )
    observed = 1 + max(round((float(each.time.max()) - first) / step) for each in panels)
    if observed > horizon:
        raise ValueError(
            f"The data span {observed} periods, more than horizon={horizon}. The time column must give each "
            "agent's age or period, with the earliest as the first period."
        )
    return Life(
        schema.clock["columns"][0], first, step, horizon, observed, horizon if extrapolates else observed
    )


def panel_with_life(panel: Panel, life: Life) -> Panel:
    """Return the panel with the time in its states, and with the rows of the last period terminal."""
    last = life.is_last(panel.time)
    continues, schema = panel.continues & ~last, replace(panel.schema, life=life)
    if life.column in schema.categories:
        raise ValueError(
            f"With a horizon, {life.column!r} counts the periods. Leave it out of `categorical`."
        )
    ends = replace(panel, has_next=panel.has_next | last, continues=continues, cut=None)
    if life.column in schema.state:
        return replace(ends, schema=schema, next_index=panel.next_index.where(continues, panel.index))
    index = torch.cat([panel.index, panel.next_index[continues]])
    states = torch.column_stack(
        [panel.states[index], torch.cat([panel.time, panel.time[continues] + life.step])]
    )
    kept, position = distinct(states.numpy(), panel.available[index].numpy())
    mean, std = life.time((life.observed - 1) / 2), life.step * life.observed / 12**0.5
    return replace(
        ends,
        schema=replace(
            schema, state=(*schema.state, life.column), mean=(*schema.mean, mean), std=(*schema.std, std)
        ),
        states=states[kept],
        available=panel.available[index[kept]],
        index=position[: len(panel)],
        next_index=position[: len(panel)].masked_scatter(continues, position[len(panel) :]),
    )
