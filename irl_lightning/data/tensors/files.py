"""Transitions from an .npz file, an HDF5 file, a Minari data set or imitation's folder."""

import zlib
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile

from irl_lightning.data.ingest.arrays import read_npz
from irl_lightning.data.ingest.names import ALIASES, is_used
from irl_lightning.data.io.episodes import find_minari, minari_bounds, minari_episodes, open_minari
from irl_lightning.data.tensors.archive import Member
from irl_lightning.data.tensors.arrays import read_arrays
from irl_lightning.data.tensors.buffers import is_buffer, read_buffer
from irl_lightning.data.tensors.episodes import read_episodes
from irl_lightning.data.tensors.saved import (
    arrow_episodes,
    arrow_files,
    hdf5_episodes,
    is_rollouts,
    rollout_episodes,
)
from irl_lightning.data.tensors.transitions import TransitionArrays
from irl_lightning.places import downloaded, is_place, locate

_HDF5_SIGNATURE, _ZIP_SIGNATURE, _PICKLE_SIGNATURE = b"\x89HDF\r\n\x1a\n", b"PK", b"\x80"


def is_stored(source: Any) -> bool:
    """Whether this is a path, a Minari id or a `MinariDataset`."""
    return is_place(source) or find_minari(source) is not None


def read_container(given: Any) -> TransitionArrays:
    """Read a Stable-Baselines3 buffer, or a mapping in our layout or in another library's."""
    if is_buffer(given):
        return read_arrays(read_buffer(given))
    episodes = rollout_episodes(given) if is_rollouts(given) else hdf5_episodes(given)
    return read_arrays(given) if episodes is None else read_episodes(episodes)


def read_stored(source: Any) -> TransitionArrays:
    """Read all the transitions. A file's first bytes tell its format."""
    if (dataset := find_minari(source)) is not None:
        with open_minari(dataset) as opened:
            return read_episodes(minari_episodes(opened), minari_bounds(opened))
    path = locate(source)
    if not path.exists():
        raise ValueError(f"No file matches {source}. Check the path; the working folder is {Path.cwd()}.")
    if path.is_dir():
        if files := arrow_files(path):
            return read_episodes(arrow_episodes(files))
        raise ValueError(
            f"The folder {source} is not a Minari data set, nor imitation's trajectories. Name one .npz or "
            "HDF5 file."
        )
    try:
        with path.open("rb") as file:
            start = file.read(len(_HDF5_SIGNATURE))
    except OSError as error:
        raise ValueError(f"Cannot read {source}: {error.strerror}.") from None
    if start.startswith(_ZIP_SIGNATURE):
        return _read_archive(path)
    if start == _HDF5_SIGNATURE or path.suffix.lower() in (".h5", ".hdf5"):
        return _read_hdf5(path)
    if start.startswith(_PICKLE_SIGNATURE):
        raise ValueError(
            f"{source} is a pickle, and loading one can run any code. If you trust it, load it yourself and "
            "pass the object: imitation.data.serialize.load(path) for trajectories, or "
            "stable_baselines3.common.save_util.load_from_pkl(path) for a replay buffer."
        )
    raise ValueError(
        f"{source} is neither an .npz archive nor an HDF5 file. Write it with numpy.savez or h5py, and "
        "unpack it if it is compressed; for a table, use PanelDataModule."
    )


def _group_and_key(name: str) -> tuple[str, str]:
    group, _, key = name.replace(".", "/", 1).partition("/")
    return group, key.replace("/", "_")


def _grouped(arrays: dict[str, Any]) -> dict[str, Any]:
    """Arrays named like "observations/image" or "observations.image" as the entries of a dict."""
    grouped: dict[str, Any] = {}
    for name, array in arrays.items():
        group, key = _group_and_key(name)
        if not key or not is_used(group):
            grouped[name] = array
        elif group in arrays:
            raise ValueError(f"The file has both {group!r} and {name!r}. Keep one array, or only its parts.")
        else:
            grouped.setdefault(group, {})[key] = array
    return grouped


def _read_archive(path: Path) -> TransitionArrays:
    """The observations are left in the file, for `read_arrays` to copy piece by piece if they are large."""
    with ExitStack() as stack:
        members = {}
        with suppress(
            ValueError, OSError, EOFError, RuntimeError, BadZipFile, zlib.error
        ):  # read_npz explains
            archive = stack.enter_context(ZipFile(stack.enter_context(path.open("rb"))))
            for entry in archive.namelist():
                group = _group_and_key(name := entry.removesuffix(".npy"))[0]
                if ALIASES.get(group, group).endswith("observations") and is_used(group):
                    members[name] = Member.of(stack.enter_context(archive.open(entry)))
        arrays = read_npz(path, lambda name: is_used(_group_and_key(name)[0]) and not members.get(name))
        return read_container(_grouped({name: members.get(name) or array for name, array in arrays.items()}))


def _read_hdf5(path: Path) -> TransitionArrays:
    try:
        import h5py
    except ImportError:
        raise ModuleNotFoundError(
            'Reading an HDF5 file needs h5py: pip install "irl-lightning[hdf5]"'
        ) from None
    try:
        with downloaded(path) as local, h5py.File(local, "r") as file:
            return read_container(file)
    except (OSError, KeyError, RuntimeError) as error:
        raise ValueError(f"Cannot read {path} as HDF5: {error}. Write or fetch it again.") from None
