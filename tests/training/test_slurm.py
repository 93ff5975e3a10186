"""SLURM, as its variables and signals present it. `scontrol` is a script that notes its arguments."""

import os
import signal
from pathlib import Path

import pytest
from lightning import Trainer
from lightning.pytorch.plugins.environments import SLURMEnvironment

import irl_lightning as irl
from irl_lightning.fitting.devices import check_devices
from irl_lightning.training.launch import bare_trainer
from tests.training.problem import TABLE, Before, assert_same_fit, checkpoint, data, model, send
from tests.training.processes import run, run_nodes
from tests.training.test_ranks import script

pytestmark = pytest.mark.filterwarnings("ignore:The fit stopped", "ignore:The `srun` command")
SILENT = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}


@pytest.fixture
def job(monkeypatch, tmp_path):
    scontrol = tmp_path / "bin/scontrol"
    scontrol.parent.mkdir()
    scontrol.write_text('#!/bin/sh\necho "$@" >> requeued\n')
    scontrol.chmod(0o755)
    monkeypatch.setenv("PATH", f"{scontrol.parent}{os.pathsep}{os.environ['PATH']}")
    for name, value in {"NTASKS": 1, "JOB_ID": 7, "PROCID": 0, "LOCALID": 0, "NODEID": 0}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    return monkeypatch


def fit(*callbacks, **options):
    options = {"logger": False, "max_epochs": 4} | options
    return irl.fit(model(), data(batch_size=16), callbacks=list(callbacks), **options)


@pytest.mark.parametrize("step", [None, "0"], ids=["sbatch", "srun"])
def test_one_task_starts_a_process_for_each_device(job, step):
    if step:
        job.setenv("SLURM_STEP_ID", step)
    trainer = bare_trainer({"devices": 2})
    assert trainer.world_size == 2 and not trainer.strategy.cluster_environment.creates_processes_externally
    with pytest.raises(ValueError, match="srun or torchrun"):
        bare_trainer({"num_nodes": 2})


def test_a_plain_trainer_with_too_few_tasks_is_refused(job):
    with pytest.raises(ValueError, match="asks for 2 devices, but its launcher runs 1"):
        check_devices(model(), Trainer(accelerator="cpu", devices=2, **SILENT))


def test_another_jobs_requeue_is_never_resumed(job):
    def train(estimator, table):
        trainer = Trainer(accelerator="cpu", **SILENT)
        trainer.fit(estimator, table)
        return trainer

    expected = irl.fit(model(), data(TABLE[:900]), **SILENT)
    train(model(), data()).save_checkpoint("hpc_ckpt_1.ckpt")
    assert_same_fit(irl.fit(model(), data(TABLE[:900]), **SILENT), expected)
    for other in ((model(), data(TABLE[:900])), (model(discount=0.5), data())):
        with pytest.raises(ValueError, match="a requeue of another fit"):
            train(*other)
    assert train(model(), data()).ckpt_path.endswith("hpc_ckpt_1.ckpt")


@pytest.mark.parametrize("options", [{"out": "run"}, {"out": "run", "overwrite": True}, {}])
def test_a_requeued_job_goes_on_by_itself(job, options):
    with pytest.raises(SystemExit):
        fit(Before(5, send(signal.SIGUSR1)), **options)
    assert Path("requeued").read_text() == "requeue 7\n" and not list(Path().rglob("hpc_*"))
    job.setenv("SLURM_RESTART_COUNT", "1")
    result = fit(counter := Before(), **options)
    assert counter.steps == 12 - 5
    assert_same_fit(result, fit(enable_checkpointing=False))
    job.setenv("SLURM_JOB_ID", "8")
    if options != {"out": "run"}:
        fit(counter := Before(), **options)
        assert counter.steps == 12


def test_the_users_own_requeue_signal_is_honoured(job):
    with pytest.raises(SystemExit):
        fit(
            Before(2, send(signal.SIGUSR2)),
            out="run",
            plugins=SLURMEnvironment(requeue_signal=signal.SIGUSR2),
        )
    assert checkpoint()["global_step"] == 2 and Path("requeued").exists()


def task(rank, path, restarts):
    os.environ.update(PATH=path, SLURM_JOB_ID="7", SLURM_RESTART_COUNT=restarts)
    fit(Before(1 if restarts == "0" else None, send(signal.SIGUSR1), rank=1), out="run")


@pytest.mark.slow
def test_two_nodes_are_requeued_once_and_end_as_one_process_does(job):
    statuses, output = run_nodes(task, os.environ["PATH"], "0")
    assert statuses == [138, 138] and Path("requeued").read_text() == "requeue 7\n", output
    assert 0 < checkpoint()["global_step"] < 12
    statuses, output = run_nodes(task, os.environ["PATH"], "1")
    assert statuses == [0, 0], output
    assert_same_fit(irl.load("run"), fit(enable_checkpointing=False), tolerance=1e-4)


@pytest.mark.slow
def test_a_batch_script_of_one_task_trains_on_two_devices(job):
    body = "fit(devices=2, max_epochs=1)\nassert torch.distributed.get_world_size() == 2"
    status, output = run(script(body))
    assert status == 0 and irl.load("run"), output
