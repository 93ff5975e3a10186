"""The filled rows of a Stable-Baselines3 buffer, as transition arrays."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from irl_lightning.data.ingest.fields import as_array
from irl_lightning.data.ingest.names import NAMES, STARTS

BUFFER_KEYS = ("pos", "full", "optimize_memory_usage", "handle_timeout_termination", "generator_ready")


def is_buffer(given: Any) -> bool:
    """Whether this is a replay or rollout buffer, or a mapping of one's attributes."""
    return all(_get(given, name) is not None for name in ("pos", "full", "observations", "actions"))


def read_buffer(buffer: Any) -> dict[str, Any]:
    """Return the rows from the oldest step on. A buffer holds them as [steps, environments, ...]."""
    marks = next((name for name in ("dones", STARTS) if _get(buffer, name) is not None), None)
    if marks is None:
        raise ValueError("The buffer has neither `dones` nor `episode_starts`. Pass a mapping of arrays.")
    flags = as_array(_get(buffer, marks), marks)
    size, n_envs = len(flags), flags[0].size
    position, shares_frames = int(_get(buffer, "pos")), bool(_get(buffer, "optimize_memory_usage"))
    steps = np.arange(position)
    if _get(buffer, "full"):  # with shared frames, the newest next observation has overwritten the oldest row
        steps = (position + np.arange(shares_frames, size)) % size
    if not len(steps) or position > size:
        raise ValueError(
            f"The buffer's `pos` is {position} of {size:,}, so it has no filled rows. Fill it first."
        )

    def rows(value: Any, name: str) -> Any:
        if isinstance(value, Mapping):
            return {key: rows(part, name) for key, part in value.items()}
        array = as_array(value, name)
        if name in ("observations", "actions") and _get(buffer, "generator_ready"):
            array = array.reshape(n_envs, size, *array.shape[1:]).swapaxes(0, 1)  # sampling flattened them
        elif flags.ndim == 1:
            array = array[:, None]
        if array.shape[:2] != (size, n_envs):
            raise ValueError(
                f"The buffer's `{name}` has shape {array.shape}; it must begin with ({size}, {n_envs}), the "
                f"steps and the environments of `{marks}`."
            )
        filled = array[steps] if steps[0] else array[: len(steps)]
        return filled.reshape(len(steps) * n_envs, *array.shape[2:])

    unkept = {"next_observations"} if shares_frames else set()
    if (keeps_timeouts := _get(buffer, "handle_timeout_termination")) is not None and not keeps_timeouts:
        unkept.add("timeouts")
    names = [name for name in NAMES if name not in unkept and _get(buffer, name) is not None]
    arrays = {name: rows(_get(buffer, name), name) for name in names}
    ends = rows(flags, marks).reshape(-1, n_envs).astype(bool)
    if marks == STARTS:
        ends = np.vstack([ends[1:], np.zeros_like(ends[:1])])
    arrays["dones"], arrays["actions"] = (
        ends.ravel(),
        _actions(arrays["actions"], _get(buffer, "action_space")),
    )
    opens = np.vstack([np.ones_like(ends[:1]), ends[:-1]])
    return {"episode_ids": (opens.T.cumsum().reshape(n_envs, -1).T - 1).ravel()} | arrays


def _get(given: Any, name: str) -> Any:
    return given.get(name) if isinstance(given, Mapping) else getattr(given, name, None)


def _actions(actions: np.ndarray, space: Any) -> np.ndarray:
    if hasattr(space, "n") and actions[0].size == 1:  # a rollout buffer may hold discrete actions as floats
        return actions.astype(np.int64)
    if hasattr(space, "high") and np.abs(actions).max() <= 1:
        bounds = np.stack([-np.ravel(space.low), np.ravel(space.high)])
        if np.isfinite(bounds).all() and (bounds != 1).any():
            warnings.warn(
                "The buffer's actions all lie between -1 and 1, but its action space has other bounds. SAC, "
                "TD3 and DDPG store actions rescaled, and they are read as stored. For the environment's "
                "units, first set buffer.actions = model.policy.unscale_action(buffer.actions).",
                stacklevel=2,
            )
    return actions
