"""TensorBoard events written straight into the run folder."""

from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities import rank_zero_only
from torch.utils.tensorboard.summary import hparams

# The columns that TensorBoard's HParams table shows beside each run's settings.
_COMPARED = ("val/log_likelihood", "dp/reward_error_visited", "dp/policy_kl_visited")


class RunLogger(TensorBoardLogger):
    def __init__(self, folder: Path) -> None:
        super().__init__(folder, name="", version="", default_hp_metric=False, flush_secs=2, max_queue=1000)

    @property
    def log_dir(self) -> str:
        # The parent expands $VARIABLES, which would part the events from the rest of the run.
        return self.save_dir

    @rank_zero_only
    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        # The parent can only declare a metric by logging a made-up first value for it.
        shown = {key: v if isinstance(v, bool | int | float) else str(v) for key, v in params.items()}
        for summary in hparams(shown, dict.fromkeys(_COMPARED, 0.0)):
            self.experiment.file_writer.add_summary(summary)

    def save(self) -> None:
        """Lightning calls this at every step. Flushing that often would cost more than the step."""
