"""Gymnasium environments that pay a learned reward in place of their own."""

import warnings
from collections.abc import Sequence
from os import PathLike
from typing import Any

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import VectorEnv, VectorWrapper

from irl_lightning.data.environments import as_batch, autoreset_mode, check_box, encode
from irl_lightning.data.labels import find_label, listing, plain_label
from irl_lightning.inference.audit import what_pins
from irl_lightning.results import Result
from irl_lightning.rl.ends import EndPayments, plan_ends
from irl_lightning.rl.fast_reward import reward_function
from irl_lightning.rl.recorded import record

TRUE_REWARD = "true_reward"


class _Payer:
    """Remembers the states that the agents are in, and says what their actions pay there."""

    def __init__(self, result: Result, space: Any, actions: Sequence[Any] | None, ends: str) -> None:
        self.result, self.schema = result, result.model.schema
        if (controls := self.schema.controls) is None:
            self._line_up(space, actions)
        elif actions is not None:
            raise ValueError(
                "`actions` lists labels, and this reward's actions are continuous. Leave it out."
            )
        else:
            check_box(self.schema, space)
            self.low, self.high = (
                np.maximum(controls.low, space.low.ravel()),
                np.minimum(controls.high, space.high.ravel()),
            )
        if what_pins(result.model) == "nothing":
            warnings.warn(
                f"Nothing pins this {type(result.model).__name__}'s reward down: it is one of many that "
                "explain the data. An agent that is trained on it may go wrong once the dynamics, the "
                "discount or the ends of episodes differ. Fit with an anchor, a utility, or a reward of the "
                "state alone.",
                stacklevel=4,
            )
        self.ends = plan_ends(result.model, ends)
        self.reward = reward_function(result.model)
        self.states: np.ndarray | None = None

    def _line_up(self, space: Any, actions: Sequence[Any] | None) -> None:
        if not isinstance(space, gymnasium.spaces.Discrete):
            raise ValueError(f"The environment's actions must be Discrete, as the reward's are; got {space}.")
        self.first = int(space.start)
        labels = list(range(self.first, self.first + int(space.n)) if actions is None else actions)
        self.columns = np.array([find_label(label, self.schema.actions) for label in labels])
        if len(labels) != space.n or (self.columns < 0).any():
            raise ValueError(
                f"The environment has {space.n} actions, and {listing(labels)} do not name a reward for "
                f"each: the model knows {listing(self.schema.actions)}. Give their labels, in the "
                "environment's order, as actions=[...]. An action that the data never show has no reward: "
                "leave it out of the environment, as gymnasium.wrappers.TransformAction can."
            )

    def __getstate__(self) -> dict[str, Any]:
        return {name: item for name, item in vars(self).items() if name != "reward"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"ends": EndPayments()} | state, reward=reward_function(state["result"].model))

    def see(self, observations: Any, n: int) -> None:
        self.states = encode(self.schema, observations, n)

    def pay(
        self, actions: np.ndarray, terminated: np.ndarray | bool, idle: np.ndarray | bool = False
    ) -> np.ndarray:
        """The rewards [n]; zero for those that are `idle`."""
        if self.states is None:
            raise gymnasium.error.ResetNeeded("Call reset before step.")
        n = len(self.states)
        if self.schema.controls:
            taken = np.minimum(np.maximum(actions.reshape(n, -1), self.low), self.high)
            rewards = self.reward(np.concatenate([self.states, taken], 1))[:, 0]
        else:
            rewards = self.reward(self.states)[np.arange(n), self.columns[actions.reshape(n) - self.first]]
        rewards = np.where(idle, 0.0, self.ends.pay(rewards, terminated))
        if not np.isfinite(rewards).all():
            state = self.states[np.isfinite(rewards).argmin()]
            raise ValueError(
                f"The reward is not finite at the state {listing(state.tolist())}. A tabular model knows "
                "only the states that it saw; fit one that generalises, such as a neural one."
            )
        return rewards


def _arguments(result: Any, actions: Sequence[Any] | None, ends: str) -> dict[str, Any]:
    """Return a wrapper's arguments in the form that its spec keeps."""
    labels = None if actions is None else list(map(plain_label, actions))
    return {"result": record(result), "actions": labels, "ends": ends}


