"""`irl-lightning export`"""

import argparse
from pathlib import Path

from irl_lightning.cli.reading import add_reading_flags, reading
from irl_lightning.cli.routes import add_context_flag, context
from irl_lightning.places import locate


def run(args: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="irl-lightning export", description="Write a run's reward for use elsewhere."
    )
    parser.add_argument("run", type=locate, help="a run folder or a .ckpt file")
    parser.add_argument("--out", type=locate, help="the file to write (default: reward.<format>)")
    parser.add_argument(
        "--format",
        help="csv, parquet, safetensors, onnx, geojson or huggingface (default: by --out, else csv)",
    )
    parser.add_argument(
        "--states",
        type=locate,
        help="a table of states, a folder of Parquet files, or .npz observations (default: training states)",
    )
    parser.add_argument("--single-input", action="store_true", help="ONNX: one input for all the columns")
    parser.add_argument("--overwrite", action="store_true", help="replace an existing file")
    add_reading_flags(parser)
    add_context_flag(parser)
    options = parser.parse_args(args)

    from irl_lightning.results import LanguageResult, RouteResult, load

    result = load(options.run)
    is_language = isinstance(result, LanguageResult)
    out = options.out or Path("model" if is_language else f"reward.{options.format or 'csv'}")
    how = {"states": options.states, "single_input": options.single_input, **reading(options)}
    if options.context and not isinstance(result, RouteResult):
        raise ValueError("--context applies only to routes. Leave it out.")
    if is_language or isinstance(result, RouteResult):
        for name in filter(how.get, how):
            kind = "a language model" if is_language else "routes"
            raise ValueError(f"--{name.replace('_', '-')} does not apply to {kind}. Leave it out.")
        how = {} if is_language else {"context": context(options)}
    result.export(out, options.format, overwrite=options.overwrite, **how)
    print(f"Wrote {out}" if out.exists() else f"Wrote a file for each type, named like {out}")
