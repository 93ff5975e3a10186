"""Follows a plan on finite states, exactly."""

from collections.abc import Iterator
from functools import cached_property
from itertools import count
from typing import Any

import scipy.sparse as sp
import torch
from torch import Tensor

from irl_lightning.dp import long_run_shares
from irl_lightning.dynamics.learned import States, pick
from irl_lightning.inference.change import Change
from irl_lightning.inference.scenario import Crowd, Drawn, Outcome, Period, draw_from
from irl_lightning.planning.exact import Stage


class FiniteOutcome(Outcome):
    """The stages of a plan on the scenario's own states, among which its `place` puts any crowd."""

    def __init__(self, scenario: Any, change: Change, stages: list[Stage]) -> None:
        super().__init__(scenario, change)
        self.stages = stages

    def stage(self, period: int) -> Stage:
        return self.stages[min(period, len(self.stages) - 1)]

    def _mass(self, crowd: Crowd) -> Tensor:
        return torch.zeros_like(self.stages[0].value).index_add(0, self.scenario.place(crowd), crowd.weights)

    def walk(self, crowd: Crowd) -> Iterator[Period]:
        mass = self._mass(crowd)
        for stage in map(self.stage, count()):
            yield Period(self.scenario.states, mass, stage.policy)
            mass = stage.rules.moves.push(mass[:, None] * stage.policy)

    def draw(self, crowd: Crowd, n_agents: int, seed: int) -> Iterator[Drawn]:
        generator, own, moves = torch.Generator().manual_seed(seed), self.scenario.states, None
        at = self.scenario.place(crowd)[draw_from(crowd, n_agents, generator)]
        for stage in map(self.stage, count()):
            if stage.rules.moves is not moves:
                moves = stage.rules.moves
                matrix = sp.vstack(moves.matrices(), format="csr")
                edges = torch.cat([torch.zeros(1), torch.from_numpy(matrix.data).cumsum(0)])
                bounds, targets = (torch.from_numpy(each).long() for each in (matrix.indptr, matrix.indices))
            levels = torch.rand(2, n_agents, generator=generator, dtype=torch.float64)
            actions = pick(stage.policy[at], levels[0])
            row = actions * len(stage.policy) + at
            entry = torch.searchsorted(edges, edges[bounds[row]] + levels[1] * (1 - 1e-9), right=True) - 1
            goes_on = entry < bounds[row + 1]
            yield Drawn(own.take(at), actions, goes_on)
            at = targets[entry.clamp(max=len(targets) - 1)].where(goes_on, at)

    @cached_property
    def _shares(self) -> Tensor:
        return long_run_shares(
            self.stages[-1].rules.moves, self.stages[-1].policy, self._mass(self.scenario.start)
        )

    def state_shares(self) -> Tensor:
        return self._shares

    def action_shares(self) -> Tensor:
        return self._shares @ self.stages[-1].policy

    def q(self, states: States, period: int) -> Tensor:
        stage = self.stage(period)
        return (stage.rules.reward + stage.future)[self.scenario.locate(states, period)]
