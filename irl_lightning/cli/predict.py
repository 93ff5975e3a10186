"""`irl-lightning predict`"""

import argparse
from pathlib import Path

from irl_lightning.cli.reading import add_reading_flags, reading
from irl_lightning.places import locate


def run(args: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="irl-lightning predict",
        description="Add reward_<action>, q_<action>, policy_<action> and value to a table of states.",
    )
    parser.add_argument("run", type=locate, help="a run folder or a .ckpt file")
    parser.add_argument(
        "states", type=locate, help="a table's file, a folder of Parquet files, or .npz observations"
    )
    parser.add_argument("--period", help="with a finite horizon, a number from 0 or a column (default: 0)")
    parser.add_argument("--out", type=locate, help="a CSV, Parquet or .npz file (default: print CSV)")
    parser.add_argument("--overwrite", action="store_true", help="replace an existing file")
    add_reading_flags(parser)
    options = parser.parse_args(args)

    from irl_lightning.cli.output import emit, write_arrays
    from irl_lightning.data import ReadOptions
    from irl_lightning.results import load
    from irl_lightning.results.state_table import StateTable

    result = load(options.run)
    states = StateTable(options.states, result.model.schema, ReadOptions(**reading(options)))
    period = options.period
    if period is not None and period not in states.columns and period.removeprefix("-").isdecimal():
        period = int(period)

    def write(file: Path) -> int:
        if file.suffix.lower() == ".npz":
            return write_arrays(file, states.map(lambda part: result._evaluate(part, period)), result.actions)
        return states.write(file, lambda part: result._predictions(part, period))

    emit(write, options.out, options.overwrite)
