"""What a fit says and checks about the end of its agents' lives."""

import re
from typing import Any

from irl_lightning.data import Rows, Schema

UNSEEN_REWARDS = (
    "No choice shows the rewards of the later periods: they are the formula's extrapolation, and every "
    "estimate leans on them through the value of the future."
)
UNUSED_LAWS = (
    "The moves that the data never show are borrowed from others, and may break the `laws`. Give `horizon`, "
    "with which the grid is built from the laws."
)


def check_lifetime(horizon: Any, env: Any = None) -> int | None:
    """Return the argument `horizon`, if it is None or a number of periods that comes without an `env`."""
    if horizon is not None and (isinstance(horizon, bool) or not isinstance(horizon, int) or horizon < 1):
        raise ValueError(f"horizon must be a whole number of periods, not {horizon!r}.")
    if horizon is not None and env is not None:
        raise ValueError("horizon is for a table's time column, which `env` lacks. Leave one of them out.")
    return horizon


def beyond_the_data(schema: Schema) -> str:
    """Say what is not identified because the data end before the horizon; nothing if they do not."""
    if schema.life is None or not (gap := schema.life.unseen_end()):
        return ""
    if schema.life.periods == schema.life.horizon:
        return f"{gap} {UNSEEN_REWARDS}"
    return (
        f"{gap} What the later periods are worth is not identified, and is taken to be the same in every "
        "state. So the reward of an action whose gains come later, such as schooling, includes those gains, "
        "most of all in the last periods. The policy is not affected."
    )


def running_off(schema: Schema, laws: dict[str, Any], rows: Rows) -> list[str]:
    """Warn of a column that rises in every move and outlasts the data, when the model has no horizon."""
    for column, law in laws.items():
        if schema.life is None and re.fullmatch(rf"`?{re.escape(column)}`? \+ [\d.]+", str(law).strip()):
            values = rows.states[rows.index, schema.state.index(column)]
            oldest = values == values.max()
            if not (rows.has_next & ~rows.continues)[oldest].any():
                return [
                    f"{column!r} rises in every move, and no choice is seen beyond {float(values.max()):g}, "
                    "so the future there is an extrapolation that may change with the seed. Give `horizon`, "
                    "with that column as the `time`."
                ]
    return []
