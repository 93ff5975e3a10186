"""The runs under tests/fixtures: the settings of each, and the answers that are stored beside it."""

import inspect
import warnings

import numpy as np
import pandas as pd
import torch
from torch import nn

import irl_lightning as irl
from irl_lightning import estimators
from tests.estimators.problems import ANCHOR, UTILITY

BUS = irl.envs.Bus()
STATES = BUS.mdp.states.head(5)
MIXED_STATES = STATES.assign(load=[0.1, 0.9, 0.5, 0.3, 0.7], depot=["north", "south"] * 2 + ["north"])


class Opaque(nn.Module):
    """Its branch on a value cannot be traced, so a checkpoint needs `module=`."""

    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(1, 6)

    def forward(self, inputs):
        hidden = self.layer(inputs)
        return hidden.tanh() if torch.isfinite(hidden).all() else hidden


def traceable():
    return nn.Sequential(nn.Linear(1, 6), nn.Tanh())


def defaults(name):
    accepted = inspect.signature(getattr(irl, name)).parameters
    known = ANCHOR | {"utility": BUS.utility, "parameters": dict.fromkeys(BUS.parameters, 0.5)}
    if accepted["discount"].default is not inspect.Parameter.empty:
        del known["discount"]
    return {key: value for key, value in known.items() if key in accepted}


# A run's name is its estimator's, then what sets it apart. Each value makes the constructor's arguments.
SETTINGS = {name: lambda name=name: defaults(name) for name in estimators.__all__} | {
    "GLADIUS-tabular": lambda: ANCHOR | {"q": "tabular"},
    "GLADIUS-linear": lambda: ANCHOR | {"q": "linear"},
    "GLADIUS-module": lambda: ANCHOR | {"q": traceable(), "shrink": False},
    "GLADIUS-opaque": lambda: ANCHOR | {"q": Opaque()},
    "GLADIUS-stream": lambda: ANCHOR,
    "GLADIUS-unfinished": lambda: ANCHOR,
    "DeepPQR-mixed": lambda: ANCHOR | {"anchor_reward": "-5 + load", "shrink": False},
    "DeepPQR-module-unfinished": lambda: ANCHOR | {"q": traceable()},
    "IQLearn-tabular": lambda: ANCHOR | {"q": "tabular", "transitions": "frequency"},
    "IQLearn-linear": lambda: UTILITY | {"q": "linear"},
    "IQLearn-simple": lambda: {"discount": 0.95, "objective": "simple"},
    "IQLearn-unanchored": lambda: {"discount": 0.95, "scale": 2.0},
    "BehaviorCloning-tabular": lambda: {"q": "tabular"},
    "BehaviorCloning-module": lambda: {"q": traceable()},
    "TDCCP-avi": lambda: UTILITY | {"method": "avi", "first_stage": "network"},
    "TDCCP-avi-unfinished": lambda: UTILITY | {"method": "avi", "network": traceable()},
    "NFXP-bins": lambda: UTILITY | {"bins": {"mileage": [0.5, 1.5, 2.5, 3.5, 5.5, 9.5]}},
    "CCP-network": lambda: UTILITY | {"first_stage": "network"},
    "MaxCausalEntropy-neural": lambda: {"discount": 0.95, "reward": "neural"},
    "AIRL-free": lambda: {"discount": 0.95},
}


def make_model(run):
    torch.manual_seed(0)
    return getattr(irl, run.split("-")[0])(**SETTINGS[run]())


def make_table(run):
    table = BUS.simulate(40, 30, seed=0)
    if "mixed" not in run:
        return table, BUS.columns
    rng, table = np.random.default_rng(0), table[table["id"] < 12]
    table = table.assign(load=rng.random(len(table)), depot=rng.choice(["north", "south"], len(table)))
    return table, BUS.columns | {"state": list(MIXED_STATES)}


def make_data(run):
    table, columns = make_table(run)
    return irl.PanelDataModule(table, **columns, batch_size=12 if "unfinished" in run else None)


def load(path, run):
    return irl.load(path, module=Opaque() if "opaque" in run else None)


def answers(result, run):
    """Tables by file name. A kind of answer that the run refuses has none."""
    states = MIXED_STATES if "mixed" in run else STATES
    questions = {
        "expected": lambda: result.predict(states),
        "intervals": lambda: pd.DataFrame(result.reward_interval(states).to_numpy()).add_prefix("end_"),
        "counterfactual": lambda: result.counterfactual(subsidy={"replace": 1}).action_shares,
        "implied": lambda: result.implied_reward(states),
    }
    found = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, ask in questions.items():
            try:
                found[f"{name}.csv"] = ask().reset_index(drop=True)
            except ValueError:
                continue
    return found
