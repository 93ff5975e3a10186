"""From lists of episodes, as d3rlpy, imitation and Minari keep them, to checked `TransitionArrays`."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from irl_lightning.data.batch import Observations, apply
from irl_lightning.data.ends.review import Log, Review
from irl_lightning.data.ingest.fields import as_array
from irl_lightning.data.ingest.names import is_time_limit
from irl_lightning.data.tensors.arrays import describe_layout, read_actions
from irl_lightning.data.tensors.disk import Frames
from irl_lightning.data.tensors.observations import (
    as_observations,
    finite_rows,
    named,
    observed,
    require_finite,
)
from irl_lightning.data.tensors.transitions import TransitionArrays


@dataclass
class Episode:
    """T actions, with T observations or with the one after the last action as well."""

    n_frames: int
    actions: np.ndarray
    terminal: bool  # as opposed to cut off
    timeout: bool  # it is said to be cut off, perhaps as well as terminal
    id: Any
    maybe_cut: bool  # the library marks time limits as terminal too, and nothing says which this is


def read_episodes(
    given: Iterable[Any], bounds: list[Any] | None = None, *, check_ends: bool = True
) -> TransitionArrays:
    """Join the episodes, with each frame stored once. With `bounds`, the actions are continuous."""
    episodes, gathered, layout = [], Frames(), ""
    for position, each in enumerate(given):
        try:
            episode, observations = _episode(each, position)
        except ValueError as error:
            raise ValueError(f"In episode {position}: {error}") from None
        layout = layout or describe_layout(observations)
        if (other := describe_layout(observations)) != layout:
            raise ValueError(f"Episode {position} has {other}, but the first has {layout}. Make them alike.")
        episodes.append(episode)
        gathered.append(observations)
    if not episodes:
        raise ValueError("There are no episodes.")

    steps = torch.tensor([len(episode.actions) for episode in episodes])
    spare = torch.tensor([episode.n_frames for episode in episodes]) - steps  # 1 with a final observation
    index = torch.arange(int(steps.sum())) + (spare.cumsum(0) - spare).repeat_interleave(steps)
    frames = gathered.joined()
    taken = np.concatenate([episode.actions for episode in episodes])
    labels, actions = read_actions(taken.reshape(len(taken), -1).astype(float) if bounds else taken)

    def at_ends(values: Iterable[Any]) -> np.ndarray:
        flags = np.zeros(len(index), dtype=bool)
        flags[steps.cumsum(0).numpy() - 1] = list(values)
        return flags

    last = at_ends(True for _ in episodes)
    terminal, cut = at_ends(each.terminal for each in episodes), at_ends(each.timeout for each in episodes)
    has_frame = known = ~last | at_ends(spare.tolist())
    if check_ends:
        codes = actions.numpy() if labels else np.zeros(len(index), dtype=int)
        either_end = at_ends(each.maybe_cut for each in episodes)
        now = observed(frames)[index.numpy()]
        review = Review(Log(now, None, codes, terminal, cut, last, last, True, either_end))
        terminal, cut, known = review.terminal, review.cut, has_frame & ~review.unknown
        _warn_of_time_limits(episodes)
    ids = [episode.id for episode in episodes]
    return TransitionArrays(
        frames=frames,
        next_frames=frames,
        index=index,
        next_index=index + torch.from_numpy(has_frame),
        labels=labels,
        actions=actions,
        continues=torch.from_numpy(known & ~terminal),
        has_next=torch.from_numpy(known | terminal),
        cut=torch.from_numpy(cut),
        weights=torch.ones(len(index), dtype=torch.float64),
        episodes=np.repeat(ids if len(set(ids)) == len(ids) else range(len(ids)), steps.numpy()),
        bounds=bounds,
    )


def as_arrays(read: TransitionArrays) -> dict[str, Any]:
    """Episodes of one tensor each, read with their ends unchecked, as arrays with a row per transition."""
    frames: Any = read.frames
    return {
        "observations": frames[read.index],
        "next_observations": frames[read.next_index],
        "actions": np.array(read.labels)[read.actions] if read.labels else read.actions,
        "terminals": ~read.continues,
        "timeouts": read.cut,
        "episode_ids": read.episodes,
    }


def _field(episode: Any, *names: str) -> Any:
    values = (
        episode.get(name) if isinstance(episode, Mapping) else getattr(episode, name, None) for name in names
    )
    return next((value for value in values if value is not None), None)


def _episode(given: Any, position: int) -> tuple[Episode, Observations]:
    observations, actions = _field(given, "observations", "obs"), _field(given, "actions", "acts")
    ends = _field(given, "terminal", "terminated", "terminations", "terminals")
    if observations is None or actions is None or ends is None:
        raise ValueError(
            "An episode needs `observations`, `actions` and `terminated`, or `obs`, `acts` and `terminal`; "
            f"got {type(given).__name__}."
        )
    for name in ("next_observations", "next_obs", "weights", "available"):
        if _field(given, name) is not None:
            raise ValueError(f"`{name}` is not read from a list of episodes. Pass one mapping of arrays.")
    actions, ends = as_array(actions, "actions"), as_array(ends, "terminals").ravel()
    if not actions.ndim or not len(actions) or not len(ends):
        raise ValueError("There must be an array of one or more actions. Drop empty episodes.")
    if ends[:-1].any():
        raise ValueError(
            "A step before the last is terminal. If the flag marks a goal from which the process goes on, "
            "clear it. If a new episode starts there, split the two."
        )
    if isinstance(observations, list) and hasattr(given, "terminated"):  # d3rlpy's tuple observations
        observations = tuple(observations)
    infos, from_imitation = _field(given, "infos"), _field(given, "acts") is not None
    cut = (
        is_time_limit(infos[-1])
        if from_imitation and isinstance(infos, Sequence | np.ndarray) and len(infos)
        else None
    )
    frames, terminal = as_observations(_as_dicts(observations), "observations"), bool(ends[-1]) and not cut
    lengths = {tensor.shape[:1] for tensor in named(frames).values()}
    if lengths not in ({(len(actions),)}, {(len(actions) + 1,)}):
        raise ValueError(
            f"There are {len(actions)} actions, so there must be {len(actions)} or {len(actions) + 1} "
            f"observations; there are {' and '.join(str(sum(length)) for length in sorted(lengths))}."
        )
    truncated = _field(given, "truncations", "truncated", "timeouts")
    timeout = not terminal or (
        truncated is not None and bool(as_array(truncated, "timeouts").ravel()[-1:].any())
    )
    maybe_cut, n_frames = from_imitation and cut is None, lengths.pop()[0]
    is_finite = all(finite_rows(tensor[-1:]).all() for tensor in named(frames).values())
    if terminal and not (is_finite and (maybe_cut or timeout)):
        # What follows the end is never used, and may be a placeholder.
        frames, n_frames = apply(lambda tensor: tensor[: len(actions)], frames), len(actions)
    require_finite(frames, "observations")
    return Episode(
        n_frames=n_frames,
        actions=actions,
        terminal=terminal,
        timeout=timeout,
        id=position if _field(given, "id") is None else _field(given, "id"),
        maybe_cut=maybe_cut,
    ), frames


def _as_dicts(observations: Any) -> Any:
    """Tuples as dicts with the keys 0, 1, ..., and without entries that are text, such as a mission."""
    if isinstance(observations, tuple):
        observations = dict(enumerate(observations))
    if hasattr(observations, "unwrap"):  # imitation's DictObs
        observations = observations.unwrap()
    if not isinstance(observations, Mapping):
        return observations
    texts = [
        key
        for key, part in observations.items()
        if isinstance(part, list) and part and isinstance(part[0], str)
    ]
    for key in texts:
        warnings.warn(f"The observation {key!r} is text, and is left out.", stacklevel=1)
    return {key: _as_dicts(part) for key, part in observations.items() if key not in texts}


def _warn_of_time_limits(episodes: list[Episode]) -> None:
    """Warn of two doubtful ends, which are too few for a review to judge."""
    longest = max(len(episode.actions) for episode in episodes)
    doubtful = sum(each.terminal and each.maybe_cut and len(each.actions) == longest for each in episodes)
    if doubtful == 2:
        warnings.warn(
            f"{doubtful} trajectories are marked terminal after exactly {longest} steps, the most of any. "
            "They are read as ending in a terminal state. If a time limit cut them, set terminal=False.",
            stacklevel=2,
        )
