"""A fit with a memory, on a sample of its pairs. As a script: on two ranks, each saving its findings."""

import json
import sys
from pathlib import Path
from unittest import mock

from benchmarks.inference.audit import COLUMNS, simulate

import irl_lightning as irl
from irl_lightning.fitting import survey
from tests.estimators.problems import fit


def run(**options):
    data = irl.PanelDataModule(simulate(101, 30, 0, habit=1.0), state=["x", "y"], **COLUMNS)
    with mock.patch.object(survey, "PAIRS", 2000):
        findings = fit(irl.BehaviorCloning(q="linear"), data, **options).model.findings
    return {name: findings[name] for name in ("markov", "ranges")}


if __name__ == "__main__":
    import torch

    found = run(devices=2)
    (Path(sys.argv[1]) / f"{torch.distributed.get_rank()}.json").write_text(json.dumps(found))
