"""What a checkpoint remembers of its training rows, and the model's answers there."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from irl_lightning.dp import log_policy
from irl_lightning.estimators.base import Estimator
from irl_lightning.fitting.conclusion import SEEN_STATES
from irl_lightning.inference.abilities import (
    on_grid,
)
from irl_lightning.inference.predictions import predictions
from irl_lightning.inference.states import has_images, in_chunks

SHUFFLED_ROWS, SHORTLIST_ROWS = 512, 128
MEASURED_COLUMNS = 64
NEIGHBOURS = 10
PROBES = 100
USUAL_SHARE = 0.95
DRAWN_COLUMNS = 4
DRAWN_ACTIONS = 6


class Choices(NamedTuple):
    states: Tensor  # [n, D]
    counts: Tensor  # [n, A]
    policy: Tensor  # [n, A]
    caveat: str


class Seen:
    """The training states [n, D], or a sample of them, and the weight [n, A] of each choice there."""

    def __init__(self, model: Estimator) -> None:
        self.model, self.schema = model, model.schema
        self.states, counts = model.seen_states.cpu(), model.seen_counts.cpu()
        self.partial = len(self.states) >= SEEN_STATES
        # Weights that are shares still stand for a row each.
        self.rescale = max(1.0, int((counts > 0).sum()) / float(counts.sum()))
        self.counts = counts * self.rescale
        self.visits = self.counts.sum(1)
        self.has_reward = model.has_reward
        self.images, self.horizon = has_images(self.schema), model.horizon
        names = set() if self.images else set(model.findings.get("columns", self.schema.state))
        self.used = [column for column, name in enumerate(self.schema.state) if name in names]

    def labels(self, column: int) -> list[str] | None:
        """A categorical column's labels, by code."""
        labels = self.schema.categories.get(self.schema.state[column])
        return None if labels is None else [str(label) for label in labels]

    def action(self, action: int) -> str:
        """A bare number in a legend or a sentence would not read as an action."""
        label = self.schema.actions[action]
        return label if isinstance(label, str) else f"action {label}"

    def show(self, column: int, value: float) -> str:
        labels = self.labels(column)
        if labels is not None:
            return labels[round(value)]
        return f"{value:,.0f}" if 1e3 <= abs(value) < 1e15 else f"{value:.4g}"

    @cached_property
    def centre(self) -> Tensor:
        """Each column's median over the rows, or its commonest category."""
        centre = []
        for column, values in enumerate(self.states.T):
            distinct, position = values.unique(return_inverse=True)
            mass = torch.bincount(position, self.visits)
            below = (mass.cumsum(0) < mass.sum() / 2).sum()
            centre.append(distinct[mass.argmax() if self.labels(column) else below])
        return torch.stack(centre)

    @cached_property
    def typical(self) -> Tensor:
        """The visited state nearest the centre. The centre itself may be one that the model cannot answer."""
        return self.states[self.distances(self.centre[None])[0].argmin()]

    def _coordinates(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """Return the used columns that are numbers, in standard deviations, and those that are categories."""
        used = torch.tensor(self.used, dtype=torch.long)
        categorical = torch.tensor([name in self.schema.categories for name in self.schema.state])[used]
        spread = torch.tensor(self.schema.std, dtype=torch.float64).clamp(min=1e-300)
        numeric = used[~categorical]
        return (states[:, numeric] - self.centre[numeric]) / spread[numeric], states[:, used[categorical]]

    @cached_property
    def _visited(self) -> tuple[Tensor, Tensor]:
        return self._coordinates(self.states)

    def distances(self, states: Tensor) -> Tensor:
        """From m states to each visited one [m, n], in standard deviations; another category is 1 away."""
        (numbers, codes), (own_numbers, own_codes) = self._coordinates(states), self._visited
        squares = torch.cdist(numbers, own_numbers).square() + torch.cdist(codes, own_codes, p=0)
        return squares.round(decimals=9).sqrt()  # equal distances on a grid then stay equal

    def isolation(self, states: Tensor) -> Tensor:
        """The distance [n] from each state to its tenth nearest among the visited ones."""
        rank = min(NEIGHBOURS, len(self.states))
        return self.distances(states).kthvalue(rank, 1).values

    @cached_property
    def usual_isolation(self) -> Tensor:
        probes = torch.randperm(len(self.states), generator=torch.Generator().manual_seed(0))[:PROBES]
        return self.isolation(self.states[probes]).quantile(USUAL_SHARE)

    @cached_property
    def actions(self) -> list[int]:
        """The commonest actions, as many as one figure can tell apart."""
        return sorted(self.counts.sum(0).argsort(descending=True, stable=True)[:DRAWN_ACTIONS].tolist())

    @cached_property
    def telling_actions(self) -> list[int]:
        """Of two shares that sum to one, the smaller says it all, on an axis that shows its detail."""
        return [int(self.counts.sum(0).argmin())] if len(self.schema.actions) == 2 else self.actions

    def knows(self, states: Tensor) -> Tensor:
        return in_chunks(self.model, self.model.knows, states)

    def available(self, states: Tensor) -> Tensor:
        """[n, A]: an action is open unless the checkpoint shows it always closed in that state."""
        model = self.model
        if on_grid(model):
            return model.grid.available[model.grid.locate(model.encode(states), strict=False)]
        available = torch.ones(len(states), len(self.schema.actions), dtype=torch.bool)
        if not any(self.schema.available):
            return available
        if model.observed is not None:
            kept = model.observed.to("cpu")
            key = torch.cat([kept.states, states])[:, self.used or [0]].unique(dim=0, return_inverse=True)[1]
            known, asked = key.split([len(kept.states), len(states)])
            opened = torch.zeros(len(key), available.shape[1]).index_add(0, known, kept.available.float()) > 0
            available = opened[asked] | ~opened[asked].any(1, keepdim=True)
        for action, name in enumerate(self.schema.available):
            if name in self.schema.state and name not in self.schema.categories:
                available[:, action] = states[:, self.schema.state.index(name)] != 0
        return available

    def answers(self, states: Tensor, available: Tensor) -> dict[str, Tensor]:
        return predictions(self.model, states, available)

    @cached_property
    def choices(self) -> Choices:
        """Observed choices beside the policy that the model had for those very rows."""
        model, limited = self.model, [name for name in self.schema.available if name]
        if on_grid(model) and model.horizon is not None:
            states, available = (
                t.repeat(model.horizon, 1) for t in (model.grid.states, model.grid.available)
            )
            policy = log_policy(model.q_table, available, model.scale).exp().masked_fill(~available, 0.0)
            caveat = "Each row is predicted in its own period."
            return Choices(states, model.counts * self.rescale, policy, caveat)
        states, counts, caveat = self.states, self.counts, ""
        if limited and model.observed is not None:
            kept = model.observed.to("cpu")
            visited = kept.counts().sum(1) > 0
            states, counts, available = kept.states[visited], kept.counts()[visited], kept.available[visited]
        else:
            available = self.available(states)
            if not on_grid(model) and not set(limited) <= set(self.schema.state):
                caveat = (
                    "The checkpoint does not record which actions were open, so the prediction takes all "
                    "as open, and overstates those that often were not."
                )
        return Choices(states, counts, self.answers(states, available)["policy"], caveat)

    @cached_property
    def importance(self) -> dict[str, Tensor]:
        """How far the policy and the reward move [D] when a column takes its value from another row.

        Columns that do not make the shortlist are given 0.
        """
        generator = torch.Generator().manual_seed(0)
        drawn = torch.multinomial(self.visits, 2 * SHUFFLED_ROWS, replacement=True, generator=generator)
        rows, donors = self.states[drawn].chunk(2)
        columns = self._shortlist(rows, donors, generator)
        moves = torch.zeros(2, len(self.schema.state), dtype=torch.float64)
        moves[:, columns] = self._moves(rows, donors, columns[:, None])
        policy, reward = moves
        return {"policy": policy, "reward": reward} if self.has_reward else {"policy": policy}

    def _shortlist(self, rows: Tensor, donors: Tensor, generator: torch.Generator) -> Tensor:
        """Return the columns to measure one by one. To measure all would cost the square of their number.

        Each round shuffles random groups of columns, and keeps the half of the groups that move the most.
        """
        columns = torch.tensor(self.used, dtype=torch.long)
        columns = columns[(rows != donors).any(0)[columns]]
        while len(columns) > MEASURED_COLUMNS:
            groups = columns[torch.randperm(len(columns), generator=generator)].tensor_split(MEASURED_COLUMNS)
            some = torch.randperm(len(rows), generator=generator)[:SHORTLIST_ROWS]
            moves = self._moves(rows[some], donors[some], groups)[: 1 + self.has_reward]
            ranks = moves.argsort(dim=1, descending=True, stable=True).argsort(1).amin(0)
            columns = torch.cat([groups[k] for k in ranks.argsort(stable=True)[: MEASURED_COLUMNS // 2]])
        return columns

    def _moves(self, rows: Tensor, donors: Tensor, groups: Sequence[Tensor] | Tensor) -> Tensor:
        """Return how far the policy and the reward move [2, groups] when a group takes the donors' values."""
        before = self.answers(rows, self.available(rows))
        moves = torch.zeros(2, len(groups), dtype=torch.float64)
        for k, columns in enumerate(groups):
            changed = rows.clone()
            changed[:, columns] = donors[:, columns]
            known = self.knows(changed)
            if not known.any():
                continue
            changed = changed if known.all() else changed[known]
            after = self.answers(changed, self.available(changed))
            moves[0, k] = (after["policy"] - before["policy"][known]).abs().sum(1).mean() / 2
            moves[1, k] = (after["reward"] - before["reward"][known]).abs().nanmean()
        return moves.nan_to_num(0.0)

    @cached_property
    def columns(self) -> list[int]:
        """The columns to draw along, those that matter most first. Images have none."""
        if self.images:
            return []
        if len(self.schema.state) == 1:
            return [0]
        score = torch.stack([moves / moves.max().clamp(min=1e-12) for moves in self.importance.values()])
        order = score.sum(0).argsort(descending=True, stable=True).tolist()
        used, varies = set(self.used), (self.states.amin(0) < self.states.amax(0)).tolist()
        varied = [column for column in order if column in used and varies[column]]
        return varied[:DRAWN_COLUMNS] or order[:1]
