"""A fitted mixture of hidden types."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from irl_lightning.estimators.base import Estimator
from irl_lightning.estimators.mixture.mixture import Mixture
from irl_lightning.inference.abilities import (
    require_one_reward,
)
from irl_lightning.inference.contrast import Contrast
from irl_lightning.inference.counterfactual import Counterfactual
from irl_lightning.inference.kept_rows import require_rows
from irl_lightning.inference.simulation import TYPE
from irl_lightning.inference.type_shares import mixture_estimates
from irl_lightning.places import locate
from irl_lightning.results.export import choose_format
from irl_lightning.results.files import check_file
from irl_lightning.results.result import Result


class MixedCounterfactual:
    """What a change does to each type, and to all the ids together.

    Its members are those of a `Counterfactual`, over all the types. Their intervals include the error of the
    types' shares.

    Attributes:
        types: Each type's own `Counterfactual`, which also has the answers by state.
    """

    def __init__(self, types: list[Counterfactual], totals: Counterfactual) -> None:
        self.types, self._totals = types, totals

    @property
    def action_shares(self) -> pd.DataFrame:
        return self._totals.action_shares

    @property
    def mean_value(self) -> pd.Series:
        return self._totals.mean_value

    @property
    def path(self) -> pd.DataFrame:
        return self._totals.path

    @property
    def means(self) -> pd.DataFrame:
        return self._totals.means

    @property
    def outcomes(self) -> pd.DataFrame:
        return self._totals.outcomes

    @property
    def cost(self) -> pd.Series:
        return self._totals.cost

    @property
    def depends_on_anchor(self) -> bool:
        return self._totals.depends_on_anchor

    @property
    def range(self) -> pd.DataFrame:
        return self._totals.range

    @property
    def cases(self) -> dict[tuple, "MixedCounterfactual"]:
        return {
            key: MixedCounterfactual([each.cases[key] for each in self.types], totals)
            for key, totals in self._totals.cases.items()
        }

    def by(self, column: str) -> pd.DataFrame:
        return self._totals.by(column)

    def simulate(self, n_agents: int = 1000, n_periods: int = 50, seed: int = 0) -> pd.DataFrame:
        """Simulate a panel under the change, with a column for each id's type."""
        return self._totals.simulate(n_agents, n_periods, seed)

    def as_latex(self) -> str:
        return self._totals.as_latex()

    def to_frame(self) -> pd.DataFrame:
        """The types' tables with a column for the type, after the figures of "all"."""
        shares = self.action_shares.reset_index().assign(quantity="action_share")
        together = pd.concat(
            [shares, self.mean_value.to_frame().T.assign(quantity="mean_value")], ignore_index=True
        )
        parts = {"all": together} | {str(k): each.to_frame() for k, each in enumerate(self.types, 1)}
        table = pd.concat(parts)[parts["1"].columns]
        return table.droplevel(1).reset_index(names=TYPE + "_" * (TYPE in table))

    def __repr__(self) -> str:
        types = (f"Type {k}: {each}" for k, each in enumerate(self.types, 1))
        return "\n\n".join([f"All types together: {self._totals}", *types])


