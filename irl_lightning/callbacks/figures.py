"""A picture of the reward, the value and the policy, for TensorBoard."""

from typing import Any, cast

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from irl_lightning.callbacks.exact_dp import ExactDP
from irl_lightning.callbacks.pacing import Pacer
from irl_lightning.callbacks.reading import read, watching
from irl_lightning.callbacks.truth import Truth
from irl_lightning.data import Rows
from irl_lightning.data.numbered import NumberedData
from irl_lightning.estimators.base import Estimator
from irl_lightning.estimators.mixture.mixture import Mixture
from irl_lightning.estimators.routes.route_choice import RouteChoice
from irl_lightning.inference.states import has_images
from irl_lightning.plots.averages import Sample, averages

TAG = "fit/reward_value_policy"
TIME_SHARE = 0.02
DELAY_SECONDS = 5.0
MAX_STATES = 20_000
# Fewer states are drawn where they have many columns, or there are many actions.
MAX_CELLS = 500_000


class Figures(Callback):
    """Draw the final model, and now and then the current one during a long fit.

    The work is bounded by `MAX_STATES` and nothing communicates, so the first rank goes by its own clock.
    Images have no column to draw along, so they get no figure.
    """

    _draws = False
    _observed: Sample | None = None

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._pacer = Pacer(TIME_SHARE, DELAY_SECONDS)
        model = cast(Estimator, pl_module)
        draws = trainer.is_global_zero and _boards(trainer) and not has_images(model.schema)
        draws = draws and not isinstance(model.data, NumberedData)  # its rows are no states
        self._draws, tabulated = bool(draws), not model.schema.controls and model.data_kind != "routes"
        # Now, because later a rank holds only its share of the rows.
        self._observed = observed_sample(model.data.rows) if draws and tabulated else None

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any, **__: Any) -> None:
        if self._draws and self._pacer.due() and not trainer.should_stop:
            with self._pacer.running():
                self.on_fit_end(trainer, pl_module)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self._draws:
            return
        # Here, so that a fit without a figure does not wait for matplotlib.
        from irl_lightning.plots.plot import pixels

        models = pl_module.members if isinstance(pl_module, Mixture) else [cast(Estimator, pl_module)]
        image = np.concatenate([pixels(self._figure(trainer, model)) for model in models])
        for board in _boards(trainer):
            board.experiment.add_image(TAG, image, trainer.fit_loop.total_batch_idx, dataformats="HWC")

    def _figure(self, trainer: Trainer, model: Estimator) -> Any:
        from irl_lightning.plots.controls import Decided
        from irl_lightning.plots.maps import reward_map
        from irl_lightning.plots.overview import overview
        from irl_lightning.plots.plot import house_style

        if isinstance(model, RouteChoice):
            with watching(model), house_style():
                return reward_map(model).figure
        if self._observed is None:
            with watching(model):
                return Decided(model).overview()
        references = [c._reference for c in trainer.callbacks if isinstance(c, ExactDP)]  # type: ignore[attr-defined]
        truth = next((reference for reference in references if isinstance(reference, Truth)), None)
        sample = self._observed if truth is None else true_sample(truth)
        return overview(averages(model, sample, *read(model, sample.states)))


def _boards(trainer: Trainer) -> list[TensorBoardLogger]:
    return [logger for logger in trainer.loggers if isinstance(logger, TensorBoardLogger)]


def observed_sample(rows: Rows) -> Sample:
    shown, counts = _shown(rows.states, rows.available), rows.counts()
    states, available, seen = (table[shown].cpu() for table in (rows.states, rows.available, counts))
    weight = seen.sum(1)
    return Sample(
        states, available, weight, counts.sum(0).cpu(), {"policy": seen / weight[:, None]}, "observed"
    )


def true_sample(truth: Truth) -> Sample:
    shown, back = _shown(truth.states, truth.counts), torch.tensor(truth.order).argsort()
    by_action = truth.mdp.available, truth.mdp.reward, truth.solution.policy
    available, reward, policy = (table[shown].cpu()[:, back] for table in by_action)
    states, encodable, value = (
        table[shown].cpu() for table in (truth.states, truth.encodable, truth.solution.value)
    )
    references = {
        "reward": reward.masked_fill(~available, torch.nan),
        "value": value[:, None],
        "policy": policy,
    }
    return Sample(states, available, encodable.double(), truth.counts.sum(0).cpu()[back], references, "true")


def _shown(states: Tensor, by_action: Tensor) -> Tensor:
    """The positions of the states [S, D] to draw, given any table [S, A]."""
    most = min(MAX_STATES, max(MAX_CELLS // (states.shape[1] + by_action.shape[1]), 100))
    chosen = np.random.default_rng(0).choice(len(states), min(len(states), most), replace=False)
    return torch.from_numpy(chosen).to(states.device)
