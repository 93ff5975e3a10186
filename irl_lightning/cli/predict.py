"""`irl-lightning predict`"""

import argparse
from pathlib import Path


def run(args: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="irl-lightning predict",
        description="Add reward_<action>, q_<action>, policy_<action> and value to a table of states.",
    )
    parser.add_argument("run", type=Path, help="a run folder or a .ckpt file")
    parser.add_argument("states", type=Path, help="a CSV or Parquet file with the state columns")
    parser.add_argument("--period", help="with a finite horizon, a number from 0 or a column (default: 0)")
    parser.add_argument("--out", type=Path, help="a CSV or Parquet file (default: CSV on standard output)")
    parser.add_argument("--overwrite", action="store_true", help="replace an existing file")
    options = parser.parse_args(args)

    from irl_lightning.cli.output import emit_table
    from irl_lightning.data import read_table
    from irl_lightning.results import load

    result = load(options.run)
    # Categories are read as written, so that the label 01 does not become the number 1.
    states = read_table(options.states, text_columns=result.model.schema.categories)
    period = options.period
    if period is not None and period not in states.columns and period.removeprefix("-").isdecimal():
        period = int(period)
    emit_table(result.predict(states, period), options.out, options.overwrite)
