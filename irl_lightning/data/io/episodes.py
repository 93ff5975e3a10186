"""Finds and opens Minari data sets. Nothing is downloaded, and no environment is made."""

import json
import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from irl_lightning.data.controls import plain_bounds
from irl_lightning.places import downloaded, is_place, locate

_ID = re.compile(r"([-\w]+/)*[-\w]+-v\d+")


def find_minari(path: Any) -> Any:
    """A `MinariDataset` itself, or the folder of data that a path or a local id means; or else None."""
    if any(kind.__name__ == "MinariDataset" for kind in type(path).__mro__):
        return path
    if not is_place(path):
        return None
    place = locate(path)
    by_id = isinstance(path, str) and _ID.fullmatch(path) and not place.exists()
    if by_id:
        root = Path(os.environ.get("MINARI_DATASETS_PATH", "~/.minari/datasets")).expanduser()
        place = root / path
    for folder in (place / "data", place):
        if {"minari_version", "total_episodes"} <= _metadata(folder).keys():
            return folder
    if by_id:
        raise ValueError(
            f"No file matches {path}, and {root} has no Minari data set of that id. Nothing is downloaded "
            f"here: check the path, or run `minari download {path}` first."
        )
    return None


def minari_bounds(dataset: Any) -> list[Any] | None:
    """Of an open data set's actions, if they are continuous."""
    return plain_bounds(dataset.action_space) if hasattr(dataset.action_space, "high") else None


@contextmanager
def open_minari(source: Any) -> Iterator[Any]:
    """The `MinariDataset` that `find_minari` found. Its actions must be Discrete or a Box."""
    with downloaded(source) as local:
        yield _readable(local)


def _readable(source: Any) -> Any:
    try:
        import minari
        from gymnasium import spaces

        dataset = _open(minari, source) if isinstance(source, Path) else source
    except ImportError as error:
        raise _not_installed(error) from None
    if not isinstance(dataset.action_space, spaces.Discrete | spaces.Box):
        raise ValueError(
            f"The data set's actions are {type(dataset.action_space).__name__}, and only Discrete or Box "
            "ones can be read. Turn each into a label or a vector, and pass them to "
            "PanelDataModule.from_arrays."
        )
    return dataset


def minari_episodes(dataset: Any) -> Iterator[Any]:
    """The episodes of an open data set, of which there is at least one."""
    if not len(dataset):
        raise ValueError("The Minari data set has no episodes.")
    _warn_of_jpeg(dataset)
    try:
        yield from dataset.iterate_episodes()
    except ImportError as error:
        raise _not_installed(error) from None
    except (OSError, KeyError, AssertionError) as error:
        raise _damaged(dataset.storage.data_path, error) from None


def _warn_of_jpeg(dataset: Any) -> None:
    """Minari's own test says which observations it stores as JPEG. Its versions without one store none so."""
    is_image = getattr(sys.modules[type(dataset.storage).__module__], "is_image_space", None)

    def has_image(space: Any) -> bool:
        if (inner := getattr(space, "spaces", None)) is None:
            return bool(is_image and is_image(space))
        return any(map(has_image, inner.values() if hasattr(inner, "values") else inner))

    if getattr(dataset.storage, "jpeg_encoding", True) and has_image(dataset.observation_space):
        warnings.warn(
            "Minari stored this data set's frames as JPEG, which is lossy: they differ from the frames that "
            "the agent saw, and from those that the environment will show a fitted model. For exact frames, "
            "record the data with jpeg_encoding=False (Minari 0.5.4 or later).",
            stacklevel=2,
        )


def _not_installed(error: ImportError) -> ModuleNotFoundError:
    return ModuleNotFoundError(
        f'Reading a Minari data set needs more packages ({error}): pip install "irl-lightning[minari]"'
    )


def _metadata(folder: Path) -> dict[str, Any]:
    try:
        metadata = json.loads((folder / "metadata.json").read_bytes())
    except (OSError, ValueError):
        return {}
    return metadata if isinstance(metadata, dict) else {}


def _open(minari: Any, folder: Path) -> Any:
    # Without both, Minari would make the environment in `env_spec`, and so run any code that it names.
    metadata = _metadata(folder)
    if not all(isinstance(metadata.get(space), str) for space in ("observation_space", "action_space")):
        raise ValueError(
            f"The Minari data set in {folder} does not record its spaces, and finding them would run the "
            "code that it names. If you trust it, pass minari.load_dataset(...) as `path`, in Python."
        )
    try:
        return minari.MinariDataset(folder)
    except (OSError, KeyError, TypeError, ValueError, AssertionError) as error:
        raise _damaged(folder, error) from None


def _damaged(folder: Path, error: Exception) -> ValueError:
    return ValueError(f"Cannot read the Minari data set in {folder}: {error!r}. Write or fetch it again.")
