"""Neural-network efficient estimation: Nguyen (2025). Nested pseudo-likelihood, with a network for V_π.

Each round fits the network to the policy-evaluation equation under the transitions,

    min mean_s ( V(s) − Σ_a π(a|s) (r(s,a;θ) − σ log π(a|s) + βE[V(s′)|s,a]) )²

then maximises the likelihood of Q = r(θ) + βFV over θ, and updates π. The last layer is solved in closed
form, so V follows θ without further training.
"""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor, nn

from irl_lightning.data import Rows
from irl_lightning.estimators.structural.base import Structural
from irl_lightning.finite.approximate import check_approximation, relevance, unsaturated
from irl_lightning.finite.problem import PolicyEvaluation, Problem
from irl_lightning.fitting.lifetimes import check_lifetime
from irl_lightning.nets.inputs import Standardise
from irl_lightning.nets.network import Network
from irl_lightning.parametric.estimation import Inference
from irl_lightning.settings.arguments import NetworkChoice, TransitionsArgument, UtilityArgument
from irl_lightning.stats.likelihood import Maximum, entropy

MAX_ROUNDS = 200
TRAINING_ROUNDS = 3  # after these the hidden layers stand still, so that the rounds have a fixed point
STEPS = 40
RIDGE = 1e-7


def evaluation_design(problem: Problem, policy: Tensor, basis: Tensor) -> Tensor:
    """(I − βF_π) basis: the flows [S, p] of which the basis functions are the values."""
    return basis - (policy[..., None] * problem.future(basis)).sum(1)


class Evaluation(PolicyEvaluation):
    """`PolicyEvaluation`, with V_π the combination of a basis [S, p] that best meets the equation."""

    def __init__(self, problem: Problem, log_policy: Tensor, basis: Tensor, weight: Tensor) -> None:
        # The parent's constructor is passed over: its exact solve is what the network replaces.
        self.problem, self.policy, self.basis = problem, log_policy.exp(), basis
        self.shocks = problem.scale * entropy(log_policy)
        self.design = evaluation_design(problem, self.policy, basis)
        root = weight.sqrt()[:, None]
        weighted = root * self.design.detach()
        # The constant comes first. It needs a weight of order 1/(1 − β), so the ridge spares it.
        ridge = RIDGE * torch.eye(basis.shape[1], dtype=torch.float64)[1:]
        orthogonal, triangular = torch.linalg.qr(torch.cat([weighted, ridge]))
        self.last_layer = torch.linalg.solve_triangular(
            triangular, (root * orthogonal[: len(root)]).T, upper=True
        )

    def later(self, flows: Tensor) -> Tensor:
        return self.problem.future(self.basis @ (self.last_layer @ flows))

    def flows(self, theta: Tensor) -> Tensor:
        """The flow under π and its slopes in θ, [S, 1 + K]: the network must value them all."""
        flow = (self.policy * self.problem.reward(theta)).sum(1) + self.shocks
        return torch.cat([flow[:, None], (self.policy[..., None] * self.problem.features(theta)).sum(1)], 1)

    def residual(self, flows: Tensor) -> Tensor:
        """At the best last layer, whose own response to the hidden layers is of second order."""
        return self.design @ (self.last_layer @ flows) - flows


