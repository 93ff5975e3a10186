"""The halves of a cross-fit start from the weights that the user's module came with."""

from copy import deepcopy

import pytest
import torch
from torch import nn

import irl_lightning as irl
from irl_lightning.fitting.stages import Stages
from tests.training.problem import ANCHOR, checkpoint, data

pytestmark = pytest.mark.filterwarnings("ignore:The fit stopped")
QUIET = {"logger": False, "enable_progress_bar": False, "out": "run"}
slow = pytest.mark.slow


class Pretrained(nn.Module):
    def __init__(self):
        super().__init__()
        self.frozen, self.layer = nn.Linear(1, 4).requires_grad_(False), nn.Linear(4, 4)
        self.norm, self.gain = nn.BatchNorm1d(4), nn.Parameter(torch.full((4,), 2.0))

    def forward(self, x):
        return self.gain * self.norm(self.layer(self.frozen(x).tanh()))


def sized_mlp():
    (network := irl.nets.MLP((4,)))(torch.zeros(1, 1))
    return network


def fit(network, steps=3, **options):
    return irl.fit(
        irl.DeepPQR(**ANCHOR, q=network, shrink=False), data(), max_steps=steps, **QUIET, **options
    )


def starts_of_halves(monkeypatch, result):
    starts, start = [], Stages.on_train_start

    def noting(self, trainer, pl_module):
        starts.append(deepcopy(pl_module.network.encoder.state_dict()))
        start(self, trainer, pl_module)

    monkeypatch.setattr(Stages, "on_train_start", noting)
    result.cross_fit(data())
    return starts


@pytest.mark.parametrize(
    ("make", "then"),
    [
        (Pretrained, "loaded"),
        *(pytest.param(Pretrained, each, marks=slow) for each in ("at once", "resumed")),
        pytest.param(sized_mlp, "loaded", marks=slow),
    ],
)
def test_the_halves_start_where_the_fit_did(monkeypatch, make, then):
    given = deepcopy((network := make()).state_dict())
    result = fit(network)
    assert not list(network.parameters())[-1].equal(given[list(dict(network.named_parameters()))[-1]])
    assert "frozen.weight" not in checkpoint()["irl_lightning"]["start_weights"]["q"]
    if then != "at once":
        result = irl.load("run") if then == "loaded" else fit(make(), 5, resume=True)
    torch.testing.assert_close(starts_of_halves(monkeypatch, result), [given] * 2, rtol=0, atol=0)


@slow
def test_a_run_without_its_start_weights_says_so(monkeypatch):
    fit(network := Pretrained())
    del (stored := checkpoint())["irl_lightning"]["start_weights"]
    torch.save(stored, "older.ckpt")
    with pytest.warns(UserWarning, match="does not hold the weights that your module started from"):
        start = starts_of_halves(monkeypatch, irl.load("older.ckpt"))[0]
    assert start["frozen.weight"].equal(network.frozen.weight)
    assert not start["layer.weight"].equal(network.layer.weight)
