"""A fitted estimator, queried in the user's own columns, units and labels."""

import shutil
from collections.abc import Iterable, Mapping
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from irl_lightning.data import ReadOptions
from irl_lightning.estimators.base import Estimator
from irl_lightning.estimators.common.checkpoint import restore, snapshot
from irl_lightning.inference.audit import Audit, audit
from irl_lightning.inference.change import Change
from irl_lightning.inference.counterfactual import Counterfactual
from irl_lightning.inference.errors import coefficients, covariance, criteria
from irl_lightning.inference.intervals import Intervals
from irl_lightning.inference.predictions import predictions
from irl_lightning.inference.states import as_states, in_chunks, read_periods, read_states
from irl_lightning.inference.sweep import plot_sweep, sweep
from irl_lightning.results import folder as run_folder
from irl_lightning.results.export import choose_format, write_safetensors
from irl_lightning.results.files import check_file, is_writer, replacing
from irl_lightning.results.onnx_graph import write_onnx
from irl_lightning.results.state_table import StateTable, extend
from irl_lightning.results.summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result:
    """What `fit` and `load` return.

    `states` is a pandas or polars frame with the state columns, and the answer comes on its index. Where it
    also has the availability columns, an unavailable action gets reward NaN, Q −inf and probability 0.
    With a finite horizon, `period` is a number or a column of `states`, counted from 0 (the default).

    Attributes:
        model: The fitted estimator.
        folder: The run folder, or None if the fit wrote none or came from a lone checkpoint.
    """

    def __init__(
        self,
        model: Estimator,
        *,
        config: dict[str, Any] | None = None,
        metrics: dict[str, float] | None = None,
        folder: Path | None = None,
    ) -> None:
        if not model.findings:
            raise ValueError(f"This {type(model).__name__} has not been fitted. Call irl.fit(model, data).")
        self.model = model
        self.folder = folder
        self._config = config or {"model": run_folder.model_config(model)}
        self._metrics = metrics or {}

    @property
    def params(self) -> pd.Series:
        """The utility's parameters by name; empty for a reward of free form."""
        return pd.Series(self.model.findings.get("params", {}), dtype=float, name="estimate")

    @property
    def std_errors(self) -> pd.Series:
        """Of the kind chosen at the fit; NaN for a parameter that the data do not identify."""
        return coefficients(self.model)["std_error"]

    def cov_params(self, errors: str | None = None) -> pd.DataFrame:
        """`errors` is "bhhh", "hessian", "cluster", "corrected" or "bootstrap"; by default, the fit's."""
        return covariance(self.model, errors)

    def conf_int(self, alpha: float = 0.05, errors: str | None = None) -> pd.DataFrame:
        """The columns lower and upper, a row per parameter."""
        return coefficients(self.model, errors, alpha)[["lower", "upper"]]

    @property
    def aic(self) -> float:
        return criteria(self.model)["AIC"]

    @property
    def bic(self) -> float:
        return criteria(self.model)["BIC"]

    @property
    def loglik(self) -> float:
        """Log-likelihood of the choices, summed over the rows used."""
        return float(self.model.findings["loglik"])

    @property
    def converged(self) -> bool:
        return bool(self.model.findings.get("converged"))

    @property
    def columns(self) -> list[str]:
        """The state columns that the fit used: all, less those that it screened out."""
        return list(self.model.findings.get("columns", self.model.schema.state))

    def act(self, observation: Any) -> Any:
        """The most likely action at one observation: the state's values in order, or a mapping."""
        named = isinstance(observation, Mapping | pd.Series)
        values = dict(observation) if named else np.ravel(observation)
        if not named and len(values) != len(state := self.model.schema.state):
            raise ValueError(
                f"An observation holds the {len(state)} values of {list(state)}; got {len(values)}."
            )
        frame = pd.DataFrame([values], columns=None if named else list(self.model.schema.state))
        return self.model.schema.actions[int(self.q(frame).to_numpy().argmax())]

    def reward(self, states: pd.DataFrame) -> pd.DataFrame:
        return self._by_action(self._evaluate(states)["reward"], states)

    def reward_interval(self, states: pd.DataFrame, alpha: float = 0.05) -> pd.DataFrame:
        """Pointwise intervals: `["lower"]` and `["upper"]` are each shaped like `reward(states)`.

        Args:
            alpha: 0.05 gives 95% intervals.
        """
        encoded, available = read_states(self.model, states)
        band = self._intervals.reward(encoded, alpha)._asdict()
        ends = {
            end: self._by_action(at.masked_fill(~available, torch.nan), states) for end, at in band.items()
        }
        return pd.concat(ends, axis=1)

    @cached_property
    def _intervals(self) -> Intervals:
        return Intervals(self.model)

    def q(self, states: pd.DataFrame, period: int | str | None = None) -> pd.DataFrame:
        return self._by_action(self._evaluate(states, period)["q"], states)

    def policy(self, states: pd.DataFrame, period: int | str | None = None) -> pd.DataFrame:
        return self._by_action(self._evaluate(states, period)["policy"], states)

    def value(self, states: pd.DataFrame, period: int | str | None = None) -> pd.Series:
        states = as_states(self.model, states)
        return pd.Series(self._evaluate(states, period)["value"].numpy(), index=states.index, name="value")

    def implied_reward(self, states: pd.DataFrame) -> pd.DataFrame:
        """IQ-Learn's Q(s,a) − βE[V(s′)|s,a], which is one of many shaped rewards."""
        implied = getattr(self.model, "implied_reward", None)
        if implied is None:
            name = type(self.model).__name__
            raise ValueError(f"{name} has no implied reward, which is IQ-Learn's. Use reward(states).")
        encoded, available = read_states(self.model, states)
        return self._by_action(
            in_chunks(self.model, implied, encoded).masked_fill(~available, torch.nan), states
        )

    def predict(self, states: pd.DataFrame, period: int | str | None = None) -> pd.DataFrame:
        """`states` with the columns reward_<action>, q_<action>, policy_<action> and value added."""
        states = as_states(self.model, states)
        return extend(states, self._predictions(states, period))

    def predict_to(
        self,
        path: str | PathLike[str],
        states: pd.DataFrame | str | PathLike[str],
        period: int | str | None = None,
        *,
        overwrite: bool = False,
        decimal: str | None = None,
        encoding: str | None = None,
        sheet: str | int | None = None,
    ) -> None:
        """Write `predict(states, period)` to a CSV or Parquet file.

        Args:
            states: A table or its file. A Parquet file or folder may be larger than memory.
            decimal: Of that file, as for `PanelDataModule`; so are `encoding` and `sheet`.
        """
        if is_writer():
            file = Path(path).expanduser()
            check_file(file, overwrite)
            table = StateTable(states, self.model.schema, ReadOptions(decimal, encoding, sheet))
            table.write(file, lambda part: self._predictions(part, period))

    def summary(self, errors: str | None = None) -> Summary:
        return Summary(self.model, self._metrics, errors)

    def audit(self, states: pd.DataFrame | None = None) -> Audit:
        """How far to trust the reward, in plain words; with `states`, also which lie outside the data."""
        return audit(self.model, states)

    def plot(self) -> dict[str, "Figure"]:
        """The report's figures by name. A notebook shows them all."""
        from irl_lightning.results.report import figures

        return figures(self)

    def report(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write one HTML file, which needs no network, with the data, estimates, figures and audit."""
        from irl_lightning.results.report import write_report

        if is_writer():
            write_report(path, self, overwrite=overwrite)

    def counterfactual(
        self,
        *,
        parameters: Mapping[str, float] | None = None,
        subsidy: Mapping[Any, float | str] | None = None,
        ban: Any = None,
        transitions: Any = None,
        states: pd.DataFrame | None = None,
        alpha: float = 0.05,
    ) -> Counterfactual:
        """Solve the model again after a change, and compare it with the baseline.

        Args:
            parameters: New values of free or fixed parameters.
            subsidy: By action, a number or an expression in the state to add to its reward.
            ban: An action, or a list of them, to rule out.
            transitions: One matrix per action, a `FiniteMDP`, or an `Increments` with probabilities.
            states: Where to report the policy and the value; by default, at the model's own states.
            alpha: 0.05 gives 95% intervals.
        """
        change = Change(self.model, parameters, subsidy, ban, transitions)
        return Counterfactual(self.model, change, states, alpha)

    def sweep(
        self,
        parameter: str,
        values: Iterable[float],
        *,
        parameters: Mapping[str, float] | None = None,
        subsidy: Mapping[Any, float | str] | None = None,
        ban: Any = None,
        transitions: Any = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Long-run shares by value: share_<action>, share_<action>_lower and share_<action>_upper.

        The keywords are those of `counterfactual`, and hold at every value.
        """
        held = {"parameters": parameters, "subsidy": subsidy, "ban": ban, "transitions": transitions}
        return sweep(self.model, parameter, values, alpha, **held)

    def plot_sweep(self, table: pd.DataFrame) -> "Figure":
        """Draw a table from `sweep`, with a panel per action."""
        return plot_sweep(self.model, table)

    def save(self, path: str | PathLike[str], overwrite: bool = False) -> None:
        """Write a run folder that `load` reads, with a copy of this run's TensorBoard events."""
        if not is_writer():
            return
        folder = Path(path).expanduser()
        run_folder.check_folder(folder, overwrite)
        run = {"config": self._config, "metrics": self._metrics}
        checkpoint = snapshot(self.model) | {run_folder.RUN_KEY: run}
        with replacing(folder / run_folder.CHECKPOINT) as scratch:
            torch.save(checkpoint, scratch)
        run_folder.write_config(folder, self._config)
        run_folder.write_summary(folder, self.model, self._metrics)
        if self.folder is None or self.folder.resolve() != folder.resolve():
            for events in folder.glob(run_folder.EVENTS):
                events.unlink()
            for events in self.folder.glob(run_folder.EVENTS) if self.folder else ():
                shutil.copy(events, folder)

    def export(
        self,
        path: str | PathLike[str],
        format: str | None = None,
        states: pd.DataFrame | str | PathLike[str] | None = None,
        *,
        overwrite: bool = False,
        decimal: str | None = None,
        encoding: str | None = None,
        sheet: str | int | None = None,
    ) -> None:
        """Write the reward for use elsewhere.

        Args:
            format: "csv", "parquet", "safetensors" or "onnx"; by default the ending of `path`.
            states: The rows of the reward table, as for `predict_to`; by default the states most
                visited in training.
            decimal: Of the file of states, as for `PanelDataModule`; so are `encoding` and `sheet`.
        """
        if not is_writer():
            return
        file = Path(path).expanduser()
        format = choose_format(file, format)
        check_file(file, overwrite)
        if format == "onnx":
            if states is not None:
                raise ValueError("states does not apply to ONNX, which holds the whole reward function.")
            with replacing(file) as scratch:
                write_onnx(self.model, scratch)
            return
        if states is None:
            states = self.model.schema.decode(self.model.seen_states).drop_duplicates(ignore_index=True)
        table = StateTable(states, self.model.schema, ReadOptions(decimal, encoding, sheet))
        if format != "safetensors":
            table.write(file, lambda part: self._columns(self._evaluate(part), "reward"))
            return
        parts = table.map(lambda part: (self._evaluate(part)["reward"], self.model.schema.encode(part)))
        reward, encoded = map(torch.cat, zip(*parts, strict=True))
        with replacing(file) as scratch:
            write_safetensors(self.model, encoded, reward, scratch)

    def __repr__(self) -> str:
        return (
            f"<Result of {type(self.model).__name__}: loglik={self.loglik:.6g}, converged={self.converged}>"
        )

    def _evaluate(self, states: pd.DataFrame, period: int | str | None = None) -> dict[str, Tensor]:
        encoded, available = read_states(self.model, states)
        periods = [] if period is None else [read_periods(self.model, states, period)]
        return predictions(self.model, encoded, available, *periods)

    def _predictions(self, states: pd.DataFrame, period: int | str | None) -> dict[str, Any]:
        answers = self._evaluate(states, period)
        return self._columns(answers, "reward", "q", "policy") | {"value": answers["value"].numpy()}

    def _by_action(self, values: Tensor, states: pd.DataFrame) -> pd.DataFrame:
        index = as_states(self.model, states).index
        return pd.DataFrame(values.numpy(), index=index, columns=list(self.model.schema.actions))

    def _columns(self, answers: dict[str, Tensor], *names: str) -> dict[str, Any]:
        return {
            f"{name}_{action}": answers[name][:, index].numpy()
            for name in names
            for index, action in enumerate(self.model.schema.actions)
        }


def load(path: str | PathLike[str], module: nn.Module | None = None) -> Result:
    """Read a run folder or a lone checkpoint.

    Args:
        module: For a model fitted with your own network, a new instance of it. A checkpoint holds weights
            and never code.
    """
    source = Path(path).expanduser()
    checkpoint = run_folder.read_checkpoint(source)
    try:
        # Rebuilding the networks draws initial weights, which must not move the caller's random state.
        with torch.random.fork_rng(devices=[]):
            model = restore(checkpoint, module)
    except ValueError as error:
        raise ValueError(f"Cannot load '{source}': {error}") from error
    run = checkpoint.get(run_folder.RUN_KEY, {})
    folder = source if source.is_dir() else None
    return Result(model, config=run.get("config"), metrics=run.get("metrics"), folder=folder)