def train(trunk: nn.Module, evaluate: Callable[[], Evaluation], flows: Tensor, weight: Tensor) -> None:
    """Fit the hidden layers to the policy-evaluation equations of flows [S, k]."""
    parameters = [parameter for parameter in trunk.parameters() if parameter.requires_grad]
    if not parameters:
        return
    spread = (weight @ (flows - weight @ flows).square() + 1e-6 * weight @ flows.square()).clamp(min=1e-300)
    optimizer = torch.optim.LBFGS(parameters, max_iter=STEPS, history_size=20, line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        optimizer.zero_grad()
        # The log gives small residuals a slope that L-BFGS still follows, down to the floor.
        loss = ((weight @ evaluate().residual(flows).square() / spread).mean() + 1e-9).log()
        loss.backward()
        return loss

    optimizer.step(closure)


@torch.no_grad()  # L-BFGS turns gradients on for its own steps
def neural_pseudo_likelihood(
    problem: Problem, trunk: nn.Module, inputs: Tensor, log_policy: Tensor, theta: Tensor
) -> tuple[Maximum, float]:
    """θ̂, and the root mean square of the policy-evaluation residual."""
    few, kept = problem.thinned()
    weight, few_weight = relevance(problem), relevance(few)

    def evaluate(on: Problem, at: Tensor | slice, weight: Tensor) -> Evaluation:
        features = torch.cat([inputs[at], trunk(inputs[at]).flatten(1), on.regressors()], 1)
        basis = torch.cat([torch.ones_like(features[:, :1]), features - weight @ features], 1)
        return Evaluation(on, log_policy[at], basis, weight)

    on_few = partial(evaluate, few, kept, few_weight)
    for rounds in range(1, MAX_ROUNDS + 1):
        if rounds <= TRAINING_ROUNDS:
            train(trunk, on_few, on_few().flows(theta), few_weight)
        evaluation = evaluate(problem, slice(None), weight)
        fit = evaluation.fit(theta)
        theta, log_policy = fit.theta, problem.log_policy(evaluation.q(fit.theta))
        settled = bool((log_policy.exp() - evaluation.policy).abs().max() < 1e-7)
        if settled or (rounds > TRAINING_ROUNDS and not fit.converged):
            break
    flow = evaluation.flows(theta)[:, 0]
    problem.guess = evaluation.basis @ (evaluation.last_layer @ flow)
    residual = float(weight @ evaluation.residual(flow).square()) ** 0.5
    return replace(fit, converged=fit.converged and settled, iterations=rounds), residual


class NNES(Structural):
    """Close to NFXP's estimate, with a network in place of NPL's linear solve over the states.

    Args:
        discount: β, at least 0 and below 1.
        utility: An expression per action; or a module from raw states to utilities.
        parameters: The parameters' names and start values.
        transitions: "frequency", an `Increments`, a `Factors`, one matrix per action, or a `FiniteMDP`. Or
            "learned", which needs no grid: a regression on the data's states, for continuous or many columns.
        network: Your own module from the standardised state to the features under V's last layer. A copy
            of it is trained.
        first_stage: "logit" (smooth), "frequency", "network", or your own module.
        fixed: Parameters to hold at given values.
        bins: For each continuous column, a number of cells or their edges.
        errors: "bhhh", "hessian", "cluster", "corrected" or "bootstrap".
        draws: How many times the bootstrap resamples the ids.
        scale: σ, the scale of the shocks.
        horizon: The number of periods in a life, if finite. The time column then joins the state, and its
            earliest value is the first period.
    """

    learns_moves = True

    def __init__(
        self,
        *,
        discount: float,
        utility: UtilityArgument,
        parameters: dict[str, float] | None = None,
        transitions: TransitionsArgument = "frequency",
        network: nn.Module | None = None,
        first_stage: str | nn.Module = "logit",
        fixed: dict[str, float] | None = None,
        bins: dict[str, int | list[float]] | None = None,
        errors: str = "bhhh",
        draws: int = 200,
        scale: float = 1.0,
        horizon: int | None = None,
    ) -> None:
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
            first_stage=first_stage,
        )
        self.lifetime = check_lifetime(horizon)
        self.network = NetworkChoice(network)
        if not isinstance(self.network.value, nn.Module | None):
            raise ValueError(f"network must be a torch.nn.Module, or None for the default; got {network!r}.")

    def maximise(self, problem: Problem, rows: Rows) -> Maximum:
        inputs, own = Standardise(self.schema), self.network.value
        inputs.check(problem.available.numel())
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self.data.shuffle_seed)
            trunk = Network(
                replace(self.schema, parts=()), 1, "neural" if own is None else deepcopy(own).float()
            ).encoder
            assert trunk is not None
            # The last layer takes differences of nearly equal features, which float32 would drown.
            maximum, self.estimation.details["Policy-evaluation residual"] = neural_pseudo_likelihood(
                problem,
                trunk.double().eval(),
                inputs(problem.states),
                self.first_policy(problem, rows),
                unsaturated(problem, self.theta) if problem.guess is None else self.theta,
            )
        return maximum

    def basis(self, states: Tensor) -> Tensor:
        """Return the features [n, p] on which the moves were learned."""
        assert self.futures is not None
        return self.futures.basis(states)

    def infer(self) -> Inference:
        if self.futures is not None:
            return self.learned_fit.infer("Give network a wider module, or use SEES.")
        return check_approximation(self, super().infer(), "Give network a wider module, or use NPL.")
