"""Checks whether a planned reward explains the choices, and whether the moves can tell it from others."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from irl_lightning.data.labels import listing
from irl_lightning.fitting.planner import FeaturePlanner
from irl_lightning.objectives.planned import log_likelihoods
from irl_lightning.planning.projected import PolicyValues
from irl_lightning.planning.separation import LEAST_SIGNAL, signal_and_noise

TOLERATED_LOSS = 0.02  # nats a row, beside three standard errors
MOST_PROBES = 200


class HeldOutFit(NamedTuple):
    """The plan's loss in nats a held-out row, how much more that is than cloning's, and that gap's error."""

    planned: float
    gap: float
    error: float

    def warnings(self) -> list[str]:
        if not self.gap > TOLERATED_LOSS + 3 * self.error:
            return []
        return [
            f"This reward explains the held-out choices worse than a free policy does, by {self.gap:.3f} "
            "nats a row. Either the assumed form of the reward is wrong, as when actions have costs of their "
            "own, or the planner's moves are too rough. Read the reward with care."
        ]


def compare_with_cloning(estimator: Any) -> HeldOutFit:
    """Score the model's plan, and its policy network, on the held-out choices."""
    model, sums = estimator.reward_model, torch.zeros(4, dtype=torch.float64, device=estimator.device)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)  # every check draws the same menus
        for batch in estimator.fit_rows().checked_batches():
            planned, cloned = log_likelihoods(model, batch, model.futures)
            figures = torch.stack(
                [torch.ones_like(planned), -planned, cloned - planned, (cloned - planned) ** 2]
            )
            sums += figures @ (batch.weights.double() * estimator.rescale)
    count, *totals = estimator.all_reduce(sums).tolist()
    loss, gap, square = (total / count for total in totals)
    return HeldOutFit(loss, gap, (max(square - gap**2, 0.0) / count) ** 0.5)


def unmoved_columns(planner: FeaturePlanner, values: PolicyValues) -> list[str]:
    """Warn of the reward's columns whose future no action is seen to change.

    A reward of such a column alone changes no choice. For images, the planner's main features are tried.
    """
    inputs, sample = planner.model.reward.network.inputs, values.sample
    probes = inputs(sample.states)[:, :MOST_PROBES] if inputs.size else sample.basis[:, 1:6]
    if not (probes.shape[1] and values.discount):
        return []
    halves = planner.by_halves(values)
    signal, noise = signal_and_noise(values, [half.future_slopes(probes[:, None]) for half in halves])
    moved = signal.diagonal() > LEAST_SIGNAL * noise.diagonal() + 1e-12
    if not moved.any():
        return [
            "The moves in the data do not show that the actions lead to different states, so they cannot "
            "separate one reward of the state from another. Use a utility or an anchor, or give `env` or "
            "`non_expert`."
        ]
    sources: Tensor = inputs.source[:MOST_PROBES]
    still = sorted(set(sources.tolist()) - set(sources[moved[: len(sources)]].tolist()))
    names = [planner.model.schema.state[column] for column in still]
    if not names:
        return []
    return [
        f"No action is seen to change the future of {listing(names)}. The data cannot separate a part of the "
        "reward that depends on such columns alone, so compare rewards only where those are equal, or leave "
        "them out of `columns`."
    ]
