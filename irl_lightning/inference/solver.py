"""Solves one change in one scenario, at the estimates and around them."""

from itertools import chain, islice

import torch
from torch import Tensor

from irl_lightning.inference.abilities import HasImpliedReward, has_anchor
from irl_lightning.inference.change import Change, estimate
from irl_lightning.inference.scenario import Crowd, Outcome, Scenario


class Solver:
    """Solves a change once for each θ and bootstrap replicate.

    Args:
        like: A solver whose change has the same dynamics, which are then not learned again.
    """

    def __init__(self, scenario: Scenario, change: Change, like: "Solver | None" = None) -> None:
        self.scenario, self.change, schema = scenario, change, scenario.model.schema
        for column in set(scenario.unknown) & change.columns:
            raise ValueError(
                f"The fit screened {schema.state[column]!r} out, so the rows that it keeps lack that column. "
                "Pass the training data as data=."
            )
        if change.transitions is not None and change.new_rows is None and not scenario.takes_matrices:
            raise ValueError(
                f"{type(scenario.model).__name__} has no model of the transitions on a grid. Give `laws`, an "
                "environment, or a DataModule of moves under the new dynamics."
            )
        self._moves: object = like and like._moves
        if change.moves_differently and like is None:
            self._moves = scenario.new_moves(change)
        self._solved: dict[tuple, Outcome] = {}

    @torch.no_grad()
    def __call__(self, theta: Tensor | None = None, replicate: int | None = None) -> Outcome:
        """Return the answer, or its variant for other estimates or for a replicate."""
        change, near = self.change, None if theta is None and replicate is None else self()
        theta = estimate(self.scenario.model) if theta is None else theta
        replicate = replicate if self.scenario.has_replicates else None
        # The estimate of a parameter that is set for all time may no longer matter.
        enters = change.theta(theta) if not (change.timeline.settled or change.moves_differently) else theta
        if (key := (*enters.tolist(), replicate)) not in self._solved:
            self._solved[key] = self.scenario.solve(change, self._moves, theta, replicate, near)
        return self._solved[key]

    @torch.no_grad()
    def doubts(self, crowd: Crowd, periods: int) -> list[str]:
        """Return whatever is doubtful in the answer, as warnings for the user."""
        model, outcome = self.scenario.model, self()
        path = islice(outcome.walk(crowd), periods)
        first = next(path)  # a start that the model cannot take is refused now
        doubts = self.scenario.doubts(outcome, chain([first], path))
        if not model.findings.get("converged"):
            doubts.append("The fit did not converge, so the counterfactual is as rough as the estimate.")
        if isinstance(model, HasImpliedReward) and not has_anchor(model):
            doubts.append(
                "Without an anchor, IQLearn's reward is one of many, and so "
                + (
                    "is its answer to new dynamics. Give it an anchor_action."
                    if self.change.moves_differently
                    else "are the levels of value. Read only the policy, the shares and the change in value, "
                    "which are the same for all of them."
                )
            )
        return doubts


def baseline_of(scenario: Scenario) -> Solver:
    """Return the solver of no change, which all the scenario's counterfactuals share."""
    if scenario.baseline is None:
        scenario.baseline = Solver(scenario, Change(scenario.model))
    return scenario.baseline
