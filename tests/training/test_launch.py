"""What is decided before any process starts."""

from pathlib import Path

import pytest

from irl_lightning.cli import main
from irl_lightning.cli.options import Options
from irl_lightning.cli.parser import make_parser, parse
from irl_lightning.training.launch import with_defaults
from tests.training.problem import FIT

CONFIGS = Path(__file__).parents[2] / "configs"
BATCH_SCRIPT = {"SLURM_NTASKS": "8", "SLURM_NNODES": "2", "SLURM_NTASKS_PER_NODE": "4"}


@pytest.mark.parametrize(
    ("environment", "sizes"),
    [
        ({"TORCHELASTIC_RUN_ID": "x", "LOCAL_WORLD_SIZE": "2", "WORLD_SIZE": "6"}, (2, 3)),
        (BATCH_SCRIPT | {"SLURM_STEP_ID": "0"}, (4, 2)),
        (BATCH_SCRIPT, (1, 1)),
    ],
)
def test_sizes_come_from_the_launcher_unless_given(environment, sizes, monkeypatch):
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    options = with_defaults({})
    assert (options["devices"], options.get("num_nodes", 1)) == sizes
    assert with_defaults({"devices": 5})["devices"] == 5


@pytest.mark.parametrize(("overlay", "devices"), [("multi_gpu", -1), ("slurm", None)])
def test_the_overlays_parse(overlay, devices):
    args = [f"--config={CONFIGS / name}.yaml" for name in ("bus_gladius", overlay)]
    given = Options()
    given.add_flags(args)
    options = parse(make_parser(), given)
    trainer = options.trainer
    assert (trainer.accelerator, trainer.precision, trainer.devices) == ("gpu", "bf16-mixed", devices)
    assert options.model.init_args.anchor_action == "replace"


def test_an_estimator_of_one_process_says_so_before_the_data_are_read(capsys):
    args = [
        "--config",
        str(CONFIGS / "bus_nfxp.yaml"),
        "--data.path",
        "missing.csv",
        "--trainer.devices",
        "2",
    ]
    assert main([FIT[0], *args]) == 2
    assert "in one CPU process" in capsys.readouterr().err
