"""Solves a change at the estimates and around them, and gives any figure of it an interval."""

import warnings
from collections.abc import Callable
from itertools import chain, islice

import torch
from torch import Tensor

from irl_lightning.inference.abilities import HasImpliedReward
from irl_lightning.inference.change import Change, estimate
from irl_lightning.inference.delta import Figures, probability_interval, standard_errors
from irl_lightning.inference.errors import covariance, critical_value, has_errors
from irl_lightning.inference.scenario import Crowd, Outcome, Scenario
from irl_lightning.stats.multipliers import DRAWS

SIDES, SUFFIXES = ("baseline", "counterfactual", "change"), ("", "_lower", "_upper")
PROBABILITIES = ("choices", "action_shares", "path")


class Solver:
    """Solves one change, once for each θ and bootstrap replicate."""

    def __init__(self, scenario: Scenario, change: Change) -> None:
        self.scenario, self.change, schema = scenario, change, scenario.model.schema
        for column in set(scenario.unknown) & change.columns:
            raise ValueError(
                f"The fit screened {schema.state[column]!r} out, so the rows that it keeps lack that "
                "column. Pass "
                "the training data as data=."
            )
        if change.transitions is not None and change.new_rows is None and not scenario.takes_matrices:
            raise ValueError(
                f"{type(scenario.model).__name__} has no model of the transitions on a grid. Give "
                "`laws`, or a "
                "DataModule of moves under the new dynamics."
            )
        self._moves = scenario.new_moves(change) if change.moves_differently else None
        self._solved: dict[tuple, Outcome] = {}

    def __call__(self, theta: Tensor | None = None, replicate: int | None = None) -> Outcome:
        change = self.change
        theta = estimate(self.scenario.model) if theta is None else theta
        # The estimate of a parameter that is set for all time may no longer matter.
        enters = change.theta(theta) if not (change.timeline.settled or change.moves_differently) else theta
        if (key := (*enters.tolist(), replicate)) not in self._solved:
            near = next(iter(self._solved.values()), None)
            with torch.no_grad():
                self._solved[key] = self.scenario.solve(change, self._moves, theta, replicate, near)
        return self._solved[key]

    @torch.no_grad()
    def warn(self, crowd: Crowd, periods: int) -> list[str]:
        """Warn of whatever is doubtful in the answer, and return the warnings."""
        model = self.scenario.model
        outcome = self(None, self.scenario.reference)
        path = islice(outcome.walk(crowd), periods)
        first = next(path)  # a start that the model cannot take is refused now
        doubts = self.scenario.doubts(outcome, chain([first], path))
        if not model.findings.get("converged"):
            doubts.append("The fit did not converge, so the counterfactual is as rough as the estimate.")
        if isinstance(model, HasImpliedReward) and model.anchor is None:
            doubts.append(
                "Without an anchor, IQLearn's reward is one of many, and so "
                + (
                    "is its answer to new dynamics. Give it an anchor_action."
                    if self.change.moves_differently
                    else "are the levels of value. Read only the policy, the shares and the change in value, "
                    "which are the same for all of them."
                )
            )
        for doubt in doubts:
            warnings.warn(doubt, stacklevel=6)
        return doubts


def baseline_of(scenario: Scenario) -> Solver:
    """Return the solver of no change, which all the scenario's counterfactuals share."""
    if scenario.baseline is None:
        scenario.baseline = Solver(scenario, Change(scenario.model))
    return scenario.baseline


def has_intervals(scenario: Scenario) -> bool:
    return bool(scenario.nudge) or has_errors(scenario.model)


@torch.no_grad()
def intervals(
    figures: Callable[..., Figures], solvers: list[Solver], alpha: float
) -> dict[str, tuple[Tensor, Tensor, Tensor]]:
    """Return each figure of the solvers' outcomes, with its lower and upper end, or NaN if there are none.

    The squared error adds up that of the parameters, by the delta method; the variance over the scenario's
    bootstrap replicates; the square of the bias that the first replicate measures; and the simulation's own.
    """
    scenario, z = solvers[0].scenario, critical_value(alpha)
    model, fitted = scenario.model, estimate(scenario.model)

    def at(theta: Tensor, replicate: int | None = scenario.reference) -> Figures:
        return figures(*(solver(theta, replicate) for solver in solvers))

    centre = at(fitted, None)
    squares = {
        name: torch.full_like(figure, 0.0 if has_intervals(scenario) else torch.nan)
        for name, figure in centre.items()
    }

    def add(one: Figures, other: Figures, weight: float) -> None:
        for name, square in squares.items():
            square += weight * (one[name] - other[name]).square()

    if scenario.nudge:
        add(reference := at(fitted), centre, scenario.reference_noise)
        for replicate in range(1 + DRAWS):
            add(at(fitted, replicate), reference, (1 / DRAWS if replicate else 1) / scenario.nudge**2)
    if has_errors(model):
        spread = torch.tensor(covariance(model).to_numpy())
        add(
            standard_errors(at, fitted, spread, scenario.step),
            dict.fromkeys(centre, fitted.new_zeros(())),
            1.0,
        )
    return {
        name: (figure, *_ends(name, figure, z * squares[name].sqrt(), model))
        for name, figure in centre.items()
    }


def _ends(name: str, figure: Tensor, reach: Tensor, model: object) -> tuple[Tensor, Tensor]:
    quantity, _, side = name.partition("/")
    if side != "change" and quantity in ("value", "mean_value", "by") and not has_errors(model):  # type: ignore[arg-type]
        reach = reach * torch.nan  # the replicates move the policy, and not the level of the values
    if side != "change" and quantity in PROBABILITIES:
        return probability_interval(figure, reach)
    if quantity in (*PROBABILITIES, "state_shares"):
        return (figure - reach).clamp(min=-1 if side == "change" else 0), (figure + reach).clamp(max=1)
    return figure - reach, figure + reach


def side_by_side(old: Figures, new: Figures) -> Figures:
    """Return the figures of both sides and their change, named quantity/side."""
    return {
        f"{name}/{side}": figure
        for name in old
        for side, figure in zip(SIDES, (old[name], new[name], new[name] - old[name]), strict=True)
    }
