"""TD-CCP: Adusumilli and Eckardt, a utility φ(s,a)ᵀθ without a transition model.

With e = −σ log π̂ from a first stage, temporal-difference learning gives

    h(s,a) = φ(s,a) + βE[h(s′,a′) | s,a]        g(s,a) = βE[e(s′,a′) + g(s′,a′) | s,a]

and θ maximises the likelihood of π ∝ exp((hᵀθ + g)/σ). The next action a′ is averaged out under π̂.
"""

from typing import Any

import torch
from torch import Tensor, nn

from irl_lightning.data import Rows
from irl_lightning.estimators.arguments import UtilityArgument, check_option
from irl_lightning.estimators.base import Estimator
from irl_lightning.estimators.first_stage import FirstStage, check_first_stage
from irl_lightning.estimators.likelihood import entropy, fit_logit
from irl_lightning.estimators.next_value import NextValue, at_next, regression_descent
from irl_lightning.estimators.projection import Projection, check_transitions
from irl_lightning.estimators.stages import ClosedForm, Player, Stage
from irl_lightning.nets.basis import Splines
from irl_lightning.nets.functions import multilayer_perceptron
from irl_lightning.nets.inputs import OneHot, Standardise
from irl_lightning.nets.utility import Utility


def policy_flows(offset: Tensor, features: Tensor, log_policy: Tensor, scale: float) -> Tensor:
    """φ and e averaged under π̂, side by side: [S, K + 1]. The utility's known part joins e."""
    policy = log_policy.exp()
    known = (policy * offset).sum(1) + scale * entropy(log_policy)
    return torch.cat([(policy[..., None] * features).sum(1), known[:, None]], 1)


def td_values(flows: Tensor, policy: Tensor, futures: Tensor, discount: float) -> Tensor:
    """h and e + g averaged under π̂, from their expectations `futures` [S, A, K + 1]: the TD target at s′."""
    return flows + discount * (policy[..., None] * futures).sum(1)


