"""Every config in configs/, by the command line; a fresh process then exports from the checkpoint."""

import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
import yaml
from benchmarks.shared import CONFIGS, DATA, header, row, timed

import irl_lightning as irl


def command(*arguments: object) -> None:
    subprocess.run(
        [sys.executable, "-m", "irl_lightning", *map(str, arguments)], check=True, capture_output=True
    )


def run(seeds: int = 1) -> None:
    header(
        "config",
        "seconds, imports included",
        "log-likelihood",
        "held out, per row",
        "export differs by",
        "estimates",
    )
    for config in sorted(CONFIGS.glob("*.yaml")):
        settings = yaml.safe_load(config.read_text())
        path = settings.get("data", {}).get("path", "")
        if not path.startswith("data/") or "models" in settings:
            continue
        with tempfile.TemporaryDirectory() as folder:
            out, table = Path(folder) / "run", Path(folder) / "reward.csv"
            arguments = [
                "--config",
                config,
                "--data.path",
                DATA / path.removeprefix("data/"),
                "--out",
                out,
            ]
            seconds = timed(lambda arguments=arguments: command("fit", *arguments))[1]
            assert list(out.glob("events.out.tfevents.*")), "no TensorBoard events"
            command("export", out / "checkpoints/last.ckpt", "--out", table)
            result, exported = irl.load(out), pd.read_csv(table)
            gap = abs(exported.filter(like="reward_").to_numpy() - result.reward(exported).to_numpy()).max()
        held = result.model.findings.get("val_loglik")
        estimates = ", ".join(f"{name} {value:.3f}" for name, value in result.params.items())
        row(
            config.stem,
            f"{seconds:.0f}",
            f"{result.loglik:.1f}",
            f"{held:.4f}" if held else "",
            f"{gap:.0e}",
            estimates,
        )
