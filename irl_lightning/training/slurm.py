"""What a SLURM job changes: who starts the ranks, and how a fit outlives a requeue."""

import os
import signal
import subprocess
from typing import Any

from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

from irl_lightning.places import locate

FIRST_SPECIAL_STEP = 2**32 - 16  # from here on, ids stand for a batch script or an interactive shell


class _EvenTasks(SLURMEnvironment):
    """Takes --ntasks without --ntasks-per-node, which Lightning refuses. The tasks must be spread evenly."""

    @staticmethod
    def _validate_srun_variables() -> None:
        # As "2(x3)" for two tasks on each of three nodes, and as "2(x2),1" if the last has one.
        if "," in (spread := os.environ.get("SLURM_STEP_TASKS_PER_NODE", "")):
            raise ValueError(
                f"srun has spread its tasks unevenly over the nodes ({spread}), and every node needs as "
                "many. Use --ntasks-per-node in place of --ntasks."
            )


def in_step() -> bool:
    """A batch script has the job's sizes too, but only a step of srun has the processes."""
    step = os.environ.get("SLURM_STEP_ID", "")
    return step.isdecimal() and int(step) < FIRST_SPECIAL_STEP and SLURMEnvironment.detect()


def job_id() -> str | None:
    """The name that stays the same when the job is requeued."""
    if "SLURM_ARRAY_JOB_ID" in os.environ:
        return f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ.get('SLURM_ARRAY_TASK_ID')}"
    return os.environ.get("SLURM_JOB_ID")


def is_restarted() -> bool:
    return job_id() is not None and os.environ.get("SLURM_RESTART_COUNT", "0") != "0"


def for_this_job(options: dict[str, Any]) -> dict[str, Any]:
    """The Trainer's options, kept from what Lightning would assume inside any job."""
    if not SLURMEnvironment.detect():
        return options
    # It would resume from the last hpc_ckpt_* in this folder, whichever job wrote that.
    root = locate(options.get("default_root_dir") or ".")
    if any(root.glob("hpc_ckpt_*")):
        options = options | {"default_root_dir": str(root / "lightning_logs" / "slurm")}
    if TorchElasticEnvironment.detect() or _given_environment(options):
        return options
    if in_step() and os.environ["SLURM_NTASKS"] != "1":
        return options | {"plugins": [*_plugins(options), _EvenTasks()]}
    # It would take srun to have started a process for each device.
    if options.get("num_nodes", 1) > 1:
        raise ValueError("Several nodes need a process on each. Start the command with srun or torchrun.")
    return options | {"plugins": [*_plugins(options), LightningEnvironment()]}


def requeue_signal(options: dict[str, Any]) -> int | None:
    """The signal that asks for a requeue, going by the user's own options as Lightning does."""
    if not SLURMEnvironment.detect() or job_id() is None:
        return None
    if (environment := _given_environment(options)) is None:
        return signal.SIGUSR1
    wanted = isinstance(environment, SLURMEnvironment) and environment.auto_requeue
    return getattr(environment, "requeue_signal", None) if wanted else None


def requeue() -> str:
    """Put this job back in the queue, and say what came of that."""
    try:
        subprocess.run(["scontrol", "requeue", str(job_id())], check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        return f"The job could not be requeued ({error}). Submit it again, with resume=True (--resume)."
    return "The job is requeued."


def _plugins(options: dict[str, Any]) -> list[Any]:
    given = options.get("plugins") or []
    return given if isinstance(given, list) else [given]


def _given_environment(options: dict[str, Any]) -> ClusterEnvironment | None:
    given = [*_plugins(options), getattr(options.get("strategy"), "cluster_environment", None)]
    return next((each for each in given if isinstance(each, ClusterEnvironment)), None)
