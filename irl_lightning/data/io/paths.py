"""Find the files that a path means."""

import re
import warnings
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from irl_lightning.places import is_place, locate, matches

PARQUET = (".parquet", ".pq")
FEATHER = (".feather", ".arrow", ".ipc")
WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
STATA = (".dta", ".dta.gz")
# A folder means its files of the first of these kinds that it has: the later ones are often codebooks.
_KINDS = (
    (".csv", ".tsv", ".csv.gz", ".tsv.gz", *PARQUET),
    (*STATA, *FEATHER, *WORKBOOKS),
    (".txt", ".txt.gz"),
)
# Excel keeps such a file beside a workbook that is open.
_LOCK = "~$"


def find_files(path: Any) -> list[Path]:
    """The files meant by a file, a folder, a glob or a list of those."""
    if isinstance(path, list | tuple):
        if not path:
            raise ValueError("`path` is an empty list. Name at least one file.")
        return [file for item in path for file in find_files(item)]
    if not is_place(path):
        raise ValueError(
            "`path` must be a DataFrame, a file, a folder, a list of files or a mapping of transition "
            f"arrays; got {type(path).__name__}."
        )
    place = locate(path)
    if place.is_dir():
        files = _folder_tables(place)
        if not files:
            raise ValueError(f"The folder {path} has no CSV, Parquet, Excel, Stata or Feather file.")
        return files
    if place.exists():
        return [place]
    # Spark leaves _SUCCESS beside its files and folders.
    hidden = (_LOCK,) if place.name.startswith((".", "_")) else (".", "_", _LOCK)
    found = [match for match in matches(place) if not match.name.startswith(hidden) or _is_table(match)]
    inner = (_tables_in(match, _KINDS[0]) if match.is_dir() else [match] for match in found)
    files = list(dict.fromkeys(file for group in inner for file in group))
    if not files:
        raise ValueError(f"No file matches {path}. Check the path; the working folder is {Path.cwd()}.")
    return files


def partition_values(file: Path) -> dict[str, str | int | None]:
    """The columns that a partitioned data set keeps in its folders' names, such as year=1983."""
    values: dict[str, str | int | None] = {}
    for folder in file.parent.parts:
        name, equals, text = map(unquote, folder.partition("="))
        if name and equals:
            whole = re.fullmatch(r"-?(0|[1-9]\d{0,17})", text)
            values[name] = None if text == "__HIVE_DEFAULT_PARTITION__" else int(text) if whole else text
    return values


def is_parquet(path: Path) -> bool:
    return path.suffix.lower() in PARQUET


def _is_table(path: Path) -> bool:
    return path.name.startswith("_") and any(path.name.lower().endswith(kind) for kind in _KINDS)


def _folder_tables(folder: Path) -> list[Path]:
    if (folder / "meta" / "info.json").is_file() and (folder / "data").is_dir():
        folder = folder / "data"  # a LeRobot data set, whose `meta` has tables of tasks and episodes
    files = _tables_in(folder, _KINDS[0])
    others = _tables_in(folder, _KINDS[1])
    if files and others:
        warnings.warn(
            f"Only the CSV and Parquet files in {folder} are read, and not {others[0].name} or others of its "
            "kind. If they hold data too, pass a list of all the files.",
            stacklevel=3,
        )
    return (
        files or others or [file for file in _tables_in(folder, _KINDS[2]) if file.stem.lower() != "readme"]
    )


def _tables_in(folder: Path, endings: tuple[str, ...]) -> list[Path]:
    """A folder's own tables or, if it has none, those of the folders in it."""
    entries = sorted(entry for entry in folder.iterdir() if not entry.name.startswith((".", "_", _LOCK)))
    files = [entry for entry in entries if entry.name.lower().endswith(endings)]
    if not files:
        return [file for entry in entries if entry.is_dir() for file in _tables_in(entry, endings)]
    # Spark writes a table as a folder named like a file.
    return [file for entry in files for file in (_tables_in(entry, endings) if entry.is_dir() else [entry])]
