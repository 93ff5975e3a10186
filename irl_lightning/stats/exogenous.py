"""States made of a market that actions do not move, and a record of the last action.

There, a row's next market state shows what would have followed every action, not only the one taken. The
noise in V(s′) is then the same for all actions, and drops out of the differences that choices depend on.
"""

from dataclasses import dataclass, replace

import torch
from scipy.special import fdtrc
from torch import Tensor

from irl_lightning.data import Rows, Schema
from irl_lightning.stats.likelihood import outer

SIGNIFICANCE = 0.001
MIN_MOVES = 30  # of each action, per state column


@dataclass
class LastAction:
    columns: Tensor  # [L]: the state columns that only record the last action
    values: Tensor  # [A, L]: what each action sets them to

    def forget(self, states: Tensor) -> Tensor:
        """The states without the record, which says nothing about the next state."""
        return states.index_copy(1, self.columns, self.values[:1].expand(len(states), -1))

    def every_action(self, rows: Rows) -> tuple[Rows, Rows, Tensor]:
        """On one larger table of states: the rows, a move for each row and action, and each move's row."""
        n_actions, source = len(self.values), rows.continues.nonzero()[:, 0]
        reached, position = rows.next_index[source].unique(return_inverse=True)
        after = rows.states[reached]
        copies = [after.index_copy(1, self.columns, values.expand(len(after), -1)) for values in self.values]
        states = torch.cat([rows.states, *copies])
        available = rows.available.new_ones(len(states), n_actions)
        action = torch.arange(n_actions, device=source.device).repeat_interleave(len(source))
        next_index = len(rows.states) + action * len(after) + position.repeat(n_actions)
        source = source.repeat(n_actions)
        always, weight = rows.continues[source], rows.weight[source]
        moves = Rows(
            states, available, rows.index[source], action, next_index, always, always, weight, weight, weight
        )
        return replace(rows, states=states, available=available), moves, source


def find_last_action(rows: Rows, schema: Schema, rescale: float) -> LastAction | None:
    """The record's columns, if there are any and the data show no action moving another column."""
    n_actions, moved = rows.available.shape[1], rows.continues
    here, after = rows.states[rows.index[moved]], rows.states[rows.next_index[moved]]
    action, weight = rows.action[moved], rows.weight[moved] * rescale
    if not rows.available.all() or (rows.has_next & ~moved).any():
        return None
    if torch.bincount(action, weight, n_actions).min() < MIN_MOVES * here.shape[1]:
        return None
    values = torch.stack([after[action == a][0] for a in range(n_actions)])
    recorded = (after == values[action]).all(0) & (values != values[0]).any(0)
    if not recorded.any():
        return None
    labels = torch.tensor([name in schema.categories for name in schema.state])
    market, later = (_inputs(states[:, ~recorded], labels[~recorded]) for states in (here, after))
    one = torch.ones_like(weight[:, None])
    suspects = torch.cat([_inputs(action[:, None].double(), torch.tensor([True])), here[:, recorded]], 1)
    suspects = (suspects[:, :, None] * torch.cat([one, market], 1)[:, None]).flatten(1)
    controls = torch.cat([one, market, market**2, market**3], 1)
    targets = torch.cat([later, later**2], 1)
    if smallest_p_value(targets, controls, suspects, weight) * targets.shape[1] < SIGNIFICANCE:
        return None
    return LastAction(recorded.nonzero()[:, 0], values[:, recorded])


def _inputs(states: Tensor, labels: Tensor) -> Tensor:
    parts = [states[:, :0]]
    for column, is_label in zip(states.T, labels, strict=True):
        scaled = (column - column.mean()) / column.std().clamp(min=1e-300)
        parts.append((column[:, None] == column.unique()[1:]).double() if is_label else scaled[:, None])
    return torch.cat(parts, 1)


def smallest_p_value(targets: Tensor, controls: Tensor, suspects: Tensor, weight: Tensor) -> float:
    """Return the least p-value of F tests, one a target, that the suspects add nothing to the controls."""

    def residual(design: Tensor) -> tuple[Tensor, int]:
        gram = outer(weight, design)
        fit = (
            design
            @ torch.linalg.pinv(gram, hermitian=True, rtol=1e-11)
            @ (design.T @ (weight[:, None] * targets))
        )
        return weight @ (targets - fit).square(), int(
            torch.linalg.matrix_rank(gram, hermitian=True, rtol=1e-11)
        )

    (before, few), (after, many) = residual(controls), residual(torch.cat([controls, suspects], 1))
    spare = float(weight.sum()) - many
    if many == few or not targets.shape[1]:
        return 1.0
    statistic = (before - after) / (many - few) / (after / spare + 1e-10)
    return float(fdtrc(many - few, spare, max(float(statistic.max()), 0.0))) if spare > 0 else 0.0