class RewardWrapper(gymnasium.Wrapper, RecordConstructorArgs):
    """An environment that pays `result`'s r(s, a). Its own reward stays in `info["true_reward"]`.

    Args:
        env: A Gymnasium environment, single or vectorised. It observes the model's state: its columns in
            order or by name, or its tensors. Entries of a dict that the model does not read, such as text,
            are passed over. A continuous action beyond a bound is paid as one on it.
        result: A fitted estimator, or its run folder.
        actions: The label of each of the environment's actions, if the data did not number them so.
        ends: What an episode's end is worth. "fitted" values it as the fit's agents did, for an agent that
            has no shocks. With "goal" no step pays more than an ended episode, and with "failure" an end is
            worse than any step. "auto" chooses among these from the data, and "plain" pays r(s, a) alone.
    """

    def __new__(cls, env: Any = None, result: Any = None, actions: Any = None, *, ends: str = "auto") -> Any:
        # Pickle calls this with no arguments.
        return (
            VectorRewardWrapper(env, result, actions, ends=ends)
            if isinstance(env, VectorEnv)
            else super().__new__(cls)
        )

    def __init__(
        self,
        env: Any,
        result: Result | str | PathLike[str],
        actions: Sequence[Any] | None = None,
        *,
        ends: str = "auto",
    ) -> None:
        given = _arguments(result, actions, ends)
        RecordConstructorArgs.__init__(self, **given)
        gymnasium.Wrapper.__init__(self, env)
        self._payer = _Payer(given["result"].result, env.action_space, given["actions"], ends)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._payer.see(as_batch(observation), 1)
        return observation, info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        observation, own, terminated, truncated, info = self.env.step(action)
        reward = float(self._payer.pay(np.asarray(action), bool(terminated))[0])
        if not terminated:  # what follows the end may be a placeholder
            self._payer.see(as_batch(observation), 1)
        return observation, reward, terminated, truncated, {**info, TRUE_REWARD: own}


class VectorRewardWrapper(VectorWrapper):
    """What `RewardWrapper` makes of a vectorised environment. One call pays all of them."""

    def __init__(
        self,
        env: VectorEnv,
        result: Result | str | PathLike[str],
        actions: Sequence[Any] | None = None,
        *,
        ends: str = "auto",
    ) -> None:
        super().__init__(env)
        self._given = _arguments(result, actions, ends)
        self._payer = _Payer(
            self._given["result"].result, env.single_action_space, self._given["actions"], ends
        )
        self._inner_spec = env.spec if env is env.unwrapped else None  # it leaves out any vector wrappers
        self._resets_later = autoreset_mode(env) == "NextStep"
        self._idle = np.zeros(env.num_envs, dtype=bool)  # the next step only resets these

    @property
    def spec(self) -> EnvSpec | None:  # type: ignore[override]
        """The spec for `gymnasium.make_vec`. The one that a vector wrapper inherits would drop the reward."""
        if self._inner_spec is None:
            return None
        arguments = {"inner": self._inner_spec, "num_envs": self.num_envs, **self._given}
        return EnvSpec(self._inner_spec.id, vector_entry_point=f"{__name__}:remake_vector", kwargs=arguments)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        self._idle &= ~np.asarray((options or {}).get("reset_mask", True))
        observations, info = self.env.reset(seed=seed, options=options)
        self._payer.see(observations, self.num_envs)
        return observations, info

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        observations, own, terminated, truncated, info = self.env.step(actions)
        rewards = self._payer.pay(np.asarray(actions), np.asarray(terminated, bool), self._idle)
        self._payer.see(observations, self.num_envs)
        self._idle = (terminated | truncated) & self._resets_later
        # Gymnasium marks the environments that have a key under that key with an underscore.
        kept = {TRUE_REWARD: own, f"_{TRUE_REWARD}": np.ones(self.num_envs, dtype=bool)}
        return observations, rewards, terminated, truncated, info | kept


def remake_vector(inner: EnvSpec, num_envs: int, **arguments: Any) -> VectorRewardWrapper:
    """Make a `VectorRewardWrapper` again from what its `spec` holds."""
    return VectorRewardWrapper(gymnasium.make_vec(inner, num_envs), **arguments)
