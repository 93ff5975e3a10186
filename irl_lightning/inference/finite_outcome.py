"""Follows a plan on finite states, exactly."""

from collections.abc import Iterator
from itertools import count
from typing import Any

import scipy.sparse as sp
import torch
from torch import Tensor

from irl_lightning.dp import long_run_shares
from irl_lightning.dynamics.learned import States, pick
from irl_lightning.inference.change import Change
from irl_lightning.inference.scenario import Crowd, Drawn, Outcome, Period
from irl_lightning.planning.exact import Stage


class FiniteOutcome(Outcome):
    """The stages of a plan on the scenario's own states, among which its `place` puts any crowd."""

    def __init__(self, scenario: Any, change: Change, stages: list[Stage]) -> None:
        super().__init__(scenario, change)
        self.stages, self._long_runs = stages, dict[Crowd, tuple[Tensor, Tensor]]()

    def stage(self, period: int) -> Stage:
        return self.stages[min(period, len(self.stages) - 1)]

    def mass(self, crowd: Crowd) -> Tensor:
        return torch.zeros_like(self.stages[0].value).index_add(0, self.scenario.place(crowd), crowd.weights)

    def walk(self, crowd: Crowd) -> Iterator[Period]:
        mass = self.mass(crowd)
        for stage in map(self.stage, count()):
            yield Period(self.scenario.states, mass, stage.policy)
            mass = stage.rules.moves.push(mass[:, None] * stage.policy)

    def draw(self, crowd: Crowd, at: Tensor, seed: int) -> Iterator[Drawn]:
        generator, own, moves = torch.Generator().manual_seed(seed), self.scenario.states, None
        at = self.scenario.place(crowd)[at]
        for stage in map(self.stage, count()):
            if stage.rules.moves is not moves:
                moves = stage.rules.moves
                matrix = sp.vstack(moves.matrices(), format="csr")
                edges = torch.cat([torch.zeros(1), torch.from_numpy(matrix.data).cumsum(0)])
                bounds, targets = (torch.from_numpy(each).long() for each in (matrix.indptr, matrix.indices))
            levels = torch.rand(2, len(at), generator=generator, dtype=torch.float64)
            actions = pick(stage.policy[at], levels[0])
            row = actions * len(stage.policy) + at
            entry = torch.searchsorted(edges, edges[bounds[row]] + levels[1] * (1 - 1e-9), right=True) - 1
            goes_on = entry < bounds[row + 1]
            yield Drawn(own.take(at), actions, goes_on)
            at = targets[entry.clamp(max=len(targets) - 1)].where(goes_on, at)

    def long_run(self, origin: Crowd) -> tuple[Tensor, Tensor]:
        if origin not in self._long_runs:
            last = self.stages[-1]
            shares = long_run_shares(last.rules.moves, last.policy, self.mass(origin))
            self._long_runs[origin] = shares @ last.policy, shares
        return self._long_runs[origin]

    def q(self, states: States, period: int) -> Tensor:
        stage = self.stage(period)
        return (stage.rules.reward + stage.future)[self.scenario.locate(states, period)]
