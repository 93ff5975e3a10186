"""Turns an estimator into a checkpoint without a Trainer, and makes it again from one."""

from copy import deepcopy
from typing import Any

import lightning
import torch
from torch import nn

from irl_lightning.checkpoints.file_format import own_entry, reading_checkpoint
from irl_lightning.settings.arguments import is_stored

CLASSES: dict[str, Any] = {}  # every estimator that has been defined, by name


def snapshot(model: Any) -> dict[str, Any]:
    """Make a checkpoint that is enough to predict from."""
    checkpoint = {
        "state_dict": {name: tensor.detach().cpu().clone() for name, tensor in model.state_dict().items()},
        "pytorch-lightning_version": lightning.__version__,
    }
    model.on_save_checkpoint(checkpoint)
    return checkpoint


@reading_checkpoint()
def restore(checkpoint: dict[str, Any], module: nn.Module | None = None) -> Any:
    """Make the estimator in a checkpoint. `module` stands in for a user's module that could not be stored."""
    saved = own_entry(checkpoint)
    # The name only picks among classes that are already defined: nothing is imported for it.
    if saved["estimator"] not in CLASSES:
        raise ValueError(
            f"This checkpoint holds a {saved['estimator']!r}, which is not a known estimator. If the "
            "class is your own, import it before loading (--import)."
        )
    if not saved["findings"]:
        raise ValueError(
            f"This {saved['estimator']} has not been fitted to the end, and has no estimate yet. Go on with "
            "resume=True (--resume)."
        )
    arguments = dict(checkpoint["hyper_parameters"])
    modules = [name for name, argument in arguments.items() if is_stored(argument, "module")]
    own = {(_opaque(arguments) or modules)[0]: module} if module is not None and modules else {}
    return rebuild(CLASSES[saved["estimator"]], checkpoint, own)


def take_apart(model: Any) -> tuple[type, dict[str, Any], dict[str, nn.Module]]:
    """Return the arguments from which `rebuild` makes this model again. They pickle, and are on the CPU."""
    checkpoint = snapshot(model)
    opaque = _opaque(checkpoint["hyper_parameters"])
    return type(model), checkpoint, {name: deepcopy(model.arguments[name]).cpu() for name in opaque}


def rebuild(kind: type, checkpoint: dict[str, Any], modules: dict[str, nn.Module]) -> Any:
    """Make an estimator of this class from a checkpoint, with the user's own modules by argument name."""
    # Rebuilding the networks draws initial weights, which must not move the caller's random state.
    with torch.random.fork_rng(devices=[]):
        arguments: dict[str, Any] = {**checkpoint["hyper_parameters"], **modules}
        model = kind(**arguments)
        model.on_load_checkpoint(checkpoint)
        model.load_state_dict(checkpoint["state_dict"])
    return model.eval()


def _opaque(arguments: dict[str, Any]) -> list[str]:
    """Name the stored arguments that stand for a module whose code a checkpoint could not hold."""
    return [
        name for name, each in arguments.items() if is_stored(each, "module") and "opaque" in each["content"]
    ]
