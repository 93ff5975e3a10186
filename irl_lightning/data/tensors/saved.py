"""The episodes in the files that imitation, d3rlpy and robomimic write. Nothing in them is unpickled."""

import json
import re
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

ROLLOUT_KEYS = ("indices", "terminal")  # of imitation's .npz file, beside `obs` and `acts`


def is_rollouts(arrays: Mapping[Any, Any]) -> bool:
    """Whether these are the arrays of imitation's .npz file."""
    return all(name in arrays for name in ("obs", "acts", *ROLLOUT_KEYS))


def rollout_episodes(arrays: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """Cut the actions at `indices`. Each episode has one observation more than it has actions."""
    observations, actions = arrays["obs"], np.asarray(arrays["acts"])
    observations = observations if hasattr(observations, "shape") else np.asarray(observations)
    terminal, infos = np.ravel(arrays["terminal"]), arrays.get("infos")
    edges = np.concatenate([[0], np.ravel(arrays["indices"]), [len(actions)]]).astype(int)
    n, n_frames = len(edges) - 1, sum(observations.shape[:1])
    if len(terminal) != n or n_frames != len(actions) + n or (np.diff(edges) <= 0).any():
        raise ValueError(
            f"These look like imitation's trajectories, but `indices` must rise and cut the {len(actions):,} "
            f"actions into {n:,} episodes, with {n:,} values in `terminal` and {len(actions) + n:,} rows in "
            f"`obs`; there are {len(terminal):,} and {n_frames:,}. Save them again."
        )
    for k, (start, stop) in enumerate(zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True)):
        yield {
            "obs": observations[start + k : stop + k + 1],
            "acts": actions[start:stop],
            "terminal": terminal[k],
            "infos": None if infos is None else infos[start:stop],
        }


def arrow_files(folder: Path) -> list[Path]:
    """The files of a folder that `imitation.data.serialize.save` wrote; none for any other folder."""
    try:
        listed = json.loads((folder / "state.json").read_bytes())["_data_files"]
        return [folder / Path(entry["filename"]).name for entry in listed]
    except (OSError, ValueError, KeyError, TypeError):
        return []


def arrow_episodes(files: list[Path]) -> Iterator[dict[str, Any]]:
    """Each row of these Arrow streams is a trajectory."""
    import pyarrow as pa

    for path in files:
        try:
            with path.open("rb") as file, pa.ipc.open_stream(file) as reader:
                if not {"obs", "acts", "terminal"} <= set(reader.schema.names):
                    raise ValueError(
                        f"{path} has the columns {reader.schema.names}, and imitation's trajectories have "
                        "`obs`, `acts` and `terminal`. Load it yourself, and pass a mapping of arrays."
                    )
                for batch in reader:
                    for row in range(len(batch)):
                        infos = batch["infos"][row] if "infos" in batch.schema.names else ()
                        yield {
                            "obs": _nested(batch["obs"][row].values),
                            "acts": _nested(batch["acts"][row].values),
                            "terminal": batch["terminal"][row].as_py(),
                            "infos": [_info(infos[len(infos) - 1].as_py())] if len(infos) else None,
                        }
        except (OSError, pa.ArrowException) as error:
            raise ValueError(f"Cannot read {path}: {error}. Write or fetch it again.") from None


def _nested(values: Any) -> np.ndarray:
    """Arrow's lists of lists as one array."""
    shape = [len(values)]
    while hasattr(values.type, "value_type") and len(values):
        shape.append(len(values[0]))
        values = values.flatten()
    return values.to_numpy(zero_copy_only=False).reshape(shape)


def _info(text: Any) -> dict[str, bool]:
    """What a step's info says of the time limit. It is jsonpickle's text, and is read only as JSON."""
    try:
        flag = json.loads(text)["TimeLimit.truncated"]
    except (ValueError, KeyError, TypeError):
        return {}
    return {"TimeLimit.truncated": flag} if isinstance(flag, bool) else {}


def hdf5_episodes(file: Any) -> Iterator[dict[str, Any]] | None:
    """The episodes of an open HDF5 file of d3rlpy 2 or of robomimic; None for any other."""
    if "num_episodes" in file and "columns" in file:
        return _d3rlpy_episodes(file)
    data = None if "actions" in file else file.get("data")
    if isinstance(data, Mapping) and (names := [key for key in data if re.fullmatch(r"demo_\d+", str(key))]):
        return _robomimic_episodes(data, sorted(names, key=lambda name: int(name[5:])))
    return None


def _d3rlpy_episodes(file: Any) -> Iterator[dict[str, Any]]:
    actions = [file[f"actions_{k}"][()] for k in range(int(file["num_episodes"][()]))]
    # d3rlpy takes whole numbers for discrete actions, whatever their dtype.
    are_labels = all(each.size == len(each) and (each % 1 == 0).all() for each in actions)
    for k, taken in enumerate(actions):
        name, parts = f"observations_{k}", list[np.ndarray]()
        while f"{name}_{len(parts)}" in file:
            parts.append(file[f"{name}_{len(parts)}"][()])
        yield {
            "observations": tuple(parts) if parts else file[name][()],
            "actions": taken.astype(np.int64) if are_labels else taken,
            "terminated": file[f"terminated_{k}"][()],
        }


def _robomimic_episodes(data: Any, names: list[str]) -> Iterator[dict[str, Any]]:
    if lacking := [name for name in names if "obs" not in data[name]]:
        raise ValueError(
            f"robomimic's {lacking[0]} has no `obs`, as in a file of raw simulator states. Extract the "
            "observations with robomimic's dataset_states_to_obs.py."
        )
    dones = [np.ravel(data[name].get("dones", [0])) for name in names]
    if inner := sum(int(np.count_nonzero(each[:-1])) for each in dones):
        warnings.warn(
            f"`dones` is set in {inner:,} rows from which a demonstration goes on, so it marks success and "
            "no terminal state. Every demonstration is read as cut off. If success ends the process, cut "
            "each after its first flag.",
            stacklevel=2,
        )
    for name, flags in zip(names, dones, strict=True):
        demo = data[name]
        yield {
            "id": name,
            "obs": _with_last(demo["obs"], demo.get("next_obs")),
            "acts": demo["actions"][()],  # under this name, an end may be a time limit
            "terminal": bool(flags[-1:].any()) and not inner,
        }


def _with_last(observations: Any, following: Any) -> Any:
    if isinstance(observations, Mapping):
        return {key: _with_last(part, following and following[key]) for key, part in observations.items()}
    return observations[()] if following is None else np.concatenate([observations[()], following[-1:]])
