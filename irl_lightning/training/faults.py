"""Which rank's error is shown. The first to fail posts it in the group's store; the rest are silent."""

import json
import os
import sys
from contextlib import suppress
from time import monotonic, sleep
from typing import Any, TypeVar

import torch.distributed as dist

from irl_lightning.training import watchdog
from irl_lightning.training.signals import Stopped

# How long a failed rank waits to learn whether all the others have failed in the same way.
SECONDS_FOR_COMPANY = 1.0
_UNEXPLAINED = "Another rank has ended without a message, perhaps killed for lack of memory."
Error = TypeVar("Error", bound=BaseException)


def silenced(error: Error) -> Error:
    """Mark an error as already shown. It can still be caught, and uncaught it ends the process quietly."""
    error.already_shown = True  # type: ignore[attr-defined]
    show = sys.excepthook
    if getattr(show, "__module__", None) != __name__:

        def hook(kind: Any, value: BaseException, traceback: Any) -> None:
            if not getattr(value, "already_shown", False):
                show(kind, value, traceback)

        sys.excepthook = hook
    return error


class Faults:
    """One fit's notice board. Unlike a collective, it works while the other ranks are busy or blocked."""

    def __init__(self, fit_id: str) -> None:
        # Torch has no public way to the store of a group that Lightning has made.
        self._store = dist.PrefixStore(fit_id, dist.distributed_c10d._get_default_store())
        self._rank, self._world = dist.get_rank(), dist.get_world_size()
        # Remembered, because the store goes with rank 0.
        self._first: dict[str, Any] | None = None
        self._reachable = True

    def news(self) -> tuple[str, int] | None:
        """Once another rank has failed: what is left to say of it, and any signal that stopped it."""
        if self._first is None and self._reachable:
            try:
                if self._store.check(["first"]):
                    self._first = json.loads(self._store.get("first"))
            except RuntimeError:
                self._reachable = False
        if self._first is None:
            return None if self._reachable else (_UNEXPLAINED, 0)
        return "", self._first["signal"]

    def settle(self, error: BaseException) -> BaseException:
        """What this rank should raise, now that it has met `error`."""
        if self._rank:
            sleep(0.3)  # Rank 0 speaks for an error that all share, and knows what became of its children.
        if _is_lost_contact(error):
            error = _explain_loss(error)
        signum = error.signum if isinstance(error, Stopped) else 0
        own = {"rank": self._rank, "text": str(error) or type(error).__name__, "signal": signum}
        first = self._post(own)
        speaks = first["rank"] == self._rank
        same = first["text"] == own["text"]
        shared = same and not signum and not isinstance(error, _RankLostError) and self._all_arrive()
        if not shared:
            watchdog.end_children(patience=0.0 if speaks else 3.0)
        if first["signal"]:
            return Stopped(first["signal"])
        if not speaks:
            return silenced(
                error if same else _RankLostError(f"Rank {first['rank']} failed: {first['text']}")
            )
        if not shared and not isinstance(error, _RankLostError):
            error.add_note(f"This happened on rank {self._rank} of {self._world}.")
        return error

    def _post(self, own: dict[str, Any]) -> dict[str, Any]:
        orphaned = watchdog.is_orphan()
        if self._first is None and self._reachable and not orphaned:
            with suppress(RuntimeError):
                self._first = json.loads(self._store.compare_set("first", "", json.dumps(own)))
        # With no store there is no rank 0, and the next in line speaks.
        return self._first or own | {"rank": self._rank if os.environ.get("LOCAL_RANK") == "0" else 1}

    def _all_arrive(self) -> bool:
        deadline = monotonic() + SECONDS_FOR_COMPANY
        with suppress(RuntimeError):
            arrived = self._store.add("arrived", 1)
            while arrived < self._world and monotonic() < deadline:
                sleep(0.02)
                arrived = self._store.add("arrived", 0)
            return arrived == self._world
        return False


class _RankLostError(ConnectionError):
    """This rank is sound, but cannot go on without another."""


def _is_lost_contact(error: BaseException) -> bool:
    # gloo raises plain RuntimeErrors.
    closed = isinstance(error, RuntimeError) and ("by peer" in str(error) or "Broken pipe" in str(error))
    return closed or isinstance(error, dist.DistNetworkError)


def _explain_loss(error: BaseException) -> BaseException:
    sleep(0.1)  # A process's sockets close just before its status can be read.
    message, signum = watchdog.departure() or (_UNEXPLAINED, 0)
    return Stopped(signum) if signum else _RankLostError(message)
