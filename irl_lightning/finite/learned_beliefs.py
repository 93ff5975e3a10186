"""The steps of NFXP's fit when beliefs are a distortion of learned moves."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from irl_lightning.dp.present_bias import PresentBias
from irl_lightning.finite.behavioural import fisher_inference
from irl_lightning.finite.beliefs import by_name
from irl_lightning.finite.distortions import Distortion
from irl_lightning.finite.mistakes import Mistaken, value_lost
from irl_lightning.finite.rationality import right_distortion
from irl_lightning.parametric.estimation import Inference
from irl_lightning.stats.likelihood import Maximum


class LearnedBeliefs:
    """Serves one problem on the rows of a `LearnedFit`, whose moves are the real ones."""

    def __init__(self, model: Any, formulas: Mapping[str, Any], problem: Any, rows: Any) -> None:
        self.model, self.real, self.rows = model, problem, rows
        self.distortion = Distortion(formulas, model.utility, rows, problem.transitions, model.futures.basis)
        self.names = self.distortion.names(by_name(model.utility, model.theta), model.utility.names)
        self.agent = Mistaken(replace(problem), self.distortion.at, self.names, PresentBias())

    def maximise(self, start: Tensor) -> Maximum:
        agent = self.agent
        return agent.problem.maximise(agent.solve, agent.optimal_slopes, start, from_zero=False)

    def infer(self, panel: Any) -> tuple[Inference, dict[str, Any], Tensor]:
        """Give the model its futures at the estimate.

        Returns:
            The covariances; the parameters at which the beliefs would be right; and the weights [2, A, p] of
            βE[V(s′)] under the best policy, and of βE[value lost at s′].
        """
        model, agent, theta, futures = self.model, self.agent, self.model.theta, self.model.futures
        q, values = agent.solve(theta), by_name(model.utility, theta)
        slopes, believed, real = agent.optimal_slopes(theta, q), agent.problem, self.real.transitions
        distorted: Any = believed.transitions
        inverse = torch.linalg.pinv(real.basis, rtol=1e-10)
        futures.centre, futures.weights = theta, model.discount * distorted.coefficients(agent.value)
        futures.slopes = torch.tensordot(inverse, slopes - believed.features(theta), 1).transpose(0, 1)

        def moved(score: Tensor) -> Tensor:
            weight = believed.under(believed.log_policy(q)).transition_weight(score)
            arrived = self.distortion.arrival_values(values, agent.value)
            return distorted.influence(self.rows, weight, agent.value, arrived)

        inference = fisher_inference(believed, theta, q, slopes, panel, panel.index, moved)
        lost = value_lost(self.real, theta, q)
        weights = model.discount * torch.stack([real.coefficients(each) for each in (self.real.guess, lost)])
        return inference, right_distortion(self.distortion, values, self.names) if self.names else {}, weights
