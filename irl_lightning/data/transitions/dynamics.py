"""An estimator's `transitions` argument, to and from the plain values of a checkpoint."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import pandas as pd
import torch

from irl_lightning.data.labels import plain_label
from irl_lightning.data.transitions.factors import Factors
from irl_lightning.data.transitions.increments import Increments
from irl_lightning.dp import FiniteMDP, Transitions, as_transitions
from irl_lightning.dp.transitions import as_float64


def transitions_to_plain(spec: Any) -> Any:
    """Tensors and plain values only. Of a FiniteMDP, the reward and discount are left out."""
    if spec is None or isinstance(spec, str):
        return spec
    if isinstance(spec, Increments | Factors):
        return {"kind": type(spec).__name__, **asdict(spec)}
    if isinstance(spec, Mapping):
        labels = [plain_label(label) for label in spec]
        return {
            "kind": "labelled",
            "actions": labels,
            "transitions": transitions_to_plain(list(spec.values())),
        }
    if not isinstance(spec, FiniteMDP):
        return as_transitions(spec).to_plain()
    states: Any = spec.states
    if isinstance(states, pd.DataFrame):
        states = {str(name): [plain_label(cell) for cell in cells.tolist()] for name, cells in states.items()}
    elif states is not None:
        states = as_float64(states, "states")
    return {
        "kind": "FiniteMDP",
        "transitions": spec.transitions.to_plain(),
        "available": spec.available,
        "terminal": spec.terminal,
        "states": states,
        "actions": None if spec.actions is None else [plain_label(label) for label in spec.actions],
    }


def transitions_from_plain(plain: Any) -> Any:
    """An argument from which `build_grid` makes the same grid as from the original."""
    if plain is None or isinstance(plain, str):
        return plain
    if plain["kind"] == "Increments":
        return Increments(plain["column"], plain["n_states"], plain["reset_on"], plain["probabilities"])
    if plain["kind"] == "Factors":
        return Factors(plain["exogenous"], plain["given"])
    if plain["kind"] == "labelled":
        return dict(
            zip(plain["actions"], Transitions.from_plain(plain["transitions"]).matrices(), strict=True)
        )
    if plain["kind"] != "FiniteMDP":
        return Transitions.from_plain(plain)
    return FiniteMDP(
        Transitions.from_plain(plain["transitions"]),
        torch.zeros(plain["available"].shape),
        discount=0.0,
        available=plain["available"],
        terminal=plain["terminal"],
        states=pd.DataFrame(plain["states"]) if isinstance(plain["states"], dict) else plain["states"],
        actions=plain["actions"],
    )


def transitions_from_config(config: dict[str, Any]) -> Any:
    """From YAML such as `{Increments: {column: mileage, n_states: 90}}`. Matrices by label stay so."""
    if (
        config
        and not config.keys() & {"class_path", "Increments", "Factors"}
        and all(isinstance(each, list | tuple) or hasattr(each, "shape") for each in config.values())
    ):
        return config
    kinds = {kind.__name__: kind for kind in (Increments, Factors)}
    if "class_path" in config:
        config = {str(config["class_path"]).rpartition(".")[2]: config.get("init_args", {})}
    if len(config) != 1 or next(iter(config)) not in kinds:
        raise ValueError(
            f"`transitions` must name one of {', '.join(kinds)} with its arguments, as in "
            f"{{Increments: {{column: mileage, n_states: 90}}}}; got {config!r}."
        )
    [(name, arguments)] = config.items()
    try:
        return kinds[name](**(arguments or {}))
    except TypeError as error:
        raise ValueError(f"`transitions` gives {name} the wrong arguments: {error}") from None
