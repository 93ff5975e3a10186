"""A picture of the reward, the value and the policy, for TensorBoard."""

from typing import cast

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.compat.proto.summary_pb2 import Summary
from torch import Tensor

from irl_lightning.callbacks.drawing import Curves, Panel, draw, png
from irl_lightning.callbacks.exact_dp import ExactDP
from irl_lightning.callbacks.reading import read
from irl_lightning.callbacks.schedule import Schedule
from irl_lightning.callbacks.truth import Truth
from irl_lightning.dp import log_policy, soft_value
from irl_lightning.estimators.base import Estimator

TAG = "fit/reward_value_policy"
TIME_SHARE = 0.02
DELAY_SECONDS = 5.0
MAX_STATES = 20_000
MAX_ACTIONS = 8
MAX_POINTS = 100
BINS = 25


class Figures(Callback):
    """Draw the final model, and now and then the current one during a long fit."""

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._schedule = Schedule(TIME_SHARE, DELAY_SECONDS)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._schedule.due() and not trainer.should_stop:
            with self._schedule.running():
                self.on_fit_end(trainer, pl_module)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        boards = [logger for logger in trainer.loggers if isinstance(logger, TensorBoardLogger)]
        if not (boards and trainer.is_global_zero):
            return
        references = [c._reference for c in trainer.callbacks if isinstance(c, ExactDP)]  # type: ignore[attr-defined]
        truth = next((reference for reference in references if isinstance(reference, Truth)), None)
        image = draw(curves(cast(Estimator, pl_module), truth))
        # Not add_image, whose rescaling and compression take longer than the drawing.
        height, width, channels = image.shape
        picture = Summary.Image(
            height=height, width=width, colorspace=channels, encoded_image_string=png(image)
        )
        summary = Summary(value=[Summary.Value(tag=TAG, image=picture)])
        for board in boards:
            board.experiment._get_file_writer().add_summary(summary, trainer.fit_loop.total_batch_idx)


def curves(model: Estimator, truth: Truth | None) -> Curves:
    schema = model.schema
    references: dict[str, Tensor]
    if truth is None:
        rows = model.data.rows
        states, available, counts = rows.states, rows.available, rows.counts()
        weight = counts.sum(1)
        references = {"policy": counts / weight[:, None]}
    else:
        back = torch.tensor(truth.order).argsort()
        states, available, counts = truth.states, truth.mdp.available[:, back], truth.counts[:, back]
        weight = truth.encodable.double()
        references = {
            "reward": truth.mdp.reward[:, back].masked_fill(~available, torch.nan),
            "value": truth.solution.value[:, None],
            "policy": truth.solution.policy[:, back],
        }
    shown = torch.from_numpy(np.random.default_rng(0).permutation(len(states))[:MAX_STATES])
    states, available = states[shown], available[shown]
    q, reward, known = read(model, states)
    weight = weight[shown] * known
    fitted = {
        "reward": reward.masked_fill(~available, torch.nan),
        "value": soft_value(q, available, model.scale)[:, None],
        "policy": log_policy(q, available, model.scale).exp(),
    }

    column = _most_telling(states, fitted["policy"], weight)
    name, bins = schema.state[column], _bins(states[:, column], schema.state[column] in schema.categories)
    x = _average(states[:, column, None], bins, weight)[:, 0]
    present = x.isfinite()
    actions = counts.sum(0).argsort(descending=True, stable=True)[:MAX_ACTIONS].sort().values

    def curve(table: Tensor) -> np.ndarray:
        return _average(table if table.shape[1] == 1 else table[:, actions], bins, weight)[present].numpy()

    kind = "observed" if truth is None else "true"
    panels = [
        Panel(title, curve(table), curve(references[title][shown]) if title in references else None, kind)
        for title, table in fitted.items()
    ]
    labels = schema.categories.get(name)
    ticks = None if labels is None else [str(labels[round(code)]) for code in x[present].tolist()]
    return Curves(name, x[present].numpy(), ticks, [str(schema.actions[a]) for a in actions], panels)


def _most_telling(states: Tensor, policy: Tensor, weight: Tensor) -> int:
    """The column along which the policy varies most."""

    def explained(column: Tensor) -> float:
        bins = _bins(column)
        return float((weight[:, None] * _average(policy, bins, weight)[bins].square()).nansum())

    return int(np.argmax([explained(column) for column in states.T])) if states.shape[1] > 1 else 0


def _bins(column: Tensor, categorical: bool = False) -> Tensor:
    values, position = column.unique(return_inverse=True)
    if categorical or len(values) <= MAX_POINTS:
        return position
    return position * BINS // len(values)


def _average(table: Tensor, bins: Tensor, weight: Tensor) -> Tensor:
    mass = weight[:, None] * table.isfinite()
    zeros = table.new_zeros(int(bins.max()) + 1, table.shape[1])
    return zeros.index_add(0, bins, torch.where(mass > 0, mass * table, 0.0)) / zeros.index_add(0, bins, mass)
