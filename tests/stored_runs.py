"""The runs under tests/fixtures: the settings of each, and the answers that are stored beside it."""

import inspect
import warnings
from functools import partial

import numpy as np
import pandas as pd
import torch
from torch import nn

import irl_lightning as irl
from irl_lightning import estimators
from tests.estimators.problems import ANCHOR, UTILITY

BUS = irl.envs.Bus()
CITY = irl.envs.City(side=3)
CONTROL = irl.envs.LinearQuadratic(n_states=2)
GAME = irl.envs.EntryGame(firms=2)
RIVALRY = {"discount": GAME.discount, "utility": GAME.utility, "parameters": GAME.parameters}
STATES = BUS.mdp.states.head(5)
MIXED_STATES = STATES.assign(load=[0.1, 0.9, 0.5, 0.3, 0.7], depot=["north", "south"] * 2 + ["north"])
LEVEL_STATES = STATES.assign(depot=[f"d{k}" for k in range(5)])
POLES = np.random.default_rng(0).normal(0, 0.05, (41, 4)).astype(np.float32)
TEXTS = [[1, 2, 2, 0], [2, 0], [1, 1, 2, 0]]
# What the runs on tensors observe in 40 rows, by the end of their names.
SHOWN = {
    "candidates": {"observations": POLES[:40], "candidates": POLES[1:].reshape(40, 2, 2)},
    "history": {"observations": POLES[:40]},
    "scores": {"observations": np.arange(40)[:, None] % 3},
}
OPTIMIZATION = {
    "lr": 0.02,
    "optimizer": partial(torch.optim.SGD, momentum=0.9),
    "lr_scheduler": partial(torch.optim.lr_scheduler.ExponentialLR, gamma=0.9),
}


def seen(mileage):
    """A dict of observations: a picture of a gauge, and a reading beside it."""
    lit = np.arange(36) < 3 * np.asarray(mileage)[:, None]
    return {"gauge": 200 * lit.astype(np.uint8).reshape(-1, 6, 6), "reading": np.sqrt(np.c_[mileage])}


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


def language_model():
    from transformers import GPT2Config, GPT2LMHeadModel

    config = GPT2Config(
        vocab_size=3, n_positions=8, n_embd=4, n_layer=1, n_head=1, bos_token_id=0, eos_token_id=0
    )
    return irl.nets.LanguageModel(GPT2LMHeadModel(config), lora=1)


