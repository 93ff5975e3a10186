"""Long-run action shares as one parameter varies: Rust's (1987) demand curve."""

from collections.abc import Callable, Iterable
from typing import Any

import pandas as pd
from torch import Tensor

from irl_lightning.inference.contrast import SUFFIXES
from irl_lightning.inference.menus import as_mapping


def sweep(ask: Callable[..., Any], parameter: str, values: Iterable[float], parameters: Any) -> pd.DataFrame:
    """Return a row for each value. `ask` answers a counterfactual, and `parameters` hold at every value."""
    numbers = list(values.tolist() if isinstance(values, Tensor) else values) if _is_list(values) else []
    if not numbers:
        raise ValueError(f"values must list at least one number, as in [2, 4, 6]; got {values!r}.")
    others, rows = as_mapping(parameters, "parameters", "{'RC': 5.0}"), []
    for number in numbers:
        shares = ask(parameters=others | {parameter: number}).action_shares
        cells = ((action, suffix) for action in shares.index for suffix in SUFFIXES)
        rows.append(
            {f"share_{action}{end}": shares.at[action, f"counterfactual{end}"] for action, end in cells}
        )
    return pd.DataFrame(rows, index=pd.Index(numbers, name=parameter, dtype=float))


def _is_list(values: Any) -> bool:
    return isinstance(values, Iterable) and not isinstance(values, str)
