"""From a class's name in a config or a flag to an object.

A specification is a mapping with a `class_path` and optional `init_args`, as in LightningCLI. This
package's classes, torch's optimisers and schedulers, and Lightning's callbacks and loggers are looked up.
Any other is imported, but only if the user named it: a run folder's config chooses no code.
"""

import inspect
from collections.abc import Collection
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import Any

import torch
from jsonargparse import ArgumentParser
from lightning.pytorch import callbacks as lightning_callbacks
from lightning.pytorch import loggers
from torch import nn
from torch.optim import lr_scheduler

import irl_lightning
from irl_lightning import callbacks, estimators, nets
from irl_lightning.cli.imports import import_own
from irl_lightning.data import suggest
from irl_lightning.estimators.base import Estimator
from irl_lightning.results.folder import SPECIFICATION

PACKAGE = irl_lightning.__name__
# When Lightning steps a scheduler. These stand beside `class_path`.
TIMING = ("interval", "frequency", "monitor", "strict", "name")


@dataclass(frozen=True)
class Kind:
    """What an option takes: subclasses of `base`, of which those in `homes` need no path."""

    base: type
    homes: tuple[ModuleType, ...] = ()

    @property
    def known(self) -> dict[str, type]:
        members = {name: item for home in self.homes for name, item in vars(home).items() if name[0] != "_"}
        return {n: c for n, c in members.items() if isinstance(c, type) and issubclass(c, self.base)}

    def look_up(self, path: str) -> type | None:
        """A known class by its name alone, or by any path within its package."""
        module, _, name = path.rpartition(".")
        found = self.known.get(name)
        within = found is not None and module.split(".")[0] in ("", found.__module__.split(".")[0])
        return found if within else None


NETWORK = Kind(nn.Module, (nets,))
ESTIMATOR = Kind(Estimator, (estimators,))  # within a Mixture
OPTIMIZER = Kind(torch.optim.Optimizer, (torch.optim,))
SCHEDULER = Kind(lr_scheduler.LRScheduler, (lr_scheduler,))
CALLBACK = Kind(lightning_callbacks.Callback, (lightning_callbacks, callbacks))
LOGGER = Kind(loggers.Logger, (loggers,))
# The other loggers import packages of their own, and send the run to a server.
_LOCAL_LOGGERS = (loggers.CSVLogger, loggers.TensorBoardLogger)


def estimator_class(path: str) -> type[Estimator]:
    """Find one of our estimators, or a user's that has been imported, by its name or its path."""
    module, _, name = path.rpartition(".")
    if name in estimators.NAMES and module.split(".")[0] in ("", PACKAGE):
        return getattr(estimators, name)
    own = Estimator.classes.get(name)
    if own is not None and not own.__module__.startswith(f"{PACKAGE}.") and module in ("", own.__module__):
        return own
    hint = "" if module else suggest(name, estimators.NAMES)
    raise ValueError(
        f"{path!r} is not one of irl-lightning's estimators: {', '.join(estimators.NAMES)}."
        + (hint or " For a class of your own, name its module with --import.")
    )


def estimator_path(path: str) -> str:
    """Return the path under which the parser finds the estimator, whichever module `path` puts it in.

    The parser would look a bare name up among all live subclasses of Estimator, and tracing a model for ONNX
    leaves one behind that has the model's own name.
    """
    found = estimator_class(path)
    return f"{PACKAGE if found.__module__.startswith(f'{PACKAGE}.') else found.__module__}.{found.__name__}"


def takes(estimator: type) -> set[str]:
    """Name the constructor's arguments, with those that it passes on to its base class as `**settings`."""
    names: set[str] = set()
    for base in (base for base in estimator.__mro__ if "__init__" in vars(base)):
        parameters = inspect.signature(base).parameters.values()
        names |= {each.name for each in parameters if each.kind is not each.VAR_KEYWORD}
        if all(each.kind is not each.VAR_KEYWORD for each in parameters):
            break
    return names


