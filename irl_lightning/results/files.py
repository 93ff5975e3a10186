"""Writing a file safely: by one process, whole or not at all, and never over another unasked."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from lightning.pytorch.utilities import rank_zero_only

from irl_lightning.places import is_remote, uploading

OVERWRITE_HINT = "Choose another name, or pass overwrite=True (--overwrite) to replace it."
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def is_writer() -> bool:
    """Every rank of a multi-process run executes the user's whole script; only the first may write."""
    # Until there is a Trainer, Lightning takes the first process of every node for rank 0.
    return getattr(rank_zero_only, "rank", 0) == 0 and not _on_a_later_node()


def check_file(path: Path, overwrite: bool) -> None:
    if path.is_dir():
        raise ValueError(f"'{path}' is a folder. Give the name of a file.")
    if path.exists() and not overwrite:
        raise ValueError(f"'{path}' already exists. {OVERWRITE_HINT}")


@contextmanager
def explaining_full_disk(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        explained = OSError(
            f"There is no room to write '{path}' ({os.strerror(error.errno)}). Files written before it are "
            "whole. Free some space or raise the quota, then run again; a fit goes on from its last "
            "checkpoint with resume=True (--resume)."
        )
        explained.errno = error.errno
        raise explained from error


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch file that takes the place of `path` if the block succeeds."""
    if is_remote(path):
        with uploading(path) as scratch:
            yield scratch
        return
    # The same folder makes the rename atomic.
    scratch = path.with_name(f".{path.name}.{os.getpid()}.partial")
    with explaining_full_disk(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            # Or a power cut could leave the new name on bytes that never reached the disk.
            _sync(scratch, os.O_RDWR)
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)
    with suppress(OSError):  # Windows and some network file systems cannot sync a folder.
        _sync(path.parent, os.O_RDONLY)


def _sync(path: Path, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _on_a_later_node() -> bool:
    return "MASTER_ADDR" in os.environ and os.environ.get("NODE_RANK", "0") != "0"
