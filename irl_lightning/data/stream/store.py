"""Where the prepared data lives, who builds it, and when it goes."""

import errno
import json
import os
import shutil
import stat
import tempfile
import uuid
import warnings
import weakref
from collections.abc import Callable
from contextlib import suppress
from hashlib import blake2b
from pathlib import Path
from typing import Any

from filelock import BaseFileLock, FileLock, Timeout

from irl_lightning.places import is_remote

# Part of the fingerprint: raise it when the store's files or their meaning change.
VERSION = 4


def fingerprint(files: list[Path], settings: object) -> str:
    stamps = []
    for file in files:
        try:
            status = file.stat()
        except OSError as error:
            raise ValueError(f"Cannot read {file}: {error.strerror}.") from None
        if is_remote(file):
            stamps.append((str(file), status.st_size, int(status.st_mtime * 1e9)))
        else:
            stamps.append((os.path.abspath(file), status.st_size, status.st_mtime_ns))
    return blake2b(repr((VERSION, stamps, settings)).encode(), digest_size=12).hexdigest()


class Store:
    """A folder shared by all the processes that read the same data. Without `cache_dir` it is temporary."""

    def __init__(self, name: str, cache_dir: Path | None) -> None:
        self._name, self._cache_dir = name, cache_dir
        root = _private_root() if cache_dir is None else Path(cache_dir).expanduser().absolute()
        self._home = root / name
        self.folder = self._home / "data"
        if cache_dir is None:
            try:
                weakref.finalize(self, _leave, root, _enter(self._home), os.getpid())
            except OSError as error:
                raise self._unwritable(error) from None

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy, perhaps in another process, is a user in its own right.
        return Store, (self._name, self._cache_dir)

    def prepare(self, build: Callable[[Path], dict[str, Any]]) -> dict[str, Any]:
        """What `build` returned, here or in the process that came first. Its warnings are given again."""
        try:
            self._home.mkdir(parents=True, exist_ok=True)
            manifest = self._finished()
            if manifest is None:
                with FileLock(self._home / "build.lock"):
                    manifest = self._finished() or self._build(build)
        except OSError as error:
            raise self._unwritable(error) from None
        for message in manifest["warnings"]:
            warnings.warn(message, stacklevel=3)
        return manifest

    def _finished(self) -> dict[str, Any] | None:
        with suppress(OSError, ValueError, KeyError):
            manifest = json.loads((self.folder / "manifest.json").read_text())
            if all((self.folder / name).stat().st_size == size for name, size in manifest["sizes"].items()):
                return manifest
        return None

    def _build(self, build: Callable[[Path], dict[str, Any]]) -> dict[str, Any]:
        shutil.rmtree(self.folder, ignore_errors=True)
        self.folder.mkdir()
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", UserWarning)
                manifest = build(self.folder)
            manifest["warnings"] = list(
                dict.fromkeys(str(w.message) for w in caught if w.category is UserWarning)
            )
            manifest["sizes"] = {file.name: file.stat().st_size for file in self.folder.iterdir()}
            # Written last: a store without a whole manifest is half built.
            (self.folder / "manifest.json").write_text(json.dumps(manifest))
        except BaseException:
            shutil.rmtree(self.folder, ignore_errors=True)
            raise
        return manifest

    def _unwritable(self, error: OSError) -> ValueError:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        return ValueError(
            f"Cannot write the prepared copy of the data in {self._home.parent}: {error.strerror or error}. "
            + ("Free some space, or set `cache_dir` to a folder on a larger disk." if full else _ELSEWHERE)
        )


_ELSEWHERE = "Set `cache_dir` to a folder that you can write to."


def _private_root() -> Path:
    """The same for all of a user's processes, since ranks have no other way to find one another's store."""
    user = os.getuid() if hasattr(os, "getuid") else None
    root = Path(tempfile.gettempdir()) / f"irl-lightning-{user or 0}"
    try:
        root.mkdir(mode=0o700, exist_ok=True)
    except OSError as error:
        raise ValueError(f"Cannot make the folder {root}: {error.strerror}. {_ELSEWHERE}") from None
    status = root.lstat()
    if user is not None and (
        not stat.S_ISDIR(status.st_mode) or status.st_uid != user or status.st_mode & 0o77
    ):
        raise ValueError(f"{root} is not a folder private to you. Remove it. Or else: {_ELSEWHERE}")
    return root


def _enter(home: Path) -> BaseFileLock:
    """Hold a lock for as long as the store is in use. The system lets go of it if the process is killed."""
    with FileLock(home.parent / "users.lock"):
        home.mkdir(exist_ok=True)
        lease = FileLock(home / f"{uuid.uuid4().hex}.user", thread_local=False)
        lease.acquire()
        _sweep(home.parent)
    return lease


def _leave(root: Path, lease: BaseFileLock, pid: int) -> None:
    if pid != os.getpid():
        return
    lease.release()
    # The collector may call this while the same thread holds the lock, so it must not wait for ever.
    with suppress(OSError), FileLock(root / "users.lock", timeout=5):
        _sweep(root)


def _sweep(root: Path) -> None:
    """Remove the stores that nobody uses, those of killed processes among them."""
    for home in root.iterdir():
        if home.is_dir() and not any(map(_is_held, home.glob("*.user"))):
            shutil.rmtree(home, ignore_errors=True)


def _is_held(lease: Path) -> bool:
    try:
        with FileLock(lease, timeout=0):
            return False
    except Timeout:
        return True
