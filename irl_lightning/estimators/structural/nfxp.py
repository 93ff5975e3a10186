"""The nested fixed point: Rust (1987). Maximum likelihood, with the dynamic programme solved at each θ.

max_θ Σ log π_θ(a|s)        ∂Q/∂θ = ∂r/∂θ + βF (I − βF_π)⁻¹ Σ_a π_a ∂r_a/∂θ
"""

from collections.abc import Iterable
from dataclasses import replace
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from irl_lightning.data import Grid, Rows
from irl_lightning.data.base import DecisionData
from irl_lightning.dp import Periods, log_policy
from irl_lightning.estimators.structural.base import Structural
from irl_lightning.finite.behavioural import Departures, check_parameters_enter, fisher_inference
from irl_lightning.finite.beliefs import GridBeliefs, ImpossibleBeliefError, by_name, slope
from irl_lightning.finite.learned import is_learned
from irl_lightning.finite.learned_beliefs import LearnedBeliefs
from irl_lightning.finite.mistakes import Mistaken, value_lost
from irl_lightning.finite.problem import Problem
from irl_lightning.finite.rationality import right_on_grid
from irl_lightning.parametric.estimation import Inference
from irl_lightning.parametric.payoffs import Payoffs
from irl_lightning.settings.arguments import TransitionsArgument, UtilityArgument
from irl_lightning.stats.likelihood import Maximum


def nested_fixed_point(problem: Problem, start: Tensor) -> Maximum:
    if problem.discount == 1 and not isinstance(problem.transitions, Periods):
        # Only some θ make going on for ever costly enough for a value to exist. A patient agent's is among
        # them.
        for discount in (0.9, 0.99, 0.9999):
            start = nested_fixed_point(replace(problem, discount=discount), start).theta
        problem.solve(start)
    return problem.maximise(problem.solve, problem.optimal_slopes, start)


