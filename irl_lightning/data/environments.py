"""Gymnasium environments as a source of transitions: their observations, their actions and their resets."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch
from torch import Tensor

from irl_lightning.data.batch import Batch
from irl_lightning.data.labels import listing
from irl_lightning.data.schema import Schema

COPIES = 4  # of an environment that is named, or made by a function


def encode(schema: Schema, observations: Any, n: int) -> np.ndarray:
    """The states [n, D] of a batch of observations. Plain arrays skip a table's checks."""
    if isinstance(observations, Mapping | tuple):
        if schema.parts:
            return schema.encode(_named_parts(schema, observations)).numpy()
        columns = _named_columns(schema, observations, n)
        if isinstance(observations, Mapping) or columns.keys() >= set(schema.state):
            return schema.encode(columns).numpy()
        observations = np.column_stack([each.reshape(n, -1) for _, each in _arrays(observations)])
    observations = np.asarray(observations)
    shaped = len(schema.parts) == 1 and observations.shape[1:] == schema.parts[0].shape
    flat = observations.reshape(n, -1)
    if shaped or not (schema.parts or schema.categories or flat.shape[1] != len(schema.state)):
        return flat.astype(np.float64)
    return schema.encode(observations if schema.parts else flat).numpy()


def _arrays(observations: Any, prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    """Yield the arrays in nested dicts and tuples, under their keys and positions joined by "_"."""
    for key, part in observations.items() if isinstance(observations, Mapping) else enumerate(observations):
        # A vectorised environment gives its texts as a tuple, with one for each copy.
        nested = isinstance(part, tuple) and not all(isinstance(each, str) for each in part)
        if nested or isinstance(part, Mapping):
            yield from _arrays(part, f"{prefix}{key}_")
        else:
            with suppress(ValueError):  # no model reads an entry whose rows differ in length
                yield f"{prefix}{key}", np.asarray(part)


def _named_parts(schema: Schema, observations: Any) -> dict[str, np.ndarray]:
    """Return the entries that a model of tensors reads. The readers leave out text, such as a mission."""
    numbers = {name: each for name, each in _arrays(observations) if each.dtype.kind in "biuf"}
    wanted = {part.name for part in schema.parts}
    return {name: each for name, each in numbers.items() if name in wanted or not wanted <= numbers.keys()}


def _named_columns(schema: Schema, observations: Any, n: int) -> dict[str, np.ndarray]:
    """Return the entries as columns. The cells of `pos` are pos_0, pos_1, ..., as in a table from Minari."""
    arrays, columns = dict(_arrays(observations, "x" * isinstance(observations, tuple))), {}
    for name in schema.state:
        key, _, cell = name.rpartition("_")
        if key in arrays and cell.isdecimal() and int(cell) < arrays[key].size // n:
            columns[name] = arrays[key].reshape(n, -1)[:, int(cell)]
    return columns | {name: each.ravel() for name, each in arrays.items() if each.size == n}


def as_batch(observation: Any) -> Any:
    """One observation as a batch of one."""
    if isinstance(observation, Mapping):
        return {key: as_batch(part) for key, part in observation.items()}
    return tuple(map(as_batch, observation)) if isinstance(observation, tuple) else [observation]


def check_box(schema: Schema, space: Any) -> None:
    """Refuse an action space that is not the Box of a model's continuous actions."""
    assert schema.controls is not None
    if not hasattr(space, "high") or space.high.size != len(schema.controls):
        raise ValueError(
            f"The model's actions are continuous ({listing(schema.controls.names)}), so the environment's "
            f"must be a Box of {len(schema.controls)} number(s); got {space}."
        )


def autoreset_mode(env: Any) -> str:
    """How a vectorised environment resets: "NextStep", "SameStep" or "Disabled".

    Gymnasium 1.1 and 1.2 write the mode into a `metadata` that all the environments of a class share, and
    their wrappers copy it from there. So the innermost environment's own attribute comes first.
    """

    def declared(each: Any) -> Any:
        return each.metadata.get("autoreset_mode", "NextStep")

    while env is not env.unwrapped:
        # None of Gymnasium's wrappers changes the mode, but another may, and then says so.
        if not type(env).__module__.startswith("gymnasium.") and declared(env) != declared(env.env):
            return getattr(declared(env), "value", declared(env))
        env = env.env
    mode = getattr(env, "autoreset_mode", None) or declared(env)
    return getattr(mode, "value", mode)


def check_environment(env: Any) -> None:
    if not find_spec("gymnasium"):
        raise ModuleNotFoundError('env needs the gym extra. Run: pip install "irl-lightning[gym]"')
    if isinstance(env, str) and env.startswith("<"):
        raise ValueError(
            "A checkpoint holds no environment. To train on, set `model.env` to one, or to its id."
        )
    if (
        isinstance(env, str) and ":" in env
    ):  # Gymnasium would import the module, which a run's file may not cause
        raise ValueError(f"env={env!r} names a module. Import that yourself, and give the id alone.")
    if not (isinstance(env, str) or callable(env) or hasattr(env, "step")):
        raise ValueError(
            f"env must be a Gymnasium id, an environment, or a function that makes one; got {env!r}."
        )


class Collector:
    """Steps copies of an environment side by side.

    A row is terminal only if the environment says so. One that a time limit cuts keeps its next observation.
    """

    def __init__(self, env: Any) -> None:
        check_environment(env)
        import gymnasium
        from gymnasium.vector import SyncVectorEnv, VectorEnv

        self._owned = isinstance(env, type) or not hasattr(env, "step")
        if self._owned:
            make = (lambda: gymnasium.make(env)) if isinstance(env, str) else env
            try:
                first = make()
            except gymnasium.error.Error as error:
                raise ValueError(f"Gymnasium cannot make env={env!r}: {error}") from None
            several = isinstance(first, VectorEnv)
            self.env: Any = first if several else SyncVectorEnv([lambda: first, *[make] * (COPIES - 1)])
        else:
            self.env = env if isinstance(env, VectorEnv) else SyncVectorEnv([lambda: env])
        self.size, self._space = self.env.num_envs, self.env.single_action_space
        self._mode = autoreset_mode(self.env)

    def bound(self, schema: Schema) -> Schema:
        """The schema, with a continuous action held within the environment's bounds too."""
        if schema.controls is None:
            if not hasattr(self._space, "n") or not all(map(self._space.contains, schema.actions)):
                raise ValueError(
                    f"The data's actions ({listing(schema.actions)}) are not all in the environment's "
                    f"{self._space}. Number them as it does; for a Box, give them as floats."
                )
            return schema
        check_box(schema, self._space)
        low, high = np.maximum(schema.controls.low, self._space.low.ravel()), self._space.high.ravel()
        ends = {"low": tuple(low.tolist()), "high": tuple(np.minimum(schema.controls.high, high).tolist())}
        return replace(schema, controls=replace(schema.controls, **ends))

    def reset(self, schema: Schema, seed: int) -> None:
        self._schema, self._idle = schema, np.zeros(self.size, dtype=bool)
        self._bytes = bool(schema.parts) and all(part.uint8 for part in schema.parts)
        self._states = self._read(self.env.reset(seed=seed)[0], self.size)

    def _read(self, observations: Any, n: int, unused: np.ndarray | None = None) -> np.ndarray:
        """Return the states [n, D] that the environment shows. The `unused` ones may be placeholders."""
        try:
            states = encode(self._schema, observations, n)
        except ValueError as error:
            raise ValueError(f"The environment's observations are not like the data's. {error}") from None
        if unused is not None:
            states[unused] = 0.0
        if not np.isfinite(states).all():
            row, column = np.argwhere(~np.isfinite(states))[0]
            raise ValueError(
                f"The environment returned {states[row, column]} in its observation, at "
                f"{self._schema.state[column]!r}. Mend it, or have it end the episode before that happens."
            )
        if self._bytes and (states != states.clip(0, 255).round()).any():
            raise ValueError(
                "The environment's observations are not like the data's, which are whole numbers from 0 to "
                "255. Remove any wrapper that rescales them, or rescale the data too."
            )
        return states

    def step(self, act: Callable[[Tensor], Tensor]) -> Batch:
        """One transition from each copy that did not just reset. `act` maps states [n, D] to actions."""
        schema, states, mode = self._schema, torch.from_numpy(self._states), self._mode
        actions = act(states).cpu()
        given = actions.numpy() if schema.controls else np.array(schema.actions)[actions.numpy()]
        given = given.reshape(self.size, *self._space.shape).astype(self._space.dtype)
        observations, _, terminated, truncated, info = self.env.step(given)
        self._states = self._read(observations, self.size, None if mode == "SameStep" else terminated)
        following, ended, real = self._states.copy(), terminated | truncated, torch.from_numpy(~self._idle)
        if mode == "SameStep":
            for k in np.flatnonzero(truncated & ~terminated):
                following[k] = self._read(as_batch(info["final_obs"][k]), 1)[0]
        elif mode == "Disabled" and ended.any():
            self._states = self._read(self.env.reset(options={"reset_mask": ended})[0], self.size)
        self._idle = ended & (mode == "NextStep")
        following[terminated] = states.numpy()[terminated]  # what follows an end may be a placeholder
        batch = Batch.of(
            observations=states,
            actions=torch.zeros(self.size),
            next_observations=following,
            terminals=terminated,
        )
        return replace(batch, actions=actions).map(lambda tensor: tensor[real])

    def close(self) -> None:
        """Close the environments, unless they are the user's own."""
        if self._owned:
            self.env.close()
