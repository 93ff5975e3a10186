"""Lightning's ways to use several devices: those that work, and those that are refused by name."""

import os
import signal
from pathlib import Path

import pytest
import torch
from lightning import Callback, seed_everything
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins import TorchSyncBatchNorm
from lightning.pytorch.strategies import FSDPStrategy
from torch import nn

import irl_lightning as irl
from irl_lightning.fitting.devices import check_strategy
from tests.estimators.problems import UTILITY
from tests.training.problem import TABLE, Before, assert_same_fit, checkpoint, data, model, send
from tests.training.processes import finish, free_port, run, run_nodes, started
from tests.training.test_ranks import script

pytestmark = pytest.mark.filterwarnings("ignore:The fit stopped")
slow = pytest.mark.slow
SILENT = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}


def neural(*callbacks, **options):
    options = {"max_epochs": 3} | options
    return irl.fit(model(q="neural"), data(batch_size=16), callbacks=list(callbacks), **options)


@pytest.mark.parametrize(("strategy", "name"), [("fsdp", "FSDP"), ("deepspeed_stage_2", "DeepSpeed")])
def test_sharding_is_refused_by_name(strategy, name):
    with pytest.raises(ValueError, match=f"{name} is not supported"):
        neural(strategy=strategy)
    with pytest.raises(ValueError, match="FSDP is not supported"):
        check_strategy(FSDPStrategy())


@pytest.mark.parametrize("settings", [{"save_last": True}, {"filename": "last"}])
def test_a_users_last_checkpoint_has_a_name_of_its_own(settings):
    neural(ModelCheckpoint(save_weights_only=True, **settings), Before(), out="run")
    theirs = torch.load("run/checkpoints/last-callback.ckpt", weights_only=True)
    assert "optimizer_states" not in theirs and "optimizer_states" in checkpoint()


class Synchronise(Callback):
    """What DDP does for sync_batchnorm=True, which needs GPUs to run on several processes."""

    def on_fit_start(self, trainer, module):
        TorchSyncBatchNorm().apply(module)

    def on_train_epoch_end(self, trainer, module):
        trainer.save_checkpoint("during.ckpt")
        assert any(isinstance(part, nn.SyncBatchNorm) for part in module.modules())

    def on_train_end(self, trainer, module):
        TorchSyncBatchNorm().revert(module)


def test_synchronised_batch_norm_leaves_the_users_module_as_it_was():
    results = []
    for callbacks in ([], [Synchronise()]):
        torch.manual_seed(0)
        network = nn.Sequential(nn.Linear(1, 4), nn.BatchNorm1d(4), nn.Tanh())
        settings = {"callbacks": callbacks, "max_epochs": 2, "out": "run", "overwrite": True}
        results.append(irl.fit(model(q=network), data(batch_size=16), logger=False, **settings))
    assert type(network[1]) is nn.BatchNorm1d and network[1].num_batches_tracked > 0
    assert irl.load("during.ckpt")
    assert_same_fit(irl.load("run"), results[0], tolerance=1e-6)


def bootstrap(act, rank=0, **options):
    """A fit that calls `act` in its third draw, on one rank."""

    class Interrupted(irl.TDCCP):
        calls = 0

        def estimate(self, times=None):
            self.calls += times is not None
            if self.calls == 3 and self.global_rank == rank:
                act()
            return super().estimate(times)

    estimator = Interrupted(**UTILITY, errors="bootstrap", draws=10**6)
    return irl.fit(estimator, data(), out="run", logger=False, **options)


def exhaust():
    raise torch.OutOfMemoryError("out of memory")


def test_the_bootstrap_ends_at_sigterm_and_at_a_lack_of_memory():
    with pytest.raises(SystemExit, match="143"):
        bootstrap(send(signal.SIGTERM))
    with pytest.raises(torch.OutOfMemoryError):
        bootstrap(exhaust, resume=True)


def bootstrapping(rank, terminate):
    bootstrap(send(signal.SIGTERM) if terminate else exhaust, rank=1)


@slow
@pytest.mark.parametrize("terminate", [False, True])
def test_one_ranks_end_in_the_bootstrap_ends_all(terminate):
    statuses, output = run_nodes(bootstrapping, terminate)
    assert statuses == [143, 143] if terminate else all(statuses) and "out of memory" in output, output


def seeded(rank):
    seed_everything(123)
    for seed in (1, 2):
        neural(seed=seed, out=f"seed{seed}", logger=False)
    assert os.environ["PL_GLOBAL_SEED"] == "123"


