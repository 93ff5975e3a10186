"""Calls a module that a user brought, and reads one vector for each row from whatever it returns."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from irl_lightning.data.batch import Observations
from irl_lightning.data.tensors.ragged import ATTENTION_MASK
from irl_lightning.nets.modes import call_recurrent

HUGGING_FACE = ("transformers", "peft")


def is_from_hugging_face(module: Any) -> bool:
    """Tell by the class's home, so that neither package has to be installed."""
    return any(kind.__module__.partition(".")[0] in HUGGING_FACE for kind in type(module).__mro__)


def features_of(module: nn.Module, inputs: Observations, *, recurrent: bool = False) -> Tensor:
    """Return the module's answer [N, width] for N observations.

    A Hugging Face model takes a dict as keywords. It answers with its logits, or else with its pooled
    output, or else with the mean of its last hidden states. One of torch's own recurrent layers answers
    with its output at the last step.
    """
    if isinstance(module, nn.RNNBase) and isinstance(inputs, Tensor):
        steps = inputs.reshape(*inputs.shape[:2], -1)
        outputs = call_recurrent(module, steps if module.batch_first else steps.transpose(0, 1))[0]
        return outputs[:, -1] if module.batch_first else outputs[-1]
    if isinstance(inputs, Mapping) and is_from_hugging_face(module):
        output = module(**inputs)
    else:
        output = call_recurrent(module, inputs) if recurrent else module(inputs)
    if isinstance(output, Mapping):
        output = _from_named(output, inputs.get(ATTENTION_MASK) if isinstance(inputs, Mapping) else None)
    return output.flatten(1)


def _from_named(output: Mapping[str, Any], mask: Tensor | None) -> Tensor:
    name = next((key for key in ("logits", "pooler_output") if output.get(key) is not None), None)
    values = output[name or "last_hidden_state"]
    if values.ndim != 3:
        return values
    mask = torch.ones_like(values[:, :, 0]) if mask is None else mask.to(values.dtype)
    if name is None:
        return (values * mask[:, :, None]).sum(1) / mask.sum(1, keepdim=True).clamp(min=1)
    last = (mask.long() * torch.arange(mask.shape[1], device=mask.device)).argmax(1)
    return values.gather(1, last[:, None, None].expand(-1, 1, values.shape[2]))[:, 0]
