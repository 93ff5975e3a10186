"""`irl-lightning counterfactual`"""

import argparse
from contextlib import suppress
from typing import Any

from irl_lightning.cli.reading import add_reading_flags, reading
from irl_lightning.places import locate

PICTURES = (".png", ".pdf", ".svg")
MAX_VALUES = 10_000
CHANGES = (
    "sweep",
    "parameters",
    "subsidy",
    "ban",
    "transitions",
    "remove",
    "moves",
    "env",
    "laws",
    "shift",
    "beliefs",
)
OVER_TIME = (
    "states",
    "moves",
    "laws",
    "shift",
    "start",
    "duration",
    "periods",
    "data",
    "path_out",
    "env",
    "report",
    "anchor_rewards",
    "discounts",
    "range_out",
    "beliefs",
    "money",
)


def run(args: list[str]) -> None:
    options = _parser().parse_args(args)
    _check_options(options)

    from irl_lightning.cli.configs import parse_yaml
    from irl_lightning.cli.formulas import read_formulas
    from irl_lightning.cli.output import emit_table
    from irl_lightning.data import ReadOptions
    from irl_lightning.places import replacing
    from irl_lightning.results import load
    from irl_lightning.results.files import check_file
    from irl_lightning.results.state_table import StateTable
    from irl_lightning.studies.sensitivity import own_data

    # Both before any work, so that a refusal of one leaves the other unwritten.
    for path in filter(
        None, (options.out, options.path_out, options.range_out, options.plot, options.report)
    ):
        check_file(path, options.overwrite)
    change = {
        "parameters": options.parameters and _numbers(parse_yaml(options.parameters, "--parameters")),
        **{
            name: (text := getattr(options, name)) and (read_formulas(text) or parse_yaml(text, f"--{name}"))
            for name in ("subsidy", "shift", "laws")
        },
        **{name: getattr(options, name) for name in ("start", "duration", "periods", "discounts")},
        **{name: getattr(options, name) for name in ("anchor_rewards", "ban", "beliefs", "money")},
        "transitions": options.env or (options.transitions and _transitions(options.transitions)),
        "remove": options.remove,
        "alpha": options.alpha,
    }
    result = load(options.run)
    game = result.model.schema.players is not None
    for name in filter(
        vars(options).get,
        ("transitions", *OVER_TIME, "plot")
        if game and not options.sweep
        else ("transitions",)
        if game
        else ("remove",),
    ):
        raise ValueError(
            f"--{name.replace('_', '-')} {'does not apply to' if game else 'applies only to'} a game. "
            "Leave it out."
        )
    change = {name: each for name, each in change.items() if each is not None}
    if options.data:
        change["data"] = own_data(result._config, result.model, options.data)
    if options.moves:
        change["transitions"] = own_data(result._config, result.model, options.moves)
    if options.sweep is None:
        how = ReadOptions(**reading(options))
        states = options.states and StateTable(options.states, result.model.schema, how).whole()
        answer = result.counterfactual(**change, **({} if states is None else {"states": states}))
        print(answer)
        table = answer.to_frame() if options.out else None
        if options.path_out:
            emit_table(answer.path.reset_index(), options.path_out, options.overwrite)
        if options.range_out:
            ranges = answer.range.reset_index().astype({"name": str})
            emit_table(ranges, options.range_out, options.overwrite)
        if options.report:
            result.report(options.report, overwrite=options.overwrite, counterfactuals=answer)
            print(f"Wrote {options.report}")
        figure = options.plot and result.plot_path(answer)
    else:
        shares = result.sweep(options.sweep, _values(options), **change)
        table = shares.reset_index()
        print(table.to_string(index=False, float_format="{:.5g}".format))
        figure = options.plot and result.plot_sweep(shares)
    if figure:
        with replacing(options.plot) as scratch:
            figure.savefig(scratch, format=options.plot.suffix[1:].lower(), dpi=150)
        print(f"Wrote {options.plot}")
    if table is not None and options.out:
        emit_table(table, options.out, options.overwrite)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="irl-lightning counterfactual",
        description="Solve a fitted model again after a change, and compare it with the baseline.",
    )
    add = parser.add_argument
    add("run", type=locate, help="a run folder or a .ckpt file")
    add("--parameters", help="new values, as in '{RC: 5}'")
    add("--subsidy", help="a number or a formula to add to an action's reward, as in '{replace: 2}'")
    add("--ban", nargs="+", action="extend", metavar="ACTION", help="actions to rule out")
    add("--remove", nargs="+", action="extend", metavar="PLAYER", help="players to take out of a game")
    add(
        "--transitions", help="'{Increments: {..., probabilities: [...]}}', or a .npy file of shape (A, S, S)"
    )
    add("--moves", help="a file of moves under new dynamics, with the columns of the run's data")
    add("--env", help="the id of a Gymnasium environment that has the new dynamics")
    add("--laws", help="new laws of motion, as in '{age: age + 2}'")
    add("--shift", help="formulas of the states at the start, as in '{demand: 1.1 * demand}'")
    add("--beliefs", choices=["kept", "correct"], help="whether agents plan as before, or by the real moves")
    add(
        "--money",
        metavar="PARAMETER",
        help="the utility of a unit of money, to count subsidies and values in",
    )
    add("--start", type=int, help="the period from which the change holds; it is announced in period 0")
    add("--duration", type=int, help="the number of periods for which it holds; by default, for ever")
    add("--periods", type=int, help="the length of the path; by default 10")
    add("--data", help="the run's training data, to learn the dynamics from all their rows")
    add("--states", type=locate, help="a table of states: where the path begins, and the policy is reported")
    add("--alpha", type=float, default=0.05, help="0.05, the default, gives 95%% intervals")
    add(
        "--anchor-rewards",
        nargs="+",
        action="extend",
        type=_number_or_formula,
        metavar="REWARD",
        help="numbers or formulas that the anchor might pay; the answer's range over them is shown",
    )
    add("--discounts", nargs="+", action="extend", type=float, help="other discounts for that range")
    add("--sweep", metavar="PARAMETER", help="report long-run action shares at each of its values")
    values = parser.add_mutually_exclusive_group()
    values.add_argument("--values", nargs="+", type=float, help="the values to sweep")
    values.add_argument("--range", nargs=3, type=float, metavar=("START", "STOP", "COUNT"), help="even steps")
    add("--out", type=locate, help="a CSV or Parquet file for all the figures")
    add("--path-out", type=locate, help="a CSV or Parquet file for the path")
    add("--range-out", type=locate, help="a CSV or Parquet file for the range over anchors and discounts")
    add("--plot", type=locate, help="a PNG, PDF or SVG file for the path, or for the sweep")
    add("--report", type=locate, help="an HTML file for the run's report, with this counterfactual in it")
    add("--overwrite", action="store_true", help="replace existing files")
    add_reading_flags(parser)
    return parser


