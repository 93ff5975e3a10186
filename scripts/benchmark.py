"""Rerun the measurements in docs/benchmarks.md: `python scripts/benchmark.py [NAME ...]`."""

import argparse
import warnings
from importlib import import_module
from pathlib import Path

HELPERS = (
    "__init__",
    "machines",
    "experts",
    "demonstrations",
    "adversaries",
    "grid_agent",
    "worlds",
    "comparing",
    "people",
)
# Each benchmark's name, and the folder of its topic.
NAMES = {
    file.stem: file.parent.name
    for file in sorted((Path(__file__).parent / "benchmarks").glob("*/*.py"))
    if file.stem not in HELPERS
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}; by default all")
    parser.add_argument("--seeds", type=int, help="how many seeds; by default each benchmark's own number")
    options = parser.parse_args()
    if unknown := set(options.names) - set(NAMES):
        parser.error(f"unknown benchmark {', '.join(sorted(unknown))}; choose from {', '.join(NAMES)}")
    warnings.simplefilter("ignore")
    for name in options.names or NAMES:
        module = import_module(f"benchmarks.{NAMES[name]}.{name}")
        print(f"\n## {name}: {module.__doc__.splitlines()[0]}\n", flush=True)
        module.run(**({"seeds": options.seeds} if options.seeds else {}))


if __name__ == "__main__":
    main()