def small():
    return {"q": irl.nets.MLP([8]), "reward": irl.nets.MLP([8])}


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
    "DeepPQR-dynamics-mixed": lambda: ANCHOR | {"shrink": False},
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
    "GLADIUS-images": lambda: ANCHOR | {"q": irl.nets.CNN([4], [8])},
    "DeepPQR-levels": lambda: ANCHOR | {"shrink": False},
    "Logit-long": lambda: {
        "utility": "-theta * cost - RC * (alt == 'replace')",
        "parameters": BUS.parameters,
    },
    "GLADIUS-controls": lambda: {"discount": 0.9, "anchor_action": [0, 0], "q": irl.nets.MLP([8])},
    "IQLearn-controls": lambda: {"discount": 0.9, "q": irl.nets.MLP([8]), "state_only": True},
    "IQLearn-anchored-controls": lambda: {"discount": 0.9, "anchor_action": [0, 0], "q": irl.nets.MLP([8])},
    "GLADIUS-ends": lambda: ANCHOR | {"q": irl.nets.MLP([8]), "shrink": False},
    "IQLearn-others": lambda: {"discount": 0.95, "q": irl.nets.MLP([8])},
    "IQLearn-others-controls": lambda: {"discount": 0.9, "q": irl.nets.MLP([8]), "state_only": True},
    "RouteChoice": lambda: {"utility": CITY.utility, "parameters": CITY.parameters},
    "RouteChoice-neural": lambda: {
        "reward": irl.nets.MLP([4]),
        "features": ["minutes", "destination"],
        "horizon": 3,
    },
    "NFXP-discount": lambda: UTILITY | {"estimate_discount": True},
    "Mixture": lambda: {"estimator": irl.NFXP(**UTILITY), "by_type": ["RC"], "starts": 2},
    "Mixture-neural": lambda: {"estimator": irl.DeepPQR(**ANCHOR, q=irl.nets.MLP([4])), "starts": 1},
    "DynamicGame": lambda: RIVALRY | {"transitions": GAME.moves},
    "DynamicGame-bbl": lambda: RIVALRY | {"method": "bbl", "first_stage": irl.nets.MLP([4])},
    "MLIRL-state": lambda: {"discount": 0.95, "state_only": True, **small()},
    "MLIRL-mixed": lambda: {"discount": 0.95, "columns": ["mileage", "depot"], **small()},
    "MLIRL-controls": lambda: {"discount": 0.9, "state_only": True, **small()},
    "MLIRL-images": lambda: {"discount": 0.95, "q": irl.nets.CNN([4], [8]), "reward": irl.nets.CNN([4], [8])},
    "NNES-learned": lambda: UTILITY | {"transitions": "learned"},
    "GLADIUS-fallback": lambda: {"discount": 0.95, "anchor_column": "fallback", "q": irl.nets.MLP([8])},
    "AIRL-online": lambda: {"discount": 0.9, "env": "CartPole-v1", "state_only": True},
    "GAIL-online": lambda: {"discount": 0.9, "env": "CartPole-v1"},
    "GuidedCostLearning-online": lambda: {"discount": 0.9, "env": "CartPole-v1"},
    "GLADIUS-candidates": lambda: {"discount": 0.9, "anchor_action": 0, "q": irl.nets.MLP([4])},
    "GLADIUS-lags": lambda: ANCHOR | {"q": irl.nets.MLP([8]), "shrink": False},
    "DeepPQR-history": lambda: {"discount": 0.9, "anchor_action": 0, "q": irl.nets.Recurrent(4)},
    "IQLearn-scores": lambda: {
        "discount": 1.0,
        "head": False,
        "q": nn.Sequential(nn.Embedding(3, 2), nn.Flatten()),
    },
    "IQLearn-tokens": lambda: {"discount": 1.0, "head": False, "anchor_action": 0, "q": language_model()},
    "BradleyTerry": lambda: {"reward": irl.nets.MLP([4])},
    "BradleyTerry-shown": lambda: {"reward": irl.nets.MLP([4]), "discount": 0.9},
    "NFXP-wages-life": lambda: (
        UTILITY | {"horizon": 30, "outcomes": {"log(fuel)": {"keep": "theta * mileage"}}, "present_bias": 0.8}
    ),
    "GLADIUS-life": lambda: ANCHOR | {"q": irl.nets.MLP([8]), "horizon": 30},
    "NFXP-beliefs": lambda: (
        UTILITY
        | {
            "parameters": {"RC": 2.0, "p": 0.25},
            "fixed": {"theta": 1.0},
            "transitions": BUS.mdp,
            "beliefs": irl.Increments(
                "mileage", len(BUS.mdp.states), "replace", [0, "p", "0.5 - p", 0.25, 0.25]
            ),
        }
    ),
    "NFXP-learned": lambda: (
        UTILITY
        | {
            "parameters": {"RC": 2.0, "gloom": 0.0},
            "fixed": {"theta": 1.0},
            "transitions": "learned",
            "beliefs": {"mileage": "next_mileage + gloom"},
        }
    ),
    "IQLearn-mlp": lambda: ANCHOR | {"q": irl.nets.MLP([8], dropout=0.1)} | OPTIMIZATION,
}


def make_model(run):
    torch.manual_seed(0)
    return getattr(irl, run.split("-")[0])(**SETTINGS[run]())


def lengthened(table):
    """A row for each alternative. A new engine is not replaced, unless it was."""
    keep, replace = table.assign(alt="keep", cost=table["mileage"]), table.assign(alt="replace", cost=0)
    offered = (table["mileage"] > 1) | (table.get("action") == "replace")
    return pd.concat([keep, replace[offered]], ignore_index=True)


def with_fallback(table):
    return table.assign(fallback=np.where(table["mileage"] <= 3, "keep", "replace"))


def make_table(run):
    if "controls" in run:
        return CONTROL.simulate(40, 10), CONTROL.columns | {"action_bounds": (-9, None)}
    if "Game" in run:
        return GAME.simulate(100, 3), GAME.columns
    table = BUS.simulate(40, 30, seed=0)
    if "long" in run:
        long = lengthened(table.assign(weight=0.5 + table["id"] % 2))
        roles = {"state": "cost", "alternative": "alt", "weight": "weight", "weight_kind": "sampling"}
        return long, BUS.columns | roles
    if "ends" in run:
        return table.assign(end=table["t"] == 29), BUS.columns | {"terminal": "end"}
    if "fallback" in run:
        return with_fallback(table), BUS.columns
    if "wages" in run:
        fuel = np.exp(table["mileage"] + np.random.default_rng(0).normal(size=len(table)))
        columns = BUS.columns | {"laws": {"depot": "depot"}, "state": ["mileage", "depot"]}
        return table.assign(fuel=fuel.where(table["action"] == "keep"), depot=1), columns
    if "levels" in run:
        depots = [f"d{k % 120}" for k in range(len(table))]
        return table.assign(depot=depots), BUS.columns | {"state": list(LEVEL_STATES)}
    if "mixed" not in run:
        return table, BUS.columns
    rng, table = np.random.default_rng(0), table[table["id"] < 12]
    table = table.assign(load=rng.random(len(table)), depot=rng.choice(["north", "south"], len(table)))
    return table, BUS.columns | {"state": list(MIXED_STATES)}


