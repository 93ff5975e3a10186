"""The points in training from which a checkpoint resumes exactly."""

from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Checkpoint


class Pausing(Checkpoint):
    """Calls `pause` at each such point. Being a `Checkpoint` makes it run after the other callbacks."""

    def pause(self, trainer: Trainer) -> None:
        raise NotImplementedError

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *args: Any, **kwargs: Any) -> None:
        # An epoch's last step is saved at the epoch's end, after its validation. Gradients that are still
        # accumulating would be lost.
        batch = pl_module.data.cursor.batch
        if batch and batch % trainer.accumulate_grad_batches == 0 and not pl_module.concluded:
            self.pause(trainer)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        if not trainer.fit_loop.done:
            self.pause(trainer)


def dump_checkpoint(trainer: Trainer) -> dict[str, Any]:
    """Return the whole state of training. Its tensors are the live ones."""
    # Trainer.save_checkpoint would go through the temporary folder, and skip its barrier on an error.
    return trainer._checkpoint_connector.dump_checkpoint(weights_only=False)
