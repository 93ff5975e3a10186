"""What `compare` returns."""

from dataclasses import dataclass
from os import PathLike
from typing import Any

import pandas as pd

from irl_lightning.markup import Table, as_html, as_text
from irl_lightning.results import Result

# Each column's heading and format in print.
COLUMNS = {
    "log_likelihood": ("log-lik.", ".5f"),
    "gap": ("gap", ".5f"),
    "gap_std_error": ("s.e.", ".5f"),
    "calibration_error": ("calibr.", ".4f"),
    "bellman_residual": ("Bellman", ".3f"),
    "reward_distance": ("distance", ".3f"),
    "reward_error": ("r error", ".3f"),
    "shaped_reward_error": ("shaped", ".3f"),
    "epic_distance": ("EPIC", ".3f"),
    "regret": ("regret", ".4f"),
    "parameters": ("params", ",d"),
    "seconds": ("seconds", ".1f"),
    "converged": ("converged", ""),
}


@dataclass(repr=False, eq=False)
class Comparison:
    """Several fits, judged on the same held-out ids.

    Attributes:
        table: A row per model, the best held-out fit first. "error" is empty unless the model failed.
        results: The fits that succeeded, by name.
        distances: Between each two rewards, after removing shaping.
        notes: What was held out, refitted or left out, and the fits' warnings.
    """

    table: pd.DataFrame
    results: dict[str, Result]
    distances: pd.DataFrame
    notes: list[str]

    def report(self, path: str | PathLike[str], overwrite: bool = False) -> None:
        """Write one HTML file, which needs no network, with the table and the models' figures."""
        from irl_lightning.results.report import write_comparison_report

        models = {name: result.model for name, result in self.results.items()}
        write_comparison_report(
            path, self.table, models, self.notes, distances=self.distances, overwrite=overwrite
        )

    def __repr__(self) -> str:
        return as_text(*self._parts())

    def _repr_html_(self) -> str:
        return as_html(*self._parts())

    def _parts(self) -> tuple[list[Table], list[str]]:
        shown = [column for column in COLUMNS if column in self.table]
        errors = self.table["error"]
        rows = [
            [name, "failed"] if error else [name, *(_show(self.table.at[name, c], c) for c in shown)]
            for name, error in errors.items()
        ]
        failures = [f"{name} failed: {error}" for name, error in errors.items() if error]
        return [Table(["Model", *(COLUMNS[column][0] for column in shown)], rows)], failures + self.notes


def _show(figure: Any, column: str) -> str | bool:
    if pd.isna(figure):
        return "-"
    return bool(figure) if column == "converged" else format(figure, COLUMNS[column][1])
