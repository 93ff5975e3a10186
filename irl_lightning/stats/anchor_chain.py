"""Whether taking the anchor again and again leads out of the data.

An anchored reward rests on the value of doing just that. The chain here follows the anchor's own rows: from
a row's next state it goes on with the rows that start nearest to it. If the anchor leads where agents seldom
take it, the chain piles up on the few rows at that edge, and the values rest on those alone.
"""

import torch
from torch import Tensor

NEIGHBOURS, MOVES = 5, 60


def effective_rows(here: Tensor, there: Tensor, counts: Tensor, goes_on: Tensor, discount: float) -> float:
    """As many equally weighted rows as would be worth the discounted visits of that chain.

    Args:
        here: Features [N, F] of the states where the anchor was taken. `there` are those of the next states.
        counts: The observations [N] that each row stands for.
        goes_on: Whether each row [N] has a next state.
    """
    distances = torch.cdist(there, here)
    nearest, position = distances.topk(min(NEIGHBOURS, len(here)), 1, largest=False)
    last = (counts[position].cumsum(1)[:, :-1] < NEIGHBOURS).sum(1, keepdim=True)
    reach = nearest.gather(1, last)  # of so many observations, which may all be in one row
    # The slack lets all the rows of a state that recurs count alike.
    moves = (distances <= reach + 1e-3 * distances.mean()) * counts
    moves = moves * (discount * goes_on / moves.sum(1))[:, None]
    visits = mass = counts / counts.sum()
    for _ in range(MOVES):
        mass = mass @ moves
        visits = visits + mass
    return float(visits.sum().square() / (visits.square() / counts).sum())
