"""The likelihood of the choices, as a loss for a network."""

from collections.abc import Callable

from torch import Tensor

from irl_lightning.data import Rows
from irl_lightning.dp import log_policy
from irl_lightning.estimators.base import Estimator
from irl_lightning.estimators.common.stages import Descent, Player
from irl_lightning.nets.functions import Network, Table


def choice_loss(q: Tensor, rows: Rows, share: Tensor, scale: float) -> Tensor:
    """−E[log π(a|s)], for q [S, A] on the rows' states."""
    return -share @ log_policy(q, rows.available, scale)[rows.index, rows.action]


def policy_loss(q: Callable[[Tensor], Tensor], rows: Rows, share: Tensor, scale: float) -> Tensor:
    """The same for a function q of the state, which is spared the next states."""
    log_p = rows.at(rows.index, lambda states, available: log_policy(q(states), available, scale))
    return -share @ log_p.gather(1, rows.action[:, None])[:, 0]


def policy_descent(
    name: str, model: Estimator, network: Network | Table, *, hold_out: bool = True
) -> Descent:
    """Train a network's outputs as the logits of the choices."""

    def loss(batch: Rows, share: Tensor) -> Tensor:
        return policy_loss(lambda states: network(model.encode(states)), batch, share, 1.0)

    def score(rows: Rows, share: Tensor) -> Tensor:
        return model.all_reduce(loss(rows, share))

    return Descent(name, [Player("policy", network, loss)], score, lambda: None, hold_out=hold_out)
