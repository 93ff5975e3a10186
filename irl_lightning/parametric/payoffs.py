"""Observed payoffs, such as a wage, seen only under some actions and sharing parameters with the utility.

An outcome, or its logarithm, is a formula of the state plus a normal shock. That shock is independent of all
else, and agents learn it only after they choose. So they choose by the outcome's expectation, and who is seen
with an outcome says nothing of its shock. Only hidden types bring selection on what is not observed.
"""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from irl_lightning.data import Panel
from irl_lightning.nets.expression import Expression, name_pattern
from irl_lightning.nets.utility import Utility
from irl_lightning.stats.likelihood import maximise, outer


class Equation(NamedTuple):
    """One outcome as the user gave it."""

    column: str
    in_logs: bool
    formulas: Mapping[Any, str]  # by action

    @property
    def deviation(self) -> str:
        """The name of the parameter that is its shock's standard deviation."""
        return re.sub(r"\W", "_", self.column) + "_sd"

    def expectation(self, action: Any) -> str | None:
        """Return the formula of the outcome's mean under an action, if it is seen there."""
        text = next((each for label, each in self.formulas.items() if str(label) == str(action)), None)
        if text is None:
            return None
        return f"exp(({text}) + {self.deviation}**2 / 2)" if self.in_logs else f"({text})"


def read_equations(outcomes: Any) -> list[Equation]:
    if outcomes is None:
        return []
    if not (
        outcomes
        and isinstance(outcomes, Mapping)
        and all(isinstance(each, Mapping) and each for each in outcomes.values())
    ):
        raise ValueError(
            "outcomes must give each column a formula by action, as in {'wage': {'work': 'w0 + w1 * exper'}}."
        )
    logged = {name: re.fullmatch(r"log\((.+)\)", str(name)) for name in outcomes}
    return [
        Equation(found[1] if found else str(name), bool(found), outcomes[name])
        for name, found in logged.items()
    ]


def with_expectations(utility: Mapping[Any, Any], equations: list[Equation]) -> dict[Any, Any]:
    """Return the utility's formulas, with each outcome's name replaced by its expectation."""
    formulas = dict(utility)
    for equation in equations:
        for action, text in formulas.items():
            if isinstance(text, str) and re.search(pattern := name_pattern(equation.column), text):
                if (mean := equation.expectation(action)) is None:
                    raise ValueError(
                        f"The utility of {action!r} reads {equation.column!r}, and outcomes has no formula "
                        "for that action. Add one."
                    )
                formulas[action] = mean.join(re.split(pattern, text))
    return formulas


def expected_outcomes(equations: list[Equation], utility: Utility, states: Tensor, theta: Tensor) -> Tensor:
    """Return each outcome's expectation [n, A, k], which is NaN under an action where it is not seen."""
    found = states.new_full((len(states), len(utility.schema.actions), len(equations)), torch.nan)
    for k, equation in enumerate(equations):
        for label in equation.formulas:
            formula = _parsed(equation.expectation(label), equation, utility)
            found[:, utility.schema.action_index(label, "outcomes"), k] = formula(states, theta)
    return found


def drawn_outcomes(
    equations: list[Equation],
    utility: Utility,
    states: Tensor,
    actions: Tensor,
    theta: Tensor,
    shocks: Tensor,
) -> Tensor:
    """Return the outcomes [n, k] of these choices, given standard normal shocks of that shape."""
    found = torch.full_like(shocks, torch.nan)
    for k, equation in enumerate(equations):
        for label, text in equation.formulas.items():
            own = actions == utility.schema.action_index(label, "outcomes")
            mean, spread = (
                _parsed(each, equation, utility)(states[own], theta) for each in (text, equation.deviation)
            )
            values = mean + spread * shocks[own, k]
            found[own, k] = values.exp() if equation.in_logs else values
    return found


