"""`irl-lightning compare`"""

import argparse

from irl_lightning.places import locate

_GROUPS = ("--model.", "--data.", "--trainer.")


def run(args: list[str]) -> None:
    own, flags = _separate(args)
    options = _parser().parse_intermixed_args(own)

    from irl_lightning.cli.rivals import run_comparison

    run_comparison(options, flags)


def _separate(args: list[str]) -> tuple[list[str], list[str]]:
    """This command's own arguments, and the flags that it shares with `fit`, each joined to its value."""
    own, flags, rest = [], [], iter(args)
    for arg in rest:
        if not arg.startswith(_GROUPS):
            own.append(arg)
            continue
        if "=" not in arg:
            value = next(rest, "--")
            if value.startswith("--"):
                raise ValueError(f"{arg} needs a value.")
            arg = f"{arg}={value}"
        flags.append(arg.replace("--model.init_args.", "--model.", 1))
    return own, flags


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="irl-lightning compare",
        description="Judge several estimators or finished runs on one split by id.",
        epilog=(
            "--data.* and --trainer.* are those of `irl-lightning fit`; by default the data are the first "
            "run's. Each --model.* setting, such as --model.discount 0.95, goes to the estimators in "
            "--models that take it."
        ),
        allow_abbrev=False,
    )
    parser.add_argument("runs", nargs="*", type=locate, metavar="RUN", help="run folders or checkpoints")
    parser.add_argument(
        "--models",
        nargs="+",
        metavar="NAME",
        help="estimators, such as NFXP GLADIUS; or all, for each whose required settings are given",
    )
    parser.add_argument(
        "--config", type=locate, action="append", default=[], help="a YAML file as for fit; flags win over it"
    )
    parser.add_argument("--seed", type=int, help="seeds every fit; by default the config's, or 0")
    parser.add_argument("--out", type=locate, help="a folder for each run and the tables")
    parser.add_argument("--csv", type=locate, metavar="FILE.csv", help="write the table")
    parser.add_argument("--report", type=locate, metavar="FILE.html", help="write a self-contained page")
    parser.add_argument("--overwrite", action="store_true", help="replace what is already there")
    return parser
