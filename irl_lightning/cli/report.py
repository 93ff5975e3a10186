"""`irl-lightning report`"""

import argparse
from pathlib import Path

from irl_lightning.places import locate


def run(args: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="irl-lightning report",
        description="Write one HTML page with a run's audit, data, estimates and figures. It works offline.",
    )
    parser.add_argument("run", type=locate, help="a run folder or a .ckpt file")
    parser.add_argument(
        "--out", type=locate, default=Path("report.html"), help="the file to write (default: report.html)"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an existing file")
    options = parser.parse_args(args)

    from irl_lightning.results import load

    load(options.run).report(options.out, overwrite=options.overwrite)
    print(f"Wrote {options.out}")