class MixtureResult(Result):
    """What `fit` returns for a `Mixture`. Types count from 1, largest first.

    `reward`, `q`, `policy`, `value` and `reward_interval` give the types' answers side by side. `predict` and
    `export` name their columns type1_..., type2_... A parameter that differs by type is called name[1],
    name[2], ... For tensor observations an answer is an array whose second axis is the type.
    """

    model: Mixture

    @staticmethod
    def _serves(model: Estimator) -> bool:
        return isinstance(model, Mixture)

    @cached_property
    def types(self) -> list[Result]:
        """A result for each type."""
        return list(map(Result, self.model.members))

    @property
    def shares(self) -> pd.Series:
        """Of the ids."""
        return pd.Series(
            self.model.shares.numpy(), pd.RangeIndex(1, len(self.types) + 1, name=TYPE), name="share"
        )

    @property
    def posterior(self) -> pd.DataFrame:
        """Each training id's chance of being of each type."""
        require_rows(self.model, "The posterior")
        index = pd.DataFrame(self.model.ids).set_index(list(self.model.ids)).index
        return pd.DataFrame(self.model.posterior.numpy(), index, self.shares.index).sort_index()

    def act(self, observation: Any, *, available: Any = None, candidates: Any = None) -> Any:
        """Each type has its own likeliest action, so this refuses."""
        require_one_reward(self.model, "act")

    def reward_interval(self, states: Any, alpha: float = 0.05) -> pd.DataFrame:
        return self._side_by_side(each.reward_interval(states, alpha) for each in self.types)

    def counterfactual(self, **change: Any) -> MixedCounterfactual:  # type: ignore[override]
        """As for one type. A parameter's plain name changes it in all types, and name[k] in type k alone."""
        given = dict(change.pop("parameters", None) or {})
        if change.get("data") is not None:
            raise ValueError("Each type answers from the rows that it keeps. Leave data out.")
        suffixes = tuple(f"[{k}]" for k in self.shares.index)

        def own(suffix: str) -> dict[str, float]:
            common = {name: value for name, value in given.items() if not name.endswith(suffixes)}
            return common | {
                name.removesuffix(suffix): value for name, value in given.items() if name.endswith(suffix)
            }

        for name in ("anchor_rewards", "discounts"):  # each type reads them, and an iterator serves once
            if isinstance(change.get(name), Iterator):
                change[name] = list(change[name])
        answers = [
            each.counterfactual(parameters=own(suffix), **change)
            for each, suffix in zip(self.types, suffixes, strict=True)
        ]
        first = answers[0]
        contrast = Contrast(
            [each._agents for each in answers], mixture_estimates(self.model), first._contrast.alpha
        )
        return MixedCounterfactual(
            answers,
            Counterfactual(contrast, first._periods, self._config.get("data") or {}, first._assumptions),
        )

    def sweep(self, parameter: str, values: Iterable[float], **change: Any) -> pd.DataFrame:  # type: ignore[override]
        """The long-run shares of all the ids, with intervals, when every type takes each value."""
        return super().sweep(parameter, values, **change)

    def _require_agents(self, what: str) -> None:
        """Each id is of one type, and can be followed as such."""

    def export(
        self, path: str | PathLike[str], format: str | None = None, states: Any = None, **options: Any
    ) -> None:  # type: ignore[override]
        """A table holds all the types. ONNX and safetensors get a file each: -type1, -type2, ..."""
        file = locate(path)
        if (format := choose_format(file, format)) in ("csv", "parquet"):
            return super().export(path, format, states, **options)
        files = [file.with_name(f"{file.stem}-type{k}{file.suffix}") for k in self.shares.index]
        for each in files:
            check_file(each, options.get("overwrite", False))
        for result, each in zip(self.types, files, strict=True):
            result.export(each, format, states, **options)

    def _side_by_side(self, answers: Iterable[Any]) -> Any:
        first, *others = answers
        if isinstance(first, np.ndarray):
            return np.stack([first, *others], 1)
        return pd.concat(dict(enumerate([first, *others], 1)), axis=1, names=[TYPE])

    def _answer(self, name: str, states: Any, period: int | str | None, actions: Any = None) -> Any:
        return self._side_by_side(each._answer(name, states, period, actions) for each in self.types)

    def _evaluate(self, states: Any, period: int | str | None = None) -> dict[str, Tensor]:
        answers = [each._evaluate(states, period) for each in self.types]
        return {name: torch.stack([each[name] for each in answers], 1) for name in answers[0]}

    def _columns(self, states: Any, period: int | str | None, *names: str) -> dict[str, Any]:
        columns = (each._columns(states, period, *names) for each in self.types)
        return {
            f"{TYPE}{k}_{name}": column for k, each in enumerate(columns, 1) for name, column in each.items()
        }
