"""The user's optimiser and scheduler: their checks, their making, and their form as plain values."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from numbers import Real
from types import ModuleType
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

# As in LightningCLI, a callable; or {"class_path": ..., "init_args": ...} for one of torch's own classes.
OptimizerArgument = Callable[[Iterable[Tensor]], Optimizer] | dict[str, Any]
SchedulerArgument = Callable[[Optimizer], Any] | dict[str, Any]

SETTINGS = ("lr", "weight_decay", "optimizer", "lr_scheduler")
_SCHEDULER_KEYS = ("interval", "frequency", "monitor", "strict", "name")  # of Lightning's own config
_FAMILIES: dict[str, tuple[ModuleType, type]] = {
    "optimizer": (torch.optim, Optimizer),
    "lr_scheduler": (torch.optim.lr_scheduler, LRScheduler),
}


def check_rate(name: str, rate: Any) -> float | None:
    number = isinstance(rate, Real) and not isinstance(rate, bool)
    if rate is not None and not (number and 0 <= float(rate) < math.inf):
        raise ValueError(f"{name} must be a number of 0 or more, or None for the default; got {rate!r}.")
    return None if rate is None else float(rate)


def _is_lost(argument: Any) -> bool:
    """Say whether this is only the name that `plain` left in place of a function."""
    inner = argument.get("scheduler") if isinstance(argument, Mapping) else argument
    return isinstance(inner, str) and inner.startswith("<")


def factory(name: str, argument: Any) -> Callable[..., Any] | None:
    """Return the maker of the "optimizer" or the "lr_scheduler". Only torch's are looked up by name."""
    module, base = _FAMILIES[name]
    if argument is None or _is_lost(argument):
        return None
    if isinstance(argument, Mapping):
        allowed = {"class_path", "init_args", *(("scheduler", *_SCHEDULER_KEYS) * (name == "lr_scheduler"))}
        if unknown := set(argument) - allowed:
            raise ValueError(f"{name} has the unknown key {unknown.pop()!r}. It takes {sorted(allowed)}.")
        if "scheduler" in argument:
            return factory(name, argument["scheduler"])
        path, _, last = str(argument.get("class_path")).rpartition(".")
        found = vars(module).get(last) if not path or path.startswith("torch.optim") else None
        if isinstance(found, type) and issubclass(found, base):
            return partial(found, **argument.get("init_args", {}))
    elif callable(argument):
        return argument
    example = "torch.optim.SGD" if name == "optimizer" else "lambda optimizer: StepLR(optimizer, 10)"
    raise ValueError(
        f"{name} must be a callable that makes one, such as {example}, or the class_path of one in "
        f"{module.__name__}; got {argument!r}."
    )


def factory_to_plain(argument: Any) -> dict[str, Any] | None:
    """Describe one of torch's classes, or a `partial` of one, by name. Return None for anything else."""
    made, options = (argument.func, argument.keywords) if isinstance(argument, partial) else (argument, {})
    for module, _ in _FAMILIES.values():
        if isinstance(made, type) and made in vars(module).values():
            simple = all(
                isinstance(each, str | float | int | list | tuple | None) for each in options.values()
            )
            if simple and not (isinstance(argument, partial) and argument.args):
                return {"class_path": f"{module.__name__}.{made.__name__}", "init_args": dict(options)}
    return None


def check_factories(optimizer: Any, lr_scheduler: Any, **settings: float | None) -> None:
    """Check the two factories. The optimiser may not contradict the `settings` `lr` and `weight_decay`."""
    factory("lr_scheduler", lr_scheduler)
    make = factory("optimizer", optimizer)
    for name, value in settings.items():
        if isinstance(make, partial) and value is not None and make.keywords.get(name, value) != value:
            raise ValueError(f"{name} is {value}, but {make.keywords[name]} in optimizer. Give only one.")


def without(optimizer: Any, name: str) -> Any:
    """Return the `optimizer` argument without one of its settings, which another has replaced."""
    if isinstance(optimizer, partial) and name in optimizer.keywords:
        kept = {key: value for key, value in optimizer.keywords.items() if key != name}
        return partial(optimizer.func, *optimizer.args, **kept)
    if isinstance(optimizer, Mapping) and name in optimizer.get("init_args", {}):
        return {
            **optimizer,
            "init_args": {key: value for key, value in optimizer["init_args"].items() if key != name},
        }
    return optimizer


def warn_if_lost(**arguments: Any) -> None:
    for name, argument in arguments.items():
        if _is_lost(argument):
            warnings.warn(
                f"The {name} of this loaded model was a function, which a checkpoint cannot hold, so this "
                f"fit uses the default. Set model.{name} to use it again.",
                stacklevel=2,
            )


def _call(name: str, make: Callable[..., Any], argument: Any) -> Any:
    try:
        return make(argument)
    except TypeError as error:
        raise ValueError(
            f"{name} could not be made: {error}. Give its settings by functools.partial, or as init_args."
        ) from error


def make_optimizer(make: Callable[..., Any], parameters: list[Any], **settings: float | None) -> Optimizer:
    """Make the user's optimiser. Any `lr` and `weight_decay` that are given become its defaults."""
    optimizer = _call("optimizer", make, parameters)
    if not isinstance(optimizer, Optimizer):
        raise ValueError(f"optimizer must return a torch.optim.Optimizer; it returned {optimizer!r}.")
    for name, value in settings.items():
        if value is not None:
            if name not in optimizer.defaults:
                raise ValueError(f"{type(optimizer).__name__} has no {name}. Leave {name} out.")
            # A group with a value of its own keeps it.
            plain = [group for group in optimizer.param_groups if group[name] == optimizer.defaults[name]]
            for group in [optimizer.defaults, *plain]:
                group[name] = value
    return optimizer


def make_scheduler(argument: Any, optimizer: Optimizer, monitor: str) -> dict[str, Any] | None:
    """Make Lightning's config of the user's scheduler, whose metric is by default `monitor`."""
    if (make := factory("lr_scheduler", argument)) is None:
        return None
    made = _call("lr_scheduler", make, optimizer)
    config = dict(made) if isinstance(made, Mapping) else {"scheduler": made}
    if getattr(config.get("scheduler"), "optimizer", None) is not optimizer:
        raise ValueError(f"lr_scheduler must return a scheduler of the optimiser it is given; got {made!r}.")
    if isinstance(argument, Mapping):
        config |= {key: argument[key] for key in _SCHEDULER_KEYS if key in argument}
    if isinstance(config.get("scheduler"), ReduceLROnPlateau):
        config.setdefault("monitor", monitor)
    return config


def line_search(parameters: list[Any]) -> Optimizer:
    """Make an L-BFGS optimiser, which suits a convex objective on the full batch."""
    return torch.optim.LBFGS(
        parameters,
        history_size=30,
        line_search_fn="strong_wolfe",
        tolerance_grad=1e-12,
        tolerance_change=1e-15,
    )