def make_data(run):
    if "Route" in run:
        return irl.RouteDataModule(CITY.simulate(200, 4), CITY.links, nodes=CITY.nodes)
    if "online" in run:
        arrays = {"observations": POLES[:-1], "next_observations": POLES[1:], "actions": np.arange(40) % 2}
        return irl.TransitionDataModule(arrays | {"terminals": np.zeros(40, dtype=bool)})
    if "tokens" in run:
        return irl.TokenDataModule(TEXTS)
    if "BradleyTerry" in run:
        episodes = {"observations": POLES[:40].reshape(10, 4, 4), "actions": np.arange(40).reshape(10, 4) % 2}
        rankings = [[0, 1], [2, [3, 4]], [5, 6, 7], [9, 8]]
        return irl.PreferenceDataModule(
            episodes, rankings, demonstrations=episodes if "shown" in run else None
        )
    if (kind := run.rpartition("-")[2]) in SHOWN:
        rows = SHOWN[kind] | {"actions": np.arange(40) % 2, "terminals": np.isin(range(40), [6, 20, 39])}
        return irl.TransitionDataModule(rows, history=2 if kind == "history" else 1)
    table, columns = make_table(run)
    columns = columns | {"history": 2} if "lags" in run else columns
    if "images" in run:
        arrays = {"actions": table["action"].to_numpy(dtype=str), "timeouts": (table["t"] == 29).to_numpy()}
        return irl.TransitionDataModule(
            arrays | {"observations": seen(table["mileage"]), "terminals": np.zeros(len(table), dtype=bool)}
        )
    columns = columns | {"non_expert": table[table["t"] < 5]} if "others" in run else columns
    return irl.PanelDataModule(table, **columns, batch_size=12 if "unfinished" in run else None)


def load(path, run):
    return irl.load(path, module=Opaque() if "opaque" in run else None)


def answers(result, run):
    """Tables by file name. A kind of answer that the run refuses has none."""
    if "Route" in run:
        return {
            "flows.csv": result.flows(
                pd.DataFrame({"origin": [0], "destination": [5]}), closed=2
            ).reset_index()
        }
    if "Game" in run:
        predicted = result.predict(GAME.simulate(3, seed=1))
        return {"expected.csv": predicted, "counterfactual.csv": result.counterfactual(remove=2).to_frame()}
    if "tokens" in run:
        return {
            "expected.csv": result.token_rewards(TEXTS).astype(
                {"reward": float, "q": float, "value": float, "log_policy": float}
            )
        }
    kinds = {"mixed": MIXED_STATES, "levels": LEVEL_STATES, "images": seen(STATES["mileage"])}
    kinds["controls"] = pd.DataFrame({"x1": [-1, 0, 2], "x2": [1, 0, 1], "u1": [0.5, 0, -1], "u2": [0, 1, 1]})
    kinds |= {"fallback": with_fallback(STATES), "online": POLES[:5]}
    kinds |= {"BradleyTerry": POLES[:5], "shown": POLES[:5], "history": POLES[:10].reshape(5, 2, 4)}
    kinds |= {
        "candidates": {key: each[:5] for key, each in SHOWN["candidates"].items()},
        "scores": np.c_[[0, 1, 2]],
    }
    kinds["life"] = STATES.assign(t=5, depot=1)
    kinds["lags"] = BUS.simulate(1, 5, seed=0)
    kinds["long"] = lengthened(STATES.assign(id=range(len(STATES))))
    states = kinds.get(run.rpartition("-")[2], STATES)
    questions = {
        "expected": lambda: result.predict(states),
        "intervals": lambda: pd.DataFrame(result.reward_interval(states).to_numpy()).add_prefix("end_"),
        "counterfactual": lambda: result.counterfactual(subsidy={"replace": 1}).action_shares,
        "implied": lambda: pd.DataFrame(result.implied_reward(states)).rename(columns=str),
    }
    if result.model.observed is not None and hasattr(result.model, "basis"):  # no exact solution
        del questions["counterfactual"]
    if "dynamics" in run:
        questions["planned"] = lambda: result.counterfactual(subsidy={"replace": 1}).policy_at(states)
    found = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, ask in questions.items():
            try:
                found[f"{name}.csv"] = ask().reset_index(drop=True)
            except ValueError:
                continue
    return found
