"""The weights that a user's modules had before they trained, from which a refit on other rows must start."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from irl_lightning.checkpoints.file_format import require
from irl_lightning.settings.arguments import NetworkChoice

StartWeights = dict[str, dict[str, Tensor]]  # by the argument's name, and then as in its `state_dict`


def bringing_weights(arguments: Mapping[str, Any]) -> list[str]:
    """Name the modules whose weights the user chose: their own, and an `MLP` or `CNN` that has a size."""
    modules = {name: each for name, each in arguments.items() if isinstance(each, nn.Module)}
    return [name for name, each in modules.items() if NetworkChoice(each).is_users or _tensors(each)]


def note_start(model: Any) -> None:
    """Before a first step, copy the weights whose start is not known yet. Those have not moved so far."""
    if model.start_weights:
        model.start_weights = {
            name: {
                key: start[key] if key in start else tensor.to("cpu", copy=True)
                for key, tensor in _tensors(model.arguments[name]).items()
            }
            for name, start in model.start_weights.items()
        }


def changed_since_start(model: Any) -> StartWeights | None:
    """Return the start weights that a checkpoint needs: those that differ from the present ones."""
    if model.start_weights is None:
        return None
    changed = {}
    for name, start in model.start_weights.items():
        now = _tensors(model.arguments[name])
        changed[name] = {
            key: tensor for key, tensor in start.items() if key in now and not tensor.equal(now[key].cpu())
        }
    return changed


def read_start_weights(model: Any, saved: StartWeights | None) -> StartWeights | None:
    """Check the start weights in a checkpoint against the estimator's modules, and return them."""
    for name, weights in (saved or {}).items():
        require(model.arguments, {name: nn.Module})
        require(weights, dict.fromkeys(weights, Tensor))
    return saved


def as_started(model: Any) -> Any:
    """Make an estimator with the settings of a fitted one, and with its modules as the user gave them."""
    start = model.start_weights
    ours = [name for name in start if not NetworkChoice(model.arguments[name]).is_users]
    fresh = model.unfitted(**{name: deepcopy(model.arguments[name]).train() for name in ours})
    for name, weights in start.items():
        fresh.arguments[name].load_state_dict(weights, strict=False)
    return fresh


def _tensors(module: nn.Module) -> dict[str, Tensor]:
    state = module.state_dict()
    return {key: each for key, each in state.items() if isinstance(each, Tensor) and not is_lazy(each)}
