"""Checkpoints of format 2, as those of today.

Format 2 gave a free-form estimator one network. Its outputs were the policy's, then a level, then each
action's gap from that level. The policy network keeps the first of those. The value network gets the rest,
on a copy of the encoder. Such a model's optimiser does not carry over.
"""

from typing import Any

import torch
from torch import Tensor

_LINEAR = ("bias", "direct", "last", "start")  # each has a last axis over the outputs
_VALUES, _TARGET = "value_network.", "value_objective.backup.target.copy."


def upgrade(checkpoint: dict[str, Any], saved: dict[str, Any], fresh: dict[str, Tensor]) -> None:
    """Rewrite the checkpoint and its entry `saved` in place. `fresh` is a new model's state."""
    state = checkpoint["state_dict"]
    saved.get("fit", {}).get("position", {}).pop("lead", None)  # it is now worked out when it is needed
    if "head.shift" in state:
        checkpoint["state_dict"] = _split(state, fresh)
        if checkpoint.pop("loops", None) is not None:
            checkpoint |= {"optimizer_states": [], "lr_schedulers": [], "epoch": 0}
            saved.pop("fit", None)


def _split(old: dict[str, Tensor], fresh: dict[str, Tensor]) -> dict[str, Tensor]:
    """The state with two networks in place of its one."""
    unit, continuous = old["head.unit"], any(key.startswith("network.bend.") for key in old)
    constant = (old["head.offset"] + 3 * old["head.horizon"] * old["head.shift"]).double()
    new = {key: tensor for key, tensor in old.items() if not key.startswith(("head.", "network.bend."))}
    values = {"unit": unit, "constant": constant + old["head.remainder"]}
    for key, tensor in old.items():
        if key.startswith("network.bend."):
            values["head." + key.removeprefix("network.")] = tensor
        elif key.startswith("network."):
            values["body." + key.removeprefix("network.")] = tensor
    first = len(fresh["network.bias"]) - continuous
    for name in _LINEAR:
        policy, level, gaps = old[f"network.{name}"].tensor_split([first, first + 1], -1)
        spare = torch.zeros_like(level)
        if continuous:  # the gaps were the anchor's, a spare output, and slopes; the level was also V
            spare, gaps = gaps[..., 1:2], torch.cat([gaps[..., :1], gaps[..., 2:]], -1)
            policy = torch.cat([policy, (unit * level + constant * (name == "bias")).to(policy.dtype)], -1)
        new[f"network.{name}"] = policy.contiguous()
        values[f"body.{name}"] = torch.cat([torch.zeros_like(level), spare, level, gaps], -1)
    new |= {network + key: tensor.clone() for network in (_VALUES, _TARGET) for key, tensor in values.items()}
    return new | {"value_objective.backup.sums": fresh["value_objective.backup.sums"]}
