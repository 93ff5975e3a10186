"""Long-run action shares as one parameter varies: Rust's (1987) demand curve."""

from collections.abc import Iterable
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from irl_lightning.estimators.base import Estimator
from irl_lightning.inference.change import Change
from irl_lightning.inference.contrast import Solver, intervals
from irl_lightning.inference.delta import Figures

SUFFIXES = ("", "_lower", "_upper")


@torch.no_grad()
def sweep(
    model: Estimator, parameter: str, values: Iterable[float], alpha: float, **held: Any
) -> pd.DataFrame:
    """`held` are further arguments of `Change`, the same at every value."""
    numbers = list(values.tolist() if isinstance(values, Tensor) else values) if _is_list(values) else []
    if not numbers:
        raise ValueError(f"values must list at least one number, as in [2, 4, 6]; got {values!r}.")
    others = Change(model, held.pop("parameters", None)).parameters
    changes = [Change(model, others | {parameter: number}, **held) for number in numbers]
    rows = []
    for change in changes:
        solver = Solver(model, change)
        rows.append(torch.stack(intervals(model, _shares, [solver], alpha)["action_shares"], 1).flatten())
        solver.warn()
    columns = [f"share_{action}{suffix}" for action in model.schema.actions for suffix in SUFFIXES]
    index = pd.Index(numbers, name=parameter, dtype=float)
    return pd.DataFrame(torch.stack(rows).numpy(), index=index, columns=columns)


def _is_list(values: Any) -> bool:
    return isinstance(values, Iterable) and not isinstance(values, str)


def _shares(solver: Solver, theta: Tensor) -> Figures:
    return {"action_shares": solver(theta).action_shares}
