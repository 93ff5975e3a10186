"""Record additions to the public interface in tests/public_api.txt: `python scripts/public_api.py`.

The listing has a line per public name or subcommand, and an indented line per argument.
"""

import argparse
import dis
import inspect
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, get_args
from unittest.mock import patch

from lightning import Callback, LightningDataModule, LightningModule

import irl_lightning as irl
from irl_lightning import cli
from irl_lightning.models.policy import PolicyModel
from irl_lightning.objectives import Objective
from irl_lightning.results import GameResult, LanguageResult, MixtureResult, RouteResult

FILE = Path(__file__).parents[1] / "tests/public_api.txt"
HEADER = "# The public interface, which may only grow. Record additions with `python scripts/public_api.py`."
# Lightning's version decides the other --trainer.* flags and their defaults.
TRAINER_FLAGS = {"accelerator", "devices", "num_nodes", "strategy", "logger", "profiler", "precision"}
# What jsonargparse adds depends on its version, and on whether shtab is installed.
PARSERS_OWN = re.compile(r"[+:]|shtab|completion")
# Users make these and hand them to a fit, which is what calls their methods.
HANDED_OVER = (
    LightningModule,
    LightningDataModule,
    Callback,
    irl.Increments,
    irl.Factors,
    PolicyModel,
    Objective,
)
# Of those, the members that users call or read themselves.
USED_DIRECTLY = {
    "irl.PanelDataModule": {"from_arrays", "val_ids"},
    "irl.BayesianIRL": {"posterior_draws"},
    "irl.MaxMargin": {"mixed_policy"},
    "irl.NeuralEstimator": {"loss", "n_outputs", "n_actions", "describe", "score", "both_ends"}
    | {"set_anchor", "make_objective", "network"},
    "irl.models.RewardModel": {"forward", "at_actions", "log_policy", "discount"},
    "irl.objectives.Objective": {"backup", "policy_terms", "value_terms", "expectation_terms"}
    | {"forward", "start", "update", "finish"},
    "irl.ExactDP": {"latest"},
    "irl.Rollouts": {"returns"},
}

Listing = dict[str, list[str]]


def current() -> Listing:
    names = {f"irl.{name}": getattr(irl, name) for name in irl.__all__}
    for prefix in [name for name, thing in names.items() if inspect.ismodule(thing)]:
        module = names.pop(prefix)
        names |= {f"{prefix}.{name}": getattr(module, name) for name in getattr(module, "__all__", ())}
    names |= {each.__name__: each for each in (GameResult, LanguageResult, MixtureResult, RouteResult)}
    listing = {name: arguments(thing) for name, thing in names.items()}
    pending, seen = list(names.items()), set(names.values())
    for name, thing in pending:
        if not isinstance(thing, type):
            found = _classes(thing.__annotations__.get("return"))
        else:
            members = _members(thing)
            if issubclass(thing, HANDED_OVER):
                members = {key: members[key] for key in USED_DIRECTLY.get(name, ())}
            members = {f"{name}.{key}": member for key, member in members.items()}
            members |= {key: m.__func__ for key, m in members.items() if isinstance(m, classmethod)}
            methods = {key: member for key, member in members.items() if inspect.isfunction(member)}
            listing |= {key: [] for key in members if key not in methods}
            listing |= {f"{key}()": arguments(method) for key, method in methods.items()}
            pending += methods.items() if thing is irl.Result else ()
            found = [item for base in getattr(thing, "__orig_bases__", ()) for item in _classes(base)]
        pending += [(kind.__name__, kind) for kind in found if kind not in seen]
        seen.update(found)
    listing |= {f"irl-lightning {name}": flags(_parser_of(name)) for name in cli.COMMANDS}
    listing["irl-lightning"] = flags(_parser_of())
    return dict(sorted(listing.items()))


def arguments(function: Any) -> list[str]:
    """As in a `def`, without annotations."""
    lines = []
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY and not any(line[0] == "*" for line in lines):
            lines.append("*")
        if name not in ("self", "cls"):
            written = str(parameter.replace(annotation=parameter.empty))
            lines.append(re.sub(r"<function (\w+) at \w+>", r"\1", written))
    return lines


