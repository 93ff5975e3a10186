"""Hidden types: electricity suppliers, Arcidiacono and Miller's buses, and neural rewards on many columns."""

import time
from functools import cache

import numpy as np
import pandas as pd
from benchmarks import shared
from benchmarks.problems import FIRST_REPORTED_SEED

import irl_lightning as irl
from irl_lightning.envs.large.continuous import Continuous

ATTRIBUTES = ["pf", "cl", "loc", "wk", "tod", "seas"]
BUSES, COLUMNS, AGENTS, PERIODS = 1000, 12, (1200, 800), 25
NEURAL = [(FIRST_REPORTED_SEED, 3.0), (0, 1.0)]  # a seed, and how far apart the types are
TRUTH = pd.Series({"base": 2.0, "wear": -0.15, "type": 1.0, "discount": 0.9})


def electricity(types: int, seed: int) -> list[float]:
    roles = {"id": "id", "time": "chid", "state": ATTRIBUTES, "action": "choice", "alternative": "alt"}
    data = irl.PanelDataModule(shared.DATA / "choice/electricity_long.csv", **roles)
    logit = irl.Logit(
        utility=" + ".join(f"b_{name} * {name}" for name in ATTRIBUTES),
        parameters={f"b_{name}": 0 for name in ATTRIBUTES},
    )
    return [shared.fit(irl.Mixture(logit, types), data, seed=seed).loglik]


@cache
def fleet() -> irl.envs.RoutedBus:
    return irl.envs.RoutedBus()


def buses(seed: int) -> list[float]:
    """The estimates, their standard errors, and the seconds."""
    env = fleet()
    table, started = env.simulate(BUSES, 20, FIRST_REPORTED_SEED + seed), time.process_time()
    start = {"discount": 0.5, "parameters": {"base": 0, "wear": 0}}
    model = irl.NFXP(**start, utility=env.utility, transitions=env.mdp, horizon=20, estimate_discount=True)
    result = shared.fit(
        irl.Mixture(model, 2, ["base"], shares_by=env.state), irl.PanelDataModule(table, **env.columns)
    )
    low, high = sorted(["base[1]", "base[2]"], key=result.params.get)
    mix = pd.DataFrame(
        {"base": {low: 1}, "wear": {"wear": 1}, "type": {high: 1, low: -1}, "discount": {"discount": 1}}
    )
    mix = mix.reindex(result.params.index).fillna(0)
    errors = np.sqrt(np.diag(mix.T @ result.cov_params() @ mix))
    return [*(result.params @ mix), *errors, time.process_time() - started]


def kinds(seed: int, apart: float) -> list[Continuous]:
    """Two problems with the same moves and columns, and policies that differ by `apart`."""
    made = []
    for _ in range(2):
        rng = np.random.default_rng(seed)
        made.append(Continuous(rng, np.linalg.qr(rng.normal(size=(COLUMNS, 3)))[0]))
    made[1]._split = (
        *made[1]._split[:2],
        made[1]._split[2] + rng.normal(0, 0.2 * apart, made[1]._split[2].shape),
    )
    made[1]._floor += 0.3 * apart
    return made


def neural(seed: int, apart: float) -> list[float]:
    """Each type's error over that of a fit on its own ids; the pooled fit's too; the share of ids placed."""
    envs = kinds(seed, apart)
    tables = [env.simulate(n, PERIODS, seed + k) for k, (env, n) in enumerate(zip(envs, AGENTS, strict=True))]
    tables[1]["id"] += AGENTS[0]
    model, data = (
        irl.GLADIUS(discount=envs[0].discount, anchor_action=0),
        irl.PanelDataModule(pd.concat(tables), **envs[0].columns),
    )
    mixture, pooled = shared.fit(irl.Mixture(model, 2), data), shared.fit(model.unfitted(), data)
    ratios = []
    for env, table, found in zip(envs, tables, mixture.types, strict=True):
        told, test = (
            shared.fit(model.unfitted(), irl.PanelDataModule(table, **env.columns)),
            env.simulate(200, PERIODS, 1),
        )
        errors = [
            np.sqrt(np.square(each.reward(test) - env.reward(test)).to_numpy()[:, 1:].mean())
            for each in (told, found, pooled)
        ]
        ratios.append(errors[1:] / errors[0])
    placed = (mixture.posterior[2] > 0.5) == (mixture.posterior.index >= AGENTS[0])
    return [*np.transpose(ratios).ravel(), placed.mean()]


def run(seeds: int = 10) -> None:
    for (types,), (heights,) in shared.by_case(electricity, [(2,), (3,)], seeds):
        print(
            f"Electricity, {types} types: {pd.Series(heights).round(2).value_counts().to_dict()}", flush=True
        )
    figures = np.array(shared.in_parallel(buses, [(seed,) for seed in range(2 * seeds)]))
    print(f"\nBuses: {np.median(figures[:, -1]):.0f} s a fit, and {figures[:, -1].max():.0f} s at most\n")
    shared.header("", "truth", "mean", "standard deviation", "mean standard error")
    for (name, truth), values, errors in zip(TRUTH.items(), figures.T, figures.T[4:], strict=False):
        shared.row(
            name, truth, shared.mean_and_error(values, 3), f"{values.std(ddof=1):.4f}", f"{errors.mean():.4f}"
        )
    print()
    shared.header("type 1", "type 2", "pooled, type 1", "pooled, type 2", "ids placed rightly")
    for found in shared.in_parallel(neural, NEURAL):
        shared.row(*(f"{each:.2f}" for each in found))
