"""Config files and flags, parted into the classes that they name and the plain values for the parser."""

from collections.abc import Iterator
from functools import cache
from typing import Any, get_args, get_type_hints

from torch import nn

from irl_lightning import estimators
from irl_lightning.cli import classes
from irl_lightning.cli.classes import CALLBACK, LOGGER, NETWORK, OPTIMIZER, SCHEDULER, TIMING, Kind
from irl_lightning.cli.configs import as_flag, as_yaml, parse_option, read_config
from irl_lightning.cli.formulas import check_whole, read_formulas
from irl_lightning.places import locate

CALLBACKS = "trainer.callbacks"
_GROUPS = ("model", "data", "trainer")


@cache
def kinds() -> dict[str, Kind]:
    """The options that may name a class."""
    hints = (get_type_hints(getattr(estimators, name).__init__) for name in estimators.NAMES)
    networks = {name for each in hints for name, hint in each.items() if nn.Module in get_args(hint)}
    return {f"model.{name}": NETWORK for name in networks} | {
        "model.estimator": classes.ESTIMATOR,
        "model.optimizer": OPTIMIZER,
        "model.lr_scheduler": SCHEDULER,
        CALLBACKS: CALLBACK,
        "trainer.logger": LOGGER,
    }


class Options:
    """Options in the order in which they were given; later ones win.

    Attributes:
        args: What is left for the parser.
        named: By option, a class's specification; for the callbacks, a list of them.
        data_class: The DataModule's name, if it was given.
        permitted: The class paths that the user gave, as against those read from a run.
    """

    def __init__(self) -> None:
        self.args: list[str] = []
        self.named: dict[str, Any] = {}
        self.data_class: str | None = None
        self.permitted: set[str] = set()

    def add_flags(self, args: list[str]) -> None:
        rest = list(args)
        while rest:
            flag, joined, text = rest[0].partition("=")
            ours = flag == "--config" or (flag[:2] == "--" and flag[2:].split(".")[0] in _GROUPS)
            if not ours or not (joined or (rest[1:] and not rest[1].startswith("--"))):
                self.args.append(rest.pop(0))
                continue
            text, rest = (text, rest[1:]) if joined else (rest[1], rest[2:])
            if not self._add_flag(flag, text):
                self.args.append(f"{flag}={text}")

    def add_config(self, config: dict[str, Any], *, trusted: bool = True) -> None:
        """A config that is not `trusted` came with a run, and may name no class that must be imported."""
        if trusted:
            self.permitted.update(_class_paths(config, set()))
        plain = {key: self._group(key, item) if key in _GROUPS else item for key, item in config.items()}
        if plain := {key: item for key, item in plain.items() if key not in _GROUPS or item != {}}:
            self.args.append(as_flag(plain))

    def build(self, group: str) -> dict[str, Any]:
        """The objects that "model" or "trainer" names, by argument."""

        def made(option: str, named: Any) -> Any:
            if isinstance(named, list):
                return [made(option, item) for item in named]
            return classes.build(option, kinds()[option], named, self.permitted)

        return {name: made(f"{group}.{name}", named) for name, named in self.of(group).items()}

    def of(self, group: str) -> dict[str, Any]:
        """The specifications that "model" or "trainer" holds, by argument."""
        parts = ((*option.split("."), named) for option, named in self.named.items())
        return {name: named for owner, name, named in parts if owner == group and named}

    def _add_flag(self, flag: str, text: str) -> bool:
        """Whether the flag has been dealt with. If not, it is the parser's as it stands."""
        group, *keys = (key for key in flag[2:].split(".") if key != "init_args")
        option = ".".join([group, *keys[:1]])
        if flag == "--config":
            self.add_config(read_config(locate(text)))
        elif option == "model.help":
            self.args.append(f"{flag}={classes.estimator_path(text)}")
        elif not keys or keys == ["class_path"]:
            value = parse_option(text, flag)
            self.add_config({group: {"class_path": value} if keys else value})
        elif option.removesuffix("+") not in kinds():
            self.args.append(f"{flag.replace('--data.init_args.', '--data.')}={text}")
        elif keys[1:] == ["help"] and option in kinds() and option != "model.utility":
            classes.show_help(option, kinds()[option], text)
        elif option == "model.utility" and len(keys) == 1 and (formulas := read_formulas(text)):
            self.named.pop(option, None)
            self.args.append(f"{flag}={formulas if isinstance(formulas, str) else as_yaml(formulas)}")
        elif len(keys) == 1 or keys[1:] == ["class_path"]:
            value = parse_option(text, flag)
            if not self._take(option, value):
                return False
            self.permitted.update(_class_paths(self._specifications(option, value), set()))
            if option == "model.utility":
                self.args.append("--model.utility={}")
        elif self.named.get(option):
            value = parse_option(text, flag)
            self.permitted.update(_class_paths(value, set()))
            self._set_argument(option, keys[1:], value)
        elif option == "model.utility":
            return False
        else:
            raise ValueError(f"{flag} is an argument of a class. Name the class first, with --{option}.")
        return True

    def _group(self, group: str, given: Any) -> Any:
        """The group's entry in a config, less the classes that it names."""
        # Any other text under data or trainer is the name of a file, which the parser reads.
        if isinstance(given, str) and (group == "model" or given.endswith("DataModule")):
            given = {"class_path": given}
        if not isinstance(given, dict):
            return given
        plain = dict(given)
        if group == "data":
            self.data_class = str(plain.pop("class_path", self.data_class) or "") or None
            return plain.pop("init_args") | plain if isinstance(plain.get("init_args"), dict) else plain
        if group == "model" and "class_path" in plain:
            plain["class_path"] = classes.estimator_path(str(plain["class_path"]))
            # As the parser does with the plain arguments of an estimator that was named earlier.
            takes = classes.takes(classes.estimator_class(plain["class_path"]))
            for name in self.of("model").keys() - takes:
                del self.named[f"model.{name}"]
        arguments = plain
        if isinstance(plain.get("init_args"), dict):
            arguments = plain["init_args"] = dict(plain["init_args"])
        check_whole(arguments.get("utility"), "`utility`")
        for name, value in list(arguments.items()):
            if f"{group}.{name}".removesuffix("+") in kinds() and self._take(f"{group}.{name}", value):
                del arguments[name]
                if name == "utility":
                    arguments[name] = {}  # the parser insists on one
        return plain

    def _take(self, option: str, value: Any) -> bool:
        """Record the classes in `value`, or drop those named before. False if the value is the parser's."""
        found = self._specifications(option, value)
        if option.startswith(CALLBACKS):
            earlier = self.named.get(CALLBACKS, []) if option.endswith("+") else []
            self.named[CALLBACKS] = [*earlier, *(_merged(option, {}, each) for each in found)]
            return True
        if option.endswith("+"):
            raise ValueError(f"{option[:-1]} takes one class. Only {CALLBACKS} is a list.")
        earlier = self.named.pop(option, {})
        if found:
            self.named[option] = _merged(option, earlier, found[0])
        return bool(found) or kinds()[option] in (OPTIMIZER, SCHEDULER)

    @staticmethod
    def _specifications(option: str, value: Any) -> list[dict[str, Any]]:
        kind = kinds()[option.removesuffix("+")]
        if value is None or (kind is LOGGER and isinstance(value, bool)):
            return []
        if kind is NETWORK:
            # These options also take words such as "linear", and a utility takes a mapping of actions.
            dotted = isinstance(value, str) and "." in value and value.replace(".", "").isidentifier()
            keyed = isinstance(value, dict) and value.keys() & {"class_path", "init_args"}
            if not (dotted or keyed or (isinstance(value, str) and value in kind.known)):
                return []
        if kind is SCHEDULER and isinstance(value, dict) and isinstance(value.get("scheduler"), dict):
            # Lightning's own config of a scheduler, as a fit from Python records it.
            value = value["scheduler"] | {key: item for key, item in value.items() if key != "scheduler"}
        listed = value if kind is CALLBACK and isinstance(value, list) else [value]
        return [item if isinstance(item, dict) else {"class_path": item} for item in listed]

    def _set_argument(self, option: str, keys: list[str], value: Any) -> None:
        """Set an argument of the option's class; of the callbacks, the last one's."""
        named = self.named[option][-1] if option == CALLBACKS else self.named[option]
        if len(keys) > 1:
            raise ValueError(f"Give --{option}.{keys[0]} whole, as in '{{{keys[1]}: ...}}'.")
        if kinds()[option] is SCHEDULER and keys[0] in TIMING:
            named[keys[0]] = value
        else:
            named["init_args"][keys[0]] = value


def _merged(option: str, earlier: dict[str, Any], later: dict[str, Any]) -> dict[str, Any]:
    """`later`, with the arguments of `earlier` too unless it names another class."""
    kind, arguments = kinds()[option.removesuffix("+")], later.get("init_args") or {}
    if not isinstance(arguments, dict) or "class_path" not in earlier | later:
        raise ValueError(f"{option} must be a class's path, or a mapping with class_path and init_args.")
    paths = [str(each["class_path"]) for each in (earlier, later) if "class_path" in each]
    if len({kind.look_up(path) or path for path in paths}) > 1:
        earlier = {}
    return earlier | later | {"init_args": earlier.get("init_args", {}) | arguments}


def _class_paths(part: Any, seen: set[int]) -> Iterator[str]:
    """Every text in `part` that could be a class's path."""
    if isinstance(part, str):
        yield part
    elif isinstance(part, dict | list) and id(part) not in seen:
        seen.add(id(part))  # YAML's aliases can repeat a part without end
        for item in part.values() if isinstance(part, dict) else part:
            yield from _class_paths(item, seen)
