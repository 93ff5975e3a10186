"""The things to compare: their names, and a fit of each that never saw the held-out rows."""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from copy import deepcopy
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import nn

from irl_lightning.data.base import DecisionData
from irl_lightning.estimators.base import Estimator
from irl_lightning.places import is_place, locate
from irl_lightning.results import Result
from irl_lightning.studies.answers import answer
from irl_lightning.training.identity import contents, difference

Entry = Estimator | Result | str | PathLike[str] | Callable[[], Estimator]


def name_entries(models: Iterable[Entry] | Mapping[Any, Entry]) -> dict[str, Entry]:
    if is_place(models) or not isinstance(models, Iterable):
        raise TypeError("models must be a list or a mapping of estimators, Results or run folders.")
    given = list(models.items()) if isinstance(models, Mapping) else [(_name(m), m) for m in models]
    if not given:
        raise ValueError("There is nothing to compare. Give at least one estimator, Result or run folder.")
    for name, entry in given:
        if not (isinstance(entry, Result) or is_place(entry) or callable(entry)):
            raise TypeError(
                f"{name!r} must be an estimator, a Result or a run folder, not {type(entry).__name__}."
            )
    names = numbered(str(name) for name, _ in given)
    return {name: entry for name, (_, entry) in zip(names, given, strict=True)}


def _name(entry: Any) -> str:
    if is_place(entry):
        path = locate(entry).resolve()
        return (path.parent.parent if path.parent.name == "checkpoints" else path).name
    model = entry.model if isinstance(entry, Result) else getattr(entry, "func", entry)
    return getattr(model, "__name__", type(model).__name__)


def numbered(names: Iterable[str]) -> list[str]:
    """The names, with -2, -3, … on any that repeats. Some file systems ignore case, so this does too."""
    taken: dict[str, str] = {}
    for name in names:
        candidate, number = name, 1
        while candidate.casefold() in taken:
            number += 1
            candidate = f"{name}-{number}"
        taken[candidate.casefold()] = candidate
    return list(taken.values())


def run_folders(out: Path, entries: Mapping[str, Entry]) -> dict[str, Path]:
    """A folder in `out` for each entry, whatever its name holds."""
    safe = numbered(re.sub(r"[^\w-]+", "_", name).strip("_")[:100] or "run" for name in entries)
    folders = {name: out / folder for name, folder in zip(entries, safe, strict=True)}
    sources = [entry.folder if isinstance(entry, Result) else entry for entry in entries.values()]
    paths = [locate(source).resolve() for source in sources if is_place(source)]
    for folder in folders.values():
        if any(path.is_relative_to(folder.resolve()) for path in paths):
            raise ValueError(f"Writing to '{out}' would replace the run in '{folder}'. Choose another `out`.")
    return folders


def has_same_split(model: Estimator, data: DecisionData) -> bool:
    """Whether a fitted model trained on just the training rows of `data`.

    A run keeps no list of ids, and its file may have changed since. So the rows must reproduce what it does
    keep: the counts, each column's mean and deviation, and its log-likelihood.
    """
    if "data" not in model.findings or difference(
        contents(model.schema.to_plain(), model.findings["data"]),
        contents(data.schema.to_plain(), data.counts),
    ):
        return False
    total = 0.0
    for panel in data.panels():
        fit = answer(model, panel, data.panel).log_likelihood(panel)
        total += float(panel.weight @ fit.where(panel.weight > 0, 0.0))
    return math.isclose(total, model.findings["loglik"], rel_tol=1e-7)


def afresh(model: Estimator, seed: int) -> Estimator:
    """An estimator with the same settings that has learnt nothing, and shares nothing with `model`."""
    networks = {
        name: deepcopy(given)
        for name, given in model.arguments.items()
        # A utility holds start values, which a fit leaves as they are.
        if model.findings and isinstance(given, nn.Module) and name != "utility"
    }
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        for name, network in networks.items():
            _forget(network, name)
    return model.unfitted(**networks)


def _forget(network: nn.Module, argument: str) -> None:
    for layer in network.modules():
        if any(parameter.requires_grad for parameter in layer.parameters(recurse=False)):
            reset = getattr(layer, "reset_parameters", None)
            if reset is None:
                raise ValueError(
                    f"The network in `{argument}` may have trained on the held-out rows, and its "
                    f"{type(layer).__name__} has no reset_parameters(). Pass a new estimator instead."
                )
            reset()