def flags(parser: argparse.ArgumentParser) -> list[str]:
    """In the form of `arguments`, and a line such as `env:bus` for each allowed value."""
    positional, named, values = [], [], []
    for action in parser._actions:
        if action.dest.startswith("trainer.") and action.dest.removeprefix("trainer.") not in TRAINER_FLAGS:
            continue
        default = None if action.default is argparse.SUPPRESS else action.default
        default = default.as_posix() if isinstance(default, Path) else default
        suffix = "" if action.required and action.nargs != "*" else f"={default!r}"
        if not action.option_strings:
            positional.append(action.dest + suffix)
        named += [flag + suffix for flag in action.option_strings if not PARSERS_OWN.search(flag)]
        values += [f"{action.dest}:{choice}=allowed" for choice in action.choices or ()]
    return [*positional, "*", *sorted(named), *values]


def breaks(old: Listing, new: Listing) -> list[str]:
    """Each way in which code written for `old` could fail, or act otherwise, with `new`."""
    found = [f"{name} is gone" for name in old if name not in new]
    for name in old.keys() & new.keys():
        before, after = _parse(old[name]), _parse(new[name])
        for key, (position, default) in before.items():
            if key not in after:
                found.append(f"{name}: {key} is gone")
                continue
            if position is not None and after[key][0] != position:
                found.append(f"{name}: {key} is no longer argument {position}")
            if default is not None and after[key][1] != default:
                change = "is now required" if after[key][1] is None else f"now defaults to {after[key][1]}"
                found.append(f"{name}: {key} {change}, and its default was {default}")
        required = [key for key, (_, default) in after.items() if default is None and key[0] != "*"]
        found += [f"{name}: {key} is new and required" for key in required if key not in before]
    return sorted(found)


def as_text(listing: Listing) -> str:
    entries = ("\n    ".join([name, *lines]) for name, lines in listing.items())
    return "\n".join([HEADER, *entries, ""])


def from_text(text: str) -> Listing:
    entries = (entry.split("\n    ") for entry in re.split(r"\n(?! )", text.strip())[1:])
    return {name: lines for name, *lines in entries}


def _parse(lines: list[str]) -> dict[str, tuple[int | None, str | None]]:
    """Each argument's position, unless it is given by name only, and its default, unless it is required."""
    parsed, by_position = {}, True
    for position, line in enumerate(lines, start=1):
        by_position = by_position and line[0] != "*"
        name, _, default = line.partition("=")
        if name != "*":
            # What ** collects is called matters to no caller.
            parsed["**" if name[:2] == "**" else name] = (position if by_position else None, default or None)
    return parsed


def _is_ours(kind: Any) -> bool:
    return isinstance(kind, type) and kind.__module__.startswith(irl.__name__) and not get_args(kind)


def _classes(annotation: Any) -> list[type]:
    return [kind for kind in (annotation, *get_args(annotation)) if _is_ours(kind)]


def _members(kind: type) -> dict[str, Any]:
    """Methods, properties, fields, and the attributes that the methods set."""
    members: dict[str, Any] = {}
    for owner in filter(_is_ours, reversed(kind.__mro__)):
        members |= dict.fromkeys([*inspect.get_annotations(owner), *_assigned(owner)]) | vars(owner)
    return {name: member for name, member in members.items() if name[0] != "_"}


def _assigned(kind: type) -> Iterator[str]:
    for member in vars(kind).values():
        if inspect.isfunction(member):
            steps = dis.get_instructions(inspect.unwrap(member))
            yield from (step.argval for step in steps if step.opname == "STORE_ATTR")


def _parser_of(*command: str) -> argparse.ArgumentParser:
    """The parser that answers `--help`."""
    with patch.object(argparse.ArgumentParser, "print_help", autospec=True) as shown, suppress(SystemExit):
        cli.main([*command, "--help-all" if command == ("fit",) else "--help"])
    return shown.call_args.args[0]


def main() -> None:
    listing = current()
    if FILE.exists() and (found := breaks(from_text(FILE.read_text()), listing)):
        raise SystemExit("\n  ".join(["Nothing was recorded, as these would break users' code:", *found]))
    FILE.write_text(as_text(listing))
    print(f"Wrote {FILE}")


if __name__ == "__main__":
    main()
