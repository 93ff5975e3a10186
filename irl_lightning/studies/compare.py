"""Several estimators or finished runs, judged on one split by id."""

import sys
import warnings
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from time import perf_counter
from typing import Any

import pandas as pd

from irl_lightning.data import PanelDataModule, TransitionDataModule, write_table
from irl_lightning.data.base import DecisionData
from irl_lightning.dp import FiniteMDP
from irl_lightning.estimators.base import Estimator
from irl_lightning.places import is_place, locate
from irl_lightning.results import Result, load
from irl_lightning.results.folder import check_folder
from irl_lightning.studies.comparison import COLUMNS, Comparison
from irl_lightning.studies.entries import Entry, afresh, has_same_split, name_entries, run_folders
from irl_lightning.studies.judge import Judge
from irl_lightning.studies.scores import TRUTH_COLUMNS
from irl_lightning.training import fit
from irl_lightning.training.launch import bare_trainer

VAL_FRACTION = 0.2
TABLE, DISTANCES = "comparison.csv", "distances.csv"


def compare(
    models: Iterable[Entry] | Mapping[Any, Entry],
    data: DecisionData,
    *,
    truth: Any = None,
    seed: int = 0,
    out: str | PathLike[str] | None = None,
    overwrite: bool = False,
    **trainer_kwargs: Any,
) -> Comparison:
    """Fit each model on the same ids, and score all on the others. One that fails loses no other.

    Args:
        models: Estimators, Results, run folders, or functions that make an estimator; as a list, or by
            name. They are left as they are. A finished run is refitted unless it had this very split.
        data: Its validation ids are held out; if it has none, a fifth of its ids.
        truth: A `FiniteMDP` or a simulator, for the errors of the reward and the regret.
        seed: Of every fit. The split depends on the ids alone.
        out: A folder for each run and the tables. By default nothing is written.
        overwrite: Replace those in a non-empty `out`.
        trainer_kwargs: Passed to `lightning.Trainer`. `enable_progress_bar=False` drops the line per fit.
    """
    entries, mdp = name_entries(models), _true_mdp(truth)
    _check_arguments(data, seed, trainer_kwargs)
    folder, folders = None if out is None else locate(out), {}
    if folder is not None:
        check_folder(folder, overwrite)
        folders = run_folders(folder, entries)
    data = data.with_validation(VAL_FRACTION)
    judge, notes = Judge(data, mdp), [_describe_split(data)]

    results: dict[str, Result] = {}
    errors: dict[str, str] = {}
    for number, (name, entry) in enumerate(entries.items(), 1):
        started = perf_counter()
        try:
            result, note = _fitted(entry, data, seed, folders.get(name), trainer_kwargs)
            judge.add(name, result.model)
        except Exception as error:  # Ctrl-C and SIGTERM are not among these
            kind = "" if isinstance(error, ValueError) and str(error) else f"{type(error).__name__}: "
            errors[name] = " ".join(f"{kind}{error}".split())
        else:
            results[name] = result
            notes += [f"{name} {note}."] if note else []
        if data.val_panel is not judge.held:
            # The estimator loaded a stream, and rows in memory are split otherwise. All must start again.
            comparison = compare(
                entries, data, truth=mdp, seed=seed, out=out, overwrite=True, **trainer_kwargs
            )
            comparison.notes.append(f"{name} cannot stream, so all were fitted and split in memory.")
            return comparison
        if trainer_kwargs.get("enable_progress_bar") is not False:
            outcome = "failed" if name in errors else f"{perf_counter() - started:.1f} s"
            print(f"[{number}/{len(entries)}] {name}: {outcome}", file=sys.stderr, flush=True)

    distances = judge.finish()
    table = _table(list(entries), judge, errors)
    results = {name: results[name] for name in table.index if name in results}
    if folder is not None:
        write_table(table.reset_index(), folder / TABLE)
        write_table(distances.reset_index(allow_duplicates=True), folder / DISTANCES)
    return Comparison(table, results, distances, notes + judge.notes + _warnings(results))


