"""Reads checkpoints of format 3 as those of format 4.

Format 3 kept the networks on the estimator itself, where format 4 has a reward model and an objective. The
tensors and their order are the same, so the optimiser's state carries over. A closed form also had a dummy
weight, `clock`.
"""

import re
from typing import Any

from torch import Tensor

# Each key's beginning today, and in format 3. The first that matches applies.
_PREFIXES = {
    "reward_model.policy.": "network.",
    "reward_model.values.": "value_network.",
    "reward_model.closed_form.": "",
    "reward_model.": "",
    "objective.backup.": "value_objective.backup.",
    "objective.target.": "target.",
}
_UNUSED = re.compile(r"clock|gain|(q|ev|implied)_weights")  # some models had these and never read them


def former_key(key: str) -> str:
    """Return the key that format 3 had for one of today's."""
    return next((old + key.removeprefix(new) for new, old in _PREFIXES.items() if key.startswith(new)), key)


def upgrade(checkpoint: dict[str, Any], fresh: dict[str, Tensor], evaluated: list[str]) -> None:
    """Rename the checkpoint's tensors, and the parts in `evaluated`, in place."""
    keys = {former_key(key): key for key in fresh}
    added = {key: tensor for key, tensor in fresh.items() if key.endswith("closed_form.implied_weights")}
    checkpoint["state_dict"] = added | {
        keys.get(key, key): tensor
        for key, tensor in checkpoint["state_dict"].items()
        if key in keys or not _UNUSED.fullmatch(key)
    }
    if any(key.startswith("reward_model.") for key in fresh):
        parts = {"network": "reward_model.policy", "value_network": "reward_model.values"}
        parts["critic"] = "reward_model.critic"
        names = (name.partition(".") for name in evaluated)
        evaluated[:] = [parts.get(first, first) + dot + rest for first, dot, rest in names]
