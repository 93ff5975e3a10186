"""Users' own estimators, objectives and loops get what the manual promises them."""

import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import irl_lightning as irl
from irl_lightning.cli import main
from irl_lightning.data.batches import batch_of
from irl_lightning.estimators.base import Estimator
from tests.estimators.problems import ANCHOR, bus_data, bus_frame, fit, shorten

STATES = pd.DataFrame({"mileage": [1, 5]})


# The example of an earlier manual, as it was released.
class FittedValue(irl.NeuralEstimator):
    """An anchored reward, for a process that never ends."""

    def __init__(self, *, anchor_action, anchor_reward=0.0, value_weight=0.1, **settings):
        super().__init__(**settings)  # discount, q, lr and the rest
        self.label, self.known, self.value_weight = anchor_action, anchor_reward, value_weight

    @property
    def n_outputs(self):
        return 2 * self.n_actions  # a logit and an EV for each action

    def values(self, observations):
        """Q and EV, each [N, A], in units of σ."""
        logits, expected = self.network(observations).chunk(2, dim=1)
        anchor = self.schema.actions.index(self.label)
        anchor_q = self.known / self.scale + self.discount * expected[:, anchor]
        return logits + (anchor_q - logits[:, anchor])[:, None], expected

    def loss(self, batch):
        q, expected = self.values(batch.observations)
        target = irl.losses.next_value(self.values(batch.next_observations)[0], batch).detach()
        error = batch.has_next * (expected.gather(1, batch.actions[:, None])[:, 0] - target)
        # A constant in EV drops out of the reward, and would be slow to learn.
        error = batch.has_next * (error - irl.losses.mean(error, batch))
        value = self.value_weight * irl.losses.mean(error.square(), batch)
        return irl.losses.cloning_loss(q, batch) | {"value": value}

    def forward(self, states):
        q, expected = self.values(states)
        return self.scale * q, self.scale * (q - self.discount * expected)

    def describe(self):
        return {"identification": f"{self.label!r} is taken to pay {self.known}."}


class Tethered(irl.GLADIUS):
    """GLADIUS with a term that pulls the log-odds of the first two actions to zero."""

    def loss(self, batch):
        logits = self.network(batch.observations)
        return super().loss(batch) | {"tether": irl.losses.mean((logits[:, 0] - logits[:, 1]) ** 2, batch)}


def test_no_estimator_is_more_than_three_classes_deep():
    for name in irl.estimators.__all__:
        ours = [each for each in getattr(irl, name).__mro__ if each.__module__.startswith("irl_lightning")]
        assert len(ours) <= 3, name


def test_an_added_term_counts_in_the_answer(monkeypatch):
    shorten(monkeypatch, scores=40)
    plain, tethered = (fit(each(**ANCHOR), bus_data()) for each in (irl.GLADIUS, Tethered))
    assert plain.policy(STATES)["replace"].iloc[0] < 0.1 < 0.2 < tethered.policy(STATES)["replace"].iloc[0]
    assert "would undo the term" in " ".join(str(tethered.summary()).split())


@pytest.mark.slow
def test_an_estimator_with_its_own_loss_finds_the_truth_and_gets_intervals():
    result = fit(FittedValue(**ANCHOR), bus_data())
    assert result.reward(STATES)["keep"].tolist() == pytest.approx([-1, -5], abs=0.6)
    band = result.cross_fit().reward_interval(STATES)
    assert (band["lower"]["keep"] < [-1, -5]).all() and (band["upper"]["keep"] > [-1, -5]).all()


def test_the_manuals_estimator_runs_from_the_command_line(tmp_path, monkeypatch, capsys):
    page = (Path(__file__).parents[2] / "docs" / "extending.md").read_text()
    source = re.search(r"(?s)(class PlainIteration.*?)\nirl\.fit", page)[1]
    assert len(source.splitlines()) < 60
    shorten(monkeypatch)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("mine.py").write_text("import irl_lightning as irl\n" + source)
    bus_frame(20, 20).to_csv("buses.csv", index=False)
    data = "--data.path buses.csv --data.id id --data.time t --data.state [mileage] --data.action action"
    model = "--model PlainPQR --model.discount 0.9 --model.anchor_action replace --model.weight 0.25"
    try:
        assert not main(f"fit --import mine {model} {data} --exact_dp false --out run".split())
        assert not main(["report", "run", "--import", "mine"])
        assert irl.load("run").model.objective.weight == 0.25
        assert main(["summary", "run", "--import", "absent"]) and "'absent'" in capsys.readouterr().err
    finally:
        sys.modules.pop("mine", None)
        Estimator.classes.pop("PlainPQR", None)


@pytest.mark.slow
def test_a_plain_loop_reaches_the_trainers_error():
    env, frame = irl.envs.Bus(), bus_frame(300, 50)
    data = bus_data(frame)
    trained = fit(irl.GLADIUS(**ANCHOR, shrink=False), data).reward(frame).to_numpy()

    torch.manual_seed(0)
    model, batch = irl.models.RewardModel(data.schema, **ANCHOR), batch_of(data.rows)
    objective = irl.objectives.Gladius(model)
    optimizer = torch.optim.Adam(model.parameters(), lr=3e-3)
    objective.start(model, batch)
    for _ in range(1000):
        optimizer.zero_grad()
        sum(objective(model, batch).values()).backward()
        optimizer.step()
        objective.update(model)
    objective.finish(model)
    own = model.eval()(torch.tensor(frame[["mileage"]].to_numpy(float)))[1].detach().numpy()

    errors = [np.sqrt(np.mean((each - env.reward(frame).to_numpy()) ** 2)) for each in (own, trained)]
    assert errors[0] < 1.25 * errors[1] < 0.2, errors
