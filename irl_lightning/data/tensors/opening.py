"""Tell what kind of data the user passed as a split, and open it."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from torch.utils.data import DataLoader, Dataset, IterableDataset

from irl_lightning.data.frames import to_pandas
from irl_lightning.data.ingest.names import ALIASES, NAMES
from irl_lightning.data.tensors.arrays import read_arrays
from irl_lightning.data.tensors.buffers import is_buffer
from irl_lightning.data.tensors.episodes import read_episodes
from irl_lightning.data.tensors.files import is_stored, read_container, read_stored
from irl_lightning.data.tensors.indexed import InMemory, MapStyle
from irl_lightning.data.tensors.source import Source
from irl_lightning.data.tensors.streamed import Streamed
from irl_lightning.data.tensors.transitions import TransitionArrays
from irl_lightning.places import as_text, is_place


def is_dataset(given: Any) -> bool:
    """Whether it is read item by item. imitation's Transitions is a Dataset, but only holds arrays."""
    from_imitation = any(kind.__module__.partition(".")[0] == "imitation" for kind in type(given).__mro__)
    return isinstance(given, Dataset) and not from_imitation


def open_source(given: Any, num_workers: int) -> Source:
    if isinstance(given, DataLoader | IterableDataset):
        return Streamed(given, num_workers)
    return MapStyle(given, num_workers) if is_dataset(given) else InMemory(_read(given))


def describe(given: Any, source: Source) -> str:
    """A path as text, and anything else in a few words."""
    if is_place(given):
        return as_text(given)
    return f"<{type(given).__name__} of {len(source)} transitions>"


def _read(given: Any) -> TransitionArrays:
    if is_stored(given):
        return read_stored(given)
    if isinstance(to_pandas(given), pd.DataFrame):
        raise ValueError("A table is read by PanelDataModule. Use that, or pass a mapping of arrays.")
    if isinstance(given, Mapping) or is_buffer(given):
        return read_container(given)
    if hasattr(given, "observations") or hasattr(given, "obs"):
        attributes = {
            name: getattr(given, name) for name in (*NAMES, *ALIASES, "infos") if hasattr(given, name)
        }
        if hasattr(given, "terminal") or isinstance(attributes.get("terminated"), bool):
            return read_episodes([given])
        # imitation wraps dict observations in a DictObs.
        return read_arrays({k: v.unwrap() if hasattr(v, "unwrap") else v for k, v in attributes.items()})
    episodes = getattr(given, "episodes", given)
    if isinstance(episodes, Sequence) and not any(is_place(each) for each in episodes[:1]):
        return read_episodes(episodes)
    raise ValueError(
        "The data must be a mapping of arrays, a list of episodes, one .npz or HDF5 file, a Minari data set, "
        f"or a torch Dataset or DataLoader; got {type(given).__name__}."
    )
