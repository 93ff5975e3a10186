"""Imports the modules that the user names, so that their own classes are known. It loads nothing slow."""

import os
import sys
from argparse import ArgumentError, ArgumentParser
from importlib import import_module
from types import ModuleType


def import_own(module: str) -> ModuleType:
    """Import a module that is installed, or else lies in the working folder."""
    # As under `python -m`, but last, so that a file here cannot shadow an installed package.
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    return import_module(module)


def take_imports(args: list[str]) -> list[str]:
    """Import each module that follows --import, and return the other arguments."""
    scout = ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    scout.add_argument("--import", dest="modules", action="append", default=[])
    try:
        found, rest = scout.parse_known_args(args)
    except ArgumentError:
        raise ValueError("--import needs the name of a module, as in --import my_estimators.") from None
    for module in found.modules:
        if not all(part.isidentifier() for part in module.split(".")) or module.endswith(".py"):
            raise ValueError(f"--import takes a module's name, as in my_estimators, and not {module!r}.")
        try:
            import_own(module)
        except ImportError as error:
            advice = "It must be installed, on PYTHONPATH or in the working folder."
            raise ValueError(f"--import: cannot import {module!r} ({error}). {advice}") from error
    return rest if found.modules else args
