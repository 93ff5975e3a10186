"""Scoring several fitted models on the same rows."""

import math
from itertools import combinations
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from irl_lightning.data.base import DecisionData
from irl_lightning.dp import FiniteMDP
from irl_lightning.estimators.base import Estimator
from irl_lightning.studies import scores
from irl_lightning.studies.answers import Answers, answer
from irl_lightning.studies.cells import Cells

# A model that knows less of the held-out rows than this would leave the others too few to be judged on.
MIN_KNOWN_SHARE = 0.5
DISTANCE_ROWS = 100_000


class Judge:
    """`add` reads each model, and `finish` scores them on the rows that all of them know."""

    def __init__(self, data: DecisionData, mdp: FiniteMDP | None) -> None:
        assert data.val_panel is not None
        self.training, self.held = data.panel, data.val_panel
        # At random, as every n-th row could be the same period of every id.
        draw = torch.rand(len(self.training), generator=torch.Generator().manual_seed(0))
        self.sample = self.training.select(draw * len(draw) < DISTANCE_ROWS)
        self.truth = None if mdp is None else scores.line_up(mdp, data)
        self.figures: dict[str, dict[str, Any]] = {}
        self.notes: list[str] = []
        self._on_held: dict[str, Answers] = {}
        self._on_sample: dict[str, Answers] = {}  # of the models that have a reward

    def add(self, name: str, model: Estimator) -> None:
        held = answer(model, self.held, self.training)
        share = float(self.held.weight[held.known].sum() / self.held.weight.sum())
        if share < MIN_KNOWN_SHARE:
            raise ValueError(
                f"It has an answer at only {share:.0%} of the held-out rows. Bin the state, or use a model "
                "that generalises, such as a neural one."
            )
        figures: dict[str, Any] = {
            "parameters": scores.count_parameters(model),
            "seconds": model.history[-1]["seconds"] if model.history else math.nan,
            "converged": bool(model.findings.get("converged")),
        }
        if self.truth is not None and (obstacle := scores.obstacle(model, self.truth)):
            self.notes.append(f"{name} is not compared with the truth: {obstacle}.")
        elif self.truth is not None:
            errors = scores.truth_errors(model, self.truth)
            figures |= errors if model.has_reward else {"regret": errors["regret"]}
        if model.has_reward:
            self._on_sample[name] = answer(model, self.sample, self.training)
        else:
            self.notes.append(f"{name} has no reward, so only its policy is scored.")
        self._on_held[name], self.figures[name] = held, figures

    def finish(self) -> pd.DataFrame:
        """Complete `figures` and `notes`, and return the distances between the rewards."""
        if self._on_held:
            self._score_choices()
        names = sorted(self._on_sample, key=lambda name: -self.figures[name]["log_likelihood"])
        distances = pd.DataFrame(0.0, index=pd.Index(names, name="model"), columns=names)
        if not names:
            return distances
        cells = Cells(self.held, _linked([self._on_held[name] for name in names]))
        distance = scores.RewardDistance(Cells(self.sample, _linked(list(self._on_sample.values()))))
        for one, other in combinations(names, 2):
            apart = distance(self._on_sample[one], self._on_sample[other])
            distances.loc[one, other] = distances.loc[other, one] = apart
        for name in names:
            self.figures[name]["bellman_residual"] = math.sqrt(cells.signal(self._on_held[name].surprise))
            self.figures[name]["reward_distance"] = distances.at[name, names[0]]
        if names[1:]:
            self.notes.append(
                f"Distances are to the reward of {names[0]}, after removing shaping. They rest on the "
                f"{distance.coverage:.0%} of training rows in states where more than one action was seen."
            )
        discounts = {name: self._on_sample[name].discount for name in names}
        if others := [f"{name} {d:g}" for name, d in discounts.items() if d != discounts[names[0]]]:
            self.notes.append(
                f"The discounts differ ({names[0]} {discounts[names[0]]:g}; {', '.join(others)}). Each "
                "reward is read at its own, so a small distance means like behaviour, not like payoffs."
            )
        return distances

    def _score_choices(self) -> None:
        panel, counted = self.held, self.held.weight > 0
        known = torch.stack([answers.known for answers in self._on_held.values()]).all(0)
        weight = panel.weight * known
        if left_out := int((counted & ~known).sum()):
            unknown = {name: int((counted & ~each.known).sum()) for name, each in self._on_held.items()}
            self.notes.append(
                f"{left_out:,} of {int(counted.sum()):,} held-out rows are left out for every model, as some "
                f"have no answer there: {', '.join(f'{name} at {n:,}' for name, n in unknown.items() if n)}."
            )
        fits = {name: answers.log_likelihood(panel) for name, answers in self._on_held.items()}
        means = {name: scores.clustered_mean(fit, weight, panel.group)[0] for name, fit in fits.items()}
        best = max(means, key=lambda name: means[name])
        for name, answers in self._on_held.items():
            gap, std_error = scores.clustered_mean(fits[best] - fits[name], weight, panel.group)
            self.figures[name] |= {
                "log_likelihood": means[name],
                "gap": gap,
                "gap_std_error": std_error,
                "calibration_error": scores.calibration_error(answers.log_policy.exp(), panel.action, weight),
            }


def _linked(answers: list[Answers]) -> Tensor:
    """The rows at which every model has a Bellman term."""
    return torch.stack([each.surprise.isfinite() for each in answers]).all(0)
