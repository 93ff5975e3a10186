"""The `irl-lightning` command. A subcommand is a module here with `run(args)`, imported only when called."""

import argparse
import os
import re
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from irl_lightning.cli import fit_help
from irl_lightning.cli.imports import take_imports
from irl_lightning.version import __version__

COMMANDS = {
    "demo": "simulate, fit, validate and export; needs no file",
    "fit": "fit an estimator to a table of decisions",
    "predict": "rewards, Q, choice probabilities and values on a table of states",
    "summary": "a run's estimates and standard errors, as text, LaTeX, Markdown or CSV",
    "audit": "how far to trust a run's reward, and how it moves with the discount",
    "compare": "several estimators or runs on one split, in one table",
    "report": "one self-contained HTML page of a run",
    "counterfactual": "what agents would do after a change of reward, choices or transitions",
    "export": "write a run's reward as CSV, Parquet, safetensors, ONNX or GeoJSON",
    "route": "the likeliest route between two links, or sampled ones",
    "flows": "the flow on each link of a road network, and its change after a closure",
    "simulate": "write decisions from a model whose reward is known",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a subcommand and return its exit status: 2 for bad input or a diverging fit, 130 for Ctrl-C."""
    args = list(sys.argv[1:] if argv is None else argv)
    command = _parser().parse_args(args[:1] or ["--help"]).command
    if command == "fit" and {"-h", "--help"} & set(args):
        print(fit_help.TEXT, end="")
        raise SystemExit(0)
    args = ["--help" if arg == "--help-all" and command == "fit" else arg for arg in args]
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            import_module(f"{__name__}.{command}").run(take_imports(args[1:]))
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # The reader, such as `head`, has seen enough. Python would complain again as it flushes on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as error:
        if os.environ.get("IRL_LIGHTNING_DEBUG") or not _is_expected(error):
            raise
        # Of the ranks of a multi-process fit, one speaks for all.
        if not getattr(error, "already_shown", False):
            message = " ".join([str(error), *getattr(error, "__notes__", [])])
            print(f"irl-lightning {command}: error: {message}{_as_flags(message, command)}", file=sys.stderr)
        return 2
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="irl-lightning",
        description="Recover the reward behind observed decisions.",
        epilog="Run 'irl-lightning COMMAND --help' for a command's options. Every command also takes "
        "--import MODULE, for an estimator of your own.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, purpose in COMMANDS.items():
        commands.add_parser(name, help=purpose)
    return parser


def _as_flags(message: str, command: str) -> str:
    """The readers name their arguments as Python spells them."""
    if command in ("fit", "compare") and (found := re.search(r"\b(alternative|header)=", message)):
        return f" The flag is --data.{found[1]}."
    found = re.search(r"""\b(missing|decimal|date_format|encoding|sheet)=["']""", message)
    if found is None or (command == "audit" and found[1] in ("missing", "date_format")):
        return ""
    return f" The flag is --{'data.' if command in ('fit', 'compare') else ''}{found[1]}."


def _is_expected(error: Exception) -> bool:
    if isinstance(error, ValueError | OSError | ModuleNotFoundError):
        return True
    from lightning.fabric.utilities.exceptions import MisconfigurationException

    from irl_lightning.dp import ConvergenceError
    from irl_lightning.estimators.base import DivergenceError

    return isinstance(error, DivergenceError | ConvergenceError | MisconfigurationException)


def _show_warning(message: Warning | str, *args: Any, **kwargs: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)
