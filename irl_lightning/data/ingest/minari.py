"""Reads a Minari data set as a table: each observation is flattened into named state columns."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from irl_lightning.data.io.episodes import minari_bounds, minari_episodes, open_minari
from irl_lightning.data.tensors.episodes import as_arrays, read_episodes

MAX_COLUMNS = 1000  # of an observation with several axes; more is taken for an image


def read_minari(source: Any) -> tuple[dict[str, Any], list[str], list[Any] | None]:
    """Return the transition arrays, names for the state columns, and the bounds of a continuous action."""
    with open_minari(source) as dataset:
        from gymnasium import spaces

        parts, bounds = list(_parts(dataset.observation_space, spaces, "x", ())), minari_bounds(dataset)
        episodes = (_flattened(each, parts) for each in minari_episodes(dataset))
        arrays = as_arrays(read_episodes(episodes, bounds, check_ends=False))
    return arrays, [name for _, names in parts for name in names], bounds


def _parts(space: Any, spaces: Any, name: str, keys: tuple) -> Iterator[tuple[tuple, list[str]]]:
    """For each array in an observation, the keys that lead to it and the names of its columns."""

    def numbered(k: int) -> str:
        return f"{name}_{k}" if keys else f"{name}{k}"

    if isinstance(space, spaces.Dict):
        for key, inner in space.spaces.items():
            yield from _parts(inner, spaces, f"{name}_{key}" if keys else str(key), (*keys, key))
    elif isinstance(space, spaces.Tuple):
        for k, inner in enumerate(space.spaces):
            yield from _parts(inner, spaces, numbered(k), (*keys, k))
    else:
        size = int(np.prod(space.shape or ()))
        if space.shape is None or (len(space.shape) > 1 and (size > MAX_COLUMNS or _is_picture(space))):
            kind = type(space).__name__ if space.shape is None else f"an image of shape {space.shape}"
            raise ValueError(
                f"The observation{f' {name!r}' if keys else ''} is {kind}, and a state must be a row of "
                "numbers. Read images with TransitionDataModule, or compute features and pass them to "
                "PanelDataModule.from_arrays."
            )
        yield keys, [name] if not space.shape or (keys and size == 1) else list(map(numbered, range(size)))


def _is_picture(space: Any) -> bool:
    return space.dtype == np.uint8 and bool(np.all(getattr(space, "high", 0) == 255))


def _flattened(episode: Any, parts: list[tuple[tuple, list[str]]]) -> dict[str, Any]:
    n, blocks = len(episode.actions), []
    for keys, names in parts:
        block = episode.observations
        for key in keys:
            block = block[key]
        if np.size(block) != (n + 1) * len(names):
            raise ValueError(
                f"Episode {episode.id} has {n} actions, so it needs {n + 1} observations that fit the "
                f"observation space; they have shape {np.shape(block)}."
            )
        blocks.append(np.reshape(block, (n + 1, len(names))))
    same = {name: getattr(episode, name) for name in ("id", "actions", "terminations", "truncations")}
    return same | {"observations": np.hstack(blocks)}
