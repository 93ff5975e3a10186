"""Fits that record their first gradients. `ranks.py DEVICES FOLDER CASE...` runs them on several ranks."""

import gc
import sys
import tempfile
from pathlib import Path

import lightning
import numpy as np
import pandas as pd
import torch

import irl_lightning as irl
from irl_lightning.data import Panel, Rows
from tests.estimators.problems import ANCHOR, UTILITY, bus_data, bus_frame, bus_images, fit, streamed

STATES = pd.DataFrame({"mileage": [1.0, 2.0, 3.0, 4.0]})
SHORT = {"max_epochs": 2}


def jittered():
    """No two rows alike, and 1,117 of them to train on: a prime."""
    frame = bus_frame(50, 25).copy()
    frame["mileage"] += np.random.default_rng(0).uniform(-0.3, 0.3, len(frame))
    training = ~frame["id"].isin(bus_data(frame, val_fraction=0.1).val_ids["id"])
    return frame.drop(frame.index[training][:8])


def minibatches():
    return bus_data(jittered(), val_fraction=0.1, batch_size=400)


def one_anchor_row():
    """The buses are always replaced at 4, so that a single distinct transition has the anchor."""
    rng = np.random.default_rng(0)
    mileage, rows = np.ones(30), []
    for t in range(20):
        action = np.where(mileage >= 4, "replace", rng.choice(["keep", "wash"], 30))
        rows.append(pd.DataFrame({"id": range(30), "t": t, "mileage": mileage, "action": action}))
        mileage = np.where(mileage >= 4, 1, np.minimum(mileage + rng.integers(1, 3, 30), 4))
    frame = pd.concat(rows)
    return bus_data(frame[(frame["t"] < 19) | (frame["action"] != "replace")], val_fraction=0.2, batch_size=5)


def stream():
    """Fewer files than ranks, of which memory holds only a sample."""
    with tempfile.TemporaryDirectory() as folder:
        jittered().to_parquet(f"{folder}/all.parquet")
        return streamed(folder, 500, **irl.envs.Bus().columns, val_fraction=0.2, batch_size=400)


def whole():
    return bus_data(val_fraction=0.1)


def two_ids():
    return bus_data(bus_frame(2, 300))


def images():
    return irl.TransitionDataModule(bus_images(30, 20), val=bus_images(5, 20), batch_size=200)


CASES = {
    "GLADIUS": (ANCHOR, minibatches, SHORT),
    "GLADIUS without anchor rows": (ANCHOR, one_anchor_row, SHORT),
    "GLADIUS to the end": (ANCHOR, whole, {}),
    "GLADIUS on images": (ANCHOR, images, SHORT),
    "DeepPQR": (ANCHOR, minibatches, SHORT),
    "DeepPQR to the end": (ANCHOR | {"q": "tabular"}, whole, {}),
    "DeepPQR without anchor rows": (ANCHOR, one_anchor_row, SHORT),
    "IQLearn": (ANCHOR, minibatches, SHORT),
    "IQLearn simple": ({"discount": 0.9, "objective": "simple"}, minibatches, SHORT),
    "BehaviorCloning": ({}, minibatches, SHORT),
    "GLADIUS on a stream": (ANCHOR, stream, SHORT),
    "DeepPQR to the end of a stream": (ANCHOR | {"q": "linear"}, stream, {}),
    "TDCCP on a stream": (UTILITY, stream, {}),
    "TDCCP": (UTILITY | {"method": "avi"}, minibatches, SHORT),
    "TDCCP robust": (UTILITY | {"robust": True}, whole, {}),
    "TDCCP bootstrap": (UTILITY | {"basis": "tabular", "errors": "bootstrap", "draws": 3}, whole, {}),
    "TDCCP on more ranks than ids": (UTILITY, two_ids, {}),
}


class Watch(lightning.Callback):
    def __init__(self):
        self.seen = {"validation": []}

    def on_train_batch_end(self, trainer, model, outputs, batch, index):
        if "gradients" not in self.seen:
            gradients = [
                (0 * p.data if p.grad is None else p.grad).flatten().double() for p in model.parameters()
            ]
            anchored = (model.rows.action == 1) & model.rows.has_next
            self.seen |= {"gradients": gradients, "anchor_rows": int(anchored.sum()), "rows": len(model.rows)}

    def on_validation_end(self, trainer, model):
        self.seen["validation"].append(float(trainer.callback_metrics["val/log_likelihood"]))

    def on_train_end(self, trainer, model):
        if trainer.current_epoch == 2:
            gc.collect()
            tables = [each for each in gc.get_objects() if type(each) in (Rows, Panel)]
            self.seen["longest"] = max(len(each) for each in tables if each is not model.observed)


def run(case, **options):
    arguments, data, limits = CASES[case]
    watch, data = Watch(), data()
    result = fit(getattr(irl, case.split()[0])(**arguments), data, callbacks=[watch], **limits, **options)
    errors = result.std_errors.tolist() if "TDCCP" in case else []
    reward = [] if data.schema.parts else result.reward(STATES).to_numpy().tolist()
    found = {"reward": reward, "loglik": result.loglik, "errors": errors}
    return watch.seen | found | {"rows_afterwards": len(data.rows)}


if __name__ == "__main__":
    runs = {case: run(case, devices=int(sys.argv[1])) for case in sys.argv[3:]}
    torch.save(runs, Path(sys.argv[2]) / f"{torch.distributed.get_rank()}.pt")
