"""The five neural estimators, tiny data for them, and a callback that watches each optimiser step."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import Logger
from torch import Tensor

import irl_lightning as irl

ROWS, EPISODE, BATCH = 192, 6, 64
STEPS = ROWS // BATCH  # in an epoch
SETTINGS = {
    "GLADIUS": {"discount": 0.9, "anchor_action": 0},
    "TDCCP": {
        "discount": 0.9,
        "method": "avi",
        "utility": {0: "0", 1: "a", 2: "b"},
        "parameters": {"a": 0.0, "b": 0.0},
    },
    "IQLearn": {"discount": 0.9},
    "DeepPQR": {"discount": 0.9, "anchor_action": 0},
    "BehaviorCloning": {},
}
TERMS = {
    "GLADIUS": {"choice", "bellman", "value", "ending"},
    "TDCCP": {"avi"},
    "IQLearn": {"choice", "chi2", "value", "ending"},
    "DeepPQR": {"choice", "anchor_q", "value", "ending"},
    "BehaviorCloning": {"choice"},
}
SILENT = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
SAVED = {"out": "run", "enable_checkpointing": True}

all_five = pytest.mark.parametrize("name", list(SETTINGS))


def five(quick: str):
    """Run a test for every estimator: by default for the `quick` one, and for the others among the slow."""
    names = [pytest.param(name, marks=() if name == quick else pytest.mark.slow) for name in SETTINGS]
    return pytest.mark.parametrize("name", names)


def make(name, encoder="small", *, cls=None, **settings):
    """An estimator. The `encoder` is a module, "small" for a narrow MLP, or None for its default."""
    if encoder is not None:
        settings["network" if name == "TDCCP" else "q"] = irl.nets.MLP([8]) if encoder == "small" else encoder
    if name in ("GLADIUS", "DeepPQR", "IQLearn"):
        settings.setdefault("shrink", False)
    return (cls or getattr(irl, name))(**SETTINGS[name] | settings)


def arrays(rows=ROWS, *, seed=0, shape=(2,), actions=3):
    """Episodes in which the first cell of the observation sways the choice."""
    rng = np.random.default_rng(seed)
    states = rng.normal(size=(rows + 1, *shape)).astype(np.float32)
    utility = states[:-1].reshape(rows, -1)[:, :1] * np.linspace(-1.5, 1.5, actions)
    return {
        "observations": states[:-1],
        "actions": (utility + rng.gumbel(size=utility.shape)).argmax(1),
        "next_observations": states[1:],
        "terminals": np.arange(rows) % EPISODE == EPISODE - 1,
    }


def data(*, val=False, batch_size=BATCH, **options):
    held = {"val": arrays(48, **options | {"seed": 8}), "test": arrays(36, **options | {"seed": 9})}
    return irl.TransitionDataModule(arrays(**options), batch_size=batch_size, **(held if val else {}))


def table(**options):
    return irl.PanelDataModule(arrays(), **{"batch_size": BATCH} | options)


def trainer(**options):
    return Trainer(**SILENT | {"accelerator": "cpu", "enable_model_summary": False} | options)


def fit(model, source=None, **options):
    return irl.fit(model, source or data(), **SILENT | options)


def plain_fit(model, source=None, **options):
    torch.manual_seed(0)
    made = trainer(**options)
    made.fit(model, datamodule=source or data())
    return made


both_ways = pytest.mark.parametrize("run", [fit, plain_fit])


def weights(model) -> Tensor:
    return torch.cat([each.detach().flatten().double() for each in model.parameters() if each.requires_grad])


def gradient(model) -> Tensor:
    trained = [each for each in model.parameters() if each.requires_grad]
    return torch.cat([(0 * each if each.grad is None else each.grad).detach().flatten() for each in trained])


def same(one, other, tolerance=1e-6):
    torch.testing.assert_close(
        torch.as_tensor(one).double(), torch.as_tensor(other).double(), atol=tolerance, rtol=tolerance
    )


@dataclass
class Step:
    before: Tensor
    gradient: Tensor  # before any clipping
    lr: float
    after: Tensor | None = None

    @property
    def move(self) -> Tensor:
        return self.after - self.before


class Spy(Callback):
    """Keeps each optimiser step, and the loss of each batch."""

    def __init__(self):
        self.steps, self.losses = [], []

    def on_before_optimizer_step(self, trainer, model, optimizer):
        if not self.steps or self.steps[-1].after is not None:
            self.steps.append(Step(weights(model), gradient(model), optimizer.param_groups[0]["lr"]))

    def on_train_batch_end(self, trainer, model, outputs, batch, batch_idx):
        self.losses.append(float(outputs["loss"]))
        if self.steps and self.steps[-1].after is None:
            self.steps[-1].after = weights(model)

    @property
    def rates(self):
        return [step.lr for step in self.steps]


def watch(model, source=None, *, run=fit, callbacks=(), **options) -> Spy:
    spy = Spy()
    spy.outcome = run(model, source, callbacks=[spy, *callbacks], **options)
    return spy


class Notebook(Logger):
    """A logger of the user's own, which keeps each tag's values by step."""

    name, version = "notebook", 0

    def __init__(self):
        super().__init__()
        self.curves = {}

    def log_metrics(self, metrics, step=None):
        for tag, value in metrics.items():
            self.curves.setdefault(tag, {})[step] = value

    def log_hyperparams(self, params, *args, **kwargs):
        pass
