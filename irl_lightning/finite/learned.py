"""The steps of a structural fit with `transitions="learned"`, which takes the data's states for a grid."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from irl_lightning.data import Rows
from irl_lightning.data.labels import listing
from irl_lightning.dp import ConvergenceError, soft_value
from irl_lightning.finite.approximate import report_distance, unsaturated
from irl_lightning.finite.sampled import RegressedMoves, SampledProblem
from irl_lightning.nets.design import is_flat
from irl_lightning.parametric.estimation import Inference
from irl_lightning.stats.covariance import diagnose, sandwiches
from irl_lightning.stats.likelihood import (
    Maximum,
    contrasts,
    logit_derivatives,
    maximise,
    outer,
    scores,
    solve_information,
)
from irl_lightning.stats.projection import check_transitions

PAIRS, NUDGE = 2, 0.5  # of the reweighted fits that measure the bias; the second is in standard deviations
TOLERATED_BIAS = 2.0  # in standard errors
MOVES_PER_FEATURE = 2
DAMPINGS = (1.0, 0.3, 0.1, 0.1, 0.03, 0.03, 0.01, 0.01, 0.003, 0.001)


def is_learned(transitions: Any) -> bool:
    return isinstance(transitions, str) and transitions == "learned"


class LearnedFit:
    """Serves one fit of an estimator that has `futures`, and whose `maximise` takes any `Problem`."""

    problem: SampledProblem  # on the rows as they are

    def __init__(self, model: Any, rows: Rows) -> None:
        """Check the rows, and fit the model's features to them."""
        if not is_flat(model.schema):
            raise ValueError("transitions='learned' takes state columns. For images or sequences, use MLIRL.")
        check_transitions(rows)
        model.estimation.reset(model)
        model.utility.check(rows.states, rows.available)
        self.model, panel = model, model.data.panel
        self.panel = panel.select(panel.weight > 0)
        moves = rows.counts(rows.weight * rows.has_next).sum(0) * model.rescale
        model.futures.prepare(rows, model.theta, float(moves.sum()))
        self._check_moves(moves, rows.available.any(0))

    def _check_moves(self, moves: Tensor, offered: Tensor) -> None:
        """Refuse an action [A] that is on offer and never seen to lead anywhere, and warn of a rare one."""
        model, actions = self.model, self.model.schema.actions
        if unseen := [actions[a] for a in (offered & (moves == 0)).nonzero()[:, 0]]:
            raise ValueError(
                f"No row shows what follows {listing(unseen)}, so those moves cannot be learned. If the "
                "action ends an episode, mark its rows as terminal; if it is never chosen, leave it out of "
                "`actions`."
            )
        size, rows = len(model.futures.ridge), self.panel
        goes_on = rows.counts(rows.weight * rows.continues).any(0)
        if rare := [actions[a] for a in (goes_on & (moves < MOVES_PER_FEATURE * size)).nonzero()[:, 0]]:
            model.cautions.append(
                f"Too few rows show what follows {listing(rare)} for a regression on {size} features, so the "
                "estimate and its errors may be far off. Merge rare actions, or use more rows."
            )

    def _problem(self, basis: Tensor, times: Tensor | float) -> tuple[SampledProblem, Rows]:
        """Return the problem and its rows, when each row counts so many `times`."""
        model, rows = self.model, replace(self.panel.as_rows(), weight=self.panel.weight * times)
        moves = RegressedMoves.fit(basis, rows, model.futures.ridge / model.rescale)
        parts = rows.states, rows.available, rows.counts(), moves
        return SampledProblem(model.utility, *parts, model.discount, model.scale), rows

    def estimate(self, times: Tensor | None) -> Maximum:
        """Return the method's own estimate. In a bootstrap draw, `times` multiplies the data's weights."""
        if times is None:
            self.problem, rows = self._problem(self.model.futures.basis(self.panel.states), 1.0)
            self.model.theta, self.problem.guess = _cautious_start(self.problem, self.model.theta)
            return self.model.maximise(self.problem, rows)
        times = times[self.model.data.panel.weight > 0]
        return self.model.maximise(*self._reweighted(times))

    def _reweighted(self, times: Tensor) -> tuple[SampledProblem, Rows]:
        """Return a problem that starts from the values of the one on the rows as they are."""
        problem, rows = self._problem(self.problem.transitions.basis, times)
        problem.guess = self.problem.guess
        return problem, rows

    def infer(self, remedy: str) -> Inference:
        """Take the learned moves' bias out of the model's `theta`, and give it its futures there.

        Args:
            remedy: What to advise if the method's approximation of V is too coarse.
        """
        model, problem = self.model, self.problem
        step = _step(problem, model.theta)
        bias = self._bias(step) if model.estimation.maximum.converged else None
        model.theta = theta = model.theta if bias is None else model.theta - bias
        optimal = problem.under(problem.log_policy(problem.solve(theta)))
        value, slopes = problem.guess, optimal.slopes(theta)
        assert value is not None
        futures, moves = model.futures, problem.transitions
        futures.centre, futures.weights = theta, model.discount * moves.coefficients(value)
        futures.slopes = model.discount * moves.coefficients((optimal.policy[..., None] * slopes).sum(1))

        panel, score = self.panel, scores(optimal.policy, contrasts(slopes) / problem.scale)
        diagnosis = diagnose(slopes, optimal.policy, problem.counts, problem.available)
        own = score[panel.index, panel.action]
        moved = moves.influence(panel, optimal.transition_weight(score), value)
        covariances = sandwiches(diagnosis, optimal.hessian(theta, slopes), own + moved, panel)
        # A move's surprise is uncorrelated with the choice before it, so their variances add up.
        bread = covariances["hessian"]
        added = bread @ outer(panel.weight, moved) @ bread
        covariances["bhhh"] = diagnosis.inverse(outer(panel.weight, own)) + added
        covariances |= {"hessian": bread + added, "corrected": covariances["cluster"]}

        inference = Inference(diagnosis, covariances)
        covariance = covariances["sandwich"]
        report_distance(model, inference, float(step @ solve_information(covariance, step)), remedy)
        model.estimation.details["Features of the learned moves"] = moves.basis.shape[1]
        if bias is not None:
            size = float((bias.abs() / diagnosis.blank(covariance).diagonal().sqrt()).nan_to_num().max())
            model.estimation.details["Bias taken out, in standard errors"] = round(size, 3)
            if size > TOLERATED_BIAS:
                inference.warnings.append(
                    f"Noise in the learned moves biased the estimate by {size:.1f} standard errors. That was "
                    "corrected to first order, but the intervals may cover too seldom. More rows would help."
                )
        return inference

    def _bias(self, step: Tensor) -> Tensor | None:
        """Return the estimate's bias of order 1/N, or None if it cannot be measured.

        Noise in the moves draws the estimate toward zero, as noise in a regressor does. So we add noise of a
        known size to the rows' weights, once with each sign, and see how far the estimate moves on average.
        """
        model, weight, steps = self.model, self.panel.weight, []
        counts = (
            torch.ones_like(weight) if model.schema.weight_unit else (weight * model.rescale).clamp(min=1)
        )
        generator = torch.Generator().manual_seed(model.data.shuffle_seed)
        for signs in 2 * torch.randint(2, (PAIRS, len(weight)), generator=generator) - 1:
            for noise in (signs, -signs):
                problem = self._reweighted(1 + NUDGE * noise / counts.sqrt())[0]
                try:
                    steps.append(_step(problem, model.theta))
                except ConvergenceError:
                    model.cautions.append(
                        "The learned moves are so noisy that their bias could not be measured, and it "
                        "remains in the estimate. More rows would help."
                    )
                    return None
        return (torch.stack(steps).mean(0) - step) / NUDGE**2


