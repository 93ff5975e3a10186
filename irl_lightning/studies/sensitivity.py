"""How the answer moves with the discount, which the choices alone can seldom tell."""

import math
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from irl_lightning.data import PanelDataModule, TransitionDataModule
from irl_lightning.data.base import DecisionData
from irl_lightning.data.counts import comparable
from irl_lightning.estimators.base import Estimator
from irl_lightning.inference.states import in_chunks
from irl_lightning.results import Result
from irl_lightning.training import fit

NO_FILES: dict[str, Any] = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}


def discount_sensitivity(
    result_or_model: Result | Estimator,
    data: DecisionData | None = None,
    *,
    discounts: Iterable[float],
    states: pd.DataFrame | None = None,
    seed: int | None = None,
) -> pd.DataFrame:
    """Fit again at each discount, writing no files. Returns a row per discount.

    The columns are loglik, converged, the parameters, and per action reward_<action>, its mean by visits.
    reward_change is the root mean square, by visits, of the change from the given result's reward; for an
    estimator, from the first fit's. A fit that fails leaves NaN, and its message in `error`.

    Args:
        data: By default, the file that the run was fitted on.
        states: Give reward_<action>[<row>] at each of these, in place of the means.
        seed: By default the run's, or 0.
    """
    baseline = result_or_model if isinstance(result_or_model, Result) else None
    model = result_or_model.model if isinstance(result_or_model, Result) else result_or_model
    if not isinstance(model, Estimator):
        raise TypeError(f"Give a result or an estimator, not {type(model).__name__}.")
    if "discount" not in model.arguments:
        raise ValueError(f"{type(model).__name__} has no discount to vary.")
    if model.arguments.get("estimate_discount"):
        raise ValueError("This model estimates its discount. Its report draws the profile likelihood.")
    if isinstance(discounts, str) or not isinstance(discounts, Iterable) or not (wanted := list(discounts)):
        raise ValueError(f"discounts must list one or more numbers, such as [0.9, 0.99]; got {discounts!r}.")
    models = {refit.discount: refit for refit in (model.unfitted(discount=value) for value in wanted)}
    config = baseline._config if baseline else {}
    data = own_data(config, model) if data is None else data
    if not isinstance(data, PanelDataModule | TransitionDataModule):
        raise TypeError(f"data must be a PanelDataModule or TransitionDataModule, not {type(data).__name__}.")
    if data.schema.controls:
        raise ValueError(
            "discount_sensitivity takes discrete actions, and these are continuous. Fit "
            "model.unfitted(discount=...) at each discount, and compare the rewards."
        )
    if states is not None:
        data.schema.encode(states)  # refuse bad states before any fit
    seed = config.get("seed", 0) if seed is None else seed
    known = baseline.model.findings["warnings"] if baseline else []

    rows: list[dict[str, Any]] = []
    for discount, refit in models.items():
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # they come below, with their discount
                result = fit(refit, data, seed=seed, **NO_FILES)
            rows.append(_figures(result, baseline or result, states))
        except (ValueError, RuntimeError, ArithmeticError) as error:
            warnings.warn(f"The fit at discount {discount:g} failed: {error}", stacklevel=2)
            rows.append({"loglik": math.nan, "converged": False, "error": str(error)})
            continue
        for message in result.model.findings["warnings"]:
            if message not in known:
                warnings.warn(f"At discount {discount:g}: {message}", stacklevel=2)
        baseline = baseline or result
    table = pd.DataFrame(rows, index=pd.Index(list(models), name="discount"))
    return table[sorted(table.columns, key=lambda name: name == "error")]


def own_data(config: dict[str, Any], model: Estimator, path: str | None = None) -> DecisionData:
    """The data that a run's config names, or those read in the same way from `path`."""
    settings = config.get("data") or {}
    key = "train" if model.schema.parts else "path"
    data_class: Any = TransitionDataModule if model.schema.parts else PanelDataModule
    if path is not None:
        return data_class(**settings | {key: path})
    if not settings.get(key) or str(settings[key]).startswith("<"):
        raise ValueError(
            "This model names no data file to fit again. Say where the data are (data=, --data)."
        )
    try:
        data = data_class(**settings)
    except (ValueError, OSError) as error:
        raise ValueError(
            f"The run's data cannot be read again: {error} Work from the folder in which it was fitted, or "
            "say where the data are now (data=, --data)."
        ) from error
    if comparable(data.counts) != comparable(model.findings.get("data", data.counts)):
        warnings.warn(f"{settings[key]} has changed since the run was fitted.", stacklevel=3)
    return data


def _figures(result: Result, baseline: Result, states: pd.DataFrame | None) -> dict[str, Any]:
    model, before = result.model, baseline.model
    seen, counts = model.seen_states.cpu(), model.seen_counts.cpu().numpy()
    reward = in_chunks(model, model.reward, seen).numpy()
    encoded = seen if before.schema == model.schema else before.schema.encode(model.schema.decode(seen))
    change = reward - in_chunks(before, before.reward, encoded).numpy()
    figures: dict[str, Any] = {"loglik": result.loglik, "converged": result.converged}
    if states is None:
        means = (_mean(column, counts.sum(1)) for column in reward.T)
        rewards = {f"reward_{a}": mean for a, mean in zip(model.schema.actions, means, strict=True)}
    else:
        table = result.reward(states)
        table = table if table.index.is_unique else table.reset_index(drop=True)
        rewards = {f"reward_{a}[{row}]": value for a in table for row, value in table[a].items()}
    rewards["reward_change"] = math.sqrt(_mean(change**2, counts))
    taken = {*figures, *rewards, "error"}
    params = {f"{name}_parameter" if name in taken else name: x for name, x in result.params.items()}
    return figures | params | rewards


def _mean(values: np.ndarray, weight: np.ndarray) -> float:
    known = np.isfinite(values) & (weight > 0)
    return float(np.average(values[known], weights=weight[known])) if known.any() else math.nan
