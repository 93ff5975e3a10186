"""GLADIUS: Kang, Yoganarasimhan and Jain (2025), a min-max between a Q-function and an expected value.

    min_Q max_EV  −E[log π(a|s)] + λ E[ 1{a = a*} ( (r* + βV(s′) − Q(s,a))² − β²(V(s′) − EV(s,a))² ) ]

The subtracted square takes the variance of V(s′) out of the squared TD error.
"""

from torch import Tensor

from irl_lightning.data.batch import Batch
from irl_lightning.losses.terms import choice_term, mean, value_term


def gladius_loss(
    q: Tensor,
    next_value: Tensor,
    expected_value: Tensor,
    batch: Batch,
    *,
    discount: float,
    anchor_action: int,
    anchor_reward: Tensor | float = 0.0,
    bellman_weight: float = 0.5,
    variance: Tensor | float = 1.0,
    mean_gap: Tensor | float = 0.0,
) -> dict[str, Tensor]:
    """The Q-player's terms `choice` and `bellman`, and the EV-player's `value`.

    The EV-player's ascent is a regression on V(s′). It runs over all actions, which the reward needs.

    Args:
        q: Q(s,·), [N, A].
        next_value: V(s′), [N], with its gradient: the Q-player moves it in both squares.
        expected_value: EV(s,·), [N, A].
        anchor_reward: r*, a number or [N].
        variance: What the squared terms are divided by, to weigh about as much as the choices do.
        mean_gap: A running mean of EV(s,a*) − (Q(s,a*) − r*)/β over the anchor's rows, which is zero at the
            saddle point. Taking it off EV lets the Q-player correct the level of Q at the full rate, and not
            at 1 − β of it while bending the policy.
    """
    td_error = anchor_reward + discount * next_value - q[:, anchor_action]
    surprise = discount * (next_value - expected_value[:, anchor_action].detach() + mean_gap)
    bellman = bellman_term(td_error, surprise, batch.actions == anchor_action, batch)
    return {
        "choice": choice_term(q, batch),
        "bellman": bellman_weight * bellman / variance,
        "value": value_term(expected_value, next_value, batch) / variance,
    }


def bellman_term(td_error: Tensor, surprise: Tensor, anchored: Tensor, batch: Batch) -> Tensor:
    """E[anchored · (td_error² − surprise²)] over the rows whose outcome is known. Each tensor is [N].

    `anchored` marks the anchor's rows. For continuous actions it is a kernel of the distance from the anchor.
    """
    return mean(batch.has_next * anchored * (td_error.square() - surprise.square()), batch)
