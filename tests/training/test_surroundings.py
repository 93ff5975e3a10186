"""A fit, and the fits within it, keep to their device and survive what surrounds them."""

import signal
import time
from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning import Callback
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy

import irl_lightning as irl
from irl_lightning.fitting.refitting import fit_within
from irl_lightning.fitting.stages import Stages
from irl_lightning.training.launch import bare_trainer
from tests.devices import DEVICE, pretend_device, trainer_options
from tests.training.problem import Before, assert_same_fit, data, model
from tests.training.processes import run_nodes

pytestmark = pytest.mark.filterwarnings("ignore:The fit stopped", "ignore:The `srun` command")
QUIET = {"logger": False, "enable_progress_bar": False}
SILENT = QUIET | {"enable_checkpointing": False}


@pytest.fixture
def four_tasks(monkeypatch):
    for name, value in {"NTASKS": 4, "JOB_ID": 7, "PROCID": 0, "LOCALID": 0, "NODEID": 0}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    return monkeypatch


@pytest.fixture
def devices_seen(monkeypatch):
    seen, start = [], Stages.on_train_start

    def noting(self, trainer, pl_module):
        seen.append(pl_module.device)
        start(self, trainer, pl_module)

    monkeypatch.setattr(Stages, "on_train_start", noting)
    return seen


def test_a_batch_script_of_four_tasks_fits_and_ignores_another_jobs_requeue(four_tasks):
    Path("hpc_ckpt_1.ckpt").write_text("not ours")
    result = irl.fit(model(), data(), max_steps=1, **SILENT).cross_fit()
    assert result.model.findings["halves"]["rows"] == 1500


def test_srun_needs_no_tasks_per_node_if_they_are_spread_evenly(four_tasks):
    for name, value in {"STEP_ID": "0", "NNODES": "2", "STEP_TASKS_PER_NODE": "2(x2)"}.items():
        four_tasks.setenv(f"SLURM_{name}", value)
    trainer = bare_trainer({})
    assert (trainer.world_size, trainer.num_devices, trainer.num_nodes) == (4, 2, 2)
    four_tasks.setenv("SLURM_STEP_TASKS_PER_NODE", "3,1")
    with pytest.raises(ValueError, match=r"unevenly.*--ntasks-per-node"):
        bare_trainer({})


def test_a_fit_within_leaves_signals_to_the_job(monkeypatch):
    handlers = [signal.getsignal(each) for each in (signal.SIGTERM, signal.SIGINT)]

    def interrupt(*_):
        assert signal.getsignal(signal.SIGTERM) is handlers[0]
        raise KeyboardInterrupt

    monkeypatch.setattr(Stages, "on_train_batch_start", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fit_within(model(), data(), 0)
    assert signal.getsignal(signal.SIGINT) is handlers[1]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_fits_within_train_on_the_fits_device(devices_seen):
    with pretend_device():
        irl.fit(model(), data(), max_steps=1, **SILENT, **trainer_options()).cross_fit()
        mixed = irl.fit(irl.Mixture(model(), 2, starts=1), data(), **SILENT, **trainer_options())
        assert np.isfinite(mixed.reward(data().train_ids.assign(mileage=2)).to_numpy()).all()
    assert len(devices_seen) >= 7 and set(devices_seen) == {DEVICE}


@pytest.mark.slow
def test_a_fit_that_is_sent_to_apples_gpu_resumes_on_the_cpu():
    def fit(**options):
        return irl.fit(model(), data(batch_size=16), **QUIET, **options)

    for steps in (2, 4):
        apple = SingleDeviceStrategy("mps", accelerator=trainer_options()["strategy"].accelerator)
        with pytest.warns(UserWarning, match="no float64"):
            result = fit(out="run", resume=True, max_steps=steps, accelerator="auto", strategy=apple)
    fit(out="cpu", max_steps=2)
    assert_same_fit(result, fit(out="cpu", resume=True, max_steps=4))


class Depot:
    """An environment of one step, which calls `act` in it."""

    def __init__(self, act=lambda: None):
        self.act = act

    def reset(self, seed):
        return np.array([1.0]), {}

    def step(self, action):
        self.act()
        return None, 1.0, True, False, {}

    def close(self):
        pass


@pytest.mark.parametrize(
    ("env", "message"), [("CartPol-v1", "cannot make.*CartPole"), ("CartPole-v1", "not like the data's")]
)
def test_rollouts_refuse_an_environment_before_training(env, message):
    with pytest.raises(ValueError, match=message):
        irl.fit(model(), data(), out="run", callbacks=[irl.Rollouts(env), counter := Before()], **QUIET)
    assert counter.steps == 0 and not Path("run").exists()


def test_a_finished_fit_outlives_a_failure_at_its_end():
    class Failing(Callback):
        def on_fit_end(self, *_):
            raise OSError("upload failed")

    callbacks = [irl.Rollouts(lambda: Depot(lambda: 1 / 0)), Failing()]
    with pytest.raises(OSError, match="upload"), pytest.warns(UserWarning, match="Rollouts failed.*Zero"):
        irl.fit(model(), data(), out="run", callbacks=callbacks, **QUIET)
    assert irl.load("run").converged


def long_rollouts(rank):
    from irl_lightning.training import ranks

    start = ranks.start

    def impatient(trainer):
        start(trainer)
        torch.distributed.barrier()
        torch.distributed.distributed_c10d._set_pg_timeout(timedelta(seconds=3))

    ranks.start = impatient
    rollouts = irl.Rollouts(lambda: Depot(lambda: time.sleep(5)), episodes=1)
    irl.fit(model(), data(), out="run", callbacks=[rollouts], strategy=DDPStrategy(), max_steps=1, **QUIET)
    assert rollouts.returns.tolist() == [1.0]


@pytest.mark.slow
def test_the_other_ranks_wait_for_rollouts_that_outlast_their_timeout():
    statuses, output = run_nodes(long_rollouts)
    assert statuses == [0, 0], output
