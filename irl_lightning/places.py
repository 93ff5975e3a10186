"""Where a file is, on a local disk or behind an fsspec URL such as s3://bucket/run, and how it is replaced.

A remote place is a `UPath`, which has the methods of a `Path`, and is annotated as one. Only libraries that
insist on a real file need to know the difference.
"""

import errno
import os
import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, cast

_URL = re.compile(r"([A-Za-z][\w+]+(?:::[\w+]+)*)://")
_FLATTENED_URL = re.compile(r"([a-z][a-z0-9]+):/(?!/)")  # what pathlib makes of one
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def is_place(value: Any) -> bool:
    """Whether this names a file or a folder."""
    return isinstance(value, str | os.PathLike) or is_remote(value)


def is_remote(path: Any) -> bool:
    """Whether a located path is off the local disks."""
    upath = sys.modules.get("upath")
    return upath is not None and isinstance(path, upath.UPath) and not isinstance(path, Path)


def locate(place: Any) -> Path:
    """The path that a name, a path or a URL means."""
    if is_remote(place):
        return cast(Path, place)
    text = os.fspath(place)
    if not _URL.match(text) and not _FLATTENED_URL.match(text):
        return Path(text).expanduser()
    import fsspec
    from upath import UPath

    if flat := _FLATTENED_URL.match(text):
        if flat[1] not in fsspec.available_protocols():
            return Path(text)
        text = text.replace(":/", ":///" if flat[1] in ("file", "local") else "://", 1)
    protocols = text.partition("://")[0]
    if protocols in ("file", "local"):
        return Path(text.partition("://")[2]).expanduser()
    try:
        for protocol in protocols.split("::"):
            fsspec.get_filesystem_class(protocol)
    except ImportError as error:
        raise ModuleNotFoundError(f"Cannot reach {text}: {error}") from None
    except ValueError:
        raise ValueError(f"Cannot reach {text}: fsspec knows no {protocols}://. Is it misspelt?") from None
    return cast(Path, UPath(text))


def as_text(place: Any) -> str:
    """As a config holds it."""
    return str(place) if is_remote(place) else os.fspath(place)


def matches(pattern: Path) -> list[Path]:
    """The paths that a glob means, sorted."""
    if not is_remote(pattern):
        import glob

        return [Path(match) for match in sorted(glob.glob(str(pattern), recursive=True))]
    remote: Any = pattern
    return [remote.with_segments(match) for match in sorted(remote.fs.glob(remote.path))]


def refresh(path: Path) -> Path:
    """Forget a store's cached listings, which do not show what other processes have written since."""
    if is_remote(path):
        cast(Any, path).fs.invalidate_cache()
    return path


def children(folder: Path, pattern: str) -> list[Path]:
    """The entries of a folder whose names match a glob.

    fsspec's own `glob` reads the folder's name as a pattern too, so that "run[1]" would list "run1".
    """
    with suppress(FileNotFoundError):  # on an object store, a folder goes with its last file
        if refresh(folder).is_dir():
            return [path for path in folder.iterdir() if fnmatchcase(path.name, pattern)]
    return []


def remove_file(path: Path) -> None:
    """Remove this one file, if it exists. A remote `unlink` would read its name as a glob."""
    remote: Any = path
    if not is_remote(path):
        path.unlink(missing_ok=True)
    elif path.is_file():
        remote.fs.rm_file(remote.path)


def remove_if_empty(folder: Path) -> None:
    """Remove a folder that holds nothing. A remote `rmdir` would remove its contents with it."""
    remote: Any = folder
    with suppress(OSError):
        if not is_remote(folder):
            folder.rmdir()
        elif not any(folder.iterdir()):
            remote.fs.rmdir(remote.path)


@contextmanager
def downloaded(path: Path) -> Iterator[Path]:
    """A local file or folder to read: this one, or a temporary copy of the same name."""
    if not is_remote(path):
        yield path
        return
    remote: Any = path
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / path.name
        if path.is_dir():
            remote.fs.get(remote.path, str(copy), recursive=True)
        else:
            remote.fs.get_file(remote.path, str(copy))
        yield copy


@contextmanager
def uploading(path: Path) -> Iterator[Path]:
    """A local scratch file that is sent to the remote `path` if the block succeeds."""
    remote: Any = path
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder) / path.name
        path.parent.mkdir(parents=True, exist_ok=True)
        remote.fs.put_file(str(Path(folder) / path.name), remote.path)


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
    scratch = path.with_name(f".{path.name[:50]}.{os.getpid()}.partial")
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