def _check_options(options: argparse.Namespace) -> None:
    if (options.sweep is None) != (options.values is None and options.range is None):
        raise ValueError("--sweep goes with --values or --range, as in --sweep RC --values 2 4 6.")
    if not any(map(vars(options).get, CHANGES)):
        raise ValueError("Name a change: --parameters, --subsidy, --ban, --transitions or --sweep.")
    for name in [name for name in OVER_TIME if options.sweep and getattr(options, name) is not None]:
        raise ValueError(
            f"--{name.replace('_', '-')} does not apply to --sweep, which reports long-run shares."
        )
    if options.range_out and not (options.anchor_rewards or options.discounts):
        raise ValueError("--range-out goes with --anchor-rewards or --discounts, as in --discounts 0.9 0.95.")
    if sum(map(bool, (options.moves, options.transitions, options.env))) > 1:
        raise ValueError("--moves, --env and --transitions each give new dynamics. Keep only one.")
    if options.plot and options.plot.suffix.lower() not in PICTURES:
        raise ValueError(f"--plot draws to a file that ends in one of {', '.join(PICTURES)}.")
    for flag, file in (
        ("--out", options.out),
        ("--path-out", options.path_out),
        ("--range-out", options.range_out),
    ):
        if file and file.suffix.lower() not in (".csv", ".parquet"):
            raise ValueError(f"{flag} must end in .csv or .parquet, and '{file}' does not.")


def _values(options: argparse.Namespace) -> list[float]:
    if options.range is None:
        return options.values
    start, stop, count = options.range
    if not (count.is_integer() and 2 <= count <= MAX_VALUES):
        raise ValueError(f"The COUNT of --range must be a whole number from 2 to {MAX_VALUES:,}.")
    return [start + (stop - start) * step / (count - 1) for step in range(int(count))]


def _number_or_formula(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _numbers(parameters: Any) -> Any:
    """YAML reads 1e-3 as text."""
    for name, value in parameters.items() if isinstance(parameters, dict) else ():
        with suppress(TypeError, ValueError):
            parameters[name] = float(value)
    return parameters


def _transitions(text: str) -> Any:
    import numpy as np

    from irl_lightning.cli.configs import parse_yaml

    if not text.lower().endswith(".npy"):
        return parse_yaml(text, "--transitions")
    try:
        with locate(text).open("rb") as file:
            return np.load(file, allow_pickle=False)
    except (ValueError, EOFError):
        raise ValueError(f"'{text}' is not an array of numbers written by numpy.save.") from None
