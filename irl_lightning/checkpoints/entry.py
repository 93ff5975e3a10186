"""Writes an estimator's own entry into a checkpoint, and reads it back."""

from typing import Any

import torch

from irl_lightning.checkpoints.file_format import CHECKPOINT_KEY, FORMAT, own_entry, reading_checkpoint
from irl_lightning.checkpoints.start_weights import changed_since_start, read_start_weights
from irl_lightning.compat import formats
from irl_lightning.data import Rows, Schema
from irl_lightning.nets.design import Design
from irl_lightning.settings.arguments import forget_sizes, store


def write_entry(model: Any, checkpoint: dict[str, Any]) -> None:
    """Add, as plain values and tensors, all that the weights alone do not say of an estimator."""
    checkpoint["hyper_parameters"] = {name: store(name, item) for name, item in model.arguments.items()}
    checkpoint[CHECKPOINT_KEY] = {
        "format": FORMAT,
        "estimator": type(model).__name__,
        "schema": model.schema.to_plain(),
        "design": model.design.to_plain(),
        "findings": model.findings,
        "observed": None if model.observed is None else dict(vars(model.observed)),
        "observed_share": model.observed_share,
        "history": model.history,
        "dynamics": model.dynamics,
        "laws": model.laws,
        "start_weights": changed_since_start(model),
    }


@reading_checkpoint()
def read_entry(model: Any, checkpoint: dict[str, Any]) -> None:
    """Build the estimator as the checkpoint describes it, so that the checkpoint's weights can be loaded."""
    saved = own_entry(checkpoint)
    schema, design = Schema.from_plain(saved["schema"]), Design(**formats.design(checkpoint, saved))
    if (vars(model).get("schema"), vars(model).get("design")) != (schema, design):
        if "schema" in vars(model):
            forget_sizes(model.arguments)
        model.schema, model.design = schema, design
        with torch.random.fork_rng(devices=[]):
            model.build()
    formats.upgrade(checkpoint, saved, model.state_dict(), design.evaluated)
    model.findings, model.history = saved["findings"], saved["history"]
    model.observed = saved["observed"] and Rows(**saved["observed"])
    model.observed_share = saved["observed_share"]
    model.dynamics, model.laws = saved.get("dynamics"), saved.get("laws")
    model.start_weights = read_start_weights(model, saved.get("start_weights"))
    state = checkpoint["state_dict"]
    for key, source in target_keys(model).items():
        if key not in state and source in state:
            state[key] = state[source]
    # Tables take their sizes from the data, and a fit may have been in double precision.
    for name, tensor in model.state_dict(keep_vars=True).items():
        stored = state.get(name)
        if stored is not None and stored.is_floating_point() == tensor.is_floating_point():
            dtype = torch.promote_types(stored.dtype, tensor.dtype)
            if (stored.shape, dtype) != (tensor.shape, tensor.dtype):
                tensor.data = tensor.new_empty(stored.shape, dtype=dtype)


def target_keys(model: Any) -> dict[str, str]:
    """Map each key of the values' target network, which only training needs, to the key that it follows."""
    target, source = "objective.backup.target.copy.", "reward_model.values."
    return {key: source + key.removeprefix(target) for key in model.state_dict() if key.startswith(target)}
