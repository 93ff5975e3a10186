"""Signs, before a fit, that the model and the data do not mean the same."""

import warnings

from irl_lightning.data import Rows, Schema
from irl_lightning.data.columns import means_no_answer
from irl_lightning.data.controls import Controls
from irl_lightning.nets.utility import Utility

RARE_SHARE = 0.02
MANY_VALUES, FEW_VISITS = 200, 5


def stray_actions(utility: Utility, rows: Rows) -> list[str]:
    """Warn of a rare action with no formula. It pays 0 as an outside option, but may be a stray code."""
    taken, found = rows.counts().sum(0), []
    for action in utility.unwritten:
        label, count = utility.schema.actions[action], float(taken[action])
        if count < RARE_SHARE * taken.sum() or means_no_answer(label):
            others = [each for each in utility.schema.actions if each != label]
            found.append(
                f"The action {label!r} ({count:,.0f} of {taken.sum():,.0f} choices) has no formula in "
                "`utility`, so it is an alternative that pays 0 in every choice, which can change every "
                f'estimate. If it is a stray code, give the data actions={others} and missing="drop". If it '
                "is meant, give it the formula 0."
            )
    return found


def doubtful_controls(controls: Controls, rows: Rows) -> list[str]:
    """Warn of actions that pile up on a bound or on a few values, which a density cannot fit."""
    share, actions, found = rows.weight / rows.weight.sum(), rows.action, []
    low, high = actions.new_tensor(controls.low), actions.new_tensor(controls.high)
    if (on_bound := float(share @ ((actions == low) | (actions == high)).any(1).double())) > RARE_SHARE:
        found.append(
            f"{on_bound:.0%} of the actions lie exactly on a bound. The density is stretched to hold them, "
            "so the reward just inside that bound is too high. If the bound is a choice of its own, make the "
            "actions discrete."
        )
    if (distinct := len(actions[:10_000].unique(dim=0))) * 2 * FEW_VISITS < min(
        len(actions), 2 * MANY_VALUES
    ):
        found.append(
            f"The actions are read as continuous, and take only {distinct} different values. If those are "
            "the choices, give one label for each, and no `action_bounds`."
        )
    return found


def question_continuous(name: str, schema: Schema, rows: Rows, binned: set[int]) -> None:
    """Warn at once of a column that looks continuous, since its grid may take minutes to solve."""
    for d, column in enumerate(schema.state):
        values = len(rows.states[:, d].unique())
        if (
            d not in binned
            and column not in schema.categories
            and values > max(MANY_VALUES, float(rows.weight.sum()) / FEW_VISITS)
        ):
            warnings.warn(
                f"Column {column!r} looks continuous: it has {values:,} different values. {name} makes each "
                "one a state and estimates its moves from a row or two, which is slow and biased. Cut it "
                f"into cells with bins={{{column!r}: 50}}, or use what takes continuous states: NNES or SEES "
                "with transitions='learned', TDCCP or GLADIUS.",
                stacklevel=2,
            )
            return
