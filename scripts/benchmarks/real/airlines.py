"""The airlines: held-out log-likelihood per row, beside scikit-learn on the same columns."""

import numpy as np
import pandas as pd
import yaml
from benchmarks import shared
from sklearn.ensemble import GradientBoostingClassifier, HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

import irl_lightning as irl

CONFIG = yaml.safe_load((shared.CONFIGS / "airline_gladius.yaml").read_text())
COLUMNS = {key: CONFIG["data"][key] for key in ("id", "time", "state", "action")}


def measure(split: str, seed: int) -> list[float]:
    frame = pd.concat(map(pd.read_csv, sorted((shared.DATA / "airline").glob("*.csv"))), ignore_index=True)
    ids = frame.groupby(COLUMNS["id"]).ngroup()
    held = (
        np.random.default_rng(seed).random(ids.max() + 1)[ids] < 0.2
        if split == "ids"
        else frame.yearq == frame.yearq.max()
    )
    train, test, state, action = frame[~held], frame[held], COLUMNS["state"], COLUMNS["action"]
    result = shared.fit(
        irl.GLADIUS(**CONFIG["model"]["init_args"]), irl.PanelDataModule(train, **COLUMNS), seed=seed
    )
    chances = [result.policy(test)[1]]
    for peer in (GradientBoostingClassifier, HistGradientBoostingClassifier):
        chances.append(peer(random_state=seed).fit(train[state], train[action]).predict_proba(test[state]))
    chances.append(
        LogisticRegression(C=1e6, max_iter=5000).fit(train[state], train[action]).predict_proba(test[state])
    )
    return [-log_loss(test[action], each) for each in chances]


def run(seeds: int = 10) -> None:
    shared.header(
        "held out", "GLADIUS", "GradientBoosting", "HistGradientBoosting", "static logit", "GLADIUS − Hist"
    )
    for (split,), scores in shared.by_case(measure, [("ids",), ("last year",)], seeds):
        shared.row(split, *(shared.mean_and_error(each, 4) for each in (*scores, scores[0] - scores[2])))
