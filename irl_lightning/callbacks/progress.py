"""One progress bar for the whole fit, shown only when someone is waiting for it."""

import sys
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from tqdm import tqdm

DELAY_SECONDS = 2.0


class Progress(ProgressBar):
    """Counts steps without a total, since a fit ends when it converges."""

    def __init__(self) -> None:
        super().__init__()
        self._enabled = True
        self._bar: tqdm | None = None

    def disable(self) -> None:
        self._enabled = False

    def enable(self) -> None:
        self._enabled = True

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._enabled and (sys.stderr.isatty() or "ipykernel" in sys.modules):
            self._bar = tqdm(
                desc=type(pl_module).__name__,
                bar_format="{desc}: step {n_fmt} [{elapsed}{postfix}]",
                delay=DELAY_SECONDS,
                leave=False,
                dynamic_ncols=True,
            )

    def on_train_batch_end(self, trainer: Trainer, *args: Any, **kwargs: Any) -> None:
        # Reading the losses waits for the device, so do it only as often as the bar is redrawn.
        if self._bar is not None and self._bar.update():
            metrics = trainer.callback_metrics
            self._bar.set_postfix({tag: float(v) for tag, v in metrics.items() if tag.startswith("loss/")})

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._close()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._close()

    def _close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
