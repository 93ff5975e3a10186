"""Maximum causal entropy: Ziebart (2010). The least committed policy with the expert's feature counts.

max_r  Σ counts(s,a) r(s,a) − Σ starts(s) V_r(s)

The gradient is the expert's count of the features ∂r/∂θ, less the soft-optimal policy's discounted count
from `starts`. Discounting each id from its first row would waste the late rows, and would set a panel that
is cut short against a policy that goes on. So every row counts once, and `starts` are those whose discounted
visits come to just these rows. The objective is then σ times the log-likelihood of the choices, and with a
utility the estimate is NFXP's.
"""

from torch import Tensor, nn

from irl_lightning.data.base import DecisionData
from irl_lightning.dp import Transitions, soft_fixed_point
from irl_lightning.estimators.structural.base import Structural
from irl_lightning.finite.grids import check_columns
from irl_lightning.finite.problem import PolicyEvaluation
from irl_lightning.finite.reward_search import RewardLoss, RewardSearch
from irl_lightning.fitting.lifetimes import check_lifetime
from irl_lightning.settings.arguments import NetworkChoice, TransitionsArgument, UtilityArgument


def net_starts(counts: Tensor, transitions: Transitions, discount: float) -> Tensor:
    """Each row starts a path, and hands β of it on to its successor: [S], from counts [S, A].

    Where panels are cut it is negative, which takes back the future that they do not show. A terminal
    row hands nothing on.
    """
    return counts.sum(1) - discount * transitions.push(counts)


def entropy_dual(reward: Tensor, value: Tensor, counts: Tensor, starts: Tensor) -> Tensor:
    """The expert's return less the best soft return, for the reward [S, A] and its soft value [S]."""
    return (counts * reward).sum() - starts @ value


class MaxCausalEntropy(Structural):
    """Matches the expert's discounted feature counts, on a finite state space.

    Args:
        discount: β, at least 0 and below 1.
        reward: "linear" (in the state and in bumps spread over it), "neural", or your own module from
            the standardised state to features.
        state_only: Whether the reward is the same for every action.
        utility: An expression per action, in place of a free reward. It gets no standard errors.
        parameters: The utility's parameters and their start values.
        transitions: "frequency", an `Increments`, a `Factors`, one matrix per action, or a `FiniteMDP`.
        fixed: Parameters to hold at given values.
        bins: For each continuous column, a number of cells or their edges.
        scale: σ, the scale of the shocks.
        horizon: The number of periods in a life, if finite. The time column then joins the state, and its
            earliest value is the first period.
    """

    def __init__(
        self,
        *,
        discount: float,
        reward: str | nn.Module = "linear",
        state_only: bool = False,
        utility: UtilityArgument | None = None,
        parameters: dict[str, float] | None = None,
        transitions: TransitionsArgument = "frequency",
        fixed: dict[str, float] | None = None,
        bins: dict[str, int | list[float]] | None = None,
        scale: float = 1.0,
        horizon: int | None = None,
    ) -> None:
        super().__init__(discount, utility, parameters, transitions, fixed, bins, scale=scale)
        self.lifetime = check_lifetime(horizon)
        self.estimation = RewardSearch(utility, parameters, fixed, reward, state_only)
        self.free_form, self.state_only = NetworkChoice(reward), state_only

    def check_data(self, data: DecisionData) -> None:
        check_columns(type(self).__name__, data.schema)

    def round_loss(self, current: PolicyEvaluation) -> tuple[RewardLoss, list[Tensor]]:
        problem, moves = current.problem, self.grid.transitions
        starts = net_starts(problem.counts, moves, self.discount)

        def loss(reward: Tensor) -> Tensor:
            best = soft_fixed_point(
                moves,
                reward.detach(),
                self.discount,
                scale=self.scale,
                available=problem.available,
                start=problem.guess,
            )
            problem.guess = best.value
            # V's derivative is that of following the best policy, whose adjoint counts its visits.
            flow = (best.policy * (reward - reward.detach())).sum(1)
            value = best.value + moves.resolvent(best.policy, self.discount).solve(flow)
            return -entropy_dual(reward, value, problem.counts, starts) / self.scale

        return loss, []