def _true_mdp(truth: Any) -> FiniteMDP | None:
    if truth is None:
        return None
    mdp = getattr(truth, "mdp", truth)
    if not isinstance(mdp, FiniteMDP):
        raise TypeError(f"truth must be a FiniteMDP or a simulator, not {type(truth).__name__}.")
    if mdp.horizon is not None:
        raise ValueError("truth has a finite horizon, and the errors need a stationary one. Leave it out.")
    return mdp


def _check_arguments(data: Any, seed: int, options: dict[str, Any]) -> None:
    if not isinstance(data, PanelDataModule | TransitionDataModule):
        raise TypeError(f"data must be a PanelDataModule or TransitionDataModule, not {type(data).__name__}.")
    if data.schema.controls:
        raise ValueError(
            "compare takes discrete actions, and these are continuous. Fit each model with the same "
            "validation rows, and compare the held-out log-likelihoods in their summaries."
        )
    if data.counts["ids"] < 2 and not data.counts["held_out"]:
        raise ValueError("A comparison holds out whole ids, and the data have one. Cut it into episodes.")
    if not 0 <= seed < 2**63:
        raise ValueError(f"seed must be a whole number from 0 to 2**63 - 1, not {seed}.")
    if bare_trainer(options).world_size > 1:
        raise ValueError(
            "A comparison runs in one process. Use one device, or fit each model on several with the same "
            "val_fraction and compare the run folders."
        )


def _fitted(
    entry: Any, data: DecisionData, seed: int, folder: Path | None, options: dict[str, Any]
) -> tuple[Result, str]:
    """A fit on the training rows of `data`, and for a finished run, what became of it."""
    if is_place(entry):
        entry = load(entry)
    if isinstance(entry, Result) and has_same_split(entry.model, data):
        if folder is not None:
            entry.save(folder, overwrite=True)
        return entry, "was fitted on these very training rows, and is scored as it is"
    model = entry.model if isinstance(entry, Result) else entry if isinstance(entry, Estimator) else entry()
    if not isinstance(model, Estimator):
        raise ValueError(f"The function returned a {type(model).__name__}, and must return an estimator.")
    if (column := model.arguments.get("anchor_column")) not in (None, *data.schema.state):
        raise ValueError(f"In a comparison, anchor_column must be a state column. Add {column!r} to `state`.")
    files = {"logger": False, "enable_checkpointing": False} if folder is None else {}
    options = options | files | {"enable_progress_bar": False}
    with warnings.catch_warnings():
        # The estimator's warnings are addressed to this module, and go in the notes.
        warnings.filterwarnings("ignore", module=__name__)
        result = fit(afresh(model, seed), data, seed=seed, out=folder, overwrite=True, **options)
    return result, "was refitted from its settings, as it may have seen held-out rows" * bool(model.findings)


def _describe_split(data: DecisionData) -> str:
    held, counts = data.val_panel, data.counts
    assert held is not None
    sample = f", a sample of the {counts['held_out']:,} held out" if len(held) < counts["held_out"] else ""
    return (
        f"Trained on {counts['used']:,} rows of {counts['ids']:,} ids, and scored on {len(held):,} rows of "
        f"{held.n_groups:,} other ids{sample}. A gap in log-likelihood within two standard errors may "
        "be chance."
    )


def _table(names: list[str], judge: Judge, errors: dict[str, str]) -> pd.DataFrame:
    columns = [column for column in COLUMNS if judge.truth is not None or column not in TRUTH_COLUMNS]
    rows = [judge.figures.get(name, {}) for name in names]
    table = pd.DataFrame(rows, index=pd.Index(names, name="model"), columns=columns, dtype=float)
    table = table.astype({"parameters": "Int64"}).assign(
        converged=table["converged"] == 1, error=[errors.get(name, "") for name in names]
    )
    return table.sort_values("log_likelihood", ascending=False, kind="stable")


def _warnings(results: dict[str, Result]) -> list[str]:
    """Each warning once, after the names of those that gave it."""
    names: dict[str, list[str]] = {}
    for name, result in results.items():
        for warning in result.model.findings.get("warnings", []):
            names.setdefault(warning, []).append(name)
    return [f"{', '.join(warned)}: {warning}" for warning, warned in names.items()]
