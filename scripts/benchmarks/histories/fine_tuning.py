"""distilgpt2 from `configs/language_model.yaml`, beside a plain fine-tuning loop on the same batches."""

import json
import math
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from pydoc_data.topics import topics

import torch
from benchmarks import shared

import irl_lightning as irl

NAME, STEPS, LENGTH, RATE = "distilbert/distilgpt2", 20, 64, 5e-5
TRAINING, VALIDATION = 8 * STEPS, 32


def write_texts(folder: Path) -> None:
    """Paragraphs of Python's own help. The first four words of each are its prompt."""
    paragraphs = (" ".join(each.split()) for text in topics.values() for each in text.split("\n\n"))
    kept = sorted(
        {each for each in paragraphs if re.fullmatch(r"[A-Z][a-z].{250,}\.", each)},
        key=lambda text: text[::-1],
    )
    lines = [
        json.dumps({"prompt": (prompt := " ".join(each.split()[:4])), "completion": each[len(prompt) :]})
        for each in kept
    ]
    (folder / "texts.jsonl").write_text("\n".join(lines[:TRAINING]))
    (folder / "held_out.jsonl").write_text("\n".join(lines[TRAINING : TRAINING + VALIDATION]))


def plain_loop(folder: Path) -> tuple[float, float]:
    """Return the held-out perplexity, and the scored tokens a second."""
    from transformers import AutoModelForCausalLM

    data = irl.TokenDataModule(
        folder / "texts.jsonl", folder / "held_out.jsonl", tokenizer=NAME, max_length=LENGTH, batch_size=8
    )
    model = AutoModelForCausalLM.from_pretrained(NAME)
    optimizer = torch.optim.AdamW(model.parameters(), RATE, weight_decay=0, fused=True)

    def loss(batch) -> torch.Tensor:
        labels = torch.full_like(batch.observations, -100)
        labels.view(-1)[batch.states + 1] = batch.actions
        return model(batch.observations, labels=labels, use_cache=False).loss

    batches, times = list(data.train_batches(STEPS, seed=0, epoch=0, start=0)), []
    for batch in batches:
        loss(batch).backward()
        optimizer.step(), optimizer.zero_grad()
        times.append(time.perf_counter())
    speed = sum(map(len, batches[1:])) / (times[-1] - times[0])  # the first step also allocates memory
    with torch.no_grad():
        total = sum(len(batch) * loss(batch) for batch in data.ordered_batches("val"))
    return math.exp(total / data.counts["held_out"]), speed


def from_the_config(folder: Path, *flags: str) -> tuple[float, float]:
    """The same of the command, whose speed is the harmonic mean over its steps."""
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    settings = [
        f"--data.max_length={LENGTH}",
        "--data.batch_size=8",
        f"--model.lr={RATE}",
        "--trainer.max_epochs=1",
    ]
    command = [
        sys.executable,
        "-m",
        "irl_lightning",
        "fit",
        "--config",
        shared.CONFIGS / "language_model.yaml",
        *settings,
    ]
    command += [
        "--out=run",
        "--overwrite",
        "--trainer.enable_checkpointing=false",
        "--trainer.limit_val_batches=0",
        *flags,
    ]
    subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
    speeds = [
        each.value for each in EventAccumulator(str(folder / "run")).Reload().Scalars("speed/rows_per_second")
    ]
    fit = json.loads((folder / "run/summary.json").read_text())["val_loglik"]
    return math.exp(-fit), (len(speeds) - 1) / sum(1 / each for each in speeds[1:])


def run(seeds: int = 3) -> None:
    """Every process has one thread. The two that are compared run in turns, `seeds` times each."""
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"
    shared.header("how", "held-out perplexity", "tokens a second, by run")
    off, two = "--model.alpha=.inf", "--trainer.devices=2"
    others = {
        "The same on two ranks": [off, two],
        "The same under FSDP": [off, two, "--trainer.strategy=fsdp"],
        "α = 2.5": ["--model.alpha=2.5"],
    }
    with tempfile.TemporaryDirectory() as name:
        write_texts(folder := Path(name))
        plain, ours = zip(
            *((plain_loop(folder), from_the_config(folder, off)) for _ in range(seeds)), strict=True
        )
        found = {"A plain loop": plain, "No penalty": ours}
        found |= {how: (from_the_config(folder, *flags),) for how, flags in others.items()}
    for how, runs in found.items():
        shared.row(how, f"{runs[0][0]:.3f}", ", ".join(f"{speed:.0f}" for _, speed in runs))
