"""Reading YAML from a config file or a flag, with errors that name the source."""

from pathlib import Path
from typing import Any

import yaml
from jsonargparse import get_loader


def read_config(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise ValueError(f"There is no config file at '{path}'.")
    config = parse_option(path.read_bytes(), f"'{path}'")
    if not isinstance(config, dict):
        raise ValueError(f"'{path}' must be a YAML mapping with the keys model and data.")
    if "config" in config:
        raise ValueError(f"'{path}' cannot include another config. Repeat --config instead.")
    return config


def as_flag(config: dict[str, Any]) -> str:
    return f"--config={as_yaml(config)}"


def as_yaml(mapping: dict[Any, Any]) -> str:
    # In quotes, text such as "1e-3" stays text when the parser reads it.
    return yaml.safe_dump(mapping, sort_keys=False, default_style='"')


def parse_option(text: str | bytes, source: str) -> Any:
    """YAML as the parser of options reads it: 1e-3 is a number, and a date is text."""
    if parse_yaml(text, source) is None:
        return None
    if isinstance(text, bytes):
        text = text.decode(yaml.reader.Reader(text).encoding or "utf-8")
    return get_loader("yaml")(text)


def parse_yaml(text: str | bytes, source: str) -> Any:
    try:
        parsed = yaml.safe_load(text)
        _depth(parsed, {})
        return parsed
    except RecursionError:
        raise ValueError(f"{source} is nested too deeply, or an alias in it contains itself.") from None
    # A scalar that does not suit its tag, as in `!!bool x`, escapes from PyYAML as one of the others.
    except (yaml.YAMLError, ValueError, LookupError, AttributeError, OverflowError) as error:
        raise ValueError(f"{source} is not valid YAML: {' '.join(str(error).split())}") from error


def _depth(part: Any, known: dict[int, int]) -> int:
    """Raises RecursionError here for a structure that would do so in whatever walks it next."""
    if not isinstance(part, dict | list):
        return 0
    if id(part) not in known:
        items = part.values() if isinstance(part, dict) else part
        known[id(part)] = 1 + max((_depth(item, known) for item in items), default=0)
    return known[id(part)]
