"""Optimisers, schedulers and images, from a flag or a config through to what the run gives."""

import shlex
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from simulate_images import transitions
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import irl_lightning as irl
from irl_lightning.cli import main

IMAGES = Path(__file__).parents[2] / "configs/images.yaml"
FIT = (
    "fit --model BehaviorCloning --data.path buses.csv --data.id id --data.time t --data.state '[mileage]' "
    "--data.action action --data.batch_size 50 --exact_dp false --trainer.max_steps 3 "
    "--trainer.log_every_n_steps 1 --model.q irl_lightning.nets.MLP --model.q.hidden '[7, 5]'"
)
OWN = """
import torch

class Plain(torch.optim.SGD):
    pass

class Decay(torch.optim.lr_scheduler.ExponentialLR):
    pass
"""


def run(command):
    return main(shlex.split(command))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("optimisers", None)


@pytest.mark.parametrize(
    ("optimizer", "scheduler"),
    [("torch.optim.SGD", "ExponentialLR"), ("optimisers.Plain", "optimisers.Decay")],
)
def test_the_named_optimiser_and_scheduler_set_the_rate_and_the_config_repeats_the_fit(optimizer, scheduler):
    irl.envs.Bus().simulate(10, 20, seed=0).to_csv("buses.csv", index=False)
    Path("optimisers.py").write_text(OWN)
    flags = (
        f"--model.optimizer {optimizer} --model.optimizer.lr 4e-2 --model.optimizer.momentum 0.9 "
        f"--model.lr_scheduler {scheduler} --model.lr_scheduler.gamma 0.5 --model.lr_scheduler.interval step"
    )
    assert run(f"{FIT} {flags} --out run") == 0
    rates = [event.value for event in EventAccumulator("run").Reload().Scalars("speed/learning_rate")]
    assert rates[:3] == pytest.approx([0.04, 0.02, 0.01])

    sys.modules.pop("optimisers", None)
    first = irl.load("run")
    assert "optimisers" not in sys.modules
    assert (5, 7) in [weight.shape for weight in first.model.parameters()]
    assert run("fit --out run --resume") == (2 if "optimisers" in optimizer else 0)
    assert run("fit --config run/config.yaml --out again") == 0
    assert Path("again/config.yaml").read_text() == Path("run/config.yaml").read_text()
    assert irl.load("again").loglik == first.loglik


def test_images_from_the_config_to_an_exported_reward(capsys):
    arrays = transitions(episodes=8)
    np.savez("images.npz", **arrays)
    assert run(f"fit --config {IMAGES} --trainer.max_steps 3 --out run") == 0
    assert "ExactDP" not in capsys.readouterr().err
    notes = {topic: text for topic, _, text in irl.load("run").audit()}
    assert "not checked" not in notes["anchor"] + notes["values"] + notes["markov"]
    assert yaml.safe_load(Path("run/config.yaml").read_text())["data"]["train"] == "images.npz"
    tags = EventAccumulator("run").Reload().Tags()
    assert "loss/total" in tags["scalars"] and not tags["images"]
    assert run("fit --out run --resume") == 0

    reward = irl.load("run").reward(arrays["observations"])
    assert run("predict run images.npz --out answers.npz") == 0
    with np.load("answers.npz") as answers:
        assert list(answers["actions"]) == ["keep", "replace"]
        np.testing.assert_array_equal(answers["reward"], reward)
    assert run("export run/checkpoints/last.ckpt --states images.npz") == 0
    np.testing.assert_allclose(pd.read_csv("reward.csv"), reward)
    assert not [name for name in irl.load("run").plot() if " by " in name or name.startswith("columns")]
    assert run("summary run") == run("report run") == 0
    assert "16 × 16" in Path("report.html").read_text(encoding="utf-8")

    capsys.readouterr()
    assert run(f"fit --config {IMAGES} --data.state '[x]'") == 2
    assert "TransitionDataModule takes no --data.state" in capsys.readouterr().err
