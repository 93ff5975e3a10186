"""What a fitted model says at each row of a panel."""

from dataclasses import dataclass

import torch
from torch import Tensor

from irl_lightning.callbacks.reading import read
from irl_lightning.data import Panel
from irl_lightning.data.horizons import panel_with_life
from irl_lightning.dp import log_policy, soft_value
from irl_lightning.estimators.base import Estimator
from irl_lightning.inference.states import in_chunks


@dataclass
class Answers:
    log_policy: Tensor  # [N, A]
    known: Tensor  # [N]
    surprise: Tensor  # [N]: r + βV(s′) − Q at the row's action; NaN where the row or the model gives none
    discount: float
    scale: float

    def log_likelihood(self, panel: Panel) -> Tensor:
        return self.log_policy.gather(1, panel.action[:, None])[:, 0]


def answer(model: Estimator, panel: Panel, training: Panel) -> Answers:
    """`training` sets the clock of a model with a finite horizon."""
    horizon, life = model.horizon, model.schema.life
    panel = panel if life is None else panel_with_life(panel, life)
    q, reward, known = read(model, panel.states)
    here, there, goes_on = panel.index, panel.next_index, panel.continues
    now, later, in_time = q[here], q[there], torch.ones_like(goes_on)
    if horizon is not None:
        period = training.period_at(panel.time)
        in_time, goes_on = (period >= 0) & (period < horizon), goes_on & (period + 1 < horizon)
        now, later = (
            in_chunks(model, lambda *part: model(*part)[0], panel.states[at], when.clamp(0, horizon - 1))
            for at, when in ((here, period), (there, period + 1))
        )
    next_value = soft_value(later, panel.available[there], model.scale).where(goes_on, 0.0)
    surprise = (reward[here] - now).gather(1, panel.action[:, None])[:, 0] + model.discount * next_value
    log_fitted = log_policy(now, panel.available[here], model.scale)
    answered = known[here] & in_time & ~log_fitted.isnan().any(1)
    linked = answered & panel.has_next & (known[there] | ~goes_on) & surprise.isfinite()
    return Answers(log_fitted, answered, surprise.where(linked, torch.nan), model.discount, model.scale)
