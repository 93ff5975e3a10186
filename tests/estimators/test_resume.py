"""A fit that goes on from any checkpoint ends where the uninterrupted one does."""

import lightning
import pandas as pd
import pytest
import torch

import irl_lightning as irl
from tests.estimators.problems import ANCHOR, UTILITY, bus_data, shorten
from tests.training.problem import checkpoint

pytestmark = pytest.mark.filterwarnings("ignore")
STATES = pd.DataFrame({"mileage": [1, 2, 3, 5]})
AVI = UTILITY | {"method": "avi"}
slow = pytest.mark.slow


class Keep(lightning.Callback):
    """A checkpoint after every batch and every epoch."""

    def __init__(self, folder):
        self.folder, self.paths = folder, []

    def on_train_batch_end(self, trainer, *args):
        self.paths.append(self.folder / f"{len(self.paths)}.ckpt")
        trainer.save_checkpoint(self.paths[-1])

    on_train_epoch_end = on_train_batch_end


def train(name, arguments, batch_size, seed, callbacks=(), **options):
    torch.manual_seed(seed)
    model = getattr(irl, name)(**arguments)
    trainer = lightning.Trainer(
        accelerator="cpu",
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        callbacks=list(callbacks),
    )
    trainer.fit(model, datamodule=bus_data(batch_size=batch_size, val_fraction=0.1), **options)
    return irl.Result(model)


@pytest.mark.parametrize(
    ("name", "arguments", "batch_size"),
    [
        ("DeepPQR", ANCHOR, 12),
        pytest.param("GLADIUS", ANCHOR, 12, marks=slow),
        pytest.param("GLADIUS", ANCHOR, None, marks=slow),
        pytest.param("IQLearn", ANCHOR | {"q": "linear"}, None, marks=slow),
        pytest.param("TDCCP", AVI, 12, marks=slow),
        pytest.param("TDCCP", AVI | {"first_stage": "network", "robust": True}, None, marks=slow),
        pytest.param("BehaviorCloning", {}, 12, marks=slow),
        pytest.param("CCP", UTILITY | {"first_stage": "network"}, None, marks=slow),
    ],
)
def test_resuming_changes_nothing(name, arguments, batch_size, tmp_path, monkeypatch):
    shorten(monkeypatch, scores=6)
    kept = Keep(tmp_path)
    whole = train(name, arguments, batch_size, 0, [kept])
    assert len(kept.paths) > 3
    for path in [*kept.paths[:: 1 + len(kept.paths) // 5], *kept.paths[-2:]]:
        irl.load(path).predict(STATES)
        resumed = train(name, arguments, batch_size, 1, ckpt_path=path, weights_only=True)
        pd.testing.assert_frame_equal(
            resumed.predict(STATES), whole.predict(STATES), rtol=1e-9, obj=path.name
        )
        assert resumed.converged == whole.converged


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("GLADIUS", ANCHOR),
        pytest.param("GLADIUS", ANCHOR | {"q": "linear"}, marks=slow),
        pytest.param("DeepPQR", ANCHOR | {"shrink": False}, marks=slow),
        pytest.param("IQLearn", {"discount": 0.95}, marks=slow),
        pytest.param("TDCCP", AVI, marks=slow),
        pytest.param("SAmQ", UTILITY | ANCHOR, marks=slow),
    ],
)
def test_a_run_that_limits_cut_short_ends_as_if_it_had_none(name, arguments, tmp_path, monkeypatch):
    def run(folder, **limit):
        model, data = getattr(irl, name)(**arguments), bus_data(batch_size=12, val_fraction=0.1)
        return irl.fit(model, data, out=tmp_path / folder, resume=True, logger=False, **limit)

    shorten(monkeypatch, scores=6)
    whole = run("whole")
    steps = checkpoint(tmp_path / "whole")["global_step"]
    for limit in ({"max_steps": 3}, {"max_epochs": 1}, {"max_steps": steps // 2}):
        assert not run("cut", **limit).converged
    assert checkpoint(tmp_path / "cut")["global_step"] == steps // 2
    # Under a limit the value network trains from the first step. Only a closed form leaves no trace of that.
    answer = "policy" if arguments.get("shrink") is False else "predict"
    pd.testing.assert_frame_equal(*(getattr(each, answer)(STATES) for each in (run("cut"), whole)), rtol=1e-9)
