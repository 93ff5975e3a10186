"""Adversarial IRL: Fu, Luo and Levine (2018). A discriminator tells the expert's moves from a generator's.

min_{g,h}  −Σ_expert log D − Σ_generator log(1 − D)        logit D = (g + βE[h(s′)|s,a] − h(s))/σ − log π(a|s)

Then the generator π becomes soft-optimal for g, and so on until the discriminator has nothing left to gain.
The reward is g. The generator's rollouts enter by their exact occupancy on the grid, which is their
zero-variance form. Two things differ from the paper:

- The rollouts restart at every row of the data and take one step. Both sides then visit the same states, so
  a panel's time limit gives the discriminator no clue, and each round aims straight at the expert's policy.
- h(s′) is averaged over the model's transitions, so that g can be the true reward when moves are random.

That is the method on a grid. With an environment it samples as the paper does: see `adversarial.py`.
"""

import inspect
from functools import update_wrapper
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from irl_lightning.data import Rows
from irl_lightning.data.base import DecisionData
from irl_lightning.estimators.planning.adversarial import OnlineAIRL
from irl_lightning.estimators.structural.base import Structural
from irl_lightning.finite.grids import check_columns
from irl_lightning.finite.problem import PolicyEvaluation
from irl_lightning.finite.reward_search import RewardLoss, RewardSearch
from irl_lightning.fitting.lifetimes import check_lifetime
from irl_lightning.settings.arguments import (
    NetworkArgument,
    NetworkChoice,
    TransitionsArgument,
    UtilityArgument,
)
from irl_lightning.settings.optimizers import OptimizerArgument, SchedulerArgument

GRID_SETTINGS = ("utility", "parameters", "transitions", "fixed", "bins", "horizon")


def discriminator_logit(
    reward: Tensor,
    potential: Tensor,
    next_potential: Tensor,
    log_policy: Tensor,
    discount: float,
    scale: float,
) -> Tensor:
    """The log-odds [S, A] that a move is the expert's; `potential` is h [S], and all else is [S, A]."""
    return (reward + discount * next_potential - potential[:, None]) / scale - log_policy


def discriminator_loss(logit: Tensor, expert: Tensor, generator: Tensor) -> Tensor:
    """The cross-entropy, for each side's occupancy [S, A]."""
    return (expert * softplus(-logit) + generator * softplus(logit)).sum()


class AIRL(Structural):
    """Adversarial IRL: on a finite state space with an exact generator, or on any with an `env`.

    With an `env` it is a neural estimator like `GAIL`, and the object that you get is not of this class.

    Args:
        discount: β, at least 0 and below 1.
        reward: "linear" (in the state and in bumps spread over it), "neural", or your own module from
            the standardised state to features. With an `env` the default stands for "neural", since there
            is no grid to spread bumps over.
        state_only: Whether the reward is the same for every action.
        utility: An expression per action, in place of a free reward. It gets no standard errors.
        parameters: The utility's parameters and their start values.
        transitions: "frequency", an `Increments`, a `Factors`, one matrix per action, or a `FiniteMDP`.
        fixed: Parameters to hold at given values.
        bins: For each continuous column, a number of cells or their edges.
        scale: σ, the scale of the shocks.
        env: A Gymnasium environment: its id, a function that makes it, or the environment itself, single or
            vectorised. Its rewards are never read. It takes the place of `transitions` and `bins`, and
            allows images and continuous actions, but no `utility`.
        q: With an `env`: "neural", `nets.MLP`, `nets.CNN`, or your own module, for the generator.
        lr: With an `env`: the learning rate. By default it is 0.002, and falls at the end.
        weight_decay: With an `env`: the optimiser's weight decay.
        optimizer: With an `env`: makes the optimiser from the parameters. By default AdamW.
        lr_scheduler: With an `env`: makes a scheduler, or Lightning's config of one, from the optimiser.
        horizon: The number of periods in a life, if finite. The time column then joins the state, and its
            earliest value is the first period.
    """

    online_settings = ("q", "lr", "weight_decay", "optimizer", "lr_scheduler")

    def __new__(cls, *args: Any, **settings: Any) -> Any:
        defaults = inspect.signature(AIRL.__init__).parameters
        online = settings.get("env") is not None
        for name in GRID_SETTINGS if online else cls.online_settings:
            given, default = settings.get(name, defaults[name].default), defaults[name].default
            if cls is AIRL and not (isinstance(given, type(default)) and given == default):
                raise ValueError(
                    f"{name} is for AIRL on a grid, and does not go with `env`. Leave one of them out."
                    if online
                    else f"{name} is for AIRL with an `env`. Give one, or leave {name} out."
                )
        if cls is not AIRL or not online:
            return super().__new__(cls)
        if settings.get("reward") == "linear":
            del settings["reward"]
        return OnlineAIRL(
            *args, **{name: item for name, item in settings.items() if name not in GRID_SETTINGS}
        )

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
        env: Any = None,
        q: NetworkArgument = "neural",
        lr: float | None = None,
        weight_decay: float | None = None,
        optimizer: OptimizerArgument | None = None,
        lr_scheduler: SchedulerArgument | None = None,
        horizon: int | None = None,
    ) -> None:
        if env is not None or q != "neural" or {lr, weight_decay} != {None} or optimizer or lr_scheduler:
            raise ValueError("A subclass of AIRL works on a grid. For `env` and its settings, subclass GAIL.")
        super().__init__(discount, utility, parameters, transitions, fixed, bins, scale=scale)
        self.lifetime = check_lifetime(horizon)
        self.estimation = RewardSearch(utility, parameters, fixed, reward, state_only)
        self.free_form, self.state_only = NetworkChoice(reward), state_only

    def check_data(self, data: DecisionData) -> None:
        check_columns(type(self).__name__, data.schema)

    def prepare(self, rows: Rows) -> None:
        super().prepare(rows)
        self._correction = torch.zeros_like(self.counts[:, 0], requires_grad=True)

    def round_loss(self, current: PolicyEvaluation) -> tuple[RewardLoss, list[Tensor]]:
        problem, resolvent = current.problem, current.resolvent
        visits = problem.counts.sum(1)
        generator = visits[:, None] * current.policy
        # An unavailable action has no mass on either side, so any finite logit will do.
        log_policy = problem.log_policy(self.q_table).masked_fill(~problem.available, 0.0)

        def loss(reward: Tensor) -> Tensor:
            # h is a free table, measured from the generator's own value of g. It then keeps pace with g,
            # which it would otherwise trail by some 1/(1 − β) steps.
            correction = self._correction * (1 + visits).rsqrt()
            potential = resolvent.solve((current.policy * reward).sum(1) + current.shocks)
            potential = potential + self.scale * correction
            later = self.grid.transitions.expect(potential)
            logit = discriminator_logit(reward, potential, later, log_policy, self.discount, self.scale)
            # Near D = ½ the cross-entropy has half the likelihood's slope, which would double the priors.
            return 2 * discriminator_loss(logit, problem.counts, generator) + correction.square().sum() / 2

        return loss, [self._correction]


# The command line and `inspect` read a class's arguments from its `__new__`, if it has one.
update_wrapper(AIRL.__new__, AIRL.__init__, assigned=("__annotations__",))
