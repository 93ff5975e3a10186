"""The base of the estimators that solve a finite model exactly: its grid, its counts and its predictions."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from irl_lightning.checkpoints.file_format import CHECKPOINT_KEY
from irl_lightning.data import Factors, Grid, Panel, Rows, build_grid
from irl_lightning.data.base import DecisionData
from irl_lightning.data.batch import Batch
from irl_lightning.data.transitions.agreement import are_given, disagreement
from irl_lightning.data.transitions.influence import influence
from irl_lightning.dp import Periods, Transitions, soft_value
from irl_lightning.dp.limits import check_horizon
from irl_lightning.estimators.base import Estimator
from irl_lightning.estimators.structural.discount import doubts, profile
from irl_lightning.finite.beliefs import GridBeliefs
from irl_lightning.finite.grids import BinsArgument, borrowed_moves, check_ends
from irl_lightning.finite.learned import LearnedFit, is_learned
from irl_lightning.finite.lives import life_grid
from irl_lightning.finite.problem import MOST_DISCOUNT, PolicyEvaluation, Problem, within_bounds
from irl_lightning.fitting.cautions import question_continuous
from irl_lightning.fitting.lifetimes import UNSEEN_REWARDS, UNUSED_LAWS, beyond_the_data, check_lifetime
from irl_lightning.fitting.preparation import keep_observed
from irl_lightning.losses import cloning_loss
from irl_lightning.nets.bins import Bins
from irl_lightning.nets.expression import mentions
from irl_lightning.nets.futures import Futures
from irl_lightning.nets.utility import Utility
from irl_lightning.parametric.estimation import Estimation, Inference, Tangent, UtilityForm
from irl_lightning.parametric.first_stage import FirstStage, check_first_stage
from irl_lightning.settings.arguments import NetworkChoice, TransitionsArgument
from irl_lightning.stats.covariance import clustered, diagnose, sandwiches
from irl_lightning.stats.likelihood import Maximum, contrasts, scores


def likelihood_inference(
    optimal: PolicyEvaluation,
    theta: Tensor,
    panel: Panel,
    position: Tensor,
    moves: Callable[[Tensor], Tensor],
) -> Inference:
    """Return the covariances of maximum likelihood, for a panel whose rows lie at the states `position` [N].

    `moves(score)` is how each row moves the summed score through the estimated transitions.
    """
    problem, slopes = optimal.problem, optimal.slopes(theta)
    diagnosis = diagnose(slopes, optimal.policy, problem.counts, problem.available)
    score = scores(optimal.policy, contrasts(slopes) / problem.scale)
    row_scores = score[position, panel.action]
    covariances = sandwiches(diagnosis, optimal.hessian(theta, slopes), row_scores, panel)
    covariances["corrected"] = clustered(covariances["hessian"], row_scores + moves(score), panel)
    return Inference(diagnosis, covariances)


class Structural(Estimator):
    """A subclass writes `maximise`. Q is then the exact solution at θ̂, and the errors are the likelihood's.

    The errors hold for every method here that is as efficient as maximum likelihood: at the true policy, a
    small error in the policy or the value that a method plugs in has no effect on Q.

    With `transitions="learned"` there is no grid. A `LearnedFit` then takes the steps of the fit, and
    `futures` answers in place of the table of Q.
    """

    distributes = False
    linear_only = False  # whether it refuses a utility that is not linear in its parameters
    learns_moves = False  # whether it takes transitions="learned"
    copies_grid = False  # whether it can solve a horizon on a copy of the same grid for each period
    transient = ("learned_fit",)
    futures: Futures | None
    learned_fit: LearnedFit
    grid: Grid
    q_table: Tensor  # [S, A], or [T·S, A] with a horizon
    counts: Tensor  # like q_table
    start_counts: Tensor  # [S]: where the ids begin

    def __init__(
        self,
        discount: float,
        utility: Any,
        parameters: dict[str, float] | None = None,
        transitions: TransitionsArgument = "frequency",
        fixed: dict[str, float] | None = None,
        bins: BinsArgument | None = None,
        errors: str | None = None,
        draws: int = 200,
        scale: float = 1.0,
        *,
        first_stage: str | nn.Module | None = None,
        horizon: int | None = None,
        estimate_discount: bool = False,
    ) -> None:
        super().__init__(discount, scale, horizon)
        self.transitions, self.cells, self.estimate_discount = transitions, bins, estimate_discount
        self.futures = None
        if is_learned(transitions):
            self._check_learned(first_stage)
        if estimate_discount and discount > MOST_DISCOUNT and horizon is None:
            raise ValueError(
                f"An estimated discount is at most {MOST_DISCOUNT}, so it must start there or below."
            )
        form = UtilityForm(utility, parameters, fixed, self.discount if estimate_discount else None)
        self.estimation = Estimation(form, errors, draws, linear_only=self.linear_only)
        self.lifetime = check_lifetime(horizon)
        if "first_stage" in self.arguments:
            check_first_stage(first_stage)
        self.first_kind = NetworkChoice(first_stage)

    def _check_learned(self, first_stage: str | nn.Module | None) -> None:
        if not self.learns_moves:
            raise ValueError(
                f"{type(self).__name__} needs a grid of states, so it cannot take transitions='learned'. Use "
                "NNES or SEES, which take it; MLIRL or TDCCP, which need no grid; or give the columns bins."
            )
        if self.cells:
            raise ValueError("transitions='learned' takes the states as they are. Leave bins out.")
        if first_stage == "frequency":
            raise ValueError(
                "first_stage='frequency' needs a grid, and transitions='learned' has none. Use 'logit'."
            )

    def maximise(self, problem: Problem, rows: Rows) -> Maximum:
        """Return θ̂ from the counts in `problem`, starting at `self.theta`. `rows` gave those counts."""
        raise NotImplementedError

    @property
    def extrapolates(self) -> bool:
        return not is_learned(self.transitions)

    def ages(self, data: DecisionData) -> bool:
        """A method that `copies_grid` needs no such column, unless there are laws or a formula reads it."""
        times = [name for name in data.schema.clock.get("columns", ()) if name not in data.schema.state]
        formulas = {name: self.arguments.get(name) for name in ("utility", "outcomes")}
        needs_time = bool(data.laws) or any(mentions(formulas, name) for name in times)
        return needs_time or not (self.copies_grid and self.extrapolates)

    def solution(self, problem: Problem) -> Any:
        """Return what has `solve` and `optimal_slopes` for the agents of this model."""
        return problem

    def beliefs_on(self, grid: Grid) -> GridBeliefs | None:
        """Return what agents believe of this grid's moves, or None if they know them."""
        return None

    def build(self) -> None:
        self.horizon = self.lifetime if self.schema.life is None else None  # a life's grid has its own end
        self.estimation.build(self)
        self.bins = Bins(self.cells, self.schema)
        self.register_empty("q_table", "counts", "start_counts")
        self.futures = Futures(self.schema) if is_learned(self.transitions) else None
        kind = self.first_kind.value
        self.first_stage = None if kind is None else FirstStage(kind, self.schema, self.design)

    @property
    def uses_gradients(self) -> bool:
        return self.first_stage is not None and self.first_stage.network is not None

    def loss(self, batch: Batch) -> dict[str, Tensor]:
        """Return the likelihood term of a first stage that is a network."""
        assert self.first_stage is not None and self.first_stage.network is not None
        return cloning_loss(
            self.first_stage.network(self.bins(self.schema.flatten(batch.observations))), batch
        )

    def prepare(self, rows: Rows) -> None:
        self._profile: dict[str, list[float]] = {}
        if self.futures is None:
            self._prepare_grid(rows)
        else:
            self.learned_fit = LearnedFit(self, rows)
            keep_observed(self, rows)
        if self.first_stage is not None:
            self.first_stage.prepare(self.binned(rows))

    def _prepare_grid(self, rows: Rows) -> None:
        self.bins.prepare(rows.states)
        binned = self.binned(rows)
        if isinstance(self.transitions, str | Factors):
            question_continuous(type(self).__name__, self.schema, binned, set(self.bins.wanted))
        self.grid = self.grid_of(binned)
        if self.schema.life is None:
            self.cautions += disagreement(self.transitions, self.grid, binned)
            if self.data.laws and self.grid.unobserved.any():
                self.cautions.append(UNUSED_LAWS)
        elif self.arguments.get("errors") == "corrected" and self._moves_by_chance:
            raise ValueError(
                "errors='corrected' does not go with a life whose moves are estimated. Use 'bootstrap'."
            )
        self.counts = self.grid.counts(binned)
        self.start_counts = self.grid.counts(replace(binned, weight=binned.first)).sum(1)
        self.q_table = torch.zeros_like(self.counts)
        self.estimation.reset(self)
        self.discount = self.discount_at(self.theta)
        if self.discount == 1 and self.horizon is None:
            check_ends(self.grid, self.schema)
        if self.horizon is not None:
            check_horizon(self.horizon, *self.counts.shape)
        if isinstance(self.utility, Utility):
            self.utility.check(self.grid.states, self.grid.available)
        panel = self.data.panel
        self._position = self.grid.locate(self.bins(panel.states), strict=False)[panel.index].clamp(min=0)
        if self.horizon is not None:
            self._position = self._position + len(self.grid) * self._periods()
            self.counts = self._count(panel.weight)
            self.q_table = torch.zeros_like(self.counts)

    def grid_of(self, rows: Rows) -> Grid:
        """Build the grid and its transitions from rows that are binned."""
        cells = {self.schema.state[column]: each for column, each in self.bins.midpoints().items()}
        if self.schema.life is not None:
            return life_grid(self.transitions, self.schema, rows, self.data.laws, cells)
        return build_grid(self.transitions, self.schema, rows, cells)

    @property
    def _moves_by_chance(self) -> bool:
        """Whether the grid of a life has moves that were estimated."""
        return not are_given(self.transitions) and bool((self.grid.transitions.entries() != 1).any())

    def binned(self, rows: Rows) -> Rows:
        """Return the rows with each binned column at its cell's midpoint."""
        if not self.bins.wanted:
            return rows
        return replace(rows, states=self.bins(rows.states)).merge(range(len(self.schema.state)))

    def problem(self, grid: Grid, counts: Tensor) -> Problem:
        """Return the model on this grid, with a copy of the grid for each period if there is a horizon."""
        states, available, moves = grid.states, grid.available, self.over_periods(grid.transitions)
        if self.horizon is not None:
            states, available = states.repeat(self.horizon, 1), available.repeat(self.horizon, 1)
        free = self.estimate_discount
        return Problem(
            self.utility, states, available, counts, moves, self.discount, self.scale, free_discount=free
        )

    def over_periods(self, moves: Transitions) -> Transitions:
        """Return a grid's moves as those between its copies, if there is one for each period."""
        return moves if self.horizon is None else Periods(moves, self.horizon)

    def discount_at(self, theta: Tensor) -> float:
        return float(self.within_bounds(theta)[-1]) if self.estimate_discount else self.discount

    def check_moves(self, optimal: PolicyEvaluation) -> list[str]:
        """Count the moves that the data never show, and return a warning if the model leans on them."""
        if not self.discount or not self.grid.unobserved.any():
            return []
        self.estimation.details["State-action pairs with borrowed transitions"] = int(
            self.grid.unobserved.sum()
        )
        return borrowed_moves(self.grid, optimal)

    def _periods(self) -> Tensor:
        """Return each row's period, counted from the earliest time in the data."""
        periods = self.data.panel.period_at(self.data.panel.time)
        if self.horizon is not None and periods.max() >= self.horizon:
            raise ValueError(
                f"The data span {int(periods.max()) + 1} periods, more than horizon={self.horizon}. The time "
                "column must give each agent's age or period, with the earliest as the first period."
            )
        return periods

    def _count(self, weight: Tensor) -> Tensor:
        counts = weight.new_zeros(len(self.grid) * (self.horizon or 1), len(self.schema.actions))
        return counts.index_put_((self._position, self.data.panel.action), weight, accumulate=True)

    def first_policy(self, problem: Problem, rows: Rows) -> Tensor:
        """Return the first stage's log π̂ on the grid."""
        assert self.first_stage is not None
        return self.first_stage.fit(rows)(problem.states, problem.available)

    def solve(self) -> None:
        self.estimation.solve(self)

    def estimate(self, times: Tensor | None = None) -> Maximum:
        if self.futures is not None:
            return self.learned_fit.estimate(times)
        rows = self.binned(self.data.rows if times is None else self.data.panel.collapse(times))
        if times is None:
            return self.maximise(self.problem(self.grid, self.counts), rows)
        grid = self.grid_of(rows)
        if self.horizon is None:
            return self.maximise(self.problem(grid, grid.counts(rows)), rows)
        counts = self._count(self.data.panel.weight * times).unflatten(0, (self.horizon, -1))
        return self.maximise(self.problem(grid, counts[:, self.grid.locate(grid.states)].flatten(0, 1)), rows)

    def within_bounds(self, theta: Tensor) -> Tensor:
        return within_bounds(theta, self.horizon is not None) if self.estimate_discount else theta

    def tangent(self, theta: Tensor, times: Tensor) -> Tangent:
        """Return Q at the panel's rows for a `Mixture`, when they count `times` [N] in any first stage."""
        problem, at = self.problem(self.grid, self.counts), self._position
        q, slopes = self.q_and_slopes(problem, theta, times)
        return Tangent.of(q[at], slopes[at], problem.available[at], self.scale)

    def q_and_slopes(self, problem: Problem, theta: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
        """Return Q and its slopes in θ on the grid, as the method's own likelihood has them."""
        q = (solution := self.solution(problem)).solve(theta)
        return q, solution.optimal_slopes(theta, q)

    def settle(self, theta: Tensor, times: Tensor) -> None:
        """Predict as a `Mixture`'s type with these parameters, to which the rows belong `times` [N]."""
        panel = self.data.panel
        self.theta, self.discount, self.counts = (
            theta,
            self.discount_at(theta),
            self._count(panel.weight * times),
        )
        self.start_counts = self._count(panel.first * times).sum(1).view(-1, len(self.grid)).sum(0)
        self.q_table = self.solution(self.problem(self.grid, self.counts)).solve(theta)

    def infer(self) -> Inference:
        self.discount = self.discount_at(self.theta)
        panel, problem = self.data.panel, self.problem(self.grid, self.counts)
        self.q_table = problem.solve(self.theta)
        optimal = problem.under(problem.log_policy(self.q_table))
        moves = partial(self.transition_influence, optimal)
        inference = likelihood_inference(optimal, self.theta, panel, self._position, moves)
        if self.schema.life is not None and self._moves_by_chance:
            del inference.covariances["corrected"]
        warnings = self.check_moves(optimal)
        if self.estimate_discount:
            error = float(inference.diagnosis.blank(inference.covariances["hessian"])[-1, -1].sqrt())
            self._profile = profile(problem, self.theta, error)
            warnings += doubts(self._profile, self.discount)
        return replace(inference, warnings=warnings)

    def describe(self) -> dict[str, Any]:
        findings = self.estimation.describe(self) | ({"profile": self._profile} if self._profile else {})
        if self.schema.life is not None and self.futures is None:
            findings["identification"] = (
                f"{findings['identification']} {beyond_the_data(self.schema)}".strip()
            )
            findings["details"] = findings.get("details", {}) | {"States that can be reached": len(self.grid)}
        elif (
            self.horizon is not None
            and (seen := 1 + int(self._position.max()) // len(self.grid)) < self.horizon
        ):
            findings["identification"] += (
                f" The data reach {seen} of the {self.horizon} periods. {UNSEEN_REWARDS}"
            )
        return findings

    def load_state_dict(self, *args: Any, **kwargs: Any) -> Any:
        loaded = super().load_state_dict(*args, **kwargs)
        self.discount = self.discount_at(self.theta)
        return loaded

    def transition_influence(self, optimal: PolicyEvaluation, score: Tensor) -> Tensor:
        """Return how each row of the panel moves the summed score [K] through the estimated transitions."""
        if self.schema.life is not None:
            return score.new_zeros(len(self.data.panel), score.shape[2])
        weight = optimal.transition_weight(score)
        value = soft_value(self.q_table, optimal.problem.available, self.scale)
        rows = replace(self.data.panel.as_rows(), states=self.bins(self.data.panel.states))
        if self.horizon is None:
            return influence(self.transitions, self.grid, rows, weight, value)
        periods = zip(weight.chunk(self.horizon), value.chunk(self.horizon)[1:], strict=False)
        parts = (influence(self.transitions, self.grid, rows, *period) for period in periods)
        return sum(parts, score.new_zeros(len(rows), score.shape[2]))

    def mean_log_likelihood(self, pieces: Iterable[Rows]) -> Tensor:
        if self.horizon is not None and pieces == [self.rows]:
            return self.problem(self.grid, self.counts).log_likelihood(self.q_table) / self.mass
        return super().mean_log_likelihood(pieces)

    # ---- Prediction, and the checkpoint

    def encode(self, states: Tensor) -> Tensor:
        return self.bins(states)

    def reward(self, states: Tensor) -> Tensor:
        return self.utility(self.bins(states), self.theta)

    def forward(self, states: Tensor, period: Tensor | int = 0) -> tuple[Tensor, Tensor]:
        if self.futures is not None:
            reward = self.reward(states)
            return reward + self.futures(states, self.theta), reward
        position = self.grid.locate(self.bins(states), strict=False)
        q = self.q_table[position + len(self.grid) * period] * (position >= 0)[:, None]
        return q, self.reward(states)

    def knows(self, states: Tensor) -> Tensor:
        if self.futures is not None:
            return super().knows(states)
        return self.grid.locate(self.bins(states), strict=False) >= 0

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        if self.futures is None:
            checkpoint[CHECKPOINT_KEY]["grid"] = self.grid.to_plain()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        if self.futures is None:
            self.grid = Grid.from_plain(checkpoint[CHECKPOINT_KEY]["grid"])