@slow
def test_the_seed_holds_on_several_devices_after_seed_everything():
    statuses, output = run_nodes(seeded)
    assert statuses == [0, 0], output
    for seed in (1, 2):
        ours, alone = irl.load(f"seed{seed}").model.network, neural(seed=seed, **SILENT).model.network
        torch.testing.assert_close(ours.state_dict(), alone.state_dict(), atol=1e-3, rtol=0)


WORKERS = """
from lightning import Trainer
from tests.training.test_strategies import *
if __name__ == "__main__":
    expected = neural(**SILENT)
    {prelude}
    result = neural(devices=2, out="run", {options})
    torch.manual_seed(0)
    plain = model(q="neural")
    Trainer(accelerator="cpu", devices=2, max_epochs=3, {options} **SILENT).fit(plain, data(batch_size=16))
    for each in (result, irl.load("run"), irl.Result(plain)):
        assert (each.reward(TABLE) - expected.reward(TABLE)).abs().to_numpy().max() < 1e-2
    assert not plain.training and result.audit() and "loops" in checkpoint()
"""
NOTEBOOK = "import lightning.pytorch.trainer.connectors.accelerator_connector as c; c._IS_INTERACTIVE = True"


@slow
@pytest.mark.parametrize(
    ("prelude", "options"), [("", "strategy='ddp_spawn',"), (NOTEBOOK, "")], ids=["ddp_spawn", "notebook"]
)
def test_workers_hand_the_whole_fit_back(prelude, options):
    status, output = run(script(WORKERS.format(prelude=prelude, options=options)))
    assert status == 0 and "Traceback" not in output, output


LATE_RELEASE = """
import sys, time, torch, torch.distributed as dist
from irl_lightning.fitting.devices import leave_group_at_exit
dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
leave_group_at_exit()
sys.setswitchinterval(50)  # Gloo's threads now get no turn to release their tensors before the exit
for _ in range(3):
    dist.all_reduce(torch.ones(3_000_000), async_op=True)
until = time.time() + 0.2
while time.time() < until:
    pass
"""


@slow
def test_a_rank_exits_cleanly_while_its_group_still_holds_tensors():
    Path("late.py").write_text(LATE_RELEASE)
    status, output = run("late.py")
    assert status == 0, output


@slow
def test_two_nodes_under_torchrun_resume_after_a_kill_to_the_uninterrupted_result():
    body = """
recorder.SECONDS_BETWEEN_CHECKPOINTS, recorder.SAVING_SHARE = -1, float("inf")
irl.training.pace.MOST_STEPS_BETWEEN_AGREEMENTS = 1
from tests.training.test_strategies import neural
neural(Before(None if Path("run").exists() else 5, die, rank=1), out="run", resume=True, logger=False)
"""
    name = script(body)

    def nodes():
        launcher = ["-m", "torch.distributed.run", "--nnodes", "2", "--master_addr", "127.0.0.1"]
        launcher += ["--master_port", free_port()]
        with (
            started(*launcher, "--node_rank", "0", name) as first,
            started(*launcher, "--node_rank", "1", name) as second,
        ):
            return finish(first), finish(second)

    assert all(status for status, _ in nodes()) and checkpoint()["global_step"] == 4
    ends = nodes()
    assert [status for status, _ in ends] == [0, 0], ends
    gap = irl.load("run").reward(TABLE) - neural(**SILENT).reward(TABLE)
    assert gap.abs().to_numpy().max() < 1e-2 and not list(Path("run").rglob("*.partial"))


def sized(rank, batch_size, resume):
    table = TABLE.assign(mileage=TABLE["mileage"] + TABLE.index / 1e4)
    estimator = model(q="neural")
    irl.fit(estimator, data(table, batch_size=batch_size), max_steps=1 + resume, out="run", resume=True)
    rate = estimator.trainer.optimizers[0].param_groups[0]["lr"]
    print(f"batches={estimator.data.n_batches} rate={rate:.4f}")


@slow
@pytest.mark.parametrize(
    ("batch_size", "expected"), [(None, "batches=3 rate=0.0042"), (256, "batches=6 rate=0.0030")]
)
def test_the_default_batch_and_rate_grow_with_the_devices_and_a_run_keeps_its_own(batch_size, expected):
    for resume, nodes in ((False, 2), (True, 3)):
        statuses, output = run_nodes(sized, batch_size, resume, nodes=nodes)
        assert output.count(expected) == nodes and not any(statuses), output
