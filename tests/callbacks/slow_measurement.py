"""A fit on two ranks in which each of ExactDP's jobs outlasts the collectives' timeout."""

import json
import sys
import time
from datetime import timedelta
from pathlib import Path

import torch.distributed as dist
from lightning import Callback, Trainer
from lightning.pytorch.strategies import DDPStrategy

import irl_lightning as irl
from irl_lightning.callbacks import exact_dp
from irl_lightning.callbacks.pacing import Pacer

TIMEOUT = 4
jobs = []


class ShortTimeout(Callback):
    """Set once the ranks have met, as starting a process may take longer."""

    def on_fit_start(self, trainer, model):
        dist.barrier()
        dist.distributed_c10d._set_pg_timeout(timedelta(seconds=TIMEOUT))


def slowed(job, name):
    def slow(*args):
        jobs.append(name)
        time.sleep(1.5 * TIMEOUT)
        return job(*args)

    return slow


def main(folder, mode):
    if mode == "slow":
        exact_dp.Truth.__init__ = slowed(exact_dp.Truth.__init__, "Truth")
        exact_dp.against_truth = slowed(exact_dp.against_truth, "against_truth")
        # Due once, and by the first rank's clock alone.
        Pacer.due = lambda self: jobs == ["Truth"]
    env = irl.envs.Bus()
    check = irl.ExactDP(env.mdp if mode == "slow" else env.mdp.replace(states=None))
    trainer = Trainer(
        accelerator="cpu",
        devices=2,
        strategy=DDPStrategy(process_group_backend="gloo", find_unused_parameters=True),
        callbacks=[ShortTimeout(), check],
        max_epochs=2,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
    )
    data = irl.PanelDataModule(env.simulate(50, 20), **env.columns, batch_size=8)
    model = irl.GLADIUS(discount=0.95, anchor_action="replace", anchor_reward=-5.0, q="tabular")
    try:
        trainer.fit(model, datamodule=data)
        outcome = {"latest": check.latest, "jobs": jobs}
    except ValueError as error:
        outcome = {"error": str(error)}
    (folder / f"{trainer.global_rank}.json").write_text(json.dumps(outcome))
    dist.barrier()


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
