"""SIGTERM and Ctrl-C, held back until the fit can save."""

import os
import signal
import threading
from contextlib import suppress
from types import FrameType
from typing import Any, Self

from lightning.pytorch import Trainer

from irl_lightning.results.files import is_writer


class Stopped(BaseException):
    """Carries a signal out of the Trainer, which would turn a KeyboardInterrupt into `sys.exit(1)`."""

    def __init__(self, signum: int, *, agreed: bool = False) -> None:
        super().__init__(f"stopped by {signal.Signals(signum).name}")
        self.signum = signum
        self.agreed = agreed  # every rank raises it, at the same step


class Signals:
    """Within the block a signal raises `Stopped`; while `deferred`, it is only noted in `received`."""

    def __init__(self, requeue: int | None = None) -> None:
        self.requeue = requeue  # the signal by which SLURM asks for one
        self.deferred = False
        self.received = 0
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for signum in {signal.SIGINT, signal.SIGTERM, self.requeue or signal.SIGTERM}:
                # None is a handler set outside Python, which could not be put back.
                if signal.getsignal(signum) not in (None, signal.SIG_IGN):
                    self._previous[signum] = signal.signal(signum, self._handle)
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: Any) -> None:
        for signum, handler in self._previous.items():
            signal.signal(signum, handler)
        if self.received and kind is None:
            raise Stopped(self.received)

    def _handle(self, signum: int, frame: FrameType | None) -> None:
        again = signum == self.received == signal.SIGINT
        if again or not self.deferred:
            raise Stopped(signum)
        if signum == signal.SIGINT and is_writer():
            # Not print: the signal may have interrupted one, and buffered streams are not reentrant.
            with suppress(OSError):
                os.write(2, b"\nStopping after this step, to save. Press Ctrl-C again to stop at once.\n")
        self.received = signum


def replace_lightnings_handling(trainer: Trainer) -> None:
    """Switch off Lightning's answer to SIGTERM, for which it has no option.

    It broadcasts a flag before every step, hears rank 0 alone, and starts a collective inside the signal
    handler, where the other ranks do not expect one.
    """
    trainer._signal_connector._sigterm_notifier_fn = lambda *_: None  # type: ignore[method-assign]
    trainer.fit_loop.epoch_loop._broadcast_sigterm_tensor = lambda: None  # type: ignore[method-assign]
