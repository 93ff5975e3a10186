"""Deep PQR: Geng, Nassif, Manzanares, Reppen and Sircar (2020). The policy, then Q, then the reward.

1. π maximises the likelihood of the choices.
2. Q(s,a*) = r*(s) + βE[V(s′) | s,a*], where V = Q(·,a*) − log π(a*|·), by fitted iteration.
3. r(s,a) = Q(s,a) − βE[V(s′) | s,a], by regression.

Each step is a term of the loss, on the stopped results of those before it.
"""

from torch import Tensor

from irl_lightning.data.batch import Batch
from irl_lightning.losses.terms import choice_term, mean, value_term


def deep_pqr_loss(
    q: Tensor,
    next_value: Tensor,
    expected_value: Tensor,
    batch: Batch,
    *,
    discount: float,
    anchor_action: int,
    anchor_reward: Tensor | float = 0.0,
    variance: Tensor | float = 1.0,
) -> dict[str, Tensor]:
    """The terms `choice`, `anchor_q` and `value`, one for each step.

    Args:
        q: Q(s,·), [N, A].
        next_value: V(s′), [N]. It gets no gradient.
        expected_value: EV(s,·), [N, A].
        anchor_reward: r*, a number or [N].
        variance: What the squared terms are divided by, to weigh about as much as the choices do.
    """
    td_error = anchor_reward + discount * next_value.detach() - q[:, anchor_action]
    return {
        "choice": choice_term(q, batch),
        "anchor_q": anchor_q_term(td_error, batch.actions == anchor_action, batch) / variance,
        "value": value_term(expected_value, next_value, batch) / variance,
    }


def anchor_q_term(td_error: Tensor, anchored: Tensor, batch: Batch) -> Tensor:
    """½ E[anchored · td_error²] over the rows whose outcome is known. Each tensor is [N].

    `anchored` marks the anchor's rows. For continuous actions it is a kernel of the distance from the anchor.
    """
    return 0.5 * mean(batch.has_next * anchored * td_error.square(), batch)
