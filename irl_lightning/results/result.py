"""A fitted estimator, queried in the user's own columns, units and labels."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from irl_lightning.checkpoints.entry import target_keys
from irl_lightning.checkpoints.snapshots import rebuild, restore, snapshot, take_apart
from irl_lightning.data import ReadOptions
from irl_lightning.data.base import DecisionData
from irl_lightning.data.batch import apply
from irl_lightning.data.frames import to_pandas
from irl_lightning.data.tensor_layout import MASK
from irl_lightning.data.tensors.observations import as_observations
from irl_lightning.estimators.base import Estimator
from irl_lightning.finite.behavioural import departures_of
from irl_lightning.inference.abilities import (
    HasImpliedReward,
    require_one_reward,
    require_states,
)
from irl_lightning.inference.assumptions import assumptions_of
from irl_lightning.inference.audit import Audit, audit
from irl_lightning.inference.contrast import Contrast, estimates_of
from irl_lightning.inference.counterfactual import Counterfactual
from irl_lightning.inference.effects import effects, project
from irl_lightning.inference.errors import coefficients, covariance, criteria, critical_value, has_errors
from irl_lightning.inference.intervals import Intervals
from irl_lightning.inference.kept_rows import require_rows, without_rows
from irl_lightning.inference.offered import joined, n_offered, resized
from irl_lightning.inference.predictions import predictions
from irl_lightning.inference.rationality import Rationality, rationality
from irl_lightning.inference.saliency import saliency
from irl_lightning.inference.scoring import observed_path, score
from irl_lightning.inference.states import (
    are_tensors,
    as_states,
    at_period,
    compact_states,
    in_chunks,
    in_pieces,
    read_actions,
    read_periods,
    read_states,
    refuse_images,
)
from irl_lightning.inference.sweep import sweep
from irl_lightning.places import children, locate, remove_file, replacing
from irl_lightning.planning.timeline import check_periods
from irl_lightning.results import folder as run_folder
from irl_lightning.results.export import choose_format, default_states, warn_if_unfinished, write_safetensors
from irl_lightning.results.files import check_file, is_writer
from irl_lightning.results.onnx_graph import write_onnx
from irl_lightning.results.state_table import StateTable, extend
from irl_lightning.results.summary import Summary
from irl_lightning.results.torch_module import reward_module
from irl_lightning.results.training_rows import Training

if TYPE_CHECKING:
    from matplotlib.figure import Figure

T = TypeVar("T")


class Result:
    """What `fit` and `load` return.

    `states` is a pandas or polars frame with the state columns, and the answer comes on its index. Where it
    also has the availability columns, an unavailable action gets reward NaN, Q −inf and probability 0.
    With a finite horizon, `period` is a number or a column of `states`, counted from 0 (the default).

    A model of tensor observations also takes N of them as an array, a tensor or a dict of those, in the shape
    and units of the training data. Its answers are then NumPy arrays, with actions in the order of `actions`.
    `available` [N, A] then says which actions are open. A model of candidates takes those of each row as
    `candidates` [N, K, F], for any K.

    A result can be pickled or copied. The copy holds what a checkpoint does, on the CPU.

    Attributes:
        model: The fitted estimator.
        folder: The run folder, or None if the fit wrote none or came from a lone checkpoint.
    """

    _resized: "Result | None" = None  # for the last number of candidates that was not the training one

    def __init__(
        self,
        model: Any = None,
        *,
        config: dict[str, Any] | None = None,
        metrics: dict[str, float] | None = None,
        folder: Path | None = None,
        data: DecisionData | None = None,
    ) -> None:
        if not isinstance(model, Estimator):
            raise TypeError(f"Result takes a fitted estimator, not {type(model).__name__}.")
        if not model.findings:
            raise ValueError(f"This {type(model).__name__} has not been fitted. Call irl.fit(model, data).")
        if type(self) is Result:  # programs call `Result(model)` on every kind of model
            self.__class__ = next((kind for kind in Result.__subclasses__() if _serves(kind, model)), Result)
        self.model: Estimator = model
        self.folder = folder
        self._config = config or {"model": run_folder.model_config(model)}
        self._metrics = metrics or {}
        self._training = Training(model, self._config, data)

    def __getstate__(self) -> dict[str, Any]:
        run = {"config": self._config, "metrics": self._metrics, "folder": self.folder}
        return {"model": take_apart(self.model), "run": run}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Result.__init__(self, rebuild(*state["model"]), **state["run"])

    @property
    def actions(self) -> list[Any]:
        """The action labels, in the order of the columns of every answer; or a continuous action's parts."""
        return self.model.schema.action_names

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

    def act(self, observation: Any, *, available: Any = None, candidates: Any = None) -> Any:
        """The most likely action at one observation: the state's values in order, or a mapping.

        A tensor observation comes in its own shape, without a first axis for the rows. So do its mask and
        its candidates.
        """
        require_states(self.model, "act")
        if self.model.schema.parts and not isinstance(observation, pd.Series):
            one = apply(lambda tensor: tensor[None], as_observations(observation, "observation"))
            offers = None if candidates is None else [candidates]
            best = int(self.q(one, available=available, candidates=offers).argmax())
            return best if self.model.schema.candidates else self.actions[best]
        q = self.q(self._one_row(observation), available=available, candidates=candidates)
        return self.model.schema.actions[int(q.to_numpy().argmax())]

    def _one_row(self, observation: Any) -> pd.DataFrame:
        named = isinstance(observation, Mapping | pd.Series)
        values = dict(observation) if named else np.ravel(observation)
        schema = self.model.schema
        state = schema.state if len(values) == len(schema.state) else schema.own_state
        if not named and len(values) != len(state):
            raise ValueError(
                f"An observation holds the {len(state)} values of {list(state)}; got {len(values)}."
            )
        return pd.DataFrame([values], columns=None if named else list(state))

    def reward(
        self, states: Any, actions: Any = None, *, available: Any = None, candidates: Any = None
    ) -> Any:
        """The reward of every action [N, A], or with `actions` of one action in each row [N].

        Args:
            actions: An action label for each row, matched by position, or one label for all rows.
        """
        result, states = self._offered(states, available, candidates)
        return result._answer("reward", states, None, actions)

    def _offered(
        self, states: Any, available: Any, candidates: Any, *, chooses: bool = False
    ) -> tuple["Result", Any]:
        """Return the states with their mask and candidates, and a result that takes so many of those.

        Args:
            chooses: Whether the answer depends on which actions are open.
        """
        schema = self.model.schema
        if not are_tensors(schema, states) or schema.controls:
            if available is not None or candidates is not None:
                raise ValueError(
                    "`available` and `candidates` go with tensor observations and discrete actions. A table "
                    "says which actions are open in its own columns, as in training."
                )
            return self, states
        states = joined(schema, states, available, candidates)
        if chooses and any(schema.available) and not (isinstance(states, Mapping) and MASK in states):
            warnings.warn(
                "Some actions were closed in training, and here all count as open. Give available=mask.",
                stacklevel=3,
            )
        if (count := n_offered(schema, states)) == len(schema.actions):
            return self, states
        if self._resized is None or len(self._resized.actions) != count:
            self._resized = Result(resized(self.model, count))
        return self._resized, states

    def reward_interval(self, states: Any, alpha: float = 0.05) -> pd.DataFrame:
        """Pointwise intervals: `["lower"]` and `["upper"]` are each shaped like `reward(states)`.

        A network on three or more columns, or on images, needs `cross_fit` first. Its intervals then
        aim at their level on average over states like the training rows, and not at each state. They fall
        short of it where the fit is much biased, as with a rare anchor.

        Args:
            alpha: 0.05 gives 95% intervals.
        """
        self._check_intervals()

        def band(part: Any) -> Tensor:
            encoded, available = read_states(self.model, part)
            return torch.stack(self._intervals.reward(encoded, alpha)).masked_fill(~available, torch.nan)

        if not are_tensors(self.model.schema, states):
            states = as_states(self.model, states)
        lower, upper = (
            pd.DataFrame(self._labelled(end, states), columns=self.actions)
            for end in torch.cat(self._by_piece(states, band), 1)
        )
        return pd.concat({"lower": lower, "upper": upper}, axis=1)

    def cross_fit(self, data: DecisionData | None = None) -> Self:
        """Fit again on each half of the ids, to measure the error of an anchored reward of free form.

        It takes about as long as the fit did. `reward_interval`, `audit` and `report` then use what it found,
        and `save` keeps that.

        Args:
            data: The training data, for a result that was loaded or unpickled.
        """
        self._training.halves(data)
        return self

    def mean_reward(
        self,
        where: str | None = None,
        by: str | list[str] | None = None,
        alpha: float = 0.05,
        *,
        data: DecisionData | None = None,
    ) -> pd.DataFrame:
        """Each action's mean reward over the training rows: estimate, std_error, lower and upper.

        For a reward of free form the means are debiased, by a `cross_fit` that is made at the first call.

        Args:
            where: A condition on the state columns, such as "mileage > 10".
            by: A state column of few values, or a list of them. Each value gets its own rows in the answer.
            alpha: 0.05 gives 95% intervals.
            data: The training data, for a result that was loaded or unpickled.
        """
        return self._training.mean_reward(where, by, alpha, data)

    def effects(self, alpha: float = 0.05, *, data: DecisionData | None = None) -> pd.DataFrame:
        """The average partial effect of each numeric column on each action's reward, with its error.

        They are debiased, and take the arguments, as in `mean_reward`.
        """
        refuse_images(self.model, "effects", "Use saliency(observations).")
        rows = self._training.for_means("effects", alpha, data).rows
        return effects(self.model, rows, None if has_errors(self.model) else self._training.means, alpha)

    def contrast(
        self,
        by: str | list[str],
        reference: Any = None,
        where: str | None = None,
        alpha: float = 0.05,
        *,
        data: DecisionData | None = None,
    ) -> pd.DataFrame:
        """The gap in each action's mean reward between each group of rows and one of them, with its error.

        The gaps are debiased, and take the other arguments, as in `mean_reward`.

        Args:
            reference: The value of `by` with which the others are compared; by default the first.
        """
        return self._training.contrast(by, reference, where, alpha, data)

    def saliency(self, observations: Any, actions: Any) -> Any:
        """The derivative of an action's reward in each cell of the observations, in their shape and units.

        Args:
            observations: Of a model of tensors. A dict of them gives a dict.
            actions: As for `reward`: one for each observation, or one for all.
        """
        require_one_reward(self.model, "saliency")
        if not are_tensors(self.model.schema, observations):
            raise ValueError(
                "saliency takes tensor observations, such as images. For a table, use effects()."
            )
        states = torch.cat(self._by_piece(observations, self.model.schema.encode))
        slopes = saliency(self.model, states, self._taken(actions, len(states)))
        return apply(Tensor.numpy, self.model.schema.unflatten(slopes))  # type: ignore[arg-type]

    def _taken(self, actions: Any, n: int) -> Tensor:
        """Return the user's actions for n rows, as the model takes them."""
        return torch.tensor(read_actions(self.model.schema, actions, n))

    def project(
        self, formulas: Mapping[Any, str], alpha: float = 0.05, *, data: DecisionData | None = None
    ) -> pd.DataFrame:
        """The parameters of the formulas that are nearest to the reward over the training rows, with errors.

        Args:
            formulas: By action, a formula that is linear in its parameters, such as "c + b * demand". Every
                name that is no state column is a parameter.
        """
        rows = self._training.for_means("project", alpha, data).rows
        return project(self.model, formulas, rows, self._training.means, alpha)

    def score(self, data: DecisionData) -> pd.Series:
        """The mean `log_likelihood` of other `rows`, and the `accuracy` of the likeliest action on them.

        Of comparisons, the accuracy is that of the favoured segment, and there is a `calibration_error` too.
        """
        require_one_reward(self.model, "score")
        return score(self.model, data)

    def _check_intervals(self) -> None:
        require_one_reward(self.model, "reward_interval")
        if self._intervals.obstacle:
            raise ValueError(self._intervals.obstacle)
        if self._intervals.doubt:
            warnings.warn(self._intervals.doubt, stacklevel=3)

    @cached_property
    def _intervals(self) -> Intervals:
        return Intervals(self.model)

    def q(
        self,
        states: Any,
        period: int | str | None = None,
        *,
        actions: Any = None,
        available: Any = None,
        candidates: Any = None,
    ) -> Any:
        """Q of every action [N, A], or with `actions`, as for `reward`, of one in each row [N]."""
        result, states = self._offered(states, available, candidates, chooses=True)
        return result._answer("q", states, period, actions)

    def policy(
        self,
        states: Any,
        period: int | str | None = None,
        *,
        actions: Any = None,
        available: Any = None,
        candidates: Any = None,
    ) -> Any:
        """The probability of every action [N, A], or with `actions`, as for `reward`, of those [N]."""
        result, states = self._offered(states, available, candidates, chooses=True)
        return result._answer("policy", states, period, actions)

    def value(
        self, states: Any, period: int | str | None = None, *, available: Any = None, candidates: Any = None
    ) -> Any:
        """The soft value of each state [N]."""
        result, states = self._offered(states, available, candidates, chooses=True)
        return result._answer("value", states, period)

    def implied_reward(self, states: Any) -> Any:
        """IQ-Learn's Q(s,a) − βE[V(s′)|s,a], which is one of many shaped rewards."""
        require_one_reward(self.model, "implied_reward")
        if not isinstance(model := self.model, HasImpliedReward):
            name = type(model).__name__
            raise ValueError(f"{name} has no implied reward, which is IQ-Learn's. Use reward(states).")

        def implied(part: Any) -> Tensor:
            encoded, available = read_states(model, part)
            return in_chunks(model, model.implied_reward, encoded).masked_fill(~available, torch.nan)

        return self._labelled(torch.cat(self._by_piece(states, implied)), states)

    def predict(
        self, states: Any, period: int | str | None = None, *, available: Any = None, candidates: Any = None
    ) -> pd.DataFrame:
        """`states` with the columns reward_<action>, q_<action>, policy_<action> and value added.

        For tensor observations, the table has those columns alone. A long table gets reward, q, policy and
        value, each of the row's own alternative.
        """
        require_states(self.model, "predict")
        result, states = self._offered(states, available, candidates, chooses=True)
        if are_tensors(self.model.schema, states):
            return pd.DataFrame(result._predictions(states, period))
        states = to_pandas(states)
        states = states if self.model.schema.is_long(states) else as_states(self.model, states)
        return extend(states, self._predictions(states, period))

    def to_torch(self) -> nn.Module:
        """The reward as a module of plain PyTorch operations, in evaluation mode, with its own weights.

        It maps a batch of raw observations, or a tensor [N, D] of a table's state columns with categories as
        codes, to rewards [N, A] in float64. It holds nothing of Lightning, this package or the training rows.
        With continuous actions it takes those [N, K] as a second argument, and gives [N]. If some actions
        were closed in training, a second argument may be the mask [N, A]; a closed action's reward is NaN.
        """
        require_one_reward(self.model, "to_torch")
        warn_if_unfinished(self.model)
        return reward_module(self.model)

    def predict_to(
        self,
        path: str | PathLike[str],
        states: Any,
        period: int | str | None = None,
        *,
        overwrite: bool = False,
        decimal: str | None = None,
        encoding: str | None = None,
        sheet: str | int | None = None,
    ) -> None:
        """Write `predict(states, period)` to a CSV or Parquet file.

        Args:
            states: A table or its file. A Parquet file or folder may be larger than memory. Tensor
                observations come in memory, or in an .npz file.
            decimal: Of that file, as for `PanelDataModule`; so are `encoding` and `sheet`.
        """
        require_states(self.model, "predict_to")
        if is_writer():
            file = locate(path)
            check_file(file, overwrite)
            table = StateTable(states, self.model.schema, ReadOptions(decimal, encoding, sheet))
            table.write(file, lambda part: self._predictions(part, period))

    def summary(self, errors: str | None = None) -> Summary:
        return Summary(self.model, self._metrics, errors)

    def audit(self, states: Any = None) -> Audit:
        """How far to trust the reward, in plain words; with `states`, also which lie outside the data."""
        return audit(self.model, states)

    def plot(self) -> dict[str, "Figure"]:
        """The report's figures by name. A notebook shows them all."""
        from irl_lightning.results.report import figures

        require_rows(self.model, "plot")
        return figures(self.model)

    def report(
        self, path: str | PathLike[str], *, overwrite: bool = False, counterfactuals: Any = ()
    ) -> None:
        """Write one HTML file, which needs no network, with the data, estimates, figures and audit.

        Args:
            counterfactuals: An answer of `counterfactual`, or a list of them. Each gets a section.
        """
        from irl_lightning.results.report import write_report

        require_rows(self.model, "A report")
        answers = counterfactuals if isinstance(counterfactuals, list | tuple) else [counterfactuals]
        if is_writer():
            check_file(locate(path), overwrite)
            what_if = [self._shown(answer) for answer in answers]
            write_report(path, self.model, self.summary(), overwrite=overwrite, what_if=what_if)

    def _shown(self, answer: Any) -> tuple[Counterfactual, "Figure | None"]:
        """Return a counterfactual over all the agents, with the figure of its path if they look ahead."""
        if not isinstance(totals := getattr(answer, "_totals", answer), Counterfactual):
            raise TypeError(
                f"A report shows the counterfactuals of single agents, not a {type(answer).__name__}. Pass "
                "what result.counterfactual(...) returned."
            )
        return totals, self.plot_path(answer) if totals._model.looks_ahead else None

    def counterfactual(
        self,
        *,
        parameters: Mapping[str, float] | None = None,
        subsidy: Mapping[Any, float | str] | str | None = None,
        ban: Any = None,
        transitions: Any = None,
        states: Any = None,
        alpha: float = 0.05,
        shift: Mapping[str, float | str] | None = None,
        laws: Mapping[str, float | str] | None = None,
        start: int = 0,
        duration: int | None = None,
        periods: int = 10,
        data: DecisionData | None = None,
        anchor_rewards: Iterable[float | str] | None = None,
        discounts: Iterable[float] | None = None,
        beliefs: str | None = None,
        money: str | None = None,
    ) -> Counterfactual:
        """Solve the model again after a change, and compare it with the baseline.

        Args:
            parameters: New values of free or fixed parameters.
            subsidy: By action, a number or an expression to add to its reward. It may read the state, and
                columns outside it that stay fixed for each agent. For a continuous action, the amount for
                each unit of a part, or one formula of the state and the parts.
            ban: An action, or a list of them, to rule out. For a continuous action, a condition.
            transitions: A DataModule of moves under the new dynamics, by any policy; or a Gymnasium
                environment, its id, or a function that makes one. On a grid also one matrix per action, a
                `FiniteMDP`, or an `Increments` with probabilities.
            states: Where the path begins, and where to report the policy and the value. By default those are
                the ids' first states, and the model's own states.
            alpha: 0.05 gives 95% intervals.
            shift: By column, a formula of its value at the start of the path.
            laws: By column, a new formula of its next value, in the state and `action`.
            start: The period from which the change holds. Agents learn of it in period 0.
            duration: The number of periods for which it holds; by default, for ever.
            periods: The length of the path.
            data: The training data, for a result that was loaded. Without them, its kept rows serve.
            anchor_rewards: Numbers, or formulas of the state, that the anchor might pay. The answer's `range`
                is over the rewards that explain the fitted policy under each of them, at each discount.
            discounts: Those of the range; by default the fit's. A model without an anchor takes them only
                with a subsidy or a ban.
            beliefs: "correct" if agents come to know the real moves, or "kept" if they plan as before though
                the moves change. By default fitted `beliefs` are kept, and otherwise agents know the moves.
            money: The parameter that is the utility of a unit of money. Subsidies and values are then in
                money.
        """
        require_one_reward(self.model, "counterfactual")
        critical_value(alpha), check_periods("periods", periods, 1)  # a slip should not wait for the dynamics
        change = {"parameters": parameters, "subsidy": subsidy, "ban": ban, "transitions": transitions}
        change |= {
            "shift": shift,
            "laws": laws,
            "start": start,
            "duration": duration,
            "beliefs": beliefs,
            "money": money,
        }
        assumptions = assumptions_of(self.model, anchor_rewards, discounts)
        agents = self._training.agents(states, periods, data, **change)
        contrast = Contrast([agents], estimates_of(self.model), alpha)
        return Counterfactual(contrast, periods, self._config.get("data") or {}, assumptions)

    def rationality(self, errors: str | None = None) -> Rationality:
        """Test the estimated `beliefs` against the observed moves. `errors` is as for `cov_params`."""
        return rationality(self.model, errors)

    def value_lost(self, states: Any, period: int | str | None = None) -> Any:
        """What mistaken beliefs or a present bias cost at each state [N], in utility, under real moves."""
        model: Any = self.model
        if not departures_of(model).is_mistaken:
            raise ValueError(
                "This model's agents make no mistake. Fit NFXP with `beliefs` or a `present_bias`."
            )
        table, period = at_period(model, as_states(model, states), period)
        with torch.no_grad():
            lost = model.value_lost(*read_states(model, table), read_periods(model, table, period))
        return self._labelled(lost, states, "value_lost")

    def simulate(
        self,
        n_agents: int = 1000,
        n_periods: int = 50,
        seed: int = 0,
        *,
        states: Any = None,
        data: DecisionData | None = None,
    ) -> pd.DataFrame:
        """Simulate a panel from the fitted policy and the dynamics, under the data's own column names.

        Args:
            states: Where the agents begin; by default, at the ids' first states.
            data: As for `counterfactual`.
        """
        self._require_agents("simulate")
        return self.counterfactual(states=states, data=data, periods=1).simulate(n_agents, n_periods, seed)

    def _require_agents(self, what: str) -> None:
        """Refuse a model that has no single agents to follow."""
        require_one_reward(self.model, what)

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
        self._require_agents("sweep")
        ask = partial(self.counterfactual, subsidy=subsidy, ban=ban, transitions=transitions, alpha=alpha)
        return sweep(ask, parameter, values, parameters)

    def plot_path(self, answer: Counterfactual | None = None) -> "Figure":
        """Draw a counterfactual's `path`, or by default the fitted model's, with a panel per action.

        Where the path begins at the ids' first states, and the training data are at hand, those are drawn
        too.
        """
        from irl_lightning.plots.path import plot_path

        answer = self.counterfactual() if answer is None else answer
        answer = getattr(answer, "_totals", answer)
        comparable = self._training.has_data and answer._given is None
        observed = observed_path(self._training.data(None), answer._periods) if comparable else None
        return plot_path(answer.path, observed, answer._change.menu.measure)

    def plot_sweep(self, table: pd.DataFrame) -> "Figure":
        """Draw a table from `sweep`, with a panel per action."""
        from irl_lightning.plots.sweep import plot_sweep

        return plot_sweep(self.model, table)

    def save(self, path: str | PathLike[str], overwrite: bool = False, *, rows: bool = True) -> None:
        """Write a run folder that `load` reads, with a copy of this run's TensorBoard events.

        Args:
            rows: False leaves out the samples of training transitions and states, and the events.
                The saved run still predicts and exports; whatever needs the rows then refuses.
        """
        if not is_writer():
            return
        folder = locate(path)
        run_folder.check_folder(folder, overwrite)
        elsewhere = self.folder is None or self.folder.resolve() != folder.resolve()
        if not rows and not elsewhere:
            raise ValueError(
                f"'{folder}' is this run's own folder, whose other files may show the training rows. Save "
                "with rows=False to a new folder."
            )
        model = self.model if rows else without_rows(self.model)
        run = {"config": self._config, "metrics": self._metrics}
        checkpoint = snapshot(model) | {run_folder.RUN_KEY: run}
        for key in target_keys(model):  # a later fit starts the target network from the values
            del checkpoint["state_dict"][key]
        run_folder.write_checkpoint(folder / run_folder.CHECKPOINT, checkpoint)
        run_folder.write_config(folder, self._config)
        run_folder.write_summary(folder, model, self._metrics)
        if elsewhere:
            for events in children(folder, run_folder.EVENTS):
                remove_file(events)
            for events in children(self.folder, run_folder.EVENTS) if self.folder and rows else ():
                (folder / events.name).write_bytes(events.read_bytes())

    def export(
        self,
        path: str | PathLike[str],
        format: str | None = None,
        states: Any = None,
        *,
        overwrite: bool = False,
        decimal: str | None = None,
        encoding: str | None = None,
        sheet: str | int | None = None,
        single_input: bool = False,
    ) -> None:
        """Write the reward for use elsewhere.

        Args:
            format: "csv", "parquet", "safetensors" or "onnx"; by default the ending of `path`.
            states: The rows of the reward table, as for `predict_to`; by default the states most
                visited in training.
            decimal: Of the file of states, as for `PanelDataModule`; so are `encoding` and `sheet`.
            single_input: Give the ONNX graph of a table of numbers one input [rows, columns], in place of one
                for each column. An array observation has one input in any case.
        """
        if not is_writer():
            return
        file, schema = locate(path), self.model.schema
        format = choose_format(file, format)
        check_file(file, overwrite)
        if format == "onnx" and states is not None:
            raise ValueError("states does not apply to ONNX, which holds the whole reward function.")
        if format != "onnx" and single_input:
            raise ValueError(f"single_input applies only to ONNX, not to {format}. Leave it out.")
        warn_if_unfinished(self.model)
        if format == "onnx":
            with replacing(file) as scratch:
                write_onnx(self.model, scratch, single_input=single_input)
            return
        states = self._default_states(format) if states is None else states
        table = StateTable(states, schema, ReadOptions(decimal, encoding, sheet))
        if format != "safetensors":
            table.write(file, lambda part: self._columns(part, None, "reward"))
            return
        parts = list(table.map(self._tensors))
        with replacing(file) as scratch:
            whole = {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
            write_safetensors(self.model, whole, scratch)

    def _default_states(self, format: str) -> Any:
        return default_states(self.model, format)

    def _tensors(self, states: Any) -> dict[str, Tensor]:
        """What a safetensors file holds of these states."""
        return {
            "reward": self._evaluate(states)["reward"],
            "states": compact_states(self.model.schema, states),
        }

    def __repr__(self) -> str:
        return (
            f"<Result of {type(self.model).__name__}: loglik={self.loglik:.6g}, converged={self.converged}>"
        )

    def _by_piece(self, states: Any, function: Callable[[Any], T]) -> list[T]:
        if are_tensors(self.model.schema, states):
            return list(in_pieces(self.model.schema, states, function))
        return [function(states)]

    def _evaluate(self, states: Any, period: int | str | None = None) -> dict[str, Tensor]:
        states, period = at_period(self.model, states, period)

        def evaluate(part: Any) -> dict[str, Tensor]:
            encoded, available = read_states(self.model, part)
            periods = [] if period is None else [read_periods(self.model, part, period)]
            return predictions(self.model, encoded, available, *periods)

        pieces = self._by_piece(states, evaluate)
        return {name: torch.cat([piece[name] for piece in pieces]) for name in pieces[0]}

    def _answer(self, name: str, states: Any, period: int | str | None, actions: Any = None) -> Any:
        require_states(self.model, name)
        if not are_tensors(self.model.schema, states):
            states = as_states(self.model, states)
        values = self._evaluate(states, period)[name]
        if actions is not None:
            values = values.gather(1, self._taken(actions, len(values))[:, None])[:, 0]
        return self._labelled(values, states, name)

    def _predictions(self, states: Any, period: int | str | None) -> dict[str, Any]:
        return self._columns(states, period, "reward", *("q", "policy", "value") * self.model.has_policy)

    def _labelled(self, values: Tensor, states: Any, name: str | None = None) -> Any:
        """Values [N, A] or [N] as an array for tensor observations, and else on the table's index."""
        if are_tensors(self.model.schema, states):
            return values.numpy()
        index = as_states(self.model, states).index
        if values.ndim == 1:
            return pd.Series(values.numpy(), index=index, name=name)
        return pd.DataFrame(values.numpy(), index=index, columns=self.actions)

    def _columns(self, states: Any, period: int | str | None, *names: str) -> dict[str, Any]:
        """These answers as new columns for the table."""
        answers, schema = self._evaluate(states, period), self.model.schema
        tables = {name: answers[name].numpy() for name in names}
        if schema.long is not None and schema.is_long(states):
            choices, cells = schema.long.arrange(states, schema.actions)
            own = np.zeros(len(states), dtype=np.int64)
            own[cells[cells >= 0]] = np.nonzero(cells >= 0)[0]
            return {
                name: each[choices.choice, own] if each.ndim > 1 else each[choices.choice]
                for name, each in tables.items()
            }
        columns: dict[str, Any] = {}
        for name, each in tables.items():
            columns |= (
                {f"{name}_{a}": each[:, k] for k, a in enumerate(schema.actions)}
                if each.ndim > 1
                else {name: each}
            )
        return columns


def _serves(kind: type, model: Estimator) -> bool:
    """Say whether a subclass of `Result` is the one that has this model's further abilities."""
    return "_serves" in vars(kind) and kind._serves(model)  # type: ignore[attr-defined]


def load(path: str | PathLike[str], module: nn.Module | None = None) -> Result:
    """Read a run folder or a lone checkpoint.

    Args:
        module: For a model fitted with your own network, a new instance of it. A checkpoint holds weights
            and never code.
    """
    source = locate(path)
    checkpoint = run_folder.read_checkpoint(source)
    try:
        model = restore(checkpoint, module)
    except ValueError as error:
        raise ValueError(f"Cannot load '{source}': {error}") from error
    run = checkpoint.get(run_folder.RUN_KEY, {})
    folder = source if source.is_dir() else None
    return Result(model, config=run.get("config"), metrics=run.get("metrics"), folder=folder)
