"""An estimator to and from the plain values of a checkpoint."""

from typing import Any

import lightning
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
    opaque = [name for name in modules if "opaque" in arguments[name]["content"]]
    if module is not None and modules:
        arguments[(opaque or modules)[0]] = module
    model = Estimator.classes[saved["estimator"]](**arguments)
    model.on_load_checkpoint(checkpoint)
    model.load_state_dict(checkpoint["state_dict"])
    return model.eval()
