"""The names of transition arrays, ours and those of other libraries."""

import warnings
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import Any

import numpy as np

from irl_lightning.data.labels import listing

NAMES = (
    "observations",
    "actions",
    "next_observations",
    "terminals",
    "dones",
    "timeouts",
    "episode_ids",
    "weights",
    "available",
    "next_available",
)
ALIASES = {
    "obs": "observations",
    "acts": "actions",
    "next_obs": "next_observations",
    "terminations": "terminals",
    "terminated": "terminals",
    "truncations": "timeouts",
    "truncated": "timeouts",
    "episode_terminals": "timeouts",  # d3rlpy 1 marks every end so; where both are set, `terminals` wins
}
STARTS = "episode_starts"  # Stable-Baselines marks an episode's first row, and not its last
TENSOR_NAMES = ("candidates", "next_candidates", "extras")  # only a TransitionDataModule reads these
# Other libraries keep these in every log. An inverse method must not see the rewards.
PASSED_OVER = ("rewards", "reward", "rews", "infos", "info", "metadata")


def is_used(name: object) -> bool:
    return name in NAMES or name in ALIASES or name in TENSOR_NAMES or name == STARTS


def under_our_names(given: Mapping[Any, Any], *, tensors: bool = False) -> dict[str, Any]:
    """Return the entries that are used, and name the others in a warning. Those are not even read."""
    arrays: dict[str, Any] = {}
    unused = [key for key in given if not is_used(key) or (key in TENSOR_NAMES and not tensors)]
    for key in (key for key in given if key not in unused):
        if (value := given[key]) is not None:
            name = ALIASES.get(key, key)
            if name in arrays:
                raise ValueError(f"`{name}` is given twice, under different names. Keep one of them.")
            arrays[name] = value
    if STARTS in arrays and not {"dones", "timeouts"} & arrays.keys():
        arrays["dones"] = np.append(np.ravel(arrays[STARTS])[1:], True)
    _refuse_misspellings(unused, [name for name in NAMES if name not in arrays])
    warn_of_unused(unused)
    if "acts" in given and "dones" in arrays and "terminals" not in arrays:
        _read_imitation_ends(arrays, given.get("infos"))
    return arrays


def warn_of_unused(keys: Iterable[Any]) -> None:
    if named := [key for key in keys if str(key).replace(".", "/").partition("/")[0] not in PASSED_OVER]:
        warnings.warn(
            f"The data have entries that are not read: {listing(named)}. Leave them out; or, for a loss of "
            "your own, put them in a dict under `extras` of a TransitionDataModule. Comparisons go to a "
            "PreferenceDataModule.",
            stacklevel=2,
        )


def is_time_limit(info: Any) -> bool | None:
    """What a step's info says, as Stable-Baselines3 writes it; None if it says nothing."""
    return info.get("TimeLimit.truncated") if isinstance(info, Mapping) else None


def _read_imitation_ends(arrays: dict[str, Any], infos: Any) -> None:
    """imitation's `dones` are terminal states, but for those that `infos` shows to be time limits."""
    if "timeouts" in arrays:
        return
    if hasattr(infos, "__len__") and not isinstance(infos, Mapping):
        arrays["timeouts"] = [bool(is_time_limit(info)) for info in infos]
    elif isinstance(infos, Mapping) and is_time_limit(infos) is not None:
        arrays["timeouts"] = is_time_limit(infos)
    else:
        arrays["terminals"] = arrays.pop("dones")


def _refuse_misspellings(unused: Iterable[Any], absent: list[str]) -> None:
    for key in unused:
        if close := get_close_matches(str(key).casefold().strip(), absent, n=1, cutoff=0.85):
            raise ValueError(
                f"{key!r} is not the name of a transition array. If it means `{close[0]}`, rename it; if "
                "not, leave it out."
            )
