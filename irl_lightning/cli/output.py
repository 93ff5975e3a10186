"""What the subcommands put on the terminal or in a file."""

import shlex
import sys
import tempfile
from pathlib import Path

import pandas as pd

from irl_lightning.data import write_table
from irl_lightning.results.files import check_file


def emit_table(table: pd.DataFrame, out: Path | None, overwrite: bool) -> None:
    if out is not None:
        check_file(out.expanduser(), overwrite)
        write_table(table, out)
        print(f"Wrote {len(table):,} rows to {out}")
        return
    # By way of a file, so that redirected output is escaped just as a written one is.
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "table.csv"
        write_table(table, file)
        sys.stdout.write(file.read_text(encoding="utf-8"))


def tensorboard_command(folder: Path) -> str:
    return f"tensorboard --logdir {shlex.quote(str(folder))}"
