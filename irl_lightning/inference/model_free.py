"""Changes of reward from observed transitions alone: soft policy iteration on the estimator's basis.

Q(s,a) = r(s,a) + β basis(s) @ w[a]        w[a] = the regression of V(s′) on basis(s), over rows with a
"""

from copy import copy

import torch
from torch import Tensor

from irl_lightning.data import Rows
from irl_lightning.dp import ConvergenceError, log_policy, soft_value
from irl_lightning.estimators.base import Estimator
from irl_lightning.inference.change import Change, estimate
from irl_lightning.inference.scenario import Outcome, Scenario
from irl_lightning.inference.states import in_chunks
from irl_lightning.stats.projection import Projection, identity_like
from irl_lightning.stats.reduce import alone

MAX_STEPS = 200
TOLERANCE = 1e-9
# Visits discounted at this rate stand for the long run. Nearer to 1, errors in the regressions take over.
PATIENCE = 1 - 1e-4
RARE_CHOICE = 0.01  # of the chance that the changed policy gives it
RARE_SHARE = 0.1


class ModelFree(Scenario):
    method = "Solved from the observed transitions, by regression on the estimator's basis."
    resamples = True

    def __init__(self, model: Estimator, change: Change, rows: Rows) -> None:
        self.model, self.change, self.rows = model, change, rows
        self.states, self.available = rows.states, rows.available
        self.allowed = change.allowed(self.states, self.available)
        self._opening = rows.first if rows.first.any() else rows.weight
        self.start = self._shares(self._opening)
        self.basis = self._basis(self.states)
        exact = model.tabular
        self.projection = Projection(self.basis, rows, rows.weight, alone, exact=exact)
        self.fitted = in_chunks(model, lambda states: model(states)[0], self.states)

        value = soft_value(self.fitted, self.available, model.scale)
        self.projection.tune(value)
        self.weights = self.projection.expect(value[:, None])[..., 0]  # [A, p]
        self._factors: tuple[Tensor, Tensor] | None = None
        if not exact:
            # The ridges must suit the V that they will predict. They then stay, to keep Q smooth in θ.
            q = self._iterate(change.reward(self.states, change.theta(estimate(model))), 1e-3)
            self.projection.tune(soft_value(q, self.allowed, model.scale))
            self._factors = None

    def solve(self, theta: Tensor) -> Outcome:
        q = self._iterate(self.change.reward(self.states, theta), TOLERANCE)
        policy, weights = log_policy(q, self.allowed, self.model.scale).exp(), self.weights
        # A regression can put negative weight on a state. Such weights cancel in sums, so they go last.
        visits = self._visits(policy)
        states, actions = visits.clamp(min=0), (visits @ policy).clamp(min=0)

        def q_at(states: Tensor, _: Tensor) -> Tensor:
            return self.change.reward(states, theta) + self.model.discount * self._basis(states) @ weights.T

        return Outcome(q, states / states.sum(), actions / actions.sum(), q_at)

    def nudged(self, draw: int, size: float) -> "ModelFree":
        generator, other = torch.Generator().manual_seed(draw), copy(self)
        weight, opening = (
            counts + size * counts.sqrt() * (2 * torch.randint(2, counts.shape, generator=generator) - 1)
            for counts in (self.rows.weight, self._opening)
        )
        other.start = self._shares(opening)
        other.projection = Projection(self.basis, self.rows, weight, alone, exact=self.model.tabular)
        for new, old in zip(other.projection.regressions, self.projection.regressions, strict=True):
            new.ridge, new.persistent = old.ridge, old.persistent
        return other

    def _shares(self, weight: Tensor) -> Tensor:
        visits = self.rows.counts(weight).sum(1)
        return visits / visits.sum()

    def doubts(self, outcome: Outcome) -> list[str]:
        before = log_policy(self.fitted, self.available, self.model.scale).exp()
        after = log_policy(outcome.q, self.allowed, self.model.scale).exp()
        share = float(outcome.state_shares @ (after * (before < RARE_CHOICE * after)).sum(1))
        warning = (
            f"After the change, {share:.0%} of the choices are ones that the data hardly ever show in that "
            "state. Their rewards and outcomes rest on extrapolation."
        )
        return [warning] if share > RARE_SHARE else []

    def _basis(self, states: Tensor) -> Tensor:
        return in_chunks(self.model, self.model.basis, states)  # type: ignore[arg-type]

    def _iterate(self, reward: Tensor, tolerance: float) -> Tensor:
        """Policy iteration in Newton's form, which can reuse a factorisation while that still works well."""
        discount, scale, last = self.model.discount, self.model.scale, torch.inf
        for _ in range(MAX_STEPS):
            q = reward + discount * self.basis @ self.weights.T
            value = soft_value(q, self.allowed, scale)
            gap = self.projection.expect(value[:, None])[..., 0] - self.weights
            residual = float((self.basis @ gap.T).abs().max() / (scale + (1 - discount) * value.abs().max()))
            if residual < tolerance:
                return q
            if not residual < 1e12:
                break
            if self._factors is None or residual > last / 4:
                step = self.projection.step(log_policy(q, self.allowed, scale).exp(), discount)
                self._factors = torch.linalg.lu_factor(identity_like(step) - discount * step)
                gap = self.projection.expect(value[:, None])[..., 0] - self.weights  # `step` may raise ridges
            move = torch.linalg.lu_solve(*self._factors, gap.reshape(-1, 1))
            self.weights, last = self.weights + move.view_as(gap), residual
        raise ConvergenceError(
            "Policy iteration on the observed transitions did not settle. The change may lead to states or "
            "choices that the data do not show. Try a smaller one, or a model with transitions, such as NFXP."
        )

    def _visits(self, policy: Tensor) -> Tensor:
        """Expected visits [S] from the start: the derivative of the policy's worth in each state's flow."""
        projection = copy(self.projection)  # so long a view may need higher ridges than the values do
        projection.regressions = [copy(each) for each in projection.regressions]
        with torch.inference_mode(False), torch.enable_grad():
            flows = torch.zeros_like(self.start[:, None], requires_grad=True)
            later = self.basis @ projection.evaluate(policy, flows, PATIENCE)[..., 0].T
            (visits,) = torch.autograd.grad(self.start @ (policy * later).sum(1), flows)
        return self.start + PATIENCE * visits[:, 0]
