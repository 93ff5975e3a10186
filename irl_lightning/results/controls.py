"""A fitted estimator whose actions are continuous."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from irl_lightning.data import columns
from irl_lightning.data.batch import apply
from irl_lightning.data.controls import Controls
from irl_lightning.data.frames import to_pandas, with_names
from irl_lightning.data.ingest.actions import read_controls
from irl_lightning.data.ingest.fields import as_array
from irl_lightning.data.tensors.observations import as_observations
from irl_lightning.estimators.base import Estimator
from irl_lightning.inference.abilities import (
    HasImpliedReward,
    require_states,
)
from irl_lightning.inference.kept_rows import require_rows
from irl_lightning.inference.states import are_tensors, as_states, in_chunks, read_periods, refuse_images
from irl_lightning.results.result import Result

ANSWERS = ("reward", "q", "policy", "value")


class ControlResult(Result):
    """`reward`, `q` and `policy` answer for one action in each row, and `policy` is a density.

    The actions are an array [N, K] or one action for all the rows. By default they are the table's own
    columns.
    """

    @staticmethod
    def _serves(model: Estimator) -> bool:
        return model.schema.controls is not None

    @property
    def _controls(self) -> Controls:
        assert self.model.schema.controls is not None
        return self.model.schema.controls

    def act(self, observation: Any, *, available: Any = None, candidates: Any = None) -> np.ndarray:
        """The most likely action [K] at one observation, which comes as for discrete actions."""
        require_states(self.model, "act")
        self._offered(observation, available, candidates)  # it refuses both
        if self.model.schema.parts and not isinstance(observation, pd.Series):
            one: Any = apply(lambda tensor: tensor[None], as_observations(observation, "observation"))
        else:
            one = self._one_row(observation)
        return in_chunks(self.model, self.model.likeliest, self._encode(one))[0].numpy()

    def implied_reward(self, states: Any, actions: Any = None) -> Any:
        """IQ-Learn's Q(s,a) − βE[V(s′)|s,a]. With an anchor, Q's level is the anchored one."""
        if not isinstance(self.model, HasImpliedReward):
            return super().implied_reward(states)
        return self._answer("implied_reward", states, None, actions)

    def reward_interval(self, states: Any, alpha: float = 0.05, *, actions: Any = None) -> pd.DataFrame:
        """The columns lower and upper around `reward(states, actions)`. It needs `cross_fit` first.

        The intervals have one width, and aim at their level on average over rows like the training ones.
        """
        self._check_intervals()
        reward, reach = self.reward(states, actions), self._intervals.reach(alpha)
        return pd.DataFrame({"lower": reward - reach, "upper": reward + reach})

    def _encode(self, states: Any) -> Tensor:
        return torch.cat(self._by_piece(self._as_given(states), self.model.schema.encode))

    def _as_given(self, states: Any) -> Any:
        return states if are_tensors(self.model.schema, states) else as_states(self.model, states)

    def _read_actions(self, states: Any, actions: Any, n: int) -> Tensor | None:
        """[n, K]; or None if they are neither given nor in the table."""
        controls, table = self._controls, to_pandas(states if actions is None else actions)
        if isinstance(table, Mapping) and actions is not None:
            table = pd.DataFrame({name: np.atleast_1d(values) for name, values in table.items()})
        if isinstance(table, pd.DataFrame):
            table = with_names(table, controls.names)
            if actions is None and not set(controls.names) & set(table.columns):
                return None
            columns.require_columns(table, controls.names, "action")
            values = read_controls(table, controls, columns.by_index(table), np.ones(len(table), dtype=bool))
        elif actions is None:
            return None
        else:
            values = as_array(actions, "actions")
        shapes = [
            (n, len(controls)),
            (1, len(controls)),
            (len(controls),),
            *[(n,), ()] * (len(controls) == 1),
        ]
        if values.shape not in shapes or values.dtype.kind not in "iuf":
            raise ValueError(
                f"actions must be numbers of shape ({n}, {len(controls)}), or one action for all the rows; "
                f"got {values.dtype} values of shape {values.shape}."
            )
        return controls.check(values.reshape(-1, len(controls))).expand(n, -1)

    def _taken(self, actions: Any, n: int) -> Tensor:
        if (taken := self._read_actions(None, actions, n)) is None:
            raise ValueError("The actions are continuous. Give one for each observation, or one for all.")
        return taken

    def _evaluate(
        self, states: Any, period: int | str | None = None, actions: Any = None, *, with_mode: bool = True
    ) -> dict[str, Tensor]:
        """The "value", and the other answers if there are actions for them.

        The "likeliest" action costs the most to find, and comes only `with_mode`.
        """
        model = self.model
        if period is not None:
            read_periods(model, states, period)  # it refuses
        encoded = self._encode(states)
        taken = self._read_actions(states, actions, len(encoded))
        # The answers of the state alone are the same at any action.
        usual = encoded.new_tensor(self._controls.mean).expand(len(encoded), -1)
        names: list[str] = []

        def stacked(*part: Tensor) -> Tensor:
            answers = model.at_actions(*part)
            names[:] = answers
            return torch.stack([each.double() for each in answers.values()], 1)

        table = in_chunks(model, stacked, encoded, usual if taken is None else taken)
        found = dict(zip(names, table.unbind(1), strict=True))
        if model.has_policy:
            found["policy"] = found.pop("log_policy").exp()
        if taken is None:
            of_state = ("value", *["reward"] * getattr(model, "state_only", False))
            found = {name: each for name, each in found.items() if name in of_state}
        return found | ({"likeliest": in_chunks(model, model.likeliest, encoded)} if with_mode else {})

    def _answer(self, name: str, states: Any, period: int | str | None, actions: Any = None) -> Any:
        require_states(self.model, name)
        found = self._evaluate(states, period, actions, with_mode=False)
        return self._labelled(self._required(found, name), states, name)

    def _required(self, found: dict[str, Tensor], name: str) -> Tensor:
        if name not in found:
            raise ValueError(
                f"The actions are continuous, so {name} needs one for each row. Pass `actions`, or a table "
                f"that has the columns {self.actions}."
            )
        return found[name]

    def _predictions(self, states: Any, period: int | str | None) -> dict[str, Any]:
        if not self.model.has_policy:
            return self._columns(states, period, "reward")
        found = self._evaluate(states, period)
        likeliest = {
            f"likeliest_{name}": part for name, part in zip(self.actions, found["likeliest"].T, strict=True)
        }
        return {
            name: each.numpy()
            for name, each in ({n: found[n] for n in ANSWERS if n in found} | likeliest).items()
        }

    def _columns(self, states: Any, period: int | str | None, *names: str) -> dict[str, Any]:
        found = self._evaluate(states, period, with_mode=False)
        return {name: self._required(found, name).numpy() for name in names}

    def _default_states(self, format: str) -> Any:
        """A sample of the training rows, with their actions."""
        require_rows(self.model, "An export without states")
        refuse_images(
            self.model, f"A {format} export", "Export to onnx, or call reward(observations, actions)."
        )
        rows = self.model.observed
        assert rows is not None
        taken = pd.DataFrame(rows.action.cpu().numpy(), columns=self.actions)
        return self.model.schema.decode(rows.states[rows.index]).join(taken)

    def _tensors(self, states: Any) -> dict[str, Tensor]:
        encoded, reward = (
            self._encode(states),
            self._required(self._evaluate(states, with_mode=False), "reward"),
        )
        taken = self._read_actions(states, None, len(encoded))
        return {"reward": reward, "states": encoded} | ({} if taken is None else {"actions": taken})
