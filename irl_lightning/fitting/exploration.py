"""Transitions that are not the expert's: the data's `non_expert` rows, and the learner's own rollouts."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from irl_lightning.data.batch import Batch
from irl_lightning.data.environments import COPIES, Collector
from irl_lightning.data.replay import Replay
from irl_lightning.nets.modes import evaluating, without_autocast

WARM_UP_ROWS = 500  # of the learner's own, before its first step


class Exploration:
    """A collector and a replay buffer for one fit of any estimator that has a `reward_model`.

    Args:
        env: A Gymnasium environment, its id or a function that makes it; or None for no rollouts.
    """

    def __init__(self, estimator: Any, env: Any) -> None:
        self.estimator, self.collector = estimator, None if env is None else Collector(env)

    def start(self, random_rows: int = 0) -> None:
        """Fill the buffer with the non-expert rows, so many random steps, and the learner's own."""
        estimator, data = self.estimator, self.estimator.data
        self.replay = Replay(estimator.schema, data.non_expert_batches() if data.has_non_expert else ())
        if data.has_non_expert and not self._in_all(len(self.replay)):
            raise ValueError("`non_expert` has no transitions: no row is followed by another of the same id.")
        if self.collector:
            self.collector.reset(estimator.schema, int(self._rng().integers(2**31)))
        self.collect(random_rows, at_random=True)
        self.collect(WARM_UP_ROWS)

    def collect(self, n_rows: int = COPIES, *, at_random: bool = False) -> None:
        """Take about so many steps in the environment, if there is one.

        They follow the model's present policy, or `at_random` an untrained one, which ignores the state.
        """
        if self.collector is None:
            return
        model, device = self.estimator.reward_model, self.estimator.device

        def act(states: Tensor) -> Tensor:
            if at_random:
                return model.actions.sample(model.actions.start().to(device).expand(len(states), -1))
            return model.actions.sample(model.outputs(states.to(device)))

        with evaluating(model.policy), without_autocast(device):
            for _ in range(-(-n_rows // self.collector.size)):
                self.replay.add(self.collector.step(act))

    def mix(self, batch: Batch) -> Batch:
        """Return the expert's batch, followed by rows from the buffer that weigh as much in all."""
        return self.replay.mix(batch, self._rng())

    def details(self) -> dict[str, Any]:
        """Return what the summary should say."""
        return {"Steps in the environment": self._in_all(self.replay.added)} if self.collector else {}

    def close(self) -> None:
        if self.collector:
            self.collector.close()

    def _in_all(self, count: int) -> int:
        return int(self.estimator.all_reduce(torch.tensor(count, device=self.estimator.device)))

    def _rng(self) -> np.random.Generator:
        """Make a generator for this batch on this rank, which is the same in a resumed run."""
        data = self.estimator.data
        return np.random.default_rng([data.shuffle_seed, data.cursor.epoch, data.cursor.batch, data.place[0]])
