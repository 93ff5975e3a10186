"""An estimator to and from the plain values of a checkpoint."""

from copy import deepcopy
from typing import Any

import lightning
import torch
from torch import nn

from irl_lightning.estimators.base import Estimator
from irl_lightning.estimators.common.arguments import is_stored
from irl_lightning.estimators.common.file_format import own_entry, reading_checkpoint


def snapshot(model: Estimator) -> dict[str, Any]:
    """A checkpoint that is enough to predict from, made without a Trainer."""
    checkpoint = {
        "state_dict": {name: tensor.detach().cpu().clone() for name, tensor in model.state_dict().items()},
        "pytorch-lightning_version": lightning.__version__,
    }
    model.on_save_checkpoint(checkpoint)
    return checkpoint


@reading_checkpoint()
def restore(checkpoint: dict[str, Any], module: nn.Module | None = None) -> Estimator:
    """The estimator in a checkpoint; `module` stands in for a user's module that could not be stored."""
    saved = own_entry(checkpoint)
    # The name only picks among classes that are already defined: nothing is imported for it.
    if saved["estimator"] not in Estimator.classes:
        raise ValueError(
            f"This checkpoint holds a {saved['estimator']!r}, which is not a known estimator. If the "
            "class is your own, import it before loading."
        )
    arguments = dict(checkpoint["hyper_parameters"])
    modules = [name for name, argument in arguments.items() if is_stored(argument, "module")]
    own = {(_opaque(arguments) or modules)[0]: module} if module is not None and modules else {}
    return rebuild(Estimator.classes[saved["estimator"]], checkpoint, own)


def take_apart(model: Estimator) -> tuple[type[Estimator], dict[str, Any], dict[str, nn.Module]]:
    """The arguments from which `rebuild` makes this model again. They pickle, and are all on the CPU."""
    checkpoint = snapshot(model)
    opaque = _opaque(checkpoint["hyper_parameters"])
    return type(model), checkpoint, {name: deepcopy(model.arguments[name]).cpu() for name in opaque}


def rebuild(kind: type[Estimator], checkpoint: dict[str, Any], modules: dict[str, nn.Module]) -> Estimator:
    """An estimator of this class from a checkpoint, with the user's own modules by argument name."""
    # Rebuilding the networks draws initial weights, which must not move the caller's random state.
    with torch.random.fork_rng(devices=[]):
        arguments: dict[str, Any] = {**checkpoint["hyper_parameters"], **modules}
        model = kind(**arguments)
        model.on_load_checkpoint(checkpoint)
        model.load_state_dict(checkpoint["state_dict"])
    return model.eval()


def _opaque(arguments: dict[str, Any]) -> list[str]:
    """The stored arguments that stand for a module whose code a checkpoint could not hold."""
    return [
        name for name, each in arguments.items() if is_stored(each, "module") and "opaque" in each["content"]
    ]
