"""Counterfactuals on real panels: five seeds beside one another and the data, and a trial's unseen arms."""

from typing import Any

import numpy as np
import pandas as pd
from benchmarks import shared

import irl_lightning as irl

AIRLINE_STATE = ["Dist", "ln2002pssgrdens", "seg_entry_t", "nonstop_comps", "orig_share", "dest_share"]
AIRLINE_STATE += ["any_origin", "any_dest", "capacity_t", "carrier"]
CAREER_STATE = ["age", "schooling", "exp_white_collar", "exp_blue_collar", "exp_military", "last_choice"]
TRAITS = ["female", "black", "hispanic", "dep", "recall", "agelt35", "agegt54", "durable", "lusd", "husd"]
ARMS = {1: (3, 6), 2: (3, 12), 3: (6, 6), 4: (6, 12), 6: (6, 12)}  # weeks of benefit, and weeks to qualify
WEEKS, TRIAL_WORTH = 26, 0.02


def airlines() -> tuple[pd.DataFrame, dict[str, Any], dict[str, Any], dict[Any, str]]:
    """The panel, its columns, the estimator's arguments, and a subsidy."""
    pairs = pd.concat(map(pd.read_csv, sorted(shared.DATA.glob("airline/*.csv"))), ignore_index=True)
    pairs["carrier"] = "c" + pairs["CarrID"].astype(str)
    columns = {
        "id": ["CarrID", "Segid"],
        "time": "yearq",
        "state": AIRLINE_STATE,
        "action": "seg_entry_tplus1",
    }
    return pairs, columns, {"discount": 0.95, "anchor_action": 0}, {1: "0.5 * (1 - seg_entry_t)"}


def careers() -> tuple[pd.DataFrame, dict[str, Any], dict[str, Any], dict[Any, str]]:
    men = pd.read_csv(shared.DATA / "careers/careers.csv.gz")
    columns = {"id": "id", "time": "age", "state": CAREER_STATE, "action": "choice"}
    return men, columns, {"discount": 0.9, "anchor_action": "home"}, {"school": "0.5 * (schooling >= 12)"}


PANELS = {"airlines": airlines, "careers": careers}


def subsidised(name: str, seed: int) -> pd.DataFrame:
    """The path of the subsidised action, with its share in the data."""
    table, columns, anchor, subsidy = PANELS[name]()
    result = shared.fit(irl.GLADIUS(**anchor), irl.PanelDataModule(table, **columns), seed=seed)
    (action,), period = subsidy, table.sort_values(columns["time"]).groupby(columns["id"]).cumcount()
    seen = (table[columns["action"]] == action).groupby(period).mean()[:10]
    path = result.counterfactual(subsidy=subsidy, periods=len(seen)).path
    return path.xs(action, level=1).assign(seen=seen.to_numpy())


def trial() -> list[tuple[str, ...]]:
    """Fit the control arm's policy, choose a bonus's worth to match arms 1 to 3, and predict the others."""
    people = pd.read_csv(shared.DATA / "bonus/claimants.csv.gz")
    people["quarter"] = people[[f"q{k}" for k in range(1, 7)]].idxmax(axis=1)
    people["weeks"] = people["inuidur1"].clip(upper=WEEKS)
    control = people[people["tg"] == 0]
    rows = control.loc[control.index.repeat(control["weeks"])].reset_index(drop=True)
    rows["week"] = rows.groupby("id").cumcount() + 1
    rows["ends"] = rows["week"] == rows["inuidur1"]
    rows["action"] = np.where(rows["ends"], "leave", "stay")
    state = ["week", "quarter", *TRAITS]
    data = irl.PanelDataModule(rows, id="id", time="week", state=state, action="action", terminal="ends")
    result = shared.fit(irl.GLADIUS(discount=0.99, anchor_action="leave"), data)

    def predicted(arm: int, worth: float) -> float:
        (amount, deadline), first = ARMS[arm], people[people["tg"] == arm].assign(week=1)
        subsidy = {"leave": f"{worth * amount} * (week <= {deadline})"}
        path = result.counterfactual(subsidy=subsidy, states=first[state], periods=WEEKS - 1).path
        weeks = path.xs("stay", level=1)[["baseline", "counterfactual"]].cumprod().sum()
        return weeks["counterfactual"] - weeks["baseline"]

    design = pd.get_dummies(people[["tg", "quarter"]].astype(str), drop_first=True, dtype=float).assign(
        one=1.0
    )
    inverse = np.linalg.inv(design.T @ design)
    effects = pd.Series(inverse @ design.T.to_numpy() @ people["weeks"], design.columns)
    spread = pd.DataFrame(
        inverse * (people["weeks"] - design @ effects).var(), design.columns, design.columns
    )
    # The effect of so small a bonus is all but proportional to its worth.
    slopes = np.array([predicted(arm, TRIAL_WORTH) / TRIAL_WORTH for arm in (1, 2, 3)])
    used = ["tg_1", "tg_2", "tg_3"]
    weights = np.linalg.solve(spread.loc[used, used], slopes)
    worth, error = weights @ effects[used] / (weights @ slopes), (weights @ slopes) ** -0.5
    found = []
    for arm in (4, 6):
        effect, name = predicted(arm, worth), f"tg_{arm}"
        seen = f"{effects[name]:.2f} ± {spread.loc[name, name] ** 0.5:.2f}"
        found.append((str(arm), f"{effect:.2f} ± {abs(effect / worth) * error:.2f}", seen))
    return found


def run(seeds: int = 5) -> None:
    cases = [(name, seed) for name in PANELS for seed in range(seeds)]
    paths = shared.in_parallel(subsidised, cases)
    shared.header(
        "panel", "periods", "last change", "half width", "inside the others' intervals, %", "baseline's gap"
    )
    for k, name in enumerate(PANELS):
        own = pd.concat(paths[k * seeds : (k + 1) * seeds], axis=1)
        change, lower, upper, baseline, seen = (
            own[[column]].to_numpy().T
            for column in ("change", "change_lower", "change_upper", "baseline", "seen")
        )
        inside = ((lower[:, None] <= change) & (change <= upper[:, None]))[~np.eye(seeds, dtype=bool)]
        last = (
            f"{change[:, -1].min():.4f} to {change[:, -1].max():.4f}",
            f"{(upper - lower)[:, -1].mean() / 2:.4f}",
        )
        shared.row(
            name, len(own), *last, f"{100 * inside.mean():.0f}", f"{np.abs(baseline - seen).max():.3f}"
        )
    print()
    shared.header("arm", "predicted change in weeks", "observed")
    for row in trial():
        shared.row(*row)
