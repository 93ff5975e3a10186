"""Writing a file safely: by one process, whole or not at all, and never over another unasked."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lightning.pytorch.utilities import rank_zero_only

OVERWRITE_HINT = "Choose another name, or pass overwrite=True (--overwrite) to replace it."


def is_writer() -> bool:
    """Every rank of a multi-process run executes the user's whole script; only the first may write."""
    return getattr(rank_zero_only, "rank", 0) == 0


def check_file(path: Path, overwrite: bool) -> None:
    if path.is_dir():
        raise ValueError(f"'{path}' is a folder. Give the name of a file.")
    if path.exists() and not overwrite:
        raise ValueError(f"'{path}' already exists. {OVERWRITE_HINT}")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch file that takes the place of `path` if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    # The same folder makes the rename atomic.
    scratch = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        yield scratch
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)