def _parsed(text: Any, equation: Equation, utility: Utility) -> Expression:
    return Expression(text, utility.schema, f"outcomes[{equation.column!r}]", utility.names, utility.fixed)


class Payoffs:
    """The likelihood of the outcomes in a panel's N rows. A row without one counts by its choice."""

    def __init__(self, equations: list[Equation], utility: Utility, panel: Panel) -> None:
        assert panel.outcomes is not None
        self.weight, schema = panel.weight, utility.schema
        # By outcome and action: the rows, their states and values, and the formulas of mean and spread.
        self.parts: list[tuple[Tensor, Tensor, Tensor, Expression, Expression]] = []
        for equation, values in zip(equations, panel.outcomes.T, strict=True):
            seen, name = values.isfinite() & (panel.weight > 0), equation.column
            actions = {
                schema.action_index(label, "outcomes"): text for label, text in equation.formulas.items()
            }
            for action in sorted(set(panel.action[seen].tolist()) - set(actions)):
                raise ValueError(
                    f"{name!r} has values under the action {schema.actions[action]!r}, for which outcomes "
                    "has no formula. Add one, or blank those cells."
                )
            if not seen.any() or (equation.in_logs and (values[seen] <= 0).any()):
                raise ValueError(
                    f"{name!r} must have values, and to take logs positive ones. Blank the others."
                )
            for action, text in actions.items():
                rows = (seen & (panel.action == action)).nonzero()[:, 0]
                mean, spread = (_parsed(each, equation, utility) for each in (text, equation.deviation))
                observed = values[rows].log() if equation.in_logs else values[rows]
                self.parts.append((rows, panel.states[panel.index[rows]], observed, mean, spread))

    def log_densities(self, theta: Tensor) -> Tensor:
        """Return each row's log density [N]: of the logarithm, for an outcome in logs."""
        total = torch.zeros_like(self.weight)
        for rows, states, observed, mean, deviation in self.parts:
            spread = deviation(states, theta)
            total[rows] -= (
                ((observed - mean(states, theta)) / spread).square() / 2
                + spread.log()
                + math.log(2 * math.pi) / 2
            )
        return total.nan_to_num(-torch.inf, neginf=-torch.inf)

    def derivatives(self, theta: Tensor, mass: Tensor) -> tuple[Tensor, Tensor]:
        """Return each row's score [N, K], and the information [K, K] of rows that count for `mass` [N]."""
        scores, information = (
            theta.new_zeros(len(self.weight), len(theta)),
            theta.new_zeros(len(theta), len(theta)),
        )
        for rows, states, observed, *formulas in self.parts:
            (mean, of_mean), (spread, of_spread) = (_with_slopes(each, states, theta) for each in formulas)
            shock, of_mean, of_spread = (
                (observed - mean) / spread,
                of_mean / spread[:, None],
                of_spread / spread[:, None],
            )
            scores[rows] += shock[:, None] * of_mean + (shock.square() - 1)[:, None] * of_spread
            information += outer(mass[rows], of_mean) + 2 * outer(mass[rows], of_spread)
        return scores, information

    def log_likelihood(self, theta: Tensor) -> Tensor:
        return self.log_densities(theta).where(self.weight > 0, 0.0) @ self.weight

    def gradient_and_information(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        scores, information = self.derivatives(theta, self.weight)
        return self.weight @ scores, information

    def fitted_alone(self, start: Tensor) -> Tensor:
        """Return θ with the outcomes' parameters fitted to them alone, as a start for the joint fit."""
        return maximise(self.log_likelihood, self.gradient_and_information, start, enough=1e-6).theta


def _with_slopes(formula: Expression, states: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
    """With a copy of θ for each row, one backward pass gives every row's slopes."""
    with torch.inference_mode(False), torch.enable_grad():
        copies = theta.detach().repeat(len(states), 1).requires_grad_()
        values = formula(states.clone(), copies) + 0 * copies[:, 0]
        return values.detach(), torch.autograd.grad(values.sum(), copies)[0]
