"""Sets a counterfactual's figures beside the baseline's, over all the agents, and gives them intervals."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from irl_lightning.estimators.base import Estimator
from irl_lightning.inference.agents import Agents, Group
from irl_lightning.inference.assumptions import Assumption
from irl_lightning.inference.change import estimate
from irl_lightning.inference.delta import STEP, Figures, differs, directions, probability_interval
from irl_lightning.inference.errors import covariance, critical_value, has_errors
from irl_lightning.inference.scenario import Outcome
from irl_lightning.stats.multipliers import DRAWS, NUDGE

SIDES, SUFFIXES = ("baseline", "counterfactual", "change"), ("", "_lower", "_upper")
PROBABILITIES = ("choices", "action_shares", "path")
LEVELS = ("value", "mean_value", "by")
MASS = " mass"  # a figure is divided by the one that has its name and this ending, if there is one

# Gives figures [V, ...] for one of a group's agents, from the variants of both sides, on the side 0 or 1.
Measure = Callable[[Group, list[list[Outcome]], int], Figures]
Intervals = dict[str, tuple[Tensor, Tensor, Tensor]]


class Estimates(NamedTuple):
    """The named parameters behind an answer, and their covariance if it is known."""

    theta: Tensor
    covariance: Tensor | None
    of_types: Callable[[Tensor], tuple[list[Tensor], Tensor]]  # gives each hidden type's own, and the shares


def estimates_of(model: Estimator) -> Estimates:
    """Return the estimates of a model that has one type of agent."""
    spread = torch.tensor(covariance(model).to_numpy()) if has_errors(model) else None
    return Estimates(estimate(model), spread, lambda theta: ([theta], theta.new_ones(1)))


class Contrast:
    """The agents of each hidden type, of which there is usually one, and the estimates that they share."""

    def __init__(self, types: list[Agents], estimates: Estimates, alpha: float) -> None:
        self.types, self.estimates, self.alpha = types, estimates, alpha
        self.has_replicates = any(agents.scenario.has_replicates for agents in types)
        self.has_intervals = self.has_replicates or estimates.covariance is not None

    @torch.no_grad()
    def _pooled(self, measure: Measure, variants: list[tuple[Tensor, int | None]], side: int) -> Figures:
        """Return one side's figures [V, ...] over all the agents, for these estimates and replicates."""
        owns, shares = zip(*(self.estimates.of_types(theta) for theta, _ in variants), strict=True)
        totals: Figures = {}
        for k, agents in enumerate(self.types):
            for group in agents.groups:
                outcomes = [
                    [solver(own[k], replicate) for own, (_, replicate) in zip(owns, variants, strict=True)]
                    for solver in group.solvers
                ]
                weight = group.share * torch.stack(shares)[:, k]
                for name, figure in measure(group, outcomes, side).items():
                    totals[name] = totals.get(name, 0) + weight.view(-1, *[1] * (figure.ndim - 1)) * figure
        return {
            name: total / totals.get(name + MASS, 1)
            for name, total in totals.items()
            if not name.endswith(MASS)
        }

    def assuming(self, assumed: Assumption) -> "Contrast":
        """Return the contrast under another anchor's reward and discount."""
        return Contrast([agents.assuming(assumed) for agents in self.types], self.estimates, self.alpha)

    def answer(self, measure: Measure, side: int = 1) -> Figures:
        """Return the counterfactual's own figures, or on side 0 the baseline's, without any intervals."""
        return {
            name: each[0]
            for name, each in self._pooled(measure, [(self.estimates.theta, None)], side).items()
        }

    @cached_property
    def _variants(self) -> list[list[tuple[Tensor, int | None]]]:
        """The answer; the replicates; steps up and down in θ; and steps in parameters of unknown variance."""
        theta, spread, _ = self.estimates
        steps, unknown = (theta[:0, None],) * 2 if spread is None else directions(theta, spread)
        replicates: list = [(theta, k) for k in range((1 + DRAWS) * self.has_replicates)]
        moved = ([(theta + step, None) for step in each] for each in (steps, -steps, unknown))
        return [[(theta, None)], replicates, *moved]

    def _reach(self, figures: Tensor) -> Tensor:
        """Return half the width of the interval, from a figure's variants.

        The squared error adds up the square of the bias that the first replicate measures, the variance over
        the others, and that of the parameters by the delta method.
        """
        centre, replicates, high, low, unknown = figures.split([len(each) for each in self._variants])
        squares = ((replicates - centre) / NUDGE).square()
        square = squares[:1].sum(0) + squares[1:].sum(0) / DRAWS + ((high - low) / (2 * STEP)).square().sum(0)
        known = ~differs(unknown, centre).any(0) & self.has_intervals
        return critical_value(self.alpha) * square.sqrt().where(known, torch.nan)

    def intervals(self, measure: Measure) -> Intervals:
        """Return each figure with its lower and upper end, or NaN for those, under the name figure/side."""
        variants = [variant for each in self._variants for variant in each]
        old, new = (self._pooled(measure, variants, side) for side in (0, 1))
        return {
            f"{name}/{side}": (
                figures[0],
                *self._ends(name, side == "change", figures[0], self._reach(figures)),
            )
            for name in old
            for side, figures in zip(SIDES, (old[name], new[name], new[name] - old[name]), strict=True)
        }

    def _ends(self, name: str, is_change: bool, figure: Tensor, reach: Tensor) -> tuple[Tensor, Tensor]:
        model = self.types[0].model
        if name in LEVELS and not is_change and not has_errors(model):
            reach = reach * torch.nan  # the replicates move the policy, and not the level of the values
        is_chance = name in PROBABILITIES and not model.schema.controls
        if is_chance and not is_change:
            return probability_interval(figure, reach)
        if is_chance or name == "state_shares":
            return (figure - reach).clamp(min=-1 if is_change else 0), (figure + reach).clamp(max=1)
        return figure - reach, figure + reach
