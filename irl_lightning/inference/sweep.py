"""Long-run action shares as one parameter varies: Rust's (1987) demand curve."""

from collections.abc import Iterable
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from irl_lightning.inference.change import Change
from irl_lightning.inference.contrast import SUFFIXES, Solver, intervals
from irl_lightning.inference.delta import Figures
from irl_lightning.inference.scenario import Outcome, Scenario

SWEPT_PERIODS = 10  # of the path on which a change is checked against the data


@torch.no_grad()
def sweep(
    scenario: Scenario, parameter: str, values: Iterable[float], alpha: float, **held: Any
) -> pd.DataFrame:
    """`held` are further arguments of `Change`, the same at every value."""
    model = scenario.model
    numbers = list(values.tolist() if isinstance(values, Tensor) else values) if _is_list(values) else []
    if not numbers:
        raise ValueError(f"values must list at least one number, as in [2, 4, 6]; got {values!r}.")
    others = Change(model, held.pop("parameters", None)).parameters
    changes = [Change(model, others | {parameter: number}, **held) for number in numbers]
    rows = []
    for change in changes:
        solver = Solver(scenario, change)
        rows.append(torch.stack(intervals(_shares, [solver], alpha)["action_shares"], 1).flatten())
        solver.warn(scenario.start, SWEPT_PERIODS)
    columns = [f"share_{action}{suffix}" for action in model.schema.actions for suffix in SUFFIXES]
    index = pd.Index(numbers, name=parameter, dtype=float)
    return pd.DataFrame(torch.stack(rows).numpy(), index=index, columns=columns)


def _is_list(values: Any) -> bool:
    return isinstance(values, Iterable) and not isinstance(values, str)


def _shares(outcome: Outcome) -> Figures:
    return {"action_shares": outcome.action_shares()}
