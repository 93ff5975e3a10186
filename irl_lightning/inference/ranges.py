"""Says what a counterfactual owes to the anchor, and how far it moves under other assumptions."""

import pandas as pd
import torch

from irl_lightning.inference.abilities import is_anchored
from irl_lightning.inference.agents import Group
from irl_lightning.inference.change import Change
from irl_lightning.inference.contrast import Contrast
from irl_lightning.inference.delta import Figures
from irl_lightning.inference.paths import Columns, path_figures
from irl_lightning.inference.scenario import Outcome

ENDS = ["lowest", "highest"]


def about_anchor(changes: list[Change], has_range: bool) -> str:
    """Return a note on whether the answer depends on the anchor, or on what stands in its place."""
    anchored = is_anchored(changes[0].model)
    what = "the anchor" if anchored else "the assumption that pins the reward down"
    advice = " Pass anchor_rewards to see how much." * (anchored and not has_range)
    if any(change.needs_reward for change in changes):
        return f"The changes depend on {what}.{advice}"
    if any(change.depends_on_anchor for change in changes):
        return f"The gain in value from a shift depends on {what}, and the choices do not.{advice}"
    return f"The changes do not depend on {what}. Only the levels of value do."


def range_table(fitted: Contrast, cases: dict[str, Contrast], periods: int, columns: Columns) -> pd.DataFrame:
    """Return the change in each figure as fitted, its lowest and highest over the cases, and each case's."""
    scenario = fitted.types[0].scenario

    def behaviour(group: Group, sides: list[list[Outcome]], side: int) -> Figures:
        figures = dict(path_figures(sides[side], group.crowds[side], periods, columns))
        if scenario.exact_long_run:
            figures["action_shares"] = sides[0][0].scenario.action_shares(sides[side], group.origin)
        return figures

    def values(group: Group, sides: list[list[Outcome]], side: int) -> Figures:
        crowd = group.crowds[side]
        start = torch.stack([each.choose(crowd.states)["value"] for each in sides[side]]) @ crowd.weights
        mean = sides[0][0].scenario.mean_value(sides[side], sides[0], group.origin)
        return {"mean_value": mean, "start_value": start}

    actions = scenario.model.schema.action_names
    rows: dict[str, list[tuple]] = {
        "path": [(period, action) for period in range(periods) for action in actions],
        "means": [(period, column) for period in range(periods) for column in columns],
        "cost": [(0, "")],
        "action_shares": [(None, action) for action in actions if scenario.exact_long_run],
        "mean_value": [(0, "")],
        "start_value": [(0, "")],
    }
    usual = fitted.answer(behaviour, 0)  # every case has the fitted policy as its baseline

    def changes(contrast: Contrast) -> list[float]:
        old, new = usual | contrast.answer(values, 0), contrast.answer(behaviour) | contrast.answer(values)
        return torch.cat([(new[name] - old[name]).flatten() for name in rows if name in new]).tolist()

    quantity, period, name = zip(*((key, *row) for key, each in rows.items() for row in each), strict=True)
    # As categories the quantities count as sorted, and pandas does not warn when one is selected.
    index = pd.MultiIndex.from_arrays(
        [
            pd.Categorical(quantity, list(dict.fromkeys(quantity))),
            pd.array(period, "Int64"),
            pd.Index(name, dtype=object),
        ],
        names=["quantity", "period", "name"],
    )
    table = pd.DataFrame({label: changes(each) for label, each in cases.items()}, index=index)
    ends = pd.DataFrame({"change": changes(fitted), ENDS[0]: table.min(axis=1), ENDS[1]: table.max(axis=1)})
    return pd.concat([ends, table], axis=1)
