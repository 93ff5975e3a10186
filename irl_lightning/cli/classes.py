"""Which classes a command line or a config file may name: this package's, and no others.

The parser imports a class as soon as it reads its name, so names are checked before it sees them.
"""

from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any, NoReturn

import yaml
from jsonargparse.typing import register_type
from torch import nn

import irl_lightning
from irl_lightning import estimators
from irl_lightning.data import suggest


def check_arguments(args: list[str]) -> None:
    joined = [tuple(arg.split("=", 1)) for arg in args if arg.startswith("--") and "=" in arg]
    for flag, value in [*pairwise(args), *joined]:
        if flag == "--config":
            check_classes(_read_config(Path(value)))
        elif flag == "--model" or (flag.startswith("--") and "class_path" in flag + value):
            check_classes({flag.removeprefix("--"): _parse(value, flag)})


def check_classes(config: Any, top: bool = True) -> None:
    if isinstance(config, list):
        for item in config:
            check_classes(item, top=False)
    elif isinstance(config, dict):
        for key, value in config.items():
            if str(key).endswith("class_path") or (top and key == "model" and isinstance(value, str)):
                _check_name(str(value))
            check_classes(value, top=False)


@cache
def refuse_objects() -> None:
    """Keep the parser from importing a class for an argument that, in Python, takes the user's network."""

    def refuse(value: Any) -> NoReturn:
        raise ValueError("a torch.nn.Module can only be given in Python")

    register_type(nn.Module, deserializer=refuse, fail_already_registered=False)


def _check_name(path: str) -> None:
    home, _, name = path.rpartition(".")
    known = getattr(irl_lightning, name) if name in irl_lightning.__all__ else None
    # The package, any module above the class's own, or no module at all.
    if isinstance(known, type) and (not home or f"{known.__module__}.".startswith(f"{home}.")):
        return
    raise ValueError(
        f"{path!r} is not one of irl-lightning's estimators: {', '.join(estimators.__all__)}."
        + ("" if home else suggest(name, estimators.__all__))
    )


def _read_config(path: Path) -> dict[str, Any]:
    if not path.expanduser().is_file():
        raise ValueError(f"There is no config file at '{path}'.")
    config = _parse(path.expanduser().read_bytes(), f"'{path}'")
    if not isinstance(config, dict):
        raise ValueError(f"'{path}' must be a YAML mapping with the keys model and data.")
    if "config" in config:
        raise ValueError(f"'{path}' cannot include another config. Repeat --config instead.")
    return config


def _parse(text: str | bytes, source: str) -> Any:
    try:
        return yaml.safe_load(text)
    except yaml.YAMLError as error:
        raise ValueError(f"{source} is not valid YAML: {' '.join(str(error).split())}") from error
