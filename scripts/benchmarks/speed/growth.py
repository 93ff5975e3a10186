"""Seconds for five epochs of GLADIUS, set-up and findings included, as actions and category levels grow."""

import numpy as np
import pandas as pd
import torch
from benchmarks.shared import fit, header, row, timed

import irl_lightning as irl


def measure(n_rows: int, n_actions: int, n_levels: int) -> str:
    rng, position = np.random.default_rng(0), np.arange(n_rows)
    frame = pd.DataFrame(rng.normal(size=(n_rows, 4)), columns=list("abcd"))
    frame = frame.assign(id=position // 10, t=position % 10, action=rng.permutation(position % n_actions))
    state = list("abcd")
    if n_levels:
        frame["shop"], state = [f"s{k}" for k in rng.permutation(position % n_levels)], [*state, "shop"]
    data = irl.PanelDataModule(frame, id="id", time="t", state=state, action="action")
    model = irl.GLADIUS(discount=0.9, anchor_action=0)
    return f"{timed(lambda: fit(model, data, max_epochs=5))[1]:.1f}"


def run(seeds: int = 1) -> None:
    torch.set_num_threads(1)
    measure(200, 2, 0)  # for the imports on first use
    actions, levels = (50, 125, 250, 500, 1000), (200, 2000, 5000, 10_000, 20_000)
    header("actions, on 4,000 rows", *map(str, actions))
    row("seconds", *(measure(4000, count, 0) for count in actions))
    print()
    header("levels, on 60,000 rows", *map(str, levels))
    row("seconds", *(measure(60_000, 3, count) for count in levels))
