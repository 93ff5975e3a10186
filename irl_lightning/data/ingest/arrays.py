"""Transition arrays, as reinforcement learning libraries store them."""

import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from irl_lightning.data import columns
from irl_lightning.data.controls import are_vectors, refuse_one_hot
from irl_lightning.data.ends.arrays import read_ends
from irl_lightning.data.ends.observed import Keyed
from irl_lightning.data.ingest import names
from irl_lightning.data.ingest.actions import find_controls, listed_positions, read_actions, read_controls
from irl_lightning.data.ingest.fields import as_array, column, read_fields, require_names
from irl_lightning.data.ingest.ids import read_ids
from irl_lightning.data.ingest.tables import read_states, unscaled_schema
from irl_lightning.data.labels import Label
from irl_lightning.data.panel import Panel
from irl_lightning.data.rows import distinct
from irl_lightning.data.schema import with_controls
from irl_lightning.data.tensors.buffers import BUFFER_KEYS, is_buffer, read_buffer
from irl_lightning.data.tensors.episodes import as_arrays, read_episodes
from irl_lightning.data.tensors.observations import as_tensor
from irl_lightning.data.tensors.saved import ROLLOUT_KEYS, is_rollouts, rollout_episodes


def read_npz(path: Path, is_used: Callable[[str], bool] = names.is_used) -> dict[str, Any]:
    """The arrays of an .npz file. Those that are not used are listed, but not read."""
    if not path.is_file():
        raise ValueError(f"There is no file {path}. Check the path.")
    with path.open("rb") as stream:
        if not zipfile.is_zipfile(stream):
            raise ValueError(f"{path} is not an .npz archive. Write it with numpy.savez.")
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as file:
            more = [*ROLLOUT_KEYS * is_rollouts(file), *BUFFER_KEYS * ("full" in file and "pos" in file)]
            return {name: file[name] if is_used(name) or name in more else None for name in file.files}
    except (ValueError, OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(
            f"Cannot read {path}: {error}. Save plain numeric or text arrays; pickled objects are not loaded."
        ) from None


def panel_from_arrays(given: Mapping[str, Any], layout: Mapping[str, Any]) -> tuple[Panel, pd.DataFrame]:
    """The panel, not yet scaled or split, and the episode id of each id code."""
    given = _unpacked(given)
    arrays = _checked(given)
    n, width = arrays["observations"].shape
    state = layout["state"] or [f"x{d}" for d in range(width)]
    if len(state) != width:
        raise ValueError(f"`state` has {len(state)} names, but `observations` has {width} columns.")
    flags, either_end, weights, episodes, group = read_fields(arrays, given, n)
    vectors = arrays["actions"]
    table = pd.DataFrame({"actions": vectors[:, 0], "episode_ids": episodes})
    where = columns.by_index(table)
    if vectors.shape[1] > 1 and not layout["action_bounds"]:
        refuse_one_hot(vectors)
        layout = {**layout, "action_bounds": [None, None]}
    parts = pd.DataFrame(vectors).add_prefix("a")
    actions: tuple[Label, ...] = ()
    if controls := find_controls(parts, layout):
        chosen = read_controls(parts, controls, where, np.ones(n, dtype=bool))
    elif actions := tuple(layout["actions"]):
        chosen = listed_positions(
            "actions", *columns.factorise(table["actions"], where), actions, where, drop=False
        )
    else:
        chosen, actions = read_actions(table["actions"], where)
    now, after, blank = _observed(arrays["observations"], arrays["next_observations"])
    read = read_ends(flags, group, now, after, chosen, either_end=either_end)
    # What follows a row that is marked terminal is often a placeholder, such as NaN.
    blank &= flags.get("terminals", flags.get("dones", False))
    ends, weights = read.terminal, weights * ~read.unused
    continues = ~(ends | read.unknown | read.unused | blank)
    group, ids = (
        (None, None) if episodes is None else read_ids(table.iloc[read.owner], where, ["episode_ids"])
    )

    successors = np.where(continues[:, None], arrays["next_observations"], arrays["observations"])
    states, categories = read_states(
        pd.DataFrame(np.concatenate([arrays["observations"], successors]), columns=list(state)),
        lambda row: f"row {row % n} of `{'observations' if row < n else 'next_observations'}`",
        state,
        layout["categorical"],
    )
    representative, position = distinct(states)
    index, next_index = position[:n].numpy(), position[n:].numpy()

    if group is None:
        order = np.lexsort((weights, ends, next_index, *chosen.reshape(n, -1).T, index))
        group, ids = np.arange(n), pd.DataFrame({"row": np.arange(n)})
    else:
        order = np.argsort(group, kind="stable")
        group = group[order]
    time = np.arange(n) - np.searchsorted(group, group)
    schema = unscaled_schema(state, categories, actions, "actions", {})
    schema = with_controls(schema, controls) if controls else schema
    panel = Panel(
        schema=schema,
        states=torch.from_numpy(states)[representative],
        available=torch.ones(len(representative), len(schema.actions), dtype=torch.bool),
        index=torch.from_numpy(index[order]),
        action=torch.from_numpy(chosen[order]),
        next_index=torch.from_numpy(next_index[order]),
        has_next=torch.from_numpy((continues | ends)[order]),
        continues=torch.from_numpy(continues[order]),
        weight=torch.from_numpy(weights[order]),
        held=torch.zeros(n, dtype=torch.float64),
        first=torch.from_numpy(weights[order] * (time == 0)),
        group=torch.from_numpy(group),
        key=torch.from_numpy(group),
        time=torch.from_numpy(time).double(),
        cut=torch.from_numpy(read.cut[order]),
    )
    return panel, ids


def _unpacked(given: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return the transitions in the arrays of a saved buffer or of imitation's rollouts."""
    if is_buffer(given):
        return read_buffer(given)
    if not is_rollouts(given):
        return given
    arrays = as_arrays(read_episodes(rollout_episodes(given), check_ends=False))
    # Under imitation's own names, an end may be a time limit.
    del arrays["timeouts"]
    arrays["acts"], arrays["dones"] = arrays.pop("actions"), arrays.pop("terminals")
    return arrays


def _observed(now: np.ndarray, after: np.ndarray) -> tuple[Keyed, Keyed, np.ndarray]:
    """Return both as the checks of ends read them, and the rows whose next observation has a blank."""
    if now.dtype.kind not in "biuf" or after.dtype.kind not in "biuf":
        codes = np.column_stack([pd.factorize(each)[0] for each in np.concatenate([now, after]).T])
        now, after = np.split(np.where(codes < 0, np.nan, codes), 2)
    one, other = ([as_tensor(each, "`observations`")] for each in (now, after))
    return Keyed.of(one, other), Keyed.of(other, one), ~np.isfinite(after).all(1)


def _checked(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arrays under our names, with the observations and the actions as tables [n, columns]."""
    arrays = {name: given[name] for name in names.NAMES if given.get(name) is not None}
    if not (
        {"observations", "actions", "next_observations"} <= arrays.keys()
        and {"terminals", "dones"} & arrays.keys()
    ):
        arrays = names.under_our_names(given)
    else:  # beside a full set of our names, other entries are left unread
        names.warn_of_unused(key for key in given if key not in names.NAMES)
    require_names(arrays, given, "next_observations")
    n = len(np.atleast_1d(as_array(arrays["observations"], "observations")))
    if n == 0:
        raise ValueError("`observations` has no rows.")
    for name in ("observations", "actions", "next_observations"):
        array = as_array(arrays[name], name)
        if name == "actions" and not are_vectors(array):
            array = column(array, name, n)
        if array.ndim not in (1, 2) or len(array) != n or array.size == 0:
            raise ValueError(f"`{name}` has shape {array.shape}; it must have shape ({n}, columns).")
        arrays[name] = array.reshape(n, -1)
    if arrays["next_observations"].shape != arrays["observations"].shape:
        raise ValueError(
            f"`next_observations` has shape {arrays['next_observations'].shape}; "
            f"it must match `observations`, {arrays['observations'].shape}."
        )
    return arrays
