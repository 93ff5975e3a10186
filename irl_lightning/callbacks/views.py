"""What a model sees of a finite MDP's states: images, readings or table rows, one or several for each."""

from collections.abc import Iterable, Iterator, Mapping
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from irl_lightning.data import Rows, Schema
from irl_lightning.data.batch import Batch, apply
from irl_lightning.data.frames import to_pandas
from irl_lightning.data.tensors.observations import as_observations, named
from irl_lightning.inference.states import chunk_rows

# Matching the training rows to the states takes about so many multiplications, and reads so many cells.
MATCHING_COST, MATCHED_CELLS = 2 * 10**10, 5 * 10**7
FEWEST_MATCHED = 1000


def stack(observations: list[Any]) -> Any:
    """Single observations as a batch, key by key if they are mappings."""
    first = observations[0]
    if isinstance(first, pd.DataFrame):
        if len({len(each) for each in observations}) > 1:
            raise ValueError("Every state must have the same number of observations.")
        return pd.concat(observations, ignore_index=True)
    if isinstance(first, Mapping | pd.Series):
        return {key: stack([each[key] for each in observations]) for key in dict(first)}
    return np.stack([_as_array(each) for each in observations])


def list_views(observations: Any, n_states: int, schema: Schema) -> Any:
    """`ExactDP`'s `observations` as S·K rows that `Schema.encode` takes, each state's K rows together."""
    if callable(observations):
        observations = stack([to_pandas(observations(state)) for state in range(n_states)])
    observations = to_pandas(observations)
    if isinstance(observations, pd.DataFrame):
        if not len(observations) or len(observations) % n_states:
            raise ValueError(
                f"The table has {len(observations)} rows, and the mdp has {n_states} states. Give the same "
                "number of rows for each state, those of state 0 first."
            )
        return observations
    if schema.parts:
        given = named(as_observations(observations, "observations"))
        axes = {part.name: len(part.shape) for part in schema.parts}
        rows = {key: _as_rows(each, axes.get(key, each.ndim), n_states) for key, each in given.items()}
        return rows.get(None, rows)
    if isinstance(observations, Mapping):
        return schema.as_frame({k: _as_rows(_as_array(v), 0, n_states) for k, v in observations.items()})
    rows = _as_rows(_as_array(observations), 1, n_states)
    return schema.as_frame(rows[:, None] if rows.ndim == 1 else rows)


def nearest_visits(views: Tensor, schema: Schema, rows: Rows | Iterable[Batch]) -> Tensor:
    """Counts [S, A], giving each training row to the state that has the nearest of the views [S, K, D].

    Batches must be shuffled, as only the first few may be read.
    """
    mean, std = (torch.tensor(each, dtype=torch.float64) for each in (schema.mean, schema.std))
    for part, cells in zip(schema.parts, std.split([p.size for p in schema.parts] or len(std)), strict=False):
        if len(part.shape) > 1:
            # A pixel that hardly varies must not count for more than the others.
            cells.fill_(cells.square().mean().sqrt())

    def scaled(states: Tensor) -> Tensor:
        return ((states.cpu() - mean) / std).float()

    most = max(min(MATCHING_COST // views.numel(), MATCHED_CELLS // len(mean)), FEWEST_MATCHED)
    size = chunk_rows(max(len(mean), 2048))  # which also bounds the table of distances
    totals = torch.zeros(len(views), len(schema.actions), dtype=torch.float64)
    for states, counts in _sample(schema, rows, most, size):
        points = scaled(states)
        closest = [torch.cdist(points, scaled(piece)).min(1) for piece in views.flatten(0, 1).split(size)]
        distance, position = (torch.stack(each, 1) for each in zip(*closest, strict=True))
        piece = distance.argmin(1)
        nearest = piece * size + position.gather(1, piece[:, None])[:, 0]
        totals.index_add_(0, nearest // views.shape[1], counts)
    return totals


def _sample(
    schema: Schema, rows: Rows | Iterable[Batch], most: int, size: int
) -> Iterator[tuple[Tensor, Tensor]]:
    """About `most` training states [n, D] with their counts [n, A], in pieces of at most `size`."""
    if isinstance(rows, Rows):
        counts = rows.counts().cpu()
        visited = counts.sum(1).nonzero()[:, 0]
        for some in visited[:: -(-len(visited) // most)].split(size):
            yield rows.states[some], counts[some]
        return
    for batch in rows:
        counts = one_hot(batch.actions, len(schema.actions)) * batch.weights[:, None].double()
        for some in torch.arange(min(len(batch), most)).split(size):
            yield schema.flatten(apply(itemgetter(some), batch.observations)), counts[some]
        if (most := most - len(batch)) <= 0:
            return


def _as_array(values: Any) -> np.ndarray:
    return values.detach().cpu().numpy() if isinstance(values, Tensor) else np.asarray(values)


def _as_rows(array: Any, axes: int, n_states: int) -> Any:
    """[S·K, ...] from [S, ...] or [S, K, ...], where one observation has so many axes."""
    if array.shape[:1] != (n_states,) or 0 in array.shape:
        raise ValueError(
            f"An array has shape {tuple(array.shape)}, and the mdp has {n_states} states. Give the states "
            "along the first axis, and several observations of each along the second."
        )
    return array.reshape(-1, *array.shape[2:]) if array.ndim == axes + 2 else array
