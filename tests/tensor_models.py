"""A model of tensor observations that needs no fit, and whose reward is easily worked out beside it."""

import numpy as np
import torch
from torch import nn

import irl_lightning as irl
from irl_lightning.data.schema import Schema
from irl_lightning.data.tensor_layout import Part, cell_names
from irl_lightning.estimators.base import Estimator

ACTIONS = ("left", "right", "stay")
IMAGE = (Part(None, (2, 5, 4), True),)
VECTOR = (Part(None, (3,), False),)
DICT = (Part("camera", (2, 5, 4), True), Part("speed", (), False))


def schema_of(parts, actions=ACTIONS):
    cells = cell_names(parts)
    ones = (1.0,) * len(cells)
    return Schema(cells, {}, actions, "actions", (None,) * len(actions), ones, ones, parts=parts)


class Handmade(Estimator):
    """Q is twice the reward, which is a small network of all the cells."""

    def __init__(self, *, discount=0.9, scale=1.0):
        super().__init__(discount, scale)

    def build(self):
        layers = nn.Linear(len(self.schema.state), 4), nn.BatchNorm1d(4), nn.Tanh(), nn.Dropout(0.5)
        self.net = nn.Sequential(*layers, nn.Linear(4, len(self.schema.actions)))

    def forward(self, states):
        reward = self.net(states.float() / 255).double()
        return 2 * reward, reward


del Estimator.classes["Handmade"]  # other tests list the known estimators


def observations_of(parts, n, seed=0):
    rng = np.random.default_rng(seed)
    arrays = {
        part.name: rng.integers(256, size=(n, *part.shape), dtype=np.uint8)
        if part.uint8
        else rng.normal(scale=50, size=(n, *part.shape)).astype(np.float32)
        for part in parts
    }
    return arrays.get(None, arrays)


def cells_of(observations):
    arrays = observations.values() if isinstance(observations, dict) else [observations]
    return torch.from_numpy(np.concatenate([each.reshape(len(each), -1) for each in arrays], 1)).double()


def result_of(parts):
    torch.manual_seed(0)
    model = Handmade()
    model.schema = schema_of(parts)
    model.build()
    model.seen_states = cells_of(observations_of(parts, 6, seed=1))
    model.seen_counts = torch.ones(6, len(ACTIONS), dtype=torch.float64)
    model.findings = {"loglik": -1.0, "rows": 18, "data": {}, "epochs": 1, "converged": True, "warnings": []}
    return irl.Result(model.eval())


@torch.no_grad()
def expected_reward(result, observations):
    return result.model.net(cells_of(observations).float() / 255).numpy()