class NFXP(Structural):
    """Maximum likelihood for a utility of any form, on a finite state space.

    Args:
        discount: β, at least 0 and below 1; or 1, if every path ends.
        utility: An expression per action; or a module from raw states to utilities.
        parameters: The parameters' names and start values.
        transitions: "frequency", an `Increments`, a `Factors`, one matrix per action, or a `FiniteMDP`.
        horizon: The number of periods, if finite; the discount may then be 1. The earliest time in the
            data is the first period.
        fixed: Parameters to hold at given values.
        bins: For each continuous column, a number of cells or their edges.
        errors: "bhhh", "hessian", "cluster", "corrected" or "bootstrap".
        draws: How many times the bootstrap resamples the ids.
        scale: σ, the scale of the shocks.
        estimate_discount: Estimate β too, starting at `discount`. It is then `params["discount"]`.
        outcomes: For a column that is seen only under some actions, its formula under each of them, as in
            {"wage": {"work": "w0 + w1 * exper"}}; or with "log(wage)" as the key, that of its logarithm. In
            the utility, the column's name stands for its expectation. Its shock's deviation is `wage_sd`.
        beliefs: The transitions that agents think they face, which may read the parameters. An `Increments`
            of formulas; or a function (theta, states, actions) of the parameters by name, the grid's table
            and the labels, that gives a tensor [A, S, S]. With transitions="learned", the believed next value
            of some columns, as in {"price": "next_price + optimism"}.
        present_bias: The further factor by which agents weigh all later periods; 1 for none.
        naive: Whether they expect to be free of that bias tomorrow. By default they foresee it.
        estimate_present_bias: Estimate it too, starting at `present_bias`.
    """

    undiscounted = copies_grid = True
    transient = ("payoffs",)
    payoffs: Payoffs | None = None
    belief_tangent: Tensor  # [1 + K, A, S, S]: a function's beliefs and their slopes, as it cannot be stored
    belief_places: Tensor  # which of the parameters those slopes are in
    loss_weights: Tensor  # [2, A, p] on the features of learned moves, from which `value_lost` follows

    def __init__(
        self,
        *,
        discount: float,
        utility: UtilityArgument,
        parameters: dict[str, float] | None = None,
        transitions: TransitionsArgument = "frequency",
        horizon: int | None = None,
        fixed: dict[str, float] | None = None,
        bins: dict[str, int | list[float]] | None = None,
        errors: str = "bhhh",
        draws: int = 200,
        scale: float = 1.0,
        estimate_discount: bool = False,
        outcomes: dict[str, dict[Any, str]] | None = None,
        beliefs: Any = None,
        present_bias: float = 1.0,
        naive: bool = False,
        estimate_present_bias: bool = False,
    ) -> None:
        self.learns_moves = beliefs is not None and not estimate_discount
        super().__init__(
            discount,
            utility,
            parameters,
            transitions,
            fixed,
            bins,
            errors,
            draws,
            scale,
            horizon=horizon,
            estimate_discount=estimate_discount,
        )
        self.departures = Departures(
            outcomes, beliefs, present_bias, naive, estimate_present_bias, learned=is_learned(transitions)
        )
        self.estimation.form = self.departures.widened(self.estimation.form)
        if self.departures and errors == "corrected":
            raise ValueError(
                "errors='corrected' goes with none of outcomes, beliefs and a present bias. Use 'bootstrap'."
            )

    # ---- Setting up

    def own_data(self, data: DecisionData) -> DecisionData:
        names = [each.column for each in self.departures.equations]
        return super().own_data(data.with_outcomes(names) if names else data)

    def build(self) -> None:
        super().build()
        if self.departures.beliefs is not None:
            self.register_empty("belief_tangent", "belief_places", "loss_weights")

    def prepare(self, rows: Rows) -> None:
        super().prepare(rows)
        self._found: dict[str, Any] = {}
        if equations := self.departures.equations:
            if self.data.panel.outcomes is None:
                raise ValueError(
                    "With outcomes, give a Trainer of your own the data as model.own_data(data)."
                )
            self.payoffs = Payoffs(equations, self.utility, self.data.panel)
        if self.futures is None and (beliefs := self.beliefs_on(self.grid)) is not None:
            try:
                beliefs.at(values := by_name(self.utility, self.theta))
            except ImpossibleBeliefError as error:
                raise ValueError(f"{error} Correct them, or the start values in `parameters`.") from None
            check_parameters_enter(self.utility, self.departures, beliefs.names(values, self.utility.names))

    def beliefs_on(self, grid: Grid) -> GridBeliefs | None:
        if self.departures.beliefs is None:
            return None
        values = by_name(self.utility, self.theta)
        centre = {name: values[name] for name in compress(self.utility.names, self.belief_places.tolist())}
        return self.departures.on_grid(grid, self.utility, (self.belief_tangent, centre))

    def solution(self, problem: Problem) -> Any:
        if not self.departures.is_mistaken:
            return problem
        if (beliefs := self.beliefs_on(self.grid)) is None:
            return Mistaken(problem, None, [], self.departures.bias)

        def believed(values: Any, checked: bool = True) -> Any:
            return self.over_periods(beliefs.at(values, checked=checked))

        names = beliefs.names(by_name(self.utility, self.theta), self.utility.names)
        return Mistaken(problem, believed, names, self.departures.bias)

    # ---- The fit

    def estimate(self, times: Tensor | None = None) -> Maximum:
        if self.payoffs is not None:
            self.payoffs.weight = self.data.panel.weight * (1.0 if times is None else times)
        if times is not None and self.departures.beliefs is not None and self.futures is None:
            # The observed moves play no part in the choices, so a bootstrap keeps the grid.
            return self.maximise(
                self.problem(self.grid, self._count(self.data.panel.weight * times)), self.rows
            )
        return super().estimate(times)

    def maximise(self, problem: Problem, rows: Rows) -> Maximum:
        if not self.departures:
            return nested_fixed_point(problem, self.theta)
        if self.futures is not None:
            return LearnedBeliefs(self, self.departures.beliefs, problem, rows).maximise(self.theta)
        problem.payoffs, solution = self.payoffs, self.solution(problem)
        start = self.theta if self.payoffs is None else self.payoffs.fitted_alone(self.theta)
        return problem.maximise(solution.solve, solution.optimal_slopes, start, from_zero=False)

    def infer(self) -> Inference:
        if not self.departures:
            return super().infer()
        if self.futures is not None:
            fit = self.learned_fit
            learned = LearnedBeliefs(self, self.departures.beliefs, fit.problem, fit.panel.as_rows())
            check_parameters_enter(self.utility, self.departures, learned.names)
            inference, self._found["rationality"], self.loss_weights = learned.infer(fit.panel)
            return inference
        self.discount, problem = self.discount_at(self.theta), self.problem(self.grid, self.counts)
        problem.payoffs = self.payoffs
        self.q_table, slopes = self.q_and_slopes(problem, self.theta, self.theta)
        inference = fisher_inference(
            problem, self.theta, self.q_table, slopes, self.data.panel, self._position
        )
        if (beliefs := self.beliefs_on(self.grid)) is None:
            inference.warnings += self.check_moves(problem.under(problem.log_policy(self.q_table)))
        elif names := beliefs.names(values := by_name(self.utility, self.theta), self.utility.names):
            self._found["rationality"] = right_on_grid(
                beliefs, values, names, self.binned(self.data.rows), self.grid
            )
            inference.warnings += beliefs.at_the_edge(values, names)
        self._keep_beliefs()
        return inference

    def settle(self, theta: Tensor, times: Tensor) -> None:
        super().settle(theta, times)
        self._keep_beliefs()

    def _keep_beliefs(self) -> None:
        if callable(self.departures.beliefs) and (beliefs := self.beliefs_on(self.grid)) is not None:
            values = by_name(self.utility, self.theta)
            names = beliefs.names(values, self.utility.names)
            slopes = (slope(beliefs.chances, values, name) for name in names)
            self.belief_tangent = torch.stack([beliefs.chances(values), *slopes])
            self.belief_places = torch.tensor([name in names for name in self.utility.names]).double()

    def describe(self) -> dict[str, Any]:
        findings, bias = super().describe() | self._found, self.departures.bias
        details = findings["details"] = dict(findings.get("details", {}))
        if self.departures.is_biased:
            given = "" if self.departures.estimates_bias else f"{bias.factor:g}, "
            details["Present bias"] = given + ("naive" if bias.naive else "sophisticated")
        if self.departures.equations:
            findings["identification"] += (
                " An outcome's shock is taken to be normal, and unknown when agents choose. A blank outcome "
                "is taken to be missing at random."
            )
        return findings

    def mean_log_likelihood(self, pieces: Iterable[Rows]) -> Tensor:
        """On the training rows, that of the outcomes counts too."""
        if self.payoffs is None or pieces != [self.rows]:
            return super().mean_log_likelihood(pieces)
        self.payoffs.weight = self.data.panel.weight
        return super().mean_log_likelihood(pieces) + self.payoffs.log_likelihood(self.theta) / self.mass

    # ---- Prediction

    def value_lost(self, states: Tensor, available: Tensor, period: Tensor) -> Tensor:
        """Return the best value under the real moves, less that of the agents' own policy, [n]."""
        if self.futures is None:
            lost = value_lost(self.problem(self.grid, self.counts), self.theta, self.q_table)
            return lost[self.grid.locate(self.bins(states)) + len(self.grid) * period]
        (q, reward), (best, later) = self(states), self.futures.basis(states) @ self.loss_weights.mT
        own, best = (log_policy(each, available, self.scale) for each in (q, reward + best))
        return (own.exp() * (self.scale * (own - best) + later).where(available, 0.0)).sum(1).clamp(min=0)