def build(option: str, kind: Kind, specification: dict[str, Any], permitted: Collection[str]) -> Any:
    """What the Python interface takes for `option`. Only the class paths in `permitted` are imported."""
    timing = {key: specification[key] for key in TIMING if key in specification and kind is SCHEDULER}
    for key in specification.keys() - {"class_path", "init_args", *timing}:
        raise ValueError(f"{option} has the key {key!r}. A class's arguments go under init_args.")
    path = specification["class_path"]
    cls = _find(option, kind, path, permitted)
    arguments = {
        name: _argument(f"{option}.{name}", value, permitted, NETWORK if kind is ESTIMATOR else Kind(object))
        for name, value in specification.get("init_args", {}).items()
    }
    try:
        _check_numbers(cls, arguments)
        if kind not in (OPTIMIZER, SCHEDULER):
            made = cls(**arguments)
        else:
            # These are made when the fit starts, which may be minutes from now.
            inspect.signature(cls).bind(None, **arguments)
            if kind.look_up(path):
                full_path = f"{kind.homes[0].__name__}.{cls.__name__}"
                return {"class_path": full_path, "init_args": arguments, **timing}
            made = partial(_timed, cls, arguments, timing) if timing else partial(cls, **arguments)
    except (TypeError, ValueError) as error:
        known = list(inspect.signature(cls).parameters)
        hints = [suggest(str(name), known) for name in arguments if name not in known]
        raise ValueError(f"{option}: {cls.__name__}: {str(error).rstrip('.')}.{''.join(hints)}") from error
    if kind in (NETWORK, OPTIMIZER, SCHEDULER) and not kind.look_up(path):
        setattr(made, SPECIFICATION, specification)
    return made


def show_help(option: str, kind: Kind, path: str) -> None:
    """List the arguments of the class as flags, and exit."""
    parser = ArgumentParser(prog=f"irl-lightning fit --{option} {path}", add_help=False)
    # An optimiser's parameters and a scheduler's optimiser come from the fit.
    skipped: set[str | int] = {1} if kind in (OPTIMIZER, SCHEDULER) else set()
    parser.add_class_arguments(_find(option, kind, path, [path]), option, skip=skipped, fail_untyped=False)
    parser.print_help()
    parser.exit()


def _check_numbers(cls: type, arguments: dict[str, Any]) -> None:
    """Many classes take a wrong value without a word, and fail on it in the middle of the fit."""
    for name, parameter in inspect.signature(cls).parameters.items():
        hint = parameter.annotation
        kinds = set(getattr(hint, "__name__", str(hint)).replace("torch.", "").split(" | "))
        numeric = kinds <= {"int", "float", "bool", "Tensor", "None"}
        if numeric and isinstance(arguments.get(name), str | list | dict):
            raise ValueError(f"{name} must be of type {' or '.join(sorted(kinds))}, not {arguments[name]!r}")


def _timed(cls: type, arguments: dict[str, Any], timing: dict[str, Any], optimizer: Any) -> dict[str, Any]:
    return {"scheduler": cls(optimizer, **arguments), **timing}


def _argument(option: str, value: Any, permitted: Collection[str], kind: Kind) -> Any:
    if isinstance(value, list):
        return [_argument(option, item, permitted, kind) for item in value]
    if isinstance(value, dict) and "class_path" in value:
        return build(option, kind, value, permitted)
    return value


def _find(option: str, kind: Kind, path: Any, permitted: Collection[str]) -> type:
    if not isinstance(path, str) or not all(part.isidentifier() for part in path.split(".")):
        raise ValueError(f"{option} must name a class, as in package.module.Class; got {path!r}.")
    found = kind.look_up(path)
    module, _, name = path.rpartition(".")
    if found is None and not module:
        raise ValueError(
            f"{option}: there is no class {path!r}.{suggest(path, kind.known)} Give a class of your own with "
            "its module, as in module.Class."
        )
    if path not in permitted and (found is None or (kind is LOGGER and found not in _LOCAL_LOGGERS)):
        raise ValueError(
            f"The run's config names {path!r} for {option}, and a run never makes us import code. If you "
            "trust it, pass its config.yaml yourself with --config."
        )
    if found is not None:
        return found
    try:
        found = getattr(import_own(module), name)
    except (ImportError, AttributeError) as error:
        raise ValueError(
            f"{option}: cannot import {path!r} ({error}).{suggest(name, kind.known)} The module must be "
            "installed, on PYTHONPATH or in the working folder."
        ) from error
    if not isinstance(found, type) or not issubclass(found, kind.base):
        raise ValueError(f"{option} takes a subclass of {kind.base.__name__}, and {path!r} is not one.")
    return found
