"""Checkpoints of format 1, as those of today.

Format 1 gave a free-form estimator two networks, for Q and for the expected value, with its last layers
solved on the features of both. They become the two towers of one encoder. Its optimisers do not carry over.
"""

import re
from typing import Any

import torch
from torch import Tensor

_RENAMED = {"q_net.": "network.", "network.network.": "network."}
_LAYERS = {"first": "layers.0", "second": "layers.2"}


def design(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """The fields of the `Design` that the stored networks had."""
    state = checkpoint["state_dict"]
    fields: dict[str, Any] = {"towers": 1 + ("ev_net.centre" in state)}
    if "q_net.trunk.ramps" in state:
        ramps = (state[f"q_net.trunk.{name}"].tolist() for name in ("source", "middle", "slope"))
        fields["ramps"] = [list(ramp) for ramp in zip(*ramps, strict=True)]
    if "columns" in checkpoint["irl_lightning"]["findings"]:
        gate, source = state["q_net.inputs.gate"], state["q_net.inputs.source"]
        fields["kept"] = source[gate > 0].unique().tolist()
    return fields


def upgrade(checkpoint: dict[str, Any], saved: dict[str, Any], fresh: dict[str, Tensor]) -> None:
    """Rewrite the checkpoint and its entry `saved` in place. `fresh` is a new model's state."""
    state = checkpoint["state_dict"]
    towers = "ev_net.centre" in state
    moved = {_key(key, towers, state): tensor for key, tensor in _with_ramps(state).items()}
    for key, tensor in moved.items():
        # The network now has the second tower's features too. Their weights start at zero.
        if key == "network.last" and towers:
            moved[key] = torch.zeros_like(fresh[key])
            moved[key][: len(tensor)] = tensor
    # The stored last layers give the values. For further training, those start from the policy's features.
    for key, tensor in fresh.items():
        if found := re.fullmatch(r"value_.*\.body\.(encoder\..*|last)", key):
            moved[key] = (
                torch.zeros_like(tensor) if found[1] == "last" else moved[f"network.{found[1]}"].clone()
            )
    added = re.compile(r"clock|value_.*|(.*\.)?(start|feed\.(source|middle|slope))|future_(offset|unit)")
    checkpoint["state_dict"] = {
        key: moved.get(key, tensor) for key, tensor in fresh.items() if key in moved or added.fullmatch(key)
    }
    saved.setdefault("history", [])
    if saved["observed"] is not None:
        by_rows = float(saved["observed"]["weight"].sum()) / saved["findings"].get("rows", 1)
        saved.setdefault("observed_share", min(by_rows, 1.0))
    saved.setdefault("observed_share", 1.0)
    if checkpoint.pop("loops", None) is not None:
        checkpoint |= {"optimizer_states": [], "lr_schedulers": [], "epoch": 0}


def _with_ramps(state: dict[str, Tensor]) -> dict[str, Tensor]:
    """The ramps' weights as more columns of each first layer."""
    state = dict(state)
    if "q_net.trunk.ramps" in state:
        ramps = state["q_net.trunk.ramps"].T
        for network, weights in (("q_net", ramps), ("ev_net.network", torch.zeros_like(ramps))):
            if (key := f"{network}.trunk.first.weight") in state:
                state[key] = torch.cat([state[key], weights], 1)
    return state


def _key(key: str, towers: bool, state: dict[str, Tensor]) -> str:
    network, trunk, rest = key.partition(".trunk.")
    if trunk:
        if f"{network}.trunk.ramps" in state:  # the default encoder
            layer, dot, name = rest.partition(".")
            rest = _LAYERS.get(layer, layer) + dot + name
        tower = {"q_net": "0.", "ev_net.network": "1."}.get(network, "") if towers else ""
        key = f"{'q_net' if tower else network}.encoder.{tower}{rest}"
    return next((new + key[len(old) :] for old, new in _RENAMED.items() if key.startswith(old)), key)
