"""Mappings of formulas on the command line, whose commas and colons YAML would take for its own."""

import re
from typing import Any

import yaml

_PIECE = re.compile(r"""'[^']*'|"[^"]*"|`[^`]*`|.""", re.DOTALL)


def read_formulas(text: str) -> Any:
    """`{run: -c * min(wear, 6), service: -K}` as a mapping, and one formula as it stands; else None."""
    text = text.strip()
    if not (text.startswith("{") and text.endswith("}")):
        return text if re.search(r"[*+(]", text) and not re.match(r"""['"\[{]|\w+:\s""", text) else None
    formulas = {}
    for entry in filter(str.strip, _split(text[1:-1], ",")):
        key, *value = _split(entry, ":")
        formula = ":".join(value).strip()
        if not formula or formula[0] in "{[" or key.strip() in ("class_path", "init_args"):
            return None
        try:
            quoted = len(_PIECE.findall(formula)) == 1 and formula[0] in "'\""
            formulas[yaml.safe_load(key)] = yaml.safe_load(formula) if quoted else _number(formula)
        except (yaml.YAMLError, TypeError, ValueError):
            return None
    return formulas


def check_whole(formulas: Any, source: str) -> None:
    """In a config, YAML has already cut a formula at its comma."""
    for key, value in formulas.items() if isinstance(formulas, dict) else ():
        if isinstance(value, str) and value.count("(") > value.count(")") and None in formulas.values():
            raise ValueError(
                f"In {source}, YAML cut the formula of {key!r} at a comma, after {value!r}. Put it in "
                'quotes, as in {run: "-c * min(wear, 6)"}.'
            )


def _split(text: str, separator: str) -> list[str]:
    """At the separators that are outside all brackets and quotes."""
    parts, depth = [""], 0
    for piece in _PIECE.findall(text):
        depth += (piece in ("(", "[", "{")) - (piece in (")", "]", "}"))
        if piece == separator and not depth:
            parts.append("")
        else:
            parts[-1] += piece
    return parts


def _number(formula: str) -> str | float:
    """As YAML would have it, so that a run's config stays the same."""
    return yaml.safe_load(formula) if re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?", formula) else formula