def _cautious_start(problem: SampledProblem, theta: Tensor) -> tuple[Tensor, Tensor]:
    """Return θ and V after some damped steps, as Levenberg and Marquardt take them.

    A full step of a nonlinear utility can land in a valley along which two parameters run off together. The
    future is valued as if each action were taken at its overall rate.
    """
    shares = (problem.counts.sum(0) + 1e-9).log().expand_as(problem.counts)
    evaluation, dampings = problem.under(problem.log_policy(problem.scale * shares)), iter(DAMPINGS)

    def objective(theta: Tensor) -> Tensor:
        return problem.log_likelihood(evaluation.q(theta))

    def damped(theta: Tensor) -> tuple[Tensor, Tensor]:
        q, parts = (
            evaluation.q(theta),
            (contrasts(evaluation.slopes(theta)), problem.counts, problem.available),
        )
        gradient, information = logit_derivatives(q, *parts, problem.scale)
        # The information at even odds does not vanish where the start makes the choices all but certain.
        even = logit_derivatives(torch.zeros_like(q), *parts, problem.scale)[1]
        return gradient, information + next(dampings) * even.diagonal().diag()

    theta = maximise(objective, damped, unsaturated(problem, theta), len(DAMPINGS)).theta
    return theta, soft_value(evaluation.q(theta), problem.available, problem.scale)


def _step(problem: SampledProblem, theta: Tensor) -> Tensor:
    """Return one step of Fisher scoring from θ, toward the maximum of the problem's exact likelihood."""
    q = problem.solve(theta)
    slopes = contrasts(problem.optimal_slopes(theta, q))
    gradient, information = logit_derivatives(q, slopes, problem.counts, problem.available, problem.scale)
    return solve_information(information, gradient)
