"""The arguments that say which column is which, checked and as plain values."""

from collections.abc import Mapping
from typing import Any

from irl_lightning.data.labels import plain_label

_SEVERAL = ("id", "state", "categorical")


def plain_layout(**given: Any) -> dict[str, Any]:
    layout: dict[str, Any] = {}
    for argument, value in given.items():
        if argument != "available":
            layout[argument] = (_names if argument in _SEVERAL else _name)(value, argument)
        elif value is None or isinstance(value, Mapping):
            layout[argument] = {plain_label(a): _name(c, argument) for a, c in (value or {}).items()}
        else:
            raise ValueError(f"`available` must map actions to column names; got {value!r}.")
    return layout


def check_layout(layout: Mapping[str, Any]) -> None:
    missing = [f"`{argument}`" for argument in ("id", "time", "state", "action") if not layout[argument]]
    if missing:
        raise ValueError(f"Say which columns of the table to use as {', '.join(missing)}.")


def used_columns(layout: Mapping[str, Any]) -> list[str]:
    single = filter(None, (layout[argument] for argument in ("action", "terminal", "weight")))
    named = [*layout["id"], layout["time"], *layout["state"], *single, *layout["available"].values()]
    return list(dict.fromkeys(named))


def _name(value: Any, argument: str) -> str | None:
    if value is not None and not isinstance(value, str | int):
        raise ValueError(f"`{argument}` must be the name of one column; got a {type(value).__name__}.")
    return None if value is None else str(value)


def _names(value: Any, argument: str) -> list[str]:
    if value is None:
        return []
    names = [str(name) for name in ([value] if isinstance(value, str | int) else value)]
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"`{argument}` lists the column {name!r} twice. List it once.")
    return names