class TDCCP(Estimator):
    """The parameters of a linear utility, on continuous or discrete states.

    Args:
        discount: β, at least 0 and below 1.
        utility: An expression per action, linear in `parameters`; or a module from raw states to utilities.
        parameters: The utility's parameters, by name.
        method: "linear" solves the TD fixed point on a basis. "avi" adds the features of a network that is
            trained by approximate value iteration.
        basis: "splines" (the state, its products, linear splines and the utility's features) or "tabular".
        first_stage: "logit" (second order), "frequency", "network", or your own module from the
            standardised state to features.
        network: Your own module for "avi", from the standardised state to features.
        scale: σ, the scale of the shocks.
    """

    theta: Tensor  # [K]
    future_weights: Tensor  # [A, p, K + 1]: h − φ and g are β · basis @ future_weights
    feature_units: Tensor  # [2, A·K]: centre and inverse spread of the utility's features in the basis

    def __init__(
        self,
        *,
        discount: float,
        utility: UtilityArgument,
        parameters: dict[str, float] | None = None,
        method: str = "linear",
        basis: str = "splines",
        first_stage: str | nn.Module | None = None,
        network: nn.Module | None = None,
        scale: float = 1.0,
    ) -> None:
        super().__init__(locals())
        check_option("method", method, ["linear", "avi"])
        check_option("basis", basis, ["splines", "tabular"])
        self.tabular = basis == "tabular"
        if first_stage is not None:
            check_first_stage(self.given["first_stage"])
        if method == "linear" and network is not None:
            raise ValueError("network is only used by method='avi'. Set that, or leave network out.")
        if method == "avi" and self.tabular:
            raise ValueError(
                "basis='tabular' already spans every function of the state; use method='linear'."
            )

    def build(self) -> None:
        self.utility = Utility(self.given["utility"], self.given["parameters"], self.schema)
        if not self.utility.linear:
            raise ValueError("TDCCP needs a utility that is linear in its parameters; NFXP takes others.")
        kind = self.given["first_stage"]
        self.first_stage = FirstStage(
            kind if kind is not None else "frequency" if self.tabular else "logit", self.schema
        )
        inputs = Standardise(self.schema)
        self.fixed = OneHot() if self.tabular else Splines(inputs)
        self.network = None
        if self.given["method"] == "avi":
            trunk = self.given["network"]
            trunk = multilayer_perceptron(inputs.size) if trunk is None else trunk
            self.network = NextValue(inputs, len(self.schema.actions), len(self.utility.names) + 1, trunk)
        self.register_buffer("theta", self.utility.start.clone())
        for name in ("future_weights", "feature_units"):
            self.register_buffer(name, torch.empty(0, dtype=torch.float64))

    def prepare(self, rows: Rows) -> None:
        check_transitions(rows)
        self.utility.check(rows.states)
        self.first_stage.prepare(rows)
        self.fixed.prepare(rows)
        features = self._features(rows.states)[1].flatten(1)
        spread = features.std(0, correction=0)
        varies = spread > 1e-12 * features.abs().amax(0)
        self.feature_units = torch.stack([features.mean(0), torch.where(varies, 1 / spread, 0.0)])
        size = self.basis(rows.states[:1]).shape[1]
        self.future_weights = features.new_zeros(len(self.schema.actions), size, len(self.theta) + 1)
        self._converged = False

    def _features(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """The utility's known part [n, A] and φ [n, A, K], without autograd, so that ONNX can follow."""
        offset = self.utility(states, torch.zeros_like(self.theta))
        units = torch.ones_like(self.theta).diag()
        return offset, torch.stack([self.utility(states, unit) - offset for unit in units], 2)

    def basis(self, states: Tensor) -> Tensor:
        parts = [torch.ones_like(states[:, :1]), self.fixed(states)]
        if not self.tabular:
            centre, gain = self.feature_units
            parts.append((self._features(states)[1].flatten(1) - centre) * gain)
        if self.network is not None:
            parts.append(self.network.network.hidden(states))
        return torch.cat(parts, 1)

    def forward(self, states: Tensor) -> tuple[Tensor, Tensor]:
        reward = self.utility(states, self.theta)
        weights = self.future_weights @ torch.cat([self.theta, torch.ones_like(self.theta[:1])])
        return reward + self.discount * self.basis(states) @ weights.T, reward

    def knows(self, states: Tensor) -> Tensor:
        return self.fixed(states).sum(1) > 0 if self.tabular else super().knows(states)

    def begin(self) -> None:
        if self.network is not None and self.findings:  # a resumed fit needs its targets again
            with torch.no_grad():
                self.solve()

    def stages(self) -> list[Stage]:
        stages = [*self.first_stage.stages(self), ClosedForm("td", self.solve)]
        if self.network is not None:
            # After each round of regressions the last layer jumps to its fixed point, which the iteration
            # itself would approach at rate β.
            stages.append(regression_descent(Player("avi", self.network, self.avi_loss), self, self.solve))
        return stages

    def solve(self) -> dict[str, Tensor]:
        """The TD fixed point on the basis, then θ by pseudo-likelihood."""
        rows = self.rows
        offset, features = self._features(rows.states)
        log_policy = self.first_stage.log_policy(rows.states, rows.available)
        policy, flows = log_policy.exp(), policy_flows(offset, features, log_policy, self.scale)
        basis, weight = self.basis(rows.states), rows.weight * self.size / self.mass
        projection = Projection(basis, rows, weight, self.total, exact=self.tabular)
        # The ridge is chosen for V, which needs θ: the static logit's θ serves at first.
        values, fit = (
            flows,
            fit_logit(offset, features, rows.counts(), rows.available, self.scale, self.total),
        )
        for _ in range(1 if self.tabular else 2):
            projection.tune(values[:, :-1] @ fit.theta + values[:, -1])
            self.future_weights = projection.evaluate(policy, flows, self.discount)
            futures = (basis @ self.future_weights).transpose(0, 1)
            values = td_values(flows, policy, futures, self.discount)
            h, g = features + self.discount * futures[..., :-1], offset + self.discount * futures[..., -1]
            fit = fit_logit(g, h, rows.counts(), rows.available, self.scale, self.total)
        self.theta, self._converged = fit.theta, fit.converged
        if self.network is not None:
            self.network.rescale(values, rows, self.total)
            self.freeze_target()
            self._values = values
        return {}

    def avi_loss(self, batch: Rows, share: Tensor) -> Tensor:
        """Regress the previous round's h and e + g at s′ on (s,a)."""
        assert self.network is not None
        values = self._values if self.full_batch else self.target.values(batch)
        return self.network.loss(at_next(values, batch), batch, share)

    @torch.no_grad()
    def values(self, rows: Rows) -> Tensor:
        log_policy = self.first_stage.log_policy(rows.states, rows.available)
        flows = policy_flows(*self._features(rows.states), log_policy, self.scale)
        futures = (self.basis(rows.states) @ self.future_weights).transpose(0, 1)
        return td_values(flows, log_policy.exp(), futures, self.discount)

    def describe(self) -> dict[str, Any]:
        return {
            "identification": "The utility's form pins the reward down.",
            "params": dict(zip(self.utility.names, self.theta.tolist(), strict=True)),
            "converged": self._converged,
        }
