"""GLADIUS's error, time and memory from 50,000 to five million rows, against a plain deep PQR's."""

from benchmarks import shared
from benchmarks.large_states.large import measure

SEED = 300
SIZES = {"fleet": (50_000, 500_000, 5_000_000), "binary": (50_000, 500_000), "savings": (50_000, 500_000)}


def run(seeds: int = 1) -> None:
    shared.header("family", "rows", "plain PQR's error", "its seconds", "error", "seconds", "peak memory, GB")
    for family, sizes in SIZES.items():
        for rows in sizes:  # new processes each time, for their own peaks
            cases = [(family, SEED, method, rows) for method in ("plain", "GLADIUS")]
            fits = shared.in_parallel(measure, cases)
            figures = (text for fit in fits for text in (f"{fit['error']:.3f}", f"{fit['seconds']:.0f}"))
            shared.row(family, f"{rows:,}", *figures, f"{fits[1]['gigabytes']:.1f}")
